"""Whether a baseline holds a clear change, by a rough look back."""

import math

import numpy as np
from numpy.random import Generator
from scipy import stats

from ..detection.signs import of_a_step
from ..errors import ModelError
from ..results.view import View
from .changes import likely_changes
from .smoothing import smoothed
from .subject import ModelSubject, Subject
from .trends import SeriesSubject

_WORTH_A_LOOK = 8.0  # nats
_MOST_INSTANTS, _DRAWS, _ROUNDS = 128, 100, 2
_CLEAR = 0.8
_SHORTEST = 4  # instants, at either end


def change_in(view: View, influence: np.ndarray, rng: Generator) -> range | None:
    """The positions that differ from the rest. Many are pooled, so that their ends are rough.

    `influence` has a row for each period that holds values.
    """
    sign, scores = of_a_step(influence)
    if sign < _WORTH_A_LOOK:
        return None
    firsts = np.arange(
        0, len(view.records), pooled := math.ceil(len(view.records) / _MOST_INSTANTS)
    )
    try:
        subject: Subject = ModelSubject(view, rng, pooled)
        subject.may_drift = True  # wandering is no change, whatever the run makes of it
    except ModelError:
        subject = _in_its_place(view, scores, pooled)
    paths = smoothed(subject, np.sign(firsts), False, _DRAWS, rng, lambda: None, _ROUNDS).paths
    starts = [each.start for each in likely_changes(paths) if each.probability >= _CLEAR]
    starts = [at for at in starts if _SHORTEST <= at <= len(firsts) - _SHORTEST]
    if not starts:
        return None
    steps = np.diff(np.median(paths.states, axis=0), axis=0)[np.subtract(starts, 1)] / subject.sds
    largest = int(np.linalg.norm(steps, axis=1).argmax())
    left = np.linalg.norm(steps + steps[largest], axis=1)
    if left.min() < np.linalg.norm(steps[largest]) / 2:  # another change undoes it
        return range(*sorted(firsts[[starts[largest], starts[left.argmin()]]]))
    return range(firsts[starts[largest]], len(view.records))


def _in_its_place(view: View, scores: np.ndarray, pooled: int) -> Subject:
    """For a model that hindsight does not take: its scores, made normal by their ranks."""
    instants = [period.position // pooled for period in view.history.periods() if period.size]
    normal = stats.norm.ppf(stats.rankdata(scores) / (len(scores) + 1))
    length = math.ceil(len(view.records) / pooled)
    counts = np.bincount(instants, minlength=length)
    values = np.bincount(instants, normal, length) / np.where(counts, counts, np.nan)
    return SeriesSubject(values, np.ones(length), float(np.nanstd(values)))
