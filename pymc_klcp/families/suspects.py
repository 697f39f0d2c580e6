"""The likely causes of a change in a regression, in closed form."""

import functools

import numpy as np

from ..transfer.culprits import Lineup, Parabola, Part, Parts, Suspect
from .gaussian import Gaussian

_KNOWN = 1000  # degrees of freedom, beyond which a prior declares the noise to be known
_LOG_RATIOS = np.sinh(np.linspace(-4.4, 4.4, 89))  # of the new variance to the old
_CHANCES = np.gradient(np.arctan(_LOG_RATIOS / 2))
_LOG_CHANCES = np.log(_CHANCES / _CHANCES.sum())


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
    solved = np.linalg.solve(precision + gram, np.column_stack([design.T @ residuals, gram]))
    drift = solved[:, 0]
    misfit = ((residuals - design @ drift) ** 2).sum() + drift @ precision @ drift
    pull, information = np.append(precision @ drift, 0), np.zeros((size + 1, size + 1))
    information[:size, :size] = precision @ solved[:, 1:]
    lineup = Lineup(
        names,
        np.arange(size + 1) == size,
        np.append(np.diag(gram) / np.diag(precision), 1),
        np.column_stack([curvatures, np.ones(len(curvatures))]),
    )

    def parabola(variance: float) -> Parabola:
        return Parabola(pull / np.sqrt(variance * stretch), information)

    def fit(left: float, log_ratio: np.ndarray | float) -> np.ndarray:
        growth = np.log1p((left + count * floor**2) / scale * np.exp(-log_ratio))
        return -(count * log_ratio + (freedom + count) * growth) / 2

    @functools.cache
    def widths(parts: Parts, variance: float) -> np.ndarray:
        return lineup.weigh(parts, parabola(variance))[1]

    def weigh(parts: Parts, variance: float) -> Suspect:
        variances = widths(parts - {noise}, variance)
        spread = np.sqrt(variances)
        matrix = np.eye(size + 1) + information * np.outer(spread, spread)
        left = max(misfit - (spread * pull) @ np.linalg.solve(matrix, spread * pull), 0)
        score = lineup.log_weight(parts) - np.linalg.slogdet(matrix)[1] / 2
        score -= fit(misfit, 0.0) / stretch + widening
        cause = lineup.cause(parts)
        if noise not in parts:
            return Suspect(float(score + fit(left, 0.0) / stretch), cause)
        scores = fit(left, _LOG_RATIOS) / stretch + _LOG_CHANCES
        # Kept coefficients are known in units of the noise, so a fall would sharpen them.
        chances = np.exp(scores - scores.max())
        fall = -float(chances @ _LOG_RATIOS / chances.sum())
        if cause.variables is not None and fall > 0.5:
            cause = cause._replace(slack=4.0 ** round(fall / np.log(4)))
        return Suspect(float(score + scores.max() + np.log(chances.sum())), cause)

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
