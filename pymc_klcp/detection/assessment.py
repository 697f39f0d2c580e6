"""The test of one period: every window, the guard, and one p-value for them all."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..data.period import Period
from .exact import judged
from .learned import Experience, Gauge, Lesson
from .null import Null, Tail, Testable, chance_of_the_extreme, has_ties, tail_probabilities
from .screen import Sketch, far_tail, rough_scores
from .shares import FEWEST_TO_BE_TOO_GOOD, LONGEST_SURPRISE, Shares, window_p_value
from .statistic import BEYOND_THE_DRAWS, Scores
from .windows import Sharing, is_due, sharing, stride, window_lengths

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
    """No change that matters began before a window of this length, if it is not 0."""
    lessons: tuple[Lesson, ...] = ()
    sketch: Sketch | None = None


class _Window(NamedTuple):
    null: Null
    first: Scores | None
    """The first replicates, unless the outcomes are listed."""
    lessons: tuple[Lesson, ...] = ()


def _cleared(window: _Window, tails: dict[str, Tail]) -> dict[str, float] | None:
    """The rough p-value of a window that is far from an alarm in all ways."""
    observed, first = window.null.observed, window.first
    assert first is not None
    tail = tails.get("too good")
    if tail and far_tail(observed.log_predictive, first.log_predictive, 2, tail.level) is None:
        return None
    tail = tails.get("surprise")
    if tail and far_tail(-observed.log_predictive, -first.log_predictive, 2, tail.level) is None:
        return None
    p_value = far_tail(observed.kl, first.kl, 3, tails["kl"].level)
    return None if p_value is None else {"kl": p_value}


def _of_one_period(window: _Window, coin: float, is_learned: bool) -> Verdict:
    null, first = window.null, window.first
    [uniform] = tail_probabilities(null, [Tail("kl", 1, 0, 0)], first, coin)
    sample = None if first is None else first.kl[:NULL_SAMPLE].copy()
    # Beyond the draws the learned null continues the statistic, and that is what is shown.
    kl = float(null.observed.kl[0])
    kl = null.finer() if null.finer and not (is_learned and kl > BEYOND_THE_DRAWS) else kl
    return Verdict(kl, 2.0, False, 1, uniform, sample)


@dataclass(frozen=True)
class ChangeTest:
    alpha: float
    lookback: int
    tail: str
    ties: str
    null_draws: int | None

    def sharing(self, lengths: tuple[int, ...], dimension: int, blur: float) -> Sharing:
        # Lower tails hardly move together, so the paper's test gets Bonferroni's split.
        return sharing(lengths, dimension if self.tail == "upper" else None, blur)

    def fewest_null_draws(self, dimension: int, blur: float) -> int:
        """With fewer replicates than this, no window's p-value could be small enough."""
        shared = self.sharing(window_lengths(self.lookback), dimension, blur)
        level = self._level(Shares.of(shared, True, is_simulated=True), 1)
        return int(np.ceil(1 / level - 1 - 1e-9)) if level else 1

    def _level(self, shares: Shares, length: int) -> float:
        """Of each simulated tail of the KL."""
        if self.tail == "both":
            return shares.sharing.level(self.alpha, length) / 2
        return shares.sharing.level(self.alpha * shares.windows, length)

    def _tails(self, shares: Shares, length: int, may_be_too_good: bool) -> dict[str, Tail]:
        """A window's ways to be extreme, each with the level at which it alone is an alarm."""
        kl = Tail("kl", 1, self._level(shares, length), 20 if length == 1 else 10, self.null_draws)
        if self.tail == "both":
            return {"kl": kl, "lower": kl._replace(sign=-1)}
        tails = {"kl": kl}
        if length == 1:
            tails["kl"] = kl._replace(level=max(kl.level, self.alpha * shares.one_period))
        if length <= LONGEST_SURPRISE:
            tails["surprise"] = Tail("density", 1, self.alpha * shares.surprise, 3)
        if may_be_too_good:
            level = shares.sharing.level(self.alpha * shares.too_good, length)
            tails["too good"] = Tail("density", -1, level, 3)
        return tails

    def _window(
        self,
        posterior: Testable,
        periods: Sequence[Period],
        age: int,
        experience: Experience | None,
        rng: np.random.Generator,
    ) -> _Window:
        null, length = posterior.null(periods, rng), len(periods)
        if null.outcomes and not experience:
            return _Window(null, None)
        first = null.simulate(self.null_draws or (NULL_SAMPLE if length == 1 else 16))
        return self._learned(null, first, posterior.dimension, periods, age, experience, rng)

    def _learned(
        self,
        null: Null,
        first: Scores,
        dimension: int,
        periods: Sequence[Period],
        age: int,
        experience: Experience | None,
        rng: np.random.Generator,
    ) -> _Window:
        if not experience:
            return _Window(null, first)
        gauge = Gauge(first, min(dimension, sum(period.size for period in periods)))
        length, before = len(periods), age + 1 - len(periods)
        lesson = gauge.lesson(null.observed, periods[-1].position, length, before, stride(length))
        # An upper tail is never made lighter than the model's own.
        least = float(self.tail == "upper")
        return _Window(
            *experience.corrected(null, first, gauge, length, before, least, rng), (lesson,)
        )

    def _able_to_alarm(
        self, sizes: dict[int, int], window: Callable[[int], _Window], newest: Testable
    ) -> tuple[int, ...]:
        """A few bits cannot be extreme enough, so their windows need no share (Tarone, 1990)."""
        lengths = tuple(sizes)
        if self.ties == "random" or self.tail == "both":
            return lengths
        chance = chance_of_the_extreme(*window(1)[:2])
        for at, length in enumerate(lengths):
            level = self.sharing(lengths[at:], newest.dimension, newest.blur).level(
                self.alpha, length
            )
            least = chance ** (sizes[length] / sizes[1])
            if least <= 2 * level or not has_ties(window(length).first):
                return lengths[at:]
        return lengths

    def assess(
        self,
        filtered: Sequence[Testable],
        periods: Sequence[Period],
        age: int,
        rng: Callable[[], np.random.Generator],
        experience: Experience | None = None,
        fewest: int = FEWEST_TO_BE_TOO_GOOD,
        sketches: Sequence[Sketch] = (),
    ) -> Verdict:
        """Test the last of `periods`. `filtered[-k]` is the posterior before `periods[-k]`.

        Windows of at least `fewest` values are watched for a fall in the noise. `sketches` are
        those of earlier periods.
        """
        if experience is None and (scanned := self.scan(filtered, periods[-1:], age, fewest)):
            return scanned[0][0]
        generator, newest = rng(), filtered[-1]
        totals = list(itertools.accumulate(period.size for period in reversed(periods)))
        longest = min(len(filtered), experience.longest_window if experience else self.lookback)
        sizes = {n: max(totals[n - 1], 1) for n in window_lengths(self.lookback) if n <= longest}

        def build(length: int) -> _Window:
            return self._window(filtered[-length], periods[-length:], age, experience, generator)

        built: dict[int, _Window] = {}
        able = self._able_to_alarm(
            sizes, lambda n: built.get(n) or built.setdefault(n, build(n)), newest
        )
        shared = self.sharing(able, newest.dimension, newest.blur)
        is_watched = max(sizes.values()) >= fewest
        # Ties leave more of alpha unspent than the noise of simulation could add, unless a
        # learned null breaks them.
        is_coarse = not experience and able[0] in built and has_ties(built[able[0]].first)
        shares = Shares.of(shared, is_watched, not is_coarse, first=able[0])
        due = [length for length in sizes if is_due(length, age)]
        first_window = built.get(1) or built.setdefault(1, build(1))
        sketch, rough = self._screen(first_window.null, periods, sketches, due[1:])
        verdict, lessons = Verdict(), list[Lesson]()
        for length in due:
            tails, p = self._tails(shares, length, sizes[length] >= fewest), None
            if length in rough:
                observed, first = rough[length]
                null, own = Null(observed, first_window.null.simulate), periods[-length:]
                window = self._learned(
                    null, first, newest.dimension, own, age, experience, generator
                )
                # Lessons from only the windows that it clears, or fails to, would be a biased lot.
                lessons += window.lessons
                p = None if length in built else _cleared(window, tails)
            if p is None:
                window, coin = built.get(length) or build(length), generator.uniform()
                lessons += () if length in rough else window.lessons
                p = self._simulated(window, tails, length, coin)
            p_value = self._p_value(shares, length, p)
            if length == 1:
                verdict = _of_one_period(window, coin, experience is not None)
            if p_value < verdict.p_value:
                alarm = bool(0 < self.alpha >= p_value)
                verdict = verdict._replace(p_value=p_value, alarm=alarm, window=length)
            if verdict.alarm:
                break
        return verdict._replace(lessons=tuple(lessons), sketch=sketch)

    def _screen(
        self,
        null: Null,
        periods: Sequence[Period],
        earlier: Sequence[Sketch],
        lengths: Sequence[int],
    ) -> tuple[Sketch | None, dict[int, tuple[Scores, Scores]]]:
        """The new period's sketch, and the rough scores of those windows that can have them."""
        if self.lookback == 1 or self.tail != "upper" or self.null_draws:
            return None, {}
        if (sketched := null.sketch()) is None:
            return None, {}
        sketches = [sketched[0]]
        for sketch, period in zip(reversed(earlier), periods[-2::-1], strict=False):
            if sketch.position != period.position:
                break
            sketches.append(sketch)
        return sketched[0], rough_scores(sketches, sketched[1], lengths)

    def _simulated(
        self, window: _Window, tails: dict[str, Tail], length: int, coin: float
    ) -> dict[str, float]:
        # Over many windows, ties counted by half spend alpha as a coin would on average.
        by_half = length > 1 and self.tail == "upper"
        split: Any = coin if self.ties == "random" else "half" if by_half else None
        chances = tail_probabilities(window.null, list(tails.values()), window.first, split)
        return dict(zip(tails, chances, strict=True))

    def _p_value(self, shares: Shares, length: int, p: dict[str, float]) -> float:
        if self.tail == "both":
            return float(shares.sharing.rate(min(1.0, 2 * min(p.values())), length))
        tails = p["kl"], p.get("surprise", np.inf), p.get("too good", np.inf)
        return float(window_p_value(shares.sharing.curve, shares.windows, length, *tails))

    def scan(
        self,
        filtered: Sequence[Testable],
        coming: Sequence[Period],
        age: int,
        fewest: int,
    ) -> list[tuple[Verdict, Any]]:
        """Test periods up to the first alarm in one go, if the posterior has an exact null.

        Each verdict comes with the posterior that absorbs its period.
        """
        if self.tail != "upper" or self.null_draws:
            return []
        lengths = window_lengths(self.lookback)
        scanned = filtered[-1].scan(filtered, coming, lengths)
        if scanned is None:
            return []
        scan, posteriors = scanned
        rows = judged(scan, lengths, filtered[-1].dimension, age, fewest, self.alpha)
        return list(zip(itertools.starmap(Verdict, rows), posteriors, strict=False))
