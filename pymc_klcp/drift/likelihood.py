"""One period's likelihood as a function of the state, and Bayes' rule for many normals at once."""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._linalg import root_of, times, transposed
from ..data.period import Period
from ..samplers.shears import Shear

_ROOT_3 = math.sqrt(3)  # where the three-point Gauss-Hermite rule has its nodes
_STEP = 1e-4  # in standard deviations
_UNSEEN = 1e-7  # a direction's share of the gradients
_LEAST_PRECISION = 0.25  # as a share of the prior's
_LINE_SEARCH = np.array([2, 1, 0.5, 0.2, 0.05, 1e-2, 1e-3, 1e-4, 1e-6, 1e-9, 0])
_MOST_ITERATIONS = 40
_NEGLIGIBLE = 12.0  # nats
_NODES, _WEIGHTS = (each[[2, 0, 1, 3, 4]] for each in np.polynomial.hermite_e.hermegauss(5))
_WEIGHTS = _WEIGHTS / _WEIGHTS.sum()
_BETWEEN_NODES = 0.25  # the least variance that they can tell


class Likelihood:
    """Of some periods that share one state. States may have any leading axes."""

    def __init__(self, graph: Any, periods: Sequence[Period], shear: Shear | None) -> None:
        self._blocks, self._shear = graph.blocks(periods), shear
        self._has_gradient = bool(graph.likelihood.gradient)
        self.size = sum(block.size for block in self._blocks)

    def _points(self, states: np.ndarray) -> np.ndarray:
        flat = states.reshape(-1, states.shape[-1])
        return self._shear.back(flat) if self._shear else flat

    def __call__(self, states: np.ndarray) -> np.ndarray:
        points = self._points(states)
        total = sum(block.log_likelihood(points) for block in self._blocks)
        return np.reshape(total, states.shape[:-1])

    def slopes(self, states: np.ndarray, axes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Values, and slopes along the columns of `axes`, for states as (..., points, size)."""
        if not self._has_gradient:
            steps = _STEP * transposed(axes)[..., None, :, :]
            steps = np.concatenate([steps, -steps], axis=-2)
            ahead, behind = np.split(self(states[..., None, :] + steps), 2, axis=-1)
            return (ahead[..., 0] + behind[..., 0]) / 2, (ahead - behind) / (2 * _STEP)
        points = self._points(states)
        parts = zip(*[block.gradient(points) for block in self._blocks], strict=True)
        values, slopes = (functools.reduce(np.add, each) for each in parts)
        slopes = self._shear.slopes(points, slopes) if self._shear else slopes
        return np.reshape(values, states.shape[:-1]), np.reshape(slopes, states.shape) @ axes

    def scorer(self, states: np.ndarray) -> "Scorer":
        return Scorer(self._blocks, self._points(states), self._points)

    def seen(
        self,
        mean: np.ndarray,
        covariance: np.ndarray,
        first: np.ndarray,
        held: np.ndarray | None = None,
    ) -> tuple[np.ndarray, int]:
        """As rows, the combinations of the state on which the data bear, near this normal.

        Those of the columns marked as `first` lead, and their number is given too. Columns that
        are `held` take no part.
        """
        order, count = np.argsort(~first, kind="stable"), int(first.sum())
        root = np.empty_like(covariance)
        root[order] = root_of(covariance[order][:, order])
        whiten = np.linalg.inv(root)
        if held is None and len(mean) - count <= 1 >= count:
            return whiten, count
        slopes = self.slopes(np.vstack([mean, mean + 0.3 * root.T]), root)[1]
        if not np.isfinite(slopes).all():
            return whiten, count
        if held is not None:
            slopes = (slopes @ whiten * ~held) @ root
        leading = _basis((slopes @ whiten * first) @ root)[:count]
        others = slopes - slopes @ leading.T @ leading
        others = _basis(others, np.abs(slopes).max())
        if not len(others):  # a filter needs some direction to meet the likelihood in
            others = _basis(np.eye(len(mean)) - leading.T @ leading)[:1]
        return np.vstack([leading, others]) @ whiten, len(leading)


def _basis(rows: np.ndarray, scale: float = 0.0) -> np.ndarray:
    _, sizes, axes = np.linalg.svd(rows, full_matrices=False)
    return axes[: np.count_nonzero(sizes > _UNSEEN * max(sizes[0], scale))]


class Scorer:
    """The log-likelihoods of the data, and of replicates, at some fixed states."""

    def __init__(self, blocks: list, points: np.ndarray, as_points: Any) -> None:
        self._parts, self._as_points = [(b, b.scorer(points)) for b in blocks], as_points

    def observed(self) -> np.ndarray:
        return np.sum([score(block.observed) for block, score in self._parts], axis=0)

    def replicated(self, states: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        points = self._as_points(states)
        return np.sum([score(block.simulate(points, rng)) for block, score in self._parts], axis=0)


class Tilted(NamedTuple):
    """Normals times the likelihood, each in the coordinates in which it was a standard normal."""

    log_evidence: np.ndarray
    mean: np.ndarray
    covariance: np.ndarray


def _normal(precision: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A root of the covariance, and its log determinant."""
    values, axes = np.linalg.eigh(precision)
    values = np.minimum(np.maximum(np.abs(values), _LEAST_PRECISION), 1e24)
    return axes / np.sqrt(values)[:, None, :], -np.log(values).sum(axis=1) / 2


@np.errstate(all="ignore")
def tilted(
    likelihood: Likelihood, means: np.ndarray, roots: np.ndarray, log_weights: np.ndarray
) -> Tilted:
    """For normals with these means, and `roots` as (normals, size, directions seen).

    Newton's method runs on slopes that are averaged over the normal, as in variational inference.
    A mode would not do: it takes a level that follows the data for a sign of little noise. No draws
    are used, so a parameter that stands still gathers no Monte Carlo error.
    """
    count, _, size = roots.shape
    eye, place = np.eye(size), np.zeros((count, size))
    spread, shrink = np.tile(eye, (count, 1, 1)), np.full(count, 1e-3)
    origin, step, floor, volume = place, place, np.full(count, -np.inf), np.full(count, np.inf)
    for iteration in range(_MOST_ITERATIONS):
        axes = spread * shrink[:, None, None]
        nodes = _ROOT_3 * transposed(axes)
        nodes = place[:, None] + np.concatenate([0 * place[:, None], nodes, -nodes], axis=1)
        values, slopes = likelihood.slopes(means[:, None] + nodes @ transposed(roots), roots)
        height = values[:, 0] - (place**2).sum(axis=1) / 2
        is_valid = (np.abs(values).max(axis=1) < 1e100) & (np.abs(slopes).max(axis=(1, 2)) < 1e100)
        if not is_valid.all():
            values[~is_valid], slopes[~is_valid] = 0, 0
        ahead, behind = slopes[:, 1 : 1 + size], slopes[:, 1 + size :]
        bends = (ahead + behind - 2 * slopes[:, :1]) / 6
        pull = slopes[:, 0] + bends.sum(axis=1) - place
        curvature = np.linalg.solve(transposed(axes), (behind - ahead) / (2 * _ROOT_3))
        precision = eye + (curvature + transposed(curvature)) / 2
        earlier, (basis, volume) = volume, _normal(precision)
        white = times(transposed(basis), pull)
        gain = (white**2).sum(axis=1) / 2
        # The mean log-likelihood over the nodes, less what the curvature explains of it.
        excess = (values[:, 1:] - values[:, :1]).sum(axis=1) / 6
        excess += (curvature @ axes * axes).sum(axis=(1, 2)) / 2
        # Far out, that is the difference of huge numbers. Where it means anything, it is small.
        reached = np.where(is_valid, height + np.minimum(excess, size) + volume, -np.inf)
        evidence = reached + gain
        is_lost = ~(height >= floor)
        is_done = is_valid & ~is_lost & (gain < 0.05) & (np.abs(volume - earlier) < 0.1 * size)
        best = np.where(is_done, evidence + log_weights, -np.inf).max()
        is_done |= (
            ~is_lost & is_valid & (iteration > 1) & (evidence + log_weights < best - _NEGLIGIBLE)
        )
        is_hopeless = ~np.isfinite(height) & ~place.any(axis=1)
        if (
            is_done | is_hopeless | (log_weights == -np.inf)
        ).all() or iteration + 1 == _MOST_ITERATIONS:
            break
        is_on = is_valid & ~is_lost
        # Where nodes fall outside the model's support, smaller ones make this Laplace's method.
        shrink = np.where(is_on & (shrink == 1e-3), 1.0, np.where(is_valid, shrink, shrink / 4))
        origin = np.where(is_on[:, None], place, origin)
        step = np.where(is_on[:, None], times(basis, white) * (1 if iteration < 6 else 0.5), step)
        floor = np.where(is_on, height + gain / 10 - 1, -np.inf)
        place = np.where(is_on[:, None], origin + step, place)
        spread = np.where(is_on[:, None, None], basis, spread)
        if (lost := np.flatnonzero(is_lost)).size:
            tried = origin[lost, None] + _LINE_SEARCH[:, None] * step[lost, None]
            heights = likelihood(means[lost, None] + tried @ transposed(roots[lost]))
            heights = np.nan_to_num(heights - (tried**2).sum(axis=2) / 2, nan=-np.inf)
            place[lost] = tried[np.arange(len(lost)), heights.argmax(axis=1)]
            shrink[lost], volume[lost] = 1e-3, np.inf
    # Slopes that bend over the normal make the data less telling than their curvature says.
    root = _normal(precision - 2 * transposed(bends) @ bends)[0]
    moved = np.where((is_valid & (gain < 2))[:, None], times(basis, white), 0)
    evidence = np.where(gain < 2, evidence, reached)
    return Tilted(evidence, np.where(is_valid[:, None], place + moved, 0), root @ transposed(root))


@np.errstate(all="ignore")
def nested(
    likelihood: Likelihood,
    means: np.ndarray,
    roots: np.ndarray,
    log_weights: np.ndarray,
    outer: int,
) -> Tilted:
    """The same, by quadrature along each of the first `outer` axes, with the rest integrated out.

    Those are scales. One value pins a level down only as far as its noise allows, and no normal
    over both can hold that.
    """
    if not outer:
        return tilted(likelihood, means, roots, log_weights)
    nodes = np.vstack([np.zeros(outer), np.kron(np.eye(outer), _NODES[1:, None])])
    centres = means[:, None] + nodes @ transposed(roots[..., :outer])
    repeated = (np.repeat(each, len(nodes), axis=0) for each in (roots[..., outer:], log_weights))
    fits = tilted(likelihood, centres.reshape(-1, means.shape[1]), *repeated)
    logs, inner, covariances = (each.reshape(*centres.shape[:2], *each.shape[1:]) for each in fits)
    logs = np.where(logs > -np.inf, logs, -np.inf)
    places = np.concatenate([np.broadcast_to(nodes, (*logs.shape, outer)), inner], axis=2)
    # As (normals, axes, nodes). Each axis has the centre first.
    lines = np.column_stack([np.zeros(outer, int), np.arange(1, len(nodes)).reshape(outer, -1)])
    centre = np.maximum(logs[:, :1], logs.max(axis=1, keepdims=True) - _NEGLIGIBLE)
    masses = _WEIGHTS * np.exp(logs[:, lines] - centre[..., None])
    totals = masses.sum(axis=2)
    weights, own = np.nan_to_num(masses / totals[..., None]), places[:, lines]
    shifts = (weights[..., None] * own).sum(axis=2)
    gaps = own - shifts[:, :, None]
    covariance = (transposed(gaps) * weights[:, :, None] @ gaps).sum(axis=1)
    covariance[:, outer:, outer:] += (
        np.einsum("iak,iakpq->ipq", weights, covariances[:, lines]) / outer
    )
    axes = np.arange(outer)
    covariance[:, axes, axes] = np.maximum(covariance[:, axes, axes], _BETWEEN_NODES)
    mean = shifts.sum(axis=1) - (outer - 1) * places[:, 0]
    return Tilted(centre[:, 0] + np.log(totals).sum(axis=1), mean, covariance)
