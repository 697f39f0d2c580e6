"""Y = X B + noise, with a matrix-normal inverse-Wishart prior: the core of the Normal families.

This is the theorem of `base.py` in terms of residuals, because natural parameters such as the sum
of y² lose all accuracy when the mean dwarfs the noise.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.special import gammaincinv, gammaln

from ..data.period import Period
from ..detection.null import Null
from ..detection.statistic import Scores
from ..posteriors.protocols import Draws
from ..transfer.maps import Jump, Reset
from .base import ConjugateFamily, Data, joined
from .special import log1p_gap, log_gamma_gap

NEW_FREEDOM = 2.0
"""Of the noise, after it has jumped."""


class Gaussian(NamedTuple):
    mean: np.ndarray
    """(covariates, outputs)"""
    precision: np.ndarray
    """Of each column of B, in units of the noise."""
    scale: np.ndarray
    freedom: float
    origin: float = 0.0
    """For a trend: the time at which its level is given."""
    clock: float = 0.0
    """For a trend: the time that follows the last value."""
    floor: float = 0.0
    """For a trend: each value counts as if noise of this size had been added to it."""
    missed: np.ndarray | None = None
    """As (2, outputs): the vectors that each entry has missed, for its mean and for its noise."""
    offset: float = 0.0
    """What such vectors add to the log mass."""


def _bartlett(freedom: float, size: int, count: int, rng: Generator) -> np.ndarray:
    """Lower-triangular roots of Wishart(freedom, I) matrices."""
    root = np.tril(rng.standard_normal((count, size, size)), -1)
    squares = rng.chisquare(freedom - np.arange(size), (count, size))
    root[:, range(size), range(size)] = np.sqrt(np.maximum(squares, 1e-200))
    return root


def _inverse(matrices: np.ndarray) -> np.ndarray:
    return 1 / matrices if matrices.shape[-1] == 1 else np.linalg.inv(matrices)


def _log_determinant_plus_identity(matrices: np.ndarray) -> np.ndarray:
    if matrices.shape[-1] == 1:
        return np.log1p(matrices[..., 0, 0])
    return np.log1p(np.maximum(np.linalg.eigvalsh(matrices), 0)).sum(axis=-1)


def updated(state: Gaussian, design: np.ndarray, values: np.ndarray) -> Gaussian:
    residuals = values - design @ state.mean
    precision = state.precision + design.T @ design
    step = np.linalg.solve(precision, design.T @ residuals)
    residuals -= design @ step
    scale = state.scale + residuals.T @ residuals + step.T @ state.precision @ step
    scale += len(values) * state.floor**2
    return state._replace(
        mean=state.mean + step,
        precision=precision,
        scale=scale,
        freedom=state.freedom + len(values),
    )


def log_mass(state: Gaussian) -> float:
    _, precision, scale, freedom, *_ = state
    outputs = len(scale)
    return float(
        gammaln((freedom - np.arange(outputs)) / 2).sum()
        - freedom / 2 * np.linalg.slogdet(scale)[1]
        - outputs / 2 * np.linalg.slogdet(precision)[1]
    )


def parameters_from(state: Gaussian, size: int, rng: Generator) -> tuple[np.ndarray, np.ndarray]:
    """Draws of B, as (size, covariates, outputs), and of the noise's covariance."""
    inverse_root = _inverse(_bartlett(state.freedom, len(state.scale), size, rng))
    noise_root = inverse_root @ np.linalg.cholesky(state.scale).T
    spread = np.linalg.inv(np.linalg.cholesky(state.precision)).T
    white = rng.standard_normal((size, *state.mean.shape))
    return state.mean + spread @ white @ noise_root, noise_root.swapaxes(-1, -2) @ noise_root


