"""What periods teach the learned null, and the reference that the rope measures from."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from ..data.period import Period
from ..detection.learned import LAG, MEMORY, CalibrationCount, Gauge, LearnedNull
from ..detection.windows import window_lengths
from ..posteriors.protocols import LazyGenerator, Posterior
from .decisions import Decision
from .rope import Reference
from .state import Method, State

_REPLICATES = 24  # for each window of a baseline


def learn(
    method: Method, old: State, new: State, period: Period, decision: Decision, rng: LazyGenerator
) -> State:
    verdict = decision.verdict
    if new.learned:
        new = replace(new, learned=_taught(new.learned, old, period.position, decision))
    if verdict.inside_window and not (decision.is_held or decision.change):
        new = replace(new, regime=new.regime.forgetting_windows(verdict.inside_window))
    if not method.rope or (new.reference and new.reference.is_final):
        return new
    if verdict.is_excused and not (decision.change or decision.is_revised):
        # The posterior is now taking in a difference, so it cannot serve.
        return replace(new, reference=new.reference or Reference.before(old.regime, verdict.window))
    return replace(new, reference=method.rope.reference_after(new.regime, new.empirical_null, rng))


def _taught(learned: LearnedNull, old: State, position: int, decision: Decision) -> LearnedNull:
    """Only ordinary periods teach."""
    verdict = decision.verdict
    if decision.change:
        # A null that has seen little may be raising these alarms itself, and would never learn.
        if learned.is_novice and old.changes and position - old.changes[-1].detected <= LAG:
            return learned.after(verdict.calibration_counts, position + LAG)
        return learned.without(decision.change.start)
    if verdict.is_excused:
        return learned.without(position + 1 - verdict.window)
    if decision.is_revised:
        learned = learned.without(old.changes[-1].start)
    return (
        learned
        if decision.is_held or old.held
        else learned.after(verdict.calibration_counts, position)
    )


def _windows(count: int, lookback: int) -> Iterator[tuple[int, int, int]]:
    """Each window's end, length and stride. Long ones are few, so they overlap."""
    for length in window_lengths(lookback):
        stride = length if length < 8 and count > 100 else -(-length // 2)
        if length <= count // 3:
            ends = range(count, max(length, count - MEMORY // 2 * min(length, 2)) - 1, -stride)
            yield from ((end, length, stride) for end in ends)


def calibration_counts_of(
    posterior: Posterior,
    periods: Sequence[Period],
    lookback: int,
    rng: np.random.Generator,
    report: Callable[[float], None] = lambda share: None,
) -> list[CalibrationCount]:
    """Score the windows of periods that `posterior` holds, each as if it had been left out."""
    windows, calibration_counts = list(_windows(len(periods), lookback)), []
    for end, length, stride in windows:
        window = periods[end - length : end]
        if (null := posterior.null(window, rng)) is None:
            return []
        directions = min(posterior.dimension, sum(period.size for period in window))
        gauge = Gauge(null.simulate(_REPLICATES), directions)
        calibration_counts.append(
            gauge.calibration_count(null.observed, window[-1].position, length, 0, stride)
        )
        report(len(calibration_counts) / len(windows))
    return calibration_counts
