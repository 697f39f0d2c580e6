"""The columns of a table that sort a period's rows into groups, such as regions or shops."""

import contextlib
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..errors import DataError
from .columns import among, named_columns
from .labels import text_of
from .values import as_array

_MOST_GROUPS = 1000


class Grouping(NamedTuple):
    labels: tuple[Hashable, ...]
    codes: np.ndarray
    """For each row, its place among the labels."""

    @classmethod
    def of(cls, values: Any) -> "Grouping":
        codes, labels = pd.factorize(values, use_na_sentinel=False)
        return cls(tuple(map(_plain, labels.tolist())), codes.astype(np.int32))

    @property
    def by_row(self) -> np.ndarray:
        is_mixed = len(set(map(type, self.labels))) > 1
        return np.array(self.labels, dtype=str if is_mixed else None)[self.codes]


Groups = dict[str, Grouping]


def _plain(label: Any) -> Hashable:
    if isinstance(label, float) and label == label:
        return int(label) if label.is_integer() else label
    return (
        label if isinstance(label, str | int) else "missing" if pd.isna(label) else text_of(label)
    )


def groups_in(
    raw: Any,
    data: dict[str, np.ndarray],
    observed: Sequence[str],
    used: Sequence[Hashable],
    segments: Sequence[str],
    earlier: Groups | None,
) -> Groups | None:
    """The `segments`, and the `used` columns of names or whole numbers that vary in some period."""
    values = [data[name] for name in observed if name in data and data[name].ndim]
    rows, groups, earlier = max(map(len, values), default=0), {}, earlier or {}
    if not rows or (rows < 2 and not earlier and not segments):
        return None
    columns = _flat_columns(raw, [*used, *segments])
    if (kept := _rows_kept(columns, rows, values)) is None:
        return None
    named = among(columns, segments)
    for name, column in columns.items():
        if len(column) != len(kept):
            continue
        if name not in named and not _may_group(column[kept], name in data, values):
            continue
        try:
            grouping, old = Grouping.of(column[kept]), earlier.get(name)
        except (TypeError, ValueError):  # cells that are lists
            continue
        count = len(grouping.labels)
        if name in named or ((count > 1 or old) and count <= _MOST_GROUPS):
            is_same = old and old.labels == grouping.labels and np.array_equal(old[1], grouping[1])
            groups[name] = old if old and is_same else grouping
    return groups or None


def _may_group(column: np.ndarray, is_covariate: bool, values: Sequence[np.ndarray]) -> bool:
    if column.dtype.kind in "biu":
        return not is_covariate and not any(np.array_equal(column, each) for each in values)
    return column.dtype.kind in "OUT"


def _flat_columns(raw: Any, names: Sequence[Hashable]) -> dict[str, np.ndarray]:
    columns, flat = named_columns(raw) or {}, {}
    for name in among(columns, names):
        with contextlib.suppress(DataError):
            if isinstance(name, str) and (values := as_array(columns[name])).ndim < 2:
                flat[name] = (
                    values.astype("M8[us]").astype(object) if values.dtype.kind == "M" else values
                )
    rows = max([each.size for each in flat.values()], default=0)
    return {name: each if each.ndim else np.full(rows, each) for name, each in flat.items()}


def _rows_kept(
    columns: dict[str, np.ndarray], rows: int, values: Sequence[np.ndarray]
) -> np.ndarray | None:
    """Which of the table's rows the model took. None if that, or their order, is in doubt."""
    length = max(map(len, columns.values()), default=0)
    numbers = [
        each for each in columns.values() if each.dtype.kind in "iuf" and len(each) == length
    ]
    kept = np.ones(length, dtype=bool)
    if length != rows:
        seen = [~np.isnan(each) for each in numbers]
        options = [*seen, np.all(seen, axis=0)] if seen else []
        options += [first | second for first in seen for second in seen if not first.all()][:400]
        fitting = {each.tobytes(): each for each in options if each.sum() == rows}
        if len(fitting) != 1:
            return None
        [kept] = fitting.values()
    for own in (each for each in values if each.shape == (rows,)):
        alike = [n[kept] for n in numbers if np.array_equal(np.sort(n[kept]), np.sort(own), True)]
        if alike and not any(np.array_equal(each, own, True) for each in alike):
            return None  # a function has sorted them
    return kept
