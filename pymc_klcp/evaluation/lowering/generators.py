"""Random variables, drawn for a whole batch at once."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from pytensor.graph.basic import Apply
from pytensor.scan.op import Scan
from pytensor.tensor.random.op import RandomVariable
from scipy.special import softmax

from .loops import Randomness, batch_shape, core_ndims, core_shape, loop_over_batch

Rule = Callable[..., Any]


def lower_random(op: RandomVariable, node: Apply) -> Rule:
    ndims, one_by_one = core_ndims(node.inputs[2:]), loop_over_batch(node)
    support = node.outputs[1].type.ndim
    generate: Rule = _FASTER.get(type(op).__name__, op.rng_fn)

    def draw(randomness: Randomness | None, size: Any, *parameters: Any) -> Any:
        # Without a generator the variable is in the graph only for its shape.
        randomness = randomness or Randomness(np.random.default_rng())
        pairs = list(zip(parameters, ndims, strict=True))
        if size is None:
            own = [
                core_shape(value, ndim)[: ndim - used]
                for (value, ndim), used in zip(pairs, op.ndims_params, strict=True)
            ]
        batch = np.broadcast_shapes(randomness.batch, *[batch_shape(*pair) for pair in pairs])
        full = (*batch, *map(int, np.broadcast_shapes(*own) if size is None else size))
        try:
            values = np.asarray(generate(randomness.rng, *_tamed(op, parameters), full))
            if values.shape[: len(full)] == full and values.ndim == len(batch) + support:
                return randomness, values
        except (ValueError, TypeError, IndexError):
            pass  # a user's own generator may not broadcast; the loop reports real faults
        return one_by_one(randomness, size, *parameters)

    return draw


def _student_t(rng: np.random.Generator, nu: Any, mu: Any, sigma: Any, size: tuple) -> np.ndarray:
    """Bailey's (1994) polar method, which is exact and far faster than NumPy's."""
    radius = np.sqrt(nu * np.expm1(rng.standard_exponential(size) * (2 / nu)))
    return mu + sigma * radius * np.cos(np.float32(np.pi) * rng.random(size, np.float32))


def _categorical(rng: np.random.Generator, p: np.ndarray, size: tuple) -> np.ndarray:
    return (np.cumsum(p, axis=-1)[..., :-1] <= rng.random((*size, 1))).sum(axis=-1)


def _dirichlet(rng: np.random.Generator, a: np.ndarray, size: tuple) -> np.ndarray:
    """From the logs of gamma variables, which do not underflow at a small shape."""
    shape = (*size, a.shape[-1])
    logs = np.log(rng.standard_gamma(a + 1, shape)) - rng.standard_exponential(shape) / a
    return softmax(logs, axis=-1)


_FASTER: dict[str, Rule] = {
    "StudentTRV": _student_t,
    "CategoricalRV": _categorical,
    "DirichletRV": _dirichlet,
    "MultinomialRV": np.random.Generator.multinomial,
}


def lower_truncated(node: Apply) -> Rule | None:
    """Rejection, which PyMC writes as a loop over the whole array, for only the values at fault."""
    op = node.op
    if not isinstance(op.base_rv_op, RandomVariable):
        return None
    base = op.base_rv_op
    if any(base.ndims_params) or not any(isinstance(n.op, Scan) for n in op.fgraph.apply_nodes):
        return None
    draw, ndims = lower_random(base, base.make_node(*node.inputs[:-2])), core_ndims(node.inputs[2:])
    ndim = node.outputs[0].type.ndim

    def truncated(randomness: Randomness | None, size: Any, *arguments: Any) -> Any:
        randomness, first = draw(randomness, size, *arguments[:-2])
        padded = [
            np.reshape(each, batch_shape(each, n) + (1,) * (ndim - n) + core_shape(each, n))
            for each, n in zip(arguments, ndims, strict=True)
        ]
        first, *padded = np.broadcast_arrays(first, *padded)
        values, (*parameters, lower, upper) = first.flatten(), [each.ravel() for each in padded]
        wrong = np.flatnonzero((values < lower) | (values > upper))
        for tries in 2 ** np.arange(max(op.max_n_steps, 1).bit_length()):
            if not len(wrong):
                break
            own = _tamed(base, tuple(each[wrong] for each in parameters))
            tried = base.rng_fn(
                randomness.rng, *own, (min(tries, 2**22 // len(wrong) + 1), len(wrong))
            )
            is_inside = (tried >= lower[wrong]) & (tried <= upper[wrong])
            values[wrong] = tried[is_inside.argmax(axis=0), np.arange(len(wrong))]
            wrong = wrong[~is_inside.any(axis=0)]
        # What is left of a far tail lies at its bound.
        values[wrong] = np.clip(values[wrong], lower[wrong], upper[wrong])
        return values.reshape(first.shape), randomness

    return truncated


def _tamed(op: RandomVariable, parameters: tuple) -> tuple:
    """Keep the far tail of a wide prior within what NumPy's generators accept."""
    if op.name == "poisson":
        return (np.minimum(parameters[0], 1e18),)
    if op.name == "negative_binomial":
        n, p = parameters
        return np.maximum(n, 1e-300), np.clip(
            p, 1e-17 * (n + 10 * np.sqrt(n)), math.nextafter(1, 0)
        )
    return parameters
