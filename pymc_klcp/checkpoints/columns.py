"""Plain values as bytes, written a column at a time, so that a long history costs little.

A column is [tag, ...] for a list of values. Lists and arrays may be shared, so they are written
once, in batches of one kind, and numbered in that order. Reading runs no code from the file.
"""

import contextlib
import itertools
import json
import math
import operator
import struct
import zlib
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from . import user_values
from .facts import Facts

Bytes = bytes | memoryview

_SIZES, _STORES = struct.Struct("<3Q"), {"floats": "<f8", "integers": "<i8"}
_INLINE = 8  # so few values stand in the JSON itself
_NUMBERS = {bool: "bool", int: "int64", float: "float64"}
_VIEW = 64  # a larger array is copied, so that it does not keep the whole store alive


def packed(document: Facts) -> bytes:
    """Three sizes; then the columns as compressed JSON, their floats and their integers."""
    packer = Packer()
    columns = {name: packer(value) for name, value in document.items()}
    text = zlib.compress(json.dumps([columns, packer.batches], separators=(",", ":")).encode(), 1)
    stores = packer.arrays()
    parts = [text, *[stores[n].astype(dtype, copy=False).tobytes() for n, dtype in _STORES.items()]]
    content = b"".join([_SIZES.pack(*map(len, parts)), *parts])
    if packer.has_taken_apart:
        with readable():
            unpacked(content)
    return content


@contextlib.contextmanager
def readable() -> Iterator[None]:
    """Around a trial of the way back, for users' own types."""
    try:
        yield
    except Exception as error:
        raise ValueError(
            f"The checkpoint would not open again ({error!r}), so none was written. Use numbers, "
            "text, dates, tuples, arrays or plain tables for labels and data."
        ) from error


def documents(content: Bytes) -> Iterator[memoryview]:
    """The bytes of the documents that follow one another in these."""
    rest = memoryview(content)
    while rest:
        end = _SIZES.size + sum(_SIZES.unpack_from(rest))
        yield rest[:end]
        rest = rest[end:]


def unpacked(document: Bytes) -> Facts:
    edges = itertools.accumulate(_SIZES.unpack_from(document), initial=_SIZES.size)
    text, *parts = [document[first:end] for first, end in itertools.pairwise(edges)]
    columns, batches = json.loads(zlib.decompress(text))
    stores = dict(zip(_STORES, map(np.frombuffer, parts, _STORES.values()), strict=True))
    unpacker = Unpacker(batches, stores)
    return {name: unpacker(column) for name, column in columns.items()}


class Packer:
    def __init__(self) -> None:
        self.batches: list[list] = []
        self.has_taken_apart, self._count = False, 0
        self._numbers: dict[int, int] = {}
        self._held: list[Any] = []  # so that their ids pass to no other object
        self._stores: dict[str, list[np.ndarray]] = {
            "floats": [np.zeros(0)],
            "integers": [np.zeros(0, np.int64)],
        }
        self._lengths = dict.fromkeys(self._stores, 0)

    def arrays(self) -> dict[str, np.ndarray]:
        return {name: np.concatenate(parts) for name, parts in self._stores.items()}

    def _stored(self, values: np.ndarray) -> list:
        store, dtype = ("floats", float) if values.dtype.kind == "f" else ("integers", np.int64)
        self._stores[store].append(values.astype(dtype, copy=False).ravel())
        self._lengths[store] += values.size
        return [values.dtype.name, values.shape, self._lengths[store] - values.size]

    def __call__(self, value: Any) -> list:
        return self.column([value])

    def column(self, values: Sequence[Any]) -> list:
        if len(values) > 1 and all(map(operator.is_, values, itertools.repeat(values[0]))):
            return ["repeated", self(values[0]), len(values)]
        kinds = list(map(type, values))
        if len(set(kinds)) > 1:
            return self._mixed(values, kinds, self.column)
        kind = kinds[0] if kinds else str
        if (
            kind is int
            and len(values) > _INLINE
            and list(values) == list(range(values[0], values[0] + len(values)))
        ):
            return ["range", values[0], len(values)]
        if kind in _NUMBERS and len(values) > _INLINE and (kind is not int or _fits(values)):
            return ["numbers", self._stored(np.array(values, dtype=_NUMBERS[kind]))]
        if kind in (str, type(None)) or kind in _NUMBERS:
            return ["plain", list(values)]
        if kind is list or kind is np.ndarray:
            return self._shared(values)
        if kind is tuple:
            return self._sequences(values)
        if issubclass(kind, dict):
            keys, items = ([tuple(part(each)) for each in values] for part in (iter, dict.values))
            if len(values) > 1 and set(map(type, keys[0])) == {str} and len(set(keys)) == 1:
                return ["named", keys[0], self._sequences(items)]
            return ["dicts", self._sequences(keys), self._sequences(items)]
        if kind is np.float64:
            return ["floats", self._stored(np.array(values))]
        if kind is pd.Timestamp and len({(each.unit, id(each.tzinfo)) for each in values}) == 1:
            ticks = np.array([each.asm8 for each in values]).view(np.int64)
            return ["timestamps", self._stored(ticks), values[0].unit, user_values.zone(values[0])]
        return self._taken_apart(values)

    def _taken_apart(self, values: Sequence[Any]) -> list:
        pairs = list(map(user_values.take_apart, values))
        self.has_taken_apart |= any(tag != "tuple" for tag, _ in pairs)
        return ["built", [tag for tag, _ in pairs], self._sequences([parts for _, parts in pairs])]

    def _mixed(self, values: Sequence[Any], keys: Sequence[Any], write: Any) -> list:
        groups = defaultdict(list)
        for key, value in zip(keys, values, strict=True):
            groups[key].append(value)
        codes = dict(zip(groups, itertools.count()))
        return [
            "mixed",
            self.column([codes[key] for key in keys]),
            [write(g) for g in groups.values()],
        ]

    def _sequences(self, values: Sequence[Sequence[Any]]) -> list:
        lengths = list(map(len, values))
        if len(set(lengths)) == 1 and 0 < lengths[0] < len(values):
            return ["zipped", [self.column(each) for each in zip(*values, strict=True)]]
        if sum(lengths) > max(len(values), _INLINE) * len(values):  # such as the columns of a table
            return ["each", list(map(self.column, values))]
        return ["tuples", self.column(lengths), self.column(list(itertools.chain(*values)))]

    def _shared(self, values: Sequence[Any]) -> list:
        ids, numbers = list(map(id, values)), self._numbers
        if new := {i: value for i, value in zip(ids, values, strict=True) if i not in numbers}:
            self._held.append(members := list(new.values()))
            self.batches.append(self._batch(members))
            numbers.update(zip(new, itertools.count(self._count)))
            self._count += len(new)
        return ["shared", self.column(list(map(numbers.__getitem__, ids)))]

    def _batch(self, values: list[Any]) -> list:
        if type(values[0]) is list:
            return ["lists", self._sequences(values)]
        return self._mixed(values, [(each.dtype, each.shape) for each in values], self._arrays)

    def _arrays(self, values: list[np.ndarray]) -> list:
        if values[0].dtype.kind not in "biuf":
            return self._taken_apart(values)
        return ["arrays", self._stored(np.array(values))]


