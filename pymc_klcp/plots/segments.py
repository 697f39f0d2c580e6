"""The series that a plot of the data shows: a variable, its mean, or some of its segments."""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ..results.digest import STATISTICS
from ..results.tables import elements
from .source import Results, band

_MOST_ROWS, _MOST_MOVED = 10, 6
_MOVED = 3.5  # standard deviations


class Series(NamedTuple):
    title: str
    values: np.ndarray
    statistics: np.ndarray | None
    """Of its one-step-ahead predictions."""


def series_in(name: str, observed: xr.DataArray, predicted: xr.DataArray | None) -> list[Series]:
    bands = {}
    if predicted is not None:
        bands = dict(elements(predicted.to_dataset(name=name), [name], ["period", "statistic"]))
    entries = elements(observed.to_dataset(name=name), [name], ["period"])
    return [Series(title, values, bands.get(title)) for title, values in entries]


def is_averaged(observed: xr.DataArray) -> bool:
    """Rows with labels, such as weekdays, get a panel each while they are few."""
    return bool(observed.attrs["has_rows"]) and (
        observed.dims[1] == f"{observed.name}_row" or observed[0].size > _MOST_ROWS
    )


def segments_of(results: Results, name: str) -> dict[str, tuple[xr.DataArray, Any]]:
    """By grouping, the mean of each segment and its predictions."""
    predictions = results.group("segment_predictions")
    return {
        str(array.dims[1]): (array, predictions.get(title))
        for title, array in results.group("segments").items()
        if array.attrs["variable"] == name
    }


def chosen(results: Results, name: str) -> list[Series]:
    """The segments that `coords` names, or else the variable as a whole."""
    observed, predicted = results.group("observed_data")[name], results.group("predictions")
    named = {key: own for key, own in segments_of(results, name).items() if key in results.coords}
    if len(named) > 1:
        labels = {key: own[0][key].to_numpy() for key, own in named.items()}
        return list(_crossed(observed, predicted.get(name), labels))
    if named:
        return series_in(name, *named.popitem()[1])
    if is_averaged(observed) and observed.dims[1] not in results.coords:
        means = observed.mean(observed.dims[1]), results.group("mean_predictions").get(name)
        return [each._replace(title=f"mean of {each.title}") for each in series_in(name, *means)]
    return series_in(name, observed, predicted.get(name))


def _crossed(
    observed: xr.DataArray, predicted: xr.DataArray | None, labels: dict[str, np.ndarray]
) -> Iterator[Series]:
    """Predictions were kept by row and by single columns, so a cell of several rows has none."""
    row = observed.dims[1]
    for cell in itertools.product(*labels.values()):
        inside = np.all([observed[k] == label for k, label in zip(labels, cell, strict=True)], 0)
        mask, own = xr.DataArray(inside, dims=("period", row)), None
        if predicted is not None and inside.sum(axis=1).max() == 1:
            own = predicted.where(mask[:, : predicted.sizes[row]]).max(row)
        title = f"{observed.name}[{', '.join(map(str, cell))}]"
        yield from series_in(title, observed.where(mask).mean(row), own) if inside.any() else ()


def moved(results: Results, name: str) -> list[Series]:
    """Of the groups that the model tells apart, those that the changes were seen in."""
    observed, coords = results.group("observed_data")[name], results.group("posterior_summary")
    known = {str(label) for dim in coords.dims for label in coords[dim].to_numpy()}
    groupings = [
        own
        for key, own in segments_of(results, name).items()
        if own[0].attrs["in_model"] or len(known & set(map(str, own[0][key].to_numpy()))) > 1
    ]
    if is_averaged(observed) and observed.dims[1] != f"{name}_row":
        groupings.append((observed, results.group("predictions").get(name)))
    every = {each.title: each for own in groupings for each in series_in(name, *own)}
    scored = [(_surprise(results, each), each) for each in every.values()]
    scored.sort(key=lambda pair: -pair[0])
    return [series for score, series in scored[:_MOST_MOVED] if score > _MOVED]


def _surprise(results: Results, series: Series) -> float:
    """The most that it strayed from its predictions between the start of a change and its alarm."""
    if series.statistics is None:
        return 0.0
    low, high = band(series.statistics, 0.95)
    sd = np.where(high > low, (high - low) / 3.92, series.statistics[:, STATISTICS.index("sd")])
    with np.errstate(all="ignore"):
        errors = (series.values - series.statistics[:, STATISTICS.index("50%")]) / sd
    errors, places = np.nan_to_num(errors, posinf=1e9, neginf=-1e9), results.positions
    spans = [span for span in results.changes() if set(span) <= set(places)]
    parts = [errors[places[first] : places[last] + 1] for first, last in spans]
    scores = [max(abs(part.sum()) / len(part) ** 0.5, abs(part[-1])) for part in parts]
    own = series.title[series.title.index("[") :]
    groups = results.group("change_points").get("groups", xr.DataArray([""])).to_numpy()
    return max(scores, default=0.0) + _MOVED * any(own in text for text in groups)
