"""A whole run as InferenceData that netCDF can hold."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from .. import _compat
from ..data.groups import Grouping
from ..method.changes import origin_of
from ..posteriors.labelled import apart, coordinate, labelled
from ..posteriors.protocols import Posterior, chains_of
from ..posteriors.randomness import Purpose
from .accounts import account_of
from .by_period import by_period, is_usable, padded, row_coords
from .digest import QUANTILES, STATISTICS, null_sample
from .segments import MOST_SEGMENTS, groupings, means_by
from .view import View

ATTRS = {"inference_library": "pymc_klcp"}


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
        values = padded([row[name][: min(counts)] if row else None for row in rows])
        values = np.moveaxis(values, 0, 1).reshape(*shape, len(rows), *values.shape[2:])
        leading = "chain", "draw", dim
        arrays[apart(name, leading)] = labelled(values, name, view.layout, leading)
    dataset = xr.Dataset(arrays)
    return dataset.assign_coords({d: np.arange(dataset.sizes[d]) for d in ("chain", "draw")})


def _monitoring(view: View) -> xr.Dataset:
    records, positions = view.records, np.arange(len(view.records))
    digests = [view.digest_of(record) for record in records]
    blank = np.full(len(STATISTICS), np.nan)
    null = np.reshape([blank if d.null is None else d.null for d in digests], (-1, len(blank)))
    starts = [change.start for change in view.state.changes]
    calibrates_itself = view.state.regime.posterior.misfits(1) is not None
    is_calibrated = calibrates_itself and view.options.null != "model"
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
        "log_score": np.array([digest.log_score for digest in digests], dtype=float),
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


def _segments(view: View) -> dict[str, xr.Dataset]:
    """The mean of each group's rows, and its one-step-ahead prediction."""
    layout, records, seen, predicted = view.layout, view.records, {}, {}
    for name in layout.observed:
        every = [groupings(layout, record.period, name) for record in records]
        for key in dict.fromkeys(key for own in every for key in own if is_usable(key, layout)):
            filled = [(r, own[key]) for r, own in zip(records, every, strict=True) if key in own]
            labels = dict.fromkeys(label for _, own in filled for label in own.labels)
            if len(labels) > MOST_SEGMENTS:
                continue
            places, rest = {k: at for at, k in enumerate(labels)}, filled[0][0].period.data[name]
            table = np.full(
                (len(records), 1 + len(STATISTICS), len(places), *rest.shape[1:]), np.nan
            )
            for record, own in filled:
                values, digest = record.period.data[name], view.digest_of(record)
                row, at = table[record.period.position], [places[label] for label in own.labels]
                row[0, at] = means_by(own, values[None], ~np.isnan(values))[0]
                is_by_row = len(at) == len(values)
                known = digest.predictions.get(name) if is_by_row else None
                row[1:, at] = digest.segment_predictions.get(
                    (name, key), np.nan if known is None else known
                )
            dims = (key, *labelled(rest, name, layout, ("row",)).dims[1:])
            coords: dict = {key: Grouping(tuple(labels), np.arange(len(labels))).by_row}
            coords |= {d: coordinate(layout.coords[d]) for d in dims[1:] if d in layout.coords}
            variable, index = apart(name, ["period"]), layout.indexes.get(key)
            title = f"{variable} by {key}"
            is_own = index is not None or key in layout.indexes.values()
            attrs = {"variable": variable, "dim": index or key, "in_model": int(is_own)}
            seen[title] = xr.DataArray(table[:, 0], coords, ("period", *dims), attrs=attrs)
            predicted[title] = xr.DataArray(table[:, 1:], coords, ("period", "statistic", *dims))
    statistics = {"statistic": STATISTICS} if predicted else {}
    return {"segments": xr.Dataset(seen), "segment_predictions": xr.Dataset(predicted, statistics)}


def whole_run(view: View, has_draws: bool = True) -> Any:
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
    account = account_of(view)
    every_period = {
        "monitoring": _monitoring(view).assign_attrs(account.attrs),
        "observed_data": by_period(observed, layout, ("period",), has_rows=True),
        "predictions": by_period([d.predictions for d in digests], layout, summarised, True),
        "posterior_summary": by_period([d.parameters for d in digests], layout, summarised),
    }
    if any(digest.mean_predictions for digest in digests):
        every_period["mean_predictions"] = by_period(means, layout, summarised)
    for name in dict.fromkeys(name for row in observed for name in row):
        array = every_period["observed_data"][apart(name, ["period"])]
        array.attrs["discrete"] = int(name in layout.discrete)
        array.attrs["has_rows"] = int(any(len(row.get(name, ())) > 1 for row in observed))
    if coords := row_coords(every_period["observed_data"], layout, [r.period for r in records]):
        for name in ("observed_data", "predictions"):
            own = every_period[name].sizes
            every_period[name] = every_period[name].assign_coords(
                {k: (d, v[:, : own[d[1]]]) for k, (d, v) in coords.items() if d[1] in own}
            )
        every_period |= _segments(view)
    kept = [at for at in range(len(records)) if has_draws and view.has_draws(at)]
    nulls = [null_sample(records[at], view.rng(at, Purpose.DIGEST)) for at in kept]
    afters = [(records[at].after, at) for at in kept]
    kept_periods = {"posterior": _stacked_draws(view, afters, "period")}  # type: ignore[arg-type]
    if any(sample is not None for sample in nulls):
        kept_periods["null_draws"] = xr.Dataset({"kl": (("period", "replicate"), padded(nulls))})
    groups = {n: g.assign_coords(period=periods[kept]) for n, g in kept_periods.items() if g}
    groups |= {n: g.assign_coords(period=periods) for n, g in every_period.items() if g}
    return _compat.inference_data(groups | _changes(view, periods), ATTRS | account.attrs)
