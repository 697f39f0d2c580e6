"""Accounts of the recent periods, and the one score by which they are compared."""

import bisect
import functools
import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

from ..data.period import Period
from ..errors import Unreachable
from ..posteriors.protocols import Approximation, Filter, LazyGenerator, Posterior
from ..transfer.maps import Reset

QUICK = ("jump", "return")
"""The kinds of reset that an approximation can follow."""


class Move(NamedTuple):
    """A new prior, just before the period at this position."""

    position: int
    reset: Reset


Moves = tuple[Move, ...]
"""How one change unfolds: a step is one move, and a ramp has one in each of its periods."""


class Hypothesis(NamedTuple):
    """With neither part, it says that nothing has happened that the monitor does not know of."""

    path: Moves = ()
    """Of a new change; or of the latest one, if it starts where that does."""
    outliers: Moves = ()
    """Periods that each had a prior of their own, which did not last."""
    earlier: Moves = ()
    """For a new change: the latest one's path up to there, if it is not the one in use."""


class Past(NamedTuple):
    """A finished regime."""

    posterior: Posterior
    age: int


class Fit(NamedTuple):
    prior: Filter
    """After the last move."""
    posterior: Filter
    log_evidence: float


def index_of(position: int, periods: Sequence[Period]) -> int:
    return bisect.bisect_left(periods, position, key=lambda period: period.position)


class Filtering:
    """Follows paths through periods, by an approximation wherever the posterior has one."""

    def __init__(self, past: Mapping[int, Past], rng: LazyGenerator) -> None:
        self.past, self.rng = past, rng
        self._approximations: dict[int, tuple[Posterior, Approximation | None]] = {}

    def approximation(self, posterior: Posterior) -> Approximation | None:
        if id(posterior) not in self._approximations:
            self._approximations[id(posterior)] = posterior, posterior.approximation(self.rng)
        return self._approximations[id(posterior)][1]

    def quick(self, posterior: Posterior) -> Filter:
        return self.approximation(posterior) or posterior

    def _prior(self, before: Posterior, earlier: Filter | None, reset: Reset) -> Filter:
        if reset.returns_to is not None:
            # A rival may return to the very regime that its change has pushed out of memory.
            earlier_regime = self.past.get(reset.returns_to)
            if earlier_regime is None or not earlier_regime.posterior.is_proper:
                raise Unreachable.of_prior()
            return self.quick(earlier_regime.posterior)
        if reset.kind != "jump":
            return before.transfer(reset._replace(needs_evidence=True), self.rng)
        if (approximation := earlier or self.approximation(before)) is None:
            raise Unreachable.of_prior()
        return approximation.transfer(reset, self.rng)

    def fit(self, before: Posterior, path: Moves, periods: Sequence[Period]) -> Fit | None:
        """`before` is the posterior before `periods`. None if the path cannot explain them."""
        ends = [*[index_of(move.position, periods) for move in path[1:]], len(periods)]
        posterior: Filter | None = None
        total, first = 0.0, 0
        try:
            for move, end in itertools.zip_longest(path, ends):
                prior = self._prior(before, posterior, move.reset) if move else self.quick(before)
                posterior = prior.absorb(periods[first:end], self.rng) if end > first else prior
                total, first = total + posterior.log_evidence - prior.log_evidence, end
        except Unreachable:
            return None
        return Fit(prior, posterior, total) if posterior and math.isfinite(total) else None


class Comparison:
    """Hypotheses about the `new` periods and those before them, scored on one scale.

    A score is the log prior weight, plus the log evidence over `dispersion`, less both of those
    for the periods before `new` as the monitor now explains them. Each is the evidence under the
    very prior that would be used. `before(index)` gives the posterior before one of the `periods`,
    and the score of the hypothesis's other parts.
    """

    def __init__(
        self,
        periods: Sequence[Period],
        before: Callable[[int], tuple[Posterior, float]],
        dispersion: float,
        filtering: Filtering,
    ) -> None:
        self.periods, self.dispersion, self.filtering = periods, dispersion, filtering
        self.before = functools.cache(before)
        self.scores: dict[Hypothesis, float] = {}
        self.fits: dict[Hypothesis, Fit | None] = {}

    def score(self, index: int, path: Moves) -> tuple[float, Fit | None]:
        """Of the path that starts at this period."""
        posterior, score = self.before(index)
        if (fit := self.filtering.fit(posterior, path, self.periods[index:])) is None:
            return -math.inf, None
        return score + weight_of(path) + fit.log_evidence / self.dispersion, fit

    def weigh(self, index: int, path: Moves) -> float:
        """The same, with the path entered among the hypotheses."""
        if (hypothesis := Hypothesis(path)) not in self.scores:
            self.scores[hypothesis], self.fits[hypothesis] = self.score(index, path)
        return self.scores[hypothesis]

    def step(self, index: int, reset: Reset) -> Moves:
        return (Move(self.periods[index].position, reset),)

    def best(self, among: Iterable[Hypothesis]) -> Hypothesis | None:
        best = max(among, key=self.scores.__getitem__, default=None)
        return best if best is not None and self.scores[best] > -math.inf else None


def weight_of(path: Moves) -> float:
    return sum(move.reset.log_weight for move in path)


def is_spike(path: Moves) -> bool:
    return len(path) == 2 and path[1].reset.kind == "return"
