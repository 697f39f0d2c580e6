"""A function from one period's data to a model, compiled once all the same."""

import contextlib
import copy
import warnings
from collections.abc import Callable, Hashable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from pymc.exceptions import ImputationWarning

from ..data.clock import Clock
from ..data.columns import column_names, named_columns
from ..data.period import Period, position_after
from ..data.schema import is_empty
from ..data.split import count_rows
from ..data.values import as_numbers
from ..errors import DataError, ModelError, only_model_errors
from ..evaluation.lowering.loops import PYTENSOR_LOCK
from ..evaluation.surgery import value_of
from ..evaluation.template import Observation, Template
from ..options import Options
from ..posteriors.labelled import constant_data
from ..posteriors.protocols import LazyGenerator, Posterior, Source
from .constants import Anatomy, data_like, dissect, with_inputs
from .description import Description
from .function_columns import needed_part
from .function_plan import plan_for
from .pymc_model import ModelSource
from .template import read_template

_MOST_DESCRIPTIONS = 8
_DESCRIPTIONS: dict[tuple, Description] = {}  # so that many streams share one compilation


def _parameter_coords(template: Template) -> tuple:
    dims = [dim for name in template.free for dim in template.dims.get(name, ()) if dim]
    return tuple(template.coords[dim] for dim in dims)


def _numeric_columns(raw: Any) -> dict[Any, np.ndarray]:
    columns = {}
    for name, column in (named_columns(raw) or {"the data": raw}).items():
        with contextlib.suppress(DataError):
            columns[name] = as_numbers(column)
    return columns


def _filled(observation: Observation) -> Observation:
    return replace(observation, example=np.nan_to_num(observation.example, nan=1.0))


