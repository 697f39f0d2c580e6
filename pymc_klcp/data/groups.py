"""The columns of a table that sort a period's rows into groups, such as regions or shops."""

from collections.abc import Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..errors import DataError
from .columns import named_columns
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
    return label if isinstance(label, str | int) else "missing" if pd.isna(label) else str(label)


def groups_in(
    raw: Any, data: dict[str, np.ndarray], observed: Sequence[str], earlier: Groups | None
) -> Groups | None:
    """Columns of names or whole numbers that vary within the period, or did in an earlier one."""
    values = [data[name] for name in observed if name in data and data[name].ndim]
    rows, groups = max(map(len, values), default=0), {}
    if rows < 2 and not (earlier and rows):
        return None
    columns = dict(_flat_columns(raw))
    kept = _rows_kept(columns, rows, values)
    for name, column in columns.items() if kept is not None else ():
        if column.dtype.kind not in "OUTbiu" or len(column) != len(kept):  # type: ignore[arg-type]
            continue
        is_number, own = column.dtype.kind in "biu", column[kept]
        if is_number and (name in data or any(np.array_equal(own, each) for each in values)):
            continue
        try:
            grouping, old = Grouping.of(own), (earlier or {}).get(name)
        except (TypeError, ValueError):  # cells that are lists
            continue
        if (len(grouping.labels) > 1 or old) and len(grouping.labels) <= _MOST_GROUPS:
            is_same = old and old.labels == grouping.labels and np.array_equal(old[1], grouping[1])
            groups[name] = old if old and is_same else grouping
    return groups or None


def _flat_columns(raw: Any) -> Iterator[tuple[str, np.ndarray]]:
    for name, column in (named_columns(raw) or {}).items():
        try:
            values = as_array(column)
        except DataError:
            continue
        if isinstance(name, str) and values.ndim == 1:
            yield name, values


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
