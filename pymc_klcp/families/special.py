"""Differences of large terms, in forms that do not cancel."""

from typing import Any

import numpy as np
from scipy.special import digamma, gammaln


def log1p_gap(x: Any) -> Any:
    """x - log(1 + x)."""
    direct, is_small = x - np.log1p(x), np.abs(x) < 1e-3
    if not is_small.any():
        return direct
    series = x * x * (1 / 2 - x * (1 / 3 - x * (1 / 4 - x * (1 / 5 - x / 6))))
    return np.where(is_small, series, direct)


def log_gamma_gap(a: Any, step: Any) -> Any:
    """lnΓ(a + step) - lnΓ(a) - step ψ(a): how far lnΓ rises above its tangent."""

    def remainder(z: Any) -> Any:
        return (1 / 12 - (1 / 360 - 1 / (1260 * z * z)) / (z * z)) / z

    a, step = np.asarray(a, dtype=float), np.asarray(step, dtype=float)
    direct = gammaln(a + step) - gammaln(a) - step * digamma(a)
    if not (a > 100).any():
        return direct
    ratio, slope = step / a, -(1 / 12 - (1 / 120 - 1 / (252 * a * a)) / (a * a)) / (a * a)
    stirling = step * np.log1p(ratio) - (a - 0.5) * log1p_gap(ratio)
    stirling += remainder(a + step) - remainder(a) - step * slope
    return np.where(a > 100, stirling, direct)
