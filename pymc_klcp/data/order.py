"""The one place that decides a table's periods: their rows, their order and their labels."""

import hashlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..errors import DataError, collected_warnings, warn
from .columns import find, not_found
from .keys import (
    Key,
    are_years,
    combined,
    is_total,
    names_a_time,
    read_key,
    unit_of,
    unwrapped,
    wraps,
)
from .time_column import key_or_none, time_column
from .times import DATES, is_monotonic, times_of_numbers
from .values import is_blank


class Bins(NamedTuple):
    """How a `pd.Grouper` cut the times."""

    width: Any
    zones: Sequence[Any] | None
    """Of each period, where the times were text with offsets, and local days are meant."""


class Arrangement(NamedTuple):
    rows: np.ndarray
    """Positions in the table, period by period."""
    edges: np.ndarray
    labels: Sequence[Any] | None
    """None to continue the count."""
    stamps: Sequence[Any] | None = None
    reading: int | None = None
    date_column: Any = None
    """Where the times come from a column that gives no labels."""
    bins: "Bins | None" = None
    names: tuple = ()
    """Of the columns that decided it. Any that is no column's stands for the index."""

    def digest(self, hashes: np.ndarray, count: int) -> str:
        """Of the first periods, from the hashes of the table's rows."""
        ends = (
            "" if self.labels is None or not count else f"{self.labels[0]} {self.labels[count - 1]}"
        )
        own = hashes[self.rows[: self.edges[count]]]
        parts = own.tobytes(), self.edges[: count + 1].tobytes(), ends.encode()
        return hashlib.sha256(b"".join(parts)).hexdigest()


def arrange(frame: pd.DataFrame, by: Any, reading: int | None = None) -> Arrangement:
    """`reading` is the order of day and month that earlier dates had."""
    return _by_rows(frame, reading) if by is None else _by_groups(frame, by, reading)


def labelled_rows(frame: pd.DataFrame, keys: Sequence[Key]) -> np.ndarray:
    """The rows that have labels. Empty ones and totals are left out; any other is an error."""
    has_labels = np.logical_and.reduce([key.has_label for key in keys])
    names, totals = {key.name for key in keys}, []
    for row in np.flatnonzero(~has_labels):
        cells = list(zip(frame.columns, frame.iloc[row].tolist(), strict=True))
        own = [key.labels[key.codes[row]] if key.codes[row] >= 0 else None for key in keys]
        others = [(name, cell) for name, cell in cells if name not in names and not is_blank(cell)]
        if total := next(filter(is_total, [*own, *[cell for _, cell in others]]), None):
            totals.append(total)
        elif not _is_empty(others) or not len(frame.columns):
            key, label = next(p for p in zip(keys, own, strict=True) if not p[0].has_label[row])
            holds = "no value" if is_blank(label) else f"{label!r}, which is no date or number,"
            raise DataError(
                f"{key.title} has {holds} in row {row}. Drop that row, or fill in its period."
            )
    if totals:
        _warn_of_totals(totals)
    return np.flatnonzero(has_labels)


def _warn_of_totals(totals: Sequence[str]) -> None:
    which = f"{len(totals)} rows of totals, such as" if len(totals) > 1 else "the row of totals,"
    warn(f"The table was read without {which} {totals[0]!r}. Drop such rows first.")


def _is_empty(cells: list[tuple[Any, Any]]) -> bool:
    return all(isinstance(cell, str) and cell == name for name, cell in cells)  # or a header


