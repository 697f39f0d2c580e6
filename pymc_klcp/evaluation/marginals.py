"""The density of those entries of a multivariate normal or Student-t that were seen."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from .surgery import arguments_of

FAMILIES = ("MvNormal", "MvStudentT")


def marginal_logp(rv: Variable, value: Variable, seen: Variable) -> Variable:
    """`seen` is 1 or 0 for each entry of `value`.

    A missing entry is replaced by an independent standard normal at 0. So all rows keep one size,
    and the determinant and the distance are those of the entries that were seen.
    """
    *freedom, mean, scale = arguments_of(rv)
    size, count = value.type.shape[-1], seen.sum(axis=-1)
    scale = scale * seen[..., None] * seen[..., None, :] + np.eye(size) * (1 - seen[..., None])
    normal, gaps = pm.MvNormal.dist(np.zeros(size), cov=scale), (value - mean) * seen
    density = pm.logp(normal, gaps, warn_rvs=False)
    if not freedom:
        return density + (size - count) * np.log(2 * np.pi) / 2
    [nu], peak = freedom, pm.logp(normal, pt.zeros_like(value), warn_rvs=False)
    constant = pt.gammaln((nu + count) / 2) - pt.gammaln(nu / 2) - count * pt.log(nu * np.pi) / 2
    tail = (nu + count) / 2 * pt.log1p(2 * (peak - density) / nu)
    return constant + peak + size * np.log(2 * np.pi) / 2 - tail
