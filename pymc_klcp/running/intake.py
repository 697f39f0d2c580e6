"""Read a baseline and take it in whole, as the run's first regime."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ..data.labels import text_of
from ..data.period import Period
from ..data.schema import is_empty
from ..data.split import Item, split, split_by_labels
from ..detection.assessment import Verdict
from ..detection.hindsight import find_change, is_sharpest
from ..detection.learned import EmpiricalNull, LearnedNull
from ..detection.signs import of_persistence
from ..errors import DataError, ForeignDraws, naming, warn
from ..evaluation.threads import single_blas
from ..method.calibration import calibration_counts_of
from ..method.regime import Regime
from ..method.rope import Reference
from ..method.state import Baseline, State
from ..posteriors.protocols import LazyGenerator, Posterior
from ..posteriors.randomness import Purpose, lazy_generator
from ..results.history import Record
from .progress import progress_bar
from .run import Run

_WANDERS = 4.0  # nats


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
    run = run if source is run.source else Run(source, run.options, run.model)
    periods, reading = _read(run, data, by)
    if may_be_empty and not any(period.size for period in periods):
        warn("its baseline holds no observed value, so it starts without one.")
    else:
        source.check_baseline(periods)
        take_baseline(run, periods, idata)
    run.notes = notes._replace(reading=notes.reading if reading is None else reading)
    return run


def _read(run: Run, data: Any, by: Any) -> tuple[list[Period], int | None]:
    if data is not None:
        items, total, table = split(data, by, run.notes.reading)
    else:
        items, total, table = split_by_labels(*run.source.own_data(), by)
    periods: list[Period] = []
    is_long = run.options.progressbar and (total is None or total > 100)
    with progress_bar("periods read", total, is_long) as report:

        def counted() -> Iterator[Item]:
            for item in items:
                yield item
                report(len(periods), None)

        # A model of the whole series was written for these very rows, one after the other.
        run.read(counted(), None, periods, has_gaps=run.source.columns is None)
    return periods, table.arrangement.reading if table else None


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
        can_teach, calibration_counts = (
            posterior.is_proper and not (regime.constants or run.drifts),
            [],
        )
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
    _warn_of_a_change(influence, filled, run.drifts)


def _warn_of_a_change(influence: np.ndarray, periods: Sequence[Period], drifts: bool) -> None:
    if not (odd := find_change(influence)):
        return
    wanders = drifts and of_persistence(influence, [odd.start, odd.stop]) > _WANDERS
    if wanders and not is_sharpest(influence, odd.start):
        return  # that is drift, which the filter has seen to
    end = "on" if odd.stop == len(periods) else f"to {text_of(periods[odd[-1]].label)}"
    taken = "drift, which widens" if drifts else "one regime, which blurs"
    warn(
        f"The baseline seems to hold a change, from period {text_of(periods[odd[0]].label)} "
        f"{end}. It is taken as {taken} the posterior and delays alarms. "
        "Keep only the periods that are like today's, or put the change in the model."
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
