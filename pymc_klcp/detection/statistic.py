"""The Kullback-Leibler statistic from draws (the paper's section 1.1.2)."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

BEYOND_THE_DRAWS = 2.0


class Scores(NamedTuple):
    """The statistic and its first term, for the data or for each replicate."""

    kl: np.ndarray
    log_predictive: np.ndarray
    half_variance: np.ndarray | None = None
    """From draws: the statistic's leading term where it is too large for them to follow, else 0."""


def score(log_likelihood: np.ndarray, weights: np.ndarray) -> Scores:
    """Score each row of (replicates, draws). The weights of the draws are positive and sum to 1."""
    highest = log_likelihood.max(axis=1)
    highest = np.where(np.isfinite(highest), highest, 0.0)
    centred = log_likelihood - highest[:, None]
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        expected = centred @ weights
        # Below -700 exp slows down badly, and adds nothing.
        log_mean = np.log(np.exp(np.maximum(centred, -700.0, out=centred), out=centred) @ weights)
        log_mean[log_mean < -690] = -np.inf
        kl = np.where(np.isfinite(expected), np.maximum(log_mean - expected, 0.0), np.inf)
        half_variance, far = np.zeros(len(kl)), (kl > BEYOND_THE_DRAWS) & (kl < np.inf)
        if far.any():
            half_variance[far] = (
                (log_likelihood[far] - (expected + highest)[far, None]) ** 2 @ weights / 2
            )
    return Scores(kl, log_mean + highest, half_variance)


def variance_left(slope_variance: np.ndarray) -> np.ndarray:
    """The share that a period leaves, 1 / (1 + λ). Information λ gives its slope λ + λ²."""
    return 2 / (1 + np.sqrt(1 + 4 * slope_variance))


def joined_scores(parts: Sequence[Scores]) -> Scores:
    if len(parts) == 1:
        return parts[0]
    columns = [column for column in zip(*parts, strict=True) if column[0] is not None]
    return Scores(*map(np.concatenate, columns))


def kl_statistic(log_likelihood: Any) -> float:
    """The divergence from the posterior before a period to the posterior after it.

    Parameters
    ----------
    log_likelihood
        The period's log-likelihood at each draw from the posterior before it: an array of shape
        (draws,) or (chains, draws). In a DataArray or Dataset, all dims but ``chain`` and
        ``draw`` are summed, so an ArviZ ``log_likelihood`` group works as it is.

    Returns
    -------
    float
        The divergence, in nats.

    Examples
    --------
    >>> round(kl_statistic(np.log([0.1, 0.9])), 4)
    0.5108
    """
    if hasattr(log_likelihood, "data_vars"):
        log_likelihood = sum(map(_sum_over_values, log_likelihood.data_vars.values()))
    values = np.asarray(_sum_over_values(log_likelihood), dtype=float)
    if not values.size or values.ndim not in (1, 2) or not (values < np.inf).all():
        raise ValueError(
            "log_likelihood needs one value for each draw, none of them NaN or +inf. Sum over the "
            "period's observations first."
        )
    return float(score(values.reshape(1, -1), np.full(values.size, 1 / values.size)).kl[0])


def _sum_over_values(array: Any) -> Any:
    others = [dim for dim in getattr(array, "dims", ()) if dim not in ("chain", "draw", "sample")]
    return array.sum(others, skipna=False) if others and len(others) < array.ndim else array
