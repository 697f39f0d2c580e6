"""A change, and the candidate priors of the regime that it starts."""

import contextlib
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from ..data.period import Period
from ..errors import Unreachable
from ..posteriors.protocols import Layout, LazyGenerator, Posterior
from ..records import ChangePoint
from ..transfer.maps import EVERYTHING, Cause, Reset, Transfer, groups_of, is_automatic, resets
from .regime import Regime


@dataclass(frozen=True, eq=False)
class Change:
    """A reported change, with the distributions around it."""

    point: ChangePoint
    start: int
    detected: int
    start_probabilities: dict[int, float]
    before: Posterior
    prior: Posterior
    after: Posterior
    choice: int
    """Which of the transfer map's candidates gave the prior."""
    cause: Cause = EVERYTHING
    """As it is seen now. The point keeps what was reported."""
    ordinary: tuple[Period, ...] = ()
    """Some periods from all over the run before it."""


class Past(NamedTuple):
    """A finished regime."""

    posterior: Posterior
    age: int


def origin_of(changes: Sequence[Change], regime: int) -> int:
    """The number of the regime that this one takes up again, or else its own."""
    earlier = changes[regime - 1].cause.returns_to if regime else None
    return regime if earlier is None else earlier


class Start(NamedTuple):
    back: int
    """The new regime holds this many of the old one's last periods."""
    probabilities: dict[int, float]
    choice: int
    score: float = math.inf
    """Its evidence, where that was weighed: as a suspect's, or with the old regime's in it."""
    cause: Cause = EVERYTHING
    moved: Cause = EVERYTHING
    """What differs from the old regime, even if an earlier one is back."""


class Fit(NamedTuple):
    score: float
    choice: int
    prior: Posterior
    posterior: Posterior
    has_fallbacks: bool = False


def falls_short(posterior: Posterior, periods: Sequence[Period], attainable: float) -> bool:
    """Whether a fit explains its own periods worse than a jump of the right size predicts them.

    Then its prior holds it back, even if the noise has grown to hide that.
    """
    can_compare = posterior.is_proper and math.isfinite(attainable)
    return can_compare and posterior.log_predictive(periods) < attainable


class Restarter:
    def __init__(self, transfer: Transfer, layout: Layout, alpha: float) -> None:
        self.layout, self._resets = layout, resets(transfer)
        self._groups = groups_of(transfer, layout.parameters)
        # An alarm in every period points to nothing.
        self.is_automatic = is_automatic(transfer) and alpha < 1
        self.can_revise = self.is_automatic or len(self._resets) > 1

    def log_weight(self, choice: int) -> float:
        return self._resets[choice].log_weight

    def cause_of(self, change: Change) -> Cause:
        return (
            self._forgetting(change.point.groups)
            if self._groups and change.point.groups
            else change.cause
        )

    def undoes(self, choice: int) -> bool:
        return self._resets[choice].kind == "unchanged"

    def _forgetting(self, groups: Sequence[str]) -> Cause:
        return Cause(tuple(name for group in groups for name in self._groups[group]))

    def fits(
        self,
        before: Posterior,
        periods: Sequence[Period],
        rng: LazyGenerator,
        cause: Cause = EVERYTHING,
        past: Mapping[int, Past] | None = None,
        in_hindsight: bool = False,
    ) -> Iterator[Fit]:
        """The periods as a new regime, under each of the cause's candidate priors."""
        resets = self._resets if cause.returns_to is None else self._resets[:1]
        for choice, reset in enumerate(resets):
            if reset.kind == "unchanged" and (self.is_automatic or not in_hindsight):
                continue  # only later periods can show that an alarm was false
            if reset.kind == "original" and cause.variables == ():
                continue
            prior = _prior(before, reset._replace(needs_evidence=True), cause, past, rng)
            try:
                posterior = prior.absorb(periods, rng)
            except Unreachable:
                continue
            score = reset.log_weight + posterior.log_evidence
            yield Fit(score, choice, prior, posterior, len(resets) > 1)

    def ranked_fits(
        self,
        before: Posterior,
        periods: Sequence[Period],
        rng: LazyGenerator,
        cause: Cause = EVERYTHING,
        past: Mapping[int, Past] | None = None,
        try_all: bool = False,
        attainable: float = -math.inf,
    ) -> list[Fit]:
        """The fits that are worth trying, the best first."""
        fits = []
        for fit in self.fits(before, periods, rng, cause, past, in_hindsight=try_all):
            fits.append(fit)
            if fit.choice or try_all or falls_short(fit.posterior, periods, attainable):
                continue
            if not self.needs_fallback(fit, periods, rng):
                break
        return sorted(fits, key=lambda fit: -fit.score)

    def best_fit(self, before: Posterior, periods: Sequence[Period], rng: LazyGenerator) -> Fit:
        if fits := self.ranked_fits(before, periods, rng):
            return fits[0]
        raise Unreachable.of_prior()

    def best_single_variable(
        self, before: Posterior, periods: Sequence[Period], rng: LazyGenerator
    ) -> Fit | None:
        """The best fit that forgets one variable and keeps the rest."""
        fits = []
        for name in self.layout.parameters if len(self.layout.parameters) > 1 else ():
            prior = before.transfer(Reset("matched", forget=(name,), needs_evidence=True), rng)
            with contextlib.suppress(Unreachable):
                posterior = prior.absorb(periods, rng)
                fits.append(Fit(posterior.log_evidence, 0, prior, posterior))
        return max(fits, key=lambda fit: fit.score, default=None)

    def needs_fallback(self, fit: Fit, periods: Sequence[Period], rng: LazyGenerator) -> bool:
        return fit.has_fallbacks and fit.posterior.strains(fit.prior, periods, rng)

    def changed_groups(
        self, before: Posterior, periods: Sequence[Period], start: Start, rng: LazyGenerator
    ) -> tuple[tuple[str, ...], Start]:
        """Add named groups, the most useful first, for as long as the evidence grows."""
        chosen: tuple[str, ...] = ()
        best = (-math.inf, 0)
        while remaining := [group for group in self._groups if group not in chosen]:
            fits = {}
            for group in remaining:
                ranked = self.ranked_fits(before, periods, rng, self._forgetting((*chosen, group)))
                fits[group] = ranked[0][:2] if ranked else (-math.inf, 0)
            group = max(fits, key=fits.__getitem__)
            if chosen and fits[group][0] <= best[0] > -math.inf:
                break
            chosen, best = (*chosen, group), fits[group]
        if chosen:
            start = start._replace(choice=best[1], cause=self._forgetting(chosen))
        return tuple(group for group in self._groups if group in chosen), start

    def restart(
        self,
        before: Posterior,
        periods: Sequence[Period],
        choice: int,
        cause: Cause,
        past: Mapping[int, Past],
        old: Regime,
        rng: LazyGenerator,
    ) -> Regime:
        """Transfer from the posterior just before the start, and absorb the periods since."""
        prior = _prior(before, self._resets[choice], cause, past, rng)
        inherited = 0 if cause.returns_to is None else past[cause.returns_to].age
        return Regime(prior, old.lookback, inherited=inherited, rounding=old.rounding).updated(
            periods, rng
        )


def _prior(
    before: Posterior,
    reset: Reset,
    cause: Cause,
    past: Mapping[int, Past] | None,
    rng: LazyGenerator,
) -> Posterior:
    if past and cause.returns_to is not None:
        return past[cause.returns_to].posterior.resumed()
    return before.transfer(reset.of(cause), rng)
