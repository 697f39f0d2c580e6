"""Markov moves that spread resampled points out again, all points at once."""

import numpy as np

from .targets import StudentProposal, Target, covariance_root

_MOST_CYCLES = 30
_BUDGET = 32  # evaluations. Then moves on the way end, and the last ones ask for less
MOST_FOR_INDEPENDENCE = 12


class _Chains:
    """One short chain for each point."""

    def __init__(
        self, points: np.ndarray, target: Target, discrete: np.ndarray, rng: np.random.Generator
    ) -> None:
        self.points, self.target, self.rng = points.copy(), target, rng
        self.discrete, self.continuous = np.flatnonzero(discrete), np.flatnonzero(~discrete)
        self.density = target(points)
        self.unmoved = np.ones(len(points), dtype=bool)
        self.step = 0.0
        self.slope: np.ndarray | None = None

    def _accept(
        self, proposed: np.ndarray, density: np.ndarray, correction: np.ndarray
    ) -> np.ndarray:
        accepted = -self.rng.exponential(size=len(density)) < density - self.density + correction
        self.points[accepted], self.density[accepted] = proposed[accepted], density[accepted]
        self.unmoved &= ~accepted
        self.slope = None if accepted.any() else self.slope
        return accepted

    def state(self) -> np.ndarray:
        return np.column_stack([self.points, self.density])

    def _with(self, values: np.ndarray) -> np.ndarray:
        if not len(self.discrete):
            return values
        proposed = self.points.copy()
        proposed[:, self.continuous] = values
        return proposed

    def independence(self) -> float:
        current = self.points[:, self.continuous]
        proposal = StudentProposal(current.mean(axis=0), covariance_root(current), 10)
        values = proposal.draw(len(current), self.rng)
        proposed = self._with(values)
        correction = proposal(current) - proposal(values)
        return float(self._accept(proposed, self.target(proposed), correction).mean())

    def differential(self) -> None:
        """Step by the gap between two other points. A whole gap jumps between modes."""
        count, size = self.points.shape
        gaps = self.points[self.rng.permutation(count)] - self.points[self.rng.permutation(count)]
        factor = 1.7 / np.sqrt(size) * 10 ** self.rng.uniform(-1.2, 0.2, (count, 1))
        factor[self.rng.uniform(size=count) < 0.3] = 1.0
        proposed = self.points + factor * gaps
        proposed[:, self.discrete] = self.points[:, self.discrete] + np.round(
            (factor * gaps)[:, self.discrete]
        )
        self._accept(proposed, self.target(proposed), np.zeros(count))

    def hamiltonian(self) -> None:
        current, count = self.points[:, self.continuous], len(self.points)
        slope = self.target.gradient(self.points)[1] if self.slope is None else self.slope
        before = slope = slope[:, self.continuous]
        root, stiffness = _metric(current, slope)
        self.step = self.step or 1.3 / stiffness
        # Some small steps serve the points in the neck of a funnel.
        step = self.step * self.rng.uniform(0.7, 1.2, (count, 1))
        step[self.rng.uniform(size=count) < 0.1] *= 0.2
        momentum = self.rng.standard_normal(current.shape)
        energy = 0.5 * (momentum**2).sum(axis=1)
        leaps = min(int(np.ceil(1.5 / self.step)), 16)
        momentum += step / 2 * (slope @ root)
        for leap in range(1, leaps + 1):
            current = current + step * (momentum @ root.T)
            density, slope = self.target.gradient(self._with(current))
            slope = slope[:, self.continuous] if len(self.discrete) else slope
            momentum += step / (2 if leap == leaps else 1) * (slope @ root)
        gain = energy - 0.5 * (momentum**2).sum(axis=1)
        accepted = self._accept(self._with(current), density, gain)
        self.slope = self._with(np.where(accepted[:, None], slope, before))
        self.step = min(self.step * np.exp(1.5 * (accepted.mean() - 0.75)), 1.2)

    def whole_steps(self) -> None:
        count = len(self.points)
        for _ in range(min(2 * len(self.discrete), 20)):
            proposed = self.points.copy()
            jump = self.rng.geometric(0.7, count) * self.rng.choice([-1, 1], count)
            proposed[np.arange(count), self.rng.choice(self.discrete, count)] += jump
            self._accept(proposed, self.target(proposed), np.zeros(count))


