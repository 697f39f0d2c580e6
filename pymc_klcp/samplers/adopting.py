"""Take a user's draws for a posterior, once they have shown that they are that posterior."""

from dataclasses import replace

import numpy as np

from ..posteriors.given_fit import disagreement
from .cloud import Cloud
from .moves import rejuvenate
from .targets import Target

_CHECKED = 400


@np.errstate(all="ignore")
def moves_away(
    cloud: Cloud, effective: float, target: Target, discrete: np.ndarray, rng: np.random.Generator
) -> int | None:
    """Markov moves leave the right draws as they are. Gives a column that they move, if any.

    The last column is the density itself.
    """
    count, size = cloud.points.shape
    points = cloud.points[rng.permutation(count)[: max(_CHECKED, 4 * size)]]
    density = target(points)
    if not np.isfinite(density).all():
        return size
    moved, _ = rejuvenate(points, target, discrete, True, rng)
    given, right = np.column_stack([points, density]), np.column_stack([moved, target(moved)])
    return disagreement(given, right, 1 / (1 / effective + 1 / len(points) - 1 / count))


@np.errstate(all="ignore")
def resized(
    cloud: Cloud, count: int, target: Target, discrete: np.ndarray, rng: np.random.Generator
) -> Cloud:
    """Thinned to `count` draws, or made up to that with moved copies."""
    own = len(cloud.points)
    if own < count:
        copies = cloud.points[np.arange(count - own) * own // (count - own)]
        copies = np.vstack([cloud.points, copies])
        moved, _ = rejuvenate(copies, target, discrete, True, rng)
        points = np.vstack([cloud.points, moved[own:]])
        return replace(Cloud.of(points, cloud.log_mass), problem=cloud.problem)
    kept = np.arange(count) * own // count
    return replace(
        cloud,
        points=cloud.points[kept],
        log_weights=np.zeros(count),
        chains=cloud.chains if count % cloud.chains == 0 else 1,
        stats={name: values[kept] for name, values in cloud.stats.items()},
    )
