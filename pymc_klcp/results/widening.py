"""Predictions that allow for the misfit which the learned null has found, where no filter does."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..data.period import Period
from ..posteriors.protocols import Draws
from .view import View

_CLEAR = 3.0  # the log odds of misfit
_HALVINGS = 12
_DRAWS = 50


def widened(view: View, replicates: Draws, period: Period, rng: np.random.Generator) -> Draws:
    """The dispersion factor is that of a whole period, so it scales what its rows share."""
    null = view.state.empirical_null
    if view.options.drift != "auto" or not null or null.log_odds_of_misfit < _CLEAR:
        return replicates
    wider = {}
    for name, values in replicates.items():
        factors = np.maximum(null.law.draw(len(values), 1, max(view.state.regime.age, 1), rng), 1)
        shared = (values - np.median(values, axis=0)).mean(axis=1, keepdims=True)
        shared -= np.median(shared, axis=0)
        wider[name] = values + (shared.T * (np.sqrt(factors) - 1)).T
        if name in view.layout.discrete:
            wider[name] = np.floor(wider[name] + rng.uniform(size=values.shape))
    low, high = (_bounds(view, replicates, wider, period, side, rng) for side in (np.min, np.max))
    return {n: np.clip(wider[n], low[n], high[n]).astype(replicates[n].dtype) for n in wider}


def _bounds(
    view: View,
    plain: Draws,
    wider: Draws,
    period: Period,
    side: Callable[..., np.ndarray],
    rng: np.random.Generator,
) -> Draws:
    """For each value, the furthest on one side that the likelihood allows: by bisection."""
    posterior = view.state.regime.posterior
    draws = {name: each[:_DRAWS] for name, each in posterior.draws(rng).items()}
    inside, outside = ({n: 1.0 * side(v, axis=0) for n, v in e.items()} for e in (plain, wider))
    tried = outside
    for _ in range(_HALVINGS):
        with np.errstate(all="ignore"):
            terms = posterior.pointwise(replace(period, data=period.data | tried), draws)
        for name, own in terms.items():
            is_possible = np.isfinite(own).any(axis=0)
            is_possible = is_possible.reshape(
                is_possible.shape + (1,) * (tried[name].ndim - is_possible.ndim)
            )
            inside[name] = np.where(is_possible, tried[name], inside[name])
            outside[name] = np.where(is_possible, outside[name], tried[name])
        if not terms or all((inside[name] == outside[name]).all() for name in terms):
            break
        tried = {name: (inside[name] + outside[name]) / 2 for name in inside}
        tried |= {name: tried[name].round() for name in view.layout.discrete if name in tried}
    return inside if terms else outside
