"""Which variables, or elements of them, a change points to, and the prior weight of each set.

Near its peak the new data's log-likelihood is quadratic in the jumps of the elements, so a search
over sets of them is in closed form. Each jump's prior is about as wide as the jump. A vague prior
in the user's model therefore counts neither for nor against its variable.
"""

import math
from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..transfer.maps import TOGETHER, Jump, Reset

_ONE_VARIABLE, _EVERYTHING = 0.7, 0.1  # prior weights
_AS_A_WHOLE = 0.2
_UNSTEADY, _BEND = 0.1, 0.3
_APART = 0.3  # the share of an effect that the level cannot mimic
_SCALE_ALONE = 0.5  # a level that is wrongly kept stays wrong, where a wide one soon narrows
FITTED = 0.7
"""Nats charged for fitting a prior's width or centre to the data."""
LONE_WEIGHT = math.log(_ONE_VARIABLE) - FITTED
"""The log weight of a model's only cause."""
_NARROWEST = 3.0  # a jump's variance, over that of its estimate
_WIDTH = 2.0  # a jump's standard deviation over its size, so that the estimate is hardly shrunk
_UNLIKELY, _FAR = 2.0, 5.0  # prior standard deviations
KNOWN = 0.025
"""A prior this tight on a log scale declares that scale to be known."""
_MOST_PARTS = 12
_UNINFORMED = 1e-8
_GRID = np.linspace(0, 1, 40)
_REMEMBERED = 2**22  # numbers


class Part(NamedTuple):
    variable: str
    element: int | None = None
    """A flat index, `TOGETHER`, or None for each element by its own step."""


Parts = frozenset[Part]


