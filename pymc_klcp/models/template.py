"""Read a `pm.Model` as a `Template`, without touching the model itself."""

import numpy as np
import pymc as pm
from pymc.distributions.distribution import SymbolicRandomVariable
from pytensor.graph.basic import Constant, Variable

from ..errors import ModelError
from ..evaluation.lowering.program import Program
from ..evaluation.template import Observation, Template


def read_template(model: pm.Model) -> Template:
    dims = {name: tuple(names) for name, names in model.named_vars_to_dims.items()}
    observed, imputed = {}, set()
    for rv in model.observed_RVs:
        value = model.rvs_to_values[rv]
        example = np.array(_evaluated(value), dtype=float)
        name = rv.name.removesuffix("_observed")
        if name != rv.name and f"{name}_unobserved" in model.named_vars:
            imputed.update([name, f"{name}_unobserved"])
            rv, example = _before_imputation(rv, model[name], example)
        else:
            name = rv.name
        observed[name] = Observation(rv, value, example, dims.get(name, ()))
    if not observed:
        cause = (
            "the data enter only through a pm.Potential, from which nothing can be simulated"
            if model.potentials
            else "it has no observed variable"
        )
        raise ModelError(
            f"The model cannot be monitored: {cause}. Give the likelihood observed=; for a "
            "density of your own, use pm.CustomDist with dist=, or with logp= and random=."
        )
    free = {rv.name: rv for rv in model.free_RVs if rv.name not in imputed}
    if not free:
        raise ModelError("The model has no free parameter that could change. Give one a prior.")
    return Template(
        free=free,
        transforms={name: model.rvs_to_transforms[rv] for name, rv in free.items()},
        observed=observed,
        deterministics={v.name: v for v in model.deterministics if v.name not in imputed},
        potentials={v.name: v for v in model.potentials},
        data={v.name: v for v in model.data_vars},
        dims=dims,
        coords=dict(model.coords),
        dim_lengths=dict(model.dim_lengths),
        initial_values={name: model.rvs_to_initial_values.get(rv) for name, rv in free.items()},
    )


def _evaluated(value: Variable) -> np.ndarray:
    return value.data if isinstance(value, Constant) else Program([], [value])({})[0]


def _before_imputation(
    rv: Variable, joined: Variable, values: np.ndarray
) -> tuple[Variable, np.ndarray]:
    """Undo PyMC's split of a variable whose template has missing values."""
    while "Subtensor" not in type(joined.owner.op).__name__:
        joined = joined.owner.inputs[0]
    present = np.asarray(Program([], [joined.owner.inputs[-1]])({})[0])
    whole = np.full(present.shape, np.nan)
    whole[present] = values.ravel()
    if isinstance(rv.owner.op, SymbolicRandomVariable):
        return rv.owner.inputs[0], whole

    def unmasked(parameter: Variable) -> Variable:
        node = parameter.owner
        if node and type(node.op).__name__ == "AdvancedSubtensor":
            parameter = node.inputs[0]
            while parameter.owner and type(parameter.owner.op).__name__ == "Alloc":
                parameter = parameter.owner.inputs[0]
        elif node and node.inputs[0].owner and all(parameter.type.broadcastable):
            picked = node.inputs[0].owner
            if type(picked.op).__name__ == "Subtensor" and all(picked.inputs[0].type.broadcastable):
                parameter = picked.inputs[0]
        return parameter

    parameters = [unmasked(parameter) for parameter in rv.owner.op.dist_params(rv.owner)]
    return rv.owner.op.make_node(rv.owner.inputs[0], present.shape, *parameters).outputs[1], whole
