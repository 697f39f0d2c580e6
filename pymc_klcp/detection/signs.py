"""Cheap signs that a model does not fit. Each is minus the log of a rough p-value.

They decide nothing: they only say when a trial of the filter, or hindsight, is worth its cost.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter
from scipy.special import bdtrc, chdtrc, log_ndtr

_WILDEST = 6.0  # nats in one period, so that a step or a spike is no sign by itself
_CHANGES = 0.02  # in a period
_FEWEST = 12  # periods
_MOST_DIRECTIONS = 12
_FARTHEST = 3.0  # standard deviations, for the same reason
_FADINGS = (0.0, 0.8)  # of the earlier scores, with which each one is compared


class Signs(NamedTuple):
    alarms: float
    spread: float
    persistence: float
    learned: float
    """The log odds of misfit, where the test has been calibrating itself."""


@np.errstate(all="ignore")
def linear_part(log_likelihood: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Each period's score in whitened coordinates, from (periods, draws) and (draws, parameters).

    The curvature is left out. It follows the covariates, so it would look persistent.
    """
    centred = points - points.mean(axis=0)
    left, sizes, right = np.linalg.svd(np.nan_to_num(centred / centred.std(axis=0)), False)
    # Turned back, so that each column stands for one parameter under any posterior.
    basis = left * (sizes > 1e-8 * sizes[0]) @ right
    return (log_likelihood - log_likelihood.mean(axis=1, keepdims=True)) @ basis


def of_alarms(alarms: int, tests: int, alpha: float) -> float:
    """Beyond the false ones, and as many real changes as a monitor is for."""
    rate = alpha + (1 - alpha) * _CHANGES
    return -math.log(max(bdtrc(alarms - 1, tests, rate), 1e-300)) if alarms else 0.0


def of_spread(p_values: np.ndarray) -> float:
    """Fisher's combination of single periods' tests, by Chernoff's bound."""
    if not len(p_values):
        return 0.0
    mean = max(float(np.mean(-np.log(p_values.clip(math.exp(-_WILDEST))))), 1.0)
    return len(p_values) * (mean - 1 - math.log(mean))


def of_a_step(influence: np.ndarray) -> tuple[float, np.ndarray]:
    """The largest mean of the periods' scores over any stretch, and the scores in its direction."""
    largest, count = (0.0, np.zeros(0)), len(influence)
    if count < _FEWEST or not np.isfinite(influence).all():
        return largest
    axes, sizes, _ = np.linalg.svd(influence - influence.mean(axis=0), full_matrices=False)
    rank = int(np.count_nonzero(sizes > max(0.1 * sizes[0], 1e-6 * np.linalg.norm(influence))))
    white = (axes[:, : min(rank, _MOST_DIRECTIONS)] * math.sqrt(count)).clip(-_FARTHEST, _FARTHEST)
    sums = np.vstack([0 * white[:1], (white - white.mean(axis=0)).cumsum(axis=0)])
    lengths = np.geomspace(_FEWEST // 3, count // 2, 24 if rank else 0).astype(int)
    for length in np.unique(lengths):
        each = (sums[length:] - sums[:-length]) / math.sqrt(length - length**2 / count)
        best = each[(each**2).sum(axis=1).argmax()]
        sign = -math.log(max(chdtrc(len(best), best @ best) * count / length, 1e-300))
        largest = (sign, white @ best) if sign > largest[0] else largest
    return largest


def of_persistence(influences: list[np.ndarray]) -> float:
    """The autocorrelation of the periods' scores within regimes, in its strongest direction.

    Each regime's `influences` have a row for each period.
    """
    parts = [each - each.mean(axis=0) for each in influences]
    parts = [each / np.sqrt((each**2).mean()) for each in parts if each.any()]
    if not parts or not np.isfinite(scores := np.vstack(parts)).all():
        return 0.0
    axes, sizes, _ = np.linalg.svd(scores, full_matrices=False)
    rank = int(np.count_nonzero(sizes > 0.1 * sizes[0]))
    count = min(rank, _MOST_DIRECTIONS, len(scores) // 6 + 1)
    white = np.clip(axes[:, :count] * math.sqrt(len(scores)), -_FARTHEST, _FARTHEST)
    regimes = np.split(white, np.cumsum([len(each) for each in parts[:-1]], dtype=int))
    largest = 0.0
    for fading in _FADINGS:
        earlier = np.vstack([lfilter([0, 1], [1, -fading], each, axis=0) for each in regimes])
        products = white.T @ earlier * math.sqrt((1 - fading**2) / len(white))
        largest = max(largest, float(np.linalg.eigvalsh((products + products.T) / 2)[-1]))
    # Less the edge of Wigner's semicircle, which chance alone reaches in so many directions.
    return float(-log_ndtr(math.sqrt(2 * (count - 1)) - largest))
