"""The bank of filters with all that it has learned, and its step from one period to the next."""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from .._linalg import diagonal, transposed
from ..data.period import Period
from ..detection.innovations import LAG, Calibration, Innovation, Recent, noted
from ..errors import Unreachable
from ..gaussian.bank import Bank, Evidence, Noise
from ..gaussian.likelihood import Likelihood
from ..posteriors.protocols import Draws, Simulator
from . import grid
from .innovations import Testing, innovation_of
from .parametrisation import Drift, Parametrisation, bare_parametrisation
from .rates import Filters, Rates, filters_of
from .spaces import Instant, Space

_MOST_DEFICIT = 20.0  # nats
_PATIENCE = 6  # periods
_NOISE_ANEW = 0.3  # a standard deviation, in the log of a spread


class FilterState(NamedTuple):
    parametrisation: Parametrisation
    bank: Bank
    rates: Rates
    calibration: Calibration | None
    recent: tuple[Recent, ...] = ()
    position: int = -1
    """Of the last period."""
    time: float = 0.0
    deficit: float = 0.0
    """The nats by which the filters have lately predicted worse than the sampled fit."""

    @classmethod
    def of(cls, parametrisation: Parametrisation, bank: Bank, rates: Rates) -> "FilterState":
        return cls(parametrisation, bank, rates, Calibration.first(len(parametrisation.radius)))

    @classmethod
    def first(
        cls, parametrisation: Parametrisation, mean: np.ndarray, covariance: np.ndarray
    ) -> "FilterState":
        prior = filters_of(parametrisation).prior
        each = [np.repeat(each[None], len(prior), axis=0) for each in (mean, covariance)]
        bank = Bank(prior, *each).times(parametrisation.lasting.T)
        first = cls.of(parametrisation, bank, Rates.first(parametrisation, len(prior)))
        return first._replace(bank=first._departed(bank, math.inf)[0])

    @classmethod
    def at(cls, space: Space, drift: Drift, point: np.ndarray) -> "FilterState":
        """One that has learned nothing, for simulating the steps that the user has given."""
        parametrisation = bare_parametrisation(space, drift)
        return cls.first(parametrisation, point, np.eye(len(point)))

    @property
    def filters(self) -> Filters:
        return filters_of(self.parametrisation)

    @property
    def lasting(self) -> Bank:
        """Of the parameters alone."""
        return self.bank.times(self.parametrisation.lasting)

    @property
    def noise(self) -> Noise:
        return self.rates.period_noise(self.parametrisation, self.filters)

    @property
    def steps(self) -> np.ndarray:
        return self.rates.steps(self.parametrisation, self.filters)

    def instants(self, space: Space, period: Period) -> list[Instant]:
        if self.position < 0:
            return space.instants(period, 0.0, 0)
        periods = period.position - self.position
        gap = period.time - self.time if period.clock else periods
        return space.instants(period, max(float(gap), 0.0), periods)

    @property
    def has_lost(self) -> bool:
        """To the sampled fit, by more than chance allows a filter that is right."""
        return self.deficit >= self._most_deficit

    @property
    def _most_deficit(self) -> float:
        # A fit flatters the periods that it rests on, by about a nat for each parameter.
        return _MOST_DEFICIT + len(self.parametrisation.directions)

    def from_the_fit(self) -> "FilterState":
        fit = self.parametrisation.fit
        assert fit is not None
        first = FilterState.first(self.parametrisation, fit.mean, fit.covariance)
        return first._replace(position=self.position, time=self.time)

    def summary(self) -> "FilterState":
        """Enough for results, and far smaller."""
        rates = self.rates._replace(candidates=None)
        return self._replace(bank=self.bank.collapsed(), rates=rates, calibration=None, recent=())

    def ahead(
        self, space: Space, instant: Instant, is_fixed: bool = False
    ) -> tuple[Bank, np.ndarray]:
        """The bank just before it, and how the state then depends on the present one."""
        own, bank = self.parametrisation, self._switched(space)
        if own.factors is not None and not is_fixed:
            bank = grid.renewed(bank, own.factors)
        bank, whole = self._departed(bank, instant.gap)
        directions = own.lasting.T @ own.directions
        drift = instant.gap * directions * self.steps[:, None] @ directions.T
        if not (space.has_equation and instant.steps):
            return bank._replace(covariances=bank.covariances + drift), whole
        for _ in range(instant.steps):
            means, slopes, shocks = linearised(space.step, space.shocks, bank)
            covariances = slopes @ bank.covariances @ transposed(slopes) + drift / instant.steps
            bank = Bank(bank.weights, means, covariances + shocks @ transposed(shocks))
            whole = np.tensordot(bank.weights, slopes, 1) @ whole
        return bank, whole

    def _switched(self, space: Space) -> Bank:
        """A filter that takes over another's state must find anew how much of it is noise."""
        own, transition = self.parametrisation, self.filters.transition
        bank = self.bank.switched(transition)
        if transition is None or len(bank.means) == 1:
            return bank
        taken = 1 - np.diag(transition) * self.bank.weights / bank.weights
        logs = (own.spreads & space.is_scale) @ own.lasting  # any other column has units
        diagonal(bank.covariances)[:] += _NOISE_ANEW**2 * np.outer(taken, logs)
        return bank

    def _departed(self, bank: Bank, gap: float) -> tuple[Bank, np.ndarray]:
        """After so long, the departure has faded and a new one has come. With the mean slopes."""
        slopes = np.eye(bank.means.shape[1])
        if not self.parametrisation.departs:
            return bank, slopes
        kept, fresh = self.rates.departures(self.parametrisation, self.filters, gap)
        # A filter's own rate of fading counts as far as it has a departure to fade.
        shares = bank.weights * bank.covariances[:, -1, -1] + 1e-300
        slopes[-1, -1] = shares @ kept / shares.sum()
        bank = bank.separated()
        for part in (bank.means[:, -1:], bank.covariances[:, -1], bank.covariances[..., -1]):
            part *= kept[:, None]
        bank.covariances[:, -1, -1] += fresh
        return bank, slopes

    def after(
        self, space: Space, period: Period, testing: Testing | None, is_fixed: bool
    ) -> tuple["FilterState", float]:
        """With the log predictive density, which is -inf if no state could give the data.

        A grid that `is_fixed` stays where it is, however uneven its weights become.
        """
        new, total, innovation, recent = self, 0.0, None, self.recent
        for count, instant in enumerate(self.instants(space, period)):
            bank, slopes = new.ahead(space, instant, is_fixed)
            if innovation:
                innovation = innovation.carried(slopes)
            elif recent:
                last = recent[-1]
                recent = (*recent[:-1], last._replace(innovation=last.innovation.carried(slopes)))
            new = ahead = new._replace(bank=bank)
            if not instant.period.size:
                continue
            own = self.parametrisation
            likelihood = Likelihood(space.graph, [instant.period], own.noncentring, own.is_patchy)
            new, score, evidence = ahead._updated(likelihood, instant.gap)
            total += score
            if testing:
                latest = ahead._innovation(space, likelihood, evidence, testing)
                innovation = innovation.then(latest, count) if innovation else latest
                new = new._checked(likelihood, score)
        new = new._replace(position=period.position, time=period.time, recent=())
        if innovation is None:
            return new, total
        directions, weights = self.parametrisation.directions, self.bank.weights
        recent, calibration = noted(recent, self.calibration, innovation, directions, weights)
        return new._replace(recent=recent, calibration=calibration), total

    def _updated(
        self, likelihood: Likelihood, gap: float
    ) -> tuple["FilterState", float, Evidence | None]:
        own, rates = self.parametrisation, self.rates
        try:
            bank, score, evidence = self.bank.updated(
                likelihood, own.loadings, self.noise, own.spreads, own.factors
            )
        except Unreachable:
            return self, -np.inf, None
        if not own.is_plain and rates.candidates:  # a summary has none
            rates = rates.learned(own, self.filters, self.bank, bank, evidence, gap)
        if own.ceilings is not None:
            ceilings = np.append(own.ceilings, [np.inf] * own.departs)
            bank = bank._replace(means=np.minimum(bank.means, ceilings))
        return self._replace(bank=bank, rates=rates), score, evidence

    def _checked(self, likelihood: Likelihood, score: float) -> "FilterState":
        """Against the sampled fit, by Page's sum. Steps that the user has given are not."""
        own = self.parametrisation
        if own.fit is None or not (own.learns_level or own.is_learned.any()):
            return self
        # It takes several periods, so that a change is reported first.
        lost = min(float(likelihood(own.fit.mean)) - score, self._most_deficit / _PATIENCE)
        return self._replace(deficit=max(0.0, self.deficit + lost))

    def _innovation(
        self, space: Space, likelihood: Likelihood, evidence: Evidence | None, testing: Testing
    ) -> Innovation:
        bank, own = self.bank, self.parametrisation
        # Quick filters win once a collapse is under way, and would then hide it.
        if self.recent and own.factors is None:
            bank = bank._replace(weights=self.recent[-LAG:][0].weights)
        can_simulate = space.graph.has_replicates
        return innovation_of(likelihood, bank, self.noise, evidence, own, can_simulate, testing)

    def moved(
        self, space: Space, states: np.ndarray, filters: np.ndarray, period: Period, rng: Generator
    ) -> tuple[np.ndarray, list[tuple[Period, Simulator]]]:
        """Each state at the end of this period, and what simulates each part of it."""
        own, parts, sds = self.parametrisation, [], np.sqrt(self.steps)[filters]
        for part, steps, gap in self.instants(space, period):
            for _ in range(steps * space.has_equation):
                states = space.step(states, rng.standard_normal((len(states), space.shocks)))
            moves = gap**0.5 * sds * rng.standard_normal(sds.shape)
            states = states + moves @ own.directions.T @ own.lasting
            if own.departs:
                kept, fresh = self.rates.departures(own, self.filters, gap)
                states[:, -1] = rng.normal(kept[filters] * states[:, -1], np.sqrt(fresh[filters]))
            noisy = own.points(states @ own.loadings.T + self.noise.sample(filters, rng)[0])
            parts.append((part, space.simulator(noisy, rng)))
        return states, parts


def values_of(parts: Iterable[tuple[Period, Simulator]]) -> Draws:
    own = [simulator(part, {}) for part, simulator in parts]
    return {name: np.concatenate([each[name] for each in own], axis=1) for name in own[0]}


def linearised(
    step: Callable[[np.ndarray, np.ndarray], np.ndarray], shocks: int, bank: Bank
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A state equation at each filter's mean: its value, and its slopes in state and shocks."""
    size, sds = bank.means.shape[1], np.sqrt(np.diagonal(bank.covariances, 0, 1, 2))
    sds = np.hstack([np.maximum(sds, 1e-6 * np.abs(bank.means)), np.ones((len(sds), shocks))])
    offsets = np.vstack([np.zeros(sds.shape[1]), np.eye(sds.shape[1])]) * sds[:, None]
    moved = step(bank.means[:, None] + offsets[..., :size], offsets[..., size:])
    slopes = transposed(moved[:, 1:] - moved[:, :1]) / sds[:, None]
    return moved[:, 0], slopes[..., :size], slopes[..., size:]
