"""Which parts of a function's model follow its data, found by building it on other rows too."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt

from ..data.split import count_rows, take_rows
from ..errors import warn
from ..evaluation.surgery import arguments_of, used_by, value_of
from ..evaluation.template import Template
from .constants import dissect
from .densities import array_leaves, data_potentials, observe_potentials, open_closures
from .latents import integrate_latents
from .paths import with_paths
from .series import rows_of


class Plan(NamedTuple):
    potentials: list[str]
    """Those that hold data."""
    latents: list[str]
    flipped: list[int]
    """The constants whose rows run along their second axis."""
    paths: Template | None
    """The first period's template, if it has latent paths along its rows."""

    def applied(self, template: Template) -> Template:
        if self.flipped:
            leaves = [v for at, v in enumerate(dissect(template).leaves) if at in self.flipped]
            template = template.substituted({v: pt.constant(value_of(v).T).T for v in leaves})
        template = observe_potentials(open_closures(template, constants=True), self.potentials)
        if self.paths:
            template = with_paths(template, rows_of(template, {}), like=self.paths)
        return integrate_latents(template, [n for n in self.latents if n in template.free], True)


def plan_for(build: Callable[[Any], Template], raw: Any, own: Template) -> Plan:
    def built_on(positions: np.ndarray) -> Template:
        try:
            return build(take_rows(raw, positions)) if len(positions) > 1 else own
        except Exception:  # the function need not work on rows that the user never gave it
            return own

    rows = count_rows(raw)
    twice = built_on(np.tile(np.arange(rows), 2))
    _warn_if_it_learns(own, built_on(np.arange(rows // 2)), rows)
    potentials = dict.fromkeys([*data_potentials(own), *_growing_potentials(own, twice)])
    latents = _latents(own, twice)
    paths = with_paths(own, rows_of(own, {})) if latents else own
    return Plan(list(potentials), latents, _flipped(own, twice), paths if paths.equation else None)


def _growing_potentials(own: Template, twice: Template) -> list[str]:
    def arrays(template: Template, name: str) -> list[np.ndarray]:
        leaves = array_leaves(template.potentials[name], list(template.free.values()))
        return [value_of(leaf) for leaf in leaves]

    return [
        name
        for name in own.potentials
        if name in twice.potentials
        for first, second in zip(arrays(own, name), arrays(twice, name), strict=False)
        if not first.size or not np.array_equal(first, second)
    ]


def _latents(own: Template, twice: Template) -> list[str]:
    """They grow with the rows, around other parameters. One that stands alone names positions."""
    free, names = list(own.free.values()), []
    arguments = [each for o in own.observed.values() for each in arguments_of(o.rv)]
    for name, rv in own.free.items():
        beside = [each for each in arguments if rv in used_by([each], free)] + arguments_of(rv)
        grows = rv.type.shape != twice.free.get(name, rv).type.shape
        names += [name] * (grows and bool(used_by(beside, free).intersection(free) - {rv}))
    return names


def _flipped(own: Template, twice: Template) -> list[int]:
    first, second = dissect(own), dissect(twice)
    return [
        at
        for at, (a, b) in enumerate(zip(first.values(), second.values(), strict=False))
        if at >= first.in_prior and a.ndim == 2 and b.shape == (len(a), 2 * a.shape[1])
    ]


def _warn_if_it_learns(own: Template, half: Template, rows: int) -> None:
    """It does if an array's first rows change when the later ones are left out."""
    first, second = dissect(own), dissect(half)
    pairs = zip(first.values(), second.values(), first.owners, strict=False)
    for whole, part, owner in pairs if first.structure == second.structure else ():
        if whole.shape[-1:] == (rows,) != part.shape[-1:]:
            whole, part = whole.T, part.T
        is_along = whole.shape[:1] == (rows,) and part.shape == (rows // 2, *whole.shape[1:])
        if is_along and not np.allclose(whole[: rows // 2], part, equal_nan=True):
            warn(
                f"The function computes an array of {owner!r} from all of a period's rows "
                "together, as with knots, bins or a mean. The parameters then mean something else "
                "in each period. Unless you want that, compute such constants once, outside it."
            )
            return
