"""A run of periods under one prior, with the recent posteriors that its windows need."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from .detection.change_test import ChangeTest, Verdict
from .periods.period import Period, PeriodLog
from .posterior import LazyGenerator, Posterior


@dataclass(frozen=True, eq=False)
class Regime:
    prior: Posterior
    lookback: int
    periods: PeriodLog = field(default_factory=PeriodLog)
    anchors: tuple[Posterior, ...] = ()
    """The proper posteriors after each of the last `lookback` periods, oldest first."""
    improper: Posterior | None = None
    """The posterior, while flat priors leave it improper."""
    constants: tuple[tuple[str, float], ...] = ()
    """The continuous variables that have held one value throughout."""

    @property
    def posterior(self) -> Posterior:
        return self.anchors[-1] if self.anchors else self.improper or self.prior

    def absorb(self, periods: Sequence[Period], rng: LazyGenerator) -> "Regime":
        """Bayes' rule, one period at a time."""
        posteriors = [self.posterior]
        for period in periods:
            posteriors.append(posteriors[-1].absorb([period], rng))
        posteriors[-1] = posteriors[-1].settle(rng)
        return self.extended(periods, posteriors[1:])

    def extended(self, periods: Sequence[Period], posteriors: Sequence[Posterior]) -> "Regime":
        constants = self.constants if self.periods else periods[0].constants
        for period in periods:
            if not constants:
                break
            constants = tuple(pair for pair in constants if pair in period.constants)
        recent = [p for p in posteriors[-self.lookback :] if p.is_proper]
        return Regime(
            self.prior,
            self.lookback,
            self.periods.plus(periods),
            (*self.anchors, *recent)[-self.lookback :],
            None if recent else posteriors[-1],
            constants,
        )

    def refitted(self, prior: Posterior, rng: LazyGenerator) -> "Regime":
        return Regime(prior, self.lookback).absorb(self.periods.all(), rng)

    def recent(self) -> list[Period]:
        """The periods that a window can hold, besides the new one."""
        return self.periods.last(len(self.anchors) - 1)

    def stuck_in(self, period: Period) -> list[str]:
        return [pair[0] for pair in self.constants if pair in period.constants]

    def test(self, test: ChangeTest, period: Period, rng: LazyGenerator) -> Verdict:
        if not self.anchors:
            return Verdict()
        periods = [*self.recent(), period]
        # A value that has never moved has not changed, however odd the model finds that.
        if test.alpha < 1 and (stuck := self.stuck_in(period)):
            periods = [each.without(stuck) for each in periods]
            if not periods[-1].size:
                kl = self.posterior.null([period], rng()).observed.kl[0]
                return Verdict(float(kl), 1.0)
        return test.assess(self.anchors, periods, len(self.periods), rng)

    def test_ahead(
        self, test: ChangeTest, periods: Sequence[Period]
    ) -> list[tuple[Verdict, Posterior]]:
        """Verdicts up to the first alarm, where a closed form can give many at once."""
        if not self.anchors or not periods or self.stuck_in(periods[0]):
            return []
        return test.scan(self.anchors, periods, len(self.periods))
