"""Which runs of recent periods are tested together, and how they share alpha."""

import functools

import numpy as np
from scipy import stats

_LOG_LEVELS = np.linspace(np.log(1e-14), 0, 300)


@functools.cache
def window_lengths(lookback: int) -> tuple[int, ...]:
    """1, 2, 3, 4, 6, 8, 12, ... and `lookback` itself."""
    lengths = {step << power for power in range(lookback.bit_length()) for step in (1, 3)}
    return (*sorted(length for length in lengths if length < lookback), lookback)


def stride(length: int) -> int:
    """A long window changes little from one period to the next, so it is tested less often."""
    return 1 if length <= 32 else length // 16


class Sharing:
    """Converts between the level of each window and the rate of first alarms.

    Overlapping windows tend to cross their thresholds together, so Bonferroni's split wastes
    most of alpha. In the Gaussian limit a window's statistic is a chi variable, and it moves like
    a random walk as the window slides or grows. The share of its crossings that are new is then
    Siegmund's overshoot factor, once for each of those two directions.
    """

    def __init__(self, lengths: tuple[int, ...], dimension: int | None, blur: float) -> None:
        self.is_single = len(lengths) == 1
        levels, sizes = np.exp(_LOG_LEVELS), np.array(lengths, dtype=float)
        strides = np.array([stride(length) for length in lengths])
        count = np.full(len(levels), (1 / strides).sum())
        if dimension is not None and not self.is_single:
            tail = np.minimum(levels, 0.05)
            steepness = (stats.chi.pdf(stats.chi.isf(tail, dimension), dimension) / tail)[:, None]
            sliding = _new_share(steepness, strides[1:] / sizes[1:] + blur)
            growing = _new_share(steepness, 1 - np.sqrt(sizes[:-1] / sizes[1:]) + blur)
            count = 1 + (sliding * growing / strides[1:]).sum(axis=1)
        with np.errstate(divide="ignore"):
            self._log_rates = np.log(-np.expm1(count * np.log1p(-levels)))

    def rate(self, level: np.ndarray | float) -> np.ndarray:
        if self.is_single:
            return np.asarray(level)
        level = np.maximum(level, 1e-300)
        return level * np.exp(np.interp(np.log(level), _LOG_LEVELS, self._log_rates - _LOG_LEVELS))

    def level(self, rate: float) -> float:
        if self.is_single or not 0 < rate < 1:
            return rate
        return float(np.exp(np.interp(np.log(rate), self._log_rates, _LOG_LEVELS)))


def _new_share(steepness: np.ndarray, decorrelation: np.ndarray) -> np.ndarray:
    half = steepness * np.sqrt(2 * decorrelation) / 2
    cdf = stats.norm.cdf(half)
    return 2 * half * (cdf - 0.5) / (half * cdf + stats.norm.pdf(half))


sharing = functools.cache(Sharing)
