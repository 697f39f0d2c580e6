"""Cut the data given to `run` into labelled periods, each in the user's own type."""

from collections.abc import Iterable, Iterator, Mapping, Sized
from itertools import repeat
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from ..errors import DataError
from .columns import find, named_columns, not_found
from .labels import chronological
from .values import is_polars


class Split(NamedTuple):
    periods: Iterator[tuple[Any, Any]]
    """Pairs of a label, or None to continue the count, and data."""
    total: int | None
    """None for a live source, which must not be read ahead."""


def split(data: Any, by: Any = None) -> Split:
    if isinstance(data, pd.Series | pd.DataFrame):
        return _rows(data) if by is None else _groups(data, by)
    if isinstance(data, xr.DataArray | xr.Dataset):
        return _slices(data, by)
    if is_polars(data) and hasattr(data, "collect"):
        data = data.collect()
    if isinstance(data, Mapping) and not all(isinstance(key, str) for key in data):
        return Split(iter(data.items()), len(data))
    if (columns := named_columns(data)) is not None:
        return _table(data, columns, by)
    if by is not None:
        raise DataError(f"by={by!r} needs a table or an xarray object, not {type(data).__name__}.")
    if isinstance(data, str | bytes) or not isinstance(data, Iterable) or _is_scalar_array(data):
        raise DataError(
            f"run takes a sequence of periods, not {type(data).__name__}. Read a file with pandas "
            "first, or pass one period to update."
        )
    if type(data) is np.ndarray and data.ndim == 1 and data.dtype.kind in "biuf":
        data = data.tolist()
    return Split(zip(repeat(None), data), len(data) if isinstance(data, Sized) else None)


def split_by_labels(data: Any, columns: Mapping[str, Any], by: Any) -> Split:
    """A model's own data. `by` is a label for each row, or names some among `columns`."""
    if by is None:
        return Split(iter([(None, data)]), 1)
    if isinstance(data, pd.DataFrame) and (isinstance(by, pd.Grouper) or _is_names(by, columns)):
        return split(data, by)
    name = by.key if isinstance(by, pd.Grouper) else by
    if isinstance(name, str) and name not in columns:
        raise DataError(
            f"The model holds nothing called {name!r}. Pass by= a label for each row, or pass the "
            "table too, as in fit(table, by=...)."
        )
    labels = pd.Index(columns[name] if isinstance(name, str) else np.atleast_1d(by))
    lengths = {name: len(values) for name, values in data.items()}
    if set(lengths.values()) != {len(labels)}:
        raise DataError(
            f"by holds {len(labels)} labels, and the model's data have these numbers of rows: "
            f"{lengths}. Give one label for each row."
        )
    key = name if isinstance(name, str) else "by"
    groups = _groups(pd.DataFrame({key: labels}), by if isinstance(by, pd.Grouper) else key)

    def take(rows: pd.Index) -> Any:
        if isinstance(data, pd.DataFrame):
            return data.iloc[rows]
        return {name: values[rows] for name, values in data.items()}

    return Split(((label, take(rows.index)) for label, rows in groups.periods), groups.total)


def _is_names(by: Any, columns: Mapping[str, Any]) -> bool:
    is_list = isinstance(by, list | tuple) and all(isinstance(key, str) for key in by)
    return isinstance(by, str) or (is_list and all(key in columns for key in by))


def _is_scalar_array(data: Any) -> bool:
    return isinstance(data, np.ndarray) and data.ndim == 0


def _refuse_reversed_dates(columns: Iterable[tuple[Any, Any]]) -> None:
    for name, column in columns:
        dates = pd.Index(column).dropna()
        is_dates = dates.dtype.kind not in "fb" and chronological(dates) is not None
        if is_dates and dates.is_monotonic_decreasing:
            raise DataError(f"The column {name!r} has the newest date first. Pass by={name!r}.")


def _rows(data: pd.Series | pd.DataFrame) -> Split:
    index = data.index
    is_default = (
        index.name is None and index.dtype.kind == "i" and index.equals(pd.RangeIndex(len(index)))
    )
    if is_default and isinstance(data, pd.DataFrame):
        _refuse_reversed_dates(data.items())
    if (order := chronological(index)) is not None:
        data = data.iloc[order]
    labels = repeat(None) if is_default else data.index.tolist()
    if isinstance(data, pd.Series):
        return Split(zip(labels, data.tolist(), strict=False), len(data))
    rows = (data.iloc[row : row + 1] for row in range(len(data)))
    return Split(zip(labels, rows, strict=False), len(data))


