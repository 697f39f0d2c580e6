"""A reported change, and how it has been explained since."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..data.period import Period
from ..posteriors.protocols import Posterior
from ..records import ChangePoint
from ..transfer.maps import Reset
from .constants import AT_ONCE, SOON_AFTER
from .hypotheses import Moves, Past
from .rope import Reference

_REMEMBERED = 8  # regimes


class Rival(NamedTuple):
    """A hypothesis that is carried forward, though it does not lead."""

    probability: float
    path: Moves
    """Of the latest change."""
    further: Moves = ()
    """Of a change after that, which is reported if it comes to lead."""
    alarm: int = -1
    """The position of the alarm that gave rise to that one."""
    p_value: float = math.nan


class Explanation(NamedTuple):
    """What one comparison made of a change."""

    position: int
    """Of the last period that it saw."""
    path: Moves
    groups: tuple[str, ...]
    """What moved, in the user's names."""
    rivals: tuple[Rival, ...] = ()


@dataclass(frozen=True, eq=False)
class Change:
    point: ChangePoint
    """As it was reported."""
    start: int
    detected: int
    start_probabilities: dict[int, float]
    before: Posterior
    prior: Posterior
    after: Posterior
    explanations: tuple[Explanation, ...]
    """The last is the one in use, and gave `prior` and `after`."""
    past: dict[int, Past]
    """By number, the finished regimes that are remembered, the one that this ends among them."""
    ordinary: Sequence[Period] = ()
    """Some periods from all over the run before it, which show the usual covariates."""
    reference: Reference | None = None
    """The rope's, in the regime that this ends."""

    @property
    def starts(self) -> np.ndarray:
        return np.array(list(self.start_probabilities))

    @property
    def probabilities(self) -> np.ndarray:
        """Of those `starts`."""
        return np.array(list(self.start_probabilities.values()))

    @property
    def path(self) -> Moves:
        return self.explanations[-1].path

    @property
    def rivals(self) -> tuple[Rival, ...]:
        return self.explanations[-1].rivals

    @property
    def groups(self) -> tuple[str, ...]:
        return self.explanations[-1].groups

    @property
    def last_moved(self) -> int:
        """The last position at which the parameters may still have been moving."""
        return max(self.detected, self.path[-1].position)

    @property
    def returns_to(self) -> int | None:
        return self.path[-1].reset.returns_to


def origin_of(changes: Sequence[Change], regime: int) -> int:
    """The number of the regime that this one takes up again, or else its own."""
    earlier = changes[regime - 1].returns_to if regime else None
    return regime if earlier is None else earlier


def remembered(
    changes: Sequence[Change], start: int, before: Posterior, path: Moves
) -> dict[int, Past]:
    """After one more change: the latest regimes, the longest, and any that `path` takes up."""
    past, origin = changes[-1].past if changes else {}, origin_of(changes, len(changes))
    past = {n: e for n, e in past.items() if e.posterior.is_as_written == before.is_as_written}
    earlier, age = past.pop(origin, None), start - (changes[-1].start if changes else 0)
    past[origin] = Past(before, age + (earlier.age if earlier else 0))
    kept = {max(past, key=lambda origin: past[origin].age), *list(past)[1 - _REMEMBERED :]}
    kept |= {move.reset.returns_to for move in path if move.reset.returns_to is not None}
    return {origin: past[origin] for origin in past if origin in kept}


def incident_of(
    changes: Sequence[Change], periods: Sequence[Period], path: Moves, *posteriors: Posterior
) -> Hashable:
    """That of the latest change, if a new one is part of the same event. Or else None.

    The new one has these periods so far, and the `posteriors` before and after them. The longer a
    step took to find, the less can it be told from a level that never stood still.
    """
    # An incident is over once the regime that it interrupted is back.
    if not changes or (latest := changes[-1]).returns_to in interrupted(changes):
        return None
    gap, incident = periods[0].position - latest.last_moved, latest.point.incident
    if gap <= max(AT_ONCE, 2 * len(periods)):
        return incident
    if gap > SOON_AFTER:
        return None
    is_return = path[-1].reset.returns_to is not None
    return incident if is_return or _goes_the_same_way(latest.before, *posteriors) else None


def _goes_the_same_way(*posteriors: Posterior) -> bool:
    if not all(posterior.is_proper for posterior in posteriors):
        return False
    rng = np.random.default_rng(0)
    every = [
        np.column_stack([v.reshape(len(v), -1) for v in p.draws(rng).values()]) for p in posteriors
    ]
    medians = [np.median(draws, axis=0) for draws in every]
    first, second = np.diff(medians, axis=0) / np.maximum(every[1].std(axis=0), 1e-300)
    return bool(first @ second > np.linalg.norm(first) * np.linalg.norm(second) / 2)


def is_further_step(earlier: Change, later: Change) -> bool:
    """Whether the later one takes a level on, the way that it went earlier in their incident."""
    is_linked = later.point.incident == earlier.point.incident
    return is_linked and alignment(earlier.path[0].reset, later.path[0].reset) > 0


def alignment(first: Reset, second: Reset) -> float:
    """Positive if they move levels the same way."""
    steps = {jump[:2]: jump.estimate for jump in first.jumps if first.is_level and second.is_level}
    return sum(steps.get(j[:2], 0.0) * j.estimate / j.prior_sd**2 for j in second.jumps)


def interrupted(changes: Sequence[Change]) -> dict[int, tuple[str, ...]]:
    """The regimes that the changes of the latest incident ended, each with all that moved since."""
    regimes: dict[int, tuple[str, ...]] = {}
    moved: tuple[str, ...] = ()
    for number in range(len(changes) - 1, -1, -1):
        if changes[number].point.incident != changes[-1].point.incident:
            break
        moved = tuple(dict.fromkeys(changes[number].groups + moved))
        regimes.setdefault(origin_of(changes, number), moved)
    return regimes
