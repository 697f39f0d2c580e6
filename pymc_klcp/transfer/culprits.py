"""Which variables, or elements of them, a change points to.

Near its peak the new data's log-likelihood is a parabola in the jumps of the elements, so any set
of them is weighed in closed form. Each jump's prior is about as wide as the jump. A vague prior
in the user's model therefore counts neither for nor against its variable.
"""

import math
from collections.abc import Callable, Container, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .maps import EVERYTHING, Cause

_ONE_VARIABLE, _EVERYTHING = 0.7, 0.1  # prior weights
_AS_A_WHOLE = 0.2
_UNSTEADY = 0.1
_CHOSEN_WIDTH = 1.0
"""Nats charged for fitting a prior's width to the data."""
LONE_WEIGHT = math.log(_ONE_VARIABLE) - _CHOSEN_WIDTH
"""The log weight of a model's only cause."""
_NARROWEST = 3.0  # a jump's variance, over that of its estimate
_MOST_PARTS = 12
_UNINFORMED = 1e-8


class Suspect(NamedTuple):
    score: float
    """The log of its prior weight and its evidence, on the scale of `log_predictive`."""
    cause: Cause
    evidence: Callable[[Sequence[Any], bool], float] | None = None
    """Of other periods, with the jump or without: given where trial fits would be slow."""


class Part(NamedTuple):
    variable: str
    element: int | None = None
    """A flat index, or None for the whole variable."""


Parts = frozenset[Part]


class Parabola(NamedTuple):
    """The log Bayes factor for jumps δ is pull · δ - δ · information · δ / 2."""

    pull: np.ndarray
    information: np.ndarray

    def after(self, columns: np.ndarray) -> tuple[float, float, "Parabola"]:
        """Let these elements jump: the gain, the variance of each jump, and what is left."""
        if len(columns) == 1:
            return self._after_one(int(columns[0]))
        values, axes = np.linalg.eigh(self.information[np.ix_(columns, columns)])
        is_seen = values > max(1e-9 * values[-1], 0)
        if not is_seen.any():
            return 0.0, 0.0, self
        values, axes = values[is_seen], axes[:, is_seen]
        squares = (self.pull[columns] @ axes) ** 2 / values
        widest = max(((squares - 1) / values).max(), _NARROWEST / values[-1])
        narrowest = widest if len(values) == 1 else _NARROWEST / values[-1]
        variances = (
            np.geomspace(narrowest, widest, 40) if narrowest < widest else np.array([widest])
        )
        ratios = variances[:, None] * values
        gains = (squares * ratios / (1 + ratios) - np.log1p(ratios)).sum(axis=1) / 2
        best = int(gains.argmax())
        reach = self.information[:, columns] @ axes
        shrunk = reach * (variances[best] / (1 + ratios[best]))
        left = Parabola(
            self.pull - shrunk @ (self.pull[columns] @ axes), self.information - shrunk @ reach.T
        )
        return float(gains[best]), float(variances[best]), left

    def _after_one(self, column: int) -> tuple[float, float, "Parabola"]:
        reach, pull = self.information[:, column], float(self.pull[column])
        if not (value := float(reach[column])) > 0:
            return 0.0, 0.0, self
        square = pull * pull / value
        ratio = max(square - 1, _NARROWEST)
        shrunk = reach * (ratio / value / (1 + ratio))
        left = Parabola(self.pull - shrunk * pull, self.information - shrunk[:, None] * reach)
        return (square * ratio / (1 + ratio) - math.log1p(ratio)) / 2, ratio / value, left


def steady_ones(curvatures: np.ndarray) -> np.ndarray:
    """The elements that bear on all periods most evenly, as an intercept does.

    `curvatures` is the information on each of (ordinary periods, elements).
    """
    if curvatures.shape[1] == 1:
        return np.ones(1, dtype=bool)
    roots = np.sqrt(np.abs(np.nan_to_num(curvatures, posinf=0, neginf=0)))
    means = roots.mean(axis=0)
    variation = np.where(means > 0, roots.std(axis=0) / np.maximum(means, 1e-300), np.inf)
    return variation <= variation.min(initial=np.inf) + 0.15


