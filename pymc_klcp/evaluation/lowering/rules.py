"""How each common PyTensor operation runs on arrays with extra leading axes."""

import functools
import itertools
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
from .elementwise import SHORT_AXIS, lower_elementwise
from .generators import lower_random, lower_truncated
from .indexing import INDEXING
from .linalg import MATRIX_RULES
from .loops import batch_shape, broadcast, common_shape, core_shape

Rule = Callable[..., Any]


def lower(node: Apply) -> Rule | None:
    """A function of the node's inputs, or None if it must loop over the batch."""
    op = node.op.core_op if isinstance(node.op, Blockwise) else node.op
    name = type(op).__name__
    if hasattr(op, "perform_batched"):
        return op.perform_batched
    if name == "IfElse":  # its module has moved
        return _choose(op, node)
    if name == "TruncatedRV":
        return lower_truncated(node)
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
    if function is None:
        return None

    def reduce(value: Any) -> Any:
        value = np.asarray(value)
        if value.dtype == float and value.size > 1000 and len(axes) > 0:
            if all(value.shape[axis] == 1 for axis in axes):
                return value.squeeze(axes)
            if function is np.add and axes != (-1,):  # NumPy's own sum is slow over short axes
                kept = [axis for axis in range(value.ndim) if axis - value.ndim not in axes]
                return np.einsum(value, range(value.ndim), kept)
        if axes == (-1,) and value.size > 1000 and value.dtype.kind in "fb":
            if value.shape[-1] <= SHORT_AXIS and (value.dtype == float or function is not np.add):
                return functools.reduce(function, np.moveaxis(value, -1, 0))
            if function is np.add and value.dtype == float and value.flags.c_contiguous:
                rows = value.reshape(-1, value.shape[-1])  # a product is faster than a sum
                return (rows @ np.ones(value.shape[-1])).reshape(value.shape[:-1])
        return function.reduce(value, axis=axes)

    return reduce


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
        return broadcast(value, (*batch, *map(int, lengths)))

    return alloc


@_lower.register
def _empty(op: basic.AllocEmpty, node: Apply) -> Rule:
    return lambda *lengths: np.zeros(tuple(map(int, lengths)), dtype=op.dtype)


@_lower.register
def _make_vector(op: basic.MakeVector, node: Apply) -> Rule:
    def stack(*values: Any) -> Any:
        if not any(getattr(value, "ndim", 0) for value in values):
            return np.array(values, dtype=None if values else np.int64)
        stacked = np.empty(
            (*common_shape(*map(np.shape, values)), len(values)), np.result_type(*values)
        )
        for at, value in enumerate(values):
            stacked[..., at] = value
        return stacked

    return stack


@_lower.register
def _join(op: basic.Join, node: Apply) -> Rule:
    axis, first = _compat.joined_axis(node)
    ndim = node.outputs[0].type.ndim

    def join(*values: Any) -> Any:
        parts = values[first:]
        batch = common_shape(*[batch_shape(part, ndim) for part in parts])
        full = [broadcast(part, batch + core_shape(part, ndim)) for part in parts]
        return np.concatenate(full, axis=axis % ndim - ndim)

    return join


@_lower.register
def _split(op: basic.Split, node: Apply) -> Rule:
    ndim = node.inputs[0].type.ndim
    axis = _compat.split_axis(node) % ndim - ndim

    def split(value: Any, *rest: Any) -> Any:
        edges, after = [0, *itertools.accumulate(rest[-1].tolist())], [slice(None)] * (-1 - axis)
        parts = [value[..., slice(*ends), *after] for ends in itertools.pairwise(edges)]
        return parts[0] if len(parts) == 1 else parts

    return split


@_lower.register
def _diagonal(op: basic.ExtractDiag, node: Apply) -> Rule:
    ndim = node.inputs[0].type.ndim
    return lambda value: np.diagonal(value, op.offset, op.axis1 - ndim, op.axis2 - ndim)


_lower.register(RandomVariable, lower_random)
