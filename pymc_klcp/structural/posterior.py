"""The posterior of `TrendAndSeason`, and the source of its periods."""

import functools
import math
import sys
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy import stats
from scipy.special import logsumexp

from ..data.period import Period
from ..detection.assessment import Findings, Question
from ..detection.innovations import LAG, LONGEST, findings_of
from ..errors import ModelError
from ..families.posterior import FamilySource
from ..families.seasonal import TrendAndSeason
from ..options import Options
from ..posteriors.protocols import Approximation, Course, Draws, LazyGenerator, Posterior, Simulator
from ..transfer.maps import Jump, Reset
from .filters import FREEDOM, LEVEL_STEPS, NOISE, SLOPE_STEPS, Filters
from .fit import afresh, fitted
from .state import Allowance, FilterState

WARM_UP = 7  # values
_OUTLIER = 0.0012  # the chance of one on either side
_GROWTH = 12  # the fit is made anew once the values have grown by one part in so many
_KNOWN, _SHARP = 3, 3  # a window's lengths in the values so far; and the periods that a step needs
_NAMES = ("level", "slope", "sigma")
_WEIGHTS = {("level",): 0.6, ("level", "slope"): 0.1, ("sigma",): 0.1, ("level", "sigma"): 0.2}


class StructuralSource(FamilySource):
    family: TrendAndSeason
    has_paths, can_drift = True, False

    def __init__(self, family: TrendAndSeason, options: Options) -> None:
        super().__init__(family, options.draws)
        if options.drift not in (None, "auto", "always"):
            raise ModelError("TrendAndSeason learns its own drift. Leave drift out.")
        self.options = options

    def prior(self, rng: LazyGenerator) -> Any:
        return StructuralPosterior(self)

    def is_amount(self, name: str) -> bool:
        return self.family._scale == "log"

    def with_options(self, options: Options) -> "StructuralSource":
        return StructuralSource(self.family, options)