def _groups(data: pd.Series | pd.DataFrame, by: Any) -> Split:
    names = [*getattr(data, "columns", ()), *filter(None, data.index.names)]

    def resolved(key: Any) -> Any:
        if not isinstance(key, str):
            return key
        if (found := find([key], names)) is None:
            raise not_found(key, names)
        return found

    by = [resolved(key) for key in by] if isinstance(by, list | tuple) else resolved(by)
    keys = by if isinstance(by, list) else [by]
    by_time = any(getattr(key, "freq", None) is not None for key in keys)
    try:
        groups = list(data.groupby(by, sort=by_time, observed=True))
    except (KeyError, TypeError, ValueError) as error:
        raise DataError(
            f"The data cannot be grouped by {by!r} ({error}). A pd.Grouper needs real dates: see "
            "pd.to_datetime."
        ) from None
    if sum(len(rows) for _, rows in groups) < len(data):
        raise DataError(f"Some rows have no value for {by!r}. Drop them or fill it in.")
    labels = pd.Index([label for label, _ in groups], name=None)
    dtype = getattr(data.get(by) if isinstance(by, str) else None, "dtype", None)
    order: np.ndarray | None
    if getattr(dtype, "ordered", False):
        order = np.argsort(dtype.categories.get_indexer(labels))  # type: ignore[union-attr]
    elif all(labels.get_level_values(i).dtype.kind in "iufM" for i in range(labels.nlevels)):
        order = labels.argsort()
    else:
        order = chronological(labels)
    groups = groups if order is None else [groups[position] for position in order]
    return Split(((_plain(label), rows) for label, rows in groups), len(groups))


def _plain(label: Any) -> Any:
    if isinstance(label, tuple):
        return tuple(map(_plain, label))
    return label.item() if isinstance(label, np.number | np.bool_ | np.str_) else label


def _table(data: Any, columns: dict[Any, Any], by: Any) -> Split:
    """A Polars frame, a record array or a mapping of columns, grouped with pandas' help."""
    arrays = {
        name: column.to_list() if is_polars(column) else column for name, column in columns.items()
    }
    along: dict[Any, Any] = {k: array for k, array in arrays.items() if isinstance(array, Sized)}
    lengths = {name: len(array) for name, array in along.items()}
    if len(set(lengths.values())) != 1:
        raise DataError(f"The columns must have one length, not {lengths}. Pass a list of periods.")
    keys = pd.DataFrame({name: list(array) for name, array in along.items() if np.ndim(array) == 1})
    keys = keys.reindex(range(next(iter(lengths.values()))))
    if isinstance(by, pd.Grouper) and by.key in keys and is_polars(data):
        keys[by.key] = pd.to_datetime(keys[by.key])
    groups = _rows(keys) if by is None else _groups(keys.assign(_row=keys.index), by)
    if isinstance(data, Mapping):
        along = {name: np.asanyarray(array) for name, array in along.items()}

    def take(rows: pd.DataFrame) -> Any:
        positions = (rows.index if by is None else rows["_row"]).tolist()
        if not isinstance(data, Mapping):
            return data[positions]
        return arrays | {name: array[positions] for name, array in along.items()}

    return Split(((label, take(rows)) for label, rows in groups.periods), groups.total)


def _slices(data: xr.DataArray | xr.Dataset, by: Any) -> Split:
    key = next(iter(data.sizes), None) if by is None else by
    if isinstance(key, pd.Grouper):
        name = key.key or next(iter(data.sizes))
    else:
        offered = [*data.sizes, *data.coords, *getattr(data, "data_vars", ())]
        if (name := find([str(key)], dict.fromkeys(offered))) is None:
            raise not_found(str(key), offered)
    if name in data.sizes and not isinstance(key, pd.Grouper):
        positions = pd.Series(range(data.sizes[name]), index=data.indexes.get(name))
        parts = _rows(positions)
        return Split(((label, data.isel({name: at})) for label, at in parts.periods), parts.total)
    [dim] = data[name].dims
    keys = pd.DataFrame({name: data[name].to_index(), "_row": range(data.sizes[dim])})
    if isinstance(key, pd.Grouper):
        parts = _groups(keys if key.key else keys.set_index(name), key)
    else:
        parts = _groups(keys, name)
    periods = ((label, data.isel({dim: rows["_row"].to_numpy()})) for label, rows in parts.periods)
    return Split(periods, parts.total)


def count_rows(data: Any) -> int:
    """Of one period in the user's own type; 0 where it has none that could be picked."""
    if isinstance(data, Mapping):
        return max(map(count_rows, data.values()), default=0)
    is_table = isinstance(data, list | pd.Series | pd.DataFrame) or is_polars(data)
    return len(data) if is_table or (isinstance(data, np.ndarray) and data.ndim) else 0


def take_rows(data: Any, positions: np.ndarray) -> Any:
    if isinstance(data, Mapping):
        rows = count_rows(data)
        return {k: take_rows(v, positions) if count_rows(v) == rows else v for k, v in data.items()}
    if isinstance(data, list):
        return [data[at] for at in positions]
    return getattr(data, "iloc", data)[positions]
