"""How fast each part of the state moves, and how much noise a period has of its own.

The level is the direction that moves all rows alike. Its rate differs from filter to filter, so
their weights learn it. Every other element has candidate rates, each followed by its gap from the
bank along that element alone.
"""

import functools
from typing import NamedTuple

import numpy as np

from ..gaussian.bank import Bank, Evidence, Noise
from .grid import size_for
from .parametrisation import Parametrisation

# A random walk whose filter has the steady gain K takes steps of K times the one-step error.
_LEVEL_GAINS = np.array([0, 0.02, 0.05, 0.1, 0.2, 0.35, 0.55, 0.85])
_GAINS = np.array([0, 0.008, 0.02, 0.05, 0.12, 0.3, 0.6])
_STILL, _STILL_IF_OTHER, _STILL_IF_NAMED = 0.3, 0.98, 0.3  # prior probabilities
# A departure's autocorrelation, with the share of the one-step variance that it adds each period.
_DEPARTURES = np.array([(0.5, 0.7), (0.8, 0.25), (0.8, 0.7), (0.95, 0.3)])
_GAINS_BESIDE = np.array([0, 0.05, 0.12, 0.3, 0.6])  # of the level, in the filters that have one
_DEPARTS = 0.5  # the prior odds of each, against none
_SWITCH, _RARELY = 3e-3, 1e-5  # the chances of another rate, and of leaving or taking up none
_DEEPEST = 10.0  # nats, by which a candidate can fall behind
_TAILS = np.array([1, 5, 40, 1e4])  # multiples of the one-step variance
_TAIL_COUNTS = 30 * np.array([0.92, 0.07, 0.01, 1e-5])
_QUICK, _FADING, _SLOW = 16, 64, 500  # memories, in periods
_NEAR = 0.3  # of the trust radius
_AFRESH = 0.3  # the share of the weights that a change gives back to their prior


class Filters(NamedTuple):
    """Those of the bank. A plain one takes the model's likelihood at its word."""

    gains: np.ndarray
    is_plain: np.ndarray
    departures: np.ndarray
    """As (2, filters): the autocorrelation, and the share of the one-step variance that is new."""
    prior: np.ndarray
    transition: np.ndarray | None
    """None for a grid, whose points stay what they are."""


def filters_of(parametrisation: Parametrisation) -> Filters:
    if parametrisation.factors is None:
        return _by_rate(parametrisation.learns_level, parametrisation.departs)
    count = size_for(int(parametrisation.factors.sum()))
    is_plain, prior = np.full(count, parametrisation.is_plain), np.ones(count) / count
    return Filters(np.zeros(count), is_plain, np.zeros((2, count)), prior, None)


@functools.cache
def _by_rate(learns_level: bool, departs: bool) -> Filters:
    own = _LEVEL_GAINS if learns_level else _LEVEL_GAINS[:1]
    kinds = [(own, True, (0.0, 0.0), 1.0), (own, False, (0.0, 0.0), 1.0)]
    if departs:
        kinds += [(_GAINS_BESIDE, False, each, _DEPARTS) for each in _DEPARTURES]
    rows = [
        (gain, is_plain, departure, odds * ((1 - _STILL) / (len(gains) - 1) if gain else _STILL))
        for gains, is_plain, departure, odds in kinds
        for gain in gains
    ]
    gains, is_plain, departures, prior = map(np.array, zip(*rows, strict=True))
    moves, prior = (gains > 0) | (departures[:, 1] > 0), prior / prior.sum()
    flows = np.where(np.outer(moves, moves), _SWITCH, _RARELY) * prior
    return Filters(gains, is_plain, departures.T, prior, flows + np.diag(1 - flows.sum(axis=1)))


class Candidates(NamedTuple):
    """As (directions, rates): each one's evidence, and its mean and variance less the bank's."""

    evidence: np.ndarray
    offsets: np.ndarray
    variances: np.ndarray
    overlap: np.ndarray
    """The information that each direction has lately shared with the level."""


