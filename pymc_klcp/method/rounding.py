"""Readings so coarse that they often repeat, which a continuous likelihood takes for a miracle."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..data.period import Period
from ..detection.split import FEWEST_TO_BE_TOO_GOOD

_MOST_VALUES, _MOST_LEVELS = 64, 16
_NEVER = 1e-10


class Rounding(NamedTuple):
    name: str
    step: float
    share: float
    """Of the commonest value."""


def telling_run(rounding: Rounding | None) -> int:
    """The fewest equal values that can be a sign of anything."""
    by_chance = math.log(_NEVER) / math.log(rounding.share) if rounding else 0
    return max(math.ceil(by_chance), FEWEST_TO_BE_TOO_GOOD)


def find_rounding(periods: Sequence[Period]) -> Rounding | None:
    """Whether a variable that is constant in the last period keeps to a few even steps."""
    for name, latest in periods[-1].constants:
        values = np.concatenate([period.data[name].ravel() for period in periods])
        values = values[~np.isnan(values)]
        # The present run is left out, since the sensor may be stuck.
        others = np.flatnonzero(values != latest)
        values = values[: others[-1] + 2][-_MOST_VALUES:] if len(others) else values[:0]
        levels, counts = np.unique(values, return_counts=True)
        recurs = np.count_nonzero(np.diff(values)) >= len(levels)
        if recurs and 2 <= len(levels) <= min(_MOST_LEVELS, 2 * len(values) / 3):
            step = float(np.diff(levels).min())
            multiples = (levels - levels[0]) / step
            if np.allclose(multiples, multiples.round(), 0, 0.02) and multiples[-1] < 100:
                return Rounding(name, step, float(counts.max() / len(values)))
    return None
