"""A regime as an ordinary PyMC model, for `pm.sample` or a user's own sampler."""

from collections.abc import Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.replace import vectorize_graph

from ..data.period import Period
from ..evaluation.gradients import stabilised
from ..evaluation.model_graph import ModelGraph
from ..evaluation.surgery import frozen, substitute
from ..transfer.prior import RegimePrior


def regime_model(
    graph: ModelGraph, prior: RegimePrior, periods: Sequence[Period], start: np.ndarray | None
) -> pm.Model:
    """The user's free variables under `prior`, with the likelihood of all the periods."""
    template, space = graph.template, graph.space
    dims = {dim for name in template.free for dim in template.dims.get(name, ()) if dim}
    initial = {} if start is None else space.constrain(start)
    prior_graph = graph.priors.graph(prior)
    new = frozen(template.free.values())
    with pm.Model(model=None) as model:
        for dim in sorted(dims):
            model.add_coord(dim, template.coords[dim], length=int(template.dim_lengths[dim].eval()))
        for name, original in template.free.items():
            [rv] = substitute([original], new)
            if rv is original:
                rv = original.owner.clone().outputs[original.index]
            new[original] = model.register_rv(
                rv,
                name,
                dims=template.dims.get(name),
                default_transform=template.transforms[name],
                initval=initial.get(name),
            )
        values = {}
        for parameter, original in zip(
            space.parameters.values(), template.free.values(), strict=True
        ):
            rv, transform = new[original], parameter.transform
            values[parameter.value] = rv
            values[parameter.unconstrained] = (
                transform.forward(rv, *rv.owner.inputs) if transform else rv
            )
        change = [
            potential.sum()
            for potential in substitute(
                template.potentials.values(), frozen(template.potentials.values()) | new
            )
        ]
        if prior.numbers():
            # The variables keep their own distributions, so that any sampler can start from them.
            numbers = {prior_graph.numbers[k]: pt.constant(v) for k, v in prior.numbers().items()}
            pair = [prior_graph.expression, graph.priors.graph(RegimePrior()).expression]
            transferred, own = substitute(pair, values | numbers)
            change.append(transferred - own)
        if change:
            pm.Potential("regime_prior", pt.add(*change, 0.0))
        terms = [_log_likelihood(graph, data, values) for data in graph.stack(periods)]
        pm.Potential("regime_likelihood", pt.add(*terms, 0.0))
    return model


def _log_likelihood(graph: ModelGraph, data: dict, values: dict) -> pt.TensorVariable:
    likelihood = graph.likelihood.suited_to(data)
    inputs = likelihood.inputs_for(data, leading=1)
    variables = [variable for variable in likelihood.inputs if variable.name in inputs]
    rows = {v: pt.constant(inputs[v.name]) for v in variables if not np.ndim(inputs[v.name])}
    arrays = {v: inputs[v.name] for v in variables if v not in rows}
    if all(len(array) == 1 for array in arrays.values()):
        constants = {v: pt.constant(array[0]) for v, array in arrays.items()}
        return substitute([likelihood.expression], values | rows | constants)[0]
    [expression] = substitute([stabilised(likelihood.expression)], rows)
    batched = vectorize_graph(expression, {v: pt.constant(array) for v, array in arrays.items()})
    return substitute([batched.sum()], values)[0]
