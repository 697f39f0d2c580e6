"""Which term of a Bambi model each array in its graph belongs to, and how to rebuild it."""

from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import toposort

from ..evaluation.lowering.program import Program
from ..evaluation.surgery import arguments_of, depends_on, placeholder
from ..evaluation.template import Template

Rebuild = Callable[[pd.DataFrame], np.ndarray]


class Role(NamedTuple):
    """An array that a term needs, and the part of the graph where it must then be."""

    name: str
    rebuild: Rebuild
    scope: Collection[Variable]


def name_of(term: Any) -> str:
    return term.alias or term.name


def _evaluated(term: Any, frame: pd.DataFrame) -> np.ndarray:
    matrix = term.eval_new_data(frame)
    return np.asarray(matrix.toarray() if hasattr(matrix, "toarray") else matrix)


def _common(terms: list, centre: Any, frame: pd.DataFrame) -> np.ndarray:
    return np.column_stack([_evaluated(term, frame) for term in terms]) - centre


@dataclass(frozen=True)
class GroupIndex:
    """The place of each row's group, along a dim."""

    factor: Any
    dim: str | None

    def __call__(self, frame: pd.DataFrame) -> np.ndarray:
        return _evaluated(self.factor, frame).argmax(axis=1)

    def names(self, frame: Any) -> list[str]:
        """As Bambi's coords would have them, if the factor is made of plain columns."""
        columns = [frame[min(each.var_names)] for each in self.factor.components]
        return [":".join(map(str, row)) for row in zip(*columns, strict=True)]


def _basis(term: Any) -> Rebuild:
    x = placeholder("x", (None, term.data.shape[1]))
    program = Program([x], [term.hsgp.prior_linearized(x)[0]])
    scale = term.maximum_distance if term.scale_predictors else 1.0

    def rebuild(frame: pd.DataFrame) -> np.ndarray:
        values = _evaluated(term.term, frame).reshape(len(frame), -1)
        return program({"x": (values - term.mean) / scale})[0]

    return rebuild


def term_roles(part: Any, template: Template, is_centred: bool) -> Iterator[Role]:
    """Those with the narrowest scope first."""
    named, free = template.free | template.deterministics, list(template.free.values())
    whole = named[name_of(part)]
    nodes = list(toposort([whole], blockers=free))
    for term in part.group_specific_terms.values():
        effect = named[name_of(term)]
        for pick in [
            n for n in nodes if "Subtensor" in type(n.op).__name__ and n.inputs[0] is effect
        ]:
            index = GroupIndex(term.term.factor, (*template.dims.get(name_of(term), ()), None)[0])
            yield Role(term.name, index, depends_on(pick.inputs[1:]))
            products = [node.outputs[0] for node in nodes if pick.outputs[0] in node.inputs]
            scope = depends_on(products, pick.outputs)
            yield Role(term.name, partial(_evaluated, term.term.expr), scope)
    for term in part.hsgp_terms.values():
        if term.by_levels is None:
            yield Role(term.name, _basis(term), depends_on([named[name_of(term)]], free))
    if terms := list(part.common_terms.values()):
        centre = np.column_stack([term.data for term in terms]).mean(axis=0)
        centre *= bool(is_centred and part.intercept_term)
        rebuild = partial(_common, [term.term for term in terms], centre)
        own = named[name_of(terms[0])]
        products = [n.outputs[0] for n in nodes if "Dot" in str(n.op) or "Matmul" in str(n.op)]
        products = [each for each in products if own in depends_on([each], free)]
        yield Role(", ".join(part.common_terms), rebuild, depends_on(products or [whole], free))
    for term in part.offset_terms.values():
        yield Role(term.name, partial(_evaluated, term.term), depends_on([whole], free))


def response_roles(
    term: Any, evaluate: Callable, frame: pd.DataFrame, rv: Variable
) -> Iterator[Role]:
    """Trials, weights, and the bounds of a censored or truncated response."""
    arguments = arguments_of(rv)

    def column(at: int, frame: pd.DataFrame) -> np.ndarray:
        return np.asarray(evaluate(frame))[:, at]

    def censored_at(side: int, frame: pd.DataFrame) -> np.ndarray:
        return np.where(column(1, frame) == side, column(0, frame), side * np.inf)

    def trials(frame: pd.DataFrame) -> np.ndarray:
        return np.ones(len(frame), int) * evaluate(frame).trials

    def beside(at: int) -> set[Variable]:
        return depends_on([arguments[at]])

    if hasattr(evaluate(frame), "trials"):
        yield Role("the number of trials", trials, depends_on(arguments))
    elif term.is_censored:
        yield Role("the lower censoring", partial(censored_at, -1), beside(-2))
        yield Role("the upper censoring", partial(censored_at, 1), beside(-1))
    elif term.is_truncated or term.is_constrained:
        yield Role("the lower bound", partial(column, 1), beside(-2))
        yield Role("the upper bound", partial(column, 2), beside(-1))
    elif term.is_weighted:
        yield Role("the weights", partial(column, 1), beside(-1))
