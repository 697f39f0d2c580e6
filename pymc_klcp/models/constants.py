"""The constants that a model has baked in, in an order that two builds of it share."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors

from ..evaluation.surgery import arguments_of, value_of
from ..evaluation.template import Template
from .densities import hidden_density

_TRANSPARENT = ("DimShuffle", "SpecifyShape", "ViewOp")
_ARITHMETIC = ("Elemwise", "DimShuffle")


@dataclass
class Anatomy:
    structure: list[tuple] = field(default_factory=list)
    """Equal for two models that differ in their constants alone."""
    leaves: list[Variable] = field(default_factory=list)
    owners: list[str] = field(default_factory=list)
    """For each leaf, the first model variable that uses it."""
    users: list[str] = field(default_factory=list)
    """For each leaf, the kind of operation that takes it."""
    hidden: list[tuple[str, Any]] = field(default_factory=list)
    """By variable, what no leaf shows: plain indices, and what operations hold within them."""
    in_prior: int = 0
    """The first so many leaves belong to the priors and potentials."""

    def values(self) -> list[np.ndarray]:
        return [value_of(leaf) for leaf in self.leaves]


def _held_by(op: Any) -> Iterator[Any]:
    """Its settings, the constants of an inner graph, and those that a function closes over."""
    for value in getattr(op, "__dict__", {}).values():
        cells = getattr(value, "__closure__", None) or ()
        for each in [
            value,
            *[cell.cell_contents for cell in cells],
            *(getattr(value, "__defaults__", None) or ()),
        ]:
            if isinstance(each, int | float | np.number | np.ndarray):
                yield np.asarray(each).tobytes()
            elif isinstance(each, tuple) and all(isinstance(part, int | float) for part in each):
                yield each
    for variable in ancestors(getattr(op, "inner_outputs", ())):
        if isinstance(variable, Constant):
            yield repr(variable.data) if np.ndim(variable.data) == 0 else variable.data.tobytes()
        elif variable.owner:
            yield from _held_by(variable.owner.op)


def dissect(template: Template) -> Anatomy:
    anatomy = Anatomy()
    numbers: dict[Variable, int] = {}
    free = set(template.free.values())
    shocks = template.equation.shocks if template.equation else ()

    def visit(variable: Variable, owner: str, user: str) -> int:
        if variable in numbers:
            return numbers[variable]
        node = variable.owner
        if node is None:
            if not isinstance(variable.type, pt.TensorType) or variable in shocks:
                if isinstance(variable, Constant):
                    anatomy.hidden.append((owner, repr(variable.data)))
                return -1
            anatomy.leaves.append(variable)
            anatomy.owners.append(owner)
            anatomy.users.append(user)
            entry: tuple = ("leaf", variable.type.ndim)
        else:
            kind, scalar_op = type(node.op).__name__, getattr(node.op, "scalar_op", None)
            if kind in _TRANSPARENT or type(scalar_op).__name__ == "Cast":
                if list(order := getattr(node.op, "shuffle", ())) != sorted(order):
                    anatomy.hidden.append((owner, tuple(order)))
                return visit(node.inputs[0], owner, kind)
            # The size of an observed variable follows its data, and is not part of the model.
            is_sized = hasattr(node.op, "ndim_supp") and variable not in free
            inputs = arguments_of(variable) if is_sized else node.inputs
            anatomy.hidden += [(owner, each) for each in _held_by(node.op)]
            user = "Elemwise" if is_sized else kind
            entry = (kind, type(scalar_op).__name__, *[visit(v, owner, user) for v in inputs])
        anatomy.structure.append(entry)
        numbers[variable] = len(anatomy.structure)
        return numbers[variable]

    def visit_all(named: Iterable[tuple[str, Variable]]) -> None:
        for name, variable in named:
            anatomy.structure.append((name, visit(variable, name, "")))

    visit_all([*template.free.items(), *template.potentials.items()])
    for graphs in template.equation[:2] if template.equation else ():
        visit_all(graphs.items())
    anatomy.in_prior = len(anatomy.leaves)
    visit_all([(n, o.rv) for n, o in template.observed.items()])
    visit_all(template.deterministics.items())
    for name, observation in template.observed.items():  # numbers that its functions close over
        hidden = [value_of(leaf) for leaf in hidden_density(observation)[2]]
        if numbers_held := [each.tobytes() for each in hidden if each.dtype.kind == "f"]:
            anatomy.structure.append((name, *numbers_held))
    return anatomy


def data_like(template: Template, anatomy: Anatomy) -> list[int]:
    """The leaves that could hold a period's data: one entry for each row, or a plain number."""
    rows = {observation.example.shape[:1] for observation in template.observed.values()}
    return [
        at
        for at, (value, user) in enumerate(zip(anatomy.values(), anatomy.users, strict=True))
        if at >= anatomy.in_prior
        and (
            user in _ARITHMETIC
            if value.ndim == 0
            else value.shape[:1] in rows and user != "Reshape"
        )
    ]


def with_inputs(template: Template, inputs: dict[str, Variable]) -> Template:
    """The template with these leaves as its only data."""
    observed = {
        name: replace(observation, value=pt.constant(observation.example))
        for name, observation in template.observed.items()
    }
    return replace(template, data=inputs, observed=observed)
