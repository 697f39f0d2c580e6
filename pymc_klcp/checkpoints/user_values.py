"""Users' labels, and the data given to their functions, taken apart and put back together."""

import datetime as dt
import decimal
import functools
import uuid
import zoneinfo
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..data.values import is_polars


def zone(value: Any) -> str | float | None:
    """A name where the zone has one that can be looked up, or else this time's offset."""
    if value.tzinfo is None:
        return None
    names = [getattr(value.tzinfo, key, None) for key in ("key", "zone", "_filename")]
    name = str(next(filter(None, names), "")).rpartition("zoneinfo/")[2]
    return name if _is_zone(name) else value.utcoffset().total_seconds()


@functools.cache
def _is_zone(name: str) -> bool:
    try:
        return bool(zoneinfo.ZoneInfo(name))
    except (ValueError, LookupError, OSError):
        return False


def in_zone(times: Any, zone: str | float | None) -> Any:
    """From UTC."""
    if zone is None:
        return times
    times = times.tz_localize("UTC") if times.tzinfo is None else times
    return times.tz_convert(
        zone if isinstance(zone, str) else dt.timezone(dt.timedelta(seconds=zone))
    )


def _timestamp(text: str, zone: str | float | None, unit: str) -> pd.Timestamp:
    return in_zone(pd.Timestamp(text).as_unit(unit), zone)


def _column(values: pd.Series | pd.Index) -> Any:
    if isinstance(values.dtype, pd.CategoricalDtype | pd.DatetimeTZDtype):
        return values.array
    return (
        np.asarray(values)
        if values.dtype.kind in "biuf" and isinstance(values.dtype, np.dtype)
        else values.tolist()
    )


def _can_hold(value: Any) -> bool:
    if value is None or type(value) in (bool, int, float, str):
        return True
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        return not np.ma.isMaskedArray(value) or _can_hold(value.data)
    if isinstance(value, list | tuple | dict):
        return all(map(_can_hold, value.items() if isinstance(value, dict) else value))
    try:
        return _can_hold(take_apart(value)[1])
    except ValueError:
        return False


def _polars(kind: str, content: Any) -> Any:
    import polars

    return polars.DataFrame(content) if kind == "DataFrame" else polars.Series(*content)


def take_apart(value: Any) -> tuple[str, list]:
    match value:
        case pd.Timestamp():
            return "timestamp", [value.isoformat(), zone(value), value.unit]
        case _ if value is pd.NA or value is pd.NaT:
            return "missing", [value is pd.NA]
        case dt.datetime():
            return "datetime", [value.isoformat(), zone(value)]
        case dt.date() | dt.time():
            return type(value).__name__, [value.isoformat()]
        case pd.Period():
            return "pandas_period", [value.ordinal, value.freqstr]
        case pd.Timedelta():
            return "pandas_timedelta", [value.value]
        case dt.timedelta():
            return "timedelta", [value.days, value.seconds, value.microseconds]
        case pd.Interval():
            return "interval", [value.left, value.right, value.closed]
        case decimal.Decimal() | uuid.UUID():
            return type(value).__name__.lower(), [str(value)]
        case np.ma.MaskedArray():
            return "masked", [np.asarray(value.data), np.ma.getmaskarray(value)]
        case np.ndarray() | np.generic() if value.dtype.kind in "biufUOMm":
            items = value.astype(np.int64) if value.dtype.kind in "Mm" else value
            is_scalar = isinstance(value, np.generic)
            return "numpy", [items.ravel().tolist(), str(value.dtype), value.shape, is_scalar]
        case pd.arrays.DatetimeArray():
            known = value[~pd.isna(value)]
            plain = np.asarray(value.tz_convert(None) if value.tz else value)
            return "times", [plain, zone(known[0]) if len(known) else None]
        case pd.Categorical():
            return "categorical", [np.asarray(value.codes), value.categories, value.ordered]
        case pd.MultiIndex():
            return "multi_index", [value.get_level_values(at) for at in range(value.nlevels)]
        case pd.Index():
            return "index", [_column(value), str(value.dtype), value.name]
        case pd.Series():
            return "series", [_column(value), str(value.dtype), value.name, value.index]
        case pd.DataFrame():
            # Most likely the function never looks at the others. Saving checks that.
            columns = [
                each
                for _, each in value.items()
                if each.dtype.kind in "biufMm" or _can_hold(each.tolist())
            ]
            return "frame", [value.index, *[column.reset_index(drop=True) for column in columns]]
        case xr.DataArray() | xr.Dataset():
            return type(value).__name__.lower(), [value.to_dict(data="array")]
        case tuple():
            return "tuple", list(value)
        case _ if is_polars(value):
            kind = type(value).__name__
            is_frame = kind == "DataFrame"
            return "polars", [
                kind,
                {k: v for k, v in value.to_dict(as_series=False).items() if _can_hold(v)}
                if is_frame
                else [value.name, value.to_list()],
            ]
    raise ValueError(
        f"A checkpoint cannot hold {value!r:.80}, of type {type(value).__name__}. Use numbers, "
        "text, dates, tuples, arrays or tables for labels, data and sample_kwargs."
    )


def _numpy(items: list, dtype: str, shape: tuple, is_scalar: bool) -> Any:
    array = np.array(items, dtype=dtype).reshape(shape)
    return array[()] if is_scalar else array


def _typed(kind: Any, values: Any, dtype: str, **options: Any) -> Any:
    if isinstance(values, pd.api.extensions.ExtensionArray):
        return kind(values, **options)
    try:
        return kind(values, dtype=dtype, **options)
    except (TypeError, NotImplementedError):  # not every type can be made from its name
        return kind(values, **options)


BUILDERS: dict[str, Callable[..., Any]] = {
    "timestamp": _timestamp,
    "missing": lambda is_na: pd.NA if is_na else pd.NaT,
    "datetime": lambda text, zone: _timestamp(text, zone, "us").to_pydatetime(),
    "date": dt.date.fromisoformat,
    "time": dt.time.fromisoformat,
    "pandas_period": lambda ordinal, freq: pd.Period(ordinal=ordinal, freq=freq),
    "pandas_timedelta": pd.Timedelta,
    "timedelta": dt.timedelta,
    "interval": pd.Interval,
    "decimal": decimal.Decimal,
    "uuid": uuid.UUID,
    "masked": np.ma.MaskedArray,
    "numpy": _numpy,
    "times": lambda values, zone: in_zone(pd.DatetimeIndex(values), zone).array,
    "categorical": pd.Categorical.from_codes,
    "multi_index": lambda *levels: pd.MultiIndex.from_arrays(levels),
    "index": lambda values, dtype, name: _typed(
        pd.Index, values, dtype, name=name, tupleize_cols=False
    ),
    "series": lambda values, dtype, name, index: _typed(
        pd.Series, values, dtype, name=name, index=index
    ),
    "frame": lambda index, *columns: pd.concat(columns, axis=1).set_axis(index),
    "dataarray": xr.DataArray.from_dict,
    "dataset": xr.Dataset.from_dict,
    "polars": _polars,
}
