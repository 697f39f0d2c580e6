"""An incident as a whole: where it ends, how large it was, and whether the noise changed."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from ..data.labels import text_of
from ..data.period import Period
from ..errors import DataError, ModelError
from ..method.changes import origin_of
from ..posteriors.protocols import Draws, Posterior
from ..posteriors.randomness import Purpose
from . import impact
from .scales import Scales
from .view import View

Totals = dict[str, Any]
_AFTER = 30  # periods, which must bear out a return
_LEFT = 0.1  # the share of an incident's size that may remain once it is over
_DRAWS, _REPEATS, _VALUES = 40, 50, 2_000_000
_LOUDER = 1.3  # the least ratio of the noise that is worth a word


def firsts(view: View) -> list[int]:
    """The number of each incident's first change."""
    points = [change.point for change in view.state.changes]
    return [at for at, point in enumerate(points) if point.incident == point.start]


class Incident:
    """That of the change with this number."""

    def __init__(self, view: View, number: int, ci_prob: float, scales: Scales) -> None:
        self.view, self.ci_prob, self.scales = view, ci_prob, scales
        every = view.state.changes
        own = [at for at, c in enumerate(every) if c.point.incident == every[number].point.incident]
        self.first, self.last, self.changes = own[0], own[-1], [every[at] for at in own]
        self.point = self.changes[0].point
        self._next = every[self.last + 1].start if own[-1] + 1 < len(every) else len(view.records)
        self._origin = origin_of(every, self.first)

    @property
    def seems_false(self) -> bool:
        """Whether the monitor has since found that nothing moved."""
        return all(not each.groups and each.returns_to == self._origin for each in self.changes)

    @functools.cached_property
    def is_over(self) -> bool:
        """Whether the regime before it is back, and the data since are as that one foresaw."""
        start, end = self.changes[0].start, self.changes[-1].path[-1].position
        if end == start or self.changes[-1].returns_to != self._origin:
            return False
        if (table := self.simulated([], min(end + _AFTER, self._next))) is None:
            return False
        for _, own in table.groupby(level=1, sort=False):
            during, after = own["difference"][: end - start], own["difference"][end - start :]
            # The band of the first period holds no drift that could excuse a lasting gap.
            width = (own["most"] - own["least"]).dropna()[:1].sum()
            error = width / (2 * ndtri((1 + self.ci_prob) / 2)) / math.sqrt(max(after.count(), 1))
            if abs(after.mean()) > 3 * error + _LEFT * during.abs().mean():
                return False
        return True

    @property
    def stop(self) -> int:
        """The position at which it is over, or the next one starts."""
        return self.changes[-1].path[-1].position if self.is_over else self._next

    def simulated(self, by: Sequence[str], stop: int) -> pd.DataFrame | None:
        """None if the model cannot say what would have happened."""
        try:
            return impact.simulated(self.view, self.first, stop, by, self.ci_prob, self.scales)
        except (DataError, ModelError):
            return None

    @functools.cached_property
    def table(self) -> pd.DataFrame | None:
        return self.simulated([], self.stop)

    @functools.cached_property
    def totals(self) -> dict[str, Totals]:
        """By observed variable, in plain values."""
        if self.table is None:
            return {}
        return {
            str(name): self._totals_of(str(name), own)
            for name, own in self.table.groupby(level=1, sort=False)
        }

    def _totals_of(self, name: str, own: pd.DataFrame) -> Totals:
        last, labels = own.iloc[-1], own.index.get_level_values(0)
        observed, expected = own["observed"].sum(), own["expected"].sum()
        start, scale = self.changes[0].start, self.scales[name]
        earlier = [record.period.data for record in self.view.records[max(start - 100, 0) : start]]
        # A share means nothing for a variable that can be of either sign.
        values = [scale(data[name]) for data in earlier if name in data]
        is_signed = any((each < 0).any() for each in [*values, own["observed"], own["expected"]])
        numbers = {"observed": observed, "expected": expected}
        numbers |= {column: last[column] for column in ("cumulative", "lower", "upper")}
        numbers["relative"] = (
            observed / expected - 1 if expected > 0 and not is_signed else math.nan
        )
        numbers["spread"] = self._spread(name)
        return {
            "start": text_of(labels[0]),
            "end": text_of(labels[-1]),
            "periods": int(own["observed"].count()),
            "direction": "up" if last["lower"] > 0 else "down" if last["upper"] < 0 else "unclear",
            "is_amount": scale.is_amount,
        } | {key: float(value) if math.isfinite(value) else None for key, value in numbers.items()}

    def _spread(self, name: str) -> float:
        """The noise on one period's rows, over that before. NaN unless it is clearly not 1."""
        view, number = self.view, max(self.last - self.is_over, self.first)
        period, rng = view.records[self.changes[0].detected].period, view.rng(0, Purpose.IMPACT)
        sides = self.changes[0].before, view.sides_of(number)[1].posterior
        if not all(side.is_proper for side in sides) or not period.size:
            return math.nan
        replicates = [self.scales[name](_replicates(side, period, rng)[name]) for side in sides]
        with np.errstate(all="ignore"):
            before, after = (_noise(each) for each in replicates)
            low, ratio, high = np.quantile(after / before[:, None], [0.025, 0.5, 0.975])
            # The noise of counts and sizes goes with their level, and that is no news.
            is_size = all((each >= 0).all() for each in replicates)
            level = replicates[1].mean() / replicates[0].mean() if is_size else 1.0
        is_louder = low > 1 and ratio > _LOUDER * max(level, 1)
        is_quieter = high < 1 and ratio < min(level, 1) / _LOUDER
        return float(ratio) if is_louder or is_quieter else math.nan


def _replicates(posterior: Posterior, period: Period, rng: np.random.Generator) -> Draws:
    """Several at each of some draws, one draw after the other."""
    repeats = int(np.clip(_VALUES // (_DRAWS * period.size), 2, _REPEATS))
    draws = posterior.draws(rng)
    chosen = rng.choice(len(next(iter(draws.values()))), _DRAWS).repeat(repeats)
    return posterior.predict(period, {name: each[chosen] for name, each in draws.items()}, rng)


def _noise(replicates: np.ndarray) -> np.ndarray:
    """At each draw: the mean distance between two replicates of a value."""
    by_draw = replicates.reshape(_DRAWS, len(replicates) // _DRAWS, -1)
    return np.abs(np.diff(by_draw, axis=1)).mean(axis=(1, 2))
