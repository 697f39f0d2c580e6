"""A `pm.Model` as a source: of single periods or, once `fit` shows it to be one, a whole series."""

import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np

from ..data.clock import Clock, clock_after
from ..data.columns import find
from ..data.matches import Columns, columns_of, needless_columns, parts_of
from ..data.period import Period
from ..data.schema import is_empty
from ..errors import ModelError, NeedsBaseline, only_model_errors, warn
from ..evaluation.lowering.loops import PYTENSOR_LOCK
from ..evaluation.surgery import value_of
from ..evaluation.template import Template
from ..options import Options
from ..posteriors.protocols import Layout, Source
from .densities import array_leaves, data_potentials, observe_potentials, open_closures
from .description import Description
from .latents import has_latents, integrate_latents
from .paths import times_of, with_paths
from .pymc_model import ModelSource
from .series import Recipes, data_on, has_statistics, matching_rows, rows_of, whole_series

_FEWEST_OF_A_SERIES = 8
_LONGER = 4  # than a period, for a model's own rows to be a series of them
_STEP = "the step of the paths"
"""A key among a source's columns, so that a saved run is opened as it was begun."""
_OTHER = "another baseline"
"""Likewise. With the name of some data after it, those that the statistics are taken from."""
_STEPS = ("row", "period", "clock")


class CompiledModel:
    """A model that only a baseline can make sense of keeps its refusal until that is ruled out."""

    def __init__(self, template: Template, given: Any) -> None:
        self.template, self.given = template, given
        opened = open_closures(template, constants=False)
        if has_latents(opened):
            opened = with_paths(opened, rows_of(opened, {}))
        self.single = integrate_latents(observe_potentials(opened, data_potentials(opened)))
        self.description: Description | NeedsBaseline
        try:
            self.description = Description(self.single)
        except NeedsBaseline as refusal:
            self.description = refusal

    def arrays_in_priors(self) -> dict[str, np.ndarray]:
        """By potential, an array that follows no parameter's shape, as data would not."""
        free = list(self.single.free.values())
        lengths = {length for rv in free for length in rv.type.shape}
        return {
            name: value_of(leaf)
            for name, potential in self.single.potentials.items()
            for leaf in array_leaves(potential, free)
            if leaf.type.ndim and len(value_of(leaf)) not in {1, 2, *lengths}
        }

    def open(self, options: Options) -> Source:
        try:
            if isinstance(self.description, NeedsBaseline):
                raise self.description
            own = Description(self.single, options.carry) if options.carry else self.description
            return _Single(self, own, options)
        except NeedsBaseline as refusal:
            observed = [each.example for each in self.template.observed.values()]
            arrays = observed or self.arrays_in_priors().values()
            if any(each.size >= _FEWEST_OF_A_SERIES and np.nanstd(each) for each in arrays):
                return _Awaiting(self, options, str(refusal))
            raise ModelError(str(refusal)) from None

    def as_series(self, columns: Columns, options: Options) -> "SeriesSource":
        notes = {n: c for n, c in columns.items() if str(n).startswith((_STEP, _OTHER))}
        columns = {n: c for n, c in columns.items() if n not in notes}
        others = {n: notes[key] for n in self.template.data if (key := f"{_OTHER}: {n}") in notes}
        kind = _STEPS[notes[_STEP][0]] if _STEP in notes else None
        template, recipes = whole_series(self.template, columns, kind, others)  # type: ignore[arg-type]
        known = self.description
        is_same = isinstance(known, Description) and known.template.graphs() == template.graphs()
        if not (is_same and known.graph.joins_rows and not known.computed):  # type: ignore[union-attr]
            known = Description(template, options.carry, is_series=True)
        assert isinstance(known, Description)
        used = [name for recipe in recipes.values() for name in recipe.columns]
        used += [find([f.name, *f.aliases], columns) for f in known.fields()]
        kept = {n: c for n, c in columns.items() if n in used}
        return SeriesSource(known, recipes, kept | notes, options)

    def begun_on(self, columns: Columns, options: Options) -> "SeriesSource":
        """As `as_series`, for a new run. A saved one keeps the columns that it was begun with."""
        source = self.as_series(columns, options)
        needless = needless_columns(
            source.recipes.values(), filter(None, self.template.coords.values())
        )
        rest = {name: column for name, column in columns.items() if name not in needless}
        return self.as_series(rest, options) if needless else source

    def goes_on_from(self, columns: Columns, labels: Callable[[], list | None]) -> bool:
        """Whether it was built on many periods like these, and cannot take each one by itself."""
        rows, known = rows_of(self.template, {}), self.description
        is_row_wise = isinstance(known, Description) and known.graph.joins_rows
        if (
            is_row_wise
            and not has_statistics(self.template)
            and times_of(self.template, rows) is None
        ):
            return False
        own = max([each.example.size for each in self.template.observed.values()], default=rows)
        usual = max(map(np.size, columns.values()), default=math.inf) / max(len(labels() or ()), 1)
        return own >= max(_FEWEST_OF_A_SERIES, _LONGER * usual)

    def step_for(self, columns: Columns, labels: Callable[[], list | None]) -> Columns:
        """An index is one of time if it takes a new value with each row, or with each period."""
        times = times_of(self.template, rows_of(self.template, columns))
        if times is None or ((periods := labels()) is not None and len(periods) < 2):
            return {}
        gaps, last = np.diff(np.unique(times)), None
        for at, label in enumerate(periods or ()):
            last = Period(label, at, {}, 0, clock=clock_after(last, label), earlier=last)
        if periods and len(periods) != len(gaps) + 1:
            return {_STEP: np.array([0])} if np.array_equal(times, np.arange(len(times))) else {}
        counts_periods = (gaps == 1).all() and last and last.time != last.position
        return {_STEP: np.array([1 if counts_periods else 2])}


