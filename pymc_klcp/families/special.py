"""Differences of large terms, in forms that do not cancel. Those named `one_` take one number."""

import math
from typing import Any

import numpy as np
from scipy import special

from .._loops import gammaln, in_loops, psi

_SMALL, _LARGE = 1e-3, 100


@in_loops
def _series(x: Any) -> Any:
    return x * x * (1 / 2 - x * (1 / 3 - x * (1 / 4 - x * (1 / 5 - x / 6))))


def log1p_gap(x: Any) -> Any:
    """x - log(1 + x)."""
    direct, is_small = x - np.log1p(x), np.abs(x) < _SMALL
    return np.where(is_small, _series(x), direct) if is_small.any() else direct


@in_loops
def one_log1p_gap(x: float) -> float:
    return _series(x) if abs(x) < _SMALL else x - math.log1p(x)


@in_loops
def _remainder(z: Any) -> Any:
    return (1 / 12 - (1 / 360 - 1 / (1260 * z * z)) / (z * z)) / z


@in_loops
def _stirling(a: Any, step: Any, log_ratio: Any, gap: Any) -> Any:
    slope = -(1 / 12 - (1 / 120 - 1 / (252 * a * a)) / (a * a)) / (a * a)
    small = _remainder(a + step) - _remainder(a) - step * slope
    return step * log_ratio - (a - 0.5) * gap + small


def log_gamma_gap(a: Any, step: Any) -> Any:
    """lnΓ(a + step) - lnΓ(a) - step ψ(a): how far lnΓ rises above its tangent."""
    a, step = np.asarray(a, dtype=float), np.asarray(step, dtype=float)
    direct = special.gammaln(a + step) - special.gammaln(a) - step * special.digamma(a)
    if not (a > _LARGE).any():
        return direct
    return np.where(a > _LARGE, _stirling(a, step, np.log1p(step / a), log1p_gap(step / a)), direct)


@in_loops
def one_log_gamma_gap(a: float, step: float) -> float:
    if a > _LARGE:
        return _stirling(a, step, math.log1p(step / a), one_log1p_gap(step / a))
    return gammaln(a + step) - gammaln(a) - step * psi(a)