def null_of(state: Gaussian, design: np.ndarray, values: np.ndarray, rng: Generator) -> Null:
    """The statistic depends on a few rotated residuals and the Gram matrix of the rest."""
    (rows, outputs), freedom = values.shape, state.freedom
    root = np.linalg.cholesky(state.precision)
    basis, singular, _ = np.linalg.svd(np.linalg.solve(root, design.T).T, full_matrices=False)
    leverage, rank = singular**2, len(singular)
    constant = log_gamma_gap((freedom - np.arange(outputs)) / 2, rows / 2).sum()
    constant += outputs / 2 * log1p_gap(leverage).sum()

    def scores(white: np.ndarray) -> Scores:
        gram = white.swapaxes(-1, -2) @ white
        fit = -(freedom + rows) / 2 * _log_determinant_plus_identity(gram)
        spread = np.trace(gram, axis1=-2, axis2=-1) + (white[:, :rank] ** 2).sum(axis=-1) @ leverage
        return Scores(np.maximum(constant + fit + freedom / 2 * spread, 0), fit)

    def simulate(count: int) -> Scores:
        rest = rows - rank
        noise = rng.standard_normal((count, rank + min(rest, outputs), outputs))
        if rest > outputs:
            noise[:, rank:] = _bartlett(rest, outputs, count, rng).swapaxes(-1, -2)
        return scores(noise @ _inverse(_bartlett(freedom, outputs, count, rng)))

    residuals = np.linalg.solve(np.linalg.cholesky(state.scale), (values - design @ state.mean).T).T
    along = basis.T @ residuals
    white = np.vstack([along / np.sqrt(1 + leverage)[:, None], residuals - basis @ along])
    if state.floor:
        white = np.vstack([white, state.floor * np.sqrt(rows / state.scale)])
    return Null(scores(white[None]), simulate)


def _with_diagonal(matrix: np.ndarray, diagonal: np.ndarray) -> np.ndarray:
    ratio = np.sqrt(diagonal / np.diag(matrix))
    return matrix * np.outer(ratio, ratio)


def transferred_noise(
    scale: Any, freedom: float, first_freedom: float, outputs: int, reset: Reset
) -> tuple[Any, float]:
    """The diagonal of the next scale matrix, and the next degrees of freedom."""
    if reset.widen_scales > 1:
        return scale / freedom / (2 * reset.widen_scales**2), min(first_freedom, outputs - 0.5)
    new = first_freedom
    if reset.spread is not None:
        excess = freedom - outputs - 3  # the variance of a variance falls as 1 / excess
        new = outputs + 3 + excess / reset.spread**2 if excess > 0 else freedom
    # Where the covariance has no mean, match the mean of the precision instead.
    lost = outputs + 1 if min(new, freedom) > outputs + 1 else 0
    return scale * (new - lost) / (freedom - lost), new


@functools.lru_cache(64)
def noise_prior(scale: float, freedom: float) -> tuple[float, ...]:
    """The median of the log standard deviation, with a standard deviation to suit each tail."""
    squares = np.maximum(2 * gammaincinv(freedom / 2, [0.975, 0.5, 0.025]), 1e-300)
    logs = np.log(scale / squares) / 2
    return tuple((logs[1] + (logs - logs[1]) / 1.96).tolist())


def noise_step(squares: float, freedom: int, variance: float) -> tuple[float, float]:
    """The estimate of a jump in the log standard deviation, and the log weight of that size.

    An inverse gamma has no mass far below its centre, so it is centred on the estimate. The weights
    make up a Cauchy prior.
    """
    step = math.log(max(squares / freedom / variance, 1e-16)) / 2 if freedom else 0.0
    return step, -math.log1p(step * step / 2)


