"""Periods that are yet to come, read for a prediction or a forecast."""

import numbers
from collections.abc import Sized
from typing import Any

import pandas as pd
import xarray as xr

from ..data.labels import is_before, text_of, time_of
from ..data.period import Period
from ..data.split import Item, split
from ..data.upcoming import upcoming
from ..errors import DataError, collected_warnings, naming, warn
from ..results import forecasts
from .arrivals import admit
from .run import Run

_RECENT = 36  # periods, whose dates show the day of the month that they keep to
_MOST_PERIODS = 10**6


def predict(run: Run, data: Any) -> xr.Dataset:
    run = _with_groups_of(run, [(None, data, None)])
    view, previous = run.view(), run.history.last_period()
    with naming("to be predicted"):
        period = run.source.read_covariates(data, previous)
        run.source.check_lags_known(period)
    run.note_groups(period, data, previous)
    return forecasts.prediction(view, period, data)


def forecast(run: Run, data: Any, by: Any, wanted: Any) -> xr.Dataset:
    run.view()  # which says why there is nothing to go on from
    run = _with_groups_of(run, items := _items(run, data, by, wanted))
    view, previous, periods, size = run.view(), run.history.last_period(), list[Period](), 0
    for item in items:
        label, raw, when = item
        with naming(text_of(label)):
            _check_ahead(run, label, when)
            clock = run.clock_of(item, previous)
            period = run.source.read_covariates(raw, previous, clock)
        period.label, period.when, period.clock, period.earlier = label, when, clock, previous
        run.note_groups(period, raw, previous)
        forecasts.check_size(view, size := size + forecasts.size_of(view, period))
        periods.append(previous := period)
    if not periods:
        raise DataError("There are no periods to forecast: data is empty.")
    return forecasts.forecast(view, periods)


def _with_groups_of(run: Run, items: list[Item]) -> Run:
    """A group that is only asked about is drawn from the population, and does not join."""
    if not any(run.source.newcomers(raw) for _, raw, _ in items):
        return run
    with collected_warnings() as messages:
        admit(run := run.copy(), items)
    for message in messages:
        warn(message.partition(" It joins")[0] + " It is predicted from the population.")
    return run


def _items(run: Run, data: Any, by: Any, wanted: Any) -> list[Item]:
    if (data is None) == (wanted is None):
        raise ValueError(
            "Pass either data, with the covariates of the periods to come, or periods=, their "
            "number or their dates, where the model needs no covariates."
        )
    if isinstance(data, pd.Index):
        data, wanted = None, data
    if data is not None:
        periods, count, table = split(data, by, run.notes.reading)
        _check_count(run, count or 0, len(table.frame) if table else 0)
    elif pd.api.types.is_list_like(wanted):
        labels = pd.Index(wanted if isinstance(wanted, Sized) else list(wanted))
        _check_count(run, len(labels))
        given = split(pd.DataFrame({"period": labels}), "period", run.notes.reading).periods
        periods = ((label, None, when) for label, _, when in given)
    elif isinstance(wanted, numbers.Integral) and not isinstance(wanted, bool) and int(wanted) > 0:
        _check_count(run, int(wanted))
        periods = iter([(None, None, None)] * int(wanted))
    else:
        raise ValueError(f"periods must be a whole number from 1 up, or dates, not {wanted!r}.")
    items = list(periods)
    if all(label is not None for label, _, _ in items):
        return items
    count = len(run.history.records)
    recent = [run.history.period(at) for at in range(max(count - _RECENT, 0), count)]
    if recent and recent[-1].label != count - 1 and all(when is not None for *_, when in items):
        return [(when, raw, None) for _, raw, when in items]  # a column of dates labels them
    return [
        (label, raw, when) if label is not None else (own, raw, time if when is None else when)
        for (label, raw, when), (own, time) in zip(items, upcoming(recent, len(items)), strict=True)
    ]


def _check_count(run: Run, count: int, rows: int | None = None) -> None:
    """With no `rows`, each period has as many values as the next one."""
    if count > _MOST_PERIODS:
        raise DataError(
            f"{count:,} periods are over the limit of {_MOST_PERIODS:,}. Forecast fewer."
        )
    if rows is None:
        with naming("to be predicted"):
            period = run.source.read_covariates(None, run.history.last_period())
        rows = count * forecasts.size_of(run.view(), period)
    forecasts.check_size(run.view(), rows)


def _check_ahead(run: Run, label: Any, when: Any) -> None:
    last, time = run.history.last_period(), time_of(label, when)
    is_past = last and time is not None and last.date is not None and is_before(time, last.date)
    if is_past or label in run.history:
        assert last is not None
        raise DataError(
            f"it is not ahead of {text_of(last.label)}, which was already monitored. Pass only the "
            "periods to come."
        )
