"""Draws of the parameters and of values to come, in the series' own units."""

import functools
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from .._linalg import root_of, times
from ..data.period import Period
from ..families.seasonal import HARMONICS, TrendAndSeason
from ..posteriors.protocols import Course, Draws, Simulator
from .rates import FREEDOM, NOISE, SEEN, SHARE, equation
from .state import FilterState
from .terms import Key, Season, Term, seasons_of, terms_of
from .values import Kind

_FARTHEST = 12.0  # standard deviations


@dataclass(frozen=True)
class Outlook:
    family: TrendAndSeason
    state: FilterState
    last: Period
    kind: Kind

    def _sample(self, count: int, rng: Generator) -> tuple[np.ndarray, ...]:
        """Of each draw: its filter, its one-step error, its state and its whitened effects."""
        state = self.state
        filters, offsets, places = state.shared.sample(count, rng)
        variances, seen = state.noise.variances[filters], state.noise.seen[filters]
        sds = np.sqrt(variances * np.minimum(seen / rng.chisquare(seen), _FARTHEST))[:, None]
        return filters, sds[:, 0], state.shared.bank.means[filters] + sds * offsets, sds * places

    def _combined(self, loadings: np.ndarray, places: np.ndarray) -> np.ndarray:
        mean, root = self.state.shared.effects
        return loadings @ mean + places @ (loadings @ root).T

    def _loadings(self, terms: list[Term]) -> np.ndarray:
        which, loadings = self.state.effects.loadings(terms)
        return np.bincount(np.array(which, int), loadings, len(self.state.effects.places))

    @functools.cached_property
    def _usual(self) -> np.ndarray:
        """The slots' mean is part of the level."""
        effects = self.state.effects
        is_slot = np.array([isinstance(slot, int) for _, slot in effects.places], bool) & (
            effects.cycles < np.inf
        )
        return effects.visits * is_slot / self.state.count

    def effect(self, period: Period) -> float:
        """Of its seasons and holidays, at their means, on the filters' scale."""
        loadings = self._loadings(terms_of(self.family, period)) - self._usual
        return float(loadings @ self.state.shared.effects.mean)

    def _harmonics(self, season: Season) -> np.ndarray:
        """Their loadings on the effects, as (sine and cosine, harmonics, effects)."""
        phases = np.arange(season.slots) / season.slots
        rows = np.array([self._loadings(season._replace(phase=each).terms()) for each in phases])
        angles = 2 * np.pi * np.outer(HARMONICS, phases)
        return 2 * np.array([np.sin(angles), np.cos(angles)]) @ rows / len(phases)

    def parameters(self, count: int, rng: Generator) -> Draws:
        """At the present level."""
        scale, (filters, sds, states, places) = self.state.scale, self._sample(count, rng)
        level = states[:, 0] + self._combined(self._usual, places)
        jacobian = scale.jacobian(level := self.kind.unscaled(scale, level))
        draws = {"level": level, "slope": states[:, 1] * jacobian}
        if "term" in self.family._coords:
            draws["season"] = np.zeros((count, 2 * len(HARMONICS)))
            if seasons := seasons_of(self.family, self.last):
                loadings = np.stack([self._harmonics(each) for each in seasons], axis=1)
                loadings = loadings.reshape(2 * len(HARMONICS) * len(seasons), -1)
                draws["season"] = self._combined(loadings, places) * jacobian[:, None]
        sds *= np.sqrt((NOISE + equation(1)[1][:, 2, 2])[filters]) * jacobian
        return draws | {"sigma": np.hypot(sds, self.kind.within)}

    def centres(self, period: Period, draws: Draws) -> np.ndarray:
        """At each draw of the parameters, with the effects and the departure at their means."""
        scale, level, bank = self.state.scale, draws["level"], self.state.shared.bank
        gap = self.state.gap(period)
        rest = scale.scaled(level) + gap * draws["slope"] / scale.jacobian(level)
        rest += bank.weights @ (equation(gap)[0][:, 2, 2] * bank.means[:, 2])
        return scale.unscaled(rest + self.effect(period))[:, None]

    def course(self, count: int, rng: Generator) -> Course:
        state, elapsed = self.state, 0.0
        filters, sds, states, places = self._sample(count, rng)
        edges = (state.weights / state.weights.sum(axis=0)).cumsum(axis=0)[:-1, filters]
        tails = (rng.uniform(size=count) > edges).sum(axis=0)
        freedom, share = FREEDOM[tails, 0], SHARE[tails, 0]
        unseen: dict[Key, np.ndarray] = {}

        def following(period: Period) -> list[tuple[Period, Simulator]]:
            nonlocal states, elapsed
            gap, elapsed = max(state.gap(period) - elapsed, 0), state.gap(period)
            (slopes, steps), terms = equation(gap), terms_of(self.family, period)
            # A period's shocks share one scale, so that its error is the filters' Student-t.
            sizes = np.sqrt(share * freedom / rng.chisquare(freedom))[:, None]
            shocks = (rng.standard_normal((count, 4)) * sizes).clip(-_FARTHEST, _FARTHEST)
            shocks *= sds[:, None]
            states = times(slopes[filters], states) + times(root_of(steps)[filters], shocks[:, :3])
            means = states @ SEEN + self._combined(self._loadings(terms), places)
            means += np.sqrt(state.noise_of(terms))[filters] * shocks[:, 3]
            for term in (each for each in terms if each.key not in state.effects.places):
                if term.key not in unseen:
                    unseen[term.key] = rng.normal(0, sds * state.prior_of(term) ** 0.5)
                means += term.loading * unseen[term.key]
            means = self.kind.unscaled(state.scale, means)
            return [(period, functools.partial(self._rows, means, rng))]

        return following

    def _rows(self, means: np.ndarray, rng: Generator, period: Period, drawn: Draws) -> Draws:
        within = rng.normal(0, self.kind.within, (len(means), len(period.data["y"])))
        return {"y": self.kind.kept(means[:, None] + within - within.mean(axis=1, keepdims=True))}
