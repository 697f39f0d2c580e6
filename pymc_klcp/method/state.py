"""What the monitor carries from one period to the next."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from scipy.special import bdtrc

from ..data.period import Period
from ..detection.assessment import ChangeTest
from ..detection.learned import Experience, LearnedNull
from ..posteriors.protocols import Posterior
from ..records import ChangePoint
from .changes import Change, Restarter
from .regime import Regime
from .rope import Reference, Rope


class Baseline(NamedTuple):
    length: int
    """The run's first so many periods."""
    posterior: Posterior


class Declared(NamedTuple):
    start: Hashable
    """None for the next period."""
    when: Any = None


class Dismissed(NamedTuple):
    point: ChangePoint
    start: int
    detected: int


class Method(NamedTuple):
    """The parts of the algorithm that the options set."""

    test: ChangeTest
    restarter: Restarter
    confirm: int
    rope: Rope | None


@dataclass(frozen=True, eq=False)
class Held:
    """A lone surprise and the periods since, none of them absorbed yet."""

    periods: tuple[Period, ...]
    p_value: float


@dataclass(frozen=True, eq=False)
class State:
    """All that the next period depends on."""

    regime: Regime
    changes: tuple[Change, ...] = ()
    held: Held | None = None
    outliers: tuple[int, ...] = ()
    baseline: Baseline | None = None
    learned: LearnedNull | None = None
    """None under the model's own null."""
    reference: Reference | None = None
    first_label: Hashable = None
    """Of the run's first period."""
    declared: Declared | None = None
    """A change that the user has declared for a period yet to come."""
    dismissed: tuple[Dismissed, ...] = ()

    @property
    def experience(self) -> Experience | None:
        return self.learned.experience if self.learned else None

    @property
    def is_overruled(self) -> bool:
        return bool(self.dismissed) or any(change.point.declared for change in self.changes)

    def stretch(self, length: int, age: int) -> float:
        """How much ordinary data inflate the evidence of a window, after so many periods."""
        return self.learned.experience.typical(length, age) if self.learned else 1.0

    def with_last_change(self, regime: Regime, change: Change) -> "State":
        return replace(self, regime=regime, changes=(*self.changes[:-1], change))

    def watched(self, periods: int) -> int:
        """How many of the run's periods came after its baseline."""
        return periods - (self.baseline.length if self.baseline else 0)

    def has_too_many_alarms(self, periods: int, alpha: float) -> bool:
        alarms = sum(not change.point.declared for change in self.changes)
        tests = self.watched(periods) - (not self.baseline)
        return alarms >= 5 and alarms > 4 * alpha * tests and bdtrc(alarms - 1, tests, alpha) < 1e-4
