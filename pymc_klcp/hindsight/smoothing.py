"""Expand the likelihood around a path, choose how the state moves, smooth, and expand again."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.linalg import block_diag
from scipy.special import softmax

from .backward import Paths, sample
from .chain import Chain
from .dynamics import PULSE, Level, Settings, jumps_for, settings_for
from .sites import Site, sites_of
from .subject import Equation, Subject

_ROUGH_DRAWS = 48
_SETTLED = 0.15  # in standard deviations, by which a usual reading may still move
_OTHERS = np.array([0, 0.1, 1])
_MOST_GROUPS, _GROUP_WORK = 12, 2e4  # settings that are sampled side by side; and their numbers
_SLOPE = 0.1  # its prior variance, in that of a one-step error
_MOST_WORK = 3e5  # numbers in a mixture over all the settings


class Smoothed(NamedTuple):
    paths: Paths
    passing: np.ndarray
    """For each path, the variance that a period adds to the level for itself alone."""


def _chain(
    subject: Subject,
    sites: Sequence[Site | None],
    path: np.ndarray,
    odds: np.ndarray,
    is_strict: bool,
    tell: Callable[[], None],
) -> Chain:
    level, size = Level.of(subject, sites, path), len(subject.level)
    # The prior is normal only near the run's longest regime, and the series may start far off.
    gap = (path[0] - subject.prior.mean) * ~subject.held
    start = np.median(level.errors[:5]) * subject.level
    covariance = subject.prior.covariance + np.outer(gap, gap) + np.outer(start, start)
    return Chain(
        sites,
        np.array([instant.gap for instant in subject.instants]),
        odds,
        subject.equation(path),
        subject.level,
        subject.slope,
        subject.prior.mean,
        covariance,
        subject.given + np.zeros((size, size)),
        subject.learned + np.zeros((size, size)),
        level.unit,
        settings_for(subject, level, is_strict),
        *jumps_for(subject, level),
        True,
        tell,
    )


def _on_the_level(chain: Chain, path: np.ndarray) -> tuple[Chain, np.ndarray]:
    """The same with only the level and its scale free, and which kinds of jump are left.

    The rest stays on the path, which is close enough for choosing among many settings.
    """
    scales = [site.scale for site in chain.sites if site and site.scale is not None]
    basis = np.column_stack([chain.level, np.mean(scales, axis=0)] if scales else [chain.level])
    inverse = np.linalg.pinv(basis)
    rest, sites = path - path @ inverse.T @ basis.T, list[Site | None]()
    for site, state in zip(chain.sites, rest, strict=True):
        if site:
            rows, values, scale, offset = site
            site = Site(rows[:1] @ basis, values[:1] - rows[:1] @ state)
            if scale is not None:
                site = site._replace(scale=scale @ basis, offset=offset - scale @ state)
        sites.append(site)
    jumps = block_diag(inverse, 1) @ chain.jumps @ block_diag(inverse, 1).T
    own = np.diagonal(chain.jumps, 0, 1, 2)[:, :-1] @ (np.abs(basis).sum(axis=1) == 0) == 0
    is_left = own | (np.arange(len(jumps)) == len(jumps) - 1)
    return replace(
        chain,
        sites=sites,
        level=np.eye(len(inverse))[0],
        mean=inverse @ chain.mean,
        covariance=inverse @ chain.covariance @ inverse.T,
        given=inverse @ chain.given @ inverse.T,
        learned=0 * inverse @ inverse.T,
        jumps=jumps[is_left],
        shares=chain.shares[is_left],
    ), is_left


def _with_a_slope(chain: Chain) -> Chain:
    """Where the model has none, one more column lets the level's drift keep to a direction."""
    if chain.equation or not chain.settings.has_slope.any():
        return chain
    size, count = len(chain.level), len(chain.sites)
    slopes = np.tile(np.eye(size + 1), (count, 1, 1))
    slopes[:, :size, size] = np.outer(chain.gaps, chain.level)

    def longer(array: np.ndarray, *axes: int) -> np.ndarray:
        for axis in axes:
            array = np.insert(array, size, 0, axis)
        return array

    sites = [
        site
        and site._replace(
            rows=longer(site.rows, 1), scale=None if site.scale is None else longer(site.scale, 0)
        )
        for site in chain.sites
    ]
    return replace(
        chain,
        sites=sites,
        equation=Equation(slopes, np.zeros((count, size + 1)), np.broadcast_to(0.0, slopes.shape)),
        level=longer(chain.level, 0),
        slope=size,
        mean=longer(chain.mean, 0),
        covariance=block_diag(chain.covariance, _SLOPE * chain.unit),
        given=longer(chain.given, 0, 1),
        learned=longer(chain.learned, 0, 1),
        jumps=longer(chain.jumps, 1, 2),
    )


