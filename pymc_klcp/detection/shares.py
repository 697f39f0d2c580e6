"""How one period's tests divide alpha among them."""

from typing import Any, NamedTuple

import numpy as np

from .windows import Sharing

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


class Shares(NamedTuple):
    """The windows' shared level, and the share of alpha of each kind of test."""

    sharing: Sharing
    windows: Any
    too_good: float = _GUARD
    one_period: float = _ONE_PERIOD
    surprise: float = _GUARD

    @classmethod
    def of(
        cls,
        sharing: Sharing,
        may_be_too_good: Any,
        is_simulated: bool,
        wildness: Any = 0,
        first: int = 1,
    ) -> "Shares":
        """`first` is the length of the shortest window that can alarm."""
        windows = 1 - _GUARD * (1 + may_be_too_good)
        factor = 1 if sharing.is_single else _SIMULATED if is_simulated else 1 + _WILD * wildness
        return cls(
            sharing, windows * factor * (1 if first == 1 or sharing.is_single else _NO_SINGLE)
        )

    def p_value(self, length: Any, kl: Any, alone: Any, surprise: Any, too_good: Any) -> Any:
        """A window's p-value from its tails, in numbers or arrays. One not tested is infinite."""
        shared = np.minimum(self.sharing.rate(kl, length) / self.windows, alone / self.one_period)
        too_good = np.where(too_good < 1, self.sharing.rate(too_good, length), np.inf)
        return np.minimum(shared, np.minimum(surprise / self.surprise, too_good / self.too_good))
