"""The test of one period: every window, the guard, and one p-value for them all."""

import bisect
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..periods.period import Period
from ..posterior import Posterior, Scan
from .learned import Experience, Gauge, Lesson
from .null import Tail, tail_probabilities
from .windows import Sharing, sharing, stride, window_lengths

_GUARD_SHARE = 0.05  # of alpha, for each tail of the predictive density
# Where one wild value can dominate a window, the windows overlap more than `Sharing` assumes and
# leave most of alpha unspent. The one-period test takes that up.
_ONE_PERIOD_SHARE = 0.48
# Noise in simulated p-values makes windows cross more independently than `Sharing` assumes.
_SIMULATED_SHARE = 0.8
_FEWEST_TO_BE_TOO_GOOD = 4
_MOST_TOO_GOOD_WINDOWS = 3
NULL_SAMPLE = 100


def _kl_share(too_good_windows: int | np.ndarray) -> float | np.ndarray:
    return 1 - _GUARD_SHARE * (1 + (too_good_windows > 0))


class Verdict(NamedTuple):
    kl: float = np.nan
    p_value: float = np.nan
    alarm: bool = False
    window: int = 1
    """The length of the window with the most evidence."""
    one_period_p_value: float = np.nan
    """Uniform under a model that fits, since its ties are always split at random."""
    null_sample: np.ndarray | None = None
    is_excused: bool = False
    """The test found a difference, but not one that leaves the rope."""
    inside_window: int = 0
    """The length of a window that lies clearly inside the rope, if one does."""
    lessons: tuple[Lesson, ...] = ()


