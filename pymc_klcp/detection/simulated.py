"""The windows' tail probabilities, from replicates of each window."""

import functools
import itertools
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr

from .assessment import NULL_SAMPLE, ChangeTest, Findings, Question, Verdict
from .learned import CalibrationCount, Gauge
from .null import Null, Tail, chance_of_the_extreme, has_ties, tail_probabilities
from .screen import Sketch, far_tail, rough_scores
from .split import LONGEST_SURPRISE, Split
from .statistic import BEYOND_THE_DRAWS, Scores
from .windows import is_due, stride, window_lengths

_LONGEST_RUN = 16  # periods. Over more, any misfit in the shape of the noise would add up
_NOISY = 4 / 3  # how much more often windows cross their thresholds, with simulated p-values


class _Window(NamedTuple):
    null: Null
    first: Scores | None
    """The first replicates, unless the outcomes are listed."""
    calibration_counts: tuple[CalibrationCount, ...] = ()


def fewest_null_draws(test: ChangeTest, dimension: int, blur: float) -> int:
    """With fewer replicates than this, no window's p-value could be small enough."""
    count = len(window_lengths(test.lookback))
    split = Split.of(test.overlap(dimension, blur), count, test.uses(True), _NOISY)
    level = split.overlap.level(float(test.alpha * split.shares["kl"]), 1, count)
    return int(np.ceil(1 / level - 1 - 1e-6)) if level else 1


