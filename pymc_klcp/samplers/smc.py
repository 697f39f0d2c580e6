"""Carry the draws forward: reweight, temper, resample, move (Chopin, 2002)."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import softmax

from .laplace import approximate, spread_of
from .moves import MOST_FOR_INDEPENDENCE, rejuvenate
from .noncentring import NonCentring, Roles
from .particles import Particles, effective_size, resample
from .targets import StudentProposal, Target, Tempering, Term
from .transport import Transport

_KEEP = 0.7  # weights are carried on while this share of the draws is effective
_CARRY = 0.55  # or this share, where the draws move along with them
_LOST, _MOST_LOST = 6.0, 0.02  # nats, and the share of the weight that may fall by so many
_SLIGHT = 0.93
_TEMPER = 0.5
_MOST_STEPS = 100
_BUDGET, _TRIAL_BUDGET = 1600, 400  # evaluations, after which a fresh start is the cheaper way
NOT_CONVERGED = (
    "the sampler did not converge, so the posterior may be wrong. Raise draws, reparameterise "
    "the model, or use sampler='nuts'."
)
_NOT_REACHED = NOT_CONVERGED.replace("converge", "converge in time")
_CORNER = 2.0  # nats


@dataclass(frozen=True)
class Smc:
    discrete: np.ndarray
    count: int
    rng: np.random.Generator
    is_trial: bool = False
    """Only the evidence is wanted, so the last moves need be no more thorough than the others."""
    is_routine: bool = True
    """Whether the draws come well mixed, so that after one step they need only be told apart."""
    roles: Roles | None = None

    def advance(self, particles: Particles, path: Tempering) -> Particles | None:
        """From one end of the path to the other. None if no draw can reach it."""
        increment = path.increment(particles.points)
        useful = effective_size(particles.log_weights + increment) / self.count
        # What reweighting loses stays lost, where a transport loses next to nothing.
        is_slight = useful * self.count >= _SLIGHT * effective_size(particles.log_weights)
        if (useful >= _CARRY and is_slight) if self._is_large else useful >= _KEEP:
            return particles.reweighted(increment)
        whole = path.at(1.0)
        tempered = self._temper(particles, increment, path)
        if tempered and not tempered.problem:
            return tempered
        fresh = self.from_scratch(whole, (tempered or particles).points)
        # A fresh start may mix well in one corner, such as a funnel's neck. Its mass shows that.
        is_whole = tempered and tempered.problem == NOT_CONVERGED
        is_corner = fresh and tempered and is_whole and fresh.log_mass < tempered.log_mass - _CORNER
        return tempered if is_corner else fresh or tempered

    def only_peak(
        self, starts: np.ndarray, scale: np.ndarray, target: Target
    ) -> StudentProposal | None:
        """The one that these starts all find, if they do."""
        if self.discrete.any():
            return None
        peaks: list[StudentProposal] = []
        for start in starts:
            peak = approximate(target, start, scale, self._freedom)
            if peak is None or (
                peaks and peaks[0](peak.mean[None]) < peaks[0](peaks[0].mean[None]) - 0.1
            ):
                return None
            peaks.append(peak)
        return peaks[0]

    @property
    def _is_large(self) -> bool:
        return len(self.discrete) > MOST_FOR_INDEPENDENCE

    @property
    def _freedom(self) -> float:
        return 4.0 + 2 * len(self.discrete)

    def bridge(
        self, proposal: StudentProposal, target: Target, least_useful: float = 0.0
    ) -> Particles | None:
        """Temper from a proposal whose density is known to the target."""
        points = proposal.draw(self.count, self.rng)
        start = Term(proposal, lambda: proposal.gradient)
        # A discrete coordinate is the nearest whole number, whose density is close to its mass.
        points[:, self.discrete] = points[:, self.discrete].round()
        increment = target(points) - proposal(points)
        if effective_size(increment) < least_useful * self.count:
            return None
        return self._temper(Particles.of(points), increment, Tempering([], [start], target.terms))

    def from_peak(self, target: Target, point: np.ndarray, scale: np.ndarray) -> Particles | None:
        peak = None if self.discrete.any() else approximate(target, point, scale, self._freedom)
        return self.bridge(peak, target) if peak else None

    def from_scratch(self, target: Target, hints: np.ndarray) -> Particles | None:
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
        if particles := self.from_peak(target, points[best[0]], scale):
            return particles
        return self.around(points[best], target)

    def around(self, points: np.ndarray, target: Target) -> Particles | None:
        scale = np.maximum(spread_of(points), self.discrete)
        return self.bridge(StudentProposal(np.median(points, axis=0), np.diag(scale), 5), target)

    def _temper(
        self, particles: Particles, increment: np.ndarray, path: Tempering
    ) -> Particles | None:
        reached, spent, is_large = 0.0, 0, self._is_large
        for stage in range(_MOST_STEPS):
            alive = np.where(np.isfinite(increment), particles.log_weights, -np.inf)
            if effective_size(alive) < min(10, self.count / 10):
                return None
            step = _largest_step(alive, np.where(np.isfinite(increment), increment, 0), 1 - reached)
            carried = self._carry(particles, increment, path, reached, step) if is_large else None
            step, following = carried or (step, particles.reweighted(step * increment))
            is_final = step == 1 - reached
            particles, reached = following, 1.0 if is_final else reached + step
            is_routine = self.is_routine and is_large and stage < 2 and bool(path.shared)
            is_thorough = is_final and not self.is_trial and not is_routine
            is_even = effective_size(particles.log_weights) >= _CARRY * self.count
            if is_thorough or not (is_even and (carried or is_routine)):
                particles = self._moved(particles, here := path.at(reached), is_thorough)
                spent += here.evaluations
            if is_final:
                return particles
            increment = path.increment(particles.points)
            if spent > (_TRIAL_BUDGET if self.is_trial else _BUDGET):
                break
        if self.is_trial and np.isfinite(increment).all():  # or its evidence would be too high
            particles = particles.reweighted((1 - reached) * increment)
        return replace(particles, problem=_NOT_REACHED)

    def _moved(self, particles: Particles, target: Target, is_thorough: bool) -> Particles:
        points = particles.points[resample(particles.log_weights, self.rng)]
        noncentring = NonCentring.fitted(points, self.roles) if self.roles else None
        if noncentring:
            points, target = noncentring.forward(points), noncentring.density(target)
        points, has_mixed = rejuvenate(points, target, self.discrete, is_thorough, self.rng)
        moved = Particles.of(
            noncentring.back(points) if noncentring else points, particles.log_mass
        )
        moved = replace(moved, noncentring=noncentring)
        return moved if has_mixed else replace(moved, problem=NOT_CONVERGED)

    def _carry(
        self,
        particles: Particles,
        increment: np.ndarray,
        path: Tempering,
        reached: float,
        plain: float,
    ) -> tuple[float, Particles] | None:
        """A step of at least `plain` with the draws moved along, if that serves better."""
        here, remaining = path.at(reached), 1 - reached
        if self.discrete.any() or self.count < 3 * len(self.discrete):
            return None
        if effective_size(particles.log_weights + remaining * increment) > _SLIGHT * effective_size(
            particles.log_weights
        ):
            return None
        if not (here.has_gradient and path.at(1.0).has_gradient and np.isfinite(increment).all()):
            return None
        weights, before = softmax(particles.log_weights), effective_size(particles.log_weights)
        density = here(particles.points) if particles.density is None else particles.density
        some = resample(particles.log_weights, self.rng)
        some = particles.points[some[:: max(self.count // max(4 * len(self.discrete), 250), 1)]]
        transport = Transport.fitted(
            some, here.gradient(some)[1], path.slopes(some), particles.noncentring
        )
        if transport is None or not np.isfinite(density).all():
            return None
        for step in [remaining, *[k * plain for k in (16, 4, 2) if k * plain < 0.8 * remaining]]:
            points, jacobian = transport.by(step, particles.points)
            following = path.at(reached + step)(points)
            gains = following + jacobian - density
            gains = np.where(np.isnan(gains), -np.inf, gains)
            wanted = max(_TEMPER * before, effective_size(particles.log_weights + step * increment))
            # A map that suits one mode can throw the draws of a small one far off.
            lost = weights[gains < np.median(gains) - _LOST].sum()
            if effective_size(particles.log_weights + gains) > wanted and lost < _MOST_LOST:
                return step, replace(particles.reweighted(gains), points=points, density=following)
        return None


def _largest_step(log_weights: np.ndarray, increment: np.ndarray, remaining: float) -> float:
    wanted = _TEMPER * effective_size(log_weights)

    def is_safe(step: float) -> bool:
        return effective_size(log_weights + step * increment) >= wanted

    if effective_size(log_weights + remaining * increment) >= 0.7 * wanted:
        return remaining
    high = np.log(remaining)
    low = high - 4
    while low > -680 and not is_safe(np.exp(low)):
        high, low = low, max(low - 2 * (high - low), -690)
    for _ in range(7):
        middle = (low + high) / 2
        low, high = (middle, high) if is_safe(np.exp(middle)) else (low, middle)
    return float(np.exp(low))
