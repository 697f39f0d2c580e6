"""Take a user's draws for a posterior, once they have shown that they are that posterior."""

from dataclasses import replace

import numpy as np

from ..posteriors.given_fit import disagreement
from .moves import rejuvenate
from .particles import Particles
from .targets import Target

_CHECKED = 400


@np.errstate(all="ignore")
def moves_away(
    particles: Particles,
    effective: float,
    target: Target,
    discrete: np.ndarray,
    rng: np.random.Generator,
) -> int | None:
    """Markov moves leave the right draws as they are. Gives a column that they move, if any.

    The last column is the density itself.
    """
    count, size = particles.points.shape
    points = particles.points[rng.permutation(count)[: max(_CHECKED, 4 * size)]]
    density = target(points)
    if not np.isfinite(density).all():
        return size
    moved, _ = rejuvenate(points, target, discrete, True, rng)
    given, right = np.column_stack([points, density]), np.column_stack([moved, target(moved)])
    return disagreement(given, right, 1 / (1 / effective + 1 / len(points) - 1 / count))


@np.errstate(all="ignore")
def resized(
    particles: Particles, count: int, target: Target, discrete: np.ndarray, rng: np.random.Generator
) -> Particles:
    """Thinned to `count` draws, or made up to that with moved copies."""
    own = len(particles.points)
    if own < count:
        copies = particles.points[np.arange(count - own) * own // (count - own)]
        copies = np.vstack([particles.points, copies])
        moved, _ = rejuvenate(copies, target, discrete, True, rng)
        points = np.vstack([particles.points, moved[own:]])
        return replace(Particles.of(points, particles.log_mass), problem=particles.problem)
    kept = np.arange(count) * own // count
    return replace(
        particles,
        points=particles.points[kept],
        log_weights=np.zeros(count),
        chains=particles.chains if count % particles.chains == 0 else 1,
        stats={name: values[kept] for name, values in particles.stats.items()},
    )
