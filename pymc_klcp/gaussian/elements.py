"""What each element of a model does to its data, as far as the likelihood shows it."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..data.period import Period
from .likelihood import Likelihood

_MOST_VALUES, _MOST_REPLICATES = 256, 8
_PRIOR_ENDS = 4.0  # standard deviations out
_FAR = np.array([15.0, 20.0])  # in the log of a parameter
_ALIKE = 0.85  # a correlation


def information(
    graph: Any, periods: Sequence[Period], probes: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Fisher's, for one value. `probes` are a centre, steps from it, and the opposite steps.

    The curvature of the data themselves would depend on how well they fit.
    """
    total = np.zeros(len(probes))
    for block in graph.blocks(periods):
        sources = probes[[0] * min(_MOST_REPLICATES, _MOST_VALUES // block.size + 1)]
        values = block.simulate(sources, rng) if graph.has_replicates else block.observed
        total += block.scorer(probes)(values).mean(axis=0)
    curvature = np.abs(2 * total[0] - total[1:].reshape(2, -1).sum(axis=0))
    return np.nan_to_num(curvature, posinf=0) / sum(period.size for period in periods)


def widening(
    graph: Any, period: Period, probes: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """For each step of those probes: 1 if it widens the noise, -1 if it narrows it, or else 0.

    Such a step favours the replicates that fit worst, or best. Among values of one sign, so can a
    step in their level.
    """
    none, [block, *_] = np.zeros(len(probes) // 2), graph.blocks([period])
    if not graph.has_replicates:
        return none
    values = block.simulate(probes[[0] * 64], rng)
    if not any(each.dtype.kind == "f" and (each < 0).any() for each in values.values()):
        return none
    table = block.scorer(probes)(values)
    scores = np.subtract(*np.split(table[:, 1:], 2, axis=1))
    correlations = np.nan_to_num(np.corrcoef(-table[:, 0], scores.T)[0, 1:])
    return np.sign(correlations) * (np.abs(correlations) > _ALIKE)


@np.errstate(all="ignore")
def ceilings(
    likelihood: Likelihood, state: np.ndarray, is_scale: np.ndarray, priors: np.ndarray
) -> np.ndarray:
    """For each column that is a shape, where its own prior ends; for the others, infinity.

    A shape is a positive parameter, such as a Student-t's freedom, that stops mattering as it
    grows. Only its prior holds it then, and a normal in its log has forgotten how hard. `priors` is
    as (3, size): the median, between values one standard deviation to either side.
    """
    steps = np.eye(len(state))[is_scale]
    near, far = likelihood(state + _FAR[:, None, None] * steps) if len(steps) else np.zeros((2, 0))
    is_shape = is_scale.copy()
    is_shape[is_scale] = np.abs(near - far) < 0.01 * likelihood.size
    if is_shape.any():  # a hierarchy's spread does not reach the likelihood at all
        lower = likelihood(state - np.eye(len(state))[is_shape])
        is_shape[is_shape] = np.abs(lower - likelihood(state)) > 1e-6
    return np.where(is_shape, priors[1] + _PRIOR_ENDS * (priors[2] - priors[1]), np.inf)
