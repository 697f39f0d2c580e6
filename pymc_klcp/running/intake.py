"""Read a baseline and take it in whole, as the run's first regime."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..data.labels import text_of
from ..data.period import Period
from ..data.schema import is_empty
from ..data.split import Item, Split, split, split_by_labels
from ..detection.assessment import Verdict
from ..detection.learned import EmpiricalNull, LearnedNull
from ..errors import DataError, ForeignDraws, naming, warn
from ..evaluation.threads import single_blas
from ..hindsight.baseline import change_in
from ..method.calibration import calibration_counts_of
from ..method.regime import Regime
from ..method.rope import Reference
from ..method.state import Baseline, State
from ..posteriors.protocols import LazyGenerator, Posterior, Source
from ..posteriors.randomness import Purpose, lazy_generator
from ..results.history import Record
from .progress import progress_bar
from .room import with_room
from .run import Run


def fitted(
    run: Run, data: Any, by: Any, idata: Any = None, like: Any = None, may_be_empty: bool = False
) -> Run:
    """The run with its baseline. It is a new one if that shows the model to be a whole series.

    `like` is as for `Source.for_baseline`.
    """
    if run.history.records:
        done = "has a baseline" if run.baseline else "has been updated"
        raise ValueError(
            f"fit comes once, before any update, and this monitor already {done}. Pass new "
            "periods to run, or build a new monitor for a new baseline."
        )

    def labels() -> list | None:
        if data is None:
            return [] if by is None else None
        items = split(data, by, run.notes.reading)[0]
        return [label if when is None else when for label, raw, when in items if not is_empty(raw)]

    source, notes = run.source.for_baseline(data, labels, like), run.notes
    items: Iterable[Item]
    items, total, table = _split(run, source, data, by)
    if source.may_grow:
        items = list(items)
        source, messages = with_room(source, [raw for _, raw, _ in items])
        for message in messages:
            warn(f"In the baseline, {message}")
    run = run if source is run.source else Run(source, run.options, run.model)
    periods, reading = _read(run, items, total), table.arrangement.reading if table else None
    if may_be_empty and not any(period.size for period in periods):
        warn("its baseline holds no observed value, so it starts without one.")
    else:
        source.check_baseline(periods)
        take_baseline(run, periods, idata)
    run.notes = notes._replace(reading=notes.reading if reading is None else reading)
    return run


def on_own_data(run: Run, by: Any) -> tuple[Run, Split]:
    """The model's own data as periods, by default its rows; with a run that can take them."""
    if not run.history.records:
        source = run.source.for_baseline(None, lambda: None, None)
        if source is not run.source:
            old, run = run, Run(source, run.options, run.model)
            run.notes = old.notes
            if run.state and old.state:
                run.state = replace(run.state, declared=old.state.declared)
    data, columns = run.source.own_data()
    if by is not None:
        return run, split_by_labels(data, columns, by)
    if isinstance(data, pd.DataFrame):
        return run, split(data, None)
    name = run.source.layout.observed[0]
    rows, dim = len(next(iter(data.values()))), (*run.source.layout.dims.get(name, ()), None)[0]
    labels = columns.get(dim or "", ())
    return run, split_by_labels(data, columns, labels if len(labels) == rows else range(rows))


def _split(run: Run, source: Source, data: Any, by: Any) -> Split:
    if data is None:
        return split_by_labels(*source.own_data(), by)
    return split(data, by, run.notes.reading)


def _read(run: Run, items: Iterable[Item], total: int | None) -> list[Period]:
    periods: list[Period] = []
    is_long = run.options.progressbar and (total is None or total > 100)
    with progress_bar("periods read", total, is_long) as report:

        def counted() -> Iterator[Item]:
            for item in items:
                yield item
                report(len(periods), None)

        # A model of the whole series was written for these very rows, one after the other.
        run.read(counted(), None, periods, has_gaps=run.source.columns is None)
    return periods


def take_baseline(
    run: Run, periods: Sequence[Period], idata: Any = None, posterior: Posterior | None = None
) -> None:
    """Commit a baseline, whose `posterior` an earlier run of the same model may know."""
    options, filled = run.options, [period for period in periods if period.size]
    if not filled:
        raise DataError("The baseline holds no observed value. Pass some, or leave fit out.")
    rng = lazy_generator(options.seed, periods[-1].position, Purpose.BASELINE)
    with (
        single_blas,
        naming(f"{periods[0].label} to {periods[-1].label}"),
        progress_bar("per cent of the baseline", 100, options.progressbar) as report,
    ):
        state = run.state or run.first_state()
        prior = state.regime.prior
        posterior = posterior or _posterior(run, prior, filled, idata, rng)
        # No window reaches back into a baseline, so only its last posterior is needed.
        regime = Regime(prior, options.lookback).extended(filled, [posterior])
        report(25, None)
        # A stuck value says nothing of ordinary ones.
        can_teach = posterior.is_proper and not (regime.constants or run.drifts)
        calibration_counts = []
        if can_teach and options.null != "model":
            calibration_counts = calibration_counts_of(
                posterior,
                filled,
                options.lookback,
                rng(),
                lambda share: report(25 + int(65 * share), None),
            )
        influence = posterior.influence(filled, rng()) if can_teach else np.zeros((0, 0))
        report(100, None)
    learned = LearnedNull(EmpiricalNull.of(calibration_counts, options.lookback, len(filled)))
    has_reference = options.rope and posterior.is_proper
    state = State(
        regime,
        baseline=Baseline(len(periods), posterior),
        learned=None if options.null == "model" or run.drifts else learned,
        reference=Reference(posterior, len(filled), True) if has_reference else None,
    )
    records = [Record(period, Verdict(), None, None) for period in periods]
    records[-1].after = posterior.summary
    run.commit(state, records)
    run.reconsider()
    with single_blas:
        if odd := change_in(run.view(), influence, rng()):
            _warn_of_a_change(periods, odd, run.drifts)


def _warn_of_a_change(periods: Sequence[Period], odd: range, drifts: bool) -> None:
    end = "on" if odd.stop == len(periods) else f"to {text_of(periods[odd[-1]].label)}"
    taken = "drift, which widens" if drifts else "one regime, which blurs"
    warn(
        f"The baseline seems to hold a change, from period {text_of(periods[odd[0]].label)} "
        f"{end}. It is taken as {taken} the posterior and delays alarms. Keep only the periods "
        "that are like today's, or put the change in the model. hindsight() says more."
    )


def _posterior(
    run: Run, prior: Posterior, periods: Sequence[Period], idata: Any, rng: LazyGenerator
) -> Posterior:
    if idata is not None and not run.source.has_paths:  # whose filters must see each row anyway
        try:
            return prior.adopt(run.source.in_own_terms(idata), periods, rng)
        except ForeignDraws as reason:
            warn(
                f"The draws in idata are not this model's posterior for the baseline: "
                f"{reason}. They were set aside, and the baseline was fitted afresh. Check "
                "that idata comes from the same model, priors and rows."
            )
    return prior.absorb(periods, rng).settle(rng)
