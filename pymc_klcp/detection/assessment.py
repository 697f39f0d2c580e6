"""The test of one period: every window, the guard, and one p-value for them all."""

import bisect
import itertools
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..data.period import Period
from .learned import Experience, Gauge, Lesson
from .null import Scan, Tail, Testable, tail_probabilities
from .shares import Shares, may_be_too_good
from .windows import Sharing, sharing, stride, window_lengths

NULL_SAMPLE = 100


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
        level = self._level(Shares.of(shared, too_good_windows=1, is_simulated=True))
        return int(np.ceil(1 / level - 1 - 1e-9)) if level else 1

    def _level(self, shares: Shares) -> float:
        """Of each simulated tail of the KL."""
        if self.tail == "both":
            return shares.sharing.level(self.alpha) / 2
        return shares.sharing.level(self.alpha * shares.windows)

    def _tails(self, shares: Shares, length: int, may_be_too_good: bool) -> dict[str, Tail]:
        """A window's ways to be extreme, each with the level at which it alone is an alarm."""
        kl = Tail("kl", 1, self._level(shares), 20 if length == 1 else 10, self.null_draws)
        if self.tail == "both":
            return {"kl": kl, "lower": kl._replace(sign=-1)}
        tails = {"kl": kl}
        if length == 1:
            tails["kl"] = kl._replace(level=max(kl.level, self.alpha * shares.one_period))
            tails["surprise"] = Tail("density", 1, self.alpha * shares.surprise, 3)
        if may_be_too_good:
            tails["too good"] = Tail("density", -1, self.alpha * shares.too_good, 3)
        return tails

    def assess(
        self,
        anchors: Sequence[Testable],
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
        sizes = np.cumsum([period.size for period in periods[::-1]])[np.array(lengths) - 1]
        too_good = may_be_too_good(lengths, sizes)
        shared = self.sharing(len(lengths), newest.dimension, newest.blur)
        shares = Shares.of(shared, int(too_good.sum()), is_simulated=True)
        verdict, lessons = Verdict(), []
        for length, size, is_watched in zip(lengths, sizes, too_good, strict=True):
            if age % stride(length) or verdict.alarm:
                continue
            null = anchors[-length].null(periods[-length:], generator)
            count = self.null_draws or (NULL_SAMPLE if length == 1 else 16)
            first = None if null.outcomes and not experience else null.simulate(count)
            if experience and first:
                gauge, before = Gauge(first, min(newest.dimension, size)), age + 1 - length
                position = periods[-1].position
                lessons.append(
                    gauge.lesson(null.observed, position, length, before, stride(length))
                )
                # An upper tail is never made lighter than the model's own.
                least = float(self.tail == "upper")
                null, first = experience.corrected(
                    null, first, gauge, length, before, least, generator
                )
            tails, tie_share = self._tails(shares, length, is_watched), generator.uniform()
            split = tie_share if self.ties == "random" else None
            chances = tail_probabilities(null, list(tails.values()), first, split)
            p = defaultdict(lambda: np.inf, zip(tails, chances, strict=True))
            if self.tail == "both":
                p_value = float(shared.rate(min(1.0, 2 * min(chances))))
            else:
                alone = p["kl"] if length == 1 else np.inf
                p_value = min(1.0, shares.p_value(p["kl"], alone, p["surprise"], p["too good"]))
            if length == 1:
                [uniform] = tail_probabilities(null, [Tail("kl", 1, 0, 0)], first, tie_share)
                sample = None if first is None else first.kl[:NULL_SAMPLE].copy()
                verdict = Verdict(float(null.observed.kl[0]), 2.0, False, 1, uniform, sample)
            if p_value < verdict.p_value:
                alarm = bool(0 < self.alpha >= p_value)
                verdict = verdict._replace(p_value=float(p_value), alarm=alarm, window=length)
        return verdict._replace(lessons=tuple(lessons))

    def scan(
        self,
        anchors: Sequence[Testable],
        coming: Sequence[Period],
        age: int,
    ) -> list[tuple[Verdict, Any]]:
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
        """The p-value of each of (periods, windows)."""
        exists = scan.sizes > 0
        ages = age + np.arange(len(exists))[:, None]
        due = exists & (ages % np.array([stride(length) for length in lengths]) == 0)
        watched, windows = may_be_too_good(lengths, scan.sizes), exists.sum(axis=1)
        first, too_good = np.equal(lengths, 1), np.where(watched, scan.too_good_tail, np.inf)
        alone = np.where(first, scan.kl_tail, np.inf)
        surprise = np.where(first, scan.surprise_tail[:, None], np.inf)
        p_values = np.empty(exists.shape)
        edges = [0, *(np.flatnonzero(np.diff(windows)) + 1).tolist(), len(windows)]
        for rows in itertools.starmap(slice, itertools.pairwise(edges)):
            shared = self.sharing(int(windows[rows.start]), dimension, 0.0)
            shares = Shares.of(shared, watched[rows].sum(axis=1, keepdims=True), is_simulated=False)
            p_values[rows] = shares.p_value(
                scan.kl_tail[rows], alone[rows], surprise[rows], too_good[rows]
            )
        return np.where(due, p_values, np.inf)
