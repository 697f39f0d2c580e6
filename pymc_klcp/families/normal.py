"""Values with unknown mean and variance, in plain floats, with an exact null."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
from numpy.random import Generator

from ..data.period import Period
from ..detection.assessment import Scan
from ..detection.null import Null
from ..gaussian.causes import KNOWN, Elements, Part, excess, jump_sd, weighed
from ..posteriors.protocols import Draws
from ..transfer.maps import Jump, Reset
from ..transfer.prior import show
from .base import ConjugateFamily, Data, positive
from .gaussian import NEW_FREEDOM, Gaussian, noise_prior, noise_step, null_of, transferred_noise
from .normal_null import scan_states
from .regression import describe_sigma, sigma_in_model

_ELEMENTS = Elements(
    {"mu": 1, "sigma": 1},
    is_scale=np.array([False, True]),
    information=np.ones((2, 2)),
    times=np.zeros(1),
    means=np.zeros(2),
    variances=np.ones(2),
    priors=np.outer([-1, 0, 1], np.ones(2)),
)
_WEIGHTS = {
    names: _ELEMENTS.log_weight(frozenset(map(Part, names)))
    for names in [("mu",), ("sigma",), ("mu", "sigma")]
}


class NormalInverseGamma(ConjugateFamily):
    """Values ``y ~ Normal(mu, sigma)``.

    The prior is ``sigma**2 ~ InverseGamma(alpha, beta)``, ``mu ~ Normal(mu, sigma / sqrt(kappa))``.

    Parameters
    ----------
    mu, kappa
        The prior mean, and the number of values that it is worth.
    alpha, beta
        The shape and scale of the prior on ``sigma**2``.

    Examples
    --------
    >>> NormalInverseGamma(mu=0, kappa=0.25, alpha=2, beta=1)  # doctest: +NORMALIZE_WHITESPACE
    <NormalInverseGamma: mu ~ Normal(mu=0, sigma=sigma * 2);
    sigma ~ sqrt(InverseGamma(alpha=2, beta=1))>
    """

    # A state is (mu, what rounding took from mu, kappa, alpha, beta). The second keeps the small
    # steps of a long regime exact, even at a mean of 1e9.
    _has_exact_null = True
    _supports = {"mu": "real", "sigma": "positive"}  # noqa: RUF012

    def __init__(self, mu: float, kappa: float, alpha: float, beta: float) -> None:
        if np.ndim(mu) or not np.isfinite(mu):
            raise ValueError(f"mu must be a finite number, not {mu!r}.")
        weights = positive("kappa", kappa), positive("alpha", alpha), positive("beta", beta)
        self._prior = (float(mu), 0.0, *weights)

    def draw(self, rng: Generator, size: int, *natural: Any) -> Draws:
        mu, _, kappa, alpha, beta = natural
        sigma = np.sqrt(beta / np.maximum(rng.gamma(alpha, 1, size), 1e-200))
        return {"mu": rng.normal(mu, sigma / math.sqrt(kappa)), "sigma": sigma}

    def simulate(self, rng: Generator, shape: tuple[int, ...], **given: Any) -> np.ndarray:
        return rng.normal(given["mu"], given["sigma"], shape)

    def log_likelihood(self, y: np.ndarray, **given: Any) -> np.ndarray:
        mu, sigma = given["mu"], given["sigma"]
        return -(((y - mu) / sigma) ** 2) / 2 - np.log(sigma * math.sqrt(2 * math.pi))

    def log_base(self, y: np.ndarray, **covariates: np.ndarray) -> np.ndarray:
        return np.full(y.shape, -math.log(2 * math.pi) / 2)

    def to_model(self) -> pm.Model:
        mean, _, kappa, alpha, beta = self._prior
        with pm.Model(model=None) as model:
            sigma = sigma_in_model(alpha, beta)
            pm.Normal("y", pm.Normal("mu", mean, sigma / math.sqrt(kappa)), sigma, observed=[mean])
        return model

    def _first_state(self) -> Any:
        return self._prior

    def _update(self, state: Any, periods: Sequence[Period]) -> Any:
        """In plain floats where each period has one value: explaining an alarm takes hundreds."""
        mu, rest, kappa, alpha, beta = state
        gaps = [p.constants[0][1] - mu for p in periods if p.size == 1 and p.constants]
        if len(gaps) == 1 == len(periods):
            count, gap = 1, gaps[0]
        elif len(gaps) == len(periods):
            gap = sum(gaps) / (count := len(gaps))
            beta += math.dist(gaps, [gap] * count) ** 2 / 2
        else:
            y = np.concatenate([period.data["y"] for period in periods])
            count, gap = len(y := y[y == y] - mu), float(y.mean())
            beta += float(y.var()) * count / 2
        gap -= rest
        step = gap * count / (kappa + count)
        moved = mu + (rest + step)
        beta += kappa * gap * step / 2
        return moved, (mu - moved) + (rest + step), kappa + count, alpha + count / 2, beta

    def _log_mass(self, state: Any) -> float:
        _, _, kappa, alpha, beta = state
        return math.lgamma(alpha) - alpha * math.log(beta) - 0.5 * math.log(kappa)

    def _centred(self, state: Any) -> Gaussian:
        """The state as a regression of y - mu."""
        _, rest, kappa, alpha, beta = state
        return Gaussian(np.array([[rest]]), np.array([[kappa]]), np.array([[2 * beta]]), 2 * alpha)

    def _null(self, state: Any, data: Data, rng: Generator) -> Null:
        values = data["y"][:, None] - state[0]
        return null_of(self._centred(state), np.ones(values.shape), values, rng)

    def _causes(
        self, state: Any, periods: Sequence[Period], ordinary: Sequence[Period], dispersion: float
    ) -> list[Reset]:
        """What `regression_causes` gives, in plain floats: every false alarm comes this way."""
        (mu, rest, kappa, alpha, beta), first = state, self._prior
        mean, more, count, _, half = self._update((mu, rest, 0.0, 0.0, 0.0), periods)
        gap, variance, error = (mean - mu) + (more - rest), beta / alpha, 1 / count + 1 / kappa
        width, noise = math.sqrt(variance / first[2]), noise_prior(2 * first[4], 2 * first[3])
        far, resets = excess(mu, gap, first[0] - width, first[0], first[0] + width), []
        for names, log_weight in _WEIGHTS.items():
            if "sigma" in names and noise[2] - noise[0] < 2 * KNOWN:
                continue
            jumps, excesses, step, moves = [], [], 0.0, "mu" in names
            if "sigma" in names:
                squares = 2 * half + (0 if moves else gap * gap / error)
                step, size = noise_step(squares, round(count) - moves, variance)
                log_weight += size
                jumps.append(Jump("sigma", 0, 1.0, step, (noise[2] - noise[0]) / 2))
                excesses.append(excess(math.log(variance) / 2, step, *noise))
            if moves:
                sd = jump_sd(gap, variance * math.exp(2 * step) * dispersion * error)
                jumps, excesses = [Jump("mu", 0, sd, gap, width), *jumps], [far, *excesses]
            reset = weighed(log_weight, names, jumps, excesses, [n == "mu" for n in names])
            resets.append(reset._replace(is_noise=not moves))
        return resets

    def _moments(self, state: Any, jumps: Sequence[Jump]) -> tuple[list[float], list[float]]:
        mu, rest, kappa, alpha, beta = state
        return [mu + rest], [beta / alpha / kappa]

    def _jumped(self, state: Any, jumps: Sequence[Jump]) -> Any:
        mu, rest, kappa, alpha, beta = state
        variance, error = beta / alpha, beta / alpha / kappa
        for jump in jumps:
            if jump.variable == "mu":
                rest, error = rest + jump.shift, error + jump.sd**2
            else:
                variance, alpha = variance * math.exp(2 * jump.estimate), NEW_FREEDOM / 2
        return mu + rest, rest - (mu + rest - mu), variance / error, alpha, variance * alpha

    def _scan(
        self, states: Sequence[Any], coming: Sequence[Period], lengths: Sequence[int]
    ) -> tuple[Scan, list[Any]]:
        state = states[-1]
        after = [state := self._update(state, (period,)) for period in coming]
        return scan_states([*states, *after], len(after), lengths), after

    def _transfer(self, state: Any, reset: Reset) -> Any:
        if reset.kind == "jump":
            return self._jumped(state, reset.jumps)
        mu, rest, kappa, alpha, beta = state
        first, forget = self._prior, ("mu", "sigma") if reset.forget is None else reset.forget
        if "sigma" in forget:
            scale, freedom = transferred_noise(2 * beta, 2 * alpha, 2 * first[3], 1, reset)
            alpha, beta = first[3:] if reset.kind == "original" else (freedom / 2, scale / 2)
        if "mu" in forget:
            mu, rest = first[:2] if reset.kind == "original" else (mu, rest)
            kappa = first[2] / reset.widen**2 if reset.spread is None else kappa / reset.spread**2
        return mu, rest, kappa, alpha, beta

    def _describe(self, state: Any) -> dict[str, str]:
        mu, _, kappa, alpha, beta = state
        return {
            "mu": f"Normal(mu={show(mu)}, sigma=sigma * {show(kappa**-0.5)})",
            "sigma": describe_sigma(alpha, beta),
        }
