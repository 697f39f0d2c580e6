"""The inner loops of the Student-t kernel, which has no sufficient statistics.

Both give the sum over rows of log(1 + z²). One logarithm serves a long product of terms.
"""

import numpy as np

from .compiler import numba_kernel

_LARGE = 1e100
_compiled = numba_kernel(fastmath={"contract", "reassoc"})


@_compiled
def for_one_replicate(values: np.ndarray, centre: np.ndarray, slope: np.ndarray) -> np.ndarray:
    """`values` is (rows,), `centre` is (draws, rows) and `slope` is (draws,)."""
    total = np.zeros(len(centre))
    for draw in range(len(centre)):
        for first in range(0, len(values), 128):
            some, mu = values[first : first + 128], centre[draw, first : first + 128]
            product, factor = 1.0, slope[draw]
            for row in range(len(some)):
                z = (some[row] - mu[row]) * factor
                product *= 1.0 + z * z
            if product < np.inf:
                total[draw] += np.log(product)
                continue
            for row in range(len(some)):
                total[draw] += np.log1p(((some[row] - mu[row]) * factor) ** 2)
    return total


@_compiled
def for_many_replicates(values: np.ndarray, centre: np.ndarray, slope: np.ndarray) -> np.ndarray:
    """`values` is (replicates, rows); `centre` and `slope` are (rows or 1, draws)."""
    (replicates, rows), draws = values.shape, centre.shape[1]
    total, products = np.zeros((replicates, draws)), np.ones((replicates, draws))
    part = np.empty(draws)
    for first in range(0, rows, 16):  # so few rows of the parameters stay in the cache
        last = min(first + 16, rows)
        for replicate in range(replicates):
            part[:] = products[replicate]
            for row in range(first, last):
                value = values[replicate, row]
                mu, factor = centre[min(row, len(centre) - 1)], slope[min(row, len(slope) - 1)]
                for draw in range(draws):
                    z = (value - mu[draw]) * factor[draw]
                    part[draw] *= 1.0 + z * z
            for draw in range(draws):
                if part[draw] < _LARGE:
                    products[replicate, draw] = part[draw]
                    continue
                if part[draw] == np.inf:
                    part[draw] = products[replicate, draw]
                    for row in range(first, last):
                        z = values[replicate, row] - centre[min(row, len(centre) - 1), draw]
                        z *= slope[min(row, len(slope) - 1), draw]
                        total[replicate, draw] += np.log1p(z * z)
                total[replicate, draw] += np.log(part[draw])
                products[replicate, draw] = 1.0
    return total + np.log(products)
