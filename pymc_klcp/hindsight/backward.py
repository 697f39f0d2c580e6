"""Paths drawn backwards through a filtered mixture (Kitagawa, 1994; Fearnhead, 2006).

The filter has merged the ages of its jumps. Each one's exact place is found again, from the state
that comes after it.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from .._linalg import root_of, times, transposed
from .chain import TINY, Chain, Mixture
from .dynamics import PULSE

_STORED = 2**23  # numbers


class Paths(NamedTuple):
    """Arrays are over (draws, instants)."""

    states: np.ndarray
    """With the departure added to the level."""
    has_jumped: np.ndarray
    probabilities: np.ndarray
    """Of a jump before each instant."""


def sample(chain: Chain, each: int, rng: Generator) -> Paths:
    """So many under each setting."""
    mixtures, count, size = _filtered(chain), len(chain.sites), len(chain.level)
    last = next(mixtures)
    states = np.empty((count, len(last.weights), each, size + 1))
    states[-1] = _drawn(last, _choice(last.weights[..., None].repeat(each, axis=2), rng), rng)
    has_jumped, probabilities = np.zeros(states.shape[:-1], bool), np.zeros(count)
    for at, mixture in zip(range(count - 1, 0, -1), mixtures, strict=True):
        chain.tell()
        earlier = _before(chain, mixture, states[at], at, rng)
        states[at - 1], has_jumped[at], probabilities[at] = earlier
    felt = states[..., :-1]
    felt += states[..., -1:] * chain.level
    return Paths(
        felt.reshape(count, -1, size).swapaxes(0, 1), has_jumped.reshape(count, -1).T, probabilities
    )


def _filtered(chain: Chain) -> Iterator[Mixture]:
    """From the last. Few are stored, and the rest are worked out again from those."""
    count = len(chain.sites)
    length = max(_STORED // chain.first().covariances.size, math.isqrt(count))

    def block(first: int, mixture: Mixture | None) -> list[Mixture]:
        ats = range(first, min(first + length, count))
        return [mixture := chain.next(mixture, at)[0] for at in ats]

    starts: dict[int, Mixture | None] = {0: None}
    for first in range(length, count, length):
        starts[first] = block(first - length, starts[first - length])[-1]
    for first in reversed(starts):
        yield from reversed(block(first, starts[first]))


def _before(
    chain: Chain, mixture: Mixture, states: np.ndarray, at: int, rng: Generator
) -> tuple[np.ndarray, np.ndarray, float]:
    """The states at the instant before, whether each has changed since, and the chance of it."""
    is_used = (mixture.weights > 10 * TINY).any(axis=0)  # the others have just been merged
    mixture = Mixture(*[each[:, is_used] for each in mixture])
    ahead, (slopes, shift, fresh) = chain.ahead(mixture, at), chain.step(at)
    born, known = chain.born(ahead, at), mixture.weights.shape[1]
    both = Mixture(*[np.concatenate(each, axis=1) for each in zip(ahead, born, strict=True)])
    chances, whiten = _responsibilities(both, states)
    kinds = _choice(chances, rng) - known
    own, moved = np.minimum(kinds, -1) + known, states - shift
    earlier = _given(mixture, own, moved, slopes, fresh, whiten, rng)
    for group, kind in sorted(set(zip(np.nonzero(kinds >= 0)[0], kinds[kinds >= 0], strict=True))):
        one, which = slice(group, group + 1), np.flatnonzero(kinds[group] == kind)
        old, wider = (Mixture(*[each[one] for each in whole]) for whole in (mixture, ahead))
        step = chain.jumps[kind]
        wider = wider._replace(covariances=wider.covariances + step)
        weights, whiten = _responsibilities(wider, states[one, which])
        earlier[one, which] = _given(
            old,
            _choice(weights, rng),
            moved[one, which],
            slopes[one],
            fresh[one] + step,
            whiten,
            rng,
        )
    return earlier, kinds > PULSE, float(chances[:, known + PULSE + 1 :].sum(axis=1).mean())


def _given(
    mixture: Mixture,
    own: np.ndarray,
    later: np.ndarray,
    slopes: np.ndarray,
    steps: np.ndarray,
    whiten: np.ndarray,
    rng: Generator,
) -> np.ndarray:
    """By Matheron's rule: draw a state and its step afresh, then correct it by their miss."""
    earlier, noise = _drawn(mixture, own, rng), rng.standard_normal(later.shape)
    misses = later - earlier @ transposed(slopes) - noise @ transposed(_loose_root(steps))
    pulls = _each(transposed(whiten), own, _each(whiten, own, misses))
    return earlier + _each(mixture.covariances, own, pulls @ slopes)


def _drawn(mixture: Mixture, own: np.ndarray, rng: Generator) -> np.ndarray:
    means = mixture.means[np.arange(len(own))[:, None], own]
    return means + _each(root_of(mixture.covariances), own, rng.standard_normal(means.shape))


def _loose_root(covariances: np.ndarray) -> np.ndarray:
    """Of matrices that may be singular."""
    scale = np.sqrt(np.diagonal(covariances, 0, -1, -2))[..., None]
    ones = np.where(scale > 0, scale, 1)
    unit = covariances / ones / transposed(ones) + 1e-12 * np.eye(scale.shape[-2])
    return scale * root_of(unit)


def _responsibilities(mixture: Mixture, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As (settings, hypotheses, states); and what whitens each hypothesis."""
    roots = root_of(mixture.covariances)
    whiten, centre = np.linalg.inv(roots), states[:, :1]
    white = whiten.reshape(len(states), -1, states.shape[-1]) @ transposed(states - centre)
    white = (
        white.reshape(*mixture.means.shape, -1) - times(whiten, mixture.means - centre)[..., None]
    )
    logs = np.log(mixture.weights) - np.log(np.diagonal(roots, 0, -1, -2)).sum(axis=-1)
    logs = logs[..., None] - np.einsum("shdn,shdn->shn", white, white) / 2
    chances = np.exp(logs - logs.max(axis=1, keepdims=True))
    return chances / chances.sum(axis=1, keepdims=True), whiten


def _choice(chances: np.ndarray, rng: Generator) -> np.ndarray:
    """A hypothesis for each state, from (settings, hypotheses, states)."""
    edges = chances.cumsum(axis=1)
    return (rng.uniform(size=edges[:, -1:].shape) * edges[:, -1:] > edges).sum(axis=1)


def _each(matrices: np.ndarray, own: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Each vector, of (settings, states, size), times the matrix of its own hypothesis."""
    if vectors.shape[-1] < 16:
        return np.einsum("snij,snj->sni", matrices[np.arange(len(own))[:, None], own], vectors)
    result = np.empty(vectors.shape)
    for group, each in enumerate(own):
        for hypothesis in np.unique(each):
            which = each == hypothesis
            result[group, which] = vectors[group, which] @ matrices[group, hypothesis].T
    return result
