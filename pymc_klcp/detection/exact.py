"""One p-value for each period, from the exact tails of its windows."""

import functools
import math

import numpy as np

from .._loops import Loop
from .null import Scan
from .shares import share_of_windows, window_p_value
from .windows import is_due, sharing


@functools.cache
def _ladder(lengths: tuple[int, ...], dimension: int) -> tuple[np.ndarray, np.ndarray]:
    """The lengths, and the curve of a regime that is old enough for each."""
    counts = range(1, len(lengths) + 1)
    curves = [sharing(lengths[:count], dimension, 0.0).curve for count in counts]
    return np.array(lengths), np.array(curves)


@Loop
def _judge(
    scan: tuple[np.ndarray, ...],
    lengths: np.ndarray,
    curves: np.ndarray,
    age: int,
    fewest: int,
    alpha: float,
) -> list[tuple[float, float, bool, int, float]]:
    kl, sizes, tails, surprises, too_good, wildness = scan
    rows = []
    for row in range(len(kl)):
        count = len(lengths)
        while not sizes[row, count - 1]:
            count -= 1
        overlap = min(count / 10, 1.0) if count > 1 else 0.0
        share = share_of_windows(sizes[row, count - 1] >= fewest, wildness[row] * overlap * overlap)
        best, window = 1.0, 1
        for at in range(count):
            if is_due(lengths[at], age + row):
                surprise = math.inf if at else surprises[row]
                good = too_good[row, at] if sizes[row, at] >= fewest else math.inf
                p_value = window_p_value(
                    curves[count - 1], share, lengths[at], tails[row, at], surprise, good
                )
                if p_value < best:
                    best, window = p_value, int(lengths[at])
        alarm = bool(0 < alpha >= best)
        rows.append((float(kl[row]), float(best), alarm, window, float(tails[row, 0])))
        if alarm:
            break
    return rows


def judged(
    scan: Scan, lengths: tuple[int, ...], dimension: int, age: int, fewest: int, alpha: float
) -> list[tuple[float, float, bool, int, float]]:
    """The first fields of each period's `Verdict`, up to the first alarm."""
    loop = _judge.over(len(scan.kl))
    return loop(tuple(scan), *_ladder(lengths, dimension), int(age), int(fewest), float(alpha))
