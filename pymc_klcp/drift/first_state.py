"""The filters for the first periods, from a fit to them that has no drift."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.random import Generator
from scipy.special import softmax

from .._linalg import times, transposed
from ..data.period import Period
from ..gaussian.bank import Bank
from ..gaussian.likelihood import Likelihood
from ..gaussian.normal import Normal, Quadratic
from ..samplers.targets import covariance_root
from . import grid
from .parametrisation import VAGUE, Drift, Parametrisation, normal_prior, parametrised, scattered
from .rates import Rates
from .spaces import Space
from .state import FilterState, linearised

_SETTLING = 32  # periods
_MOST_PASSES, _ENOUGH = 5, 0.25
Through = Callable[[FilterState, Sequence[Period], bool], tuple[FilterState, list[float]]]
"""Takes in periods, for good or as a trial, and gives their log scores too."""


def started(
    space: Space,
    points: np.ndarray,
    periods: Sequence[Period],
    drift: Drift,
    through: Through,
    rng: Generator,
) -> tuple[FilterState, list[float]]:
    parts = [each.period for period in periods for each in space.instants(period, 0, 0)]
    parts = [part for part in parts if part.size]
    parametrisation, mean, root = parametrised(space, points, parts, drift, rng)
    if space.equation is None:
        first = FilterState.first(
            parametrisation,
            *normal_prior(space, parametrisation, mean, root, points, len(parts), rng),
        )
        # A first pass finds the scale of the noise, however far that is from the model's.
        first, half = _like(first, through(first, periods[:_SETTLING], False)[0]), len(periods) // 2
        # In the first half, the filters still know far less than the fit.
        middle, early = through(first, periods[:half], True)
        last, late = through(middle._replace(deficit=0.0), periods[half:], True)
        return last.from_the_fit() if last.has_lost else last._replace(deficit=0.0), early + late
    # A grid that moves finds the factors' posterior. One that stays there weighs it exactly.
    prior = _GridPrior(space, parametrisation, points, parts)
    rough = np.diag(points.var(axis=0) + space.is_scale)
    last = through(prior.around(Bank(np.ones(1), prior.mean[None], rough[None])), periods, False)[0]
    for _ in range(_MOST_PASSES):
        first = _like(prior.around(last.bank), last)
        last, scores = through(first, periods, True)
        if grid.share_of(last.bank) > _ENOUGH:
            break
    return last, scores


def _like(first: FilterState, settled: FilterState) -> FilterState:
    own, rates = first.rates, settled.rates
    rates = rates._replace(tails=own.tails, gains=own.gains, candidates=own.candidates)
    return first._replace(rates=rates._replace(periods=min(rates.periods, 8)))


class _GridPrior:
    """The user's prior at each point of a grid, with the paths at their first time."""

    def __init__(
        self,
        space: Space,
        parametrisation: Parametrisation,
        points: np.ndarray,
        parts: list[Period],
    ) -> None:
        assert space.equation is not None
        self._equation = space.equation
        self._space = space
        self._frame = parametrisation
        self._count = len(parts)
        self.mean, self._sds = points.mean(axis=0), points.std(axis=0)
        # A normal filter cannot start from much beyond its trust radius. So a little of one
        # period's information holds it there, in the directions alone on which the data bear.
        some = scattered(parts, 1000)
        likelihood = Likelihood(space.graph, some, None)
        curvature = likelihood.curvature(Normal(self.mean, 0.1 * covariance_root(points)))[1]
        scale = np.outer(*[self._sds * ~space.equation.is_factor] * 2)
        values, axes = np.linalg.eigh(np.nan_to_num(curvature) * scale)
        values = values * (values > 1e-6 * values.max())
        information = axes * values @ axes.T / np.outer(self._sds, self._sds)
        own = (information @ parametrisation.directions * parametrisation.directions).sum(axis=0)
        shares = (
            1
            / (own * parametrisation.radius**2)[
                own * (self._sds @ parametrisation.directions**2) ** 2 > 1e-9
            ]
        )
        self._anchor = information * min(shares.max(initial=0), 1 / len(some))

    @np.errstate(all="ignore")
    def around(self, bank: Bank) -> FilterState:
        space, parametrisation, equation = self._space, self._frame, self._equation
        values, logs = grid.proposed(bank, equation.is_factor, space.is_scale)
        means = np.tile(self.mean, (len(values), 1))
        means[:, equation.is_factor] = values
        logs, covariances = space.prior(means) - logs, np.zeros((*means.shape, len(self.mean)))
        if (rest := np.flatnonzero(~equation.is_factor & ~equation.is_state)).size:
            near = Normal(means, np.diag(self._sds)[:, rest])
            slopes, curvature = space.prior.density().expansion(near)
            sizes, axes = np.linalg.eigh(curvature)
            sizes = np.maximum(sizes, VAGUE / self._count)
            own = axes / sizes[:, None] @ transposed(axes)
            moves = times(own, slopes)
            logs += ((moves * slopes).sum(axis=1) - np.log(sizes).sum(axis=1)) / 2
            means[:, rest] += moves * self._sds[rest]
            covariances[:, rest[:, None], rest] = (
                own * np.outer(self._sds, self._sds)[rest][:, rest]
            )
        covariances += grid.narrow(means, equation.is_factor) + np.diag(1e-12 * self._sds**2)
        bank = Bank(np.ones(len(means)), means, covariances)
        means, slopes, shocks = linearised(equation.first, equation.shocks, bank)
        gaps = np.nan_to_num((self.mean - means) * equation.is_state)
        shocks *= equation.widening(times(np.linalg.pinv(np.nan_to_num(shocks)), gaps))[:, None]
        covariances = slopes @ covariances @ transposed(slopes) + shocks @ transposed(shocks)
        covariances += np.diag(1e-12 * self._sds**2)
        weights = np.maximum(softmax(np.nan_to_num(logs, nan=-np.inf)), 1e-200)
        is_valid = np.isfinite(covariances).all(axis=(1, 2)) & np.isfinite(means).all(axis=1)
        valid = np.where(is_valid, np.arange(len(means)), is_valid.argmax())
        bank = Bank(np.where(is_valid, weights, 1e-200), means[valid], covariances[valid])
        anchor = Quadratic(np.zeros(1), 0 * self.mean, self._anchor)
        bank = bank.conditioned(anchor, np.eye(len(self.mean)), self.mean)[0]
        return FilterState.of(parametrisation, bank, Rates.first(parametrisation, len(weights)))
