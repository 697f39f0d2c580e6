"""A weighted set of normal filters, which differ in how fast they take the state to move."""

from typing import NamedTuple

import numpy as np

from .._linalg import diagonal, root_of, times, transposed
from ..errors import Unreachable
from .likelihood import Likelihood
from .newton import nested
from .normal import Normal, Quadratic

_MOST_WORK, _MOST_DIRECTIONS = 100_000, 6  # for each filter to meet the likelihood on its own
_MOST_SCALES = 2  # the same, since each one multiplies that work
_MOST_NESTED = 16  # scales, for quadrature at all
_HOPELESS = 1e-20


class Noise(NamedTuple):
    """What a period adds to the state, for itself alone: for each filter, a mixture of normals."""

    directions: np.ndarray
    """As (size, directions)."""
    variances: np.ndarray
    """As (filters, components, directions). The first component is the usual one."""
    chances: np.ndarray
    """As (filters, components)."""

    def covariance(self, variances: np.ndarray, seen: np.ndarray | None = None) -> np.ndarray:
        """With the combinations that are `seen`."""
        other = self.directions if seen is None else seen @ self.directions
        if variances.ndim == 1:
            return self.directions * variances @ other.T
        return self.directions @ (variances[..., None] * other.T)

    def sample(
        self, filters: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """A draw for each of these filters, and its component."""
        edges = self.chances.cumsum(axis=1)[filters, :-1]
        components = (rng.uniform(size=(len(filters), 1)) > edges).sum(axis=1)
        sds = np.sqrt(self.variances[filters, components])
        return sds * rng.standard_normal(sds.shape) @ self.directions.T, components


class Evidence(NamedTuple):
    """What a period says to each filter and component, about the combinations that are `seen`."""

    seen: np.ndarray
    score: np.ndarray
    """The slope of the log predictive density, in the state's mean."""
    information: np.ndarray
    """Minus its curvature."""
    shares: np.ndarray
    """The posterior probability of each component, given its filter."""


class Bank(NamedTuple):
    weights: np.ndarray
    means: np.ndarray
    covariances: np.ndarray
    """Both may have a single entry, which all the filters then share."""

    def moments(self, weights: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        if len(self.means) == 1:
            return self.means[0], self.covariances[0]
        weights = self.weights if weights is None else weights
        mean = self.means[0] + weights @ (self.means - self.means[0])
        gaps, flat = self.means - mean, self.covariances.reshape(len(weights), -1)
        return mean, (weights @ flat).reshape(len(mean), -1) + gaps.T * weights @ gaps

    @property
    def normal(self) -> Normal:
        mean, covariance = self.moments()
        return Normal(mean, root_of(covariance))

    def collapsed(self) -> "Bank":
        mean, covariance = self.moments()
        return Bank(self.weights, mean[None], covariance[None])

    def separated(self) -> "Bank":
        """A copy in which each filter has its own moments, though they shared them."""
        copies = len(self.weights) // len(self.means)
        return Bank(self.weights, self.means.repeat(copies, 0), self.covariances.repeat(copies, 0))

    def plus(self, step: Normal) -> "Bank":
        """The sum with an independent step."""
        return Bank(self.weights, self.means + step.mean, self.covariances + step.covariance)

    def times(self, loadings: np.ndarray) -> "Bank":
        """Of the combinations in the rows of a matrix; or of one for each filter."""
        covariances = loadings @ self.covariances @ transposed(loadings)
        return Bank(self.weights, times(loadings, self.means), covariances)

    def switched(self, transition: np.ndarray | None) -> "Bank":
        """A filter's rate may have become another's, as in interacting multiple models."""
        if transition is None:
            return self
        flows = transition.T * self.weights
        weights = flows.sum(axis=1)
        if len(self.means) == 1:
            return self._replace(weights=weights)
        shares, centre = flows / weights[:, None], self.means[self.weights.argmax()]
        means = shares @ (self.means - centre)
        gaps = self.means - centre - means[:, None]
        within = shares @ self.covariances.reshape(len(weights), -1)
        between = transposed(gaps * shares[..., None]) @ gaps
        return Bank(weights, centre + means, within.reshape(between.shape) + between)

    def sample(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """States, and the filter that each is from."""
        edges = self.weights.cumsum()
        filters = np.searchsorted(edges, (rng.uniform() + np.arange(count)) / count * edges[-1])
        filters, size = rng.permutation(filters), self.means.shape[1]
        white, roots = rng.standard_normal((count, size)), root_of(self.covariances)
        own = filters if len(roots) > 1 else 0 * filters
        if size < 16:
            return self.means[own] + times(roots[own], white), filters
        for at in np.unique(own):
            white[own == at] = self.means[at] + white[own == at] @ roots[at].T
        return white, filters

    @np.errstate(all="ignore")
    def updated(
        self,
        likelihood: Likelihood,
        loadings: np.ndarray,
        noise: Noise,
        spreads: np.ndarray,
        factors: np.ndarray | None,
    ) -> tuple["Bank", float, Evidence]:
        """By Bayes' rule; with the log predictive density.

        `loadings` take the state to the likelihood's parameters, and the rest are over those.
        """
        mean, covariance = self.moments()
        felt = self.means @ loadings.T
        mean = loadings @ mean
        covariance = loadings @ covariance @ loadings.T
        usual = np.einsum("i,icj->cj", self.weights, noise.variances)
        seen, outer = likelihood.seen(
            mean, covariance + noise.covariance(usual[0]), spreads, factors
        )
        # More values than that pin the scales down.
        outer *= likelihood.size <= 2 * len(seen) and outer <= _MOST_NESTED
        links = self.covariances @ (seen @ loadings).T
        whole = (loadings @ links)[:, None] + noise.covariance(noise.variances, seen)
        log_chances = np.log(noise.chances)
        log_weights = np.log(self.weights)[:, None] + log_chances
        work = log_chances.size * (2 * len(seen) + 1) * likelihood.size
        is_small = len(seen) - outer <= _MOST_DIRECTIONS and work <= _MOST_WORK
        is_small &= outer <= _MOST_SCALES
        if is_small or factors is not None:
            means = np.broadcast_to(felt[:, None], whole.shape[:-1])
            logs, score, information = _met(likelihood, means, whole, seen, log_weights, outer)
        else:
            # So many values give a likelihood that is normal enough for all filters to share.
            shared = covariance @ seen.T + noise.covariance(usual, seen)
            means = np.tile(mean, (len(usual), 1))
            parts = _met(likelihood, means, shared, seen, np.logaddexp.reduce(log_weights), outer)
            offsets = ((felt - mean) @ seen.T)[:, None]
            logs, score, information = _concave(parts).averaged(offsets, seen @ (whole - shared))
            # Far from the others, a filter must not be credited with a fit that it does not have.
            logs = np.minimum(logs, likelihood(felt[:, None] + times(whole, score)))
        logs = np.where(logs > -np.inf, logs + log_chances, -np.inf)
        own = np.logaddexp.reduce(logs, axis=1)
        shares = np.exp(logs - np.maximum(own, -1e300)[:, None])
        score = np.where((shares > 0)[..., None], score, 0)
        pull = (shares[:, None] @ score)[:, 0]
        gaps = score - pull[:, None]
        gain = np.einsum("ic,icjk->ijk", shares, information)
        gain -= transposed(gaps) * shares[:, None] @ gaps
        new, total = self.given(Quadratic(own, pull, gain), links)
        if factors is not None and (is_lost := new.weights < _HOPELESS).any():
            # Far from the data a normal filter can diverge, and would spoil the bank's moments.
            best = new.weights.argmax()
            new.means[is_lost] = np.where(factors, self.means[is_lost], new.means[best])
            new.covariances[is_lost] = new.covariances[best]
        return new, total, Evidence(seen, score, information, shares)

    def conditioned(
        self, likelihood: Quadratic, seen: np.ndarray, centre: np.ndarray
    ) -> tuple["Bank", float]:
        """The linear update, for a log-likelihood that is quadratic in `seen` (state - `centre`).

        With the log predictive density.
        """
        links, offsets = self.covariances @ seen.T, (self.means - centre) @ seen.T
        return self.given(likelihood.averaged(offsets, seen @ links), links)

    def given(self, evidence: Quadratic, links: np.ndarray) -> tuple["Bank", float]:
        """From each filter's log evidence, as a function of its mean (Masreliez, 1975)."""
        total = float(np.logaddexp.reduce(np.log(self.weights) + evidence.height))
        if not np.isfinite(total):
            raise Unreachable.of_prior()
        weights = self.weights * np.exp(np.minimum(evidence.height - total, 700))
        weights = np.maximum(weights, 1e-200)
        covariances = self.covariances - links @ evidence.information @ transposed(links)
        covariances = (covariances + transposed(covariances)) / 2
        # What the subtraction may have lost to rounding.
        diagonal(covariances)[:] += 1e-14 * diagonal(self.covariances)
        means = self.means + times(links, evidence.score)
        return Bank(weights / weights.sum(), means, covariances), total


def _met(
    likelihood: Likelihood,
    means: np.ndarray,
    links: np.ndarray,
    seen: np.ndarray,
    log_weights: np.ndarray,
    outer: int,
) -> Quadratic:
    """The log evidence, in the seen part of each mean. `links` are covariances with that part."""
    used, size = log_weights > -np.inf, len(seen)
    whiten = np.linalg.inv(root_of(seen @ links[used]))
    prior = Normal(means[used], links[used] @ transposed(whiten))
    fit = nested(prior, likelihood, log_weights[used], outer)
    logs, score = np.full(used.shape, -np.inf), np.zeros((*used.shape, size))
    information = np.zeros((*used.shape, size, size))
    logs[used], score[used] = fit.log_evidence, times(transposed(whiten), fit.normal.mean)
    information[used] = transposed(whiten) @ (np.eye(size) - fit.normal.covariance) @ whiten
    return Quadratic(logs, score, information)


def _concave(quadratic: Quadratic) -> Quadratic:
    values, axes = np.linalg.eigh(quadratic.information)
    information = axes * np.maximum(values, 0)[..., None, :] @ transposed(axes)
    return quadratic._replace(information=information)
