"""The user knows better: a change that is declared, or one that is dismissed."""

import numbers
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import replace

from ..data.labels import is_before, text_of, time_of
from ..data.period import Period
from ..data.times import moment
from ..errors import naming
from ..evaluation.threads import single_blas
from ..method.declaring import declared_change
from ..method.diagnosis import remembered
from ..method.regime import Regime
from ..method.rope import Reference
from ..method.state import Declared, Dismissed, State
from ..posteriors.protocols import LazyGenerator, Posterior
from ..posteriors.randomness import Purpose, lazy_generator
from .run import Run


def declare(run: Run, start: Hashable) -> None:
    state, records = run.view().state, run.history.records
    if not state.regime.periods:
        raise ValueError("There is no regime to end yet. Monitor some periods first.")
    position = None if start is None else _position_from(run, start)
    if position is None:
        when = time_of(start, moment(start, run.notes.reading)[0])
        run.state = replace(state, declared=Declared(start, when))
        run.notes = run.notes._replace(undo=None)
        return
    first = state.regime.periods.all()[0]
    if position <= first.position:
        raise ValueError(
            f"The current regime starts at {text_of(first.label)}, so a new one must start later "
            f"than that, not at {text_of(start)}. To replace the latest change, call "
            "dismiss_change() first."
        )
    rng = lazy_generator(run.options.seed, len(records) - 1, Purpose.OVERRULING)
    periods = _ordinary(run, position, state.outliers)
    if not periods:
        run.state = replace(state, declared=Declared(None))
        return
    with naming(start), single_blas:
        new = declared_change(run.method, state, periods, rng)
    point, last = new.changes[-1].point, periods[-1].position
    if records[last].change_point is None:
        run.history.revise(last, change_point=point)
    _commit(run, new)


def _position_from(run: Run, start: Hashable) -> int | None:
    """That of the first period from `start` on, or None if it is yet to come."""
    records = run.history.records
    try:
        return run.view().position_of(start)
    except ValueError as error:
        unknown = error
    time, last = time_of(start, moment(start, run.notes.reading)[0]), records[-1].period
    if time is not None and last.date is not None:
        time = time.tz_localize(last.date.tzinfo) if time.tzinfo is None else time
        later = [r for r in records if r.period.date and not is_before(r.period.date, time)]
        return later[0].period.position if later else None
    if (
        isinstance(start, numbers.Real)
        and isinstance(last.label, numbers.Real)
        and last.label < start
    ):
        return None
    raise unknown


def _ordinary(run: Run, first: int, outliers: Iterable[int]) -> list[Period]:
    aside, periods = set(outliers), (record.period for record in run.history.records[first:])
    return [period for period in periods if period.size and period.position not in aside]


def dismiss(run: Run, outliers: Sequence[Hashable]) -> None:
    view = run.view()
    state = view.state
    if state.declared and not outliers:
        run.state = replace(state, declared=None)
        return
    if not state.changes:
        raise ValueError("There is no change to dismiss.")
    *earlier, change = state.changes
    errors = sorted({view.position_of(label) for label in outliers})
    if errors and errors[0] < change.start:
        raise ValueError(
            f"outliers must be periods from the change's start, {text_of(change.point.start)}, on."
        )
    aside = tuple(sorted({*state.outliers, *errors}))
    rng = lazy_generator(run.options.seed, len(run.history.records) - 1, Purpose.OVERRULING)
    periods = _ordinary(run, earlier[-1].start if earlier else 0, aside)
    with naming(change.point.start), single_blas:
        since = [period for period in periods if period.position >= change.start]
        posterior = _absorbed(change.before, since, rng)
    prior = earlier[-1].prior if earlier else run.first_state().regime.prior
    back = earlier[-1].cause.returns_to if earlier else None
    inherited = 0 if back is None else remembered(earlier)[back].age
    # No window reaches back past this point, or the same evidence would raise the alarm again.
    regime = Regime(
        prior, state.regime.lookback, inherited=inherited, rounding=state.regime.rounding
    )
    baseline, reference = state.baseline, None
    if baseline and run.options.rope and not earlier and baseline.posterior.is_proper:
        reference = Reference(baseline.posterior, baseline.length, True)
    new = replace(
        state,
        regime=regime.extended(periods, [posterior]),
        changes=tuple(earlier),
        held=None,
        outliers=aside,
        reference=reference,
        learned=state.learned and state.learned.without(change.start),
        dismissed=(*state.dismissed, Dismissed(change.point, change.start, change.detected)),
    )
    if run.history.records[change.detected].change_point == change.point:
        run.history.revise(change.detected, change_point=None)
    _commit(run, new)


def _absorbed(posterior: Posterior, periods: Sequence[Period], rng: LazyGenerator) -> Posterior:
    return posterior.absorb(periods, rng).settle(rng) if periods else posterior


def _commit(run: Run, state: State) -> None:
    run.history.revise(len(run.history.records) - 1, after=state.regime.posterior, digest=None)
    run.state, run.notes = state, run.notes._replace(undo=None)
