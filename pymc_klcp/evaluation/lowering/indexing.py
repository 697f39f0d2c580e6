"""Reading and writing by index, for arrays and indices with extra leading axes."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from pytensor.graph.basic import Apply

from ..._compat import index_of
from .loops import batch_shape, broadcast, common_shape, core_ndims, core_shape, loop_over_batch

_FEW_PLACES = 128


def _positions(
    node: Apply, shape: tuple[int, ...], values: Sequence[Any], ndims: Sequence[int]
) -> np.ndarray | None:
    """The flat positions that the index selects, with the batch axes of the index in front."""
    grid = np.arange(math.prod(shape)).reshape(shape)
    if not any(batch_shape(value, ndim) for value, ndim in zip(values, ndims, strict=True)):
        return np.asarray(grid[_index(node, values)])
    if any(np.asarray(value).dtype == bool for value in values):
        return None
    depth = max(ndims)
    padded = [
        np.reshape(
            value, batch_shape(value, ndim) + (1,) * (depth - ndim) + core_shape(value, ndim)
        )
        if isinstance(value, np.ndarray | np.generic)
        else value
        for value, ndim in zip(values, ndims, strict=True)
    ]
    index = _index(node, padded)
    bounds = [b for e in index if isinstance(e, slice) for b in (e.start, e.stop, e.step)]
    if any(np.ndim(bound) for bound in bounds):
        return None
    arrays = [at for at, entry in enumerate(index) if isinstance(entry, np.ndarray)]
    extra = max(index[at].ndim for at in arrays) - depth
    # NumPy leaves the axes of adjacent index arrays in place, and moves others to the front.
    first = arrays[0] if arrays[-1] - arrays[0] == len(arrays) - 1 else 0
    return np.moveaxis(grid[index], range(first, first + extra), range(extra))


def _index(node: Apply, values: Sequence[Any]) -> tuple:
    return tuple(values) if type(node.op).__name__.endswith("1") else index_of(node, values)


def _is_plain(node: Apply, values: Sequence[Any]) -> bool:
    return "Advanced" not in type(node.op).__name__ and not any(map(np.ndim, values))


class _Places:
    """`_positions` for one node. An index with no batch seldom changes, so the last is kept."""

    def __init__(self, node: Apply, ndims: Sequence[int]) -> None:
        self._node, self._ndims = node, ndims
        self._last: tuple[Any, np.ndarray | None, bool] = None, None, False

    def __call__(self, shape: tuple[int, ...], values: Sequence[Any]) -> tuple[Any, bool]:
        """With whether they are unbatched and all differ."""
        is_small = all(
            isinstance(value, np.ndarray | np.generic)
            and value.ndim == ndim
            and value.size <= _FEW_PLACES
            for value, ndim in zip(values, self._ndims, strict=True)
        )
        if not is_small:
            return _positions(self._node, shape, values, self._ndims), False
        key, last = (shape, *[(value.shape, value.tobytes()) for value in values]), self._last
        if key != last[0]:
            own = np.asarray(_positions(self._node, shape, values, self._ndims))
            self._last = last = key, own, len(set(own.ravel().tolist())) == own.size
        return last[1:]


def _read(node: Apply) -> Callable[..., Any]:
    ndim, *index_ndims = core_ndims(node.inputs)
    out_ndim, one_by_one = node.outputs[0].type.ndim, loop_over_batch(node)
    places = _Places(node, index_ndims)

    def read(array: Any, *values: Any) -> Any:
        batch, shape = batch_shape(array, ndim), core_shape(array, ndim)
        if _is_plain(node, values):
            return array[(slice(None),) * len(batch) + _index(node, values)]
        positions, _ = places(shape, values)
        if positions is None:
            return one_by_one(array, *values)
        flat = np.reshape(array, (*batch, math.prod(shape)))
        if positions.ndim == out_ndim or not batch:
            return np.take(flat, positions, axis=-1)  # indexing would give a slow layout
        rows = np.arange(math.prod(batch)).reshape(batch + (1,) * out_ndim)
        return flat.reshape(-1, flat.shape[-1])[rows, positions]

    return read


def _write(node: Apply) -> Callable[..., Any]:
    ndim, new_ndim, *index_ndims = core_ndims(node.inputs)
    replaces, one_by_one = node.op.set_instead_of_inc, loop_over_batch(node)
    places = _Places(node, index_ndims)

    def write(array: Any, new: Any, *values: Any) -> Any:
        shape, size = core_shape(array, ndim), math.prod(core_shape(array, ndim))
        positions, are_distinct = places(shape, values)
        if positions is None or getattr(node.op, "ignore_duplicates", False):
            return one_by_one(array, new, *values)
        index_batch = common_shape(*map(batch_shape, values, index_ndims))
        target = positions.shape[len(index_batch) :]
        new_batch = batch_shape(new, new_ndim)
        batch = common_shape(batch_shape(array, ndim), new_batch, index_batch)
        padding = (1,) * (len(target) - new_ndim)
        new = np.reshape(new, new_batch + padding + core_shape(new, new_ndim))
        if are_distinct:
            result = np.empty((*batch, size), np.result_type(array, new))
            result[...] = np.reshape(array, (*batch_shape(array, ndim), size))
            result[..., positions] = new if replaces else np.take(result, positions, -1) + new
            return result.reshape(batch + shape)
        if not replaces and not index_batch and math.prod(new_batch) >= 64 and size <= _FEW_PLACES:
            # Sums into few places, as in the gradient of a group's effect, are one product.
            flat = broadcast(new, new_batch + target).reshape(math.prod(new_batch), -1)
            sums = flat @ (positions.reshape(-1, 1) == np.arange(size)).astype(flat.dtype)
            if flat.dtype.kind == "f" and np.isfinite(sums).all():
                return array + sums.reshape(new_batch + shape)
        offsets = size * np.arange(math.prod(batch)).reshape(batch + (1,) * len(target))
        flat_positions = (offsets + positions).ravel()
        flat_new = broadcast(new, batch + target).ravel()
        result = broadcast(array, batch + shape).astype(np.result_type(array, new), order="C")
        if replaces:
            result.reshape(-1)[flat_positions] = flat_new
        else:
            np.add.at(result.reshape(-1), flat_positions, flat_new)
        return result

    return write


INDEXING = {
    **dict.fromkeys(["Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1"], _read),
    **dict.fromkeys(["IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1"], _write),
}
