"""What the monitor carries from one period to the next."""

import itertools
import math
import numbers
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, NamedTuple

from scipy.special import bdtrc

from ..data.period import Period
from ..detection.assessment import ChangeTest, Verdict
from ..detection.learned import EmpiricalNull, LearnedNull
from ..posteriors.protocols import LazyGenerator, Posterior
from ..records import ChangePoint
from .changes import Change, is_further_step
from .priors import Priors
from .regime import Regime
from .rope import Reference, Rope


class Baseline(NamedTuple):
    length: int
    """The run's first so many periods."""
    posterior: Posterior


class Declared(NamedTuple):
    """A change that the user has declared for a period yet to come."""

    position: int
    """The earliest that it can have."""
    start: Hashable = None
    when: Any = None

    def has_come(self, period: Period) -> bool:
        if period.position < self.position:
            return False
        if (when := self.when) is not None and (date := period.date) is not None:
            return bool(date >= (when.tz_localize(date.tzinfo) if when.tzinfo is None else when))
        if isinstance(self.start, numbers.Real) and isinstance(period.label, numbers.Real):
            return not period.label < self.start
        return True


class Dismissed(NamedTuple):
    point: ChangePoint
    start: int
    detected: int
    until: int
    """The last period that the user had seen, and so vouches for."""
    outliers: tuple[int, ...] = ()


class Trial(NamedTuple):
    """The latest of the filter against the model as written. None follows one that it wins."""

    position: int
    """Of the first period after it; or the start of a change that it brought to light."""
    doubt: float
    """The signs of misfit that prompted it, in nats."""
    lead: float = math.nan
    """The filter's, in nats."""
    obstacle: str | None = None
    """Why no filter can follow the model."""
    posterior: Posterior | None = None
    """If the filter won: its own, before that position."""
    before_changes: tuple[Posterior, ...] = ()
    """Its own before each of the last changes that came earlier, for their impact."""
    learned: LearnedNull | None = None
    """The null that it replaced, in case the run is taken back to before it."""


class Method(NamedTuple):
    """The parts of the algorithm that the options set."""

    test: ChangeTest
    priors: Priors
    confirm: int
    rope: Rope | None

    def verdict(self, state: "State", period: Period, rng: LazyGenerator) -> Verdict:
        """The test's, with an alarm excused unless a named quantity left its rope."""
        regime, empirical_null = state.regime, state.empirical_null
        verdict = regime.test(self.test, period, empirical_null, rng)
        if self.rope and verdict.alarm:
            reference = state.reference or Reference.before(regime, verdict.window)
            verdict = self.rope.review(verdict, regime, reference, period, empirical_null, rng)
        if self.rope and state.reference and not (verdict.alarm or state.held):
            verdict = self.rope.crossed(verdict, regime, state.reference, rng)
        return verdict


class Held(NamedTuple):
    """A lone surprise and the periods since, none of them absorbed yet."""

    periods: tuple[Period, ...]
    p_value: float


@dataclass(frozen=True, eq=False)
class State:
    """All that the next period depends on."""

    regime: Regime
    changes: tuple[Change, ...] = ()
    held: Held | None = None
    outliers: tuple[int, ...] = ()
    baseline: Baseline | None = None
    learned: LearnedNull | None = None
    """None under the model's own null."""
    reference: Reference | None = None
    first_label: Hashable = None
    """Of the run's first period."""
    declared: tuple[Declared, ...] = ()
    dismissed: tuple[Dismissed, ...] = ()
    trial: Trial | None = None

    @property
    def handover(self) -> Trial | None:
        """The trial at which the filter took over."""
        return self.trial if self.trial and self.trial.posterior else None

    @property
    def latest(self) -> Change | None:
        """The last change, unless it was explained by an account that is no longer in use."""
        return self.changes[-1] if self.changes and not self.is_outdated(self.changes[-1]) else None

    def is_outdated(self, change: Change) -> bool:
        return self.handover is not None and change.start < self.handover.position

    def without_change(self, number: int) -> Posterior:
        """The posterior from which to say what would have happened."""
        change = self.changes[number]
        if self.handover and self.is_outdated(change):
            back = sum(map(self.is_outdated, self.changes[number:]))
            if back <= len(self.handover.before_changes):
                return self.handover.before_changes[-back]
        return change.before

    @property
    def empirical_null(self) -> EmpiricalNull | None:
        return self.learned.empirical_null if self.learned else None

    @property
    def is_overruled(self) -> bool:
        return bool(self.dismissed) or any(change.point.declared for change in self.changes)

    def dispersion(self, length: int, age: int) -> float:
        """How much ordinary data inflate the evidence of a window, after so many periods."""
        return self.learned.empirical_null.typical(length, age) if self.learned else 1.0

    def is_overruled_at(self, position: int) -> bool:
        return bool(self.dismissed) and any(
            each.start <= position <= each.until and not each.point.declared
            for each in self.dismissed
        )

    def label_of_regime(self, number: int) -> Hashable:
        return self.changes[number - 1].point.start if number else self.first_label

    def watched(self, periods: int) -> int:
        """How many of the run's periods came after its baseline."""
        return periods - (self.baseline.length if self.baseline else 0)

    def has_too_many_alarms(self, periods: int, alpha: float) -> bool:
        """Under the account in use."""
        tests = self.watched(periods) - (not self.baseline)
        tests = periods - self.handover.position if self.handover else tests
        allowed = 4 * alpha * tests
        if len(self.changes) <= allowed:  # which spares a long run the count
            return False
        alarms = sum(not (each.point.declared or self.is_outdated(each)) for each in self.changes)
        if alarms >= 5:
            alarms -= sum(
                itertools.starmap(is_further_step, itertools.pairwise(self.changes[-50:]))
            )
        return alarms >= 5 and alarms > allowed and bdtrc(alarms - 1, tests, alpha) < 1e-4
