"""Find a model's variables among the names in a user's data."""

import contextlib
import difflib
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.lib import recfunctions

from ..errors import DataError
from .values import is_polars


class _Twice:
    """Stands for two columns of one name, which only matters if they are used."""

    def __init__(self, name: Any) -> None:
        self._name = name

    def __array__(self, *_: Any, **__: Any) -> Any:
        raise DataError(f"is unclear: two columns are called {self._name!r}. Drop or rename one.")


def named_columns(data: Any) -> dict[Any, Any] | None:
    """The parts of the data by name, or None for a bare value or array."""
    if isinstance(data, pd.DataFrame):
        levels = {n: data.index.get_level_values(n) for n in data.index.names if n is not None}
        twice = data.columns[data.columns.duplicated()] if data.columns.has_duplicates else ()
        return levels | dict(data.items()) | {name: _Twice(name) for name in twice}
    if isinstance(data, xr.Dataset):
        return {name: data[name] for name in data.variables}
    if isinstance(data, Mapping):
        return dict(data)
    if is_polars(data) and hasattr(data, "columns"):
        return {name: data[name] for name in data.columns}
    names = getattr(getattr(data, "dtype", None), "names", None)
    return {name: data[name] for name in names} if names else None


def row_or_columns(data: Any) -> dict[Any, Any]:
    """The same, and for a row of a table its cells. A bare value or array has none."""
    if isinstance(data, pd.Series) and data.index.dtype.kind == "O":
        return dict(data.items())
    return named_columns(data) or {}


def column_names(data: Any) -> list:
    """Of a table, a mapping or a row of a table."""
    if isinstance(data, pd.Series):
        return list(data.index) if data.index.inferred_type == "string" else []
    return list(data.columns if isinstance(data, pd.DataFrame) else named_columns(data) or ())


def without_columns(data: Any, names: list) -> Any:
    if isinstance(data, pd.DataFrame):
        return data.drop(columns=names)
    if isinstance(data, xr.Dataset):
        return data.drop_vars(names)
    if isinstance(data, Mapping):
        return {name: column for name, column in data.items() if name not in names}
    if isinstance(data, np.ndarray):
        return recfunctions.drop_fields(data, names, usemask=False).view(type(data))
    return data.drop(names)  # a Series, or a Polars frame


def among(offered: Iterable[Any], names: Sequence[Any]) -> list:
    """The offered names that `find` could take for one of these."""
    offered = list(offered)
    absent = [name for name in names if name not in offered]
    wanted = {folded(each) for name in absent for each in (name, str(name).rpartition("::")[2])}
    return [name for name in offered if name in names or (wanted and folded(name) in wanted)]


@contextlib.contextmanager
def separator_in_mind(data: Any) -> Iterator[None]:
    """If a table of one column fails, and its name holds a separator, that is the likely cause."""
    try:
        yield
    except DataError as error:
        names = list(getattr(data, "columns", ()))
        found = len(names) == 1 and re.search(r"[;\t|,]", str(names[0]))
        if not found:
            raise
        raise DataError(
            f"The table has one column, {names[0]!r}, so it was probably read with the wrong "
            f"separator. Read it with sep={found[0]!r}. ({error})"
        ) from None


def folded(name: Any) -> str:
    return "".join(str(name).casefold().replace("\ufeff", "").replace("_", " ").split())


def find(names: Sequence[str], offered: Iterable[Any], taken: Iterable[str] = ()) -> Any:
    """The offered name that means one of `names`, or None. `taken` are other variables' names."""
    offered, taken = list(offered), set(taken) - set(names)
    for name in names:
        if name in offered:
            return name
    short = [name.rpartition("::")[2] for name in names]
    rivals = {folded(name.rpartition("::")[2]) for name in taken}
    wanted = {folded(name) for name in [*names, *short]} - rivals
    close = [name for name in offered if folded(name) in wanted and name not in taken]
    if len(close) > 1:
        raise DataError(f"{close[0]!r} and {close[1]!r} could both be {names[0]!r}. Rename one.")
    return close[0] if close else None


def not_found(name: str, offered: Iterable[Any]) -> DataError:
    offered = [str(other) for other in offered]
    nearest = difflib.get_close_matches(name, offered, n=1, cutoff=0.5)
    hint = f"The nearest is {nearest[0]!r}" if nearest else f"They hold {offered[:12]}"
    return DataError(f"{name!r} is not in the data. {hint}; add {name!r} or rename a column.")
