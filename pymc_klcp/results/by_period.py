"""Arrays of many periods side by side, with labels that netCDF can hold."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from ..data.period import Period
from ..posteriors.labelled import apart, labelled
from ..posteriors.protocols import Draws, Layout
from .digest import STATISTICS
from .segments import groupings

_OWN_NAMES = {"period", "statistic", "chain", "draw"}


def padded(arrays: Sequence[np.ndarray | None]) -> np.ndarray:
    """Stack arrays of different shapes, with NaN where one has nothing."""
    shapes = {array.shape for array in arrays if array is not None}
    stacked = np.full((len(arrays), *map(max, zip(*shapes, strict=True))), np.nan)
    for at, array in enumerate(arrays):
        if array is not None:
            stacked[at][tuple(map(slice, array.shape))] = array
    return stacked


def by_period(
    rows: Sequence[Draws], layout: Layout, leading: tuple[str, ...], has_rows: bool = False
) -> xr.Dataset:
    arrays = {}
    for name in dict.fromkeys(name for row in rows for name in row):
        key, values = apart(name, leading), padded([row.get(name) for row in rows])
        if has_rows and values.shape[len(leading)] == 1:
            values = values.squeeze(len(leading))
        elif has_rows and (layout.dims.get(name) or [None])[0] not in layout.coords:
            arrays[key] = labelled(values, name, layout, (*leading, f"{key}_row"))
            continue
        arrays[key] = labelled(values, name, layout, leading)
    coords = {"statistic": STATISTICS} if "statistic" in leading else {}
    return xr.Dataset(arrays, coords)


def is_usable(key: str, layout: Layout) -> bool:
    """Whether a column's name can be that of a coord."""
    return key not in _OWN_NAMES and key not in layout.observed and "/" not in key


def row_coords(dataset: xr.Dataset, layout: Layout, periods: Sequence[Period]) -> dict[str, tuple]:
    """The group of each row, for the variables whose rows have no labels of their own."""
    coords: dict[str, tuple] = {}
    for name in layout.observed:
        if (dim := f"{apart(name, ['period'])}_row") not in dataset.dims:
            continue
        every = [groupings(layout, period, name) for period in periods]
        for key in dict.fromkeys(key for own in every for key in own):
            if is_usable(key, layout) and key not in coords and key not in dataset.dims:
                rows = [own[key].by_row if key in own else np.zeros(0, int) for own in every]
                coords[key] = ("period", dim), _padded_labels(rows, dataset.sizes[dim])
    return coords


def _padded_labels(rows: Sequence[np.ndarray], width: int) -> np.ndarray:
    if all(len(row) == width for row in rows):
        return np.array(rows)
    is_text = any(row.dtype.kind not in "biuf" for row in rows)
    labels = np.full((len(rows), width), "" if is_text else np.nan, dtype=object)
    for at, row in enumerate(rows):
        labels[at, : len(row)] = row
    return labels.astype(str if is_text else float)
