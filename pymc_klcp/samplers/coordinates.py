"""What a change keeps of the old posterior: a normal, in coordinates in which one fits."""

import numpy as np
from numpy.random import default_rng

from ..evaluation.model_graph import ModelGraph
from ..evaluation.parameters import ParameterSpace
from ..evaluation.priors import kept_columns
from ..gaussian.normal import Normal
from ..transfer.prior import RegimePrior
from .noncentring import NonCentring, Roles
from .targets import covariance_root


def normal_of(
    space: ParameterSpace, names: tuple[str, ...], points: np.ndarray
) -> tuple[Normal, NonCentring | None]:
    """Over these variables, with the coordinates that it is in."""
    values = points[:, kept_columns(space, names)]
    noncentring = NonCentring.fitted(values, Roles.of(space, names))
    states = noncentring.forward(values) if noncentring else values
    normal = Normal(states.mean(axis=0), covariance_root(states))
    return normal, noncentring and NonCentring(normal.mean, noncentring.powers)


def jump_directions(space: ParameterSpace, name: str) -> np.ndarray:
    """As (columns, the variable's elements): the way to move each element by one, on its own.

    Under a zero sum that is not along one column.
    """
    parameter, columns = space.parameters[name], kept_columns(space, (name,))
    own = np.eye(len(columns))
    if parameter.transform is not None and parameter.is_location:
        nearby = np.tile(space.start, (len(columns) + 1, 1))
        nearby[1:, columns] += own
        values = space.constrain(nearby)[name].reshape(len(nearby), -1)
        own = np.linalg.pinv(np.nan_to_num(values[1:] - values[0]).T, rcond=1e-10)
    directions = np.zeros((space.size, own.shape[1]))
    directions[columns] = own
    return directions


@np.errstate(all="ignore")
def pooling_of(graph: ModelGraph) -> np.ndarray:
    """The map from a step in a group's mean to that step in its centred effects too.

    A step that all groups share is then one jump, as it is where the effects are not centred.
    """
    space, priors = graph.space, graph.priors.graph(RegimePrior())
    locations = [each for each in space.parameters.values() if each.is_location]
    locations = [each for each in locations if not each.is_discrete]
    columns, pooling = np.zeros(space.size, dtype=bool), np.eye(space.size)
    for child in locations:
        if not child.is_root and columns.any():
            points = np.tile(space.typical_point(), (columns.sum(), 1))
            ends = points, points + pooling[:, columns].T
            # The same noise at both ends; and other noise, which must not matter.
            first, second = (
                np.subtract(
                    *[priors.draw_one(child.name, e, {}, default_rng(s))[0] for e in ends[::-1]]
                )
                for s in range(2)
            )
            is_shift = np.isclose(first, second, 1e-6, 1e-9).all(axis=1)
            pooling[child.columns, columns] = np.where(is_shift, first.T, 0)
        columns[child.columns] = True
    return pooling
