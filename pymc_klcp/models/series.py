"""A model of the whole series: one whose own observed data are the baseline.

It must go on as it would on all rows together. So its arrays become data that new rows supply,
and a statistic of a covariate stays at the baseline's value.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import toposort

from ..data.columns import find
from ..data.matches import Columns, Recipe, copies_of
from ..errors import ModelError
from ..evaluation.lowering.program import Program
from ..evaluation.surgery import (
    arguments_of,
    depends_on,
    placeholder,
    substitute,
    used_by,
    value_of,
    without_casts,
)
from ..evaluation.template import AS_A_SERIES, Observation, Template
from ..transfer.prior import show
from .densities import array_leaves, data_potentials, observe_potentials, open_closures
from .latents import integrate_latents
from .paths import times_of, with_paths

Recipes = dict[str, Recipe]
_FEWEST_TO_TELL = 10  # values, before a likeness to a column is more than chance


def _sources(template: Template, observation: Observation) -> list[np.ndarray]:
    """The arrays that a user would pass for an observed variable."""
    leaves = [v for v in template.data.values() if v in depends_on([observation.value])]
    return [value_of(leaf).astype(float) for leaf in leaves] or [observation.example]


def matching_rows(template: Template, columns: Columns) -> Columns | None:
    """The columns on the model's own rows, if its observed data are this baseline."""
    numeric = [column for column in columns.values() if column.dtype == float]
    arrays = [a for o in template.observed.values() for a in _sources(template, o) if a.ndim]
    if not template.observed:  # the data are all in potentials
        free = list(template.free.values())
        leaves = [v for p in template.potentials.values() for v in array_leaves(p, free)]
        arrays = [value_of(leaf).astype(float) for leaf in leaves if leaf.type.ndim]
    for values in arrays:
        for column in numeric:
            lag = len(column) - len(values)
            if 0 <= lag < len(values) and copies_of(values, {None: column[lag:]}):
                return {name: each for name, each in columns.items() if len(each) == len(column)}
            seen = ~np.isnan(column).reshape(len(column), -1).any(axis=1)
            if copies_of(values, {None: column[seen]}):
                return {
                    name: each[seen] for name, each in columns.items() if len(each) == len(column)
                }
        ordered = np.sort(values[~np.isnan(values)])
        if copies_of(ordered, {at: np.sort(c[~np.isnan(c)]) for at, c in enumerate(numeric)}):
            return {}  # the same values in another order, so only names can match
        own = {name: each for name, each in columns.items() if len(each) == len(values)}
        if len(values) >= _FEWEST_TO_TELL and (recipe := Recipe.of(values, own)) and recipe.columns:
            return own
    _refuse_transformed(template, columns)
    return None


def _refuse_transformed(template: Template, columns: Columns) -> None:
    for name, observation in template.observed.items():
        values, key = observation.example, find([name], columns) or None
        if key in columns and columns[key].shape == values.shape and columns[key].dtype == float:
            orders = [np.argsort(each.ravel(), kind="stable") for each in (values, columns[key])]
            if len(np.unique(values)) >= _FEWEST_TO_TELL and (orders[0] == orders[1]).all():
                raise ModelError(
                    f"The model observes a function of the baseline's {name!r}, such as its log, "
                    "that was computed outside it. Give the table that function as its column."
                )


def rows_of(template: Template, columns: Columns) -> int:
    lengths = [len(a) for o in template.observed.values() for a in _sources(template, o) if a.ndim]
    return max([*lengths, *map(len, columns.values())], default=0)


def whole_series(
    template: Template, columns: Columns, step: str | None, others: Columns
) -> tuple[Template, Recipes]:
    """The template for going on from `columns`, and how to get its data from a table.

    `step` is that of the paths which an index reads. With None they are parameters like any other.
    `others` are the values of its data that statistics are taken from, if not its own.
    """
    template = _with_lags_shown(open_closures(template, constants=True))
    rows = rows_of(template, columns)
    template = _with_statistics_frozen(template, rows, others)
    template = with_paths(template, rows, times_of(template, rows) if step else None, step or "row")
    template, recipes = _with_constants_lifted(template, columns, rows)
    template = integrate_latents(
        observe_potentials(template, data_potentials(template)), template.free
    )
    arrays = {
        name: o.example
        for name, o in template.observed.items()
        if not depends_on([o.value]) & set(template.data.values())
    }
    for name, values in (arrays | {n: value_of(v) for n, v in template.data.items()}).items():
        key = find([name], columns)
        if name in recipes or values.shape[:1] != (rows,) or values.dtype.kind not in "biuf":
            continue
        if key is None or not copies_of(values.astype(float), {key: columns[key]}):
            # Names in a column of the same name go through the coords, late ones included.
            is_coded = key is not None and columns[key].dtype != float and template.coords
            recipe = (
                None
                if is_coded
                else Recipe.of(values, columns if key is None else {key: columns[key]})
            )
            recipes |= {name: recipe} if recipe and recipe.columns else {}
    return template, recipes


