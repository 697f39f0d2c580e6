"""Tuned scoring of replicates against draws, for the common likelihoods.

A kernel takes each parameter as (draws, values), or as (draws, 1) where it is the same for all
values. It returns a function from replicates, (replicates, values), to their log-likelihoods,
(replicates, draws). It returns None to leave that case to the generic graph.
"""

import functools
from collections.abc import Callable

import numpy as np
import pytensor.tensor as pt
from numpy.polynomial import chebyshev
from pytensor.graph.basic import Variable
from pytensor.tensor.elemwise import DimShuffle
from scipy import sparse
from scipy.special import gammaln

from ..gradients import LARGEST_SHAPE
from ..lowering.elementwise import softplus
from ..lowering.linalg import inverse_of_lower

Score = Callable[[np.ndarray], np.ndarray]
Kernel = Callable[..., Score | None]

_NODES, _WIDEST = chebyshev.chebpts1(24), 1.5
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, len(_NODES) - 1))


def _total(term: np.ndarray, count: int) -> np.ndarray:
    return term[:, 0] * count if term.shape[1] == 1 else term.sum(axis=1)


def _product(statistic: np.ndarray, weights: np.ndarray) -> np.ndarray:
    if weights.shape[1] == 1:
        return statistic.sum(axis=1, keepdims=True) * weights[:, 0]
    return statistic @ weights.T


def _linear(
    statistics: Callable[[np.ndarray], tuple[np.ndarray, ...]],
    weights: list[np.ndarray],
    normaliser: np.ndarray,
    base: Callable[[np.ndarray], np.ndarray] | None = None,
) -> Score | None:
    """An exponential family: a matrix product over sufficient statistics."""
    if not all(np.isfinite(array.sum()) for array in [*weights, normaliser]):
        return None

    def score(values: np.ndarray) -> np.ndarray:
        result = sum(
            map(_product, statistics(values), weights), -_total(normaliser, values.shape[1])
        )
        return result if base is None else result + base(values).sum(axis=1, keepdims=True)

    return score


def _normal(mu: np.ndarray, sigma: np.ndarray) -> Score | None:
    constant = np.log(sigma) + 0.5 * np.log(2 * np.pi)
    precision = sigma**-2.0

    @functools.cache
    def expanded(count: int) -> tuple[np.ndarray, np.ndarray]:
        """The centre, and the weights of the gaps from it, of their squares and of 1.

        Centring keeps the expanded square accurate when the mean dwarfs the noise.
        """
        centre = mu[np.argmax(precision[:, 0])]
        pull = (offset := mu - centre) * precision
        rest = _total(offset * pull / 2, count) + _total(constant, count)
        return centre, np.column_stack([pull, -precision / 2, -rest]).T

    def score(values: np.ndarray) -> np.ndarray:
        count = values.shape[1]
        if mu.shape[1] == 1 == sigma.shape[1]:
            mean = values.mean(axis=1, keepdims=True)
            squares = ((values - mean) ** 2).sum(axis=1, keepdims=True)
            fit = (squares + count * (mean - mu[:, 0]) ** 2) * precision[:, 0]
        elif len(values) == 1:
            fit = _total(np.square(values - mu) * precision, count)[None]
        else:
            centre, weights = expanded(count)
            squares = (gap := values - centre) ** 2
            squares = squares if sigma.shape[1] > 1 else squares.sum(axis=1)
            return np.column_stack([gap, squares, np.ones(len(gap))]) @ weights
        return -0.5 * fit - _total(constant, count)

    return score


def _multivariate_normal(mu: np.ndarray, covariance: np.ndarray) -> Score | None:
    """Each value is a vector, so the parameters have one and two more axes."""
    if covariance.shape[1] > 1:
        return None
    try:
        root = np.linalg.cholesky(covariance[:, 0])
    except np.linalg.LinAlgError:
        return None
    whiten, size = inverse_of_lower(root), root.shape[-1]
    constant = np.log(np.diagonal(root, 0, 1, 2)).sum(axis=1) + size * np.log(2 * np.pi) / 2

    def score(values: np.ndarray) -> np.ndarray:
        count = values.shape[1]
        if len(values) == 1:
            fit = np.square((values - mu) @ whiten.swapaxes(1, 2)).sum(axis=(1, 2))[None]
        else:
            centre = mu[np.nan_to_num(constant, nan=np.inf).argmin()]
            precision = whiten.swapaxes(1, 2) @ whiten
            gap, offset = values - centre, np.broadcast_to(mu - centre, (len(mu), count, size))
            squares, pull = gap.swapaxes(1, 2) @ gap, offset @ precision
            fit = squares.reshape(len(gap), -1) @ precision.reshape(len(mu), -1).T
            fit -= 2 * gap.reshape(len(gap), -1) @ pull.reshape(len(mu), -1).T
            fit += (offset * pull).sum(axis=(1, 2))
        return -0.5 * fit - count * constant

    return score


def _lognormal(mu: np.ndarray, sigma: np.ndarray) -> Score | None:
    normal = _normal(mu, sigma)
    return normal and (lambda y: normal(np.log(y)) - np.log(y).sum(axis=1, keepdims=True))


def _bernoulli(logit: np.ndarray) -> Score | None:
    return _linear(lambda y: (y,), [logit], softplus(logit))


