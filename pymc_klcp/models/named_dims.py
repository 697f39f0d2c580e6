"""A model written with `pymc.dims`, as the plain tensors that PyTensor lowers it to."""

from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import toposort
from pytensor.tensor.elemwise import DimShuffle

from .._compat import default_transform
from ..errors import ModelError
from ..evaluation.surgery import depends_on, substitute, value_of
from ..evaluation.template import Template


def has_named_dims(variable: Variable) -> bool:
    return hasattr(variable.type, "dims")


def lowered(template: Template) -> Template:
    from pytensor.xtensor.basic import xtensor_from_tensor

    graphs = template.graphs()
    # The rewrite copies the graph, so leaves go through it under names that find them again.
    leaves = [v for v in depends_on(graphs) if v.owner is None and hasattr(v.type, "ndim")]
    leaves = [v for v in leaves if not isinstance(v, Constant) or has_named_dims(v)]
    plain: dict[str, Variable] = {}
    inputs = {}
    for leaf in leaves:
        name, value = f"leaf {len(plain)}", value_of(leaf)
        make = pt.constant if isinstance(leaf, Constant) else pytensor.shared
        plain[name] = make(value, name=leaf.name) if has_named_dims(leaf) else leaf
        tensor = (
            plain[name]
            if isinstance(leaf, Constant)
            else pt.TensorType(leaf.dtype, leaf.type.shape)(name)
        )
        inputs[leaf] = xtensor_from_tensor(tensor, leaf.dims) if has_named_dims(leaf) else tensor
    outputs = [v.values if has_named_dims(v) else v for v in substitute(graphs, inputs)]
    outputs = rewrite_graph(outputs, include=("lower_xtensor",), clone=True)
    new = {v: plain[v.name] for v in depends_on(outputs) if v.owner is None and v.name in plain}
    outputs = _without_labels(outputs, new)
    rvs = len(template.free) + len(template.observed)
    for at in range(rvs):
        outputs = substitute(
            outputs, _upright(outputs[at], [*template.free, *template.observed][at])
        )
    result = template.with_graphs(outputs)
    transforms = {n: _plain_transform(t, n, result.free[n]) for n, t in template.transforms.items()}
    return replace(result, transforms=transforms)


def _without_labels(outputs: list[Variable], new: dict[Variable, Variable]) -> list[Variable]:
    """Drop the operations that only attach or remove names, which are all that is left of them."""
    for node in toposort(outputs):
        inputs, kind = [new.get(v, v) for v in node.inputs], type(node.op).__name__
        if kind in ("XTensorFromTensor", "TensorFromXTensor", "Rename") or (
            kind == "ViewOp" and has_named_dims(node.inputs[0])
        ):
            new[node.outputs[0]] = inputs[0]
        elif any(map(has_named_dims, node.outputs)):
            raise ModelError(
                f"The operation {node.op} has no form without named dims. Write that part of the "
                "model with pm rather than pymc.dims."
            )
        else:
            copies = substitute(node.outputs, dict(zip(node.inputs, inputs, strict=True)))
            new.update(zip(node.outputs, copies, strict=True))
    return [new.get(v, v) for v in outputs]


def _upright(variable: Variable, name: str) -> dict[Variable, Variable]:
    """A random variable in place of its transpose."""
    node = variable.owner
    if hasattr(node.op, "ndim_supp"):
        return {}
    inner = node.inputs[0].owner if isinstance(node.op, DimShuffle) else None
    if inner is None or getattr(inner.op, "ndim_supp", None) != 0 or any(inner.op.ndims_params):
        raise ModelError(
            f"{name!r} is not a plain distribution once its dims are dropped. Give it its dims in "
            "the order of its parameters', or write it with pm rather than pymc.dims."
        )
    order, size = node.op.new_order, inner.op.size_param(inner)
    size = size[list(order)] if hasattr(size.type, "ndim") else None
    parameters = [each.dimshuffle(order) for each in inner.op.dist_params(inner)]
    return {variable: inner.op(*parameters, size=size, rng=inner.inputs[0])}


def _plain_transform(transform: Any, name: str, rv: Variable) -> Any:
    if not type(transform).__module__.startswith("pymc.dims"):
        return transform
    plain = pm.distributions.transforms
    if transform.name == "interval":
        bounds = [np.asarray(each.data) for each in (transform.lower, transform.upper)]
        if not any(each.ndim for each in bounds):
            return plain.Interval(*[float(each) if np.isfinite(each) else None for each in bounds])
    usual = default_transform(rv)
    for candidate in (usual, plain.log, plain.logodds):
        if getattr(candidate, "name", None) == transform.name:
            return candidate
    raise ModelError(f"The transform of {name!r} is not supported. Leave it at its default.")
