"""What a period must hold, and the checks that it does."""

import math
from collections.abc import Hashable, Sequence, Sized
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..errors import DataError
from .columns import find, named_columns, not_found
from .period import Period
from .values import as_numbers

MAX_VALUES, MAX_PARAMETERS = 5_000_000, 2_000

LARGEST_VALUE = 1e140  # sums of squares must not overflow
_LARGEST_COUNT = 2.0**53


@dataclass(frozen=True, eq=False)
class Field:
    """An observed variable or a covariate."""

    name: str
    shape: tuple[int, ...] = ()
    """The shape of one row, or the whole shape if there are no rows that may vary."""
    rows: str | None = None
    """Fields that share this key have equally many rows."""
    observed_as: str | None = None
    aliases: tuple[str, ...] = ()
    default: np.ndarray | None = None
    fixed: bool = False
    """A prior depends on it, so it must keep its default."""
    whole: bool = False
    is_index: bool = False
    is_bound: bool = False
    """It censors or truncates, and may be infinite."""
    levels: tuple[tuple, ...] = ()
    dims: tuple[str | None, ...] = ()
    columns: tuple = ()
    """Labels of the last axis, under which a table may hold it."""


class Schema:
    def __init__(self, fields: Sequence[Field], keeps_rows: bool = False) -> None:
        self.fields, self._keeps_rows = list(fields), keeps_rows
        self.observed = [field for field in fields if field.observed_as]
        self._required = [field for field in fields if field.default is None]
        self._names = [name for field in fields for name in (field.name, *field.aliases)]
        self.columns = (*self._names, *[label for field in fields for label in field.columns])
        """The names that it looks for in a table."""

    def read(self, raw: Any, *, observed: bool = True) -> dict[str, np.ndarray]:
        """Arrays by name. Without `observed`, the covariates alone are read."""
        wanted = [field for field in self.fields if observed or not field.observed_as]
        given = self._given(raw, [field for field in wanted if field in self._required], wanted)
        data = {}
        for field in wanted:
            if field.name not in given:
                continue
            try:
                data[field.name] = _checked(field, given[field.name])
            except DataError as error:
                raise DataError(f"{field.name!r} {error}") from None
        for key in dict.fromkeys(field.rows for field in wanted if field.rows):
            self._align([field for field in wanted if field.rows == key], data, given)
        for field in wanted:
            if field.name not in data and field.default is not None:
                data[field.name] = field.default
        has_values = not observed or any(_count(data[f.name]) for f in self.observed)
        for field in wanted:
            if field.observed_as or field.name not in data:
                continue
            if np.isnan(data[field.name]).any() and has_values:
                raise DataError(
                    f"the covariate {field.name!r} has a missing value. Fill it in, or leave "
                    "that row out."
                )
            if field.whole:
                data[field.name] = np.nan_to_num(data[field.name]).astype(np.int64)
        return data

    def _given(self, raw: Any, required: list[Field], wanted: list[Field]) -> dict[str, Any]:
        if any(field.observed_as for field in required) and is_empty(raw):
            return {field.name: [] for field in required}
        columns = named_columns(raw)
        if isinstance(raw, pd.Series) and not pd.api.types.is_numeric_dtype(raw.index):
            names = self._names + [str(c) for field in required for c in field.columns]
            if any(find([name], raw.index) is not None for name in names):  # a row of a table
                columns = dict(raw.items())
        if columns is None:
            if is_empty(raw) and not required:
                return {}
            if len(required) != 1 or raw is None:
                raise DataError(
                    f"the model needs {[field.name for field in required]}. Pass a mapping or a "
                    "DataFrame with those names."
                )
            return {required[0].name: raw}
        given = {}
        for field in wanted:
            key = find([field.name, *field.aliases], columns, self._names)
            if key is not None:
                given[field.name] = columns[key]
            elif field in required:
                given[field.name] = _gathered(field, columns, raw, alone=len(required) == 1)
        return given

    def _align(self, fields: list[Field], data: dict[str, np.ndarray], given: dict) -> None:
        """Give fields the same rows, and drop those with a blank covariate and no outcome."""
        lengths = {f.name: len(data[f.name]) for f in fields if f.name in data}
        rows = max(lengths.values(), default=1)
        for field in fields:
            if field.name not in data and field.default is not None:
                data[field.name] = np.broadcast_to(field.default, (rows, *field.shape)).copy()
            elif lengths[field.name] != rows:
                if np.ndim(given[field.name]) or field.observed_as:
                    raise DataError(f"the numbers of rows differ: {lengths}. Make them the same.")
                data[field.name] = np.repeat(data[field.name], rows, axis=0)
        blank = {f: np.isnan(data[f.name]).reshape(rows, math.prod(f.shape)) for f in fields}
        unseen = [blank[f].all(axis=1) for f in fields if f.observed_as]
        gaps = [blank[f].any(axis=1) for f in fields if not f.observed_as]
        if unseen and gaps and not self._keeps_rows:
            keep = ~(np.all(unseen, axis=0) & np.any(gaps, axis=0))
            data.update({field.name: data[field.name][keep] for field in fields})

    def columns_in(self, data: dict[str, np.ndarray]) -> dict[Hashable, Any]:
        """The way back from `read`, under each name that a table could have used."""
        columns: dict[Hashable, Any] = {}
        if not any(data[field.name].size for field in self.observed):
            return columns
        for field in sorted(self.fields, key=lambda field: not field.observed_as):
            values = data[field.name]
            if field.default is None or not np.all(values == field.default):
                columns |= dict.fromkeys([field.name, *field.aliases], values)
                if field.shape[-1:] == (len(field.columns),) and not field.observed_as:
                    columns = columns | dict(zip(field.columns, values.T, strict=True)) | columns
        return columns

    def period(self, data: dict[str, np.ndarray], label: Hashable, position: int) -> Period:
        return make_period(data, {f.name: f.whole for f in self.observed}, label, position)

    def with_blank_observations(
        self, data: dict[str, np.ndarray], like: dict[str, np.ndarray]
    ) -> dict[str, np.ndarray]:
        """Covariates completed for prediction. `like` gives rows that no covariate fixes."""
        rows = {f.rows: len(data[f.name]) for f in self.fields if f.rows and f.name in data}
        blank = {}
        for field in self.observed:
            count = rows.get(field.rows) or len(like.get(field.name, ())) or 1  # type: ignore[arg-type]
            blank[field.name] = np.full(
                (count, *field.shape) if field.rows else field.shape, np.nan
            )
        return data | blank


