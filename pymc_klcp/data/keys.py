"""A column or an index that may tell the time: its labels, and their order."""

import datetime as dt
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..errors import DataError, warn
from .fields import order_of
from .times import MONTHS, read_times, start_of, times_of_numbers
from .values import is_blank

_UNITS = {
    "year": "year years yr isoyear jahr",
    "quarter": "quarter qtr",
    "month": "month mon monat",
    "week": "week wk isoweek weekofyear woy kw woche",
    "day": "day doy dayofyear tag",
    "hour": "hour hr",
}
_DATE = {"date", "dates", "timestamp", "datetime", "datum"}
_TIME = _DATE | {"time", "ds", "ts", "dt", "epoch"}
_FILLERS = {"iso", "of", "no", "nr", "num", "number", "name", "calendar", "utc", "local", "unix"}
_FILLERS |= {"s", "ms", "us", "ns", "key", "id"}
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
_NUMBERED = re.compile(r"(q|w|wk|cw|kw|week) ?(\d\d?)$")
_MOST_STRAYS = 0.2


def words_of(name: Any) -> list[str]:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name) if isinstance(name, str) else ""
    return re.findall(r"[^\W\d_]+", spaced.casefold())


def unit_of(name: Any) -> str | None:
    """The unit that a name gives, as "ISO week" and "day_of_year" do."""
    words = words_of(name)
    words = words[: words.index("of")] if "of" in words and words[-1] != "week" else words
    words = [word for word in words if word not in _FILLERS]
    return next(
        (u for u, own in _UNITS.items() if len(words) == 1 and words[0] in own.split()), None
    )


def is_plain_time(name: Any) -> bool:
    """Whether it is named as the table's own time would be, and not as a date of something."""
    words = {word for word in words_of(name) if word not in _FILLERS}
    return bool(unit_of(name)) or (bool(words) and words <= _TIME | {"period", "when"})


def mentions_time(name: Any) -> bool:
    words = words_of(name)
    return is_plain_time(name) or words[-1:] == ["at"] or not _TIME.isdisjoint(words)


def _names_a_time(name: Any) -> bool:
    return mentions_time(name) or any(map(unit_of, words_of(name)))


def names_a_date(name: Any) -> bool:
    """Numbers under such a name are in the order of time; under "time" they may be durations."""
    return is_plain_time(name) and not _DATE.isdisjoint(words_of(name))


def is_total(value: Any) -> bool:
    return isinstance(value, str) and bool(_TOTAL.match(value.strip(" *:").casefold()))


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
        return title_of(self.name)

    def note_any_doubt(self) -> None:
        if self.is_doubtful:
            warn(
                f"{self.title} holds labels such as {self.labels[0]!r}, whose order in time is not "
                "certain. They were taken in the order of the table. If they are dates, convert "
                "them with pd.to_datetime(..., format=)."
            )

    @property
    def has_label(self) -> np.ndarray:
        return ~np.append(self.is_stray, True)[self.codes]


def title_of(name: Any) -> str:
    return "The index" if name is None else f"The column {name!r}"


def _plain_index(column: Any) -> pd.Index:
    if getattr(column, "dtype", None) == np.float16:
        column = np.asarray(column, dtype=float)
    index = pd.Index(column, tupleize_cols=False)
    if isinstance(index.dtype, pd.ArrowDtype) and index.dtype.kind in "mM":
        index = pd.Index(index.tolist())
    return pd.Index(index.astype(object).tolist()) if index.dtype == "category" else index


def read_key(name: Any, column: Any, reading: int | None) -> Key:
    """Raises TypeError for values that cannot be labels."""
    index = _plain_index(column)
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
    key = Key(name, labels, codes, is_stray)
    if getattr(dtype := getattr(column, "dtype", None), "ordered", False):
        return _timed(key, reading)._replace(ranks=dtype.categories.get_indexer(labels))  # type: ignore[union-attr]
    return _timed(key, reading)


def _is_no_label(value: Any, name: Any) -> bool:
    """A blank, a total, or the header again where two files were joined."""
    return isinstance(value, str) and (not value.strip() or value == name or is_total(value))


def _timed(key: Key, reading: int | None) -> Key:
    places = np.flatnonzero(~key.is_stray)
    labels = key.labels[places] if key.is_stray.any() else key.labels

    def spread(values: Any, filler: Any = 0) -> Any:
        if len(places) == len(key.labels):
            return values
        whole = np.full(len(key.labels), filler, dtype=object if filler is None else values.dtype)
        whole[places] = list(values)
        return whole

    times = read_times(_with_leading_zeros(labels, key.name), key.title, reading)
    if times and (~times.is_read).sum() <= max(_MOST_STRAYS * len(labels), len(labels) > 2):
        stamps = None if times.stamps is None else spread(times.stamps, None)
        is_stray = ~spread(times.is_read, False)
        return key._replace(
            is_stray=is_stray,
            ranks=spread(times.keys),
            stamps=stamps,
            is_time=True,
            reading=times.reading,
        )
    numbers, unit = _numbers(labels, unit_of(key.name))
    if numbers is None:
        if order := order_of(labels.tolist(), _names_a_time(key.name)):
            if order.ranks is None:
                return key._replace(is_doubtful=True)
            return key._replace(ranks=spread(order.ranks), is_time=True)
        # Among names, only a row that calls itself the total is none.
        is_name = [
            not (is_blank(v) or re.fullmatch(r"(?i)\W*(grand )?total\W*", str(v)))
            for v in key.labels[key.is_stray]
        ]
        is_stray = key.is_stray.copy()
        is_stray[key.is_stray] = np.logical_not(is_name)
        return key._replace(is_stray=is_stray)
    is_read = ~np.isnan(numbers)
    is_named = mentions_time(key.name) and (unit in (None, "day") or numbers[is_read].min() > 1e5)
    stamps = times_of_numbers(numbers, is_named) if is_read.all() else None
    if stamps is not None:
        return key._replace(ranks=spread(stamps.asi8), stamps=spread(stamps, None), is_time=True)
    is_years = is_read.any() and np.nanmin(numbers) >= 1000 and np.nanmax(numbers) < 3000
    is_ordered = labels.dtype.kind in "iufm" or unit or mentions_time(key.name) or is_years
    if unit == "week" and is_read.any() and np.nanmin(numbers) > 190_000:
        unit = None  # with its year, as in 202452
    ranks = labels.to_numpy() if labels.dtype in (np.int64, np.uint64) else np.nan_to_num(numbers)
    key = key._replace(is_stray=~spread(is_read, False), unit=unit)
    return key._replace(ranks=spread(ranks)) if is_ordered else key


