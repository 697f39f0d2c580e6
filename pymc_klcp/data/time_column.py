"""The column that is a table's own time, where the call names none."""

from typing import Any

import numpy as np
import pandas as pd

from ..errors import DataError
from .keys import Key, are_years, combined, names_a_date, names_a_time, read_key, unit_of
from .times import is_even, times_of_numbers

_FEWEST_EVEN = 8  # dates, before their spacing is more than chance


def key_or_none(name: Any, column: Any, reading: int | None) -> Key | None:
    try:
        return read_key(name, column, reading)
    except (TypeError, NotImplementedError):  # cells that are lists, or the like
        return None


def time_column(frame: pd.DataFrame, reading: int | None) -> Key | None:
    """A column of dates, or a year with its month, week or quarter.

    Unless its whole name says that it is the time, it must also run as time does, which the dates
    of births or the years of cars do not.
    """
    columns = list(frame.items())
    if isinstance(frame.index, pd.MultiIndex):
        columns += [(n, frame.index.get_level_values(at)) for at, n in enumerate(frame.index.names)]
    named, others, doubtful = list[Key](), list[Key](), list[Key]()
    for name, column in columns:
        is_number, kind = column.dtype.kind in "iuf", column.dtype.kind
        if kind in "bcm" or (is_number and not names_a_time(name) and not _may_be_dates(column)):
            continue
        try:
            key = key_or_none(name, column, reading)
        except DataError:
            if names_a_time(name):
                raise
            continue
        if key is None or len(key.labels) < min(len(frame), 2) or not key.has_label.any():
            continue
        if key.is_time and (names_a_date(name) or (names_a_time(name) and not is_number)):
            named.append(key)
        elif key.stamps is not None and _runs_as_time(key):
            others.append(key)
        elif key.ranks is not None and names_a_date(name):
            named.append(key)
        elif (key.is_doubtful and names_a_time(name)) or _may_count_time(key):
            doubtful.append(key)
    if dates := named or others:
        return _agreed(dates)
    parts = {unit: (name, column) for name, column in columns if (unit := unit_of(name))}
    if key := _from_parts(parts, reading):
        return key
    for key in doubtful[:1]:
        key.note_any_doubt()
    return None


def _may_be_dates(column: Any) -> bool:
    return bool(len(column)) and column.array[:1].to_numpy(float, na_value=0)[0] > 19e6


def _may_count_time(key: Key) -> bool:
    """Years or epochs. They order nothing, but one to a row and falling, they earn a warning."""
    if key.ranks is None or len(key.labels) < len(key.codes):
        return False
    is_large = key.ranks.min() > 1e8
    return key.unit == "year" or (is_large and times_of_numbers(key.ranks, True) is not None)


def _runs_as_time(key: Key) -> bool:
    """Nearly all in order one way or the other, or else one to a row and evenly spaced."""
    ranks = key.ranks_of(key.has_label)
    steps = np.diff(ranks)
    is_sorted = min(np.count_nonzero(steps < 0), np.count_nonzero(steps > 0)) <= len(ranks) / 20
    return bool(key.has_label.mean() > 0.8 and (is_sorted or _is_one_to_a_row(ranks)))


def _is_one_to_a_row(ranks: np.ndarray) -> bool:
    return len(np.unique(ranks)) == len(ranks) >= _FEWEST_EVEN and is_even(ranks)


def _from_parts(parts: dict[str, tuple], reading: int | None) -> Key | None:
    finer = next((unit for unit in ("month", "week", "quarter", "day") if unit in parts), None)
    if "year" not in parts or finer is None:
        return None
    units = ["year", finer, *["day"] * (finer == "month" and "day" in parts)]
    columns = map(parts.__getitem__, units)
    keys = [key for name, column in columns if (key := key_or_none(name, column, reading))]
    if len(keys) < len(units) or any(key.ranks is None for key in keys):
        return None
    rows = np.flatnonzero(np.logical_and.reduce([key.has_label for key in keys]))
    found = combined(keys, rows) if are_years(keys[0].ranks_of(rows)) else None
    if found is None or found[1] is None:
        return None
    dates = pd.Series(found[1], rows).reindex(range(len(keys[0].codes)))
    key = read_key(keys[0].name, dates, None)
    # Rows that are only sorted by some year and month have many alike, or uneven gaps.
    is_distinct = len(key.labels) == len(rows) and (len(rows) < 3 or is_even(key.labels.asi8))
    return key if is_distinct and _runs_as_time(key) else None


def _agreed(keys: list[Key]) -> Key:
    """The finest of several dates, if they put the rows in one order."""
    keys = sorted(keys, key=lambda key: -len(key.labels))
    rows = np.flatnonzero(np.logical_and.reduce([key.has_label for key in keys]))
    rising = [key for key in keys if (np.diff(key.ranks_of(rows)) >= 0).all()]
    rows = rows[np.argsort(keys[0].ranks_of(rows), kind="stable")]
    for key in keys[1:]:
        if (np.diff(key.ranks_of(rows)) < 0).any():
            if rising:
                return rising[0]
            raise DataError(
                f"The columns {keys[0].name!r} and {key.name!r} both hold dates, and put the rows "
                f"in different orders. Say which is the time, as in by={keys[0].name!r}."
            )
    return keys[0]
