"""The labels of periods that are yet to come."""

import datetime as dt
import numbers
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .labels import text_of
from .period import Period

_DAY, _MONTH = pd.Timedelta(days=1), pd.Timedelta(days=30.44)


def upcoming(recent: Sequence[Period], count: int) -> list[tuple[Hashable, Any]]:
    """At the usual gap after these periods, each with its time if its label is no date."""
    if not recent:
        return [(position, None) for position in range(count)]
    last, ahead = recent[-1], range(1, count + 1)
    if isinstance(last.label, pd.Period):
        return [(last.label + step, None) for step in ahead]
    dates = [each.date for each in recent if each.date is not None and last.date is not None]
    times = _dates_after(
        pd.DatetimeIndex([d.tz_convert(last.date.tz) if d.tz else d for d in dates]), count
    )
    if isinstance(last.label, numbers.Real):
        gaps = np.diff([each.label for each in recent if isinstance(each.label, numbers.Real)])
        gaps = np.sort(gaps[gaps > 0])
        gap = gaps[(len(gaps) - 1) // 2].item() if len(gaps) else 1
        return [(last.label + step * gap, times[step - 1] if times else None) for step in ahead]
    if not times:
        return [(f"{text_of(last.label)} + {step}", None) for step in ahead]
    return [(time.date() if type(last.label) is dt.date else time, None) for time in times]


def _dates_after(dates: pd.DatetimeIndex, count: int) -> list[pd.Timestamp]:
    if len(dates := dates.unique()) < 2:
        return []
    gaps = (dates[1:] - dates[:-1]).sort_values()
    gap = step = gaps[(len(gaps) - 1) // 2]
    days, months = round(gap / _DAY), round(gap / _MONTH)
    if months and dates.is_month_end.all():
        step = pd.offsets.MonthEnd(months)
    elif months and dates.day.nunique() == 1:
        step = pd.DateOffset(months=months)
    elif days == 1 and len(dates) > 5 and dates.day_of_week.max() < 5:
        step = pd.offsets.BDay()
    elif days and abs(gap - days * _DAY) <= _DAY / 24:  # by the wall clock
        step = pd.DateOffset(days=days)
    return [dates[-1] + step * ahead for ahead in range(1, count + 1)]
