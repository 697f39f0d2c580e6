"""Tail probabilities of the data under a window's posterior-predictive null."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from scipy.special import bdtr, bdtrc

from .screen import Sketch
from .statistic import Scores

_CLEAR = 0.01  # the chance of each kind of wrong early stop, for a p-value right at the level
_LARGEST_BATCH = 2**16
_TIE = 1e-10


class Tail(NamedTuple):
    """One way to be extreme."""

    statistic: str
    sign: int
    level: float
    patience: int
    """At most this many replicates are expected beyond the level before a close call is made."""
    fixed_draws: int | None = None


@dataclass
class Null:
    """The data's scores, and a simulator of the scores that replicates get."""

    observed: Scores
    simulate: Callable[[int], Scores]
    outcomes: tuple[Scores, np.ndarray] | None = None
    """Every possible outcome with its probability, where they are few enough to list."""
    sketch: Callable[[], tuple[Sketch, np.ndarray] | None] = lambda: None
    """For the screen, once the first replicates are simulated."""
    finer: Callable[[], float] | None = None
    """The data's statistic from more draws than the test needs."""


def tail_probabilities(
    null: Null,
    tails: Sequence[Tail],
    first: Scores | None,
    tie_share: float | Literal["half"] | None,
) -> list[float]:
    """One p-value for each tail.

    Replicates are added to `first` until each decision is clear (Besag and Clifford, 1991).
    `tie_share` is the uniform draw that splits ties; None counts them all against an alarm.
    """
    batch, weights = null.outcomes or (first, None)
    assert batch is not None
    # Where the support depends on a parameter the KL is infinite, and says nothing.
    kl_works = bool(np.isfinite(batch.kl).all() and np.isfinite(null.observed.kl).all())

    def count(tail: Tail, scores: Scores) -> tuple[float, float]:
        use_kl = tail.statistic == "kl" and kl_works
        values, own = (s.kl if use_kl else -s.log_predictive for s in (scores, null.observed))
        values, seen = tail.sign * values, tail.sign * float(own[0])
        margin = _TIE * abs(seen) + 1e-14 if np.isfinite(seen) else 0.0
        beyond, reaching = values > seen + margin, ~(values < seen - margin)
        if weights is not None:
            return weights[beyond].sum(), weights[reaching].sum()
        return int(np.count_nonzero(beyond)), int(np.count_nonzero(reaching))

    if tie_share is None or tie_share == "half":
        shares, own_shares = [0.5 if tie_share else 1.0] * len(tails), [1.0] * len(tails)
    else:
        shares = own_shares = [tie_share if tail.sign > 0 else 1 - tie_share for tail in tails]
    if weights is not None:
        counts = [count(tail, batch) for tail in tails]
        return [min(1.0, b + s * (r - b)) for (b, r), s in zip(counts, shares, strict=True)]

    extreme, p_values = [0.0] * len(tails), [1.0] * len(tails)
    undecided, drawn = list(range(len(tails))), 0
    while True:
        drawn += len(batch.kl)
        for at in undecided:
            beyond, reaching = count(tails[at], batch)
            extreme[at] += beyond + shares[at] * (reaching - beyond)
            p_values[at] = (extreme[at] + own_shares[at]) / (drawn + 1)
        undecided = [at for at in undecided if not _is_clear(tails[at], extreme[at], drawn)]
        rejected = any(p_values[at] <= t.level for at, t in enumerate(tails) if at not in undecided)
        if rejected or not undecided:
            return p_values
        room = min(_most_draws(tails[at]) for at in undecided) - drawn
        batch = null.simulate(min(max(2 * drawn, 64), room, _LARGEST_BATCH))


def chance_of_the_extreme(null: Null, first: Scores | None) -> float:
    """Of the largest possible statistic; 0 if that is too rare for the replicates to show."""
    scores, weights = null.outcomes or (first, None)
    assert scores is not None
    is_extreme = scores.kl >= scores.kl.max() * (1 - _TIE)
    if weights is not None:
        return float(weights[is_extreme].sum())
    return float(is_extreme.mean()) if is_extreme.sum() >= 3 and scores.kl.max() < np.inf else 0.0


def has_ties(first: Scores | None) -> bool:
    """Whether some replicates share a statistic, as they do wherever outcomes are listed."""
    if first is None:
        return True
    values = np.sort(first.kl)
    return bool((values[:-1] >= values[1:] * (1 - _TIE)).any())


def _most_draws(tail: Tail) -> int:
    return tail.fixed_draws or int(tail.patience / tail.level)


def _is_clear(tail: Tail, extreme: float, drawn: int) -> bool:
    if not 0 < tail.level < 1 or drawn >= _most_draws(tail):
        return True
    if tail.fixed_draws:
        return False
    if extreme > tail.level * drawn:
        return extreme >= 1 and bdtrc(int(extreme) - 1, drawn, tail.level) < _CLEAR
    return bdtr(int(np.ceil(extreme)), drawn, tail.level) < _CLEAR
