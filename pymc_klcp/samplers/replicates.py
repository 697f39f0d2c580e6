"""Replicates from draws: of one period, and as the posterior-predictive null of a window."""

import functools
from collections.abc import Sequence

import numpy as np
from scipy.special import softmax

from ..data.period import Period
from ..detection.null import Null
from ..detection.screen import Sketch
from ..detection.statistic import Scores, joined_scores, score
from ..evaluation.blocks import Block, chunks
from ..evaluation.model_graph import ModelGraph
from ..evaluation.threads import each_of
from ..posteriors.protocols import Draws
from .particles import Particles

_KEPT_ENTRIES = 2**23
_VALUES_AT_ONCE = 2**21
_SCORES_AT_ONCE = 2**17


def scoring_draws(dimension: int, count: int) -> int:
    """The draws that score a window. Any number keeps the level."""
    return min(max(128, 16 * dimension), count // 2)


def simulate(
    graph: ModelGraph, points: np.ndarray, rng: np.random.Generator, period: Period, drawn: Draws
) -> Draws:
    """The period's values at each point, which may have its own `drawn` covariates."""
    if not graph.can_simulate:
        return {}
    (data, added), count = graph.frame([period]), len(points) if drawn else 1
    data = {n: np.broadcast_to(data[n], (count, *data[n].shape)) for n in graph.example}
    for name, values in drawn.items():
        data[name], end = data[name].copy(), data[name].shape[1] - added
        data[name][:, max(end - values.shape[1], 0) : end] = values[:, -end:]
    replicates = Block(graph.likelihood, data).simulate(points[None] if drawn else points, rng)
    return {
        name: graph.own_rows(values[0] if drawn else values[:, 0], len(period.data[name]), added)
        for name, values in replicates.items()
    }


def replicate_null(
    graph: ModelGraph, particles: Particles, periods: Sequence[Period], rng: np.random.Generator
) -> Null:
    # A replicate fits the draw that generated it far too well, so the two sets stay apart.
    # Copies of a resampled draw are neighbours, so halves keep those apart too.
    alive = np.flatnonzero(particles.log_weights > -600)
    half, generating = alive[: len(alive) // 2], alive[len(alive) // 2 :]
    is_single, wanted = len(periods) == 1, scoring_draws(graph.space.size, len(particles.points))
    wanted = min(
        max(wanted, is_single * len(particles.points) // (4 if graph.likelihood.kernels else 8)),
        len(half),
    )
    scoring = half[np.arange(wanted) * len(half) // wanted]
    points, weights = particles.points[scoring], softmax(particles.log_weights[scoring])
    edges = np.cumsum(softmax(particles.log_weights[generating]))
    blocks = graph.blocks(periods)
    # Scorers hold a few numbers for each draw and value, so large windows rebuild them.
    is_small = sum(block.size for block in blocks) * len(points) <= _KEPT_ENTRIES
    kept = [block.scorer(points) for block in blocks] if is_small else None
    if kept:
        observed = [own(block.observed)[0] for own, block in zip(kept, blocks, strict=True)]
    else:
        observed = each_of(lambda block: block.log_likelihood(points), blocks)
    tables = [functools.reduce(np.add, observed)[None]]
    scores = [score(tables[0], weights)]

    def replicated(sources: np.ndarray) -> np.ndarray:
        generators = rng.spawn(len(blocks)) if len(blocks) > 1 else [rng]

        def of_block(at: int) -> np.ndarray:
            block, own = blocks[at], generators[at]
            scorer = kept[at] if kept else block.scorer(points)
            parts = chunks(len(sources), block.size, _VALUES_AT_ONCE)
            return np.concatenate([scorer(block.simulate(sources[part], own)) for part in parts])

        return functools.reduce(np.add, each_of(of_block, range(len(blocks))))

    def replicates(count: int) -> Scores:
        chosen = np.searchsorted(edges, rng.uniform(size=count) * edges[-1])
        sources, parts = particles.points[generating[chosen]], []
        for part in chunks(count, len(points), _SCORES_AT_ONCE):
            table = replicated(sources[part])
            parts.append(score(table, weights))
            if is_single and len(tables) == 1:
                tables.append(table)
                scores.append(parts[0])
        return joined_scores(parts)

    def sketch() -> tuple[Sketch, np.ndarray] | None:
        densities = np.concatenate([each.log_predictive for each in scores])
        bent = particles.noncentring.forward(points) if particles.noncentring else points
        return Sketch.of(periods[0].position, bent, weights, np.vstack(tables), densities)

    def reported() -> float:
        if len(scoring) == len(half):
            return float(scores[0].kl[0])
        table = sum(each_of(lambda block: block.log_likelihood(particles.points[half]), blocks))
        return float(score(np.reshape(table, (1, -1)), softmax(particles.log_weights[half])).kl[0])

    return Null(scores[0], replicates, sketch=sketch, finer=reported)
