"""A line through time."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm

from ..data.clock import Clock
from ..data.period import Period
from ..posteriors.protocols import Draws
from ..transfer.maps import Reset
from .base import Data, positive
from .gaussian import Gaussian
from .regression import Regression


class Trend(Regression):
    _keeps_time = True
    # Where a line bends is never known exactly, so its level there is in doubt too.
    _follows = {"slope": "level"}  # noqa: RUF012

    def _timed(self, data: Data, previous: Period | None, clock: Clock) -> Data:
        return data | {"t": np.full(len(data["y"]), clock.elapsed)}

    def _design(self, state: Gaussian, data: Data) -> np.ndarray:
        return np.column_stack([np.ones(len(data["t"])), data["t"] - state.origin])

    def _update(self, state: Any, periods: Sequence[Period]) -> Gaussian:
        clock = max(state.clock, *[period.data["t"].max(initial=0) + 1 for period in periods])
        return super()._update(state, periods)._replace(clock=float(clock))

    def _carried_forward(self, state: Gaussian) -> Gaussian:
        """The same line, with its level given at the next regime's start."""
        forward, back = np.eye(len(state.mean)), np.eye(len(state.mean))
        forward[0, 1], back[0, 1] = state.clock - state.origin, state.origin - state.clock
        return state._replace(
            mean=forward @ state.mean, precision=back.T @ state.precision @ back, origin=state.clock
        )

    def _transfer(self, state: Any, reset: Reset) -> Gaussian:
        return super()._transfer(self._carried_forward(state), reset)

    def _causes(
        self, state: Any, periods: Sequence[Period], ordinary: Sequence[Period], dispersion: float
    ) -> list[Reset]:
        return super()._causes(self._carried_forward(state), periods, ordinary, dispersion)

    def _continued(self, new: Any, state: Any) -> Gaussian:
        return new._replace(origin=state.clock, clock=state.clock)


class LinearTrend(Trend):
    """``y ~ Normal(level + slope * t, sigma)``, where ``t`` counts periods from the regime's start.

    Periods that are absent between dates, or between evenly spaced numbers, count too. The
    defaults suit a standardised series. ``level`` and ``slope`` have prior mean 0, and `kappa`
    holds their two precisions, as in `LinearRegression`.

    A smooth series has so little noise that its slightest bend is a change. `noise_floor` is the
    size of the wiggles that you do not care about: ``sigma**2`` is the noise's variance plus its
    square. Where the noise is below the floor, false alarms are rarer than `alpha` allows.

    Parameters
    ----------
    kappa, alpha, beta
        As for `LinearRegression`.
    noise_floor
        The least noise, as described above.

    Examples
    --------
    >>> family = LinearTrend()
    """

    _mean_names = ("level", "slope")

    def __init__(
        self,
        kappa: Any = (0.01, 100.0),
        alpha: float = 1,
        beta: float = 0.1,
        noise_floor: float = 0.0,
    ) -> None:
        self._set_prior(np.zeros(2), kappa, alpha, beta)
        if noise_floor:
            self._prior = self._prior._replace(floor=positive("noise_floor", noise_floor))

    def _named(self, coefficients: np.ndarray, covariance: np.ndarray) -> Draws:
        level, slope = coefficients[..., 0].T
        return {"level": level, "slope": slope, "sigma": np.sqrt(covariance[:, 0, 0])}

    def to_model(self) -> pm.Model:
        """The same model in PyMC, where ``t`` is a covariate that you pass."""
        if self._prior.floor:
            raise ValueError(
                "A noise_floor has no PyMC twin. Take to_model() from a LinearTrend without one."
            )
        spread = np.linalg.inv(self._prior.precision)
        pull = spread[0, 1] / spread[0, 0]
        with pm.Model(model=None) as model:
            sigma = self._sigma()
            level = pm.Normal("level", 0, sigma * np.sqrt(spread[0, 0]))
            slope = pm.Normal(
                "slope", pull * level, sigma * np.sqrt(spread[1, 1] - pull * spread[0, 1])
            )
            pm.Normal("y", level + slope * pm.Data("t", [0.0]), sigma, observed=[0.0])
        return model
