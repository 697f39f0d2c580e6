"""Periods that are yet to come, read for a prediction or a forecast."""

import numbers
from typing import Any

import xarray as xr

from ..data.labels import is_before, text_of, time_of
from ..data.period import Period
from ..data.splitting import Item, split
from ..data.upcoming import upcoming
from ..errors import DataError, naming
from ..results import forecasts
from .run import Run

_RECENT = 60  # periods, whose gaps show the usual one


def predict(run: Run, data: Any) -> xr.Dataset:
    view, previous = run.view(), run.history.last_period()
    with naming("to be predicted"):
        period = run.source.read_covariates(data, previous)
        run.source.check_lags_known(period)
    run.note_groups(period, data, previous)
    return forecasts.prediction(view, period, data)


def forecast(run: Run, data: Any, by: Any, count: Any) -> xr.Dataset:
    view, previous, periods = run.view(), run.history.last_period(), list[Period]()
    for label, raw, when in _items(run, data, by, count):
        with naming(text_of(label)):
            _check_ahead(run, label, when)
            period = run.source.read_covariates(raw, previous, label if when is None else when)
        periods.append(previous := run.completed(period, (label, raw, when), previous))
    if not periods:
        raise DataError("There are no periods to forecast: data is empty.")
    return forecasts.forecast(view, periods)


def _items(run: Run, data: Any, by: Any, count: Any) -> list[Item]:
    if (data is None) == (count is None):
        raise ValueError(
            "Pass either data, with the covariates of the periods to come, or periods=, their "
            "number, where the model needs no covariates."
        )
    if data is not None:
        items = list(split(data, by, run.notes.reading).periods)
    elif isinstance(count, numbers.Integral) and not isinstance(count, bool) and int(count) > 0:
        items = [(None, None, None)] * int(count)
    else:
        raise ValueError(f"periods must be a whole number, at least 1, not {count!r}.")
    labels = upcoming([record.period for record in run.history.records[-_RECENT:]], len(items))
    return [
        (label, raw, when) if label is not None else (own, raw, time if when is None else when)
        for (label, raw, when), (own, time) in zip(items, labels, strict=True)
    ]


def _check_ahead(run: Run, label: Any, when: Any) -> None:
    last, time = run.history.last_period(), time_of(label, when)
    is_past = last and time is not None and last.date is not None and is_before(time, last.date)
    if is_past or label in run.history:
        assert last is not None
        raise DataError(
            f"it is not ahead of {text_of(last.label)}, which was already monitored. Pass only the "
            "periods to come."
        )
