"""A run's periods as another model reads them, from what was kept and from a user's table."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..data.columns import named_columns
from ..data.labels import text_of
from ..data.matches import columns_of
from ..data.period import Period
from ..data.split import split
from ..errors import DataError, ModelError, collected_warnings, warn
from ..families.base import ConjugateFamily
from ..models import compile_once, outcomes_of, own_columns
from .room import with_room
from .run import Run

Form = Callable[[Period], Any]
"""One way to hand a period to a model."""


def reread(old: Run, model: Any, data: Any, by: Any) -> tuple[Run, list[Period]]:
    """An empty run of the model, and the periods in the first form that it takes."""
    compiled, errors = compile_once(model), list[Exception]()
    periods = [record.period for record in old.history.records]
    given = {} if data is None else _by_position(old, data, by)
    for form in _forms(old, compiled, given):
        run = Run.open(compiled, old.options)
        try:
            with collected_warnings() as messages:
                run, own = _read(run, old, compiled, periods, list(map(form, periods)))
        except (DataError, ModelError) as error:
            errors.append(error)
            continue
        except (KeyError, AttributeError, TypeError, ValueError, IndexError) as error:
            if not callable(compiled):
                raise
            errors.append(DataError(f"the function fails on them ({error!r})."))
            continue
        for message in messages + _differences(old, run, periods, own):
            warn(message)
        return run, own
    if isinstance(errors[0], ModelError) and given:
        raise errors[0]
    cure = "Check data" if given else "Pass the table too, as in with_model(model, table, by=...)"
    raise (DataError if isinstance(errors[0], DataError) else ModelError)(
        f"The new model cannot take the periods so far: {errors[0]} {cure}; it must hold every "
        "period, the baseline's too."
    )


def _read(
    run: Run, old: Run, compiled: Any, periods: Sequence[Period], raws: list[Any]
) -> tuple[Run, list[Period]]:
    """The model may have been built on the baseline, or on all the periods so far."""
    count, own = old.baseline.length if old.baseline else 0, list[Period]()
    like = own_columns(compiled, [raws[:count], raws] if count else [raws])
    if count or like:
        first = list(zip(periods, raws, strict=True))[: count or None]
        labels = [p.label if p.when is None else p.when for p, raw in first if raw is not None]
        source = run.source.for_baseline(raws[: count or None], lambda: labels, like)
        run = run if source is run.source else Run(source, run.options, run.model)
    if (source := with_room(run.source, raws)[0]) is not run.source:
        run = Run(source, run.options, run.model)
    for period, raw in zip(periods, raws, strict=True):
        try:
            item, has_gaps = (period.label, raw, period.when), run.source.columns is None
            own.append(run.period_of(item, own[-1] if own else None, has_gaps or len(own) >= count))
        except DataError as error:
            raise DataError(f"period {text_of(period.label)}: {error}") from None
        rows = {len(own[-1].data[name]) for name in run.source.layout.observed if own[-1].size}
        kept = {k: each for k, each in (period.groups or {}).items() if len(each.codes) in rows}
        own[-1].groups = (kept | (own[-1].groups or {})) or None
    run.source.check_baseline(own[: count or None])
    return run, own


def _by_position(old: Run, data: Any, by: Any) -> dict[int, Any]:
    items, records = list(split(data, by, old.notes.reading).periods), old.history.records
    if all(label is None for label, _, _ in items):
        first = old.baseline.length if old.baseline and len(items) < len(records) else 0
        if len(items) + first != len(records) and (first or len(items) < len(records)):
            raise DataError(
                f"data has {len(items)} periods with no labels, and the monitor has "
                f"{len(records)}. Pass them all, with by= as for run."
            )
        return {first + at: raw for at, (_, raw, _) in enumerate(items)}
    given = {
        at: raw for label, raw, _ in items if (at := old.history.position_of(label)) is not None
    }
    if not given:
        raise DataError(
            f"data holds none of the monitor's periods, such as {text_of(records[0].period.label)}."
            " Pass by= as for run."
        )
    return given


def _forms(old: Run, compiled: Any, given: dict[int, Any]) -> Iterator[Form]:
    periods = [record.period for record in old.history.records]
    if given and all(period.position in given or not period.size for period in periods):
        yield lambda period: given.get(period.position)
    if not given and callable(old.model) and callable(compiled):
        yield lambda period: period.raw
    names, observed = outcomes_of(compiled), old.source.layout.observed
    has_family = any(isinstance(each, ConjugateFamily) for each in (old.model, compiled))

    def columns(period: Period) -> dict[Hashable, Any] | None:
        if not (own := old.source.columns_in(period)):
            return given.get(period.position)
        # A bare series has no name, and a family's is not the user's choice.
        if len(names) == len(observed) == 1 and (len(own) == 1 or has_family):
            own = {names[0]: next(iter(own.values()))} | own
        own = {key: each.by_row for key, each in (period.groups or {}).items()} | own
        return _merged(period, own, given.get(period.position))

    yield lambda period: _as_table(columns(period))
    if len(observed) == 1 and not given and callable(compiled):
        yield lambda period: next(iter(old.source.columns_in(period).values()), None)


def _merged(period: Period, kept: dict, given: Any) -> dict[Hashable, Any]:
    new = named_columns(given) or {}
    ours, theirs = columns_of(kept), columns_of(new)
    for name in set(kept) & set(new):
        first, second = ours[name], theirs[name]
        is_same = first.size == second.size and (
            np.allclose(first.ravel(), second.ravel(), equal_nan=True)
            if first.dtype == second.dtype == float
            else first.dtype == float or (first.astype(str) == second.astype(str)).all()
        )
        if not is_same:
            raise DataError(
                f"period {text_of(period.label)}: {name!r} is not as it was monitored, so the rows "
                "cannot be matched. Give data the observed columns too."
            )
    return kept | {name: np.asarray(column) for name, column in new.items()}


def _as_table(columns: Any) -> Any:
    """A function most likely expects a DataFrame."""
    if not isinstance(columns, dict):
        return columns
    shapes = {np.shape(each) for each in columns.values()} - {()}
    return pd.DataFrame(columns) if len(shapes) == 1 == len(min(shapes)) else columns


def _differences(old: Run, new: Run, was: Sequence[Period], now: Sequence[Period]) -> list[str]:
    for name in set(old.source.layout.observed) & set(new.source.layout.observed):
        for first, second in zip(was, now, strict=True):
            if first.size == second.size > 0 and not np.isclose(
                np.nansum(first.data[name]), np.nansum(second.data[name])
            ):
                return [
                    f"period {text_of(first.label)}: the new model gets other values of {name!r} "
                    "than were monitored. The changes were kept all the same."
                ]
    return []