def _with_leading_zeros(labels: pd.Index, name: Any) -> pd.Index:
    """A date such as 01022024 loses its first digit when it is read as a number."""
    if labels.dtype.kind not in "iu" or not len(labels) or not mentions_time(name):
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
    if all(found := [_NUMBERED.match(text) for text in texts]):
        numbers = np.array([each[2] for each in found if each], dtype=float)
        return numbers, "quarter" if texts[0][0] == "q" else "week"
    if all(found := [re.fullmatch(r"(\d\d?):(\d\d)(?::(\d\d))?", text) for text in texts]):
        parts = np.array([each.groups("0") for each in found if each], dtype=float)
        return parts @ [1, 1 / 60, 1 / 3600], "hour"
    numbers = pd.to_numeric(pd.Series(texts, dtype=object), errors="coerce").to_numpy(dtype=float)
    allowed = max(_MOST_STRAYS * len(texts), 1) if unit and len(texts) > 2 else 0
    return (numbers, unit) if np.isnan(numbers).sum() <= allowed else (None, None)


def unwrapped(key: Key) -> Key:
    """Week numbers and the like that pass the end of a year, in their true order."""
    cycles = _CYCLES.get(key.unit or "")
    if key.ranks is None or not cycles or not key.has_label.any():
        return key
    rows = key.ranks[key.codes[key.has_label]]
    walk, levels = rows[np.append(True, rows[1:] != rows[:-1])], np.unique(rows)
    if (levels[0], levels[-1]) not in cycles or len(levels) < 2:
        return key
    firsts = walk[np.sort(np.unique(walk, return_index=True)[1])]
    for own, first in ((walk, firsts), (walk[::-1], firsts[::-1])):
        falls = np.flatnonzero(own[1:] < own[:-1])
        is_chain = (own[falls] == levels[-1]).all() and (own[falls + 1] == levels[0]).all()
        if len(falls) and is_chain and len(levels) > 2 and (np.diff(own) > 0).sum() > len(falls):
            if len(falls) == 1 and own[0] > own[-1]:
                return key._replace(ranks=key.ranks + (key.ranks < own[0]) * (levels[-1] + 1))
            if own[0] > levels[0] or own[-1] < levels[-1]:
                raise wraps(key, own[0])
        if len(falls) > 1 and (np.diff(first) < 0).sum() == 1 and first[0] > first[-1] + 1:
            return key._replace(ranks=key.ranks + (key.ranks < first[0]) * (levels[-1] + 1))
    gaps = np.diff(levels)
    is_shuffled = (np.diff(walk) < 0).any() and (np.diff(walk) > 0).any()
    has_one_gap = len(levels) > 3 and gaps.max() > 2 and (gaps > 1).sum() == 1
    if key.unit != "hour" and is_shuffled and has_one_gap:
        start = levels[gaps.argmax() + 1]
        return key._replace(ranks=key.ranks + (key.ranks < start) * (levels[-1] + 1))
    return key


def wraps(key: Key, number: float) -> DataError:
    return DataError(
        f"{key.title} comes round to {number:g} more than once, so different {key.unit}s would be "
        f"taken for one period. Add the year or the date, as in by=['year', {key.name!r}]. If they "
        f"are one period, sort the rows by {key.name!r} and drop any year column."
    )


def calendar(keys: Sequence[Key], rows: np.ndarray) -> tuple[list[Key], list[Any] | None] | None:
    """Columns such as year and month, the coarsest first, with the time of each of these rows."""
    if any(key.ranks is None for key in keys):
        return None
    values = {id(key): key.ranks[key.codes[rows]] for key in keys if key.ranks is not None}

    def role(key: Key) -> str | None:
        own = values[id(key)]
        is_years = not key.is_time and len(own) and own.min() >= 1000 and own.max() < 3000
        return "date" if key.is_time else key.unit or ("year" if is_years else None)

    order = ["date", *_UNITS, None]
    keys = sorted(keys, key=lambda key: order.index(role(key)))
    roles = [role(key) for key in keys]
    if None in roles:
        is_year_and_part = roles == ["year", None] and values[id(keys[1])].max() <= 366
        return (keys, None) if is_year_and_part and keys[0].unit == "year" else None
    if len(set(roles)) < len(roles):
        return None
    parts = {unit: values[id(key)].tolist() for unit, key in zip(roles, keys, strict=True)}
    if "date" in parts and keys[0].stamps is not None:
        parts["date"] = [keys[0].stamps[code] for code in keys[0].codes[rows]]
    try:
        stamps = [
            _time_of(dict(zip(parts, each, strict=True)))
            for each in zip(*parts.values(), strict=True)
        ]
    except (KeyError, ValueError, TypeError):
        return keys, None
    return keys, stamps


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
