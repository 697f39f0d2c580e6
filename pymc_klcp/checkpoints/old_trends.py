"""The posteriors of a `TrendAndSeason` that was saved before format 3, as a regression."""

import bisect
from collections.abc import Sequence
from typing import Any

from ..data.period import Period
from ..structural.posterior import rebuilt
from .facts import Facts


def from_a_line(engine: Any, states: Sequence[Facts], periods: Sequence[Period]) -> list[Any]:
    """Its times tell which periods each one held."""
    filled = [period for period in periods if period.size]
    times, posteriors = [period.time for period in filled], []
    for state in states:
        count = bisect.bisect_right(times, state["clock"] - 1 + 1e-9) if state["unit"] else 0
        start = bisect.bisect_left(times, state["origin"] - 1e-9)
        is_first = start < 10  # the first regime's line began after the values that set its scale
        position = (
            0 if is_first else filled[start].position if start < len(filled) else len(periods)
        )
        posteriors.append(rebuilt(engine, filled, count, position))
    return posteriors