def _binomial(n: np.ndarray, logit: np.ndarray) -> Score | None:
    if (n != n[0]).any() or (n < 0).any():
        return None
    trials = n[0]
    return _linear(
        lambda y: (y,),
        [logit],
        trials * softplus(logit),
        lambda y: gammaln(trials + 1) - gammaln(y + 1) - gammaln(trials - y + 1),
    )


def _poisson(mu: np.ndarray) -> Score | None:
    return _linear(lambda y: (y,), [np.log(mu)], mu, lambda y: -gammaln(y + 1))


def _negative_binomial(n: np.ndarray, logit: np.ndarray) -> Score | None:
    rest = _linear(lambda y: (y,), [-softplus(logit)], n * softplus(-logit) + gammaln(n))
    # PyMC turns to the Poisson for a large n, where these terms would cancel to nothing.
    if rest is None or n.shape[1] > 1 or not ((n > 0) & (n < 1e8)).all():
        return None
    nodes, weights = _interpolation(n[:, 0])

    def score(values: np.ndarray) -> np.ndarray:
        distinct, codes = np.unique(values.ravel(), return_inverse=True)
        table = gammaln(distinct[:, None] + nodes) - gammaln(distinct[:, None] + 1)
        if len(values) == 1:
            sums = np.bincount(codes)[None] @ table
        else:
            starts = np.arange(len(values) + 1) * values.shape[1]
            sums = sparse.csr_array((np.ones(len(codes)), codes, starts)) @ table
        return rest(values) + (sums if weights is None else sums @ weights)

    return score


def _interpolation(n: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
    """Nodes, and the weights that take log Γ(y + n) from them to each n; or `n` itself.

    Over so narrow a range of log n, Chebyshev's interpolation is exact to rounding.
    """
    logs = np.log(n)
    middle, reach = (logs.max() + logs.min()) / 2, np.ptp(logs) / 2
    if len(n) < 4 * len(_NODES) or not 0 < reach <= _WIDEST:
        return n, None
    basis = chebyshev.chebvander((logs - middle) / reach, len(_NODES) - 1)
    return np.exp(middle + reach * _NODES), (basis @ _TO_SERIES).T


def _exponential(scale: np.ndarray) -> Score | None:
    return _linear(lambda y: (y,), [-1 / scale], np.log(scale))


def _gamma(shape: np.ndarray, scale: np.ndarray) -> Score | None:
    if not ((shape > 0) & (shape <= LARGEST_SHAPE)).all():
        return None
    normaliser = gammaln(shape) + shape * np.log(scale)
    return _linear(lambda y: (np.log(y), y), [shape - 1, -1 / scale], normaliser)


def _student_t(nu: np.ndarray, mu: np.ndarray, sigma: np.ndarray) -> Score | None:
    from . import student_t  # Numba is slow to import

    if nu.shape[1] > 1 or nu.max() > LARGEST_SHAPE:
        return None
    constant = gammaln((nu + 1) / 2) - gammaln(nu / 2) - 0.5 * np.log(nu * np.pi) - np.log(sigma)
    slope = 1 / (sigma * np.sqrt(nu))
    by_row = functools.cache(lambda: (np.array(mu.T, order="C"), np.array(slope.T, order="C")))

    def score(values: np.ndarray) -> np.ndarray:
        values = np.array(values, order="C")
        if len(values) == 1 == slope.shape[1]:
            centre = np.ascontiguousarray(np.broadcast_to(mu, (len(mu), values.shape[1]))).view()
            centre.flags.writeable = False  # Numba would compile again for each kind of array
            sums = student_t.for_one_replicate(values[0], centre, slope[:, 0].copy())[None]
        else:
            sums = student_t.for_many_replicates(values, *by_row())
        return _total(constant, values.shape[1]) - (nu[:, 0] + 1) / 2 * sums

    return score


KERNELS: dict[str, Kernel] = {
    "NormalRV": _normal,
    "MvNormalRV": _multivariate_normal,
    "LogNormalRV": _lognormal,
    "BernoulliRV": _bernoulli,
    "BinomialRV": _binomial,
    "PoissonRV": _poisson,
    "NegBinomialRV": _negative_binomial,
    "ExponentialRV": _exponential,
    "GammaRV": _gamma,
    "StudentTRV": _student_t,
}


def recognise(rv: Variable) -> tuple[Kernel, list[Variable]] | None:
    """The kernel for an observed variable, and the graphs of its arguments."""
    op = rv.owner.op
    kernel = getattr(op, "score_kernel", None) or KERNELS.get(type(op).__name__)
    if kernel is None:
        return None
    parameters = list(op.dist_params(rv.owner))
    if kernel in (_bernoulli, _binomial, _negative_binomial):
        parameters[-1] = logit_of(parameters[-1])
    return kernel, parameters


def logit_of(probability: Variable) -> Variable:
    """Read the log-odds from the graph if they are there, since a sigmoid saturates."""
    node = probability.owner
    if node and (isinstance(node.op, DimShuffle) or type(node.op).__name__ == "ViewOp"):
        return node.op(logit_of(node.inputs[0]))
    if node and type(getattr(node.op, "scalar_op", None)).__name__ == "Sigmoid":
        return node.inputs[0]
    return pt.log(probability) - pt.log1p(-probability)
