"""The rule that each period is monitored once, and in order."""

import datetime as dt
import re
from collections.abc import Container, Hashable, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ..errors import DataError, warn
from .times import DATES, stamp_of

_ISO_DATE = re.compile(r"\d{4}-\d\d(-\d\d([T ]\d\d:\d\d(:\d\d(\.\d+)?)?Z?)?)?$")
RISING = 6
_CYCLE_ENDS = (6, 7, 12, 23, 24, 28, 29, 30, 31, 52, 53, 365, 366)
SKIP = "To pass over what was seen, use run(..., seen='skip')."


def is_date(label: Any) -> bool:
    if isinstance(label, str) and _ISO_DATE.match(label):
        return 1 <= int(label[5:7]) <= 12
    return isinstance(label, DATES)


def text_of(label: Hashable) -> str:
    return label if isinstance(label, str) else str(label).removesuffix(" 00:00:00")


def time_of(label: Hashable, when: pd.Timestamp | None) -> pd.Timestamp | None:
    if when is not None or type(label) is int:
        return when
    try:
        return stamp_of(label) if is_date(label) else None
    except ValueError:
        return None


def key_of(label: Hashable) -> Hashable:
    """Python takes the two times of a repeated hour for one, so those go by UTC."""
    if isinstance(label, dt.datetime) and label.tzinfo:
        return pd.Timestamp(label).tz_convert("UTC")
    return label


def is_before(first: pd.Timestamp, second: pd.Timestamp) -> bool:
    if (first.tzinfo is None) != (second.tzinfo is None):
        raise DataError(
            f"the date {first} cannot be compared with {second}, which was monitored. Keep to one "
            "kind of date, with or without a time zone."
        )
    return first < second


def check_label(label: Hashable, seen: Container, also_seen: Container) -> None:
    try:
        key = key_of(label)
        repeated = key in seen or key in also_seen
    except TypeError:
        raise DataError(
            "a label must be hashable. Use a number, text, a date or a tuple."
        ) from None
    if repeated:
        time = time_of(label, None)
        may_repeat = time is not None and not time.tzinfo and 0 < time.hour < 4
        hint = " If the clocks went back, use tz_localize(zone, ambiguous='infer')." * may_repeat
        raise DataError(
            f"this label was already monitored. {SKIP} To make one period of several rows, use "
            f"run(data, by=...).{hint}"
        )


def check_number(label: Hashable, earlier: Sequence[Hashable]) -> None:
    """Numbers may be mere names. After a run of rising ones, a lower one is out of its place."""
    numbers: list = [*earlier, label]
    if len(earlier) < RISING or not all(isinstance(each, Real) for each in numbers[-2:]):
        return
    if label >= numbers[-2] or not all(isinstance(each, Real) for each in numbers):
        return
    if np.diff(numbers[:-1]).min() <= 0 or (label in (0, 1) and earlier[-1] in _CYCLE_ENDS):
        return
    if all(1000 <= each < 3000 for each in numbers):
        raise DataError(
            f"that year is before {earlier[-1]}, which was already monitored. Pass years in order; "
            "start a new monitor to use a late one."
        )
    warn(
        f"period {label} comes after {earlier[-1]}, though the labels before it rose. It was taken "
        "as the newest period. If it is a late one, start a new monitor with the periods in order."
    )


def check_order(label: Hashable, time: pd.Timestamp, last: pd.Timestamp) -> None:
    """A row may share its date with the one before, if that date is not its label."""
    if is_before(time, last) or (time == last and isinstance(label, (str, *DATES))):
        raise DataError(
            f"its date, {text_of(time)}, is {'the same as' if time == last else 'before'} "
            f"{text_of(last)}, which was already monitored. Pass dates in order. {SKIP}"
        )
