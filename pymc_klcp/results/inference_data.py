"""A run, or one period of it, as InferenceData that netCDF can hold."""

import datetime as dt
import math
import numbers
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .. import _compat
from ..method.changes import origin_of
from ..posteriors.labelled import as_dataset, labelled
from ..posteriors.protocols import Draws, Layout, Posterior, chains_of
from ..posteriors.randomness import Purpose
from .digest import QUANTILES, STATISTICS, null_sample
from .view import View

_ATTRS = {"inference_library": "pymc_klcp"}


def coordinate(labels: Sequence[Hashable]) -> np.ndarray:
    """Labels in a type that netCDF takes: numbers, dates with no time zone, or else text."""
    if all(isinstance(label, numbers.Real) and not isinstance(label, bool) for label in labels):
        return np.array(labels) if labels else np.zeros(0, dtype=int)
    if all(isinstance(label, dt.date | pd.Period | np.datetime64) for label in labels):
        stamps = [v.start_time if isinstance(v, pd.Period) else pd.Timestamp(v) for v in labels]
        local = pd.DatetimeIndex([stamp.tz_localize(None) for stamp in stamps])
        # Local time repeats an hour when the clocks go back; UTC does not.
        return (
            local if local.is_unique else pd.to_datetime(stamps, utc=True).tz_localize(None)
        ).to_numpy()
    return np.array([str(label) for label in labels])


def _padded(arrays: Sequence[np.ndarray | None]) -> np.ndarray:
    """Stack arrays of different shapes, with NaN where one has nothing."""
    shapes = {array.shape for array in arrays if array is not None}
    stacked = np.full((len(arrays), *map(max, zip(*shapes, strict=True))), np.nan)
    for at, array in enumerate(arrays):
        if array is not None:
            stacked[at][tuple(map(slice, array.shape))] = array
    return stacked


def _by_period(
    rows: Sequence[Draws], layout: Layout, leading: tuple[str, ...], has_rows: bool = False
) -> xr.Dataset:
    arrays = {}
    for name in dict.fromkeys(name for row in rows for name in row):
        values = _padded([row.get(name) for row in rows])
        if has_rows and values.shape[len(leading)] == 1:
            values = values.squeeze(len(leading))
        elif has_rows and (layout.dims.get(name) or [None])[0] not in layout.coords:
            arrays[name] = labelled(values, name, layout, (*leading, f"{name}_row"))
            continue
        arrays[name] = labelled(values, name, layout, leading)
    coords = {"statistic": STATISTICS} if "statistic" in leading else {}
    return xr.Dataset(arrays, coords)


def _stacked_draws(view: View, items: Sequence[tuple[Posterior, int]], dim: str) -> xr.Dataset:
    """Posteriors side by side along `dim`, with the number of draws that they all have."""
    proper = [posterior for posterior, _ in items if posterior.is_proper]
    rows = [view.draws(p, position) if p.is_proper else {} for p, position in items]
    if not proper:
        return xr.Dataset()
    counts = {len(next(iter(row.values()))) for row in rows if row}
    chains = set(map(chains_of, proper))
    shape = (chains.pop() if len(chains) == len(counts) == 1 else 1, -1)
    arrays = {}
    for name in max(rows, key=len):
        values = _padded([row[name][: min(counts)] if row else None for row in rows])
        values = np.moveaxis(values, 0, 1).reshape(*shape, len(rows), *values.shape[2:])
        arrays[name] = labelled(values, name, view.layout, ("chain", "draw", dim))
    dataset = xr.Dataset(arrays)
    return dataset.assign_coords({d: np.arange(dataset.sizes[d]) for d in ("chain", "draw")})


def _monitoring(view: View) -> xr.Dataset:
    records, positions = view.records, np.arange(len(view.records))
    digests = [view.digest_of(record) for record in records]
    blank = np.full(len(STATISTICS), np.nan)
    null = np.reshape([blank if d.null is None else d.null for d in digests], (-1, len(blank)))
    starts = [change.start for change in view.state.changes]
    is_calibrated = view.state.regime.posterior.drifts and view.options.null != "model"
    regimes = np.searchsorted(starts, positions, side="right")
    columns = {
        "kl": np.array([r.verdict.kl for r in records], dtype=float),
        "p_value": np.array([r.verdict.p_value for r in records], dtype=float),
        "changed": np.array([r.change_point is not None for r in records], dtype=bool),
        "regime": regimes,
        "origin": np.array([origin_of(view.state.changes, at) for at in regimes.tolist()], int),
        "baseline": positions < view.baseline_length,
        "outlier": np.isin(positions, view.state.outliers),
        "declared": np.isin(positions, [c.start for c in view.state.changes if c.point.declared]),
        "dismissed": np.isin(positions, [each.start for each in view.state.dismissed]),
        "one_period_p_value": np.array(
            [r.verdict.one_period_p_value for r in records], dtype=float
        ),
        "pit": np.array([digest.pit for digest in digests], dtype=float),
        "kl_null_mean": null[:, 0],
        "kl_null_sd": null[:, 1],
    }
    return xr.Dataset(
        {name: ("period", values) for name, values in columns.items()}
        | {"kl_null": (("period", "quantile"), null[:, 2:])},
        {"quantile": QUANTILES},
        {
            "alpha": view.options.alpha,
            "lookback": view.options.lookback,
            "null": "learned" if view.state.learned or is_calibrated else "model",
        },
    )


