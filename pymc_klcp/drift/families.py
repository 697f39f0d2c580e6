"""A conjugate family as a `Space`. With drift it has no closed form, only its likelihood."""

import functools
import math
from collections.abc import Callable, Sequence
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.special import expit, logit

from ..data.period import Period
from ..errors import ModelError
from ..families.base import Data, joined
from ..families.posterior import FamilySource
from ..families.trends import Trend
from ..posteriors.protocols import Draws, LazyGenerator, Posterior, Simulator
from ..samplers.noncentring import NonCentring
from ..transfer.maps import Reset
from .spaces import Space

_DRAWS = 4000


class Variable(NamedTuple):
    columns: slice
    shape: tuple[int, ...]
    support: str
    is_root: bool = True
    is_lkj: bool = False

    @property
    def is_scale(self) -> bool:
        return self.support == "positive"

    @property
    def is_location(self) -> bool:
        return self.support == "real"

    @property
    def is_tied(self) -> bool:
        return self.support == "covariance"

    def forward(self, values: np.ndarray) -> np.ndarray:
        if self.is_tied:
            roots, (rows, columns) = np.linalg.cholesky(values), np.tril_indices(self.shape[0], -1)
            sds = np.diagonal(roots, 0, 1, 2)
            return np.hstack([np.log(sds), roots[:, rows, columns] / sds[:, rows]])
        flat = values.reshape(len(values), -1)
        if self.support == "unit":
            return logit(flat.clip(1e-300, 1 - 1e-16))
        return np.log(flat.clip(1e-300)) if self.is_scale else flat

    def back(self, points: np.ndarray) -> np.ndarray:
        own = points[:, self.columns]
        if self.is_tied:
            size = self.shape[0]
            roots = np.tile(np.eye(size), (len(own), 1, 1))
            roots[:, *np.tril_indices(size, -1)] = own[:, size:]
            roots *= np.exp(own[:, :size, None])
            return roots @ roots.swapaxes(1, 2)
        own = expit(own) if self.support == "unit" else np.exp(own) if self.is_scale else own
        return own.reshape(len(own), *self.shape)


class _Parameters(NamedTuple):
    parameters: dict[str, Variable]
    size: int

    def constrain(self, points: np.ndarray) -> Draws:
        return {name: variable.back(points) for name, variable in self.parameters.items()}

    def unconstrain(self, draws: Draws) -> np.ndarray:
        return np.hstack([variable.forward(draws[n]) for n, variable in self.parameters.items()])


class _Block:
    def __init__(self, space: "FamilySpace", data: Data) -> None:
        self._space, self._data = space, data
        self.observed, self.size = {"y": data["y"][None]}, data["y"].size

    def simulate(self, points: np.ndarray, rng: Generator) -> Draws:
        space = self._space
        values = space.family._predict(space.state, space.constrain(points), self._data, rng)
        return {"y": np.where(np.isnan(self._data["y"]), np.nan, values)}

    def scorer(self, points: np.ndarray) -> Callable[[Draws], np.ndarray]:
        space = self._space

        @np.errstate(all="ignore")
        def score(values: Draws) -> np.ndarray:
            count, data = len(values["y"]), self._data
            if count > 1:
                data = {n: np.tile(v, (count, *[1] * (v.ndim - 1))) for n, v in data.items()}
            data = data | {"y": values["y"].reshape(data["y"].shape)}
            terms: Any = space.family._pointwise(space.state, space.constrain(points), data)
            totals = terms.reshape(len(points), count, -1).sum(axis=2).T
            return np.where(np.isfinite(totals), totals, -np.inf)

        return score

    def log_likelihood(self, points: np.ndarray) -> np.ndarray:
        return self.scorer(points)(self.observed)[0]


class _Points(NamedTuple):
    space: "FamilySpace"
    points: np.ndarray

    def draws(self, rng: Generator, period: Period | None = None) -> Draws:
        return self.space.constrain(self.points)

    def predict(self, period: Period, draws: Draws, rng: Generator) -> Draws:
        space = self.space
        return {"y": space.family._predict(space.state, draws, space.now(period.data), rng)}

    def pointwise(self, period: Period, draws: Draws) -> Draws:
        space: Any = self.space
        return {"y": space.family._pointwise(space.state, draws, space.now(period.data))}


