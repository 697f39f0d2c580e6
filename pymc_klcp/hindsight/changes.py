"""From the jumps on many paths to a few changes, each with a range for its start."""

from typing import NamedTuple

import numpy as np

from .backward import Paths

LIKELY = 0.5
_REACH = 128  # instants, to either side
_FAINT = 0.02  # of the peak: below it, a probability is that of the background


class Found(NamedTuple):
    start: int
    probability: float
    draws: np.ndarray
    """The paths that have it."""
    places: np.ndarray
    """Its instant on each of them."""


def _extent(gains: np.ndarray) -> int:
    """How many of these, from the first, have the largest sum."""
    return int(np.append(0, gains.cumsum()).argmax())


def likely_changes(paths: Paths) -> list[Found]:
    """Each peak in turn takes from every path its nearest jump, within the peak's own extent."""
    left, count = paths.has_jumped.copy(), len(paths.has_jumped)
    chances, found = paths.probabilities.copy(), []
    background = 2 * float(np.median(chances))
    for peak in np.argsort(-chances):
        if not (chances[peak] > background and left[:, peak].any()):
            continue
        least = max(background, _FAINT * chances[peak])
        before, after = chances[:peak][::-1][:_REACH], chances[peak + 1 :][:_REACH]
        near = np.arange(peak - _extent(before - least), peak + _extent(after - least) + 1)
        near = near[np.argsort(np.abs(near - peak), kind="stable")]
        # Beyond the mass of one change, the rest belongs to its neighbours.
        mass = left[:, near].mean(axis=0).cumsum()
        near = near[: np.searchsorted(mass, 1.25) + 1]
        draws = np.flatnonzero(left[:, near].any(axis=1))
        places = near[left[np.ix_(draws, near)].argmax(axis=1)]
        start = near[(chances[near] * np.isin(near, places)).argmax()]
        left[draws, places] = False
        chances[near] = np.minimum(chances[near], left[:, near].mean(axis=0))
        if len(draws) >= LIKELY * count:
            found.append(Found(int(start), len(draws) / count, draws, places))
    return sorted(found, key=lambda each: each.start)
