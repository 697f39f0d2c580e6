"""Acting on the best hypothesis: a new change, a better account of the latest, or outliers."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from ..data.period import Period
from ..detection.assessment import Verdict
from ..errors import Unreachable
from ..posteriors.protocols import LazyGenerator, Posterior
from ..transfer.maps import Reset
from .applying import with_change, with_explanation, with_path
from .changes import Change, Doubt, alignment, is_further_step, origin_of
from .hypotheses import QUICK, Hypothesis, Move, Path, index_of, weight_of
from .proposals import Search, youth
from .ramps import RECENT
from .state import Held, Method, State

_CLEARLY = 1.0  # nats, by which another explanation must be better to replace the one in use
_LONGEST_DOUBT = 8  # periods
_IN_DOUBT = 3.0  # nats, by which a further change must beat the latest one as the cause of an alarm
_DECISIVE = 4.0  # log-odds for outliers, at which waiting any longer is pointless
_POOR = 0.05  # the p-value of a regime that predicts badly


class Outcome(NamedTuple):
    """What one period led to."""

    verdict: Verdict
    change: Change | None = None
    is_revised: bool = False
    """Whether the latest change has a new explanation."""
    is_held: bool = False
    outliers: tuple[int, ...] = ()


Step = tuple[State, Outcome]


def _can_revise(method: Method, state: State) -> bool:
    """Until a learned null knows what is ordinary, any path would only chase the misfit."""
    is_known = not (state.learned and state.learned.is_novice)
    return bool(state.changes) and method.priors.has_choice and method.test.alpha < 1 and is_known


def may_revise(method: Method, state: State) -> bool:
    """Whether an alarm in the next period could be put down to the latest change."""
    return len(state.regime.periods) < youth(state.regime.posterior) and _can_revise(method, state)


def review_lengths(method: Method, state: State) -> tuple[float, float]:
    """The lengths at which a regime is weighed again: if it predicts badly, and in any case."""
    if not _can_revise(method, state):
        return math.inf, math.inf
    periods, latest = state.regime.periods, state.changes[-1]
    is_moving = len(latest.path) > 1 and latest.path[-1].position == periods.last(1)[0].position
    if is_moving or latest.doubt:
        return 0, 0
    is_old = (
        len(periods) >= youth(state.regime.posterior) or latest.path[0].reset.kind == "unchanged"
    )
    if state.regime.posterior.drifts and is_old:
        return math.inf, math.inf
    return 1.25 * state.regime.reviewed, 2 * state.regime.reviewed


def is_review_due(lengths: tuple[float, float], length: int, verdict: Verdict) -> bool:
    return length >= lengths[not verdict.p_value <= _POOR]


def review(
    method: Method, state: State, period: Period, verdict: Verdict, rng: LazyGenerator
) -> Step:
    """With no alarm, the question is which path the latest change took."""
    search = Search(method, state, [period], len(state.regime.periods) + 1, rng)
    is_open = state.changes[-1].doubt is not None
    search.weigh_revisions(is_open or verdict.p_value <= _POOR)
    doubt, is_clear = _doubt(search)
    if doubt and is_clear:
        return _split(method, state, search, doubt, verdict, rng)
    revision = next(iter(_revisions(search)), None)
    since = search.periods[-min(RECENT, len(search.periods))].position
    if revision and not doubt and _resumes(state.changes, search, revision.path, since):
        revision = None  # it is for the test to find, and until then nothing else is to blame
    if revision and _is_a_further_step(search, revision, verdict):
        revision = None
    if revision:
        state = with_path(state, revision.path, search.periods[:-1], rng)
    state = with_explanation(method, state, search, revision, rng, doubt)
    return state, Outcome(verdict, is_revised=revision is not None)


def explain(
    method: Method, state: State, period: Period, verdict: Verdict, rng: LazyGenerator
) -> Step:
    """An alarm is a new change, unless a young one explains it as well under another path."""
    length, priors = len(state.regime.periods) + 1, method.priors
    is_young = may_revise(method, state)
    search = Search(method, state, [period], length if is_young else verdict.window, rng)
    if not priors.has_choice and len(state.regime.filtered) == 1 and not method.confirm:
        # The paper's case: there is one hypothesis, which needs no score.
        path = (Move(period.position, priors.own[0]),)
        return _changed(with_change(method, state, path, verdict.p_value, search, rng), verdict)
    search.weigh_new_changes(verdict.window)
    best = search.comparison.best(search.hypotheses(is_new=True))
    if is_young and (step := _revised(method, state, search, best, verdict, rng)):
        return step
    is_lone = best is None or search.index(best) == search.first_new
    if method.confirm and (is_lone or verdict.one_period_p_value <= method.test.alpha):
        return hold(state, period, verdict)
    return _likeliest_change(method, state, search, verdict.p_value, verdict, rng)


def _revised(
    method: Method,
    state: State,
    search: Search,
    new: Hypothesis | None,
    verdict: Verdict,
    rng: LazyGenerator,
) -> Step | None:
    """The step, if the latest change accounts for this alarm about as well as the `new` one."""
    search.weigh_revisions(is_poor=True)
    if none := search.false_alarm():
        search.comparison.weigh(0, none)
    (doubt, is_clear), scores = _doubt(search), search.comparison.scores
    if doubt and is_clear:
        return _split(method, state, search, doubt, verdict, rng)
    (*earlier, period), latest = search.periods, state.changes[-1]
    if new and not doubt and all(path[0].reset.kind in QUICK for path in (latest.path, new.path)):
        doubt = Doubt(period.position, verdict.p_value, latest.path, new.path)
    was_false = latest.returns_to == origin_of(state.changes, len(state.changes) - 1)
    further, revisions = scores[new] if new else -math.inf, _revisions(search)
    others = [scores[each] for each in revisions if not each.path[0].reset.is_level]
    for revision in revisions[:2]:
        path, score = revision.path, scores[revision]
        if score < further - _IN_DOUBT * (doubt is not None and not was_false):
            break
        is_news = _spreads(latest, path) or _resumes(state.changes, search, path, period.position)
        if not (is_news and score > max(others, default=-math.inf) + _IN_DOUBT):
            revised = with_path(state, path, earlier, rng)
            regime = revised.regime
            trial = regime if regime.filtered else replace(regime, filtered=(regime.prior,), age=1)
            again = method.verdict(replace(revised, regime=trial), period, rng)
            if not again.alarm:
                revised = with_explanation(method, revised, search, revision, rng, doubt)
                return revised, Outcome(again, is_revised=True)
        if (
            score > further + _IN_DOUBT
            and path[-1].position == period.position
            and not method.confirm
        ):
            # A change is reported either way, so its prior odds no longer count against `new`.
            if (
                new
                and search.index(new) == search.first_new
                and further - search.log_hazard > score
            ):
                break
            # The path's last move is reported, as a further step of the same incident.
            step = Move(period.position, path[-1].reset._replace(log_weight=weight_of(path)))
            parts = Doubt(period.position, verdict.p_value, path[:-1], (step,))
            return _split(method, state, search, parts, verdict, rng)
        if is_news:
            break
    return None


def _revisions(search: Search) -> list[Hypothesis]:
    """Those that are clearly better than the explanation in use, the best first."""
    least, scores = search.weigh_no_change() + _CLEARLY, search.comparison.scores
    better = [each for each in search.hypotheses(is_new=False) if scores[each] > least]
    return sorted(better, key=scores.__getitem__, reverse=True)


def _doubt(search: Search) -> tuple[Doubt | None, bool]:
    """The earlier alarm that is still in doubt, and whether it is now clearly a change."""
    if search.latest is None or (doubt := search.latest.doubt) is None:
        return None, False
    search.weigh_no_change()
    # A path that also has the level move there is no rival, unless it just goes on moving.
    scores, (start, reset) = search.comparison.scores, doubt.further[0]
    previous = search.periods[index_of(start, search.periods) - 1].position
    is_apart = doubt.latest[-1].position < previous or reset.returns_to is not None
    paths = {each: each.path or search.latest.path for each in scores}
    rivals = [h for h, path in paths.items() if not (is_apart and path[-1].position >= start)]
    none = search.comparison.score(0, path)[0] if (path := search.false_alarm()) else -math.inf
    lead = search.weigh_doubt(doubt) - max([none, *map(scores.__getitem__, rivals)])
    waited = len(search.periods) - index_of(doubt.position, search.periods)
    is_clear = lead > (_IN_DOUBT if waited < _LONGEST_DOUBT else 0)
    return doubt if is_clear or (lead > -_DECISIVE and waited < _LONGEST_DOUBT) else None, is_clear


def _resumes(changes: Sequence[Change], search: Search, path: Path, since: int) -> bool:
    """Whether the path has a level that stood still move again, from this position on.

    After two steps one way, it is no news that the level goes on that way.
    """
    latest = changes[-1]
    is_under_way = len(changes) > 1 and is_further_step(*changes[-2:])
    if is_under_way and alignment(latest.path[0].reset, path[-1].reset) > 0:
        return False
    has_stood = latest.path[0].reset.is_level and latest.last_moved < search.periods[-2].position
    return has_stood and path[-1].position >= max(since, latest.last_moved + 1)


def _is_a_further_step(search: Search, revision: Hypothesis, verdict: Verdict) -> bool:
    """Whether a season or the noise would take the blame for a level that has moved again."""
    reset, scores = revision.path[0].reset, search.comparison.scores
    if reset.is_level or reset.kind != "jump":
        return False
    search.weigh_new_changes(verdict.window)
    steps = [each for each in search.hypotheses(is_new=True) if each.path[0].reset.is_level]
    return any(scores[each] - search.log_hazard > scores[revision] for each in steps)


def _spreads(latest: Change, path: Path) -> bool:
    """Whether more levels move than were known to, as when a second shop is hit."""
    old, new = latest.path[0].reset, path[0].reset
    added = {jump[:2] for jump in new.jumps} - {jump[:2] for jump in old.jumps}
    return old.is_level and new.is_level and bool(added)


def _split(
    method: Method, state: State, search: Search, parts: Doubt, verdict: Verdict, rng: LazyGenerator
) -> Step:
    """Report a change within the periods that the latest one has been explaining."""
    index = index_of(parts.further[0].position, search.periods)
    state = with_path(state, parts.latest, search.periods[:index], rng)
    state = with_explanation(method, state, search, Hypothesis(parts.latest), rng, absorbs=False)
    search = Search(method, state, search.periods[index:], 1, rng)
    return _changed(with_change(method, state, parts.further, parts.p_value, search, rng), verdict)


def drifted(
    method: Method,
    state: State,
    period: Period,
    after: Posterior,
    verdict: Verdict,
    rng: LazyGenerator,
) -> Step | None:
    """Drift that has added up past the rope is a change too, though nothing needs forgetting."""
    if not (method.rope and state.reference and state.reference.is_final):
        return None
    p_value, names = method.rope.crossed(state.reference, after, rng)
    if not 0 < method.test.alpha >= p_value:
        return None
    path, search = (
        (Move(period.position, Reset("unchanged", forget=())),),
        Search(method, state, [period], 1, rng),
    )
    state = with_change(method, state, path, p_value, search, rng, names)
    return _changed(state, verdict._replace(p_value=p_value, alarm=True, is_excused=False))


def hold(state: State, period: Period, verdict: Verdict) -> Step:
    held = state.held or Held((), verdict.p_value)
    held = held._replace(periods=(*held.periods, period))
    return replace(state, held=held), Outcome(verdict, is_held=True)


def confirm(
    method: Method, state: State, period: Period, verdict: Verdict, rng: LazyGenerator
) -> Step:
    """Whether a surprise that is held has lasted, or has passed."""
    assert state.held is not None
    new, p_value = (*state.held.periods, period), state.held.p_value
    search = Search(method, state, new, len(new), rng)
    search.weigh_new_changes(1)
    scores, is_due = search.comparison.scores, len(new) > method.confirm
    lasting = max([scores[each] for each in search.hypotheses(is_new=True)], default=-math.inf)
    passing = search.comparison.best(search.weigh_outliers())
    if passing and scores[passing] > lasting + (0 if is_due else _DECISIVE):
        outliers = tuple(move.position for move in passing.outliers)
        state = _released(state, new[len(outliers) :], rng)
        return replace(state, outliers=state.outliers + outliers), Outcome(
            verdict, outliers=outliers
        )
    if not is_due:
        return hold(state, period, verdict)
    if state.is_overruled_at(period.position):
        return _released(state, new, rng), Outcome(excused(verdict))
    return _likeliest_change(method, state, search, p_value, verdict, rng)


def _released(state: State, periods: Sequence[Period], rng: LazyGenerator) -> State:
    return replace(state, regime=state.regime.updated(periods, rng), held=None)


def excused(verdict: Verdict) -> Verdict:
    """No window may reach back past it, or the same evidence would raise the alarm again."""
    return verdict._replace(alarm=False, is_excused=True, inside_window=1)


def declare(method: Method, state: State, period: Period, rng: LazyGenerator) -> Step:
    """The user knows of a change, so the only question is how widely to forget."""
    surprises = tuple(each.position for each in state.held.periods) if state.held else ()
    search = Search(method, state, [period], 1, rng)
    search.weigh_forgetting(search.first_new, method.priors.forgetting(None))
    state = replace(state, outliers=state.outliers + surprises)
    state, outcome = _likeliest_change(method, state, search, math.nan, Verdict(), rng)
    return state, outcome._replace(outliers=surprises)


def _likeliest_change(
    method: Method,
    state: State,
    search: Search,
    p_value: float,
    verdict: Verdict,
    rng: LazyGenerator,
) -> Step:
    if (best := search.comparison.best(search.hypotheses(is_new=True))) is None:
        raise Unreachable.of_prior()
    return _changed(with_change(method, state, best.path, p_value, search, rng), verdict)


def _changed(state: State, verdict: Verdict) -> Step:
    return state, Outcome(verdict, state.changes[-1])
