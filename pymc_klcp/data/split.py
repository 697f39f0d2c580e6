"""Cut the data given to `run` into labelled periods, each in the user's own type."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence, Sized
from functools import partial
from itertools import repeat
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from ..errors import DataError
from .columns import among, find, named_columns, not_found
from .order import Arrangement, arrange, spelled
from .times import DATES
from .values import is_polars

Item = tuple[Any, Any, Any]
"""A label or None to continue the count, the data, and the time if the label is no date itself."""


class Table(NamedTuple):
    """Data whose periods can be taken in any order."""

    frame: pd.DataFrame
    """Its plain columns."""
    take: Callable[[np.ndarray], Any]
    """Some rows, in the user's own type."""
    arrangement: Arrangement
    is_whole: bool = True
    """Whether the frame holds all of the data."""

    def items(self, first: int = 0) -> Iterator[Item]:
        rows, edges, labels, stamps = self.arrangement[:4]
        own = [repeat(None) if each is None else _listed(each[first:]) for each in (labels, stamps)]
        for at, label, stamp in zip(range(first, len(edges) - 1), *own, strict=False):
            yield _plain(label), self.take(rows[edges[at] : edges[at + 1]]), spelled(label, stamp)

    def digests(self, used: Sequence[Any]) -> Callable[[int], str] | None:
        """Of the first so many periods, in the `used` columns if it has any of them.

        They only save a closer look, so None is always safe.
        """
        if not self.is_whole:
            return None
        frame, names = self.frame, self.arrangement.names
        own = among(frame.columns, used) or list(frame.columns)
        columns = [frame[name] for name in frame.columns if name in own or name in names]
        if among(frame.index.names, used) or any(name not in frame.columns for name in names):
            columns.append(frame.index)
        try:
            hashes = [pd.util.hash_pandas_object(each, index=False).to_numpy() for each in columns]
            return partial(self.arrangement.digest, np.column_stack(hashes))
        except (TypeError, ValueError, NotImplementedError):
            return None


class Split(NamedTuple):
    periods: Iterator[Item]
    total: int | None
    """None for a live source, which must not be read ahead."""
    table: Table | None = None


def _split(
    frame: pd.DataFrame, take: Callable, by: Any, reading: int | None, is_whole: bool = True
) -> Split:
    table = Table(frame, take, arrange(frame, by, reading), is_whole)
    return Split(table.items(), len(table.arrangement.edges) - 1, table)


def split(data: Any, by: Any = None, reading: int | None = None) -> Split:
    """`reading` is the order of day and month that earlier dates had."""
    if isinstance(data, pd.Series) and by is None:
        values = data.tolist()
        return _split(data.to_frame("value"), lambda rows: values[rows[0]], None, reading)
    if isinstance(data, pd.Series | pd.DataFrame):
        frame = data if isinstance(data, pd.DataFrame) else data.to_frame("value")
        return _split(frame, lambda rows: _rows_of(data, rows), by, reading)
    if isinstance(data, xr.DataArray | xr.Dataset):
        return _slices(data, by, reading)
    if is_polars(data) and hasattr(data, "collect"):
        data = data.collect()
    if isinstance(data, Mapping) and not all(isinstance(key, str) for key in data):
        return _labelled(data, reading)
    if (table := as_table(data)) is not None:
        return _split(*table[:2], by, reading, table[2])
    if by is not None:
        raise DataError(f"by={by!r} needs a table or an xarray object, not {type(data).__name__}.")
    if isinstance(data, str | bytes) or not isinstance(data, Iterable) or _is_scalar_array(data):
        raise DataError(
            f"run takes a sequence of periods, not {type(data).__name__}. Read a file with pandas "
            "first, or pass one period to update."
        )
    if type(data) is np.ndarray and data.ndim == 1 and data.dtype.kind in "biuf":
        data = data.tolist()
    total = len(data) if isinstance(data, Sized) else None
    return Split(zip(repeat(None), data, repeat(None)), total)


def _rows_of(data: pd.Series | pd.DataFrame, rows: np.ndarray) -> Any:
    return data.iloc[rows[0] : rows[0] + 1] if len(rows) == 1 else data.iloc[rows]


def _labelled(data: Mapping[Any, Any], reading: int | None) -> Split:
    labels, values = list(data), list(data.values())
    if not all(isinstance(label, DATES) for label in labels):
        return Split(zip(labels, values, repeat(None), strict=False), len(data))
    frame = pd.DataFrame(index=pd.Index(labels, dtype=object))
    return _split(frame, lambda rows: values[rows[0]], None, reading, False)


