"""A run monitored again from a period that was revised, or that came late."""

import bisect
import copy
from collections.abc import Callable, Sequence
from dataclasses import replace

from ..data.labels import key_of, text_of
from ..data.period import Period
from ..data.split import Item
from ..errors import collected_warnings, warn
from ..method.state import Declared, State
from ..results.history import History
from .earlier_state import last_decided
from .intake import take_baseline
from .run import Amendment, Run, entry_of


def replay(
    run: Run, first: int, items_from: Callable[[int], list[Item]], late: Sequence[int], kept: int
) -> None:
    """From the position `first`, or from a little earlier. If it fails, nothing has changed.

    `items_from` gives the periods as they are now, from a position on. `late` holds, in order, the
    old position before which each late one goes. The state before position `kept` is kept.
    """
    start, state = _state_before(run, first)
    items, history, undone = items_from(start), run.history, run.history.records[start:]
    new, periods = run.aside(), list[Period]()
    try:
        history.truncate(start)
        new.read(iter(items), None, periods)
        new.state = _overruled(state or new.first_state(), run, start, late)
        if (undo := run.notes.undo) and undo[0] > start:
            new.notes = new.notes._replace(undo=None)
        new.take_keeping(periods, kept)
    except BaseException:
        history.truncate(start)
        history.extend(undone)
        raise
    vars(run).update(vars(new))


def _state_before(run: Run, position: int) -> tuple[int, State | None]:
    """With its own position, which may be an earlier one. None if nothing had been observed."""
    periods, undo = run.history.period, run.notes.undo
    if not any(periods(at).size for at in range(position, len(run.history.records))):
        return position, run.state  # empty periods leave no trace
    if undo and undo[0] <= position:
        return undo
    if not any(periods(at).size for at in range(position)):
        return position, None
    again = _again(run, position)
    reported = [change.point for change in run.changes if change.detected < position]
    if [change.point for change in again.changes] == reported:
        return position, again.state
    # Another release or another model made those reports, and they must stand.
    while True:
        starts = [c.start for c in run.changes if c.start < position <= c.detected]
        if position == (earlier := last_decided(run.history.records, min([position, *starts]))):
            return position, run.state_before(position)
        position = earlier


def _again(run: Run, stop: int) -> Run:
    """A run of its own, of the periods before this position."""
    again, count = copy.copy(run), run.baseline.length if run.baseline else 0
    again.history, again.state = History(run.history.kept), run.first_state()
    periods = [run.history.period(at) for at in range(stop)]
    with collected_warnings():  # they were given at the time
        if count:
            take_baseline(again, periods[:count])
        again.state = _overruled(again.state, run, count, ())
        again.take(periods[count:])
    return again


def _overruled(state: State, run: Run, start: int, late: Sequence[int]) -> State:
    """With all that the user has since declared or dismissed, from this position on."""
    if run.state is None:
        return state

    def moved(position: int) -> int:
        return position + bisect.bisect_right(late, position)

    past = [Declared(c.start) for c in run.changes if c.point.declared and c.start >= start]
    dismissed = [
        each._replace(
            start=moved(each.start),
            detected=moved(each.detected),
            until=moved(each.until),
            outliers=tuple(map(moved, each.outliers)),
        )
        for each in run.state.dismissed
    ]
    declared = [e._replace(position=moved(e.position)) for e in (*past, *run.state.declared)]
    return replace(state, declared=tuple(declared), dismissed=tuple(dismissed))


def as_reported(run: Run) -> dict[object, Amendment]:
    """Each change, by the time or else the label of its start."""
    reported = {}
    for change in run.changes:
        start, detected = (run.history.period(at).date for at in (change.start, change.detected))
        key = key_of(change.point.start if start is None else start)
        reported[key] = Amendment(change.point, None, start, detected)
    return reported


def note_amendments(run: Run, before: dict[object, Amendment]) -> None:
    """A change that still has its start stands, even if it is now noticed at another period."""
    amendments, after = list(run.notes.amendments), as_reported(run)
    for key, old in before.items():
        entry, now = entry_of(old.was), after[key].was if key in after else None
        if now is None or entry_of(now) != entry:
            amendments = [
                each._replace(now=now) if each.now and entry_of(each.now) == entry else each
                for each in amendments
                if entry_of(each.was) != entry
            ]
            amendments.append(old._replace(now=now))
        if now is None:
            warn(
                f"The change from {text_of(old.was.start)} is withdrawn: the corrected data no "
                "longer support it."
            )
    run.notes = run.notes._replace(amendments=tuple(amendments))