class FamilySpace(Space):
    def __init__(self, engine: FamilySource) -> None:
        self.engine, self.family = engine, engine.family
        self.state, self.has_equation = self.family._first_state(), isinstance(self.family, Trend)
        self.floor = getattr(self.state, "floor", 0.0)
        draws = self.family._draw(self.state, 1, np.random.default_rng(0))
        parameters, first = {}, 0
        for name, values in draws.items():
            support = self.family._supports.get(name) or self._support(name, draws)
            shape = values.shape[1:]
            size = math.comb(shape[0] + 1, 2) if support == "covariance" else values.size
            parameters[name] = Variable(slice(first, first + size), shape, support)
            first += size
        space, likelihood = _Parameters(parameters, first), SimpleNamespace(gradient=None)
        self.graph = SimpleNamespace(
            space=space, likelihood=likelihood, blocks=self._blocks, has_replicates=True
        )
        self.constrain = space.constrain
        self.directions = {
            name: np.eye(first)[:, each.columns] for name, each in parameters.items()
        }

    @np.errstate(all="ignore")
    def _support(self, name: str, draws: Draws) -> str:
        """Of a variable of the user's own family: the values that its likelihood takes."""
        family, like = self.family, {field.name: np.ones(1) for field in self.family._fields()}
        data = like | {"y": family._predict(self.state, draws, like, np.random.default_rng(0))[0]}

        def takes(value: float) -> bool:
            own = draws | {name: np.full_like(draws[name], value)}
            if (terms := family._pointwise(self.state, own, data)) is None:
                raise ModelError(
                    f"drift needs the likelihood of {type(family).__name__}. Give that class a "
                    "log_likelihood method, or monitor the same model in PyMC."
                )
            return bool(np.isfinite(terms).all())

        values = self._prior_draws[name]
        if takes(-0.5) or values.min() < 0:
            return "real"
        return "positive" if values.max() > 1 or takes(1.5) else "unit"

    @functools.cached_property
    def _prior_draws(self) -> Draws:
        return self.family._draw(self.state, _DRAWS, np.random.default_rng(0))

    def now(self, data: Data) -> Data:
        """A line's level is its present one, so its slope bears on no row."""
        return data | {"t": 0 * data["t"]} if self.has_equation else data

    def _blocks(self, periods: Sequence[Period]) -> list[_Block]:
        return [_Block(self, self.now(joined(periods)))]

    def step(self, points: np.ndarray, shocks: np.ndarray) -> np.ndarray:
        return points + points[..., 1:2] * (np.arange(points.shape[-1]) == 0)

    def at(self, points: np.ndarray) -> _Points:
        return _Points(self, points)

    def simulator(self, points: np.ndarray, rng: Generator) -> Simulator:
        draws = self.constrain(points)
        return lambda period, drawn: {
            "y": self.family._predict(self.state, draws, self.now(period.data | drawn), rng)
        }

    def points_of(self, still: Any, rng: Generator) -> np.ndarray:
        return self.graph.space.unconstrain(self.family._draw(still.state, _DRAWS, rng))

    def users_prior(self, result: Any, rng: LazyGenerator) -> Posterior:
        return self.engine.prior(rng).transfer(Reset("custom", function=lambda _: result), rng)

    def prior_range(self, points: np.ndarray, rng: Generator) -> np.ndarray:
        quantiles = np.quantile(
            self.graph.space.unconstrain(self._prior_draws), [0.025, 0.5, 0.975], axis=0
        )
        return quantiles[1] + (quantiles - quantiles[1]) / 1.96

    def prior_near(
        self,
        mean: np.ndarray,
        root: np.ndarray,
        noncentring: NonCentring | None,
        points: np.ndarray,
        rng: Generator,
    ) -> tuple[np.ndarray, np.ndarray]:
        """A Student-t through its quantiles, so a fit far out in its tail is not pulled back."""
        low, centre, high = self.prior_range(points, rng)
        variances = np.where(mean > centre, high - centre, centre - low) ** 2
        precisions = np.minimum(5 / (4 * variances + (mean - centre) ** 2), 1 / variances)
        return precisions * (centre - mean), np.diag(precisions)
