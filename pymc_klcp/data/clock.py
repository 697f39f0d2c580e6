"""Where a period stands on its run's calendar, so that absent dates count as time that passed."""

import itertools
import math
import numbers
from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from . import calendar
from .calendar import DAY, RECENT, WEEK, WEEKS, Calendar
from .labels import time_of

_MOST_DATES = 2000
_SETTLING = 4  # periods, which set the unit of `elapsed`


class Clock(NamedTuple):
    time: float = 0.0
    """In the calendar's periods since the first."""
    reading: float = math.nan
    """The label: as seconds of local time if it is a date, or else as a number."""
    is_date: bool = False
    absent: int = 0
    """The calendar's periods between the one before and this one."""
    elapsed: float = 0.0
    """As `time`, but in one unit throughout, even if weekly data turn daily."""
    pace: float = 1.0
    """What one period now adds to that."""
    calendar: Calendar | None = None

    @property
    def unit(self) -> float:
        """In seconds, if the labels are dates."""
        return self.calendar.unit if self.calendar and self.is_date else math.nan

    def days_covered(self, is_start: bool) -> range:
        """As local days since 1970, for a period of up to a week; of a longer one, its own day.

        A week that is dated Friday to Sunday ends there, as in pandas' ``resample("W")``, unless
        its label `is_start`.
        """
        day = int(self.reading // DAY)
        count = max(round(self.unit / DAY), 1) if self.unit <= WEEK else 1
        is_end = count == 7 and (day + 3) % 7 >= 4 and not is_start
        return range(day - 6, day + 1) if is_end else range(day, day + count)


def seconds_of(date: pd.Timestamp) -> tuple[float, float]:
    """Since 1970, in UTC and on the wall clock."""
    instant, offset = date.timestamp(), date.utcoffset()
    return instant, instant + (offset.total_seconds() if offset else 0.0)


def walk_back(period: Any) -> Iterator[Any]:
    while period is not None:
        yield period
        period = period.earlier


def calendar_up_to(last: Any, date: pd.Timestamp | None = None) -> Calendar | None:
    """Of the dates of a period and of those before it, and of any `date` that follows."""
    dates = itertools.takewhile(bool, (period.date for period in walk_back(last)))
    times = map(seconds_of, itertools.chain([date] if date else [], dates))
    recent = list(itertools.islice(times, RECENT + 1))
    own = calendar.of_instants(
        np.unique([each[0] for each in recent]), last.clock and last.clock.calendar
    )
    if own is None or not own.may_have_closures:
        return own
    first = recent[0][0] - WEEKS * WEEK
    every = itertools.islice(itertools.chain(recent, times), _MOST_DATES)
    instants, locals_ = np.array(list(itertools.takewhile(lambda t: t[0] > first, every))[::-1]).T
    return calendar.with_closures(own, instants, locals_)


def numbers_up_to(last: Any, *later: Any) -> Calendar | None:
    labels = [period.label for period in itertools.islice(walk_back(last), RECENT)]
    own = itertools.takewhile(lambda label: isinstance(label, numbers.Real), labels)
    return calendar.of_numbers(np.array([*list(own)[::-1], *later], dtype=float))


def clock_after(previous: Any, label: Hashable) -> Clock:
    """`previous` is the `Period` before, and `label` the new one's date if it has one.

    With no label it is the calendar's next period. The calendar is learned anew whenever a label
    is not that.
    """
    date, is_number = time_of(label, None), isinstance(label, numbers.Real)
    instant, reading = seconds_of(date) if date is not None else (math.nan, math.nan)
    reading = float(label) if is_number else reading  # type: ignore[arg-type]
    if previous is None:
        return Clock(reading=reading, is_date=date is not None)
    old = previous.clock or Clock(previous.time, elapsed=previous.time)
    own, gap = old.calendar, math.nan
    if label is None:
        reading = float(own.following(old.reading, 1)[0]) if own else old.reading
    elif date is not None and previous.date is not None:
        gap = instant - previous.date.timestamp()
    elif is_number and isinstance(previous.label, numbers.Real):
        gap = reading - float(previous.label)
    steps, pace = 1.0, old.pace
    if gap > 0 and not (own and own.expects(gap, reading)):
        own = numbers_up_to(previous, label) if is_number else calendar_up_to(previous, date)
        assert own is not None
        steps = 1.0 if is_number and not own.is_regular else own.steps(gap, reading)
        ratio = own.unit / old.calendar.unit if old.calendar else 1.0
        if not is_number and previous.position >= _SETTLING - 1 and not 0.9 < ratio < 1.1:
            pace *= ratio
    absent = max(int(steps) - 1, 0) if own and own.is_regular else 0
    is_date = old.is_date if label is None else date is not None
    return Clock(old.time + steps, reading, is_date, absent, old.elapsed + steps * pace, pace, own)