class Rates(NamedTuple):
    """Each array is over the directions, unless it says otherwise."""

    periods: float
    """The periods that the running means rest on."""
    information: np.ndarray
    """Of one period, on average, with the state's own error allowed for."""
    gains: np.ndarray
    noise: np.ndarray
    level_noise: np.ndarray
    """For each filter."""
    tails: np.ndarray
    """How often each component of the noise was seen."""
    candidates: Candidates | None

    @classmethod
    def first(cls, parametrisation: Parametrisation, filters: int) -> "Rates":
        zeros = np.zeros(len(parametrisation.radius))
        blank = np.zeros((len(parametrisation.radius), len(_GAINS)))
        candidates = Candidates(blank, blank, blank, zeros)
        return cls(
            1.0,
            parametrisation.information,
            zeros,
            zeros,
            np.zeros(filters),
            0 * _TAILS,
            candidates,
        )

    def units(self, parametrisation: Parametrisation) -> np.ndarray:
        """One-step variances; less where one period says little, as a rare event does."""
        return 1 / (self.information + (_NEAR * parametrisation.radius) ** -2 + 1e-300)

    def steps(self, parametrisation: Parametrisation, filters: Filters) -> np.ndarray:
        """The variance of one period's drift, as (filters, directions)."""
        gains = self.gains[None].repeat(len(filters.gains), axis=0)
        gains[:, 0] = filters.gains
        return gains**2 * self.units(parametrisation) + parametrisation.given**2

    def departures(
        self, parametrisation: Parametrisation, filters: Filters, gap: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """For each filter: how much of one is left after a gap, and the variance of what is new."""
        correlations, shares = filters.departures
        # None at all would leave a filter's normal singular.
        variances = (
            np.maximum(shares, 1e-6) / (1 - correlations**2) * self.units(parametrisation)[0]
        )
        kept = correlations**gap
        return kept, variances * (1 - kept**2)

    def period_noise(self, parametrisation: Parametrisation, filters: Filters) -> Noise:
        variances = np.outer(_TAILS, self.noise)[None].repeat(len(filters.gains), axis=0)
        variances[..., 0] = (
            self.level_noise[:, None] + (_TAILS - 1) * self.units(parametrisation)[0]
        )
        variances = (
            np.minimum(variances, parametrisation.radius**2) * ~filters.is_plain[:, None, None]
        )
        counts = self.tails + _TAIL_COUNTS
        chances = np.where(filters.is_plain[:, None], _TAILS == 1, counts / counts.sum())
        return Noise(parametrisation.directions, variances, chances)

    def learned(
        self,
        parametrisation: Parametrisation,
        filters: Filters,
        before: Bank,
        after: Bank,
        evidence: Evidence,
        gap: float,
    ) -> "Rates":
        along = evidence.seen @ parametrisation.directions
        count = self.periods + 1
        units = self.units(parametrisation)
        chances = after.weights[:, None] * evidence.shares
        scores = evidence.score @ along
        own = np.vecdot(along.T @ evidence.information, along.T)
        usual = np.maximum(before.weights @ own[:, 0], 0)
        memories = np.append(_FADING, np.full(len(usual) - 1, _SLOW))
        information = self.information + (usual - self.information) / np.minimum(count, memories)

        # Each variance takes a step of Fisher scoring, with the tails scaled alike.
        fading, rich = 1 / min(count, _FADING), after.weights * ~filters.is_plain
        rich = rich / max(rich.sum(), 1e-300)
        scales = units[0] + np.minimum((_TAILS - 1) * units[0], parametrisation.radius[0] ** 2)
        excess = (evidence.shares * (scores[..., 0] ** 2 - own[..., 0])) @ scales
        level_noise = (
            self.level_noise
            + fading * units[0] * np.clip(excess, -1, 20) * parametrisation.is_noisy[0]
        )
        shared = np.einsum("ic,icjk->jk", chances, evidence.information)
        pull, score = along.T @ (shared @ along[:, 0]), np.einsum("ic,icj->j", chances, scores)
        total = (shared @ along * along).sum(axis=0)
        least = 0.01 * information[0] + 1e-300  # an outlier's can be less than none
        slopes = pull / max(total[0], least)
        apart = (score - slopes * score[0]) ** 2 - (total - slopes * pull)
        noise = (
            self.noise + fading * units * np.clip(units * apart, -1, 20) * parametrisation.is_noisy
        )
        tails = self.tails * (1 - 1 / _SLOW) + rich @ evidence.shares

        assert self.candidates is not None
        overlap = self.candidates.overlap + (pull - self.candidates.overlap) / min(count, _QUICK)
        along = (
            along - along[:, :1] * overlap / max(overlap[0], least) * parametrisation.learns_level
        )
        kept = shared @ along
        seen = evidence.seen @ parametrisation.lasting
        covariance = seen @ before.moments()[1] @ seen.T
        candidates = _followed(
            self.candidates._replace(overlap=overlap),
            np.outer(units, _GAINS**2) - (units * self.gains**2)[:, None],
            gap,
            np.einsum("ic,ick->k", chances, evidence.score) @ along,
            (kept * along).sum(axis=0),
            (covariance @ kept * kept).sum(axis=0),
        )
        gains = _likeliest(parametrisation, candidates.evidence)
        highest = 0.4 * parametrisation.radius**2
        noise, level_noise = np.clip(noise, 0, highest), np.clip(level_noise, 0, highest[0])
        return Rates(count, information, gains, noise, level_noise, tails, candidates)

    def after_change(self, bank: Bank, filters: Filters) -> tuple["Rates", Bank]:
        """A series is often more restless after a shock, and its noise another."""
        if filters.transition is not None:
            bank = bank.switched(
                (1 - _AFRESH) * np.eye(len(bank.weights)) + _AFRESH * filters.prior
            )
        return self._replace(periods=min(self.periods, _QUICK)), bank


def _followed(
    candidates: Candidates,
    steps: np.ndarray,
    gap: float,
    score: np.ndarray,
    information: np.ndarray,
    absorbed: np.ndarray,
) -> Candidates:
    """One step of each one's Kalman filter. `absorbed` is the information that the bank took up."""
    evidence, offsets, variances, overlap = candidates
    is_seen = information > 1e-6 * np.abs(steps).max(axis=1).clip(1e-300) ** -1
    score, information = (score * is_seen)[:, None], (information * is_seen)[:, None]
    stays = np.clip(1 - absorbed[:, None] / np.where(information > 0, information, np.inf), 0, 1)
    variances = np.maximum(variances + gap * steps, -0.9 / np.maximum(information, 1e-300))
    inflation, left = 1 + information * variances, score - information * offsets
    gain = (score + left) * offsets + left**2 * variances / inflation - np.log(inflation)
    evidence = evidence + np.clip(gain / 2, -2, 2)
    evidence = np.maximum(evidence - evidence.max(axis=1, keepdims=True), -_DEEPEST)
    offsets = stays * (offsets + variances * left / inflation)
    return Candidates(evidence, offsets, stays**2 * variances / inflation, overlap)


def _likeliest(parametrisation: Parametrisation, evidence: np.ndarray) -> np.ndarray:
    """Each element's median rate, so most stand quite still. Those of one variable may agree."""
    still = np.where(parametrisation.is_named, _STILL_IF_NAMED, _STILL_IF_OTHER)[:, None]
    prior = np.log(np.where(_GAINS > 0, (1 - still) / (len(_GAINS) - 1), still))
    peers = (
        parametrisation.variables[:, None] == parametrisation.variables
    ) & parametrisation.is_learned
    own, pooled = prior + evidence, prior + peers @ evidence
    apart = np.logaddexp.reduce(own, axis=1)
    logs = np.logaddexp(pooled, own + (peers @ apart - apart)[:, None])
    sums = np.logaddexp.accumulate(logs, axis=1)
    return _GAINS[(sums < sums[:, -1:] - np.log(2)).sum(axis=1)] * parametrisation.is_learned
