"""Stop one change from setting off a run of alarms.

A transferred prior can shut the new regime out, its scale above all. Each wild value then looks
like another change, whose one-value regime teaches nothing about the scale either.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

from ..data.period import Period
from ..detection.assessment import Verdict
from ..posteriors.protocols import LazyGenerator
from .changes import Change, Restarter, Start
from .regime import Regime
from .state import Method, State

_YOUNG = 32  # periods for which a regime's prior can still be what causes an alarm
_TELLING = 8  # values
_BRIEF = 4  # a regime of at most so many periods is itself a sign of a cascade


def is_provisional(regime: Regime, changes: Sequence[Change]) -> bool:
    """Whether a fallback was chosen on too few values to tell a new level from a new scale."""
    return (
        bool(changes and changes[-1].choice)
        and len(regime.periods) < _TELLING
        and sum(period.size for period in regime.periods.all()) < _TELLING
    )


def review(
    restarter: Restarter, regime: Regime, change: Change, rng: LazyGenerator
) -> tuple[Regime, Change]:
    """Weigh a provisional prior again each time that its regime doubles in length."""
    if len(regime.periods).bit_count() > 1:
        return regime, change
    periods, groups = regime.periods.all(), change.point.groups
    fits = restarter.ranked_fits(change.before, periods, rng, groups, try_all=True)
    if not fits or fits[0].choice == change.choice:
        return regime, change
    return _refitted(restarter, regime, change, fits[0].choice, rng)


def _refitted(
    restarter: Restarter, regime: Regime, change: Change, choice: int, rng: LazyGenerator
) -> tuple[Regime, Change]:
    prior = restarter.prior(change.before, choice, change.point.groups, rng)
    regime = regime.refitted(prior, rng)
    return regime, replace(change, prior=prior, after=regime.posterior, choice=choice)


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
    """The state under a fallback prior that lifts the alarm, if the evidence favours that."""
    restarter, test, regime, changes = method.restarter, method.test, state.regime, state.changes
    if (
        not changes
        or not restarter.has_fallbacks
        or len(regime.periods) > _YOUNG
        or test.alpha == 1
    ):
        return None
    change, periods = changes[-1], [*regime.periods.all(), period]
    groups, is_brief = change.point.groups, len(regime.periods) <= _BRIEF
    fits = restarter.ranked_fits(change.before, periods, rng, groups, try_all=is_brief)
    # A further change has prior odds of alpha, and less again after each brief regime.
    odds = math.log(test.alpha) * (1 + _brief_regimes(changes))
    as_a_change = restarter.log_weight(change.choice) + start.score + odds
    as_it_is = next((fit.score for fit in fits if fit.choice == change.choice), -math.inf)
    for fit in fits:
        if fit.choice == change.choice or fit.score < min(as_a_change, as_it_is):
            continue
        refitted, revised = _refitted(restarter, regime, change, fit.choice, rng)
        verdict = refitted.test(test, period, state.experience, rng)
        if refitted.anchors and not verdict.alarm:
            return state.with_last_change(refitted, revised), verdict
    return None
