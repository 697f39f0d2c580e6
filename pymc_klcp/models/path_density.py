"""Whether a state equation that was read from a graph has the density that PyMC gives its paths."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable

from ..evaluation.lowering.program import Program
from ..evaluation.surgery import arguments_of, depends_on, placeholder, substitute
from ..evaluation.template import Equation

Values = Mapping[Variable, np.ndarray]
_LARGEST = 1e6  # beyond it, rounding hides a path's steps


class LatentPath(NamedTuple):
    variable: Variable
    """In the user's graph: a walk, an autoregression or a cumulative sum."""
    name: str
    axis: int
    length: int


class Innovation(NamedTuple):
    """A normal variable of the user's whose entries a cumulative sum adds up."""

    variable: Variable
    shock: Variable
    axis: int
    length: int


def evaluated(graphs: Sequence[Variable], values: Values) -> list:
    inputs = {v: placeholder(str(at), v.type.shape, v.dtype) for at, v in enumerate(values)}
    program = Program(list(inputs.values()), substitute(graphs, inputs))
    with np.errstate(all="ignore"):
        return program({inputs[v].name: value for v, value in values.items()})


def path_that_differs(
    equation: Equation,
    states: Mapping[str, Variable],
    paths: Sequence[LatentPath],
    innovations: Sequence[Innovation],
    statics: Values,
    times: int,
) -> str | None:
    """The name of the first one, if any. The equation is run on two sets of random shocks.

    A cumulative sum must then take the values that the user's graph gives for the same shocks. A
    walk or an autoregression is a variable of its own, so PyMC's log density of it must differ
    between the two runs as that of the shocks does.
    """
    rng = np.random.default_rng(0)
    own = [path for path in paths if path.variable in statics]
    firsts, nexts = (depends_on(each.values()) for each in equation[:2])
    summed = {each.shock for each in innovations}
    # An autoregression holds its next values, so its last shocks fall beyond the path's end.
    ahead = max([getattr(path.variable.owner.op, "ar_order", 1) for path in own], default=1) - 1
    misses = []
    for _ in range(2):
        shocks, log_density = {}, 0.0
        for shock, freedom in zip(equation.shocks, equation.freedoms, strict=True):
            shocks[shock] = drawn = rng.standard_normal((times, *shock.type.shape))
            if shock not in summed:
                drawn[0] *= shock in firsts and freedom == np.inf
                drawn[1:] *= shock in nexts
                drawn[max(times - ahead, 1) :] = 0
                log_density -= (drawn**2).sum() / 2
        values = dict(statics)
        courses = _courses(equation, states, values, shocks, times)
        if max(np.abs(each).max() for each in courses.values()) > _LARGEST:
            # These arbitrary coefficients made an autoregression explode.
            values = {v: (value / 10).astype(v.dtype) for v, value in statics.items()}
            courses = _courses(equation, states, values, shocks, times)
        wholes = {p: np.moveaxis(courses[p.name][times - p.length :], 0, p.axis) for p in paths}
        values |= {path.variable: wholes[path] for path in own}
        for each in innovations:
            location, scale = evaluated(arguments_of(each.variable), values)
            drawn = np.concatenate(shocks[each.shock][times - each.length :], each.axis)
            values[each.variable] = location + scale * drawn
        for path in paths:
            [whole] = evaluated([path.variable], values) if path not in own else [wholes[path]]
            if whole.shape != wholes[path].shape or not np.allclose(whole, wholes[path], 1e-6):
                return path.name
        misses.append(sum(_log_density(path.variable, values) for path in own) - log_density)
    is_same = not own or np.isclose(misses[0], misses[1], rtol=1e-6, atol=1e-4)
    return None if is_same else own[0].name


def _courses(
    equation: Equation, states: Mapping[str, Variable], statics: Values, shocks: Values, times: int
) -> dict[str, np.ndarray]:
    """Each state, as (times, ...)."""
    inputs = {v: placeholder(f"static:{at}", v.type.shape, v.dtype) for at, v in enumerate(statics)}
    leaves = [*inputs.values(), *shocks, *states.values()]
    first, following = (Program(leaves, substitute(e.values(), inputs)) for e in equation[:2])
    given = {inputs[v].name: value for v, value in statics.items()}
    given |= {name: np.zeros(state.type.shape) for name, state in states.items()}
    courses = []
    for time in range(times):
        given |= {shock.name: drawn[time] for shock, drawn in shocks.items()}
        with np.errstate(all="ignore"):
            values = following(given) if time else first(given)
        courses.append(dict(zip(equation.next if time else equation.first, values, strict=True)))
        given |= courses[-1]
    return {name: np.array([each[name] for each in courses]) for name in states}


def _log_density(rv: Variable, values: Values) -> float:
    value, others = rv.type(), {v: v.type() for v in values if v is not rv}
    density = pm.logp(substitute([rv], others)[0], value, warn_rvs=False)
    given = {blank: values[v] for v, blank in others.items()} | {value: values[rv]}
    return float(np.sum(evaluated([density], given)[0]))
