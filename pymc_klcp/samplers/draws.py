"""The posterior of a PyMC model, held as weighted draws."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.random import Generator

from ..data.period import Period, PeriodLog
from ..detection.assessment import Findings, Question
from ..detection.null import Null
from ..detection.signs import linear_part
from ..detection.simulated import Simulation
from ..errors import ForeignDraws, ModelError
from ..evaluation.model_graph import ModelGraph
from ..evaluation.verification import Verifier
from ..posteriors.given_fit import check_observed, effective_draws
from ..posteriors.labelled import as_dataset
from ..posteriors.protocols import Draws, Layout, LazyGenerator, Posterior, Simulator
from ..transfer.maps import Reset
from ..transfer.prior import RegimePrior
from . import next_prior
from .approximation import NormalApproximation
from .coordinates import jump_directions, pooling_of
from .coresets import Coreset
from .given_draws import moves_away, resized
from .nuts import particles_from
from .particles import Particles, log_mean_exp
from .refit import regime_model
from .replicates import replicate_null, scoring_draws, simulate
from .routes import fit, prior_particles, trial_draws
from .scores import gaussian_null
from .terms import posterior_target


@dataclass(frozen=True, eq=False)
class Engine:
    """A compiled model and the way to sample it."""

    graph: ModelGraph
    layout: Layout
    count: int
    is_laplace: bool = False
    refit: Callable[..., Any] | None = None

    @functools.cached_property
    def prior_draws(self) -> np.ndarray:
        """Rough draws from the model's own prior, for variables that cannot be drawn directly."""
        rng = np.random.default_rng(0)
        particles = prior_particles(
            self.graph, RegimePrior(), max(250, 4 * self.graph.space.size), rng, True
        )
        return (
            self.graph.priors.rough_draws if particles is None else particles.equally_weighted(rng)
        )

    @functools.cached_property
    def directions(self) -> dict[str, np.ndarray]:
        space = self.graph.space
        return {name: jump_directions(space, name) for name in space.parameters}

    @functools.cached_property
    def pooling(self) -> np.ndarray:
        return pooling_of(self.graph)

    @functools.cached_property
    def verifier(self) -> Verifier:
        return Verifier(self.graph)

    def start(self, prior: RegimePrior, rng: Generator, is_trial: bool = False) -> "DrawsPosterior":
        count = trial_draws(self.graph, self.count) if is_trial else self.count
        particles = prior_particles(self.graph, prior, count, rng, is_trial)
        return DrawsPosterior(
            self, prior, PeriodLog(), particles, particles.log_mass if particles else 0.0
        )


