"""A fit with its filters, and what one more period does to them."""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, ndtri

from ..data.period import Period
from ..detection.innovations import Calibration, Innovation, Recent, noted
from .filters import Filters
from .fit import SeasonalFit, value_of

DIRECTIONS = np.eye(2)  # the level, and the slope


class Allowance(NamedTuple):
    """What the test allows a period, beyond the filters' own prediction."""

    variance: float
    least: float
    """The chance of an outlier on one side, below which no one value's tail goes."""
    lag: int
    """Of the filters' weights, in periods."""


class FilterState(NamedTuple):
    fit: SeasonalFit
    filters: Filters
    calibration: Calibration | None = Calibration.first(len(DIRECTIONS))
    recent: tuple[Recent, ...] = ()

    def rest_of(self, period: Period) -> tuple[float, float]:
        """Its value on the fit's scale with the seasons taken out, and their doubt."""
        effect, doubt = self.fit.at(period)
        return float(self.fit.scaled(value_of(period)) - effect), doubt

    def after(
        self, period: Period, gap: float, is_ordinary: bool, allowance: Allowance | None
    ) -> tuple["FilterState", float]:
        """With the log predictive density. It is tested if it has an `allowance`."""
        (value, doubt), filters = self.rest_of(period), self.filters.ahead(gap)
        new, logs = filters.updated(value if is_ordinary else np.nan, self.fit.floor, doubt)
        score = logsumexp(logs, b=filters.weights) - np.log(self.fit.jacobian(value_of(period)))
        if allowance is None:
            return self._replace(filters=new, recent=()), float(score) * is_ordinary
        # Quick filters win once a collapse is under way, and would then hide it.
        recent, calibration = self.recent, self.calibration
        weights = (
            recent[-lag].weights
            if (lag := min(allowance.lag, len(recent) // 2))
            else filters.weights
        )
        own = _innovation(filters, weights, value, doubt, allowance, is_ordinary)
        recent, calibration = noted(recent, calibration, own, DIRECTIONS, filters.weights)
        return FilterState(self.fit, new, calibration, recent), float(score) * is_ordinary


def _innovation(
    filters: Filters,
    weights: np.ndarray,
    value: float,
    doubt: float,
    allowance: Allowance,
    is_taken: bool,
) -> Innovation:
    """A filter's errors are in units of its own variance, which drifts; so these are too."""
    tails = filters.below(value, doubt + allowance.variance) @ weights
    tail = min(allowance.least + (1 - 2 * allowance.least) * tails.min(), 0.5)
    score = -ndtri(max(tail, 1e-30)) * (1 if tails[1] < tails[0] else -1)
    unit = weights @ filters.variance
    total = weights @ filters.total(doubt + allowance.variance) / unit
    level, link, slope = np.array(filters[2:5]) @ weights / unit
    covariance = np.array([[level, link], [link, slope]]) + np.diag([1e-6, 1e-12])
    information = np.diag([1 / total, 0])
    # An outlier hardly moves the filters, so a step that starts with one is still there to find.
    taken = is_taken * (weights @ (filters.taken(value, doubt) / filters.total(doubt))) * unit
    left = np.array([[1, 1], [0, 1]]) @ (np.eye(2) - covariance @ np.diag([taken, 0]))
    surprise = float(-ndtri(np.clip(2 * tail, 1e-30, 0.99)))
    return Innovation(
        np.array([score / total**0.5, 0]), information, left, covariance, surprise, 1.0
    )