@dataclass(frozen=True)
class ChangeTest:
    alpha: float
    lookback: int
    tail: str
    ties: str
    null_draws: int | None

    def sharing(self, windows: int, dimension: int, blur: float) -> Sharing:
        # Lower tails hardly move together, so the paper's test gets Bonferroni's split.
        overlapping = dimension if self.tail == "upper" else None
        return sharing(window_lengths(self.lookback)[:windows], overlapping, blur)

    def fewest_null_draws(self, dimension: int, blur: float) -> int:
        """With fewer replicates than this, no window's p-value could be small enough."""
        shared = self.sharing(len(window_lengths(self.lookback)), dimension, blur)
        level, _ = self._level_and_share(shared, too_good_windows=1)
        return int(np.ceil(1 / level - 1 - 1e-9)) if level else 1

    def _level_and_share(self, shared: Sharing, too_good_windows: int) -> tuple[float, float]:
        """The level of each simulated KL tail, and the share of alpha that they have together."""
        if self.tail == "both":
            return shared.level(self.alpha) / 2, 1.0
        share = float(_kl_share(too_good_windows)) * (1 if shared.is_single else _SIMULATED_SHARE)
        return shared.level(self.alpha * share), share

    def _too_good_lengths(self, lengths: Sequence[int], sizes: Sequence[int]) -> list[int]:
        totals = np.cumsum(sizes[::-1])
        return [
            length
            for length in lengths
            if length.bit_count() == 1 and totals[length - 1] >= _FEWEST_TO_BE_TOO_GOOD
        ][: _MOST_TOO_GOOD_WINDOWS * (self.tail == "upper")]

    def assess(
        self,
        anchors: Sequence[Posterior],
        periods: Sequence[Period],
        age: int,
        rng: Callable[[], np.random.Generator],
        experience: Experience | None = None,
    ) -> Verdict:
        """Test the last of `periods`. `anchors[-k]` is the posterior before `periods[-k]`."""
        if experience is None and (scanned := self.scan(anchors, periods[-1:], age)):
            return scanned[0][0]
        generator, newest = rng(), anchors[-1]
        lengths = window_lengths(self.lookback)
        lengths = lengths[: bisect.bisect(lengths, len(anchors))]
        too_good = self._too_good_lengths(lengths, [period.size for period in periods])
        shared = self.sharing(len(lengths), newest.dimension, newest.blur)
        level, share = self._level_and_share(shared, len(too_good))
        signs = (1, -1) if self.tail == "both" else (1,)
        verdict, lessons = Verdict(), []
        for length in lengths:
            if age % stride(length) or verdict.alarm:
                continue
            is_first = length == 1 and self.tail == "upper"
            patience = 20 if length == 1 else 10
            own_level = max(level, _ONE_PERIOD_SHARE * self.alpha * is_first)
            kl_tails = [Tail("kl", sign, own_level, patience, self.null_draws) for sign in signs]
            guard = {1: _GUARD_SHARE} if is_first else {}
            if length in too_good:
                guard[-1] = _GUARD_SHARE / len(too_good)
            tails = [Tail("density", sign, self.alpha * part, 3) for sign, part in guard.items()]
            null = anchors[-length].null(periods[-length:], generator)
            count = NULL_SAMPLE if length == 1 else 16
            is_listed = null.outcomes and experience is None
            first = None if is_listed else null.simulate(self.null_draws or count)
            if experience and first:
                size = sum(period.size for period in periods[-length:])
                gauge, position = Gauge(first, min(newest.dimension, size)), periods[-1].position
                before = age + 1 - length
                lessons.append(
                    gauge.lesson(null.observed, position, length, before, stride(length))
                )
                # An upper tail is never made lighter than the model's own.
                least = float(self.tail == "upper")
                null, first = experience.corrected(
                    null, first, gauge, length, before, least, generator
                )
            tie_share = generator.uniform()
            p_values = tail_probabilities(
                null, kl_tails + tails, first, tie_share if self.ties == "random" else None
            )
            smallest = min(p_values[: len(kl_tails)])
            if self.tail == "both":
                p_value = float(shared.rate(min(1.0, 2 * smallest)))
            else:
                guarded = [p / part for p, part in zip(p_values[1:], guard.values(), strict=True)]
                guarded += [smallest / _ONE_PERIOD_SHARE] * is_first
                p_value = min(1.0, float(shared.rate(smallest)) / share, *guarded)
            if length == 1:
                [uniform] = tail_probabilities(null, [Tail("kl", 1, 0, 0)], first, tie_share)
                sample = None if first is None else first.kl[:NULL_SAMPLE].copy()
                verdict = Verdict(float(null.observed.kl[0]), 2.0, False, 1, uniform, sample)
            if p_value < verdict.p_value:
                alarm = 0 < self.alpha >= p_value
                verdict = verdict._replace(p_value=float(p_value), alarm=alarm, window=length)
        return verdict._replace(lessons=tuple(lessons))

    def scan(
        self,
        anchors: Sequence[Posterior],
        coming: Sequence[Period],
        age: int,
    ) -> list[tuple[Verdict, Posterior]]:
        """Test periods up to the first alarm in one go, if the posterior has an exact null.

        Each verdict comes with the posterior that absorbs its period.
        """
        if self.tail != "upper" or self.null_draws:
            return []
        lengths = window_lengths(self.lookback)
        scanned = anchors[-1].scan(anchors, coming, lengths)
        if scanned is None:
            return []
        scan, posteriors = scanned
        p_values = self._combine(scan, lengths, age, anchors[-1].dimension)
        best = p_values.min(axis=1).clip(max=1.0)
        alarms = (best <= self.alpha) & (self.alpha > 0)
        count = int(alarms.argmax()) + 1 if alarms.any() else len(alarms)
        windows = np.array(lengths)[p_values[:count].argmin(axis=1)]
        columns = [scan.kl, best, alarms, windows, scan.kl_tail[:, 0]]
        verdicts = map(Verdict, *[column[:count].tolist() for column in columns])
        return list(zip(verdicts, posteriors, strict=False))

    def _combine(
        self, scan: Scan, lengths: tuple[int, ...], age: int, dimension: int
    ) -> np.ndarray:
        """The rule of `assess`, for arrays of (periods, windows)."""
        exists = scan.sizes > 0
        ages = age + np.arange(len(exists))[:, None]
        due = exists & (ages % np.array([stride(length) for length in lengths]) == 0)
        too_good = (scan.sizes >= _FEWEST_TO_BE_TOO_GOOD) & [n.bit_count() == 1 for n in lengths]
        too_good &= too_good.cumsum(axis=1) <= _MOST_TOO_GOOD_WINDOWS
        guards, windows = too_good.sum(axis=1, keepdims=True), exists.sum(axis=1)
        best = np.where(due, scan.kl_tail, 1.0)
        rows, columns = np.arange(len(best)), best.argmin(axis=1)
        rates = best[rows, columns]
        edges = [0, *(np.flatnonzero(np.diff(windows)) + 1).tolist(), len(windows)]
        for first, last in itertools.pairwise(edges):
            shared = self.sharing(int(windows[first]), dimension, 0.0)
            rates[first:last] = shared.rate(rates[first:last])
        p_values = np.where(too_good & due, scan.too_good_tail, np.inf)
        p_values *= np.maximum(guards, 1) / _GUARD_SHARE
        alone = np.minimum(
            scan.surprise_tail / _GUARD_SHARE, scan.kl_tail[:, 0] / _ONE_PERIOD_SHARE
        )
        p_values[:, 0] = np.minimum(p_values[:, 0], alone)
        p_values[rows, columns] = np.minimum(
            p_values[rows, columns], rates / _kl_share(guards[:, 0])
        )
        return p_values
