"""The one split of alpha, among the windows and the ways in which each can be extreme."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from .windows import Overlap

SHARES = {
    "lower": 0.5,  # of the KL, in the paper's test
    "surprise": 0.05,  # the guard: a low predictive density
    "too good": 0.05,  # and a high one
    "ramp": 0.1,  # a level that keeps moving one way, which a filter soon takes up
    "element": 0.1,  # each alone, by ranks: a KL may hardly look at it, or wild values hide it
}
"""The upper tail of the KL has what those in use leave."""
FEWEST_TO_BE_TOO_GOOD = 4  # values
LONGEST_SURPRISE = 4
"""Periods. Under heavy tails one wild value is no alarm, and the KL shrugs off a run of them."""
# Where one wild value can dominate a window, the windows overlap more than in the Gaussian limit,
# and leave much of alpha unspent. The KL of one period takes some of that up.
_ONE_PERIOD = 0.38

Tails = Mapping[str, Any]
"""Tail probabilities by kind, each over the windows. One that was not tested is infinite."""


class Split(NamedTuple):
    """For one period; or for many, with arrays as (periods, 1)."""

    overlap: Overlap
    count: Any
    """Of the windows in use."""
    shares: Mapping[str, Any]

    @classmethod
    def of(cls, overlap: Overlap, count: Any, uses: Mapping[str, Any], excess: Any = 1) -> "Split":
        """`uses` says which of the `SHARES` are needed.

        The KL's windows cross their thresholds `excess` times as often as `overlap` has it.
        """
        rest = 1 - sum(SHARES[kind] * is_used for kind, is_used in uses.items())
        shares = {kind: SHARES[kind] for kind in uses}
        return cls(overlap, count, shares | {"kl": rest / np.where(count > 1, excess, 1)})

    def _alone(self, kind: str, length: Any) -> Any:
        """The share of alpha that a window has whatever the others."""
        if kind == "surprise":
            return self.shares[kind]
        return _ONE_PERIOD * (length == 1) if kind == "kl" and "lower" not in self.shares else 0

    def level(self, alpha: float, kind: str, length: int) -> float:
        """The tail probability at which this one test is an alarm."""
        shared = self.overlap.level(float(alpha * self.shares[kind]), length, self.count)
        return max(shared, alpha * self._alone(kind, length))

    @np.errstate(divide="ignore", invalid="ignore")
    def p_values(self, tails: Tails, lengths: Any) -> Any:
        """For each window, the least alpha at which it would be an alarm."""
        p_values = 1.0
        for kind, tail in tails.items():
            if kind != "kl" and not (tail < 1).any():
                continue
            shared = self.overlap.rate(tail, lengths, self.count) / self.shares[kind]
            p_values = np.fmin(
                p_values, np.fmin(shared, tail / np.asarray(self._alone(kind, lengths)))
            )
        return p_values
