"""Refuse, early and with a cure, the models that cannot be monitored."""

import numpy as np
from pytensor.graph.basic import Variable
from pytensor.tensor.random.op import RandomVariable

from ..data.schema import Field
from ..errors import ModelError
from ..evaluation.lowering.looping import Randomness
from ..evaluation.model_graph import ModelGraph
from ..evaluation.surgery import depends_on, value_of
from ..evaluation.template import Template

_ROW_WORDS = ("obs", "row", "index", "idx", "sample", "record")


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


def _latent_per_row(name: str, observed: str) -> ModelError:
    return ModelError(
        f"{name!r} is one latent variable per row of {observed!r}, and rows do not carry over "
        "from period to period. Integrate it out (pm.NegativeBinomial, pm.StudentT, pm.Mixture). "
        "If the rows are the same units in every period, give their dim labelled coords."
    )


def before_compiling(template: Template) -> None:
    observed_rvs = {o.rv: name for name, o in template.observed.items()}
    free = list(template.free.values())
    for observed, observation in template.observed.items():
        if observation.example.size == 0:
            raise ModelError(f"The template data of {observed!r} are empty. Give at least one row.")
        rows = observation.example.shape[:1]
        feeding = depends_on([observation.rv, observation.value], free)
        along = {n: v for n, v in template.data.items() if rows and value_of(v).shape[:1] == rows}
        row_data = {name: leaf for name, leaf in along.items() if leaf in feeding}
        for name, potential in template.potentials.items():
            inside = depends_on([potential], free)
            if inside & {*observed_rvs, *(row_data if rows == (1,) else along).values()}:
                raise ModelError(
                    f"Data enter the pm.Potential {name!r}, from which nothing can be simulated. "
                    "Write that term as an observed variable, with pm.CustomDist if need be."
                )
        for name, rv in template.free.items():
            by_value = used_by(arguments_of(rv), free)
            if (
                depends_on([rv], [v for v in free if v is not rv])
                & set(row_data.values()) - by_value
            ):
                raise _latent_per_row(name, observed)
            moving = [n for n, leaf in row_data.items() if leaf in by_value]
            if moving or observation.rv in by_value:
                raise ModelError(
                    f"The prior of {name!r} depends on the period's data "
                    f"({(moving or [observed])[0]!r}). Give it fixed numbers; if it is one latent "
                    "variable per row, integrate it out."
                )


def after_compiling(graph: ModelGraph) -> None:
    likelihood = graph.likelihood
    inputs = likelihood.inputs_for(graph.example) | graph.space.split(graph.space.typical_point())
    for name, outcome in likelihood.outcomes.items():
        try:
            likelihood.simulators[name](inputs, Randomness(np.random.default_rng(0)))
        except NotImplementedError:
            raise ModelError(
                f"{name!r} cannot be simulated, and the test needs replicates of it. Give its "
                "pm.CustomDist dist= or random=."
            ) from None
        try:
            first, second = (
                likelihood.pointwise[name](inputs, Randomness(np.random.default_rng(seed)))[0]
                for seed in (0, 1)
            )
        except (ValueError, IndexError) as error:
            raise ModelError(
                f"{name!r} cannot be evaluated on the model's own data ({error}). Check their "
                "shapes with model.debug()."
            ) from None
        if not np.array_equal(first, second, equal_nan=True):
            raise ModelError(
                f"{name!r} depends on a random variable that is not part of the model. Give that "
                "variable a name, or integrate it out."
            )
        if np.ndim(first) != outcome.present.type.ndim:
            raise ModelError(
                f"The log-probability of {name!r} must have one entry for each value. Do not sum "
                "it, and give a multivariate pm.CustomDist its signature=."
            )


def refuse_latent_rows(graph: ModelGraph, fields: list[Field], row_groups: list[set[str]]) -> None:
    """A parameter as long as the rows is fine if they are named positions, such as weekdays."""
    template = graph.template
    for field in fields:
        if not field.observed_as or field.rows or not field.shape:
            continue
        group = next(group for group in row_groups if field.name in group)
        used = depends_on([graph.likelihood.outcomes[field.name].pointwise])
        for name, parameter in graph.space.parameters.items():
            if parameter.shape[:1] != field.shape[:1] or parameter.unconstrained not in used:
                continue
            dim = (template.dims.get(name) or [None])[0]
            if dim:
                is_latent = any(word in dim.lower() for word in _ROW_WORDS)
            else:
                is_latent = len(group) > 1 or parameter.is_discrete
                is_latent |= not parameter.is_root and field.shape[0] >= 10
            if is_latent:
                raise _latent_per_row(name, field.name)
