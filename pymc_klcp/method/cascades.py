"""Stop one change from setting off a run of alarms.

A transferred prior can shut the new regime out, its scale above all. Each wild value then looks
like another change, whose one-value regime teaches nothing about the scale either. So a young
regime's prior is weighed again: as it grows, and before an alarm.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

from ..data.period import Period
from ..detection.assessment import Verdict
from ..posteriors.protocols import LazyGenerator
from ..transfer.maps import EVERYTHING, Cause
from .changes import Change, Start, falls_short
from .diagnosis import Background, diagnose, remembered
from .state import Method, State

_YOUNG = 32  # periods for which a regime's prior can still be what causes an alarm
_TELLING = 8  # values
_BRIEF = 4  # a regime of at most so many periods is itself a sign of a cascade
_CLEARLY = 1.0  # nats, by which another cause must be better to be taken with no alarm
_PLAUSIBLE = 8.0  # nats, by which a prior that lifts an alarm may be worse than the best
_OUTAGE_ENDS = 0.05  # in each period of a young regime


def _has_provisional_width(state: State, periods: int) -> bool:
    """Whether a fallback was chosen on too few values to tell a new level from a new scale."""
    return (
        bool(state.changes[-1].choice)
        and periods < _TELLING
        and sum(period.size for period in state.regime.periods.all()[:periods]) < _TELLING
    )


def periods_until_review(method: Method, state: State) -> float:
    """A young regime is reviewed each time that it doubles in length."""
    length = len(state.regime.periods)
    if not state.changes or length >= _YOUNG:
        return math.inf
    if method.restarter.is_automatic or _has_provisional_width(state, length):
        return 2 ** length.bit_length() - length
    return math.inf


def review(method: Method, state: State, rng: LazyGenerator) -> State:
    restarter, change, periods = method.restarter, state.changes[-1], state.regime.periods.all()
    own = cause = restarter.cause_of(change)
    attainable = -math.inf
    if restarter.is_automatic and state.regime.constants and state.regime.is_frozen(periods):
        cause = EVERYTHING  # nothing that was known describes a stuck value
    elif restarter.is_automatic and not change.point.declared:
        stretch = state.stretch(len(periods), _age_before(state.changes))
        suspects = diagnose(change.before, periods, Background.of_last(state.changes), stretch, rng)
        if own not in [each for score, each, _ in suspects if score > suspects[0].score - _CLEARLY]:
            cause = suspects[0].cause
        attainable = (suspects[0].score - _CLEARLY) * stretch
    is_provisional = _has_provisional_width(state, len(periods) - 1)
    is_settled = cause == own and not is_provisional
    if is_settled and not falls_short(state.regime.posterior, periods, attainable):
        return state
    past, try_all = remembered(state.changes), is_provisional or len(periods) <= _BRIEF
    fits = restarter.ranked_fits(change.before, periods, rng, cause, past, try_all, attainable)
    fits = [fit for fit in fits if not (change.point.declared and restarter.undoes(fit.choice))]
    if not fits or (cause, fits[0].choice) == (own, change.choice):
        return state
    return _refitted(method, state, cause, fits[0].choice, rng)


def reviewed_if_short(method: Method, state: State, start: Start, rng: LazyGenerator) -> State:
    """A change that is dated far back starts a regime too old for the usual reviews."""
    periods = state.regime.periods.all()
    if not method.restarter.is_automatic or len(periods) <= _BRIEF:
        return state
    stretch = state.stretch(len(periods), _age_before(state.changes))
    is_short = falls_short(state.regime.posterior, periods, (start.score - _CLEARLY) * stretch)
    return review(method, state, rng) if is_short else state


def _age_before(changes: Sequence[Change]) -> int:
    return changes[-1].start - (changes[-2].start if len(changes) > 1 else 0)


def _refitted(method: Method, state: State, cause: Cause, choice: int, rng: LazyGenerator) -> State:
    change, old, past = state.changes[-1], state.regime, remembered(state.changes)
    regime = method.restarter.restart(
        change.before, old.periods.all(), choice, cause, past, old, rng
    )
    change = replace(change, prior=regime.prior, after=regime.posterior, choice=choice, cause=cause)
    return state.with_last_change(regime, change)


def _brief_regimes(changes: Sequence[Change]) -> int:
    """How many of them came just before the current regime."""
    count = 0
    while (
        count + 1 < len(changes) and changes[-1 - count].start - changes[-2 - count].start <= _BRIEF
    ):
        count += 1
    return count


def reconsider(
    method: Method, state: State, period: Period, start: Start, rng: LazyGenerator
) -> tuple[State, Verdict] | None:
    """The state under another prior that lifts the alarm, if the evidence favours that."""
    restarter, test, changes = method.restarter, method.test, state.changes
    if not changes or not restarter.can_revise or test.alpha == 1 or changes[-1].point.declared:
        return None
    if len(state.regime.periods) > _YOUNG:
        return None
    # A further change has prior odds of alpha, and less again after each brief regime.
    odds = math.log(test.alpha) * (1 + _brief_regimes(changes))
    better = _better_causes if restarter.is_automatic else _better_widths
    for cause, choice in better(method, state, period, start, odds, rng):
        revised = _refitted(method, state, cause, choice, rng)
        verdict = revised.regime.test(test, period, state.experience, rng)
        if revised.regime.anchors and not verdict.alarm:
            return revised, verdict
    return None


def _better_widths(
    method: Method, state: State, period: Period, start: Start, odds: float, rng: LazyGenerator
) -> Iterator[tuple[Cause, int]]:
    restarter, change = method.restarter, state.changes[-1]
    cause, periods = restarter.cause_of(change), [*state.regime.periods.all(), period]
    is_brief = len(state.regime.periods) <= _BRIEF
    fits = restarter.ranked_fits(change.before, periods, rng, cause, try_all=is_brief)
    as_a_change = restarter.log_weight(change.choice) + start.score + odds
    as_it_is = next((fit.score for fit in fits if fit.choice == change.choice), -math.inf)
    for fit in fits:
        if fit.choice != change.choice and fit.score >= min(as_a_change, as_it_is):
            yield cause, fit.choice


def _better_causes(
    method: Method, state: State, period: Period, start: Start, odds: float, rng: LazyGenerator
) -> Iterator[tuple[Cause, int]]:
    """Those that explain the regime with this period better than two changes do."""
    change, regime, background = state.changes[-1], state.regime, Background.of_last(state.changes)
    periods, length = [*regime.periods.all(), period], len(regime.periods) - start.back
    stretch = state.stretch(start.back + 1, regime.age - start.back)
    if start.cause.returns_to is not None and length > 1:
        odds = max(odds, math.log(_OUTAGE_ENDS))
    elif start.cause.returns_to is None and length <= _BRIEF:
        odds += math.log(method.test.alpha)
    first = diagnose(change.before, periods[:length], background, stretch, rng)[0]
    for score, cause, _ in diagnose(change.before, periods, background, stretch, rng)[:2]:
        if score < first.score + start.score + odds:
            return
        fits = method.restarter.ranked_fits(
            change.before, periods, rng, cause, background.past, try_all=True
        )
        for fit in fits[:3]:
            is_new = (cause, fit.choice) != (change.cause, change.choice)
            if is_new and fit.score > fits[0].score - _PLAUSIBLE:
                yield cause, fit.choice
