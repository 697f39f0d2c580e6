"""A list of periods, or of their records, that a checkpoint decodes only as they are needed."""

from collections.abc import Callable, Iterable, Iterator, MutableSequence
from typing import Any, TypeVar

Item = TypeVar("Item")


class LazyList(MutableSequence[Item]):
    def __init__(self, positions: Iterable[int], fetch: Callable[[int], Item]) -> None:
        self.items: list[Any] = list(positions)
        """An item that has not been asked for is there as its position."""
        self._fetch = fetch

    def __len__(self) -> int:
        return len(self.items)

    def __getitem__(self, at: Any) -> Any:
        if isinstance(at, slice):
            return [self[each] for each in range(*at.indices(len(self.items)))]
        if type(item := self.items[at]) is int:
            item = self.items[at] = self._fetch(item)
        return item

    def __iter__(self) -> Iterator[Item]:
        return map(self.__getitem__, range(len(self.items)))

    def __setitem__(self, at: Any, item: Any) -> None:
        self.items[at] = item

    def __delitem__(self, at: int | slice) -> None:
        del self.items[at]

    def insert(self, at: int, item: Item) -> None:
        self.items.insert(at, item)

    def extend(self, items: Iterable[Item]) -> None:
        self.items += items

    def __copy__(self) -> "LazyList[Item]":
        return LazyList(self.items, self._fetch)

    def __reduce__(self) -> tuple:
        return list, (self[:],)
