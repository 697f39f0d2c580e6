"""The labels of periods that are yet to come."""

import datetime as dt
import numbers
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..errors import DataError
from .calendar import DAY, MONTH, Calendar
from .clock import calendar_up_to, numbers_up_to, seconds_of
from .labels import text_of
from .period import Period
from .times import numbers_like

_ON_OFFSET = 0.75  # the share of dates, since a holiday moves the last working day of a month


def upcoming(recent: Sequence[Period], count: int) -> list[tuple[Hashable, Any]]:
    """On the calendar of these periods, each with its time if its label is no date."""
    if not recent:
        return [(position, None) for position in range(count)]
    last, ahead = recent[-1], range(1, count + 1)
    label, times = last.label, _dates_after(recent, count)
    if isinstance(label, pd.Period):
        periods = [label + step for step in ahead]
        return [
            (each, None) for each in (periods if times is None else times.to_period(label.freq))
        ]
    if times is None and last.date is not None and label != last.position:
        raise DataError(
            f"The dates up to {text_of(label)} keep to no calendar, so those to come are not "
            "known. Pass them, as in forecast(periods=pd.date_range(...))."
        )
    if isinstance(label, numbers.Real):
        own = None if times is None else numbers_like(label, last.date, times)
        gap = spacing.unit if (spacing := numbers_up_to(last)) else 1
        own = own or [label + type(label)(step * gap) for step in ahead]  # type: ignore[call-arg]
        return list(zip(own, [None] * count if times is None else times, strict=True))
    if times is None:
        return [(f"{text_of(label)} + {step}", None) for step in ahead]
    return [(time.date() if type(label) is dt.date else time, None) for time in times]


def _dates_after(recent: Sequence[Period], count: int) -> pd.DatetimeIndex | None:
    last = recent[-1].date
    if last is None or not (calendar := calendar_up_to(recent[-1])) or not calendar.is_regular:
        return None
    walls = pd.DatetimeIndex([p.date.tz_localize(None) for p in recent if p.date is not None])
    try:
        if (coming := _by_months(walls.unique(), calendar, count)) is None:
            local = seconds_of(last)[1]
            gaps = pd.to_timedelta(calendar.following(local, count) - local, "s").round("us")
            if calendar.unit < DAY and calendar.is_open is None:
                return last + gaps  # an hour may come twice
            coming = walls[-1] + gaps
        return coming.tz_localize(last.tz, np.ones(count, dtype=bool), "shift_forward")
    except (OverflowError, pd.errors.OutOfBoundsDatetime, pd.errors.OutOfBoundsTimedelta):
        raise DataError(f"{count:,} periods end beyond pandas' dates. Forecast fewer.") from None


def _by_months(dates: pd.DatetimeIndex, calendar: Calendar, count: int) -> pd.DatetimeIndex | None:
    """By the pandas offset that the dates keep to, if they are months or halves of months apart."""
    last, offsets, months = dates[-1], pd.offsets, round(calendar.unit / MONTH)
    if calendar.unit == MONTH / 2:
        choices, months = [offsets.SemiMonthBegin(), offsets.SemiMonthEnd()], 1
        choices += [offsets.SemiMonthBegin(day_of_month=16)]
    elif calendar.unit == months * MONTH:
        choices = [offsets.MonthBegin(), offsets.MonthEnd()]
        choices += [offsets.BMonthBegin(), offsets.BMonthEnd()]
        if dates.day.nunique() > 1:
            choices += [offsets.LastWeekOfMonth(weekday=last.weekday())]
            choices += [offsets.WeekOfMonth(week=n, weekday=last.weekday()) for n in range(4)]
    else:
        return None
    shares = [np.mean([offset.is_on_offset(date) for date in dates]) for offset in choices]
    steps = [months * step for step in range(1, count + 1)]
    if max(shares) >= _ON_OFFSET:
        offset = choices[int(np.argmax(shares))]
        nearest = min(offset.rollback(last), offset.rollforward(last), key=lambda e: abs(e - last))
        return pd.DatetimeIndex([nearest + offset * step for step in steps])
    if calendar.unit < MONTH:
        return pd.DatetimeIndex(
            [dates[-2 + step % 2] + pd.DateOffset(months=step // 2 + 1) for step in range(count)]
        )
    day = int(dates.day.to_series().mode().max())
    return pd.DatetimeIndex([last + pd.DateOffset(months=step, day=day) for step in steps])
