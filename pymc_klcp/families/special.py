"""Differences of large terms, in forms that do not cancel."""

from typing import Any

import numpy as np
from scipy.special import digamma, gammaln


def log1p_gap(x: Any) -> Any:
    """x - log(1 + x)."""
    series = x * x * (1 / 2 - x * (1 / 3 - x * (1 / 4 - x * (1 / 5 - x / 6))))
    return np.where(np.abs(x) < 1e-3, series, x - np.log1p(x))


def log_gamma_gap(a: Any, step: Any) -> Any:
    """lnΓ(a + step) - lnΓ(a) - step ψ(a): how far lnΓ rises above its tangent."""

    def remainder(z: Any) -> Any:
        return (1 / 12 - (1 / 360 - 1 / (1260 * z * z)) / (z * z)) / z

    a, step = np.asarray(a, dtype=float), np.asarray(step, dtype=float)
    ratio, slope = step / a, -(1 / 12 - (1 / 120 - 1 / (252 * a * a)) / (a * a)) / (a * a)
    stirling = step * np.log1p(ratio) - (a - 0.5) * log1p_gap(ratio)
    stirling += remainder(a + step) - remainder(a) - step * slope
    return np.where(a > 100, stirling, gammaln(a + step) - gammaln(a) - step * digamma(a))
