"""The paper's algorithm (section 1.3), one period at a time."""

from dataclasses import replace

from ..data.period import Period
from ..detection.assessment import Verdict
from ..posteriors.protocols import LazyGenerator
from . import decisions
from .calibration import learn
from .decisions import Decision
from .state import Method, State


def advance(
    method: Method, state: State, period: Period, rng: LazyGenerator, verdict: Verdict | None = None
) -> tuple[State, Decision]:
    """A closed form that tests many periods at once brings the `verdict` with it."""
    state = replace(state, regime=state.regime.noting_rounding(period))
    new, decision = _decided(method, state, period, rng, verdict)
    # Ours: what the period teaches the learned null and the rope.
    return learn(method, state, new, period, decision, rng), decision


def _decided(
    method: Method, state: State, period: Period, rng: LazyGenerator, verdict: Verdict | None
) -> tuple[State, Decision]:
    if any(each.has_come(period) for each in state.declared):
        coming = tuple(each for each in state.declared if not each.has_come(period))
        return decisions.declare(method, replace(state, declared=coming), period, rng)
    # (ii) The statistic against its null. With no posterior yet there is no test, which is (i).
    verdict = verdict or method.verdict(state, period, rng)
    if state.held:
        return decisions.confirm(method, state, period, verdict, rng)
    if not state.is_overruled_at(period.position):
        # (iv) A change: a new prior from the old posterior. Ours: by a comparison of hypotheses.
        if verdict.alarm:
            return decisions.explain(method, state, period, verdict, rng)
        lengths = decisions.review_lengths(method, state)
        if decisions.is_review_due(lengths, len(state.regime.periods) + 1, verdict):
            return decisions.review(method, state, period, verdict, rng)
    elif verdict.alarm and method.confirm and verdict.window == 1 and not verdict.drifted:
        return decisions.hold(state, period, verdict)
    # (iii) No change: the posterior is the next prior.
    regime = state.regime.updated([period], rng).noting(verdict.sketch)
    decision = Decision(decisions.excused(verdict) if verdict.alarm else verdict)
    return replace(state, regime=regime), decision
