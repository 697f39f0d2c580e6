"""Warnings about a run, each given once."""

from collections.abc import Iterator

from ..data.labels import text_of
from ..data.period import Period
from ..errors import warn
from ..method.changes import Change
from ..method.rounding import telling_run
from ..method.state import State
from ..options import Options
from ..posteriors.protocols import Layout, Source

_STUCK_VALUES = 5
_COARSE = 0.45  # the share of the commonest value


def give_warnings(
    state: State, period: Period, source: Source, options: Options, given: frozenset[str]
) -> frozenset[str]:
    """Warn of whatever is new, and return the keys of all warnings so far."""
    for key, message in _warnings(state, period, source, options):
        if key not in given:
            warn(f"period {period.label}: {message}")
            given |= {key}
    return given


def _warnings(
    state: State, period: Period, source: Source, options: Options
) -> Iterator[tuple[str, str]]:
    regime, alarms, alpha = state.regime, len(state.changes), options.alpha
    if (sampling := regime.posterior.sampling) and (problem := sampling.problem):
        yield f"{alarms}:{problem[:24]}", problem
    if (rounding := regime.rounding) and rounding.share > _COARSE:
        yield (
            "rounded",
            f"{rounding.name!r} seems to be rounded to steps of {rounding.step:g}, which is as "
            "large as its noise. The likelihood takes it as exact, so the noise is overstated and "
            "false alarms may exceed alpha. Pass finer readings or longer periods, add uniform "
            "noise one step wide, or use a likelihood for whole numbers.",
        )
    if regime.constants and len(regime.periods) >= max(_STUCK_VALUES, telling_run(rounding)):
        name, value = regime.constants[0]
        yield (
            f"{alarms}:stuck",
            f"{name!r} has been constant at {value:g} since {regime.periods.all()[0].label}. It is "
            "not tested until it moves, and its noise is held at a floor. Check for a stuck "
            "sensor.",
        )
    if state.changes and state.changes[-1].explanations[-1].position == period.position:
        yield from _beyond_the_prior(state.changes[-1], source.layout)
    is_new = state.changes and state.changes[-1].detected == period.position
    may_mend = options.drift == "auto" and source.can_drift and not state.trial
    if is_new and not may_mend and state.has_too_many_alarms(period.position + 1, alpha):
        watched = state.watched(period.position + 1)
        cure = (
            "More baseline for fit(), or a rope=, would make it quieter"
            if state.learned or state.baseline or state.handover
            else "Give a new monitor some ordinary periods with fit(), and it allows for that"
        )
        yield (
            "misfit",
            f"{alarms} alarms in {watched} periods, where alpha allows about "
            f"{alpha * watched:.2g} false ones. Unless it changes that often, the likelihood "
            f"probably does not fit: misfit() shows how, and what to try. {cure}.",
        )


def _beyond_the_prior(change: Change, layout: Layout) -> Iterator[tuple[str, str]]:
    reset = change.path[0].reset
    names = (reset.forget or layout.parameters) if reset.kind == "widened" else reset.beyond_prior
    for name in names[:1] if reset.kind == "widened" else names:
        own = ", ".join(map(repr, names)) if reset.kind == "widened" else repr(name)
        yield (
            f"prior:{name}",
            f"the change from {text_of(change.point.start)} needs values of {own} that your prior "
            "all but rules out, so that prior was widened. If such values are impossible, check "
            "the data; if not, write a wider prior.",
        )