def _changes(view: View, periods: np.ndarray) -> dict[str, xr.Dataset]:
    changes = view.state.changes
    table = xr.Dataset(
        {
            "start": ("change", periods[[change.start for change in changes]]),
            "detected_at": ("change", periods[[change.detected for change in changes]]),
            "p_value": ("change", np.array([change.point.p_value for change in changes])),
            "declared": ("change", np.array([c.point.declared for c in changes], dtype=bool)),
            "groups": ("change", np.array(["; ".join(c.groups) for c in changes], dtype=str)),
            "incident": ("change", periods[[view.position_of(c.point.incident) for c in changes]]),
        }
    )
    groups = {"change_points": table} | {
        f"transfer_{part}": _stacked_draws(
            view, [(getattr(change, part), change.start) for change in changes], "change"
        )
        for part in ("before", "prior", "after")
    }
    numbers = np.arange(len(changes))
    return {name: group.assign_coords(change=numbers) for name, group in groups.items() if group}


def whole_run(view: View) -> Any:
    records, layout = view.records, view.layout
    periods = coordinate([record.period.label for record in records])
    digests = [view.digest_of(record) for record in records]
    observed = [
        {name: r.period.data[name] for name in layout.observed if name in r.period.data}
        for r in records
    ]
    means = [
        {name: values[:, 0] for name, values in d.predictions.items()} | d.mean_predictions
        for d in digests
    ]
    summarised = ("period", "statistic")
    every_period = {
        "monitoring": _monitoring(view),
        "observed_data": _by_period(observed, layout, ("period",), has_rows=True),
        "predictions": _by_period([d.predictions for d in digests], layout, summarised, True),
        "posterior_summary": _by_period([d.parameters for d in digests], layout, summarised),
    }
    if any(digest.mean_predictions for digest in digests):
        every_period["mean_predictions"] = _by_period(means, layout, summarised)
    for name, array in every_period["observed_data"].items():
        array.attrs["discrete"] = int(name in layout.discrete)
        array.attrs["has_rows"] = int(any(len(row.get(str(name), ())) > 1 for row in observed))
    kept = [at for at in range(len(records)) if view.has_draws(at)]
    nulls = [null_sample(records[at], view.rng(at, Purpose.DIGEST)) for at in kept]
    afters = [(records[at].after, at) for at in kept]
    kept_periods = {"posterior": _stacked_draws(view, afters, "period")}  # type: ignore[arg-type]
    if any(sample is not None for sample in nulls):
        kept_periods["null_draws"] = xr.Dataset({"kl": (("period", "replicate"), _padded(nulls))})
    groups = {n: g.assign_coords(period=periods[kept]) for n, g in kept_periods.items() if g}
    groups |= {n: g.assign_coords(period=periods) for n, g in every_period.items() if g}
    return _compat.inference_data(groups | _changes(view, periods), _ATTRS)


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
    groups = {"posterior": as_dataset(draws, layout, chains)}
    if posterior.sampling:
        groups["sample_stats"] = as_dataset(posterior.sampling.sample_stats, layout, chains)
    if period.size:
        observed = {name: period.data[name][None] for name in layout.observed}
        replicates = posterior.predict(period, draws, view.rng(position, Purpose.PREDICTION))
        pointwise = posterior.pointwise(period, draws)
        for name, values in list(observed.items()):
            # ArviZ cannot skip NaN, so rows with a missing value are left out.
            rows = ~np.isnan(
                observed[name][0].reshape(values.shape[1], math.prod(values.shape[2:]))
            ).any(axis=1)
            for group in [each for each in (observed, replicates, pointwise) if name in each]:
                group[name] = group[name][:, rows]
                if not rows.any():
                    del group[name]
            if name in layout.discrete and name in observed:
                observed[name] = observed[name].astype(int)
        if observed:
            data = as_dataset(observed, layout, 1).isel(chain=0, draw=0, drop=True)
            groups["observed_data"] = data
        if observed and replicates:
            groups["posterior_predictive"] = as_dataset(replicates, layout, chains)
        if observed and pointwise:
            groups["log_likelihood"] = xr.Dataset(
                {
                    name: (
                        ("chain", "draw", *data[name].dims[: values.ndim - 1]),
                        values.reshape(chains, -1, *values.shape[1:]),
                    )
                    for name, values in pointwise.items()
                }
            ).pipe(
                lambda d: d.assign_coords(
                    {
                        k: (data.coords if k in data.dims else groups["posterior"].coords)[k]
                        for k in d.dims
                    }
                )
            )
    return _compat.inference_data(groups, _ATTRS)
