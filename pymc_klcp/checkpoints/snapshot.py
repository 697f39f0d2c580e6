"""A run without its compiled model, and the way back."""

from collections.abc import Callable
from typing import Any

from ..data.period import Period
from ..options import Options
from ..running.run import Run


def first_raw(run: Run) -> tuple[int, Any] | None:
    """The position and data from which a function's model was first built."""
    periods = (record.period for record in run.history.records)
    return next(((p.position, p.raw) for p in periods if p.raw is not None), None)


def progress_of(run: Run) -> dict[str, Any]:
    records, warned = run.history.records, sorted(run.warned)
    return {"state": run.state, "records": records, "warned": warned, "notes": run.notes}


def reread(run: Run, position: int, raw: Any) -> Period:
    return run.source.read(raw, None, Period(None, position - 1, {}, 0))


def reopen(model: Any, options: Options, first: tuple[int, Any] | None, columns: Any = None) -> Run:
    run = Run.open(model, options)
    if columns is not None:
        run = Run(run.source.for_columns(columns), options, run.model)
    if first and run.source.engine is None:
        reread(run, *first)
    return run


def resume(run: Run, read_progress: Callable[[Any], dict[str, Any]]) -> Run:
    """`read_progress` gets the engine to which the posteriors must refer."""
    progress = read_progress(run.source.engine)
    run.history.extend(progress["records"])
    run.state, run.warned = progress["state"], frozenset(progress["warned"])
    run.notes = progress["notes"]
    link(run)
    return run


def link(run: Run) -> None:
    """Tell each period which one it looks back on. An outlier counts as missing there."""
    outliers = set(run.state.outliers if run.state and run.source.looks_at_own_values else ())
    for position, record in enumerate(run.history.records):
        record.period.earlier = previous = run.history.previous(position)
        if position in outliers:
            record.as_lag = run.source.reread(record.period, previous, True)
