"""The detectors that we measure against."""

import functools
import importlib
from typing import Any

import numpy as np
from scipy.special import gammaln, logsumexp

# On demand, so that real_series.py runs without the benchmarks extra.
changepoint_online = functools.partial(importlib.import_module, "changepoint_online")


def bayesian_online(
    values: np.ndarray, hazard: float = 0.01, longest: int | None = None
) -> list[int]:
    """Adams and MacKay's (2007) run-length recursion, with a unit Normal-inverse-gamma prior.

    Returns the starts found by walking back through the most probable run lengths, so the answer
    is revised with hindsight. `longest` truncates the run length, to keep the cost linear.
    """
    prior = np.array([[0.0], [1.0], [1.0], [1.0]])
    state, log_run, likeliest = prior, np.zeros(1), []
    for value in values:
        mu, kappa, alpha, beta = state
        grown = beta + kappa * (value - mu) ** 2 / (2 * (kappa + 1))
        log_run = log_run + gammaln(alpha + 0.5) - gammaln(alpha) + alpha * np.log(beta)
        log_run += 0.5 * np.log(kappa / (kappa + 1)) - (alpha + 0.5) * np.log(grown)
        log_run -= logsumexp(log_run)
        likeliest.append(int(log_run.argmax()))
        updated = [(kappa * mu + value) / (kappa + 1), kappa + 1, alpha + 0.5, grown]
        state = np.hstack([prior, updated])[:, :longest]
        log_run = np.append(np.log(hazard), log_run + np.log1p(-hazard))[:longest]
    starts, end = [], len(values)
    while (end := end - 1 - likeliest[end - 1]) > 0:
        starts.insert(0, end)
    return starts


def cusum(values: np.ndarray, shift: float = 1.0) -> np.ndarray:
    """Page's two-sided statistic after each value, for a standard normal stream."""
    sides = []
    for sign in (1, -1):
        walk = np.cumsum(sign * values - shift / 2)
        sides.append(walk - np.minimum.accumulate(np.minimum(walk, 0)))
    return np.maximum(*sides)


def _path(cost: Any, values: np.ndarray) -> np.ndarray:
    detector, statistics = changepoint_online().Focus(cost), []
    for value in values.tolist():
        detector.update(value)
        statistics.append(detector.statistic())
    return np.array(statistics)


def focus(values: np.ndarray) -> np.ndarray:
    """FOCuS's statistic after each value, for a change in an unknown mean at unit variance."""
    return _path(changepoint_online().Gaussian(), values)


def focus_on_variance(values: np.ndarray) -> np.ndarray:
    """The same for a change in an unknown variance, when the mean is known to be 0."""
    return _path(changepoint_online().Gamma(shape=0.5), values**2 + 1e-9)  # it logs sums


def focus_on_bits(values: np.ndarray) -> np.ndarray:
    """The same for a change in the unknown chance of a one."""
    return _path(changepoint_online().Bernoulli(), values)
