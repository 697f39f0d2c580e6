"""A normal over the parameters in unconstrained space, and what can be done to it exactly."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from .._linalg import times, transposed
from ..transfer.maps import TOGETHER, Jump


class Normal(NamedTuple):
    """Leading axes hold a stack of them.

    A `place` is a point in whitened coordinates, over which this is a standard normal.
    """

    mean: np.ndarray
    """As (..., size)."""
    root: np.ndarray
    """As (..., size, directions). Its square is the covariance."""

    @property
    def covariance(self) -> np.ndarray:
        return self.root @ transposed(self.root)

    def among(self, which: np.ndarray) -> "Normal":
        return Normal(self.mean[which], self.root[which])

    def at(self, places: np.ndarray) -> np.ndarray:
        """From (..., count, directions) to (..., count, size)."""
        return self.mean[..., None, :] + places @ transposed(self.root)

    def place_of(self, point: np.ndarray) -> np.ndarray:
        return np.linalg.solve(self.root, point - self.mean)

    def unwhitened(self, other: "Normal") -> "Normal":
        """Another normal, given over this one's places."""
        return Normal(self.mean + times(self.root, other.mean), self.root @ other.root)

    def plus(self, step: "Normal") -> "Normal":
        """The sum with an independent step."""
        return Normal(self.mean + step.mean, root_of_sum(self.root, step.root))

    def along(self, directions: np.ndarray) -> tuple[list[float], list[float]]:
        """The mean and variance of each column's combination."""
        variances = ((directions.T @ self.root) ** 2).sum(axis=1)
        return (self.mean @ directions).tolist(), variances.tolist()


def root_of_sum(*roots: np.ndarray) -> np.ndarray:
    """The Cholesky factor of the sum of their squares, which rounding would spoil if formed."""
    root = np.transpose(np.linalg.qr(np.hstack(roots).T, mode="r"))
    return root * np.where(np.diag(root) < 0, -1, 1)


def directions_of(jumps: Sequence[Jump], elements: Mapping[str, np.ndarray]) -> np.ndarray:
    """As (size, jumps), from each variable's directions as (size, its elements)."""
    return np.column_stack([direction_of(elements[j.variable], j.element) for j in jumps])


def direction_of(elements: np.ndarray, element: int) -> np.ndarray:
    return elements.sum(axis=1) if element == TOGETHER else elements[:, element]


def step_of(jumps: Sequence[Jump], directions: np.ndarray) -> Normal:
    """What these jumps add to the state."""
    shifts, sds = np.array([(jump.shift, jump.sd) for jump in jumps]).T
    return Normal(directions @ shifts, directions * sds)


class Quadratic(NamedTuple):
    """A log density, at the offset δ: height + score · δ - δ · information · δ / 2.

    Leading axes hold a stack of them.
    """

    height: np.ndarray
    score: np.ndarray
    information: np.ndarray

    def averaged(self, offsets: np.ndarray, covariances: np.ndarray) -> "Quadratic":
        """The log of the density's mean over a normal, as a function of that normal's mean.

        For a log-likelihood, its height is the log evidence of the Kalman update.
        """
        height, score, information = self
        inflation = np.eye(score.shape[-1]) + information @ covariances
        left, inverse = score - times(information, offsets), np.linalg.inv(inflation)
        own = times(inverse, left)
        gain = ((score + left) * offsets + left * times(covariances, own)).sum(axis=-1)
        height = height + (gain - np.linalg.slogdet(inflation)[1]) / 2
        return Quadratic(height, own, inverse @ information)
