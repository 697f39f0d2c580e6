"""Carry the draws forward: reweight, temper, resample, move (Chopin, 2002)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .cloud import Cloud, effective_size, resample
from .laplace import approximate, spread_of
from .moves import rejuvenate
from .targets import StudentProposal, Target, Term

_KEEP = 0.7  # weights are carried on while this share of the draws is effective
_TEMPER = 0.5
_MOST_STEPS = 100
NOT_CONVERGED = (
    "the sampler did not converge, so the posterior may be wrong. Raise draws, reparameterise "
    "the model, or use sampler='nuts'."
)


@dataclass(frozen=True)
class Smc:
    discrete: np.ndarray
    count: int
    rng: np.random.Generator
    is_trial: bool = False
    """Only the evidence is wanted, so the last moves need be no more thorough than the others."""

    def advance(
        self, cloud: Cloud, old: Sequence[Term], new: Sequence[Term], is_costly: bool
    ) -> Cloud | None:
        """From the density `old` to `old` times `new`. None if no draw can reach it."""
        increment = Target(new)(cloud.points)
        useful = effective_size(cloud.log_weights + increment) / self.count
        if useful >= _KEEP:
            return cloud.reweighted(increment)
        whole = Target([*old, *new])
        if is_costly and useful < 0.05 and (jumped := self._jump(cloud, increment, whole)):
            return jumped
        tempered = self._temper(cloud, increment, old, [], new)
        if tempered is None or tempered.problem:
            return self.from_scratch(whole, (tempered or cloud).points) or tempered
        return tempered

    def _jump(self, cloud: Cloud, increment: np.ndarray, whole: Target) -> Cloud | None:
        """Skip a long tempering path if distant starts find one nearly Gaussian peak."""
        if self.discrete.any() or not whole.has_gradient:
            return None
        alive = np.flatnonzero(np.isfinite(cloud.log_weights + increment))
        if not len(alive):
            return None
        ranked = alive[np.argsort(-increment[alive])]
        scale = spread_of(cloud.points)
        peaks: list[StudentProposal] = []
        for start in ranked[[0, len(ranked) // 20, len(ranked) // 4]]:
            peak = approximate(whole, cloud.points[start], scale, self._freedom, iterations=40)
            if peak is None or (
                peaks and peaks[0](peak.mean[None]) < peaks[0](peaks[0].mean[None]) - 0.1
            ):
                return None
            peaks.append(peak)
        return self.bridge(peaks[0], whole, least_useful=0.03)

    @property
    def _freedom(self) -> float:
        return 4.0 + 2 * len(self.discrete)

    def bridge(
        self, proposal: StudentProposal, target: Target, least_useful: float = 0.0
    ) -> Cloud | None:
        """Temper from a proposal whose density is known to the target."""
        points = proposal.draw(self.count, self.rng)
        start = Term(proposal, lambda: proposal.gradient)
        # A discrete coordinate is the nearest whole number, whose density is close to its mass.
        points[:, self.discrete] = points[:, self.discrete].round()
        increment = target(points) - proposal(points)
        if effective_size(increment) < least_useful * self.count:
            return None
        return self._temper(Cloud.of(points), increment, [], [start], target.terms)

    def from_peak(self, target: Target, point: np.ndarray, scale: np.ndarray) -> Cloud | None:
        peak = None if self.discrete.any() else approximate(target, point, scale, self._freedom)
        return self.bridge(peak, target) if peak else None

    def from_scratch(self, target: Target, hints: np.ndarray) -> Cloud | None:
        """Search far around some points for the target, when tempering cannot get there."""
        middle, scale = np.median(hints, axis=0), spread_of(hints)
        reach = 10 ** self.rng.uniform(0, 5, (4 * self.count, 1))
        points = middle + reach * scale * self.rng.standard_normal((len(reach), len(middle)))
        points[:, self.discrete] = points[:, self.discrete].round()
        points = np.vstack([hints, points])
        density = target(points)
        best = np.argsort(-density)[: max(min(np.isfinite(density).sum(), 30), 1)]
        if not np.isfinite(density[best[0]]):
            return None
        if cloud := self.from_peak(target, points[best[0]], scale):
            return cloud
        return self.around(points[best], target)

    def around(self, points: np.ndarray, target: Target) -> Cloud | None:
        scale = np.maximum(spread_of(points), self.discrete)
        return self.bridge(StudentProposal(np.median(points, axis=0), np.diag(scale), 5), target)

    def _temper(
        self,
        cloud: Cloud,
        increment: np.ndarray,
        shared: Sequence[Term],
        start: Sequence[Term],
        end: Sequence[Term],
    ) -> Cloud | None:
        reached = 0.0
        for _ in range(_MOST_STEPS):
            alive = np.where(np.isfinite(increment), cloud.log_weights, -np.inf)
            if effective_size(alive) < min(10, self.count / 10):
                return None
            step = _largest_step(alive, np.where(np.isfinite(increment), increment, 0), 1 - reached)
            is_final = step == 1 - reached
            reached = 1.0 if is_final else reached + step
            cloud = cloud.reweighted(step * increment)
            target = Target(
                [
                    *shared,
                    *[term._replace(weight=1 - reached) for term in start],
                    *[term._replace(weight=reached) for term in end],
                ]
            )
            points = cloud.points[resample(cloud.log_weights, self.rng)]
            is_thorough = is_final and not self.is_trial
            points, has_mixed = rejuvenate(points, target, self.discrete, is_thorough, self.rng)
            cloud = Cloud.of(points, cloud.log_mass)
            if is_final:
                return cloud if has_mixed else replace(cloud, problem=NOT_CONVERGED)
            increment = Target(end)(points) - Target(start)(points)
        return replace(cloud, problem=NOT_CONVERGED)


def _largest_step(log_weights: np.ndarray, increment: np.ndarray, remaining: float) -> float:
    wanted = _TEMPER * effective_size(log_weights)

    def is_safe(step: float) -> bool:
        return effective_size(log_weights + step * increment) >= wanted

    if is_safe(remaining):
        return remaining
    high = np.log(remaining)
    low = high - 4
    while low > -680 and not is_safe(np.exp(low)):
        high, low = low, max(low - 2 * (high - low), -690)
    for _ in range(7):
        middle = (low + high) / 2
        low, high = (middle, high) if is_safe(np.exp(middle)) else (low, middle)
    return float(np.exp(low))
