"""What is new in a period, in a form that is standard normal whatever the likelihood.

The data's scores are ranked among those of replicates from the one-step prediction. A wild value
then counts as no more than rare, and a run of them adds up.
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from .._linalg import root_of
from ..detection.innovations import Innovation
from ..detection.ranks import continued_score, normal_scores, tie_margin, tied_variance
from ..detection.statistic import variance_left
from ..gaussian.bank import Bank, Evidence, Noise
from ..gaussian.likelihood import Likelihood
from .parametrisation import Parametrisation

_FEW = 8  # directions, whose axes the replicates themselves can show
_REPLICATES, _MORE = 128, 16
_MOST_WORK = 2 * 10**8  # log-likelihood terms
_STEP = 0.01  # in standard deviations


class Testing(NamedTuple):
    rng: Generator
    is_discrete: bool
    splits_ties: bool
    replicates: int | None


@np.errstate(all="ignore")
def innovation_of(
    likelihood: Likelihood,
    bank: Bank,
    noise: Noise,
    evidence: Evidence | None,
    parametrisation: Parametrisation,
    can_simulate: bool,
    testing: Testing,
) -> Innovation:
    """`bank` is the prediction, and `evidence` what the period said to it."""
    loadings, before = parametrisation.loadings, bank.moments()[1]
    bank = bank.times(loadings)
    (mean, covariance), (rng, is_discrete, splits_ties, count) = bank.moments(), testing
    is_grid = parametrisation.factors is not None
    whole = covariance + noise.covariance(bank.weights @ noise.variances[:, 0])
    if evidence and not (is_grid and can_simulate and len(evidence.seen) < _FEW):
        seen = evidence.seen
    else:  # a grid's factors can change too
        seen = likelihood.seen(mean, whole, np.zeros_like(mean, bool))[0]
    root = root_of(seen @ whole @ seen.T)
    white = np.linalg.solve(root, seen)
    axes, size = white @ whole, len(seen)
    scorer = likelihood.scorer(mean + _STEP * np.vstack([0 * mean, axes, -axes]))

    def scores(table: np.ndarray) -> np.ndarray:
        slopes = (table[:, 1 : 1 + size] - table[:, 1 + size :]) / (2 * _STEP)
        return np.column_stack([np.nan_to_num(slopes, posinf=0, neginf=0), -table[:, 0]])

    def replicated(count: int) -> tuple[np.ndarray, np.ndarray]:
        states, filters = bank.sample(count, rng)
        extra, components = noise.sample(filters, rng)
        return scores(scorer.replicated(states + extra, rng)), components == 0

    observed, variance = scores(scorer.observed())[0], 1.0
    count = count or max(_REPLICATES, 48 * size * (size <= _FEW))
    replicates, is_usual = replicated(count) if can_simulate else (np.zeros((0, 0)), None)
    usual = replicates[is_usual, :size] if can_simulate else np.eye(size)
    is_by_curvature = evidence and seen is evidence.seen and (size > _FEW or not can_simulate)
    if evidence and is_by_curvature:
        # The data's own curvature links a spread to the very direction in which they are off.
        # Axes that followed it would make any data look extreme. On average it is zero.
        own = seen.T @ np.einsum("i,ijk->jk", bank.weights, evidence.information[:, 0]) @ seen
        is_spread = parametrisation.is_spread_or_shape
        shares, basis = np.linalg.eigh(axes @ (own * (is_spread[:, None] == is_spread)) @ axes.T)
    else:
        basis = np.linalg.eigh(usual.T @ usual)[1]
    if can_simulate or not is_by_curvature:
        # Shares that followed the data would weigh most what is furthest off.
        shares = 1 - variance_left(np.mean((usual @ basis) ** 2, axis=0))
    is_kept = shares >= 1e-7 * shares.max()
    shares, basis = shares[is_kept].clip(1e-300, 1 - 1e-9), basis[:, is_kept]

    def turned(values: np.ndarray) -> np.ndarray:
        return np.concatenate([values[..., :size] @ basis, values[..., size:]], axis=-1)

    if can_simulate:
        observed, replicates = turned(observed), turned(replicates)
        coins = rng.uniform(size=len(observed)) if splits_ties else None
        z = normal_scores(observed, replicates, coins)
        variance = tied_variance(replicates[:, -2]) if is_discrete and not splits_ties else 1.0
        is_far = np.abs(observed - replicates.mean(axis=0)) > (2 + size**0.1) * replicates.std(
            axis=0
        )
        if ((np.abs(z) > 2) & (is_far | (size <= 2))).any() or not np.isfinite(observed).all():
            more = min(_MORE * _REPLICATES, _MOST_WORK // (likelihood.size * (2 * size + 1)))
            replicates = turned(replicated(more)[0]) if more > 2 * count else replicates
            z = normal_scores(observed, replicates, coins)
            margin = tie_margin(replicates)
            for sign in (1, -1):
                beyond = sign * observed > (sign * replicates).max(axis=0) + margin
                for at in np.flatnonzero(beyond | (sign * observed == np.inf)):
                    z[at] = sign * continued_score(sign * observed[at], sign * replicates[:, at])
    else:
        z = np.append(
            np.arcsinh(observed[:size] @ basis * (1 - shares) / np.sqrt(shares) / 3) * 3.15, 0
        )
    effects = np.sqrt(shares)[:, None] * (basis.T @ white) @ loadings
    # An outlier hardly moves the filters, so a step that starts with one is still there to find.
    taken = bank.weights @ evidence.shares[:, 0] if evidence else 0.0
    information = effects.T @ effects
    left = np.eye(len(before)) - max(taken, 0.2) * before @ information
    return Innovation(z[:-1] @ effects, information, left, before, float(z[-1]), variance)
