"""What the scores of a period's replicates show of a likelihood's form."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..data.period import Period
from ..gaussian.likelihood import Likelihood
from ..gaussian.normal import Normal
from ..samplers.noncentring import NonCentring
from .spaces import Space

_ALIKE, _ORTHOGONAL = 0.98, 0.3  # correlations


def _scores(
    likelihood: Likelihood, mean: np.ndarray, axes: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    """As (replicates, axes), for axes of one standard deviation each."""
    scorer = likelihood.scorer(mean + 0.01 * np.vstack([axes, -axes]))
    table = scorer.replicated(np.tile(mean, (count, 1)), rng)
    return np.nan_to_num(np.subtract(*np.split(table, 2, axis=1)), posinf=0, neginf=0)


def _one_value(period: Period, observed: Sequence[str], rng: np.random.Generator) -> Period:
    """With all its other values missing."""
    name = str(rng.choice([name for name in observed if np.isfinite(period.data[name]).any()]))
    at, blank = rng.choice(np.flatnonzero(np.isfinite(period.data[name]))), period.without(observed)
    blank.data[name].flat[at] = period.data[name].flat[at]
    return replace(period, data=blank.data, size=1)


@np.errstate(all="ignore")
def spreads_of(
    space: Space,
    mean: np.ndarray,
    root: np.ndarray,
    noncentring: NonCentring | None,
    level: np.ndarray,
    periods: Sequence[Period],
    rng: np.random.Generator,
) -> np.ndarray:
    """Over one value's replicates, any other column's score is a multiple of the level's.

    Where periods have several, it must be all but orthogonal, as a scale's is and a cut's is not.
    """
    axes = np.vstack([level, np.eye(len(mean))])
    axes /= np.linalg.norm(np.linalg.solve(root, axes.T), axis=0)[:, None]
    found, layout = np.zeros(len(mean), dtype=bool), space.engine.layout
    parameters, lone = space.graph.space.parameters, [each for each in periods if each.size == 1]
    for each in () if lone or layout.discrete else parameters.values():
        found[each.columns] = each.is_tied or (each.is_scale and not each.shape)
    if not space.graph.has_replicates:
        return (space.is_scale if lone else found) & (level == 0)
    probed = lone[:16] or [_one_value(each, layout.observed, rng) for each in periods[:16]]
    squares = np.empty((len(probed), len(mean)))
    for at, period in enumerate(probed):
        likelihood = Likelihood(space.graph, [period], noncentring)
        scores = _scores(likelihood, mean, axes, 32 if lone else 256, rng)
        sizes = np.linalg.norm(scores, axis=0)
        own = (scores[:, 0] @ scores / sizes[0] / sizes) ** 2
        squares[at] = np.where(sizes > 1e-6 * sizes[0], own, np.nan)[1:]
    if lone:
        return (squares < _ALIKE**2).any(axis=0) & (level == 0)
    for each in parameters.values():
        own = squares[:, each.columns]
        found[each.columns] |= np.nansum(own) < _ORTHOGONAL**2 * np.isfinite(own).sum()
    return found & (level == 0)


def is_patchy(
    space: Space,
    fit: Normal,
    noncentring: NonCentring | None,
    periods: Sequence[Period],
    rng: np.random.Generator,
) -> bool:
    """As at a kink, where slopes do not vary; or at a hurdle, whose zeros say nothing of a mean."""
    several = [each for each in periods if each.size > 1 and space.graph.has_replicates]
    for period in several[:8]:
        likelihood = Likelihood(space.graph, [period], noncentring)
        seen = likelihood.seen(fit.mean, fit.covariance, np.zeros_like(fit.mean, bool))[0]
        axes = np.linalg.svd(seen @ fit.root)[2] @ fit.root.T
        sizes = np.linalg.norm(_scores(likelihood, fit.mean, axes, 32, rng), axis=0)
        if (sizes[len(seen) :] > 0.01 * sizes.max()).any():
            return True
    return False
