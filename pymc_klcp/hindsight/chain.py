"""A linear normal state that jumps, filtered as a mixture.

A hypothesis is the kind and the age of the latest jump. Neighbouring ages are merged, the more of
them the older they are, so each instant costs the same.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._linalg import times, transposed
from .dynamics import PULSE, WILD, Settings
from .sites import Site
from .subject import Equation

_AGES = 8  # the oldest is over 2**7 instants, and joins the hypothesis of no recent jump
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(5)
_WEIGHTS = _WEIGHTS / _WEIGHTS.sum()
_BETWEEN_NODES = 0.25  # the least variance that they can tell
_MOST_OFTEN = 0.2  # the odds of one kind of jump
_CERTAIN = 1e20  # the factor on the odds of one that is known
_BLUR = (
    0.5  # twice the most that one hypothesis adds to a merged variance, as a share of the leader's
)
_AT_ODDS = 0.02
TINY = 1e-250


class Mixture(NamedTuple):
    """Arrays are over (settings, hypotheses). `counts` are of the jumps so far, by kind."""

    weights: np.ndarray
    means: np.ndarray
    covariances: np.ndarray
    counts: np.ndarray

    def part(self, which: slice) -> "Mixture":
        return Mixture(*[each[:, which] for each in self])

    @property
    def variances(self) -> np.ndarray:
        return np.diagonal(self.covariances, 0, -1, -2)

    def merged(self) -> "Mixture":
        """As one hypothesis, by matching moments.

        An unlikely one that is far wider counts for less. It would blur what the leader knows to
        have stayed put, and the backward pass would then have to put that down to a jump.
        """
        total = self.weights.sum(axis=1, keepdims=True)
        leader = np.arange(len(total))[:, None], self.weights.argmax(axis=1)[:, None]
        gaps, shares = self.means - self.means[leader], self.weights / total
        ratios = ((self.variances + gaps**2) / self.variances[leader]).max(axis=2)
        counts = shares[:, None] @ self.counts
        shares = shares / (1 + (shares * (ratios - 1).clip(0) / _BLUR) ** 2)
        shares = (shares / shares.sum(axis=1, keepdims=True))[:, None]
        shift = shares @ gaps
        gaps, flat = gaps - shift, self.covariances.reshape(*self.weights.shape, -1)
        between = transposed(gaps) * shares @ gaps
        covariance = (shares @ flat).reshape(between.shape) + between
        return Mixture(total, self.means[leader] + shift, covariance[:, None], counts)

    def absorb(self, which: slice, other: "Mixture") -> None:
        """In place, each into its counterpart."""
        own = self.part(which)
        pairs = [np.stack(each, axis=2) for each in zip(own, other, strict=True)]
        merged = Mixture(*[each.reshape(-1, *each.shape[2:]) for each in pairs]).merged()
        for each, values in zip(own, merged, strict=True):
            each[:] = values.reshape(each.shape)


@dataclass
class Chain:
    """The state has one more column than the subject's, for the departure from its level."""

    sites: Sequence[Site | None]
    gaps: np.ndarray
    odds: np.ndarray
    """For each instant, a factor on the chance of a jump: 0, 1, or infinity for a known one."""
    equation: Equation | None
    level: np.ndarray
    slope: int | None
    mean: np.ndarray
    covariance: np.ndarray
    given: np.ndarray
    learned: np.ndarray
    """Both are covariances of one period's steps, as for the subject."""
    unit: float
    settings: Settings
    jumps: np.ndarray
    shares: np.ndarray
    """The number of jumps of each kind that are expected beforehand."""
    learns: bool
    """Whether the jumps so far make others likelier."""
    tell: Callable[[], None]

    def __post_init__(self) -> None:
        self._quiet = functools.lru_cache(16)(self._between)
        self._open = max(int(np.count_nonzero(self.odds)), 1)

    def _between(self, gap: float) -> tuple[np.ndarray, np.ndarray]:
        """For each setting: what is kept of each column, and the covariance that is added."""
        own, size = self.settings, len(self.level)
        kept = np.ones((len(own.prior), size + 1))
        fresh = np.zeros((len(own.prior), size + 1, size + 1))
        kept[:, -1] = own.kept**gap
        steps = np.multiply.outer(own.step, np.outer(self.level, self.level)) + self.given
        fresh[:, :-1, :-1] = gap * (steps + np.multiply.outer(own.others, self.learned))
        fresh[:, -1, -1] = own.departure * (1 - kept[:, -1] ** 2) + 1e-10 * self.unit
        if self.slope is not None:
            fresh[:, self.slope, self.slope] += gap * own.bend
        return kept, fresh

    def step(self, at: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """To this instant, for each setting: slopes, shift and covariance."""
        kept, fresh = self._quiet(self.gaps[at])
        slopes, shift = kept[..., None] * np.eye(kept.shape[1]), np.zeros(kept.shape[1])
        if self.equation:
            fresh = fresh.copy()
            slopes[:, :-1, :-1], shift[:-1] = self.equation.slopes[at], self.equation.shifts[at]
            fresh[:, :-1, :-1] += self.equation.covariances[at]
        return slopes, shift, fresh

    def ahead(self, mixture: Mixture, at: int) -> Mixture:
        slopes, shift, fresh = self.step(at)
        if self.equation:
            covariances = slopes[:, None] @ mixture.covariances @ transposed(slopes)[:, None]
        else:
            kept = self._quiet(self.gaps[at])[0][:, None]
            covariances = mixture.covariances * (kept[..., None] * kept[..., None, :])
        covariances += fresh[:, None]
        means = mixture.means @ transposed(slopes) + shift
        return Mixture(mixture.weights.copy(), means, covariances, mixture.counts.copy())

    def born(self, ahead: Mixture, at: int) -> Mixture:
        """The hypotheses of a jump just now. Their weights are taken from those of the others."""
        counts, kinds = ahead.weights[:, None] @ ahead.counts, len(self.shares)
        rates = self.shares / (2 * self._open)
        if self.learns:
            rates = (self.shares + counts[:, 0]) / (self._open + at)
        odds = np.full((len(counts), kinds), min(self.odds[at], _CERTAIN))
        odds[:, PULSE] = self.settings.has_pulses
        odds = odds * np.minimum(rates, _MOST_OFTEN) + TINY
        whole = ahead.merged()
        ahead.weights[:] /= (total := 1 + odds.sum(axis=1, keepdims=True))
        return Mixture(
            odds / total,
            whole.means.repeat(kinds, axis=1),
            whole.covariances + self.jumps,
            counts + np.eye(kinds),
        )

    def first(self) -> Mixture:
        own, kinds = self.settings, len(self.shares)
        shape = len(own.prior), _AGES * kinds + 1
        means = np.tile(np.append(self.mean, 0), (*shape, 1))
        covariances = np.tile(np.pad(self.covariance, (0, 1)), (*shape, 1, 1))
        covariances[..., -1, -1] = own.departure[:, None] + 1e-10 * self.unit
        if self.slope is not None:
            factors = np.ones(means.shape)
            factors[..., self.slope] = np.maximum(own.has_slope, 1e-7)[:, None]
            means, covariances = means * factors, covariances * factors[..., None]
            covariances *= factors[..., None, :]
        weights = np.full(shape, TINY)
        # The prior may be at odds with the first values, and that is no change.
        weights[:, -2:] = _AT_ODDS, 1 - _AT_ODDS
        covariances[:, -2] += self.jumps[-1]
        return Mixture(weights, means, covariances, np.zeros((*shape, kinds)))

    def next(self, mixture: Mixture | None, at: int) -> tuple[Mixture, np.ndarray]:
        """With each setting's log evidence."""
        self.tell()
        if mixture is None:
            return self._updated(self.first(), self.sites[0])
        new, kinds = self.ahead(mixture, at), len(self.shares)
        born = self.born(new, at)
        for age in reversed(range(min((at & -at).bit_length(), _AGES))):
            own = new.part(slice(age * kinds, (age + 1) * kinds))
            older = slice((age + 1) * kinds, (age + 2) * kinds)
            new.absorb(older, own if age + 1 < _AGES else own.merged())
            own.weights[:] = TINY
        for each, values in zip(new, born, strict=True):
            each[:, :kinds] = values
        return self._updated(new, self.sites[at])

    def _updated(self, mixture: Mixture, site: Site | None) -> tuple[Mixture, np.ndarray]:
        if site is None:
            return mixture, np.zeros(len(mixture.weights))
        weights, means, covariances, counts = mixture
        rows = np.column_stack([site.rows, site.rows @ self.level])
        logs, doubts = np.log(weights), np.diagonal(covariances, 0, -1, -2)
        if len(rows) > 1:
            links = covariances @ rows[1:].T
            root = np.linalg.cholesky(rows[1:] @ links + np.eye(len(rows) - 1))
            whiten = np.linalg.inv(root)
            links = links @ transposed(whiten)
            errors = times(whiten, site.values[1:] - means @ rows[1:].T)
            logs -= (errors**2 / 2 + np.log(np.diagonal(root, 0, -1, -2))).sum(axis=-1)
            means = means + times(links, errors)
            covariances = covariances - links @ transposed(links)
        own, means, covariances = self._read(means, covariances, rows[0], site)
        # What the subtractions may have lost to rounding.
        np.einsum("...ii->...i", covariances)[:] += 1e-13 * doubts
        logs += own
        most = logs.max(axis=1, keepdims=True)
        weights = np.exp(logs - most)
        total = weights.sum(axis=1, keepdims=True)
        new = Mixture(weights / total + TINY, means, covariances, counts)
        return new, (most + np.log(total))[:, 0]

    def _read(
        self, means: np.ndarray, covariances: np.ndarray, row: np.ndarray, site: Site
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The level's reading, whose noise is a mixture: over its scale, and of wild values."""
        own, reach, links = self.settings, row[-1] ** 2, _along(covariances, row)
        errors, known = site.values[0] - means @ row, links @ row + reach * own.noise[:, None]
        noises, weights = np.ones((1, *errors.shape)), np.ones(1)
        if site.scale is not None:
            scale, weights = np.append(site.scale, 0), _WEIGHTS
            sds = np.sqrt(np.abs(_along(covariances, scale) @ scale) + TINY)
            logs = means @ scale - site.offset + sds * _NODES[:, None, None]
            noises = np.exp(2 * logs.clip(-20, 40))
        usual = noises[len(noises) // 2]
        wild = usual + WILD[:, None, None] * np.maximum(usual, reach * self.unit)
        precisions = 1 / (known + np.concatenate([noises, wild]))
        chances = np.vstack([np.outer(weights, 1 - own.wild.sum(axis=1)), own.wild.T])[..., None]
        squares = errors**2 * precisions / 2
        least = squares.min(axis=0)
        shares = chances * np.sqrt(precisions) * np.exp(least - squares)
        shares /= (total := shares.sum(axis=0))
        first, second = (shares * precisions).sum(axis=0), (shares * precisions**2).sum(axis=0)
        means = means + links * (errors * first)[..., None]
        information = first - errors**2 * (second - first**2)
        covariances = covariances - _outer(links, information)
        if site.scale is not None:
            links, nodes = _along(covariances, scale) / sds[..., None], shares[: len(_NODES)].T
            shift = (nodes @ _NODES).T
            variance = (nodes @ _NODES**2).T + shares[len(_NODES) :].sum(axis=0) - shift**2
            means += links * shift[..., None]
            lost = (1 - np.maximum(variance, _BETWEEN_NODES)) / np.maximum(links @ scale / sds, 1)
            covariances -= _outer(links, lost)
        return np.log(total) - least, means, covariances

    def evidence(self) -> tuple[np.ndarray, np.ndarray]:
        """For each setting: its log evidence, and the expected number of jumps of each kind."""
        mixture, total = None, np.zeros(len(self.settings.prior))
        for at in range(len(self.sites)):
            mixture, own = self.next(mixture, at)
            total += own
        assert mixture is not None
        return total, mixture.merged().counts[:, 0]


def _along(covariances: np.ndarray, row: np.ndarray) -> np.ndarray:
    return (covariances.reshape(-1, len(row)) @ row).reshape(covariances.shape[:-1])


def _outer(vectors: np.ndarray, factors: np.ndarray) -> np.ndarray:
    return np.einsum("...i,...j->...ij", vectors * factors[..., None], vectors)
