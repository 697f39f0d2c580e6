"""The likelihood of one period, as graphs whose data are inputs."""

import enum
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pymc.logprob.utils import ParameterValueError
from pytensor.graph.basic import Variable

from ..errors import ModelError, reading
from . import marginals
from .gradients import GradientProgram, gradient_program, stabilised, without_rounding
from .kernels.common import Kernel, recognise
from .lowering.loops import PYTENSOR_LOCK, one_at_a_time, plainly_compiled
from .lowering.program import Program
from .parameters import ParameterSpace
from .surgery import depends_on, frozen, placeholder, substitute
from .template import Template


class Route(enum.IntEnum):
    """How the density is evaluated, from the fastest way to the surest."""

    KERNELS = 0
    LOWERED = 1
    PYTENSOR = 2


@dataclass
class Outcome:
    """An observed variable. Its first axis is always its rows, added if the user has none."""

    name: str
    rv: Variable
    value: Variable
    present: Variable
    rows: Variable
    weights: Variable
    """How many times each row counts."""
    pointwise: Variable
    example: np.ndarray
    has_added_rows: bool
    support_ndim: int
    seen: Variable | None = None
    """Of each entry, where the density is that of the entries that were seen."""

    @property
    def has_marginals(self) -> bool:
        return self.family in marginals.FAMILIES

    @property
    def is_discrete(self) -> bool:
        return self.value.type.dtype == "int64"

    @property
    def family(self) -> str:
        return type(self.rv.owner.op).__name__.removesuffix("RV")

    def inputs(self, values: np.ndarray, leading: int = 0) -> dict[str, Any]:
        """Program inputs for values that may be missing, with `leading` batch axes."""
        support = tuple(range(-self.support_ndim, 0))
        missing = np.isnan(values)
        if self.seen is None:
            missing = missing.any(axis=support, keepdims=True)
        # Any possible value will do where the result is masked out.
        known = self.example[~np.isnan(self.example)]
        filler = known[0] if known.size and not self.is_discrete else 0
        inputs = {
            self.value.name: np.where(missing, filler, values).astype(self.value.type.dtype),
            self.present.name: ~missing.all(axis=support),
            self.rows.name: np.int64(values.shape[leading]),
            self.weights.name: np.ones(values.shape[: leading + 1]),
        }
        return inputs if self.seen is None else inputs | {self.seen.name: 1.0 - missing}


