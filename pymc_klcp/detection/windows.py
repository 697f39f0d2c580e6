"""Which runs of recent periods are tested together, and how far their tests overlap."""

import functools
import math
from typing import Any

import numpy as np
from scipy import stats
from scipy.special import ndtr

_LOWEST, _POINTS = math.log(1e-14), 300
_LOG_LEVELS = np.linspace(_LOWEST, 0, _POINTS)
# A window overlaps the shorter ones beyond its neighbour too. Measured in the Gaussian limit, in
# 1 to 40 dimensions.
_BEYOND_NEIGHBOURS = 0.76


@functools.cache
def window_lengths(lookback: int) -> tuple[int, ...]:
    """1, 2, 3, 4, 6, 8, 12, ... and `lookback` itself."""
    lengths = {step << power for power in range(lookback.bit_length()) for step in (1, 3)}
    return (*sorted(length for length in lengths if length < lookback), lookback)


def stride(length: Any) -> Any:
    """A long window changes little from one period to the next, so it is tested less often."""
    return np.where(length > 32, length // 16, 1)


def is_due(length: Any, age: Any) -> Any:
    """After so many periods. Against a young posterior, a long window would only test the prior."""
    return (age % stride(length) == 0) & ((length <= 32) | (age + 1 - length >= length // 4))


def _emphasis(length: Any) -> Any:
    """A long window crosses its threshold anew so rarely that a higher level costs little."""
    return np.minimum(np.maximum(length**2 / 400, 1.0), 14.0)


class Overlap:
    """Converts between the level of each window and the rate of first alarms.

    Overlapping windows tend to cross their thresholds together, so Bonferroni's split wastes
    most of alpha. In the Gaussian limit a window's statistic is a chi variable, and it moves like
    a random walk as the window slides or grows. The share of its crossings that are new is then
    Siegmund's overshoot factor, once for each of those two directions. With no `dimension`, the
    windows count as independent. `blur` is what Monte Carlo noise takes off their correlations.
    """

    def __init__(self, lengths: tuple[int, ...], dimension: int | None, blur: float) -> None:
        self._lengths = sizes = np.array(lengths)
        strides, weights = stride(sizes), _emphasis(sizes)
        counts = np.ones((_POINTS, len(sizes))) / strides
        if dimension is not None:
            tail = np.minimum(np.exp(_LOG_LEVELS)[:, None] * weights, 0.05)
            steepness = stats.chi.pdf(stats.chi.isf(tail, dimension), dimension) / tail
            growth = 1 - np.sqrt(sizes[:-1] / sizes[1:])
            counts *= np.where(sizes > 1, _new_share(steepness, strides / sizes + blur), 1)
            counts[:, 1:] *= _new_share(steepness[:, 1:], growth + blur)
            counts[:, 2:] *= _BEYOND_NEIGHBOURS
        with np.errstate(divide="ignore"):
            quiet = (counts * weights).cumsum(axis=1).T * np.log1p(-np.exp(_LOG_LEVELS))
        self._log_factors = np.log(-np.expm1(quiet)) - _LOG_LEVELS
        """As (windows in use, levels): the rate over the level."""
        if lengths[0] == 1:
            self._log_factors[0] = 0

    @np.errstate(divide="ignore")
    def rate(self, level: Any, length: Any, count: Any) -> Any:
        """Of first alarms from the first `count` windows, if one of this length has this level.

        A longer window is no more than the last of those over again.
        """
        level, length = np.minimum(level, 1.0), np.minimum(length, self._lengths[count - 1])
        base = np.maximum(-np.expm1(np.log1p(-level) / _emphasis(length)), 1e-300)
        place = np.maximum(1 - np.log(base) / _LOWEST, 0.0) * (_POINTS - 1)
        left = np.minimum(place, _POINTS - 2).astype(int)
        low, high = self._log_factors[count - 1, left], self._log_factors[count - 1, left + 1]
        return base * np.exp(low + (place - left) * (high - low))

    def level(self, rate: float, length: int, count: int) -> float:
        """The other way."""
        if not 0 < rate < 1:
            return rate
        log_rates = self._log_factors[count - 1] + _LOG_LEVELS
        base = math.exp(np.interp(math.log(rate), log_rates, _LOG_LEVELS))
        return -math.expm1(math.log1p(-base) * _emphasis(length))


def _new_share(steepness: np.ndarray, decorrelation: np.ndarray) -> np.ndarray:
    half = steepness * np.sqrt(2 * decorrelation) / 2
    cdf, density = ndtr(half), np.exp(-(half**2) / 2) / math.sqrt(2 * math.pi)
    return 2 * half * (cdf - 0.5) / (half * cdf + density)


overlap = functools.cache(Overlap)
