"""A run's calendar: the gap between its periods, and the weekdays and times of day that occur.

It is learned from the dates so far. Gaps are in elapsed time, so they are the same in any zone.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

HOUR, DAY, WEEK, MONTH = 3600.0, 86_400.0, 604_800.0, 30.436875 * 86_400.0
_MONDAY = 4 * DAY  # the first after the epoch
RECENT, WEEKS = 32, 9  # the gaps that show the usual one, and the weeks that show what is open
_OFF_GRID = 0.2  # of the usual gap: months differ in length, and clocks go back
_NIGHT = 6 * HOUR
_FEWEST_PASSES, _RARE = 3, 0.25  # before a time of the week is closed, and its share of rows then
_NOUNS = {1.0: "second", 60.0: "minute", HOUR: "hour", DAY: "day", WEEK: "week", MONTH: "month"}
_NOUNS |= {3 * MONTH: "quarter", 12 * MONTH: "year"}


class Calendar(NamedTuple):
    unit: float
    """The gap between two periods that follow on each other: in seconds, or the labels' numbers."""
    is_regular: bool = True
    """Whether nearly all gaps are whole units."""
    origin: float = 0.0
    """The local time of the first of some week's places."""
    is_open: np.ndarray | None = None
    """For each place in a week, one unit apart: whether periods fall there. None if all do."""

    @property
    def noun(self) -> str:
        return _NOUNS.get(self.unit, "period") if self.is_regular else "period"

    @property
    def may_have_closures(self) -> bool:
        return self.is_regular and self.unit >= 60 and DAY % self.unit == 0

    @property
    def per_week(self) -> float:
        return WEEK / self.unit if self.is_open is None else float(self.is_open.sum())

    @property
    def per_day(self) -> float:
        if self.is_open is None:
            return DAY / self.unit
        return float(self.is_open.reshape(7, -1).sum(axis=1).max())

    def _place(self, local: float) -> int:
        return round((local - self.origin) / self.unit)

    def _open_up_to(self, place: int) -> int:
        assert self.is_open is not None
        weeks, rest = divmod(place, len(self.is_open))
        return int(weeks * self.is_open.sum() + self.is_open[: rest + 1].sum())

    def expects(self, gap: float, local: float) -> bool:
        """Whether a period at this time is just the next one, so much later than the last."""
        units = gap / self.unit
        if not self.is_regular or abs(units - round(units)) > _OFF_GRID:
            return False
        if self.is_open is None:
            return round(units) == 1
        place = self._place(local)
        passed = self._open_up_to(place) - self._open_up_to(place - round(units))
        return bool(passed == 1 and self.is_open[place % len(self.is_open)])

    def steps(self, gap: float, local: float) -> float:
        """The periods from the last one to one at this time, those that are absent included."""
        units = round(gap / self.unit)
        if not self.is_regular or not units:
            return gap / self.unit
        if self.is_open is None or units == 1:
            return units
        place = self._place(local)
        passed = self._open_up_to(place - 1) - self._open_up_to(place - units)
        # In UTC, opening hours move by an hour twice a year.
        is_overnight = (units - passed) * self.unit >= _NIGHT and passed * self.unit <= HOUR
        return 1 if is_overnight else passed + 1

    def following(self, local: float, count: int) -> np.ndarray:
        """The local times of the next so many periods. Months are of one length here."""
        ahead = np.arange(1, count + 1)
        if self.is_open is None:
            return local + ahead * self.unit
        places, last = np.flatnonzero(self.is_open), self._place(local)
        weeks, rest = np.divmod(self._open_up_to(last) - 1 + ahead, len(places))
        return local + (weeks * len(self.is_open) + places[rest] - last) * self.unit


def of_numbers(numbers: np.ndarray) -> Calendar | None:
    """Numbers may be mere names. They tell the time once most have been evenly spaced."""
    gaps = np.diff(numbers[-RECENT - 1 :])
    if not len(gaps := gaps[gaps > 0]):
        return None
    units = gaps / (unit := _middle(gaps))
    is_even = np.allclose(units, units.round()) and np.isclose(units, 1).sum() > max(
        len(gaps) / 2, 2
    )
    return Calendar(unit, bool(is_even))


