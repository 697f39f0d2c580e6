"""Under `confirm`, tell a surprise that passes from one that lasts."""

from collections.abc import Sequence
from dataclasses import dataclass

from .changes import Restarter
from .periods.period import Period
from .posterior import LazyGenerator, Posterior

_DECISIVE = 4.0  # log-odds at which waiting any longer is pointless


@dataclass(frozen=True, eq=False)
class Held:
    """A lone surprise and the periods since, none of them absorbed yet."""

    periods: tuple[Period, ...]
    p_value: float


def count_outliers(
    old: Posterior, held: Sequence[Period], confirm: int, restarter: Restarter, rng: LazyGenerator
) -> int | None:
    """How many of the first held periods were outliers: 0 for a change, None to wait on.

    A change explains them all as one new regime. An outlier is a regime of one period, after
    which the old regime goes on.
    """
    lasting = restarter.best_fit(old, held, rng).score
    odds, surprises = [], 0.0
    for count in range(1, len(held)):
        surprises += restarter.best_fit(old, held[count - 1 : count], rng).score
        odds.append(surprises + old.log_predictive(held[count:]) - lasting)
    best = max(odds)
    is_due = len(held) > confirm
    if best > (0 if is_due else _DECISIVE):
        return odds.index(best) + 1
    return 0 if is_due else None
