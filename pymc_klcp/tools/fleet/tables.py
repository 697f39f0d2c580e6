"""A long table as the data of each stream."""

from collections.abc import Callable, Hashable, Iterator, Mapping
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd

from ...data.keys import Key, read_key
from ...data.order import arrange, column_for, labelled_rows
from ...data.split import as_table
from ...errors import DataError, collected_warnings
from .folder import plain


def streams_in(data: Any, stream_by: Any, title: str) -> dict[Hashable, Callable[[], Any]]:
    """Each stream's data are only cut out when they are needed."""
    is_mapping = isinstance(data, Mapping) and not (
        stream_by is not None
        and all(isinstance(k, str) for k in data)
        and any(k in data for k in np.atleast_1d(stream_by))
    )
    if stream_by is None or is_mapping:
        if not hasattr(data, "items"):
            raise ValueError(
                f"{title} must map names to data, as dict(list(table.groupby('shop'))) does, or "
                "be a long table with stream_by= the column of names."
            )
        return {name: cache(partial(_listed, each)) for name, each in data.items()}
    table = as_table(data.to_frame() if isinstance(data, pd.Series) else data)
    if table is None:
        raise ValueError(f"With stream_by, {title} must be a table, not {type(data).__name__}.")
    frame, take, _ = table
    is_several = isinstance(stream_by, list | tuple)
    keys = [_names(*column_for(frame, each)) for each in (stream_by if is_several else [stream_by])]
    rows = labelled_rows(frame, keys)
    codes = np.ravel_multi_index(
        [key.codes[rows] for key in keys], [len(key.labels) or 1 for key in keys]
    )
    order = np.argsort(pd.factorize(codes)[0], kind="stable")
    groups = np.split(rows[order], np.flatnonzero(np.diff(codes[order])) + 1) if len(rows) else []

    def rows_of(group: np.ndarray) -> Any:
        own = take(group)
        has_row_numbers = isinstance(own, pd.DataFrame) and own.index.dtype.kind == "i"
        # Those of the long table shift as it grows, and are no labels.
        return own.reset_index(drop=True) if has_row_numbers and own.index.name is None else own

    names = [tuple(plain(key.labels[key.codes[group[0]]]) for key in keys) for group in groups]
    return {
        name if is_several else name[0]: partial(rows_of, group)
        for name, group in zip(names, groups, strict=True)
    }


def _listed(data: Any) -> Any:
    """A stream may be run twice, which an iterator would not survive."""
    return list(data) if isinstance(data, Iterator) else data


def _names(name: Any, column: Any) -> Key:
    """Any name may be a stream's, "Total" too."""
    codes, labels = pd.Index(np.asarray(column, dtype=object), tupleize_cols=False).factorize()
    is_stray = [isinstance(each, str) and (not each.strip() or each == name) for each in labels]
    return Key(name, labels, codes, np.array(is_stray, dtype=bool))


def reading_in(data: Any, by: Any) -> int | None:
    """The order of day and month in the whole table, which a short stream may not show."""
    try:
        if (table := as_table(data)) is None:
            return None
        if by is None:
            with collected_warnings():
                return arrange(table[0], None).reading
        keys = [
            read_key(*column_for(table[0], each), None)
            for each in (by if isinstance(by, list | tuple) else [by])
        ]
    except (DataError, TypeError, ValueError, KeyError):
        return None  # each stream will say what is wrong with it
    return next((key.reading for key in keys if key.reading is not None), None)
