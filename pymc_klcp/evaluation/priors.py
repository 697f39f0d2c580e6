"""The density of a regime's prior, and draws from it."""

import functools
from collections.abc import Callable, Mapping

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from ..errors import ModelError
from ..transfer.prior import RegimePrior
from .gradients import GradientProgram, gradient_program
from .likelihood import Likelihood
from .lowering.loops import PYTENSOR_LOCK, Randomness
from .lowering.program import Program
from .parameters import Parameter, ParameterSpace
from .surgery import placeholder


class PriorGraph:
    """Compiled once for each structure of prior. Its numbers are inputs."""

    def __init__(
        self, space: ParameterSpace, potentials: list[Variable], prior: RegimePrior
    ) -> None:
        self._space, self._has_potentials = space, bool(potentials)
        self.numbers = {
            name: placeholder(name, shape=value.shape) for name, value in prior.numbers().items()
        }
        self._inputs = [*space.inputs, *self.numbers.values()]
        self._rvs = {
            name: self._distribution(parameter, prior)
            for name, parameter in space.parameters.items()
            if name not in prior.kept
        }
        terms = [self._term(space.parameters[name], name in prior.moved) for name in self._rvs]
        if prior.kept:
            terms.append(self._kept_term(prior))
        self.expression = pt.add(*[term.sum() for term in terms + potentials], 0.0)
        self.density = Program(self._inputs, [self.expression])
        self._samplers = {name: Program(self._inputs, [rv]) for name, rv in self._rvs.items()}
        self.is_proper = not any(
            space.parameters[name].is_flat and name not in prior.replaced for name in self._rvs
        )

    def _distribution(self, parameter: Parameter, prior: RegimePrior) -> Variable:
        new = prior.replaced.get(parameter.name)
        if new is None:
            return parameter.rv
        arguments = {key: self.numbers[f"{parameter.name}:{key}"] for key in new.parameters}
        try:
            return getattr(pm, new.distribution).dist(**arguments, shape=parameter.shape)
        except (AttributeError, TypeError, ValueError) as error:
            raise ModelError(
                f"The transfer map gave {parameter.name!r} the prior {new}, which PyMC cannot "
                f"build ({error}). Name a PyMC distribution and its parameters."
            ) from None

    def _term(self, parameter: Parameter, moved: bool) -> Variable:
        unconstrained, term = parameter.unconstrained, 0.0
        if moved:
            scale = self.numbers[f"{parameter.name}:scale"]
            unconstrained = (unconstrained - self.numbers[f"{parameter.name}:shift"]) / scale
            term = -pt.log(scale).sum()
        value = parameter.constrain(unconstrained) if moved else parameter.value
        if parameter.transform is not None:
            jacobian = parameter.transform.log_jac_det(unconstrained, *parameter.rv.owner.inputs)
            term = term + jacobian.sum()
        return term + pm.logp(self._rvs[parameter.name], value, warn_rvs=False).sum()

    def _kept_term(self, prior: RegimePrior) -> Variable:
        parts = [self._space.parameters[name].unconstrained.ravel() for name in prior.kept]
        whiten, mean = self.numbers[":whiten"], self.numbers[":mean"]
        values, jacobian = pt.concatenate(parts), 0.0
        if prior.kept_powers is not None:
            logs = pt.dot(self.numbers[":powers"], (values - mean)[:, None])[:, 0]
            values, jacobian = values * pt.exp(logs), logs.sum()
        white = pt.dot(whiten, (values - mean)[:, None])
        constant = pt.log(pt.diagonal(whiten)).sum() - len(prior.kept_mean) * np.log(2 * np.pi) / 2
        return constant + jacobian - 0.5 * pt.sqr(white).sum()

    @functools.cached_property
    def gradient(self) -> GradientProgram | None:
        return gradient_program(self._inputs, self.expression, self._space.inputs)

    def draw(
        self, prior: RegimePrior, size: int, rng: np.random.Generator, with_lkj: bool = False
    ) -> tuple[np.ndarray, bool]:
        """Points, and whether they are exact draws rather than a place to start from."""
        points = np.tile(self._space.start, (size, 1))
        if prior.kept:
            noise = rng.standard_normal((size, len(prior.kept_mean)))
            points[:, kept_columns(self._space, prior.kept)] = noncentred(
                prior.kept_mean + noise @ prior.kept_root.T, prior.kept_mean, prior.kept_powers, -1
            )
        exact, numbers = not self._has_potentials, prior.numbers()
        for name in self._rvs:
            values, is_exact = self.draw_one(name, points, numbers, rng, with_lkj)
            if name in prior.moved:
                shift, scale = prior.moved[name]
                values = shift.ravel() + scale.ravel() * values
            points[:, self._space.parameters[name].columns] = values
            exact &= is_exact
        return points, exact

    def draw_one(
        self,
        name: str,
        points: np.ndarray,
        numbers: Mapping,
        rng: np.random.Generator,
        with_lkj: bool = False,
    ) -> tuple[np.ndarray, bool]:
        """One variable's columns, given its parents in `points`.

        An LKJ generator is slow, and its density may lack a constant, so it must be asked for.
        """
        parameter, sampler = self._space.parameters[name], self._samplers[name]
        start = self._space.start[parameter.columns]
        rough = start + rng.standard_normal((len(points), len(start)))
        rough = rough.round() if parameter.is_discrete else rough
        if parameter.is_lkj and not with_lkj:
            return rough, False
        try:
            given = {**self._space.split(points), **numbers}
            [values] = sampler(given, Randomness(rng, (len(points),)))
        except (NotImplementedError, ValueError, OverflowError):
            return rough, False
        if parameter.has_usual_transform:
            return self._space.unconstrain_one(name, values, points), True
        values = np.sort(values, axis=-1) if parameter.shape else values
        values = self._space.unconstrain_one(name, values, points)
        return np.where(np.isfinite(values), values, rough), False


