"""Our fast paths are a second implementation of PyMC, so they are checked against the first."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..data.period import Period
from ..errors import warn
from .likelihood import Route
from .model_graph import ModelGraph

_MOST_PERIODS = 6
_MOST_VALUES = 20_000


class Verifier:
    """Slows the likelihood down, route by route, until it agrees with PyTensor's own evaluation."""

    def __init__(self, graph: ModelGraph) -> None:
        self._graph, self._periods = graph, 0

    def is_due(self, periods: Sequence[Period]) -> bool:
        """For every baseline; otherwise ever more rarely, so that the cost stays small."""
        self._periods += len(periods)
        is_due = self._periods.bit_length() > (self._periods - len(periods)).bit_length()
        return is_due or len(periods) > 32

    def mends(self, periods: Sequence[Period], draws: np.ndarray) -> bool:
        """Whether a route had to be given up, on these data and at or far beyond these draws."""
        graph, likelihood = self._graph, self._graph.likelihood
        periods = periods[-max(1, min(_MOST_PERIODS, _MOST_VALUES // periods[-1].size)) :]
        points = _trial_points(draws, graph.space.discrete)
        was = (likelihood.route, graph.joins_rows)
        frames = [graph.frame([period])[0] for period in periods]
        given = graph.space.split(points)
        forms = zip(map(likelihood.suited_to, frames), frames, strict=True)
        exact = np.sum([form.reference(given | form.inputs_for(d))[0] for form, d in forms], 0)

        def agrees() -> bool:
            return _agree(
                sum(block.log_likelihood(points) for block in graph.blocks(periods)), exact
            )

        if agrees():
            return False
        for route, joins_rows in itertools.product(Route, {graph.joins_rows: 0, False: 0}):
            likelihood.route, graph.joins_rows = max(route, was[0]), joins_rows
            if agrees():
                break
        if likelihood.route is Route.PYTENSOR > was[0]:
            warn(
                "The fast evaluation of the likelihood differs from PyMC's own, which is used from "
                "now on. The results hold, but will be slow. Please report this model."
            )
        return (likelihood.route, graph.joins_rows) != was


def _trial_points(draws: np.ndarray, discrete: np.ndarray) -> np.ndarray:
    """The most extreme draws, and their mirror images, where parameters are often invalid."""
    draws = draws[np.isfinite(draws).all(axis=1)]
    reach = np.abs(draws - np.median(draws, axis=0)).max(axis=1)
    chosen = draws[np.argsort(reach)[[0, len(draws) // 2, -1 - len(draws) // 100]]]
    return np.vstack([chosen, np.where(discrete, chosen, -chosen)[:2]])


def _agree(ours: Any, exact: np.ndarray) -> bool:
    # Far below the best point no draw survives, and rounding differs: there both need only be low.
    low = min(exact.max(), 1e300) - 1e4 * (1 + abs(exact.max())) if exact.max() > -np.inf else -1e8
    with np.errstate(invalid="ignore"):
        is_close = np.abs(ours - exact) <= 1e-3 + 1e-6 * np.abs(exact)
    return bool((is_close | ((ours <= low) & (exact <= low))).all())
