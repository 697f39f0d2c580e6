"""A run's model and periods, as one state that a likelihood sees at each instant."""

import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from .._linalg import times, transposed
from ..data.period import Period
from ..drift.parametrisation import normal_prior, parametrised, scattered
from ..drift.posterior import DriftingPosterior, space_of
from ..drift.probes import spreads_of
from ..drift.spaces import ModelSpace, check_unbounded
from ..drift.state import linearised
from ..errors import ModelError
from ..gaussian.bank import Bank
from ..gaussian.likelihood import Likelihood, LogDensity
from ..gaussian.normal import Normal, directions_of
from ..posteriors.protocols import Draws, Posterior
from ..results.view import View

_MOST_PARAMETERS = 300
_POINTS = 500
_MOST_ALONE, _MOST_REPORTED = 4, 4  # the elements of a variable, and the run's own causes
_FAINT = 1e-6  # of a standard deviation: all that is left to a column that is held


class Instant(NamedTuple):
    """Some rows that share one state."""

    rows: Sequence[Period]
    position: int
    """Of its period, or of the first that it pools."""
    gap: float
    """The time since the instant before."""
    steps: int
    """Of the state equation, since then."""
    size: int
    """The number of values."""


class Equation(NamedTuple):
    """One step from each instant to the next, made linear. Arrays are over the instants."""

    slopes: np.ndarray
    shifts: np.ndarray
    covariances: np.ndarray


class Subject:
    """Vectors are over the state's columns."""

    instants: list[Instant]
    level: np.ndarray
    """The direction that moves all values alike."""
    radius: float
    """How far the level can move before the likelihood's curvature is quite another."""
    sds: np.ndarray
    """What one period leaves of each column, if the others are known."""
    spreads: np.ndarray
    held: np.ndarray
    """The columns that keep the run's own posterior: a path's step size, a hierarchy's spread."""
    prior: Normal
    guess: np.ndarray
    """Of the state at each instant, from the run's regimes."""
    jumps: list[np.ndarray]
    """The covariance of each kind of jump beside the level's. The last moves everything."""
    given: np.ndarray | float = 0.0
    """The covariance of one period's steps, where the user has given them."""
    learned: np.ndarray | float = 0.0
    """The same as the run has learned them, beside the level's."""
    noise: np.ndarray | None = None
    """A root of what the run has learned of each period's own noise, beside the level's."""
    may_drift = True
    """Whether the level's rate is open."""
    slope: int | None = None
    """The column of a line's slope."""
    may_be_flat = False
    has_path = False
    floor = 0.0
    """The variance of the wiggles that are no change."""

    def likelihood(self, instant: Instant) -> LogDensity:
        raise NotImplementedError

    def equation(self, path: np.ndarray) -> Equation | None:
        return None

    def draws(self, states: np.ndarray, rng: Generator) -> Draws:
        """From (draws, periods, size) to the model's variables, each as (draws, periods, ...)."""
        raise NotImplementedError

    def simulate(self, states: np.ndarray, period: Period, rng: Generator) -> Draws:
        raise NotImplementedError


def times_of(view: View) -> Iterator[tuple[Period, float]]:
    """Each period with the time since the one before. An outlier's values are missing."""
    outliers, last = set(view.state.outliers), None
    for period in view.history.periods():
        gap = period.time - last.time if last and last.clock and period.clock else 1.0
        own = period.without(view.layout.observed) if period.position in outliers else period
        yield own, max(gap, 0.0)
        last = period


def line(instants: Sequence[Instant], size: int) -> Equation:
    """The second column is the slope of the first."""
    slopes = np.tile(np.eye(size), (len(instants), 1, 1))
    slopes[:, 0, 1] = [instant.gap for instant in instants]
    return Equation(slopes, np.zeros((len(instants), size)), np.zeros_like(slopes))


def _as_one(instants: Sequence[Instant]) -> Instant:
    rows, positions, gaps, steps, sizes = zip(*instants, strict=True)
    return Instant(
        [each for own in rows for each in own], positions[0], sum(gaps), sum(steps), sum(sizes)
    )


