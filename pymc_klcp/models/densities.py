"""Likelihoods that hide their data, rewritten as observed variables that show them."""

from collections.abc import Callable, Collection
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from ..evaluation.surgery import depends_on, substitute, used_by, value_of
from ..evaluation.template import Observation, Template


def array_leaves(graph: Variable, blockers: Collection[Variable]) -> list[Variable]:
    """The constants and data whose values a graph uses, in a fixed order."""
    used = used_by([graph], list(blockers))
    leaves = [v for v in ancestors([graph], blockers) if v.owner is None and v in used]
    return [v for v in leaves if hasattr(v.type, "ndim") and v not in blockers]


def data_potentials(template: Template) -> list[str]:
    """The potentials that use an observed variable, or `pm.Data` along its rows.

    With no observed variable, any data that do not follow a parameter's shape will do.
    """
    free, observed = list(template.free.values()), [o.rv for o in template.observed.values()]
    rows = {o.example.shape[:1] for o in template.observed.values()}
    lengths = {(length,) for rv in free for length in rv.type.shape}
    feeding, data = depends_on(observed, free), set(observed)
    for leaf in template.data.values():
        shape = value_of(leaf).shape[:1]
        is_along = shape in rows and (shape != (1,) or leaf in feeding)
        if shape and (is_along or not (observed or shape in lengths)):
            data.add(leaf)
    return [name for name, term in template.potentials.items() if used_by([term], free) & data]


def observe_potentials(template: Template, names: Collection[str]) -> Template:
    """Each becomes a density with no simulator, which observes the first of its own data."""
    free, observed = list(template.free.values()), dict(template.observed)
    seen = {o.rv: o.value for o in template.observed.values()}
    for name in names:
        [term] = substitute([template.potentials[name]], seen)
        while term.owner and type(term.owner.op).__name__ in ("Sum", "ViewOp"):
            term = term.owner.inputs[0]
        leaves = [leaf for leaf in array_leaves(term, free) if leaf.type.ndim]
        value = pt.zeros(1)
        if leaves:
            value = max(
                leaves, key=lambda leaf: (leaf in template.data.values(), len(value_of(leaf)))
            )
        value = value[(slice(None), *[0] * (value.type.ndim - 1))] if value.type.ndim > 1 else value
        value = value.astype("float64") * 1.0  # a copy, since the data are a covariate too
        if term.type.ndim != 1:
            term = term.sum(range(1, term.type.ndim)) if term.type.ndim else term / value.shape[0]
        rv = pm.CustomDist.dist(
            term, logp=lambda value, term: term + 0 * value, class_name="Potential"
        )
        observed[name] = Observation.of(rv, value, ())
    rest = {name: term for name, term in template.potentials.items() if name not in names}
    return replace(template, observed=observed, potentials=rest)


def _is_custom(rv: Variable) -> bool:
    return type(rv.owner.op).__mro__[1].__name__ in ("CustomDistRV", "CustomSymbolicDistRV")


def hidden_density(observation: Observation) -> tuple[Variable, list[Variable], list[Variable]]:
    """A CustomDist's density, its placeholders for the value and parameters, and other leaves."""
    node = observation.rv.owner
    if not _is_custom(observation.rv):
        return observation.rv, [], []
    parameters = dict.fromkeys(node.op.dist_params(node))
    blanks = [each.type() for each in (observation.rv, *parameters)]
    [rv] = substitute([observation.rv], dict(zip(parameters, blanks[1:], strict=True)))
    try:
        density = pm.logp(rv, blanks[0], warn_rvs=False)
    except NotImplementedError:
        return observation.rv, [], []
    return density, blanks, array_leaves(density, blanks)


def open_closures(template: Template, constants: bool) -> Template:
    """Make parameters of the data that a CustomDist's functions close over."""
    observed = dict(template.observed)
    for name, observation in template.observed.items():
        (density, blanks, leaves), node = hidden_density(observation), observation.rv.owner
        hidden = [
            leaf
            for leaf in leaves
            if leaf in template.data.values()
            or (constants and _has_rows(leaf, observation) and not isinstance(leaf, SharedVariable))
        ]
        if not hidden:
            continue
        rv = _inlined(observation.rv)
        if rv is None:
            parameters = [*dict.fromkeys(node.op.dist_params(node)), *hidden]
            logp = _as_function(density, [*blanks, *hidden])
            rv = pm.CustomDist.dist(*parameters, logp=logp, dtype=observation.rv.dtype)
        observed[name] = replace(observation, rv=rv)
    return replace(template, observed=observed)


def _has_rows(leaf: Variable, observation: Observation) -> bool:
    value = value_of(leaf)
    is_size = value.dtype.kind == "i" and value.tolist() == list(observation.example.shape)
    is_plain = value.size > 1 or value.dtype == np.float64
    return (
        value.ndim > 0
        and value.shape[:1] == observation.example.shape[:1]
        and is_plain
        and not is_size
    )


def _inlined(rv: Variable) -> Variable | None:
    """The distribution that a CustomDist's `dist` returns, if it has no `logp` of its own."""
    op = rv.owner.op
    if not getattr(op, "inline_logprob", False):
        return None
    inner = dict(zip(op.inner_inputs, rv.owner.inputs, strict=True))
    [result] = substitute([op.inner_outputs[rv.index]], inner)
    return result if hasattr(result.owner.op, "ndim_supp") else None


def _as_function(graph: Variable, inputs: list[Variable]) -> Callable[..., Variable]:
    def function(*given: Any) -> Variable:
        # PyMC pads each parameter with axes to match the value's.
        given = tuple(
            new[(0,) * (new.type.ndim - old.type.ndim)] if new.type.ndim > old.type.ndim else new
            for old, new in zip(inputs, given, strict=True)
        )
        return substitute([graph], dict(zip(inputs, given, strict=True)))[0]

    return function