class _Awaiting(Source):
    """A model that may yet turn out to be of a whole series. Until then it refuses data."""

    engine: Any = None
    layout = Layout((), (), (), {}, {})

    def __init__(self, compiled: CompiledModel, options: Options, refusal: str) -> None:
        self.compiled, self.options, self._reason = compiled, options, refusal

    def _refusal(self) -> ModelError:
        return ModelError(
            f"{self._reason} Or, if the model holds a whole series, pass those data to fit first."
        )

    def prior(self, rng: Any) -> Any:
        raise self._refusal()

    def read(
        self, raw: Any, label: Hashable, previous: Period | None, clock: Clock | None = None
    ) -> Period:
        raise self._refusal()

    def read_covariates(
        self, raw: Any, previous: Period | None, clock: Clock | None = None
    ) -> Period:
        raise self._refusal()

    def following(self, data: Any, previous: Period | None) -> Period:
        raise self._refusal()

    def with_options(self, options: Options) -> Source:
        return _Awaiting(self.compiled, options, self._reason)

    def fingerprint(self, saved: dict | None) -> dict:
        return {}

    def for_baseline(self, data: Any, labels: Callable[[], list | None], like: Any) -> Source:
        columns = {} if data is None else columns_of(data)
        own = columns if data is None else matching_rows(self.compiled.template, columns)
        if own is not None:
            with PYTENSOR_LOCK, only_model_errors():
                return self.compiled.begun_on(
                    own | self.compiled.step_for(own, labels), self.options
                )
        compiled, template = self.compiled, self.compiled.template
        with PYTENSOR_LOCK, only_model_errors():
            if like is not None or (
                self.options.carry != 0 and compiled.goes_on_from(columns, labels)
            ):
                notes = compiled.step_for(like or {}, lambda: None) | {_OTHER: np.zeros(1)}
                others = data_on(template, like or {}, columns) if has_statistics(template) else {}
                notes |= {f"{_OTHER}: {name}": values for name, values in others.items()}
                return compiled.begun_on((like or {}) | notes, self.options)
        numbers = [column for column in columns.values() if column.dtype == float]
        for name, values in self.compiled.arrays_in_priors().items():
            if any(np.isin(values, column).all() for column in numbers) and np.ptp(values):
                raise ModelError(
                    f"The pm.Potential {name!r} holds some of the baseline's values, picked "
                    "outside the model, so new rows cannot supply them. Monitor a function that "
                    "builds the model from a period's rows: SequentialKLMonitor(build)."
                )
        return self

    def for_columns(self, columns: Any) -> Source:
        with PYTENSOR_LOCK, only_model_errors():
            return self.compiled.as_series(columns, self.options)


