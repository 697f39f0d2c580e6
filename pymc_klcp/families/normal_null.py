"""The exact null of the Normal family.

For n values after a posterior with weights κ and α, let S be the relative growth of β and V the
share of it that is due to the mean. Up to a constant the statistic is

    T = (α + n α V / κ) S - (α + n/2) log(1 + S),

and under the null S ~ BetaPrime(n/2, α) and V ~ Beta(1/2, (n-1)/2), independently. For one value
V = 1, and the tail is exact. For more, it is a quadrature over V, tabulated on a grid of weights.
"""

import math
from collections.abc import Sequence
from itertools import chain
from typing import Any

import numpy as np

from .._loops import Loop, betainc, in_loops, psi
from ..detection.null import Scan
from .normal_tables import built_tables, key_of, tables_for, tabulated_tail
from .special import one_log1p_gap, one_log_gamma_gap


@in_loops
def _tail_of_one(statistic: float, slope: float, alpha: float) -> float:
    """T is convex in S, so it is larger outside its two roots."""
    power = alpha + 0.5
    tilt = slope / power - 1
    height = max(statistic / power + one_log1p_gap(tilt), 1e-300)
    reach = math.sqrt(2 * height)
    upper = _root(math.log1p(reach + 2 * height / 3), height) - math.log1p(tilt)
    tail = betainc(alpha, 0.5, math.exp(-max(upper, 0.0)))
    if tilt < 0:
        lower = _root(-reach - height * (1 + reach) / (3 + reach), height) - math.log1p(tilt)
        tail += betainc(0.5, alpha, -math.expm1(-max(lower, 0.0)))
    return min(tail, 1.0)


@in_loops
def _root(guess: float, height: float) -> float:
    """Newton's method on exp(v) - 1 - v = height."""
    for _ in range(3 if height > 5e-13 else 0):
        grown = math.expm1(guess)
        guess -= (grown - guess - height) / grown
    return guess


@Loop
def _scan(
    states: np.ndarray,
    lengths: np.ndarray,
    keys: np.ndarray,
    facts: np.ndarray,
    curves: np.ndarray,
    scan: tuple[np.ndarray, ...],
    needed: np.ndarray,
) -> bool:
    """Fill in `scan`, and say whether the tables had every key that is `needed`."""
    kl, sizes, tails, surprise, too_good, wildness = scan
    psis, is_whole = np.empty(len(states)), True
    for at in range(len(states)):
        psis[at] = psi(states[at, 3])
    for row in range(len(kl)):
        end = len(states) - len(kl) + row
        for window in range(len(lengths)):
            start = end - lengths[window]
            if start < 0:
                break
            new, old = states[end], states[start]
            kappa, alpha, beta = old[2], old[3], old[4]
            size, ratio = float(int(2 * (new[3] - alpha) + 0.5)), (new[4] - beta) / beta
            half, log_growth, share = size / 2, math.log1p(ratio), 1.0
            growth = log_growth / (psis[end] - psis[start])
            if size > 1:
                shift = (new[0] - old[0]) + (new[1] - old[1])
                from_mean = shift * shift * (kappa + size) * kappa / (2 * size * beta)
                share = min(from_mean / max(ratio, 1e-300), 1.0)
            slope = alpha * (1 + size * share / kappa)
            statistic = slope * ratio - (alpha + half) * log_growth
            sizes[row, window] = size
            if size > 1:
                key = needed[row, window] = key_of(size, alpha, kappa)
                at = min(int(np.searchsorted(keys, key)), len(keys) - 1)
                if keys[at] == key:
                    tails[row, window] = tabulated_tail(facts[at], curves[at], size, growth, share)
                else:
                    is_whole = False
            else:
                tails[row, window] = _tail_of_one(statistic, slope, alpha)

            # The guard matters only well out in a tail, so the rest need no special function.
            spread = math.sqrt(2 / (9 * size))  # of the cube root of a mean square
            low = 1 - spread * (spread + 1.5)
            if growth < low * low * low:
                too_good[row, window] = betainc(half, alpha, ratio / (1 + ratio))
            if window == 0:
                if growth > 1 + 1 / math.sqrt(size):
                    surprise[row] = betainc(alpha, half, 1 / (1 + ratio))
                constant = one_log_gamma_gap(alpha, half) + one_log1p_gap(size / kappa) / 2
                kl[row] = max(constant + statistic, 0.0)
                # The variance's part of T grows as a value's fourth power, unless α dwarfs κ.
                wildness[row] = min(kappa / alpha, 1.0) / size
    return is_whole


def scan_states(states: Sequence[Any], count: int, lengths: Sequence[int]) -> Scan:
    """Test the last `count` of consecutive states, each against those so many periods before."""
    table = np.fromiter(chain.from_iterable(states), float, 5 * len(states)).reshape(-1, 5)
    shape, loop, backs = (count, len(lengths)), _scan.over(count), np.array(lengths)
    rows, cells = np.empty((3, count)), np.zeros((3, *shape))
    rows[1] = cells[1:] = 1
    scan = rows[0], cells[0], cells[1], rows[1], cells[2], rows[2]
    needed = np.zeros(shape, dtype=np.int64)
    if not loop(table, backs, *built_tables(), scan, needed):
        loop(table, backs, *tables_for(needed[needed > 0]), scan, needed)
    return Scan(*scan)
