"""The segments of an observed variable: by a column of the table, a covariate or a dim."""

from collections.abc import Hashable, Sequence

import numpy as np

from ..data.columns import among, find
from ..data.groups import Grouping, Groups
from ..data.period import Period
from ..posteriors.protocols import Layout

MOST_SEGMENTS = 200
"""Of a grouping that has its own predictions. A column with more labels only names rows."""


def groupings(layout: Layout, period: Period, name: str, *also: str) -> Groups:
    """Of the variable's rows: by the model's own indexes, and by the columns that were named."""
    rows, found = np.shape(period.data.get(name, 0))[:1], {}
    for index, dim in layout.indexes.items():
        if rows and np.shape(codes := period.data.get(index, 0)) == rows:
            own, labels = Grouping.of(codes), layout.coords[dim]
            key = dim if " " in index else index  # lifted constants have no name of the user's
            found[key] = own._replace(labels=tuple(labels[at] for at in own.labels))  # type: ignore[call-overload]
    groups = period.groups or {}  # an older checkpoint may hold some that nobody named
    shown = among(groups, [*layout.segments, *also]) if groups else ()
    return found | {key: groups[key] for key in shown if groups[key].codes.shape == rows}


def _along(layout: Layout, period: Period, name: str, by: str) -> tuple[int, Grouping] | None:
    shape, dims = period.data[name].shape, layout.dims.get(name, ())
    own = groupings(layout, period, name, by)
    own = {dim: own[index] for index, dim in layout.indexes.items() if index in own} | own
    if (key := find([by], own)) is not None:
        return 0, own[key]
    if by in dims and ((axis := len(shape) - len(dims) + dims.index(by)) or by in layout.coords):
        labels = layout.coords.get(by) or tuple(range(shape[axis]))
        return axis, Grouping(labels, np.arange(shape[axis]))
    if by not in layout.observed and shape and np.shape(period.data.get(by, 0)) == shape[:1]:
        return 0, Grouping.of(period.data[by])
    return None


def cells(
    layout: Layout, period: Period, name: str, by: Sequence[str]
) -> tuple[list[tuple[Hashable, ...]], np.ndarray] | None:
    """The period's segments, and the number of that of each value. None if `by` does not apply."""
    shape, parts = period.data[name].shape, [_along(layout, period, name, each) for each in by]
    codes, labels = np.zeros(shape, dtype=np.int64), [tuple[Hashable, ...]()]
    for part in parts:
        if part is None:
            return None
        axis, grouping = part
        own = grouping.codes.reshape(-1, *[1] * (len(shape) - axis - 1))
        used, codes = np.unique(codes * len(grouping.labels) + own, return_inverse=True)
        pairs = zip(*np.divmod(used, len(grouping.labels)), strict=True)
        labels, codes = [(*labels[a], grouping.labels[b]) for a, b in pairs], codes.reshape(shape)
    return labels, codes


def choices(layout: Layout, period: Period) -> list[str]:
    names = [key for name in layout.observed for key in groupings(layout, period, name)]
    dims = [d for name in layout.observed for d in layout.dims.get(name, ()) if d in layout.coords]
    return list(dict.fromkeys([*names, *map(str, dims)]))


def totals(values: np.ndarray, codes: np.ndarray, count: int) -> np.ndarray:
    """As (draws, segments), from (draws, values)."""
    if count == 1:
        return values.sum(axis=1, keepdims=True, dtype=float)
    places = np.arange(len(values))[:, None] * count + codes
    return np.bincount(places.ravel(), values.ravel(), len(values) * count).reshape(-1, count)


def means_by(grouping: Grouping, values: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """As (draws, groups, ...), over the values of (draws, rows, ...) that were seen."""
    members = np.equal.outer(np.arange(len(grouping.labels)), grouping.codes).astype(float)
    sums = np.moveaxis(np.tensordot(members, np.where(seen, values, 0), (1, 1)), 0, 1)
    with np.errstate(all="ignore"):
        return sums / np.tensordot(members, seen, 1)
