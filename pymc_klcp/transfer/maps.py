"""Transfer maps, and the candidate priors that each one offers."""

import math
import numbers
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from ..data.columns import find
from ..errors import ModelError

TOGETHER = -1
"""In place of an element: one step that all the elements of a variable share."""


class Jump(NamedTuple):
    """A normal step of one element of a variable, in unconstrained space."""

    variable: str
    element: int
    """A flat index, or `TOGETHER`."""
    sd: float
    estimate: float
    """The step that the data suggest."""
    prior_sd: float
    """Of the element, under the model's own prior."""
    shift: float = 0.0
    """The step's mean."""


class Reset(NamedTuple):
    """One way to build the next prior from a posterior."""

    kind: str
    """'matched', 'original', 'widened', 'unchanged' or 'custom', which start from the user's
    priors; 'jump', which adds `jumps` to the posterior; or 'return'."""
    log_weight: float = 0.0
    """Its prior probability, given a change."""
    spread: float | None = None
    """A multiple of the posterior's standard deviation; None restores the prior's weight."""
    widen: float = 1.0
    """A factor on the width of the priors of locations."""
    widen_scales: float = 1.0
    """The factor, up or down, that the priors of scales and rates must allow for."""
    forget: tuple[str, ...] | None = None
    """The variables that move as a whole; None is all."""
    jumps: tuple[Jump, ...] = ()
    is_level: bool = False
    """Whether all that jumps bears on every period evenly, as an intercept does."""
    beyond_prior: tuple[str, ...] = ()
    """The variables that jump far outside the model's own prior."""
    returns_to: int | None = None
    """The number of the earlier regime that is back. Its posterior is then the prior."""
    needs_evidence: bool = False
    """An improper prior has no evidence, so a wide proper one must stand in for it."""
    function: Callable[..., Any] | None = None
    is_noise: bool = False
    """Whether all that jumps is scales and shapes."""
    passes: bool = False
    """Whether the jump is a departure, which fades. Only predictions allow for that."""


def _names(names: str | Iterable[str]) -> tuple[str, ...]:
    return (names,) if isinstance(names, str) else tuple(names)


@dataclass(frozen=True)
class MomentMatch:
    """After a change, centre each prior on its posterior mean.

    Parameters
    ----------
    spread
        ``"prior"`` restores the weight of the model's own prior. ``"posterior"`` matches the
        standard deviation too, and a number multiplies it.
    var_names
        The variables to forget. The others keep their posterior means and covariance.
    fallback
        If the model's own prior, or a wider one, explains the new regime far better than the
        matched prior, use that.
    groups
        ``"auto"``, the monitor's default, forgets only the variables, or elements of them, that the
        evidence points to, and takes up an earlier regime again if it is back. A mapping names
        groups of variables that change separately; those left out form the group ``"other"``.

    Examples
    --------
    >>> MomentMatch(groups={"level": ["mu"], "noise": ["sigma"]}).groups
    {'level': ('mu',), 'noise': ('sigma',)}
    """

    spread: str | float = "prior"
    var_names: Sequence[str] | None = None
    fallback: bool = True
    groups: Mapping[str, Sequence[str]] | str | None = None

    def __post_init__(self) -> None:
        is_number = isinstance(self.spread, numbers.Real) and 0 < self.spread < math.inf
        if not is_number and self.spread not in ("prior", "posterior"):
            raise ValueError(
                f"spread must be 'prior', 'posterior' or a positive number, not {self.spread!r}."
            )
        if self.var_names is not None and self.groups is not None:
            raise ValueError("Give var_names or groups, not both.")
        if self.var_names is not None:
            object.__setattr__(self, "var_names", _names(self.var_names))
        groups = None
        if isinstance(self.groups, Mapping):
            groups = {group: _names(names) for group, names in self.groups.items()}
            object.__setattr__(self, "groups", groups)
        elif self.groups not in (None, "auto"):
            raise ValueError(
                "groups must be 'auto', or map names to variables, as in {'level': ['mu']}, "
                f"not {self.groups!r}."
            )
        if self.var_names == () or groups == {} or () in (groups or {}).values():
            raise ValueError("var_names and each group need at least one variable.")


@dataclass(frozen=True)
class Restart:
    """After a change, go back to the model's own prior."""


Transfer = MomentMatch | Restart | Callable[..., Any]


def resets(transfer: Transfer) -> list[Reset]:
    """The candidates, the preferred one first."""
    if isinstance(transfer, Restart):
        return [Reset("original")]
    if not isinstance(transfer, MomentMatch):
        return [Reset("custom", function=transfer)]
    spread = {"prior": None, "posterior": 1.0}.get(transfer.spread, transfer.spread)  # type: ignore[arg-type]
    forget = None if transfer.var_names is None else tuple(transfer.var_names)
    candidates = [
        Reset("matched", 0.0, spread, forget=forget),
        Reset("original", math.log(0.1), forget=forget),
        Reset("widened", math.log(0.03), widen=30.0, forget=forget),
        Reset("widened", math.log(0.03), widen_scales=1000.0, forget=forget),
        Reset("widened", math.log(0.01), widen=1000.0, forget=forget),
    ]
    return candidates if transfer.fallback else candidates[:1]


def is_automatic(transfer: Transfer) -> bool:
    return isinstance(transfer, MomentMatch) and transfer.groups == "auto"


def groups_of(transfer: Transfer, parameters: Sequence[str]) -> dict[str, tuple[str, ...]]:
    """The groups that change separately, if any. Unknown variables are refused."""
    if not isinstance(transfer, MomentMatch):
        return {}
    given = transfer.groups if isinstance(transfer.groups, Mapping) else {}
    groups = {group: tuple(names) for group, names in given.items()}
    named = [name for names in groups.values() for name in names]
    for name in [*named, *(transfer.var_names or ())]:
        if name not in parameters:
            close = find([name], parameters)
            raise ModelError(
                f"The transfer map names {name!r}, which is not a free variable of the model. "
                + (f"Use {close!r}." if close else f"Choose from {list(parameters)}.")
            )
        if named.count(name) > 1:
            raise ModelError(f"{name!r} is in two groups. Keep it in one.")
    if groups and (rest := tuple(name for name in parameters if name not in named)):
        groups["other"] = groups.get("other", ()) + rest
    return groups
