"""A `bambi.Model`: its design matrices become inputs, coded and centred as in its own data."""

import contextlib
import copy
import re
import warnings
from collections.abc import Callable, Hashable, Iterator
from dataclasses import replace
from functools import partial
from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .._compat import (
    bambi_parts,
    bambi_pymc_model,
    bambi_response,
    group,
    inference_data,
    posterior_of,
)
from ..data.clock import Clock
from ..data.columns import find, named_columns, not_found, row_or_columns
from ..data.period import Period
from ..data.schema import is_empty
from ..data.values import as_array, as_known, as_numbers, unknown_among
from ..errors import DataError, ModelError
from ..evaluation.lowering.loops import PYTENSOR_LOCK
from ..evaluation.surgery import depends_on
from ..evaluation.template import Template
from ..options import Options
from ..samplers.nuts import quietly
from . import ranges
from .bambi_design import GroupIndex, Rebuild, name_of, response_roles, term_roles
from .bambi_rows import RowWise
from .constants import dissect, with_inputs
from .densities import open_closures
from .description import Description
from .pymc_model import ModelSource
from .template import read_template

_UNDOING: dict[str, Callable] = {"log": np.exp, "log1p": np.expm1, "log2": np.exp2}
_UNDOING["log10"] = partial(np.power, 10.0)


def _repeated(row: np.ndarray, frame: pd.DataFrame) -> np.ndarray:
    return row.repeat(len(frame), axis=0)


def _build(model: Any) -> None:
    try:
        with quietly():
            model.build()
    except Exception as error:
        raise ModelError(
            f"Bambi {version('bambi')} cannot build {model.formula.main!r} on PyMC "
            f"{version('pymc')}: its own model.build() fails with {error!r}. Install versions of "
            "the two that work together, or write the model in PyMC."
        ) from error


