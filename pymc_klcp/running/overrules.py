"""The user knows better: a change that is declared, or one that is dismissed."""

import numbers
from collections.abc import Hashable, Sequence
from dataclasses import replace

from ..data.labels import is_before, text_of, time_of
from ..data.times import moment
from ..method.state import Declared, Dismissed
from .run import Run


def declare(run: Run, start: Hashable) -> Run:
    state, count = run.view().state, len(run.history.records)
    if not state.regime.periods:
        raise ValueError("There is no regime to end yet. Monitor some periods first.")
    position = None if start is None else _position_from(run, start)
    if position is None:
        declared = Declared(count, start, time_of(start, moment(start, run.notes.reading)[0]))
        run.state = replace(state, declared=(*state.declared, declared))
        run.notes = run.notes._replace(undo=None)
        return run
    first = state.regime.periods.all()[0]
    if position <= first.position:
        raise ValueError(
            f"The current regime starts at {text_of(first.label)}, so a new one must start later "
            f"than that, not at {text_of(start)}. To replace the latest change, call "
            "dismiss_change() first."
        )
    return run.replayed(replace(state, declared=(Declared(position), *state.declared)), position)


def _position_from(run: Run, start: Hashable) -> int | None:
    """That of the first period from `start` on, or None if it is yet to come."""
    records = run.history.records
    try:
        return run.view().position_of(start)
    except ValueError as error:
        unknown = error
    time, last = time_of(start, moment(start, run.notes.reading)[0]), records[-1].period
    if time is not None and last.date is not None:
        time = time.tz_localize(last.date.tzinfo) if time.tzinfo is None else time
        later = [r for r in records if r.period.date and not is_before(r.period.date, time)]
        return later[0].period.position if later else None
    if (
        isinstance(start, numbers.Real)
        and isinstance(last.label, numbers.Real)
        and last.label < start
    ):
        return None
    raise unknown


def dismiss(run: Run, outliers: Sequence[Hashable]) -> Run:
    view = run.view()
    state = view.state
    if state.declared and not outliers:
        run.state = replace(state, declared=state.declared[:-1])
        run.notes = run.notes._replace(undo=None)
        return run
    if not state.changes:
        raise ValueError("There is no change to dismiss.")
    change, errors = state.changes[-1], tuple(sorted(set(map(view.position_of, outliers))))
    if errors and errors[0] < change.start:
        raise ValueError(
            f"outliers must be periods from the change's start, {text_of(change.point.start)}, on."
        )
    until = len(run.history.records) - 1
    dismissed = Dismissed(change.point, change.start, change.detected, until, errors)
    return run.replayed(replace(state, dismissed=(*state.dismissed, dismissed)), change.start)
