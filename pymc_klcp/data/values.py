"""Read numbers however they are held: as text, objects, masked arrays or names of groups."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..errors import DataError

_BLANKS = {"", "na", "n/a", "nan", "none", "null", "<na>", "#n/a"}
_TRUTHS = {"true": 1.0, "false": 0.0}


def is_polars(data: Any) -> bool:
    return type(data).__module__.startswith("polars")


def as_array(value: Any) -> np.ndarray:
    if isinstance(value, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(value), np.array(None), value.data.astype(object))
    if is_polars(value):
        value = value.to_list() if hasattr(value, "to_list") else value.rows()
    if isinstance(value, Iterator):
        value = list(value)
    if isinstance(value, list | tuple) and any(np.ma.isMaskedArray(item) for item in value):
        value = [as_array(item).tolist() for item in value]
    try:
        return np.asarray(value)
    except DataError:
        raise
    except ValueError:
        raise DataError("has rows of different lengths. Pad the short ones with NaN.") from None


def as_numbers(value: Any, levels: Sequence[tuple] = ()) -> np.ndarray:
    """A new float array, with NaN for missing values. Names become positions in `levels`."""
    array = as_array(value)
    if array.dtype.kind in "mMc":
        raise DataError(f"holds values of type {array.dtype}. Convert them to real numbers.")
    is_category = isinstance(getattr(value, "dtype", None), pd.CategoricalDtype)
    if levels and (codes := _as_codes(array, levels, is_category)) is not None:
        return codes
    if array.dtype.kind in "biuf":
        return array.astype(float)
    items = array.ravel().tolist()
    for labels in levels:
        # Beside names of groups, any other value is an unknown group, even if it is a number.
        unknown = [item for item in items if not (is_blank(item) or _is_among(item, labels))]
        if any(isinstance(item, str) and _is_among(item, labels) for item in items) and unknown:
            raise _unknown_group(unknown[0])
    numbers = [_as_number(item, levels) for item in items]
    return np.array(numbers, dtype=float).reshape(array.shape)


def is_blank(item: Any) -> bool:
    if isinstance(item, str):
        return item.strip().lower() in _BLANKS
    return item is np.ma.masked or (pd.api.types.is_scalar(item) and bool(pd.isna(item)))


def _plainly(item: Any) -> str:
    return " ".join(str(item).casefold().split()).removesuffix(".0")


def as_known(items: list, labels: tuple) -> list:
    """Each name as the labels spell it, if it differs from one only in case or spaces."""
    if not (others := set(items).difference(labels)):
        return items
    counts = Counter(map(_plainly, labels))
    spellings = {_plainly(label): label for label in labels if counts[_plainly(label)] == 1}
    known = {item: spellings.get(_plainly(item), item) for item in others}
    return [known.get(item, item) for item in items]


def _takes_positions(labels: tuple) -> bool:
    """Numbers are positions, unless no label could be mistaken for one."""
    return isinstance(labels[0], str) or not set(labels).isdisjoint(range(len(labels)))


def unknown_among(value: Any, labels: tuple, may_be_positions: bool = True) -> list:
    """The groups that a column names beyond these labels, each once and in order."""
    array = as_array(value)
    is_category = isinstance(getattr(value, "dtype", None), pd.CategoricalDtype)
    items = as_known(list(dict.fromkeys(array.ravel().tolist())), labels)
    new = [item for item in items if not (is_blank(item) or item in labels)]
    if isinstance(labels[0], str):
        names: dict[str, str] = {}
        for item in (item for item in new if isinstance(item, str)):
            names.setdefault(_plainly(item), item.strip())
        are_numbers = len(new) == len(items) and all(name.isdigit() for name in names)
        are_positions = may_be_positions and are_numbers and not labels[0].isdigit()
        return [] if are_positions else list(names.values())
    if array.dtype.kind not in "biuf":
        return []
    new = sorted(int(item) for item in new if item % 1 == 0)
    follows_on = [*labels, *new] == list(range(len(labels) + len(new)))
    are_positions = may_be_positions and not is_category and _takes_positions(labels)
    return new if follows_on or not are_positions else []


def _as_codes(array: np.ndarray, levels: Sequence[tuple], is_category: bool) -> np.ndarray | None:
    plain_numbers = array.dtype.kind in "biuf" and not is_category
    for labels in levels:
        code = {label: position for position, label in enumerate(labels)}
        if plain_numbers and _takes_positions(labels):
            continue
        items = as_known(array.ravel().tolist(), labels)
        codes = [code.get(item, np.nan if is_blank(item) else None) for item in items]
        if None not in codes:
            return np.array(codes, dtype=float).reshape(array.shape)
    return None


def _is_among(item: Any, labels: tuple) -> bool:
    return item in labels or (isinstance(item, str) and item.strip() in labels)


def _unknown_group(item: Any) -> DataError:
    return DataError(
        f"holds {item!r}, which is not in the model's coords. List every group there, those that "
        "come late too."
    )


def _as_number(item: Any, levels: Sequence[tuple]) -> float:
    if is_blank(item):
        return np.nan
    if isinstance(item, str):
        item = item.strip().replace("\N{MINUS SIGN}", "-")
        if item.lower() in _TRUTHS:
            return _TRUTHS[item.lower()]
    try:
        return float(item)
    except (TypeError, ValueError):
        pass
    if levels:
        raise _unknown_group(item)
    if isinstance(item, str) and "," in item:
        raise DataError(
            f"holds {item!r}, where the comma could mark decimals or thousands. Say which when "
            "you read the file, with decimal= or thousands=."
        )
    raise DataError(f"holds {item!r}, which is not a number. Use NaN for a missing value.")
