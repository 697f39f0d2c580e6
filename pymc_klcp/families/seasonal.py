"""The settings of a family for any series. `structural/` does its work."""

import math
import numbers
from collections.abc import Iterable, Mapping, Sequence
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

HARMONICS = np.arange(1, 4)
_SCALES = ("auto", "linear", "log")


class TrendAndSeason(Trend):
    """For a series that you have no model of: raw values in any units, as they come.

    A level and a slope that drift, departures that pass, seasons, and noise with heavy tails. All
    are learned from the values so far. The first seven only set the scale, and are not tested.

    Parameters
    ----------
    season
        The number of periods in a cycle, several such numbers, or None. ``"auto"`` reads them from
        dates: the time of day, the day and hour of the week, the day of the month, and the year.
    noise_floor
        Errors below this share of the series' usual move from one period to the next do not
        matter. It only has an effect on a smooth series, whose slightest bend would be a change.
    holidays
        Dates that are unlike others. They are not tested. Each is predicted from the same day of
        earlier years; or, given a mapping from dates to names, from those of its name.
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
        self._holidays: dict[int, str] = _days_of(holidays)
        self._scale: str = scale
        cycles = [f"/{each:g}" for each in lengths] or [""] * self._is_automatic
        terms = [f"{f} {k}{cycle}" for f in ("sin", "cos") for cycle in cycles for k in HARMONICS]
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

    def _named(self, coefficients: np.ndarray, covariance: np.ndarray) -> Draws:
        draws = {"level": coefficients[:, 0, 0], "slope": coefficients[:, 1, 0]}
        if "season" in self._mean_names:
            draws["season"] = coefficients[:, 2:, 0]
        return draws | {"sigma": np.sqrt(covariance[:, 0, 0])}


def _days_of(holidays: Iterable[Any] | None) -> dict[int, str]:
    """Each one's name by its local day since 1970. With none given, that is its day of the year."""
    if holidays is None:
        return {}
    try:
        is_one = isinstance(holidays, str) or not isinstance(holidays, Iterable)
        given = [holidays] if is_one else list(holidays)
        if any(isinstance(each, numbers.Real) for each in given):
            raise TypeError
        dates = [pd.Timestamp(each) for each in given]
        names = (
            holidays.values() if isinstance(holidays, Mapping) else [f"{d:%m-%d}" for d in dates]
        )
        days = [int(seconds_of(date)[1] // DAY) for date in dates]
        return dict(zip(days, map(str, names), strict=True))
    except (TypeError, ValueError):
        raise ValueError(
            f"holidays must be dates, such as ['2025-12-25'], not {holidays!r}."
        ) from None