def noncentred(
    values: np.ndarray, mean: np.ndarray, noncentring: np.ndarray | None, sign: int = 1
) -> np.ndarray:
    """The scales that drive it are not moved by it, so the other sign undoes it."""
    return (
        values if noncentring is None else values * np.exp(sign * (values - mean) @ noncentring.T)
    )


def kept_columns(space: ParameterSpace, names: tuple[str, ...]) -> np.ndarray:
    columns = np.arange(space.size)
    return np.concatenate([columns[space.parameters[name].columns] for name in names])


class Priors:
    """All the priors of one model."""

    def __init__(
        self, space: ParameterSpace, potentials: list[Variable], likelihood: Likelihood
    ) -> None:
        self._space, self._potentials = space, potentials
        self._lkj_draws: dict[str, np.ndarray] = {}
        self._graphs: dict[tuple, PriorGraph] = {}
        self.floor = np.full(space.size, -np.inf)
        """The least value of each column. It keeps a scale above zero on constant data."""
        original = RegimePrior()
        self.rough_draws, _ = self.graph(original).draw(original, 1000, np.random.default_rng(0))
        is_continuous = any(not each.is_discrete for each in likelihood.outcomes.values())
        for parameter in space.parameters.values():
            if parameter.is_scale and is_continuous:
                draws = np.nan_to_num(self.rough_draws[:, parameter.columns], neginf=-1e3)
                lowest, middle = np.quantile(draws, [0.002, 0.5], axis=0)
                deep = 1e-30 if parameter.is_flat else 1e-8
                floor = np.minimum(middle + np.log(deep), lowest + np.log(1e-3))
                self.floor[parameter.columns] = floor

    def lkj_draws(self, name: str) -> np.ndarray:
        if name not in self._lkj_draws:
            rng, points = np.random.default_rng(0), self.rough_draws[:250]
            self._lkj_draws[name] = self.graph(RegimePrior()).draw_one(name, points, {}, rng, True)[
                0
            ]
        return self._lkj_draws[name]

    def graph(self, prior: RegimePrior) -> PriorGraph:
        key = prior.structure()
        with PYTENSOR_LOCK:
            if key not in self._graphs:
                self._graphs[key] = PriorGraph(self._space, self._potentials, prior)
            return self._graphs[key]

    def log_density(self, prior: RegimePrior) -> Callable[[np.ndarray], np.ndarray]:
        program = self.graph(prior).density.bind(prior.numbers())

        def log_density(points: np.ndarray) -> np.ndarray:
            return self._bounded(program(self._space.split(points))[0], points)

        return log_density

    def gradient(self, prior: RegimePrior) -> Callable[[np.ndarray], tuple] | None:
        unbound = self.graph(prior).gradient
        if unbound is None:
            return None
        program = unbound.bind(prior.numbers())

        def gradient(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            density, *slopes = program(self._space.split(points))
            return self._bounded(density, points), self._space.join(slopes, (len(points),))

        return gradient

    def _bounded(self, density: np.ndarray, points: np.ndarray) -> np.ndarray:
        allowed = (points >= self.floor).all(axis=1) & np.isfinite(density)
        return np.where(allowed, density, -np.inf)
