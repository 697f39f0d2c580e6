"""The exact null of the Normal family, for whole blocks of periods at once.

For n values after a posterior with weights κ and α, let S be the relative growth of β and V the
share of it that is due to the mean. Up to a constant the statistic is

    T = (α + n α V / κ) S - (α + n/2) log(1 + S),

and under the null S ~ BetaPrime(n/2, α) and V ~ Beta(1/2, (n-1)/2), independently. For one value
V = 1, and the tail is exact. For more, it is a quadrature over V, tabulated on a grid of weights.
"""

from collections.abc import Sequence
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
from scipy.special import betainc, betaincinv, digamma

from ..detection.null import Scan
from .special import log1p_gap, log_gamma_gap

_GRID = np.log(1.15)
_POINTS = 40
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(16)
_MOST_TABLES = 50_000


def _least(slope: np.ndarray, power: np.ndarray) -> np.ndarray:
    """The minimum over S > -1 of slope S - power log(1 + S)."""
    return -power * log1p_gap(slope / power - 1)


def _tail(level: np.ndarray, slope: np.ndarray, alpha: np.ndarray, half: np.ndarray) -> np.ndarray:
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


class _Tables(NamedTuple):
    keys: np.ndarray
    facts: np.ndarray
    """For each key: α, nα/κ, the mean of log(1 + S), the least T, the grid's start and step."""
    curves: np.ndarray
    """log(-log p) against log(T - least T), which is close to a straight line."""


_tables = _Tables(np.array([-1]), np.zeros((1, 6)), np.zeros((1, _POINTS)))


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
    tails = _tail(levels[..., None], slopes[:, None], alpha[:, None, None], half[:, None, None])
    tails = (tails * weights[:, None]).sum(axis=-1) / weights.sum(axis=-1, keepdims=True)
    curves = np.log(-np.log(np.clip(tails, 1e-300, 1 - 1e-6)))
    return np.column_stack([alpha, pull, mean_growth, least, first, step]), curves


def _lookup(keys: np.ndarray) -> tuple[_Tables, np.ndarray]:
    global _tables
    tables = _tables
    rows = np.minimum(np.searchsorted(tables.keys, keys), len(tables.keys) - 1)
    missing = tables.keys[rows] != keys
    if not missing.any():
        return tables, rows
    if len(tables.keys) > _MOST_TABLES:
        tables, missing = _Tables(*[part[:1] for part in tables]), keys >= 0
    new = np.unique(keys[missing])
    parts = [np.concatenate(pair) for pair in zip(tables, (new, *_build(new)), strict=True)]
    order = np.argsort(parts[0])
    _tables = tables = _Tables(*[part[order] for part in parts])
    return tables, np.searchsorted(tables.keys, keys)


def _tabulated_tail(
    count: np.ndarray, alpha: np.ndarray, kappa: np.ndarray, growth: np.ndarray, share: np.ndarray
) -> np.ndarray:
    """`growth` is log(1 + S) over its mean, whose law hardly varies between neighbouring α."""
    bins = [
        np.rint(np.log(value) / _GRID).astype(np.int64) + 2048 for value in (alpha, alpha / kappa)
    ]
    tables, rows = _lookup(count.astype(np.int64) << 24 | bins[0] << 12 | bins[1])
    alpha, pull, mean_growth, least, first, step = tables.facts.take(rows, axis=0).T
    growth = np.minimum(growth * mean_growth, 300)
    excess = (alpha + pull * share) * np.expm1(growth) - (alpha + count / 2) * growth - least
    place = np.maximum((np.log(np.maximum(excess, 1e-300)) - first) / step, 0)
    left = np.minimum(place.astype(np.int64), _POINTS - 2)
    low, high = tables.curves[rows, left], tables.curves[rows, left + 1]
    return np.exp(-np.exp(np.minimum(low + (place - left) * (high - low), 6.5)))


def scan_states(states: Sequence[Any], count: int, lengths: Sequence[int]) -> Scan:
    """Test the last `count` of consecutive states, each against those so many periods before."""
    table = np.fromiter(chain.from_iterable(states), float, 5 * len(states)).reshape(-1, 5).T.copy()
    ends = np.arange(len(states) - count, len(states))[:, None]
    exists = ends >= lengths
    starts = np.maximum(ends - lengths, 0)
    before = table.take(starts, axis=1)
    gained = table[:, ends] - before
    _, _, kappa, alpha, beta = before
    sizes = np.rint(2 * gained[3])
    half, ratio = sizes / 2, gained[4] / beta
    from_mean = (gained[0] + gained[1]) ** 2 * (kappa + sizes) * kappa / (2 * sizes * beta)
    share = np.where(sizes > 1, np.minimum(from_mean / np.maximum(ratio, 1e-300), 1), 1.0)
    log_growth = np.log1p(ratio)
    psi = digamma(table[3])
    growth = log_growth / (psi[ends] - psi[starts])
    slope = alpha * (1 + sizes * share / kappa)
    statistic = slope * ratio - (alpha + half) * log_growth

    tail = np.ones(sizes.shape)
    if (one := sizes == 1).any():
        tail[one] = _tail(statistic[one], slope[one], alpha[one], half[one])
    if (more := exists & (sizes > 1)).any():
        tail[more] = _tabulated_tail(
            sizes[more], alpha[more], kappa[more], growth[more], share[more]
        )

    # The guard matters only well out in a tail, so the rest need no special function.
    surprise, far = np.ones(count), growth[:, 0] > 1 + 1 / np.sqrt(sizes[:, 0])
    surprise[far] = betainc(alpha[far, 0], half[far, 0], 1 / (1 + ratio[far, 0]))
    spread = np.sqrt(2 / (9 * sizes))  # of the cube root of a mean square
    too_good, near = np.ones(sizes.shape), growth < (1 - spread * (spread + 1.5)) ** 3
    too_good[near] = betainc(half[near], alpha[near], ratio[near] / (1 + ratio[near]))

    constant = log_gamma_gap(alpha[:, 0], half[:, 0]) + log1p_gap(sizes[:, 0] / kappa[:, 0]) / 2
    kl = np.maximum(constant + statistic[:, 0], 0)
    # The variance's part of T grows as the fourth power of a value, unless α dwarfs κ.
    wildness = np.minimum(kappa[:, 0] / alpha[:, 0], 1) / sizes[:, 0]
    return Scan(kl, sizes * exists, tail, surprise, too_good, wildness)
