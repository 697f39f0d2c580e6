"""A model compiled once, and its periods as blocks to score."""

import functools
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..data.period import Period
from .blocks import Block, chunks
from .equation import StateEquation
from .likelihood import Likelihood, Route
from .parameters import ParameterSpace
from .priors import Priors
from .surgery import depends_on
from .template import Template

_VALUES_PER_BLOCK = 4096
ALL_EARLIER_ROWS = 2**60
Data = dict[str, np.ndarray]


def blank_rows(like: np.ndarray, count: int) -> np.ndarray:
    return np.full((count, *like.shape[1:]), np.nan if like.dtype == float else 0, like.dtype)


@dataclass(eq=False)
class ModelGraph:
    template: Template
    space: ParameterSpace
    priors: Priors
    likelihood: Likelihood
    example: dict[str, np.ndarray]
    """The template's covariates and observed values."""
    along_rows: set[str]
    joins_rows: bool
    """Whether periods can be joined end to end without changing any row's likelihood."""
    carry: int = 0
    """The earlier rows that a period needs before its own. Only neighbours are then joined."""
    can_simulate: bool = True
    has_replicates: bool = True
    """Whether simulated periods are like real ones, and so can serve as the null."""
    equation: StateEquation | None = None

    def covariates_with_context(self, periods: Sequence[Period]) -> Data:
        """Those of consecutive periods, after the rows that they carry: blank for absent dates."""
        names = [name for name in self.likelihood.covariates if name in self.along_rows]
        earlier, count, period = list[Data](), 0, periods[0]
        while period.earlier and count < self.carry:
            own = [period.earlier.data]
            if period.absent and self.carry < ALL_EARLIER_ROWS:
                rows = min(period.absent * len(own[0][names[0]]), self.carry)
                own.insert(0, {name: blank_rows(own[0][name], rows) for name in names})
            earlier += own
            count, period = count + sum(len(each[names[0]]) for each in own), period.earlier
        parts, extra = [*earlier[::-1], *[p.data for p in periods]], max(count - self.carry, 0)
        data = {name: np.concatenate([part[name] for part in parts])[extra:] for name in names}
        return periods[0].data | data

    def frame(self, periods: Sequence[Period], fill: bool = True) -> tuple[Data, int]:
        """Consecutive periods as the graphs take them, and the number of rows added after theirs.

        Carried rows come first, unobserved. A run too short for the model's lags is made up with
        more such rows at its end, on which no earlier one depends.
        """
        if not self.carry:
            return periods[0].data, 0
        data = self.covariates_with_context(periods)
        series = self.along_rows.difference(self.likelihood.outcomes)
        rows, own = len(data[min(series)]), len(self.example[min(series)])
        added = max((self.carry + 1 if self.carry < ALL_EARLIER_ROWS else min(own, 32)) - rows, 0)
        for name in series:
            values = np.concatenate([data[name], self.example[name][np.arange(added) % own]])
            if fill and np.isnan(values).any():
                values = np.where(np.isnan(values), np.nanmean(self.example[name], axis=0), values)
            data[name] = values
        for name in self.likelihood.outcomes:
            seen = np.concatenate([period.data[name] for period in periods])
            length = rows + added - (own - len(self.example[name]))
            data[name] = np.full((length, *seen.shape[1:]), np.nan)
            data[name][max(length - added - len(seen), 0) : max(length - added, 0)] = seen
        return data, added

    def own_rows(self, values: np.ndarray, count: int, added: int) -> np.ndarray:
        """The last `count` rows of a frame's periods, from (draws, rows, ...)."""
        end = max(values.shape[1] - added, 0)
        return values[:, max(end - count, 0) : end] if self.carry else values

    @functools.cached_property
    def row_deterministics(self) -> set[str]:
        likelihood = self.likelihood
        inputs = {v for name, v in likelihood.covariates.items() if name in self.along_rows}
        inputs |= {v for o in likelihood.outcomes.values() for v in (o.value, o.rows)}
        return {n for n, graph in likelihood.deterministics.items() if depends_on([graph]) & inputs}

    def stack(self, periods: Sequence[Period]) -> list[dict[str, np.ndarray]]:
        """The periods' data in as few pieces as the model allows, each with a period axis."""
        shared = [name for name in self.example if name not in self.along_rows]
        groups: dict[tuple, list[Period]] = defaultdict(list)
        for period in periods:
            groups[tuple(period.data[name].tobytes() for name in shared)].append(period)
        if self.carry:
            parts = [self.frame(run)[0] for group in groups.values() for run in self._runs(group)]
        elif self.joins_rows and len(groups) <= max(1, len(periods) // 8):
            return [self._joined([period.data for period in group]) for group in groups.values()]
        else:
            parts = [period.data for period in periods]
        alike: dict[tuple, list] = defaultdict(list)
        for data in parts:
            alike[tuple(data[name].shape for name in self.example)].append(data)
        return [
            {name: np.stack([data[name] for data in members]) for name in self.example}
            for members in alike.values()
        ]

    def _runs(self, periods: list[Period]) -> list[list[Period]]:
        runs: list[list[Period]] = []
        for period in sorted(periods, key=lambda period: period.position):
            follows = runs and runs[-1][-1].position + 1 == period.position and not period.absent
            if not (self.joins_rows and follows):
                runs.append([])
            runs[-1].append(period)
        return runs

    def _joined(self, members: Sequence[Data]) -> dict[str, np.ndarray]:
        return {
            name: np.concatenate([data[name] for data in members])[None]
            if name in self.along_rows
            else members[0][name][None]
            for name in self.example
        }

    def end_to_end(self, parts: Sequence[Data]) -> Data | None:
        """All their rows as one table, if the model takes each row on its own."""
        if self.carry or not self.joins_rows or self.likelihood.route is Route.PYTENSOR:
            return None
        shared = [name for name in self.example if name not in self.along_rows]
        if any(not np.array_equal(data[n], parts[0][n]) for n in shared for data in parts[1:]):
            return None
        if any(len({len(data[name]) for name in self.along_rows}) > 1 for data in parts):
            return None
        return {name: values[0] for name, values in self._joined(parts).items()}

    def blocks(self, periods: Sequence[Period]) -> list[Block]:
        return [Block(self.likelihood, d) for data in self.stack(periods) for d in self._cut(data)]

    def _cut(self, data: dict[str, np.ndarray]) -> list[dict[str, np.ndarray]]:
        outcomes = self.likelihood.outcomes
        work = sum(
            data[name].size / getattr(o.rv.owner.op, "values_per_term", 1)
            for name, o in outcomes.items()
        )
        periods = len(data[next(iter(outcomes))])
        if work <= _VALUES_PER_BLOCK:
            return [data]
        if periods > 1:
            parts = chunks(periods, work / periods, _VALUES_PER_BLOCK)
            pieces = [{name: array[part] for name, array in data.items()} for part in parts]
            return [cut for piece in pieces for cut in self._cut(piece)]
        if self.carry or not self.joins_rows:
            return [data]
        count = min(int(work // _VALUES_PER_BLOCK) + 1, max(data[n].shape[1] for n in outcomes))
        split = {name: np.array_split(data[name], count, axis=1) for name in self.along_rows}
        return [data | {name: parts[i] for name, parts in split.items()} for i in range(count)]
