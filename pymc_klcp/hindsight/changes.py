"""From the jumps on many paths to a few changes, each with a range for its start."""

from typing import NamedTuple

import numpy as np

from .backward import Paths

LIKELY = 0.5
_REACH = 128  # instants, to either side


class Found(NamedTuple):
    start: int
    probability: float
    draws: np.ndarray
    """The paths that have it."""
    places: np.ndarray
    """Its instant on each of them."""


def _extent(jumps: np.ndarray, has_one: np.ndarray) -> int:
    """How many of these instants, from the first, offer other places for the same change.

    Their jumps then fall on paths that have none so far. Those of another change, or of the
    background, fall on all paths alike.
    """
    covered = np.logical_or.accumulate(np.column_stack([has_one, jumps]), axis=1)[:, :-1]
    by_chance, doubles = covered.mean(axis=0) * jumps.sum(axis=0), (covered & jumps).sum(axis=0)
    return int(np.append(0, (by_chance - 2 * doubles).cumsum()).argmax())


def likely_changes(paths: Paths) -> list[Found]:
    """Each peak in turn takes from every path its nearest jump, within the peak's own extent."""
    left, chances, found = paths.has_jumped.copy(), paths.probabilities, []
    for peak in np.argsort(-chances):
        first, stop = max(peak - _REACH, 0), peak + _REACH + 1
        if not left[:, peak].any() or left[:, first:stop].any(axis=1).mean() < LIKELY:
            continue
        first = peak - _extent(left[:, first:peak][:, ::-1], left[:, peak])
        is_taken = np.count_nonzero(left[:, first : peak + 1], axis=1) > 0
        stop = peak + 1 + _extent(left[:, peak + 1 : stop], is_taken)
        near = np.array(sorted(range(first, stop), key=lambda at: abs(at - peak)))
        draws = np.flatnonzero(left[:, near].any(axis=1))
        places = near[left[np.ix_(draws, near)].argmax(axis=1)]
        shares = np.bincount(places - first, minlength=len(near)) / (
            paths.has_jumped[:, first:stop].sum(axis=0) + 1
        )
        left[draws, places] = False
        if len(draws) >= LIKELY * len(left):
            start = first + (chances[first:stop] * shares).argmax()
            found.append(Found(int(start), len(draws) / len(left), draws, places))
    return sorted(found, key=lambda each: each.start)
