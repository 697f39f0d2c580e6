"""A cheap first look at the windows, from what each of their periods showed on its own.

In the Gaussian limit a window's statistic is half the squared length of the shift in the
posterior's mean, and that shift is the sum of its periods' shifts. So sums over one-period
replicates give a rough null for every window. It only ever clears a window that is far from an
alarm; all others are simulated.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .ranks import normal_scores
from .statistic import Scores, variance_left

REPLICATES = 64
_LINEAR = 0.8  # the share of the log-likelihood's variation that must be a slope


class Sketch(NamedTuple):
    """What one period, and then each of its replicates, would do to the posterior."""

    position: int
    effects: np.ndarray
    """In each row: the shift in the mean, and then the log predictive density."""
    variance: float
    unexplained: float
    """The log-likelihood's variance over the draws, and the part of it that is no slope."""
    ranks: np.ndarray
    """Of each element's shift among the replicates', as a normal score."""

    @classmethod
    def of(
        cls,
        position: int,
        points: np.ndarray,
        weights: np.ndarray,
        log_likelihood: np.ndarray,
        log_predictive: np.ndarray,
    ) -> "tuple[Sketch, np.ndarray] | None":
        """From (data and replicates, draws). Also gives the matrix that whitens a shift."""
        if len(log_likelihood) <= REPLICATES or 4 * points.shape[1] * (weights @ weights) > 1:
            return None
        table = log_likelihood[: REPLICATES + 1]
        centred = points - weights @ points
        scale = np.sqrt(weights @ centred**2)
        if not (np.abs(table).max() < 1e100 and scale.min() > 0):
            return None
        centred /= scale
        try:
            root = np.linalg.cholesky((centred.T * weights) @ centred)
        except np.linalg.LinAlgError:
            return None
        whiten = np.linalg.inv(root).T
        table = table - table[1:].mean(axis=0)  # the curvature that all replicates share
        table -= (table @ weights)[:, None]
        slopes = table @ (weights[:, None] * centred) @ whiten
        variances = table**2 @ weights
        left = variances - (slopes**2).sum(axis=1)
        # A slope moves the mean by as much of it as the variance that is left.
        spreads, axes = np.linalg.eigh(slopes[1:].T @ slopes[1:] / REPLICATES)
        shrunk = slopes @ (axes * variance_left(spreads.clip(min=0))) @ axes.T
        effects = np.column_stack([shrunk @ root.T * scale, log_predictive[: REPLICATES + 1]])
        variance, unexplained = (float(each[1:].mean() + each[0]) for each in (variances, left))
        ranks = normal_scores(effects[0, :-1], effects[1:, :-1], None)
        return cls(position, effects, variance, unexplained, ranks), whiten / scale[:, None]


def rough_scores(
    sketches: Sequence[Sketch], whiten: np.ndarray, lengths: Sequence[int]
) -> dict[int, tuple[Scores, Scores]]:
    """The data's and the replicates', for the windows that these sketches, newest first, serve."""
    scores = {}
    total = np.zeros(sketches[0].effects.shape)
    variance = 0.0
    unexplained = 0.0
    done = 0
    for length in lengths:
        if length > len(sketches):
            break
        for sketch in sketches[done:length]:
            total += sketch.effects
            variance, unexplained = variance + sketch.variance, unexplained + sketch.unexplained
        done = length
        if unexplained < (1 - _LINEAR) * variance:
            shifts = total[:, :-1] @ whiten
            kl, density = np.einsum("ij,ij->i", shifts, shifts) / 2, total[:, -1].copy()
            scores[length] = Scores(kl[:1], density[:1]), Scores(kl[1:], density[1:])
    return scores


def far_tail(
    observed: np.ndarray, replicates: np.ndarray, fewest: int, level: float
) -> float | None:
    """The p-value, if at least `fewest` replicates are more extreme and it is far above `level`."""
    beyond = np.count_nonzero(replicates > observed[0])
    is_far = beyond >= fewest + int(4 * level * len(replicates) + 0.5)
    return (beyond + 1) / (len(replicates) + 1) if is_far else None
