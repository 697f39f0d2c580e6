"""The likely causes of a change, from quadratic approximations at the peaks of a few trial fits."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..data.period import Period
from ..transfer.maps import Reset
from .causes import BayesFactor, Elements, Parts
from .likelihood import Coordinates, Likelihood
from .newton import laplace
from .normal import Normal, directions_of, step_of

_REACHES = np.outer(3.0 ** np.arange(14), [-1, 1]).ravel()  # in posterior standard deviations
_REPLICATES, _MOST_VALUES = 8, 256
_MOST_FITS = 4  # of the widths of one set, and of the sets from one start


def _information(
    graph: Any, periods: Sequence[Period], probes: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Fisher's, for one value. `probes` are a centre, steps from it, and the opposite steps.

    The curvature of the data themselves would depend on how well they fit.
    """
    total = np.zeros(len(probes))
    for block in graph.blocks(periods):
        sources = probes[[0] * min(_REPLICATES, _MOST_VALUES // block.size + 1)]
        values = block.simulate(sources, rng) if graph.has_replicates else block.observed
        total += block.scorer(probes)(values).mean(axis=0)
    curvature = np.abs(2 * total[0] - total[1:].reshape(2, -1).sum(axis=0))
    return np.nan_to_num(curvature, posinf=0) / sum(period.size for period in periods)


class _Trial(NamedTuple):
    reset: Reset
    log_evidence: float
    quadratic: BayesFactor
    """At its peak, with the old posterior's own error integrated out."""


class Search:
    """`model` has a `graph`, the `directions` of each variable's elements, and their `pooling`.

    `priors` is as (3, size): the own prior's median, between values a standard deviation away.
    """

    @np.errstate(all="ignore")
    def __init__(
        self,
        model: Any,
        normal: Normal,
        coordinates: Coordinates | None,
        priors: np.ndarray,
        periods: Sequence[Period],
        ordinary: Sequence[Period],
        dispersion: float,
        rng: np.random.Generator,
    ) -> None:
        self._model, self._normal, self._dispersion = model, normal, dispersion
        self._likelihood = Likelihood(model.graph, periods, coordinates)
        parameters, directions = model.graph.space.parameters, list(model.directions.values())
        every, sizes = np.hstack(directions), [each.shape[1] for each in directions]
        self._directions = np.linalg.solve(normal.root, model.pooling @ every)
        self._lengths = np.maximum(np.linalg.norm(self._directions, axis=0), 1e-300)
        units = (self._directions / self._lengths).T
        places = np.vstack([np.zeros(len(every)), units, -units])
        points = self._likelihood.points(normal.at(places))
        is_scale = np.repeat([each.is_scale for each in parameters.values()], sizes)
        groups = [periods, *[[each] for each in ordinary if (~is_scale).sum() > 1]]
        information = np.array([_information(model.graph, g, points, rng) for g in groups])
        spreads = np.sqrt((priors - priors[1]) ** 2 @ every**2) * np.array([[-1], [0], [1]])
        self._elements = Elements(
            dict(zip(parameters, sizes, strict=True)),
            is_scale,
            (information if len(groups) > 1 else information[[0, 0]]) * self._lengths**2,
            np.array([group[0].time for group in groups[1:]]),
            points[0] @ every,
            self._lengths**-2.0,
            priors[1] @ every + spreads,
            [name for name, parameter in parameters.items() if parameter.is_tied],
            len(periods) == 1,
        )
        self._found: dict[Parts, _Trial] = {}

    @np.errstate(all="ignore")
    def resets(self) -> list[Reset]:
        elements, found = self._elements, self._found
        # A wider scale explains away part of any jump, so the locations are tried without it too.
        for allowed in (elements.is_level, ~elements.is_scale, elements.is_scale):
            if lone := self._lone_jump(allowed):
                self._follow(*lone, allowed)
        for parts, (reset, _, quadratic) in list(found.items()):
            sets = [elements.likeliest(quadratic)]
            if reset.is_level:
                sets += [elements.likeliest(quadratic, elements.is_level | elements.is_scale)]
                sets += [elements.bend(parts)]
            elif not elements.among(parts, elements.is_level | elements.is_scale):
                sets += [elements.joined(parts, elements.likeliest(quadratic, elements.is_level))]
            for each in sets:
                self._follow(each, elements.fitted(each, quadratic), None)
        parameters, resets = self._model.graph.space.parameters, []
        for reset, *_ in found.values():
            # The model's own priors know the shape of a simplex or an ordered set. No jump does.
            is_tied = any(parameters[name].is_tied for name in reset.forget or ())
            resets.append(
                Reset("matched", reset.log_weight, forget=reset.forget) if is_tied else reset
            )
        return resets

    def _follow(self, parts: Parts, reset: Reset, allowed: np.ndarray | None) -> None:
        """Each fit's quadratic shows which set to try next."""
        for _ in range(_MOST_FITS):
            if not parts or parts in self._found or not (trial := self._sized(parts, reset)):
                return
            self._found[parts] = trial
            parts = self._elements.likeliest(trial.quadratic, allowed)
            reset = self._elements.fitted(parts, trial.quadratic)

    def _sized(self, parts: Parts, reset: Reset) -> _Trial | None:
        """With the widths that suit its own peak. Zeros alone would ask for ever wider ones."""
        trial = self._trial(reset)
        for _ in range(_MOST_FITS):
            if trial is None:
                break
            own, old = self._elements.fitted(parts, trial.quadratic), trial.reset.jumps
            ratios = np.array([a.sd / b.sd for a, b in zip(own.jumps, old, strict=False)])
            if len(own.jumps) == len(old) and (np.abs(np.log(ratios)) < 1).all():
                return trial._replace(reset=own)
            other = self._trial(own)
            if (
                other is None
                or other.log_evidence < trial.log_evidence + np.log(ratios).mean() / 10
            ):
                break
            trial = other
        return trial

    def _trial(self, reset: Reset) -> _Trial | None:
        normal = self._normal
        if not reset.jumps or not max(jump.sd for jump in reset.jumps) < 1e100:
            return None
        jumping = self._model.pooling @ directions_of(reset.jumps, self._model.directions)
        prior = normal.plus(step_of(reset.jumps, jumping))
        guess = normal.mean + jumping @ [jump.estimate for jump in reset.jumps]
        fit = laplace(prior, self._likelihood, guess)
        peak = prior.unwhitened(fit.normal)
        # All that follows is over the old normal's places.
        place, turn = normal.place_of(peak.mean), np.linalg.solve(peak.root, normal.root)
        slope, curvature = self._likelihood.expansion(peak)
        slope, curvature = slope @ turn, turn.T @ curvature @ turn
        if not (fit.log_evidence > -1e100 and np.abs(curvature).max() < 1e100):
            return None
        values, axes = np.linalg.eigh(curvature)
        values, directions = np.abs(values), axes.T @ self._directions * self._elements.units
        settled = directions.T / (1 + values) / self._dispersion
        score = settled @ (axes.T @ slope + values * (axes.T @ place))
        quadratic = BayesFactor(score, (settled * values) @ directions)
        is_finite = all(np.abs(each).max() < 1e100 for each in (score, quadratic.information))
        return _Trial(reset, float(fit.log_evidence), quadratic) if is_finite else None

    def _lone_jump(self, allowed: np.ndarray) -> tuple[Parts, Reset] | None:
        """The best of one element, by a coarse search. A far one is beyond any quadratic."""
        elements, tried = self._elements, []
        columns = np.flatnonzero(elements.is_informed & allowed)
        for group in np.array_split(columns, len(columns) // 64 + 1) if len(columns) else ():
            units = (self._directions / self._lengths).T[group]
            places = (_REACHES[:, None, None] * units).reshape(-1, units.shape[1])
            values = self._likelihood(self._normal.at(places)).reshape(len(_REACHES), -1)
            values = np.nan_to_num(values, nan=-np.inf) / self._dispersion
            values -= np.log(np.abs(_REACHES))[:, None] / 10  # of equal fits, the nearest
            for at, column in zip(group, values.T, strict=True):
                weight = elements.log_weight(frozenset([elements.parts[at]]))
                tried.append((column.max() + weight, at, _REACHES[column.argmax()]))
        if not tried:
            return None
        (_, at, reach), steps = max(tried), np.zeros(len(elements.parts))
        steps[at], parts = reach / self._lengths[at], frozenset([elements.parts[at]])
        return parts, elements.reset(parts, 2 * np.abs(steps), steps, None)
