"""What a change keeps of the old posterior: a normal, in coordinates in which one fits."""

from typing import NamedTuple

import numpy as np

from ..evaluation.parameters import ParameterSpace
from ..evaluation.priors import kept_columns, sheared
from .targets import Gradient, Target, Term, covariance_root

_POWERS = (1.0, 0.5, -1.0)
_WORTHWHILE = 0.05  # nats
_MOST_TO_SHEAR = 500


class Normal(NamedTuple):
    """Of x · exp(shear (x - mean)), for x in unconstrained space.

    Data pin down the product of non-centred effects and their scale, so those lie on a curve. A
    normal in x would blur each effect. The shear multiplies them by a power of that scale.
    """

    mean: np.ndarray
    root: np.ndarray
    shear: np.ndarray | None

    @classmethod
    def of(cls, space: ParameterSpace, names: tuple[str, ...], points: np.ndarray) -> "Normal":
        values, shear = points[:, kept_columns(space, names)], None
        mean, size = values.mean(axis=0), values.shape[1]
        sizes = [len(kept_columns(space, (name,))) for name in names]
        spans = np.split(np.arange(size), np.cumsum(sizes)[:-1])
        pairs = [(space.parameters[name], span) for name, span in zip(names, spans, strict=True)]
        scales = [span[0] for each, span in pairs if each.is_scale and len(span) == 1]
        effects = [span for each, span in pairs if each.is_location and len(span) > 1]

        def volume(trial: np.ndarray | None) -> float:
            with np.errstate(all="ignore"):
                bent = sheared(values, mean, trial)
                is_finite = np.abs(bent).max() < 1e100
            return float(np.log(np.diag(covariance_root(bent))).sum()) if is_finite else np.inf

        for span in effects if scales and size <= min(_MOST_TO_SHEAR, len(points) / 4) else ():
            least, base = volume(shear) - _WORTHWHILE, shear
            for scale in scales:
                for power in _POWERS:
                    trial = np.zeros((size, size)) if base is None else base.copy()
                    trial[span, scale] = power
                    if (own := volume(trial)) < least:
                        least, shear = own, trial
        bent = sheared(values, mean, shear)
        return cls(bent.mean(axis=0), covariance_root(bent), shear)

    def points(self, places: np.ndarray, root: np.ndarray) -> np.ndarray:
        return sheared(self.mean + places @ root.T, self.mean, self.shear, -1)

    def whitened(self, target: Target, root: np.ndarray, weight: float) -> Target:
        """The target as a function of places, whose unit is `root`."""

        def gradient(places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            points = self.points(places, root)
            value, slope = target.gradient(points)
            if self.shear is not None:
                factors = np.exp((self.mean - points) @ self.shear.T)
                slope = slope * factors - (slope * points) @ self.shear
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
