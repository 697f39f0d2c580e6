"""Whether a period that a table holds again is as it was monitored."""

from collections import Counter, defaultdict
from typing import Any

import numpy as np
import pandas as pd

from ..data.period import Period
from ..errors import DataError, ModelError, collected_warnings
from .run import Run


def read_again(run: Run, raw: Any, position: int) -> Period:
    """In its old place and by its old clock, so that only its data can differ."""
    own, previous = run.history.period(position), run.history.previous(position)
    aside = run.aside()
    with collected_warnings():
        period = aside.source.read(raw, own.label, previous, own.clock)
        aside.note_groups(period, raw, previous)
    return period


def is_as_it_was(run: Run, raw: Any, position: int) -> bool:
    try:
        return is_same(run, run.history.period(position), read_again(run, raw, position))
    except (DataError, ModelError):
        return False


def is_same(run: Run, old: Period, new: Period) -> bool:
    if not old.size or not new.size:
        # A value whose lags are unknown is not counted, and is a lag itself all the same.
        pairs = [(old.data[lag.series], new.data[lag.series]) for lag in run.source.lags]
        return old.size == new.size and all(_is_close(*pair) for pair in pairs)
    was, now = _tables(run, old, new), _tables(run, new, old)
    return was.keys() == now.keys() and all(_is_close(was[key], now[key]) for key in was)


def is_part(run: Run, part: Period, whole: Period) -> bool:
    """Whether it holds some of the other's rows, and no others."""
    if not 0 < part.size < whole.size:
        return False
    own, others = (
        Counter(bytes(row) for table in _tables(run, *pair).values() for row in table)
        for pair in [(part, whole), (whole, part)]
    )
    return own <= others


def _is_close(first: np.ndarray, second: np.ndarray) -> bool:
    return first.shape == second.shape and np.allclose(first, second, 1e-9, 0, equal_nan=True)


def _tables(run: Run, period: Period, other: Period) -> dict[Any, np.ndarray]:
    """Its arrays side by side wherever they share rows, with the groups that both periods have.

    Where the order of the rows does not matter to the model, they are sorted.
    """
    lengths = {period.data[name].shape[:1] for name in run.source.layout.observed}
    arrays = dict(sorted(period.data.items()))
    for name in sorted(set(period.groups or ()) & set(other.groups or ())):
        labels, codes = (period.groups or {})[name]
        hashes = pd.util.hash_array(np.array(list(map(str, labels)), dtype=object))
        arrays[f"groups by {name}"] = (hashes >> np.uint64(40))[codes]
    along, tables = defaultdict(list), dict[Any, np.ndarray]()
    for name, values in arrays.items():
        if values.ndim and values.size and values.shape[:1] in lengths:
            along[len(values)].append(values.reshape(len(values), -1))
        else:
            tables[name] = values.reshape(1, -1).astype(float)
    for length, columns in along.items():
        rows = np.hstack(columns, dtype=float)
        tables[length] = rows[np.lexsort(rows.T)] if run.source.rows_commute else rows
    return tables
