"""The posteriors of a `TrendAndSeason` from before format 4, rebuilt from its periods."""

import bisect
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

from ..data.period import Period
from ..detection.innovations import LONGEST
from ..structural.fit import Jumps, Story, fitted, through
from ..structural.posterior import StructuralPosterior, unsized
from ..structural.state import FilterState
from ..structural.values import since
from .facts import Facts


def rebuilt(engine: Any, rows: Sequence[Facts], periods: Sequence[Period]) -> list[Any]:
    """Each row has the position of its `last` value, their `count`, and what `jumps` it had."""
    posteriors: dict[int, StructuralPosterior] = {}
    for at, row in sorted(enumerate(rows), key=lambda each: each[1]["count"]):
        jumps = [Jumps(position, unsized(names)) for position, names in row["jumps"]]
        last = None if row["last"] is None else periods[row["last"]]
        story = Story(_up_to(last, jumps))
        new = StructuralPosterior(engine, last, row["count"], None, story)
        if last and new.is_proper:
            anchor = _anchor(new, last, reversed(posteriors.values()))
            new = replace(new, anchor=anchor, due=2 * new.count)
        for each in jumps[len(story.jumps) :]:
            new = new.jumped(each.jumps)
        posteriors[at] = new
    return [posteriors[at] for at in range(len(rows))]


def _up_to(last: Period | None, jumps: Sequence[Jumps]) -> tuple[Jumps, ...]:
    return tuple(each for each in jumps if last and each.position <= last.position)


def _anchor(
    new: StructuralPosterior, last: Period, earlier: Iterable[StructuralPosterior]
) -> FilterState:
    """It goes on from an earlier one with the same past, so that they share the work."""
    family, jumps = new.engine.family, new.story.jumps
    old = next((e for e in earlier if e.anchor and e.story.jumps == _up_to(e.last, jumps)), None)
    if old is None or old.anchor is None or new.count.bit_length() > old.count.bit_length():
        return fitted(family, last, new.story)
    if old.story == new.story and last.position < old.anchor.position + LONGEST:
        return old.anchor
    state = old.state
    return through(family, state, since(state.position + 1, last), new.story)[0]


def from_a_line(states: Sequence[Facts], periods: Sequence[Period]) -> list[Facts]:
    """Such rows for the regression that it was before format 3. Its times tell what each held."""
    filled = [period for period in periods if period.size]
    times, rows = [period.time for period in filled], []
    for state in states:
        count = bisect.bisect_right(times, state["clock"] - 1 + 1e-9) if state["unit"] else 0
        start = bisect.bisect_left(times, state["origin"] - 1e-9)
        position = filled[start].position if start < len(filled) else len(periods)
        # The first regime's line began after the values that set its scale.
        jumps = [(position, ("level", "slope", "sigma"))] * (start >= 10 and count > 0)
        last = filled[count - 1].position if count else None
        rows.append({"last": last, "count": count, "jumps": jumps})
    return rows
