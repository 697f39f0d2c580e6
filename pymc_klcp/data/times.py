"""The times that labels spell. The labels themselves stay as the user wrote them."""

import datetime as dt
import functools
import re
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..errors import DataError

DATES = (dt.date, pd.Period, np.datetime64)
DAY_FIRST, MONTH_FIRST, YEAR_FIRST = READINGS = range(3)
_MONTHS = "january february march april may june july august september october november december"
MONTHS = {
    name[:length]: number
    for number, name in enumerate(_MONTHS.split(), 1)
    for length in (3, 4 if number == 9 else 3, None)
}
_YEAR = r"(?P<year>[12]\d{3})"
# Hours east of Greenwich. Where a name is shared, its summer time still differs by one.
_ZONES = {"z": 0, "utc": 0, "gmt": 0, "bst": 1, "cet": 1, "cest": 2, "eet": 2, "eest": 3, "jst": 9}
_ZONES |= {"est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7}
_CLOCK = re.compile(
    r"(?:^|(?<=\d)[t_]|(?<=/\d{4}):|,? (?:at )?)"
    r"(?P<time>\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[ap]m)?|\d\d? ?[ap]m|(?<=t)\d{4}(?:\d\d)?"
    r"|(?<=\d{4}-\d\d-\d\d.)\d\d(?:[-.h]\d\d(?:[-.]\d\d)?|h)?)"
    rf"(?: ?(?P<zone>{'|'.join(_ZONES)}))?(?: ?(?P<offset>[+-]\d\d(?::?\d\d)?))?"
    r"(?:\[.+\])?(?=,? |$)"
)
_WEEK_OF = re.compile(r"^(week (of|ending|starting|beginning|commencing)|w/?[bce]):? ")
_RANGE = re.compile(r"(.{8,}?) ?(?:/(?=\d{4}-)|\bto\b| - |–) ?.{8,}")
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +")
_PART = r"(?P<unit>q|h|m|w|wk|cw|kw|week|quarter|month) ?(?P<part>\d\d?)"
_PARTS_OF_A_YEAR = [
    re.compile(rf"(?:fy ?)?{_YEAR}[-/ _]?{_PART}(?:-(?P<day>[1-7]))?$"),
    re.compile(rf"{_PART}(?:[-/ _,']+|(?=\d{{4}}$))(?:fy)?(?P<year>[12]\d{{3}}|\d\d)$"),
    re.compile(r"(?P<part>\d)(?P<unit>[qh])[-/ ]?(?P<year>[12]\d{3}|\d\d)$"),
    re.compile(rf"fy ?(?P<year>\d\d)[-/ _]?{_PART}$"),
]
_EPOCHS = {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}
_COMPACT = {6: "%Y%m", 8: "%Y%m%d", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}

Readings = tuple[pd.Timestamp | None, ...]
_NONE: Readings = (None,) * len(READINGS)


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


def _year(text: str) -> int:
    return int(text) if len(text) > 2 else dt.datetime.strptime(text, "%y").year


def start_of(year: int, unit: str, part: int, day: int = 1) -> dt.date:
    """Of a half, quarter, month or week."""
    if unit in ("h", "q", "m"):
        return dt.date(year, (part - 1) * {"h": 6, "q": 3, "m": 1}[unit] + 1, day)
    if not 0 <= part <= 53:
        raise ValueError
    start = dt.date.fromisocalendar(year, 1, day) + dt.timedelta(weeks=part - 1)
    if start.isocalendar().year == year:
        return start
    if day > 1:
        raise ValueError
    # Other calendars have these weeks. They go between the ISO ones, whose dates are taken.
    return start + dt.timedelta(days=-2 if part else 6)


def _days(text: str) -> list[tuple[Any, Any, Any] | None]:
    """Year, month and day under each reading. One entry stands for all three."""
    for pattern in _PARTS_OF_A_YEAR:
        if found := pattern.match(text):
            unit = "w" if "w" in found["unit"] else found["unit"][0]
            day = int(found.groupdict().get("day") or 1)
            return [start_of(_year(found["year"]), unit, int(found["part"]), day).timetuple()[:3]]
    if found := re.fullmatch(r"(\d\d)(\d\d)((?:19|20)\d\d)", text):
        text = "-".join(found.groups())
    elif found := re.fullmatch(rf"{_YEAR}(\d\d)(\d\d)", text):
        return [(found[1], found[2], found[3])]
    parts = re.findall(r"[a-z]+|\d+", re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", text))
    numbers = [part for part in parts if part.isdigit()]
    sizes = [len(number) for number in numbers]
    if re.search(r"[^a-z\d\-/.,' _]", text) or not set(sizes) <= {1, 2, 4}:
        return [None]
    if len(parts) == len(numbers) + 1:
        month = MONTHS.get(next(part for part in parts if not part.isdigit()))
        if month is None or sizes not in ([4], [2], [4, 1], [4, 2], [1, 4], [2, 4], [1, 2], [2, 2]):
            return [None]
        if sizes == [2] and not (parts[0].isalpha() and re.search(r"[-']", text)):
            return [None]  # a day of some year, where "Jan-24" is a spreadsheet's month
        year, *days = numbers if sizes[0] == 4 else numbers[::-1]
        return [(year, month, days[0] if days else 1)]
    if len(parts) > len(numbers):
        return [None]
    if len(sizes) == 2 and sizes.count(4) == 1 and not (sizes[0] == 4 and "." in text):
        return [(*sorted(numbers, key=len, reverse=True), 1)]  # type: ignore[list-item]
    if len(sizes) != 3 or sizes[1] == 4 or sizes.count(4) > 1:
        return [None]
    first, second, third = numbers
    if sizes[0] == 4:
        return [(first, second, third)]
    if sizes[2] == 1 or (sizes[2] == 2 and "." in text and 1 in sizes):
        return [None]  # a version number
    year_first = (first, second, third) if sizes == [2, 2, 2] else None
    return [(third, second, first), (third, first, second), year_first]


def _iso_clock(found: re.Match) -> str:
    clock = found["time"].replace(",", ".")
    if clock.endswith("m"):
        clock = pd.Timestamp(f"2000-01-01 {clock}").time().isoformat()
    elif ":" not in clock:
        clock = re.sub(r"[-.h]", ":", clock.rstrip("h"))
    hours = _ZONES.get(found["zone"])
    return f"T{clock}{found['offset'] or ('' if hours is None else f'{hours:+03d}:00')}"


@functools.lru_cache(2**16)
def _readings_of_text(text: str) -> Readings:
    text = re.sub("[年月년월] ?", "-", re.sub("[日일]", "", " ".join(text.lower().split())))
    text, clock = _WEEKDAY.sub("", _WEEK_OF.sub("", text)), ""
    if (found := _RANGE.fullmatch(text)) and any(first := _readings_of_text(found[1])):
        return first
    if found := _CLOCK.search(text):
        try:
            text, clock = text[: found.start()] + text[found.end() :], _iso_clock(found)
        except ValueError:
            return _NONE

    def stamp(day: tuple | None) -> pd.Timestamp | None:
        try:
            year, month, number = day or ()
            date = dt.date(_year(str(year)), int(month), int(number))
            return pd.Timestamp(date.isoformat() + clock) if 1000 <= date.year < 3000 else None
        except ValueError:
            return None

    try:
        stamps = tuple(map(stamp, _days(text.strip(" ,-"))))
    except ValueError:
        return _NONE
    return stamps * (len(READINGS) // len(stamps))


def _readings(label: Any) -> Readings:
    if isinstance(label, str):
        return _readings_of_text(label) if len(label) < 64 else _NONE
    return (stamp_of(label),) * len(READINGS) if isinstance(label, DATES) else _NONE


def moment(label: Hashable, reading: int | None) -> tuple[pd.Timestamp | None, int | None]:
    """The time that one text spells, if that is certain, and the reading from now on."""
    if not isinstance(label, str) or _is_span(label):
        return None, reading
    stamps = _readings(label)
    if reading is not None and stamps[reading] is not None:
        return stamps[reading], reading
    valid = [at for at in READINGS if stamps[at] is not None]
    if len({stamps[at] for at in valid}) != 1:
        return None, reading
    return stamps[valid[0]], valid[0] if len(valid) == 1 else reading


def _is_span(label: Any) -> bool:
    """As "2011/12" may be, which is a month only among other months."""
    found = isinstance(label, str) and re.fullmatch(rf"{_YEAR}[-/](\d\d)", label.strip())
    return bool(found and (int(found[1]) + 1) % 100 == int(found[2]))


def _key(stamp: pd.Timestamp | None) -> int:
    return 0 if stamp is None else int(stamp.to_datetime64().astype("M8[us]").astype(np.int64))


def is_regular(keys: np.ndarray) -> bool:
    """Evenly spaced, but for weekends and the lengths of months."""
    gaps = np.diff(np.unique(keys))
    return len(gaps) >= 2 and gaps.max() <= 4.2 * np.median(gaps) <= 4.2 * 1.2 * gaps.min()


def is_monotonic(keys: np.ndarray) -> bool:
    return bool((keys[1:] >= keys[:-1]).all() or (keys[1:] <= keys[:-1]).all())


def read_times(labels: pd.Index, name: Any, reading: int | None) -> Times | None:
    """Of distinct labels, in the order of the table. None if none is a date or the text of one."""
    if isinstance(labels, pd.DatetimeIndex | pd.PeriodIndex):
        stamps = labels if isinstance(labels, pd.DatetimeIndex) else labels.start_time
        return Times(labels.asi8, stamps, np.ones(len(labels), dtype=bool))
    items = labels.tolist()
    # The first few tell, so that a column of free text costs nothing.
    if labels.dtype.kind in "biufcm" or not any(any(_readings(each)) for each in items[:8]):
        return None
    spans = [each.strip()[:4] + "-07" if _is_span(each) else None for each in items]
    table = [_readings(each) for each in (spans if len(items) > 1 and all(spans) else items)]
    counts = [sum(stamps[at] is not None for stamps in table) for at in READINGS]
    options: dict[tuple, int] = {}
    for at in READINGS:
        if counts[at] == max(counts):
            options.setdefault(tuple(stamps[at] for stamps in table), at)
    known = None if reading is None else tuple(stamps[reading] for stamps in table)
    candidates = [
        Times(
            np.array([_key(stamp) for stamp in stamps]),
            stamps,
            np.array([stamp is not None for stamp in stamps]),
            None if len(options) == 1 and counts.count(max(counts)) > 1 else at,
        )
        for stamps, at in options.items()
        if known not in options or stamps == known
    ]
    times = _likeliest(candidates, items, name)
    _check_century(times, items, name)
    zoned = {stamp.tzinfo is None: at for at, stamp in enumerate(times.stamps or ()) if stamp}
    if len(zoned) > 1:
        raise DataError(
            f"{name} holds {items[zoned[True]]!r} with no time zone, and {items[zoned[False]]!r} "
            "with one. Give all of them one, or none."
        )
    return times


def _check_century(times: Times, items: list, name: Any) -> None:
    """Years of two digits are read as 1969 to 2068, which cuts a series that spans either end."""
    years = {stamp.year: at for at, stamp in enumerate(times.stamps or ()) if stamp}
    if not years or max(np.diff(sorted(years)), default=0) < 50:
        return
    if isinstance(item := items[years[max(years)]], str) and str(max(years)) not in item:
        raise DataError(
            f"{name} holds {item!r} and {items[years[min(years)]]!r}, whose centuries are not "
            "certain. Convert them with pd.to_datetime(..., format=), and set the century."
        )


def _likeliest(candidates: list[Times], items: list, name: Any) -> Times:
    """Dates that are evenly spaced, or in order, in only one way are meant in that way."""
    for holds in (is_regular, lambda keys: len(keys) > 3 and is_monotonic(keys)):
        candidates = [c for c in candidates if holds(c.keys[c.is_read])] or candidates
    first, *others = candidates
    if not others:
        return first
    ranks = [np.unique(each.keys * each.is_read, return_inverse=True)[1] for each in candidates]
    if all(np.array_equal(ranks[0], each) for each in ranks[1:]):
        return first._replace(stamps=None, reading=None)
    at = int(np.argmax(first.keys != others[0].keys))
    raise DataError(
        f"{name} holds dates such as {items[at]!r}, whose order depends on whether the day or the "
        "month comes first. Say which with pd.to_datetime(..., format=), as in '%d/%m/%Y'."
    )


def times_of_numbers(numbers: np.ndarray, is_named: bool) -> pd.DatetimeIndex | None:
    """Dates such as 20240131. Under the name of a time, also epochs and spreadsheets' days."""
    if not len(numbers) or not np.isfinite(numbers).all() or numbers.min() < 20_000:
        return None
    low, high = numbers.min(), numbers.max()
    spelling = _COMPACT.get(len(f"{high:.0f}"))
    if spelling and not (numbers % 1).any() and all("19" <= f"{n:.0f}" < "22" for n in (low, high)):
        texts = numbers.astype(np.int64).astype(str)
        stamps = pd.to_datetime(texts, format=spelling, errors="coerce")
        if not stamps.hasnans and (is_named or spelling != "%Y%m" or len(numbers) > 12):
            return stamps
    for unit, factor in _EPOCHS.items() if is_named else ():
        if 3e8 * factor < low and high < 4.2e9 * factor:
            return pd.to_datetime(numbers, unit=unit)
    if is_named and low > 20_000 and high < 60_000:
        return pd.to_datetime(numbers, unit="D", origin="1899-12-30").round("s")
    return None
