"""Choose the route from a prior, or from the last posterior, to the next cloud of draws."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from ..data.period import Period, PeriodLog
from ..errors import ModelError, Unreachable
from ..evaluation.model_graph import ModelGraph
from ..transfer.prior import RegimePrior
from .cloud import Cloud
from .laplace import laplace_cloud, spread_of
from .smc import Smc
from .targets import Gradient, Target, Term

_COSTLY_PARAMETERS, _COSTLY_VALUES = 15, 2_000


def _prior_term(graph: ModelGraph, prior: RegimePrior) -> Term:
    density = functools.cache(lambda: graph.priors.log_density(prior))
    return Term(lambda points: density()(points), lambda: graph.priors.gradient(prior))


def _likelihood_term(graph: ModelGraph, periods: Callable[[], Sequence[Period]]) -> Term:
    # Lazy, since most periods only reweight the draws and never look at the earlier data.
    blocks = functools.cache(lambda: graph.blocks(periods()))

    def value(points: np.ndarray) -> np.ndarray:
        return sum((block.log_likelihood(points) for block in blocks()), np.zeros(len(points)))

    def gradient(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        density, slope = np.zeros(len(points)), np.zeros(points.shape)
        for block in blocks():
            part, part_slope = block.gradient(points)
            density, slope = density + part, slope + part_slope
        return density, slope

    def compiled() -> Gradient | None:
        return gradient if graph.likelihood.gradient else None

    return Term(value, compiled)


def likelihood_target(graph: ModelGraph, periods: Sequence[Period]) -> Target:
    return Target([_likelihood_term(graph, lambda: periods)])


def posterior_target(graph: ModelGraph, prior: RegimePrior, periods: Sequence[Period]) -> Target:
    return Target([_prior_term(graph, prior), _likelihood_term(graph, lambda: periods)])


@np.errstate(all="ignore")
def prior_cloud(
    graph: ModelGraph, prior: RegimePrior, count: int, rng: np.random.Generator
) -> Cloud | None:
    """Draws from a prior, or None if it is improper."""
    prior_graph = graph.priors.graph(prior)
    if not prior_graph.is_proper:
        return None
    target = Target([_prior_term(graph, prior)])
    points, is_exact = prior_graph.draw(prior, count, rng)
    valid = np.isfinite(points).all(axis=1) & np.isfinite(target(np.nan_to_num(points)))
    if is_exact and valid.any() and (valid.all() or not prior.replaced or valid.mean() > 0.2):
        points[~valid] = points[valid][0]
        return Cloud.of(points).reweighted(np.where(valid, 0.0, -np.inf))
    smc = Smc(graph.space.discrete, count, rng)
    hints = points[valid] if valid.sum() >= 10 else np.nan_to_num(points, posinf=0, neginf=0)
    cloud = smc.around(hints, target) or smc.from_scratch(target, hints)
    if cloud is None:
        raise ModelError(
            "The prior rules out every value that was tried. Check that its numbers are finite "
            "(Bambi's own are not, under truncated(): pass priors=), its potentials, and that a "
            "transfer map keeps each variable's support."
        )
    return cloud


@np.errstate(all="ignore")
def fit(
    graph: ModelGraph,
    prior: RegimePrior,
    cloud: Cloud | None,
    earlier: PeriodLog,
    periods: Sequence[Period],
    count: int,
    is_laplace: bool,
    rng: np.random.Generator,
) -> Cloud | None:
    """The cloud after `periods`, or None while the posterior is improper."""
    old = [_prior_term(graph, prior), _likelihood_term(graph, earlier.all)]
    new = [_likelihood_term(graph, lambda: periods)]
    whole = Target(old + new)
    own = len(cloud.points) if cloud else count
    smc = Smc(graph.space.discrete, own, rng, is_trial=own < count / 2)
    if cloud is None:
        values = sum(period.size for period in [*earlier.all(), *periods])
        flat = [p for p in graph.space.parameters.values() if p.is_flat]
        if values < 2 + sum(p.columns.stop - p.columns.start for p in flat):
            return None
        hints, _ = graph.priors.graph(prior).draw(prior, count, rng)
        return smc.from_peak(whole, hints[whole(hints).argmax()], spread_of(hints))
    result = laplace_cloud(whole, cloud, rng) if is_laplace else None
    if result is None:
        is_costly = (
            graph.space.size >= _COSTLY_PARAMETERS
            or sum(period.size for period in periods) >= _COSTLY_VALUES
        )
        result = smc.advance(cloud, old, new, is_costly)
        if result and is_laplace:
            problem = "the posterior has no peak for a Laplace approximation. Use sampler='smc'."
            result = replace(result, problem=problem)
    if result is None:
        raise Unreachable.of_prior()
    return _with_floor_noted(graph, result)


def _with_floor_noted(graph: ModelGraph, cloud: Cloud) -> Cloud:
    floored = cloud.points.mean(axis=0) < graph.priors.floor + 2
    for name, parameter in graph.space.parameters.items():
        if floored[parameter.columns].any():
            floor = np.exp(graph.priors.floor[parameter.columns].max())
            problem = (
                f"{name!r} has fallen to its floor of {floor:.1g}, as it does on constant data. "
                "Check for a stuck sensor, or give it a prior on the scale of the data."
            )
            return replace(cloud, problem=problem)
    return cloud