class _Single(ModelSource, _Awaiting):
    """The same, for a model that can take single periods meanwhile."""

    def __init__(self, compiled: CompiledModel, description: Description, options: Options) -> None:
        super().__init__(description, options)
        self.compiled, self.options = compiled, options
        self._own_size = sum(each.example.size for each in compiled.template.observed.values())

    def with_options(self, options: Options) -> "_Single":
        return _Single(self.compiled, self.description, options)

    def read(
        self, raw: Any, label: Hashable, previous: Period | None, clock: Clock | None = None
    ) -> Period:
        period, graph = super().read(raw, label, previous, clock), self.graph
        is_whole = graph.joins_rows or self.options.carry is not None or "rows" in self._warned
        if not is_whole and 0 < _LONGER * period.size <= self._own_size >= _FEWEST_OF_A_SERIES:
            self._warned.add("rows")
            warn(
                f"period {label}: the model's rows depend on one another, as through a lag or a "
                f"mean, and it was built on {self._own_size} values. Each period is taken by "
                f"itself, and this one has {period.size}. If the model is of the whole series, "
                "pass a baseline to fit first; if not, pass carry=0."
            )
        for name in self.compiled.arrays_in_priors() if previous is None else ():
            warn(
                f"The pm.Potential {name!r} holds a fixed array, so it counts once, as part of the "
                "prior. If that array is data, monitor a function that builds the model instead."
            )
        return period


class SeriesSource(ModelSource):
    def __init__(
        self, description: Description, recipes: Recipes, columns: Columns, options: Options
    ) -> None:
        super().__init__(description, options)
        wanted = {field.name for field in self.schema.fields}
        self.recipes = {name: recipe for name, recipe in recipes.items() if name in wanted}
        self.columns = columns
        for name, dim in self.layout.indexes.items():
            labels, joined = self.layout.coords[dim], len(self.joined.get(dim, ()))
            if name in self.recipes and (own := recipes[name].by_name(labels, joined)):
                self.recipes[name], self._group_columns[name] = own, own.columns[0]
        self.names = (*self.names, *[c for each in self.recipes.values() for c in each.columns])

    def with_options(self, options: Options) -> "SeriesSource":
        return SeriesSource(self.description, self.recipes, self.columns, options)

    def codes_data_like(self, example: dict[str, np.ndarray]) -> bool:
        return self.has_example(example)

    def columns_in(self, period: Period) -> dict[Hashable, Any]:
        columns = super().columns_in(period)
        for name, recipe in self.recipes.items() if columns else ():
            if name in recipe.columns:  # a column of that name was recoded
                columns.pop(name, None)
            columns |= recipe.inverted(period.data[name])
        return {key: values for key, values in columns.items() if key is not None}

    def _completed(self, raw: Any, observed: bool) -> Any:
        if not self.recipes or is_empty(raw):
            return raw
        given, fields = parts_of(raw), {field.name: field for field in self.schema.fields}
        wanted = {
            name: recipe
            for name, recipe in self.recipes.items()
            if (name in recipe.columns or name not in given)
            and (observed or not fields[name].observed_as)
        }
        used = [*fields, *[name for recipe in wanted.values() for name in recipe.columns]]
        rows = max([len(np.atleast_1d(given[name])) for name in used if name in given], default=1)
        return given | {name: recipe.apply(given, rows) for name, recipe in wanted.items()}

    def read(
        self, raw: Any, label: Hashable, previous: Period | None, clock: Clock | None = None
    ) -> Period:
        return self._period(self.schema.read(self._completed(raw, True)), label, previous, clock)

    def read_covariates(
        self, raw: Any, previous: Period | None, clock: Clock | None = None
    ) -> Period:
        return super().read_covariates(self._completed(raw, False), previous, clock)

    def check_baseline(self, periods: Sequence[Period]) -> None:
        """As read and cut, the periods must have the likelihood of the model's own data."""
        graph = self.graph
        if not graph.joins_rows or _OTHER in self.columns:
            return
        points, filled = self._probes[:4], [period for period in periods if period.size]
        ours = sum(block.log_likelihood(points) for block in graph.blocks(filled))
        likelihood = graph.likelihood.suited_to(graph.example)
        inputs = likelihood.inputs_for(graph.example) | graph.space.split(points)
        own = np.broadcast_to(likelihood.total(inputs)[0], len(points))
        known = np.isfinite(own) & (np.abs(own) < 1e12)
        if not np.allclose(np.broadcast_to(ours, len(points))[known], own[known], 1e-5, 1e-3):
            raise ModelError(
                "The model was built on the baseline's observed values, but with other covariates "
                "or in another order than the periods'. Build it on the very table that fit gets, "
                "sorted by period, with each pm.Data as it is in the column of its name."
            )
