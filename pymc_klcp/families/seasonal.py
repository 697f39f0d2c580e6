"""The settings of a family for any series. `structural/` does its work."""

import math
import numbers
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..data.calendar import DAY
from ..data.clock import Clock, seconds_of
from ..data.period import Period
from ..errors import DataError
from ..posteriors.protocols import Draws
from .base import Data
from .trends import Trend

_HARMONICS = np.arange(1, 4)
_SCALES = ("auto", "linear", "log")


class TrendAndSeason(Trend):
    """For a series that you have no model of: raw values in any units, as they come.

    A level and a slope that drift, plus seasons, plus noise with heavy tails. All of them are
    learned from the values so far. The first seven only set the scale, and are not tested.

    Parameters
    ----------
    season
        The number of periods in a cycle, several such numbers, or None. ``"auto"`` reads them from
        dates: the time of day, the day and hour of the week, the day of the month, and the year.
    noise_floor
        Errors below this share of the series' usual move from one period to the next do not
        matter. It only has an effect on a smooth series, whose slightest bend would be a change.
    holidays
        Dates that are unlike others. They are not tested, and teach nothing about the rest.
    scale
        ``"log"`` for a series whose seasons, noise and growth are in proportion to its level,
        ``"linear"`` for one where they are not, or ``"auto"`` to go by the values so far.

    Examples
    --------
    >>> family = TrendAndSeason(holidays=["2025-12-25", "2026-01-01"])
    """

    _minds_equal_values = False

    def __init__(
        self,
        season: str | float | Sequence[float] | None = "auto",
        noise_floor: float = 0.7,
        holidays: Iterable[Any] | None = None,
        scale: str = "auto",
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
        if scale not in _SCALES:
            raise ValueError(f"scale must be one of {_SCALES}, not {scale!r}.")
        self._lengths: np.ndarray = np.array(lengths, dtype=float)
        self._floor: float = float(noise_floor)
        self._holidays: frozenset[int] = _days_of(holidays)
        self._scale: str = scale
        cycles = [f"/{each:g}" for each in lengths] or [""] * self._is_automatic
        terms = [f"{f} {k}{cycle}" for f in ("sin", "cos") for cycle in cycles for k in _HARMONICS]
        self._mean_names = ("level", "slope", "season") if terms else ("level", "slope")
        self._dims = {"season": ("term",)} if terms else {}
        self._coords = {"term": tuple(terms)} if terms else {}
        # This gives the names and shapes, and is part of the fingerprint in every checkpoint.
        self._set_prior(np.zeros(2 + len(terms)), 1.0, 2.0, 2.0)

    def _settings(self) -> list[float]:
        """Holidays are none, so that a run can be given next year's."""
        own = [-_SCALES.index(self._scale)] * (self._scale != "auto")
        return [self._floor, self._is_automatic, *self._lengths, *own]

    def _timed(self, data: Data, previous: Period | None, clock: Clock) -> Data:
        y = data["y"] if len(data["y"]) else np.array([np.nan])
        if np.isinf(y).any():
            raise DataError("'y' holds an infinite value. Pass NaN for one that is missing.")
        if self._scale == "log" and (y < 0).any():
            raise DataError(f"'y' holds {y[y < 0][0]:g}, which has no log. Use scale='auto'.")
        if self._holidays and not clock.is_date and not np.isnan(y).all():
            raise DataError("holidays need periods that are labelled by dates. Pass some.")
        return {"y": y}

    def _is_holiday(self, period: Period) -> bool:
        """A period that is longer than a day is one if it holds one."""
        if not self._holidays or not (clock := period.clock) or not clock.is_date:
            return False
        return not self._holidays.isdisjoint(
            clock.days_covered(isinstance(period.label, pd.Period))
        )

    def _harmonics(self, seasons: Sequence[tuple[float, np.ndarray, float]]) -> tuple[Any, Any]:
        """The `season` variable's means and errors, from each cycle's length, effects and error."""
        by_length = {length: (effects, error) for length, effects, error in seasons[::-1]}
        cycles = [length for length, *_ in seasons[:1]] if self._is_automatic else self._lengths
        means, errors = np.zeros((2, 2, max(len(cycles), 1), len(_HARMONICS)))
        for at, length in enumerate(cycles):
            effects, error = by_length[length]
            angles = 2 * np.pi * np.outer(_HARMONICS, np.arange(len(effects)) / len(effects))
            means[:, at] = 2 * np.array([np.sin(angles), np.cos(angles)]) @ effects / len(effects)
            errors[:, at] = error * math.sqrt(2 / len(effects))
        return means.ravel(), errors.ravel()

    def _named(self, coefficients: np.ndarray, covariance: np.ndarray) -> Draws:
        draws = {"level": coefficients[:, 0, 0], "slope": coefficients[:, 1, 0]}
        if "season" in self._mean_names:
            draws["season"] = coefficients[:, 2:, 0]
        return draws | {"sigma": np.sqrt(covariance[:, 0, 0])}


def _days_of(holidays: Iterable[Any] | None) -> frozenset[int]:
    """As local days since 1970."""
    if holidays is None:
        return frozenset()
    try:
        is_one = isinstance(holidays, str) or not isinstance(holidays, Iterable)
        dates = [holidays] if is_one else list(holidays)
        if any(isinstance(each, numbers.Real) for each in dates):
            raise TypeError
        return frozenset(int(seconds_of(pd.Timestamp(each))[1] // DAY) for each in dates)
    except (TypeError, ValueError):
        raise ValueError(
            f"holidays must be dates, such as ['2025-12-25'], not {holidays!r}."
        ) from None
