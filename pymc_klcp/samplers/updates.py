"""Bayes' rule for draws, with coresets in place of many rows wherever they prove right."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..data.period import Period, PeriodLog
from ..evaluation.blocks import Block
from ..evaluation.model_graph import ModelGraph
from .coresets import Coreset, Rows, agrees, compressed
from .laplace import spread_of
from .particles import Particles, resample
from .smc import Smc
from .targets import Target, Tempering, Term
from .terms import exact_term, likelihood_term

_FROM_A_PEAK, _FOR_A_TRIAL = 0.005, 0.03  # the share of a proposal's draws that must be effective
_COSTLY = 6000  # values times parameters, below which tempering is as quick as finding a peak
_FEW_ROWS, _ROWS_A_PARAMETER = 128, 8
_GROWTH = 4
_TETHER = 0.3  # prior standard deviations
_STAGE = 6  # times as many rows as the stage before


@dataclass
class Update:
    """One update. `coreset` is that of the earlier periods at first, and the latest after it."""

    graph: ModelGraph
    smc: Smc
    prior: Term
    earlier: PeriodLog
    coreset: Coreset | None
    _newest: Coreset | None = None

    @functools.cached_property
    def _few(self) -> int:
        """So few rows are cheaper to use than to compress."""
        few = max(_FEW_ROWS, _ROWS_A_PARAMETER * self.graph.space.size)
        return few * (_GROWTH if self.smc.is_trial else 1)

    def advance(self, particles: Particles, periods: Sequence[Period]) -> Particles | None:
        stand_ins: list[Coreset] = []

        def past() -> tuple[list[Block], float]:
            coreset = self.coreset = self._renewed(particles)
            if coreset is None or coreset.rows is None:
                return self.graph.blocks(self.earlier.all()), 0.0
            stand_ins.append(coreset)
            since = self.earlier.last(len(self.earlier) - coreset.periods)
            return coreset.rows.blocks(self.graph) + self.graph.blocks(since), coreset.rows.offset

        result = self._taking(particles, likelihood_term(self.graph, past), periods)
        if stand_ins and not (result and self._holds(stand_ins[0], result)):
            # The posterior has left the range for which the coreset was made.
            self.coreset = None
            result = self._taking(particles, exact_term(self.graph, self.earlier.all()), periods)
        if result and self._newest:
            self.coreset = self._with_newest(self._newest, result)
        return result

    def _with_newest(self, newest: Coreset, particles: Particles) -> Coreset | None:
        old, count = self.coreset, len(self.earlier)
        if not count:
            return newest
        if not (old and old.rows and newest.rows and old.periods == count):
            return old
        rows = Rows.joined(self.graph, [old.rows, newest.rows])
        if rows and len(rows) > max(self._few, _GROWTH * len(newest.rows)):
            draws, expected = self._draws(particles), len(newest.rows)
            rows = compressed(self.graph, rows, draws, self.smc.rng, expected) or rows
        return Coreset(count + newest.periods, rows) if rows else old

    def _holds(self, coreset: Coreset, particles: Particles) -> bool:
        assert coreset.rows is not None
        exact = self.graph.blocks(self.earlier.all()[: coreset.periods])
        return agrees(self.graph, coreset.rows, exact, self._draws(particles))

    def _draws(self, particles: Particles) -> np.ndarray:
        return particles.points[resample(particles.log_weights, self.smc.rng)]

    def _renewed(self, particles: Particles) -> Coreset | None:
        """With the periods since folded in, once they outnumber it by enough to repay that."""
        graph, old, count = self.graph, self.coreset, len(self.earlier)
        if not count or (old and old.rows is None and count < _GROWTH * old.periods):
            return old
        kept = [old.rows] if old and old.rows else []
        since = self.earlier.last(count - old.periods if old and kept else count)
        size = sum(map(len, kept))
        if sum(period.size for period in since) < max(self._few, (_GROWTH - 1) * size):
            return old
        rows = Rows.of(graph, [period.data for period in since])
        rows = rows and Rows.joined(graph, [*kept, rows])
        fewer = rows and compressed(graph, rows, self._draws(particles), self.smc.rng, size)
        return Coreset(count, fewer or None)

    def _taking(
        self, particles: Particles, past: Term, periods: Sequence[Period]
    ) -> Particles | None:
        graph, shared = self.graph, [self.prior, past]
        values = sum(period.size for period in periods)
        is_large = values >= _GROWTH * self._few or (values >= 2 * self._few and not self.earlier)
        rows = Rows.of(graph, [period.data for period in periods]) if is_large else None
        is_vague = sum(period.size for period in self.earlier.last(_STAGE)) * _STAGE < values
        exact, self._newest = exact_term(graph, periods), None
        if rows and (staged := self._compressing(particles, shared, rows, is_vague)):
            self._newest = Coreset(len(periods), staged[1])
            return staged[0]
        is_far = is_vague and values * graph.space.size >= _COSTLY and not rows
        if is_far and (found := self._from_a_peak(particles, shared, exact, None)):
            return found[0]
        return self.smc.advance(particles, Tempering(shared, [], [exact]))

    def _from_a_peak(
        self, particles: Particles, shared: list[Term], exact: Term, rows: Rows | None
    ) -> tuple[Particles, Rows | None] | None:
        """`rows` are those of the `exact` likelihood, where it can be compressed."""
        graph, smc = self.graph, self.smc
        whole, points = Target([*shared, exact]), self._draws(particles)[:: smc.count // 100 + 1]
        fits = Target([exact])(points)
        if not (whole.has_gradient and (alive := int(np.count_nonzero(fits > -np.inf)))):
            return None
        starts, scale = points[np.argsort(-fits)[[0, alive // 20, alive // 4]]], spread_of(points)
        peak = smc.only_peak(starts, scale, whole) or smc.only_peak(
            starts, scale, Target([*whole.terms, _tether(graph, points)])
        )
        if peak is None:
            return None
        # Where the posterior is curved, the peak's wider draws stray far from it.
        steps = peak.draw(smc.count, smc.rng) - peak.mean
        tries = (compressed(graph, rows, peak.mean + k * steps, smc.rng) for k in (1, 0.3) if rows)
        fewer = next(filter(None, tries), None)
        target = Target([*shared, _term_of(graph, fewer) if fewer else exact])
        least_useful = 0.0 if rows else _FROM_A_PEAK  # for many, even a poor peak beats the prior
        if smc.is_trial:  # it needs its evidence exact
            least_useful = _FOR_A_TRIAL
        found = smc.bridge(peak, target, least_useful)
        return None if found is None or found.problem else (found, fewer)

    def _compressing(
        self, particles: Particles, shared: list[Term], rows: Rows, is_vague: bool
    ) -> tuple[Particles, Rows | None] | None:
        graph, exact = self.graph, _term_of(self.graph, rows)
        if not (is_vague and (found := self._from_a_peak(particles, shared, exact, rows))):
            return self._in_stages(particles, shared, [], rows, is_vague)
        particles, fewer = found
        if fewer is None or agrees(graph, fewer, rows.blocks(graph), particles.points):
            return found
        return self._in_stages(particles, shared, [_term_of(graph, fewer)], rows, False)

    def _in_stages(
        self,
        particles: Particles,
        shared: list[Term],
        start: list[Term],
        rows: Rows,
        is_vague: bool,
    ) -> tuple[Particles, Rows | None] | None:
        """Ever larger samples of the rows, each compressed around the posterior of the last."""
        graph, rng, sizes = self.graph, self.smc.rng, [len(rows)]
        while is_vague and sizes[0] > self._few:
            sizes.insert(0, max(sizes[0] // _STAGE, self._few // 2))
        order, expected, may_compress = rng.permutation(len(rows)), 0, True
        # If the coreset of all rows fails at its own posterior, make another; then use the rows.
        for size in [*sizes, len(rows), 0]:
            sample = rows if size in (0, len(rows)) else rows.taken(graph, np.sort(order[:size]))
            fewer = None
            if may_compress and size > max(self._few, 2 * expected):
                fewer = compressed(graph, sample, self._draws(particles), rng, expected)
                may_compress = fewer is not None or size < _STAGE * self._few
                expected = len(fewer or ())
            end = [_term_of(graph, fewer or sample)]
            smc = replace(self.smc, is_trial=self.smc.is_trial or sample is not rows)
            smc = replace(smc, is_routine=not is_vague)
            following = smc.advance(particles, Tempering(shared, start, end))
            if following is None:
                return None
            particles, start = following, end
            if sample is rows and (
                fewer is None or agrees(graph, fewer, rows.blocks(graph), self._draws(particles))
            ):
                break
        return particles, fewer


def _tether(graph: ModelGraph, points: np.ndarray) -> Term:
    """A pull on all but the locations. Centred effects have no peak as their scale goes to 0."""
    centre, pulls = np.median(points, axis=0), (_TETHER * spread_of(points)) ** -2.0
    for parameter in graph.space.parameters.values():
        pulls[parameter.columns] *= not parameter.is_location

    def gradient(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return -((points - centre) ** 2) @ pulls / 2, (centre - points) * pulls

    return Term(lambda points: gradient(points)[0], lambda: gradient)


def _term_of(graph: ModelGraph, rows: Rows) -> Term:
    return likelihood_term(graph, lambda: (rows.blocks(graph), rows.offset))
