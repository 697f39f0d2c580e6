"""Differences too small to matter: an alarm stands only if a named quantity left its rope."""

import functools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr

from ..data.period import Period
from ..detection.assessment import ChangeTest, Verdict
from ..detection.learned import EmpiricalNull
from ..detection.windows import window_lengths
from ..posteriors.protocols import LazyGenerator, Posterior
from ..transfer.maps import Reset
from .hypotheses import Filtering, Fit, Move
from .priors import Priors, try_with_fallbacks
from .regime import Regime

_PINNED = 0.1  # a reference is final once its standard deviation is this share of the rope
_SETTLED = 3 / 8  # of a filter's memory
_SURELY_INSIDE = 0.99
_DISPERSIONS = 4000


class Reference(NamedTuple):
    """The posterior that differences are measured from, so that small steps add up."""

    posterior: Posterior
    age: int
    """The number of periods that it rests on."""
    is_final: bool

    @classmethod
    def before(cls, regime: Regime, window: int) -> "Reference":
        return cls(regime.filtered[-window], regime.age + 1 - window, False)


class _Estimate(NamedTuple):
    """A quantity's median, and the standard deviations that match its two tails."""

    centre: np.ndarray
    below: np.ndarray
    above: np.ndarray


class Rope:
    def __init__(
        self, bounds: Mapping[str, tuple[float, float]], test: ChangeTest, priors: Priors
    ) -> None:
        self._bounds, self._test, self._priors = bounds, test, priors

    def _estimates(self, posterior: Posterior, rng: LazyGenerator) -> Iterator[_Estimate]:
        draws = posterior.draws(rng())
        for name in self._bounds:
            values = np.asarray(draws[name], dtype=float).reshape(len(draws[name]), -1)
            low, centre, high = np.quantile(values, [0.025, 0.5, 0.975], axis=0)
            yield _Estimate(centre, (centre - low) / 1.96, (high - centre) / 1.96)

    def reference_after(
        self, regime: Regime, empirical_null: EmpiricalNull | None, rng: LazyGenerator
    ) -> Reference | None:
        """The regime's posterior as its reference for good, if it is precise enough for that."""
        if not regime.filtered:
            return None
        age = regime.age
        if len(regime.periods) >= _SETTLED * regime.posterior.memory:
            return Reference(regime.posterior, age, True)  # it is moving, and gets no more precise
        dispersion = empirical_null.typical(age, age) if empirical_null else 1.0
        for estimate, (low, high) in zip(
            self._estimates(regime.posterior, rng), self._bounds.values(), strict=True
        ):
            spread = np.maximum(estimate.below, estimate.above).max() * math.sqrt(dispersion)
            if spread > _PINNED * min(-low, high):
                return None
        return Reference(regime.posterior, age, True)

    def crossed(
        self, verdict: Verdict, regime: Regime, reference: Reference, rng: LazyGenerator
    ) -> Verdict:
        """Drift that has added up past the rope is a change too, though no window shows it."""
        if not reference.is_final or regime.age - reference.age < regime.posterior.memory / 8:
            return verdict
        old = list(self._estimates(reference.posterior, rng))
        scores = self._scores(old, regime.posterior, rng)
        if not self._test.rejects(p_value := _chance_inside(scores, np.ones(1))):
            return verdict
        furthest = list(self._bounds)[int(np.argmax([np.nanmax(each) for each in scores]))]
        return verdict._replace(p_value=p_value, alarm=True, is_excused=False, drifted=(furthest,))

    def review(
        self,
        verdict: Verdict,
        regime: Regime,
        reference: Reference,
        period: Period,
        empirical_null: EmpiricalNull | None,
        rng: LazyGenerator,
    ) -> Verdict:
        """Fit ever longer windows on their own, until one is clearly outside or inside."""
        test, priors = self._test, self._priors
        periods, smallest = [*regime.recent(), period], 1.0
        old = list(self._estimates(reference.posterior, rng))
        lengths = [each for each in window_lengths(test.lookback) if each <= len(periods)]
        rate = functools.partial(test.overlap(1).rate, count=len(lengths))
        for length in lengths:
            dispersion = _dispersions(empirical_null, length, reference.age, rng)
            inside = 1.0
            for new in _explanations(
                priors, regime.filtered[-length], periods[-length:], np.median(dispersion), rng
            ):
                # Only the fit with everything free can show that the window is inside.
                inside = min(inside, _chance_inside(self._scores(old, new, rng), dispersion))
                if inside > _SURELY_INSIDE or test.rejects(rate(inside, length)):
                    break
            p_value = float(rate(inside, length))
            if test.rejects(p_value):
                return verdict._replace(p_value=max(verdict.p_value, p_value), window=length)
            smallest = min(smallest, p_value)
            if inside > _SURELY_INSIDE:
                verdict = verdict._replace(inside_window=length)
                break
        return verdict._replace(p_value=smallest, alarm=False, is_excused=True)

    def _scores(
        self, old: Sequence[_Estimate], new: Posterior, rng: LazyGenerator
    ) -> list[np.ndarray]:
        """For each quantity, the standard deviations by which its entries lie outside."""
        scores = []
        for before, after, (low, high) in zip(
            old, self._estimates(new, rng), self._bounds.values(), strict=True
        ):
            gap = after.centre - before.centre
            up = (gap - high) / np.maximum(np.hypot(after.below, before.above), 1e-150)
            down = (low - gap) / np.maximum(np.hypot(after.above, before.below), 1e-150)
            scores.append(np.fmax(up, down))
        return scores


def _chance_inside(scores: Sequence[np.ndarray], dispersion: np.ndarray) -> float:
    """Of the entry that is furthest out, times the number of entries."""
    every = np.concatenate(scores)
    chance = float(ndtr(-np.nanmax(every) / np.sqrt(dispersion)).mean())
    return chance if chance > 0.5 else min(chance * len(every), 0.5)


def _dispersions(
    empirical_null: EmpiricalNull | None, length: int, age: int, rng: LazyGenerator
) -> np.ndarray:
    if empirical_null is None:
        return np.ones(1)
    return np.maximum(empirical_null.kl.draw(_DISPERSIONS, length, age, rng()), 1.0)


def _explanations(
    priors: Priors,
    before: Posterior,
    periods: Sequence[Period],
    dispersion: float,
    rng: LazyGenerator,
) -> Iterator[Posterior]:
    """The window as a new regime: with everything free, then with the likeliest variable alone.

    A few periods cannot tell all the variables apart, so the first may leave a clear step in doubt.
    """
    filtering = Filtering({}, rng)

    def fit(reset: Reset) -> Fit | None:
        return filtering.fit(before, (Move(periods[0].position, reset),), periods)

    def best(resets: Sequence[Reset]) -> tuple[float, Any]:
        fits = try_with_fallbacks(resets, fit, periods, rng)
        scored = [(reset.log_weight + each.log_evidence, each.posterior) for reset, each in fits]
        return max(scored, key=lambda each: each[0], default=(-math.inf, None))

    free, names = best(priors.own), priors.layout.parameters
    if free[1] is None:
        return
    yield free[1]
    if len(names) > 1:
        alone = max((best([Reset("matched", forget=(n,))]) for n in names), key=lambda e: e[0])
        # Noise that the model leaves out always favours the fit with more freedom.
        if alone[0] > free[0] - (dispersion - 1) * before.dimension:
            yield alone[1]
