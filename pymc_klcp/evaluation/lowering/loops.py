"""Batch conventions, and the slow path that runs any operation one draw at a time."""

import functools
import math
import threading
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor
from pytensor.graph.basic import Apply
from pytensor.scan.op import Scan
from pytensor.tensor import TensorType
from pytensor.tensor.basic import ARange
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.random.type import RandomType

# PyTensor's flags and compiled functions are global, mutable state.
PYTENSOR_LOCK = threading.RLock()


@dataclass(frozen=True)
class Randomness:
    """A generator, and the batch shape that every random variable fills independently."""

    rng: np.random.Generator
    batch: tuple[int, ...] = ()


def widen(value: Any) -> Any:
    """Use 64 bits throughout; PyTensor stores small constants as int8 or float32."""
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "iuf":
        return np.asarray(value, dtype=float if value.dtype.kind == "f" else np.int64)
    return value


def batch_shape(value: Any, core_ndim: int) -> tuple[int, ...]:
    shape = getattr(value, "shape", ())
    return shape[: len(shape) - core_ndim]


def core_shape(value: Any, core_ndim: int) -> tuple[int, ...]:
    shape = getattr(value, "shape", ())
    return shape[len(shape) - core_ndim :]


common_shape = functools.lru_cache(maxsize=1024)(np.broadcast_shapes)


def broadcast(value: Any, shape: tuple[int, ...]) -> Any:
    """`np.broadcast_to` costs more than most operations on a small array, even to do nothing."""
    value = np.asarray(value)
    if value.size == math.prod(shape) and value.shape == shape[len(shape) - value.ndim :]:
        return value.reshape(shape)
    return np.broadcast_to(value, shape)


def core_ndims(variables: Sequence[Any]) -> list[int]:
    return [getattr(variable.type, "ndim", 0) for variable in variables]


def loop_over_batch(node: Apply) -> Callable[..., Any]:
    """Run the node's own implementation for each element of the batch."""
    ndims = core_ndims(node.inputs)
    perform = _performer(node)

    def run(*values: Any) -> Any:
        randomness = next((v for v in values if isinstance(v, Randomness)), None)
        shapes = [batch_shape(value, ndim) for value, ndim in zip(values, ndims, strict=True)]
        batch = np.broadcast_shapes(*shapes, randomness.batch if randomness else ())
        full = [
            np.broadcast_to(value, batch + core_shape(value, ndim)) if shape else value
            for value, shape, ndim in zip(values, shapes, ndims, strict=True)
        ]
        results = [
            perform([v[index] if shape else v for v, shape in zip(full, shapes, strict=True)])
            for index in np.ndindex(batch)
        ]
        outputs = [
            randomness if isinstance(output.type, RandomType) else _stack(column, batch, node)
            for output, column in zip(node.outputs, zip(*results, strict=True), strict=True)
        ]
        return outputs[0] if len(outputs) == 1 else outputs

    # Index ranges are built from shapes, which are the same from one call to the next.
    @functools.lru_cache(maxsize=16)
    def of_numbers(*values: tuple) -> Any:
        return run(*[np.full(shape, number) for shape, number in values])

    def remembering(*values: Any) -> Any:
        if all(np.size(value) == 1 and np.asarray(value).dtype == np.int64 for value in values):
            return of_numbers(*[(np.shape(value), np.asarray(value).item()) for value in values])
        return run(*values)

    return remembering if isinstance(getattr(node.op, "core_op", node.op), ARange) else run


def _stack(column: Sequence[Any], batch: tuple[int, ...], node: Apply) -> Any:
    if not batch:
        return widen(column[0])
    # A Scan that stops on a condition gives each draw its own length; its end is what counts.
    if np.ndim(column[0]) and isinstance(node.op, Scan) and node.op.info.as_while:
        shortest = min(len(value) for value in column)
        column = [value[len(value) - shortest :] for value in column]
    return widen(np.stack(column)).reshape(batch + np.shape(column[0]))


def plainly_compiled(inputs: Sequence[Any], outputs: Sequence[Any]) -> Callable[..., list]:
    """PyTensor's own evaluation, in Python, which is ready at once. Call it under the lock."""
    with PYTENSOR_LOCK, pytensor.config.change_flags(cxx=""):
        mode = pytensor.compile.Mode("py", "fast_compile")
        return pytensor.function(inputs, outputs, mode=mode, on_unused_input="ignore")


def one_at_a_time(
    function: Callable[[dict[str, Any]], list],
    given: Mapping[str, Any],
    ndims: Mapping[str, int],
    batch: tuple[int, ...] = (),
) -> list:
    """Run a whole program for each element of the batch."""
    given = {name: given[name] for name in ndims if name in given}
    batch = np.broadcast_shapes(batch, *[batch_shape(v, ndims[name]) for name, v in given.items()])
    full = {n: np.broadcast_to(v, batch + core_shape(v, ndims[n])) for n, v in given.items()}
    results = [function({n: v[index] for n, v in full.items()}) for index in np.ndindex(batch)]
    return [np.reshape(np.stack(c), batch + np.shape(c[0])) for c in zip(*results, strict=True)]


def _performer(node: Apply) -> Callable[[list[Any]], list[Any]]:
    def typed(variable: Any, value: Any) -> Any:
        if isinstance(value, Randomness):
            return np.random.default_rng(value.rng.integers(2**63))
        if isinstance(variable.type, RandomType):  # the draw is in the graph only for its shape
            return np.random.default_rng(0)
        if isinstance(variable.type, TensorType):
            return np.array(value, dtype=variable.type.dtype)
        return value

    compiled: list[Any] = []

    def perform(values: list[Any]) -> list[Any]:
        values = [typed(v, value) for v, value in zip(node.inputs, values, strict=True)]
        if not compiled and not isinstance(node.op, Scan | Blockwise):
            storage: list[list[Any]] = [[None] for _ in node.outputs]
            try:
                node.op.perform(node, values, storage)
                return [cell[0] for cell in storage]
            except NotImplementedError:
                if hasattr(node.op, "ndim_supp"):  # a distribution with no generator
                    raise
        with PYTENSOR_LOCK:
            if not compiled:
                inputs = [variable.type() for variable in node.inputs]
                compiled.append(plainly_compiled(inputs, node.op.make_node(*inputs).outputs))
            return compiled[0](*values)

    return perform
