"""A model compiled once, and its periods as blocks to score."""

import functools
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..data.period import Period
from .blocks import Block, chunks
from .likelihood import Likelihood
from .parameters import ParameterSpace
from .priors import Priors
from .surgery import depends_on
from .template import Template

_VALUES_PER_BLOCK = 4096


@dataclass(frozen=True, eq=False)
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

    @functools.cached_property
    def row_deterministics(self) -> set[str]:
        likelihood = self.likelihood
        inputs = {v for name, v in likelihood.covariates.items() if name in self.along_rows}
        inputs |= {v for o in likelihood.outcomes.values() for v in (o.value, o.rows)}
        return {n for n, graph in likelihood.deterministics.items() if depends_on([graph]) & inputs}

    def stack(self, periods: Sequence[Period]) -> list[dict[str, np.ndarray]]:
        """The periods' data in as few pieces as the model allows, each with a period axis."""
        shared = [name for name in self.example if name not in self.along_rows]
        alike: dict[tuple, list] = defaultdict(list)
        for period in periods:
            alike[tuple(period.data[name].tobytes() for name in shared)].append(period.data)
        if self.joins_rows and len(alike) <= max(1, len(periods) // 8):
            return [self._joined(members) for members in alike.values()]
        alike.clear()
        for period in periods:
            alike[tuple(period.data[name].shape for name in self.example)].append(period.data)
        return [
            {name: np.stack([data[name] for data in members]) for name in self.example}
            for members in alike.values()
        ]

    def _joined(self, members: list[dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
        return {
            name: np.concatenate([data[name] for data in members])[None]
            if name in self.along_rows
            else members[0][name][None]
            for name in self.example
        }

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
        if not self.joins_rows:
            return [data]
        count = min(int(work // _VALUES_PER_BLOCK) + 1, max(data[n].shape[1] for n in outcomes))
        split = {name: np.array_split(data[name], count, axis=1) for name in self.along_rows}
        return [data | {name: parts[i] for name, parts in split.items()} for i in range(count)]
