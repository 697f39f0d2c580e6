"""A run without its compiled model, and the way back."""

import itertools
from collections.abc import Callable
from typing import Any

from ..data.period import Period
from ..families.posterior import FamilySource
from ..options import Options
from ..running.run import Run


def first_raw(run: Run) -> tuple[int, Any] | None:
    """The position and data from which a function's model was first built."""
    periods = () if isinstance(run.source, FamilySource) else run.history.periods()
    return next(((p.position, p.raw) for p in periods if p.raw is not None), None)


def progress_of(run: Run) -> dict[str, Any]:
    records, warned = run.history.records, sorted(run.warned)
    return {"state": run.state, "records": records, "warned": warned, "notes": run.notes}


def reread(run: Run, position: int, raw: Any) -> Period:
    return run.source.read(raw, None, Period(None, position - 1, {}, 0))


def reopen(
    model: Any, options: Options, first: tuple[int, Any] | None, columns: Any, joined: Any
) -> Run:
    run = Run.open(model, options)
    if columns is not None:
        run = Run(run.source.for_columns(columns), options, run.model)
    if joined:
        run = Run(run.source.with_groups(joined), options, run.model)
    if first and run.source.engine is None:
        reread(run, *first)
    return run


def resume(run: Run, read_progress: Callable[[Any], dict[str, Any]]) -> Run:
    """`read_progress` gets the engine to which the posteriors must refer."""
    progress = read_progress(run.source.engine)
    run.history.extend(progress["records"])
    run.state, run.warned = progress["state"], frozenset(progress["warned"])
    run.notes = progress["notes"]
    for earlier, period in itertools.pairwise(run.history.periods()):
        period.earlier = earlier
    hide_outliers(run)
    return run


def hide_outliers(run: Run) -> None:
    """An outlier counts as missing for the periods that look back on it."""
    history = run.history
    for position in sorted(
        run.state.outliers if run.state and run.source.looks_at_own_values else ()
    ):
        record = history.records[position]
        record.as_lag = run.source.reread(record.period, history.previous(position), True)
        if position + 1 < len(history.records):
            history.period(position + 1).earlier = record.as_lag
