"""The sigmoid and softplus of large arrays, to full precision.

NumPy's exp and log1p work on one double at a time on most processors. These series do several.
"""

import math

import numpy as np

from ..._loops import numba_kernel

_EXP = tuple(1 / math.factorial(power) for power in range(13, -1, -1))
_ATANH = np.array([2 / power for power in range(33, 0, -2)])
_LN2_HIGH, _LN2_LOW = 0.693145751953125, 1.4286068203094173e-06
_compiled = numba_kernel(fastmath={"contract"}, error_model="numpy")


@_compiled
def _decay(values: np.ndarray) -> np.ndarray:
    """exp(-|x|), as a power of two times a series. It is 0 past the smallest normal double."""
    result = np.empty(len(values))
    bits = result.view(np.int64)
    for at in range(len(values)):
        size = abs(values[at]) if abs(values[at]) < 709.0 else 709.0
        bits[at] = np.int64(1023 - np.int32(size / math.log(2) + 0.5)) << 52
    for at in range(len(values)):
        size = abs(values[at]) if abs(values[at]) < 709.0 else 709.0
        halvings = np.floor(size / math.log(2) + 0.5)
        rest, series = (halvings * _LN2_HIGH - size) + halvings * _LN2_LOW, 0.0
        for coefficient in _EXP:
            series = series * rest + coefficient
        result[at] *= series
    return result


@_compiled
def sigmoid(values: np.ndarray) -> np.ndarray:
    result = _decay(values)
    for at in range(len(values)):
        value = (result[at] if values[at] < 0 else 1.0) / (1 + result[at])
        result[at] = value if values[at] == values[at] else np.nan
    return result


@_compiled
def softplus(values: np.ndarray) -> np.ndarray:
    result = _decay(values)
    for at in range(len(values)):
        ratio, series = result[at] / (2 + result[at]), 0.0
        for term in range(len(_ATANH)):
            series = series * (ratio * ratio) + _ATANH[term]
        result[at] = series * ratio + (0.0 if values[at] < 0 else values[at])
    return result
