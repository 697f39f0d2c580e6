"""The inner loop of the Student-t kernel, which has no sufficient statistics."""

import numba
import numpy as np

_RUN = 24


@numba.njit(cache=True, nogil=True, fastmath={"contract"})
def _products(
    values: np.ndarray, centre: np.ndarray, inverse_width: np.ndarray, first: int, last: int
) -> np.ndarray:
    draws = centre.shape[1]
    result = np.ones((values.shape[0], draws))
    for replicate in range(values.shape[0]):
        product = result[replicate]
        for row in range(first, last):
            value = values[replicate, row]
            mu = centre[row if centre.shape[0] > 1 else 0]
            scale = inverse_width[row if inverse_width.shape[0] > 1 else 0]
            for draw in range(draws):
                z = (value - mu[draw]) * scale[draw]
                product[draw] *= 1.0 + z * z
    return result


def sum_log1p_squares(
    values: np.ndarray, centre: np.ndarray, inverse_width: np.ndarray
) -> np.ndarray:
    """Sum of log(1 + z²) over rows, as (replicates, draws). Parameters are (rows or 1, draws).

    One logarithm serves the product of a run of rows; a run that overflows is halved.
    """

    def run(first: int, last: int) -> np.ndarray:
        product = _products(values, centre, inverse_width, first, last)
        if last - first > 1 and product.max() == np.inf:
            middle = (first + last) // 2
            return run(first, middle) + run(middle, last)
        return np.log(product, out=product)

    rows = values.shape[1]
    total = run(0, min(_RUN, rows))
    for first in range(_RUN, rows, _RUN):
        total += run(first, min(first + _RUN, rows))
    return total
