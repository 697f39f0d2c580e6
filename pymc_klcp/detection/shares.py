"""How one period's tests divide alpha among them."""

from typing import NamedTuple

import numpy as np

from .._loops import in_loops
from .windows import Sharing, rate_on

_GUARD = 0.05  # for each tail of the predictive density
# Where one wild value can dominate a window, the windows overlap more than `Sharing` assumes and
# leave much of alpha unspent. The one-period test takes some of that up. An exact null that knows
# it to be so gives the windows the rest.
_ONE_PERIOD = 0.38
_WILD = 0.8
# Noise in simulated p-values makes windows cross more independently.
_SIMULATED = 0.75
# Where no single period can alarm, as with bits, the tests of one period spend nothing.
_NO_SINGLE = 1.25
FEWEST_TO_BE_TOO_GOOD = 4
LONGEST_SURPRISE = 4
"""Periods. Under heavy tails one wild value is no alarm, and the KL shrugs off a run of them."""


class Shares(NamedTuple):
    """The windows' shared level, and the share of alpha of each kind of test."""

    sharing: Sharing
    windows: float
    too_good: float = _GUARD
    one_period: float = _ONE_PERIOD
    surprise: float = _GUARD

    @classmethod
    def of(
        cls, sharing: Sharing, may_be_too_good: bool, is_simulated: bool, first: int = 1
    ) -> "Shares":
        """`first` is the length of the shortest window that can alarm."""
        windows = share_of_windows(may_be_too_good, 0.0)
        if sharing.is_single:
            return cls(sharing, windows)
        windows *= _SIMULATED if is_simulated else 1
        return cls(sharing, windows * (1 if first == 1 else _NO_SINGLE))


@in_loops
def share_of_windows(may_be_too_good: bool, wildness: float) -> float:
    return (1 - _GUARD * (2 if may_be_too_good else 1)) * (1 + _WILD * wildness)


@in_loops
def window_p_value(
    curve: np.ndarray, windows: float, length: int, kl: float, surprise: float, too_good: float
) -> float:
    """From a window's tails, of which one not tested is infinite."""
    p_value = min(rate_on(curve, kl, length) / windows, kl / _ONE_PERIOD if length == 1 else 1.0)
    if too_good < 1:
        p_value = min(p_value, rate_on(curve, too_good, length) / _GUARD)
    return min(p_value, surprise / _GUARD, 1.0)
