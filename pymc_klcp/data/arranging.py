"""The one place that decides a table's periods: their rows, their order and their labels."""

import hashlib
import itertools
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..errors import DataError, warn
from .columns import find, not_found
from .keys import (
    Key,
    calendar,
    is_plain_time,
    is_total,
    mentions_time,
    names_a_date,
    read_key,
    unit_of,
    unwrapped,
    wraps,
)
from .times import DATES, is_monotonic, is_regular, times_of_numbers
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


def _in_order(ranks: Sequence[np.ndarray], rows: np.ndarray) -> np.ndarray:
    """Stable, except that a table which has the newest first is turned over, ties and all."""
    order = np.lexsort(ranks[::-1])
    if len(ranks) == 1 and len(rows) > 1 and ranks[0][0] > ranks[0][-1] and is_monotonic(ranks[0]):
        order = np.arange(len(rows))[::-1]
    return rows[order]


def _of_rows(key: Key, rows: np.ndarray) -> np.ndarray:
    assert key.ranks is not None
    return key.ranks[key.codes[rows]]


def _taken(values: Sequence[Any] | None, places: np.ndarray) -> Sequence[Any] | None:
    if values is None or isinstance(values, pd.Index):
        return None if values is None else values[places]
    return [values[at] for at in places.tolist()]


def _by_rows(frame: pd.DataFrame, reading: int | None) -> Arrangement:
    index, every = frame.index, np.arange(len(frame))
    is_unnamed = index.name is None and index.dtype.kind == "i"
    is_default = is_unnamed and index.equals(pd.RangeIndex(len(index)))
    key = None
    if not is_default and not isinstance(index, pd.MultiIndex):
        key = _or_none(index.name, index, reading)
        if key and _tells_time(key):
            rows = labelled_rows(frame, [key := unwrapped(key)])
            rows = _in_order([_of_rows(key, rows)], rows)
            stamps = _taken(key.stamps, key.codes[rows])
            return Arrangement(rows, np.arange(len(rows) + 1), index[rows], stamps, key.reading)
        if key and key.is_stray.any():
            every = labelled_rows(frame, [key])
    keys = _date_columns(frame, reading)
    if key and not keys:
        key.note_any_doubt() if key.is_doubtful else _note_falling_numbers(key)
    rows, stamps = every if keys else _without_a_total(frame, every), None
    if keys:
        rows = labelled_rows(frame, keys)
        rows = _in_order([_of_rows(key, rows) for key in keys], rows)
        stamps = _taken(keys[0].stamps, keys[0].codes[rows])
        if keys[0].unit:
            stamps = (calendar(keys, rows) or (None, None))[1]
        # Row numbers from before a sort or a join say nothing of the periods.
        is_default |= is_unnamed and not (np.diff(index[rows]) > 0).all()
    labels, reading = None if is_default else index[rows], keys[0].reading if keys else None
    return Arrangement(
        rows, np.arange(len(rows) + 1), labels, stamps, reading, keys[0].name if keys else None
    )


def _note_falling_numbers(key: Key) -> None:
    """Of labels taken in the table's order. Plain row numbers fall if it is turned over."""
    labels = key.labels[~key.is_stray]
    if len(labels) < 4 or (labels.dtype.kind in "iu" and key.name is None):
        return
    if labels.dtype.kind in "iuf":
        is_falling = labels.is_monotonic_decreasing
    else:
        numbers = (tuple(map(int, re.findall(r"\d{1,18}", str(each)))) for each in labels)
        is_falling = all(first > second > () for first, second in itertools.pairwise(numbers))
    if is_falling:
        warn(
            f"{key.title} falls from {labels[0]} to {labels[-1]}, and was taken in that order. If "
            "the table has the newest first, turn it over, or use pd.to_datetime(..., format=)."
        )


def _or_none(name: Any, column: Any, reading: int | None) -> Key | None:
    try:
        return read_key(name, column, reading)
    except (TypeError, NotImplementedError):
        return None


def _tells_time(key: Key) -> bool:
    if key.is_time or key.ranks is None:
        return key.is_time
    ranks = key.ranks[~key.is_stray]
    is_falling = len(ranks) > 1 and (np.diff(ranks) < 0).all()
    is_years = "year" in str(key.name).lower() or (
        is_falling and ranks[-1] >= 1000 and ranks[0] < 3000
    )
    is_epochs = is_falling and times_of_numbers(ranks.astype(float), ranks[-1] > 1e8) is not None
    return bool(
        is_years
        or is_epochs
        or key.labels.dtype.kind == "m"
        or is_plain_time(key.name)
        or (key.unit and key.labels.dtype.kind in "OUT")
    )


