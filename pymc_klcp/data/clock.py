"""The time that labels tell, so that absent dates count as time that passed."""

import math
import numbers
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd

from .labels import is_date

DAY = 86_400.0
_SETTLING = 3  # gaps, after which the usual one is taken as known


class Clock(NamedTuple):
    time: float = 0.0
    """In usual gaps since the first period."""
    reading: float = math.nan
    """The label: as seconds of local time if it is a date, or else as a number."""
    is_date: bool = False
    usual: float = math.nan
    """The gap between readings when no period is absent."""
    ticks: int = 0
    is_regular: bool = True
    """Whether every gap so far was a whole number of usual ones."""
    has_weekends: bool = False

    @classmethod
    def at(cls, label: Hashable, time: float = 0.0) -> "Clock":
        if isinstance(label, numbers.Real):
            return cls(time, float(label))
        if not is_date(label):
            return cls(time)
        stamp = label.start_time if isinstance(label, pd.Period) else pd.Timestamp(label)  # type: ignore[arg-type]
        seconds = float(stamp.tz_localize(None).to_datetime64().astype("M8[us]").astype(np.int64))
        return cls(time, seconds / 1e6, True, has_weekends=stamp.weekday() > 4)

    @property
    def _counts_workdays(self) -> bool:
        return self.is_date and not self.has_weekends and abs(self.usual / DAY - 1) < 0.1

    def following(self) -> "Clock":
        """For a period that has no label yet."""
        is_friday = self._counts_workdays and self.reading // DAY % 7 == 1
        reading = self.reading + self.usual * (3 if is_friday and self.ticks > 4 else 1)
        return self._replace(time=self.time + 1, reading=reading)

    def after(self, label: Hashable) -> "Clock":
        new = Clock.at(label, self.time + 1)
        gap, usual = new.reading - self.reading, self.usual
        new = new._replace(ticks=self.ticks + 1, has_weekends=new.has_weekends or self.has_weekends)
        if new.is_date != self.is_date or not gap > 0:
            return new._replace(usual=usual, is_regular=self.is_regular and new.is_date)
        if math.isnan(usual) or (gap < 0.75 * usual and self.ticks < _SETTLING):
            return new._replace(usual=gap, is_regular=self.is_regular)
        new, steps = new._replace(usual=usual), gap / usual
        if new._counts_workdays:
            days = (np.array([self.reading, new.reading]) // DAY).astype("M8[D]")
            steps = float(np.busday_count(*days)) or steps
        elif round(steps) == 1 and abs(steps - 1) < 0.15:
            usual += (gap - usual) / min(new.ticks, 12)  # months differ in length
        is_whole = round(steps) > 0 and abs(steps - round(steps)) < min(0.15 * steps, 0.51)
        is_regular = self.is_regular and is_whole
        if not new.is_date:
            # Numbers that have not been evenly spaced may be mere names.
            is_regular &= self.ticks >= _SETTLING or round(steps) == 1
            steps = steps if is_regular else 1.0
        steps = round(steps) if is_regular else steps
        return new._replace(time=self.time + steps, usual=usual, is_regular=is_regular)

    def natural_cycle(self) -> float | None:
        """In seconds: the day, week or year over which values at such dates tend to repeat."""
        days = self.usual / DAY if self.is_date else math.nan
        return (
            DAY if days < 0.4 else 7 * DAY if days < 3 else 365.2425 * DAY if days < 130 else None
        )