class FunctionSource(Source):
    """Each period's model is built, and its constants become inputs to the first one's graph."""

    def __init__(self, function: Callable[[Any], pm.Model], options: Options) -> None:
        self._function, self._options = function, options
        self._source: ModelSource | None = None
        self._first_position = 0
        self.engine: Any = None

    @property
    def _compiled(self) -> ModelSource:
        assert self._source is not None
        return self._source

    def prior(self, rng: LazyGenerator) -> Posterior:
        return self._compiled.prior(rng)

    def following(self, data: Any, previous: Period | None) -> Period:
        return self._compiled.following(data, previous)

    def columns_in(self, period: Period) -> dict[Hashable, Any]:
        if period.raw is None:
            return {}
        outcomes = {name: period.data[name] for name in self.layout.observed}
        return outcomes | (named_columns(period.raw) or {})

    def as_own_fit(self, groups: dict[str, Any], period: Period) -> dict[str, Any]:
        data = {} if period.raw is None else self._as_written(period.raw).data
        return groups | constant_data({n: value_of(v) for n, v in data.items()}, self.layout)

    def is_amount(self, name: str) -> bool:
        return self._compiled.is_amount(name)

    def with_options(self, options: Options) -> Any:
        return self._source.with_options(options) if self._source else self

    def fingerprint(self, saved: dict | None) -> dict:
        # The names of lifted constants are no part of the model, so the first period is the probe.
        if self._source is None:
            return {}
        own = self._source.fingerprint(None)
        if saved and "points" in saved:
            own = self._source.fingerprint(
                saved | {"data": own["data"], "example": self.first_data}
            )
        elif "points" in own:
            own = self._source.fingerprint(own | {"example": self.first_data})
        return {key: value for key, value in own.items() if key not in ("data", "example")}

    def log_densities(self, periods: Iterable[Period], points: np.ndarray) -> np.ndarray:
        return self._compiled.log_densities(periods, points)

    def _build(self, raw: Any, template: Template) -> Template:
        with PYTENSOR_LOCK, only_model_errors():
            if self._source is None:
                self._plan = plan_for(self._as_written, raw, template)
            return self._plan.applied(template)

    def _as_written(self, raw: Any) -> Template:
        with PYTENSOR_LOCK, warnings.catch_warnings():
            warnings.simplefilter("ignore", ImputationWarning)
            warnings.simplefilter("ignore", RuntimeWarning)  # NumPy, as PyMC casts NaN to a count
            model = self._function(copy.deepcopy(raw))
        if not isinstance(model, pm.Model):
            raise ModelError(f"The function must return a pm.Model, not {type(model).__name__}.")
        with only_model_errors():
            return read_template(model)

    def _compile(self, template: Template, anatomy: Anatomy) -> None:
        lifted, values = data_like(template, anatomy), anatomy.values()
        self._inputs = {f"constant {at}": at for at in lifted}
        self._anatomy, self._values = anatomy, values
        self._coords = _parameter_coords(template)
        shapes = [observation.example.shape for observation in template.observed.values()]
        key = (
            tuple(anatomy.structure),
            tuple(anatomy.hidden),
            tuple(
                (at, v.dtype.kind) if at in lifted else v.tobytes() for at, v in enumerate(values)
            ),
            tuple((shape[:1] == (1,), shape[1:]) for shape in shapes),
            tuple(map(repr, (template.dims, [type(t) for t in template.transforms.values()]))),
            self._coords,
            self._function,
        )
        with PYTENSOR_LOCK, only_model_errors():
            known = _DESCRIPTIONS.get(key)
            if known is None or not known.graph.joins_rows:
                inputs = {name: anatomy.leaves[at] for name, at in self._inputs.items()}
                known = _DESCRIPTIONS[key] = Description(with_inputs(template, inputs))
                if len(_DESCRIPTIONS) > _MOST_DESCRIPTIONS:
                    del _DESCRIPTIONS[next(iter(_DESCRIPTIONS))]
        self._source = ModelSource(known, self._options)
        self.layout, self.engine = self._source.layout, self._source.engine
        self.has_replicates, self.has_paths = self._source.has_replicates, self._source.has_paths
        self.rows_commute = self._source.rows_commute

    def _check_same_model(self, template: Template, anatomy: Anatomy) -> None:
        if anatomy.structure != self._anatomy.structure:
            raise ModelError(
                "the function built a model of another structure than before. Keep its variables "
                "and operations the same in every period, and pass a pm.CustomDist all that varies "
                "as parameters."
            )
        lifted = set(self._inputs.values())
        for at, (value, first) in enumerate(zip(anatomy.values(), self._values, strict=True)):
            if at in lifted or np.array_equal(value, first, equal_nan=True):
                continue
            if at < anatomy.in_prior:
                raise ModelError(
                    f"the prior of {anatomy.owners[at]!r} moves with the period's data. Give it "
                    "fixed numbers and a fixed shape, worked out once outside the function."
                )
            raise ModelError(
                f"a constant of {anatomy.owners[at]!r} changed that is neither a number nor one "
                "entry for each row. Compute it outside the function, once."
            )
        if _parameter_coords(template) != self._coords:
            raise ModelError(
                "the coords of a parameter changed. List all groups, in one order, outside the "
                "function."
            )

    def _check_density(self, template: Template, anatomy: Anatomy, period: Period) -> None:
        """The compiled graph must agree with this period's own model, wherever a value hides."""
        inputs = {name: anatomy.leaves[at] for name, at in self._inputs.items()}
        if self._compiled.agrees_with(with_inputs(template, inputs), period):
            return
        pairs = zip(anatomy.hidden, self._anatomy.hidden, strict=False)
        owner = next((a[0] for a, b in pairs if a != b), next(iter(template.observed)))
        raise ModelError(
            f"a value that {owner!r} uses changed where it cannot be replaced: in a plain index or "
            "a slice, a scan, or an operation of your own. Give it as an array with an entry for "
            "each row, as in level[rows['k'].to_numpy()], or pass it to the operation as an input."
        )

    def _given(self, template: Template, anatomy: Anatomy) -> dict[str, Any]:
        values = anatomy.values()
        # A first period of one row cannot tell a covariate from an array that broadcasts.
        given = {
            name: values[at].reshape(()) if values[at].size == 1 else values[at]
            for name, at in self._inputs.items()
        }
        return given | {
            name: observation.example for name, observation in template.observed.items()
        }

    def read(
        self, raw: Any, label: Hashable, previous: Period | None, clock: Clock | None = None
    ) -> Period:
        position = position_after(previous)
        if position <= self._first_position:  # the update that set the model never completed
            self._source = self.engine = None
        if is_empty(raw):
            return Period(label, position, {}, 0)
        raw = copy.deepcopy(raw)
        template = self._build(raw, written := self._as_written(raw))
        if all(np.isnan(observation.example).all() for observation in template.observed.values()):
            return Period(label, position, {}, 0)
        anatomy, is_first = dissect(template), self._source is None
        if is_first:
            self._first_position = position
            self._compile(template, anatomy)
        self._check_same_model(template, anatomy)
        raw = needed_part(self._as_written, raw, written, self.names)
        self.names = tuple(dict.fromkeys([*self.names, *column_names(raw)]))
        self._check_not_truncated(template, raw)
        try:
            period = self._compiled.read(self._given(template, anatomy), label, previous)
        except DataError as error:
            gaps = [name for name, v in _numeric_columns(raw).items() if np.isnan(v).any()]
            hint = f" Values are missing from {gaps}." if gaps and "covariate" in str(error) else ""
            raise DataError(f"{error}{hint}") from None
        if is_first:
            self.first_data = period.data
            self._outcome_columns = {
                name: values[~np.isnan(values)].flat[0]
                for name, values in _numeric_columns(raw).items()
                for own in (period.data[each].ravel() for each in self.layout.observed)
                if values.ndim < 2 and np.array_equal(values.ravel(), own, True)
                if not np.isnan(values).all()
            }
        if anatomy.hidden != self._anatomy.hidden or (position.bit_count() == 1 and not is_first):
            self._check_density(template, anatomy, period)
        period.raw = raw
        return period

    def _check_not_truncated(self, template: Template, raw: Any) -> None:
        """PyMC turns 1.5 into 1 for a count, so the user's own data must show it."""
        for name in self.layout.discrete:
            observed = template.observed[name].example.ravel()
            columns = [v.ravel() for v in _numeric_columns(raw).values() if v.size == observed.size]
            if any(np.array_equal(values, observed, equal_nan=True) for values in columns):
                continue
            for values in columns:
                finite = np.isfinite(values)
                if np.array_equal(np.trunc(values[finite]), observed[finite]) and finite.any():
                    odd = values[(values != observed) & ~np.isnan(values)]
                    if odd.size:
                        raise DataError(
                            f"{name!r} is observed as whole numbers but holds {odd[0]:g}. Pass "
                            "whole counts, or use a continuous likelihood."
                        )

    def _with_outcomes(self, raw: Any) -> Any:
        """The function will ask for its observed columns, where any values will do."""
        given = named_columns(raw)
        if not isinstance(raw, pd.DataFrame | dict) or given is None:
            return raw
        raw, rows = raw.copy(), count_rows(raw)
        for name, value in self._outcome_columns.items():
            if name not in given:
                raw[name] = np.full(rows, value) if rows else value
        return raw

    def read_covariates(
        self, raw: Any, previous: Period | None, clock: Clock | None = None
    ) -> Period:
        if raw is None:
            if any(field.rows and not field.observed_as for field in self._compiled.schema.fields):
                raise DataError(
                    "pass the next period's data, with any values for the observed ones."
                )
            like = previous.data if previous and previous.data else self.first_data
            return Period(None, position_after(previous), like, 0)
        try:
            template = self._build(raw := self._with_outcomes(raw), self._as_written(raw))
        except (KeyError, AttributeError) as error:
            raise DataError(
                f"the function needs {error}. Give the observed columns too, with any values."
            ) from error
        anatomy = dissect(template)
        self._check_same_model(template, anatomy)
        given = self._given(template, anatomy)
        data = self._compiled.schema.read(given, observed=False)
        like = {name: np.atleast_1d(given[name]) for name in template.observed}
        like = {n: v[None] if n in self.layout.added_rows else v for n, v in like.items()}
        data = self._compiled.schema.with_blank_observations(data, like)
        if anatomy.hidden != self._anatomy.hidden:  # any values will show whether that matters
            names = template.observed
            template = replace(template, observed={n: _filled(names[n]) for n in names})
            filled = self._compiled.schema.read(self._given(template, anatomy))
            self._check_density(template, anatomy, self._compiled.following(filled, None))
        return Period(None, position_after(previous), data, 0)
