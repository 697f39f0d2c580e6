"""The scale on which an observed variable is summed for a reader."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from .view import View

Transform = Callable[[np.ndarray], Any]
Transforms = Transform | Mapping[str, Transform] | None


class Scale(NamedTuple):
    title: str
    transform: Transform | None
    is_amount: bool
    """Whether it is known to start from a true zero, so that a percentage of it has a meaning."""

    def __call__(self, values: np.ndarray) -> np.ndarray:
        if self.transform is None:
            return values
        with np.errstate(all="ignore"):
            return np.asarray(self.transform(np.asarray(values, dtype=float)), dtype=float)


Scales = dict[str, Scale]


def check_transforms(transform: Transforms) -> None:
    functions = transform.values() if isinstance(transform, Mapping) else [transform]
    if transform is not None and not all(map(callable, functions)):
        raise ValueError(
            "transform must be a function, such as np.exp, or map observed variables to functions, "
            f"not {transform!r}."
        )


def scales_for(view: View, transform: Transforms) -> Scales:
    check_transforms(transform)
    layout, scales = view.layout, {}
    given = (
        transform if isinstance(transform, Mapping) else dict.fromkeys(layout.observed, transform)
    )
    if unknown := [name for name in given if name not in layout.observed]:
        raise ValueError(
            f"transform names {unknown[0]!r}, which is not observed. Choose from "
            f"{list(layout.observed)}."
        )
    for name in layout.observed:
        title, undoing = layout.logs.get(name, (name, None))
        function, is_amount = given.get(name) or undoing, view.source.is_amount(name)
        if function is not None:
            ends = Scale(name, function, False)(np.array([-50.0, 0.0]))
            if ends.shape != (2,):
                raise ValueError(f"The transform of {name!r} must give one value for each value.")
            # As exp and expm1 are, or a change of an amount's unit.
            is_amount = bool((ends >= -1).all() or (is_amount and ends[1] == 0))
        scales[name] = Scale(title if is_amount else name, function, is_amount)
    return scales
