"""The learned null: the model's replicates, inflated as much as ordinary periods were."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from . import autocorrelation
from .dispersion import BINS, Dispersion, bins_of, log_likelihood
from .null import Null
from .statistic import Scores
from .windows import window_lengths

MEMORY = 1000
"""Periods after which a count has lost all but 1/e of its weight."""
LAG = 16
"""Learning trails the present by about this many periods, from half to twice as many as
more is learned, so that a change is found before it can teach."""
_BATCH = 8


class CalibrationCount(NamedTuple):
    """Where one window fell among its replicates."""

    position: int
    """Of the window's last period."""
    length: int
    age: int
    """The periods in the posterior before the window; 0 if the posterior holds the window too."""
    weight: float
    bins: np.ndarray
    """As (KL or density, the data and then each replicate); -1 where a statistic says nothing."""


class Gauge:
    """Splits a window's scores into a fixed part and the part that the data can inflate."""

    def __init__(self, replicates: Scores, most_directions: int) -> None:
        self._replicates, kl = replicates, replicates.kl
        finite = replicates.log_predictive[np.isfinite(replicates.log_predictive)]
        self._centre = float(np.median(finite)) if len(finite) else 0.0
        self.leverage, self._floor, self._directions = 0.0, 0.0, 1.0
        """The window's information, as a multiple of the posterior's."""
        if np.isfinite(kl).all() and kl.var() > 0:
            # In the Gaussian limit each direction adds λ - log(1 + λ) / 2 to the mean, and
            # (λ - log(1 + λ)) / 2 of that is there whatever the data.
            self._directions = float(np.clip(2 * kl.mean() ** 2 / kl.var(), 1, most_directions))
            each = self.leverage = float(kl.mean()) / self._directions
            for _ in range(8):
                self.leverage = each + np.log1p(self.leverage) / 2
            fixed = self._directions * (self.leverage - np.log1p(self.leverage)) / 2
            self._floor = min(fixed, float(kl.min()))

    def kl(self, scores: Scores) -> np.ndarray:
        """The statistic, continued in the Gaussian limit where the data outrun the draws."""
        if scores.half_variance is None or self.leverage >= 1:
            return scores.kl
        pull = scores.half_variance - self._directions * self.leverage**2 / 4
        return np.fmax(scores.kl, self._floor + pull / (1 + self.leverage))

    def inflated(self, scores: Scores, kl_by: np.ndarray, density_by: np.ndarray) -> Scores:
        # Written so that a factor of 1 changes no bit, and ties stay ties.
        kl, density = self.kl(scores), scores.log_predictive
        with np.errstate(invalid="ignore"):
            more = np.nan_to_num(np.maximum(kl - self._floor, 0) * (kl_by - 1))
            further = np.nan_to_num((density - self._centre) * (np.sqrt(density_by) - 1))
        return Scores(kl + more, density + further)

    def calibration_count(
        self, observed: Scores, position: int, length: int, age: int, stride: int
    ) -> CalibrationCount:
        both = (observed, self._replicates)
        kl = np.maximum(np.concatenate([self.kl(scores) for scores in both]) - self._floor, 0)
        density = (np.concatenate([scores.log_predictive for scores in both]) - self._centre) ** 2
        if not age:  # a fit flatters its own periods, so score this one as if it had been left out
            leverage = min(self.leverage, 0.5)
            kl[0] *= (1 + leverage) / (1 - leverage)
        # Each period lies in many windows; and against a vague posterior any misfit looks small.
        weight = min(stride / length, 1) / min(length, 2) / max(self.leverage, 1) ** 2
        return CalibrationCount(
            position, length, age, weight, np.array([_placed(kl), _placed(density)])
        )


def _placed(values: np.ndarray) -> np.ndarray:
    """The bin of each value's ratio to the mean of the replicates, itself left out."""
    replicates = values[1:]
    if not np.isfinite(values).all() or len(replicates) < 2 or not replicates.any():
        return np.full(len(values), -1)
    others = (replicates.sum() - replicates) / (len(replicates) - 1)
    means = np.append(replicates.mean(), np.maximum(others, 1e-12 * replicates.mean()))
    return bins_of(values / means)


