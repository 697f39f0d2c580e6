"""Which columns a function needs, found by building its model without the others."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np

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
    if not (others := [name for name in column_names(raw) if name not in known]):
        return raw
    essence = _essence(own)

    def can_spare(names: list) -> bool:
        try:
            return _essence(build(without_columns(raw, names))) == essence
        except Exception:  # a function may fail in any way without a column that it needs
            return False

    if known and can_spare(others):
        return without_columns(raw, others)
    spared: list = []
    for name in others:
        if can_spare([*spared, name]):
            spared.append(name)
    return without_columns(raw, spared)
