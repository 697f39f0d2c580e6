"""A level, a slope, a departure, seasons and holidays as one state, and its step to a new period.

Covariances are in units of the one-step variance, which each filter learns.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..data.period import Period
from ..gaussian.bank import Bank
from ..gaussian.normal import Normal
from ..gaussian.shared import Reading, SharedBank
from ..transfer.maps import Jump
from . import rates
from .effects import WIDEST, Effects
from .noise import WILD, Noise, Prediction
from .rates import HAS_SLOPE, NOISE, SEEN
from .terms import Term
from .values import Scale, value_of

_FADING, _MOST_AT_ONCE = 0.99, 4.0  # of the log weights, in each period
_LOST = 5  # wild values on one side, after which the level must have moved
_BEND = 0.02  # the variance of the slope's step at any change of level
_OPEN = 25.0  # the variance of what may be anything, in its first squared error
_REFRESH = 8  # the priors are learned anew once the values have grown by one part in so many
_ON_HOLIDAYS = 0.1  # their own noise, as a share of their effect
_MOVES = 60  # the periods that tell the usual move
_AFTER_A_CHANGE = 15  # the values that the variance then counts for


class Step(NamedTuple):
    state: "FilterState"
    log_score: float
    prediction: Prediction
    """What the test holds the value to."""
    before: "FilterState"
    taken: np.ndarray
    """The share of Bayes' rule that each filter gave it."""
    is_new: bool
    """Whether one of its slots had never been seen."""
    recurs: bool
    """Whether it shows that a slot which was well known has changed."""


