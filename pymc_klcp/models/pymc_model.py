"""A `pm.Model` whose data are swapped from period to period."""

import contextlib
import copy
import functools
from collections.abc import Collection, Hashable, Iterable, Mapping
from typing import Any

import numpy as np

from ..data.clock import Clock
from ..data.columns import find, named_columns, row_or_columns
from ..data.period import Period, position_after
from ..data.schema import Schema, make_period
from ..data.values import unknown_among
from ..errors import (
    DataError,
    ModelError,
    NeedsBaseline,
    collected_warnings,
    only_model_errors,
    warn,
)
from ..evaluation.blocks import chunks
from ..evaluation.likelihood import Likelihood, Outcome
from ..evaluation.lowering.loops import PYTENSOR_LOCK
from ..evaluation.model_graph import ALL_EARLIER_ROWS, blank_rows
from ..evaluation.parameters import ParameterSpace
from ..evaluation.priors import PriorGraph
from ..evaluation.surgery import frozen, substitute, value_of
from ..evaluation.template import Template
from ..options import Options, check_draws
from ..posteriors.labelled import constant_data
from ..posteriors.protocols import Draws, Lag, Layout, LazyGenerator, Source
from ..samplers.draws import DrawsPosterior, Engine
from ..samplers.nuts import nuts
from ..transfer.prior import RegimePrior
from . import ranges
from .description import Description

Data = dict[str, np.ndarray]


def layout_of(description: Description) -> Layout:
    graph = description.graph
    template, outcomes = graph.template, graph.likelihood.outcomes
    varying = [field.name for field in description.fields() if field.rows]
    row_dims = {
        template.dims[name][0]
        for name in varying
        if template.dims.get(name) and not (name in outcomes and outcomes[name].has_added_rows)
    }
    return Layout(
        parameters=tuple(graph.space.parameters),
        observed=tuple(outcomes),
        discrete=tuple(name for name, outcome in outcomes.items() if outcome.is_discrete),
        dims=template.dims,
        coords={d: labels for d, labels in template.coords.items() if labels and d not in row_dims},
        added_rows=tuple(name for name, outcome in outcomes.items() if outcome.has_added_rows),
        derived=tuple(n for n in template.deterministics if n not in graph.row_deterministics),
        indexes={n: d for n, d in description.indexes().items() if d not in row_dims},
    )


