"""Predictive draws of the periods to come, in the user's labels."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..data.columns import named_columns
from ..data.period import Period
from ..data.values import as_array
from ..errors import DataError
from ..method.mixture import predict
from ..posteriors.labelled import as_dataset, coordinate, without_added_rows
from ..posteriors.protocols import Layout
from ..posteriors.randomness import Purpose
from .by_period import by_period, row_coords
from .lags import lags_in
from .paths import paths
from .segments import groupings
from .view import View
from .widening import widened

_MOST_PREDICTED = 10**9  # 8 GB


def size_of(view: View, period: Period) -> int:
    return sum(period.data[name].size for name in view.source.layout.observed)


def check_size(view: View, size: int) -> None:
    if size * view.options.draws > _MOST_PREDICTED:
        raise DataError(
            f"{view.options.draws:,} draws of {size:,} values are over the limit of "
            f"{_MOST_PREDICTED:,} numbers for a prediction. Predict fewer rows or periods."
        )


def prediction(view: View, period: Period, raw: Any) -> xr.Dataset:
    check_size(view, size_of(view, period))
    layout, rng = view.layout, view.rng(period.position, Purpose.PREDICTION)
    mixture = view.mixture(view.state.regime.posterior, period, view.options.draws, rng)
    if not (replicates := predict(mixture, period, rng)):
        raise view.unable_to_simulate()
    replicates = widened(view, replicates, period, rng)
    dataset = as_dataset(without_added_rows(replicates, layout, 1), layout, 1)
    for name in replicates:
        if dataset[name].ndim == 2 + period.data[name].ndim > 2:
            dataset = _with_row_labels(dataset, name, layout, period, raw)
    return dataset


def _with_row_labels(
    dataset: xr.Dataset, name: str, layout: Layout, period: Period, raw: Any
) -> xr.Dataset:
    dim = dataset[name].dims[2]
    labels = (named_columns(raw) or {}).get(dim)
    # Plain row numbers are no labels.
    if labels is None and isinstance(raw, pd.DataFrame | pd.Series) and raw.index.dtype.kind != "i":
        labels = raw.index if raw.index.nlevels == 1 else None
    coords = {key: each.by_row for key, each in groupings(layout, period, name).items()}
    if (
        dim not in layout.coords
        and labels is not None
        and np.shape(labels) == (dataset.sizes[dim],)
    ):
        coords[str(dim)] = labels.array if isinstance(labels, pd.Series) else as_array(labels)
    taken = {*dataset.variables} - ({dim} - set(layout.coords))
    return dataset.assign_coords({key: (dim, v) for key, v in coords.items() if key not in taken})


def forecast(view: View, periods: Sequence[Period]) -> xr.Dataset:
    layout, count = view.layout, view.options.draws
    past = [record.period for record in view.records]
    known = [record.as_lag or record.period for record in view.records]
    rng, posterior = view.rng(periods[0].position, Purpose.PREDICTION), view.state.regime.posterior
    if not posterior.is_proper:
        posterior.draws(rng)  # which says why there are none
    mixture, rows = view.mixture(posterior, periods[0], count, rng), []
    order = rng.permutation(count)
    drawn = paths(view.source, mixture, lags_in(view.source, past), known, periods, rng)
    for period, batches in zip(periods, drawn, strict=True):
        parts = list(batches)
        own = {name: np.concatenate([p[name] for p in parts])[order] for name in parts[0]}
        rows.append(own and widened(view, own, period, rng))
    if not any(rows):
        raise view.unable_to_simulate()
    dataset = by_period(rows, layout, ("period", "draw"), has_rows=True)
    dataset = _by_segment(dataset.assign_coords(row_coords(dataset, layout, periods)))
    for name in set(layout.discrete).intersection(dataset):
        if (np.abs(dataset[name]) < 2**62).all():
            dataset[name] = dataset[name].astype(np.int64)
    labels = coordinate([period.label for period in periods])
    dataset = dataset.expand_dims(chain=[0]).assign_coords(draw=np.arange(count), period=labels)
    return dataset.transpose("chain", "draw", "period", ...)


def _by_segment(dataset: xr.Dataset) -> xr.Dataset:
    """A column that names the rows of every period, such as a panel's regions, is their dim."""
    # The table's own columns come last.
    for key in [str(key) for key, labels in dataset.coords.items() if labels.ndim == 2][::-1]:
        if key not in dataset.coords or (dim := dataset[key].dims[1]) not in dataset.dims:
            continue
        labels, parts = dataset[key].to_numpy(), []
        is_real = ~pd.isna(labels) & (labels != "")
        if any(len(set(own[real])) < real.sum() for own, real in zip(labels, is_real, strict=True)):
            continue
        names = [name for name, array in dataset.items() if dim in array.dims]
        for at, real in enumerate(is_real):
            part = dataset[names].isel({"period": at, dim: real}).reset_coords(drop=True)
            parts.append(part.rename({dim: key}).assign_coords({key: labels[at, real]}))
        every = pd.unique(labels[is_real])
        joined = xr.concat([part.reindex({key: every}) for part in parts], "period")
        dataset = dataset.drop_dims(dim).assign(joined.data_vars)
    return dataset
