"""A regime's prior and likelihood as terms of a target."""

import functools
from collections.abc import Callable, Sequence

import numpy as np

from ..data.period import Period
from ..evaluation.blocks import Block
from ..evaluation.model_graph import ModelGraph
from ..evaluation.threads import each_of
from ..transfer.prior import RegimePrior
from .targets import Gradient, Target, Term

_WORTH_THREADS = 2**20  # values times draws


def prior_term(graph: ModelGraph, prior: RegimePrior) -> Term:
    density = functools.cache(lambda: graph.priors.log_density(prior))
    return Term(
        lambda points: density()(points), functools.cache(lambda: graph.priors.gradient(prior))
    )


def likelihood_term(graph: ModelGraph, content: Callable[[], tuple[list[Block], float]]) -> Term:
    """From blocks and a constant. Lazy, since most periods never look at the earlier data."""
    content = functools.cache(content)

    def over_blocks(work: Callable[[Block], object], count: int) -> list:
        blocks = content()[0]
        is_large = count * sum(block.size for block in blocks) >= _WORTH_THREADS
        return each_of(work, blocks) if is_large else [work(block) for block in blocks]

    def value(points: np.ndarray) -> np.ndarray:
        parts = over_blocks(lambda block: block.log_likelihood(points), len(points))
        return sum(parts, np.full(len(points), content()[1]))

    def gradient(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        density, slope = np.full(len(points), content()[1]), np.zeros(points.shape)
        for part, part_slope in over_blocks(lambda block: block.gradient(points), len(points)):
            density += part
            slope += part_slope
        return density, slope

    def compiled() -> Gradient | None:
        return gradient if graph.likelihood.gradient else None

    return Term(value, compiled)


def exact_term(graph: ModelGraph, periods: Sequence[Period]) -> Term:
    return likelihood_term(graph, lambda: (graph.blocks(periods), 0.0))


def posterior_target(graph: ModelGraph, prior: RegimePrior, periods: Sequence[Period]) -> Target:
    return Target([prior_term(graph, prior), exact_term(graph, periods)])