def _with_lags_shown(template: Template) -> Template:
    """An autoregression or a random walk, as a regression on the values before each one."""
    observed, data = dict(template.observed), dict(template.data)
    for name, observation in template.observed.items():
        node, series = observation.rv.owner, without_casts(observation.value)
        kind = type(node.op).__name__
        if "timeseries" not in type(node.op).__module__ or observation.example.ndim != 1:
            continue
        step = node.inputs[1].owner if kind == "RandomWalkRV" else node
        if type(step.op).__name__ not in (
            "AutoRegressiveRV",
            "NormalRV",
            "StudentTRV",
            "LaplaceRV",
        ):
            raise ModelError(
                f"{name!r} is one value of a {kind.removesuffix('RV')}, which cannot be cut into "
                "periods. Write each row's distribution given the rows before it, with the series "
                "in pm.Data."
            )
        if series not in data.values():
            series = data[name + AS_A_SERIES] = pt.constant(observation.example)
        if kind == "AutoRegressiveRV":
            (rho, sigma), order = node.inputs[:2], node.op.ar_order
            first = int(node.op.constant_term)
            lags = [rho[first + k] * series[order - k - 1 : -k - 1] for k in range(order)]
            rv = pm.Normal.dist(sum(lags, rho[0] if first else 0.0), sigma)
        else:
            order = 1
            *others, location, scale = step.op.dist_params(step)
            rv = step.op(*others, series[:-1] + location, scale)
        observed[name] = Observation.of(rv, series[order:], ())
    return replace(template, observed=observed, data=data)


def _with_statistics_frozen(template: Template, rows: int, others: Columns) -> Template:
    """Replace what the data alone decide, and whose shape does not follow their rows."""
    along = [leaf for leaf in template.data.values() if value_of(leaf).shape[:1] == (rows,)]
    rvs = [*template.free.values(), *[o.rv for o in template.observed.values()]]
    roots = [*[a for rv in rvs for a in arguments_of(rv)], *template.potentials.values()]
    roots += [o.value for o in template.observed.values()]
    valued: set[Variable] = set(along)
    random: set[Variable] = set()
    for node in toposort(roots):
        if hasattr(node.op, "ndim_supp") or random.intersection(node.inputs):
            random.update(node.outputs)
        elif valued.intersection(node.inputs) and not type(node.op).__name__.startswith("Shape"):
            valued.update(v for v in node.outputs if hasattr(v.type, "ndim"))
    candidates = list(valued.difference(along))
    if not candidates:
        return template
    inputs = {
        leaf: placeholder(str(at), (None, *leaf.type.shape[1:]), leaf.dtype)
        for at, leaf in enumerate(along)
    }
    lengths = {
        v: inputs[along[0]].shape[0]
        for v in template.dim_lengths.values()
        if v.owner is None and value_of(v) == rows
    }
    program = Program(list(inputs.values()), substitute(candidates, inputs | lengths))
    own = {inputs[leaf].name: value_of(leaf) for leaf in along}
    longer = {name: np.concatenate([values, values]) for name, values in own.items()}
    given = own
    if others:
        count, names = len(next(iter(others.values()))), {v: n for n, v in template.data.items()}
        given = {
            inputs[v].name: others.get(names[v], value_of(v)[np.arange(count) % rows]).astype(
                v.dtype
            )
            for v in along
        }
    try:
        results = zip(candidates, program(own), program(longer), program(given), strict=True)
    except (ValueError, IndexError):
        return template  # its rows cannot vary, which is reported later
    new = {
        variable: pt.constant(np.asarray(wanted, dtype=variable.dtype))
        for variable, value, other, wanted in results
        if np.shape(value) == np.shape(other)
    }
    return template.substituted(new) if new else template


def has_statistics(template: Template) -> bool:
    return _with_statistics_frozen(template, rows_of(template, {}), {}) is not template


