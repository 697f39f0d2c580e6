"""Score many replicates of any likelihood from a table of a few values for each observation."""

import functools
from collections.abc import Callable

import numpy as np
from scipy import sparse, special

FEWEST_REPLICATES = 48
_NODES = 24
_MOST_ENTRIES = 2**23
_STENCIL = np.arange(4)


def scored_by_table(
    values: np.ndarray, draws: int, terms: Callable[[np.ndarray], np.ndarray]
) -> tuple[np.ndarray, bool] | None:
    """The sums of the terms of (replicates, cells), as (replicates, draws), and if they are exact.

    `terms` gives the log-likelihood of (nodes, cells) as (nodes, cells, draws). Where cells take
    few values, those are the nodes. Otherwise continuous values are interpolated between some.
    """
    count, cells = values.shape
    order = np.argsort(values, axis=0)
    ordered = np.take_along_axis(values, order, axis=0)
    ranks = np.vstack([np.zeros((1, cells), int), np.cumsum(ordered[1:] != ordered[:-1], axis=0)])
    distinct, columns = np.tile(ordered[-1], (ranks.max() + 1, 1)), np.arange(cells)
    distinct[ranks, columns] = ordered
    is_exact = len(distinct) <= (_NODES if values.dtype.kind == "f" else count // 2)
    if is_exact:
        nodes, picks = distinct, np.empty((count, cells, 1), int)
        picks[order, columns, 0], weights = ranks, np.ones(picks.shape)
    elif values.dtype.kind == "f" and count >= 2 * _NODES and ranks[-1].min() >= 8:
        nodes = _nodes(distinct, ranks[-1], min(max(count // 16, _NODES), 2 * _NODES))
        picks, weights = _cubic(values, nodes)
    else:
        return None
    if nodes.size * draws > _MOST_ENTRIES:
        return None
    starts = np.arange(count + 1) * picks[0].size
    entries = weights.ravel(), (picks * cells + columns[:, None]).ravel(), starts
    matrix = sparse.csr_array(entries, shape=(count, nodes.size))
    return matrix @ terms(nodes).reshape(-1, draws), is_exact


def _nodes(distinct: np.ndarray, last: np.ndarray, count: int) -> np.ndarray:
    """Spaced half by rank, on a normal scale, and half by value: tails and gaps both get some."""
    nodes = np.empty((count, len(last)))
    nodes[0], nodes[-1] = distinct[0], distinct[-1]
    for cell, end in enumerate(last):
        inner = distinct[1:end, cell]
        ranks = _normal_scores(len(inner))
        places = (ranks + (inner - inner[0]) / (inner[-1] - inner[0])) / 2
        nodes[1:-1, cell] = np.interp(np.arange(count - 2) / (count - 3), places, inner)
    return nodes


@functools.lru_cache(maxsize=64)
def _normal_scores(count: int) -> np.ndarray:
    scores = special.ndtri((np.arange(count) + 0.5) / count)
    return (scores - scores[0]) / (scores[-1] - scores[0])


def _cubic(values: np.ndarray, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Lagrange's weights. The outermost nodes serve only themselves, since they may be atoms."""
    below = sum((values >= node for node in nodes[1:]), np.zeros(values.shape, int))
    picks = np.clip(below - 1, 1, len(nodes) - 5)[..., None] + _STENCIL
    places = nodes[picks, np.arange(values.shape[1])[:, None]]
    gaps, weights = values[..., None] - places, np.ones(places.shape)
    for own in _STENCIL:
        for other in np.delete(_STENCIL, own):
            weights[..., own] *= gaps[..., other] / (places[..., own] - places[..., other])
    is_outer = (below == 0) | (below == len(nodes) - 1)
    picks[is_outer], weights[is_outer] = below[is_outer][:, None], 0.25
    return picks, weights
