"""What the monitor reports."""

from collections.abc import Hashable
from dataclasses import dataclass


@dataclass(frozen=True, slots=True, repr=False, eq=False)
class ChangePoint:
    """A detected change, in the user's labels.

    Parameters
    ----------
    start
        The most probable first period of the new regime.
    detected_at
        The period at which the change was reported.
    p_value
        The p-value of the alarm.
    groups
        What moved, as far as the evidence showed at the alarm: variables, or elements such as
        ``"shop[north]"``. Under named groups it holds their names, and under ``MomentMatch()``
        nothing.
    returns_to
        The first period of the earlier regime that is back, or None.
    declared
        Whether it comes from `declare_change`. Its p-value is then NaN.
    incident
        The start of the first change in its incident: a run of changes that are one event, such
        as the steps of one fall, or an outage and its end. On its own, a change has its own start.
    """

    start: Hashable
    detected_at: Hashable
    p_value: float
    groups: tuple[str, ...] = ()
    returns_to: Hashable = None
    declared: bool = False
    incident: Hashable = None

    def __post_init__(self) -> None:
        if self.incident is None:
            object.__setattr__(self, "incident", self.start)

    def _key(self) -> tuple:
        p_value = None if self.declared else self.p_value
        return self.start, self.detected_at, p_value, self.groups, self.returns_to

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ChangePoint) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def __repr__(self) -> str:
        groups = f", groups={self.groups!r}" if self.groups else ""
        back = "" if self.returns_to is None else f", returns_to={self.returns_to!r}"
        source = "declared=True" if self.declared else f"p_value={self.p_value:.3g}"
        incident = "" if self.incident == self.start else f", incident={self.incident!r}"
        return (
            f"ChangePoint(start={self.start!r}, detected_at={self.detected_at!r}, "
            f"{source}{groups}{back}{incident})"
        )


@dataclass(frozen=True, slots=True, eq=False)
class Step:
    """The outcome of one period.

    Parameters
    ----------
    label
        The period's label.
    kl
        The paper's one-period statistic. NaN if the period was not tested.
    p_value
        The p-value over all windows. NaN if the period was not tested.
    changed
        Whether a change was reported at this period.
    change_point
        That change, or None.
    """

    label: Hashable
    kl: float
    p_value: float
    changed: bool = False
    change_point: ChangePoint | None = None

    def _key(self) -> tuple:
        # Two untested periods are equal, although NaN is not equal to itself.
        numbers = [None if value != value else value for value in (self.kl, self.p_value)]
        return (self.label, *numbers, self.changed, self.change_point)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Step) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())
