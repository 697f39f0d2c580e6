"""The posterior-predictive null of a window, from draws."""

from collections.abc import Sequence

import numpy as np

from ..data.period import Period
from ..detection.null import Null
from ..detection.statistic import Scores, joined_scores, score
from ..evaluation.blocks import chunks
from ..evaluation.model_graph import ModelGraph
from .cloud import Cloud, normalised

_KEPT_ENTRIES = 2**23
_VALUES_AT_ONCE = 2**21
_SCORES_AT_ONCE = 2**17


def scoring_draws(dimension: int, count: int) -> int:
    """The draws that score a window of several periods. Any number keeps the level."""
    return min(max(128, 16 * dimension), count // 2)


def replicate_null(
    graph: ModelGraph, cloud: Cloud, periods: Sequence[Period], rng: np.random.Generator
) -> Null:
    # A replicate fits the draw that generated it far too well, so the two sets stay apart.
    # Copies of a resampled draw are neighbours, so halves keep those apart too.
    alive = np.flatnonzero(cloud.log_weights > -600)
    scoring, generating = alive[: len(alive) // 2], alive[len(alive) // 2 :]
    if len(periods) > 1:
        wanted = min(scoring_draws(graph.space.size, len(cloud.points)), len(scoring))
        scoring = scoring[np.arange(wanted) * len(scoring) // wanted]
    points, weights = cloud.points[scoring], normalised(cloud.log_weights[scoring])
    edges = np.cumsum(normalised(cloud.log_weights[generating]))
    blocks = graph.blocks(periods)
    sizes = [block.size for block in blocks]
    # Scorers hold a few numbers for each draw and value, so large windows rebuild them.
    kept = [b.scorer(points) for b in blocks] if sum(sizes) * len(points) <= _KEPT_ENTRIES else None

    def log_likelihood(sources: np.ndarray | None) -> np.ndarray:
        total = np.zeros((1 if sources is None else len(sources), len(points)))
        for at, block in enumerate(blocks):
            scorer = kept[at] if kept else block.scorer(points)
            if sources is None:
                total += scorer(block.observed)
                continue
            for part in chunks(len(sources), block.size, _VALUES_AT_ONCE):
                total[part] += scorer(block.simulate(sources[part], rng))
        return total

    def simulate(count: int) -> Scores:
        chosen = np.searchsorted(edges, rng.uniform(size=count) * edges[-1])
        sources = cloud.points[generating[chosen]]
        parts = [
            score(log_likelihood(sources[part]), weights)
            for part in chunks(count, len(points), _SCORES_AT_ONCE)
        ]
        return joined_scores(parts)

    return Null(score(log_likelihood(None), weights), simulate)
