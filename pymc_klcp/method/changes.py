"""After an alarm: where the new regime starts, and under which prior."""

import contextlib
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from ..data.period import Period
from ..errors import Unreachable
from ..posteriors.protocols import LazyGenerator, Posterior
from ..records import ChangePoint
from ..transfer.maps import Reset, Transfer, groups_of, resets
from .regime import Regime

_HOPELESS = 15.0  # nats behind the best start, past which earlier ones are not tried
_FROZEN = 4  # equal values in a row that date a change from the first of them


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


class Start(NamedTuple):
    back: int
    """The new regime holds this many of the old one's last periods."""
    probabilities: dict[int, float]
    choice: int
    score: float = math.inf
    """The log evidence for the old regime and the new one together, where it was weighed."""


class Fit(NamedTuple):
    score: float
    choice: int
    prior: Posterior
    posterior: Posterior


class Restarter:
    def __init__(self, transfer: Transfer, parameters: Sequence[str]) -> None:
        self._resets = resets(transfer)
        self._groups = groups_of(transfer, parameters)
        self._parameters = parameters
        self.has_fallbacks = len(self._resets) > 1

    def log_weight(self, choice: int) -> float:
        return self._resets[choice].log_weight

    def prior(
        self, before: Posterior, choice: int, groups: Sequence[str], rng: LazyGenerator
    ) -> Posterior:
        return before.transfer(self._candidates(groups)[choice], rng)

    def _candidates(self, groups: Sequence[str] = ()) -> list[Reset]:
        if not groups:
            return self._resets
        forget = tuple(name for group in groups for name in self._groups[group])
        return [reset._replace(forget=forget) for reset in self._resets]

    def _fits(
        self,
        before: Posterior,
        periods: Sequence[Period],
        rng: LazyGenerator,
        groups: Sequence[str] = (),
        in_hindsight: bool = False,
    ) -> Iterator[Fit]:
        for choice, reset in enumerate(self._candidates(groups)):
            if reset.kind == "unchanged" and not in_hindsight:
                continue  # only later periods can show that an alarm was false
            prior = before.transfer(reset._replace(needs_evidence=True), rng)
            try:
                posterior = prior.absorb(periods, rng)
            except Unreachable:
                continue
            yield Fit(reset.log_weight + posterior.log_evidence, choice, prior, posterior)

    def ranked_fits(
        self,
        before: Posterior,
        periods: Sequence[Period],
        rng: LazyGenerator,
        groups: Sequence[str] = (),
        try_all: bool = False,
    ) -> list[Fit]:
        """The periods as a new regime under each candidate prior worth trying, the best first."""
        fits = []
        for fit in self._fits(before, periods, rng, groups, in_hindsight=try_all):
            fits.append(fit)
            if fit.choice == 0 and not try_all and not self._needs_fallback(fit, periods, rng):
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
        for name in self._parameters if len(self._parameters) > 1 else ():
            prior = before.transfer(Reset("matched", forget=(name,), needs_evidence=True), rng)
            with contextlib.suppress(Unreachable):
                posterior = prior.absorb(periods, rng)
                fits.append(Fit(posterior.log_evidence, 0, prior, posterior))
        return max(fits, key=lambda fit: fit.score, default=None)

    def _needs_fallback(self, fit: Fit, periods: Sequence[Period], rng: LazyGenerator) -> bool:
        return self.has_fallbacks and fit.posterior.strains(fit.prior, periods, rng)

    def locate(
        self,
        regime: Regime,
        new: Sequence[Period],
        window: int,
        stretches: np.ndarray,
        rng: LazyGenerator,
    ) -> Start:
        """Weigh each start by the old regime's evidence before it and the new one's from it on.

        Where ordinary data stretch the evidence for each start, as they do a window's statistic,
        it counts that much less.
        """
        earlier = regime.recent()[::-1]
        if not earlier and not self.has_fallbacks:
            return Start(0, {new[0].position: 1.0}, 0)
        old = [anchor.log_evidence for anchor in reversed(regime.anchors)]
        frozen = regime.frozen_for(new[0])
        if sum(period.size for period in frozen) >= _FROZEN:
            # No scale is small enough for constant data, so evidence cannot weigh their start.
            fit = self.best_fit(regime.anchors[-len(frozen)], [*frozen, *new[1:]], rng)
            return Start(len(frozen) - 1, {frozen[0].position: 1.0}, fit.choice)
        scores: dict[tuple[int, int], float] = {}
        leader = -math.inf
        for fit in self._fits(regime.anchors[-window], new, rng):
            # Absorbing backwards gives the evidence for every start in one pass.
            posterior, weight = fit.posterior, self.log_weight(fit.choice)
            best = (-math.inf, 0, posterior)
            for back, evidence in enumerate(old):
                try:
                    posterior = posterior.absorb([earlier[back - 1]], rng) if back else posterior
                except Unreachable:
                    break
                score = scores[back, fit.choice] = weight + evidence + posterior.log_evidence
                if score > best[0]:
                    best, leader = (score, back, posterior), max(leader, score)
                elif back >= window and score < leader - _HOPELESS * stretches[back]:
                    break
            _, back, posterior = best
            fit = fit._replace(posterior=posterior)
            if fit.choice == 0 and not self._needs_fallback(fit, [*earlier[:back], *new], rng):
                break
        if not scores:
            raise Unreachable.of_prior()
        log_masses = np.full(1 + max(back for back, _ in scores), -math.inf)
        for (back, _), score in scores.items():
            log_masses[back] = np.logaddexp(log_masses[back], score)
        total = float(np.logaddexp.reduce(log_masses))
        if (stretches > 1).any():
            with contextlib.suppress(Unreachable):
                unchanged = regime.posterior.absorb(new, rng).log_evidence
                log_masses = (log_masses - unchanged) / stretches[: len(log_masses)]
        back, starts = int(log_masses.argmax()), [new[0], *earlier]
        choice = max((key for key in scores if key[0] == back), key=scores.__getitem__)[1]
        masses = softmax(log_masses).tolist()
        probabilities = {starts[at].position: mass for at, mass in enumerate(masses)}
        return Start(back, probabilities, choice, total)

    def _changed_groups(
        self, before: Posterior, periods: Sequence[Period], rng: LazyGenerator
    ) -> tuple[tuple[str, ...], int]:
        """Add groups, the most useful first, for as long as the evidence grows."""
        chosen: tuple[str, ...] = ()
        best = (-math.inf, 0)
        while remaining := [group for group in self._groups if group not in chosen]:
            fits = {}
            for group in remaining:
                ranked = self.ranked_fits(before, periods, rng, (*chosen, group))
                fits[group] = ranked[0][:2] if ranked else (-math.inf, 0)
            group = max(fits, key=fits.__getitem__)
            if chosen and fits[group][0] <= best[0] > -math.inf:
                break
            chosen, best = (*chosen, group), fits[group]
        return tuple(group for group in self._groups if group in chosen), best[1]

    def restart(
        self,
        regime: Regime,
        new: Sequence[Period],
        start: Start,
        p_value: float,
        rng: LazyGenerator,
    ) -> tuple[Regime, Change]:
        """Transfer from the posterior just before the start, and absorb the periods since."""
        before, periods = regime.anchors[-1 - start.back], [*regime.periods.last(start.back), *new]
        groups, choice = (
            self._changed_groups(before, periods, rng) if self._groups else ((), start.choice)
        )
        prior = self.prior(before, choice, groups, rng)
        regime = Regime(prior, regime.lookback).updated(periods, rng)
        first, last = periods[0], periods[-1]
        point = ChangePoint(first.label, last.label, p_value, groups)
        dates = first.position, last.position, start.probabilities
        return regime, Change(point, *dates, before, prior, regime.posterior, choice)
