"""The record of each period."""

from collections.abc import Hashable, Iterable, Iterator, MutableSequence, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np

from ..data.labels import key_of
from ..data.lazy import LazyList
from ..data.period import Period
from ..detection.assessment import Verdict
from ..posteriors.protocols import Posterior
from ..records import ChangePoint, Step


@dataclass(frozen=True, slots=True, eq=False)
class Digest:
    """What stays of a period's draws. The first axis of each array runs over `STATISTICS`."""

    parameters: dict[str, np.ndarray]
    predictions: dict[str, np.ndarray]
    mean_predictions: dict[str, np.ndarray]
    """Of the mean over the period's rows."""
    null: np.ndarray | None
    pit: float
    log_score: float = np.nan
    segment_predictions: dict[tuple[str, str], np.ndarray] = field(default_factory=dict)
    """By variable and grouping, where some group has several rows: of each group's mean."""


@dataclass(slots=True, eq=False)
class Record:
    period: Period
    verdict: Verdict
    before: Posterior | None
    after: Posterior | None
    change_point: ChangePoint | None = None
    digest: Digest | None = None
    """Made when first needed, and before the draws are released."""
    is_held: bool = False
    """Whether it was still undecided, under `confirm`, at its own step."""
    as_lag: Period | None = None
    """For an outlier that later periods look back on: the period with its values missing."""

    def step(self) -> Step:
        verdict, point = self.verdict, self.change_point
        return Step(self.period.label, verdict.kl, verdict.p_value, point is not None, point)

    def release(self) -> None:
        self.before = self.after = None
        self.verdict = self.verdict._replace(null_sample=None)


class Saved(Protocol):
    """The first periods of a run, as its checkpoint holds them."""

    length: int
    opening: Period
    """The first, with its label and its time alone."""

    @property
    def periods(self) -> Sequence[Period]: ...

    def record(self, position: int) -> Record: ...

    def may_hold(self, key: Hashable) -> bool:
        """False only if no label of theirs has this key."""


class History:
    def __init__(self, kept: int | None, saved: Saved | None = None) -> None:
        self.kept, self.saved = kept, saved
        self.records: MutableSequence[Record] = (
            LazyList(range(saved.length), saved.record) if saved else []
        )
        self._positions: dict[Hashable, int] = {}
        self._unlisted = saved.length if saved else 0  # so many are not in `_positions`
        self._steps: tuple[Step, ...] = ()

    def period(self, position: int) -> Period:
        """Unlike `records`, this leaves a saved record unread, so that a save can copy it."""
        item = getattr(self.records, "items", self.records)[position]
        return self.saved.periods[item] if self.saved and type(item) is int else item.period

    def opening(self) -> Period:
        """The first period, if only its label and its time are needed. No volume is decoded."""
        is_unread = type(getattr(self.records, "items", self.records)[0]) is int
        return self.saved.opening if self.saved and is_unread else self.period(0)

    def periods(self) -> Iterator[Period]:
        return map(self.period, range(len(self.records)))

    def position_of(self, label: Hashable) -> int | None:
        key, count = key_of(label), self._unlisted
        if count and key not in self._positions and self.saved and self.saved.may_hold(key):
            self._positions.update({key_of(self.period(at).label): at for at in range(count)})
            self._unlisted = 0
        return self._positions.get(key)

    def __contains__(self, label: Hashable) -> bool:
        return self.position_of(label) is not None

    def last_period(self) -> Period | None:
        return self.previous(len(self.records))

    def previous(self, position: int) -> Period | None:
        """The period before, as the one at this position sees it."""
        record = self.records[position - 1] if position else None
        return (record.as_lag or record.period) if record else None

    def extend(self, records: Iterable[Record]) -> None:
        first = len(self.records)
        self.records.extend(records)
        self._positions.update(
            {key_of(r.period.label): r.period.position for r in self.records[first:]}
        )

    def truncate(self, count: int) -> None:
        for record in self.records[count:]:
            self._positions.pop(key_of(record.period.label), None)
        del self.records[count:]
        self._steps, self._unlisted = self._steps[:count], min(self._unlisted, count)

    def revise(self, position: int, **fields: Any) -> None:
        self.records[position] = replace(self.records[position], **fields)
        self._steps = self._steps[:position]

    def steps(self) -> tuple[Step, ...]:
        self._steps += tuple(record.step() for record in self.records[len(self._steps) :])
        return self._steps
