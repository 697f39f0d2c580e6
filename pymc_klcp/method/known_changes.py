"""A run whose changes are known already: only their explanations are open."""

from collections.abc import Sequence
from dataclasses import replace

from ..data.period import Period
from ..detection.assessment import Verdict
from ..errors import Unreachable
from ..posteriors.protocols import LazyGenerator
from . import decisions
from .calibration import learn
from .changes import Change
from .decisions import Decision
from .proposals import Search
from .state import Method, State
from .transitions import with_change


def without_alarm(method: Method, state: State, period: Period, rng: LazyGenerator) -> Verdict:
    """The period is still tested, since that teaches the null and prompts reviews."""
    state = replace(state, regime=state.regime.noting_rounding(period))
    verdict = method.verdict(state, period, rng)
    if verdict.alarm and state.is_overruled_at(period.position):
        return decisions.excused(verdict)
    return verdict._replace(alarm=False, calibration_counts=()) if verdict.alarm else verdict


def with_known_change(
    method: Method, state: State, known: Change, periods: Sequence[Period], rng: LazyGenerator
) -> State:
    """From the state before it. `periods` are those from its start that showed it."""
    search, point = Search(method, state, periods, len(periods), rng), known.point
    if point.declared or not state.regime.posterior.is_proper:
        search.weigh_forgetting(search.first_new, method.priors.forgetting(None))
    else:
        search.weigh_priors(search.first_new)
        search.weigh_ramps(search.first_new)
    if (best := search.comparison.best(search.hypotheses(is_new=True))) is None:
        raise Unreachable.of_prior()
    new = with_change(method, state, best.path, point.p_value, search, rng)
    facts = ("point", "start", "detected", "start_probabilities")
    change = replace(new.changes[-1], **{name: getattr(known, name) for name in facts})
    new = replace(new, changes=(*state.changes, change))
    return learn(method, state, new, periods[-1], Decision(Verdict(), change), rng)
