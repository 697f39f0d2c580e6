"""Warnings about a run, each given once."""

from collections.abc import Iterator

from scipy.special import bdtrc

from .errors import warn
from .periods.period import Period
from .state import State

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
    if state.changes and state.changes[-1].detected == period.position:
        expected = alpha * period.position
        if (
            alarms >= 5
            and alarms > 4 * expected
            and bdtrc(alarms - 1, period.position, alpha) < 1e-4
        ):
            yield (
                "misfit",
                f"{alarms} alarms in {period.position + 1} periods, where alpha allows about "
                f"{expected:.2g} false ones. Unless it changes that often, the likelihood probably "
                "does not fit: try one with more spread (negative binomial, Student-t), a trend or "
                "lags. plot_calibration shows how it misses.",
            )