class CompiledBambi:
    def __init__(self, model: Any) -> None:
        self.given = model
        if not model.built:
            # Building sets attributes, and the user's model must stay as it is.
            model = copy.copy(model)
            _build(model)
        self.model = model
        self._parts = bambi_parts(model)
        parent = next(part for part in self._parts if part.is_parent)
        self._response = parent.design.response.term.term
        self.responses = sorted(self._response.var_names & set(model.data))
        used = set().union(*[part.design.model.var_names for part in self._parts])
        self.columns = [name for name in model.data if name in used]
        self.frame = model.data[self.columns].dropna()
        template = open_closures(read_template(bambi_pymc_model(model)), constants=True)
        [(self.observed, observation)] = template.observed.items()
        self._observed_values = observation.example
        self.recipes: dict[str, Rebuild] = {}
        self.description = Description(with_inputs(template, self._find_designs(template)))
        if not np.allclose(self.response(self.frame).ravel(), observation.example.ravel()):
            raise ModelError("The response cannot be rebuilt for new data. Use a plain column.")
        self.indexes = {
            name: each
            for name, each in self.recipes.items()
            if isinstance(each, GroupIndex)
            and (labels := template.coords.get(each.dim or ""))
            and each.names(self.frame) == [labels[at] for at in each(self.frame)]
        }
        """Those whose groups can be told by name, so that new ones can join."""
        self.recipes = {
            name: RowWise(each, self.frame, model) for name, each in self.recipes.items()
        }
        self.coded_response = RowWise(self.response, self.frame, model)

    def _find_designs(self, template: Template) -> dict[str, Any]:
        """The graph's arrays along the rows. Each is rebuilt as the term whose place it has."""
        model, frame, anatomy = self.model, self.frame, dissect(template)
        inputs: dict[str, Any] = {}
        rv, response = template.observed[self.observed].rv, bambi_response(model)
        roles = list(response_roles(response, self._evaluate_response, frame, rv))
        for part in self._parts:
            roles += term_roles(part, template, model.center_predictors)
        unused = [(role, role.rebuild(frame)) for role in roles]
        for at, value in list(enumerate(anatomy.values()))[anatomy.in_prior :]:
            leaf, name = anatomy.leaves[at], f"design {len(inputs)}"
            if value.shape[:1] != (len(frame),):
                continue
            for number, (role, result) in enumerate(unused):
                fits = result.size == value.size and np.allclose(
                    result.reshape(value.shape), value, 1e-7, 1e-10
                )
                if leaf in role.scope and fits:
                    self.recipes[name] = unused.pop(number)[0].rebuild
                    break
            else:
                if (value != value.flat[0]).any():
                    raise ModelError(
                        f"A term of {anatomy.owners[at]!r} cannot be rebuilt for new data, as with "
                        "hsgp(by=...). Write the model in PyMC, with pm.Data."
                    )
                self.recipes[name] = partial(_repeated, value[:1])
            inputs[name] = leaf
        # Bambi folds a column that holds one value throughout, such as a bound, into a number.
        self.folded = [(role, result.flat[0]) for role, result in unused]
        for role, result in unused:
            if (result != result.flat[0]).any():
                raise ModelError(
                    f"The design of {role.name!r} cannot be rebuilt for new data, as with sparse "
                    "group terms. Write the model in PyMC, with pm.Data."
                )
        return inputs

    def centres(self) -> Iterator[tuple[str, dict[str, np.ndarray]]]:
        """Each centred intercept, with the mean design of each term beside it."""
        for part in self._parts if self.model.center_predictors else ():
            if part.intercept_term:
                yield (
                    name_of(part.intercept_term),
                    {
                        name_of(term): np.atleast_1d(term.data.mean(axis=0))
                        for term in part.common_terms.values()
                    },
                )

    def _evaluate_response(self, frame: pd.DataFrame) -> Any:
        [component] = self._response.components
        if hasattr(component, "call"):
            return component.call.eval(frame, component.env)
        return frame[component.name]

    def response(self, frame: pd.DataFrame) -> np.ndarray:
        values = self._evaluate_response(frame)
        values = getattr(values, "successes", values)
        if np.ndim(values) > self._observed_values.ndim:  # beside its bounds or weights
            return np.array(values, dtype=float)[:, 0]
        own = self._evaluate_response(self.frame)
        is_coded = self.model.family.name in ("bernoulli", "categorical", "cumulative", "sratio")
        if not is_coded or not isinstance(own, pd.Series):
            return np.array(values, dtype=float)
        codes = dict(zip(own, self._observed_values, strict=True))
        if all(level == code for level, code in codes.items()):
            return np.array(values, dtype=float)
        if unknown := [value for value in values if value not in codes]:
            raise DataError(f"the response holds {unknown[0]!r}. Use one of {list(codes)}.")
        return np.array([codes[value] for value in values])


def reduce_environment(value: Any, model: Any) -> Any:
    """For pickling: Bambi holds its caller's whole namespace. Keep what the formula uses."""
    if type(value).__module__ != "formulae.environment" or not hasattr(value, "namespace"):
        return NotImplemented
    used, namespace = set(re.findall(r"\w+", str(model.formula))), value.namespace
    return type(value), ([{name: namespace[name] for name in used if name in namespace}],)


def _logs_in(compiled: CompiledBambi) -> dict[str, tuple[str, Callable]]:
    response = str(compiled.model.formula.main).partition("~")[0].strip()
    found = re.fullmatch(
        r"(?:np\.|numpy\.)?(log|log1p|log2|log10)\(([^()]+?)( ?\+ ?1)?\)", response
    )
    if not found or (found[3] and found[1] != "log"):
        return {}
    return {compiled.observed: (found[2].strip(), np.expm1 if found[3] else _UNDOING[found[1]])}


