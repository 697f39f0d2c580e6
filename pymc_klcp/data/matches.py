"""Find a model's arrays among the baseline's columns, and rebuild them for new rows."""

import contextlib
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..errors import DataError
from .columns import find, named_columns, not_found
from .values import as_array, as_known, as_numbers

Columns = dict[Hashable, np.ndarray]
_FEWEST_LEVELS = 4  # any function of fewer values could pass for a straight line
_FEWEST_REPEATS = 3


def columns_of(data: Any) -> Columns:
    """A table's columns, or those of a list of periods end to end. A bare series is under None."""
    if isinstance(data, Sequence) and len(data) and not np.isscalar(data[0]):
        parts = [columns_of(part) for part in data if part is not None]
        names = [name for name in parts[0] if all(name in part for part in parts)] if parts else []
        with contextlib.suppress(ValueError):
            return {name: np.concatenate([part[name] for part in parts]) for name in names}
        return {}
    if isinstance(data, Iterator):
        return {}  # it can be read only once
    return {name: _values(column) for name, column in parts_of(data).items()}


def parts_of(data: Any) -> dict[Any, Any]:
    columns = named_columns(data.collect() if hasattr(data, "collect") else data)
    return columns or (dict(data.items()) if _is_row(data) else {None: data})


def _is_row(data: Any) -> bool:
    return (
        isinstance(data, pd.Series)
        and data.dtype == object
        and data.index.inferred_type == "string"
    )


def _values(column: Any) -> np.ndarray:
    with contextlib.suppress(DataError):
        return np.atleast_1d(as_numbers(column))
    try:
        return np.atleast_1d(as_array(column))
    except DataError:
        return np.array([None])


def _same(first: np.ndarray, second: np.ndarray) -> bool:
    scale = np.abs(second[np.isfinite(second)]).max(initial=0)
    return first.shape == second.shape and np.allclose(first, second, 1e-6, 1e-9 * scale, True)


class Link(NamedTuple):
    """One way to get an array from a column: as it is, along a line, or by its levels."""

    column: Hashable
    line: tuple[float, float] = (0.0, 1.0)
    levels: Mapping[Any, float] | None = None

    def apply(self, values: np.ndarray) -> np.ndarray:
        if self.levels is None:
            try:
                result = self.line[0] + self.line[1] * as_numbers(values)
            except DataError as error:
                raise DataError(f"{self.column!r} {error}") from None
            # A fitted line is off by rounding, which a count or an index must not be.
            is_whole = np.isclose(result, result.round(), 1e-12, 1e-12 * abs(self.line[0]))
            return np.where(is_whole, result.round(), result)
        names = as_known(values.tolist(), tuple(self.levels))
        codes = [np.nan if pd.isna(name) else self.levels.get(name) for name in names]
        if None in codes:
            raise DataError(
                f"{self.column!r} holds {values.tolist()[codes.index(None)]!r}, which the baseline "
                "did not, so its code in the model is unknown. List every group in the model's "
                "coords, and hold the index in pm.Data."
            )
        return np.array(codes, dtype=float)

    def gives_places(self, labels: tuple) -> bool:
        if self.levels is not None:
            return self.levels.items() <= {label: at for at, label in enumerate(labels)}.items()
        own = np.array(labels)
        return own.dtype.kind in "iuf" and np.array_equal(self.apply(own), np.arange(len(own)))

    def inverted(self, values: np.ndarray) -> np.ndarray | None:
        """The column that gave these, unless several of its levels share a code."""
        if self.levels is None:
            return (values - self.line[0]) / self.line[1] if self.line[1] else None
        labels = {code: level for level, code in self.levels.items()}
        is_known = len(labels) == len(self.levels)
        return np.array([labels.get(code, np.nan) for code in values]) if is_known else None


def copies_of(values: np.ndarray, columns: Columns) -> list[Link]:
    numeric = {name: column for name, column in columns.items() if column.dtype == float}
    return [Link(name) for name, column in numeric.items() if _same(values, column)]


def _lines(values: np.ndarray, columns: Columns) -> Iterator[Link]:
    """Such as a column standardised outside the model, whose mean then stays the baseline's."""
    seen = np.isfinite(values)
    for name, column in columns.items():
        if (
            column.dtype == float
            and column.shape == values.shape
            and np.isfinite(column[seen]).all()
        ):
            x, y = column[seen] - column[seen].mean(), values[seen]
            if len(np.unique(x)) >= _FEWEST_LEVELS:
                slope = float(x @ y / (x @ x))
                link = Link(name, (float(y.mean() - slope * column[seen].mean()), slope))
                if np.abs(link.apply(column)[seen] - y).max() <= 1e-7 * np.ptp(y):
                    yield link