def _sampled(chain: Chain, each: int, rng: Generator) -> Paths:
    paths = sample(_with_a_slope(chain), each, rng)
    return paths._replace(states=paths.states[..., : len(chain.level)])


def _choose(chain: Chain, path: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each setting's probability, and the jumps of each kind to expect beside any one."""
    small, is_left = chain, np.ones(len(chain.shares), bool)
    if chain.equation is None:
        small, is_left = _on_the_level(chain, path)
    elif chain.jumps.size * 8 * len(chain.settings.prior) > _MOST_WORK:
        small = replace(
            chain, settings=chain.settings.taken(np.arange(len(chain.settings.prior))[:2])
        )
    logs, counts = _with_a_slope(small).evidence()
    weights, shares = softmax(logs + np.log(small.settings.prior)), chain.shares.copy()
    # A change must not make itself likelier.
    for own in np.split(counts, [PULSE + 1], axis=1):
        own *= 1 - 1 / np.maximum(own.sum(axis=1, keepdims=True), 1)
    shares[is_left] += weights @ counts
    return weights, shares


def _taken(chain: Chain, which: np.ndarray, others: np.ndarray) -> Settings:
    return chain.settings.taken(which)._replace(others=_OTHERS[others])


def _weigh_others(chain: Chain, best: int) -> np.ndarray:
    """The run may have taken a step in an element for its drift, so that is put to the test."""
    if not chain.learned.any():
        return np.ones(1)
    settings = _taken(chain, np.full(len(_OTHERS), best), np.arange(len(_OTHERS)))
    return softmax(_with_a_slope(replace(chain, settings=settings)).evidence()[0])


def _strata(weights: np.ndarray, count: int) -> np.ndarray:
    """So many indices, each as often as its weight has it."""
    order = np.argsort(-weights)
    return order[np.searchsorted(weights[order].cumsum(), (np.arange(count) + 0.5) / count)]


def _moved(
    old: Sequence[Site | None], new: Sequence[Site | None], path: np.ndarray, sds: np.ndarray
) -> float:
    """How much the readings differ at this path: in their scores, and in the level's precision."""

    def facts(site: Site, state: np.ndarray) -> np.ndarray:
        rows, errors = site.rows * sds, site.values - site.rows @ state
        sd = 1 if site.scale is None else np.exp(site.scale @ state - site.offset)
        rows[0], errors[0] = rows[0] / sd, errors[0] / sd
        return np.append(np.arcsinh(errors @ rows), np.log(np.abs(rows[0]).sum() + 1e-300))

    gaps = [
        facts(was, state) - facts(now, state)
        for was, now, state in zip(old, new, path, strict=True)
        if was and now
    ]
    return float(np.sqrt(np.mean(np.square(gaps).max(axis=1)))) if gaps else 0.0


@np.errstate(all="ignore")
def smoothed(
    subject: Subject,
    odds: np.ndarray,
    is_strict: bool,
    draws: int,
    rng: Generator,
    tell: Callable[[], None],
    most_rounds: int = 5,
) -> Smoothed:
    """`odds` are as for `Chain`, and `tell` is called for each instant of each pass."""
    likelihoods = [subject.likelihood(each) if each.size else None for each in subject.instants]
    path, sites = subject.guess, sites_of(subject, likelihoods, subject.guess, tell)
    for _ in range(most_rounds):
        chain = _chain(subject, sites, path, odds, is_strict, tell)
        weights, shares = _choose(chain, path)
        chain = replace(chain, shares=shares, learns=False)
        others = _weigh_others(chain, int(weights.argmax()))
        rough = replace(
            chain, settings=_taken(chain, weights.argmax()[None], others.argmax()[None])
        )
        path = _sampled(rough, _ROUGH_DRAWS, rng).states.mean(axis=0)
        old, sites = sites, sites_of(subject, likelihoods, path, tell)
        if _moved(old, sites, path, subject.sds) < _SETTLED:
            break
    groups = int(np.clip((_GROUP_WORK / chain.jumps.size) ** 0.5, 1, _MOST_GROUPS))
    pairs = np.array([_strata(weights, groups), rng.permutation(_strata(others, groups))])
    settings = _taken(chain, *(pairs if np.ptp(pairs, axis=1).any() else pairs[:, :1]))
    each = -(-draws // len(settings.prior))
    chain = replace(chain, sites=sites, equation=subject.equation(path), settings=settings)
    return Smoothed(_sampled(chain, each, rng), settings.noise.repeat(each))
