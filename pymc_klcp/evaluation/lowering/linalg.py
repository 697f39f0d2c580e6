"""Matrix operations, whose NumPy forms already broadcast over leading axes."""

from collections.abc import Callable
from typing import Any

import numpy as np
from pytensor.graph.basic import Apply
from pytensor.tensor.blockwise import Blockwise
from scipy import special

from .loops import common_shape

Rule = Callable[..., Any]
_SMALL_MATRIX = 6


def _matmul(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """`left @ right`, as one large product when the two are batched over different axes."""
    extra = max(left.ndim, right.ndim) - 2
    left_batch, right_batch = (
        (1,) * (extra + 2 - side.ndim) + side.shape[:-2] for side in (left, right)
    )
    if not extra or any(a > 1 and b > 1 for a, b in zip(left_batch, right_batch, strict=True)):
        return left * right if left.shape[-1] == 1 else left @ right
    rows, inner, columns = left.shape[-2], left.shape[-1], right.shape[-1]
    product = right.swapaxes(-1, -2).reshape(-1, inner) @ left.reshape(-1, inner).T
    product = product.reshape(*right_batch, columns, *left_batch, rows)
    interleaved = [axis + shift for axis in range(extra) for shift in (0, extra + 1)]
    batch = common_shape(left_batch, right_batch)
    return product.transpose(*interleaved, 2 * extra + 1, extra).reshape(*batch, rows, columns)


def _dot(op: Any, node: Apply) -> Rule | None:
    return _matmul if all(variable.type.ndim >= 2 for variable in node.inputs) else None


def _or_nan(function: Rule) -> Rule:
    """A matrix that has no factor gives NaN, which rejects that draw and no other."""

    def guarded(matrices: np.ndarray) -> np.ndarray:
        try:
            return function(matrices)
        except np.linalg.LinAlgError:
            if matrices.ndim == 2 or matrices[..., 0, 0].size == 1:
                return np.full(matrices.shape, np.nan)
            flat = matrices.reshape(-1, *matrices.shape[-2:])
            halves = [guarded(half) for half in np.array_split(flat, 2)]
            return np.concatenate(halves).reshape(matrices.shape)

    return guarded


def _cholesky(op: Any, node: Apply) -> Rule:
    factor = _or_nan(np.linalg.cholesky)
    return factor if op.lower else lambda matrix: factor(matrix.swapaxes(-1, -2)).swapaxes(-1, -2)


def _solver(op: Any, invert: Rule) -> Rule:
    # One inverse per draw serves every row of data, where a solve would be repeated for each.
    def of_vectors(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
        if matrix.ndim > 2 and matrix.shape[-3] == 1 and vector.ndim > 1:
            return vector @ invert(matrix)[..., 0, :, :].swapaxes(-1, -2)
        return np.einsum("...ij,...j->...i", invert(matrix), vector)

    return of_vectors if op.b_ndim == 1 else lambda matrix, other: invert(matrix) @ other


def _solve_triangular(op: Any, node: Apply) -> Rule | None:
    if op.unit_diagonal:
        return None
    if op.lower:
        return _solver(op, inverse_of_lower)
    return _solver(op, lambda matrix: inverse_of_lower(matrix.swapaxes(-1, -2)).swapaxes(-1, -2))


def inverse_of_lower(matrix: np.ndarray) -> np.ndarray:
    size = matrix.shape[-1]
    if size > _SMALL_MATRIX:
        return _or_nan(np.linalg.inv)(np.tril(matrix))
    # LAPACK's overhead for each matrix is far more than the arithmetic.
    inverse = np.zeros(matrix.shape)
    for row in range(size):
        inverse[..., row, row] = scale = 1 / matrix[..., row, row]
        for column in range(row):
            terms = (matrix[..., row, at] * inverse[..., at, column] for at in range(column, row))
            inverse[..., row, column] = -scale * sum(terms)
    return inverse


def _along_axis(function: Rule) -> Callable[[Any, Apply], Rule | None]:
    def rule(op: Any, node: Apply) -> Rule | None:
        if isinstance(node.op, Blockwise):
            return None
        ndim = node.inputs[0].type.ndim
        axes = range(ndim) if op.axis is None else np.atleast_1d(op.axis)
        return lambda value: function(value, axis=tuple(int(a) % ndim - ndim for a in axes))

    return rule


def _softmax_gradient(op: Any, node: Apply) -> Rule | None:
    total = _along_axis(lambda value, axis: value.sum(axis=axis, keepdims=True))(op, node)
    return total and (lambda slope, value: value * (slope - total(slope * value)))


def _fill_diagonal(op: Any, node: Apply) -> Rule | None:
    def fill(matrix: np.ndarray, value: Any) -> np.ndarray:
        diagonal = np.eye(matrix.shape[-2], matrix.shape[-1], dtype=bool)
        return np.where(diagonal, np.asarray(value)[..., None, None], matrix)

    return fill if node.inputs[0].type.ndim == 2 else None


def _embed_diagonal(op: Any, node: Apply) -> Rule | None:
    if (op.offset, op.axis1, op.axis2) != (0, 0, 1) or op.inner_inputs[0].type.ndim != 1:
        return None
    return lambda vector: np.where(np.eye(vector.shape[-1], dtype=bool), vector[..., None], 0)


def _is_positive_definite(matrix: np.ndarray) -> np.ndarray:
    return np.isfinite(_or_nan(np.linalg.cholesky)(matrix)).all(axis=(-1, -2))


def _convolve(first: np.ndarray, second: np.ndarray, is_full: Any) -> np.ndarray:
    signal, kernel = sorted((first, second), key=lambda each: -each.shape[-1])
    width = kernel.shape[-1]
    if np.all(is_full):
        signal = np.pad(signal, [(0, 0)] * (signal.ndim - 1) + [(width - 1, width - 1)])
    windows = np.lib.stride_tricks.sliding_window_view(signal, width, axis=-1)
    return np.einsum("...ij,...j->...i", windows, kernel[..., ::-1])


# Keyed by class name, since these classes move between modules from version to version.
MATRIX_RULES: dict[str, Callable[[Any, Apply], Rule | None]] = {
    "Dot": _dot,
    "Convolve1d": lambda op, node: _convolve,
    "Cholesky": _cholesky,
    "SolveTriangular": _solve_triangular,
    "Solve": lambda op, node: _solver(op, _or_nan(np.linalg.inv)),
    "MatrixInverse": lambda op, node: _or_nan(np.linalg.inv),
    "Det": lambda op, node: np.linalg.det,
    "PosDefMatrix": lambda op, node: _is_positive_definite,
    "FillDiagonal": _fill_diagonal,
    "AllocDiag": _embed_diagonal,
    "Softmax": _along_axis(special.softmax),
    "LogSoftmax": _along_axis(special.log_softmax),
    "SoftmaxGrad": _softmax_gradient,
}
