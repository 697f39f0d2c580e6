"""The normal approximation at a posterior's mode, as a proposal for its draws."""

from dataclasses import replace

import numpy as np

from ..gaussian.newton import laplace
from ..gaussian.normal import Normal, root_of_sum
from .particles import Particles, effective_size
from .targets import StudentProposal, Target

_VAGUE = 300.0  # standard deviations
_MOST_ROUNDS = 6


def approximate(
    target: Target, point: np.ndarray, scale: np.ndarray, freedom: float
) -> StudentProposal | None:
    """The approximation near `point`, or None if there is no proper peak to be found.

    Each round takes the target for the likelihood of a vague normal around the last result.
    """
    normal, density = Normal(point, np.diag(scale)), target.density()
    for _ in range(_MOST_ROUNDS):
        vague = Normal(normal.mean, _VAGUE * normal.root)
        fit = laplace(vague, density)
        if not fit.has_converged:
            return None
        mean, root = vague.unwhitened(fit.normal)
        normal = Normal(mean, root_of_sum(root))
        # The vague normal's pull on the mode and its share of the precision are both small.
        if np.linalg.norm(fit.normal.root, 2) * (1 + np.linalg.norm(fit.normal.mean)) < 0.05:
            return StudentProposal(*normal, freedom) if _is_a_peak(target, mean, root) else None
    return None


def _is_a_peak(target: Target, point: np.ndarray, root: np.ndarray) -> bool:
    """Not a saddle, nor a bump on a plateau."""
    axes, [height] = np.vstack([root.T, -root.T]), target(point[None])
    near, far = (target(point + sds * axes).max() for sds in (1, 1000))
    return bool(np.isfinite(height) and near < height + 0.1 and far < height - 5)


def laplace_particles(
    target: Target, near: Particles, rng: np.random.Generator
) -> Particles | None:
    """Draws from the approximation, corrected by importance weights where those can be trusted."""
    count, size = near.points.shape
    middle = np.median(near.points, axis=0)
    proposal = approximate(target, middle, spread_of(near.points), freedom=30 + 10 * size)
    if proposal is None:
        return None
    points = proposal.draw(count, rng)
    particles = Particles.of(points).reweighted(target(points) - proposal(points))
    useful = effective_size(particles.log_weights) / count
    if useful >= 0.3:
        return particles
    problem = (
        f"the Laplace approximation is poor: importance weights leave {useful:.0%} of the draws "
        "useful. Use sampler='smc'."
    )
    return replace(Particles.of(points, particles.log_mass), problem=problem)


def spread_of(points: np.ndarray) -> np.ndarray:
    """Standard deviations that far tails do not inflate."""
    low, high = np.quantile(points, [0.16, 0.84], axis=0)
    return np.where(high > low, (high - low) / 2, 1.0)