@dataclass(frozen=True, eq=False)
class EmpiricalNull:
    """The calibration counts so far, as histograms."""

    lookback: int
    span: int
    """The baseline's length, or a stand-in where it is too short to show autocorrelation."""
    tallies: np.ndarray
    """As (KL or density, within the baseline or ahead, windows, observed or replicated, bins)."""
    ages: np.ndarray
    """For each window, the total weight of the counts ahead and their total weighted age."""
    periods: int = 0

    @classmethod
    def of(
        cls, calibration_counts: Sequence[CalibrationCount], lookback: int, span: int = 0
    ) -> "EmpiricalNull":
        windows = len(window_lengths(lookback))
        tallies, ages = np.zeros((2, 2, windows, 2, BINS)), np.zeros((windows, 2))
        return cls(lookback, max(span, LAG), tallies, ages).plus(calibration_counts)

    @property
    def longest_window(self) -> int:
        """Autocorrelation is only known over spans of which several have been seen."""
        return max(max(self.span, self.periods) // 8, 2 * LAG)

    def plus(self, calibration_counts: Sequence[CalibrationCount]) -> "EmpiricalNull":
        lengths = window_lengths(self.lookback)
        periods = len({calibration_count.position for calibration_count in calibration_counts})
        tallies, ages = (each * np.exp(-periods / MEMORY) for each in (self.tallies, self.ages))
        for _, length, age, weight, placed in calibration_counts:
            at = lengths.index(length)
            ages[at] += [weight * (age > 0), weight * age]
            for tally, bins in zip(tallies[:, int(age > 0), at], placed, strict=True):
                if bins[0] >= 0:
                    tally[0, bins[0]] += weight
                    np.add.at(tally[1], bins[1:], weight / (len(bins) - 1))
        return replace(self, tallies=tallies, ages=ages, periods=self.periods + periods)

    def _dispersion(self, within: np.ndarray, ahead: np.ndarray) -> Dispersion:
        total: np.ndarray | float = 0.0
        for at, length in enumerate(window_lengths(self.lookback)):
            weight, age = self.ages[at]
            if within[at].any():
                total += log_likelihood(within[at], autocorrelation.within(length, self.span))
            if weight:
                total += log_likelihood(
                    ahead[at], autocorrelation.ahead(length, age / weight, self.span)
                )
        return Dispersion(total, self.span)

    @functools.cached_property
    def kl(self) -> Dispersion:
        return self._dispersion(*self.tallies[0])

    @functools.cached_property
    def density(self) -> Dispersion:
        return self._dispersion(*self.tallies[1])

    @property
    def tested(self) -> int:
        """Which of the `tallies`: where the KL is infinite, those of the predictive density."""
        return 0 if self.tallies[0].any() else 1

    @property
    def law(self) -> Dispersion:
        return self.density if self.tested else self.kl

    @property
    def log_odds_of_misfit(self) -> float:
        return self.law.log_odds_of_misfit

    def typical(self, length: int, age: int) -> float:
        """The median factor of a window. The same draws serve all, so that it varies smoothly."""
        return max(float(np.median(self.kl.draw(400, length, age, np.random.default_rng(0)))), 1.0)

    def corrected(
        self,
        null: Null,
        first: Scores,
        gauge: Gauge,
        length: int,
        age: int,
        least: float,
        rng: np.random.Generator,
    ) -> tuple[Null, Scores]:
        """The null and its `first` replicates, each inflated by at least `least`."""

        def inflated(scores: Scores) -> Scores:
            by = [law.draw(len(scores.kl), length, age, rng) for law in (self.kl, self.density)]
            return gauge.inflated(scores, *np.maximum(by, least))

        observed = Scores(gauge.kl(null.observed), null.observed.log_predictive)
        own = replace(null, observed=observed, outcomes=None)
        return replace(own, simulate=lambda count: inflated(null.simulate(count))), inflated(first)


@dataclass(frozen=True, eq=False)
class LearnedNull:
    """What has been learned, and the counts that are still too recent to trust."""

    empirical_null: EmpiricalNull
    pending: tuple[CalibrationCount, ...] = ()
    until: int = -1
    """The position of the last period that has taught. In a replay, none teaches twice."""

    @property
    def is_novice(self) -> bool:
        return self.empirical_null.periods < LAG

    def after(self, calibration_counts: Sequence[CalibrationCount], position: int) -> "LearnedNull":
        # A null that knows little cannot wait as long.
        known = self.empirical_null.periods
        lag = min(known, max(known // 4, LAG // 2), max(self.empirical_null.lookback, LAG), 2 * LAG)
        pending = (
            *self.pending,
            *[each for each in calibration_counts if each.position > self.until],
        )
        ripe = [
            calibration_count
            for calibration_count in pending
            if calibration_count.position <= position - lag
        ]
        batch = 1 if self.empirical_null.periods < 4 * LAG else _BATCH
        if len({calibration_count.position for calibration_count in ripe}) < batch:
            return replace(self, pending=pending)
        return LearnedNull(self.empirical_null.plus(ripe), pending[len(ripe) :], ripe[-1].position)

    def without(self, position: int) -> "LearnedNull":
        """Drop what the periods from `position` on would have taught."""
        return replace(
            self, pending=tuple(each for each in self.pending if each.position < position)
        )