@dataclass(frozen=True, eq=False)
class StructuralPosterior(Posterior, Approximation):
    engine: StructuralSource
    first: Period | None = None
    last: Period | None = None
    count: int = 0
    """Of the values that it has taken in, in any regime."""
    jumps: tuple[tuple[int, tuple[str, ...]], ...] = ()
    """The positions of recent changes, each with what moved."""
    known: FilterState | None = None
    """None until it is needed, where it follows from the periods alone."""
    due: int = 0
    """The count at which the fit is made anew."""
    log_evidence: float = 0.0
    unsized: tuple[str, ...] = ()
    """What has just changed by an amount that only the next value will show."""
    is_quick: bool = False

    has_slope, memory, passing = True, LONGEST, 0.5

    @property
    def is_proper(self) -> bool:
        return self.count >= WARM_UP

    @property
    def dimension(self) -> int:
        return self.engine.dimension

    @functools.cached_property
    def filter_state(self) -> FilterState:
        if self.last is None or not self.is_proper:
            raise ModelError(
                f"There are too few values so far: the first {WARM_UP} set the series' scale. Add "
                "periods."
            )
        return self.known or FilterState(*fitted(self.engine.family, self.last, dict(self.jumps)))

    @functools.cached_property
    def summary(self) -> "StructuralPosterior":
        if self.known is None or self.known.calibration is None:
            return self
        return replace(self, known=FilterState(self.known.fit, self.known.filters, None))

    def _gap(self, period: Period) -> float:
        assert self.last is not None
        return min(max(period.time - self.last.time, 0), 1e4)

    def _cycles(self, period: Period) -> float:
        """Of the shortest season, since the first period."""
        assert self.first is not None
        seasons = self.filter_state.fit.seasons
        return (period.time - self.first.time) / seasons[0].length if seasons else math.inf

    def _allowance(self, period: Period) -> Allowance:
        family, (fit, filters) = self.engine.family, self.filter_state[:2]
        assert self.first and self.first.clock and period.clock
        variance, unit = (
            (family._floor * fit.move) ** 2 - filters.weights @ filters.total(),
            filters.variance.max(),
        )
        if fit.is_new(self.first.clock, period.clock) or family._is_holiday(period):
            variance = 1e8 * (unit + (self.filter_state.rest_of(period)[0] - filters.level[0]) ** 2)
        elif self._cycles(period) < 1:  # a year is too long to be deaf for
            variance = max(variance, 2 * filters.weights @ filters.total())
        lag = min(self.count // (2 * _KNOWN), LAG) * (self._cycles(period) > 2)
        # With `confirm`, a spike is for the monitor to set aside.
        return Allowance(max(variance, 0), _OUTLIER * (not self.engine.options.confirm), lag)

    def _next(self, period: Period) -> tuple[FilterState, float]:
        """The test takes this step too, so the latest one is remembered."""
        if (known := vars(self).get("latest")) and known[0] is period:
            return known[1]
        filter_state, is_ordinary = self.filter_state, not self.engine.family._is_holiday(period)
        if self.unsized:
            coming, floor = (
                np.array([[filter_state.rest_of(period)[0]]]),
                np.array([[filter_state.fit.floor]]),
            )
            filters = afresh(
                Filters(*[v[None] for v in filter_state.filters]), self.unsized, coming, floor
            )
            filter_state = filter_state._replace(filters=Filters(*[v[0] for v in filters]))
        allowance = None if self.is_quick else self._allowance(period)
        result = filter_state.after(period, self._gap(period), is_ordinary, allowance)
        vars(self)["latest"] = period, result
        return result

    def absorb(self, periods: Sequence[Period], rng: LazyGenerator) -> "StructuralPosterior":
        new = self
        for period in periods:
            filter_state, score = new._next(period) if new.is_proper else (None, 0.0)
            vars(new).pop("latest", None)
            new = replace(
                new,
                first=new.first or period,
                last=period,
                count=new.count + 1,
                known=filter_state,
                log_evidence=new.log_evidence + score,
                unsized=(),
            )
            if new.is_proper and new.count >= new.due and not new.is_quick:
                new = new._refitted(period)
        return new

    def _refitted(self, last: Period) -> "StructuralPosterior":
        jumps = tuple(each for each in self.jumps[-32:] if each[0] <= last.position)
        fit, filters = fitted(self.engine.family, last, dict(jumps))
        filter_state = (
            self.known._replace(fit=fit, filters=filters)
            if self.known
            else FilterState(fit, filters)
        )
        return replace(
            self,
            known=filter_state,
            jumps=jumps,
            due=self.count + 1 + min(self.count, 3000) // _GROWTH,
        )

    def findings(self, question: Question) -> Findings:
        period = question.periods[-1]
        windows = self._next(period)[0].recent[-1].windows
        calibration = None if self.engine.options.null == "model" else self.filter_state.calibration
        # A slow turn can only be told from the series' own ways once those are known.
        longest = max(self.count // _KNOWN if self._cycles(period) > 2 else 0, _SHARP)
        # Floors make a series look too good for its noise, and that is no change.
        question = question._replace(filtered=question.filtered[-longest:], fewest=sys.maxsize)
        return findings_of(windows, calibration, question)

    def log_predictive(self, periods: Sequence[Period]) -> float:
        quick = replace(self, is_quick=True, known=self.filter_state, log_evidence=0.0)
        return quick.absorb(periods[-2:], np.random.default_rng).log_evidence

    def approximation(self, rng: LazyGenerator) -> "StructuralPosterior | None":
        return replace(self, known=self.filter_state, is_quick=True) if self.is_proper else None

    def as_prior(self, rng: LazyGenerator) -> "StructuralPosterior":
        filter_state = self.filter_state._replace(recent=()) if self.is_proper else None
        return replace(
            self, known=filter_state, log_evidence=0.0, is_quick=False, due=self.count + 4
        )

    def conflicts_with(self, prior: Any, periods: Sequence[Period], rng: LazyGenerator) -> bool:
        return False

    def transfer(self, reset: Reset, rng: LazyGenerator) -> "StructuralPosterior":
        position = self.last.position + 1 if self.last else 0
        if reset.kind != "jump":
            names = (
                ()
                if reset.kind == "unchanged"
                else _NAMES
                if reset.forget is None
                else reset.forget
            )
            new = replace(self.as_prior(rng), unsized=names) if self.is_proper else self
            return replace(
                new,
                jumps=(*self.jumps, (position, names)),
                is_quick=reset.needs_evidence and self.is_proper,
            )
        filters, own = self.filter_state.filters, {jump.variable: jump for jump in reset.jumps}
        unit = filters.weights @ filters.variance
        filters = filters.jumped(*[own[n].sd ** 2 * unit if n in own else 0.0 for n in _NAMES[:2]])
        if "level" in own:
            filters = filters._replace(level=filters.level + own["level"].shift * unit**0.5)
        if "sigma" in own:
            variance = filters.variance * math.exp(2 * own["sigma"].estimate)
            filters = filters.rescaled(np.maximum(variance, self.filter_state.fit.floor))
        filter_state = self.filter_state._replace(filters=filters, recent=())
        return replace(self, known=filter_state, jumps=(*self.jumps, (position, tuple(own))))

    def causes(
        self,
        periods: Sequence[Period],
        ordinary: Sequence[Period],
        dispersion: float,
        rng: LazyGenerator,
    ) -> list[Reset]:
        """Steps are in units of the one-step error, which mean the same on either scale."""
        filters, gaps = self.filter_state.filters, np.array(list(map(self._gap, periods)))
        weights, values = (
            filters.weights,
            np.array([self.filter_state.rest_of(p)[0] for p in periods]),
        )
        errors = values - weights @ filters.level - gaps * (weights @ filters.slope)
        errors /= np.sqrt(weights @ filters.variance)
        level, steps = float(np.median(errors[:5])), np.diff(errors)
        slope = float(np.median(steps)) if len(steps) else level
        noises = np.mean(errors**2), np.mean(steps**2) / 2 if len(steps) > 1 else 1 + abs(level)
        resets = []
        for names, weight in _WEIGHTS.items():
            sizes = level, slope, math.log(max(noises["level" in names], 0.01)) / 2
            jumps = [
                Jump(n, 0, 2 * math.hypot(v, 0.1), v, 1.0)
                for n, v in zip(_NAMES, sizes, strict=True)
                if n in names
            ]
            # A fitted variance has a price, as a fitted width has.
            cost = math.log(weight) - 1.5 * ("sigma" in names)
            resets.append(
                Reset("jump", cost, forget=names, jumps=tuple(jumps), is_level=names == ("level",))
            )
        return resets

    def moments(self, jumps: Sequence[Jump]) -> tuple[list[float], list[float]]:
        """Of the level, in the units of its jumps."""
        filters = self.filter_state.filters
        unit = filters.weights @ filters.variance
        mean, variance = filters.weights @ filters.level, filters.weights @ filters.level_variance
        return [mean / unit**0.5], [variance / unit]

    def misfits(self, length: int) -> dict[str, float]:
        """Its spread and its tails are its own to learn, so only persistence can be left.

        The standard deviations of one period's steps are in the series' own units.
        """
        if not self.is_proper:
            return {}
        fit, filters, calibration, _ = self.filter_state
        persistence = calibration.persistence(length) if calibration else 1.0
        jacobian = fit.jacobian(fit.unscaled(filters.weights @ filters.level))
        variances = np.array([LEVEL_STEPS, SLOPE_STEPS]) @ (filters.weights * filters.variance)
        level, slope = (jacobian * variances**0.5).tolist()
        rows = {"spread": 1.0, "persistence": persistence, "heavy tails": 1.0, "delay": persistence}
        return rows | {"drift of level": level, "drift of slope": slope}

    def describe_prior(self) -> dict[str, str]:
        moved = self.jumps[-1][1] if self.jumps else None
        words = dict.fromkeys(self.engine.layout.parameters, "vague, on the first values' scale")
        return (
            words if moved is None else {n: "free to jump" if n in moved else "kept" for n in words}
        )

    def _states(self, filters: Filters, count: int, rng: Generator) -> tuple[np.ndarray, ...]:
        """The filter, level, slope and one-step variance of each draw."""
        which = rng.choice(len(NOISE), count, p=filters.weights)
        level, slope, own, link, bend, variance, seen = np.array(filters[:7])[:, which]
        jacobian = seen / rng.chisquare(seen)
        first, second = rng.standard_normal((2, count)) * np.sqrt(jacobian)
        slope = (
            slope + first * link / own**0.5 + second * np.sqrt(np.maximum(bend - link**2 / own, 0))
        )
        return which, level + first * own**0.5, slope, variance * jacobian

    def draws(self, rng: Generator, period: Period | None = None) -> Draws:
        """In the series' own units, at its present level."""
        fit, count = self.filter_state.fit, self.engine.count
        which, level, slope, variance = self._states(self.filter_state.filters, count, rng)
        jacobian = fit.jacobian(level := fit.unscaled(level))
        draws = {"level": level, "slope": slope * jacobian}
        if terms := self.engine.layout.coords.get("term"):
            means, errors = self.engine.family._harmonics(
                [
                    (s.length, e.means, e.error)
                    for s, e in zip(fit.seasons, fit.effects, strict=True)
                ]
            )
            draws["season"] = rng.normal(means, errors, (count, len(terms))) * jacobian[:, None]
        return draws | {"sigma": np.hypot(np.sqrt(variance * NOISE[which]) * jacobian, fit.within)}

    def _centres(self, period: Period, draws: Draws) -> np.ndarray:
        fit, level = self.filter_state.fit, draws["level"]
        rest = fit.scaled(level) + self._gap(period) * draws["slope"] / fit.jacobian(level)
        return fit.unscaled(rest + self._effect(period))[:, None]

    def _effect(self, period: Period) -> float:
        fit = self.filter_state.fit
        return fit.at(period)[0] + fit.holiday * self.engine.family._is_holiday(period)

    def predict(self, period: Period, draws: Draws | int, rng: Generator) -> Draws:
        fit, rows = self.filter_state.fit, len(period.data["y"])
        if not isinstance(draws, int):
            centres = self._centres(period, draws)
            return {"y": rng.normal(centres, draws["sigma"][:, None], (len(centres), rows))}
        filters = self.filter_state.filters.ahead(self._gap(period))
        which, (freedom, share) = rng.choice(len(NOISE), draws, p=filters.weights), filters.tails
        sds = np.sqrt(filters.total(fit.at(period)[1]) * share)[which]
        # The far tail of a Student-t on a log scale has no mean.
        errors = rng.standard_t(freedom[which]).clip(-12, 12)
        means = fit.unscaled(filters.level[which] + self._effect(period) + sds * errors)
        return self._rows(means, rng, period, {})

    def _rows(self, means: np.ndarray, rng: Generator, period: Period, drawn: Draws) -> Draws:
        within = rng.normal(0, self.filter_state.fit.within, (len(means), len(period.data["y"])))
        return {"y": means[:, None] + within - within.mean(axis=1, keepdims=True)}

    def course(self, count: int, rng: Generator) -> Course:
        (fit, filters), elapsed = self.filter_state[:2], 0.0
        which, level, slope, variance = self._states(filters, count, rng)
        freedom, share = FREEDOM[which], filters.tails[1][which]

        def following(period: Period) -> list[tuple[Period, Simulator]]:
            nonlocal level, slope, elapsed
            gap, elapsed = self._gap(period) - elapsed, self._gap(period)
            # A period's shocks share one scale, so that its error is the filters' Student-t.
            shocks = rng.standard_normal((4, count)) * np.sqrt(
                share * freedom / rng.chisquare(freedom)
            )
            step, bend, wiggle, noise = shocks.clip(-12, 12)
            turn = np.sqrt(gap * variance * SLOPE_STEPS[which])
            level = level + gap * (slope + turn * (bend / 2 + wiggle / 12**0.5))
            level, slope = (
                level + np.sqrt(gap * variance * LEVEL_STEPS[which]) * step,
                slope + turn * bend,
            )
            noise *= np.sqrt(variance * NOISE[which] + fit.at(period)[1])
            means = fit.unscaled(level + self._effect(period) + noise)
            return [(period, functools.partial(self._rows, means, rng))]

        return following

    def log_score(self, period: Period) -> float:
        (fit, filters), (value, doubt) = self.filter_state[:2], self.filter_state.rest_of(period)
        value -= fit.holiday * self.engine.family._is_holiday(period)
        logs = filters.ahead(self._gap(period)).updated(value, fit.floor, doubt)[1]
        values = period.data["y"][~np.isnan(period.data["y"])]
        score = float(logsumexp(logs, b=filters.weights) - np.log(fit.jacobian(values.mean())))
        if len(values) == 1:
            return score
        if not fit.within:
            return math.nan
        # The rows given their mean.
        score += stats.norm.logpdf(values, values.mean(), fit.within).sum()
        return float(score - stats.norm.logpdf(0, 0, fit.within / len(values) ** 0.5))

    def persistence(self, length: int) -> float:
        calibration = self.engine.options.null != "model" and self.filter_state.calibration
        return calibration.persistence(length) if calibration else 1.0

    def pointwise(self, period: Period, draws: Draws) -> Draws:
        centres, sds = self._centres(period, draws), draws["sigma"][:, None]
        return {"y": stats.norm.logpdf(period.data["y"], centres, sds)}


def rebuilt(
    engine: StructuralSource, periods: Sequence[Period], count: int, start: int
) -> StructuralPosterior:
    """From the first so many of these periods alone, for a regime that begins at this position."""
    if not count:
        return StructuralPosterior(engine)
    first, last, jumps = periods[0], periods[count - 1], ((start, _NAMES),) if start else ()
    unsized = _NAMES if start > last.position else ()
    return StructuralPosterior(engine, first, last, count, jumps, unsized=unsized)