class ModelSubject(Subject):
    """A PyMC model or a conjugate family. An instant may hold several periods, if `pooled`."""

    def __init__(self, view: View, rng: Generator, pooled: int = 1) -> None:
        engine = view.source.engine
        try:
            self._space = space = space_of(engine)
            if isinstance(space, ModelSpace):
                check_unbounded(space.graph)
        except ModelError as error:
            raise ModelError(
                f"Hindsight needs of a model what drift needs, and so refuses this one: {error}"
            ) from None
        if (size := space.graph.space.size) > _MOST_PARAMETERS:
            raise ModelError(
                f"Hindsight takes at most {_MOST_PARAMETERS} parameters, and this model has "
                f"{size}. Split it into independent streams."
            )
        self.has_path, self.floor = bool(space.equation), space.floor**2
        self.slope = 1 if space.has_equation and not self.has_path else None
        instants = list(self._instants(view))
        self.instants = [
            _as_one(instants[at : at + pooled]) for at in range(0, len(instants), pooled)
        ]
        spans = [span for span in view.spans() if span.posterior.is_proper]
        if not spans:
            view.current_posterior()  # which says why there is none
        each = [self._points(span.posterior, rng) for span in spans]
        self._points_of_longest = each[np.argmax([span.last - span.first for span in spans])]
        self._parametrise(view, rng)
        means = np.array([self._own.states(points).mean(axis=0) for points in each])
        means[:, self.held] = self.prior.mean[self.held]
        positions = [instant.position for instant in self.instants]
        regimes = np.searchsorted([span.first for span in spans[1:]], positions, side="right")
        self.guess = means[regimes]
        self.jumps = self._jumps(view, np.abs(np.diff(means, axis=0)).max(axis=0, initial=0))
        self._take_rates(view)

    def _points(self, posterior: Posterior, rng: Generator) -> np.ndarray:
        if isinstance(posterior, DriftingPosterior):
            if posterior.filter_state:
                return posterior.points(max(_POINTS, 4 * posterior.dimension), rng)
            assert posterior.start is not None
            posterior = posterior.start.still
        return self._space.points_of(posterior, rng)

    def _instants(self, view: View) -> Iterator[Instant]:
        usual = next(period for period in view.history.periods() if period.size)
        for period, gap in times_of(view):
            parts = self._space.instants(period if period.size else usual, gap, 1)
            if not period.size:
                yield Instant((), period.position, gap, sum(part.steps for part in parts), 0)
                continue
            for rows, steps, own_gap in parts:
                yield Instant([rows] * bool(rows.size), period.position, own_gap, steps, rows.size)

    def _parametrise(self, view: View, rng: Generator) -> None:
        space, points = self._space, self._points_of_longest
        parts = [rows for instant in self.instants for rows in instant.rows]
        own, mean, root = parametrised(space, points, parts, "always", rng)
        self._own, self.level, self.radius = own, own.directions[:, 0], float(own.radius[0])
        self._width = np.linalg.norm(root, axis=1)
        elements, information = own.directions[:, 1:], own.information[1:]
        each = self._width @ np.abs(elements)
        is_felt = information * each**2 * len(parts) > 1e-6
        self._sds = np.where(is_felt, 1 / np.sqrt(information + 1e-300), each)
        self._sds, self._is_felt = np.minimum(self._sds, own.radius[1:] / 2), is_felt
        self.sds = np.abs(elements * self._sds).max(axis=1)
        self.spreads = own.is_spread_or_shape
        self.held = np.count_nonzero(elements[:, is_felt], axis=1) == 0
        self.held &= self.slope is None
        centre, covariance = normal_prior(space, own, mean, root, points, len(parts), rng)
        if equation := space.equation:
            some = scattered(parts, 1000)
            self.spreads = self.spreads | spreads_of(space, mean, root, None, self.level, some, rng)
            self.held |= equation.is_factor & ~(self.spreads | space.is_location)
            self.held &= ~equation.is_state
        self.spreads = self.spreads & ~self.held & (self.level == 0)
        covariance = covariance * np.outer(~self.held, ~self.held)
        centre = np.where(self.held, mean, centre)
        covariance += np.diag(_FAINT * self._width) ** 2
        if equation:
            bank = Bank(np.ones(1), centre[None], covariance[None])
            [centre], [slopes], [shocks] = linearised(equation.first, equation.shocks, bank)
            covariance = slopes @ covariance @ slopes.T + shocks @ shocks.T
            covariance += np.diag(_FAINT * self._width) ** 2
        self.prior = Bank(np.ones(1), centre[None], covariance[None]).normal

    def _jumps(self, view: View, largest: np.ndarray) -> list[np.ndarray]:
        """Each variable, the elements of small ones, what the run has reported, and everything."""
        own, sets = self._own, list[tuple[int, ...]]()
        elements, variables = own.directions[:, 1:], own.variables[1:]
        is_free = self._is_felt & (self.held @ np.abs(elements) == 0)
        for variable in np.unique(variables[is_free]):
            members = np.flatnonzero(is_free & (variables == variable)).tolist()
            sets += [(each,) for each in members] if len(members) <= _MOST_ALONE else [(*members,)]
        reported = []
        for change in view.state.changes:
            if jumps := change.path[-1].reset.jumps:
                moved = directions_of(jumps, self._space.directions)
                is_moved = (elements.T @ moved > 0.5 * (elements**2).sum(axis=0)[:, None]).any(1)
                reported.append(tuple(np.flatnonzero(is_moved & is_free).tolist()))
        sets += list(dict.fromkeys(each for each in reported if each not in sets))[:_MOST_REPORTED]
        level = np.flatnonzero(self.level)
        is_level = [np.array_equal(np.flatnonzero(each), level) for each in elements.T]
        sets = [each for each in sets if len(each) > 1 or (each and not is_level[each[0]])]
        seen = np.minimum(np.abs(largest[:, None] * elements).max(axis=0), 2 * own.radius[1:])
        roots = [(elements * np.maximum(2 * self._sds, seen / 2))[:, each] for each in sets]
        roots.append((elements * np.maximum(4 * self._sds, seen))[:, is_free])
        return [root @ root.T for root in roots]

    def _take_rates(self, view: View) -> None:
        drift, posterior = view.options.drift, view.state.regime.posterior
        self.may_drift = drift in ("auto", "always") and not self.has_path
        if not (isinstance(posterior, DriftingPosterior) and (state := posterior.filter_state)):
            return
        directions = state.parametrisation.directions * ~self.held[:, None]
        self.may_drift = state.parametrisation.learns_level
        given = state.parametrisation.given**2
        self.given = directions * given @ directions.T
        self.learned = directions * (state.steps[0] - given).clip(0) @ directions.T
        if not state.parametrisation.is_plain and (is_noisy := state.rates.noise[1:] > 0).any():
            self.noise = (directions * np.sqrt(state.rates.noise))[:, 1:][:, is_noisy]

    def likelihood(self, instant: Instant) -> LogDensity:
        return Likelihood(self._space.graph, instant.rows, self._own.noncentring)

    def equation(self, path: np.ndarray) -> Equation | None:
        space, size = self._space, len(self.level)
        if not self.has_path:
            return None if self.slope is None else line(self.instants, size)
        before = np.vstack([path[:1], path[:-1]])
        bank = Bank(np.ones(1), before, np.tile(np.diag(self._width**2), (len(path), 1, 1)))
        means, slopes, shocks = linearised(space.step, space.shocks, bank)
        shifts, fresh = means - times(slopes, before), shocks @ transposed(shocks)
        whole = Equation(np.tile(np.eye(size), (len(path), 1, 1)), 0 * shifts, 0 * fresh)
        steps = np.array([instant.steps for instant in self.instants])
        for done in range(steps.max()):
            at = steps > done
            own = slopes[at]
            whole.slopes[at] = own @ whole.slopes[at]
            whole.shifts[at] = times(own, whole.shifts[at]) + shifts[at]
            whole.covariances[at] = own @ whole.covariances[at] @ transposed(own) + fresh[at]
        return whole

    @functools.cached_property
    def _ceilings(self) -> np.ndarray | float:
        return np.inf if self._own.ceilings is None else self._own.ceilings

    def _as_points(self, states: np.ndarray) -> np.ndarray:
        return self._own.points(np.minimum(states, self._ceilings))

    def draws(self, states: np.ndarray, rng: Generator) -> Draws:
        own = self._own.states(rng.choice(self._points_of_longest, len(states)))
        flat = np.where(self.held, own[:, None], states).reshape(-1, states.shape[-1])
        draws = self._space.at(self._as_points(flat)).draws(rng)
        return {n: v.reshape(*states.shape[:2], *v.shape[1:]) for n, v in draws.items()}

    def simulate(self, states: np.ndarray, period: Period, rng: Generator) -> Draws:
        return self._space.simulator(self._as_points(states), rng)(period, {})