@dataclass(frozen=True, eq=False)
class BayesFactor:
    """The log Bayes factor for jumps δ is score · δ - δ · information · δ / 2."""

    score: np.ndarray
    information: np.ndarray

    def _seen(self, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        block = self.information[columns][:, columns]
        values, axes = np.linalg.eigh(block) if len(columns) > 1 else (block[0], np.ones((1, 1)))
        is_seen = values > max(1e-9 * values[-1], 1e-100)
        return values[is_seen], axes[:, is_seen]

    def gain(self, columns: np.ndarray) -> tuple[float, float]:
        """From letting these elements jump; and the variance of each jump that gives it."""
        values, axes = self._seen(columns)
        if not len(values):
            return 0.0, 0.0
        squares, least = (self.score[columns] @ axes) ** 2 / values, _NARROWEST / values[-1]
        widest = max(((squares - 1) / values).max(), least)
        variances = least * (widest / least) ** _GRID if len(values) > 1 else np.array([widest])
        ratios = variances[:, None] * values
        gains = (squares * ratios / (1 + ratios) - np.log1p(ratios)).sum(axis=1) / 2
        return float(gains[best := gains.argmax()]), float(variances[best])

    def after(self, columns: np.ndarray, variance: float) -> "BayesFactor":
        """What is left for other elements to explain."""
        values, axes = self._seen(columns)
        loadings = self.information[:, columns] @ axes
        shrunk = loadings * (variance / (1 + variance * values))
        return BayesFactor(
            self.score - shrunk @ (self.score[columns] @ axes),
            self.information - shrunk @ loadings.T,
        )


def jump_sd(estimate: float, variance: float) -> float:
    """For one element, from its estimate and the variance of that."""
    return _WIDTH * math.sqrt(max(estimate**2 - variance, _NARROWEST * variance))


def excess(old: float, step: float, low: float, centre: float, high: float) -> float:
    """How many prior standard deviations out a step ends, if that is further out than it began."""
    before, after = (
        (value - centre) / ((high if value > centre else low) - centre or math.inf)
        for value in (old, old + step)
    )
    return after if after > before + 1 else 0.0


def weighed(
    log_weight: float,
    whole: tuple[str, ...],
    jumps: Sequence[Jump],
    excesses: Sequence[float],
    is_level: Sequence[bool],
) -> Reset:
    """A user's prior is knowledge, so leaving it costs. Only a level is free to go anywhere."""
    beyond: dict[str, None] = {}
    for jump, far, is_free in zip(jumps, excesses, is_level, strict=True):
        log_weight -= 0.0 if is_free else 2 * math.log(max(far / _UNLIKELY, 1))
        beyond |= {jump.variable: None} if far > _FAR else {}
    return Reset(
        "jump",
        log_weight,
        forget=whole,
        jumps=tuple(jumps),
        is_level=all(is_level),
        beyond_prior=tuple(beyond),
    )


def steady_ones(information: np.ndarray) -> np.ndarray:
    """The elements that bear on all periods most evenly, as an intercept does.

    `information` is as (ordinary periods, elements).
    """
    roots = np.sqrt(np.abs(np.nan_to_num(information, posinf=0, neginf=0)))
    means = roots.mean(axis=0)
    variation = np.where(means > 0, roots.std(axis=0) / np.maximum(means, 1e-300), np.inf)
    return variation <= variation.min(initial=np.inf) + 0.15


def trending_ones(information: np.ndarray, is_level: np.ndarray, times: np.ndarray) -> np.ndarray:
    """The elements whose covariate is time itself, so that their information is quadratic in it."""
    if len(set(times)) < 6:
        return np.zeros(len(is_level), dtype=bool)
    ratios = information[1:] / np.maximum(information[1:, is_level].sum(axis=1)[:, None], 1e-300)
    powers = np.vander((times - times.mean()) / times.std(), 3)
    errors = ratios - powers @ np.linalg.lstsq(powers, ratios)[0]
    return errors.std(axis=0) < 0.05 * ratios.std(axis=0)


class Elements:
    """The elements of a model, and the prior weight of each set of them.

    A few periods cannot tell a step in the level from one in a seasonal term, so the weights decide
    then. They favour a steady element, and one on which the new periods bear as much as usual.

    `information` is that of one value on each element: a row for the new periods, then one for each
    of some ordinary ones at these `times`. `means` and `variances` are the old posterior's.
    `priors` holds the own prior's median, between values one standard deviation to either side.
    The elements of `tied` variables cannot move on their own. After all the elements comes one
    more for each of the `vectors`, which moves all of its own `TOGETHER`.
    """

    def __init__(
        self,
        sizes: Mapping[str, int],
        is_scale: np.ndarray,
        information: np.ndarray,
        times: np.ndarray,
        means: np.ndarray,
        variances: np.ndarray,
        priors: np.ndarray,
        tied: Container[str] = (),
        is_one_period: bool = False,
        vectors: Sequence[str] = (),
    ) -> None:
        self._is_one_period = is_one_period
        edges = np.cumsum([0, *sizes.values()])
        self._columns = {name: np.arange(*edges[at : at + 2]) for at, name in enumerate(sizes)}
        self._names = [(name, index) for name, size in sizes.items() for index in range(size)]
        self.parts = [
            Part(name, index if sizes[name] > 1 and name not in tied else None)
            for name, index in self._names
        ]
        """One for each element."""
        self._together = {name: edges[-1] + at for at, name in enumerate(vectors)}
        self._names += [(name, TOGETHER) for name in vectors]
        self.parts += [Part(name, TOGETHER) for name in vectors]
        self._means, self._priors = means, priors
        self.units = np.maximum((priors[2] - priors[0]) / 2, 1e-150)
        """Those of a `BayesFactor`, in which the elements of a variable jump alike."""
        self.is_scale, self.is_level = is_scale, np.zeros(len(is_scale), dtype=bool)
        is_single = np.arange(len(is_scale)) < edges[-1]
        self.is_level[~is_scale & is_single] = steady_ones(information[1:, ~is_scale & is_single])
        is_even = np.zeros(len(is_scale), dtype=bool)
        is_even[~is_scale] = steady_ones(information[1:, ~is_scale])
        for name, at in self._together.items():
            own, typical = self._columns[name], information[1:].mean(axis=0)
            is_contrast = typical[at] <= _UNINFORMED * typical[own].sum()
            # Under a zero sum, a month that no ordinary period shows bears on all the rest evenly.
            self.is_level[own] &= self.is_level[own].all() or not is_contrast
            self.is_level[at] = is_even[at] and self.is_level[own].any() and not is_contrast
        self.is_trend = ~(is_scale | self.is_level) & trending_ones(
            information, self.is_level, times
        )
        self._is_cyclic = ~(is_scale | self.is_level | self.is_trend)
        self._new, self._usual = information[0], information[1:].mean(axis=0)
        exposure = self._new * variances
        locations = exposure[~is_scale & is_single]
        usual = max(float(locations.mean()) if len(locations) else 0, 1e-300)
        self.is_informed = exposure > _UNINFORMED * np.where(is_scale, 1e-4, min(usual, 1))
        self.is_informed &= ~(is_scale & (self.units < KNOWN)) & (is_single | self.is_level)
        with np.errstate(divide="ignore"):
            self._log_exposure = np.where(is_scale, 0, np.log(np.minimum(exposure / usual, 1)) / 2)
        informed = [name for name, own in self._columns.items() if self.is_informed[own].any()]
        self.everything: Parts = frozenset(map(Part, informed))
        # The sets that a search tries differ in one part, and so share most of their arithmetic.
        self._gains: dict[tuple[BayesFactor, Part], tuple[float, float]] = {}
        self._lefts: dict[tuple[BayesFactor, Part], BayesFactor] = {}
        self._log_weights: dict[Parts, float] = {}

    def columns(self, part: Part) -> np.ndarray:
        if part.element == TOGETHER:
            return np.array([self._together[part.variable]])
        own = self._columns[part.variable]
        return own[self.is_informed[own]] if part.element is None else own[[part.element]]

    def among(self, parts: Parts, allowed: np.ndarray) -> Parts:
        return frozenset(part for part in parts if allowed[self.columns(part)].all())

    def log_weight(self, parts: Parts) -> float:
        if parts not in self._log_weights:
            self._log_weights[parts] = self._log_weight(parts)
        return self._log_weights[parts]

    def _log_weight(self, parts: Parts) -> float:
        total, scales = -FITTED * len(parts), self.among(parts, self.is_scale)
        if parts == self.everything and self.is_informed.sum() == 1:
            return LONE_WEIGHT
        if (trends := self.among(parts, self.is_trend)) and self.among(parts, self.is_level):
            return self.log_weight(parts - trends) + len(trends) * (math.log(_BEND) - FITTED)
        if parts - scales != self.among(parts, self.is_level):
            total += math.log(_UNSTEADY)
        if parts == self.everything:
            return total + math.log(_EVERYTHING)
        for part in parts:
            own = self._columns[part.variable]
            share = 1.0 if len(own) == 1 else _AS_A_WHOLE
            if part.element not in (None, TOGETHER):
                # An intercept among the coefficients counts as a variable in its own right.
                peers = self.is_level[own].sum() if self.is_level[own[part.element]] else len(own)
                share = (1 - _AS_A_WHOLE) / peers
            total += math.log(_ONE_VARIABLE * share / len(self.everything))
            total += self._log_exposure[self.columns(part)].max()
        return float(total + math.log(_SCALE_ALONE) * (parts == scales))

    def _in_order(self, parts: Parts) -> Sequence[Part]:
        return sorted(parts, key=lambda part: self.columns(part)[0])

    def weigh(self, parts: Parts, quadratic: BayesFactor) -> tuple[float, np.ndarray, BayesFactor]:
        """The log Bayes factor, the variance of each element's jump, and what is left.

        The strongest part goes first, or a weak one would take a width to suit another's jump.
        """
        total, variances = 0.0, np.zeros(len(self.parts))
        remaining, gains, lefts = list(self._in_order(parts)), self._gains, self._lefts
        if len(lefts) * quadratic.information.size > _REMEMBERED:
            gains.clear()
            lefts.clear()
        while remaining:
            for part in remaining:
                if (quadratic, part) not in gains:
                    gains[quadratic, part] = quadratic.gain(self.columns(part))
            tried = [gains[quadratic, part] for part in remaining]
            best = max(range(len(tried)), key=lambda at: tried[at][0])
            (gain, variance), columns = tried[best], self.columns(part := remaining.pop(best))
            if (quadratic, part) not in lefts:
                lefts[quadratic, part] = quadratic.after(columns, variance)
            total, variances[columns], quadratic = total + gain, variance, lefts[quadratic, part]
        return total, variances, quadratic

    def steps(self, parts: Parts, quadratic: BayesFactor) -> tuple[np.ndarray, np.ndarray]:
        """For each element, the standard deviation of its jump and the estimate of that jump."""
        sds = _WIDTH * np.sqrt(self.weigh(parts, quadratic)[1])
        matrix = np.eye(len(sds)) + quadratic.information * np.outer(sds, sds)
        estimates = sds * np.linalg.lstsq(matrix, sds * quadratic.score)[0]
        if self.is_trend[moved := sds > 0].any():
            # A bend is two large jumps that cancel, so neither has a width of its own to go by.
            matrix = quadratic.information[moved][:, moved]
            estimates[moved] = np.linalg.lstsq(matrix, quadratic.score[moved])[0]
            sds = np.maximum(sds, _WIDTH * np.abs(estimates))
        return sds * self.units, estimates * self.units

    def joined(self, first: Parts, second: Parts) -> Parts:
        wholes = {part.variable for part in first | second if part.element is None}
        return frozenset(p for p in first | second if p.element is None or p.variable not in wholes)

    def bend(self, levels: Parts) -> Parts:
        """With the trends too, if the model has any."""
        trends = np.flatnonzero(self.is_trend & self.is_informed)
        return self.joined(levels, frozenset(self.parts[at] for at in trends))

    def reset(
        self, parts: Parts, sds: np.ndarray, estimates: np.ndarray, quadratic: BayesFactor | None
    ) -> Reset:
        jumps, excesses, moved = [], [], np.flatnonzero(sds)
        for at in moved:
            step = float(estimates[at])
            jumps.append(Jump(*self._names[at], float(sds[at]), step, float(self.units[at])))
            excesses.append(excess(self._means[at], step, *self._priors[:, at]))
        wholes = [part for part in self._in_order(parts) if part.element in (None, TOGETHER)]
        whole = tuple(dict.fromkeys(part.variable for part in wholes))
        log_weight, is_level = self.log_weight(parts), self.is_level[moved]
        if quadratic and self._is_cyclic[moved].any():
            contrast, share = self._share_seen(estimates * self._is_cyclic, quadratic)
            if self._is_one_period and contrast > _APART and parts != self.everything:
                log_weight -= math.log(_UNSTEADY)  # what varies within a period is no season
            else:
                # While they cannot be told from the level, the level had better be forgotten too.
                log_weight += (2 if is_level.any() else 3) * math.log(share)
        reset = weighed(log_weight, whole, jumps, excesses, is_level.tolist())
        return reset._replace(is_noise=bool(self.is_scale[moved].all()))

    def _share_seen(self, steps: np.ndarray, quadratic: BayesFactor) -> tuple[float, float]:
        """The variance of these steps' effect over the new periods, as a share of its mean square
        there, and over ordinary ones.

        A season can mimic any short stretch of a moving level, but only by steps that would do far
        more at other times of the year than anything that has been seen.
        """
        own, information, level = steps / self.units, quadratic.information, self.is_level
        shared = information[level] @ own
        seen = (
            own @ information @ own
            - shared @ np.linalg.lstsq(information[level][:, level], shared)[0]
        )
        contrast = float(seen / max(own**2 @ np.diag(information), 1e-300))
        share = contrast * (steps**2 @ self._new) / max(steps**2 @ self._usual, 1e-300)
        return contrast, float(np.clip(share, 1e-3, 1))

    def likeliest(self, quadratic: BayesFactor, allowed: np.ndarray | None = None) -> Parts:
        # A whole variable explains two jumps better than either element does, so it hides them.
        allowed = self.is_informed if allowed is None else allowed & self.is_informed
        has_elements = any(part.element is not None for part in self.parts)
        merging = (True, False) if has_elements else (True,)
        return max((self._climb(quadratic, allowed, each) for each in merging), key=lambda c: c[0])[
            1
        ]

    def _climb(
        self, quadratic: BayesFactor, allowed: np.ndarray, merges: bool
    ) -> tuple[float, Parts]:
        """Add, merge or drop one part at a time, for as long as that helps."""
        parts: Parts = frozenset()
        best, left = -math.inf, quadratic
        for _ in range(_MOST_PARTS):
            options = [each for each in self._neighbours(parts, left, allowed) if each]
            options = [each for each in options if merges or each.issubset(self.parts)]
            results = [self.weigh(each, quadratic) for each in options]
            scores = [r[0] + self.log_weight(o) for o, r in zip(options, results, strict=True)]
            if not scores or not max(scores) > best:
                break
            at = int(np.argmax(scores))
            best, parts, left = scores[at], options[at], results[at][2]
        return best, parts

    def _neighbours(self, parts: Parts, left: BayesFactor, allowed: np.ndarray) -> list[Parts]:
        squares = left.score**2 / np.maximum(np.diag(left.information), 1e-300)
        promise = squares / 2 + self._log_exposure - math.log(_UNSTEADY) * self.is_level
        options = [parts - {part} for part in self._in_order(parts)]
        options += [parts | {self.parts[at]} for at in self._together.values() if allowed[at]]
        for whole in self._in_order(self.everything - parts):
            own = self.columns(whole)
            if allowed[own].all():
                options.append(
                    frozenset(p for p in parts if p.variable != whole.variable) | {whole}
                )
            free = [at for at in own if allowed[at] and self.parts[at] not in parts | {whole}]
            if free:
                options.append(parts | {self.parts[max(free, key=promise.__getitem__)]})
        return options
