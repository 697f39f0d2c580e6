"""The normal-inverse-Wishart when entries of some vectors are missing.

Sort the entries by how many vectors they have missed. The posterior is then a chain of
independent regressions, each of some entries on those before them, with its own count of vectors
(Anderson's factored likelihood, 1957). A vector updates the links that it holds and leaves the
others alone. That is exact while entries only drop out, as a sensor does that dies. When one comes
back the chain is laid in a new order, which keeps the means, the covariances and the counts.
"""

from collections.abc import Callable, Iterator

import numpy as np
from numpy.random import Generator

from ..detection.null import Null
from ..detection.statistic import Scores, joined_scores
from .gaussian import Gaussian, log_mass, null_of, parameters_from, updated

Normal = tuple[np.ndarray, np.ndarray]
"""Means as (..., entries), and covariances as (..., entries, entries)."""
_VALUES_AT_ONCE = 2**21


def patterns_in(values: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The rows that hold the same entries, and those entries. The fullest come first."""
    patterns, codes = np.unique(np.isnan(values), axis=0, return_inverse=True)
    for code in np.argsort(patterns.sum(axis=1), kind="stable"):
        if not patterns[code].all():
            yield np.flatnonzero(codes.ravel() == code), np.flatnonzero(~patterns[code])


def _missed(state: Gaussian) -> np.ndarray:
    return np.zeros((2, len(state.scale))) if state.missed is None else state.missed


def marginal(state: Gaussian, entries: np.ndarray, missed: np.ndarray | None = None) -> Gaussian:
    """Of some entries, as if each had `missed` so many vectors: by default the most of any."""
    for_mean, for_noise = _missed(state)[:, entries].max(axis=1) if missed is None else missed
    return Gaussian(
        state.mean[:, entries],
        state.precision - for_mean,
        state.scale[np.ix_(entries, entries)] * (1 - for_noise / state.freedom),
        state.freedom - for_noise - (len(state.scale) - len(entries)),
    )


def _chained(keys: np.ndarray, link: Callable[[np.ndarray, int], Normal]) -> Normal:
    """One normal from a link for each run of entries whose columns of `keys` are equal.

    `link` gets the entries up to the run's end, and how many come before the run. Of the normal
    that it gives, only the run's regression on those earlier entries is used.
    """
    order = np.lexsort(keys)
    ends = [*np.flatnonzero(np.diff(keys[:, order]).any(axis=0)) + 1, len(order)]
    mean, covariance = link(order[: ends[0]], 0)
    for end in ends[1:]:
        count = mean.shape[-1]
        own_mean, own = link(order[:end], count)
        slopes = np.linalg.solve(own[..., :count, :count], own[..., :count, count:])
        across = slopes.swapaxes(-1, -2)
        shift = (across @ (mean - own_mean[..., :count])[..., None])[..., 0]
        mean = np.concatenate([mean, own_mean[..., count:] + shift], axis=-1)
        corner = (
            own[..., count:, count:] + across @ (covariance - own[..., :count, :count]) @ slopes
        )
        covariance = np.block([[covariance, covariance @ slopes], [across @ covariance, corner]])
    back = np.argsort(order)
    return mean[..., back], covariance[..., back, :][..., back]


def with_rows(state: Gaussian, values: np.ndarray) -> Gaussian:
    """Bayes' rule, for `values` as (rows, entries)."""
    for rows, seen in patterns_in(values):
        state = _with_pattern(state, values[rows], ~np.isin(np.arange(values.shape[1]), seen))
    return state


def _with_pattern(state: Gaussian, values: np.ndarray, is_absent: np.ndarray) -> Gaussian:
    missed, rows, gains = _missed(state), len(values), []

    def after(entries: np.ndarray, own: np.ndarray) -> tuple[Gaussian, float]:
        old = marginal(state, entries, own)
        new = updated(old, np.ones((rows, 1)), values[:, entries])
        return new, log_mass(new) - log_mass(old)

    def link(entries: np.ndarray, count: int) -> Normal:
        if is_absent[entries[-1]]:
            return state.mean[0, entries], state.scale[np.ix_(entries, entries)] / state.freedom
        own = missed[:, entries[-1]]
        new, gain = after(entries, own)
        gains.append(gain - (after(entries[:count], own)[1] if count else 0.0))
        return new.mean[0], new.scale / (state.freedom - own[1] + rows)

    mean, covariance = _chained(np.vstack([missed, is_absent]), link)
    new = state._replace(
        mean=mean[None],
        precision=state.precision + rows,
        scale=(covariance + covariance.T) / 2 * (state.freedom + rows),
        freedom=state.freedom + rows,
        missed=missed + rows * is_absent,
    )
    return new._replace(offset=state.offset + log_mass(state) + sum(gains) - log_mass(new))


def draws_from(state: Gaussian, size: int, rng: Generator) -> Normal:
    missed = _missed(state)

    def link(entries: np.ndarray, count: int) -> Normal:
        means, covariances = parameters_from(
            marginal(state, entries, missed[:, entries[-1]]), size, rng
        )
        return means[:, 0], covariances

    return _chained(missed, link)


def null_for(state: Gaussian, values: np.ndarray, rng: Generator) -> Null:
    """Entries that no row holds are left out, which is exact.

    Any other gaps are filled as in the E-step of EM, in the data and the replicates alike.
    """
    entries = np.flatnonzero(~np.isnan(values).all(axis=0))
    state, values = marginal(state, entries), values[:, entries]
    (rows, size), design = values.shape, np.ones((len(values), 1))
    if not np.isnan(values).any():
        return null_of(state, design, values, rng)
    root, kappa, freedom = np.linalg.cholesky(state.scale), state.precision[0, 0], state.freedom
    # Where the scale matrix is the identity, to fill a row is to project it on what was seen.
    whitenings, unseen = [], np.zeros((size, size))
    for own, seen in patterns_in(values):
        whitenings.append((own, seen, inverse := np.linalg.pinv(root[seen]).T))
        unseen += len(own) * (np.eye(size) - root[seen].T @ inverse) / freedom
    constant = null_of(state, design, np.tile(state.mean, (rows, 1)), rng).observed.kl[0]

    def scores(every: np.ndarray) -> Scores:
        white = np.empty(every.shape)
        for own, seen, whitening in whitenings:
            white[:, own] = (every[:, own] - state.mean)[..., seen] @ whitening
        total = white.sum(axis=1, keepdims=True)
        squares = white.swapaxes(1, 2) @ white + unseen
        gram = squares - total.swapaxes(1, 2) @ total / (kappa + rows)
        fit = -(freedom + rows) / 2 * np.linalg.slogdet(np.eye(size) + gram)[1]
        spread = freedom / 2 * np.trace(squares, axis1=1, axis2=2)
        return Scores(np.maximum(constant + fit + spread, 0), fit)

    def replicates(count: int) -> np.ndarray:
        means, covariances = parameters_from(state, count, rng)
        variances, axes = np.linalg.eigh(covariances)
        noise = rng.standard_normal((count, rows, size)) * np.sqrt(variances.clip(0))[:, None]
        return means + noise @ axes.swapaxes(1, 2)

    def simulate(count: int) -> Scores:
        step = max(_VALUES_AT_ONCE // values.size, 1)
        counts = [min(step, count - first) for first in range(0, count, step)]
        return joined_scores([scores(replicates(each)) for each in counts])

    return Null(scores(values[None]), simulate)