def make_period(
    data: dict[str, np.ndarray], is_discrete: dict[str, bool], label: Hashable, position: int
) -> Period:
    size, constants = 0, []
    for name, discrete in is_discrete.items():
        seen = data[name][~np.isnan(data[name])]
        size += seen.size
        if seen.size and not discrete and seen.min() == seen.max():
            constants.append((name, float(seen[0])))
    if size > MAX_VALUES:
        raise DataError(
            f"it holds {size:,} values and the limit is {MAX_VALUES:,}. Use shorter periods."
        )
    return Period(label, position, data, size, tuple(constants))


def is_empty(raw: Any) -> bool:
    if raw is None or raw is pd.NA or (isinstance(raw, float) and math.isnan(raw)):
        return True
    if isinstance(raw, xr.Dataset):
        return 0 in raw.sizes.values()
    shape = getattr(raw, "shape", None)
    return shape[:1] == (0,) if shape is not None else isinstance(raw, Sized) and not len(raw)


def _count(values: np.ndarray) -> int:
    return int(np.count_nonzero(~np.isnan(values)))


def _gathered(field: Field, columns: dict[Any, Any], raw: Any, alone: bool) -> np.ndarray:
    """A matrix that a table holds as one column for each entry of its last axis."""
    keys = [find([str(label)], columns) for label in field.columns]
    if (
        not keys
        and alone
        and isinstance(raw, pd.DataFrame)
        and field.shape == raw.shape[1:] != (1,)
    ):
        keys = list(raw.columns)
    if not keys or None in keys or not field.shape:
        some_found = any(key is not None for key in keys)
        raise not_found(str(field.columns[keys.index(None)]) if some_found else field.name, columns)
    parts = []
    for key in keys:
        try:
            parts.append(as_numbers(columns[key]))
        except DataError as error:
            raise DataError(f"{key!r} {error}") from None
    return np.stack(parts, axis=-1)


def _checked(field: Field, value: Any) -> np.ndarray:
    if isinstance(value, xr.DataArray):
        value = _in_model_order(field, value)
    values = _shaped(field, as_numbers(value, field.levels))
    if (
        np.isinf(values).any()
        and (field.observed_as or field.default is None)
        and not field.is_bound
    ):
        raise DataError("holds infinity. Use NaN for a missing value.")
    seen = values[~np.isnan(values)]
    limit = _LARGEST_COUNT if field.whole else LARGEST_VALUE
    if field.observed_as and (huge := seen[np.abs(seen) > limit]).size:
        raise DataError(
            f"holds {huge[0]:.3g}, which is too large to compute with. Use NaN for a missing "
            "value, or larger units."
        )
    if field.whole and (fractions := seen[seen != np.round(seen)]).size:
        if field.observed_as:
            raise DataError(
                f"is observed as {field.observed_as} but holds {fractions[0]:.10g}. Pass whole "
                "counts, or use a continuous likelihood."
            )
        raise DataError(
            f"serves as an index or a count but holds {fractions[0]:.10g}. Pass whole numbers, or "
            "give the model float data."
        )
    if field.is_index and (seen < 0).any():
        raise DataError(f"is an index but holds {seen.min():g}. Number the groups from 0.")
    if field.fixed and not np.array_equal(values, field.default):  # type: ignore[arg-type]
        raise DataError(
            "is part of a prior, which cannot move with the data. Leave it out or, if it is data "
            "in a pm.Potential, monitor a function that builds the model from a period."
        )
    return values


def _in_model_order(field: Field, value: xr.DataArray) -> xr.DataArray:
    value = value.transpose(..., *[dim for dim in field.dims if dim in value.dims])
    labels = value.indexes.get(value.dims[-1]) if value.ndim and field.shape else None
    if labels is not None and field.columns and set(labels) == set(field.columns):
        value = value.sel({value.dims[-1]: list(field.columns)})
    return value


def _shaped(field: Field, values: np.ndarray) -> np.ndarray:
    def squeezed(shape: tuple[int, ...]) -> list[int]:
        return [length for length in shape if length != 1]

    if values.size == 0 or (values.ndim == 0 and np.isnan(values)):
        return np.full((values.size, *field.shape) if field.rows else field.shape, np.nan)
    if field.rows and values.ndim and squeezed(values.shape[1:]) == squeezed(field.shape):
        return values.reshape(-1, *field.shape)
    if squeezed(values.shape) == squeezed(field.shape):
        return values.reshape((1, *field.shape) if field.rows else field.shape)
    if field.rows:
        expected = ", ".join(["rows", *map(str, field.shape)])
        raise DataError(f"has shape {values.shape} but needs ({expected}). Reshape it.")
    raise DataError(
        f"has shape {values.shape} but the model fixes it at {field.shape}. Pad it with NaN; or, "
        "to let the rows vary, hold each covariate in pm.Data and have no latent variable per row."
    )
