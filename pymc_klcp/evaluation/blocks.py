"""Periods stacked into blocks that are scored and simulated in bounded memory."""

import functools
import math
from collections.abc import Callable, Iterator

import numpy as np

from .likelihood import Likelihood, Route
from .lowering.loops import Randomness, batch_shape, broadcast, core_shape
from .lowering.program import BoundProgram
from .tables import FEWEST_REPLICATES, scored_by_table

Values = dict[str, np.ndarray]
"""Each observed variable as (replicates, periods, rows, ...)."""

_CACHE_SIZED = 2**16
_TABLE_ERROR = 0.06  # as a share of the spread among replicates


def chunks(length: int, width: float, budget: int) -> Iterator[slice]:
    step = max(1, int(budget // max(width, 1)))
    return (slice(first, first + step) for first in range(0, length, step))


class Block:
    """Data with a leading axis of periods, all of one shape. `weights` are those of the rows."""

    def __init__(
        self, likelihood: Likelihood, data: dict[str, np.ndarray], weights: np.ndarray | None = None
    ) -> None:
        likelihood = likelihood.suited_to(data)
        self._likelihood, self._split, self._data = likelihood, likelihood.space.split, data
        outcomes = likelihood.outcomes.values()
        self._periods = len(next(iter(data.values())))
        inputs = likelihood.inputs_for(data, leading=1)
        self._is_weighted = weights is not None
        if weights is not None:
            inputs |= {outcome.weights.name: weights[None] for outcome in outcomes}
        self.observed: Values = {o.name: inputs.pop(o.value.name)[None] for o in outcomes}
        self._present = {o.name: inputs[o.present.name] for o in outcomes}
        if self._periods == 1:  # without a batch axis, indexing and products take a faster path
            inputs = {k: v[0] if np.ndim(v) else v for k, v in inputs.items()}
        self._inputs = inputs
        self.size = sum(values.size for values in self.observed.values())
        self._work = sum(
            self.observed[o.name].size / getattr(o.rv.owner.op, "values_per_term", 1)
            for o in outcomes
        )
        self._bound: dict[tuple, BoundProgram] = {}

    def _program(self, *key: str) -> BoundProgram:
        if key not in self._bound:
            kind, name = key
            likelihood = self._likelihood
            if kind == "kernel" and likelihood.kernels:
                program = likelihood.kernels[name][1]
            else:
                program = (likelihood.terms if kind == "terms" else likelihood.simulators)[name]
            self._bound[key] = program.bind(self._inputs)
        return self._bound[key]

    def _named(self, values: Values, index: tuple) -> dict[str, np.ndarray]:
        outcomes = self._likelihood.outcomes
        return {outcomes[name].value.name: array[index] for name, array in values.items()}

    def simulate(self, points: np.ndarray, rng: np.random.Generator) -> Values:
        """One replicate for each point, or for each row of points with one for each period.

        A normal can reach points with no distribution, such as a negative rate. Others stand in.
        """
        try:
            return self._simulate(points, rng)
        except ValueError:
            flat = points.reshape(-1, points.shape[-1])
            typical = self._simulate(np.median(flat, axis=0)[None], rng)
            seen = {name: values[0].astype(float) for name, values in typical.items()}
            is_valid = Block(self._likelihood, self._data | seen).log_likelihood(flat) > -np.inf
            if is_valid.all() or not is_valid.any():
                raise
            others = flat[rng.choice(np.flatnonzero(is_valid), len(flat))]
            return self._simulate(
                np.where(is_valid[:, None], flat, others).reshape(points.shape), rng
            )

    def _simulate(self, points: np.ndarray, rng: np.random.Generator) -> Values:
        given, values = self._split(points if points.ndim > 2 else points[:, None]), {}
        randomness = Randomness(rng, (len(points), self._periods))
        for name, outcome in self._likelihood.outcomes.items():
            [drawn] = self._program("simulator", name)(given, randomness)
            shape = (len(points), *self.observed[name].shape[1:])
            values[name] = given[outcome.value.name] = broadcast(drawn, shape)
        return values

    def scorer(self, points: np.ndarray) -> Callable[[Values], np.ndarray]:
        """A function from replicates to their log-likelihoods, as (replicates, points)."""
        with np.errstate(all="ignore"):
            kernels = self._kernels(points)

        def score(values: Values) -> np.ndarray:
            with np.errstate(all="ignore"):
                if kernels is None:
                    result = self._score_by_tables(points, values)
                else:
                    parts = [kernel(self._seen(name, values[name])) for name, kernel in kernels]
                    result = functools.reduce(np.add, parts)
            is_finite = np.isfinite(result)
            return result if is_finite.all() else np.where(is_finite, result, -np.inf)

        return score

    def _seen(self, name: str, values: np.ndarray) -> np.ndarray:
        present = self._present[name]
        flat = values.reshape(len(values), present.size, *values.shape[1 + present.ndim :])
        flat = flat if present.all() else flat[:, present.ravel()]
        return flat if flat.ndim > 2 else flat.astype(float, copy=False)

    def _kernels(self, points: np.ndarray) -> list[tuple[str, Callable]] | None:
        likelihood = self._likelihood
        if likelihood.kernels is None or likelihood.route > Route.KERNELS or self._is_weighted:
            return None
        given, kernels = self._split(points[:, None]), []
        for name, (kernel, _, ndims) in likelihood.kernels.items():
            present = self._present[name]
            if not present.any():
                continue
            arguments = [
                _by_draw_and_value(value, ndim, len(points), present)
                for value, ndim in zip(self._program("kernel", name)(given), ndims, strict=True)
            ]
            if (score := kernel(*arguments)) is None:
                return None
            kernels.append((name, score))
        return kernels or None

    @functools.cached_property
    def _generic(self) -> Callable[[dict], list]:
        if self._likelihood.route is Route.PYTENSOR:
            return lambda given: self._likelihood.reference(self._inputs | given)
        return self._likelihood.total.bind(self._inputs)

    def _score_by_tables(self, points: np.ndarray, values: Values) -> np.ndarray:
        """Where that is quicker, and three replicates that are also scored directly bear it out."""
        outcomes, count = self._likelihood.outcomes, len(next(iter(values.values())))
        is_plain = not self._likelihood.feeds_another and self._likelihood.route is Route.KERNELS
        if count < FEWEST_REPLICATES or self._is_weighted or not is_plain:
            return self.score_generically(points, values)
        total, tolerance = np.zeros((count, len(points))), 1e-6
        for name, outcome in outcomes.items():
            terms = functools.partial(self._terms, name, points)
            cells = values[name].reshape(count, -1)
            scored = None if outcome.support_ndim else scored_by_table(cells, len(points), terms)
            if scored is None:
                return self.score_generically(points, values)
            total, tolerance = total + scored[0], tolerance if scored[1] else _TABLE_ERROR
        exact = self.score_generically(points, {name: each[:3] for name, each in values.items()})
        errors = total[:3] - exact
        # All replicates share the curvature, so only their differences set the scale.
        spreads = (total - total.mean(axis=0)).var(axis=1).mean(), total.mean(axis=1).var()
        misses = errors.var(axis=1).mean(), (errors.mean(axis=1) ** 2).mean()
        if (np.array(misses) <= tolerance**2 * np.array(spreads) + 1e-18).all():
            return total
        return self.score_generically(points, values)

    def _terms(self, name: str, points: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        outcome, shape = self._likelihood.outcomes[name], self.observed[name].shape[1:]
        program, present = self._program("terms", name), self._present[name]
        terms = np.empty((len(nodes), present.size, len(points)))
        for part in chunks(len(points), nodes.size, _CACHE_SIZED):
            given = self._split(points[part, None])
            [own] = program(given | {outcome.value.name: nodes.reshape(-1, 1, *shape)})
            own = broadcast(own, (len(nodes), len(points[part]), *shape))
            terms[..., part] = own.reshape(len(nodes), -1, present.size).swapaxes(1, 2)
        terms[:, ~present.ravel()] = 0.0
        return terms

    def score_generically(self, points: np.ndarray, values: Values) -> np.ndarray:
        count = len(next(iter(values.values())))
        result = np.empty((count, len(points)))
        for draws in chunks(len(points), self._work * min(count, 8), _CACHE_SIZED):
            given = self._split(points[draws, None])
            width = self._work * len(points[draws])
            for replicates in chunks(count, width, _CACHE_SIZED):
                [total] = self._generic(given | self._named(values, (replicates, None)))
                target = result[replicates, draws]
                target[:] = broadcast(total, (*target.shape, self._periods)).sum(axis=-1)
        return result

    def log_likelihood(self, points: np.ndarray) -> np.ndarray:
        parts = chunks(len(points), self._work, _CACHE_SIZED)
        return np.concatenate([self.scorer(points[part])(self.observed)[0] for part in parts])

    def by_row(self, points: np.ndarray) -> np.ndarray:
        """One period's unweighted log-likelihood, as (points, rows)."""
        program = self._likelihood.by_row.bind(self._inputs | self._named(self.observed, (0, 0)))
        result = np.empty((len(points), next(iter(self.observed.values())).shape[2]))
        for part in chunks(len(points), self._work, _CACHE_SIZED):
            [result[part]] = program(self._split(points[part]))
        return result

    @functools.cached_property
    def _gradient(self) -> Callable[[dict], list]:
        assert self._likelihood.gradient is not None
        index = (0, 0) if self._periods == 1 else (0,)
        return self._likelihood.gradient.bind(self._inputs | self._named(self.observed, index))

    def gradient(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if len(parts := list(chunks(len(points), self._work, _CACHE_SIZED))) > 1:
            densities, slopes = zip(*[self.gradient(points[part]) for part in parts], strict=True)
            return np.concatenate(densities), np.concatenate(slopes)
        batch = (len(points), self._periods)
        total, *own = self._gradient(self._split(points[:, None]))
        density = broadcast(total, batch).sum(axis=1)
        slope = self._likelihood.space.join(own, batch)
        slope = slope[:, 0] if self._periods == 1 else slope.sum(axis=1)
        return np.where(np.isfinite(density), density, -np.inf), slope


def _by_draw_and_value(value: np.ndarray, ndim: int, draws: int, present: np.ndarray) -> np.ndarray:
    """A parameter as (draws, values seen, ...), or as (draws, 1, ...) if all values share it."""
    value = np.asarray(value, dtype=float)
    batch, core = batch_shape(value, ndim), core_shape(value, ndim)
    value = value.reshape((1,) * (2 - len(batch)) + batch + core)
    own = core[present.ndim - 1 :]
    if math.prod(value.shape[1 : 1 + present.ndim]) == 1:
        return broadcast(value.reshape(len(value), 1, *own), (draws, 1, *own))
    value = broadcast(value, (draws, *present.shape, *own)).reshape(draws, -1, *own)
    return value if present.all() else value[:, present.ravel()]
