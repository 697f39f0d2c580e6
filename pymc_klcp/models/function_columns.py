"""Which columns a function needs, found by building its model without the others."""

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..data.columns import column_names, without_columns
from ..evaluation.template import Template
from .constants import dissect


def _essence(template: Template) -> list:
    anatomy = dissect(template)
    arrays = [*anatomy.values(), *[each.example for each in template.observed.values()]]
    dims = [dim for name in template.free for dim in template.dims.get(name, ()) if dim]
    numbers = [(np.shape(each), np.asarray(each).tobytes()) for each in arrays]
    return [anatomy.structure, anatomy.hidden, numbers, [template.coords[dim] for dim in dims]]


def needed_part(
    build: Callable[[Any], Template], raw: Any, own: Template, known: Sequence[Hashable]
) -> Any:
    """`raw` gave the template `own`, and so does the result. The `known` columns always stay."""
    essence = functools.cache(lambda: _essence(own))

    def is_enough(part: Any) -> bool:
        try:
            return _essence(build(part)) == essence()
        except Exception:  # a function may fail in any way without something that it needs
            return False

    has_names = isinstance(raw, pd.DataFrame) and raw.index.inferred_type in ("string", "mixed")
    if has_names and is_enough(numbered := raw.reset_index(drop=True)):
        raw = numbered
    others = [name for name in column_names(raw) if name not in known]
    if known and others and is_enough(part := without_columns(raw, others)):
        return part
    for name in others:
        if is_enough(part := without_columns(raw, [name])):
            raw = part
    return raw
