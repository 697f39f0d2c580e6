"""The older periods of a checkpoint, in documents that are decoded only when they are needed."""

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any

from ..data.period import Period
from ..results.history import Record
from .columns import Bytes, unpacked
from .facts import VOLUME, Facts
from .keys import PERIODS


class _Earlier:
    """Stands for the last period of a volume, until a later one looks back on it."""

    def __init__(self, volume: "_Volume") -> None:
        self._volume = volume

    def __getattr__(self, name: str) -> Any:
        return getattr(self._volume.periods[-1], name)


class _Volume:
    def __init__(self, content: Bytes | Facts, previous: "_Volume | None") -> None:
        self._content, self._previous = content, previous
        self.first: int = previous.first + VOLUME if previous else 0

    @functools.cached_property
    def facts(self) -> Facts:
        return self._content if isinstance(self._content, dict) else unpacked(self._content)

    @functools.cached_property
    def periods(self) -> list[Period]:
        periods = PERIODS.from_columns(self.facts["periods"], None)
        earlier: Any = self._previous and _Earlier(self._previous)
        for position, period in enumerate(periods, self.first):
            period.position, period.earlier, earlier = position, earlier, period
        return periods


class SavedPeriods(Sequence[Period]):
    """All of a checkpoint's periods. The present is the last volume, and may be longer."""

    def __init__(self, past: Sequence[Bytes], present: Facts) -> None:
        self.volumes: list[_Volume] = []
        for content in (*past, present):
            self.volumes.append(_Volume(content, self.volumes[-1] if self.volumes else None))

    def __len__(self) -> int:
        return self.volumes[-1].first + len(self.volumes[-1].periods)

    def __getitem__(self, position: Any) -> Any:
        volume = self.volumes[min(position // VOLUME, len(self.volumes) - 1)]
        return volume.periods[position - volume.first]


class Past:
    """The closed volumes. A save copies those of which no record was asked for."""

    def __init__(
        self,
        contents: Sequence[Bytes],
        periods: SavedPeriods,
        present: Facts,
        records_of: Callable[[Facts, list[Period]], list[Record]],
    ) -> None:
        self.unread = dict(enumerate(contents))
        self.length, self.periods = len(contents) * VOLUME, periods
        self.greatest: tuple[Hashable, ...] = present["greatest"]
        self.opening = Period(
            present["opening"]["label"], 0, {}, 0, when=present["opening"]["time"]
        )
        self._records_of = records_of
        self._records: dict[int, list[Record]] = {}

    def record(self, position: int) -> Record:
        if (number := position // VOLUME) not in self._records:
            volume = self.periods.volumes[number]
            self._records[number] = self._records_of(volume.facts, volume.periods)
            self.unread.pop(number, None)
            vars(volume).pop("facts", None)
        return self._records[number][position % VOLUME]

    def may_hold(self, key: Any) -> bool:
        try:
            return not (self.greatest and key > self.greatest[0])
        except (TypeError, ValueError):
            return True
