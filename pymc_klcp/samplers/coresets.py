"""A few weighted rows whose log-likelihood is that of many, wherever the draws are.

Over a posterior's range the rows' log-likelihoods span few functions of the parameters, and a sum
of vectors in k dimensions is a positive sum of k of them (Carathéodory). For a linear model that
finds the sufficient statistics; it works as well for likelihoods that have none.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls

from ..evaluation.blocks import Block
from ..evaluation.model_graph import Data, ModelGraph
from ..evaluation.threads import each_of

_PROBES = (128, 320, 560, 800)
_HELD_OUT = 32
_REACH = 2.5  # probes lie up to so many times as far out as the draws
_ERROR = 0.01  # nats
_ALLOWED = 0.1  # nats, at the worst of the draws that are checked
_CHECKED = 8
_PIECE = 4096  # rows
MOST_PARAMETERS = 200


@dataclass(frozen=True, eq=False)
class Rows:
    """Rows of data, each with a weight. Their log-likelihood gets `offset` added."""

    data: Data
    weights: np.ndarray
    offset: float = 0.0

    def __len__(self) -> int:
        return len(self.weights)

    @classmethod
    def joined(cls, graph: ModelGraph, parts: Sequence["Rows"]) -> "Rows | None":
        data = graph.end_to_end([part.data for part in parts])
        weights = np.concatenate([part.weights for part in parts])
        return None if data is None else cls(data, weights, sum(part.offset for part in parts))

    @classmethod
    def of(cls, graph: ModelGraph, parts: Sequence[Data]) -> "Rows | None":
        """None unless the model takes each row on its own."""
        data = graph.end_to_end(parts)
        return None if data is None else cls(data, np.ones(len(data[min(graph.along_rows)])))

    def taken(self, graph: ModelGraph, index: np.ndarray | slice) -> "Rows":
        own = {name: self.data[name][index] for name in graph.along_rows}
        return Rows(self.data | own, self.weights[index])

    def pieces(self, graph: ModelGraph) -> list["Rows"]:
        edges = np.linspace(0, len(self), math.ceil(len(self) / _PIECE) + 1).astype(int)
        return [self.taken(graph, slice(*edges[at : at + 2])) for at in range(len(edges) - 1)]

    def blocks(self, graph: ModelGraph) -> list[Block]:
        return [
            Block(
                graph.likelihood,
                {name: piece.data[name][None] for name in graph.example},
                None if (piece.weights == 1).all() else piece.weights,
            )
            for piece in self.pieces(graph)
        ]


@dataclass(frozen=True, eq=False)
class Coreset:
    """Stands in for the first so many periods of a regime."""

    periods: int
    rows: Rows | None
    """None if they have no such stand-in."""


def compressed(
    graph: ModelGraph, rows: Rows, points: np.ndarray, rng: np.random.Generator, expected: int = 0
) -> Rows | None:
    """Far fewer rows, about `expected`, that agree with these around the points; or None."""
    if graph.space.size > MOST_PARAMETERS:
        return None
    chosen = points[rng.permutation(np.resize(np.arange(len(points)), max(len(points), 800)))]
    reach = np.where(graph.space.discrete, 0, rng.uniform(0, _REACH - 1, (len(chosen), 1)))
    probes = chosen + reach * (chosen - np.median(points, axis=0))
    if len(points) < len(chosen):  # copies of a draw would all lie on one line
        probes += np.where(graph.space.discrete, 0, (chosen - rng.permutation(chosen)) / 2)
    pieces = rows.pieces(graph)
    error, fewest = _ERROR / math.sqrt(len(pieces)), max(1.4 * expected, 4 * graph.space.size)
    for count in [each for each in _PROBES if each - _HELD_OUT >= fewest or each == _PROBES[-1]]:
        first = _reduced(graph, pieces[0], probes[:count], error)
        if first is not None:
            break
    else:
        return None
    others = each_of(lambda piece: _reduced(graph, piece, probes[:count], error), pieces[1:])
    kept = [
        piece if few is None else few for few, piece in zip([first, *others], pieces, strict=True)
    ]
    whole = Rows.joined(graph, kept)
    assert whole is not None
    whole = Rows(whole.data, whole.weights, whole.offset + rows.offset)
    if 2 * len(whole) > len(rows):
        return None
    if len(kept) > 2:
        return compressed(graph, whole, points, rng, len(first)) or whole
    return whole


def _reduced(graph: ModelGraph, rows: Rows, probes: np.ndarray, error: float) -> Rows | None:
    [block] = rows.blocks(graph)
    table = block.by_row(probes)
    # A row that bounds the support must never be dropped.
    if not np.abs(table).max() < 1e12:
        return None
    means = table.mean(axis=0)
    table -= means
    fitted, unseen = table[_HELD_OUT:], table[:_HELD_OUT]
    squares, axes = np.linalg.eigh(fitted @ fitted.T)
    left = np.cumsum(squares.clip(min=0))[::-1] / fitted.size
    errors = np.sqrt(left / np.maximum(np.arange(len(left)), 1)) * rows.weights.sum()
    is_enough = (errors < error) | (squares[::-1] < 1e-14 * squares[-1])
    rank = int(is_enough.argmax()) if is_enough.any() else len(left)
    if rank > min(0.8 * len(fitted), len(rows) / 2):
        return None
    top = slice(len(squares) - rank, None)
    basis = (axes[:, top] / np.sqrt(squares[top])).T @ fitted
    basis = np.vstack([basis, np.full(len(rows), len(rows) ** -0.5)])
    try:
        weights = nnls(basis, basis @ rows.weights)[0]
    except (RuntimeError, np.linalg.LinAlgError):
        return None
    if not np.sqrt(np.mean((unseen @ (weights - rows.weights)) ** 2)) < 3 * error:
        return None
    kept = np.flatnonzero(weights)
    return Rows(
        rows.taken(graph, kept).data, weights[kept], float(means @ (rows.weights - weights))
    )


def agrees(graph: ModelGraph, rows: Rows, exact: Sequence[Block], points: np.ndarray) -> bool:
    """Whether the rows give the exact log-likelihood, at some draws and at the most extreme."""
    white = (points - points.mean(axis=0)) / np.maximum(points.std(axis=0), 1e-300)
    order = np.argsort(np.abs(white).max(axis=1))
    probes = points[np.append(order[:: len(order) // _CHECKED + 1], order[-_CHECKED:])]
    ours, theirs = (
        sum(each_of(lambda block: block.log_likelihood(probes), blocks))
        for blocks in (rows.blocks(graph), exact)
    )
    return bool(np.abs(ours + rows.offset - theirs).max() < _ALLOWED)