class GaussianFamily(ConjugateFamily):
    _prior: Gaussian
    _mean_names: tuple[str, ...]
    _noise_name: str
    _supports = dict.fromkeys(["mu", "coef", "level", "slope", "season"], "real")
    _supports |= {"sigma": "positive", "cov": "covariance"}

    def log_base(self, y: np.ndarray, **covariates: np.ndarray) -> np.ndarray:
        return ~np.isnan(y) * -np.log(np.pi) / 2  # `scale` holds the factor of 2

    def _design(self, state: Gaussian, data: Data) -> np.ndarray:
        return np.ones((len(data["y"]), 1))

    def _named(self, coefficients: np.ndarray, covariance: np.ndarray) -> Draws:
        """Draws by name, from (draws, covariates, outputs) and (draws, outputs, outputs)."""
        raise NotImplementedError

    def _unnamed(self, draws: Draws) -> tuple[np.ndarray, np.ndarray]:
        raise NotImplementedError

    def _coefficient_names(self) -> list[str]:
        """The variable of each row of B. The last name takes the rows that are left."""
        extra = len(self._prior.mean) - len(self._mean_names)
        return [*self._mean_names, *self._mean_names[-1:] * extra]

    def _first_state(self) -> Gaussian:
        return self._prior

    def _own_prior(self, state: Gaussian) -> Gaussian:
        """The user's prior, as it would apply after this state."""
        return self._prior

    def _matrices(self, state: Gaussian, data: Data) -> tuple[np.ndarray, np.ndarray]:
        return self._design(state, data), data["y"].reshape(len(data["y"]), -1)

    def _update(self, state: Any, periods: Sequence[Period]) -> Gaussian:
        return updated(state, *self._matrices(state, joined(periods)))

    def _log_mass(self, state: Any) -> float:
        return log_mass(state) + state.offset

    def _null(self, state: Any, data: Data, rng: Generator) -> Null:
        return null_of(state, *self._matrices(state, data), rng)

    def _draw(self, state: Any, size: int, rng: Generator) -> Draws:
        return self._named(*parameters_from(state, size, rng))

    def _means_and_roots(
        self, state: Any, draws: Draws, data: Data
    ) -> tuple[np.ndarray, np.ndarray]:
        coefficients, covariance = self._unnamed(draws)
        if covariance.shape[-1] == 1:
            return self._design(state, data) @ coefficients, np.sqrt(np.maximum(covariance, 1e-300))
        try:
            roots = np.linalg.cholesky(covariance)
        except np.linalg.LinAlgError:
            is_finite = np.isfinite(covariance).all(axis=(1, 2))[:, None]  # a far probe overflows
            variances, axes = np.linalg.eigh(np.where(is_finite[..., None], covariance, 0))
            variances = np.where(is_finite, variances, np.nan)
            roots = axes * np.sqrt(np.maximum(variances, 1e-300))[:, None, :]
        return self._design(state, data) @ coefficients, roots

    def _predict(self, state: Any, draws: Draws, data: Data, rng: Generator) -> np.ndarray:
        means, roots = self._means_and_roots(state, draws, data)
        values = means + rng.standard_normal(means.shape) @ roots.swapaxes(-1, -2)
        return values.reshape(len(values), *data["y"].shape)

    def _pointwise(self, state: Any, draws: Draws, data: Data) -> np.ndarray:
        means, roots = self._means_and_roots(state, draws, data)
        white = (data["y"].reshape(means.shape[1:]) - means) @ _inverse(roots).swapaxes(-1, -2)
        size = roots.shape[-1]
        volume = np.log(roots[:, 0, 0]) if size == 1 else np.linalg.slogdet(roots)[1]
        constant = volume + size / 2 * np.log(2 * np.pi)
        return -0.5 * (white**2).sum(axis=-1) - constant[:, None]

    def _moments(self, state: Any, jumps: Sequence[Jump]) -> tuple[list[float], list[float]]:
        names, variance = self._coefficient_names(), state.scale[0, 0] / state.freedom
        rows = [names.index(jump.variable) + jump.element for jump in jumps]
        variances = np.diag(np.linalg.inv(state.precision))[rows] * variance
        return state.mean[rows, 0].tolist(), variances.tolist()

    def _jumped(self, state: Gaussian, jumps: Sequence[Jump]) -> Gaussian:
        """For one output. The coefficients are no better or worse known for a jump in the noise."""
        names, variance = self._coefficient_names(), state.scale[0, 0] / state.freedom
        mean, covariance = state.mean.copy(), np.linalg.inv(state.precision) * variance
        for jump in jumps:
            if jump.variable == self._noise_name:
                variance *= math.exp(2 * jump.estimate)
                scale = np.array([[variance * NEW_FREEDOM]])
                state = state._replace(scale=scale, freedom=NEW_FREEDOM)
            else:
                at = names.index(jump.variable) + jump.element
                mean[at] += jump.shift
                covariance[at, at] += jump.sd**2
        return state._replace(mean=mean, precision=np.linalg.inv(covariance / variance))

    def _transfer(self, state: Any, reset: Reset) -> Gaussian:
        if reset.kind == "jump":
            return self._jumped(state, reset.jumps)
        first, new = self._own_prior(state), state
        forget = (*self._mean_names, self._noise_name) if reset.forget is None else reset.forget
        if self._noise_name in forget:
            diagonal, freedom = transferred_noise(
                np.diag(state.scale), state.freedom, first.freedom, len(state.scale), reset
            )
            new = new._replace(scale=_with_diagonal(first.scale, diagonal), freedom=freedom)
            if reset.kind == "original":
                new = new._replace(scale=first.scale, freedom=first.freedom)
        names = self._coefficient_names()
        lost = np.isin(names, forget)
        if not lost.any():
            return new
        own, learned = np.linalg.inv(first.precision), np.linalg.inv(state.precision)
        if reset.spread is not None:
            own = _with_diagonal(own, np.diag(learned) * reset.spread**2)
        own = own * reset.widen**2
        covariance = own * np.outer(lost, lost) + learned * np.outer(~lost, ~lost)
        mean = np.where(lost[:, None] & (reset.kind == "original"), first.mean, state.mean)
        return new._replace(mean=mean, precision=np.linalg.inv(covariance))
