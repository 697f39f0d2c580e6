"""A model with more entries along a dim, where they are exchangeable with the others."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np
import pytensor
from pymc.distributions.shape_utils import change_dist_size

from ..data.period import Period
from ..evaluation.model_graph import ModelGraph
from ..evaluation.template import Template
from ..transfer.prior import RegimePrior
from .latents import shape_of


def grown(template: Template, dim: str, labels: tuple) -> Template:
    every, length = (*(template.coords[dim] or ()), *labels), template.dim_lengths[dim]
    shapes = {name: list(shape_of(rv)) for name, rv in template.free.items()}
    template = template.substituted({length: pytensor.shared(np.array(len(every), length.dtype))})
    for name, shape in shapes.items():
        if dim in (dims := template.dims.get(name, ())):
            rv, shape[dims.index(dim)] = template.free[name], len(every)
            if list(shape_of(rv)) != shape:  # it was given a shape too
                template = template.substituted({rv: change_dist_size(rv, tuple(shape))})
    return replace(template, coords=template.coords | {dim: every})


def is_exchangeable(old: ModelGraph, new: ModelGraph, dim: str, indexes: Collection[str]) -> bool:
    """Whether the last entry would do just what the first does, with the others none the wiser.

    `indexes` are the covariates that pick an entry for each row.
    """
    values, axes = old.space.constrain(old.space.typical_point()[None]), dict[str, int]()
    for name, parameter in old.space.parameters.items():
        if dim in (dims := old.template.dims.get(name, ())):
            if parameter.rv.owner.op.ndim_supp or parameter.is_tied:
                return False
            axes[name] = 1 + dims.index(dim)
    before, after = (len(graph.template.coords[dim] or ()) for graph in (old, new))
    order = np.append(np.arange(before), np.full(after - before, before - 1))
    swapped = order.copy()
    swapped[[0, -1]] = swapped[[-1, 0]]

    def densities(graph: ModelGraph, entries: np.ndarray, picked: int) -> tuple[float, float]:
        own = values | {name: values[name].take(entries, axis) for name, axis in axes.items()}
        points = graph.space.unconstrain(own)
        data = graph.example | {name: 0 * graph.example[name] + picked for name in indexes}
        blocks = graph.blocks([Period(0, 0, data, 1)])
        prior = graph.priors.graph(RegimePrior()).density(graph.space.split(points))[0]
        return sum(block.log_likelihood(points)[0] for block in blocks), np.ravel(prior)[0]

    was = densities(old, order[:before], 0)
    first = densities(new, order, 0)
    last = densities(new, swapped, after - 1)
    return bool(axes) and np.allclose([was[0], *first], [first[0], *last], 1e-9, 1e-9)
