"""A line and a season, in units that the series itself supplies as it goes."""

import math
import numbers
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from ..data.clock import Clock
from ..data.period import Period
from ..detection.null import Null
from ..errors import DataError, ModelError
from ..posteriors.protocols import Draws
from ..transfer.maps import Reset
from .base import Data, joined
from .gaussian import Gaussian
from .trends import Trend

_HARMONICS = np.arange(1, 4)
_WARM_UP = 10  # values
# The settings below were chosen with benchmarks/no_model.py and benchmarks/real_series.py.
_EARLY = 30.0  # after n values, the variance still to come is taken as _EARLY / n of that seen
_LEVEL, _SEASON = 10.0, 0.5  # prior standard deviations, in units
_FIRST_SLOPE, _SLOPE, _FLAT = 0.1, 0.05, 0.005  # of a smooth series, after a change, and of noise
_FREEDOM = 4.0
# The shares of the line's own misfit, and of the floor, that may last through a whole window.
_SMOOTH, _LASTING = 0.3, 0.03


class TrendAndSeason(Trend):
    """For a series that you have no model of: raw values in any units, as they come.

    Each value is ``level + slope * t``, plus three harmonics of each season, plus normal noise.
    All scales are taken from the values so far. The first few only set those, and are not tested.

    Parameters
    ----------
    season
        The number of periods in a cycle, several such numbers, or None. ``"auto"`` reads it from
        dates: a day for hourly values, a week for daily ones, and a year for weekly to quarterly.
    noise_floor
        Wiggles of this size do not matter. It is a share of the standard deviation of the series
        so far, apart from its noise. ``sigma`` includes it. Lower it to see smaller changes.

    Examples
    --------
    >>> family = TrendAndSeason(season=(7, 365.25))
    """

    _minds_equal_values = False

    def __init__(
        self, season: str | float | Sequence[float] | None = "auto", noise_floor: float = 0.7
    ) -> None:
        self._is_automatic = isinstance(season, str) and season == "auto"
        lengths = () if season is None or self._is_automatic else np.atleast_1d(season).tolist()
        if not all(isinstance(each, int | float) and 2 <= each < math.inf for each in lengths):
            raise ValueError(
                "season must be 'auto', None, or the number of periods in a cycle, such as 12 or "
                f"(7, 365.25), not {season!r}."
            )
        if not isinstance(noise_floor, numbers.Real) or not 0 <= float(noise_floor) < math.inf:
            raise ValueError(f"noise_floor must be a number from 0 up, not {noise_floor!r}.")
        self._lengths: np.ndarray = np.array(lengths, dtype=float)
        self._floor: float = float(noise_floor)
        cycles = [f"/{each:g}" for each in lengths] or [""] * self._is_automatic
        terms = [f"{f} {k}{cycle}" for f in ("sin", "cos") for cycle in cycles for k in _HARMONICS]
        self._mean_names = ("level", "slope", "season") if terms else ("level", "slope")
        self._dims = {"season": ("term",)} if terms else {}
        self._coords = {"term": tuple(terms)} if terms else {}
        self._set_prior(np.zeros(2 + len(terms)), 1.0, _FREEDOM / 2, _FREEDOM / 2)

    def _settings(self) -> list[float]:
        return [self._floor, self._is_automatic, *self._lengths]

    def _timed(self, data: Data, previous: Period | None, clock: Clock) -> Data:
        y = data["y"] if len(data["y"]) else np.array([np.nan])
        if np.isinf(y).any():
            raise DataError("'y' holds an infinite value. Pass NaN for one that is missing.")
        running = _Running(*previous.data["running"][0].tolist()) if previous else _Running()
        running = running.plus(y[~np.isnan(y)], self._floor)
        turns = clock.time / self._lengths
        if self._is_automatic:
            cycle = clock.natural_cycle()
            turns = np.array([clock.reading / cycle if cycle else np.nan])
        angles = 2 * np.pi * np.outer(turns % 1, _HARMONICS).ravel()
        waves = np.nan_to_num(np.append(np.sin(angles), np.cos(angles)))
        columns = {"t": clock.time, "waves": waves, "running": running}
        columns["unit"], columns["floor"] = running.unit_and_floor(self._floor)
        return {"y": y} | {
            name: np.repeat(np.array([value], float), len(y), axis=0)
            for name, value in columns.items()
        }

    def _design(self, state: Gaussian, data: Data) -> np.ndarray:
        return np.hstack([super()._design(state, data), data["waves"]])

    def _matrices(self, state: Gaussian, data: Data) -> tuple[np.ndarray, np.ndarray]:
        design, values = super()._matrices(state, data)
        return design / data["unit"][:, None], values / data["unit"][:, None]

    def _example_state(self) -> Gaussian:
        return self._prior._replace(unit=1.0)

    def _is_proper(self, state: Any) -> bool:
        return state.unit > 0

    def _own_prior(self, state: Gaussian, slope: float | None = None) -> Gaussian:
        slope = math.hypot((slope or _SLOPE) * state.floor, _FLAT)
        spreads = np.append([_LEVEL, slope], np.full(len(state.mean) - 2, _SEASON))
        mean = state.mean * (np.arange(len(spreads)) == 0)[:, None]
        return self._prior._replace(mean=mean, precision=np.diag((spreads * state.unit) ** -2.0))

    def _floored(self, state: Gaussian, data: Data) -> Gaussian:
        return state._replace(floor=float(np.sqrt(np.mean(data["floor"] ** 2))))

    def _update(self, state: Any, periods: Sequence[Period]) -> Gaussian:
        data = joined(periods)
        scaled = np.flatnonzero(np.isfinite(data["unit"]))
        if not self._is_proper(state):
            if not len(scaled):
                return state
            first, mean = scaled[0], np.full(state.mean.shape, data["y"][scaled[0]])
            unit, floor = data["unit"][first], data["floor"][first]
            state = self._own_prior(state._replace(mean=mean, unit=unit, floor=floor), _FIRST_SLOPE)
            state = state._replace(origin=float(data["t"][first]))
        if len(scaled) and data["t"][scaled[-1]] + 1 >= state.clock:
            state = state._replace(unit=float(data["unit"][scaled[-1]]))
        return super()._update(self._floored(state, data), periods)

    def _null(self, state: Any, data: Data, rng: Generator) -> Null:
        """The line may be off by a wiggle for the whole window, so no length of it adds up."""
        state = self._floored(state, data)
        variance = state.scale[0, 0] / state.freedom
        smooth = max(variance - 1, 0.0) * _SMOOTH + _LASTING * state.floor**2
        loose = np.linalg.inv(state.precision)
        loose[0, 0] += smooth / variance * state.unit**2
        return super()._null(state._replace(precision=np.linalg.inv(loose)), data, rng)

    def _causes(
        self, state: Any, periods: Sequence[Period], ordinary: Sequence[Period], dispersion: float
    ) -> list[Reset]:
        """Its priors are no knowledge of the user's, so leaving them needs no warning."""
        state = self._floored(state, joined(periods))
        resets = super()._causes(state, periods, ordinary, dispersion)
        return [reset._replace(beyond_prior=()) for reset in resets]

    def _named(self, coefficients: np.ndarray, covariance: np.ndarray) -> Draws:
        draws = {"level": coefficients[:, 0, 0], "slope": coefficients[:, 1, 0]}
        if "season" in self._mean_names:
            draws["season"] = coefficients[:, 2:, 0]
        return draws | {"sigma": np.sqrt(covariance[:, 0, 0])}

    def _draw(self, state: Any, size: int, rng: Generator) -> Draws:
        if not self._is_proper(state):
            raise ModelError(
                f"There are too few values so far: the first {_WARM_UP}, which must not all be "
                "equal, set the series' scale. Add periods."
            )
        draws = super()._draw(state, size, rng)
        return draws | {"sigma": draws["sigma"] * state.unit}

    def _describe(self, state: Any) -> dict[str, str]:
        if not self._is_proper(state):
            return dict.fromkeys([*self._mean_names, "sigma"], "vague, on the first values' scale")
        square = state.unit**2
        own = state._replace(precision=state.precision * square, scale=state.scale * square)
        return super()._describe(own)

    def _continued(self, new: Any, state: Any) -> Gaussian:
        return self._own_prior(self._carried_forward(state))._replace(
            origin=state.clock, clock=state.clock, unit=state.unit
        )


