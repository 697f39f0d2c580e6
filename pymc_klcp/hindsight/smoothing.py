"""Expand the likelihood around a path, choose how the state moves, smooth, and expand again."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.special import softmax

from .backward import Paths, sample
from .chain import Chain
from .columns import on_the_level, with_a_slope
from .dynamics import PULSE, Level, Settings, jumps_for, settings_for
from .sites import Site, sites_of
from .subject import Subject

_ROUGH_DRAWS = 48
_SETTLED = 0.15  # in standard deviations, by which a usual reading may still move
_OTHERS = np.array([0, 0.1, 1])  # the factors that are tried on the other elements' drift
_MOST_GROUPS, _GROUP_WORK = 12, 2e4  # settings that are sampled side by side; and their numbers
_MOST_WORK = 4e4  # numbers for each age of a jump, over all the settings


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


def _sampled(chain: Chain, each: int, rng: Generator) -> Paths:
    paths = sample(with_a_slope(chain), each, rng)
    return paths._replace(states=paths.states[..., : len(chain.level)])


def _choose(chain: Chain, path: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each setting's probability, and the jumps of each kind to expect beside any one."""
    small, is_left = chain, np.ones(len(chain.shares), bool)
    if chain.equation is None:
        small, is_left = on_the_level(chain, path)
    elif len(chain.settings.prior) > max(_MOST_WORK / chain.jumps.size, 2):
        small = replace(chain, settings=chain.settings.taken(np.arange(2)))  # which stand still
    logs, counts = with_a_slope(small).evidence()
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
    return softmax(with_a_slope(replace(chain, settings=settings)).evidence()[0])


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
            chain, settings=_taken(chain, *np.array([[weights.argmax()], [others.argmax()]]))
        )
        path = _sampled(rough, _ROUGH_DRAWS, rng).states.mean(axis=0)
        old, sites = sites, sites_of(subject, likelihoods, path, tell)
        if _moved(old, sites, path, subject.sds) < _SETTLED:
            break
    groups = int(np.clip((_GROUP_WORK / chain.jumps.size) ** 0.5, 1, _MOST_GROUPS))
    pairs = np.array([_strata(weights, groups), rng.permutation(_strata(others, groups))])
    are_alike = (pairs == pairs[:, :1]).all()
    settings = _taken(chain, *(pairs[:, :1] if are_alike else pairs))
    each = -(-draws // len(settings.prior))
    chain = replace(chain, sites=sites, equation=subject.equation(path), settings=settings)
    return Smoothed(_sampled(chain, each, rng), settings.noise.repeat(each))