def split_by_labels(data: Any, columns: Mapping[str, Any], by: Any) -> Split:
    """A model's own data. `by` is a label for each row, or names some among `columns`."""
    if by is None:
        return Split(iter([(None, data, None)]), 1)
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

    def take(rows: np.ndarray) -> Any:
        if isinstance(data, pd.DataFrame):
            return data.iloc[rows]
        return {name: values[rows] for name, values in data.items()}

    by = by if isinstance(by, pd.Grouper) else key
    return _split(pd.DataFrame({key: labels}), take, by, None, False)


def _is_names(by: Any, columns: Mapping[str, Any]) -> bool:
    is_list = isinstance(by, list | tuple) and all(isinstance(key, str) for key in by)
    return isinstance(by, str) or (is_list and all(key in columns for key in by))


def _is_scalar_array(data: Any) -> bool:
    return isinstance(data, np.ndarray) and data.ndim == 0


def _listed(values: Any) -> list[Any]:
    return values.tolist() if isinstance(values, pd.Index) else list(values)


def _plain(label: Any) -> Any:
    if isinstance(label, tuple):
        return tuple(map(_plain, label))
    return label.item() if isinstance(label, np.number | np.bool_ | np.str_) else label


def _flat(column: Any) -> pd.Series | None:
    """A column as pandas holds it, or None if each of its rows is an array."""
    if is_polars(column):
        if column.dtype.is_nested() or not hasattr(column, "to_list"):
            return None
        is_plain = column.dtype.is_float() or (
            column.dtype.is_integer() and not column.null_count()
        )
        column = column.to_numpy() if is_plain else column.to_list()
    try:
        return pd.Series(column).reset_index(drop=True) if np.ndim(column) == 1 else None
    except (TypeError, ValueError):
        return None


def as_table(data: Any) -> tuple[pd.DataFrame, Callable[[np.ndarray], Any], bool] | None:
    """A frame of any kind, a record array or a mapping of columns: as the parts of a `Table`."""
    if isinstance(data, pd.DataFrame):
        return data, lambda rows: data.iloc[rows], True
    if is_polars(data) and hasattr(data, "collect"):
        data = data.collect()
    if (columns := named_columns(data)) is None:
        return None
    along = {
        name: column
        for name, column in columns.items()
        if isinstance(column, Sized) and not (isinstance(column, str) or _is_scalar_array(column))
    }
    lengths = {name: len(column) for name, column in along.items()}
    if len(set(lengths.values())) != 1:
        raise DataError(f"The columns must have one length, not {lengths}. Pass a list of periods.")
    flat = {name: own for name, column in along.items() if (own := _flat(column)) is not None}
    frame = pd.DataFrame(flat, index=pd.RangeIndex(next(iter(lengths.values()))))
    if not isinstance(data, Mapping):
        return frame, lambda rows: data[rows.tolist()], len(flat) == len(columns)
    arrays = {name: _as_rows(column) for name, column in along.items()}

    def take(rows: np.ndarray) -> Any:
        return columns | {name: array[rows] for name, array in arrays.items()}

    return frame, take, len(flat) == len(columns)


def _as_rows(column: Any) -> np.ndarray:
    column = column.to_list() if is_polars(column) else column
    try:
        return np.asanyarray(column)
    except ValueError:  # rows of different lengths
        return np.fromiter(column, dtype=object)


def _slices(data: xr.DataArray | xr.Dataset, by: Any, reading: int | None) -> Split:
    key = next(iter(data.sizes), None) if by is None else by
    if isinstance(key, pd.Grouper):
        name = key.key or next(iter(data.sizes))
    else:
        offered = [*data.sizes, *data.coords, *getattr(data, "data_vars", ())]
        if (name := find([str(key)], dict.fromkeys(offered))) is None:
            raise not_found(str(key), offered)
    if name in data.sizes and not isinstance(key, pd.Grouper):
        frame = pd.DataFrame(index=data.indexes.get(name, pd.RangeIndex(data.sizes[name])))
        return _split(frame, lambda rows: data.isel({name: int(rows[0])}), None, reading, False)
    [dim] = data[name].dims
    frame = pd.DataFrame({name: data[name].to_index()})
    if isinstance(key, pd.Grouper) and not key.key:
        frame = frame.set_index(name)
    by = key if isinstance(key, pd.Grouper) else name
    return _split(frame, lambda rows: data.isel({dim: rows}), by, reading, False)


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
