"""Whether a baseline holds a clear change, by a rough look back."""

import math

import numpy as np

from ..data.labels import text_of
from ..errors import ModelError
from ..evaluation.threads import single_blas
from ..posteriors.randomness import Purpose
from ..results.view import View
from .changes import likely_changes
from .result import smoothed_run, subject_of

_MOST_INSTANTS, _DRAWS = 160, 100
_CLEAR = 0.95


def change_in(view: View) -> str | None:
    """Where, in words. A long baseline's periods are pooled, so that its dates are rough."""
    pooled = math.ceil(len(view.records) / _MOST_INSTANTS)
    try:
        with single_blas:
            subject = subject_of(view, pooled, view.rng(len(view.records), Purpose.DRAWS))
            subject.may_drift = True  # wandering is no change, whatever the run makes of it
            paths = smoothed_run(view, subject, _DRAWS, False, lambda: None).paths
    except ModelError:  # hindsight does not take this model
        return None
    clear = [each for each in likely_changes(paths) if each.probability >= _CLEAR]
    if not clear:
        return None
    starts, means = [each.start for each in clear], paths.states.mean(axis=0) / subject.sds
    steps = [means[at] - means[at - 1] for at in starts]
    largest = int(np.argmax([np.linalg.norm(step) for step in steps]))
    first, end = starts[largest], None
    for other in (each for each in (largest - 1, largest + 1) if 0 <= each < len(starts)):
        if np.linalg.norm(steps[other] + steps[largest]) < np.linalg.norm(steps[largest]) / 2:
            first, end = sorted([starts[other], starts[largest]])  # one undoes the other

    def label(instant: int, back: int = 0) -> str:
        return text_of(view.history.period(subject.instants[instant].position - back).label)

    return f"from period {label(first)} " + ("on" if end is None else f"to {label(end, 1)}")
