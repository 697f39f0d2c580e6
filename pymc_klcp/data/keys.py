"""A column or an index that may tell the time: its labels, and their order.

A name counts only as a whole, whatever its case and spaces.
"""

import datetime as dt
import itertools
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..errors import DataError, warn
from .columns import folded
from .times import MONTHS, Times, read_times, start_of, times_of_numbers

# From the coarsest.
_UNITS = {name: name for name in ("year", "quarter", "month", "week", "day", "hour")}
_UNITS |= dict.fromkeys(["isoweek", "weekofyear", "weeknumber"], "week") | {"isoyear": "year"}
_DATE_NAMES = {"date", "dates", "datetime", "timestamp", "ds"}
_CYCLES = {
    "quarter": [(1, 4)],
    "month": [(1, 12)],
    "week": [(1, 52), (1, 53), (0, 51), (0, 52), (0, 53)],
    "day": [(1, last) for last in (28, 29, 30, 31, 365, 366)],
    "hour": [(0, 23), (1, 24)],
}
_TOTAL = re.compile(
    r"((grand|sub|overall|period)[ -]?)?(totals?|sum|average|mean|all|gesamt|summe)\b.{0,20}$"
)
_MOST_STRAYS, _MOST_FIELDS = 0.2, 6


def unit_of(name: Any) -> str | None:
    return _UNITS.get(folded(name))


def names_a_date(name: Any) -> bool:
    """Even numbers under such a name are times. Under "time" or "day" they may be durations."""
    return folded(name) in _DATE_NAMES


def names_a_time(name: Any) -> bool:
    return names_a_date(name) or folded(name) in ("time", "period", "epoch", *_UNITS)


def is_total(value: Any) -> bool:
    return isinstance(value, str) and bool(_TOTAL.match(value.strip(" *:").casefold()))


def are_years(numbers: np.ndarray) -> bool:
    return bool(len(numbers) and numbers.min() >= 1000 and numbers.max() < 3000)


class Key(NamedTuple):
    name: Any
    labels: pd.Index
    """Distinct, in the order of the table."""
    codes: np.ndarray
    """For each row, its label's place; -1 where it has none."""
    is_stray: np.ndarray
    """For each label, whether it is unlike the others, as "Total" is among dates."""
    ranks: np.ndarray | None = None
    """Numbers in the order of the labels; None where they have none."""
    stamps: Sequence[Any] | None = None
    unit: str | None = None
    """That of `ranks`, where those count years, or parts of one."""
    is_time: bool = False
    reading: int | None = None
    is_doubtful: bool = False
    """Its labels look like dates, and we cannot tell their order."""

    @property
    def title(self) -> str:
        return "The index" if self.name is None else f"The column {self.name!r}"

    @property
    def has_label(self) -> np.ndarray:
        return ~np.append(self.is_stray, True)[self.codes]

    def ranks_of(self, rows: np.ndarray) -> np.ndarray:
        assert self.ranks is not None
        return self.ranks[self.codes[rows]]

    def note_any_doubt(self) -> None:
        """For labels that are taken in the table's order."""
        labels = self.labels[~self.is_stray]
        if self.is_doubtful:
            warn(
                f"{self.title} holds labels such as {labels[0]!r}, whose order in time is not "
                "certain. They were taken in the order of the table. If they are dates, convert "
                "them with pd.to_datetime(..., format=)."
            )
        elif len(labels) > 3 and _falls(labels):
            warn(
                f"{self.title} falls from {labels[0]} to {labels[-1]}, and was taken in that "
                "order. If the table has the newest first, turn it over, or pass the time as by=."
            )


def _falls(labels: pd.Index) -> bool:
    if labels.dtype.kind in "iuf":
        return labels.is_monotonic_decreasing
    numbers = (tuple(map(int, re.findall(r"\d{1,18}", str(each)))) for each in labels)
    return all(first > second > () for first, second in itertools.pairwise(numbers))


def read_key(name: Any, column: Any, reading: int | None) -> Key:
    """Raises TypeError for values that cannot be labels."""
    dtype = getattr(column, "dtype", None)
    index = pd.Index(column.astype(float) if dtype == np.float16 else column, tupleize_cols=False)
    if index.dtype == "category" or isinstance(index.dtype, pd.ArrowDtype):
        index = pd.Index(index.tolist(), tupleize_cols=False)
    is_text = index.dtype.kind in "OUT" and not isinstance(index, pd.PeriodIndex)
    if is_text and any(type(each) is dt.datetime and each.tzinfo for each in index[:8]):
        # Python takes the two times of a repeated hour for one.
        same = [pd.Timestamp(each) if type(each) is dt.datetime else each for each in index]
        codes = pd.factorize(np.array(same, dtype=object))[0]
        labels = index[np.unique(codes, return_index=True)[1][int((codes < 0).any()) :]]
    else:
        codes, labels = index.factorize()
    is_stray = np.zeros(len(labels), dtype=bool)
    if is_text:
        is_stray |= np.array([_is_no_label(each, name) for each in labels.tolist()], dtype=bool)
    key = _ordered(Key(name, labels, codes, is_stray), reading)
    if isinstance(dtype, pd.CategoricalDtype) and dtype.ordered:
        return key._replace(ranks=dtype.categories.get_indexer(labels))
    return key


