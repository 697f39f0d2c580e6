"""The order of labels that spell part of a time, or spell it in a way that we cannot read."""

import itertools
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .times import MONTHS

_TOKEN = re.compile(r"\d{1,9}|[^\W\d_]+")
_MOST_FIELDS = 6


class Order(NamedTuple):
    ranks: np.ndarray | None
    """None if the labels look like dates, and their order is in doubt."""


def _parts(label: Any) -> tuple[tuple[str, ...], list[int], bool]:
    """The other words, the numbers, and whether one of those is a month's name."""
    tokens = _TOKEN.findall(label.casefold()) if isinstance(label, str) and len(label) < 64 else []
    numbers = [
        int(t) if t.isdecimal() else MONTHS[t] for t in tokens if t.isdecimal() or t in MONTHS
    ]
    words = tuple(t for t in tokens if not t.isdecimal() and t not in MONTHS)
    return words, numbers, any(token in MONTHS for token in tokens)


def _ranks(fields: np.ndarray) -> np.ndarray:
    return np.unique(fields, axis=0, return_inverse=True)[1].ravel()


def order_of(labels: Sequence[Any], is_named: bool) -> Order | None:
    """Of distinct labels, in the order of the table. None if they are only names."""
    if len(labels) < 2 or not all(_parts(label)[1] for label in labels[:8]):
        return None
    words, numbers, has_month = zip(*map(_parts, labels), strict=True)
    if len(sizes := set(map(len, numbers))) > 1 or max(sizes) > _MOST_FIELDS:
        return None
    fields = np.array(numbers)
    is_year = (fields.min(axis=0) >= 1900) & (fields.max(axis=0) < 2100)
    is_date = fields.shape[1] > 1 and (is_named or all(has_month) or is_year.any())
    if len(set(words)) > 1 or not (is_date or is_named):
        return Order(None) if is_date else None
    others = fields[:, ~is_year & (np.ptp(fields, axis=0) > 0)]
    if is_year.sum() == 1 and others.shape[1] <= 1:
        ranks = _ranks(np.hstack([fields[:, is_year], others]))
    elif fields.shape[1] == 1:
        ranks = _ranks(fields)
        steps = np.sign(np.diff(ranks)) * np.sign(ranks[0] - ranks[-1])
        if len(ranks) > 2 and np.count_nonzero(steps < 0) == 1:  # the count may start afresh
            return Order(None)
    else:
        return Order(_as_listed(fields[:, np.ptp(fields, axis=0) > 0], bool(is_year.any())))
    return Order(ranks if ranks.max() + 1 == len(labels) else None)


def _as_listed(fields: np.ndarray, has_year: bool) -> np.ndarray | None:
    """The table's order or its reverse, if the fields rise in just one, by some order of rank."""
    if not has_year and len(fields) < 3 and fields.shape[1] > 1:
        return np.arange(len(fields))
    wraps = int(not has_year and len(fields) > 4)  # as from December to January
    ways = set()
    for columns in itertools.permutations(range(fields.shape[1])) if fields.size else ():
        steps = np.diff(_ranks(fields[:, columns]))
        ways |= {way for way in (1, -1) if np.count_nonzero(way * steps <= 0) <= wraps}
    return np.arange(len(fields))[:: ways.pop()] if len(ways) == 1 else None
