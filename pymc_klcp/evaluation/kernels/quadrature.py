"""Counts whose log-rate or log-odds holds normal noise, with that noise integrated out.

Adaptive Gauss-Hermite quadrature: the nodes sit at the peak of each integrand, at its width.
"""

import math

import numpy as np

from .compiler import numba_kernel

_compiled = numba_kernel(error_model="numpy")


def _rule(count: int) -> np.ndarray:
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    return np.array([nodes, np.log(weights / math.sqrt(2 * math.pi)) + nodes**2 / 2])


# Wide noise makes the integrand skewed, so it gets more nodes.
_RULES, _WIDTHS = (_rule(5), _rule(11), _rule(41)), (0.35, 1.0)


@_compiled
def _moments(eta: float, trials: float) -> tuple[float, float, float]:
    """The count's log normaliser, mean and variance. Negative trials stand for a Poisson."""
    if trials < 0:
        rate = math.exp(min(eta, 700.0))
        return rate, rate, rate
    small = math.exp(-abs(eta))
    p = (1.0 if eta > 0 else small) / (1 + small)
    return (
        trials * (max(eta, 0.0) + math.log1p(small)),
        trials * p,
        trials * small / (1 + small) ** 2,
    )


@_compiled
def integrate(y: np.ndarray, trials: np.ndarray, mu: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    """The log-probability less its term in y alone, and its slopes in mu and sigma, as (3, n)."""
    result = np.empty((3, len(y)))
    for at in range(len(y)):
        count, n, centre, scale = y[at], trials[at], mu[at], sigma[at]
        # Start between the noise's own centre and the value that the count points to.
        rest = 1.0 if n < 0 else max(n - count, 0.0) + 0.5
        seen, weight = math.log((count + 0.5) / rest), count + 0.5
        if n >= 0:
            weight = weight * rest / (n + 1)
        z = scale * weight * (seen - centre) / (1 + scale * scale * weight)
        curvature = 1.0
        for _ in range(60):
            _, mean, variance = _moments(centre + scale * z, n)
            curvature = 1 + scale * scale * variance
            step = (scale * (count - mean) - z) / curvature
            z += step / max(1.0, abs(scale * step) / 2)
            if not step * step * curvature > 1e-3:
                break
        width = 1 / math.sqrt(curvature)
        rule = _RULES[int(abs(scale) * width > _WIDTHS[0] / 2) + int(abs(scale) > _WIDTHS[1])]
        top = total = by_mu = by_sigma = 0.0
        for node in range(-1, rule.shape[1]):
            u = z + (width * rule[0, node] if node >= 0 else 0.0)
            normaliser, mean, _ = _moments(centre + scale * u, n)
            height = count * (centre + scale * u) - normaliser - u * u / 2
            if node < 0:
                top = height
                continue
            share = math.exp(height - top + rule[1, node])
            total += share
            by_mu += share * (count - mean)
            by_sigma += share * (count - mean) * u
        result[0, at] = top + math.log(total * width)
        result[1, at], result[2, at] = by_mu / total, by_sigma / total
    return result
