"""The tail of the Normal family's statistic for several values, on a grid of weights.

`normal_null.py` has the notation.
"""

import math
import threading
from typing import NamedTuple

import numpy as np
from scipy.special import betainc, betaincinv, digamma

from .special import log1p_gap

_GRID = math.log(1.15)
_POINTS = 40
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(16)
_MOST_TABLES = 50_000


def _least(slope: np.ndarray, power: np.ndarray) -> np.ndarray:
    """The minimum over S > -1 of slope S - power log(1 + S)."""
    return -power * log1p_gap(slope / power - 1)


def tail_given_slope(
    level: np.ndarray, slope: np.ndarray, alpha: np.ndarray, half: np.ndarray
) -> np.ndarray:
    """P(slope S - (α + n/2) log(1 + S) > level), from the two roots of that convex function."""
    power = alpha + half
    height = np.maximum((level - _least(slope, power)) / power, 1e-300)
    reach = np.sqrt(2 * height)
    roots = np.stack(
        [np.log1p(reach + 2 * height / 3), -reach - height * (1 + reach) / (3 + reach)]
    )
    for _ in range(3):  # Newton's method on exp(v) - 1 - v = height
        grown = np.expm1(roots)
        roots -= (grown - roots - height) / grown * (reach > 1e-6)
    upper, lower = np.maximum(roots - np.log1p(slope / power - 1), 0)
    tail = betainc(alpha, half, np.exp(-upper))
    if (some := lower > 0).any():
        alpha, half = (np.broadcast_to(each, some.shape)[some] for each in (alpha, half))
        tail[some] += betainc(half, alpha, -np.expm1(-lower[some]))
    return np.minimum(tail, 1.0)


class Tables(NamedTuple):
    """The first so many rows are filled, and those never change."""

    keys: np.ndarray
    """In rising order."""
    rows: np.ndarray
    """Of each key."""
    facts: np.ndarray
    """For each row: α, nα/κ, the mean of log(1 + S), the least T, the grid's start and step."""
    curves: np.ndarray
    """log(-log p) against log(T - least T), which is close to a straight line."""

    @classmethod
    def empty(cls, room: int) -> "Tables":
        return cls(np.array([-1]), np.array([0]), np.empty((room, 6)), np.empty((room, _POINTS)))


_tables, _FILLING = Tables.empty(0), threading.Lock()


def _build(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    count = (keys >> 24).astype(float)
    alpha = np.exp(((keys >> 12 & 4095) - 2048) * _GRID)
    pull = count * np.exp(((keys & 4095) - 2048) * _GRID)
    half, least = count / 2, _least(alpha, alpha + count / 2)
    mean_growth = digamma(alpha + half) - digamma(alpha)

    def log_excess(tail: float, share: np.ndarray) -> np.ndarray:
        growth = 1 / np.maximum(betaincinv(alpha, half, tail), 1e-100) - 1
        return np.log((alpha + pull * share) * growth - (alpha + half) * np.log1p(growth) - least)

    first = log_excess(0.5, 1 / count) - 4
    step = (np.minimum(log_excess(1e-9, np.minimum(40 / count, 1)), first + 30) - first) / (
        _POINTS - 1
    )
    levels = least[:, None] + np.exp(first[:, None] + step[:, None] * np.arange(_POINTS))
    # With V = sin² φ the density of φ is smooth: cos φ to the power n - 2.
    angles = np.minimum(np.pi / 2, 7 / np.sqrt(count))[:, None] * (_NODES + 1) / 2
    weights = _WEIGHTS * np.cos(angles) ** (count[:, None] - 2)
    slopes = alpha[:, None] + pull[:, None] * np.sin(angles) ** 2
    tails = tail_given_slope(
        levels[..., None], slopes[:, None], alpha[:, None, None], half[:, None, None]
    )
    tails = (tails * weights[:, None]).sum(axis=-1) / weights.sum(axis=-1, keepdims=True)
    curves = np.log(-np.log(np.clip(tails, 1e-300, 1 - 1e-6)))
    return np.column_stack([alpha, pull, mean_growth, least, first, step]), curves


def _tables_for(keys: np.ndarray) -> tuple[Tables, np.ndarray]:
    """With the row of each key."""
    global _tables
    with _FILLING:
        tables = _tables
        is_new = tables.keys.take(places := tables.keys.searchsorted(keys), mode="clip") != keys
        if not is_new.any():
            return tables, tables.rows[places]
        if len(tables.keys) + len(new := np.unique(keys[is_new])) > len(tables.facts):
            tables, new = Tables.empty(_MOST_TABLES + len(keys)), np.unique(keys)
        rows, places = len(tables.keys) + np.arange(len(new)), tables.keys.searchsorted(new)
        tables.facts[rows], tables.curves[rows] = _build(new)
        _tables = tables = tables._replace(
            keys=np.insert(tables.keys, places, new), rows=np.insert(tables.rows, places, rows)
        )
    return tables, tables.rows[tables.keys.searchsorted(keys)]


def tabulated_tail(
    count: np.ndarray, alpha: np.ndarray, kappa: np.ndarray, growth: np.ndarray, share: np.ndarray
) -> np.ndarray:
    """`growth` is log(1 + S) over its mean, whose law hardly varies between neighbouring α."""
    of_alpha, of_ratio = (np.log([alpha, alpha / kappa]) / _GRID + 2048.5).astype(np.int64)
    tables, rows = _tables_for(count.astype(np.int64) << 24 | of_alpha << 12 | of_ratio)
    alpha, pull, mean_growth, least, first, step = tables.facts[rows].T
    growth = np.minimum(growth * mean_growth, 300.0)
    excess = (alpha + pull * share) * np.expm1(growth) - (alpha + count / 2) * growth - least
    place = np.maximum((np.log(np.maximum(excess, 1e-300)) - first) / step, 0.0)
    left = np.minimum(place, _POINTS - 2).astype(int)
    low, high = tables.curves[rows, left], tables.curves[rows, left + 1]
    return np.exp(-np.exp(np.minimum(low + (place - left) * (high - low), 6.5)))
