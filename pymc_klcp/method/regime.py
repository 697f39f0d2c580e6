"""The periods since a change, with the recent posteriors that their windows need."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ..data.period import Period, PeriodLog
from ..detection.assessment import ChangeTest, Question, Verdict
from ..detection.learned import EmpiricalNull
from ..detection.screen import Sketch
from ..posteriors.protocols import LazyGenerator, Posterior
from .rounding import Rounding, find_rounding, telling_run

Constants = tuple[tuple[str, float], ...]
_RECENT = 64  # periods
_FROZEN_VALUES = 8
_FROZEN_SHARE = 1e-3  # of alpha


@dataclass(frozen=True, eq=False)
class Regime:
    prior: Posterior
    """After the change's last move."""
    lookback: int
    periods: PeriodLog = field(default_factory=PeriodLog)
    filtered: tuple[Posterior, ...] = ()
    """The proper posteriors after each of up to `lookback` periods since then, oldest first."""
    improper: Posterior | None = None
    """The posterior, while flat priors leave it improper."""
    constants: Constants = ()
    """The continuous variables that have held one value throughout."""
    age: int = 0
    """The number of periods that the posterior rests on, those of an earlier visit included."""
    rounding: Rounding | None = None
    """As last seen, here or in an earlier regime."""
    sketches: tuple[Sketch, ...] = ()
    """Of recent periods, for the screen."""
    reviewed: int = 0
    """Its length when its change was last explained."""

    @property
    def posterior(self) -> Posterior:
        return self.filtered[-1] if self.filtered else self.improper or self.prior

    @property
    def _longest(self) -> int:
        return int(min(self.lookback, self.prior.memory))

    def before(self, back: int) -> Posterior:
        """The posterior without so many of the last periods."""
        return self.filtered[-1 - back] if back else self.posterior

    @classmethod
    def after_moves(
        cls, prior: Posterior, old: "Regime", moving: Sequence[Period], age: int
    ) -> "Regime":
        """`moving` are the periods before the last move, which `prior` has taken in."""
        periods, constants = PeriodLog().plus(moving), cls.constant_in(moving)
        return cls(prior, old.lookback, periods, (), None, constants, age, old.rounding)

    def updated(self, periods: Sequence[Period], rng: LazyGenerator) -> "Regime":
        """Bayes' rule: one period at a time, as far back as a window can reach."""
        if not periods:
            return self
        posteriors, first = [self.posterior], max(len(periods) - self._longest, 0) + 1
        for part in [periods[:first], *[[period] for period in periods[first:]]]:
            posteriors.append(posteriors[-1].absorb(part, rng))
        posteriors[-1] = posteriors[-1].settle(rng)
        return self.extended(periods, posteriors[1:])

    def extended(self, periods: Sequence[Period], posteriors: Sequence[Posterior]) -> "Regime":
        constants = self.constants if self.periods else periods[0].constants
        recent = [p for p in posteriors[-self.lookback :] if p.is_proper]
        return Regime(
            self.prior,
            self.lookback,
            self.periods.plus(periods),
            (*self.filtered, *recent)[-self._longest :],
            None if recent else posteriors[-1],
            constants and self.constant_in(periods, constants),
            self.age + len(periods),
            self.rounding,
            self.sketches,
            self.reviewed,
        )

    @staticmethod
    def constant_in(periods: Sequence[Period], among: Constants | None = None) -> Constants:
        constants = among or (periods[0].constants if periods else ())
        for period in periods:
            if not constants:
                break
            constants = tuple(pair for pair in constants if pair in period.constants)
        return constants

    def forgetting_windows(self, longest: int) -> "Regime":
        return replace(self, filtered=self.filtered[-longest:])

    def noting(self, sketch: Sketch | None) -> "Regime":
        if sketch is None or sketch.position != self.periods.last(1)[0].position:
            return self
        return replace(self, sketches=(*self.sketches, sketch)[1 - self.lookback :])

    def recent(self) -> list[Period]:
        """The periods that a window can hold, besides the new one."""
        return self.periods.last(len(self.filtered) - 1)

    def may_be_stuck(self, period: Period, previous: Period | None) -> bool:
        repeats = previous is not None and period.constants == previous.constants
        return bool(period.constants) and (repeats or period.size > 1)

    def noting_rounding(self, period: Period) -> "Regime":
        if not self.periods or not self.may_be_stuck(period, self.periods.last(1)[0]):
            return self
        # Rounding can itself cut a run into regimes that are too short to show it.
        rounding = find_rounding([*self.periods.last(_RECENT), period])
        rounding = rounding or self.rounding or find_rounding(_latest(period))
        return replace(self, rounding=rounding) if rounding else self

    def is_frozen(self, constant: Sequence[Period]) -> bool:
        """Whether periods of one value are enough to date a change from the first of them."""
        return sum(period.size for period in constant) >= telling_run(self.rounding)

    def stuck_in(self, period: Period) -> list[str]:
        return [pair[0] for pair in self.constants if pair in period.constants]

    def frozen_for(self, period: Period) -> list[Period]:
        """The run of periods, ending with this one, over which some variable has not moved."""
        run, constants = [period], set(period.constants)
        for earlier in reversed(self.recent()):
            if not constants.intersection(earlier.constants):
                break
            run.insert(0, earlier)
            constants.intersection_update(earlier.constants)
        return run if constants.difference(self.constants) else []

    def _chance_of_freezing(self, period: Period) -> float:
        """Of a long run of one value, judged by how often the regime held that value before it.

        A sensor stuck near the mean hardly surprises a likelihood, which sees one value at a time.
        """
        run = self.frozen_for(period)
        if sum(each.size for each in run) < _FROZEN_VALUES:
            return 1.0
        earlier, chances = self.periods.all()[: len(self.periods) + 1 - len(run)], [1.0]
        for name, value in set(run[0].constants).intersection(period.constants) - set(
            self.constants
        ):
            before = np.concatenate([each.data[name].ravel() for each in earlier])
            repeats = sum(np.count_nonzero(each.data[name] == value) for each in run) - 1
            frequency = (np.count_nonzero(before == value) + 2) / (np.isfinite(before).sum() + 4)
            chances.append(float(frequency**repeats))
        return min(chances)

    def test(
        self,
        test: ChangeTest,
        period: Period,
        empirical_null: EmpiricalNull | None,
        rng: LazyGenerator,
    ) -> Verdict:
        if not self.filtered:
            return Verdict()
        periods = [*self.recent(), period]
        # A value that has never moved has not changed, however odd the model finds that.
        if test.alpha < 1 and (stuck := self.stuck_in(period)):
            periods = [each.without(stuck) for each in periods]
            if not periods[-1].size:
                null = self.posterior.null([period], rng())
                return Verdict(float(null.observed.kl[0]) if null else 0.0, 1.0, inside_window=1)
        fewest = telling_run(self.rounding)
        verdict = test.assess(
            Question(
                test, self.filtered, periods, self.age, fewest, empirical_null, self.sketches, rng
            )
        )
        if test.tail == "upper" and not verdict.alarm:
            p_value = self._chance_of_freezing(period) / _FROZEN_SHARE
            if test.rejects(p_value):
                return verdict._replace(p_value=p_value, alarm=True)
        return verdict

    def test_ahead(
        self, test: ChangeTest, periods: Sequence[Period]
    ) -> list[tuple[Verdict, Posterior]]:
        """Verdicts up to the first alarm, where a closed form can give many at once."""
        if not self.filtered:
            return []
        previous = self.periods.last(1)[0]
        for at, period in enumerate(periods):
            # Empty periods, and those that may be stuck, take the ordinary path.
            if not period.size or self.may_be_stuck(period, previous):
                periods = periods[:at]
                break
            previous = period
        return (
            test.scan(self.filtered, periods, self.age, telling_run(self.rounding))
            if periods
            else []
        )


def _latest(period: Period) -> list[Period]:
    """This one and those just before it that hold values, in any regime."""
    periods = [period]
    while periods[0].earlier and len(periods) < _RECENT:
        periods.insert(0, periods[0].earlier)
    return [each for each in periods if each.size]
