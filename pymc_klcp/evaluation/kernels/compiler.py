"""Numba, for the kernels that loop over single values."""

from collections.abc import Callable
from typing import Any

import numba


def numba_kernel(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """Numba's `njit`, with a cache wherever one can be written."""

    def compiled(function: Callable[..., Any]) -> Any:
        try:
            return numba.njit(cache=True, nogil=True, **options)(function)
        except RuntimeError:
            return numba.njit(nogil=True, **options)(function)

    return compiled