def _is_no_label(value: Any, name: Any) -> bool:
    """A blank, a total, or the header again where two files were joined."""
    return isinstance(value, str) and (not value.strip() or value == name or is_total(value))


def _ordered(key: Key, reading: int | None) -> Key:
    """By the times that its labels spell, or else their numbers."""
    labels = key.labels[~key.is_stray] if key.is_stray.any() else key.labels
    is_named = names_a_time(key.name)
    times = read_times(_with_leading_zeros(labels) if is_named else labels, key.title, reading)
    if times and (~times.is_read).sum() <= max(_MOST_STRAYS * len(labels), len(labels) > 2):
        return _with(key, times)._replace(is_time=True)
    numbers, unit = _numbers(labels, unit_of(key.name))
    if numbers is not None:
        is_read = ~np.isnan(numbers)
        may_count = is_named and (unit in (None, "day") or numbers[is_read].min() > 1e5)
        if (stamps := times_of_numbers(numbers, may_count)) is not None:
            return _with(key, Times(stamps.asi8, stamps, is_read))._replace(is_time=True)
        if labels.dtype.kind in "iufm" or is_named or unit or are_years(numbers[is_read]):
            is_exact = labels.dtype in (np.int64, np.uint64)
            ranks = labels.to_numpy() if is_exact else np.nan_to_num(numbers)
            is_part = not (unit == "week" and ranks.max() > 190_000)  # 202452 holds its year
            return _with(key, Times(ranks, None, is_read))._replace(unit=unit if is_part else None)
    elif (fields := _fields_of_dates(labels.tolist(), is_named)) is not None:
        if (ranks := _as_listed(fields)) is None:
            return key._replace(is_doubtful=True)
        return _with(key, Times(ranks, None, ranks >= 0))._replace(is_time=True)
    # Among names, only a row that calls itself the total is none.
    is_stray = key.is_stray.copy()
    is_stray[key.is_stray] = [
        bool(re.fullmatch(r"(?i)\W*((grand )?total)?\W*", each)) for each in key.labels[is_stray]
    ]
    return key._replace(is_stray=is_stray)


def _with(key: Key, times: Times) -> Key:
    """`times` are those of the labels that are not strays."""
    ranks, stamps, is_read, reading = times
    if key.is_stray.any():
        places = np.maximum(np.cumsum(~key.is_stray) - 1, 0)
        ranks, is_read = ranks[places], is_read[places] & ~key.is_stray
        stamps = None if stamps is None else [stamps[at] for at in places]
    return key._replace(ranks=ranks, stamps=stamps, is_stray=~is_read, reading=reading)