class Likelihood:
    """Log densities, gradients and simulators, each compiled when first needed.

    `covariates` maps the names of the template's data to the inputs that replace them. The
    `marginal` form integrates out the missing entries of a vector, and costs more.
    """

    def __init__(
        self,
        template: Template,
        space: ParameterSpace,
        covariates: dict[str, Variable],
        marginal: bool = False,
    ) -> None:
        self._template, self._is_marginal = template, marginal
        self.space, self.covariates, self.route = space, covariates, Route.KERNELS
        self.outcomes: dict[str, Outcome] = {}
        graphs = [o.rv for o in template.observed.values()] + list(template.deterministics.values())
        new = frozen(graphs) | space.values
        new |= {template.data[name]: variable for name, variable in covariates.items()}
        for name in template.observed:
            with reading(name):
                self._add(name, template, new)
        self.inputs = [*space.inputs, *covariates.values()]
        for outcome in self.outcomes.values():
            self.inputs += [outcome.value, outcome.present, outcome.rows, outcome.weights]
            self.inputs += [] if outcome.seen is None else [outcome.seen]
        copies = substitute(template.deterministics.values(), new)
        self.deterministics = dict(zip(template.deterministics, copies, strict=True))
        self.pointwise = self._each({name: o.pointwise for name, o in self.outcomes.items()})
        self.simulators = self._each({name: o.rv for name, o in self.outcomes.items()})
        self.derived = self._each(self.deterministics)
        values = {outcome.value for outcome in self.outcomes.values()}
        self.feeds_another = values & depends_on(o.rv for o in self.outcomes.values())
        self.kernels: dict[str, tuple[Kernel, Program, list[int]]] | None = self._find_kernels()

    def suited_to(self, data: dict[str, np.ndarray]) -> "Likelihood":
        """The marginal form if some vector of these data is incomplete, and otherwise this one."""
        for name, outcome in self.outcomes.items():
            if outcome.support_ndim and outcome.has_marginals:
                missing = np.isnan(data[name])
                if (missing.any(axis=-1) & ~missing.all(axis=-1)).any():
                    self._marginal.route = self.route
                    return self._marginal
        return self

    @functools.cached_property
    def _marginal(self) -> "Likelihood":
        with PYTENSOR_LOCK:
            return Likelihood(self._template, self.space, self.covariates, marginal=True)

    def _each(self, graphs: dict[str, Variable]) -> dict[str, Program]:
        return {name: Program(self.inputs, [graph]) for name, graph in graphs.items()}

    def _add(self, name: str, template: Template, new: dict[Variable, Variable]) -> None:
        observation = template.observed[name]
        support_ndim = observation.rv.owner.op.ndim_supp
        added = observation.example.ndim == support_ndim
        example = observation.example[None] if added else observation.example
        size = example.shape[1 : example.ndim - support_ndim]
        rows = pt.lscalar(f"rows:{name}")
        discrete = not observation.rv.type.dtype.startswith("float")
        value = placeholder(
            f"value:{name}",
            shape=(None, *example.shape[1:]),
            dtype="int64" if discrete else "float64",
        )
        if observation.dims and observation.dims[0] and not added:
            new[template.dim_lengths[observation.dims[0]]] = rows
        [rv] = substitute([observation.rv], new)
        # Resizing a CustomDist brings back the parameters that it was first made with.
        [rv] = substitute([change_dist_size(rv, (rows, *size))], new)
        try:
            pointwise = pm.logp(rv, value, warn_rvs=False)
        except NotImplementedError:
            raise ModelError(
                f"{name!r} has no log-probability. Give its pm.CustomDist dist=, or logp= "
                "as well as random=."
            ) from None
        present = placeholder(f"present:{name}", shape=(None, *size), dtype="bool")
        weights = placeholder(f"weights:{name}", shape=(None,))
        self.outcomes[name] = outcome = Outcome(
            name, rv, value, present, rows, weights, pointwise, example, added, support_ndim
        )
        if self._is_marginal and outcome.has_marginals:
            outcome.seen = placeholder(f"seen:{name}", shape=value.type.shape)
            outcome.pointwise = marginals.marginal_logp(rv, value, outcome.seen)
        outcome.pointwise = without_rounding(outcome.pointwise, self.space.inputs, value)
        new[observation.rv] = value[0] if added else value

    def _find_kernels(self) -> dict[str, tuple[Kernel, Program, list[int]]] | None:
        kernels = {}
        for name, outcome in self.outcomes.items():
            found = (
                None if self.feeds_another or outcome.seen is not None else recognise(outcome.rv)
            )
            if found is None:
                return None
            kernel, parameters = found
            ndims = [parameter.type.ndim for parameter in parameters]
            kernels[name] = kernel, Program(self.inputs, parameters), ndims
        return kernels

    def _by_row(self, name: str, pointwise: Variable) -> Variable:
        values = pt.switch(self.outcomes[name].present, pointwise, 0.0)
        return values.sum(axis=list(range(1, values.ndim))) if values.ndim > 1 else values

    def _summed(self, terms: dict[str, Variable]) -> Variable:
        rows = [self.outcomes[name].weights * self._by_row(name, terms[name]) for name in terms]
        return pt.add(*[each.sum() for each in rows], 0.0)

    @functools.cached_property
    def expression(self) -> Variable:
        return self._summed({name: o.pointwise for name, o in self.outcomes.items()})

    @functools.cached_property
    def _stable_terms(self) -> dict[str, Variable]:
        return {name: stabilised(o.pointwise) for name, o in self.outcomes.items()}

    @functools.cached_property
    def terms(self) -> dict[str, Program]:
        """`pointwise`, in its stable form."""
        return self._each(self._stable_terms)

    @functools.cached_property
    def by_row(self) -> Program:
        """For observed variables that all have the same rows."""
        terms = [self._by_row(*each) for each in self._stable_terms.items()]
        return Program(self.inputs, [functools.reduce(pt.add, terms)])

    @functools.cached_property
    def _stable(self) -> Variable:
        return self._summed(self._stable_terms)

    @functools.cached_property
    def total(self) -> Program:
        return Program(self.inputs, [self._stable])

    @functools.cached_property
    def _gradient(self) -> GradientProgram | None:
        return gradient_program(self.inputs, self._stable, self.space.inputs)

    @property
    def gradient(self) -> GradientProgram | None:
        return self._gradient if self.route < Route.PYTENSOR else None

    @functools.cached_property
    def _by_pytensor(self) -> Callable[..., list]:
        return plainly_compiled(self.inputs, [self._stable])

    def reference(self, given: dict[str, Any]) -> list[np.ndarray]:
        """What `total` gives, by PyTensor's own evaluation."""

        def evaluate(each: dict[str, Any]) -> list:
            values = [np.array(each[v.name], dtype=v.type.dtype) for v in self.inputs]
            try:
                with PYTENSOR_LOCK, np.errstate(all="ignore"):
                    [total] = self._by_pytensor(*values)
            except (ParameterValueError, np.linalg.LinAlgError):
                return [-np.inf]
            return [total if np.isfinite(total) else -np.inf]

        return one_at_a_time(evaluate, given, {v.name: v.type.ndim for v in self.inputs})

    def inputs_for(self, data: dict[str, np.ndarray], leading: int = 0) -> dict[str, np.ndarray]:
        inputs = {variable.name: data[name] for name, variable in self.covariates.items()}
        for name, outcome in self.outcomes.items():
            inputs |= outcome.inputs(data[name], leading)
        return inputs
