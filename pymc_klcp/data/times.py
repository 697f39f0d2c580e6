"""The times that labels spell. The labels themselves stay as the user wrote them."""

import datetime as dt
import functools
import re
from collections import defaultdict
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..errors import DataError

DATES = (dt.date, pd.Period, np.datetime64)
DAY_FIRST, MONTH_FIRST, YEAR_FIRST = READINGS = range(3)
_NAMES = "january february march april may june july august september october november december"
MONTHS = {n[:size]: at for at, n in enumerate(_NAMES.split(), 1) for size in (3, None)} | {
    "sept": 9
}

# By the shape of a day's text: Y is four digits, j three, n fewer, and b a month's name. A shape
# that can be read in several ways has a format for each of the READINGS.
_FORMATS: dict[str, str | tuple[str | None, ...]] = {
    "Y n n": "%Y %m %d",
    "n n Y": ("%d %m %Y", "%m %d %Y", None),
    "n n n": ("%d %m %y", "%m %d %y", "%y %m %d"),
    "n b Y": "%d %m %Y",
    "b n Y": "%m %d %Y",
    "Y b n": "%Y %m %d",
    "n b n": "%d %m %y",
    "b n n": "%m %d %y",
    "b-n": "%m %y",  # as a spreadsheet writes a month; "Jan 24" is a day of some year
    **dict.fromkeys(["Y n", "Y b"], "%Y %m"),
    **dict.fromkeys(["n Y", "b Y"], "%m %Y"),
    "Y m n": "%Y m %m",
    "Y j": "%Y %j",
}
_PART_OF_A_YEAR = re.compile(r"Y [wqh] n( n)?|[wqh] n [Yn]|n [qh] [Yn]|n [wqh] n")
_UNITS = dict.fromkeys(["week", "wk", "cw", "kw"], "w") | {"quarter": "q"}
_FILLER = re.compile(
    r"^week (of|ending|starting)|^fy|(?<=\d)(st|nd|rd|th)\b|\bat\b|[年月日]"
    r"|\b(mon|tue|wed|thu|fri|sat|sun)[a-z]*\b|(?<=-\d\d)/\d{4}-\d\d-\d\d$"
)
_TIME_OF_DAY = re.compile(
    r"(?:(?<=\d)[t_:]| )((?:\d\d?(?::\d\d){1,2}(?:\.\d+)?(?: ?[ap]m)?|\d\d? ?[ap]m)"
    r"(?: ?(?:z|utc|gmt|[+-]\d\d(?::?\d\d)?))?)(?= |$)"
)
_RUN_TOGETHER = re.compile(r"(\d\d)(\d\d)((?:19|20)\d\d)|([12]\d{3})(\d\d)(\d\d)")
_VERSION = re.compile(r"\d{4}\.\d+|(\d\.\d+|\d+\.\d)\.\d\d?")
_COMPACT = {6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
# Times as counts: the origin, the unit, and the least and greatest count that is taken for one.
_COUNTS = [("1899-12-30", "D", 2e4, 6e4)] + [
    ("1970-01-01", unit, 3e8 * 1000**at, 4.2e9 * 1000**at)
    for at, unit in enumerate(["s", "ms", "us", "ns"])
]

Readings = tuple[pd.Timestamp | None, ...]


class Times(NamedTuple):
    keys: np.ndarray
    """Whole numbers in the order of the times; anything where a label is no time."""
    stamps: Sequence[Any] | None
    """None where only the order is certain."""
    is_read: np.ndarray
    reading: int | None = None
    """The order of day, month and year, if these labels settle it."""


def stamp_of(date: Any) -> pd.Timestamp:
    return date.start_time if isinstance(date, pd.Period) else pd.Timestamp(date)


def start_of(year: int, unit: str, part: int, day: int = 1) -> dt.date:
    """Of a half, quarter, month or week."""
    if unit != "w":
        return dt.date(year, (part - 1) * {"h": 6, "q": 3, "m": 1}[unit] + 1, day)
    start = dt.date.fromisocalendar(year, 1, day) + dt.timedelta(weeks=part - 1)
    if start.isocalendar().year == year:
        return start
    if day > 1 or part not in (0, 53):
        raise ValueError
    # Other calendars have these weeks. They go between the ISO ones, whose dates are taken.
    return start + dt.timedelta(days=-2 if part else 6)


def _shape_of(text: str) -> tuple[str, str]:
    """A day's shape, and its words with a number for the month."""
    text = _FILLER.sub(" ", text).strip(" ,")
    if found := _RUN_TOGETHER.fullmatch(text):
        text = " ".join(filter(None, found.groups()))
    if _VERSION.fullmatch(text) or re.search(r"[^\w\-/.,' ]", text):
        return "", text
    words = [_UNITS.get(word, word) for word in re.findall(r"\d+|[^\W\d_]+", text)]
    kinds = {1: "n", 2: "n", 3: "j", 4: "Y"}
    shape = [kinds.get(len(w), "?") if w.isdigit() else "b" if w in MONTHS else w for w in words]
    separator = "-" if re.fullmatch(r"[a-z]+ ?[-']\d\d", text) else " "
    return separator.join(shape), " ".join(str(MONTHS.get(word, word)) for word in words)


def _part_of_a_year(shape: str, text: str) -> str | None:
    numbers = re.findall(r"\d+", text)
    year = numbers.pop(0 if shape[0] == "Y" or shape == "n w n" else -1)
    try:
        year_number = pd.to_datetime(year, format="%Y" if len(year) == 4 else "%y").year
        return str(start_of(year_number, re.findall("[wqh]", shape)[0], *map(int, numbers)))
    except ValueError:
        return None


def _days(texts: set[str]) -> dict[str, tuple[str | None, ...]]:
    """In ISO's spelling, under each reading. Texts that spell no day are left out."""
    by_shape, days = defaultdict[str, dict](dict), dict[str, tuple[str | None, ...]]()
    for text in texts:
        shape, words = _shape_of(text)
        by_shape[shape][text] = words
    for shape, own in by_shape.items():
        if formats := _FORMATS.get(shape):
            formats = (formats,) * len(READINGS) if isinstance(formats, str) else formats
            read = {each: _parsed(list(own.values()), each) for each in set(formats)}
            days |= zip(own, zip(*[read[each] for each in formats], strict=True), strict=True)
        elif _PART_OF_A_YEAR.fullmatch(shape):
            days |= {
                k: (_part_of_a_year(shape, words),) * len(READINGS) for k, words in own.items()
            }
    return days


def _parsed(texts: list[str], pattern: str | None) -> list[str | None]:
    if pattern is None:
        return [None] * len(texts)
    days = pd.to_datetime(texts, format=pattern, errors="coerce").to_numpy("M8[D]").astype(str)
    return [day if day[0] in "12" else None for day in days.tolist()]


@functools.lru_cache(8)  # the streams of a fleet mostly share their dates
def _readings_of_texts(texts: tuple[str, ...]) -> list[Readings]:
    parts = [_TIME_OF_DAY.split(" ".join(text.lower().split()), maxsplit=1) for text in texts]
    pairs = [(own[0] + own[2], own[1].upper()) if own[1:] else (own[0], "") for own in parts]
    days, readings = _days({day for day, _ in pairs}), []
    for day, time in pairs:
        own = days.get(day, (None,) * len(READINGS))
        try:
            stamps = {each: each and pd.Timestamp(f"{each} {time}".strip()) for each in set(own)}
        except ValueError:
            stamps = {}
        readings.append(tuple(map(stamps.get, own)))
    return readings


def _readings(labels: Sequence[Any]) -> list[Readings]:
    texts = tuple(each if isinstance(each, str) and len(each) < 64 else "" for each in labels)
    return [
        (stamp_of(label),) * len(READINGS) if isinstance(label, DATES) else own
        for label, own in zip(labels, _readings_of_texts(texts), strict=True)
    ]


def moment(label: Hashable, reading: int | None) -> tuple[pd.Timestamp | None, int | None]:
    """The time that one label spells, if that is certain, and the reading from now on."""
    if isinstance(label, int | np.integer) and 19_000_000 < label < 22_000_000:
        times = times_of_numbers(np.array([label], dtype=float), False)
        return None if times is None else times[0], reading
    if not isinstance(label, str) or _is_two_years(label):
        return None, reading
    [stamps] = _readings([label])
    if reading is not None and stamps[reading] is not None:
        return stamps[reading], reading
    valid = [at for at in READINGS if stamps[at] is not None]
    if len({stamps[at] for at in valid}) != 1:
        return None, reading
    return stamps[valid[0]], valid[0] if len(valid) == 1 else reading


def _is_two_years(label: Any) -> bool:
    """As "2011/12" may be, which is a month only among other months."""
    found = isinstance(label, str) and re.fullmatch(r"(\d{4})[-/](\d\d)", label.strip())
    return bool(found and (int(found[1]) + 1) % 100 == int(found[2]))


def is_even(keys: np.ndarray) -> bool:
    """Whether most gaps are the least one, but for the lengths of months."""
    gaps = np.diff(np.unique(keys))
    return len(gaps) >= 2 and gaps.max() <= 4.2 * np.median(gaps) <= 4.2 * 1.2 * gaps.min()


def is_monotonic(keys: np.ndarray) -> bool:
    return bool((keys[1:] >= keys[:-1]).all() or (keys[1:] <= keys[:-1]).all())


def read_times(labels: pd.Index, name: str, reading: int | None) -> Times | None:
    """Of distinct labels, in the order of the table. None if none is a date or the text of one."""
    if isinstance(labels, pd.DatetimeIndex | pd.PeriodIndex):
        stamps = labels if isinstance(labels, pd.DatetimeIndex) else labels.start_time
        return Times(labels.asi8, stamps, np.ones(len(labels), dtype=bool))
    items = labels.tolist()
    # The first few tell, so that a column of free text costs nothing.
    if labels.dtype.kind in "biufcm" or not any(map(any, _readings(items[:8]))):
        return None
    if len(items) > 1 and all(map(_is_two_years, items)):
        years = np.array([int(each.strip()[:4]) for each in items])
        return Times(years, None, np.ones(len(items), dtype=bool))
    columns = list(zip(*_readings(items), strict=True))
    counts = [sum(map(bool, stamps)) for stamps in columns]
    best = [at for at in READINGS if counts[at] == max(counts)]
    if len(best) > 1 and all(columns[at] == columns[best[0]] for at in best):
        times = _times(columns[best[0]], None)
    else:
        candidates = [_times(columns[at], at) for at in ([reading] if reading in best else best)]
        times = _likeliest(candidates, items, name)
    _refuse_unclear(times, items, name)
    return times


def _times(stamps: Readings, reading: int | None) -> Times:
    keys = np.array([stamp and stamp.to_datetime64() for stamp in stamps], dtype="M8[us]")
    return Times(keys.astype(np.int64), stamps, ~np.isnat(keys), reading)


def _likeliest(candidates: list[Times], items: list, name: str) -> Times:
    """Dates that are evenly spaced, or in order, in only one way are meant in that way."""
    for holds in (is_even, lambda keys: len(keys) > 3 and is_monotonic(keys)):
        candidates = [c for c in candidates if holds(c.keys[c.is_read])] or candidates
    first, *others = candidates
    if not (others := [each for each in others if each.stamps != first.stamps]):
        return first
    if all(np.array_equal(first.keys.argsort(), each.keys.argsort()) for each in others):
        return first._replace(stamps=None, reading=None)
    at = int(np.argmax(first.keys != others[0].keys))
    raise DataError(
        f"{name} holds dates such as {items[at]!r}, whose order depends on whether the day or the "
        "month comes first. Say which with pd.to_datetime(..., format=), as in '%d/%m/%Y'."
    )


def _refuse_unclear(times: Times, items: list, name: str) -> None:
    pairs = [pair for pair in zip(times.stamps or (), items, strict=False) if pair[0]]
    by_year = {stamp.year: item for stamp, item in pairs}
    # Years of two digits are read as 1969 to 2068, which cuts a series that spans either end.
    is_cut = max(np.diff(sorted(by_year)), default=0) >= 50
    if is_cut and isinstance(item := by_year[max(by_year)], str) and str(max(by_year)) not in item:
        raise DataError(
            f"{name} holds {item!r} and {by_year[min(by_year)]!r}, whose centuries are not "
            "certain. Convert them with pd.to_datetime(..., format=), and set the century."
        )
    if len(naive := {stamp.tzinfo is None: item for stamp, item in pairs}) > 1:
        raise DataError(
            f"{name} holds {naive[True]!r} with no time zone, and {naive[False]!r} with one. Give "
            "all of them one, or none."
        )


def times_of_numbers(numbers: np.ndarray, is_named: bool) -> pd.DatetimeIndex | None:
    """Dates such as 20240131. Under the name of a time, also epochs and spreadsheets' days."""
    if not len(numbers) or not np.isfinite(numbers).all() or numbers.min() < 20_000:
        return None
    low, high = numbers.min(), numbers.max()
    pattern = _COMPACT.get(len(f"{high:.0f}"))
    if pattern and not (numbers % 1).any() and all("19" <= f"{n:.0f}" < "22" for n in (low, high)):
        stamps = pd.to_datetime(
            numbers.astype(np.int64).astype(str), format=pattern, errors="coerce"
        )
        if not stamps.hasnans and (is_named or pattern != "%Y%m" or len(numbers) > 12):
            return stamps
    for origin, unit, least, most in _COUNTS if is_named else ():
        if least < low and high < most:
            stamps = pd.to_datetime(numbers, unit=unit, origin=origin)
            return stamps.round("s") if unit == "D" else stamps
    return None


def numbers_like(number: Any, stamp: pd.Timestamp, others: pd.DatetimeIndex) -> list | None:
    """The other times as numbers, if this number spells this time in a way that we read."""
    for pattern in (*_COMPACT.values(), "%d%m%Y", "%m%d%Y"):
        if int(stamp.strftime(pattern)) == number:
            return [type(number)(each) for each in others.strftime(pattern)]
    for origin, unit, _, _ in _COUNTS if stamp.tzinfo is None else ():
        step = pd.Timedelta(1, unit)
        if np.isclose((stamp - pd.Timestamp(origin)) / step, number, rtol=1e-9):
            return [number + type(number)((each - stamp) / step) for each in others]
    return None
