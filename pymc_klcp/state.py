"""What the monitor carries from one period to the next, and the moves that change it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from .cascades import is_provisional, reconsider, review
from .changes import Change, Restarter, Start
from .detection.change_test import ChangeTest, Verdict
from .periods.period import Period
from .posterior import LazyGenerator
from .regime import Regime
from .spikes import Held, count_outliers


class Method(NamedTuple):
    """The parts of the algorithm that the options set."""

    test: ChangeTest
    restarter: Restarter
    confirm: int


@dataclass(frozen=True, eq=False)
class State:
    """All that the next period depends on. Each move returns a new one."""

    regime: Regime
    changes: tuple[Change, ...] = ()
    held: Held | None = None
    outliers: tuple[int, ...] = ()

    @property
    def is_settled(self) -> bool:
        """Whether a period that passes its test needs Bayes' rule and no more."""
        return not self.held and not is_provisional(self.regime, self.changes)

    def absorb(self, method: Method, period: Period, rng: LazyGenerator) -> "State":
        regime = self.regime.absorb([period], rng)
        if self.is_settled:
            return replace(self, regime=regime)
        return self._with_last_change(*review(method.restarter, regime, self.changes[-1], rng))

    def _with_last_change(self, regime: Regime, change: Change) -> "State":
        return replace(self, regime=regime, changes=(*self.changes[:-1], change))

    def change(
        self,
        method: Method,
        new: Sequence[Period],
        start: Start,
        p_value: float,
        rng: LazyGenerator,
    ) -> "State":
        regime, change = method.restarter.restart(self.regime, new, start, p_value, rng)
        return State(regime, (*self.changes, change), None, self.outliers)

    def under_a_better_prior(
        self, method: Method, period: Period, start: Start, rng: LazyGenerator
    ) -> tuple["State", Verdict] | None:
        """If an alarm is the fault of the last transfer, the state without it."""
        better = reconsider(
            method.restarter, method.test, self.regime, self.changes, period, start, rng
        )
        if better is None:
            return None
        regime, change, verdict = better
        return self._with_last_change(regime, change), verdict

    def hold(self, period: Period, p_value: float) -> "State":
        return replace(self, held=Held((period,), p_value))

    def wait(self, method: Method, period: Period, rng: LazyGenerator) -> "State":
        """Add a period to those held under `confirm`, and decide on them if that is possible."""
        assert self.held is not None
        periods = (*self.held.periods, period)
        p_value, restarter = self.held.p_value, method.restarter
        count = count_outliers(self.regime.posterior, periods, method.confirm, restarter, rng)
        if count is None:
            return replace(self, held=Held(periods, p_value))
        if count == 0:
            start = restarter.locate(self.regime, periods, 1, rng)
            return self.change(method, periods, start, p_value, rng)
        outliers = (*self.outliers, *[outlier.position for outlier in periods[:count]])
        return State(self.regime.absorb(periods[count:], rng), self.changes, None, outliers)