def _in_order(ranks: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Stable, except that a table which has the newest first is turned over, ties and all."""
    if len(rows) > 1 and ranks[0] > ranks[-1] and is_monotonic(ranks):
        return rows[::-1]
    return rows[np.argsort(ranks, kind="stable")]


def _taken(values: Sequence[Any] | None, places: np.ndarray) -> Sequence[Any] | None:
    if values is None or isinstance(values, pd.Index):
        return None if values is None else values[places]
    return [values[at] for at in places.tolist()]


def _by_rows(frame: pd.DataFrame, reading: int | None) -> Arrangement:
    index, rows = frame.index, np.arange(len(frame))
    is_numbered = index.name is None and index.dtype.kind == "i"
    is_default, own = is_numbered and index.equals(pd.RangeIndex(len(index))), None
    if not is_default and not isinstance(index, pd.MultiIndex):
        own = key_or_none(index.name, index, reading)
    is_index = own is not None and _tells_time(own)
    if (key := unwrapped(own) if own and is_index else time_column(frame, reading)) is None:
        if own and not is_numbered:  # row numbers fall if a table is turned over
            own.note_any_doubt()
        rows = _without_a_total(frame, labelled_rows(frame, [own]) if own else rows)
        return Arrangement(rows, np.arange(len(rows) + 1), None if is_default else index[rows])
    rows = labelled_rows(frame, [key])
    rows = _in_order(key.ranks_of(rows), rows)
    # Row numbers from before a sort or a join say nothing of the periods.
    is_default |= is_numbered and not is_index and not (np.diff(index[rows]) > 0).all()
    labels, stamps = None if is_default else index[rows], _taken(key.stamps, key.codes[rows])
    edges, column = np.arange(len(rows) + 1), None if is_index else key.name
    return Arrangement(rows, edges, labels, stamps, key.reading, column, names=(key.name,))


def _tells_time(index: Key) -> bool:
    """Numbers do under the name of a time, or as years or epochs with the newest first."""
    if index.is_time or index.ranks is None:
        return index.is_time
    if names_a_time(index.name) or index.labels.dtype.kind == "m" or index.unit:
        return True
    ranks = index.ranks[~index.is_stray]
    if len(ranks) < 2 or (np.diff(ranks) >= 0).any():
        return False
    return are_years(ranks) or (ranks[-1] > 1e8 and times_of_numbers(ranks, True) is not None)


def _without_a_total(frame: pd.DataFrame, rows: np.ndarray) -> np.ndarray:
    """With no dates to go by, a last row must both call itself the total and be it."""
    if len(rows) < 3 or not (total := next(filter(is_total, frame.iloc[rows[-1]]), None)):
        return rows
    numbers = frame.iloc[rows].select_dtypes([np.int64, float]).to_numpy(float, na_value=np.nan)
    if not (np.isclose(np.nansum(numbers[:-1], axis=0), numbers[-1]) & (numbers[-1] != 0)).any():
        return rows
    _warn_of_totals([total])
    return rows[:-1]


def column_for(frame: pd.DataFrame, key: Any) -> tuple[Any, Any]:
    """The name and the values for one entry of `by`."""
    levels = [name for name in frame.index.names if name is not None]
    if isinstance(key, pd.Grouper):
        level = getattr(key, "level", None)
        if key.key is None:
            values = frame.index if level is None else frame.index.get_level_values(level)
            return values.name, values
        key = key.key
    if isinstance(key, str):
        if (found := find([key], dict.fromkeys([*frame.columns, *levels]))) is None:
            raise not_found(key, [*frame.columns, *levels])
        key = found
    if np.isscalar(key) or isinstance(key, tuple):
        if key not in frame.columns:
            return key, frame.index.get_level_values(key)
        if np.ndim(frame[key]) > 1:
            raise DataError(f"two columns are called {key!r}. Drop or rename one.")
        return key, frame[key]
    if callable(key) or isinstance(key, dict):
        return "by", frame.index.map(key)
    if isinstance(key, pd.Series) and not key.index.equals(frame.index):
        key = key.reindex(frame.index)
    if len(key) != len(frame):
        raise ValueError(f"it has {len(key)} labels for {len(frame)} rows")
    return getattr(key, "name", None) or "by", key


def _by_groups(frame: pd.DataFrame, by: Any, reading: int | None) -> Arrangement:
    is_several = isinstance(by, list | tuple)
    if is_several and len(by) == len(frame) and all(map(np.isscalar, by)):
        is_several = all(
            find([k], frame.columns) is not None or k in frame.index.names for k in map(str, by)
        )
    wanted, bins = list(by) if is_several else [by], None
    try:
        keys = [read_key(*column_for(frame, each), reading) for each in wanted]
        rows = labelled_rows(frame, keys)
        rows = _by_index_within(frame, rows)
        for at, each in enumerate(wanted):
            if getattr(each, "freq", None) is not None and isinstance(each, pd.Grouper):
                keys[at], rows, bins = _binned(keys[at], each, rows)
    except DataError:
        raise
    except (KeyError, TypeError, ValueError, IndexError) as error:
        raise DataError(
            f"The data cannot be grouped by {by!r} ({error}). A pd.Grouper needs real dates: see "
            "pd.to_datetime."
        ) from None
    reading = next((key.reading for key in keys if key.reading is not None), None)
    if is_several:
        arranged = _by_several(keys, rows)
    else:
        arranged = _by_one(frame, keys[0], rows, isinstance(by, pd.Grouper))._replace(bins=bins)
    if arranged.stamps is None and not bins:
        arranged = _forwards(frame, arranged, keys, reading)
    return arranged._replace(reading=reading, names=tuple(key.name for key in keys))


def _forwards(
    frame: pd.DataFrame, arranged: Arrangement, keys: Sequence[Key], reading: int | None
) -> Arrangement:
    """Whatever names the periods, the table's own time must not show them running backwards."""
    (rows, edges, labels), index = arranged[:3], frame.index
    try:
        with collected_warnings():
            others = frame.drop(columns=[key.name for key in keys], errors="ignore")
            time = time_column(others, reading) or key_or_none(index.name, index, reading)
    except DataError:
        time = None  # `by` was given, so it need not be readable
    if time and time.is_time and len(edges) > 2 and time.has_label[rows].all():
        ranks = time.ranks_of(rows)
        firsts, lasts = (each.reduceat(ranks, edges[:-1]) for each in (np.minimum, np.maximum))
        falls, rises = np.sum(lasts[1:] < firsts[:-1]), np.sum(firsts[1:] > lasts[:-1])
        if falls and not rises and any(key.ranks is None for key in keys):
            assert labels is not None
            return Arrangement(rows[::-1], edges[-1] - edges[::-1], labels[::-1])
        if falls > rises:
            warn(
                f"{time.title} shows that the periods of {keys[0].name!r} mostly run backwards in "
                "time. Sort the table by it and name the periods in that order, or pass it as by=."
            )
            return arranged
    for key in keys:
        if key.is_doubtful or (key is keys[0] and key.ranks is None):
            key.note_any_doubt()
    return arranged


def _by_index_within(frame: pd.DataFrame, rows: np.ndarray) -> np.ndarray:
    """Rows that look back on one another need their order within a period too."""
    index = frame.index
    if not isinstance(index, pd.DatetimeIndex | pd.PeriodIndex) or index.is_monotonic_increasing:
        return rows
    return _in_order(index.asi8[rows], rows)


def _binned(key: Key, grouper: pd.Grouper, rows: np.ndarray) -> tuple[Key, np.ndarray, Bins]:
    """The grouper's periods in place of the times, empty ones too; and the rows in order."""
    if key.ranks is None or (key.stamps is None and key.labels.dtype.kind != "m"):
        example = key.labels[0] if len(key.labels) else None
        raise ValueError(f"it holds values such as {example!r}, which spell no certain date")
    rows, zones = _in_order(key.ranks_of(rows), rows), None
    if isinstance(key.labels, pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex):
        times = key.labels[key.codes[rows]]
    else:
        stamps: Any = _taken(key.stamps, key.codes[rows])
        # Offsets differ between summer and winter. A day is the local one; an hour is not.
        is_mixed = len({stamp.utcoffset() for stamp in stamps}) > 1
        is_short = isinstance(grouper.freq, pd.offsets.Tick) and grouper.freq.nanos <= 3600e9
        zone = stamps[0].tzinfo if len(stamps) else None
        own = (
            [s.tz_convert(zone) if is_short else s.tz_localize(None) for s in stamps]
            if is_mixed
            else stamps
        )
        order = (times := pd.DatetimeIndex(own)).argsort(kind="stable")
        rows, times = rows[order], times[order]
        zones = [stamps[at].tzinfo for at in order] if zone and not is_short else None
    level = getattr(grouper, "level", None)
    times = times.rename(level if isinstance(level, str) else None)
    table = pd.DataFrame({} if grouper.key is None else {grouper.key: times.array}, index=times)
    sizes = table.groupby(grouper).size()
    codes = np.full(len(key.codes), -1)
    codes[rows] = np.repeat(np.arange(len(sizes)), sizes.to_numpy())
    ranks, none = np.arange(len(sizes)), np.zeros(len(sizes), dtype=bool)
    bins = Bins(grouper.freq, zones and [zones[at] for at in sizes.cumsum() - sizes])
    return Key(key.name, sizes.index, codes, none, ranks, reading=key.reading), rows, bins


def _by_one(frame: pd.DataFrame, key: Key, rows: np.ndarray, has_bins: bool) -> Arrangement:
    given, key = key, unwrapped(key)
    places = np.flatnonzero(~key.is_stray)
    ranks = np.arange(len(key.labels)) if key.ranks is None else key.ranks
    # Two spellings of one time are one period.
    levels, firsts = np.unique(ranks[places], return_index=True)
    groups = np.searchsorted(levels, ranks[key.codes[rows]])
    order, places = np.argsort(groups, kind="stable"), places[firsts]
    sizes = np.bincount(groups, minlength=len(levels))
    stamps = _taken(key.stamps, places)
    arranged = Arrangement(rows[order], np.append(0, sizes.cumsum()), key.labels[places], stamps)
    is_wrapped = given.ranks is not None and (given.ranks != ranks).any()
    if key.unit not in (None, "year", "hour") and len(rows) and not is_wrapped:
        _refuse_several_years(frame, key, rows)
    if stamps is not None and not has_bins:
        _note_a_repeated_hour(key, stamps, sizes)
    return arranged


def _refuse_several_years(frame: pd.DataFrame, key: Key, rows: np.ndarray) -> None:
    """Whole years of weeks look like one year of many shops, unless a year turns as they wrap."""
    wrapping = np.flatnonzero(np.abs(np.diff(key.ranks_of(rows))) > np.ptp(key.ranks_of(rows)) / 2)
    for name, column in frame.items() if len(wrapping) else ():
        if unit_of(name) == "year" and column.dtype.kind in "iuf":
            turning = np.flatnonzero(np.diff(column.to_numpy(float, na_value=0)[rows]))
            if len(turning) and np.isin(turning, wrapping).all():
                raise wraps(key, key.ranks_of(rows[:1])[0])


def _note_a_repeated_hour(key: Key, stamps: Sequence[Any], sizes: np.ndarray) -> None:
    usual = np.median(sizes) if len(sizes) > 3 else 0
    doubled = np.flatnonzero(sizes == 2 * usual) if usual else ()
    if len(doubled) and (sizes != usual).sum() == len(doubled):
        times = [stamps[int(at)] for at in doubled]
        is_then = all(t.tzinfo is None and t.hour < 4 and t.weekday() == 6 for t in times)
        if is_then and stamps[1] - stamps[0] <= pd.Timedelta(hours=1):
            warn(
                f"{key.title} holds {times[0]} twice, as it would when the clocks go back. Both "
                "hours were taken as one period. To part them, use tz_localize(zone, "
                "ambiguous='infer')."
            )


def _by_several(keys: list[Key], rows: np.ndarray) -> Arrangement:
    table = np.column_stack([key.codes[rows] for key in keys])
    _, firsts, groups = np.unique(table, axis=0, return_index=True, return_inverse=True)
    order, examples = np.argsort(firsts), rows[firsts]
    stamps: Sequence[Any] | None = None
    if len(rows) and all(key.ranks is not None for key in keys):
        coarsest, stamps = combined(keys, examples) or (keys, None)
        if stamps is None:
            coarsest = [unwrapped(coarsest[0]), *coarsest[1:]]
        order = np.lexsort([key.ranks_of(examples) for key in coarsest[::-1]])
        stamps = _taken(stamps, order)
        if stamps is not None and len(set(stamps)) < len(stamps):
            stamps = None
    groups = np.argsort(order)[groups.ravel()]
    labels = list(
        zip(*[key.labels[key.codes[examples[order]]].tolist() for key in keys], strict=True)
    )
    edges = np.append(0, np.bincount(groups, minlength=len(order)).cumsum())
    return Arrangement(rows[np.argsort(groups, kind="stable")], edges, labels, stamps)


def spelled(label: Any, stamp: Any) -> Any:
    """The time to keep beside a label: none if the label is a date itself."""
    return None if isinstance(label, DATES) else stamp
