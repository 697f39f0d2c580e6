"""The same chain over fewer columns, or over one more."""

from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from .chain import Chain
from .sites import Site
from .subject import Equation

_SLOPE = 0.1  # its prior variance, in that of a one-step error


def on_the_level(chain: Chain, path: np.ndarray) -> tuple[Chain, np.ndarray]:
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
    variances = np.diagonal(chain.jumps, 0, 1, 2)[:, :-1]
    is_left = np.count_nonzero(variances[:, ~basis.any(axis=1)], axis=1) == 0
    is_left[-1] = True  # that of everything
    return replace(
        chain,
        sites=sites,
        level=np.eye(len(inverse))[0],
        mean=inverse @ chain.mean,
        covariance=inverse @ chain.covariance @ inverse.T,
        given=inverse @ chain.given @ inverse.T,
        learned=np.zeros((len(inverse), len(inverse))),
        jumps=jumps[is_left],
        shares=chain.shares[is_left],
    ), is_left


def with_a_slope(chain: Chain) -> Chain:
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
