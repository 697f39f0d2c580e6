"""Kalman filters of a level and a slope, which differ in how fast those move and in their tails.

Each learns its own one-step variance, and no single value can move that or the level far.
"""

import itertools
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, softmax, stdtr

# The variances of the level's and the slope's steps, beside that of the noise; NaN for no slope.
_MOVES = [(0, np.nan), (0.004, np.nan), (0.04, np.nan), (0.4, np.nan), (5, np.nan)]
_MOVES += [(0, 0), (0.1, 0), (5, 0), (0.003, 3e-5), (0.3, 0.005), (1, 0.5), (5, 20)]
_LEVEL, _SLOPE, FREEDOM = np.array([(*m, nu) for m, nu in itertools.product(_MOVES, (4, 40))]).T
HAS_SLOPE, _SLOPE = np.isfinite(_SLOPE), np.nan_to_num(_SLOPE)
_PRIOR = np.where(HAS_SLOPE, -1.0, 0) + np.where(_LEVEL + _SLOPE == 0, 1.0, 0)
_MEMORY, _FADING = 60, 0.99  # of the variance in periods, and of the weights in each period
_WILD, _CLIPPED = 6.25, 0.977  # a squared error, and the mean of those cut down to it
_OUTLIERS = -7.5  # the log of their density, times their size
_BEND = 0.05  # the variance of the slope's step at any change of level, in one-step variances
_LOST = 6  # wild values on one side, after which the level must have moved


def _steady() -> np.ndarray:
    """The one-step variance that a noise of 1 gives."""
    level = link = slope = np.zeros(len(_LEVEL))
    for _ in range(300):
        level, link = level + 2 * link + slope + _LEVEL + _SLOPE / 3, link + slope + _SLOPE / 2
        slope, total = slope + _SLOPE - link**2 / (level + 1), level + 1
        level, link = level / total, link / total
    return total


NOISE = 1 / _steady()
"""As a share of the one-step variance."""
LEVEL_STEPS, SLOPE_STEPS = _LEVEL * NOISE, _SLOPE * NOISE


class Filters(NamedTuple):
    """The last axis of each array runs over them."""

    level: np.ndarray
    slope: np.ndarray
    level_variance: np.ndarray
    covariance: np.ndarray
    slope_variance: np.ndarray
    variance: np.ndarray
    """Of a one-step error, once the filter has settled."""
    seen: np.ndarray
    """The values that it rests on."""
    log_weights: np.ndarray
    run: np.ndarray
    """Of wild values, with their sign."""

    @classmethod
    def first(cls, level: np.ndarray, slope: np.ndarray, variance: np.ndarray) -> "Filters":
        """Each as (series, 1). `variance` is that of the steps between values."""
        zeros, variance = np.zeros((len(level), len(NOISE))), variance / (1 + NOISE)
        doubt = 4 * variance + slope**2
        state = level + zeros, slope * HAS_SLOPE, doubt, zeros, doubt / 8 * HAS_SLOPE
        return cls(*state, variance + slope**2 * ~HAS_SLOPE, zeros + 2, zeros, zeros)

    @property
    def weights(self) -> np.ndarray:
        return softmax(self.log_weights + _PRIOR, axis=-1)

    @property
    def tails(self) -> tuple[np.ndarray, np.ndarray]:
        """A Student-t's degrees of freedom, and its squared scale as a share of the variance."""
        return 1 / (1 / FREEDOM + 1 / self.seen), 1 - 1.3 / FREEDOM

    def ahead(self, gap: float) -> "Filters":
        level, slope, own, link, bend, variance = self[:6]
        steps = gap * variance
        own = own + gap * (2 * link + gap * bend) + steps * (LEVEL_STEPS + SLOPE_STEPS * gap**2 / 3)
        link, bend = link + gap * (bend + steps * SLOPE_STEPS / 2), bend + steps * SLOPE_STEPS
        return Filters(level + gap * slope, slope, own, link, bend, *self[5:])

    def total(self, doubt: float = 0.0) -> np.ndarray:
        return self.level_variance + self.variance * NOISE + doubt

    def below(self, value: float, extra: float) -> np.ndarray:
        """The chances of a lower value and of a higher one, as (2, filters)."""
        freedom, share = self.tails
        errors = (value - self.level) / np.sqrt(self.total(extra) * share)
        return stdtr(freedom, np.array([errors, -errors]))

    def taken(self, value: float, doubt: float = 0.0) -> np.ndarray:
        """The share of Bayes' rule that a value gets."""
        return _WILD / np.maximum((value - self.level) ** 2 / self.total(doubt), _WILD)

    def updated(
        self, value: np.ndarray | float, floor: np.ndarray | float, doubt: float = 0.0
    ) -> tuple["Filters", np.ndarray]:
        """With each one's log density. A value of NaN changes nothing. `floor` is a variance."""
        level, slope, own, link, bend, variance, count, log_weights, run = self
        is_seen, error = np.isfinite(value), np.nan_to_num(value - level)
        own = own + error**2 * (np.abs(run) >= _LOST)
        total, (freedom, share) = own + variance * NOISE + doubt, self.tails
        squares = error**2 / total
        logs = gammaln((freedom + 1) / 2) - gammaln(freedom / 2)
        logs -= np.log(np.pi * freedom * total * share) / 2
        logs -= (freedom + 1) / 2 * np.log1p(squares / share / freedom)
        logs = np.logaddexp(logs, _OUTLIERS - np.log(np.abs(error) + np.sqrt(total))) * is_seen
        gain = is_seen * _WILD / np.maximum(squares, _WILD) / total
        # A value says little of the variance while the level is in doubt.
        telling = is_seen * np.minimum(2 * variance / total, 1)
        change = telling * (np.minimum(squares, _WILD) / _CLIPPED - 1) / (count + 1)
        side = np.sign(error) * (squares > _WILD)
        new = Filters(
            level + own * gain * error,
            slope + link * gain * error,
            own * np.maximum(1 - own * gain, 1e-12),
            link * (1 - own * gain),
            np.maximum(bend - link**2 * gain, 0),
            np.maximum(variance * (1 + change), floor),
            np.minimum(count + telling, _MEMORY),
            _FADING * log_weights + np.maximum(logs - logs.max(axis=-1, keepdims=True), -4),
            np.where(is_seen, side + run * (side * run > 0), run),
        )
        return new, logs

    def jumped(self, level: np.ndarray | float, slope: np.ndarray | float) -> "Filters":
        """By steps of these variances. After a change, a series may move in another way too."""
        # A few values cannot tell a step from the start of a slope, so some filters allow for one.
        slope = slope + _BEND * self.variance * np.any(level)
        log_weights = np.maximum(self.log_weights - self.log_weights.max(-1, keepdims=True), -6)
        return self._replace(
            level_variance=self.level_variance + level,
            slope_variance=self.slope_variance + slope * HAS_SLOPE,
            log_weights=log_weights * 0.4,
            seen=np.minimum(self.seen, _MEMORY / 4),
            run=0 * self.run,
        )

    def rescaled(self, variance: np.ndarray) -> "Filters":
        return self._replace(variance=variance, seen=np.minimum(self.seen, 3))