@dataclass(frozen=True, eq=False)
class DrawsPosterior(Posterior):
    engine: Engine
    prior: RegimePrior
    periods: PeriodLog
    particles: Particles | None
    """None while flat priors leave the posterior improper."""
    prior_log_mass: float
    coreset: Coreset | None = None

    @property
    def _particles(self) -> Particles:
        if self.particles is None:
            raise ModelError(
                "The posterior is still improper: the model has flat priors and too few data so "
                "far. Add periods, or use proper priors."
            )
        return self.particles

    @property
    def dimension(self) -> int:
        return self.engine.graph.space.size

    @property
    def blur(self) -> float:  # type: ignore[override]
        draws = scoring_draws(self.dimension, self.engine.count)
        return self.dimension / (self.dimension + draws) / 2

    @property
    def is_proper(self) -> bool:
        return self.particles is not None

    @property
    def log_evidence(self) -> float:
        return self.particles.log_mass - self.prior_log_mass if self.particles else -np.inf

    @property
    def sampling(self) -> Particles | None:
        return self.particles

    def absorb(self, periods: Sequence[Period], rng: LazyGenerator) -> "DrawsPosterior":
        engine = self.engine
        is_checked = engine.verifier.is_due(periods)
        if is_checked and not self.periods:
            engine.verifier.mends(periods, engine.graph.priors.rough_draws)
        particles, coreset = fit(
            engine.graph,
            self.prior,
            self.particles,
            self.periods,
            self.coreset,
            periods,
            engine.count,
            engine.is_laplace,
            rng(),
        )
        every = self.periods.plus(periods)
        if is_checked and particles and engine.verifier.mends(every.last(8), particles.points):
            return engine.start(self.prior, rng()).absorb(every.all(), rng)
        return replace(self, periods=every, particles=particles, coreset=coreset)

    def adopt(self, idata: Any, periods: Sequence[Period], rng: LazyGenerator) -> "DrawsPosterior":
        graph, space = self.engine.graph, self.engine.graph.space
        # The evidence of a regime is only ever compared with its own, so any constant will do.
        particles = particles_from(idata, space, self.engine.layout, self.prior_log_mass)
        check_observed(idata, periods, self.engine.layout.observed, graph.carry)
        self.engine.verifier.mends(periods, particles.points)
        target = posterior_target(graph, self.prior, periods)
        effective = effective_draws(particles.points.reshape(particles.chains, -1, space.size))
        column = moves_away(particles, effective, target, space.discrete, rng())
        if column is not None:
            names = [n for n, p in space.parameters.items() if column < p.columns.stop]
            raise ForeignDraws(f"they are off in {names[0]!r}" if names else "they fit too badly")
        particles = resized(particles, self.engine.count, target, space.discrete, rng())
        return replace(self, periods=self.periods.plus(periods), particles=particles)

    def influence(self, periods: Sequence[Period], rng: Generator) -> np.ndarray:
        graph = self.engine.graph
        points = rng.permutation(self._particles.equally_weighted(rng))[:200]
        rows = np.array([sum(b.log_likelihood(points) for b in graph.blocks([p])) for p in periods])
        return linear_part(rows, points)

    def settle(self, rng: LazyGenerator) -> "DrawsPosterior":
        if self.engine.refit is None or self.particles is None:
            return self
        graph, start = self.engine.graph, self.particles.points[self.particles.log_weights.argmax()]
        model = regime_model(graph, self.prior, self.periods.all(), start)
        with model:
            idata = self.engine.refit(model, int(rng().integers(2**30)))
        return replace(
            self,
            particles=particles_from(
                idata, graph.space, self.engine.layout, self.particles.log_mass
            ),
        )

    def findings(self, question: Question) -> Findings:
        return Simulation(question, self.blur).findings()

    def null(self, periods: Sequence[Period], rng: Generator) -> Null:
        graph = self.engine.graph
        if graph.has_replicates:
            return replicate_null(graph, self._particles, periods, rng)
        own = np.mean([period.size for period in self.periods.last(100) or periods])
        share = sum(period.size for period in periods) / own / max(len(self.periods), 1)
        return gaussian_null(graph, self._particles, periods, float(share), rng)

    def log_predictive(self, periods: Sequence[Period]) -> float:
        blocks = self.engine.graph.blocks(periods)
        particles = self._particles
        return log_mean_exp(
            sum((b.log_likelihood(particles.points) for b in blocks), particles.log_weights)
        )

    def transfer(self, reset: Reset, rng: LazyGenerator) -> "DrawsPosterior":
        engine, generator = self.engine, rng()
        if reset.function:
            posterior = as_dataset(self.draws(generator), engine.layout, self._particles.chains)
            prior = next_prior.users_prior(engine.graph, reset.function(posterior))
        else:
            points = self._particles.equally_weighted(generator)
            prior = next_prior.next_prior(
                engine.graph, points, reset, lambda: engine.prior_draws, generator
            )
        return engine.start(prior, generator, is_trial=reset.needs_evidence)

    def as_prior(self, rng: LazyGenerator) -> "DrawsPosterior":
        return replace(self, prior_log_mass=self._particles.log_mass)

    def approximation(self, rng: LazyGenerator) -> NormalApproximation | None:
        points = rng().permutation(self._particles.equally_weighted(rng()))
        return NormalApproximation.of(self.engine, points, self.periods.last(8))

    def conflicts_with(self, prior: Any, periods: Sequence[Period], rng: LazyGenerator) -> bool:
        """True if the fit lies in the prior's far tail, or still explains its own data badly."""
        if self.particles is None or prior.particles is None:
            return self.particles is not None
        points = self.particles.equally_weighted(rng())
        middle = np.median(points, axis=0)
        low, high = np.quantile(prior.particles.equally_weighted(rng()), [0.003, 0.997], axis=0)
        if self.particles.problem or ((middle < low) | (middle > high)).any():
            return True
        if not self.engine.graph.has_replicates:
            return False
        null = self.null(periods, rng())
        worse = null.simulate(100).log_predictive < null.observed.log_predictive
        return not 0.02 < worse.mean() < 0.98

    def describe_prior(self) -> dict[str, str]:
        return next_prior.describe(self.engine.graph, self.prior)

    def draws(self, rng: Generator, period: Period | None = None) -> Draws:
        graph = self.engine.graph
        points = self._particles.equally_weighted(rng)
        draws = graph.space.constrain(points)
        has_rows = period is not None and period.size > 0
        inputs = graph.space.split(points)
        data, added = graph.frame([period]) if period and has_rows else (graph.example, 0)
        inputs |= graph.likelihood.inputs_for(data)
        for name, program in graph.likelihood.derived.items():
            if has_rows or name not in graph.row_deterministics:
                [value] = program(inputs)
                ndim = graph.likelihood.deterministics[name].type.ndim
                shape = np.shape(value)[np.ndim(value) - ndim :]
                draws[name] = np.broadcast_to(value, (len(points), *shape))
                if graph.carry and period and name in graph.row_deterministics:
                    values = draws.pop(name)
                    count = max(len(period.data[n]) for n in graph.along_rows)
                    if shape and shape[0] in [len(data[n]) for n in graph.along_rows]:
                        draws[name] = graph.own_rows(values, count, added)
        return draws

    def predict(self, period: Period, draws: Draws | int, rng: Generator) -> Draws:
        if isinstance(draws, int):
            return self.simulator(draws, rng)(period, {})
        return simulate(
            self.engine.graph, self.engine.graph.space.unconstrain(draws), rng, period, {}
        )

    def simulator(self, count: int, rng: Generator) -> Simulator:
        points = rng.permutation(self._particles.equally_weighted(rng))
        return functools.partial(
            simulate, self.engine.graph, np.resize(points, (count, self.dimension)), rng
        )

    def pointwise(self, period: Period, draws: Draws) -> Draws:
        graph = self.engine.graph
        points = graph.space.unconstrain(draws)
        data, added = graph.frame([period])
        likelihood, results = graph.likelihood.suited_to(data), {}
        inputs = graph.space.split(points) | likelihood.inputs_for(data)
        for name, outcome in likelihood.outcomes.items():
            present = inputs[outcome.present.name]
            values = np.where(present, likelihood.pointwise[name](inputs)[0], np.nan)
            values = np.broadcast_to(values, (len(points), *present.shape))
            results[name] = graph.own_rows(values, len(period.data[name]), added)
        return results