class _Running(NamedTuple):
    """What the values so far say about the series' scales."""

    seen: float = 0.0
    mean: float = 0.0
    squares: float = 0.0
    """Around the mean."""
    last: float = 0.0
    steps: float = 0.0
    """Half the sum of the squared steps between values, with the wild ones cut down."""

    def plus(self, values: np.ndarray, floor: float) -> "_Running":
        if not len(values):
            return self
        seen, gap = self.seen + len(values), float(values.mean()) - self.mean
        squares = self.squares + len(values) * (values.var() + gap**2 * self.seen / seen)
        steps = np.diff(values, prepend=self.last if self.seen else values[0]) ** 2 / 2
        steps = np.minimum(steps, 9 * self.unit_and_floor(floor)[0] ** 2)
        mean = self.mean + gap * len(values) / seen
        return _Running(seen, mean, squares, values[-1], self.steps + steps.sum())

    def unit_and_floor(self, floor: float) -> tuple[float, float]:
        """The size of the noise and the floor together, and the floor as a share of that.

        An infinite unit leaves a value out of the fit.
        """
        if self.seen < _WARM_UP or self.squares <= self.seen * (1e-13 * self.mean) ** 2:
            return math.inf, 1.0
        signal = max(self.squares - self.steps, 0) / (self.seen - 1)
        ignored = floor**2 * signal * (1 + _EARLY / self.seen)
        total = ignored + self.steps / (self.seen - 1)
        return math.sqrt(total), math.sqrt(ignored / total)