class Simulation:
    """`blur` is how much the noise of the posterior's draws weakens the windows' correlations."""

    def __init__(self, question: Question, blur: float) -> None:
        self._question, self._test, self._blur = question, question.test, blur
        self._dimension, self._rng = question.filtered[-1].dimension, question.rng()
        totals = list(itertools.accumulate(period.size for period in reversed(question.periods)))
        longest = question.empirical_null.longest_window if question.empirical_null else np.inf
        self._sizes = {
            length: max(totals[length - 1], 1)
            for length in window_lengths(self._test.lookback)
            if length <= min(len(question.filtered), longest)
        }
        self._windows: dict[int, _Window] = {}

    def findings(self) -> Findings:
        """From the shortest window up to the first that is an alarm."""
        ladder, alpha = np.array(list(self._sizes)), self._test.alpha
        due = ladder[is_due(ladder, self._question.age)]
        sketches, rough = self._screened(due[1:].tolist())
        split, sketch = self._split(bool(sketches)), sketches[0] if sketches else None
        tails = {kind: np.full(len(due), np.inf) for kind in split.shares}
        if len(runs := sketches[:_LONGEST_RUN]) > 1:
            is_run = (due > 1) & (due <= len(runs))
            tails["element"][is_run] = self._of_runs(runs, due[is_run].tolist())
        calibration_counts = list[CalibrationCount]()
        for at, length in enumerate(due.tolist()):
            ways, found = self._ways(split, length), None
            if length in rough:
                # Counts from only the windows that it clears, or fails to, would be a biased lot.
                calibration_counts += rough[length].calibration_counts
                found = None if length in self._windows else _cleared(rough[length], ways)
            if found is None:
                window, coin = self._window(length), self._rng.uniform()
                calibration_counts += () if length in rough else window.calibration_counts
                found = self._simulated(window, ways, length, coin)
            if length == 1:
                verdict = self._of_one_period(window, coin)
            for kind, tail in found.items():
                tails[kind][at] = tail
            if alpha and any(tail < ways[kind].level for kind, tail in found.items()):
                break
        return Findings(
            split,
            due,
            tails,
            verdict._replace(calibration_counts=tuple(calibration_counts), sketch=sketch),
        )

    def _of_runs(self, sketches: list[Sketch], lengths: list[int]) -> list[float]:
        """For each window, the tail of the element whose shifts have ranked highest or lowest.

        Under heavy tails, the KL of one wild replicate outweighs a long run of high values.
        """
        sums = np.abs(np.cumsum([each.ranks for each in sketches], axis=0)).max(axis=1)
        empirical_null, age, tails = self._question.empirical_null, self._question.age, []
        for length in lengths:
            size = sums[length - 1] / length**0.5
            # Only the median factor: the rare large ones are for wild values, which ranks tame.
            # A small sum is no alarm under any, and is spared its cost.
            if empirical_null and size > 2:
                size /= empirical_null.typical(length, age + 1 - length) ** 0.5
            tails.append(2 * self._dimension * ndtr(-size))
        return tails

    def _split(self, has_sketches: bool) -> Split:
        able, test = self._able_to_alarm(), self._test
        # Ties leave more of alpha unspent than the noise of simulation could add, unless a
        # learned null breaks them.
        first = self._windows.get(able[0])
        is_tied = first and not self._question.empirical_null and has_ties(first.first)
        return Split.of(
            test.overlap(self._dimension, self._blur, able[0]),
            len(able),
            test.uses(max(self._sizes.values()) >= self._question.fewest)
            | {"element": has_sketches},
            1 if is_tied or test.tail == "both" else _NOISY,
        )

    def _able_to_alarm(self) -> list[int]:
        """A few bits cannot be extreme enough, so their windows need no share (Tarone, 1990)."""
        lengths, test = list(self._sizes), self._test
        if test.ties == "random" or test.tail == "both":
            return lengths
        chance = chance_of_the_extreme(*self._window(1)[:2])
        for at, length in enumerate(lengths):
            overlap = test.overlap(self._dimension, self._blur, length)
            least = chance ** (self._sizes[length] / self._sizes[1])
            level = overlap.level(test.alpha, length, len(lengths) - at)
            if least <= 2 * level or not has_ties(self._window(length).first):
                return lengths[at:]
        return lengths

    def _ways(self, split: Split, length: int) -> dict[str, Tail]:
        """To be extreme, each with the level at which it alone is an alarm."""
        level = functools.partial(split.level, self._test.alpha, length=length)
        kl = Tail("kl", 1, level("kl"), 20 if length == 1 else 10, self._test.null_draws)
        if self._test.tail == "both":
            return {"kl": kl, "lower": kl._replace(sign=-1)}
        ways = {"kl": kl}
        if length <= LONGEST_SURPRISE:
            ways["surprise"] = Tail("density", 1, level("surprise"), 3)
        if self._sizes[length] >= self._question.fewest:
            ways["too good"] = Tail("density", -1, level("too good"), 3)
        return ways

    def _window(self, length: int) -> _Window:
        if length not in self._windows:
            question = self._question
            null = question.filtered[-length].null(question.periods[-length:], self._rng)
            null = replace(null, outcomes=None) if self._test.null_draws else null
            count = self._test.null_draws or (NULL_SAMPLE if length == 1 else 16)
            is_listed = null.outcomes and not question.empirical_null
            self._windows[length] = (
                _Window(null, None)
                if is_listed
                else self._learned(null, null.simulate(count), length)
            )
        return self._windows[length]

    def _learned(self, null: Null, first: Scores, length: int) -> _Window:
        _, _, periods, age, _, empirical_null, *_ = self._question
        if not empirical_null:
            return _Window(null, first)
        gauge, before = Gauge(first, min(self._dimension, self._sizes[length])), age + 1 - length
        position, step = periods[-1].position, int(stride(length))
        calibration_count = gauge.calibration_count(null.observed, position, length, before, step)
        # An upper tail is never made lighter than the model's own.
        least = float(self._test.tail == "upper")
        corrected = empirical_null.corrected(null, first, gauge, length, before, least, self._rng)
        return _Window(*corrected, (calibration_count,))

    def _screened(self, lengths: list[int]) -> tuple[list[Sketch], dict[int, _Window]]:
        """The sketches from the newest back, and rough replicates of the windows they serve."""
        test, null = self._test, self._window(1).null
        if test.lookback == 1 or test.tail != "upper" or test.null_draws:
            return [], {}
        if (sketched := null.sketch()) is None:
            return [], {}
        sketches, periods = [sketched[0]], self._question.periods
        for sketch, period in zip(reversed(self._question.sketches), periods[-2::-1], strict=False):
            if sketch.position != period.position:
                break
            sketches.append(sketch)
        return sketches, {
            length: self._learned(Null(observed, null.simulate), first, length)
            for length, (observed, first) in rough_scores(sketches, sketched[1], lengths).items()
        }

    def _simulated(
        self, window: _Window, ways: dict[str, Tail], length: int, coin: float
    ) -> dict[str, float]:
        # Over many windows, ties counted by half spend alpha as a coin would on average.
        by_half = length > 1 and self._test.tail == "upper"
        share: Any = coin if self._test.ties == "random" else "half" if by_half else None
        chances = tail_probabilities(window.null, list(ways.values()), window.first, share)
        return dict(zip(ways, chances, strict=True))

    def _of_one_period(self, window: _Window, coin: float) -> Verdict:
        null, first = window.null, window.first
        [uniform] = tail_probabilities(null, [Tail("kl", 1, 0, 0)], first, coin)
        sample = None if first is None else first.kl[:NULL_SAMPLE].copy()
        # Beyond the draws the learned null continues the statistic, and that is what is shown.
        kl = float(null.observed.kl[0])
        is_continued = self._question.empirical_null and kl > BEYOND_THE_DRAWS
        kl = null.finer() if null.finer and not is_continued else kl
        return Verdict(kl, one_period_p_value=uniform, null_sample=sample)


def _cleared(window: _Window, ways: dict[str, Tail]) -> dict[str, float] | None:
    """The rough p-value of a window that is far from an alarm in all ways."""
    observed, first = window.null.observed, window.first
    assert first is not None
    for kind, sign in (("too good", 1), ("surprise", -1)):
        densities = sign * observed.log_predictive, sign * first.log_predictive
        if kind in ways and far_tail(*densities, 2, ways[kind].level) is None:
            return None
    p_value = far_tail(observed.kl, first.kl, 3, ways["kl"].level)
    return None if p_value is None else {"kl": p_value}
