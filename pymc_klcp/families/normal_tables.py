"""The tail of the Normal family's statistic for several values, on a grid of weights.

`normal_null.py` has the notation.
"""

import math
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
    keys: np.ndarray
    facts: np.ndarray
    """For each key: α, nα/κ, the mean of log(1 + S), the least T, the grid's start and step."""
    curves: np.ndarray
    """log(-log p) against log(T - least T), which is close to a straight line."""


_tables = Tables(np.array([-1]), np.zeros((1, 6)), np.zeros((1, _POINTS)))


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
    tables = _tables
    if (tables.keys.take(rows := tables.keys.searchsorted(keys), mode="clip") == keys).all():
        return tables, rows
    if len(tables.keys) > _MOST_TABLES:
        tables = Tables(*[part[:1] for part in tables])
    new = np.setdiff1d(keys, tables.keys)
    parts = [np.concatenate(pair) for pair in zip(tables, (new, *_build(new)), strict=True)]
    order = np.argsort(parts[0])
    _tables = tables = Tables(*[part[order] for part in parts])
    return tables, tables.keys.searchsorted(keys)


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
