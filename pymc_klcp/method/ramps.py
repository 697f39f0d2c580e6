"""A level that went on moving after its first step: along a line, or as a random walk."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from ..data.period import Period
from ..errors import Unreachable
from ..gaussian.causes import jump_sd
from ..posteriors.protocols import Approximation, LazyGenerator
from ..transfer.maps import Reset
from .constants import DECISIVE, LINE, REVERSAL, SOON_AFTER, WALK, WIGGLE
from .hypotheses import Move, Moves

_MOST_MOVES = 32


@np.errstate(all="ignore")
def ramps(
    before: Approximation,
    step: Reset,
    periods: Sequence[Period],
    dispersion: float,
    rng: LazyGenerator,
) -> list[Moves]:
    """Those that may explain the periods better than this step of the level does."""
    edges, paths = _edges(len(periods)), []
    groups = [periods[first:end] for first, end in itertools.pairwise([*edges, len(periods)])]
    try:
        levels, precisions = _levels(before, step, groups, rng)
    except Unreachable:
        return []
    count = len(groups)
    # The chance that it still moves after k periods is 1/k. It is less that it stopped about then.
    durations = -np.log(np.arange(2, count + 1)) * np.append(np.full(count - 2, 1.5), 1)
    for shape in (_line, _walk):
        gains, weights, firsts, speeds, sds = shape(levels, precisions / dispersion)
        scores = np.fmax(gains + weights + durations, -np.inf)
        if scores[end := int(scores.argmax())] <= -DECISIVE:
            continue
        errors = dispersion / precisions[0]
        jumps = [
            jump._replace(sd=jump_sd(first, error), estimate=first)
            for jump, first, error in zip(step.jumps, firsts[end].tolist(), errors, strict=True)
        ]
        log_weight = step.log_weight + float(weights[end] + durations[end])
        path = [Move(periods[0].position, step._replace(log_weight=log_weight, jumps=tuple(jumps)))]
        jumps = [
            jump._replace(sd=sd, estimate=speed, shift=speed)
            for jump, speed, sd in zip(jumps, speeds[end].tolist(), sds[end].tolist(), strict=True)
        ]
        later = Reset("jump", forget=step.forget, jumps=tuple(jumps), is_level=True)
        paths.append((*path, *[Move(period.position, later) for period, *_ in groups[1 : end + 2]]))
    return paths


def _edges(count: int) -> list[int]:
    """Where moves may fall: ever further apart in a long regime, and not in its last periods.

    What is that recent is for the test to find, so that it is reported.
    """
    if count <= _MOST_MOVES + SOON_AFTER:
        return list(range(min(count, _MOST_MOVES + 1)))
    return [
        max(at, (count - SOON_AFTER) * at**2 // _MOST_MOVES**2) for at in range(_MOST_MOVES + 1)
    ]


def _levels(
    before: Approximation, step: Reset, groups: Sequence[Sequence[Period]], rng: LazyGenerator
) -> tuple[np.ndarray, np.ndarray]:
    """What each group of periods alone says of the jumps, with its precision."""
    wide = [jump._replace(sd=jump.sd * math.sqrt(len(groups))) for jump in step.jumps]
    prior = before.transfer(step._replace(jumps=tuple(wide)), rng)
    moments = np.array([prior.absorb(group, rng).moments(wide) for group in groups])
    (mean, variance), means, variances = np.array(prior.moments(wide)), moments[:, 0], moments[:, 1]
    precisions = np.maximum(1 / variances - 1 / variance, 1e-3 / variance)
    return (means - mean) / variances / precisions, precisions


def _line(levels: np.ndarray, precisions: np.ndarray) -> tuple[np.ndarray, ...]:
    """For each end: the gain in fit, the log weight, and the elements' first steps, speeds, sds."""
    times = np.minimum.outer(np.arange(1.0, len(levels)), np.arange(len(levels)))
    total = precisions.sum(axis=0)
    middle, mean = times @ precisions / total, (precisions * levels).sum(axis=0) / total
    spread = np.maximum(times**2 @ precisions - total * middle**2, 1e-300)
    speeds = times @ (precisions * (levels - mean)) / spread
    firsts, squares = mean - speeds * middle, speeds**2 * spread
    # The speed is fitted, so it pays what a prior as wide as itself would.
    weights = math.log(LINE) - np.log(2 + math.e * squares).sum(axis=1) / 2
    weights += math.log(REVERSAL) * ((speeds * levels[0] * precisions[0]).sum(axis=1) < 0)
    return squares.sum(axis=1) / 2, weights, firsts, speeds, WIGGLE * np.abs(speeds)


def _walk(levels: np.ndarray, precisions: np.ndarray) -> tuple[np.ndarray, ...]:
    count = len(levels)
    moves, errors = np.arange(1, count)[:, None], 1 / precisions
    excesses = np.diff(levels, axis=0) ** 2 - errors[1:] - errors[:-1]
    variances = np.maximum(excesses.cumsum(axis=0), errors[1:].cumsum(axis=0) / 4) / moves
    centred = levels - levels[-1]
    total, first, second = ((precisions * centred**k)[::-1].cumsum(axis=0)[::-1] for k in range(3))
    misfits = (second - first**2 / total).sum(axis=1) / 2  # of a plateau from each period on
    costs = (moves * (1 + np.log1p(variances / errors.mean(axis=0)))).sum(axis=1) / 2
    # Its size is fitted, so it pays as a jump in the noise does.
    sizes = np.log1p(np.log1p(variances / errors.mean(axis=0)) / 2) + np.log(moves) / 2
    weights, firsts = math.log(WALK) - sizes.sum(axis=1), np.tile(levels[0], (count, 1))
    return misfits[0] - misfits[1:] - costs, weights, firsts, 0 * variances, np.sqrt(variances)
