"""The filters of a level, a slope and a departure, which differ in how those move.

All variances are in units of the one-step variance that each filter settles at.
"""

import functools

import numpy as np

from .._linalg import transposed

SEEN = np.array([1.0, 0.0, 1.0])
FREEDOM = np.array([[3.0], [6.0], [40.0]])
"""Of the errors' Student-t. The weights have a row for each."""
SHARE = 1 - 1.3 / FREEDOM
"""Its squared scale, as a share of the variance that its clipped errors give."""

# Beside a noise of 1: the variance of the level's steps; the slope's, and how much of it is kept
# each period; the same for the departure. What is not kept at all is absent.
_NONE = 0.0, 0.0
_RATES = [(level, *_NONE, *_NONE) for level in (0, 0.004, 0.04, 0.25, 1.5, 20)]
_RATES += [(level, 0, 1, *_NONE) for level in (0, 0.04, 0.4, 10)]
_RATES += [(0.003, 3e-5, 1, *_NONE), (0.3, 0.005, 0.97, *_NONE), (5, 0.5, 0.9, *_NONE)]
_RATES += [(5, 20, 0.8, *_NONE), (0.1, 0, 1, 3, 0.6)]
_RATES += [(0, *_NONE, 3, 0.4), (0.05, *_NONE, 3, 0.4), (0.5, *_NONE, 5, 0.5)]
_RATES += [(0, *_NONE, 0.3, 0.8), (0.01, *_NONE, 10, 0.7), (0.01, *_NONE, 10, 0.9)]
# In these, a large error is itself a step, which lasts.
_TRUSTING = [(20, *_NONE, *_NONE), (5, 0.5, 0.9, *_NONE), (0.01, *_NONE, 10, 0.85)]
TRUST = np.repeat([6.25, 64], [len(_RATES), len(_TRUSTING)])
"""The squared error beyond which a value counts for ever less."""
_RATES += _TRUSTING
_LEVEL, _SLOPE, _KEPT_SLOPE, _DEPARTURE, _KEPT = np.array(_RATES).T
HAS_SLOPE, HAS_DEPARTURE = _KEPT_SLOPE > 0, _KEPT > 0
_IS_STILL = _LEVEL + _SLOPE + _DEPARTURE == 0
LOG_PRIOR = 2.0 * _IS_STILL - HAS_SLOPE - HAS_DEPARTURE - 3 / FREEDOM


def _sum(ratios: np.ndarray, gap: float) -> np.ndarray:
    """Of a geometric series, over so many periods."""
    return np.where(ratios < 1, (1 - ratios**gap) / np.maximum(1 - ratios, 1e-9), gap)


def _equation(gap: float) -> tuple[np.ndarray, np.ndarray]:
    slopes, steps = np.zeros((2, len(_RATES), 3, 3))
    reach, bend = _sum(_KEPT_SLOPE, gap) * HAS_SLOPE, _SLOPE * _sum(_KEPT_SLOPE**2, gap)
    slopes[:, 0, 0], slopes[:, 0, 1] = 1, reach
    slopes[:, 1, 1], slopes[:, 2, 2] = _KEPT_SLOPE**gap, _KEPT**gap
    steps[:, 0, 0] = gap * (_LEVEL + _SLOPE * reach**2 / 3)
    steps[:, 0, 1] = steps[:, 1, 0] = bend * reach / 2
    steps[:, 1, 1], steps[:, 2, 2] = bend, _DEPARTURE * _sum(_KEPT**2, gap)
    return slopes, steps + 1e-14 * np.eye(3)


def _steady() -> np.ndarray:
    """The one-step variance that a noise of 1 gives."""
    slopes, steps = _equation(1)
    covariances = steps
    for _ in range(300):
        links, totals = covariances @ SEEN[:, None], covariances @ SEEN @ SEEN + 1
        covariances = covariances - links @ transposed(links) / totals[:, None, None]
        covariances = slopes @ covariances @ transposed(slopes) + steps
    return totals


NOISE = 1 / _steady()
DEPARTURES = NOISE * _DEPARTURE / (1 - _KEPT**2)
"""The variance of each filter's departure."""


@functools.lru_cache(maxsize=64)
def equation(gap: float) -> tuple[np.ndarray, np.ndarray]:
    """Over so many periods: each filter's slopes, and the covariance of its shocks."""
    slopes, steps = _equation(gap)
    return slopes, steps * NOISE[:, None, None]
