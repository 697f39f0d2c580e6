"""Differences of large terms, in forms that do not cancel."""

from typing import Any

import numpy as np
from scipy import special

_SMALL, _LARGE = 1e-3, 100


def log1p_gap(x: Any) -> Any:
    """x - log(1 + x)."""
    direct, is_small = x - np.log1p(x), np.abs(x) < _SMALL
    if not is_small.any():
        return direct
    return np.where(
        is_small, x * x * (1 / 2 - x * (1 / 3 - x * (1 / 4 - x * (1 / 5 - x / 6)))), direct
    )


def _stirling_remainder(z: Any) -> Any:
    return (1 / 12 - (1 / 360 - 1 / (1260 * z * z)) / (z * z)) / z


def log_gamma_gap(a: Any, step: Any) -> Any:
    """lnΓ(a + step) - lnΓ(a) - step ψ(a): how far lnΓ rises above its tangent."""
    a, step = np.asarray(a, dtype=float), np.asarray(step, dtype=float)
    direct = special.gammaln(a + step) - special.gammaln(a) - step * special.digamma(a)
    if not (a > _LARGE).any():
        return direct
    slope = -(1 / 12 - (1 / 120 - 1 / (252 * a * a)) / (a * a)) / (a * a)
    small = _stirling_remainder(a + step) - _stirling_remainder(a) - step * slope
    stirling = step * np.log1p(step / a) - (a - 0.5) * log1p_gap(step / a) + small
    return np.where(a > _LARGE, stirling, direct)
