"""A normal in place of the draws, updated by Laplace's method."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..data.period import Period
from ..errors import Unreachable
from ..evaluation.parameters import ParameterSpace
from ..posteriors.protocols import Approximation, LazyGenerator, Posterior
from ..transfer.maps import Jump, Reset
from ..transfer.prior import RegimePrior
from . import causes, matching
from .keeping import Normal, root_of_sum
from .laplace import curvature_at
from .shears import Shear
from .targets import Gradient, Target, Term
from .terms import likelihood_target

_LINE_SEARCH = 2.0 ** np.array([3, 2, 1, 0, -1, -2, -3, -5, -7, -10, -14, -np.inf])
_MOST_ITERATIONS = 30
_MOST_WITHOUT_GRADIENT = 20
_MISFIT = 2.0  # nats a period, by which the draws' centre may fit worse than they do
_LEAST_PRECISION = 0.25  # as a share of the prior's


@dataclass(frozen=True, eq=False)
class NormalApproximation(Approximation):
    engine: Any
    mean: np.ndarray
    root: np.ndarray
    shear: Shear | None
    """The coordinates in which it is normal."""
    log_evidence: float = 0.0
    guess: np.ndarray | None = None
    """Where the next periods are expected to put the mean."""
    jumped: tuple[str, ...] = ()

    @classmethod
    @np.errstate(all="ignore")
    def of(
        cls, engine: Any, points: np.ndarray, latest: Sequence[Period]
    ) -> "NormalApproximation | None":
        """None where a normal cannot stand in for `points`, whose last periods were `latest`."""
        graph, space = engine.graph, engine.graph.space
        is_slow = not graph.likelihood.gradient and space.size > _MOST_WITHOUT_GRADIENT
        if space.discrete.any() or is_slow:
            return None
        mean, root, powers = Normal.of(space, tuple(space.parameters), points)
        fits = likelihood_target(graph, latest)(np.vstack([mean, points[:16]]))
        if latest and not fits[0] > np.median(fits[1:]) - _MISFIT * len(latest):
            return None  # it lies between modes
        return cls(engine, mean, root, None if powers is None else Shear(mean, powers))

    @property
    def space(self) -> ParameterSpace:
        return self.engine.graph.space

    def points(self, places: np.ndarray) -> np.ndarray:
        """Places are whitened: over them the approximation is a standard normal."""
        bent = self.mean + places @ self.root.T
        return self.shear.back(bent) if self.shear else bent

    def place_of(self, bent: np.ndarray) -> np.ndarray:
        return np.linalg.solve(self.root, bent - self.mean)

    def sample(self, count: int, rng: LazyGenerator) -> np.ndarray:
        return self.points(rng().standard_normal((count, len(self.mean))))

    def likelihood(self, periods: Sequence[Period]) -> Target:
        """As a function of places."""
        target = likelihood_target(self.engine.graph, periods)

        def gradient(places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            points = self.points(places)
            value, slope = target.gradient(points)
            return value, (self.shear.slopes(points, slope) if self.shear else slope) @ self.root

        def if_any() -> Gradient | None:
            return gradient if target.has_gradient else None

        return Target([Term(lambda places: target(self.points(places)), if_any)])

    @np.errstate(all="ignore")
    def absorb(self, periods: Sequence[Period], rng: LazyGenerator) -> "NormalApproximation":
        """By Newton's method, in places."""
        likelihood, size = self.likelihood(periods), len(self.mean)
        place = np.zeros(size) if self.guess is None else self.place_of(self.guess)
        basis, log_volume = 1e-3 * np.eye(size), np.inf
        for _ in range(_MOST_ITERATIONS):
            slope, curvature = curvature_at(likelihood, place, basis)
            if not np.abs(curvature).max() < 1e100:
                raise Unreachable.of_prior()
            values, axes = np.linalg.eigh(np.eye(size) + curvature)
            values = np.abs(values).clip(_LEAST_PRECISION, 1e24)
            basis, earlier, log_volume = (
                axes / np.sqrt(values),
                log_volume,
                -np.log(values).sum() / 2,
            )
            tried = place + _LINE_SEARCH[:, None] * (basis @ (basis.T @ (slope - place)))
            heights = np.nan_to_num(likelihood(tried) - (tried**2).sum(axis=1) / 2, nan=-np.inf)
            place = tried[heights.argmax()]
            if not heights.max() - heights[-1] > 0.02 and abs(log_volume - earlier) < 0.5:
                break
        if not heights.max() > -1e300:
            raise Unreachable.of_prior()
        evidence = self.log_evidence + float(heights.max() + log_volume)
        mean, root = self.mean + self.root @ place, root_of_sum(self.root @ basis)
        return NormalApproximation(self.engine, mean, root, self.shear, evidence)

    def directions(self, jumps: Sequence[Jump]) -> np.ndarray:
        """As (columns, jumps)."""
        return np.column_stack([self.engine.directions[j.variable][:, j.element] for j in jumps])

    def transfer(self, reset: Reset, rng: LazyGenerator) -> "NormalApproximation":
        directions = self.engine.pooling @ self.directions(reset.jumps)
        sds, shifts, estimates = np.array([(j.sd, j.shift, j.estimate) for j in reset.jumps]).T
        return replace(
            self,
            mean=self.mean + directions @ shifts,
            root=root_of_sum(self.root, directions * sds),
            guess=self.mean + directions @ estimates,
            jumped=tuple(dict.fromkeys(jump.variable for jump in reset.jumps)),
        )

    def moments(self, jumps: Sequence[Jump]) -> tuple[list[float], list[float]]:
        directions = self.directions(jumps).T
        return (directions @ self.mean).tolist(), ((directions @ self.root) ** 2).sum(1).tolist()

    def as_prior(self, rng: LazyGenerator) -> Posterior:
        mean, root, powers = self.mean, self.root, None
        if self.shear:  # a prior's shear is centred on its own mean
            powers = self.shear.powers
            factors = np.exp(powers @ (self.shear.mean - mean))
            mean, root = factors * mean, factors[:, None] * root
        prior = RegimePrior({}, {}, tuple(self.space.parameters), mean, root, powers, self.jumped)
        return self.engine.start(prior, rng())

    def causes(
        self,
        periods: Sequence[Period],
        ordinary: Sequence[Period],
        dispersion: float,
        rng: LazyGenerator,
    ) -> list[Reset]:
        engine, points = self.engine, self.sample(400, rng)
        priors = matching.prior_ranges(engine.graph, points, lambda: engine.prior_draws, rng())
        search = causes.Search(self, priors, periods, ordinary, dispersion, rng())
        return search.resets()
