"""A run's past under another model, with the decisions that were reported."""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from ..data.labels import text_of
from ..data.period import Period
from ..detection.assessment import Verdict
from ..errors import ModelError, naming
from ..evaluation.threads import single_blas
from ..method import decisions
from ..method.known_changes import with_known_change, without_alarm
from ..method.loop import advance
from ..method.state import Held, State
from ..posteriors.randomness import Purpose, lazy_generator
from ..results.digest import null_sample
from ..results.history import Record
from .intake import take_baseline
from .past_periods import reread
from .progress import progress_bar
from .run import Run


def with_model(old: Run, model: Any, data: Any, by: Any) -> Run:
    if not old.history.records or old.state is None:
        return retold(old, Run.open(model, old.options), [])
    return retold(old, *reread(old, model, data, by))


def retold(old: Run, run: Run, periods: list[Period]) -> Run:
    """`run` is empty, and `periods` are those of the `old` one as it reads them."""
    if not periods or old.state is None:
        run.history.extend(map(replace, old.history.records))  # none holds a value
        if run.state and old.state:
            run.state = replace(run.state, declared=old.state.declared)
        return run
    if old.baseline:
        take_baseline(run, periods[: old.baseline.length])
        for at in range(old.baseline.length, len(periods)):
            previous = periods[at - 1] if at > old.baseline.length else run.history.last_period()
            periods[at] = run.with_clock(periods[at], previous)
    first, past = len(run.history.records), old.state
    state = replace(run.state or run.first_state(), dismissed=past.dismissed)
    periods, as_lags = _without_outliers(run, periods, past.outliers)
    held = {period.position for period in past.held.periods} if past.held else set()
    taken = [p for p in periods if p.size and p.position not in {*past.outliers, *held}]
    starts = [change.start for change in past.changes]
    stops = [*starts[1:], len(periods)]
    coming = {c.start: (c, stop) for c, stop in zip(past.changes, stops, strict=False)}
    ahead: State | None = None  # under a change that has begun, and is yet to be reported
    with progress_bar("periods", len(periods) - first, run.options.progressbar) as report:
        for period in periods[first:]:
            at, before, verdict = period.position, state, Verdict()
            rng = lazy_generator(run.options.seed, at, Purpose.STEP)
            with naming(text_of(period.label)), single_blas:
                if at in coming:
                    change, stop = coming[at]
                    own = [each for each in taken if at <= each.position < stop]
                    own = [each for each in own if each.position <= change.detected] or own[:1]
                    if not (own and state.regime.periods):
                        raise ModelError(
                            "the new model can use no period on one side of the change that starts "
                            "here, as when its lags are not known yet. Build a new monitor instead."
                        )
                    ahead = with_known_change(run.method, state, change, own, rng)
                if at in past.outliers:
                    state = replace(state, outliers=(*state.outliers, at))
                elif ahead and at == ahead.regime.periods.last(1)[0].position:
                    state, ahead = replace(ahead, outliers=state.outliers), None
                elif period.size and past.held and at in held:
                    state = replace(state, held=state.held or Held((), past.held.p_value))
                    state = decisions.hold(state, period, verdict)[0]
                elif period.size and ahead:
                    state = replace(state, regime=state.regime.updated([period], rng))
                elif period.size:
                    verdict = without_alarm(run.method, state, period, rng)
                    state = advance(run.method, state, period, rng, verdict)[0]
                record = _record(old, period, verdict, before, state)
            record.as_lag = as_lags.get(at)
            run.commit(state, [record])
            state = replace(state, first_label=run.history.records[0].period.label)
            report(at + 1 - first, len(state.changes))
    run.state = replace(state, declared=past.declared)
    if len(run.history.records) > first:
        run.reconsider(is_sure=past.handover is not None)
    run.notes = old.notes._replace(undo=None, bookmark=None)
    return run


def _without_outliers(
    run: Run, periods: Sequence[Period], outliers: Sequence[int]
) -> tuple[list[Period], dict[int, Period]]:
    """The periods as they are if those look missing to later ones; and those, as they look."""
    own, as_lags = list(periods), dict[int, Period]()
    if outliers and run.source.looks_at_own_values:
        for earlier, at in itertools.pairwise(range(min(outliers) - 1, len(own))):
            previous = as_lags.get(earlier, own[earlier]) if at else None
            own[at] = run.source.reread(own[at], previous, False)
            if at in outliers:
                as_lags[at] = run.source.reread(own[at], previous, True)
    return own, as_lags


def _record(old: Run, period: Period, verdict: Verdict, before: State, after: State) -> Record:
    """The old model's test, between the new model's posteriors."""
    was = old.history.records[period.position]
    sample = null_sample(was, old.view().rng(period.position, Purpose.DIGEST))
    verdict = was.verdict._replace(null_sample=sample, inside_window=verdict.inside_window)
    prior = before.regime.posterior
    return Record(
        period,
        verdict,
        prior.summary if prior.is_proper and period.size else None,
        after.regime.posterior.summary,
        was.change_point,
        is_held=was.is_held,
    )
