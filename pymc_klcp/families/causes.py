"""The likely causes of a change in a regression, in closed form."""

import math

import numpy as np

from ..gaussian.causes import BayesFactor, Elements, Part, Parts
from ..transfer.maps import Reset
from .gaussian import Gaussian, noise_prior, noise_step


def regression_causes(
    sizes: dict[str, int],
    state: Gaussian,
    own: Gaussian,
    design: np.ndarray,
    residuals: np.ndarray,
    usual: np.ndarray,
    times: np.ndarray,
    dispersion: float,
    follows: dict[str, str],
    is_one_period: bool,
) -> list[Reset]:
    """The last of `sizes` is the noise, and `own` is the user's prior.

    `usual` holds the mean squares of the design in some ordinary periods, at these `times`.
    A variable that `follows` another does not move without it.
    """
    (count, size), variance = design.shape, state.scale[0, 0] / state.freedom
    gram, noise = design.T @ design, frozenset([Part(list(sizes)[-1])])
    solved = np.linalg.solve(state.precision + gram, np.column_stack([design.T @ residuals, gram]))
    score, information = np.append(state.precision @ solved[:, 0], 0), np.zeros((size + 1,) * 2)
    information[:size, :size] = state.precision @ solved[:, 1:]
    misfit = ((residuals - design @ solved[:, 0]) ** 2).sum() + score[:size] @ solved[:, 0]
    spreads = np.sqrt(np.diag(np.linalg.inv(own.precision)) * variance)
    priors = own.mean[:, 0] + np.outer([-1, 0, 1], spreads)
    squares = np.vstack([np.diag(gram) / count, usual])
    elements = Elements(
        sizes,
        np.arange(size + 1) == size,
        np.column_stack([squares / variance, np.full(len(squares), 2)]),
        times,
        np.append(state.mean[:, 0], math.log(variance) / 2),
        np.append(variance / np.diag(state.precision), 0.5 / state.freedom),
        np.column_stack([priors, noise_prior(own.scale[0, 0], own.freedom)]),
        is_one_period=is_one_period,
    )
    units = elements.units

    def quadratic(variance: float) -> BayesFactor:
        by = units / (variance * dispersion)
        return BayesFactor(score * by, information * np.outer(units, by))

    def with_followers(parts: Parts) -> Parts:
        return parts | {Part(follows[each.variable]) for each in parts if each.variable in follows}

    def with_noise(parts: Parts, estimates: np.ndarray) -> Reset:
        left = misfit - 2 * score @ estimates + estimates @ information @ estimates
        freedom = count - min(np.count_nonzero(estimates), count)
        step, log_weight = noise_step(left + freedom * state.floor**2, freedom, variance)
        sds, estimates = elements.steps(parts, quadratic(variance * math.exp(2 * step)))
        sds[size], estimates[size] = 1.0, step
        reset = elements.reset(parts | noise, sds, estimates, old)
        return reset._replace(log_weight=reset.log_weight + log_weight)

    old, is_location = quadratic(variance), ~elements.is_scale
    sets = [elements.likeliest(old, allowed) for allowed in (elements.is_level, is_location)]
    sets += [elements.bend(sets[0]), elements.joined(*sets)]
    steps = {parts: elements.steps(parts, old) for parts in map(with_followers, sets) if parts}
    resets = [elements.reset(parts, *each, old) for parts, each in steps.items()]
    # Under the old noise, a rise would make every coefficient seem to have moved.
    sets += [elements.likeliest(quadratic(max(misfit / count, variance)), is_location)]
    for parts in dict.fromkeys(
        [frozenset(), *map(with_followers, sets), elements.everything - noise]
    ):
        if elements.is_informed[size]:
            resets.append(with_noise(parts, (steps.get(parts) or elements.steps(parts, old))[1]))
    return resets
