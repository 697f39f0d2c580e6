"""A baseline: the first regime, taken in whole, and what it shows of ordinary periods."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .detection.learned import MEMORY, Gauge, Lesson
from .detection.windows import window_lengths
from .periods.period import Period
from .posterior import Posterior

_REPLICATES = 24


class Baseline(NamedTuple):
    length: int
    """The run's first so many periods."""
    posterior: Posterior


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
