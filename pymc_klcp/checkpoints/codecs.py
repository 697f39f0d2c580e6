"""The ways in which objects become a document's plain values, and come back.

Each works on a whole column of values at once, so that a long history costs little.
"""

import itertools
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from .facts import Facts


class Codec:
    """For values that are plain already. Under any codec, None stays None."""

    def write(self, values: Sequence[Any], document: Any) -> list:
        return _where_given(self._write, values, document)

    def read(self, facts: Sequence[Any], document: Any) -> list:
        return _where_given(self._read, facts, document)

    def _write(self, values: list, document: Any) -> Iterable:
        return values

    def _read(self, facts: list, document: Any) -> Iterable:
        return facts


def _where_given(convert: Callable, values: Sequence[Any], document: Any) -> list:
    given = [each for each in values if each is not None]
    results = iter(convert(given, document) if given else ())
    return [None if each is None else next(results) for each in values]


class Each(Codec):
    """By a pair of functions of one value and the document."""

    def __init__(self, write: Callable[[Any, Any], Any], read: Callable[[Any, Any], Any]) -> None:
        self._there, self._back = write, read

    def _write(self, values: list, document: Any) -> Iterable:
        return [self._there(each, document) for each in values]

    def _read(self, facts: list, document: Any) -> Iterable:
        return [self._back(each, document) for each in facts]


class Many(Codec):
    """A tuple of like values."""

    def __init__(self, item: Codec) -> None:
        self._item = item

    @staticmethod
    def _regrouped(convert: Callable, groups: list, document: Any) -> Iterable:
        items = iter(convert(list(itertools.chain.from_iterable(groups)), document))
        return [tuple(itertools.islice(items, len(group))) for group in groups]

    def _write(self, values: list, document: Any) -> Iterable:
        return self._regrouped(self._item.write, values, document)

    def _read(self, facts: list, document: Any) -> Iterable:
        return self._regrouped(self._item.read, facts, document)


class Row(Codec):
    """An object that others share: its number in one of the document's tables."""

    def __init__(self, table: str) -> None:
        self._table = table

    def _write(self, values: list, document: Any) -> Iterable:
        return map(document.numbering(self._table).number, values)

    def _read(self, facts: list, document: Any) -> Iterable:
        return map(document.rows(self._table).__getitem__, facts)


class Record(Codec):
    """An object as a dict.

    `plain` lists the keys of plain values, as `key` or `key=attribute`. Each of the `others` has a
    codec, or an attribute and a codec. `build` takes them by attribute, and whatever `context`
    gives. A key that an older format lacks is left to its default.
    """

    def __init__(
        self,
        build: Callable[..., Any],
        plain: str = "",
        /,
        context: Callable[[Any], dict[str, Any]] = lambda document: {},
        **others: Codec | tuple[str, Codec],
    ) -> None:
        self._build, self._context = build, context
        pairs = [each.split("=") for each in plain.split()]
        self.keys = {pair[0]: (pair[-1], PLAIN) for pair in pairs}
        self.keys |= {key: e if isinstance(e, tuple) else (key, e) for key, e in others.items()}

    def columns(self, values: Sequence[Any], document: Any) -> dict[str, list]:
        return {
            key: codec.write(list(map(operator.attrgetter(attribute), values)), document)
            for key, (attribute, codec) in self.keys.items()
        }

    def from_columns(self, columns: Facts, document: Any) -> list:
        context, known = self._context(document), [key for key in self.keys if key in columns]
        names = [self.keys[key][0].rpartition(".")[2] for key in known]
        rows = zip(*[self.keys[key][1].read(columns[key], document) for key in known], strict=True)
        return [self._build(**context, **dict(zip(names, row, strict=True))) for row in rows]

    def _write(self, values: list, document: Any) -> Iterable:
        rows = zip(*self.columns(values, document).values(), strict=True)
        return [dict(zip(self.keys, row, strict=True)) for row in rows]

    def _read(self, facts: list, document: Any) -> Iterable:
        return self.from_columns({key: [e[key] for e in facts] for key in facts[0]}, document)


class Listed(Record):
    """The same as a tuple, in the order of its keys."""

    def _write(self, values: list, document: Any) -> Iterable:
        return zip(*self.columns(values, document).values(), strict=True)

    def _read(self, facts: list, document: Any) -> Iterable:
        columns = zip(self.keys, zip(*facts, strict=True), strict=True)
        return self.from_columns(dict(columns), document)


class Numbering(list):
    """Each object once, in the order in which they were first met."""

    def __init__(self) -> None:
        self._numbers: dict[int, int] = {}

    def number(self, value: Any) -> int:
        if (number := self._numbers.get(id(value))) is None:
            number = self._numbers[id(value)] = len(self)
            self.append(value)
        return number


PLAIN = Codec()
