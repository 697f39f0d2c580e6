"""A value's rank among its replicates, as a standard normal score."""

import numpy as np
from scipy.special import ndtri

_TAIL = 20  # replicates, from which a tail is continued
_TIED = 0.002  # of the range that holds nine scores in ten


def _density(z: np.ndarray) -> np.ndarray:
    return np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)


def tie_margin(replicates: np.ndarray) -> np.ndarray:
    """Scores this close would move the posterior alike, so they tie.

    Scores crowd at a bound, as a scale's do near a value of 0, and the last of a crowd is no news.
    """
    low, high = np.quantile(np.nan_to_num(replicates), [0.05, 0.95], axis=0, method="nearest")
    return _TIED * (high - low) + 1e-9 * np.abs(high)


def normal_scores(
    observed: np.ndarray, replicates: np.ndarray, coins: np.ndarray | None
) -> np.ndarray:
    """The mean of a standard normal over each value's ranks, which ties spread; or a draw there."""
    count, margin = len(replicates) + 1, tie_margin(replicates)
    low = (replicates < observed - margin).sum(axis=0) / count
    high = ((replicates <= observed + margin).sum(axis=0) + 1) / count
    if coins is not None:
        return ndtri(low + coins * (high - low))
    return (_density(ndtri(low)) - _density(ndtri(high))) / (high - low)


def continued_score(observed: float, replicates: np.ndarray) -> float:
    """The score of a value beyond all replicates, by an exponential tail whose rate is in doubt."""
    edge, *tail = np.sort(replicates)[-_TAIL - 1 :]
    excess = max(np.sum(tail) - _TAIL * edge, 0.1 * _TAIL * (edge - replicates.mean()), 1e-300)
    chance = _TAIL / len(replicates) * (1 + (observed - edge) / excess) ** -_TAIL
    return float(-ndtri(np.clip(np.nan_to_num(chance), 1e-30, 1 / len(replicates))))


def tied_variance(replicates: np.ndarray) -> float:
    """Of the normal scores, which ties make less than 1."""
    edges = np.append(0, np.unique(replicates.round(12), return_counts=True)[1].cumsum()) / len(
        replicates
    )
    return float((np.diff(_density(ndtri(edges))) ** 2 / np.diff(edges)).sum())
