"""The effects that bear on a period: those of its seasons, and of the holidays that it covers."""

import datetime
import functools
import math
from typing import NamedTuple

import pandas as pd

from ..data.calendar import DAY, HOUR, WEEK
from ..data.clock import Clock
from ..data.period import Period
from ..families.seasonal import TrendAndSeason

_YEAR = 365.2425 * DAY
_MOST_SLOTS, _MOST_WAVES = 288, 10
_WIDE = 25.0  # one-step variances
_LONGEST_OPEN = 1440  # periods. Any longer cycle is too long to be deaf for

Key = tuple[str, int | str]
"""A block, whose effects share a prior; and a slot's number, or a wave's or a holiday's name."""


class Term(NamedTuple):
    key: Key
    loading: float = 1.0
    cycle: float = math.inf
    """In periods, for a season."""
    openness: float = 0.0
    """If it may be anything until it has been seen: its variance, beyond that of those seen."""
    is_alone: bool = False
    """Whether it bears on a single period in each cycle."""

    @property
    def is_holiday(self) -> bool:
        return self.cycle == math.inf

    @property
    def is_slot(self) -> bool:
        return isinstance(self.key[1], int)


class Season(NamedTuple):
    name: str
    length: float
    """In periods."""
    phase: float
    slots: int
    waves: int
    is_open: bool

    def terms(self) -> list[Term]:
        """A slot for each part of the cycle; and waves, by which a smooth one is soon learned."""
        angle, terms = 2 * math.pi * self.phase, []
        for k in range(1, self.waves + 1):
            block = f"{self.name}, octave {k.bit_length()}"
            terms.append(Term((block, f"sin {k}"), math.sin(k * angle) / k**2, self.length))
            terms.append(Term((block, f"cos {k}"), math.cos(k * angle) / k**2, self.length))
        if not self.slots:
            return terms
        slot, is_alone = int(self.phase * self.slots + 1e-6), self.length < 1.5 * self.slots
        return [
            Term((self.name, slot % self.slots), 1, self.length, _WIDE * self.is_open, is_alone),
            *terms,
        ]


def _season(name: str, length: float, phase: float, slots: float, is_open: bool) -> Season:
    slots = min(round(slots), _MOST_SLOTS)
    return Season(name, length, phase % 1, slots, min(slots // 6, _MOST_WAVES), is_open)


def _given(length: float, clock: Clock) -> Season:
    """One that spans a day or a week keeps to the wall clock, whatever hours are closed."""
    is_timed = length * clock.unit in (DAY, WEEK)
    place = round(clock.reading / clock.unit) if is_timed else clock.time
    return _season(f"{length:g} periods", length, place / length, length, length <= _LONGEST_OPEN)


def seasons_of(family: TrendAndSeason, period: Period) -> list[Season]:
    """Those that were given; or else the shortest that the dates allow for."""
    clock = period.clock
    assert clock is not None
    if not family._is_automatic:
        return [_given(length, clock) for length in family._lengths.tolist()]
    if clock.calendar is None or not clock.unit < 130 * DAY:
        return []
    week, reading = clock.calendar.per_week, clock.reading
    if clock.unit < 0.7 * DAY:
        return [_season("day", clock.calendar.per_day, reading / DAY, DAY / clock.unit, True)]
    if clock.unit <= 3 * DAY:
        return [_season("week", week, (reading // DAY + 3) / 7, 7, True)._replace(waves=0)]
    length = round(_YEAR / clock.unit, 2)
    return [_season(f"year of {length:g}", length, clock.time / length, length, False)]


def _date(reading: float) -> datetime.date:
    return datetime.date(1970, 1, 1) + datetime.timedelta(reading // DAY)


def _of_the_calendar(period: Period) -> tuple[list[Term], list[Term]]:
    """Beyond the shortest season: the terms of the week, and those of longer cycles."""
    clock = period.clock
    assert clock is not None and clock.calendar is not None
    week, date = clock.calendar.per_week, _date(clock.reading)
    day, hour = date.weekday(), int(clock.reading % DAY // HOUR)
    if clock.unit < 0.7 * DAY:
        terms = [Term(("week", day), 1, week)]
        terms += [Term(("hour of week", 24 * day + hour), 1, week, 0, True)] * (clock.unit >= HOUR)
        return terms + [Term(("weekend", hour), 1, week, 1.0)] * (day > 4), []
    year = _YEAR / WEEK * week
    slot = 31 if _date(clock.reading + DAY).day == 1 else date.day
    waves = Season("year", year, clock.reading / _YEAR, 0, _MOST_WAVES, False).terms()
    return [], [Term(("month", slot), 1, year / 12, 0, True), *waves]


def holidays_in(family: TrendAndSeason, period: Period) -> list[str]:
    if not family._holidays or not (clock := period.clock) or not clock.is_date:
        return []
    days = clock.days_covered(isinstance(period.label, pd.Period))
    return [family._holidays[day] for day in days if day in family._holidays]


@functools.lru_cache(maxsize=1024)
def terms_of(family: TrendAndSeason, period: Period) -> list[Term]:
    assert period.clock is not None
    unit, reading, terms = period.clock.unit, period.clock.reading, list[Term]()
    weekly, seasons = list[Term](), seasons_of(family, period)
    for season in seasons:
        is_week = season.name == "week" or season.length * unit == WEEK
        (weekly if is_week else terms).extend(season.terms())
    if seasons and family._is_automatic and unit <= 3 * DAY:
        own, longer = _of_the_calendar(period)
        weekly, terms = weekly + own, terms + longer
    if not (names := holidays_in(family, period)):
        return weekly + terms
    # A holiday stands in for its day of the week, as far as earlier ones bear that out.
    terms += [Term(("holidays", 0), len(names), openness=_WIDE)]
    terms += [
        Term(("holiday", name), names.count(name), math.inf, _WIDE, unit >= DAY)
        for name in sorted(set(names))
    ]
    if unit < DAY:
        return [*terms, Term(("on holidays", int(reading % DAY // HOUR)), openness=_WIDE)]
    return terms + [Term(("on holidays", "weekend"))] * (
        unit == DAY and _date(reading).weekday() > 4
    )
