"""The scale and the seasons that suit the values so far, and the filters that follow from them."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from ..data.clock import Clock
from ..data.period import Period
from ..families.seasonal import TrendAndSeason
from .calendar import Season, days_from_first_saturday, seasons_of
from .filters import NOISE, Filters
from .seasons import Effects, seasonal, spread_of

_REPLAYED, _MOST_VALUES = 160, 6000
_LOG_COST, _SEASON_COST = 1.0, 3.0  # nats
_LONGEST_MUTED = 1440  # periods
_TIED = 0.25  # the share of values that equal the one before, from which a median says too little


class SeasonalFit(NamedTuple):
    log_offset: float
    """Of the scale arcsinh(y / log_offset), which is the log except near 0. Infinite if linear."""
    seasons: tuple[Season, ...]
    effects: tuple[Effects, ...]
    holiday: float
    floor: float
    """The least one-step variance, as rounding and ties give it."""
    move: float
    """The usual size of a step from one value to the next."""
    within: float
    """The standard deviation of a period's rows around their mean."""

    def scaled(self, values: np.ndarray | float) -> np.ndarray:
        return (
            np.asarray(values)
            if self.log_offset == np.inf
            else np.arcsinh(values / self.log_offset)
        )

    def unscaled(self, values: np.ndarray) -> np.ndarray:
        return (
            values
            if self.log_offset == np.inf
            else self.log_offset * np.sinh(values.clip(-300, 300))
        )

    def jacobian(self, values: np.ndarray | float) -> np.ndarray:
        """The change in a value for a change of 1 on the scale."""
        return (
            np.ones_like(values) if self.log_offset == np.inf else np.hypot(values, self.log_offset)
        )

    def is_new(self, first: Clock, clock: Clock) -> bool:
        """In the first cycle of a short season, which may hold anything."""
        if not self.seasons or (shortest := self.seasons[0]).name == "year":
            return False
        cycles = (clock.time - first.time) / shortest.length
        if cycles < 1 or shortest.name != "time of day":
            return cycles < 1 and shortest.length <= _LONGEST_MUTED
        day, (daily, weekend, *_) = days_from_first_saturday(first, clock), self.effects
        if day == 0:  # what has no daily pattern is taken to have no weekly one
            return cycles < 2 or bool(daily.means.any())
        return day in (1, 2) and int(np.count_nonzero((weekend.means + weekend.doubts)[24:])) > 3

    def at(self, period: Period) -> tuple[float, float]:
        """The seasons' effect, and the variance to allow beyond the usual."""
        assert period.clock is not None
        place, effect, doubt = np.array([period.clock[:2]]).T, 0.0, 0.0
        for season, own in zip(self.seasons, self.effects, strict=True):
            if own.means.any() or own.doubts.any():
                [slot] = season.slots_of(*place)
                effect, doubt = effect + own.means[slot], max(doubt, own.doubts[slot])
        return effect, doubt


def value_of(period: Period) -> float:
    values = period.data["y"]
    return float(values[0] if len(values) == 1 else np.nanmean(values))


def history_of(last: Period) -> list[Period]:
    """Those with values. Outliers are among them, since one that recurs is a season."""
    periods, period = list[Period](), last
    while len(periods) < _MOST_VALUES:
        periods += [period] * bool(period.size)
        if period.earlier is None:
            break
        period = period.earlier
    return periods[::-1]


