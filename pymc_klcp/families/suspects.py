"""The likely causes of a change in a regression, in closed form."""

import functools
import math

import numpy as np
from scipy.linalg import lapack

from ..transfer.culprits import Lineup, Parabola, Part, Parts, Suspect
from .gaussian import Gaussian

_KNOWN = 1000  # degrees of freedom, beyond which a prior declares the noise to be known
_LOG_RATIOS = np.sinh(np.linspace(-4.4, 4.4, 89))  # of the new variance to the old
_CHANCES = np.gradient(np.arctan(_LOG_RATIOS / 2))
_LOG_CHANCES = np.log(_CHANCES / _CHANCES.sum())
_SHRINKS = np.exp(-_LOG_RATIOS)


def _solved(matrix: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, float]:
    """The solution and the log determinant, without the overhead of NumPy's two calls."""
    factors, _, solution, failure = lapack.dgesv(matrix, right)
    if failure:
        raise np.linalg.LinAlgError("Singular matrix")
    return solution, float(np.log(np.abs(factors.diagonal())).sum())


@functools.lru_cache(maxsize=16)
def _lineup_of_two(location: str, noise: str) -> Lineup:
    """A lone coefficient has no peer to be compared with, so all its lineups are alike."""
    return Lineup({location: 1, noise: 1}, np.array([False, True]), np.ones(2), np.ones((1, 2)))


def regression_suspects(
    names: dict[str, int],
    state: Gaussian,
    design: np.ndarray,
    residuals: np.ndarray,
    curvatures: np.ndarray,
    stretch: float,
    follows: dict[str, str],
    first_freedom: float,
) -> list[Suspect]:
    """Scores are relative to no change. The last of `names` is the noise.

    A variable that `follows` another does not move without it.
    """
    count, size = design.shape
    precision, scale, freedom, floor = (
        state.precision,
        state.scale[0, 0],
        state.freedom,
        state.floor,
    )
    gram, noise = design.T @ design, Part(list(names)[-1])
    fall, widening = (residuals @ residuals / count + floor**2) * freedom / scale, 0.0
    if count >= 8 and 1e-6 < fall < 0.25:
        # The old coefficients are no better known for the noise having fallen.
        ratios = np.linalg.solve(precision, gram)
        sizes = [np.linalg.slogdet(np.eye(size) + ratios / each)[1] for each in (fall, 1)]
        precision, widening = precision * fall, (sizes[0] - sizes[1]) / 2
    solved = _solved(precision + gram, np.column_stack([design.T @ residuals, gram]))[0]
    drift = solved[:, 0]
    misfit = ((residuals - design @ drift) ** 2).sum() + drift @ precision @ drift
    pull, information = np.append(precision @ drift, 0), np.zeros((size + 1, size + 1))
    information[:size, :size] = precision @ solved[:, 1:]
    if size == 1 and gram[0, 0] > 0:
        lineup = _lineup_of_two(*names)
    else:
        lineup = Lineup(
            names,
            np.arange(size + 1) == size,
            np.append(np.diag(gram) / np.diag(precision), 1),
            np.column_stack([curvatures, np.ones(len(curvatures))]),
        )
    unchanged = math.log1p((misfit + count * floor**2) / scale)
    weight = (freedom + count) / (2 * stretch)
    for_the_noise = _LOG_CHANCES - count / (2 * stretch) * _LOG_RATIOS

    def parabola(variance: float) -> Parabola:
        return Parabola(pull / math.sqrt(variance * stretch), information)

    @functools.cache
    def after_jumps(parts: Parts, variance: float) -> tuple[float, float]:
        """The misfit that is left, over the old scale, and the price of the jumps."""
        left, log_size = misfit, 0.0
        if parts:
            spread = np.sqrt(lineup.weigh(parts, parabola(variance))[1])
            matrix = np.eye(size + 1) + information * (spread[:, None] * spread)
            jumps, log_size = _solved(matrix, spread * pull)
            left = max(misfit - (spread * pull) @ jumps, 0)
        return (left + count * floor**2) / scale, log_size / 2

    def weigh(parts: Parts, variance: float) -> Suspect:
        left, price = after_jumps(parts - {noise}, variance)
        score = lineup.log_weight(parts) - price - widening + weight * unchanged
        cause = lineup.cause(parts)
        if noise not in parts:
            return Suspect(float(score - weight * math.log1p(left)), cause)
        scores = for_the_noise - weight * np.log1p(left * _SHRINKS)
        best = scores.max()
        chances = np.exp(scores - best)
        total = chances.sum()
        # Kept coefficients are known in units of the noise, so a fall would sharpen them.
        if cause.variables is not None and (fall := -float(chances @ _LOG_RATIOS / total)) > 0.5:
            cause = cause._replace(slack=4.0 ** round(fall / math.log(4)))
        return Suspect(float(score + best + math.log(total)), cause)

    old, new = scale / freedom, max(misfit / count + floor**2, 1e-12 * scale / freedom)
    sets: dict[Parts, list[float]] = {frozenset([noise]): [new], lineup.everything: [old, new]}
    for variance in (old, new):
        parts = (lineup.likeliest(parabola(variance)) if size > 1 else lineup.everything) - {noise}
        parts |= {Part(follows[part.variable]) for part in parts if part.variable in follows}
        for each in [parts, parts | {noise}] if parts else ():
            sets.setdefault(each, [old, new] if noise in each else [old])
    if first_freedom > _KNOWN:
        sets = {parts - {noise}: [old] for parts in sets if parts - {noise}}
    return [
        max((weigh(parts, each) for each in variances), key=lambda suspect: suspect.score)
        for parts, variances in sets.items()
    ]
