"""A forecast beside the data that led up to it."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from ..results.tables import VarNames, elements, interval_probability, select
from .canvas import MODEL, Timeline, draw_data, legend, limit_to, literal, returned, stacked
from .segments import chosen, is_averaged, segments_of, series_in
from .source import Coords, Results, selected

_FEWEST_BEFORE, _MOST_SEGMENTS = 30, 16


def plot_forecast(
    source: Any,
    forecast: xr.Dataset | xr.DataArray,
    var_names: VarNames = None,
    coords: Coords = None,
    ci_prob: float | None = None,
    ax: Any = None,
) -> Any:
    """The latest data, and the median and interval of a forecast.

    Parameters
    ----------
    source
        A monitor, or its InferenceData. If it has gone on since, its new data are shown too.
    forecast
        What `SequentialKLMonitor.forecast` returned.
    var_names, coords, ci_prob, ax
        As for `plot_monitor`. A few segments get a panel each, and many are shown by their mean.

    Returns
    -------
    Axes or ndarray
        The axes that were drawn on.

    Examples
    --------
    >>> import pymc_klcp as klcp
    >>> monitor = klcp.SequentialKLMonitor(klcp.families.GammaPoisson(2, 1), progressbar=False)
    >>> ax = plot_forecast(monitor.run([2, 1, 3, 2, 2]), monitor.forecast(periods=3))
    """
    forecast = forecast.to_dataset() if isinstance(forecast, xr.DataArray) else forecast
    if not isinstance(forecast, xr.Dataset) or not {"draw", "period"} <= set(forecast.dims):
        raise ValueError("forecast must be what the monitor's forecast() returned.")
    coords, ci_prob = dict(coords or {}), interval_probability(ci_prob)
    periods = coords.pop("period", None)
    results, coming = Results(source, coords), forecast["period"].to_numpy()
    known, names = results.periods, results.names("observed_data", None)
    kinds = {known.dtype.kind, coming.dtype.kind}
    if len(kinds) > 1 and not kinds <= set("iuf"):
        known, coming = known.astype(str), coming.astype(str)
    labels = np.concatenate([known, coming[~np.isin(coming, known)]])
    places = np.array([np.flatnonzero(labels == label)[0] for label in coming])
    steps = np.arange(len(labels)) - places[0]
    shown = (steps >= -max(2 * len(coming), _FEWEST_BEFORE)) & (steps <= np.ptp(places))
    if periods is not None:
        shown = np.isin(labels, selected(labels, "period", periods))
    names = select([name for name in names if name in forecast], var_names)
    series = [(name, *each) for name in names for each in _paired(results, forecast[name], name)]
    (axes, ticks), timeline = stacked(ax, len(series)), Timeline(labels[shown])
    for panel, (name, title, values, draws) in zip(axes, series, strict=True):
        lines = np.full((4, len(labels)), np.nan)
        lines[0, : len(known)] = values
        lines[1:, places] = np.quantile(draws, [0.5, (1 - ci_prob) / 2, (1 + ci_prob) / 2], axis=0)
        if results.group("observed_data")[name].attrs["discrete"]:
            # A small count has no useful median.
            lines[1, places] = np.where(lines[1, places] < 10, draws.mean(axis=0), lines[1, places])
        data, centre, low, high = lines[:, shown]
        look = {"color": MODEL, "label": f"{ci_prob:.0%} interval", "alpha": 0.25}
        if len(coming) == 1:
            panel.vlines(timeline.x, low, high, lw=8, **look)
        else:
            panel.fill_between(timeline.x, low, high, lw=0, **look)
        panel.plot(timeline.x, centre, ".-", color=MODEL, lw=1.2, ms=3, label="forecast")
        draw_data(panel, timeline.x, data, "data", is_joined=True)
        timeline.mark_changes(panel, results)
        timeline.label(panel, ticks)
        limit_to(panel, data, centre, soft=(low, high), reach=1.5)
        panel.set_ylabel(literal(title), fontsize="medium" if len(series) == 1 else "small")
    legend(axes, ax)
    return returned(axes)


def _paired(results: Results, draws: xr.DataArray, name: str) -> Iterator[tuple[str, Any, Any]]:
    """Each series' title, its past values, and its draws as (draws, periods)."""
    row, segments = f"{name}_row", segments_of(results, name)
    observed = results.group("observed_data")[name]
    for key in [key for key in results.coords if key in segments or key in draws.dims]:
        labels = (segments[key][0] if key in segments else observed)[key].to_numpy()
        if key not in draws.coords:  # a column and a dim may name the same groups
            alike = [dim for dim in draws.dims[3:] if set(labels) <= set(draws[dim].to_numpy())]
            if not alike:
                raise ValueError(f"The forecast has no {key!r}. Give its data that column.")
            draws = draws.rename({alike[0]: key})
        if key in draws.dims:
            draws = draws.reindex({key: labels})
        else:
            parts = [draws.where(draws[key] == label).drop_vars(key) for label in labels]
            draws = xr.concat(parts, key).assign_coords({key: labels}).transpose(..., key)
    named = [key for key in segments if key in results.coords]
    own = [key for key in segments if key in draws.dims and key not in named]
    if own and not named and draws.sizes[own[0]] <= _MOST_SEGMENTS:
        past = {each.title: each for each in series_in(name, segments[own[0]][0], None)}
    else:
        past = {each.title: each for each in chosen(results, name)}
        own += [row] * (row in draws.dims)
        if not (named or own) and is_averaged(observed) and observed.dims[1] not in results.coords:
            own = [str(draws.dims[3])] if draws.ndim > 3 else []
        draws = draws.mean(own).transpose("chain", "draw", "period", *named, ...)
    for title, values in elements(draws.to_dataset(name=name), [name], ["chain", "draw", "period"]):
        series = past.get(title) or past.get(f"mean of {title}")
        flat = values.reshape(-1, values.shape[-1])
        yield (series.title, series.values, flat) if series else (title, np.nan, flat)
