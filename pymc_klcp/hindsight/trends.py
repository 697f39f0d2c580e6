"""`TrendAndSeason` as a subject: a line through what its seasons and holidays leave."""

import numpy as np
from numpy.random import Generator

from ..data.period import Period
from ..gaussian.likelihood import LogDensity
from ..gaussian.normal import Normal
from ..posteriors.protocols import Draws
from ..results.view import View
from ..structural.posterior import StructuralPosterior
from ..structural.values import value_of
from .subject import Equation, Instant, Subject, line, times_of

_SIGMA_JUMP = 1.2  # a standard deviation, in its log


class TrendSubject(Subject):
    """The state is the level, the slope and the log of sigma, on the run's scale."""

    level, slope, may_be_flat, radius = np.array([1.0, 0, 0]), 1, True, np.inf
    spreads, held = np.array([False, False, True]), np.zeros(3, bool)

    def __init__(self, view: View, posterior: StructuralPosterior) -> None:
        self._outlook, state = posterior.outlook, posterior.state
        self.instants = [
            Instant([period] * bool(period.size), period.position, gap, 1)
            for period, gap in times_of(view)
        ]
        periods = [period for instant in self.instants for period in instant.periods]
        raw = np.array([value_of(period) for period in periods])
        values = state.scale.scaled(raw) - [self._outlook.effect(period) for period in periods]
        positions = [period.position for period in periods]
        self._values = dict(zip(positions, values, strict=True))
        sd, moves = state.unit**0.5, np.diff(values)
        least = state.scale.resolution / np.median(state.scale.jacobian(raw))
        self.floor = max(posterior.engine.family._floor * state.move, least) ** 2
        self.sds = np.array([sd, sd, 0.7])
        spreads = [10 * sd + np.ptp(values[:5]), np.hypot(sd, np.median(moves)), 1.5]
        self.prior = Normal(np.array([np.median(values[:3]), 0, np.log(sd)]), np.diag(spreads))
        self.guess = np.tile(self.prior.mean, (len(self.instants), 1))
        self.guess[:, 0] = np.interp(np.arange(len(self.instants)), positions, values) + sd
        self.jumps = [np.diag([0, 0, _SIGMA_JUMP]) ** 2, np.diag([4 * sd, 0, _SIGMA_JUMP]) ** 2]

    def likelihood(self, instant: Instant) -> LogDensity:
        def gradient(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            sigma = np.exp(points[:, 2])
            errors = (self._values[instant.position] - points[:, 0]) / sigma
            slopes = np.column_stack([errors / sigma, 0 * sigma, errors**2 - 1])
            return -(errors**2) / 2 - points[:, 2], slopes

        return LogDensity(lambda points: gradient(points)[0], gradient)

    def equation(self, path: np.ndarray) -> Equation:
        return line(self.instants, 3)

    def draws(self, states: np.ndarray, rng: Generator) -> Draws:
        scale, kind = self._outlook.state.scale, self._outlook.kind
        jacobian = scale.jacobian(level := scale.unscaled(states[..., 0]))
        sigma = np.hypot(np.exp(states[..., 2]) * jacobian, kind.within)
        return {"level": level, "slope": states[..., 1] * jacobian, "sigma": sigma}

    def simulate(self, states: np.ndarray, period: Period, rng: Generator) -> Draws:
        values = rng.normal(states[:, 0] + self._outlook.effect(period), np.exp(states[:, 2]))
        values = self._outlook.kind.kept(self._outlook.state.scale.unscaled(values))
        return {"y": values[:, None].repeat(len(period.data["y"]), axis=1)}
