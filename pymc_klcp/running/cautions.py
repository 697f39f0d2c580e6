"""Warnings about a run, each given once."""

from collections.abc import Iterator

from ..data.period import Period
from ..errors import warn
from ..method.state import State

_STUCK_VALUES = 5


def give_warnings(
    state: State, period: Period, alpha: float, given: frozenset[str]
) -> frozenset[str]:
    """Warn of whatever is new, and return the keys of all warnings so far."""
    for key, message in _cautions(state, period, alpha):
        if key not in given:
            warn(f"period {period.label}: {message}")
            given |= {key}
    return given


def _cautions(state: State, period: Period, alpha: float) -> Iterator[tuple[str, str]]:
    regime, alarms = state.regime, len(state.changes)
    if problem := regime.posterior.problem:
        yield f"{alarms}:{problem[:24]}", problem
    if regime.constants and len(regime.periods) >= _STUCK_VALUES:
        name, value = regime.constants[0]
        yield (
            f"{alarms}:stuck",
            f"{name!r} has been constant at {value:g} since {regime.periods.all()[0].label}. It is "
            "not tested until it moves, and its noise is held at a floor. Check for a stuck "
            "sensor.",
        )
    is_new = state.changes and state.changes[-1].detected == period.position
    if is_new and state.has_too_many_alarms(period.position + 1, alpha):
        watched = state.watched(period.position + 1)
        cure = (
            "More baseline for fit(), or a rope=, would make it quieter"
            if state.learned
            else "Give a new monitor some ordinary periods with fit(), and it allows for that"
        )
        yield (
            "misfit",
            f"{alarms} alarms in {watched} periods, where alpha allows about "
            f"{alpha * watched:.2g} false ones. Unless it changes that often, the likelihood "
            f"probably does not fit: misfit() shows how, and what to try. {cure}.",
        )