def of_instants(instants: np.ndarray, old: Calendar | None) -> Calendar | None:
    """From distinct times in order, as seconds in UTC. It has no closures yet."""
    if not len(gaps := np.diff(instants)):
        return None
    usual = _rounded(_middle(gaps), gaps)
    for unit in (usual, _rounded(np.sort(gaps)[len(gaps) // 4], gaps), min(usual, DAY)):
        units = gaps / unit
        misses = np.abs(units - np.maximum(units.round(), 1))
        # Any long gap is near some whole number of days.
        if np.mean(misses <= (_OFF_GRID if unit == usual else 0.05)) >= 0.9:
            return Calendar(unit)
    # Uneven times keep their unit, or else a line through them would bend.
    return Calendar(old.unit if old and 0.25 < old.unit / usual < 4 else usual, False)


def _middle(gaps: np.ndarray) -> float:
    return float(np.sort(gaps)[(len(gaps) - 1) // 2])


def _rounded(gap: float, gaps: np.ndarray) -> float:
    """To the months, half a month, days or minutes that it is near, unless it recurs exactly."""
    days, months = round(gap / DAY), round(2 * gap / MONTH) / 2
    is_sure = len(gaps) > (1 if days % 7 == 0 else 3)
    is_in_days = is_sure and 0 < days < 365 and not ((gaps / DAY).round() % days).any()
    is_in_months = months % 1 == 0 or (months == 0.5 and len(gaps) > 1)
    if (
        months
        and is_in_months
        and not is_in_days
        and abs(gap / MONTH - months) < 0.15 * min(months, 1)
    ):
        return months * MONTH
    for step, tolerance in [(DAY, 0.05), (HOUR, 0.02), (60.0, 0.02)]:
        is_exact = is_sure and gap % 60 == 0 and not (gaps % gap).any()
        if (
            (count := round(gap / step))
            and abs(gap - count * step) <= tolerance * step
            and not is_exact
        ):
            return count * step
    return float(gap)


def with_closures(calendar: Calendar, instants: np.ndarray, locals_: np.ndarray) -> Calendar:
    """A time of the week is closed if it seldom has a period, and the others mostly do.

    The times are those of the last `WEEKS` in order, as seconds in UTC and on the wall clock.
    """
    unit = calendar.unit
    if not (np.diff(instants) > 1.5 * unit).any():
        return calendar
    origin = _start_of_a_day(locals_, unit) - (WEEKS + 1) * WEEK
    places, per_day = ((locals_ - origin) / unit).round().astype(int), round(DAY / unit)
    # 1 where there was a period, 0 where none came, and NaN where nothing is known.
    table: np.ndarray = np.full(math.ceil((places.max() + 1) / 7 / per_day) * 7 * per_day, np.nan)
    is_night: np.ndarray = np.zeros(len(table), dtype=bool)
    for first, stop in itertools.pairwise(places):
        if 1 < stop - first < 7 * per_day:  # an outage, or weekly data, say nothing of the week
            table[first:stop], is_night[first:stop] = 0, (stop - first) * unit > _NIGHT
    table[places] = 1
    table, is_night = table.reshape(-1, 7, per_day), is_night.reshape(-1, per_day)
    has_rows = (table == 1).any(axis=2)
    # Until a time of the week has come round often enough, its day and its hour go by themselves.
    days, at_night = table[has_rows], is_night[has_rows.ravel()].any(axis=0)
    hours = _is_open(days, ~at_night | (days == 1).any(axis=0))
    is_idle = (table == 0).all(axis=2).any(axis=0) & ~has_rows.any(axis=0)
    weekdays = ~(is_idle & _may_be_weekend(origin + instants[-1] - locals_[-1]))
    is_open = _is_open(table, np.outer(weekdays, hours))
    filled = table[:, is_open]
    if is_open.all() or (filled == 1).sum() <= 2 * (filled == 0).sum():
        return calendar
    return Calendar(unit, True, origin, is_open.ravel())


def _start_of_a_day(locals_: np.ndarray, unit: float) -> float:
    """Shortly before the end of a night, since midnight in UTC may fall within opening hours."""
    gaps = np.diff(locals_)
    if unit == DAY or not (nights := np.flatnonzero(gaps > max(_NIGHT, 1.5 * unit))).size:
        return float(locals_[-1])
    night = nights[np.argmin(gaps[nights])]
    return float(locals_[night + 1] - gaps[night] % DAY / 3 // unit * unit)


def _is_open(table: np.ndarray, otherwise: np.ndarray) -> np.ndarray:
    """Over the first axis, wherever enough of that is known."""
    passes, seen = np.isfinite(table).sum(axis=0), (table == 1).sum(axis=0)
    return np.where(passes >= _FEWEST_PASSES, seen >= _RARE * passes, otherwise)


def _may_be_weekend(origin: float) -> np.ndarray:
    """For each day from this instant on. A midnight east of Greenwich is the day before in UTC."""
    days = (origin - _MONDAY) / DAY + np.arange(7)
    return (days % 7 >= 5) | ((days + 0.5) % 7 >= 5)
