"""The paper's algorithm (section 1.3), one period at a time."""

from collections.abc import Sequence
from dataclasses import replace

from ..data.period import Period
from ..detection.assessment import Verdict
from ..posteriors.protocols import LazyGenerator
from ..records import ChangePoint
from .cascades import periods_until_review, review, reviewed_if_short
from .changes import Change
from .declaring import declared_change, has_come
from .diagnosis import names_of
from .learning import learn, within_the_rope
from .rulings import Ruling, background_of, rule_on
from .state import Method, State


def advance(
    method: Method, state: State, period: Period, rng: LazyGenerator, verdict: Verdict | None = None
) -> tuple[State, Verdict]:
    """A closed form that tests many periods at once brings the `verdict` with it."""
    state = replace(state, regime=state.regime.noting_rounding(period))
    if state.declared and has_come(state.declared, period):
        return declared_change(method, replace(state, declared=None), [period], rng), Verdict()
    # (ii) The statistic against its null. With no posterior yet there is no test, which is (i).
    verdict = verdict or test(method, state, period, rng)
    # Ours: where a change began, and whether the alarm was only a spike or a prior's fault.
    ruling = rule_on(method, state, period, verdict, rng)
    if ruling.start is None:
        # (iii) No change: the posterior is the next prior.
        new = update(method, ruling.state, ruling.periods, rng)
        new = replace(new, regime=new.regime.noting(ruling.verdict.sketch))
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
    is_due = not state.held and periods_until_review(method, state) == 1
    state = replace(state, regime=regime, held=None)
    return review(method, state, rng) if is_due else state


def transfer(method: Method, ruling: Ruling, rng: LazyGenerator) -> State:
    state, periods, start, verdict = ruling
    assert start is not None
    restarter, old = method.restarter, state.regime
    before, periods = old.anchors[-1 - start.back], [*old.periods.last(start.back), *periods]
    groups, start = restarter.changed_groups(before, periods, start, rng)
    past, ordinary = background_of(method, state)
    regime = restarter.restart(before, periods, start.choice, start.cause, past, old, rng)
    returns_to = None
    if restarter.is_automatic:
        groups = names_of(start.moved, before, restarter.layout)
        if (number := start.cause.returns_to) is not None:
            returns_to = state.changes[number - 1].point.start if number else state.first_label
    first, last = periods[0], periods[-1]
    p_value = state.held.p_value if state.held else verdict.p_value
    change = Change(
        ChangePoint(first.label, last.label, p_value, groups, returns_to),
        first.position,
        last.position,
        start.probabilities,
        before,
        regime.prior,
        regime.posterior,
        start.choice,
        start.cause,
        ordinary,
    )
    changes = (*state.changes, change)
    state = replace(state, regime=regime, changes=changes, held=None, reference=None)
    return reviewed_if_short(method, state, start, rng)