def _date_columns(frame: pd.DataFrame, reading: int | None) -> list[Key]:
    """The column that tells a row's time, or those of its year and month; or none."""
    columns = list(frame.items())
    if isinstance(frame.index, pd.MultiIndex):
        columns += [(n, frame.index.get_level_values(at)) for at, n in enumerate(frame.index.names)]
    dates: list[Key] = []
    doubtful: list[Key] = []
    parts: dict[str | None, Key] = {}
    for name, column in columns:
        is_named = is_plain_time(name)
        if column.dtype.kind in "bcm" or (column.dtype.kind in "iuf" and not mentions_time(name)):
            continue
        try:
            key = _or_none(name, column, reading)
        except DataError:
            if is_named:
                raise
            continue
        if key is None or not key.has_label.any():
            continue
        if key.is_time and (is_named or (key.stamps is not None and _runs_like_time(key))):
            dates.append(key)
        elif key.ranks is not None and names_a_date(name):
            dates.append(unwrapped(key)._replace(unit=None))
        elif key.ranks is not None and unit_of(name):
            parts.setdefault(key.unit, key)
        elif is_named and key.is_doubtful:
            doubtful.append(key)
    varied = [key for key in dates if len(key.labels) > 1] or (dates if len(frame) == 1 else [])
    if chosen := [key for key in varied if is_plain_time(key.name)] or varied:
        return [_agreed(chosen)]
    year = parts.get("year")
    if year is None or _of_rows(year, year.has_label).min() < 1000:
        for key in doubtful[:1]:
            key.note_any_doubt()
        return []
    finer = next(([parts[u]] for u in ("month", "week", "quarter") if u in parts), [])
    if "day" in parts and (not finer or finer[0].unit == "month"):
        finer.append(parts["day"])
    return [year, *finer] if finer or len(year.labels) > 1 or len(frame) == 1 else []


def _runs_like_time(key: Key) -> bool:
    """A date of something, such as a birth, is neither in order nor evenly spaced."""
    ranks = _of_rows(key, key.has_label)
    falls = np.count_nonzero(np.diff(ranks) < 0)
    is_whole = key.has_label.mean() > 0.8
    is_even = len(key.labels) > len(ranks) / 2 and len(ranks) > 7 and is_regular(ranks)
    return bool(is_whole and (is_monotonic(ranks) or falls <= len(ranks) / 20 or is_even))


def _agreed(keys: list[Key]) -> Key:
    """The finest of several dates, if they put the rows in one order."""
    keys = sorted(keys, key=lambda key: -len(key.labels))
    rows = np.flatnonzero(np.logical_and.reduce([key.has_label for key in keys]))
    rising = [key for key in keys if (np.diff(_of_rows(key, rows)) >= 0).all()]
    rows = rows[np.argsort(_of_rows(keys[0], rows), kind="stable")]
    for key in keys[1:]:
        if (np.diff(_of_rows(key, rows)) < 0).any():
            if rising:
                return rising[0]
            raise DataError(
                f"The columns {keys[0].name!r} and {key.name!r} both hold dates, and put the rows "
                f"in different orders. Say which is the time, as in by={keys[0].name!r}."
            )
    return keys[0]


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
    for key in keys:
        key.note_any_doubt()
    reading = next((key.reading for key in keys if key.reading is not None), None)
    if is_several:
        arranged = _by_several(keys, rows)
    else:
        arranged = _by_one(frame, keys[0], rows, isinstance(by, pd.Grouper))._replace(bins=bins)
    if arranged.stamps is None and not bins:
        given, arranged = arranged, _forwards(frame, arranged, keys, reading)
        if arranged is given and keys[0].ranks is None and not keys[0].is_doubtful:
            _note_falling_numbers(keys[0])
    return arranged._replace(reading=reading)


