"""The likely causes of a change, from quadratic approximations at the peaks of a few trial fits."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..data.period import Period
from ..transfer.maps import TOGETHER, Reset
from .causes import BayesFactor, Elements, Parts
from .elements import ceilings, information, widening
from .likelihood import Coordinates, Likelihood
from .newton import laplace
from .normal import Normal, direction_of, directions_of, step_of

_REACHES = np.outer(3.0 ** np.arange(14), [-1, 1]).ravel()  # in posterior standard deviations
_STEEPEST = 3.0  # of a fall in the noise, in its log. A further one can follow
_SHAPE_STEP = 0.5  # in its log, on the word of one value
_HOPELESS = 6.0  # nats behind another set, at which one is not proposed
_MOST_FITS = 4  # of the widths of one set, and of the sets from one start


class _Trial(NamedTuple):
    reset: Reset
    log_evidence: float
    quadratic: BayesFactor
    """At its peak, with the old posterior's own error integrated out."""


class CauseSearch:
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
        parameters = model.graph.space.parameters
        sizes = {name: own.shape[1] for name, own in model.directions.items()}
        # Where a vector has a mean of its own, `pooling` makes that the step which they share.
        vectors = [
            name
            for name, each in parameters.items()
            if sizes[name] > 1 and each.is_location and each.is_root
        ]
        shared = [direction_of(model.directions[name], TOGETHER) for name in vectors]
        every = np.column_stack([*model.directions.values(), *shared])
        every *= np.abs(every) > 1e-9  # under a zero sum, they share none
        self._directions = np.linalg.solve(normal.root, model.pooling @ every)
        self._lengths = np.maximum(np.linalg.norm(self._directions, axis=0), 1e-100)
        units = (self._directions / self._lengths).T
        places = np.vstack([np.zeros(len(every)), units, -units])
        probes = self._likelihood.points(normal.at(places))

        is_positive = np.repeat([each.is_scale for each in parameters.values()], [*sizes.values()])
        is_positive = np.append(is_positive, np.zeros(len(vectors), dtype=bool))
        self._widening = widening(model.graph, periods[-1], probes, rng)
        is_scale = is_positive | (self._widening != 0)
        self._widening = np.where(self._widening != 0, self._widening, is_positive)
        ends = ceilings(self._likelihood, normal.mean, every @ is_positive != 0, priors)
        self._is_shape = np.isfinite(ends) @ every != 0
        self._room = np.where(np.isfinite(ends), ends - normal.mean, 0) @ every

        groups = [periods, *[[each] for each in ordinary if (~is_scale).sum() > 1]]
        own = np.array([information(model.graph, group, probes, rng) for group in groups])
        # A shared step has the mean of its elements' values and priors.
        counts = np.append(np.ones(sum(sizes.values())), [sizes[name] for name in vectors])
        spreads = np.sqrt((priors - priors[1]) ** 2 @ every**2 / counts) * np.array(
            [[-1], [0], [1]]
        )
        self._elements = Elements(
            sizes,
            is_scale,
            (own if len(groups) > 1 else own[[0, 0]]) * self._lengths**2,
            np.array([group[0].time for group in groups[1:]]),
            probes[0] @ every / counts,
            self._lengths**-2.0,
            priors[1] @ every / counts + spreads,
            [name for name, parameter in parameters.items() if parameter.is_tied],
            len(periods) == 1,
            vectors,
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
                self._follow(each, self._fitted(each, quadratic), None)
        parameters, resets = self._model.graph.space.parameters, []
        for reset in self._contenders():
            # The model's own priors know the shape of a simplex or an ordered set. No jump does.
            is_tied = any(
                parameters[name].is_tied and not parameters[name].is_lkj
                for name in reset.forget or ()
            )
            resets.append(
                Reset("matched", reset.log_weight, forget=reset.forget) if is_tied else reset
            )
        return resets

    def _contenders(self) -> list[Reset]:
        """Less those that are far behind another, even where a worse fit counts for nothing.

        Drift makes fits more alike. It also takes up noise, so a jump in that outdoes no other.
        The level alone and the noise alone stay, since ramps and spikes are made from them.
        """
        is_noisy = {
            parts: bool(self._elements.among(parts, self._elements.is_scale))
            for parts in self._found
        }

        def lag(parts: Parts, leader: Parts) -> float:
            own, other = self._found[parts], self._found[leader]
            gain = max(own.log_evidence - other.log_evidence, 0) / self._dispersion
            is_fair = is_noisy[parts] or not is_noisy[leader]
            return (other.reset.log_weight - own.reset.log_weight - gain) * is_fair

        return [
            trial.reset
            for parts, trial in self._found.items()
            if trial.reset.is_level
            or trial.reset.is_noise
            or max(lag(parts, leader) for leader in self._found) < _HOPELESS
        ]

    def _fitted(self, parts: Parts, quadratic: BayesFactor) -> Reset:
        steps = self._bounded(*self._elements.steps(parts, quadratic))
        return self._elements.reset(parts, *steps, quadratic)

    def _bounded(self, sds: np.ndarray, estimates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A likelihood need have no peak. A value that is fitted exactly asks for no noise at all,
        and a few that are tame or wild ask for a shape that is infinite or 0."""
        widest = np.where(estimates * self._widening < -_STEEPEST, 2 * _STEEPEST, np.inf)
        by_values = _SHAPE_STEP * self._likelihood.size**0.5
        by_prior = np.where(estimates > 0, np.maximum(self._room, _SHAPE_STEP) / 2, np.inf)
        widest = np.where(self._is_shape, np.minimum(by_values, by_prior), widest)
        return np.minimum(sds, widest), np.clip(estimates, -widest / 2, widest / 2)

    def _follow(self, parts: Parts, reset: Reset, allowed: np.ndarray | None) -> None:
        """Each fit's quadratic shows which set to try next."""
        for _ in range(_MOST_FITS):
            if not parts or parts in self._found or not (trial := self._sized(parts, reset)):
                return
            self._found[parts] = trial
            parts = self._elements.likeliest(trial.quadratic, allowed)
            reset = self._fitted(parts, trial.quadratic)

    def _sized(self, parts: Parts, reset: Reset) -> _Trial | None:
        """With the widths that suit its own peak. Zeros alone would ask for ever wider ones."""
        trial = self._trial(reset)
        for _ in range(_MOST_FITS):
            if trial is None:
                break
            own, old = self._fitted(parts, trial.quadratic), trial.reset.jumps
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
        return parts, elements.reset(parts, *self._bounded(2 * np.abs(steps), steps), None)
