"""Weighted points in unconstrained space."""

from dataclasses import dataclass, field

import numpy as np
from scipy.special import softmax

from .noncentring import NonCentring


def log_mean_exp(values: np.ndarray) -> float:
    return float(np.logaddexp.reduce(values) - np.log(len(values)))


def effective_size(log_weights: np.ndarray) -> float:
    if (highest := log_weights.max()) == -np.inf:
        return 0.0
    weights = np.exp(log_weights - highest)
    return float(weights.sum() ** 2 / (weights @ weights))


def resample(log_weights: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Systematic resampling. It keeps the order, so the copies of a point stay side by side."""
    marks = (rng.uniform() + np.arange(len(log_weights))) / len(log_weights)
    edges = np.cumsum(softmax(log_weights))
    return np.searchsorted(edges / edges[-1], marks, side="right")


@dataclass(frozen=True, eq=False)
class Particles:
    points: np.ndarray
    log_weights: np.ndarray
    """Scaled so that the weights average 1."""
    log_mass: float
    """The log integral of the unnormalised density that the points follow."""
    chains: int = 1
    stats: dict[str, np.ndarray] = field(default_factory=dict)
    problem: str | None = None
    density: np.ndarray | None = None
    """At the points, where it is known and likely to be needed."""
    noncentring: NonCentring | None = None
    """That of the last moves."""

    @classmethod
    def of(cls, points: np.ndarray, log_mass: float = 0.0) -> "Particles":
        return cls(points, np.zeros(len(points)), log_mass)

    @property
    def sample_stats(self) -> dict[str, np.ndarray]:
        useful = len(self.points) / np.exp(2 * self.log_weights).mean()
        return self.stats or {"effective_draws": np.full(len(self.points), useful)}

    def reweighted(self, increment: np.ndarray) -> "Particles":
        log_weights = self.log_weights + increment
        gain = log_mean_exp(log_weights)
        density = None if self.density is None else self.density + increment
        return Particles(
            self.points,
            log_weights - gain,
            self.log_mass + gain,
            density=density,
            noncentring=self.noncentring,
        )

    def equally_weighted(self, rng: np.random.Generator) -> np.ndarray:
        if not self.log_weights.any():
            return self.points
        return self.points[rng.permutation(resample(self.log_weights, rng))]
