"""Seasonal effects from the values so far, by medians, so that steps and spikes leave none."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from .calendar import Season

_CLEAR = 7.0  # squared standard errors, beyond which one slot counts on its own
_DENSE = 0.35  # the share of the slots' variance that must be more than noise, for all to count
_WILD = 2.5  # standard deviations


class Effects(NamedTuple):
    """Of one season, by slot."""

    means: np.ndarray
    doubts: np.ndarray
    """The variance to allow beyond the usual, where a slot has strayed from its mean."""
    error: float
    """Of one mean."""


class Seasonal(NamedTuple):
    effects: list[Effects]
    left_out: np.ndarray
    """Each value's effects as the other cycles give them, or NaN if none does."""
    doubts: list[np.ndarray]
    """Each season's, if no effect is used at all."""


def spread_of(values: np.ndarray) -> float:
    return float(1.4826 * np.median(np.abs(values))) if len(values) else np.inf


def _trend(values: np.ndarray, window: int, is_rough: bool) -> np.ndarray:
    """Over whole cycles, and along the usual slope at either end."""
    window = min(max(window, 3), len(values))
    lagged = values[window:] - values[:-window]
    slope, trends = np.median(lagged) / window if len(lagged) > window / 3 else 0.0, []
    for line in np.outer([0, slope] if slope else [0], np.arange(len(values))):
        rolling = pd.Series(values - line).rolling(window, center=True)
        middle = rolling.mean() if is_rough else rolling.median()
        trends.append(line + middle.bfill().ffill().to_numpy())
    # A step may pose as a slope, so that must fit better.
    level, sloping = (spread_of(values - trends[at]) for at in (0, -1))
    return trends[-1 if sloping < 0.99 * level else 0]


def _medians(values: np.ndarray, slots: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Of two middle values, the one nearer to 0: an effect must have been seen more than once."""
    ordered, firsts = np.append(values[np.lexsort([values, slots])], 0), counts.cumsum() - counts
    low, high = ordered[firsts + (counts - 1) // 2], ordered[firsts + counts // 2]
    return np.where(counts > 0, np.clip(0, low, high), 0)


def _fitted(season: Season, residuals: np.ndarray, slots: np.ndarray) -> tuple:
    """The effects, each value's with its own visit left out, and the doubts if they go unused."""
    visits = np.append(0, np.cumsum(slots[1:] != slots[:-1]))
    values = np.bincount(visits, residuals) / np.bincount(visits)
    slots = slots[np.append(True, visits[1:] != visits[:-1])]
    counts = np.bincount(slots, minlength=season.slots)
    others, middle = counts[slots] - 1, _medians(values, slots, counts)
    is_shared, around = others > 0, np.bincount(slots, values, season.slots)[slots] - values
    gaps = (values - around / np.maximum(others, 1)) * np.sqrt(others / (others + 1))
    noise = spread_of(gaps[is_shared]) if is_shared.sum() >= max(8, len(set(slots))) else np.inf
    # With many visits a median tells which are wild, and a mean would not.
    noise = min(noise, 1.5 * spread_of((values - middle[slots])[others > 3]))
    tame = np.clip(values, middle[slots] - _WILD * noise, middle[slots] + _WILD * noise)
    sums = np.bincount(slots, tame, season.slots)
    means, errors = sums / np.maximum(counts, 1), noise**2 / np.maximum(counts, 1)
    seen = counts > 1
    explained = np.mean(np.minimum(means**2, 30 * errors)[seen]) if noise < np.inf else 0.0
    dense = 1 - np.mean(errors[seen]) / explained if explained else 0.0
    dense = (
        dense if dense > max(_DENSE, 1 - 1 / (1 + 4 / np.sqrt(max(int(seen.sum()), 1)))) else 0.0
    )

    def shrunk(own: np.ndarray, count: np.ndarray) -> np.ndarray:
        alone = 1 - _CLEAR * noise**2 / np.maximum(count * own**2, 1e-300)
        return own * np.maximum(np.where(count > (not dense), alone, 0), dense)

    def doubts(left: np.ndarray) -> np.ndarray:
        sizes = _medians(np.abs(left), slots, counts)
        return np.maximum(
            2 * sizes**2 - 2 * _CLEAR * spread_of(left) ** 2 / counts.clip(1) ** 0.5, 0
        )

    with np.errstate(over="ignore"):
        means = shrunk(means, counts)
        left_out = shrunk((sums[slots] - tame) / np.maximum(others, 1), others + (not dense))
    left_out = np.where(is_shared | (not dense), left_out, np.nan)
    error = float(np.median(errors[seen]) ** 0.5) if noise < np.inf else spread_of(values)
    effects = Effects(means, doubts(np.nan_to_num(values - left_out)), error)
    return effects, left_out[visits], doubts(values)


def seasonal(
    values: np.ndarray, seasons: Sequence[Season], slots: Sequence[np.ndarray]
) -> Seasonal:
    """Each season is fitted to what the shorter ones leave."""
    result, rest = Seasonal([], np.zeros(len(values)), []), values
    for season, own in zip(seasons, slots, strict=True):
        length = round(season.length)
        if len(values) < min(length, 60 if season.slots < 52 or season.name != "year" else length):
            blank = np.zeros(season.slots)
            result.effects.append(Effects(blank, blank, 0.0))
            result.doubts.append(blank)
            continue
        means = np.zeros(season.slots)
        for is_rough in (True, False) if season is seasons[0] else (False,):
            residuals = rest - _trend(rest - means[own], length, is_rough)
            effects, left_out, doubts = _fitted(season, residuals, own)
            means = effects.means
        rest = rest - means[own]
        result.effects.append(effects)
        result.doubts.append(doubts)
        result.left_out[:] += left_out
    return result
