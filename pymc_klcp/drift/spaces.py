"""A model as the filters see it: a likelihood over one unconstrained vector."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from ..data.period import Period, PeriodLog
from ..errors import ModelError
from ..evaluation.equation import StateEquation
from ..evaluation.model_graph import ModelGraph
from ..gaussian.normal import Normal
from ..posteriors.protocols import LazyGenerator, Posterior, Simulator
from ..samplers import next_prior
from ..samplers.draws import DrawsPosterior, Engine
from ..samplers.noncentring import NonCentring
from ..samplers.particles import Particles
from ..samplers.replicates import simulate
from ..samplers.targets import Target
from ..samplers.terms import prior_term
from ..transfer.prior import RegimePrior


class Instant(NamedTuple):
    """A part of a period that has one state."""

    period: Period
    steps: int
    """Of the state equation, since the part before."""
    gap: float
    """The time since then."""


class Space:
    """`graph` is a `ModelGraph`, or has the parts of one that a normal approximation needs."""

    graph: Any
    directions: dict[str, np.ndarray]
    equation: StateEquation | None = None
    """That of the user's latent paths."""
    has_equation = False
    """Whether there is that one, or a family's own."""
    prior: Target
    floor = 0.0
    """The least noise, where a family has one."""

    @property
    def pooling(self) -> np.ndarray:
        """Each element has its own trust radius, so a group's mean jumps without its effects."""
        return np.eye(self.graph.space.size)

    def __init__(self, engine: Any) -> None:
        self.engine = engine

    def _by_column(self, name: str) -> np.ndarray:
        parameters = self.graph.space.parameters.values()
        sizes = [each.columns.stop - each.columns.start for each in parameters]
        return np.repeat([getattr(each, name) for each in parameters], sizes)

    @functools.cached_property
    def is_scale(self) -> np.ndarray:
        return self._by_column("is_scale")

    @functools.cached_property
    def is_location(self) -> np.ndarray:
        return self._by_column("is_location")

    def at(self, points: np.ndarray) -> Any:
        """With the `draws`, `predict` and `pointwise` of a posterior that is these points."""
        raise NotImplementedError

    def simulator(self, points: np.ndarray, rng: Generator) -> Simulator:
        raise NotImplementedError

    def points_of(self, still: Posterior, rng: Generator) -> np.ndarray:
        """Of a posterior with no drift."""
        raise NotImplementedError

    def prior_range(self, points: np.ndarray, rng: Generator) -> np.ndarray:
        """As (3, size): the own prior's median, with a standard deviation to suit each tail."""
        raise NotImplementedError

    def prior_near(
        self,
        mean: np.ndarray,
        root: np.ndarray,
        noncentring: NonCentring | None,
        points: np.ndarray,
        rng: Generator,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The slope of the own prior's log density, and minus its curvature."""
        raise NotImplementedError

    def users_prior(self, result: Any, rng: LazyGenerator) -> Posterior:
        """From what a user's transfer map returned."""
        raise NotImplementedError

    @property
    def shocks(self) -> int:
        return self.equation.shocks if self.equation else 0

    def instants(self, period: Period, gap: float, periods: int) -> list[Instant]:
        """The period comes so much time, and so many periods, after the last one taken in."""
        step = self.equation.step if self.equation else "clock"
        if step != "row":
            return [Instant(period, min(periods if step == "period" else round(gap), 1000), gap)]
        graph, instants, earlier = self.graph, [], period.earlier
        rows = max(len(period.data[name]) for name in graph.along_rows)
        for row in range(rows):
            data = period.data | {n: period.data[n][row : row + 1] for n in graph.along_rows}
            size = sum(np.count_nonzero(~np.isnan(data[n])) for n in graph.likelihood.outcomes)
            earlier = Period(period.label, period.position, data, int(size), earlier=earlier)
            earlier.clock = None if row else period.clock
            steps = 1 if row else min(max((periods - 1) * rows + 1, 0), 1000)
            instants.append(
                Instant(earlier, steps, 1 / rows if row else max(gap - 1 + 1 / rows, 0))
            )
        return instants

    def step(self, points: np.ndarray, shocks: np.ndarray) -> np.ndarray:
        """The state equation, if it `has_equation`."""
        raise NotImplementedError

    def check(self, periods: Sequence[Period], points: Any) -> None:
        """Compare any shortcut with the model itself, near the points that this function gives."""

    def steps_of(self, name: str, given: Any) -> np.ndarray:
        """A user's steps, as one for each element."""
        count, shape = self.directions[name].shape[1], self.graph.space.parameters[name].shape
        steps = np.asarray(given, dtype=float)
        if steps.size not in (1, count):
            raise ModelError(
                f"drift gives {name!r} steps of shape {steps.shape}, and it has shape {shape}. "
                f"Give one number, or {count}."
            )
        return np.broadcast_to(steps.ravel(), count)


@np.errstate(all="ignore")
def check_unbounded(graph: ModelGraph) -> None:
    """A normal reaches everywhere, so no parameter may run into a bound."""
    for name, parameter in graph.space.parameters.items():
        if parameter.transform is None and parameter.has_bounded_prior:
            raise ModelError(
                f"drift needs {name!r} in unconstrained space, and it has no transform. Give it "
                "PyMC's default one, or use drift=None."
            )
    if not graph.has_replicates:
        return
    point, [block, *_] = graph.space.typical_point(), graph.blocks([Period(0, 0, graph.example, 1)])
    try:
        values = block.simulate(np.tile(point, (256, 1)), np.random.default_rng(0))
    except ValueError:  # no distribution has this point's parameters
        return
    for name, parameter in graph.space.parameters.items():
        nearby = np.tile(point, (3, 1))
        nearby[1:, parameter.columns] += [[0.5], [-0.5]]
        is_possible = block.scorer(nearby)(values) > -np.inf
        is_possible = is_possible[is_possible[:, 0]]
        if (is_possible.any(axis=0) & ~is_possible.all(axis=0)).any():
            raise ModelError(
                f"drift cannot follow {name!r}, since it sets a bound on the observed values. Use "
                "drift=None, or a likelihood whose support is fixed."
            )


class ModelSpace(Space):
    def __init__(self, engine: Engine) -> None:
        self.engine, self.graph, self.directions = engine, engine.graph, engine.directions
        self.equation, self.has_equation = self.graph.equation, self.graph.equation is not None
        self.prior = Target([prior_term(self.graph, RegimePrior())])
        if names := [n for n, each in self.graph.space.parameters.items() if each.is_discrete]:
            raise ModelError(
                f"Drift and latent paths need continuous parameters, and {names[0]!r} is discrete. "
                "Sum it out, as pm.Mixture does."
            )

    def at(self, points: np.ndarray) -> DrawsPosterior:
        return DrawsPosterior(self.engine, RegimePrior(), PeriodLog(), Particles.of(points), 0.0)

    def simulator(self, points: np.ndarray, rng: Generator) -> Simulator:
        return functools.partial(simulate, self.graph, points, rng)

    def points_of(self, still: Any, rng: Generator) -> np.ndarray:
        return still.particles.equally_weighted(rng)

    def prior_range(self, points: np.ndarray, rng: Generator) -> np.ndarray:
        return next_prior.prior_ranges(self.graph, points, lambda: self.engine.prior_draws, rng)

    def prior_near(
        self,
        mean: np.ndarray,
        root: np.ndarray,
        noncentring: NonCentring | None,
        points: np.ndarray,
        rng: Generator,
    ) -> tuple[np.ndarray, np.ndarray]:
        prior = noncentring.density(self.prior) if noncentring else self.prior
        return prior.density().curvature(Normal(mean, root))

    def step(self, points: np.ndarray, shocks: np.ndarray) -> np.ndarray:
        return self.graph.equation.next(points, shocks)

    def users_prior(self, result: Any, rng: LazyGenerator) -> Posterior:
        return self.engine.start(next_prior.users_prior(self.graph, result), rng())

    def check(self, periods: Sequence[Period], points: Any) -> None:
        if self.engine.verifier.is_due(periods):
            self.engine.verifier.mends(periods, points())
