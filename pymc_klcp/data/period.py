"""One period's validated data, and a growing sequence of them."""

import copy
from collections.abc import Collection, Hashable, Iterable, MutableSequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .clock import Clock
from .groups import Groups
from .labels import time_of


@dataclass(slots=True, eq=False)
class Period:
    label: Hashable
    position: int
    data: dict[str, np.ndarray]
    """Covariates and observed values, with NaN where a value is missing."""
    size: int
    """The number of observed values that are not missing."""
    constants: tuple[tuple[str, float], ...] = ()
    """The continuous observed variables that hold one value throughout, with that value."""
    raw: Any = None
    """The data as the user gave them, kept only where the model is built from them."""
    clock: Clock | None = None
    """Where the model keeps time."""
    when: Any = None
    """The time that the label or a date column spells, unless the label is a date itself."""
    earlier: "Period | None" = field(default=None, repr=False, metadata={"saved": False})
    """The period before, as this one sees it."""
    groups: Groups | None = None
    """The table's labels of its rows, by column."""

    @property
    def date(self) -> Any:
        return time_of(self.label, self.when)

    @property
    def absent(self) -> int:
        """The calendar's periods between the one before and this one."""
        return self.clock.absent if self.clock else 0

    @property
    def time(self) -> float:
        return self.clock.time if self.clock else float(self.position)

    def __reduce__(self) -> tuple:
        # A chain of them would overflow the stack. Whoever resumes the run links them again.
        own = self.label, self.position, self.data, self.size, self.constants, self.raw
        return Period, (*own, self.clock, self.when, None, self.groups)

    def without(self, names: Collection[str]) -> "Period":
        """The same period with some observed variables missing."""
        blank = {name: np.full_like(self.data[name], np.nan) for name in names}
        lost = sum(np.count_nonzero(~np.isnan(self.data[name])) for name in names)
        size = self.size - int(lost)
        return Period(self.label, self.position, self.data | blank, size, earlier=self.earlier)


def position_after(previous: Period | None) -> int:
    return 0 if previous is None else previous.position + 1


@dataclass(slots=True, eq=False)
class PeriodLog:
    """An immutable sequence. Logs that extend one another share one list, so growing is cheap."""

    shared: MutableSequence[Period] | None = None
    length: int = 0

    def __len__(self) -> int:
        return self.length

    def plus(self, periods: Iterable[Period]) -> "PeriodLog":
        shared = self.shared
        if shared is None or len(shared) != self.length:
            shared = copy.copy(shared or [])
            del shared[self.length :]
        shared.extend(periods)
        return PeriodLog(shared, len(shared))

    def last(self, count: int) -> list[Period]:
        shared: Any = self.shared  # whose slices are lists
        return shared[max(self.length - count, 0) : self.length] if self.length else []

    def all(self) -> list[Period]:
        return self.last(self.length)
