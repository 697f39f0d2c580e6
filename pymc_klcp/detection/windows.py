"""Which runs of recent periods are tested together, and how they share alpha."""

import functools
import math

import numpy as np
from scipy import stats
from scipy.special import ndtr

from .._loops import in_loops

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


@in_loops
def stride(length: int) -> int:
    """A long window changes little from one period to the next, so it is tested less often."""
    return length // 16 if length > 32 else 1


@in_loops
def is_due(length: int, age: int) -> bool:
    """After so many periods. Against a young posterior, a long window would only test the prior."""
    return age % stride(length) == 0 and (length <= 32 or age + 1 - length >= length // 4)


@in_loops
def emphasis(length: int) -> float:
    """A long window crosses its threshold anew so rarely that a higher level costs little."""
    return min(max(length * length / 400, 1.0), 14.0)


@in_loops
def rate_on(curve: np.ndarray, level: float, length: int) -> float:
    """`Sharing.rate`, from its `curve`."""
    base, weight = min(level, 1.0), emphasis(length)
    if weight > 1 and base < 1:
        base = -math.expm1(math.log1p(-base) / weight)
    base = max(base, 1e-300)
    place = max(1 - math.log(base) / _LOWEST, 0.0) * (_POINTS - 1)
    left = int(min(place, _POINTS - 2.0))
    return base * math.exp(curve[left] + (place - left) * (curve[left + 1] - curve[left]))


class Sharing:
    """Converts between the level of each window and the rate of first alarms.

    Overlapping windows tend to cross their thresholds together, so Bonferroni's split wastes
    most of alpha. In the Gaussian limit a window's statistic is a chi variable, and it moves like
    a random walk as the window slides or grows. The share of its crossings that are new is then
    Siegmund's overshoot factor, once for each of those two directions.
    """

    def __init__(self, lengths: tuple[int, ...], dimension: int | None, blur: float) -> None:
        self.is_single, self.level = lengths == (1,), functools.lru_cache(256)(self._level)
        sizes, strides = np.array(lengths), np.array([stride(length) for length in lengths])
        weights = np.array([emphasis(length) for length in lengths])
        levels = np.exp(_LOG_LEVELS)[:, None] * weights
        counts = np.ones(levels.shape) / strides
        if dimension is not None:
            tail = np.minimum(levels, 0.05)
            steepness = stats.chi.pdf(stats.chi.isf(tail, dimension), dimension) / tail
            counts *= np.where(sizes > 1, _new_share(steepness, strides / sizes + blur), 1)
            counts[:, 1:] *= _new_share(
                steepness[:, 1:], 1 - np.sqrt(sizes[:-1] / sizes[1:]) + blur
            )
            counts[:, 2:] *= _BEYOND_NEIGHBOURS
        with np.errstate(divide="ignore"):
            quiet = (counts * weights).sum(axis=1) * np.log1p(-np.exp(_LOG_LEVELS))
        self._log_rates = np.log(-np.expm1(quiet))
        self.curve = np.zeros(_POINTS) if self.is_single else self._log_rates - _LOG_LEVELS
        """The log of the rate over the level."""

    def rate(self, level: float, length: int) -> float:
        """Of first alarms, if the window of this length has this level."""
        return rate_on(self.curve, level, length)

    def _level(self, rate: float, length: int) -> float:
        if self.is_single or not 0 < rate < 1:
            return rate
        base = np.exp(np.interp(np.log(rate), self._log_rates, _LOG_LEVELS))
        return float(-np.expm1(np.log1p(-base) * emphasis(length)))


def distinct_tests(lengths: np.ndarray, steepness: float) -> np.ndarray:
    """What each window adds to one period's tests, if its evidence is worth so many periods."""
    counts = _new_share(steepness, 1 / lengths)
    counts[1:] *= _new_share(steepness, np.maximum(1 - np.sqrt(lengths[:-1] / lengths[1:]), 1e-9))
    counts[2:] *= _BEYOND_NEIGHBOURS
    return np.append(1.0, counts[1:])


def _new_share(steepness: np.ndarray | float, decorrelation: np.ndarray) -> np.ndarray:
    half = steepness * np.sqrt(2 * decorrelation) / 2
    cdf, density = ndtr(half), np.exp(-(half**2) / 2) / math.sqrt(2 * math.pi)
    return 2 * half * (cdf - 0.5) / (half * cdf + density)


sharing = functools.cache(Sharing)
