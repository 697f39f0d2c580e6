"""Which runs of recent periods are tested together, and how they share alpha."""

import functools
from typing import Any

import numpy as np
from scipy import stats

_LOG_LEVELS = np.linspace(np.log(1e-14), 0, 300)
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
    return 1 + (length > 32) * (length // 16 - 1)


def is_due(length: Any, age: Any) -> Any:
    """After so many periods. Against a young posterior, a long window would only test the prior."""
    return (age % stride(length) == 0) & ((length <= 32) | (age + 1 - length >= length // 4))


def emphasis(length: Any) -> Any:
    """A long window crosses its threshold anew so rarely that a higher level costs little."""
    return np.clip((np.asarray(length) / 20) ** 2, 1, 14)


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
        levels = np.exp(_LOG_LEVELS)[:, None] * emphasis(sizes)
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
            quiet = (counts * emphasis(sizes)).sum(axis=1) * np.log1p(-np.exp(_LOG_LEVELS))
        self._log_rates = np.log(-np.expm1(quiet))

    def rate(self, level: Any, length: Any) -> np.ndarray:
        """Of first alarms, if the window of this length has this level."""
        if self.is_single:
            return np.asarray(level)
        with np.errstate(divide="ignore"):
            base = -np.expm1(np.log1p(-np.minimum(level, 1)) / emphasis(length))
        base = np.maximum(base, 1e-300)
        return base * np.exp(np.interp(np.log(base), _LOG_LEVELS, self._log_rates - _LOG_LEVELS))

    def _level(self, rate: float, length: int) -> float:
        if self.is_single or not 0 < rate < 1:
            return rate
        base = np.exp(np.interp(np.log(rate), self._log_rates, _LOG_LEVELS))
        return float(-np.expm1(np.log1p(-base) * emphasis(length)))


def _new_share(steepness: np.ndarray, decorrelation: np.ndarray) -> np.ndarray:
    half = steepness * np.sqrt(2 * decorrelation) / 2
    cdf = stats.norm.cdf(half)
    return 2 * half * (cdf - 0.5) / (half * cdf + stats.norm.pdf(half))


sharing = functools.cache(Sharing)
