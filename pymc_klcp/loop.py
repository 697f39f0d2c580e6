"""The paper's algorithm (section 1.3): test each period, then update or transfer."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from .changes import Change, Restarter, Start
from .detection.change_test import ChangeTest, Verdict
from .periods.period import Period
from .posterior import LazyGenerator
from .regime import Regime
from .results.history import Record
from .spikes import Held, count_outliers


@dataclass(frozen=True, eq=False)
class State:
    """All that the next period depends on. A step returns a new one."""

    regime: Regime
    changes: tuple[Change, ...] = ()
    held: Held | None = None
    outliers: tuple[int, ...] = ()


@dataclass(frozen=True)
class Loop:
    test: ChangeTest
    restarter: Restarter
    confirm: int

    def advance(
        self, state: State, period: Period, rng: LazyGenerator, verdict: Verdict | None = None
    ) -> tuple[State, Record]:
        before = state.regime.posterior
        if not period.size:
            return state, Record(period, Verdict(), before, before)
        verdict = verdict or state.regime.test(self.test, period, rng)
        if verdict.alarm and state.changes and not state.held:
            state, verdict = self._clear_the_prior(state, period, verdict, rng)

        changes = len(state.changes)
        if state.held:
            state = self._wait(state, state.held, period, rng)
        elif not verdict.alarm:
            state = replace(state, regime=state.regime.absorb([period], rng))
        else:
            start = self.restarter.locate(state.regime, [period], verdict.window, rng)
            is_lone = start.back == 0 or verdict.one_period_p_value <= self.test.alpha
            if self.confirm and is_lone:
                state = replace(state, held=Held((period,), verdict.p_value))
            else:
                state = self._change(state, [period], start, verdict.p_value, rng)

        point = state.changes[-1].point if len(state.changes) > changes else None
        return state, Record(period, verdict, before, state.regime.posterior, point)

    def _change(
        self, state: State, new: Sequence[Period], start: Start, p_value: float, rng: LazyGenerator
    ) -> State:
        regime, change = self.restarter.restart(state.regime, new, start, p_value, rng)
        return State(regime, (*state.changes, change), None, state.outliers)

    def _clear_the_prior(
        self, state: State, period: Period, verdict: Verdict, rng: LazyGenerator
    ) -> tuple[State, Verdict]:
        """A transferred prior that shuts the regime out would set off a cascade of alarms."""
        better = self.restarter.reconsider(state.regime, state.changes[-1], period, self.test, rng)
        if better is None:
            return state, verdict
        regime, change, verdict = better
        return replace(state, regime=regime, changes=(*state.changes[:-1], change)), verdict

    def _wait(self, state: State, held: Held, period: Period, rng: LazyGenerator) -> State:
        periods = (*held.periods, period)
        count = count_outliers(state.regime.posterior, periods, self.confirm, self.restarter, rng)
        if count is None:
            return replace(state, held=Held(periods, held.p_value))
        if count == 0:
            start = self.restarter.locate(state.regime, periods, 1, rng)
            return self._change(state, periods, start, held.p_value, rng)
        outliers = (*state.outliers, *[outlier.position for outlier in periods[:count]])
        return State(state.regime.absorb(periods[count:], rng), state.changes, None, outliers)

    def advance_while_quiet(
        self, state: State, periods: Sequence[Period]
    ) -> tuple[State, list[Record], Verdict | None]:
        """`advance` over a block, up to the first alarm, whose verdict is handed back.

        It takes no periods at all unless the posterior has an exact null.
        """
        tested = [] if state.held else state.regime.test_ahead(self.test, periods)
        alarm = tested.pop()[0] if tested and tested[-1][0].alarm else None
        if not tested:
            return state, [], alarm
        verdicts, after = zip(*tested, strict=True)
        records = list(map(Record, periods, verdicts, (state.regime.posterior, *after), after))
        return (
            replace(state, regime=state.regime.extended(periods[: len(after)], after)),
            records,
            alarm,
        )