def _floor(values: np.ndarray, rest: np.ndarray, fit: SeasonalFit) -> float:
    """Half a step of any rounding, squared; or more, where most values are one and the same."""
    levels, middle = np.unique(values), np.median(values)
    is_tied = np.mean(values[1:] == values[:-1]) > _TIED
    quantum = float(not (values % 1).any())
    if len(levels) > 1 and (is_tied or len(levels) < len(values) / 4):
        quantum = max(
            quantum,
            np.diff(levels).min()
            * (len(levels) > 2 or np.abs(np.diff(values)).astype(bool).sum() > 2),
        )
    least = max(quantum / 2, 1e-14 * abs(middle), 1e-60) / fit.jacobian(middle)
    if len(levels) == 1 and not quantum:
        least = max(least, 1e-4 * abs(middle) / fit.jacobian(middle))
    sizes = np.sort(np.abs(np.diff(rest)))
    tame = np.minimum(sizes, sizes[-min(max(3, len(sizes) // 20), len(sizes))])
    return float(max(least**2, is_tied * np.mean(tame**2) / 2))


def _steps(rest: np.ndarray, floor: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each series: its first level, its first slope, and the variance of its first steps."""
    results = []
    for own, least in zip(rest, floor, strict=True):
        own = own[np.isfinite(own)][:25]
        steps = np.diff(own) if len(own) > 1 else np.zeros(1)
        gaps = steps - (slope := np.median(steps))
        variance = np.mean(np.minimum(gaps**2, (3 * spread_of(gaps)) ** 2))
        is_sure = slope**2 * len(steps) > 8 * variance
        results.append(
            (np.median(own[:3]) if len(own) else 0, slope * is_sure, max(variance, 2 * least[0]))
        )
    return tuple(np.array(results).T[..., None])


def _replayed(
    rest: np.ndarray, floor: np.ndarray, periods: Sequence[Period], jumps: Mapping[int, tuple]
) -> tuple[Filters, np.ndarray]:
    """With each value's log density, for each of these series."""
    filters, time, logs = Filters.first(*_steps(rest, floor)), periods[0].time, []
    pending = sorted((at for at in jumps if at > periods[0].position), reverse=True)
    for at, period in enumerate(periods):
        filters, value, time = (
            filters.ahead(max(period.time - time, 0)),
            rest[:, at, None],
            period.time,
        )
        while pending and pending[-1] <= period.position:
            filters = afresh(filters, jumps[pending.pop()], rest[:, at:], floor)
        weights = filters.weights
        filters, own = filters.updated(value, floor)
        logs.append((own, weights))
    every, weights = np.swapaxes(logs, 0, 1)
    return filters, logsumexp(every, axis=2, b=weights).T


def afresh(filters: Filters, names: tuple, coming: np.ndarray, floor: np.ndarray) -> Filters:
    """After a change of unknown size in these variables, before the values that are `coming`."""
    if "sigma" in names:
        is_enough = coming.shape[1] > 3
        filters = filters.rescaled(
            _steps(coming, floor)[2] / (1 + NOISE) if is_enough else filters.variance
        )
    level = np.nan_to_num(coming[:, :1] - filters.level) ** 2 + filters.variance
    return filters.jumped(25 * level * ("level" in names), level * ("slope" in names))


def fitted(
    family: TrendAndSeason, last: Period, jumps: Mapping[int, tuple]
) -> tuple[SeasonalFit, Filters]:
    """`jumps` names what changed at some positions. Every choice is by one-step predictions."""
    every = history_of(last)
    assert last.clock is not None and every[0].clock is not None
    periods = [p for p in every if not family._is_holiday(p)] or every
    values = np.array(list(map(value_of, periods)))
    places = np.array([period.clock[:2] for period in periods if period.clock]).T
    seasons = seasons_of(every[0].clock, last.clock, family._lengths.tolist(), family._is_automatic)
    seasons = seasons if np.isfinite(places).all() or not family._is_automatic else []
    slots, recent = [season.slots_of(*places) for season in seasons], slice(-_REPLAYED, None)
    rows = [p.data["y"] for p in periods[-32:] if p.size > 1]
    within = float(np.median([np.nanstd(each, ddof=1) for each in rows])) if rows else 0.0
    fits, rests, costs = [], [], []
    for log_offset in _log_offsets(family._scale, values):
        fit = SeasonalFit(log_offset, tuple(seasons), (), 0.0, 0.0, 0.0, within)
        scaled = fit.scaled(values)
        effects, left_out, doubts = seasonal(scaled, seasons, slots)
        unused = [
            Effects(0 * each, each, own.error) for each, own in zip(doubts, effects, strict=True)
        ]
        is_seasonal = any(each.means.any() for each in effects)
        for own, rest in [(unused, scaled), (effects, scaled - left_out)][: 1 + is_seasonal]:
            known = rest[recent][np.isfinite(rest[recent])]
            if len(known) > 1 or own is unused:
                floor, move = _floor(values[recent], known, fit), np.median(np.abs(np.diff(known)))
                fits.append(fit._replace(effects=tuple(own), floor=floor, move=float(move)))
                rests.append(rest[recent])
                costs.append(_LOG_COST * (log_offset < np.inf) + _SEASON_COST * (own is effects))
    table, floors = np.array(rests), np.array([[fit.floor] for fit in fits])
    filters, logs = _replayed(table, floors, periods[recent], jumps)
    logs -= np.log([fit.jacobian(values[recent]) for fit in fits])
    best = int(np.argmax(logs[:, np.isfinite(table).all(axis=0)].sum(axis=1) - costs))
    filters = Filters(*[each[best] for each in filters]).ahead(last.time - periods[-1].time)
    return fits[best]._replace(holiday=_holiday(fits[best], every, periods)), filters


def _log_offsets(scale: str, values: np.ndarray) -> list[float]:
    positive = values[values > 0]
    log_offset = positive.min() * (1 if (values == 0).any() else 1e-3) if len(positive) else 1.0
    may_grow = scale == "auto" and values.min() >= 0 and values.max() > 1.2 * values.min()
    return [log_offset] if scale == "log" else [np.inf, log_offset][: 1 + may_grow]


def _holiday(fit: SeasonalFit, every: Sequence[Period], ordinary: Sequence[Period]) -> float:
    """The usual gap between a holiday and the last ordinary value before it."""
    if len(every) == len(ordinary):
        return 0.0
    positions, before, gaps = {period.position for period in ordinary}, None, []
    for period, following in zip(every, [*every[1:], every[-1]], strict=True):
        if period.position not in positions and before is not None:
            gaps.append(fit.scaled(value_of(period)) - fit.at(period)[0] - before)
        elif following.position not in positions:
            before = fit.scaled(value_of(period)) - fit.at(period)[0]
    return float(np.median(gaps)) if gaps else 0.0
