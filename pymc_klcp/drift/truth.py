"""A truth that wanders as the monitor takes it to, for simulated streams."""

import numpy as np
from numpy.random import Generator

from ..data.period import Period
from ..posteriors.protocols import Draws
from .posterior import DriftingPosterior
from .state import FilterState, values_of


class DriftingTruth:
    """With the rates that `source` has learned. Before any data, only those that were given."""

    def __init__(self, source: DriftingPosterior, truth: Draws, rng: Generator) -> None:
        space = self._space = source.space
        points, self._rng = space.graph.space.unconstrain(truth), rng
        self._filter_state = source.filter_state or FilterState.at(
            space, source.setting.drift, points[0]
        )
        if space.equation and not source.filter_state:
            points = space.equation.first(points, rng.standard_normal(space.shocks))
        self._states, self._filters = self._filter_state.bank.sample(1, rng)
        self._put(points)

    def _put(self, points: np.ndarray) -> None:
        """Any departure stays as it is."""
        self._states[:, : points.shape[1]] = self._filter_state.parametrisation.states(points)

    def shift(self, steps: Draws) -> None:
        parameters, parametrisation = self._space.graph.space, self._filter_state.parametrisation
        values = parameters.constrain(
            parametrisation.points(self._states @ parametrisation.lasting.T)
        )
        values |= {name: values[name] + np.asarray(step) for name, step in steps.items()}
        self._put(parameters.unconstrain(values))

    def values(self, period: Period) -> Draws:
        filter_state = self._filter_state
        if filter_state.position >= 0:  # a stream need not start where the source ended
            filter_state = filter_state._replace(position=period.position - 1, time=period.time - 1)
        self._states, parts = filter_state.moved(
            self._space, self._states, self._filters, period, self._rng
        )
        self._filter_state = filter_state._replace(position=period.position, time=period.time)
        return values_of(parts)