@dataclass(frozen=True, eq=False)
class FilterState:
    scale: Scale
    shared: SharedBank
    effects: Effects
    noise: Noise
    log_weights: np.ndarray
    """As (tails, filters), less their prior."""
    runs: np.ndarray
    """Of wild values, with their sign."""
    position: int
    time: float
    move: float = 0.0
    """The usual size of the trend's move in one period."""
    count: int = 0
    refreshed: tuple[int, float] = (0, 0.0)
    """The count and the time at which the priors were last learned."""

    @classmethod
    def first(
        cls, scale: Scale, start: Period, early: np.ndarray, variance: float
    ) -> "FilterState":
        """Before the `start`, from the first values and the variance of their steps."""
        slope, zeros = np.median(np.diff(early)), 0 * NOISE
        noise = Noise(variance / (1 + NOISE) + slope**2 * ~HAS_SLOPE, zeros + 2)
        doubts = [zeros + 10, HAS_SLOPE * (0.5 + slope**2 / noise.variances), rates.DEPARTURES]
        means = np.outer(zeros + 1, [np.median(early[:3]), 0, 0])
        log_weights = 0 * rates.LOG_PRIOR
        bank = Bank(_weights(log_weights).sum(axis=0), means, _diagonal(doubts))
        shared = SharedBank(bank, np.zeros((len(zeros), 3, 0)), Normal(np.zeros(0), np.eye(0)))
        effects = Effects({}, *np.zeros((5, 0)))
        return cls(
            scale, shared, effects, noise, log_weights, zeros, start.position - 1, start.time
        )

    @property
    def weights(self) -> np.ndarray:
        return _weights(self.log_weights)

    @property
    def unit(self) -> float:
        """The one-step variance."""
        return float(self.shared.bank.weights @ self.noise.variances)

    def gap(self, period: Period) -> float:
        return min(max(period.time - self.time, 0), 1e4)

    def prior_of(self, term: Term) -> float:
        return self.effects.prior_of(term, self.shared.effects.mean**2 / self.unit)

    def noise_of(self, terms: Sequence[Term]) -> np.ndarray:
        which, loadings = self.effects.loadings([term for term in terms if term.is_holiday])
        holiday = loadings @ self.shared.effects.mean[which]
        return NOISE + (_ON_HOLIDAYS * holiday) ** 2 / self.noise.variances

    def with_effects(self, terms: Sequence[Term], variances: Sequence[float]) -> "FilterState":
        priors = np.minimum(variances, WIDEST)
        effects = self.effects.plus(terms, priors)
        return replace(self, shared=self.shared.extended(priors), effects=effects)

    def _widened(self, variances: np.ndarray) -> "FilterState":
        variances = np.minimum(variances, WIDEST)
        effects = self.effects._replace(priors=self.effects.priors + variances)
        return replace(self, shared=self.shared.widened(variances), effects=effects)

    def _read(self, terms: Sequence[Term]) -> tuple[Reading, Prediction]:
        scale, places = self.scale, self.effects.places
        reading = self.shared.read(SEEN, *self.effects.loadings(terms))
        unseen = sum(self.prior_of(t) * t.loading**2 for t in terms if t.key not in places)
        totals = reading.variances + self.noise_of(terms) + unseen
        least = scale.resolution / scale.jacobian(scale.unscaled(reading.means))
        totals = np.maximum(totals, least**2 / self.noise.variances)
        return reading, Prediction(reading.means, totals, self.noise)

    def _ahead(self, period: Period, terms: Sequence[Term], value: float) -> "FilterState":
        shared = self.shared.moved(*rates.equation(self.gap(period)))
        new = replace(self, shared=shared, position=period.position, time=period.time)
        if (is_lost := np.abs(self.runs) >= _LOST).any():
            squares = new._read(terms)[1].errors(value) ** 2
            shared.bank.covariances[:, 0, 0] += is_lost * _OPEN * (1 + np.nan_to_num(squares))
        return new

    def after(self, period: Period, terms: Sequence[Term], is_taken: bool = True) -> Step:
        """A period that is not taken only leaves word of where it strayed."""
        value = float(self.scale.scaled(raw := value_of(period)))
        new = self._ahead(period, terms, value if is_taken else np.nan)
        (reading, first), weights = new._read(terms), new.shared.bank.weights
        square = is_taken * (value - weights @ first.means) ** 2 / self.unit
        # An open slot takes whatever error it first meets, and so does one where that recurs.
        if unseen := [term for term in terms if term.key not in self.effects.places]:
            priors = [new.prior_of(t) + _OPEN * square * (t.openness > 0) for t in unseen]
            new = new.with_effects(unseen, priors)
        effects, is_lost, recurs = new.effects.visited(
            terms, weights @ first.errors(value), is_taken
        )
        new, prediction = replace(new, effects=effects), first
        if is_lost.any():
            new = replace(new._widened(4 * square * is_lost), noise=new.noise.doubted(7.5))
        if unseen or is_lost.any():
            reading, prediction = new._read(terms)
        logs = (prediction if is_lost.any() else first).logs(value)
        score = np.log((self.weights * np.exp(logs - logs.max())).sum()) + logs.max()
        score -= np.log(self.scale.jacobian(raw))
        before, taken = new, 0 * weights
        if is_taken:
            is_ordinary = not any(term.is_holiday for term in terms)
            new, taken = new._updated(reading, prediction, value, logs * is_ordinary)
        is_new = any(term.is_alone for term in unseen)
        return Step(
            new, float(score), first if recurs else prediction, before, taken, is_new, recurs
        )

    def _updated(
        self, reading: Reading, prediction: Prediction, value: float, logs: np.ndarray
    ) -> tuple["FilterState", np.ndarray]:
        """The wilder a value is, the less it counts."""
        errors, old = prediction.errors(value), self.shared.bank
        taken = rates.TRUST / np.maximum(errors**2, rates.TRUST)
        noise = prediction.totals / taken - reading.variances
        shared = self.shared.conditioned(SEEN, reading, value, noise)
        log_weights = _FADING * self.log_weights + np.maximum(logs - logs.max(), -_MOST_AT_ONCE)
        bank = shared.bank._replace(weights=_weights(log_weights).sum(axis=0))
        move = abs(old.weights @ ((bank.means - old.means) @ SEEN + old.means[:, 1]))
        move = min(move, 3 * self.move + self.unit**0.5)
        side = np.sign(errors) * (errors**2 > WILD)
        new = replace(
            self,
            shared=shared._replace(bank=bank),
            noise=self.noise.after(prediction, value, old.weights),
            log_weights=log_weights,
            runs=(side + self.runs * (side * self.runs > 0)) * (np.abs(self.runs) < _LOST),
            move=self.move + (move - self.move) / min(self.count + 1, _MOVES),
            count=self.count + 1,
        )
        count, size = self.refreshed[0], len(self.effects.priors)
        is_due = size and new.count > count + min(count // _REFRESH, max(size // 4, 16))
        return new._refreshed() if is_due else new, taken

    def _refreshed(self) -> "FilterState":
        """With new priors, and the seasons' drift since the last time."""
        old, (mean, root) = self.effects, self.shared.effects
        priors = old.learned(mean**2 / self.unit, (root**2).sum(axis=1), self.time)
        shared = self.shared.with_precisions(1 / priors - 1 / old.priors)
        effects = old._replace(priors=priors)
        new = replace(self, shared=shared, effects=effects, refreshed=(self.count, self.time))
        return new._widened(effects.drift(self.time - self.refreshed[1]))

    def jumped(self, jumps: Sequence[Jump], passes: bool = False) -> "FilterState":
        """An infinite one is sized by the next value. Afterwards a series may move otherwise."""
        own, new, cycles = {jump.variable: jump for jump in jumps}, self, self.effects.cycles
        steps = {name: jump.sd**2 if jump.sd < np.inf else 1.0 for name, jump in own.items()}
        if "season" in own and len(cycles):
            new = self._widened(steps["season"] * self.effects.is_open * (cycles == cycles.min()))
        level, zeros = own.get("level"), 0 * NOISE
        # A few values cannot tell a step from the start of a slope, so some filters allow for one.
        bend = HAS_SLOPE * (steps.get("slope", 0) + _BEND * bool(level))
        size = steps.get("level", 0)
        more = [zeros, zeros, size * rates.HAS_DEPARTURE] if passes else [zeros + size, bend, zeros]
        step = np.array([level.shift * self.unit**0.5 if level else 0, 0, 0])
        log_weights = 0.4 * np.maximum(self.log_weights - self.log_weights.max(), -6)
        _, means, covariances = new.shared.bank
        bank = Bank(_weights(log_weights).sum(axis=0), means + step, covariances + _diagonal(more))
        noise = self.noise.doubted(_AFTER_A_CHANGE)
        return replace(
            new,
            shared=new.shared._replace(bank=bank),
            noise=noise.doubted(3, np.exp(2 * own["sigma"].estimate)) if "sigma" in own else noise,
            log_weights=log_weights,
            runs=zeros + _LOST * bool(level and level.sd == np.inf),
        )


def _diagonal(variances: Sequence[np.ndarray]) -> np.ndarray:
    """Each filter's covariance, from those of its level, its slope and its departure."""
    return np.column_stack(variances)[..., None] * np.eye(3)


def _weights(log_weights: np.ndarray) -> np.ndarray:
    weights = np.exp(np.maximum(log_weights - log_weights.max(), -300) + rates.LOG_PRIOR)
    return weights / weights.sum()
