"""Bayes' rule for a stack of normals and any likelihood, by Newton's method.

The rule of integration sets how far apart the nodes lie at which slopes are taken. No draws are
used, so a parameter that stands still gathers no Monte Carlo error.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from .._linalg import root_of, times, transposed
from .likelihood import SECANT, LogDensity
from .normal import Normal

LAPLACE = SECANT
"""The mode and the curvature there."""
GAUSS_HERMITE = math.sqrt(3)
"""Slopes averaged over the normal, as in variational inference. A filter needs that: a mode takes
a level that follows the data for a sign of little noise."""

_FIRST_NODES = 1e-3  # in standard deviations: none can tell yet how narrow the posterior is
_LEAST_PRECISION = 0.25  # as a share of the prior's
_LINE_SEARCH = np.array([16, 4, 2, 1, 0.5, 0.2, 0.05, 1e-2, 1e-3, 1e-4, 1e-6, 1e-9, 0])
_MOST_ITERATIONS = {LAPLACE: 40, GAUSS_HERMITE: 16}
_PATIENCE = 6  # iterations
_CLOSE, _TRUSTED, _NEGLIGIBLE = 0.05, 2.0, 12.0  # nats
_NODES, _WEIGHTS = (each[[2, 0, 1, 3, 4]] for each in np.polynomial.hermite_e.hermegauss(5))
_WEIGHTS = _WEIGHTS / _WEIGHTS.sum()
_BETWEEN_NODES = 0.25  # the least variance that they can tell


class Tilted(NamedTuple):
    """Normals times a likelihood."""

    log_evidence: np.ndarray
    normal: Normal
    """Over the places of each prior."""
    has_converged: bool = True


class _Expansion(NamedTuple):
    """Of the log posterior, over places."""

    is_valid: np.ndarray
    height: np.ndarray
    slope: np.ndarray
    precision: np.ndarray
    bends: np.ndarray
    """Along each axis, how the slopes' mean over the nodes differs from that at the centre."""
    excess: np.ndarray
    """The mean log-likelihood over the nodes, less what the curvature explains of it."""


def _expanded(
    likelihood: LogDensity, prior: Normal, place: np.ndarray, axes: np.ndarray
) -> _Expansion:
    """From nodes at the ends of the orthogonal columns of `axes`, weighted by Gauss-Hermite."""
    size, offsets = place.shape[1], transposed(axes)
    nodes = place[:, None] + np.concatenate([0 * place[:, None], offsets, -offsets], axis=1)
    values, slopes = likelihood.slopes(prior.at(nodes), prior.root @ axes)
    height, is_valid = values[:, 0] - np.vecdot(place, place) / 2, np.ones(len(place), dtype=bool)
    if not np.vdot(values, values) + np.vdot(slopes, slopes) < 1e200:  # seldom, and quick to see
        is_valid = np.abs(np.dstack([values, slopes])).max(axis=(1, 2)) < 1e100
        values[~is_valid], slopes[~is_valid] = 0, 0
    centre, ahead, behind = slopes[:, :1], slopes[:, 1 : 1 + size], slopes[:, 1 + size :]
    own, inverse = (behind - ahead) / 2, offsets / np.vecdot(offsets, offsets)[..., None]
    excess = (np.einsum("ij->i", values - values[:, :1]) + np.einsum("ijj->i", own)) / 6
    bends = (ahead + behind - 2 * centre) @ inverse / 6
    curvature = transposed(inverse) @ own @ inverse
    precision = np.eye(size) + (curvature + transposed(curvature)) / 2
    slope = (centre @ inverse)[:, 0] + bends.sum(axis=1) - place
    return _Expansion(is_valid, height, slope, precision, bends, excess)


