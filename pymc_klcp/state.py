"""What the monitor carries from one period to the next, and the moves that change it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .baseline import Baseline
from .cascades import is_provisional, reconsider, review
from .changes import Change, Restarter, Start
from .detection.change_test import ChangeTest, Verdict
from .detection.learned import LAG, Experience, LearnedNull
from .periods.period import Period
from .posterior import LazyGenerator
from .regime import Regime
from .rope import Reference, Rope
from .spikes import Held, count_outliers


class Method(NamedTuple):
    """The parts of the algorithm that the options set."""

    test: ChangeTest
    restarter: Restarter
    confirm: int
    rope: Rope | None


@dataclass(frozen=True, eq=False)
class State:
    """All that the next period depends on. Each move returns a new one."""

    regime: Regime
    changes: tuple[Change, ...] = ()
    held: Held | None = None
    outliers: tuple[int, ...] = ()
    baseline: Baseline | None = None
    learned: LearnedNull | None = None
    """None under the model's own null."""
    reference: Reference | None = None

    @property
    def experience(self) -> Experience | None:
        return self.learned.experience if self.learned else None

    def test(self, method: Method, period: Period, rng: LazyGenerator) -> Verdict:
        regime, experience = self.regime, self.experience
        verdict = regime.test(method.test, period, experience, rng)
        if not (verdict.alarm and method.rope):
            return verdict
        reference = self.reference or self._before(verdict)
        return method.rope.review(
            verdict, method.test, method.restarter, regime, reference, period, experience, rng
        )

    def _before(self, verdict: Verdict) -> Reference:
        age = len(self.regime.periods) + 1 - verdict.window
        return Reference(self.regime.anchors[-verdict.window], age, False)

    def locate(
        self, method: Method, new: Sequence[Period], window: int, rng: LazyGenerator
    ) -> Start:
        stretches, age = np.ones(len(self.regime.anchors)), len(self.regime.periods)
        if experience := self.experience:
            for back in range(len(stretches)):
                stretches[back] = experience.typical(back + len(new), age - back)
        return method.restarter.locate(self.regime, new, window, stretches, rng)

    def mindful_of(
        self, method: Method, old: "State", period: Period, verdict: Verdict, rng: LazyGenerator
    ) -> "State":
        """Bring the learned null and the rope's reference up to date with the move from `old`."""
        state = self
        if self.learned:
            state = replace(state, learned=self._taught(self.learned, old, period, verdict))
        if verdict.inside_window and not old.held:
            # No change that matters began before this window, however large one that does not.
            anchors = self.regime.anchors[-verdict.inside_window :]
            state = replace(state, regime=replace(self.regime, anchors=anchors))
        if method.rope and not (self.reference and self.reference.is_final):
            if verdict.is_excused and len(self.changes) == len(old.changes):
                # The posterior is now taking in a difference, so it cannot serve.
                return replace(state, reference=self.reference or old._before(verdict))
            reference = method.rope.reference_after(self.regime, state.experience, rng)
            state = replace(state, reference=reference)
        return state

    def _taught(
        self, learned: LearnedNull, old: "State", period: Period, verdict: Verdict
    ) -> LearnedNull:
        """Only ordinary periods teach."""
        position = period.position
        if len(self.changes) > len(old.changes):
            # But alarms in quick succession are what is ordinary, to a null that knows no better.
            if learned.is_novice and old.changes and position - old.changes[-1].detected <= LAG:
                return learned.after(verdict.lessons, position + LAG)
            return learned.without(self.changes[-1].start)
        if verdict.is_excused:
            return learned.without(position + 1 - verdict.window)
        return learned if self.held or old.held else learned.after(verdict.lessons, position)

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
        changes = (*self.changes, change)
        return replace(self, regime=regime, changes=changes, held=None, reference=None)

    def under_a_better_prior(
        self, method: Method, period: Period, start: Start, rng: LazyGenerator
    ) -> tuple["State", Verdict] | None:
        """If an alarm is the fault of the last transfer, the state without it."""
        better = reconsider(
            method.restarter,
            method.test,
            self.regime,
            self.changes,
            period,
            start,
            self.experience,
            rng,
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
            start = self.locate(method, periods, 1, rng)
            return self.change(method, periods, start, p_value, rng)
        outliers = (*self.outliers, *[outlier.position for outlier in periods[:count]])
        regime = self.regime.absorb(periods[count:], rng)
        return replace(self, regime=regime, held=None, outliers=outliers)