def _metric(points: np.ndarray, slopes: np.ndarray) -> tuple[np.ndarray, float]:
    """A root of the covariance, and how much finer than that a step must be.

    The slopes show which part of the draws' covariance is Monte Carlo noise: none is left where
    the density is normal.
    """
    count, size = points.shape
    root, plain = covariance_root(points), size**0.25
    if count < 4 * size:
        return root, plain
    slopes = slopes @ root
    norms = (slopes**2).sum(axis=1)
    slopes = slopes[norms <= np.quantile(norms, 0.98)]
    slopes -= slopes.mean(axis=0)
    information = slopes.T @ slopes / len(slopes)
    if not np.isfinite(information).all():
        return root, plain
    squares, axes = np.linalg.eigh(information)
    noise = (1 + np.sqrt(size / count)) ** 2
    variances = np.sqrt(squares.clip(noise**-2, noise**2)) ** -1
    stiffness = (np.maximum(squares * variances**2, 1) ** 2).sum() ** 0.25
    return root @ axes * np.sqrt(variances), float(min(stiffness, 5 * plain))


def _memory(origin: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The correlation of each coordinate with where it started."""
    before, after = origin - origin.mean(axis=0), points - points.mean(axis=0)
    scale = np.sqrt((before**2).sum(axis=0) * (after**2).sum(axis=0))
    return np.nan_to_num((before * after).sum(axis=0) / scale)


def _drifts(before: np.ndarray, after: np.ndarray) -> bool:
    """Moves leave the means of the right distribution as they are, so a drift shows a lag."""
    steps = after - before
    error = np.sqrt(steps.var(axis=0) / len(steps))
    return bool(
        (np.abs(steps.mean(axis=0)) > np.maximum(5 * error, 0.05 * after.std(axis=0))).any()
    )


def rejuvenate(
    points: np.ndarray, target: Target, discrete: np.ndarray, final: bool, rng: np.random.Generator
) -> tuple[np.ndarray, bool]:
    """Move until the points forget where they were. Also says whether they did."""
    budget = target.evaluations + _BUDGET
    chains = _Chains(points, target, discrete, rng)
    size = len(chains.continuous)
    is_small = 0 < size <= MOST_FOR_INDEPENDENCE
    states, unmoved = [chains.state()], 0.03 if final else 0.15
    for _ in range(10 if is_small and not discrete.any() else 0):
        if chains.independence() < 0.3:
            break
        if chains.unmoved.mean() < unmoved:
            if not _drifts(states[0], chains.state()):
                return chains.points, True
            break
    origin, memories = np.column_stack([points, chains.density]), []
    for cycle in range(_MOST_CYCLES):
        if size and target.has_gradient:
            chains.hamiltonian()
        for _ in range(cycle % 3 == 1 if size and target.has_gradient and not is_small else 4):
            chains.differential()
        if is_small:
            chains.independence()
        chains.whole_steps()
        states = [*states[-3:], chains.state()]
        lags = _drifts(states[max(-len(states), -2 - cycle // 3)], states[-1])
        memory = _memory(origin, states[-1])
        memory[-1] /= 2  # the energy is always the slowest to forget
        memories.append(memory.max())
        is_spent = target.evaluations >= budget
        wanted = (0.1 if final and not is_spent else 0.3) + 3 / np.sqrt(len(points))
        has_stalled = cycle >= 8 and memories[-1] > 0.97 * memories[-5]
        has_mixed = (memories[-1] < wanted or has_stalled) and chains.unmoved.mean() < unmoved
        if (has_mixed and not lags) or (is_spent and not final):
            break
    # Separate modes remember which they are, but their weights were right to begin with.
    return chains.points, bool(
        memories[-1] < 0.9 and chains.unmoved.mean() < 0.07 + unmoved and not lags
    )
