"""The state equation of a model's latent paths, as a map of points."""

import math

import numpy as np

from .lowering.program import Program
from .parameters import ParameterSpace
from .surgery import frozen, substitute
from .template import Equation


class StateEquation:
    def __init__(self, equation: Equation, space: ParameterSpace) -> None:
        self._equation, self._space, self.step = equation, space, equation.step
        self._sizes = [math.prod(shock.type.shape) for shock in equation.shocks]
        self.shocks = sum(self._sizes)
        graphs = [each[name] for each in equation[:2] for name in equation.next]
        graphs, count = substitute(graphs, frozen(graphs) | space.values), len(equation.next)
        inputs = [*space.inputs, *equation.shocks]
        self._programs = Program(inputs, graphs[:count]), Program(inputs, graphs[count:])
        self.is_state, self.is_factor = np.zeros((2, space.size), dtype=bool)
        for name, parameter in space.parameters.items():
            self.is_state[parameter.columns] = name in equation.next
            self.is_factor[parameter.columns] = name in equation.factors

    def first(self, points: np.ndarray, shocks: np.ndarray) -> np.ndarray:
        """The points with their paths at the first time. `shocks` are standard normals."""
        return self._moved(self._programs[0], points, shocks)

    def widening(self, distances: np.ndarray) -> np.ndarray:
        """The factor on each first shock that gives it the pull of its own heavy tail.

        `distances` are in scales, from the start's centre to the data. A normal of that width has
        the slope of the true log density there, as in the EM algorithm for scale mixtures.
        """
        freedoms = np.repeat(self._equation.freedoms, self._sizes)
        student = 1 + (distances**2 - 1) / (freedoms + 1)
        return np.sqrt(np.maximum(np.where(freedoms == 0, np.abs(distances), student), 1))

    def next(self, points: np.ndarray, shocks: np.ndarray) -> np.ndarray:
        return self._moved(self._programs[1], points, shocks)

    def _moved(self, program: Program, points: np.ndarray, shocks: np.ndarray) -> np.ndarray:
        batch, given = points.shape[:-1], self._space.split(points)
        shocks = np.broadcast_to(shocks, (*batch, self.shocks))
        parts = np.split(shocks, np.cumsum(self._sizes)[:-1], axis=-1)
        for shock, part in zip(self._equation.shocks, parts, strict=True):
            given[shock.name] = part.reshape(batch + shock.type.shape)
        moved = points.copy()
        for name, values in zip(self._equation.next, program(given), strict=True):
            own = self._space.parameters[name]
            moved[..., own.columns] = np.broadcast_to(values, batch + own.shape).reshape(*batch, -1)
        return moved
