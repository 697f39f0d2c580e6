"""The order of labels, and the rule that each is monitored once."""

import datetime as dt
import re
from collections.abc import Container, Hashable
from typing import Any

import numpy as np
import pandas as pd

from ..errors import DataError

_DATES = (dt.date, pd.Period, np.datetime64)
_ISO_DATE = re.compile(r"\d{4}-\d\d(-\d\d([T ]\d\d:\d\d(:\d\d(\.\d+)?)?Z?)?)?$")


def is_date(label: Any) -> bool:
    return isinstance(label, _DATES) or (isinstance(label, str) and bool(_ISO_DATE.match(label)))


def chronological(labels: pd.Index) -> np.ndarray | None:
    """The order that sorts labels which are dates or years, or None to leave them be."""
    if len(labels) < 2 or labels.is_monotonic_increasing:
        return None
    is_years = labels.dtype.kind in "iu" and (
        "year" in str(labels.name).lower()
        or (labels.is_monotonic_decreasing and labels[-1] >= 1000 and labels[0] < 3000)
    )
    if not is_years and not all(map(is_date, labels.dropna())):
        return None
    if labels.hasnans:
        raise DataError("A date is missing from the index. Drop that row or fill it in.")
    return labels.argsort(kind="stable")


def check_new(label: Hashable, previous: Hashable, seen: Container, also_seen: Container) -> None:
    try:
        repeated = label in seen or label in also_seen
    except TypeError:
        raise DataError(
            "a label must be hashable. Use a number, text, a date or a tuple."
        ) from None
    if repeated:
        raise DataError(
            "this label was already monitored. Pass new periods only, or start a new monitor. "
            "To make one period of several rows, use run(data, by=...)."
        )
    if type(label) is not int and is_date(label) and is_date(previous):
        try:
            is_early = label < previous  # type: ignore[operator]
        except (TypeError, ValueError):
            raise DataError(
                f"this date cannot be compared with the last one, {previous}. Keep to one kind of "
                "date, with or without a time zone."
            ) from None
        if is_early:
            raise DataError(
                f"this date is before {previous}, which was already monitored. Pass dates in order."
            )
