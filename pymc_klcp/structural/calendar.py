"""The seasons that a series' dates allow for, each as a slot for every time."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..data.clock import DAY, Clock

_YEAR = 365.2425
_MOST_SLOTS = 288
_ONE_DAY = np.timedelta64(1, "D")


class Season(NamedTuple):
    name: str
    slots: int
    length: float
    """Of one cycle, in periods."""

    def slots_of(self, times: np.ndarray, readings: np.ndarray) -> np.ndarray:
        if self.name == "given":
            return (times % self.length * self.slots / self.length + 1e-9).astype(int) % self.slots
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
            # Months differ in length, so the next one's label is only known to within some days.
            slots = (dates + 5 * _ONE_DAY).astype("M8[M]").astype(int) % 12 * self.slots // 12
        else:
            slots = np.minimum((dates - dates.astype("M8[Y]")).astype(int) // 7, 51)
        return slots.astype(int)


def seasons_of(clock: Clock, lengths: Sequence[float], is_automatic: bool) -> list[Season]:
    """From the shortest."""
    if not is_automatic:
        return [Season("given", min(round(n), _MOST_SLOTS), n) for n in sorted(lengths)]
    days = clock.usual / DAY if clock.is_date else np.nan
    if not days < 130:
        return []
    # A series with no weekends counts only the other days.
    week = (7 if clock.has_weekends or days > 3 else 5) / days
    year = Season("year", 52 if days < 20 else 12 if days < 45 else 4, _YEAR / 7 * week)
    if days > 3:
        return [year]
    longer = [Season("day of month", 31, year.length / 12), year]
    if days > 0.7:
        return [Season("day of week", 7, week), *longer]
    day = Season("time of day", min(round(1 / days), _MOST_SLOTS), 1 / days)
    return [day, Season("weekend", 48, week), Season("hour of week", 168, week), *longer]


def days_from_first_saturday(first: Clock, clock: Clock) -> float:
    """A series that starts on a Sunday is in its first weekend."""
    start = first.reading // DAY
    return clock.reading // DAY - (start + 5 - (start + 3) % 7)
