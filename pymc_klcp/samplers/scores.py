"""A null for a likelihood that cannot be simulated, from the Gaussian limit of its score.

A replicate's log-likelihood is then a parabola over the draws. Its curvature is the window's
information, and its slope is normal with that variance, plus the pull of the draw that made it.
"""

from collections.abc import Sequence

import numpy as np

from ..data.period import Period
from ..detection.null import Null
from ..detection.statistic import Scores, joined_scores, score
from ..evaluation.blocks import chunks
from ..evaluation.model_graph import ModelGraph
from .particles import Particles
from .replicates import scoring_draws
from .targets import covariance_root


def gaussian_null(
    graph: ModelGraph,
    particles: Particles,
    periods: Sequence[Period],
    share: float,
    rng: np.random.Generator,
) -> Null:
    """`share` is the window's number of values over that behind the posterior."""
    every = particles.equally_weighted(rng)
    count = len(every) // 2 if len(periods) == 1 else scoring_draws(graph.space.size, len(every))
    points, root = every[np.arange(count) * len(every) // count], covariance_root(every)
    white = np.linalg.solve(root, (points - every.mean(axis=0)).T).T
    blocks, weights = graph.blocks(periods), np.full(count, 1 / count)
    # The regime's own information per value serves, unless these rows show that they hold more.
    information, axes = np.full(graph.space.size, share), np.eye(graph.space.size)
    if graph.likelihood.gradient:
        slopes = np.nan_to_num(sum(block.gradient(points)[1] for block in blocks) @ root)
        curvature = -np.linalg.lstsq(white - white.mean(axis=0), slopes - slopes.mean(axis=0))[0]
        own, axes = np.linalg.eigh((curvature + curvature.T) / 2)
        information = np.maximum(information, own)
    white = white @ axes
    bend = white**2 @ information / 2

    def unguarded(log_likelihood: np.ndarray) -> Scores:
        scores = score(log_likelihood, weights)
        return scores._replace(log_predictive=np.where(scores.kl < np.inf, 0.0, -np.inf))

    def simulate(count: int) -> Scores:
        pulls = rng.normal(0, np.sqrt(information * (1 + information)), (count, len(information)))
        parts = chunks(count, len(white), 2**17)
        return joined_scores([unguarded(pulls[part] @ white.T - bend) for part in parts])

    observed = sum((block.log_likelihood(points) for block in blocks), np.zeros(count))
    return Null(unguarded(observed[None]), simulate)
