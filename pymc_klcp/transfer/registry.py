"""How each family of priors takes on a new mean, and perhaps a new standard deviation."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm

from .prior import Prior

Array = np.ndarray
Matcher = Callable[..., Prior | None]
MATCHERS: dict[type, Matcher] = {}


def register(distribution: Any) -> Callable[[Matcher], Matcher]:
    """Teach `MomentMatch` to keep a family of priors.

    The function gets the posterior `mean`, the wanted `sd` (None to restore the prior's weight)
    and the prior's parameters in the order of ``rv.owner.op.dist_params(rv.owner)``. It returns a
    `Prior`, or None if the family cannot hold those moments.

    Parameters
    ----------
    distribution
        The PyMC distribution.

    Returns
    -------
    callable
        A decorator for that function.

    Examples
    --------
    >>> @register(pm.Pareto)
    ... def match_pareto(mean, sd, alpha, m):
    ...     return Prior("Pareto", alpha=alpha, m=m) if sd is None else None
    >>> del MATCHERS[pm.Pareto.rv_type]
    """

    def add(matcher: Matcher) -> Matcher:
        MATCHERS[distribution.rv_type] = matcher
        return matcher

    return add


@register(pm.Normal)
def _normal(mean: Array, sd: Array | None, mu: Array, sigma: Array) -> Prior:
    return Prior("Normal", mu=mean, sigma=sigma if sd is None else sd)


@register(pm.Laplace)
def _laplace(mean: Array, sd: Array | None, mu: Array, b: Array) -> Prior:
    return Prior("Laplace", mu=mean, b=b if sd is None else sd / np.sqrt(2))


@register(pm.Logistic)
def _logistic(mean: Array, sd: Array | None, mu: Array, s: Array) -> Prior:
    return Prior("Logistic", mu=mean, s=s if sd is None else sd * np.sqrt(3) / np.pi)


@register(pm.StudentT)
def _student_t(mean: Array, sd: Array | None, nu: Array, mu: Array, sigma: Array) -> Prior | None:
    if sd is not None and (nu <= 2).any():
        return None
    return Prior(
        "StudentT", nu=nu, mu=mean, sigma=sigma if sd is None else sd * np.sqrt(1 - 2 / nu)
    )


@register(pm.Cauchy)
def _cauchy(mean: Array, sd: Array | None, alpha: Array, beta: Array) -> Prior | None:
    return Prior("Cauchy", alpha=mean, beta=beta) if sd is None else None


@register(pm.MvNormal)
def _multivariate_normal(mean: Array, sd: Array | None, mu: Array, cov: Array) -> Prior:
    if sd is not None:
        ratio = sd / np.sqrt(np.diagonal(cov, axis1=-2, axis2=-1))
        cov = cov * ratio[..., :, None] * ratio[..., None, :]
    return Prior("MvNormal", mu=mean, cov=cov)


@register(pm.HalfNormal)
def _half_normal(mean: Array, sd: Array | None, loc: Array, sigma: Array) -> Prior | None:
    return Prior("HalfNormal", sigma=mean * np.sqrt(np.pi / 2)) if sd is None else None


@register(pm.HalfCauchy)
def _half_cauchy(mean: Array, sd: Array | None, beta: Array) -> Prior | None:
    return Prior("HalfCauchy", beta=mean) if sd is None else None  # its median, as it has no mean


@register(pm.Exponential)
def _exponential(mean: Array, sd: Array | None, scale: Array) -> Prior | None:
    return Prior("Exponential", lam=1 / mean) if sd is None else _gamma(mean, sd, scale, scale)


@register(pm.Gamma)
def _gamma(mean: Array, sd: Array | None, alpha: Array, scale: Array) -> Prior:
    alpha = alpha if sd is None else (mean / sd) ** 2
    return Prior("Gamma", alpha=alpha, beta=alpha / mean)


@register(pm.InverseGamma)
def _inverse_gamma(mean: Array, sd: Array | None, alpha: Array, beta: Array) -> Prior | None:
    alpha = alpha if sd is None else 2 + (mean / sd) ** 2
    return (
        Prior("InverseGamma", alpha=alpha, beta=mean * (alpha - 1)) if (alpha > 1).all() else None
    )


@register(pm.LogNormal)
def _lognormal(mean: Array, sd: Array | None, mu: Array, sigma: Array) -> Prior:
    sigma = sigma if sd is None else np.sqrt(np.log1p((sd / mean) ** 2))
    return Prior("LogNormal", mu=np.log(mean) - sigma**2 / 2, sigma=sigma)


def beta_weight(mean: Array, sd: Array, prior_weight: Array) -> Array:
    """The α + β that gives this standard deviation, or a light one if none does."""
    return np.maximum(mean * (1 - mean) / sd**2 - 1, np.minimum(prior_weight, 1.0))


@register(pm.Beta)
def _beta(mean: Array, sd: Array | None, alpha: Array, beta: Array) -> Prior:
    weight = alpha + beta if sd is None else beta_weight(mean, sd, alpha + beta)
    return Prior("Beta", alpha=mean * weight, beta=(1 - mean) * weight)


@register(pm.Dirichlet)
def _dirichlet(mean: Array, sd: Array | None, a: Array) -> Prior:
    weight = np.broadcast_to(a, mean.shape).sum(axis=-1, keepdims=True)
    if sd is not None:
        weight = beta_weight(mean, sd, weight).mean(axis=-1, keepdims=True)
    return Prior("Dirichlet", a=weight * mean / mean.sum(axis=-1, keepdims=True))
