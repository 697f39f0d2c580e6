"""Acting on the best hypothesis: a new change, a better account of the latest, or outliers."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from ..data.period import Period
from ..detection.assessment import Verdict
from ..errors import Unreachable
from ..posteriors.protocols import LazyGenerator
from ..transfer.maps import Reset
from .changes import Change
from .constants import DECISIVE, PATIENCE, POOR
from .hypotheses import Hypothesis, Move, is_spike
from .proposals import Search, youth
from .rivals import by_merit
from .state import Held, Method, State
from .transitions import with_change, with_explanation, with_path

_MOST_TESTS = 2  # of one period, under other explanations


class Decision(NamedTuple):
    """What one period led to."""

    verdict: Verdict
    change: Change | None = None
    is_revised: bool = False
    """Whether the latest change has a new explanation."""
    is_held: bool = False
    outliers: tuple[int, ...] = ()


Transition = tuple[State, Decision]


def _can_revise(method: Method, state: State) -> bool:
    """Until a learned null knows what is ordinary, any path would only chase the misfit."""
    is_known = not (state.learned and state.learned.is_novice)
    return bool(state.latest) and method.priors.has_choice and method.test.alpha < 1 and is_known


def is_young(method: Method, state: State) -> bool:
    """Whether an alarm in the next period could be put down to the latest change."""
    return len(state.regime.periods) < youth(state.regime.posterior) and _can_revise(method, state)


def review_lengths(method: Method, state: State) -> tuple[float, float]:
    """The lengths at which a regime is weighed again: if it predicts badly, and in any case."""
    if not _can_revise(method, state):
        return math.inf, math.inf
    return (0, 0) if _is_moving(state) or _is_in_doubt(state) else _search_lengths(state)


def _is_moving(state: State) -> bool:
    path, [last] = state.changes[-1].path, state.regime.periods.last(1)
    return len(path) > 1 and path[-1].position == last.position


def _is_in_doubt(state: State) -> bool:
    """Whether a rival has a further change, or takes a recent one for a spike."""
    is_recent = len(state.regime.periods) < PATIENCE
    return any(
        rival.further or (is_recent and is_spike(rival.path)) for rival in state.changes[-1].rivals
    )


def _search_lengths(state: State) -> tuple[float, float]:
    regime, reset = state.regime, state.changes[-1].path[0].reset
    is_drift_alone = reset.kind == "unchanged" and reset.forget == ()
    # Drift soon mends a wrong explanation.
    if len(regime.periods) >= regime.posterior.memory / 4 or is_drift_alone:
        return math.inf, math.inf
    return 1.25 * regime.reviewed, 2 * regime.reviewed


def is_review_due(lengths: tuple[float, float], length: int, verdict: Verdict) -> bool:
    return length >= lengths[not verdict.p_value <= POOR]


def review(
    method: Method, state: State, period: Period, verdict: Verdict, rng: LazyGenerator
) -> Transition:
    """With no alarm: the live hypotheses take in the period, and from time to time others join."""
    length = len(state.regime.periods) + 1
    search = Search(method, state, [period], length, rng)
    search.weigh_no_change()
    search.weigh_rivals()
    is_searched = _is_moving(state) or is_review_due(_search_lengths(state), length, verdict)
    if is_searched:
        search.weigh_revisions(verdict.p_value <= POOR)
    leader = by_merit(search)[0]
    if leader in search.alarms:
        return _reported(method, state, search, leader, verdict, rng)
    if leader.path and _hides_a_change(search, leader, verdict):
        leader = Hypothesis()
    if leader.path:
        state = with_path(state, leader.path, search.periods[:-1], rng)
    state = with_explanation(method, state, search, leader, rng, is_searched=is_searched)
    return state, Decision(verdict, is_revised=bool(leader.path))


def _hides_a_change(search: Search, revision: Hypothesis, verdict: Verdict) -> bool:
    """Whether a further step of the level fits better still. That is for the test to find."""
    reset, *later = [move.reset for move in revision.path]
    if reset.kind != "jump" or (reset.is_level and not later) or is_spike(revision.path):
        return False
    search.weigh_new_changes(verdict.window)
    scores = search.comparison.scores
    steps = [each for each in search.hypotheses(is_new=True) if each.path[0].reset.is_level]
    return any(scores[each] - search.log_hazard > scores[revision] for each in steps)


def explain(
    method: Method, state: State, period: Period, verdict: Verdict, rng: LazyGenerator
) -> Transition:
    """An alarm is a new change, unless a young one explains it as well under another path."""
    length, priors, is_open = len(state.regime.periods) + 1, method.priors, is_young(method, state)
    search = Search(method, state, [period], length if is_open else verdict.window, rng)
    is_papers_case = (
        not priors.has_choice and len(state.regime.filtered) == 1 and not method.confirm
    )
    if verdict.drifted or is_papers_case:  # there is one hypothesis, which needs no score
        reset = Reset("unchanged", forget=()) if verdict.drifted else priors.own[0]
        path = (Move(period.position, reset),)
        state = with_change(method, state, path, verdict.p_value, search, rng, verdict.drifted)
        return _changed(state, verdict)
    search.weigh_new_changes(verdict.window)
    best = search.comparison.best(search.hypotheses(is_new=True))
    if is_open and (step := _reconsidered(method, state, search, best, verdict, rng)):
        return step
    is_lone = best is None or search.index(best) == search.first_new
    if method.confirm and (is_lone or verdict.one_period_p_value <= method.test.alpha):
        return hold(state, period, verdict)
    return _likeliest_change(method, state, search, verdict.p_value, verdict, rng)


def _reconsidered(
    method: Method,
    state: State,
    search: Search,
    new: Hypothesis | None,
    verdict: Verdict,
    rng: LazyGenerator,
) -> Transition | None:
    """The step by the best hypothesis that accounts for an alarm; None if that is the `new` one.

    One with no further change accounts for it only if the period then passes the test.
    """
    (*earlier, period), tries = search.periods, _MOST_TESTS
    search.weigh_no_change()
    search.weigh_rivals()
    search.weigh_revisions(is_poor=True)
    if none := search.false_alarm():
        search.comparison.weigh(0, none)
    if new:
        search.alarms[new] = period.position, verdict.p_value
    ranked, failed = by_merit(search), {state.changes[-1].returns_to} - {None}
    # What is worse than the explanation that has just failed is not tried.
    scores = search.comparison.scores
    better = [each for each in ranked if scores[each] > scores[Hypothesis()]]
    for hypothesis in itertools.takewhile(lambda each: each != new, ranked):
        if hypothesis in search.alarms:
            return _reported(method, state, search, hypothesis, verdict, rng)
        if hypothesis not in better or not tries:
            continue
        if (back := hypothesis.path[-1].reset.returns_to) in failed:
            continue  # paths that end in one regime pass or fail together
        failed, tries = failed | {back} - {None}, tries - 1
        revised = with_path(state, hypothesis.path, earlier, rng)
        regime = revised.regime
        trial = regime if regime.filtered else replace(regime, filtered=(regime.prior,), age=1)
        if not (again := method.verdict(replace(revised, regime=trial), period, rng)).alarm:
            revised = with_explanation(method, revised, search, hypothesis, rng)
            return revised, Decision(again, is_revised=True)
    return None


def _reported(
    method: Method,
    state: State,
    search: Search,
    rival: Hypothesis,
    verdict: Verdict,
    rng: LazyGenerator,
) -> Transition:
    """A change within the periods that the latest one has been explaining."""
    index, (_, p_value) = search.index(rival), search.alarms[rival]
    state = with_path(state, rival.earlier, search.periods[:index], rng)
    state = with_explanation(method, state, search, Hypothesis(rival.earlier), rng, absorbs=False)
    search = Search(method, state, search.periods[index:], 1, rng)
    return _changed(with_change(method, state, rival.path, p_value, search, rng), verdict)


def hold(state: State, period: Period, verdict: Verdict) -> Transition:
    held = state.held or Held((), verdict.p_value)
    held = held._replace(periods=(*held.periods, period))
    return replace(state, held=held), Decision(verdict, is_held=True)


def confirm(
    method: Method, state: State, period: Period, verdict: Verdict, rng: LazyGenerator
) -> Transition:
    """Whether a surprise that is held has lasted, or has passed."""
    assert state.held is not None
    new, p_value = (*state.held.periods, period), state.held.p_value
    search = Search(method, state, new, len(new), rng)
    search.weigh_new_changes(1)
    scores, is_due = search.comparison.scores, len(new) > method.confirm
    lasting = max([scores[each] for each in search.hypotheses(is_new=True)], default=-math.inf)
    passing = search.comparison.best(search.weigh_outliers())
    if passing and scores[passing] > lasting + (0 if is_due else DECISIVE):
        outliers = tuple(move.position for move in passing.outliers)
        state = _released(state, new[len(outliers) :], rng)
        return replace(state, outliers=state.outliers + outliers), Decision(
            verdict, outliers=outliers
        )
    if not is_due:
        return hold(state, period, verdict)
    if state.is_overruled_at(period.position):
        return _released(state, new, rng), Decision(excused(verdict))
    return _likeliest_change(method, state, search, p_value, verdict, rng)


def _released(state: State, periods: Sequence[Period], rng: LazyGenerator) -> State:
    return replace(state, regime=state.regime.updated(periods, rng), held=None)


def excused(verdict: Verdict) -> Verdict:
    """No window may reach back past it, or the same evidence would raise the alarm again."""
    return verdict._replace(alarm=False, is_excused=True, inside_window=1)


def declare(method: Method, state: State, period: Period, rng: LazyGenerator) -> Transition:
    """The user knows of a change, so the only question is how widely to forget."""
    surprises = tuple(each.position for each in state.held.periods) if state.held else ()
    search = Search(method, state, [period], 1, rng)
    search.weigh_forgetting(search.first_new, method.priors.forgetting(None))
    state = replace(state, outliers=state.outliers + surprises)
    state, decision = _likeliest_change(method, state, search, math.nan, Verdict(), rng)
    return state, decision._replace(outliers=surprises)


def _likeliest_change(
    method: Method,
    state: State,
    search: Search,
    p_value: float,
    verdict: Verdict,
    rng: LazyGenerator,
) -> Transition:
    if (best := search.comparison.best(search.hypotheses(is_new=True))) is None:
        raise Unreachable.of_prior()
    return _changed(with_change(method, state, best.path, p_value, search, rng), verdict)


def _changed(state: State, verdict: Verdict) -> Transition:
    return state, Decision(verdict, state.changes[-1])
