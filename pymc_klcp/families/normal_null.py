"""The exact null of the Normal family.

For n values after a posterior with weights κ and α, let S be the relative growth of β and V the
share of it that is due to the mean. Up to a constant the statistic is

    T = (α + n α V / κ) S - (α + n/2) log(1 + S),

and under the null S ~ BetaPrime(n/2, α) and V ~ Beta(1/2, (n-1)/2), independently. For one value
V = 1, and the tail is exact. For more, it is a quadrature over V, tabulated on a grid of weights.
"""

from collections.abc import Sequence
from itertools import chain
from typing import Any

import numpy as np
from scipy.special import betainc, digamma

from ..detection.assessment import Scan
from .normal_tables import tabulated_tail, tail_given_slope
from .special import log1p_gap, log_gamma_gap


@np.errstate(all="ignore")
def scan_states(states: Sequence[Any], count: int, lengths: Sequence[int]) -> Scan:
    """Test the last `count` of consecutive states, each against those so many periods before."""
    table = np.fromiter(chain.from_iterable(states), float, 5 * len(states)).reshape(-1, 5)
    table = np.vstack([table.T, digamma(table[:, 3])])
    ends = np.arange(len(states) - count, len(states))[:, None]
    starts = ends - np.array(lengths)
    is_known = starts >= 0
    old = table[:, np.maximum(starts, 0)]
    (_, _, kappa, alpha, beta, _), gains = old, table[:, ends] - old
    sizes, ratio = np.round(2 * gains[3]) * is_known, gains[4] / beta
    half, log_growth = sizes / 2, np.log1p(ratio)
    growth = log_growth / gains[5]  # over its mean
    from_mean = (gains[0] + gains[1]) ** 2 * (kappa + sizes) * kappa / (2 * sizes * beta)
    share = np.where(sizes > 1, np.minimum(from_mean / np.maximum(ratio, 1e-300), 1), 1)
    slope = alpha * (1 + sizes * share / kappa)
    statistic = slope * ratio - (alpha + half) * log_growth

    tails, surprise, too_good = np.full((3, *sizes.shape), np.inf)
    if (one := sizes == 1).any():
        tails[one] = tail_given_slope(statistic[one], slope[one], alpha[one], half[one])
    if (more := sizes > 1).any():
        tails[more] = tabulated_tail(*[each[more] for each in (sizes, alpha, kappa, growth, share)])
    # The guard matters only well out in a tail, so the rest need no special function.
    spread = np.sqrt(2 / (9 * sizes))  # of the cube root of a mean square
    low = growth < (1 - spread * (spread + 1.5)) ** 3
    too_good[low] = betainc(half[low], alpha[low], ratio[low] / (1 + ratio[low]))
    high = (growth > 1 + sizes**-0.5) & (starts == starts[:, :1])
    surprise[high] = betainc(alpha[high], half[high], 1 / (1 + ratio[high]))

    size, kappa, alpha = sizes[:, 0], kappa[:, 0], alpha[:, 0]
    kl = statistic[:, 0] + log_gamma_gap(alpha, size / 2) + log1p_gap(size / kappa) / 2
    # The variance's part of T grows as a value's fourth power, unless α dwarfs κ.
    wildness = np.minimum(kappa / alpha, 1) / size
    every = {"kl": tails, "surprise": surprise, "too good": too_good}
    return Scan(np.maximum(kl, 0), sizes, every, wildness)
