"""A `pm.Model`, a function or a Bambi model, read and checked as one `Source` of periods."""

import contextlib
from collections.abc import Iterable
from typing import Any

import pymc as pm

from ..data.matches import Columns, columns_of
from ..errors import DataError, ModelError, only_model_errors
from ..families.base import ConjugateFamily
from ..families.posterior import FamilySource
from ..families.seasonal import TrendAndSeason
from ..options import Options
from ..posteriors.protocols import Source
from ..structural.posterior import StructuralSource
from .bambi_model import BambiSource, CompiledBambi
from .function import FunctionSource
from .series import matching_rows, rows_of
from .series_source import CompiledModel
from .template import read_template


def compile_once(model: Any) -> Any:
    """The model in a form that many monitors can share without compiling it again."""
    if isinstance(model, pm.Model):
        with only_model_errors():
            return CompiledModel(read_template(model), model)
    if any(kind.__module__ == "bambi.models" for kind in type(model).__mro__):
        with only_model_errors():
            return CompiledBambi(model)
    return model


def own_columns(model: Any, baselines: Iterable[Any]) -> Columns | None:
    """Those of the baseline on which a model was built, if it is one of these."""
    is_long = isinstance(model, CompiledModel) and rows_of(model.template, {}) > 1
    for baseline in baselines if is_long else ():
        with contextlib.suppress(DataError, ModelError):  # that stream will say what is wrong
            if own := matching_rows(model.template, columns_of(baseline)):
                return own
    return None


def outcomes_of(model: Any) -> list[str]:
    """The names under which a compiled model takes its observed values, where that is known."""
    if isinstance(model, CompiledModel):
        return list(model.template.observed)
    if isinstance(model, CompiledBambi):
        return model.responses
    return ["y"] * isinstance(model, ConjugateFamily)


def as_given(model: Any) -> Any:
    """The way back, for pickling."""
    return model.given if isinstance(model, CompiledModel | CompiledBambi) else model


def open_source(model: Any, options: Options) -> Source:
    model = compile_once(model)
    if isinstance(model, CompiledModel):
        return model.open(options)
    if options.carry:
        raise ValueError(
            "carry needs a pm.Model, whose graph holds the lags. For a family, a function or a "
            "formula, add the lagged values to the data as columns."
        )
    if isinstance(model, ConjugateFamily):
        if options.sampler != "smc":
            raise ValueError("A family has a closed form and needs no sampler. Use its to_model().")
        if isinstance(model, TrendAndSeason):
            return StructuralSource(model, options)
        return FamilySource(model, options.draws)
    if isinstance(model, CompiledBambi):
        return BambiSource(model, options)
    if callable(model) and not isinstance(model, type):
        return FunctionSource(model, options)
    if isinstance(model, str) and "~" in model:
        raise ModelError(
            f"A formula needs Bambi: pass bambi.Model({model!r}, data). If it is missing, install "
            "pymc-klcp with its [bambi] extra."
        )
    raise ModelError(
        "model must be a pm.Model, a function that returns one, a bambi.Model or an instance of a "
        f"family from pymc_klcp.families, not {model!r}."
    )
