"""A normal in place of the draws, updated by Laplace's method."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..data.period import Period
from ..errors import Unreachable
from ..gaussian.likelihood import Likelihood
from ..gaussian.newton import laplace
from ..gaussian.normal import Normal, directions_of, root_of_sum, step_of
from ..gaussian.search import CauseSearch
from ..posteriors.protocols import Approximation, LazyGenerator, Posterior
from ..transfer.maps import Jump, Reset
from ..transfer.prior import RegimePrior
from . import next_prior
from .coordinates import normal_of
from .noncentring import NonCentring

_MOST_WITHOUT_GRADIENT = 20
_MISFIT = 2.0  # nats a period, by which the draws' centre may fit worse than they do


@dataclass(frozen=True, eq=False)
class NormalApproximation(Approximation):
    engine: Any
    normal: Normal
    noncentring: NonCentring | None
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
        normal, noncentring = normal_of(space, tuple(space.parameters), points)
        fits = Likelihood(graph, latest, None)(np.vstack([normal.mean, points[:16]]))
        if latest and not fits[0] > np.median(fits[1:]) - _MISFIT * len(latest):
            return None  # it lies between modes
        return cls(engine, normal, noncentring)

    def absorb(self, periods: Sequence[Period], rng: LazyGenerator) -> "NormalApproximation":
        fit = laplace(
            self.normal, Likelihood(self.engine.graph, periods, self.noncentring), self.guess
        )
        if not fit.log_evidence > -1e100:
            raise Unreachable.of_prior()
        mean, root = self.normal.unwhitened(fit.normal)
        evidence = self.log_evidence + float(fit.log_evidence)
        return NormalApproximation(
            self.engine, Normal(mean, root_of_sum(root)), self.noncentring, evidence
        )

    def transfer(self, reset: Reset, rng: LazyGenerator) -> "NormalApproximation":
        directions = self.engine.pooling @ directions_of(reset.jumps, self.engine.directions)
        return replace(
            self,
            normal=self.normal.plus(step_of(reset.jumps, directions)),
            guess=self.normal.mean + directions @ [jump.estimate for jump in reset.jumps],
            jumped=tuple(dict.fromkeys(jump.variable for jump in reset.jumps)),
        )

    def moments(self, jumps: Sequence[Jump]) -> tuple[list[float], list[float]]:
        return self.normal.along(directions_of(jumps, self.engine.directions))

    def as_prior(self, rng: LazyGenerator) -> Posterior:
        (mean, root), powers = self.normal, None
        if self.noncentring:  # a prior has its coordinates centred on its own mean
            powers = self.noncentring.powers
            factors = np.exp(powers @ (self.noncentring.mean - mean))
            mean, root = factors * mean, factors[:, None] * root
        names = tuple(self.engine.graph.space.parameters)
        return self.engine.start(RegimePrior({}, {}, names, mean, root, powers, self.jumped), rng())

    def causes(
        self,
        periods: Sequence[Period],
        ordinary: Sequence[Period],
        dispersion: float,
        rng: LazyGenerator,
    ) -> list[Reset]:
        engine, normal = self.engine, self.normal
        states = normal.at(rng().standard_normal((400, len(normal.mean))))
        points = self.noncentring.back(states) if self.noncentring else states
        priors = next_prior.prior_ranges(engine.graph, points, lambda: engine.prior_draws, rng())
        search = CauseSearch(
            engine, normal, self.noncentring, priors, periods, ordinary, dispersion, rng()
        )
        return search.resets()