class BambiSource(ModelSource):
    def __init__(
        self, compiled: CompiledBambi, options: Options, description: Description | None = None
    ) -> None:
        super().__init__(description or compiled.description, options)
        self._compiled, self.names = compiled, compiled.columns
        self.layout = replace(self.layout, logs=_logs_in(compiled))
        self._smooth = ranges.in_formula(str(compiled.model.formula), compiled.frame)
        self.may_grow = bool(compiled.indexes)

    def newcomers(self, raw: Any) -> dict[str, list]:
        found: dict[str, list] = {}
        with contextlib.suppress(DataError):  # reading them will say why
            if self.may_grow and not is_empty(raw):
                frame = self._frame(raw, self._compiled.responses).dropna()
                for index in self._compiled.indexes.values():
                    names = np.array(index.names(self._typed(frame)), dtype=object)
                    known = self.layout.coords[str(index.dim)]
                    found[str(index.dim)] = unknown_among(names, known, may_be_positions=False)
        return {dim: labels for dim, labels in found.items() if labels}

    def _indexes_along(self, dim: str) -> list[str]:
        return [name for name, index in self._compiled.indexes.items() if index.dim == dim]

    def _described(self, description: Description) -> "BambiSource":
        return BambiSource(self._compiled, self.options, description)

    def own_data(self) -> tuple[Any, dict[str, Any]]:
        table = self._compiled.model.data
        return table, dict(table.items())

    def in_own_terms(self, idata: Any) -> Any:
        """Bambi drops the offsets of group effects, and moves each intercept off the centre."""
        posterior, template = posterior_of(idata), self.graph.template
        if posterior is None or "bambi" not in str(posterior.attrs.get("modeling_interface")):
            return idata
        posterior = posterior.copy()
        for name in template.free:
            effect = name.removesuffix("_offset")
            if name not in posterior and effect in posterior:
                scales = depends_on([template.deterministics[effect]], template.free.values())
                [scale] = [n for n, rv in template.free.items() if rv in scales and n != name]
                posterior[name] = posterior[effect] / posterior[scale]
        self._move_intercepts(posterior, 1)
        for name, dims in template.dims.items():
            if name in posterior and set(dims) <= set(posterior[name].dims):
                posterior[name] = posterior[name].transpose("chain", "draw", *dims)
        others = {name: group(idata, name) for name in ("sample_stats", "observed_data")}
        groups = {name: each for name, each in others.items() if each is not None}
        return inference_data(groups | {"posterior": posterior}, {})

    def _move_intercepts(self, posterior: xr.Dataset, way: int) -> None:
        """To the centre of the predictors, or with -1 from there to their zero."""
        for intercept, slopes in self._compiled.centres():
            if all(name in posterior for name in [intercept, *slopes]):
                for name, centre in slopes.items():
                    own = [d for d in posterior[name].dims if d not in posterior[intercept].dims]
                    weights = xr.DataArray(centre.reshape([len(centre)] * len(own)), dims=own)
                    step = (posterior[name] * weights).sum(own)
                    posterior[intercept] = posterior[intercept] + way * step

    def as_own_fit(self, groups: dict[str, Any], period: Period) -> dict[str, Any]:
        posterior = groups["posterior"].assign_attrs(modeling_interface="bambi")
        # An ordinal model's graph holds a predictor for each threshold under the levels' dim.
        sizes = {dim: len(labels) for dim, labels in self.layout.coords.items()}
        posterior = posterior.drop_dims(
            [d for d, n in posterior.sizes.items() if sizes.get(d, n) != n]
        )
        self._move_intercepts(posterior, -1)
        return groups | {"posterior": posterior}

    def columns_in(self, period: Period) -> dict[Hashable, Any]:
        columns = period.raw or {}
        return {name: columns[name] for name in self._compiled.responses if columns} | columns

    def _frame(self, raw: Any, optional: list[str]) -> pd.DataFrame:
        """The formula's columns, in the types that the model was built with."""
        compiled = self._compiled
        columns = row_or_columns(raw)
        if not columns and named_columns(raw) is None:
            if len(compiled.columns) > 1:
                raise DataError(f"the formula needs {compiled.columns}. Pass a DataFrame.")
            columns = {compiled.columns[0]: raw}
        read = {}
        for name, own in compiled.frame.items():
            key = find([name], columns, compiled.columns)
            if key is None and name not in optional:
                raise not_found(name, columns)
            value = own.iloc[0] if key is None else columns[key]
            try:
                read[name] = np.atleast_1d(
                    as_numbers(value) if own.dtype.kind in "iuf" else as_array(value)
                )
            except DataError as error:
                raise DataError(f"{name!r} {error}") from None
        try:
            return pd.DataFrame(dict(zip(read, np.broadcast_arrays(*read.values()), strict=True)))
        except ValueError:
            raise DataError("the columns differ in length. Pass a DataFrame.") from None

    def _typed(self, frame: pd.DataFrame) -> pd.DataFrame:
        for name, dtype in self._compiled.frame.dtypes.items():
            if dtype.kind in "iu" and ((values := frame[name].to_numpy()) % 1 == 0).all():
                frame = frame.assign(**{name: values.astype(np.int64)})
        return frame

    def _coded(self, name: str, frame: pd.DataFrame) -> np.ndarray:
        if not (index := self._compiled.indexes.get(name)):
            return self._compiled.recipes[name](frame)
        labels = self.layout.coords[str(index.dim)]
        return np.array(list(map(labels.index, as_known(index.names(frame), labels))))

    def _design(self, frame: pd.DataFrame) -> dict[str, np.ndarray]:
        compiled = self._compiled
        for name in compiled.frame:
            if frame[name].isna().any():
                raise DataError(
                    f"the covariate {name!r} has a missing value. Fill it in, or leave "
                    "that row out."
                )
        frame = self._typed(frame)
        try:
            with PYTENSOR_LOCK, warnings.catch_warnings():
                warnings.filterwarnings("error", "The levels")  # formulae may only warn of new ones
                design = {name: self._coded(name, frame) for name in compiled.recipes}
                for role, value in compiled.folded:
                    if (role.rebuild(frame) != value).any():
                        raise DataError(
                            f"{role.name} was {value:g} throughout the model's own data, so Bambi "
                            "fixed it there. Build the model on data in which it varies."
                        )
            return design | {compiled.observed: compiled.coded_response(frame)}
        except (DataError, ModelError):
            raise
        except (ValueError, AssertionError, UserWarning) as error:
            raise DataError(
                f"the formula cannot code these data ({error}). Build the Bambi model on data that "
                "hold every level."
            ) from None

    def read(
        self, raw: Any, label: Hashable, previous: Period | None, clock: Clock | None = None
    ) -> Period:
        kept = None
        if not is_empty(raw):
            frame = self._frame(raw, optional=[]).dropna(subset=self._compiled.responses)
            ranges.warn_beyond(self._smooth, frame, label, self._warned)
            raw = self._design(frame) if len(frame) else None
            kept = {name: np.array(column) for name, column in frame.items()} if raw else None
        period = self._period(self.schema.read(raw), label, previous, clock)
        period.raw = kept
        return period

    def codes_data_like(self, example: dict[str, np.ndarray]) -> bool:
        """Centres, and terms such as splines, remember the data that they were built on."""
        compiled = self._compiled
        has_calls = re.search(r"\w\(", str(compiled.model.formula))
        remembers = has_calls or any(slopes for _, slopes in compiled.centres())
        return not remembers or self.has_example(example)

    def read_covariates(
        self, raw: Any, previous: Period | None, clock: Clock | None = None
    ) -> Period:
        compiled = self._compiled
        if raw is None and not compiled.recipes:
            return super().read_covariates(None, previous)
        frame = self._frame(
            {} if raw is None else raw,
            optional=compiled.responses * (len(compiled.responses) == 1 or not self.has_replicates),
        )
        frame = frame.fillna(compiled.frame[compiled.responses].iloc[0].to_dict())
        return super().read_covariates(self._design(frame), previous)
