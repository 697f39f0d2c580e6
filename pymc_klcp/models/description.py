"""One checked description of a model: which data it takes, and its compiled graphs."""

from collections.abc import Collection

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from ..data.schema import Field
from ..errors import DataError, ModelError, NeedsBaseline, only_model_errors
from ..evaluation.equation import StateEquation
from ..evaluation.likelihood import Likelihood
from ..evaluation.lowering.loops import PYTENSOR_LOCK, widen
from ..evaluation.lowering.program import Program
from ..evaluation.model_graph import ModelGraph
from ..evaluation.parameters import ParameterSpace
from ..evaluation.priors import Priors
from ..evaluation.surgery import (
    arguments_of,
    depends_on,
    frozen,
    integer_uses,
    placeholder,
    substitute,
    used_by,
    value_of,
    without_casts,
)
from ..evaluation.template import AS_A_SERIES, Template
from ..posteriors.protocols import Lag
from . import checks
from .growth import grown, is_exchangeable
from .memory import MemoryProbe
from .rows import Data, RowProbe


class Description:
    def __init__(self, template: Template, carry: int | None = 0, is_series: bool = False) -> None:
        self.joined: dict[str, tuple] = {}
        self._as_asked = carry, is_series
        with PYTENSOR_LOCK:
            checks.before_compiling(template)
            self.template = template
            self.space = ParameterSpace(template)
            self._read_data(template)
            new = frozen(template.potentials.values()) | self.space.values
            priors = Priors(
                self.space, substitute(template.potentials.values(), new), self.likelihood
            )
            self._sources: set[str] = set()
            joins_rows = not (self.computed and (is_series or carry)) and self._find_rows()
            if not joins_rows and (carry or (is_series and (carry is None or self.computed))):
                carry, joins_rows = self._find_memory(carry, priors.rough_draws)
            else:
                carry = 0
            along_rows = set().union(*self.row_groups)
            self.graph = graph = ModelGraph(
                template,
                self.space,
                priors,
                self.likelihood,
                self.example,
                along_rows,
                joins_rows,
                carry,
            )
            graph.equation = template.equation and StateEquation(template.equation, self.space)
            checks.after_compiling(graph)
            graph.can_simulate = checks.can_simulate(graph)
            graph.has_replicates = graph.can_simulate and not checks.is_censored_in_hindsight(graph)

    def with_groups(self, dim: str, labels: tuple, indexes: Collection[str]) -> "Description":
        """With more entries along a dim, which these covariates pick from."""
        try:
            with PYTENSOR_LOCK, only_model_errors(), np.errstate(all="ignore"):
                new = Description(grown(self.template, dim, labels), *self._as_asked)
                is_alike = is_exchangeable(self.graph, new.graph, dim, indexes)
        except NeedsBaseline:
            raise
        except ModelError:
            is_alike = False
        if not is_alike:
            raise DataError(
                f"{labels[0]!r} is not in the model's coords for {dim!r}, and no prior can be told "
                "for it, since the entries there are not exchangeable: they have priors or data of "
                "their own, or a constraint. List every group there, those that come late too."
            )
        new.joined = self.joined | {dim: (*self.joined.get(dim, ()), *labels)}
        return new

    def _read_data(self, template: Template) -> None:
        free = list(template.free.values())
        in_prior = depends_on([*free, *template.potentials.values()])
        # PyMC sizes an observed variable by its data; that is no use of them as a covariate.
        arguments = [v for o in template.observed.values() for v in arguments_of(o.rv)]
        self._in_likelihood = used_by(arguments, free)
        used = self._in_likelihood | used_by(list(template.deterministics.values()), free)
        self._integer_uses = integer_uses(
            [o.rv for o in template.observed.values()] + list(template.deterministics.values()),
            free,
        )
        self._in_values = depends_on(o.value for o in template.observed.values())
        self.aliases: dict[str, tuple[str, ...]] = {}
        self.computed: dict[str, Program] = {}
        """Observed values that the model computes from its `pm.Data`."""
        sources: dict[str, Variable] = {}
        for name, observation in template.observed.items():
            source = without_casts(observation.value)
            leaves = {n: v for n, v in template.data.items() if v in depends_on([source])}
            if source in leaves.values() and source not in used:
                self.aliases[name] = tuple(leaves)
            elif leaves:
                sources[name] = source
                self.aliases[name + AS_A_SERIES] = (name,)
                used |= set(leaves.values())
        self.fixed = {n: value_of(v) for n, v in template.data.items() if v in in_prior}
        """Data that the priors depend on."""
        self.example, covariates = {}, {}
        for name, leaf in template.data.items():
            if leaf in used and name not in self.fixed:
                value = widen(value_of(leaf))
                if leaf not in self._integer_uses:
                    value = value.astype(float)
                shape = (None, *leaf.type.shape[1:]) if value.ndim else ()
                covariates[name] = placeholder(f"data:{name}", shape=shape, dtype=value.dtype.name)
                self.example[name] = value
        self.likelihood = Likelihood(template, self.space, covariates)
        for name, source in sources.items():
            new = frozen([source]) | {template.data[n]: v for n, v in covariates.items()}
            self.computed[name] = Program(list(covariates.values()), substitute([source], new))
        self.example |= {name: o.example for name, o in self.likelihood.outcomes.items()}

    def _find_rows(self) -> bool:
        """Group the data by their rows, and say whether periods can be joined."""
        template, outcomes = self.template, self.likelihood.outcomes
        probe = RowProbe(self.likelihood, self.example, self.space.typical_point())
        groups: list[set[str]] = []
        self._fixed_rows: set[str] = set()
        for name, outcome in outcomes.items():
            row_dim = None if outcome.has_added_rows else (template.dims.get(name) or [None])[0]
            elsewhere = {
                other
                for other, dims in template.dims.items()
                if row_dim and dims and dims[0] not in (None, row_dim)
            }
            names, may_vary = probe.along_rows(name, elsewhere)
            if outcome.has_added_rows:
                names = names & set(outcomes)
            if not may_vary:
                self._fixed_rows |= names
            overlapping = [group for group in groups if group & names]
            groups = [g for g in groups if g not in overlapping] + [names.union(*overlapping)]
        for name in self.likelihood.covariates:  # those that only a deterministic uses
            if template.data[name] not in self._in_likelihood and not self.computed:
                for group in groups:
                    if self.example[name].shape[:1] == (len(self.example[min(group)]),):
                        group.add(name)
                        break
        self.row_groups = groups
        return not self._fixed_rows and all(
            any(probe.rows_are_independent(group, data) for data in self.varied(group, 9))
            for group in groups
        )

    def varied(
        self, names: set[str], rows: int, offsets: dict[str, int] | None = None
    ) -> list[Data]:
        """Made-up rows for these data, with no special values such as zeros to hide a dependence.

        The first varies them all. The second keeps observed values, which may have constraints.
        """
        rng, outcomes = np.random.default_rng(0), self.likelihood.outcomes
        first, second = dict(self.example), dict(self.example)
        for name in sorted(names):
            own, count = self.example[name], rows - (offsets or {}).get(name, 0)
            first[name] = second[name] = values = own[rng.integers(len(own), size=count)]
            if not self._is_whole(name):
                step = rng.uniform(0.01, 0.05, values.shape)
                first[name] = np.where(values == 0, 10 * step, values * (1 - step))
            elif not own.any() and (name in outcomes or self._takes_ones(name)):
                first[name] = rng.integers(2, size=values.shape).astype(values.dtype)
            if name not in outcomes:
                second[name] = first[name]
        return [first, second]

    def _takes_ones(self, name: str) -> bool:
        data = self.example | {name: np.ones_like(self.example[name])}
        inputs = self.likelihood.inputs_for(data) | self.space.split(self.space.typical_point())
        try:
            return all(program(inputs) for program in self.likelihood.pointwise.values())
        except IndexError:
            return False

    def _find_memory(self, carry: int | None, draws: np.ndarray) -> tuple[int, bool]:
        """For one series of rows: the carry to use, and whether that is all that a row needs."""
        outcomes, dims = self.likelihood.outcomes, self.template.dims
        feeding = {
            n for n in self.likelihood.covariates if self.template.data[n] in self._in_values
        }
        rows = max(
            len(self.example[name]) for name in {*outcomes, *feeding} if self.example[name].ndim
        )
        row_dims = {None, *[(dims.get(name) or [None])[0] for name in {*outcomes, *feeding}]}
        series = {
            name
            for name in self.likelihood.covariates
            if self.example[name].shape[:1] == (rows,)
            and (row_dims == {None} or (dims.get(name) or [None])[0] in row_dims)
        }
        offsets = {name: rows - len(self.example[name]) for name in outcomes}
        self.row_groups, self._fixed_rows = [series | set(outcomes)], set()
        self._sources = feeding & series
        points = np.vstack([self.space.typical_point(), draws[np.isfinite(draws).all(axis=1)][:24]])
        for data in self.varied(self.row_groups[0], int(np.clip(rows, 48, 1500)), offsets):
            probe = MemoryProbe(self.likelihood, data, series, offsets, points)
            if probe.is_informative:
                break
        needed = probe.carry()
        if needed and not series:
            raise ModelError(
                f"The rows of {next(iter(outcomes))!r} depend on each other, or on their position, "
                "with no covariate that says how. Hold the time or the lagged values in pm.Data."
            )
        carry = needed if carry is None else min(max(carry, *offsets.values()), needed)
        return carry, carry == needed

    @property
    def looks_at_own_values(self) -> bool:
        return any(self.template.data[name] in self._in_likelihood for name in self._sources)

    @property
    def has_lags_within(self) -> bool:
        leaves = [self.template.data[name] for name in self.likelihood.covariates]
        used = any(leaf in self._in_values and leaf in self._in_likelihood for leaf in leaves)
        return used and not self._sources

    def lags(self) -> list[Lag]:
        return [
            Lag(name, outcome, 0, carried=self.graph.carry, kept_as=name)
            for name in sorted(self._sources)
            for outcome, observation in self.template.observed.items()
            if self.looks_at_own_values
            and self.template.data[name] in depends_on([observation.value])
        ]

    def indexes(self) -> dict[str, str]:
        """Each covariate that picks the entries of just one labelled dim, with that dim."""
        found = {n: self._indexed_dims(n) for n in self.likelihood.covariates if self._is_whole(n)}
        coords = self.template.coords
        return {name: dims[0] for name, dims in found.items() if len(dims) == 1 and coords[dims[0]]}

    def _indexed_dims(self, name: str) -> list[str]:
        template = self.template
        if not (use := self._integer_uses.get(template.data.get(name))):
            return []
        sources = depends_on([use[0].inputs[0]])
        named = {**template.data, **template.free, **template.deterministics}
        found = [n for n, variable in reversed(named.items()) if variable in sources]
        return list(dict.fromkeys(dim for n in found for dim in template.dims.get(n, ()) if dim))

    def _is_whole(self, name: str) -> bool:
        if name in self.likelihood.outcomes:
            return self.likelihood.outcomes[name].is_discrete
        return self.template.data[name] in self._integer_uses

    def fields(self) -> list[Field]:
        """What a period's data must hold."""
        fields = [
            Field(name, value.shape, default=value, fixed=True)
            for name, value in self.fixed.items()
        ]
        limited = [
            o for o in self.likelihood.outcomes.values() if o.family.startswith(("Cens", "Trunc"))
        ]
        limits = depends_on(each for o in limited for each in arguments_of(o.rv)[-2:])
        bounds = {
            name for name, variable in self.likelihood.covariates.items() if variable in limits
        }
        for name, example in self.example.items():
            if name in self.computed:
                continue
            outcome = self.likelihood.outcomes.get(name)
            group = next((min(g) for g in self.row_groups if name in g), None)
            free_length = (
                bool(self.computed) and not (outcome or self._sources) and example.ndim > 0
            )
            group = name if free_length else group
            has_rows = group is not None and (name not in self._fixed_rows or free_length)
            dims = self.template.dims.get(name, ())
            fields.append(
                Field(
                    name,
                    example.shape[1:] if has_rows else example.shape,
                    rows=group if has_rows else None,
                    observed_as=outcome.family
                    if outcome
                    else "a series" * (name in self._sources) or None,
                    is_bound=name in bounds,
                    aliases=self.aliases.get(name, ()),
                    default=None if group else example,
                    whole=self._is_whole(name),
                    is_index=bool(not outcome and self._integer_uses.get(self.template.data[name])),
                    levels=self._levels(name),
                    dims=dims,
                    columns=tuple(self.template.coords.get(dims[-1] or "") or ()) if dims else (),
                )
            )
        return fields

    def _levels(self, name: str) -> tuple[tuple, ...]:
        """The coords through which a column of names may be read, the likeliest first."""
        if not self._is_whole(name):
            return ()
        coords = self.template.coords
        return tuple(
            labels for dim in self._indexed_dims(name) or coords if (labels := coords[dim])
        )

    def has_constant_along_rows(self, name: str) -> bool:
        """Whether a plain array in the likelihood has an entry for each row of the variable."""
        arguments = arguments_of(self.template.observed[name].rv)
        return any(
            isinstance(leaf, pt.TensorConstant)
            and leaf.data.shape[:1] == self.example[name].shape[:1]
            for leaf in used_by(arguments, list(self.template.free.values()))
        )