def data_on(template: Template, own: Columns, columns: Columns) -> Columns:
    """Its data along the rows as another baseline's complete rows give them. `own` may be empty."""
    rows, found = rows_of(template, own), {}
    count = max(map(len, columns.values()), default=0)
    for name, leaf in template.data.items():
        values, key = value_of(leaf), find([name], columns)
        if values.shape[:1] != (rows,) or values.dtype.kind not in "biuf":
            continue
        if own and (recipe := Recipe.of(values, own)):
            found[name] = recipe.apply(columns, count)
        elif key is not None or (set(columns) == {None} and len(template.data) == 1):
            found[name] = columns[key]
    found = {
        n: v
        for n, v in found.items()
        if v.dtype == float and v.shape[1:] == value_of(template.data[n]).shape[1:]
    }
    is_whole = np.all(
        [~np.isnan(v).reshape(len(v), -1).any(axis=1) for v in found.values()], axis=0
    )
    return {name: values[is_whole] for name, values in found.items()} if np.any(is_whole) else {}


def _row_constants(template: Template, rows: int) -> Iterator[tuple[str, Variable]]:
    """The arrays about as long as the rows, each with the variable that first uses it."""
    free, seen = list(template.free.values()), set(template.data.values())
    shortest = min([len(o.example) for o in template.observed.values() if o.example.ndim] + [rows])
    graphs = [(name, a) for name, o in template.observed.items() for a in arguments_of(o.rv)]
    graphs += template.potentials.items()
    for name, graph in graphs:
        # A latent variable's own prior may hold covariates too.
        roots = [v for v in free if v in used_by([graph], free) and v.type.shape[:1] == (rows,)]
        for root in [graph, *[a for v in roots for a in arguments_of(v)]]:
            for leaf in array_leaves(root, free):
                shape = value_of(leaf).shape
                has_rows = any(max(shortest, 2) <= length <= rows for length in shape[:2])
                if has_rows and leaf not in seen and isinstance(leaf, Constant):
                    seen.add(leaf)
                    yield name, leaf


def _with_constants_lifted(
    template: Template, columns: Columns, rows: int
) -> tuple[Template, Recipes]:
    recipes: Recipes = {}
    data, new = dict(template.data), {}

    def lifted(values: np.ndarray) -> Variable | None:
        """A graph of new data that equals these values: a column's, or those of a lag of it."""
        spare = rows - len(values)
        for first in range(spare, -1, -1):
            window = {
                n: c[first : first + len(values)] for n, c in columns.items() if len(c) == rows
            }
            if recipe := Recipe.of(values, window):
                name = next(
                    (
                        n
                        for n, r in recipes.items()
                        if r[:2] == recipe[:2] and data[n].dtype == values.dtype
                    ),
                    None,
                )
                if name is None:
                    origins = ", ".join(map(str, dict.fromkeys(recipe.columns))) or "numbers"
                    name = f"array {len(recipes)} of {origins}"
                    recipes[name] = recipe
                    data[name] = pt.constant(recipe.apply(columns, rows).astype(values.dtype))
                else:
                    recipes[name] = recipe._replace(is_shared=True)
                return data[name][first : first - spare or None] if spare else data[name]
        return None

    for owner, leaf in list(_row_constants(template, rows)):
        values = value_of(leaf)
        graph = lifted(values) if rows // 2 < len(values) <= rows else None
        if graph is None and values.ndim == 2 and rows // 2 < values.shape[1] <= rows:
            flipped = lifted(values.T)
            graph = None if flipped is None else flipped.T
        if graph is None:
            raise ModelError(
                f"{owner!r} uses an array of shape {values.shape} that starts with "
                f"{show(values.ravel()[:3])}. It was computed outside the model and matches no "
                "column of the baseline, so new rows cannot supply it. Give fit the table that "
                "holds it as a column, put it in pm.Data, or monitor a function that builds the "
                "model from a period's rows: SequentialKLMonitor(build), with def build(rows)."
            )
        new[leaf] = graph
    template = replace(template, data=data).substituted(new)
    observed = dict(template.observed)
    for name, observation in template.observed.items():  # one that starts after its own lags
        values = observation.example
        if (
            values.ndim
            and len(values) < rows
            and not depends_on([observation.value]) & set(data.values())
        ):
            graph = lifted(values)
            observed[name] = observation if graph is None else replace(observation, value=graph)
    return replace(template, data=data, observed=observed), recipes