def _root(precision: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of the covariance, with its log determinant."""
    values, axes = np.linalg.eigh(precision)
    values = np.minimum(np.maximum(np.abs(values), _LEAST_PRECISION), 1e24)
    return axes / np.sqrt(values)[:, None, :], -np.log(values).sum(axis=1) / 2


def _best_along(
    likelihood: LogDensity, prior: Normal, origin: np.ndarray, step: np.ndarray
) -> np.ndarray:
    tried = origin[:, None] + _LINE_SEARCH[:, None] * step[:, None]
    heights = likelihood(prior.at(tried)) - (tried**2).sum(axis=2) / 2
    return tried[np.arange(len(tried)), np.fmax(heights, -np.inf).argmax(axis=1)]


def _is_a_funnel(climb: list[tuple[float, float]]) -> bool:
    """From each iteration's height and log mass: the mode keeps rising, and holds ever less.

    So it goes where a location can fit the values exactly and a scale is free. No normal on the
    way up is like the posterior: each has a tail of scales that the data rule out.
    """
    heights, masses = zip(*climb, strict=True)
    most = masses.index(max(masses))
    return len(climb) - most > _PATIENCE and max(heights[most:]) > heights[most] + 1


@np.errstate(all="ignore")
def tilted(
    prior: Normal,
    likelihood: LogDensity,
    rule: float,
    log_weights: np.ndarray | float = 0.0,
    start: np.ndarray | None = None,
) -> Tilted:
    """`prior` is a stack, as (normals, size, directions), and `start` a place for each.

    A normal that its `log_weights` and its evidence make negligible is not followed to the end.
    """
    count, _, size = prior.root.shape
    place = np.zeros((count, size)) if start is None else start
    spread, radius = np.eye(size)[None], np.full(count, _FIRST_NODES)
    origin, step = 0 * place, place
    floor, volume, gain = np.full(count, -np.inf), np.full(count, np.inf), np.full(count, np.inf)
    # A mean may lie well below the mode, and its rule is only so exact in each direction.
    close, dip = (_CLOSE, 1.0) if rule == LAPLACE else (_CLOSE * size, 1 + size / 2)
    pace, climb = np.ones(count), list[tuple[float, float]]()
    is_done = np.zeros(count, dtype=bool)
    for iteration in range(_MOST_ITERATIONS[rule]):
        axes = spread * radius[:, None, None]
        if not is_done.any():
            here = _expanded(likelihood, prior, place, axes)
        else:  # under heavy tails, a few take far longer than the rest
            at = np.flatnonzero(~is_done)
            fresh = _expanded(likelihood, prior.among(at), place[at], axes[at])
            for whole, part in zip(here, fresh, strict=True):
                whole[at] = part
        earlier, (root, volume) = volume, _root(here.precision)
        white = times(transposed(root), here.slope)
        last, gain = gain, np.vecdot(white, white) / 2
        # Where a node is over a cliff, the excess is the difference of huge numbers, and the slope
        # is huge too. Where it means anything, it is small.
        excess = np.minimum(here.excess, size / (1 + gain))
        reached = np.where(here.is_valid, here.height + excess + volume, -np.inf)
        has_risen = here.height > floor
        is_on, weighted = here.is_valid & has_risen, reached + gain + log_weights
        error = np.maximum(gain / close, np.abs(volume - earlier) / (0.1 * size))
        best = np.where(is_on & (error < 1), weighted, -np.inf).max()
        # The less a normal counts, the less exact it need be.
        behind = np.maximum(best - weighted, 0) * (iteration > 1) if best > -np.inf else 0
        is_done = is_on & ((error < np.exp(behind / 2)) | (behind > _NEGLIGIBLE))
        is_done |= ~np.isfinite(here.height) & ~place.any(axis=1)
        if is_done.all() or iteration + 1 == _MOST_ITERATIONS[rule]:
            break
        if rule == LAPLACE:
            climb.append((float(here.height.max()), float(reached.max())))
            if _is_a_funnel(climb):
                return Tilted(np.full(count, -np.inf), Normal(place, root), False)
        is_on &= ~is_done
        # Where nodes fall outside the model's support, they are drawn in.
        radius = np.where(here.is_valid, np.where(radius == _FIRST_NODES, rule, radius), radius / 4)
        if rule == GAUSS_HERMITE and iteration > 1:  # averaged slopes can swing to and fro
            pace = np.where(gain > np.maximum(last / 2, _CLOSE), np.maximum(pace / 2, 0.25), pace)
        newton = times(root, white) * pace[:, None]
        origin = np.where(is_on[:, None], place, origin)
        step = np.where(is_on[:, None], newton, step)
        place = np.where(is_on[:, None], origin + step, place)
        spread = np.where(is_on[:, None, None], root, spread)
        floor = np.where(is_on, here.height + gain / 10 - dip, -np.inf)
        # A step that fell short is searched, and so is one of a long climb to a mode.
        is_climbing = is_on & (gain > _TRUSTED) & (rule == LAPLACE)
        if (at := np.flatnonzero(~has_risen | is_climbing)).size:
            place[at] = _best_along(likelihood, prior.among(at), origin[at], step[at])
            radius[~has_risen], volume[~has_risen], floor[at] = _FIRST_NODES, np.inf, -np.inf
    is_near = here.is_valid & (gain < _TRUSTED)
    mean = np.where(here.is_valid[:, None], place, 0)
    mean += np.where(is_near[:, None], times(root, white), 0)
    # Slopes that bend over the normal make the data less telling than their curvature says.
    root = _root(here.precision - 2 * transposed(here.bends) @ here.bends)[0]
    return Tilted(reached + np.where(is_near, gain, 0), Normal(mean, root), bool(is_near.all()))


def laplace(prior: Normal, likelihood: LogDensity, guess: np.ndarray | None = None) -> Tilted:
    """The same for one normal. Its mode is sought from a `guess` of the state."""
    start = None if guess is None else prior.place_of(guess)[None]
    fit = tilted(Normal(prior.mean[None], prior.root[None]), likelihood, LAPLACE, start=start)
    mean, root = fit.normal
    return Tilted(fit.log_evidence[0], Normal(mean[0], root[0]), fit.has_converged)


@functools.cache
def _cross(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes along each axis; and as (axes, nodes), which lie on each, with the centre first."""
    nodes = np.vstack([np.zeros(size), np.kron(np.eye(size), _NODES[1:, None])])
    others = np.arange(1, len(nodes)).reshape(size, -1)
    return nodes, np.column_stack([np.zeros(size, int), others])


@np.errstate(all="ignore")
def nested(prior: Normal, likelihood: LogDensity, log_weights: np.ndarray, outer: int) -> Tilted:
    """By quadrature along each of the first `outer` axes, with the rest integrated out.

    Those are scales. One value pins a level down only as far as its noise allows, and no normal
    over both can hold that.
    """
    if not outer:
        return tilted(prior, likelihood, GAUSS_HERMITE, log_weights)
    nodes, lines = _cross(outer)
    centres = Normal(prior.mean, prior.root[..., :outer]).at(nodes)
    roots, log_weights = (
        np.repeat(each, len(nodes), axis=0) for each in (prior.root[..., outer:], log_weights)
    )
    given = Normal(centres.reshape(len(roots), -1), roots)
    fit = tilted(given, likelihood, GAUSS_HERMITE, log_weights)
    logs, inner, covariances = (
        each.reshape(*centres.shape[:2], *each.shape[1:])
        for each in (fit.log_evidence, fit.normal.mean, fit.normal.covariance)
    )
    logs = np.where(logs > -np.inf, logs, -np.inf)
    places = np.concatenate([np.broadcast_to(nodes, (*logs.shape, outer)), inner], axis=2)
    centre = np.maximum(logs[:, :1], logs.max(axis=1, keepdims=True) - _NEGLIGIBLE)
    masses = _WEIGHTS * np.exp(logs[:, lines] - centre[..., None])
    totals = masses.sum(axis=2)
    weights, own = np.fmax(masses / totals[..., None], 0), places[:, lines]
    shifts = (weights[:, :, None] @ own)[:, :, 0]
    gaps = own - shifts[:, :, None]
    covariance = (transposed(gaps) * weights[:, :, None] @ gaps).sum(axis=1)
    covariance[:, outer:, outer:] += (
        np.einsum("iak,iakpq->ipq", weights, covariances[:, lines]) / outer
    )
    axes = np.arange(outer)
    covariance[:, axes, axes] = np.maximum(covariance[:, axes, axes], _BETWEEN_NODES)
    mean = shifts.sum(axis=1) - (outer - 1) * places[:, 0]
    # Scales that could each explain a value do not add up, and no mean exceeds its largest term.
    total = np.minimum(centre[:, 0] + np.log(totals).sum(axis=1), logs.max(axis=1))
    return Tilted(total, Normal(mean, root_of(covariance)))
