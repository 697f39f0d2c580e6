"""Which account of the data is in use: the model as written, or the filter.

Under ``drift="auto"`` a run starts with the first. Cheap signs of misfit are looked at from time
to time. If they are strong there is a trial, and a filter that clearly wins it stays for good.
"""

import itertools
import math
from dataclasses import replace

import numpy as np

from ..detection import signs
from ..detection.learned import LearnedNull
from ..detection.signs import Signs
from ..errors import collected_warnings
from ..evaluation.threads import single_blas
from ..method.state import Method, State, Trial
from ..posteriors.randomness import Purpose
from ..results.history import History, Record
from ..results.misfit import in_hindsight
from ..results.view import View
from .trial import Challenger, is_evidence

_FEWEST, _LATELY = 12, 256  # periods
_FIRST_LOOK = 16  # watched periods. Fewer add little to a baseline, unless they raise an alarm
_UNDER_A_LEARNED_NULL = 64  # periods between looks, since it raises no alarm to prompt one
_BY_CHANCE = 0.1  # over the number of periods: how often one look should prompt a needless trial
_STRONGER = 1.5  # than at a trial that was lost
CLEAR = 5.0
"""The lead, in nats, that the filter needs beyond what one more change would explain."""


def periods_to_next_look(state: State, count: int) -> int:
    """After so many periods. They come whenever the watched ones have doubled."""
    watched = state.watched(count)
    due = max(2 ** watched.bit_length(), _FIRST_LOOK) - watched
    return (
        min(due, _UNDER_A_LEARNED_NULL - watched % _UNDER_A_LEARNED_NULL) if state.learned else due
    )


def is_look_due(state: State, history: History) -> bool:
    count, last = len(history.records), history.records[-1]
    return bool(last.change_point) or periods_to_next_look(state, count - 1) == 1


def reconsidered(view: View, method: Method, is_sure: bool = False) -> tuple[State, list[Record]]:
    """The state to go on from, with the records that it revises. `is_sure` waives the signs."""
    state, count, alpha = view.state, len(view.records), view.options.alpha
    if (
        state.held
        or alpha == 1
        or not state.regime.filtered
        or len(recent := _recent(view)) < _FEWEST
    ):
        return state, []
    with single_blas, collected_warnings(), np.errstate(all="ignore"):
        seen = _signs(view, recent)
        needed = max(
            math.log(count / _BY_CHANCE), _STRONGER * state.trial.doubt if state.trial else 0
        )
        is_long_ago = not state.trial or count >= 2 * state.trial.position
        is_sure = is_sure or (is_long_ago and state.has_too_many_alarms(count, alpha))
        if max(seen) < needed and not is_sure:
            return state, []
        trial = Trial(count, max(seen))
        try:
            challenger = Challenger(view, method)
            trial = trial._replace(lead=challenger.lead())
        except ValueError as error:
            return _without_a_filter(view, trial._replace(obstacle=str(error)), seen, needed), []
        one_change = -math.log(alpha) if alpha and state.watched(count) else 0.0
        if trial.lead < CLEAR + one_change:
            return replace(state, trial=trial), []
        return challenger.taking_over(trial)


def _recent(view: View) -> list[Record]:
    outliers = set(view.state.outliers)
    own = view.records[-_LATELY:]
    own = [each for each in own if each.period.size and each.period.position not in outliers]
    return [each for each in own if is_evidence(view, each.period.position)]


def _signs(view: View, recent: list[Record]) -> Signs:
    state, periods = view.state, [record.period for record in recent]
    posterior, positions = state.regime.posterior, [period.position for period in periods]
    changes = [change for change in state.changes[-_LATELY:] if change.detected >= positions[0]]
    alarms = {change.point.incident for change in changes if not change.point.declared}
    p_values = np.array([record.verdict.one_period_p_value for record in recent])
    p_values = p_values[~np.isnan(p_values)]
    # Under a later regime's parameters, the errors would follow the covariates.
    edges = [0, *np.searchsorted(positions, [change.start for change in changes]), len(periods)]
    fits, rng = [change.before for change in changes], view.rng(positions[-1], Purpose.TRIAL)
    influences = [
        fit.influence(periods[first:end], rng)
        for fit, (first, end) in zip([*fits, posterior], itertools.pairwise(edges), strict=True)
        if end - first > 2 and fit.is_proper
    ]
    # A latent path's filters keep no odds, but say how much too large their statistics run.
    inflated = len(periods) * math.log(max(map(posterior.persistence, (1, 16))))
    return Signs(
        signs.of_alarms(len(alarms), len(p_values), view.options.alpha),
        signs.of_spread(p_values),
        signs.of_persistence(influences),
        state.empirical_null.log_odds_of_misfit if state.empirical_null else inflated,
    )


def _without_a_filter(view: View, trial: Trial, seen: Signs, needed: float) -> State:
    """The learned null must then allow for the misfit. Many alarms alone may be many changes."""
    state = replace(view.state, trial=trial)
    is_unused = not state.learned and view.options.null == "auto" and not view.source.has_paths
    if is_unused and max(seen.spread, seen.persistence) >= needed:
        empirical_null = in_hindsight(view, view.rng(trial.position, Purpose.TRIAL))
        if empirical_null.log_odds_of_misfit > 0:
            return replace(state, learned=LearnedNull(empirical_null, (), trial.position - 1))
    return state
