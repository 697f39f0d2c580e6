"""How one period's tests divide alpha among them."""

from typing import Any, NamedTuple

import numpy as np

from .windows import Sharing

_GUARD = 0.05  # for each tail of the predictive density
# Where one wild value can dominate a window, the windows overlap more than `Sharing` assumes and
# leave most of alpha unspent. The one-period test takes that up.
_ONE_PERIOD = 0.48
# Noise in simulated p-values makes windows cross more independently than `Sharing` assumes.
_SIMULATED = 0.8
_FEWEST_TO_BE_TOO_GOOD = 4
_MOST_TOO_GOOD_WINDOWS = 3


def may_be_too_good(lengths: tuple[int, ...], sizes: np.ndarray) -> np.ndarray:
    """Which windows are watched for a collapse of the noise. They run along the last axis."""
    watched = (sizes >= _FEWEST_TO_BE_TOO_GOOD) & [n.bit_count() == 1 for n in lengths]
    return watched & (watched.cumsum(axis=-1) <= _MOST_TOO_GOOD_WINDOWS)


class Shares(NamedTuple):
    """The windows' shared level, and the share of alpha of each kind of test."""

    sharing: Sharing
    windows: Any
    too_good: Any
    one_period: float = _ONE_PERIOD
    surprise: float = _GUARD

    @classmethod
    def of(cls, sharing: Sharing, too_good_windows: Any, is_simulated: bool) -> "Shares":
        windows = 1 - _GUARD * (1 + (too_good_windows > 0))
        windows *= _SIMULATED if is_simulated and not sharing.is_single else 1
        return cls(sharing, windows, _GUARD / np.maximum(too_good_windows, 1))

    def p_value(self, kl: Any, alone: Any, surprise: Any, too_good: Any) -> Any:
        """A window's p-value from its tails, in numbers or arrays. One not tested is infinite."""
        shared = np.minimum(self.sharing.rate(kl) / self.windows, alone / self.one_period)
        return np.minimum(shared, np.minimum(surprise / self.surprise, too_good / self.too_good))
