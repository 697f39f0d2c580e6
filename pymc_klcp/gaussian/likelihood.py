"""Log densities as functions of the state, with their slopes and curvature."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, Protocol

import numpy as np

from .._linalg import root_of, times, transposed
from ..data.period import Period
from .normal import Normal

Gradient = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
"""From points to the values and the slopes there."""

SECANT = 0.3
"""In standard deviations. That smooths a kink, where a tiny step would find no curvature at all."""
_DIFFERENCE = 0.1  # of the distance between nodes, where there is no gradient
_UNSEEN = 1e-7  # a direction's share of the gradients


class Coordinates(Protocol):
    """Those of a state, where they are not the model's unconstrained ones."""

    def back(self, states: np.ndarray, /) -> np.ndarray: ...

    def slopes(self, points: np.ndarray, slopes: np.ndarray, /) -> np.ndarray: ...


class LogDensity:
    """From functions of points as (count, size). States may have any leading axes."""

    def __init__(
        self,
        value: Callable[[np.ndarray], np.ndarray],
        gradient: Gradient | None,
        coordinates: Coordinates | None = None,
    ) -> None:
        self._value, self._gradient, self._coordinates = value, gradient, coordinates

    def points(self, states: np.ndarray) -> np.ndarray:
        flat = states.reshape(-1, states.shape[-1])
        return self._coordinates.back(flat) if self._coordinates else flat

    def __call__(self, states: np.ndarray) -> np.ndarray:
        return np.reshape(self._value(self.points(states)), states.shape[:-1])

    def slopes(self, states: np.ndarray, axes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Values, and slopes along the columns of `axes`, for states as (..., count, size)."""
        if self._gradient is None:
            steps = _DIFFERENCE * transposed(axes)[..., None, :, :]
            steps = np.concatenate([0 * steps[..., :1, :], steps, -steps], axis=-2)
            values = self(states[..., None, :] + steps)
            ahead, behind = np.split(values[..., 1:], 2, axis=-1)
            return values[..., 0], (ahead - behind) / (2 * _DIFFERENCE)
        points = self.points(states)
        values, slopes = self._gradient(points)
        slopes = self._coordinates.slopes(points, slopes) if self._coordinates else slopes
        return np.reshape(values, states.shape[:-1]), np.reshape(slopes, states.shape) @ axes

    def expansion(self, normal: Normal) -> tuple[np.ndarray, np.ndarray]:
        """The slope at its mean, and minus the curvature, both over its places."""
        axes, size = SECANT * normal.root, normal.root.shape[-1]
        places = SECANT * np.vstack([np.zeros(size), np.eye(size), -np.eye(size)])
        slopes = np.nan_to_num(self.slopes(normal.at(places), axes)[1], posinf=0, neginf=0) / SECANT
        curvature = (slopes[..., 1 + size :, :] - slopes[..., 1 : 1 + size, :]) / (2 * SECANT)
        return slopes[..., 0, :], (curvature + transposed(curvature)) / 2

    def curvature(self, normal: Normal) -> tuple[np.ndarray, np.ndarray]:
        """The same over the state's own columns."""
        (slope, curvature), whiten = self.expansion(normal), np.linalg.inv(normal.root)
        return times(transposed(whiten), slope), transposed(whiten) @ curvature @ whiten


class Likelihood(LogDensity):
    """Of some periods that share one state.

    One that `is_patchy` may bear on directions that its slopes do not show.
    """

    def __init__(
        self,
        graph: Any,
        periods: Sequence[Period],
        coordinates: Coordinates | None,
        is_patchy: bool = False,
    ) -> None:
        self._blocks, self._is_patchy = graph.blocks(periods), is_patchy
        self.size = sum(block.size for block in self._blocks)
        gradient = self._total_gradient if graph.likelihood.gradient else None
        super().__init__(self._total, gradient, coordinates)

    def _total(self, points: np.ndarray) -> np.ndarray:
        return sum((block.log_likelihood(points) for block in self._blocks), np.zeros(len(points)))

    def _total_gradient(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        parts = zip(*[block.gradient(points) for block in self._blocks], strict=True)
        values, slopes = (functools.reduce(np.add, each) for each in parts)
        return values, slopes

    def scorer(self, states: np.ndarray) -> "Scorer":
        return Scorer(self._blocks, self.points(states), self.points)

    def seen(
        self,
        mean: np.ndarray,
        covariance: np.ndarray,
        first: np.ndarray,
        held: np.ndarray | None = None,
    ) -> tuple[np.ndarray, int]:
        """As rows, the combinations of the state on which the data bear, near this normal.

        Those of the columns marked as `first` lead, and their number is given too. Columns that
        are `held` take no part.
        """
        order, count = np.argsort(~first, kind="stable"), int(first.sum())
        root = np.empty_like(covariance)
        root[order] = root_of(covariance[order][:, order])
        whiten = np.linalg.inv(root)
        if held is None and (self._is_patchy or len(mean) - count <= 1 >= count):
            return whiten, count
        slopes = self.slopes(np.vstack([mean, mean + SECANT * root.T]), 1e-3 * root)[1]
        if not np.isfinite(slopes).all():
            return whiten, count
        if held is not None:
            slopes = (slopes @ whiten * ~held) @ root
        leading = _basis((slopes @ whiten * first) @ root)[:count]
        others = slopes - slopes @ leading.T @ leading
        others = _basis(others, np.abs(slopes).max())
        if not len(others):  # a filter needs some direction to meet the likelihood in
            others = _basis(np.eye(len(mean)) - leading.T @ leading)[:1]
        return np.vstack([leading, others]) @ whiten, len(leading)


def _basis(rows: np.ndarray, scale: float = 0.0) -> np.ndarray:
    _, sizes, axes = np.linalg.svd(rows, full_matrices=False)
    return axes[: np.count_nonzero(sizes > _UNSEEN * max(sizes[0], scale))]


class Scorer:
    """The log-likelihoods of the data, and of replicates, at some fixed states."""

    def __init__(self, blocks: list, points: np.ndarray, as_points: Any) -> None:
        self._parts, self._as_points = [(b, b.scorer(points)) for b in blocks], as_points

    def observed(self) -> np.ndarray:
        return np.sum([score(block.observed) for block, score in self._parts], axis=0)

    def replicated(self, states: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        points = self._as_points(states)
        return np.sum([score(block.simulate(points, rng)) for block, score in self._parts], axis=0)
