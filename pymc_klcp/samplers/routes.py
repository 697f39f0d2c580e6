"""Choose the route from a prior, or from the last posterior, to the next particles."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..data.period import Period, PeriodLog
from ..errors import ModelError, Unreachable
from ..evaluation.model_graph import ModelGraph
from ..transfer.prior import RegimePrior
from .coresets import Coreset
from .laplace import laplace_particles, spread_of
from .moves import MOST_FOR_INDEPENDENCE
from .noncentring import Roles
from .particles import Particles
from .smc import Smc
from .targets import Target
from .terms import posterior_target, prior_term
from .updates import Update


def trial_draws(graph: ModelGraph, count: int) -> int:
    """A trial fit is only weighed against others, for which fewer draws do."""
    return min(max(250, 10 * graph.space.size), count)


@np.errstate(all="ignore")
def prior_particles(
    graph: ModelGraph,
    prior: RegimePrior,
    count: int,
    rng: np.random.Generator,
    is_trial: bool = False,
) -> Particles | None:
    """Draws from a prior, or None if it is improper."""
    prior_graph = graph.priors.graph(prior)
    if not prior_graph.is_proper:
        return None
    target = Target([prior_term(graph, prior)])
    points, is_exact = prior_graph.draw(prior, count, rng)
    valid = np.isfinite(points).all(axis=1) & np.isfinite(target(np.nan_to_num(points)))
    if is_exact and valid.any() and (valid.all() or not prior.replaced or valid.mean() > 0.2):
        points[~valid] = points[valid][0]
        return Particles.of(points).reweighted(np.where(valid, 0.0, -np.inf))
    if not is_trial and any(each.is_lkj for each in graph.space.parameters.values()):
        # Markov moves seldom reach the neck of its funnel, so they are only asked for its mass.
        exact, is_exact = prior_graph.draw(prior, count, rng, with_lkj=True)
        if is_exact and np.isfinite(target(exact)).all():
            trial = prior_particles(graph, prior, trial_draws(graph, count), rng, is_trial=True)
            return trial and Particles.of(exact, trial.log_mass)
    smc = Smc(graph.space.discrete, count, rng, is_trial)
    hints = points[valid] if valid.sum() >= 10 else np.nan_to_num(points, posinf=0, neginf=0)
    particles = smc.around(hints, target) or smc.from_scratch(target, hints)
    if particles is None:
        raise ModelError(
            "The prior rules out every value that was tried. Check that its numbers are finite "
            "(Bambi's own are not, under truncated(): pass priors=), its potentials, and that a "
            "transfer map keeps each variable's support."
        )
    return particles


@np.errstate(all="ignore")
def fit(
    graph: ModelGraph,
    prior: RegimePrior,
    particles: Particles | None,
    earlier: PeriodLog,
    coreset: Coreset | None,
    periods: Sequence[Period],
    count: int,
    is_laplace: bool,
    rng: np.random.Generator,
) -> tuple[Particles | None, Coreset | None]:
    """The particles after `periods`, or None while they are improper; and the next coreset."""
    own = len(particles.points) if particles else count
    roles = (
        Roles.of(graph.space, tuple(graph.space.parameters))
        if graph.space.size > MOST_FOR_INDEPENDENCE
        else None
    )
    smc = Smc(graph.space.discrete, own, rng, is_trial=own < count, roles=roles)
    if particles is None:
        return _first_proper(graph, prior, [*earlier.all(), *periods], smc), None
    if is_laplace:
        whole = posterior_target(graph, prior, [*earlier.all(), *periods])
        if result := laplace_particles(whole, particles, rng):
            return _with_floor_noted(graph, result), None
    update = Update(graph, smc, prior_term(graph, prior), earlier, coreset)
    result = update.advance(particles, periods)
    if result is None:
        raise Unreachable.of_prior()
    if is_laplace:
        problem = "the posterior has no peak for a Laplace approximation. Use sampler='smc'."
        result = replace(result, problem=problem)
    return _with_floor_noted(graph, result), update.coreset


def _first_proper(
    graph: ModelGraph, prior: RegimePrior, periods: Sequence[Period], smc: Smc
) -> Particles | None:
    flat = [p.columns for p in graph.space.parameters.values() if p.is_flat]
    if sum(period.size for period in periods) < 2 + sum(each.stop - each.start for each in flat):
        return None
    whole = posterior_target(graph, prior, periods)
    hints, _ = graph.priors.graph(prior).draw(prior, smc.count, smc.rng)
    return smc.from_peak(whole, hints[whole(hints).argmax()], spread_of(hints))


def _with_floor_noted(graph: ModelGraph, particles: Particles) -> Particles:
    floored = particles.points.mean(axis=0) < graph.priors.floor + 2
    for name, parameter in graph.space.parameters.items():
        if floored[parameter.columns].any():
            floor = np.exp(graph.priors.floor[parameter.columns].max())
            problem = (
                f"{name!r} has fallen to its floor of {floor:.1g}, as it does on constant data. "
                "Check for a stuck sensor, or give it a prior on the scale of the data."
            )
            return replace(particles, problem=problem)
    return particles
