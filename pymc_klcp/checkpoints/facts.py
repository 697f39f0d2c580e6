"""What the writer, the reader and the migrations share."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

Facts = dict[str, Any]
"""Plain values only: numbers, text, labels, arrays, tuples, lists and dicts."""

VOLUME = 64  # periods
OWN_FUNCTION = "a function of the user's"


def runs_of(positions: Sequence[int]) -> np.ndarray:
    """As (runs, 2): the first of each run of consecutive positions, and the one after its last."""
    every = np.array(positions, dtype=np.int64)
    breaks = np.flatnonzero(np.diff(every) != 1) + 1
    if not len(every):
        return np.zeros((0, 2), dtype=np.int64)
    return np.column_stack([every[np.append(0, breaks)], every[np.append(breaks - 1, -1)] + 1])


def positions_in(runs: np.ndarray) -> Iterator[int]:
    return itertools.chain.from_iterable(itertools.starmap(range, runs.tolist()))


def sparse(array: np.ndarray) -> Facts:
    places = np.flatnonzero(array)
    return {"shape": array.shape, "places": places, "values": array.ravel()[places]}


def dense(facts: Facts) -> np.ndarray:
    array = np.zeros(facts["shape"])
    array.ravel()[facts["places"]] = facts["values"]
    return array
