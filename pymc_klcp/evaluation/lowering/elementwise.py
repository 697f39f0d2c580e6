"""NumPy and SciPy equivalents of PyTensor's scalar operations."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from pytensor.graph.basic import Apply
from scipy import special

from .loops import broadcast, common_shape, core_shape

_WORTH_COPYING = 10_000  # values
SHORT_AXIS = 8


def _switch(condition: Any, yes: Any, no: Any) -> Any:
    # Most switches guard a support, and nearly always go one way.
    condition = np.asarray(condition)
    count = np.count_nonzero(condition)
    if 0 < count < condition.size:
        return np.where(condition, yes, no)
    return broadcast(yes if count else no, np.broadcast(condition, yes, no).shape)


def _filled(ndim: int, like: Any, value: Any) -> Any:
    """Without the batch axes of `like`, so that what follows from a constant stays small."""
    return broadcast(value, common_shape(core_shape(like, ndim), np.shape(value)))


def softplus(value: Any) -> Any:
    return np.maximum(value, 0) + np.log1p(np.exp(-np.abs(value)))


def _power(base: Any, exponent: Any) -> Any:
    base, exponent = np.asarray(base, dtype=float), np.asarray(exponent)
    if exponent.size == 1 and exponent.ndim <= base.ndim:
        return base ** float(exponent.item())
    return np.float_power(base, exponent)


def _folded(function: np.ufunc, *values: Any) -> Any:
    """PyTensor's sums and products take any number of terms."""
    return functools.reduce(function, values)


_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "Add": np.add,
    "Mul": np.multiply,
    "Pow": _power,
    "Reciprocal": lambda value: np.true_divide(1.0, value),
    "Switch": _switch,
    "Identity": lambda value: value,
    "Clip": lambda x, low, high: np.where(x < low, low, np.minimum(x, high)),  # even if low > high
    "Sigmoid": special.expit,
    "Softplus": softplus,
    "Log1mexp": lambda x: np.where(x < -np.log(2), np.log1p(-np.exp(x)), np.log(-np.expm1(x))),
    "Psi": special.digamma,
    "TriGamma": lambda value: special.polygamma(1, value),
    "PolyGamma": special.polygamma,
}


def lower_elementwise(node: Apply) -> Callable[..., Any] | None:
    scalar_op, dtype = node.op.scalar_op, np.dtype(node.outputs[0].type.dtype)
    name = type(scalar_op).__name__
    if name == "Cast":
        target = {"f": np.float64, "b": np.bool_}.get(dtype.kind, np.int64)
        return lambda value: np.asarray(value).astype(target, copy=False)
    if name == "Second":
        return functools.partial(_filled, node.inputs[0].type.ndim)
    function = np.power if name == "Pow" and dtype.kind in "iu" else _FUNCTIONS.get(name)
    if function is None and getattr(scalar_op, "nfunc_spec", None):
        path = scalar_op.nfunc_spec[0]
        function = getattr(special if path.startswith("scipy") else np, path.split(".")[-1], None)
    if function is None:
        return None
    if isinstance(function, np.ufunc) and len(node.inputs) != function.nin:
        function = functools.partial(_folded, function)
    if dtype.kind != "b" and all(v.type.dtype == "bool" for v in node.inputs):
        # NumPy adds booleans as "or"; PyTensor counts them.
        return lambda *values: function(*[np.asarray(value, dtype=np.int64) for value in values])
    shape = node.outputs[0].type.shape
    may_be_short = len(shape) > 1 and (shape[-1] is None or 1 < shape[-1] <= SHORT_AXIS)
    return _by_planes(function) if may_be_short and len(node.inputs) > 1 else function


def _by_planes(function: Callable[..., Any]) -> Callable[..., Any]:
    """NumPy is slow along a short last axis, such as a mixture's components. So that goes first."""

    def apply(*values: Any) -> Any:
        shape = np.broadcast(*values).shape
        if not 1 < shape[-1] <= SHORT_AXIS or math.prod(shape) < _WORTH_COPYING:
            return function(*values)
        last = len(shape) - 1
        arrays = [np.asarray(value)[(None,) * (len(shape) - np.ndim(value))] for value in values]
        planes = [np.ascontiguousarray(each.transpose(last, *range(last))) for each in arrays]
        return function(*planes).transpose(*range(1, last + 1), 0)

    return apply


def with_zero_winning(node: Apply, rule: Any) -> Any:
    """Zero times anything, or over anything, is zero. Other operations stay as they are."""
    kind = type(getattr(node.op, "scalar_op", None)).__name__
    if kind not in ("Mul", "TrueDiv"):
        return rule

    def careful(*values: Any) -> Any:
        result = rule(*values)
        if not math.isnan(np.add.reduce(result, None)):
            return result
        zeros = [value == 0 for value in (values if kind == "Mul" else values[:1])]
        return np.where(functools.reduce(np.logical_or, zeros), 0.0, result)

    return careful
