"""A truth that wanders as the monitor takes it to, for simulated streams."""

import numpy as np
from numpy.random import Generator

from ..data.period import Period
from ..posteriors.protocols import Draws
from .filtering import Tracker, values_of
from .posterior import DriftingPosterior


class Wandering:
    """With the rates that `source` has learned. Before any data, only those that were given."""

    def __init__(self, source: DriftingPosterior, truth: Draws, rng: Generator) -> None:
        space = self._space = source.space
        points, self._rng = space.graph.space.unconstrain(truth), rng
        self._tracker = source.tracker or Tracker.at(space, source.setting.drift, points[0])
        if space.equation and not source.tracker:
            points = space.equation.first(points, rng.standard_normal(space.shocks))
        self._states, self._filters = (
            self._tracker.frame.states(points),
            self._tracker.bank.sample(1, rng)[1],
        )

    def shift(self, steps: Draws) -> None:
        parameters, frame = self._space.graph.space, self._tracker.frame
        values = parameters.constrain(frame.points(self._states))
        values |= {name: values[name] + np.asarray(step) for name, step in steps.items()}
        self._states = frame.states(parameters.unconstrain(values))

    def values(self, period: Period) -> Draws:
        tracker = self._tracker
        if tracker.position >= 0:  # a stream need not start where the source ended
            tracker = tracker._replace(position=period.position - 1, time=period.time - 1)
        self._states, parts = tracker.moved(
            self._space, self._states, self._filters, period, self._rng
        )
        self._tracker = tracker._replace(position=period.position, time=period.time)
        return values_of(parts)
