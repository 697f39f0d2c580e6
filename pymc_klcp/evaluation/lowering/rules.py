"""How each common PyTensor operation runs on arrays with extra leading axes."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from pytensor.compile.ops import DeepCopyOp, ViewOp
from pytensor.graph.basic import Apply
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import basic, extra_ops
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.shape import Reshape, Shape, Shape_i, SpecifyShape

from ... import _compat
from .elementwise import lower_elementwise
from .indexing import INDEXING
from .linalg import MATRIX_RULES
from .looping import Randomness, batch_shape, core_ndims, core_shape, loop_over_batch

Rule = Callable[..., Any]


def lower(node: Apply) -> Rule | None:
    """A function of the node's inputs, or None if it must loop over the batch."""
    op = node.op.core_op if isinstance(node.op, Blockwise) else node.op
    name = type(op).__name__
    if hasattr(op, "perform_batched"):
        return op.perform_batched
    if name == "IfElse":  # its module has moved
        return _choose(op, node)
    if name in MATRIX_RULES:
        return MATRIX_RULES[name](op, node)
    if name in INDEXING and op is node.op:
        return INDEXING[name](node)
    return _lower(node.op, node)


@functools.singledispatch
def _lower(op: Any, node: Apply) -> Rule | None:
    return None


_lower.register(Elemwise, lambda op, node: lower_elementwise(node))

for _op in (ViewOp, DeepCopyOp, SpecifyShape, basic.ScalarFromTensor, basic.TensorFromScalar):
    _lower.register(_op, lambda op, node: lambda value, *_: value)


@_lower.register
def _check(op: CheckAndRaise, node: Apply) -> Rule:
    if not getattr(op, "can_be_replaced_by_ninf", False):
        return lambda value, *_: value
    padding = (..., *[None] * node.outputs[0].type.ndim)

    def check(value: Any, *conditions: Any) -> Any:
        valid = np.asarray(functools.reduce(np.logical_and, conditions))
        return value if valid.all() else np.where(valid[padding], value, -np.inf)

    return check


def _choose(op: Any, node: Apply) -> Rule | None:
    padding = (..., *[None] * node.outputs[0].type.ndim)

    def choose(condition: Any, yes: Any, no: Any) -> Any:
        if not np.ndim(condition):
            return yes if condition else no
        return np.where(condition[padding], yes, no)

    same_shape = node.inputs[1].type.shape == node.inputs[2].type.shape
    return (
        choose if op.n_outs == 1 and same_shape and None not in node.inputs[1].type.shape else None
    )


@_lower.register
def _dimshuffle(op: DimShuffle, node: Apply) -> Rule:
    ndim = node.inputs[0].type.ndim
    kept = [axis for axis in op.new_order if axis != "x"]
    order = kept + [axis for axis in range(ndim) if axis not in kept]
    index = (
        ...,
        *[None if axis == "x" else slice(None) for axis in op.new_order],
        *[0] * (ndim - len(kept)),
    )

    def shuffle(value: Any) -> Any:
        value = np.asarray(value)
        extra = value.ndim - ndim
        return value.transpose(*range(extra), *[extra + axis for axis in order])[index]

    return (lambda value: np.asarray(value)[index]) if order == sorted(order) else shuffle


_REDUCTIONS = {
    "add": np.add,
    "mul": np.multiply,
    "maximum": np.maximum,
    "minimum": np.minimum,
    "scalarmaximum": np.maximum,
    "scalarminimum": np.minimum,
    "and": np.logical_and,
    "or": np.logical_or,
}


@_lower.register
def _reduce(op: CAReduce, node: Apply) -> Rule | None:
    function = _REDUCTIONS.get(type(op.scalar_op).__name__.lower())
    ndim = node.inputs[0].type.ndim
    axes = tuple(axis % ndim - ndim for axis in (range(ndim) if op.axis is None else op.axis))
    return function and (lambda value: function.reduce(value, axis=axes))


@_lower.register
def _accumulate(op: extra_ops.CumOp, node: Apply) -> Rule | None:
    ndim = node.inputs[0].type.ndim
    if op.axis is None and ndim != 1:
        return None
    function = np.cumsum if op.mode == "add" else np.cumprod
    return lambda value: function(value, axis=(op.axis or 0) % ndim - ndim)


@_lower.register
def _shape(op: Shape, node: Apply) -> Rule:
    ndim = node.inputs[0].type.ndim
    return lambda value: np.array(core_shape(value, ndim), dtype=np.int64)


@_lower.register
def _length(op: Shape_i, node: Apply) -> Rule:
    axis = op.i - node.inputs[0].type.ndim
    return lambda value: np.int64(value.shape[axis])


@_lower.register
def _reshape(op: Reshape, node: Apply) -> Rule:
    ndim = node.inputs[0].type.ndim
    return lambda value, new: np.reshape(value, (*batch_shape(value, ndim), *new))


@_lower.register
def _alloc(op: basic.Alloc, node: Apply) -> Rule:
    ndim = node.inputs[0].type.ndim

    def alloc(value: Any, *lengths: Any) -> Any:
        batch, padding = batch_shape(value, ndim), (1,) * (len(lengths) - ndim)
        value = np.reshape(value, batch + padding + core_shape(value, ndim))
        return np.broadcast_to(value, (*batch, *map(int, lengths)))

    return alloc


@_lower.register
def _empty(op: basic.AllocEmpty, node: Apply) -> Rule:
    return lambda *lengths: np.zeros(tuple(map(int, lengths)), dtype=op.dtype)


@_lower.register
def _make_vector(op: basic.MakeVector, node: Apply) -> Rule:
    def stack(*values: Any) -> Any:
        if not any(getattr(value, "ndim", 0) for value in values):
            return np.array(values, dtype=None if values else np.int64)
        return np.stack(np.broadcast_arrays(*values), axis=-1)

    return stack


@_lower.register
def _join(op: basic.Join, node: Apply) -> Rule:
    axis, first = _compat.joined_axis(node)
    ndim = node.outputs[0].type.ndim

    def join(*values: Any) -> Any:
        parts = values[first:]
        batch = np.broadcast_shapes(*[batch_shape(part, ndim) for part in parts])
        full = [np.broadcast_to(part, batch + core_shape(part, ndim)) for part in parts]
        return np.concatenate(full, axis=axis % ndim - ndim)

    return join


@_lower.register
def _split(op: basic.Split, node: Apply) -> Rule:
    ndim = node.inputs[0].type.ndim
    axis = _compat.split_axis(node) % ndim - ndim

    def split(value: Any, *rest: Any) -> Any:
        parts = np.split(value, np.cumsum(rest[-1][:-1]), axis=axis)
        return parts[0] if len(parts) == 1 else parts

    return split


@_lower.register
def _diagonal(op: basic.ExtractDiag, node: Apply) -> Rule:
    ndim = node.inputs[0].type.ndim
    return lambda value: np.diagonal(value, op.offset, op.axis1 - ndim, op.axis2 - ndim)


@_lower.register
def _random(op: RandomVariable, node: Apply) -> Rule:
    ndims, one_by_one = core_ndims(node.inputs[2:]), loop_over_batch(node)
    support = node.outputs[1].type.ndim
    generate: Rule = _student_t if type(op).__name__ == "StudentTRV" else op.rng_fn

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
