"""A bank of linear filters that share one normal over many effects, which stand still.

Each filter's own small state is normal given the effects, and linear in them (Friedland, 1969).
So a period costs the square of their number once, and not once for each filter.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from .._linalg import root_of, transposed
from .bank import Bank
from .normal import Normal, Quadratic, root_of_sum


class Reading(NamedTuple):
    """What each filter expects of one combination of its own state and the effects."""

    means: np.ndarray
    own: np.ndarray
    """Its variance, given the effects."""
    links: np.ndarray
    """Its slopes in their whitened coordinates, as (filters, effects)."""

    @property
    def variances(self) -> np.ndarray:
        return self.own + (self.links**2).sum(axis=1)


class SharedBank(NamedTuple):
    bank: Bank
    """The means are marginal, and the covariances are given the effects."""
    links: np.ndarray
    """The slopes of each mean in the effects' whitened coordinates."""
    effects: Normal

    def moved(self, slopes: np.ndarray, steps: np.ndarray) -> "SharedBank":
        """Through each filter's state equation, whose shocks have the covariances `steps`."""
        weights, means, covariances = self.bank.times(slopes)
        bank = Bank(weights, means, covariances + steps)
        return SharedBank(bank, slopes @ self.links, self.effects)

    def extended(self, variances: np.ndarray) -> "SharedBank":
        """With further effects, which are independent and centred on 0."""
        (mean, root), more = self.effects, len(variances)
        root = np.pad(root, (0, more))
        root[len(mean) :, len(mean) :] = np.diag(np.sqrt(variances))
        links = np.pad(self.links, [(0, 0), (0, 0), (0, more)])
        return SharedBank(self.bank, links, Normal(np.pad(mean, (0, more)), root))

    def widened(self, variances: np.ndarray) -> "SharedBank":
        """After an independent step in each effect."""
        # In the order of a saved one, or else a resumed run would round otherwise.
        root = np.ascontiguousarray(root_of_sum(self.effects.root, np.diag(np.sqrt(variances))))
        links = self.links @ solve_triangular(root, self.effects.root, lower=True).T
        lost = self.links @ transposed(self.links) - links @ transposed(links)
        bank = self.bank._replace(covariances=self.bank.covariances + lost)
        return SharedBank(bank, links, Normal(self.effects.mean, root))

    def with_precisions(self, more: np.ndarray) -> "SharedBank":
        """As if each effect's prior, a normal around 0, had had that much more precision."""
        mean, root = self.effects
        size = len(mean)
        factor = root_of(np.eye(size) + root.T * more @ root)
        narrowing = solve_triangular(factor, np.eye(size), lower=True).T
        place = -narrowing @ ((more * mean) @ root @ narrowing)
        bank = self.bank._replace(means=self.bank.means + self.links @ place)
        effects = self.effects.unwhitened(Normal(place, narrowing))
        return SharedBank(bank, self.links @ narrowing, effects)

    def read(self, seen: np.ndarray, which: list[int], loadings: np.ndarray) -> Reading:
        """Of the combination `seen` of the own state, plus `loadings` times some effects."""
        (_, means, covariances), (mean, root) = self.bank, self.effects
        return Reading(
            means @ seen + loadings @ mean[which],
            covariances @ seen @ seen,
            seen @ self.links + loadings @ root[which],
        )

    def conditioned(
        self, seen: np.ndarray, reading: Reading, value: float, noise: np.ndarray
    ) -> "SharedBank":
        """On a value with each filter's variance of noise. The weights are left as they are."""
        weights, totals, errors = self.bank.weights, reading.own + noise, value - reading.means
        covariances = self.bank.covariances @ seen[:, None]
        evidence = Quadratic(0 * errors, (errors / totals)[:, None], 1 / totals[:, None, None])
        bank = self.bank.given(evidence, covariances)[0]
        links = self.links - covariances * (reading.links / totals[:, None])[:, None]
        # The effects take what the filters say on average, by Potter's update of a root.
        precision = weights @ (1 / totals)
        shares = weights / totals / precision
        link = shares @ reading.links
        total = 1 / precision + link @ link
        step, shrinking = shares @ errors / total, link / (total + np.sqrt(total / precision))
        (mean, root), pulls = self.effects, links @ link
        pull = root @ link
        return SharedBank(
            bank._replace(means=bank.means + pulls * step),
            links - pulls[..., None] * shrinking,
            Normal(mean + pull * step, root - np.outer(pull, shrinking)),
        )

    def sample(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
        """Each draw's filter, its state less that filter's mean, and its whitened effects."""
        centred = self.bank._replace(means=0 * self.bank.means)
        offsets, filters = centred.sample(count, rng)
        places = rng.standard_normal((count, self.links.shape[2]))
        for at in np.unique(filters):
            offsets[filters == at] += places[filters == at] @ self.links[at].T
        return filters, offsets, places
