"""How much larger than its replicates a statistic runs in ordinary periods.

The statistic is taken to be a replicate's times a random dispersion factor,

    spread * persistence(window) * freedom / χ²(freedom),

with the kinds of persistence in `autocorrelation`. The three unknowns get a posterior on a grid.
The likelihood uses the replicates' own histogram, so a model that fits is recognised whatever the
shape of its null.
"""

import functools
from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.special import logsumexp

from . import autocorrelation

_STEP = 0.2
_LOWEST, BINS = -40, 200
"""Bin b holds the ratios whose log is near (b + _LOWEST) * _STEP."""
_ORDINARY = -3 - _LOWEST  # ratios up to this bin only count as small: no factor explains their law
_FITS = 0.9  # the prior probability that the model fits
_MARGIN = 0.3

_LOG_SPREADS = _STEP * np.arange(-10, 121)
_FREEDOMS = np.array([np.inf, 40, 15, 7, 4.5, 3, 2, 1.5])


def _log_prior() -> np.ndarray:
    """Over (freedom, persistence, spread). A misfit need not show in all three ways."""
    wider, narrower = np.exp(-0.8 * _LOG_SPREADS), np.exp(_LOG_SPREADS)
    spread = 0.3 * (_LOG_SPREADS == 0)
    spread += 0.55 * wider * (_LOG_SPREADS > 0) / wider[_LOG_SPREADS > 0].sum()
    spread += 0.15 * narrower * (_LOG_SPREADS < 0) / narrower[_LOG_SPREADS < 0].sum()
    persistence = np.append(
        0.35, np.full(autocorrelation.KINDS - 1, 0.65 / (autocorrelation.KINDS - 1))
    )
    tails = np.array([0.35, 0.1, 0.1, 0.1, 0.1, 0.1, 0.09, 0.06])
    prior = (1 - _FITS) * np.einsum("i,j,k->ijk", tails, persistence, spread)
    prior[0, 0, _LOG_SPREADS == 0] += _FITS
    return np.log(prior)


def _tail_kernels() -> np.ndarray:
    """The law of log(freedom / χ²) over the bins."""
    edges = np.exp((np.arange(BINS + 1) + _LOWEST - 0.5) * _STEP)
    finite = _FREEDOMS[1:, None]
    return np.vstack(
        [np.arange(BINS) == -_LOWEST, -np.diff(stats.chi2.cdf(finite / edges, finite))]
    )


_LOG_PRIOR, _KERNELS = _log_prior(), _tail_kernels()
_IS_MISFIT = np.ones(_LOG_PRIOR.shape, dtype=bool)
_IS_MISFIT[0, 0, _LOG_SPREADS <= 0] = False  # a model that overstates the spread only costs power


def bins_of(ratios: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore"):
        places = np.rint(np.log(ratios) / _STEP) - _LOWEST
    return np.clip(places, 0, BINS - 1).astype(np.int64)


def ratios_of_bins() -> np.ndarray:
    return np.exp((np.arange(BINS) + _LOWEST) * _STEP)


def _replicate_law(replicated: np.ndarray) -> np.ndarray:
    """The histogram, with room for values that so few replicates could not have shown."""
    ratios, total = ratios_of_bins(), replicated.sum()
    law = np.convolve(replicated / total, [0.1, 0.8, 0.1], "same")
    above, below = (ratios > 1) / ratios, (ratios < 1) * np.sqrt(ratios)
    unseen = max(0.3 / (1 + 64 * total), 1e-4)
    law += unseen * above / above.sum() + 0.02 * below / below.sum()
    return law / law.sum()


def log_likelihood(tally: np.ndarray, persistence: np.ndarray) -> np.ndarray | float:
    """Over the grid, for one window's histograms of observed and of replicated ratios."""
    observed, replicated = tally
    if not observed.any():
        return 0.0
    law = _replicate_law(replicated)
    # Entry i of each row is the chance of bin i + _LOWEST, before any change of scale.
    inflated = np.array([np.convolve(law, kernel) for kernel in _KERNELS]) + 1e-14
    shifts = np.rint((np.log(persistence)[:, None] + _LOG_SPREADS) / _STEP).astype(int)
    every = np.arange(shifts.min(), shifts.max() + 1)
    seen = _ORDINARY + 1 + np.flatnonzero(observed[_ORDINARY + 1 :])
    large = np.log(inflated)[:, np.maximum(seen - _LOWEST - every[:, None], 0)] @ observed[seen]
    small = np.log(inflated.cumsum(axis=1))[:, np.maximum(_ORDINARY - _LOWEST - every, 0)]
    return (large + small * observed[: _ORDINARY + 1].sum())[:, shifts - every[0]]


class Factors(NamedTuple):
    """Draws of the parts of a dispersion factor."""

    spread: np.ndarray
    persistence: np.ndarray
    tails: np.ndarray
    margin: np.ndarray


class Dispersion:
    """The posterior. `span` is as in `autocorrelation`."""

    def __init__(self, log_likelihood: np.ndarray | float, span: int) -> None:
        log_weights, self._span = _LOG_PRIOR + log_likelihood, span
        self._edges = np.cumsum(np.exp(log_weights - log_weights.max()))
        self._log_weights = log_weights

    @property
    def log_odds_of_misfit(self) -> float:
        weights = self._log_weights
        return float(logsumexp(weights[_IS_MISFIT]) - logsumexp(weights[~_IS_MISFIT]))

    def factors(self, count: int, length: int, age: float, rng: np.random.Generator) -> Factors:
        """For a window whose posterior rests on `age` periods."""
        cells = np.searchsorted(self._edges, rng.uniform(size=count) * self._edges[-1])
        freedom, persistence, spread = np.unravel_index(cells, _LOG_PRIOR.shape)
        inflation = autocorrelation.ahead(length, age, self._span)
        nu = _FREEDOMS[np.maximum(freedom, 1)]
        tails = np.where(freedom > 0, nu / rng.chisquare(nu), 1.0)
        spreads, inflation = np.exp(_LOG_SPREADS[spread]), inflation[persistence]
        # A model that is wrong is also wrong in ways that this grid and its past do not show.
        wrong = np.log2(np.maximum(spreads * inflation, 1)) + 3 / _FREEDOMS[freedom]
        margin = np.exp(_MARGIN * np.minimum(wrong, 1) * rng.standard_normal(count))
        return Factors(spreads, inflation, tails, margin)

    def draw(self, count: int, length: int, age: float, rng: np.random.Generator) -> np.ndarray:
        return functools.reduce(np.multiply, self.factors(count, length, age, rng))
