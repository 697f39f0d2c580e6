"""What an alarm means. To the paper each is a change, which starts at that period."""

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from ..data.period import Period
from ..detection.assessment import Verdict
from ..posteriors.protocols import LazyGenerator, Posterior
from .cascades import reconsider
from .changes import Restarter, Start
from .dating import Dating
from .diagnosis import Background
from .state import Held, Method, State

_DECISIVE = 4.0  # log-odds for a spike, at which waiting any longer is pointless


class Ruling(NamedTuple):
    state: State
    periods: Sequence[Period]
    """Those to take in now: none while a surprise is held, and several once it is decided."""
    start: Start | None
    """None for no change."""
    verdict: Verdict


def rule_on(
    method: Method, state: State, period: Period, verdict: Verdict, rng: LazyGenerator
) -> Ruling:
    if state.held:
        return _spike_or_change(method, state, state.held, period, verdict, rng)
    if not verdict.alarm:
        return Ruling(state, [period], None, verdict)
    start = _start_of(method, state, [period], verdict.window, rng)
    if cleared := reconsider(method, state, period, start, rng):
        return Ruling(cleared[0], [period], None, cleared[1])
    is_lone = start.back == 0 or verdict.one_period_p_value <= method.test.alpha
    if is_lone and method.confirm:
        return Ruling(replace(state, held=Held((period,), verdict.p_value)), [], None, verdict)
    return Ruling(state, [period], start, verdict)


def background_of(method: Method, state: State) -> Background:
    if not method.restarter.is_automatic:
        return Background({}, ())
    return Background.after(state.changes, state.regime)


def _start_of(
    method: Method, state: State, new: Sequence[Period], window: int, rng: LazyGenerator
) -> Start:
    @functools.cache
    def stretch(back: int) -> float:
        return state.stretch(back + len(new), state.regime.age - back)

    background = background_of(method, state)
    return Dating(method.restarter, state.regime, new, window, stretch, background, rng).start()


def _spike_or_change(
    method: Method, state: State, held: Held, period: Period, verdict: Verdict, rng: LazyGenerator
) -> Ruling:
    periods = (*held.periods, period)
    count = _count_outliers(state.regime.posterior, periods, method.confirm, method.restarter, rng)
    if count is None:
        return Ruling(replace(state, held=Held(periods, held.p_value)), [], None, verdict)
    if count == 0:
        return Ruling(state, periods, _start_of(method, state, periods, 1, rng), verdict)
    outliers = (*state.outliers, *[outlier.position for outlier in periods[:count]])
    return Ruling(replace(state, outliers=outliers), periods[count:], None, verdict)


def _count_outliers(
    old: Posterior, held: Sequence[Period], confirm: int, restarter: Restarter, rng: LazyGenerator
) -> int | None:
    """How many of the first held periods were outliers: 0 for a change, None to wait on.

    A change explains them all as one new regime. An outlier is a regime of one period, after
    which the old regime goes on.
    """
    lasting = restarter.best_fit(old, held, rng).score
    odds, surprises = [], 0.0
    for count in range(1, len(held)):
        surprises += restarter.best_fit(old, held[count - 1 : count], rng).score
        odds.append(surprises + old.log_predictive(held[count:]) - lasting)
    best = max(odds)
    is_due = len(held) > confirm
    if best > (0 if is_due else _DECISIVE):
        return odds.index(best) + 1
    return 0 if is_due else None
