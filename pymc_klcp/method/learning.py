"""What periods teach the learned null, and the reference that the rope measures from."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from ..data.period import Period
from ..detection.assessment import Verdict
from ..detection.learned import LAG, MEMORY, Gauge, LearnedNull, Lesson
from ..detection.windows import window_lengths
from ..posteriors.protocols import LazyGenerator, Posterior
from .rope import Reference
from .state import Method, State

_REPLICATES = 24  # for each window of a baseline


def within_the_rope(
    method: Method, state: State, period: Period, verdict: Verdict, rng: LazyGenerator
) -> Verdict:
    """The verdict, with an alarm excused unless a named quantity left its rope."""
    if not (verdict.alarm and method.rope):
        return verdict
    reference = state.reference or _before(state, verdict)
    return method.rope.review(verdict, state.regime, reference, period, state.experience, rng)


def _before(state: State, verdict: Verdict) -> Reference:
    age = state.regime.age + 1 - verdict.window
    return Reference(state.regime.anchors[-verdict.window], age, False)


def learn(
    method: Method, old: State, new: State, period: Period, verdict: Verdict, rng: LazyGenerator
) -> State:
    if new.learned:
        new = replace(new, learned=_taught(new.learned, old, new, period.position, verdict))
    if verdict.inside_window and not old.held:
        anchors = new.regime.anchors[-verdict.inside_window :]
        new = replace(new, regime=replace(new.regime, anchors=anchors))
    if not method.rope or (new.reference and new.reference.is_final):
        return new
    if verdict.is_excused and len(new.changes) == len(old.changes):
        # The posterior is now taking in a difference, so it cannot serve.
        return replace(new, reference=new.reference or _before(old, verdict))
    return replace(new, reference=method.rope.reference_after(new.regime, new.experience, rng))


def _taught(
    learned: LearnedNull, old: State, new: State, position: int, verdict: Verdict
) -> LearnedNull:
    """Only ordinary periods teach."""
    if len(new.changes) > len(old.changes):
        # But alarms in quick succession are what is ordinary, to a null that knows no better.
        if learned.is_novice and old.changes and position - old.changes[-1].detected <= LAG:
            return learned.after(verdict.lessons, position + LAG)
        return learned.without(new.changes[-1].start)
    if verdict.is_excused:
        return learned.without(position + 1 - verdict.window)
    return learned if new.held or old.held else learned.after(verdict.lessons, position)


def _windows(count: int, lookback: int) -> Iterator[tuple[int, int, int]]:
    """Each window's end, length and stride. Long ones are few, so they overlap."""
    for length in window_lengths(lookback):
        stride = length if length < 8 and count > 100 else -(-length // 2)
        if length <= count // 3:
            ends = range(count, max(length, count - MEMORY // 2 * min(length, 2)) - 1, -stride)
            yield from ((end, length, stride) for end in ends)


def lessons_of(
    posterior: Posterior,
    periods: Sequence[Period],
    lookback: int,
    rng: np.random.Generator,
    report: Callable[[float], None] = lambda share: None,
) -> list[Lesson]:
    """Score the windows of periods that `posterior` holds, each as if it had been left out."""
    windows, lessons = list(_windows(len(periods), lookback)), []
    for end, length, stride in windows:
        window = periods[end - length : end]
        null = posterior.null(window, rng)
        directions = min(posterior.dimension, sum(period.size for period in window))
        gauge = Gauge(null.simulate(_REPLICATES), directions)
        lessons.append(gauge.lesson(null.observed, window[-1].position, length, 0, stride))
        report(len(lessons) / len(windows))
    return lessons