def _codings(values: np.ndarray, columns: Columns) -> Iterator[Link]:
    """Such as the codes of a column of names, or a dummy for one of them."""
    for name, column in columns.items():
        if column.shape != values.shape or column.dtype.kind in "mM" or (values % 1 != 0).any():
            continue
        try:
            levels = dict(zip(column.tolist(), values.tolist(), strict=True))
        except TypeError:
            continue
        is_one_to_one = len(set(levels.values())) == len(levels)
        if len(values) >= _FEWEST_REPEATS * len(levels) and (
            is_one_to_one or column.dtype != float
        ):
            link = Link(name, levels=levels)
            if _same(link.apply(column), values):
                yield link


class Recipe(NamedTuple):
    """An array with rows, as its entries along the second axis or as a whole."""

    parts: tuple[tuple[Link, ...] | float, ...]
    """For each, all the links that held on the baseline, or the number that fills it."""
    is_stacked: bool
    is_shared: bool = False
    """Whether several of the model's arrays have this one recipe."""

    @classmethod
    def of(cls, values: np.ndarray, columns: Columns) -> "Recipe | None":
        values = values.astype(float)
        if whole := _part(values, columns):
            return cls(whole, False)
        parts = [_part(each, columns) for each in values.T] if values.ndim == 2 else [()]
        return cls(tuple(part[0] for part in parts), True) if all(parts) else None

    @property
    def columns(self) -> list[Hashable]:
        return [link.column for part in self.parts if isinstance(part, tuple) for link in part]

    def by_name(self, labels: tuple, joined: int) -> "Recipe | None":
        """If it gives the places of a column's names among these labels: that, for all of them.

        The last so many have `joined` since it was found.
        """
        places, [links, *_] = {label: float(at) for at, label in enumerate(labels)}, self.parts
        for link in links if isinstance(links, tuple) and not self.is_stacked else ():
            if link.gives_places(labels[: len(labels) - joined]):
                return self._replace(parts=((Link(link.column, levels=places),),))
        return None

    def apply(self, columns: Columns, rows: int) -> np.ndarray:
        is_shared = self.is_shared or len(set(self.columns)) < len(self.columns)
        parts = [
            _agreed(part, columns, is_shared) if isinstance(part, tuple) else np.full(rows, part)
            for part in self.parts
        ]
        return np.column_stack(np.broadcast_arrays(*parts)) if self.is_stacked else parts[0]

    def inverted(self, values: np.ndarray) -> Columns:
        entries = zip(self.parts, values.T if self.is_stacked else [values], strict=True)
        links = [(link, own) for part, own in entries if isinstance(part, tuple) for link in part]
        columns = {link.column: link.inverted(own) for link, own in links}
        return {name: column for name, column in columns.items() if column is not None}


def needless_columns(recipes: Iterable[Recipe], coords: Iterable[tuple]) -> set[Hashable]:
    """Those that give an array only as well as a better one does, as a clerk's name gives a shop.

    The better one has its labels among the model's coords, or else has the fewest.
    """
    known = [set(labels) for labels in coords]

    def rank(link: Link) -> tuple:
        labels = set(link.levels or ())
        return not any(labels <= each for each in known), len(labels)

    every = [part for recipe in recipes for part in recipe.parts if isinstance(part, tuple)]
    best = {link.column for part in every for link in part if rank(link) == min(map(rank, part))}
    return {link.column for part in every for link in part} - best


def _part(values: np.ndarray, columns: Columns) -> tuple:
    """A tuple that holds the one part for these values, or nothing."""
    if links := copies_of(values, columns):
        return (tuple(links),)
    if values.ndim > 1:
        return ()
    if (values == values[0]).all():
        return (float(values[0]),)
    links = list(_lines(values, columns)) or list(_codings(values, columns))
    return (tuple(links),) if links else ()


def _agreed(links: Sequence[Link], columns: Columns, is_shared: bool) -> np.ndarray:
    results = {}
    for link in links:
        is_alone = link.column is None or set(columns) == {None}
        key = link.column if link.column in columns else find([str(link.column)], columns)
        if key is not None or (is_alone and len(columns) == 1):
            results[link.column] = link.apply(
                _values(columns[key if key is not None else next(iter(columns))])
            )
    if not results:
        raise not_found(str(links[0].column), columns)
    if is_shared and len(results) < len(links):  # the other array may be the absent column
        raise not_found(next(str(e.column) for e in links if e.column not in results), columns)
    (name, first), *others = results.items()
    for other, values in others:
        if not _same(first, values):
            raise DataError(
                f"{name!r} and {other!r} told the same in the baseline and now differ, so it is "
                "unclear which one an array of the model is. Hold each such array in a pm.Data "
                "that is named as its column."
            )
    return first