def _fits(values: Sequence[int]) -> bool:
    return min(values) >= -(2**63) and max(values) < 2**63


class Unpacker:
    def __init__(self, batches: list[list], arrays: Mapping[str, np.ndarray]) -> None:
        self._batches, self._stores = iter(batches), arrays
        self._built: list[Any] = []

    def __call__(self, column: list) -> Any:
        return self.column(column)[0]

    def _stored(self, dtype: str, shape: list[int], first: int) -> np.ndarray:
        store = self._stores["floats" if np.dtype(dtype).kind == "f" else "integers"]
        return store[first : first + math.prod(shape)].astype(dtype).reshape(shape)

    def column(self, column: list) -> list[Any]:
        match column:
            case ["plain", values]:
                return values
            case ["repeated", one, count]:
                return self.column(one) * count
            case ["range", first, count]:
                return list(range(first, first + count))
            case ["numbers", place]:
                return self._stored(*place).tolist()
            case ["floats", place]:
                return list(self._stored(*place))
            case ["arrays", place]:
                block = self._stored(*place)
                if block.ndim > 1 and block[0].size <= _VIEW:
                    return list(block)
                return [np.array(each) for each in block]
            case ["timestamps", place, unit, zone]:
                times = pd.DatetimeIndex(self._stored(*place).view(f"M8[{unit}]"))
                return user_values.in_zone(times, zone).tolist()
            case ["mixed", codes, groups]:
                members = [iter(self.column(group)) for group in groups]
                return [next(members[code]) for code in self.column(codes)]
            case ["zipped", columns]:
                return list(zip(*map(self.column, columns), strict=True))
            case ["each", columns]:
                return [tuple(self.column(each)) for each in columns]
            case ["tuples", lengths, items]:
                flat = iter(self.column(items))
                return [tuple(itertools.islice(flat, length)) for length in self.column(lengths)]
            case ["lists", sequences]:
                return list(map(list, self.column(sequences)))
            case ["named", keys, items]:
                return [dict(zip(keys, each, strict=True)) for each in self.column(items)]
            case ["dicts", keys, items]:
                return list(map(dict, map(zip, self.column(keys), self.column(items))))
            case ["shared", numbers]:
                wanted = self.column(numbers)
                while len(self._built) <= max(wanted):
                    self._built += self.column(next(self._batches))
                return list(map(self._built.__getitem__, wanted))
            case ["built", tags, parts]:
                return list(map(self.built, tags, self.column(parts)))
        raise ValueError(f"The checkpoint holds an unknown kind of value, {column[0]!r}.")

    def built(self, tag: str, parts: tuple) -> Any:
        return parts if tag == "tuple" else user_values.BUILDERS[tag](*parts)