class Lineup:
    """The elements of a model, and the prior weight of each set of them.

    A few periods cannot tell a step in the level from one in a seasonal term, so the weights decide
    then. They favour a steady element, and one on which the new periods bear as much as usual.
    `exposure` is their information on each element, over the old posterior's. The elements
    of `tied` variables cannot move on their own.
    """

    def __init__(
        self,
        sizes: Mapping[str, int],
        is_scale: np.ndarray,
        exposure: np.ndarray,
        curvatures: np.ndarray,
        tied: Container[str] = (),
    ) -> None:
        edges = np.cumsum([0, *sizes.values()])
        self._columns = {name: np.arange(*edges[at : at + 2]) for at, name in enumerate(sizes)}
        self.parts = [
            Part(name, index if size > 1 and name not in tied else None)
            for name, size in sizes.items()
            for index in range(size)
        ]
        """One for each element."""
        self.is_scale, self._is_steady = is_scale, np.ones(len(is_scale), dtype=bool)
        self._is_steady[~is_scale] = steady_ones(curvatures[:, ~is_scale])
        usual = max(exposure[~is_scale].mean() if not is_scale.all() else 0, 1e-300)
        self.is_informed = exposure > _UNINFORMED * np.where(is_scale, 1, min(usual, 1))
        with np.errstate(divide="ignore"):
            self._log_exposure = np.where(is_scale, 0, np.log(np.minimum(exposure / usual, 1)) / 2)
        informed = [name for name, own in self._columns.items() if self.is_informed[own].any()]
        self._log_weights: dict[Parts, float] = {}
        self.everything: Parts = frozenset(map(Part, informed))

    def columns(self, part: Part) -> np.ndarray:
        own = self._columns[part.variable]
        return own[self.is_informed[own]] if part.element is None else own[[part.element]]

    def log_weight(self, parts: Parts) -> float:
        if parts not in self._log_weights:
            self._log_weights[parts] = self._log_weight(parts)
        return self._log_weights[parts]

    def _log_weight(self, parts: Parts) -> float:
        total = -_CHOSEN_WIDTH * len(parts)
        if parts == self.everything and self.is_informed.sum() == 1:
            return LONE_WEIGHT
        locations = [p for p in parts if not self.is_scale[self.columns(p)].all()]
        if locations and not any(self._is_steady[self.columns(p)].all() for p in locations):
            total += math.log(_UNSTEADY)
        if parts == self.everything:
            return total + math.log(_EVERYTHING)
        for part in parts:
            own = self._columns[part.variable]
            share = 1.0 if len(own) == 1 else _AS_A_WHOLE
            if part.element is not None:
                # An intercept among the coefficients counts as a variable in its own right.
                peers = (
                    self._is_steady[own].sum() if self._is_steady[own[part.element]] else len(own)
                )
                share = (1 - _AS_A_WHOLE) / peers
            total += math.log(_ONE_VARIABLE * share / len(self.everything))
            total += self._log_exposure[self.columns(part)].max()
        return total

    def _in_order(self, parts: Parts) -> Sequence[Part]:
        return sorted(parts, key=lambda part: self.columns(part)[0])

    def weigh(self, parts: Parts, parabola: Parabola) -> tuple[float, np.ndarray, Parabola]:
        """The log Bayes factor, the variance of each element's jump, and what is left.

        The strongest part goes first, or a weak one would take a width to suit another's jump.
        """
        total, variances = 0.0, np.zeros(len(self.parts))
        remaining = [self.columns(part) for part in self._in_order(parts)]
        while remaining:
            tried = [parabola.after(columns) for columns in remaining]
            best = max(range(len(tried)), key=lambda at: tried[at][0])
            gain, variances[remaining.pop(best)], parabola = tried[best]
            total += gain
        return total, variances, parabola

    def likeliest(self, parabola: Parabola) -> Parts:
        # A whole variable explains two jumps better than either element does, so it hides them.
        has_elements = any(part.element is not None for part in self.parts)
        climbs = [self._climb(parabola, whole) for whole in (True, False)[: 1 + has_elements]]
        return max(climbs, key=lambda climb: climb[0])[1]

    def _climb(self, parabola: Parabola, may_merge: bool) -> tuple[float, Parts]:
        """Add, merge or drop one part at a time, for as long as that helps."""
        parts: Parts = frozenset()
        best, left = -math.inf, parabola
        for _ in range(_MOST_PARTS):
            options = [each for each in self._neighbours(parts, left) if each]
            options = [each for each in options if may_merge or each.issubset(self.parts)]
            weighed = [self.weigh(each, parabola) for each in options]
            scores = [w[0] + self.log_weight(o) for o, w in zip(options, weighed, strict=True)]
            if not scores or not max(scores) > best:
                break
            at = int(np.argmax(scores))
            best, parts, left = scores[at], options[at], weighed[at][2]
        return best, parts

    def _neighbours(self, parts: Parts, left: Parabola) -> list[Parts]:
        squares = left.pull**2 / np.maximum(np.diag(left.information), 1e-300)
        promise = squares / 2 + self._log_exposure - math.log(_UNSTEADY) * self._is_steady
        options = [parts - {part} for part in self._in_order(parts)]
        for whole in self._in_order(self.everything - parts):
            options.append(frozenset(p for p in parts if p.variable != whole.variable) | {whole})
            free = [at for at in self.columns(whole) if self.parts[at] not in parts]
            if len(self._columns[whole.variable]) > 1 and free:
                options.append(parts | {self.parts[max(free, key=promise.__getitem__)]})
        return options

    def cause(self, parts: Parts) -> Cause:
        if parts == self.everything:
            return EVERYTHING
        ordered = self._in_order(parts)
        return Cause(
            tuple(part.variable for part in ordered if part.element is None),
            tuple((part.variable, part.element) for part in ordered if part.element is not None),
        )