def _with_leading_zeros(labels: pd.Index) -> pd.Index:
    """A date such as 01022024 loses its first digit when it is read as a number."""
    if labels.dtype.kind not in "iu" or not len(labels):
        return labels
    numbers = labels.to_numpy(np.int64)
    is_date = (numbers > 1e6) & (numbers < 32e6) & np.isin(numbers % 10_000 // 100, (19, 20))
    return pd.Index([f"{each:08d}" for each in numbers]) if is_date.all() else labels


def _numbers(labels: pd.Index, unit: str | None) -> tuple[np.ndarray | None, str | None]:
    """Numbers however they are held, with the unit that their name or their text gives."""
    if not len(labels) or labels.dtype.kind in "bcM":
        return None, None
    if labels.dtype.kind in "iufm":
        return np.asarray(labels.asi8 if labels.dtype.kind == "m" else labels, dtype=float), unit
    texts = [str(each).strip().casefold() for each in labels.tolist()]
    if all(months := [MONTHS.get(text.rstrip(".")) for text in texts]):
        return np.array(months, dtype=float), "month"
    if all(re.fullmatch(r"(q|w|wk|cw|kw|week) ?\d\d?", text) for text in texts):
        numbers = np.array([re.sub(r"\D", "", text) for text in texts], dtype=float)
        return numbers, "quarter" if texts[0][0] == "q" else "week"
    if all(re.fullmatch(r"\d\d?(:\d\d){1,2}", text) for text in texts):
        spans = pd.to_timedelta([text + ":00" * (2 - text.count(":")) for text in texts])
        return spans.total_seconds().to_numpy() / 3600, "hour"
    numbers = pd.to_numeric(pd.Series(texts, dtype=object), errors="coerce").to_numpy(dtype=float)
    allowed = max(_MOST_STRAYS * len(texts), 1) if unit and len(texts) > 2 else 0
    return (numbers, unit) if np.isnan(numbers).sum() <= allowed else (None, None)


def _fields_of_dates(labels: list, is_named: bool) -> np.ndarray | None:
    """The numbers in text that looks like dates, though it has no year or a spelling of its own."""
    rows, has_months = list[list[int]](), True
    for label in labels:
        words = re.findall(r"\d{1,9}|[^\W\d_]+", label.casefold()) if isinstance(label, str) else []
        rows.append([MONTHS.get(w) or int(w) for w in words if w.isdecimal() or w in MONTHS])
        has_months &= not MONTHS.keys().isdisjoint(words)
        if not 2 <= len(rows[-1]) == len(rows[0]) <= _MOST_FIELDS:
            return None
    has_years = any(min(field) >= 1900 and max(field) < 2100 for field in zip(*rows, strict=True))
    return np.array(rows) if len(rows) > 1 and (is_named or has_months or has_years) else None


def _as_listed(fields: np.ndarray) -> np.ndarray | None:
    """The table's order or its reverse, if the fields rise in just one, by some order of rank."""
    has_year, fields = fields.max() >= 1900, fields[:, np.ptp(fields, axis=0) > 0]
    if not has_year and len(fields) < 3 and fields.shape[1] > 1:
        return np.arange(len(fields))
    wraps, ways = int(not has_year and len(fields) > 4), set()  # as from December to January
    for columns in itertools.permutations(range(fields.shape[1])) if fields.size else ():
        steps = np.diff(np.unique(fields[:, columns], axis=0, return_inverse=True)[1].ravel())
        ways |= {way for way in (1, -1) if np.count_nonzero(way * steps <= 0) <= wraps}
    return np.arange(len(fields))[:: ways.pop()] if len(ways) == 1 else None


def unwrapped(key: Key) -> Key:
    """Week numbers and the like that pass the end of a year, in their true order."""
    cycles = _CYCLES.get(key.unit or "")
    if key.ranks is None or not cycles or not key.has_label.any():
        return key
    rows = key.ranks_of(key.has_label)
    walk, levels = rows[np.append(True, rows[1:] != rows[:-1])], np.unique(rows)
    if (levels[0], levels[-1]) not in cycles or len(levels) < 3:
        return key
    steps, gaps = np.diff(walk), np.diff(levels)
    if np.count_nonzero(steps < 0) > np.count_nonzero(steps > 0):  # the newest are first
        walk, steps = walk[::-1], -steps[::-1]
    falls, first = np.flatnonzero(steps < 0), levels[0]
    if key.unit != "hour" and np.count_nonzero(gaps > 1) == 1 and gaps.max() > 2 and len(falls):
        first = levels[gaps.argmax() + 1]
    elif len(falls) and walk[0] > walk[-1] and (np.diff(pd.unique(walk)) < 0).sum() == 1:
        is_round_again = len(falls) > 1 and (walk[falls] == levels[-1]).all()
        first = levels[0] if is_round_again else walk[0]
    is_chain = len(falls) and (steps[falls] == levels[0] - levels[-1]).all()
    if is_chain and first == levels[0] and (walk[0], walk[-1]) != (levels[0], levels[-1]):
        raise wraps(key, walk[0])
    return key._replace(ranks=key.ranks + (key.ranks < first) * (levels[-1] + 1))


def wraps(key: Key, number: float) -> DataError:
    return DataError(
        f"{key.title} comes round to {number:g} more than once, so different {key.unit}s would be "
        f"taken for one period. Add the year or the date, as in by=['year', {key.name!r}]. If they "
        f"are one period, sort the rows by {key.name!r}."
    )


def combined(keys: Sequence[Key], rows: np.ndarray) -> tuple[list[Key], list[Any] | None] | None:
    """Columns such as year and month, the coarsest first, with the time of each of these rows."""

    def role(key: Key) -> str | None:
        is_years = not key.is_time and are_years(key.ranks_of(rows))
        return "date" if key.is_time else key.unit or ("year" if is_years else None)

    keys = sorted(keys, key=lambda key: ["date", *_UNITS, None].index(role(key)))
    parts = {role(key): key.ranks_of(rows).tolist() for key in keys}
    if len(parts) < len(keys) or None in parts:
        is_year_and_part = list(parts) == ["year", None] and max(parts[None]) <= 366
        return (keys, None) if is_year_and_part and keys[0].unit == "year" else None
    if "date" in parts and keys[0].stamps is not None:
        parts["date"] = [keys[0].stamps[code] for code in keys[0].codes[rows]]
    try:
        each_row = zip(*parts.values(), strict=True)
        return keys, [_time_of(dict(zip(parts, own, strict=True))) for own in each_row]
    except (KeyError, ValueError, TypeError):
        return keys, None


def _time_of(parts: dict[Any, Any]) -> pd.Timestamp:
    hours = pd.Timedelta(hours=parts.get("hour", 0))
    if "date" in parts:
        if not isinstance(parts["date"], pd.Timestamp) or set(parts) != {"date", "hour"}:
            raise ValueError
        return parts["date"] + hours
    year, day = int(parts["year"]), int(parts.get("day", 1))
    for unit in ("week", "month", "quarter"):
        if unit in parts:
            return pd.Timestamp(start_of(year, unit[0], int(parts[unit]), day)) + hours
    return pd.Timestamp(year, 1, 1) + pd.Timedelta(days=day - 1) + hours
