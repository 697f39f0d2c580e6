"""A plain series as a subject; and `TrendAndSeason`, which is one without its seasons."""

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


class SeriesSubject(Subject):
    """Normal values, or NaN. The state is their level, its slope and the log of their sigma."""

    level, slope, may_be_flat, radius = np.array([1.0, 0, 0]), 1, True, np.inf
    spreads, held = np.array([False, False, True]), np.zeros(3, bool)

    def __init__(self, values: np.ndarray, gaps: np.ndarray, sd: float) -> None:
        """`sd` is that of a one-step error, roughly."""
        is_seen, self._values = ~np.isnan(values), values
        self.instants = [Instant((), at, gap, 1, is_seen[at]) for at, gap in enumerate(gaps)]
        seen, self.sds = values[is_seen], np.array([sd, sd, 0.7])
        spreads = [10 * sd + np.ptp(seen[:5]), np.hypot(sd, np.median(np.diff(seen))), 1.5]
        self.prior = Normal(np.array([np.median(seen[:3]), 0, np.log(sd)]), np.diag(spreads))
        self.guess = np.tile(self.prior.mean, (len(values), 1))
        self.guess[:, 0] = np.interp(np.arange(len(values)), np.flatnonzero(is_seen), seen)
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


class TrendSubject(SeriesSubject):
    """On the run's scale, with the seasons and holidays as they were last known."""

    def __init__(self, view: View, posterior: StructuralPosterior) -> None:
        self._outlook, state = posterior.outlook, posterior.state
        periods, gaps = zip(*times_of(view), strict=True)
        raw = np.array([value_of(each) if each.size else np.nan for each in periods])
        effects = [self._outlook.effect(each) if each.size else 0 for each in periods]
        super().__init__(state.scale.scaled(raw) - effects, np.array(gaps), state.unit**0.5)
        self.instants = [
            own._replace(rows=[p]) for own, p in zip(self.instants, periods, strict=True)
        ]
        least = state.scale.resolution / np.nanmedian(state.scale.jacobian(raw))
        self.floor = max(posterior.engine.family._floor * state.move, least) ** 2

    def draws(self, states: np.ndarray, rng: Generator) -> Draws:
        scale, kind = self._outlook.state.scale, self._outlook.kind
        jacobian = scale.jacobian(level := scale.unscaled(states[..., 0]))
        sigma = np.hypot(np.exp(states[..., 2]) * jacobian, kind.within)
        return {"level": level, "slope": states[..., 1] * jacobian, "sigma": sigma}

    def simulate(self, states: np.ndarray, period: Period, rng: Generator) -> Draws:
        values = rng.normal(states[:, 0] + self._outlook.effect(period), np.exp(states[:, 2]))
        values = self._outlook.kind.kept(self._outlook.state.scale.unscaled(values))
        return {"y": values[:, None].repeat(len(period.data["y"]), axis=1)}
