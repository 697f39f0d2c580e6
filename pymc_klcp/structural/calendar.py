"""The seasons that a series' dates allow for, each as a slot for every time."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..data.calendar import DAY, WEEK
from ..data.clock import Clock

_YEAR = 365.2425
_MOST_SLOTS = 288
_ONE_DAY = np.timedelta64(1, "D")
_BY_THE_WALL_CLOCK = {"given day": DAY, "given week": WEEK}


class Season(NamedTuple):
    name: str
    slots: int
    length: float
    """Of one cycle, in periods."""
    start: float = 0.0
    """In seconds: a local time at which its cycle begins, or how far into a month its slot does."""

    def slots_of(self, times: np.ndarray, readings: np.ndarray) -> np.ndarray:
        if self.name == "given":
            return (times % self.length * self.slots / self.length + 1e-9).astype(int) % self.slots
        if self.name in _BY_THE_WALL_CLOCK:
            places = (readings - self.start) / _BY_THE_WALL_CLOCK[self.name] * self.length
            return (places.round() % self.length * self.slots // self.length).astype(int)
        days, within = np.divmod(readings, DAY)
        weekday, hour = (days + 3) % 7, within // 3600
        dates = days.astype(int).astype("M8[D]")
        months = dates.astype("M8[M]")
        if self.name == "time of day":
            slots = within * self.slots // DAY
        elif self.name == "day of week":
            slots = weekday
        elif self.name == "weekend":
            slots = hour + 24 * (weekday > 4)
        elif self.name == "hour of week":
            slots = hour + 24 * weekday
        elif self.name == "day of month":
            slots = np.where(
                (dates + _ONE_DAY).astype("M8[M]") > months, 30, (dates - months).astype(int)
            )
        elif self.slots <= 12:
            middles = (readings - self.start).astype(int).astype("M8[s]")
            slots = middles.astype("M8[M]").astype(int) % 12 * self.slots // 12
        else:
            slots = np.minimum((dates - dates.astype("M8[Y]")).astype(int) // 7, 51)
        return slots.astype(int)


def seasons_of(
    first: Clock, clock: Clock, lengths: Sequence[float], is_automatic: bool
) -> list[Season]:
    """From the shortest, by the calendar of the latest `clock`."""
    if not is_automatic:
        return [_given(length, first, clock) for length in sorted(lengths)]
    days = clock.unit / DAY
    if not days < 130 or clock.calendar is None:
        return []
    week = clock.calendar.per_week
    # Each date goes to the middle of a month, whichever day of it the dates keep to.
    date = np.datetime64(int(clock.reading), "s")
    start = float((date - date.astype("M8[M]")).astype(int)) - 14 * DAY
    year = Season("year", 52 if days < 20 else 12 if days < 45 else 4, _YEAR / 7 * week, start)
    if days > 3:
        return [year]
    longer = [Season("day of month", 31, year.length / 12), year]
    if days > 0.7:
        return [Season("day of week", 7, week), *longer]
    day = Season("time of day", min(round(1 / days), _MOST_SLOTS), clock.calendar.per_day)
    return [day, Season("weekend", 48, week), Season("hour of week", 168, week), *longer]


def _given(length: float, first: Clock, clock: Clock) -> Season:
    """One that spans a day or a week keeps to the wall clock, whatever hours are closed."""
    spans = {seconds: name for name, seconds in _BY_THE_WALL_CLOCK.items()}
    name = spans.get(length * clock.unit, "given") if first.is_date else "given"
    return Season(name, min(round(length), _MOST_SLOTS), length, first.reading)


def days_from_first_saturday(first: Clock, clock: Clock) -> float:
    """A series that starts on a Sunday is in its first weekend."""
    start = first.reading // DAY
    return clock.reading // DAY - (start + 5 - (start + 3) % 7)
