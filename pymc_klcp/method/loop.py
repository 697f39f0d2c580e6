"""The paper's algorithm (section 1.3), one period at a time."""

from collections.abc import Sequence
from dataclasses import replace

from ..data.period import Period
from ..detection.assessment import Verdict
from ..posteriors.protocols import LazyGenerator
from .cascades import is_provisional, review
from .learning import learn, within_the_rope
from .rulings import Ruling, rule_on
from .state import Method, State


def advance(
    method: Method, state: State, period: Period, rng: LazyGenerator, verdict: Verdict | None = None
) -> tuple[State, Verdict]:
    """A closed form that tests many periods at once brings the `verdict` with it."""
    # (ii) The statistic against its null. With no posterior yet there is no test, which is (i).
    verdict = verdict or test(method, state, period, rng)
    # Ours: where a change began, and whether the alarm was only a spike or a prior's fault.
    ruling = rule_on(method, state, period, verdict, rng)
    if ruling.start is None:
        # (iii) No change: the posterior is the next prior.
        new = update(method, ruling.state, ruling.periods, rng)
    else:
        # (iv) A change: a prior from the old posterior's moments, then Bayes' rule.
        new = transfer(method, ruling, rng)
    # Ours: what the period teaches the learned null and the rope.
    return learn(method, state, new, period, ruling.verdict, rng), ruling.verdict


def test(method: Method, state: State, period: Period, rng: LazyGenerator) -> Verdict:
    verdict = state.regime.test(method.test, period, state.experience, rng)
    return within_the_rope(method, state, period, verdict, rng)


def update(method: Method, state: State, periods: Sequence[Period], rng: LazyGenerator) -> State:
    if not periods:
        return state
    regime = state.regime.updated(periods, rng)
    if state.held or not is_provisional(state.regime, state.changes):
        return replace(state, regime=regime, held=None)
    return state.with_last_change(*review(method.restarter, regime, state.changes[-1], rng))


def transfer(method: Method, ruling: Ruling, rng: LazyGenerator) -> State:
    state, periods, start, verdict = ruling
    assert start is not None
    p_value = state.held.p_value if state.held else verdict.p_value
    regime, change = method.restarter.restart(state.regime, periods, start, p_value, rng)
    changes = (*state.changes, change)
    return replace(state, regime=regime, changes=changes, held=None, reference=None)
