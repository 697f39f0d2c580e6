"""Log densities over points, and the proposal that is fitted to them."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from ..gaussian.likelihood import Gradient, LogDensity


class Term(NamedTuple):
    value: Callable[[np.ndarray], np.ndarray]
    gradient: Callable[[], Gradient | None]
    """Lazy, since small models never need a gradient compiled."""
    weight: float = 1.0


class Target:
    """A weighted sum of terms. A point that one term rules out is not shown to the next."""

    def __init__(self, terms: Sequence[Term]) -> None:
        self.terms = [term for term in terms if term.weight]
        self._gradients: list[Gradient | None] | None = None
        self.evaluations = 0
        """Each of any number of points. Budgets count these, so a run is repeatable."""

    def __call__(self, points: np.ndarray) -> np.ndarray:
        self.evaluations += 1
        total = np.zeros(len(points))
        for term in self.terms:
            alive = total > -np.inf
            if alive.all():
                total += term.weight * term.value(points)
            elif alive.any():
                total[alive] += term.weight * term.value(points[alive])
        return total

    @property
    def has_gradient(self) -> bool:
        if self._gradients is None:
            self._gradients = [term.gradient() for term in self.terms]
        return None not in self._gradients

    def gradient(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        assert self.has_gradient and self._gradients is not None
        self.evaluations += 1
        total, slope = np.zeros(len(points)), np.zeros(points.shape)
        for term, gradient in zip(self.terms, self._gradients, strict=True):
            value, part = gradient(points)  # type: ignore[misc]
            total += term.weight * value
            slope += term.weight * part
        return total, np.where(np.isfinite(slope), slope, 0.0)

    def density(self) -> LogDensity:
        return LogDensity(self, self.gradient if self.has_gradient else None)


class Tempering(NamedTuple):
    """The densities on the way from `shared` times `start` to `shared` times `end`."""

    shared: Sequence[Term]
    start: Sequence[Term]
    end: Sequence[Term]

    def at(self, share: float) -> Target:
        start = [term._replace(weight=1 - share) for term in self.start]
        return Target([*self.shared, *start, *[term._replace(weight=share) for term in self.end]])

    def increment(self, points: np.ndarray) -> np.ndarray:
        gains = Target(self.end)(points) - Target(self.start)(points)
        return np.where(gains < np.inf, gains, -np.inf)

    def slopes(self, points: np.ndarray) -> np.ndarray:
        """Of the increment."""
        start = [term._replace(weight=-1.0) for term in self.start]
        return Target([*start, *self.end]).gradient(points)[1]


def covariance_root(points: np.ndarray) -> np.ndarray:
    """A Cholesky factor that exists whatever the units, and however few the points."""
    count, size = points.shape
    centred = points - points.mean(axis=0)
    scale = np.sqrt((centred**2).mean(axis=0))
    scale = np.where(scale > 0, scale, 1e-12 * np.abs(points[0]) + 1e-150)
    centred /= scale
    shrinkage = 1e-12 if count >= 4 * size else size / (size + count)
    correlation = (1 - shrinkage) * centred.T @ centred / count
    np.fill_diagonal(correlation, 1.0)
    return scale[:, None] * np.linalg.cholesky(correlation)


class StudentProposal:
    def __init__(self, mean: np.ndarray, root: np.ndarray, freedom: float) -> None:
        self.mean, self.root, self.freedom = mean, root, freedom
        scale = np.linalg.norm(root, axis=1)
        unit = root / scale[:, None]
        self._whiten = np.linalg.inv(unit) / scale
        self._power = (freedom + len(mean)) / 2
        self._constant = (
            gammaln(self._power)
            - gammaln(freedom / 2)
            - len(mean) / 2 * np.log(freedom * np.pi)
            - np.linalg.slogdet(unit)[1]
            - np.log(scale).sum()
        )

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        stretch = np.sqrt(self.freedom / rng.chisquare(self.freedom, (count, 1)))
        return self.mean + stretch * rng.standard_normal((count, len(self.mean))) @ self.root.T

    def __call__(self, points: np.ndarray) -> np.ndarray:
        white = (points - self.mean) @ self._whiten.T
        return self._constant - self._power * np.log1p((white**2).sum(axis=1) / self.freedom)

    def gradient(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        white = (points - self.mean) @ self._whiten.T
        pull = 2 * self._power / (self.freedom + (white**2).sum(axis=1, keepdims=True))
        return self(points), -(pull * white) @ self._whiten
