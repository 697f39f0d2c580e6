"""The test of one period: a posterior gives its windows' tails, and these give one p-value."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..data.period import Period
from .learned import CalibrationCount, EmpiricalNull
from .screen import Sketch
from .split import Split, Tails
from .windows import Overlap, is_due, overlap, window_lengths

NULL_SAMPLE = 100
_WILD = 1.8  # how much less often windows cross their thresholds, if one value can dominate them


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
    calibration_counts: tuple[CalibrationCount, ...] = ()
    sketch: Sketch | None = None
    drifted: tuple[str, ...] = ()
    """What has left the rope by drift alone, if that is the cause of the alarm."""


class Question(NamedTuple):
    """Whether there was a change in any window that ends with the last of these periods."""

    test: "ChangeTest"
    filtered: Sequence[Any]
    """`filtered[-k]` is the posterior before `periods[-k]`."""
    periods: Sequence[Period]
    age: int
    """The number of periods that the last of those rests on."""
    fewest: int
    """The values that a window needs, to be watched for a fall in the noise."""
    empirical_null: EmpiricalNull | None
    sketches: Sequence[Sketch]
    rng: Callable[[], np.random.Generator]


class Findings(NamedTuple):
    """A posterior's answer."""

    split: Split
    lengths: np.ndarray
    tails: Tails
    verdict: Verdict
    """With all that does not depend on alpha."""


class Scan(NamedTuple):
    """An exact answer for many periods at once, as (periods, windows)."""

    kl: np.ndarray
    """Of each period alone."""
    sizes: np.ndarray
    """The number of values in each window; 0 where the regime is too young for it."""
    tails: Tails
    wildness: np.ndarray
    """For each period, from 0 to 1: how far one wild value can dominate the short windows."""


class Testable(Protocol):
    """What the test asks of a posterior."""

    __slots__ = ()

    @property
    def dimension(self) -> int:
        """The number of free parameters."""

    def findings(self, question: Question) -> Findings: ...

    def scan(
        self, filtered: Sequence[Any], coming: Sequence[Period], lengths: Sequence[int]
    ) -> tuple[Scan, Iterator[Any]] | None:
        """All windows of many periods, and the posterior after each; None with no exact null."""
        return None


@dataclass(frozen=True)
class ChangeTest:
    alpha: float
    lookback: int
    tail: str
    ties: str
    null_draws: int | None

    def rejects(self, p_value: Any) -> Any:
        """A p-value can underflow to 0, and alpha=0 still means no alarm."""
        return (p_value <= self.alpha) & (self.alpha > 0)

    def overlap(self, dimension: int, blur: float = 0.0, shortest: int = 1) -> Overlap:
        lengths = tuple(each for each in window_lengths(self.lookback) if each >= shortest)
        # Lower tails hardly move together, so the paper's test gets Bonferroni's split.
        return overlap(lengths, dimension if self.tail == "upper" else None, blur)

    def uses(self, is_watched: Any) -> dict[str, Any]:
        """The shares of alpha beside the KL's, if a fall in the noise `is_watched` for."""
        if self.tail == "both":
            return {"lower": True}
        return {"surprise": True, "too good": is_watched}

    def assess(self, question: Question) -> Verdict:
        _, filtered, periods, age, fewest, empirical_null, *_ = question
        if empirical_null is None and (scanned := self.scan(filtered, periods[-1:], age, fewest)):
            return scanned[0][0]
        split, lengths, tails, verdict = filtered[-1].findings(question)
        if not tails:  # the period is exempt
            return verdict
        p_values = split.p_values(tails, lengths)
        p_value, window = float(p_values.min()), int(lengths[p_values.argmin()])
        return verdict._replace(p_value=p_value, alarm=bool(self.rejects(p_value)), window=window)

    def scan(
        self, filtered: Sequence[Testable], coming: Sequence[Period], age: int, fewest: int
    ) -> list[tuple[Verdict, Any]]:
        """Test periods up to the first alarm in one go, if the posterior has an exact null.

        Each verdict comes with the posterior that absorbs its period.
        """
        if self.tail != "upper" or self.null_draws:
            return []
        ladder, newest = window_lengths(self.lookback), filtered[-1]
        if (scanned := newest.scan(filtered, coming, ladder)) is None:
            return []
        (kl, sizes, tails, wildness), posteriors = scanned
        lengths, count = np.array(ladder), (sizes > 0).sum(axis=1, keepdims=True)
        is_tested, is_watched = is_due(lengths, age + np.arange(len(kl))[:, None]), sizes >= fewest
        split = Split.of(
            self.overlap(newest.dimension),
            count,
            self.uses(is_watched.any(axis=1, keepdims=True)),
            1 / (1 + (_WILD - 1) * wildness[:, None] * np.minimum(count / 10, 1) ** 2),
        )
        tails = {**tails, "too good": np.where(is_watched, tails["too good"], np.inf)}
        by_window = np.where(is_tested, split.p_values(tails, lengths), 1.0)
        p_values, windows = by_window.min(axis=1), lengths[by_window.argmin(axis=1)]
        columns = kl, p_values, (alarms := self.rejects(p_values)), windows, tails["kl"][:, 0]
        end = alarms.argmax() + 1 if alarms.any() else None
        verdicts = map(Verdict, *[column[:end].tolist() for column in columns])
        return list(zip(verdicts, posteriors, strict=False))
