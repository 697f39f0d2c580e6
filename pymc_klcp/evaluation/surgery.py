"""Asking questions of a PyTensor graph, and copying it with changes."""

from collections.abc import Iterable, Mapping

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.shape import SpecifyShape


def placeholder(name: str, shape: tuple, dtype: str = "float64") -> Variable:
    # `pt.tensor` tries to read a name as a dtype, and fails on some of Bambi's.
    return pt.TensorType(dtype, shape)(name)


def value_of(leaf: Variable) -> np.ndarray:
    return np.array(leaf.get_value() if isinstance(leaf, SharedVariable) else leaf.data)


def _is_cast(node: Apply) -> bool:
    return type(getattr(node.op, "scalar_op", None)).__name__ == "Cast"


def without_casts(variable: Variable) -> Variable:
    while variable.owner and _is_cast(variable.owner):
        variable = variable.owner.inputs[0]
    return variable


def substitute(outputs: Iterable[Variable], new: Mapping[Variable, Variable]) -> list[Variable]:
    """Copy a graph with some variables replaced by ones that may differ in shape and type."""
    outputs, copies = list(outputs), dict(new)
    for node in toposort(outputs, blockers=list(new)):
        inputs = [copies.get(variable, variable) for variable in node.inputs]
        if all(a is b for a, b in zip(inputs, node.inputs, strict=True)):
            continue
        if not hasattr(node, "clone_with_new_inputs"):  # an inner graph's, from PyTensor 3 on
            results = _rebuild(node, inputs)
        elif all(a.type == b.type for a, b in zip(inputs, node.inputs, strict=True)):
            results = node.clone_with_new_inputs(inputs).outputs
        elif isinstance(node.op, SpecifyShape) and inputs[0].type.shape[:1] == (None,):
            results = inputs[:1]
        elif isinstance(node.op, SymbolicRandomVariable):
            # Its inner graph has the template's shapes, until `change_dist_size` rebuilds it.
            results = Apply(node.op, inputs, [output.type() for output in node.outputs]).outputs
        else:
            results = _rebuild(node, inputs)
        for old, result in zip(node.outputs, results, strict=True):
            copies.setdefault(old, result)
    return [copies.get(variable, variable) for variable in outputs]


def _rebuild(node: Apply, inputs: list[Variable]) -> list[Variable]:
    if isinstance(node.op, OpFromGraph):
        inner = dict(zip(node.op.inner_inputs, inputs, strict=True))
        return substitute(node.op.inner_outputs, inner)
    return node.op.make_node(*inputs).outputs


def integer_uses(outputs: Iterable[Variable], blockers: Iterable[Variable] = ()) -> dict:
    """The integer variables that must stay whole, each with the array that it indexes, if any."""
    blockers = list(blockers)
    uses: dict[Variable, tuple | None] = {}
    for node in reversed(list(toposort(list(outputs), blockers=blockers))):
        name = type(node.op).__name__
        for position, variable in enumerate(node.inputs):
            dtype = str(getattr(variable.type, "dtype", ""))
            if not dtype.startswith(("int", "uint", "bool")) and not _is_cast(node):
                continue
            passes_on = isinstance(node.op, Elemwise | DimShuffle) or (
                position == 0 and ("Subtensor" in name or name in ("Reshape", "Alloc", "ViewOp"))
            )
            if passes_on or name in ("Join", "MakeVector", "Sum", "SpecifyShape"):
                if node.outputs[0] in uses:
                    uses.setdefault(variable, uses[node.outputs[0]])
                elif type(getattr(node.op, "scalar_op", None)).__name__ in ("Invert", "AND", "OR"):
                    uses.setdefault(variable, None)
            elif "Subtensor" in name:
                uses[variable] = (node, position)
            elif hasattr(node.op, "ndim_supp"):
                if node.default_output().type.dtype.startswith("int") or position == 1:
                    uses.setdefault(variable, None)
            elif not name.startswith(("Shape", "Dot", "Blockwise")):
                uses.setdefault(variable, None)
    return uses


def depends_on(outputs: Iterable[Variable], blockers: Iterable[Variable] = ()) -> set[Variable]:
    return set(ancestors(list(outputs), blockers=list(blockers)))


def frozen(outputs: Iterable[Variable]) -> dict[Variable, Variable]:
    """A constant for each shared value, so that a later `pm.set_data` changes nothing here."""
    return {
        leaf: pt.constant(value_of(leaf))
        for leaf in depends_on(outputs)
        if isinstance(leaf, SharedVariable) and isinstance(leaf.type, pt.TensorType)
    }


def arguments_of(rv: Variable) -> list[Variable]:
    """A distribution's parameters, without its size."""
    op = rv.owner.op
    if isinstance(op, RandomVariable) or getattr(op, "extended_signature", None):
        return list(op.dist_params(rv.owner))
    return list(rv.owner.inputs)


def used_by(outputs: list[Variable], blockers: list[Variable]) -> set[Variable]:
    """The variables whose values, rather than shapes alone, the outputs depend on."""
    seen, stack, stops = set(), list(outputs), set(blockers)
    while stack:
        variable = stack.pop()
        if variable in seen:
            continue
        seen.add(variable)
        if variable.owner and variable not in stops:
            is_rv = hasattr(variable.owner.op, "ndim_supp")
            stack += arguments_of(variable) if is_rv else variable.owner.inputs
    return seen
