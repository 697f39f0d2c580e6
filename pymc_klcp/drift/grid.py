"""Filters that each hold the factors of a state equation fixed, at one point of a weighted grid.

Given its step size, a path is normal. One normal over both could not hold how they depend on each
other. The grid follows the factors' posterior by Liu and West's (2001) kernel, with no draws.
"""

import functools
import itertools

import numpy as np
from scipy.special import logsumexp, ndtri, softmax, stdtrit
from scipy.stats import qmc, t

from .._linalg import root_of, times, transposed
from ..gaussian.bank import Bank
from ..samplers.particles import effective_size

_WIDTH = 1e-3  # of a point, in the grid's standard deviations
_KERNEL = 0.5
WORN = 0.15
"""The share of filters that count, below which a grid must be laid anew."""
_FREEDOM, _WIDER = 5, 1.15


def size_for(factors: int) -> int:
    return (1, 64, 128, 256, 512)[min(factors, 4)]


@functools.cache
def _uniforms(factors: int) -> np.ndarray:
    count = size_for(factors)
    return qmc.Sobol(factors, scramble=False).random(count) + 0.5 / count


@functools.cache
def _normals(factors: int) -> np.ndarray:
    """With exactly the standard moments, and in an order that has no pattern."""
    values = np.random.default_rng(0).permutation(ndtri(_uniforms(factors)))
    return np.linalg.solve(root_of(values.T @ values / len(values)), values.T).T


def share_of(bank: Bank) -> float:
    """Of the filters that count."""
    return float(1 / (bank.weights**2).sum() / len(bank.weights))


def _tempered(bank: Bank, least: float) -> Bank:
    """A few points cannot show a spread, so their weights are flattened until enough count."""
    logs = np.log(bank.weights)
    while effective_size(logs) < least * len(logs):
        logs = 0.8 * logs
    return bank._replace(weights=softmax(logs))


def proposed(
    bank: Bank, is_factor: np.ndarray, is_scale: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Points with heavy tails around the bank's, and their log densities up to a constant.

    A scale that may be nearly 0 has a long tail in its log, so it is proposed in its own units, and
    folded at 0. A bank of one normal is taken as it is.
    """
    if not is_factor.any():
        return np.zeros((1, 0)), np.zeros(1)
    bank, points = _tempered(bank, 1 / 16), bank.means[:, is_factor]
    is_folded, covariance = is_scale[is_factor] & (len(points) > 1), bank.covariances[0]
    points = np.where(is_folded, np.exp(points.clip(max=300)), points)
    mean = bank.weights @ points
    own = (points - mean).T * bank.weights @ (points - mean)
    root = _WIDER * root_of(own if len(points) > 1 else covariance[is_factor][:, is_factor])
    points = mean + stdtrit(_FREEDOM, _uniforms(len(mean))) @ root.T
    signs = np.array(list(itertools.product(*[(1, -1) if each else (1,) for each in is_folded])))
    white = (signs[:, None] * points - mean) @ np.linalg.inv(root).T
    logs = np.log(np.abs(points) + 1e-300)
    densities = logsumexp(t.logpdf(white, _FREEDOM).sum(axis=2), axis=0) + logs @ is_folded
    return np.where(is_folded, logs, points), densities


def narrow(points: np.ndarray, is_factor: np.ndarray) -> np.ndarray:
    """The covariance that keeps each filter's own from being singular."""
    return np.diag(_WIDTH**2 * points.var(axis=0) * is_factor)


def renewed(bank: Bank, is_factor: np.ndarray) -> Bank:
    """The same distribution on evenly weighted points, if it has moved off the old ones."""
    if not is_factor.any():
        return bank
    own = np.diagonal(bank.covariances, 0, 1, 2)[:, is_factor]
    is_loose = (bank.weights @ own > 0.05 * bank.means[:, is_factor].var(axis=0)).any()
    if share_of(bank) > WORN and not is_loose:
        return bank
    bank, count = _tempered(bank, 1 / 16), len(bank.weights)
    mean, covariance = bank.moments()
    # A share of the spread among the filters goes into each, along the line that they lie on.
    gaps = bank.means - mean
    among = gaps.T * bank.weights @ gaps[:, is_factor]
    slopes = among @ np.linalg.pinv(among[is_factor], hermitian=True)
    means = bank.means - (1 - np.sqrt(1 - _KERNEL**2)) * gaps[:, is_factor] @ slopes.T
    parents = np.searchsorted(bank.weights.cumsum(), (np.arange(count) + 0.5) / count)
    means = means[parents]
    covariances = bank.covariances[parents] + _KERNEL**2 * slopes @ among.T
    # Each then takes one value of the factors from its own normal, and is conditioned on it.
    links = covariances[:, :, is_factor]
    links = links @ transposed(np.linalg.inv(root_of(links[:, is_factor])))
    means = means + times(links, _normals(np.count_nonzero(is_factor)))
    covariances = covariances - (1 - _WIDTH**2) * links @ transposed(links)
    # Rounding the weights to whole filters must not move the moments, or errors would add up.
    gaps = (means - means.mean(axis=0))[:, is_factor]
    wanted = root_of(covariance[is_factor][:, is_factor])
    fixed = gaps @ np.linalg.solve(root_of(gaps.T @ gaps / count).T, wanted.T)
    means = means - means.mean(axis=0) + mean + (fixed - gaps) @ slopes.T
    return Bank(np.full(count, 1 / count), means, covariances)
