"""Coordinates in which non-centred effects and their scales are nearly normal.

Data pin down the product of such effects and their scale, so the draws lie on a curve. Partial
non-centring
multiplies each effect by the powers of the scales that leave the draws the least volume.
"""

from typing import NamedTuple

import numpy as np

from ..evaluation.parameters import ParameterSpace
from ..evaluation.priors import noncentred
from .targets import Gradient, Target, Term, covariance_root

_WORTHWHILE = 0.05  # nats
_MOST_POWERS, _MOST_SCALES, _MOST_STEPS = 400, 8, 12


class Roles(NamedTuple):
    """Columns of the points."""

    effects: np.ndarray
    scales: np.ndarray

    @classmethod
    def of(cls, space: ParameterSpace, names: tuple[str, ...]) -> "Roles":
        """Among the columns of these variables."""
        parameters = [space.parameters[name] for name in names]
        sizes = [each.columns.stop - each.columns.start for each in parameters]
        is_vector = np.repeat(np.greater(sizes, 1), sizes)
        is_effect = np.repeat([each.is_location for each in parameters], sizes) & is_vector
        is_scale = np.repeat([each.is_scale for each in parameters], sizes)
        if is_scale.sum() > _MOST_SCALES:
            is_scale &= ~is_vector
        return cls(np.flatnonzero(is_effect), np.flatnonzero(is_scale))


class NonCentring(NamedTuple):
    """From x to x · exp(powers (x - mean))."""

    mean: np.ndarray
    powers: np.ndarray

    @classmethod
    @np.errstate(all="ignore")
    def fitted(cls, points: np.ndarray, roles: Roles) -> "NonCentring | None":
        """By Gauss-Newton steps on the log volume. None if it would hardly help."""
        (count, size), (effects, scales) = points.shape, roles
        unknowns = len(effects) * len(scales)
        if not 0 < unknowns <= _MOST_POWERS or count < 4 * size:
            return None
        best = cls(points.mean(axis=0), np.zeros((size, size)))
        logs = points[:, scales] - best.mean[scales]
        linear = np.linalg.qr(np.column_stack([np.ones(count), logs]))[0]
        bent, root = points, covariance_root(points)
        least = plain = np.log(np.diag(root)).sum()
        for _ in range(_MOST_STEPS):
            whiten = np.linalg.inv(root)
            precision = whiten.T @ whiten[:, effects]
            changes = (bent[:, effects, None] * logs[:, None, :]).reshape(count, unknowns)
            changes -= linear @ (linear.T @ changes)  # these leave the volume as it is
            pulls = np.repeat((bent - bent.mean(axis=0)) @ precision, len(scales), axis=1)
            links = precision[effects].repeat(len(scales), axis=0).repeat(len(scales), axis=1)
            own = best.powers[np.ix_(effects, scales)].ravel()
            curvature = links * (changes.T @ changes) + np.eye(unknowns)
            step = np.linalg.solve(curvature, -(pulls * changes).sum(axis=0) - own)
            powers = best.powers.copy()
            powers[np.ix_(effects, scales)] += step.reshape(len(effects), -1)
            bent = noncentred(points, best.mean, powers)
            if not np.abs(bent).max() < 1e100:
                break
            root = covariance_root(bent)
            gain = least - np.log(np.diag(root)).sum()
            if gain > 0:
                best, least = cls(best.mean, powers), least - gain
            if not gain > _WORTHWHILE / 2 + unknowns / count / 2:
                break
        return best if plain - least > _WORTHWHILE + 1.5 * unknowns / count else None

    def forward(self, points: np.ndarray) -> np.ndarray:
        return noncentred(points, self.mean, self.powers)

    def back(self, bent: np.ndarray) -> np.ndarray:
        return noncentred(bent, self.mean, self.powers, -1)

    def log_jacobian(self, points: np.ndarray) -> np.ndarray:
        return (points - self.mean) @ self.powers.sum(axis=0)

    def slopes(self, points: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """A function's gradient at the points, in the new coordinates."""
        factors = np.exp((self.mean - points) @ self.powers.T)
        return slopes * factors - (slopes * points) @ self.powers

    def scores(self, points: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """The same for a log density."""
        return self.slopes(points, scores) - self.powers.sum(axis=0)

    def density(self, target: Target) -> Target:
        def value(bent: np.ndarray) -> np.ndarray:
            return target(self.back(bent)) - self.log_jacobian(bent)

        def gradient(bent: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            points = self.back(bent)
            density, scores = target.gradient(points)
            return density - self.log_jacobian(bent), self.scores(points, scores)

        def if_any() -> Gradient | None:
            return gradient if target.has_gradient else None

        return Target([Term(value, if_any)])
