"""Format 2: a graph of objects, written a column at a time, so that a long history costs little.

A column is [tag, ...] for a list of values. Objects that may be shared are written once, in
batches of one kind, and numbered in that order. Reading runs no code from the file.
"""

import itertools
import operator
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..transfer.prior import Prior
from . import user_values
from .codec import CLASSES, FIELDS, TAGS

_INLINE = 8  # so few values stand in the JSON itself
_NUMBERS = {bool: "bool", int: "int64", float: "float64"}
_VIEW = 64  # a larger array is copied, so that it does not keep the whole store alive


class Packer:
    def __init__(self, engine: Any) -> None:
        self.batches: list[list] = []
        self._engine, self._count = engine, 0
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
        kinds = list(map(type, values))
        if len(set(kinds)) > 1:
            return self._mixed(values, kinds, self.column)
        kind = kinds[0] if kinds else str
        if kind in _NUMBERS and len(values) > _INLINE and (kind is not int or _fits(values)):
            return ["numbers", self._stored(np.array(values, dtype=_NUMBERS[kind]))]
        if kind is type(None):
            return ["none", len(values)]
        if kind is str or kind in _NUMBERS:
            return ["plain", list(values)]
        if values[0] is self._engine:
            return ["engine", len(values)]
        if kind in TAGS or kind is list or kind is np.ndarray:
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
        pairs = [
            ("prior", [v.distribution, v.parameters])
            if type(v) is Prior
            else user_values.take_apart(v)
            for v in values
        ]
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
        kind = type(values[0])
        if kind is list:
            return ["lists", self._sequences(values)]
        if kind is np.ndarray:
            return self._mixed(values, [(each.dtype, each.shape) for each in values], self._arrays)
        fields = {n: self.column(list(map(operator.attrgetter(n), values))) for n in FIELDS[kind]}
        return ["objects", TAGS[kind], len(values), fields]

    def _arrays(self, values: list[np.ndarray]) -> list:
        if values[0].dtype.kind not in "biuf":
            return self._taken_apart(values)
        return ["arrays", self._stored(np.array(values))]


def _fits(values: Sequence[int]) -> bool:
    return min(values) >= -(2**63) and max(values) < 2**63


class Unpacker:
    def __init__(self, batches: list[list], arrays: dict[str, np.ndarray]) -> None:
        self.engine: Any = None
        self._batches, self._stores = iter(batches), arrays
        self._built: list[Any] = []

    def __call__(self, column: list) -> Any:
        return self.column(column)[0]

    def _stored(self, dtype: str, shape: list[int], first: int) -> np.ndarray:
        store = self._stores["floats" if np.dtype(dtype).kind == "f" else "integers"]
        return store[first : first + int(np.prod(shape))].astype(dtype).reshape(shape)

    def column(self, column: list) -> list[Any]:
        match column:
            case ["plain", values]:
                return values
            case ["none" | "engine" as tag, count]:
                return [self.engine if tag == "engine" else None] * count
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
            case ["objects", tag, count, fields]:
                return self._objects(CLASSES[tag], count, fields)
            case ["built", tags, parts]:
                return list(map(_built, tags, self.column(parts)))
        raise ValueError(f"The checkpoint holds an unknown kind of value, {column[0]!r}.")

    def _objects(self, kind: Any, count: int, fields: dict[str, list]) -> list[Any]:
        columns = [self.column(column) for column in fields.values()]
        if columns and list(fields) == list(FIELDS[kind][: len(fields)]):
            return list(map(kind, *columns))
        return [
            kind(**{n: c[at] for n, c in zip(fields, columns, strict=True)}) for at in range(count)
        ]


def _built(tag: str, parts: tuple) -> Any:
    if tag == "tuple":
        return parts
    return Prior(parts[0], **parts[1]) if tag == "prior" else user_values.BUILDERS[tag](*parts)
