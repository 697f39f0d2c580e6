"""A model reduced to what monitoring needs."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from pytensor.graph.basic import Constant, Variable

from .lowering.program import Program
from .surgery import substitute

AS_A_SERIES = " as a series"
"""Ends the name of data that hold an observed variable's own values, for its lags."""


@dataclass
class Observation:
    """An observed variable: its distribution, and where its values come from."""

    rv: Variable
    value: Variable
    example: np.ndarray
    dims: tuple[str | None, ...]

    @classmethod
    def of(cls, rv: Variable, value: Variable, dims: tuple[str | None, ...]) -> "Observation":
        values = value.data if isinstance(value, Constant) else Program([], [value])({})[0]
        return cls(rv, value, np.array(values, dtype=float), dims)


class Equation(NamedTuple):
    """How latent paths go on. The free variables of these names hold their present values."""

    first: dict[str, Variable]
    next: dict[str, Variable]
    shocks: tuple[Variable, ...]
    """Inputs for standard normals."""
    freedoms: tuple[float, ...]
    """Of each shock: infinite, unless it stands for a Student-t start, or 0 for a Laplace one."""
    factors: tuple[str, ...]
    """The free variables that no one normal can hold beside a path, such as its step size."""
    step: str
    """What one step is: a 'row', a 'period', or one usual gap of the 'clock'."""


@dataclass
class Template:
    free: dict[str, Variable]
    transforms: dict[str, Any]
    observed: dict[str, Observation]
    deterministics: dict[str, Variable]
    potentials: dict[str, Variable]
    data: dict[str, Variable]
    """Leaves of the graph that a period may replace: `pm.Data`, or lifted constants."""
    dims: dict[str, tuple[str | None, ...]]
    coords: dict[str, tuple | None]
    dim_lengths: dict[str, Variable]
    initial_values: dict[str, Any] = field(default_factory=dict)
    equation: Equation | None = None

    def graphs(self) -> list[Variable]:
        """All of them, the free and then the observed variables first."""
        observed = self.observed.values()
        others: tuple = (self.deterministics, self.potentials, self.data, self.dim_lengths)
        others += self.equation[:2] if self.equation else ()
        rvs = [*self.free.values(), *[each.rv for each in observed]]
        return [*rvs, *[each.value for each in observed], *[v for d in others for v in d.values()]]

    def with_graphs(self, graphs: list[Variable]) -> "Template":
        remaining = iter(graphs)
        parts = (self.free, self.observed, self.observed, self.deterministics, self.potentials)
        free, rvs, values, deterministics, potentials, data, lengths = (
            dict(zip(names, remaining, strict=False))
            for names in (*parts, self.data, self.dim_lengths)
        )
        observed = {n: replace(o, rv=rvs[n], value=values[n]) for n, o in self.observed.items()}
        changed = replace(self, free=free, observed=observed, data=data, dim_lengths=lengths)
        if self.equation:
            first, following = (dict(zip(n, remaining, strict=False)) for n in self.equation[:2])
            changed.equation = self.equation._replace(first=first, next=following)
        return replace(changed, deterministics=deterministics, potentials=potentials)

    def substituted(self, new: dict[Variable, Variable]) -> "Template":
        return self.with_graphs(substitute(self.graphs(), new))
