"""The Gaussian approximation at the mode, by Newton's method on batched gradients."""

from dataclasses import replace

import numpy as np

from .cloud import Cloud, effective_size
from .targets import StudentProposal, Target

_LINE_SEARCH = 2.0 ** np.arange(6, -24, -1)
_STEP, _SECANT = 1e-3, 0.3


def slopes_at(target: Target, points: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """Gradients in units of `scale`, by differences if the model has none."""
    if target.has_gradient:
        return target.gradient(points)[1] * scale
    offsets = _STEP * np.diag(scale)
    slopes = [target(point + offsets) - target(point - offsets) for point in points]
    return np.nan_to_num(np.array(slopes) / (2 * _STEP), posinf=0, neginf=0)


def curvature_at(
    target: Target, point: np.ndarray, root: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The gradient, and minus the Hessian by differences over a part of this covariance root.

    That smooths a kink, where a tiny step would find no curvature at all.
    """
    size, scale, basis = len(point), np.linalg.norm(root, axis=1), _SECANT * root
    slopes = slopes_at(target, np.vstack([point, point + basis.T, point - basis.T]), scale) / scale
    curvature = np.linalg.solve(basis.T, (slopes[1 + size :] - slopes[1 : 1 + size]) / 2)
    return slopes[0], (curvature + curvature.T) / 2


def approximate(
    target: Target, point: np.ndarray, scale: np.ndarray, freedom: float, iterations: int = 150
) -> StudentProposal | None:
    """The approximation near `point`, or None if there is no proper peak to be found."""
    for _ in range(iterations):
        slope, curvature = curvature_at(target, point, np.diag(scale) * _STEP / _SECANT)
        diagonal = np.abs(np.diag(curvature)) * scale**2
        scale = scale * np.clip(diagonal, 1e-6, 1e12) ** -0.5
        slope, curvature = slope * scale, curvature * np.outer(scale, scale)
        if not np.abs(curvature).max() < 1e30:
            return None
        values, vectors = np.linalg.eigh(curvature)
        step = vectors @ (vectors.T @ slope / np.maximum(np.abs(values), 1e-10))
        if slope @ step < 1e-3 and (diagonal > 0.01).all() and (diagonal < 100).all():
            root = scale[:, None] * vectors / np.sqrt(np.abs(values))
            is_peak = values[0] > 1e-10 and _falls_away(target, point, root)
            return StudentProposal(point, root, freedom) if is_peak else None
        candidates = point + np.append(_LINE_SEARCH, 0)[:, None] * (scale * step)
        point = candidates[np.argmax(target(candidates))]
    return None


def _falls_away(target: Target, point: np.ndarray, root: np.ndarray) -> bool:
    far = np.vstack([point, point + 1000 * root.T, point - 1000 * root.T])
    density = target(far)
    return bool(np.isfinite(density[0]) and (density[1:] < density[0] - 5).all())


def laplace_cloud(target: Target, near: Cloud, rng: np.random.Generator) -> Cloud | None:
    """Draws from the approximation, corrected by importance weights where those can be trusted."""
    count, size = near.points.shape
    middle = np.median(near.points, axis=0)
    proposal = approximate(target, middle, spread_of(near.points), freedom=30 + 10 * size)
    if proposal is None:
        return None
    points = proposal.draw(count, rng)
    cloud = Cloud.of(points).reweighted(target(points) - proposal(points))
    useful = effective_size(cloud.log_weights) / count
    if useful >= 0.3:
        return cloud
    problem = (
        f"the Laplace approximation is poor: importance weights leave {useful:.0%} of the draws "
        "useful. Use sampler='smc'."
    )
    return replace(Cloud.of(points, cloud.log_mass), problem=problem)


def spread_of(points: np.ndarray) -> np.ndarray:
    """Standard deviations that far tails do not inflate."""
    low, high = np.quantile(points, [0.16, 0.84], axis=0)
    return np.where(high > low, (high - low) / 2, 1.0)
