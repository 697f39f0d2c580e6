"""Read a `pm.Model` as a `Template`, without touching the model itself."""

from dataclasses import replace

import numpy as np
import pymc as pm
from pymc.distributions.distribution import SymbolicRandomVariable
from pytensor.graph.basic import Variable

from ..errors import ModelError
from ..evaluation.lowering.program import Program
from ..evaluation.surgery import depends_on
from ..evaluation.template import Observation, Template
from .named_dims import has_named_dims, lowered


def read_template(model: pm.Model) -> Template:
    dims = {name: tuple(names) for name, names in model.named_vars_to_dims.items()}
    observed, imputed = {}, set()
    is_named = any(map(has_named_dims, depends_on([*model.basic_RVs, *model.deterministics])))
    for rv in model.observed_RVs:
        value = model.rvs_to_values[rv]
        if type(rv.owner.op).__name__ == "MinibatchRandomVariable":
            raise ModelError(
                f"{rv.name!r} is scaled by total_size, as for minibatches. Drop that, and give it "
                "the data themselves: each period already is a batch."
            )
        if "statespace" in type(rv.owner.op).__module__:
            raise ModelError(
                f"{rv.name!r} is a pymc-extras state space, whose Kalman filter takes the whole "
                "series as one value, and cannot go on from its last state. Write the states as "
                "pm.GaussianRandomWalk, pm.AR or cumulative sums, which are followed online."
            )
        example = np.zeros(0) if is_named else Observation.of(rv, value, ()).example
        name = rv.name.removesuffix("_observed")
        unobserved = model.named_vars.get(f"{name}_unobserved")
        if name in model.named_vars and {rv, unobserved} <= depends_on([model[name]]):
            imputed.update([name, f"{name}_unobserved"])
            rv, example = _before_imputation(rv, model[name], example)
        else:
            name = rv.name
        observed[name] = Observation(rv, value, example, dims.get(name, ()))
    free = {rv.name: rv for rv in model.free_RVs if rv.name not in imputed}
    if not free:
        raise ModelError("The model has no free parameter that could change. Give one a prior.")
    template = Template(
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
    if not is_named:
        return template
    template = lowered(template)
    observed = {n: Observation.of(o.rv, o.value, o.dims) for n, o in template.observed.items()}
    return replace(template, observed=observed)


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
