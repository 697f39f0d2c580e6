"""One period or one regime, as the InferenceData of an ordinary fit."""

import numbers
from collections import defaultdict
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from .. import _compat
from ..data.period import Period
from ..errors import DataError, ModelError
from ..evaluation.threads import single_blas
from ..posteriors.labelled import as_dataset, coordinate, labelled
from ..posteriors.protocols import Draws, Layout, Posterior, chains_of
from ..posteriors.randomness import Purpose
from .inference_data import ATTRS
from .view import View

_MOST_NUMBERS = 10**8


def one_period(view: View, label: Hashable) -> Any:
    position, layout = view.position_of(label), view.layout
    period, posterior = view.records[position].period, view.records[position].after
    if posterior is not None and not posterior.is_proper:
        raise ValueError(f"At period {label} the flat priors still left the posterior improper.")
    if position < view.baseline_length - 1:
        raise ValueError(
            f"Period {label} is inside the baseline, which has one posterior: that of its last "
            f"period, {view.records[view.baseline_length - 1].period.label}."
        )
    if posterior is None or not view.has_draws(position):
        raise ValueError(
            f"The draws of period {label} were dropped, since history={view.history.kept}. Its "
            "summary is in to_inference_data(); history=None keeps all draws."
        )
    draws, chains = view.draws(posterior, position, period), chains_of(posterior)
    groups = _of_draws(posterior, draws, layout)
    if period.size:
        rng = view.rng(position, Purpose.PREDICTION)
        replicates = posterior.predict(period, draws, rng)
        pointwise = posterior.pointwise(period, draws)
        groups |= _observed_groups(layout, period, replicates, pointwise, chains)
    return _compat.inference_data(view.source.as_own_fit(groups, period), ATTRS)


def one_regime(view: View, number: int) -> Any:
    spans, layout, state = view.spans(), view.layout, view.state
    if not (isinstance(number, numbers.Integral) and -len(spans) <= number < len(spans)):
        raise ValueError(f"There is no regime {number!r}: the monitor has {len(spans)}, from 0.")
    if view.source.has_paths:
        raise ModelError(
            "This model has a path through time, so no one set of draws fits all the rows of a "
            "regime. hindsight() has the smoothed path, and klcp.backtest compares models."
        )
    first, last, posterior = spans[number]
    left_out = {
        *state.outliers,
        *[each.position for each in (state.held.periods if state.held else ())],
    }
    periods = [each.period for each in view.records[first : last + 1]]
    periods = [each for each in periods if each.size and each.position not in left_out]
    _check_size(view, periods)
    rng = view.rng(last, Purpose.PREDICTION)
    with single_blas:
        if not posterior.is_as_written:  # its draws are of the last period alone
            posterior = (
                view.source.prior(lambda: rng).absorb(periods, lambda: rng).settle(lambda: rng)
            )
        draws, chains = view.draws(posterior, last), chains_of(posterior)
        replicates = _end_to_end([posterior.predict(each, draws, rng) for each in periods])
        pointwise = _end_to_end([posterior.pointwise(each, draws) for each in periods])
    groups, whole = _of_draws(posterior, draws, layout), _as_one(periods, layout)
    for group, dataset in _observed_groups(layout, whole, replicates, pointwise, chains).items():
        groups[group] = _with_periods(dataset, layout, periods)
    return _compat.inference_data(view.source.as_own_fit(groups, whole), ATTRS)


def _check_size(view: View, periods: Sequence[Period]) -> None:
    if not (size := sum(period.size for period in periods)):
        raise ValueError("That regime holds no observed value yet. Add periods.")
    if size * view.options.draws > _MOST_NUMBERS:
        raise DataError(
            f"That regime has {size:,} values, and at {view.options.draws:,} draws the limit is "
            f"{_MOST_NUMBERS // view.options.draws:,}. Take single periods, with period=."
        )


def _end_to_end(parts: Sequence[Draws]) -> Draws:
    return {name: np.concatenate([each[name] for each in parts], axis=1) for name in parts[0]}


def _as_one(periods: Sequence[Period], layout: Layout) -> Period:
    """Data that do not run along the rows are as in the last."""
    data, last = {}, periods[-1]
    for name, values in last.data.items():
        rows = [[each.data[own].shape[:1] for each in periods] for own in (name, *layout.observed)]
        is_along = rows[0] in rows[1:]
        data[name] = np.concatenate([each.data[name] for each in periods]) if is_along else values
    return Period(last.label, last.position, data, sum(period.size for period in periods))


def _with_periods(dataset: xr.Dataset, layout: Layout, periods: Sequence[Period]) -> xr.Dataset:
    """Each row says which period it is from."""
    labels = coordinate([period.label for period in periods])
    for count, name in enumerate(map(str, dataset.data_vars)):
        dim = next(dim for dim in dataset[name].dims if dim not in ("chain", "draw"))
        every = labels.repeat([len(period.data[name]) for period in periods])
        if dataset[dim].dtype.kind == "i" and dim not in layout.coords:
            key = f"{name}_period" if count or "period" in dataset.variables else "period"
            dataset = dataset.assign_coords({key: (dim, every[dataset[dim].to_numpy()])})
    return dataset


def _of_draws(posterior: Posterior, draws: Draws, layout: Layout) -> dict[str, xr.Dataset]:
    groups = {"posterior": draws}
    if posterior.sampling:
        groups["sample_stats"] = posterior.sampling.sample_stats
    return {name: as_dataset(each, layout, chains_of(posterior)) for name, each in groups.items()}


def _observed_groups(
    layout: Layout, period: Period, replicates: Draws, pointwise: Draws, chains: int
) -> dict[str, xr.Dataset]:
    """ArviZ cannot skip NaN, so what is missing is left out. The rest keeps its labels."""
    groups: dict[str, dict] = defaultdict(dict)
    for name in layout.observed:
        data = labelled(period.data[name], name, layout, ())
        is_seen, dims = data.notnull(), data.dims
        # Entries that no row holds go first, and then the rows that still lack some.
        kept = {dim: is_seen.any([d for d in dims if d != dim]).to_numpy() for dim in dims[1:]}
        kept[dims[0]] = is_seen.isel(kept).all(dims[1:]).to_numpy()
        if not (own := data.isel(kept)).size:
            continue
        groups["observed_data"][name] = own.astype(int) if name in layout.discrete else own
        for group, draws in {
            "posterior_predictive": replicates,
            "log_likelihood": pointwise,
        }.items():
            if (values := draws.get(name)) is not None:
                own_dims = dims[: values.ndim - 1]
                values = values.reshape(chains, -1, *values.shape[1:])
                coords = dict(zip(("chain", "draw"), map(np.arange, values.shape), strict=False))
                coords |= {dim: data[dim].to_numpy() for dim in own_dims}
                array = xr.DataArray(values, coords, ("chain", "draw", *own_dims))
                groups[group][name] = array.isel({dim: kept[dim] for dim in own_dims})
    return {group: _apart_in_rows(arrays) for group, arrays in groups.items()}


def _apart_in_rows(arrays: dict[str, xr.DataArray]) -> xr.Dataset:
    """Variables that share a dim, and lack different labels of it, get one each."""
    dataset = xr.Dataset()
    for name, array in arrays.items():
        shared = [dim for dim in array.dims if dim in dataset.dims]
        differing = [dim for dim in shared if not dataset.indexes[dim].equals(array.indexes[dim])]
        dataset[name] = array.rename({dim: f"{name}_{dim}" for dim in differing})
    return dataset
