"""What a change keeps of the old posterior: a normal, in coordinates in which one fits."""

from typing import NamedTuple

import numpy as np

from ..evaluation.parameters import ParameterSpace
from ..evaluation.priors import kept_columns, sheared
from .shears import Roles, Shear
from .targets import Gradient, Target, Term, covariance_root


class Normal(NamedTuple):
    """Of x · exp(shear (x - mean)), for x in unconstrained space."""

    mean: np.ndarray
    root: np.ndarray
    shear: np.ndarray | None

    @classmethod
    def of(cls, space: ParameterSpace, names: tuple[str, ...], points: np.ndarray) -> "Normal":
        values = points[:, kept_columns(space, names)]
        shear = Shear.fitted(values, Roles.of(space, names))
        bent = shear.forward(values) if shear else values
        return cls(bent.mean(axis=0), covariance_root(bent), shear.powers if shear else None)

    def points(self, places: np.ndarray, root: np.ndarray) -> np.ndarray:
        return sheared(self.mean + places @ root.T, self.mean, self.shear, -1)

    def whitened(self, target: Target, root: np.ndarray, weight: float) -> Target:
        """The target as a function of places, whose unit is `root`."""

        def gradient(places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            points = self.points(places, root)
            value, slope = target.gradient(points)
            if self.shear is not None:
                slope = Shear(self.mean, self.shear).slopes(points, slope)
            return value, slope @ root

        def if_any() -> Gradient | None:
            return gradient if target.has_gradient else None

        return Target([Term(lambda places: target(self.points(places, root)), if_any, weight)])


def jump_directions(
    space: ParameterSpace, name: str, point: np.ndarray, widths: np.ndarray
) -> np.ndarray:
    """As (columns, the variable's elements): the way to move each element on its own.

    Under a zero sum that is not along one column. Each direction is one unit long, in the `widths`
    of the columns.
    """
    parameter = space.parameters[name]
    columns = kept_columns(space, (name,))
    own = np.eye(len(columns))
    if parameter.transform is not None and parameter.is_location:
        nearby = np.tile(point, (len(columns) + 1, 1))
        nearby[1:, columns] += 1e-5 * own
        values = space.constrain(nearby)[name].reshape(len(nearby), -1)
        own = np.linalg.pinv(np.nan_to_num(values[1:] - values[0]).T, rcond=1e-10)
    directions = np.zeros((space.size, own.shape[1]))
    lengths = np.linalg.norm(own / widths[columns, None], axis=0)
    directions[columns] = own / np.maximum(lengths, 1e-300)
    return directions
