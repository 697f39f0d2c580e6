"""The likely causes of a change, by Laplace's method around a normal fitted to the old draws."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..data.period import Period
from ..evaluation.model_graph import ModelGraph
from ..transfer.culprits import Lineup, Parabola, Parts, Suspect
from .keeping import Normal, jump_directions
from .laplace import slopes_at
from .moves import MOST_FOR_INDEPENDENCE
from .targets import Target
from .terms import likelihood_target

_STEP = 1e-3
_REACHES = np.outer(3.0 ** np.arange(14), [-1, 1]).ravel()  # in posterior standard deviations
_LINE_SEARCH = 2.0 ** np.array([3, 2, 1, 0, -1, -2, -3, -5, -7, -10, -14, -np.inf])
_MOST_ITERATIONS = 20
_MOST_FITS = 7
_MOST_WITHOUT_GRADIENT = 20
_MISFIT = 2.0  # nats a period, by which the draws' centre may fit worse than they do


class _Peak(NamedTuple):
    score: float
    drift: np.ndarray
    """From the old centre, within the old posterior, whitened."""
    jumps: np.ndarray
    parabola: Parabola


@np.errstate(all="ignore")
def suspects_from_draws(
    graph: ModelGraph,
    points: np.ndarray,
    widths: np.ndarray,
    latest: Sequence[Period],
    periods: Sequence[Period],
    ordinary: Sequence[Period],
    stretch: float,
) -> list[Suspect]:
    """None where a normal cannot stand in for `points`, whose last periods were `latest`."""
    space = graph.space
    is_slow = not graph.likelihood.gradient and space.size > _MOST_WITHOUT_GRADIENT
    if space.discrete.any() or is_slow:
        return []
    normal = Normal.of(space, tuple(space.parameters), points)
    fits = likelihood_target(graph, latest)(np.vstack([normal.mean, points[:16]]))
    if not fits[0] > np.median(fits[1:]) - _MISFIT * len(latest):
        return []  # it lies between modes
    return _Search(graph, normal, widths, periods, ordinary, stretch).suspects()


class _Search:
    """Places are in units of the old posterior, whitened. Stretch tempers it and the data alike."""

    def __init__(
        self,
        graph: ModelGraph,
        normal: Normal,
        widths: np.ndarray,
        periods: Sequence[Period],
        ordinary: Sequence[Period],
        stretch: float,
    ) -> None:
        space, root = graph.space, normal.root * np.sqrt(stretch)
        self._stretch, self._is_large = stretch, space.size > MOST_FOR_INDEPENDENCE
        self._of = lambda own: normal.whitened(likelihood_target(graph, own), root, 1 / stretch)
        self._target = self._of(periods)
        own = {name: jump_directions(space, name, normal.mean, widths) for name in space.parameters}
        self._directions = np.linalg.solve(root, np.hstack(list(own.values())))
        self._lengths = np.maximum(np.linalg.norm(self._directions, axis=0), 1e-300)
        sizes = {name: directions.shape[1] for name, directions in own.items()}
        is_scale = np.repeat([p.is_scale for p in space.parameters.values()], list(sizes.values()))
        units = (self._directions / self._lengths).T
        probes = np.vstack([np.zeros(space.size), units, -units])

        def curvature(values: np.ndarray) -> np.ndarray:
            return np.nan_to_num(np.abs(2 * values[0] - values[1:].reshape(2, -1).sum(axis=0)))

        usual = [
            curvature(likelihood_target(graph, [period])(normal.points(probes, root)))
            for period in (ordinary if (~is_scale).sum() > 1 else ())
        ]
        exposure = curvature(self._target(probes))
        tied = [name for name, parameter in space.parameters.items() if parameter.is_tied]
        self._lineup = Lineup(sizes, is_scale, exposure, np.array(usual or [exposure]), tied)

    def suspects(self) -> list[Suspect]:
        lineup, peaks = self._lineup, dict[Parts, _Peak]()

        def follow(parts: Parts, drift: np.ndarray, jumps: np.ndarray, most: int) -> None:
            """Each peak's parabola shows which set to try next."""
            while parts and parts not in peaks and len(peaks) < most:
                if (peak := self._peak(self._target, parts, drift, jumps)) is None:
                    break
                peaks[parts], drift, jumps = peak, peak.drift, peak.jumps
                parts = lineup.likeliest(peak.parabola)

        for parts, jumps in self._starts():
            follow(parts, np.zeros(len(self._directions)), jumps, _MOST_FITS)
        if peaks:
            best = max(peaks.values(), key=lambda peak: peak.score)
            follow(lineup.everything, best.drift, best.jumps, len(peaks) + 2)
            # A wider scale explains away part of any jump, so that it looks needed at its own peak.
            parts, best = max(peaks.items(), key=lambda each: each[1].score)
            locations = frozenset(p for p in parts if not lineup.is_scale[lineup.columns(p)].all())
            follow(locations, best.drift, best.jumps, len(peaks) + 1)
        return [
            Suspect(
                peak.score,
                lineup.cause(parts),
                functools.partial(self._evidence, parts, peak) if self._is_large else None,
            )
            for parts, peak in peaks.items()
        ]

    @np.errstate(all="ignore")
    def _evidence(self, parts: Parts, near: _Peak, periods: Sequence[Period], moved: bool) -> float:
        parts, jumps = (parts, near.jumps) if moved else (frozenset(), 0 * near.jumps)
        peak = self._peak(self._of(periods), parts, near.drift, jumps)
        return self._stretch * (peak.score - self._lineup.log_weight(parts)) if peak else -np.inf

    def _starts(self) -> list[tuple[Parts, np.ndarray]]:
        """The best lone jump of a location and of a scale. A far one is beyond any parabola."""
        lineup, starts = self._lineup, []
        for is_scale in (False, True):
            elements = np.flatnonzero(lineup.is_informed & (lineup.is_scale == is_scale))
            tried = []
            for group in np.array_split(elements, len(elements) // 64 + 1) if len(elements) else ():
                units = (self._directions / self._lengths).T[group]
                places = (_REACHES[:, None, None] * units).reshape(-1, units.shape[1])
                values = self._target(places).reshape(len(_REACHES), -1)
                for at, column in zip(group, values.T, strict=True):
                    weight = lineup.log_weight(frozenset([lineup.parts[at]]))
                    tried.append((column.max() + weight, at, _REACHES[column.argmax()]))
            if tried:
                (_, at, reach), jumps = max(tried), np.zeros(len(lineup.parts))
                jumps[at] = reach / self._lengths[at]
                starts.append((frozenset([lineup.parts[at]]), jumps))
        return starts

    def _expansion(self, target: Target, place: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """The log-likelihood's slope, and its curvature made positive."""
        size = len(place)
        offsets = np.vstack([np.zeros(size), _STEP * np.eye(size)])
        slopes = slopes_at(target, place + offsets, np.ones(size))
        curvature = (slopes[0] - slopes[1:]) / _STEP
        if not np.isfinite(curvature).all():
            return None
        values, axes = np.linalg.eigh((curvature + curvature.T) / 2)
        return slopes[0], (axes * np.abs(values)) @ axes.T

    def _peak(
        self, target: Target, parts: Parts, drift: np.ndarray, jumps: np.ndarray
    ) -> _Peak | None:
        """Newton's method, with the widths of the jumps fitted along the way."""
        directions, size = self._directions, len(drift)
        for _ in range(_MOST_ITERATIONS):
            place = drift + directions @ jumps
            if (expansion := self._expansion(target, place)) is None:
                return None
            slope, curvature = expansion
            settled = np.linalg.inv(np.eye(size) + curvature)
            pull = settled @ (slope + curvature @ place)
            parabola = Parabola(
                directions.T @ pull, directions.T @ settled @ curvature @ directions
            )
            variances = self._lineup.weigh(parts, parabola)[1]
            free, spread = variances > 0, np.sqrt(variances[variances > 0])
            basis = np.hstack([np.eye(size), directions[:, free] * spread])
            now = np.append(drift, jumps[free] / spread)
            precision = np.eye(len(now)) + basis.T @ curvature @ basis
            wanted = basis.T @ (slope + curvature @ (place - basis @ now)) - now
            tried = now + _LINE_SEARCH[:, None] * np.linalg.lstsq(precision, wanted)[0]
            heights = target(tried @ basis.T) - (tried**2).sum(axis=1) / 2
            best = int(np.nan_to_num(heights, nan=-np.inf).argmax())
            drift, jumps = tried[best, :size], np.zeros(len(jumps))
            jumps[free] = tried[best, size:] * spread
            if not heights[best] - heights[-1] > 0.03:
                break
        score = heights[best] - np.linalg.slogdet(precision)[1] / 2 + self._lineup.log_weight(parts)
        return _Peak(float(score), drift, jumps, parabola) if np.isfinite(score) else None
