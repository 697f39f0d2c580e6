"""A step added to a user's own data, in whatever type they came."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..data.columns import find, named_columns
from ..data.matches import columns_of, parts_of
from ..data.period import Period
from ..data.schema import is_empty
from ..data.values import is_polars
from ..posteriors.protocols import Layout
from ..results.lags import shifted_columns


class Planter:
    """`raws` are the data of the `periods`."""

    def __init__(
        self, layout: Layout, periods: Sequence[Period], raws: Sequence[Any], shift: Mapping
    ) -> None:
        self._raws, self._steps = raws, dict[Any, tuple[float, bool]]()
        self._numbers: list[dict[Any, np.ndarray]] = [
            {} if is_empty(raw) else _numbers_in(raw) for raw in raws
        ]
        at = next((at for at, period in enumerate(periods) if period.size), 0)
        for name, step in shift.items():
            column, variable = _column_of(name, layout, periods[at], self._numbers[at])
            self._steps[column] = step, variable in layout.discrete
        names = set(self._numbers[at]).intersection(*filter(None, self._numbers))
        tables = [Period(None, 0, {n: own[n] for n in names}, 0) for own in self._numbers if own]
        self._lags = shifted_columns(list(self._steps), tables)

    def planted(self, first: int, stop: int, rng: np.random.Generator) -> list[Any]:
        """Those periods with the step in all, and in any column that is a lag of its variable."""
        old = self._numbers[first:stop]
        new: list[dict] = [{} for _ in old]
        filled = [(own, theirs) for own, theirs in zip(new, old, strict=True) if theirs]
        for own, theirs in filled:
            for name, (step, is_count) in self._steps.items():
                values = theirs[name] + step
                # Rounding at random keeps the mean of a step that is no whole number.
                whole = np.floor(values + rng.uniform(size=values.shape)).clip(min=0)
                own[name] = whole if is_count else values
        for lag in self._lags if filled else ():
            after, before = (
                np.concatenate([pair[at][lag.outcome] for pair in filled]) for at in (0, 1)
            )
            with np.errstate(all="ignore"):
                gaps = np.nan_to_num(lag.scale(after) - lag.scale(before), posinf=0, neginf=0)
            gaps = np.append(np.zeros(lag.rows), lag.line[1] * gaps)
            for own, theirs in filled:
                values = own.setdefault(lag.covariate, theirs[lag.covariate].copy())
                column = values if lag.column is None else values[:, lag.column]
                column += gaps[: len(column)]
                gaps = gaps[len(column) :]
        return [_with(raw, own) for raw, own in zip(self._raws[first:stop], new, strict=True)]


def _numbers_in(raw: Any) -> dict[Any, np.ndarray]:
    columns = columns_of(parts_of(raw))
    return {name: values for name, values in columns.items() if values.dtype == float}


def _column_of(name: Any, layout: Layout, period: Period, numbers: dict) -> tuple[Hashable, str]:
    """The column that a name in `shift` means, and the observed variable that it gives."""
    alike = [
        (key, variable)
        for variable in layout.observed
        for key, values in numbers.items()
        if variable in period.data
        and np.array_equal(np.sort(values, None), np.sort(period.data[variable], None), True)
    ]
    key = find([str(name)], [each for each in numbers if each is not None])
    if name in layout.observed and (key is not None or list(numbers) == [None]):
        return key, name
    if found := [pair for pair in alike if pair[1] == name or (key is not None and pair[0] == key)]:
        return found[0]
    if key is not None and not alike:  # the model observes a function of it, such as its log
        return key, ""
    raise ValueError(
        f"shift names {name!r}, which is no observed variable that the data hold as a column. "
        f"The model observes {list(layout.observed)}, and the data hold {list(numbers)}."
    )


def _with(raw: Any, new: dict) -> Any:
    if not new:
        return raw
    old = parts_of(raw)
    new = {name: values.reshape(np.shape(old[name])) for name, values in new.items()}
    if None in new:
        values = new[None]
        if isinstance(raw, xr.DataArray):
            return raw.copy(data=values)
        return pd.Series(values, raw.index) if isinstance(raw, pd.Series) else values[()]
    if isinstance(raw, xr.Dataset):
        return raw.assign({name: raw[name].copy(data=values) for name, values in new.items()})
    if is_polars(raw):
        return raw.with_columns([type(raw[name])(name, values) for name, values in new.items()])
    own = raw.copy() if isinstance(raw, pd.DataFrame | pd.Series) else named_columns(raw) or {}
    for name, values in new.items():
        own[name] = values[()]
    return own
