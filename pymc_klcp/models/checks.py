"""Refuse, early and with a cure, the models that cannot be monitored."""

import numpy as np

from ..errors import ModelError, NeedsBaseline
from ..evaluation.lowering.loops import Randomness
from ..evaluation.model_graph import ModelGraph
from ..evaluation.surgery import arguments_of, depends_on, used_by, value_of
from ..evaluation.template import Template


def before_compiling(template: Template) -> None:
    if not template.observed:
        raise NeedsBaseline(
            "The model has no observed variable. Give the likelihood observed=, or hold the data "
            "of its pm.Potential in pm.Data."
        )
    free = list(template.free.values())
    for observed, observation in template.observed.items():
        if observation.example.size == 0:
            raise ModelError(f"The template data of {observed!r} are empty. Give at least one row.")
        rows = observation.example.shape[:1]
        feeding = depends_on([observation.rv, observation.value], free)
        along = {n: v for n, v in template.data.items() if rows and value_of(v).shape[:1] == rows}
        row_data = {name: leaf for name, leaf in along.items() if leaf in feeding}
        for name, rv in template.free.items():
            by_value = used_by(arguments_of(rv), free)
            if (
                depends_on([rv], [v for v in free if v is not rv])
                & set(row_data.values()) - by_value
            ):
                raise ModelError(
                    f"{name!r} is one latent variable per row of {observed!r}, and rows do not "
                    "carry over from period to period. Give it a fixed shape, or integrate it out."
                )
            moving = [n for n, leaf in row_data.items() if leaf in by_value]
            if moving or observation.rv in by_value:
                raise NeedsBaseline(
                    f"The prior of {name!r} depends on the period's data "
                    f"({(moving or [observed])[0]!r}). Give it fixed numbers; if it is one latent "
                    "variable per row, integrate it out."
                )


def after_compiling(graph: ModelGraph) -> None:
    likelihood = graph.likelihood
    inputs = likelihood.inputs_for(graph.example) | graph.space.split(graph.space.typical_point())
    for name, outcome in likelihood.outcomes.items():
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


def can_simulate(graph: ModelGraph) -> bool:
    likelihood, rng = graph.likelihood, np.random.default_rng(0)
    inputs = likelihood.inputs_for(graph.example) | graph.space.split(graph.space.typical_point())
    try:
        for simulator in likelihood.simulators.values():
            simulator(inputs, Randomness(rng))
    except (NotImplementedError, OverflowError):  # PyMC 5 cannot draw some truncations
        return False
    return True


def is_censored_in_hindsight(graph: ModelGraph) -> bool:
    """Bounds that are infinite for some rows were set by the outcome, which a replicate lacks."""
    covariates = graph.likelihood.covariates
    for outcome in graph.likelihood.outcomes.values():
        bounds = depends_on(arguments_of(outcome.rv)[1:]) if outcome.family == "Censored" else ()
        for name in graph.along_rows.intersection(covariates):
            if covariates[name] in bounds and np.isinf(graph.example[name]).any():
                return True
    return False