class ModelSource(Source):
    engine: Engine
    options: Options

    def __init__(self, description: Description, options: Options) -> None:
        self.description, self.layout = description, layout_of(description)
        self.graph = graph = description.graph
        self.schema = Schema(description.fields(), keeps_rows=graph.carry > 0)
        self.names = self.schema.columns
        self.has_replicates, self.has_paths = graph.has_replicates, graph.equation is not None
        self.looks_at_own_values, self.lags = description.looks_at_own_values, description.lags()
        self.rows_commute = graph.joins_rows and not graph.carry and not self.has_paths
        self.keeps_time = 0 < graph.carry < ALL_EARLIER_ROWS
        self.has_lags_within = description.has_lags_within
        if options.sampler == "laplace" and graph.space.discrete.any():
            raise ModelError("sampler='laplace' needs continuous parameters. Use sampler='smc'.")
        if options.draws < 2 * graph.space.size and options.sampler in ("smc", "laplace"):
            raise NeedsBaseline(
                f"{options.draws} draws are too few for {graph.space.size} parameters. Use "
                f"draws={2 * graph.space.size} or more."
            )
        check_draws(options.draws, graph.space.size)
        refit = options.sampler if callable(options.sampler) else None
        if options.sampler == "nuts":
            refit = nuts(options.draws, options.sample_kwargs)
        self.engine = Engine(graph, self.layout, options.draws, options.sampler == "laplace", refit)
        self._warned: set[str] = set()
        self._ranges = ranges.in_template(graph.template)
        self._group_columns: dict[str, Any] = {}
        """For an index that is coded from a column of names, that column."""
        self.joined, self.may_grow, self.options = (
            description.joined,
            bool(self.layout.indexes),
            options,
        )

    def newcomers(self, raw: Any) -> dict[str, list]:
        columns, found = row_or_columns(raw) if self.may_grow else {}, dict[str, list]()
        for name, dim in self.layout.indexes.items():
            column = self._group_columns.get(name, name)
            if (key := find([column], columns, self.schema.columns)) is not None:
                known = (*self.layout.coords[dim], *found.get(dim, ()))
                with contextlib.suppress(DataError, TypeError):  # reading them will say why
                    new = unknown_among(columns[key], known, name not in self._group_columns)
                    found[dim] = found.get(dim, []) + new
        return {dim: labels for dim, labels in found.items() if labels}

    def with_groups(self, groups: Mapping[str, tuple]) -> Source:
        description = self.description
        for dim, labels in groups.items():
            if new := tuple(
                each for each in labels if each not in self.layout.coords.get(dim, labels)
            ):
                description = description.with_groups(dim, new, self._indexes_along(dim))
        return self._described(description)

    def _indexes_along(self, dim: str) -> list[str]:
        return [name for name, own in self.layout.indexes.items() if own == dim]

    def _described(self, description: Description) -> Source:
        other = copy.copy(self)
        other.description = description
        return other.with_options(self.options)

    def prior(self, rng: LazyGenerator) -> DrawsPosterior:
        return self.engine.start(RegimePrior(), rng())

    def read(
        self, raw: Any, label: Hashable, previous: Period | None, clock: Clock | None = None
    ) -> Period:
        data = self.schema.read(raw)
        if previous is None:
            self._warn_of_baked_covariates(raw)
        return self._period(data, label, previous, clock)

    def _period(
        self, data: Data, label: Hashable, previous: Period | None, clock: Clock | None
    ) -> Period:
        graph, outcomes = self.graph, self.graph.likelihood.outcomes
        if graph.carry and not any(len(data[n]) for n in graph.along_rows if n in data):
            # Later rows must not take the one before this gap for their neighbour.
            for name in graph.along_rows.intersection(data):
                data[name] = blank_rows(data[name], 1)
        data = self._with_computed(data, previous, clock)
        ranges.warn_beyond(self._ranges, data, label, self._warned)
        for name, outcome in outcomes.items():
            if outcome.support_ndim and not outcome.has_marginals:
                data[name] = _without_partial_rows(outcome, data[name], label)
        period = self.following({name: data[name] for name in graph.example}, previous)
        period.clock = clock
        for name, rows in self._looking_at_gaps(period).items():
            if not np.isnan(period.data[name][rows]).all() and "gaps" not in self._warned:
                warn(f"period {label}: rows of {name!r} that look back on a gap are left out.")
                self._warned.add("gaps")
            period = self.following(
                period.data | {name: np.where(rows, np.nan, data[name])}, previous
            )
        period.label, period.clock = label, clock
        if period.size:
            self._check_possible(graph.frame([period])[0])
        return period

    def reread(self, period: Period, previous: Period | None, is_missing: bool) -> Period:
        if not self.graph.carry:
            return period
        data = dict(period.data)
        for field in self.schema.observed if is_missing else ():
            data[field.name] = np.full(data[field.name].shape, np.nan)
        with collected_warnings():  # the gap is of the monitor's making
            new = self._period(data, period.label, previous, period.clock)
        new.when, new.groups = period.when, period.groups
        return new

    def _looking_at_gaps(self, period: Period) -> Data:
        """For each observed variable that has some, the values whose carried rows are missing."""
        graph = self.graph
        data, added = graph.frame([period], fill=False)
        if not graph.carry or not any(np.isnan(data[n]).any() for n in graph.likelihood.covariates):
            return {}
        blind, filled = (
            self._pointwise(d, self._probes[:1]) for d in (data, graph.frame([period])[0])
        )
        gaps = {name: ~np.isfinite(blind[name]) & np.isfinite(filled[name]) for name in blind}
        gaps = {n: graph.own_rows(v, len(period.data[n]), added)[0] for n, v in gaps.items()}
        return {name: rows for name, rows in gaps.items() if rows.any()}

    def following(self, data: Data | None, previous: Period | None) -> Period:
        outcomes, position = self.graph.likelihood.outcomes, position_after(previous)
        # Equal values of these are no sign of a stuck sensor.
        may_repeat = {n: o.is_discrete or o.family == "Potential" for n, o in outcomes.items()}
        period = make_period(data or self.graph.example, may_repeat, position, position)
        period.earlier = previous
        return period

    def own_data(self) -> tuple[Any, dict[str, Any]]:
        template, example = self.graph.template, self.graph.example
        data = {f.name: example[f.name] for f in self.schema.fields if f.default is None}
        coords = {dim: list(labels) for dim, labels in template.coords.items() if labels}
        return data, coords | {name: value_of(leaf) for name, leaf in template.data.items()}

    def columns_in(self, period: Period) -> dict[Hashable, Any]:
        columns = self.schema.columns_in(period.data)
        for name, dim in self.layout.indexes.items():
            labels = np.array(self.layout.coords[dim])
            if name in columns and labels.dtype.kind == "U":  # another model may order them anew
                columns[name] = labels[columns[name]]
        return columns

    def as_own_fit(self, groups: dict[str, Any], period: Period) -> dict[str, Any]:
        template, outcomes = self.graph.template, self.description.aliases.values()
        own = {n: value_of(v) for n, v in template.data.items() if (n,) not in outcomes}
        own |= self.description.fixed | {n: v for n, v in period.data.items() if n in own}
        return groups | constant_data(own, self.layout)

    def with_options(self, options: Options) -> "ModelSource":
        return ModelSource(self.description, options)

    def _with_computed(self, data: Data, previous: Period | None, clock: Clock | None) -> Data:
        graph, likelihood = self.graph, self.graph.likelihood
        if not self.description.computed:
            return data
        given = data
        if graph.carry:
            given = graph.covariates_with_context(
                [Period(None, 0, data, 0, clock=clock, earlier=previous)]
            )
        sources = [data[f.name] for f in self.schema.observed if f.name in likelihood.covariates]
        for name, program in self.description.computed.items():
            [values] = program({v.name: given[n] for n, v in likelihood.covariates.items()})
            shape = likelihood.outcomes[name].example.shape[1:]
            data[name] = values = np.array(values, dtype=float).reshape(-1, *shape)
            if sources:  # the model may have turned a missing value into a number
                data[name] = values = values[max(len(values) - len(sources[0]), 0) :]
                for source in (each[len(each) - len(values) :] for each in sources):
                    gaps = np.isnan(source)
                    values[
                        gaps if gaps.shape == values.shape else gaps.any(tuple(range(1, gaps.ndim)))
                    ] = np.nan
        return data

    def read_covariates(
        self, raw: Any, previous: Period | None, clock: Clock | None = None
    ) -> Period:
        has_rows = previous and all(each.size for each in previous.data.values())
        like = previous.data if previous and has_rows else self.graph.example
        data = self.schema.with_blank_observations(self.schema.read(raw, observed=False), like)
        period = Period(
            None, position_after(previous), self._with_computed(data, previous, clock), 0
        )
        period.earlier, period.clock = previous, clock
        self._pointwise(self.graph.frame([period])[0], self._probes[:1])
        return period

    def is_amount(self, name: str) -> bool:
        """It is if no negative value has any density, unless its numbers only name categories."""
        example, outcome = self.graph.example, self.graph.likelihood.outcomes[name]
        below = np.full(example[name].shape, -1 if outcome.is_discrete else -1e-9, dtype=float)
        densities = self._pointwise(example | {name: below}, self._probes[:4])[name]
        return "Categorical" not in outcome.family and not np.isfinite(densities).any()

    def check_lags_known(self, period: Period) -> None:
        if gaps := self._looking_at_gaps(period):
            raise DataError(
                f"{min(gaps)!r} looks back on values that are not known. Predict one row ahead, or "
                "use forecast, which simulates them."
            )

    @np.errstate(all="ignore")
    def value_for(
        self, lag: Lag, period: Period, row: int, drawn: Draws, outcomes: np.ndarray
    ) -> np.ndarray:
        """By the secant method, where the model observes a difference or a log of its series."""
        covariates, later = self.graph.likelihood.covariates, len(period.data[lag.series]) - row
        given, wanted = self.graph.covariates_with_context([period]), outcomes[:, -later]
        rows = min(len(given[lag.series]), drawn[lag.series].shape[1])
        given = {n: v[-rows:] if n in self.graph.along_rows else v for n, v in given.items()}
        given |= {name: values[:, -rows:].copy() for name, values in drawn.items()}

        def miss(value: np.ndarray) -> np.ndarray:
            given[lag.series][:, -later] = value
            inputs = {variable.name: given[name] for name, variable in covariates.items()}
            own = self.description.computed[lag.outcome](inputs)[0][:, -later]
            return own - wanted if own.shape == wanted.shape else np.full(value.shape, np.nan)

        old = given[lag.series][:, max(-later - 1, -rows)].copy()
        if old.shape == wanted.shape and not miss(wanted).any():
            return wanted
        new, missed = old * 1.01 + 1e-3, miss(old)
        for _ in range(60):
            now = miss(new)
            if (is_done := np.abs(now) <= 1e-8 * (1 + np.abs(wanted))).mean() > 0.999:
                return np.where(is_done, new, old)
            is_on, step = np.isfinite(now), now * (new - old) / (now - missed)
            following = np.where(is_done, new, np.where(is_on, new - step, (new + old) / 2))
            old, missed, new = np.where(is_on, new, old), np.where(is_on, now, missed), following
        raise ModelError(
            f"{lag.series!r} cannot be worked out from {lag.outcome!r}, so its lags cannot be "
            "simulated. Observe the series itself, or its log or difference."
        )

    @functools.cached_property
    def _probes(self) -> np.ndarray:
        """Parameter values from the prior, and then from ever further beyond it."""
        graph = self.graph
        draws = graph.priors.rough_draws
        draws = draws[np.isfinite(draws).all(axis=1)][:300]
        middle, stretches = np.median(draws, axis=0), (1, 3, 10, 100, 1e4)
        wider = [
            np.where(graph.space.discrete, draws, middle + s * (draws - middle)) for s in stretches
        ]
        return np.vstack([graph.space.typical_point(), *wider])

    def _pointwise(self, data: Data, points: np.ndarray) -> Data:
        likelihood = self.graph.likelihood
        inputs = likelihood.inputs_for(data) | self.graph.space.split(points)
        try:
            return {
                name: np.broadcast_to(
                    likelihood.pointwise[name](inputs)[0],
                    (len(points), *inputs[outcome.present.name].shape),
                )
                for name, outcome in likelihood.outcomes.items()
            }
        except IndexError as error:
            names = [field.name for field in self.schema.fields if field.whole]
            raise DataError(
                f"one of {names} points past the end of what it indexes ({error}). List every "
                "group in the model, those that come late too."
            ) from None
        except ValueError:
            shapes = {name: values.shape for name, values in data.items()}
            raise DataError(
                f"the shapes {shapes} do not fit together in the model. Follow the template's."
            ) from None

    def _check_possible(self, data: Data) -> None:
        likelihood = self.graph.likelihood
        doubtful = {}
        for name, outcome in likelihood.outcomes.items():
            doubtful[name] = outcome.inputs(data[name])[outcome.present.name]
            if outcome.value in likelihood.feeds_another and not doubtful[name].all():
                raise DataError(
                    f"{name!r} has a missing value, and another observed variable depends on it. "
                    "Fill it in, or leave that row out."
                )
        size = sum(mask.size for mask in doubtful.values())
        for part in [slice(1), *chunks(len(self._probes), size, 2**17)]:
            for name, values in self._pointwise(data, self._probes[part]).items():
                doubtful[name] = doubtful[name] & ~np.isfinite(values).any(axis=0)
            if not any(mask.any() for mask in doubtful.values()):
                return
        name = next(name for name, mask in doubtful.items() if mask.any())
        value = np.array2string(data[name][doubtful[name]][0], threshold=8).rstrip(".")
        raise DataError(
            f"{name!r} is observed as {likelihood.outcomes[name].family} but holds {value}, which "
            "no parameter could give. Correct it, use NaN, or choose a likelihood that allows it."
        )

    def _warn_of_baked_covariates(self, raw: Any) -> None:
        fixed = [f.name for f in self.schema.observed if not f.rows and f.shape[:1] > (1,)]
        columns = named_columns(raw) or {}
        used = [find([f.name, *f.aliases], columns) for f in self.schema.fields]
        extra = [name for name in columns if name not in used]
        if fixed and extra and self.description.has_constant_along_rows(fixed[0]):
            warn(
                f"The model holds a constant for each row of {fixed[0]!r}, and the columns {extra} "
                "are not used. If they are covariates, put them in pm.Data, or pass a function "
                "that builds the model."
            )

    def fingerprint(self, saved: dict | None) -> dict:
        graph = self.graph
        facts: dict[str, Any] = {
            "parameters": [[p.name, list(p.shape)] for p in graph.space.parameters.values()],
            "observed variables": list(graph.likelihood.outcomes),
            "data": sorted(graph.example),
            "coords": {
                dim: [str(label) for label in self.layout.coords[dim]]
                for name in graph.space.parameters
                for dim in self.layout.dims.get(name, ())
                if dim in self.layout.coords
            },
        }
        if saved and any(saved.get(key) != value for key, value in facts.items()):
            return facts
        points = saved["points"] if saved else self._probes[:6]
        data = saved["example"] if saved else graph.example
        try:
            pointwise = self._pointwise(data, points)
            # Models that differ only away from their template agree on it, as zeros hide much.
            elsewhere = self._pointwise(_moved(data, self.layout.observed), points)
        except (DataError, ValueError):
            return facts
        return facts | {
            "points": points,
            "example": data,
            "priors": graph.priors.graph(RegimePrior()).density(graph.space.split(points))[0]
            * np.ones(len(points)),
            "likelihood": sum(v.reshape(len(points), -1).sum(axis=1) for v in pointwise.values()),
            "likelihood on other data": sum(
                np.where(np.isfinite(v), v, 0).reshape(len(points), -1).sum(axis=1)
                for v in elsewhere.values()
            ),
        }

    def log_densities(self, periods: Iterable[Period], points: np.ndarray) -> np.ndarray:
        graph = self.graph
        points = points if len(points) else self._probes[:4]
        with np.errstate(all="ignore"):
            prior = graph.priors.graph(RegimePrior()).density(graph.space.split(points))[0]
        parts = [block.log_likelihood(points) for block in graph.blocks(list(periods))]
        own = np.append(prior, sum(parts, np.zeros(len(points))))
        if equation := graph.equation:
            shocks = np.linspace(0.3, 1, equation.shocks)
            own = np.append(own, [equation.first(points, shocks), equation.next(points, shocks)])
        return own

    def agrees_with(self, template: Template, period: Period) -> bool:
        """Whether the model as it was built for this period has the same densities."""
        points, graph = self._probes[:6], self.graph
        with PYTENSOR_LOCK, only_model_errors(), np.errstate(all="ignore"):
            space = ParameterSpace(template)
            own = Likelihood(template, space, graph.likelihood.covariates)
            new = frozen(template.potentials.values()) | space.values
            prior = PriorGraph(space, substitute(template.potentials.values(), new), RegimePrior())
            given = space.split(points)
            inputs = own.inputs_for(period.data) | given
            theirs = own.total(inputs)[0] + prior.density(given)[0]
            ours = graph.likelihood.total(graph.likelihood.inputs_for(period.data) | given)[0]
            ours = ours + graph.priors.graph(RegimePrior()).density(given)[0]
        is_known = np.isfinite(ours) & np.isfinite(theirs)
        return bool((np.isclose(ours, theirs, 1e-6, 1e-6) | ~is_known).all())

    def has_example(self, example: Data) -> bool:
        pairs = [(own, example.get(name, np.zeros(0))) for name, own in self.graph.example.items()]
        return all(
            np.shape(b) == a.shape and np.allclose(a, b, 1e-7, 1e-10, True) for a, b in pairs
        )


def _without_partial_rows(outcome: Outcome, values: np.ndarray, label: Hashable) -> np.ndarray:
    missing = np.isnan(values)
    partial = missing.any(axis=tuple(range(-outcome.support_ndim, 0)), keepdims=True) & ~missing
    if partial.any():
        warn(
            f"period {label}: a value of {outcome.name!r} has some entries missing. A "
            f"{outcome.family} has no density for the others, so the whole value is left out."
        )
    return np.where(partial, np.nan, values)


def _moved(data: Data, observed: Collection[str]) -> Data:
    """Other covariates and values near these, whatever their names and order."""
    moved = dict(data)
    for name, values in data.items():
        ramp = 1 + np.arange(values.size).reshape(values.shape) % 5
        if values.dtype == float and name not in observed:
            moved[name] = values * (1 + 0.01 * ramp) + 0.37 * ramp
        elif name in observed and not np.nan_to_num(values).any():
            moved[name] = values + 1
    return moved
