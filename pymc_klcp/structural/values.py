"""The kind of value that a series holds: the scale on which it adds up, and its bounds."""

from collections.abc import Iterator
from itertools import islice, takewhile
from typing import Any, NamedTuple

import numpy as np

from ..data.clock import walk_back
from ..data.period import Period

_RECENT = 512  # values
_TRIED = {0.0: 1.2, 0.5: 4.0}  # powers, with the range of values from which they differ enough
_LARGEST_LOG = 300.0


class Scale(NamedTuple):
    power: float
    """Of Box and Cox, with the sign kept: 1, a half, or 0 for the log."""
    offset: float
    resolution: float
    """No error counts as smaller than this, in the series' own units."""

    def scaled(self, values: Any) -> Any:
        if self.power == 1:
            return values
        logs = np.log1p(np.abs(values) / self.offset)
        return np.sign(values) * (np.expm1(self.power * logs) / self.power if self.power else logs)

    def unscaled(self, values: Any) -> Any:
        if self.power == 1:
            return values
        sizes = np.abs(values)
        logs = np.log1p(self.power * sizes) / self.power if self.power else sizes
        return np.sign(values) * self.offset * np.expm1(np.minimum(logs, _LARGEST_LOG))

    def jacobian(self, values: Any) -> Any:
        """The change in a value for a change of 1 on the scale."""
        if self.power == 1:
            return np.ones_like(values)
        return self.offset * (1 + np.abs(values) / self.offset) ** (1 - self.power)


def scales_for(name: str, values: np.ndarray) -> list[Scale]:
    is_whole, positive = not (values % 1).any(), values[values > 0]
    size = float(np.median(np.abs(values))) or 1e-40
    resolution = 0.5 if is_whole else size * (1e-14 if np.ptp(values) else 1e-4)
    levels = np.unique(values)
    if len(levels) < 0.8 * len(values) and np.count_nonzero(np.diff(values)) > 2:  # it is rounded
        resolution = max(resolution, np.diff(levels).min() / 2)
    offset = float(positive.min()) * (1 if (values == 0).any() else 1e-3) if len(positive) else 1.0
    powers = [0.0 if name == "log" else 1.0]
    if name == "auto" and values.min() >= 0:
        powers += [power for power, ratio in _TRIED.items() if values.max() > ratio * values.min()]
    return [Scale(power, offset, resolution) for power in powers]


def value_of(period: Period) -> float:
    values = period.data["y"]
    return float(values[0] if len(values) == 1 else np.nanmean(values))


def back_from(period: Period | None) -> Iterator[Period]:
    """Those that hold values, from the latest."""
    return (each for each in walk_back(period) if each.size)


def since(position: int, last: Period | None) -> list[Period]:
    """Those from this position on, in order."""
    return list(takewhile(lambda each: each.position >= position, back_from(last)))[::-1]


class Kind(NamedTuple):
    """What recent values show of those to come."""

    least: float
    most: float
    highest: float
    is_whole: bool
    within: float
    """The standard deviation of a period's rows around their mean."""

    @classmethod
    def up_to(cls, last: Period) -> "Kind":
        each = [period.data["y"] for period in islice(back_from(last), _RECENT)]
        values = np.concatenate(each)
        values = values[~np.isnan(values)]
        low, high, is_whole = values.min(), values.max(), not (values % 1).any()
        # Many series lie under 100 by chance. A percentage keeps coming close to it.
        is_close = 100 - np.quantile(values, 0.9) <= 3 * np.median(np.abs(np.diff(values)))
        is_percentage = is_close and (high == 100 or (high < 100 and not is_whole))
        most = 1 if high <= 1 and not is_whole else 100 if is_percentage else np.inf
        spreads = [np.nanstd(own, ddof=1) for own in each[:32] if np.isfinite(own).sum() > 1]
        least, most = (0, most) if low >= 0 else (-np.inf, np.inf)
        return cls(least, most, high, is_whole, float(np.median(spreads)) if spreads else 0.0)

    def unscaled(self, scale: Scale, draws: np.ndarray) -> np.ndarray:
        """Above all that was seen, a curved scale flattens: its tail would have no mean."""
        if scale.power == 1:
            return draws
        knee = max(self.highest, 2 * scale.unscaled(np.median(draws)), scale.offset)
        excess = np.maximum(draws - scale.scaled(knee), 0)
        return scale.unscaled(draws - excess) + knee * np.log1p(
            excess * scale.jacobian(knee) / knee
        )

    def kept(self, values: np.ndarray) -> np.ndarray:
        return (values.round() if self.is_whole else values).clip(self.least, self.most)
