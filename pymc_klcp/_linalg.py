"""Linear algebra on stacks of matrices."""

import numpy as np


def transposed(matrices: np.ndarray) -> np.ndarray:
    return matrices.swapaxes(-1, -2)


def diagonal(matrices: np.ndarray) -> np.ndarray:
    """A view, which can be written to."""
    return np.einsum("...ii->...i", matrices)


def times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return (matrices @ vectors[..., None])[..., 0]


def root_of(covariances: np.ndarray) -> np.ndarray:
    """Cholesky factors, whatever the units, and though rounding has left one barely singular."""
    try:
        return np.linalg.cholesky(covariances)
    except np.linalg.LinAlgError:
        scale = np.sqrt(np.abs(np.diagonal(covariances, 0, -1, -2)) + 1e-300)[..., None]
        values, axes = np.linalg.eigh(covariances / scale / transposed(scale))
        mended = axes * np.maximum(np.abs(values), 1e-12)[..., None, :] @ transposed(axes)
        return scale * np.linalg.cholesky(mended)
