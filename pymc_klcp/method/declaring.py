"""A change that needs no test, since the user has declared it."""

import math
import numbers
from collections.abc import Sequence
from dataclasses import replace

from ..data.period import Period
from ..posteriors.protocols import LazyGenerator, Posterior
from ..records import ChangePoint
from ..transfer.maps import EVERYTHING
from .changes import Change
from .regime import Regime
from .rulings import background_of
from .state import Declared, Method, State


def has_come(declared: Declared, period: Period) -> bool:
    start, when = declared
    if when is not None and (date := period.date) is not None:
        return bool(date >= (when.tz_localize(date.tzinfo) if when.tzinfo is None else when))
    if isinstance(start, numbers.Real) and isinstance(period.label, numbers.Real):
        return not period.label < start
    return True


def declared_change(
    method: Method, state: State, periods: Sequence[Period], rng: LazyGenerator
) -> State:
    """`periods` are those of the new regime. The old one may hold the first of them."""
    restarter, first, last = method.restarter, periods[0], periods[-1]
    before = _before(state.regime, first.position, rng)
    choice = restarter.best_fit(before, periods, rng).choice
    regime = restarter.restart(before, periods, choice, EVERYTHING, {}, state.regime, rng)
    change = Change(
        ChangePoint(first.label, last.label, math.nan, declared=True),
        first.position,
        last.position,
        {first.position: 1.0},
        before,
        regime.prior,
        regime.posterior,
        choice,
        EVERYTHING,
        background_of(method, state).ordinary,
    )
    held = state.held.periods if state.held else ()
    surprises = [period.position for period in held if period.position < first.position]
    return replace(
        state,
        regime=regime,
        changes=(*state.changes, change),
        held=None,
        outliers=(*state.outliers, *surprises),
        reference=None,
        learned=state.learned and state.learned.without(first.position),
    )


def _before(regime: Regime, position: int, rng: LazyGenerator) -> Posterior:
    periods = [period for period in regime.periods.all() if period.position < position]
    back = len(regime.periods) - len(periods)
    if back < len(regime.anchors):
        return regime.anchors[-1 - back]
    return regime.prior.absorb(periods, rng).settle(rng)