def _forwards(
    frame: pd.DataFrame, arranged: Arrangement, keys: Sequence[Key], reading: int | None
) -> Arrangement:
    """Whatever names the periods, the table's own dates must not show them running backwards."""
    (rows, edges, labels), index = arranged[:3], frame.index
    try:
        others = frame.drop(columns=[key.name for key in keys], errors="ignore")
        dates = _date_columns(others, reading)
        if not dates and (key := _or_none(index.name, index, reading)) and key.is_time:
            dates = [key]
    except DataError:
        return arranged  # `by` was given, so they need not be readable
    if not dates or len(edges) < 3 or not all(key.has_label[rows].all() for key in dates):
        return arranged
    ranks = np.column_stack([_of_rows(key, rows) for key in dates])
    times = np.unique(ranks, axis=0, return_inverse=True)[1].ravel()
    firsts, lasts = (each.reduceat(times, edges[:-1]) for each in (np.minimum, np.maximum))
    falls, rises = lasts[1:] < firsts[:-1], firsts[1:] > lasts[:-1]
    if falls.sum() <= rises.sum():
        return arranged
    if not rises.any() and any(key.ranks is None for key in keys):
        assert labels is not None
        return Arrangement(rows[::-1], edges[-1] - edges[::-1], labels[::-1])
    warn(
        f"{dates[0].title} shows that the periods of {keys[0].name!r} mostly run backwards in "
        "time. Sort the table by it and name the periods in that order, or pass it as by=."
    )
    return arranged


def _by_index_within(frame: pd.DataFrame, rows: np.ndarray) -> np.ndarray:
    """Rows that look back on one another need their order within a period too."""
    index = frame.index
    if not isinstance(index, pd.DatetimeIndex | pd.PeriodIndex) or index.is_monotonic_increasing:
        return rows
    return _in_order([index.asi8[rows]], rows)


def _binned(key: Key, grouper: pd.Grouper, rows: np.ndarray) -> tuple[Key, np.ndarray, Bins]:
    """The grouper's periods in place of the times, empty ones too; and the rows in order."""
    if key.ranks is None or (key.stamps is None and key.labels.dtype.kind != "m"):
        example = key.labels[0] if len(key.labels) else None
        raise ValueError(f"it holds values such as {example!r}, which spell no certain date")
    rows, zones = _in_order([_of_rows(key, rows)], rows), None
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
    key = unwrapped(key)
    places = np.flatnonzero(~key.is_stray)
    ranks = np.arange(len(key.labels)) if key.ranks is None else key.ranks
    # Two spellings of one time are one period.
    levels, firsts = np.unique(ranks[places], return_index=True)
    _note_merged(key, places, ranks[places])
    groups = np.searchsorted(levels, ranks[key.codes[rows]])
    order, places = np.argsort(groups, kind="stable"), places[firsts]
    sizes = np.bincount(groups, minlength=len(levels))
    stamps = _taken(key.stamps, places)
    arranged = Arrangement(rows[order], np.append(0, sizes.cumsum()), key.labels[places], stamps)
    if key.unit not in (None, "year", "hour"):
        _refuse_several_years(frame, key, rows)
    if stamps is not None and not has_bins:
        _note_a_repeated_hour(key, stamps, sizes)
    return arranged


def _note_merged(key: Key, places: np.ndarray, ranks: np.ndarray) -> None:
    """Spellings of one time hold the same numbers. Labels that do not may be meant to differ."""
    is_shared = pd.Index(ranks).duplicated(keep=False)
    firsts: dict[Any, tuple[Any, set]] = {}
    for label, rank in zip(key.labels[places[is_shared]], ranks[is_shared], strict=True):
        words = re.findall(r"\d+|(?<![a-z])[qhw](?=\d)", str(label).casefold())
        own = {word.lstrip("0") for word in words} - {""}
        other, theirs = firsts.setdefault(rank, (label, own))
        if not (own <= theirs or theirs <= own):
            warn(
                f"{key.title} holds {other!r} and {label!r}, which were read as one time and so "
                "are one period. If they are not, convert them with pd.to_datetime(..., format=)."
            )
            return


def _refuse_several_years(frame: pd.DataFrame, key: Key, rows: np.ndarray) -> None:
    for name, column in frame.items():
        if unit_of(name) == "year" and column.dtype.kind in "iuf" and column.min() >= 1000:
            years = pd.Series(column.to_numpy(float, na_value=np.nan)[rows]).groupby(
                key.codes[rows]
            )
            is_several = years.nunique() > 1
            if is_several.sum() > 1:  # one week may lie in two years
                assert key.ranks is not None
                raise wraps(key, key.ranks[is_several.idxmax()] % 1000)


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
        coarsest, stamps = calendar(keys, examples) or (keys, None)
        if stamps is None:
            coarsest = [unwrapped(coarsest[0]), *coarsest[1:]]
        order = np.lexsort([_of_rows(key, examples) for key in coarsest[::-1]])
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
