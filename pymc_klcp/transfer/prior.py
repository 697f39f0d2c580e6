"""The prior of a regime, as plain data."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np


def show(value: Any) -> str:
    """A number or an array, short enough to read."""
    value = np.asarray(value)
    if value.size and (value == value.flat[0]).all():
        return f"{value.flat[0]:.4g}"
    text = np.array2string(
        value, formatter={"all": lambda v: f"{v:.4g}"}, threshold=8, edgeitems=2, separator=", "
    )
    return " ".join(text.split())


class Prior:
    """A PyMC distribution by name, with fixed parameters.

    Parameters
    ----------
    distribution
        Its name in PyMC.
    **parameters
        Its parameters, as numbers or arrays.

    Examples
    --------
    >>> Prior("Normal", mu=850, sigma=300)
    Normal(mu=850, sigma=300)
    """

    def __init__(self, distribution: str, **parameters: Any) -> None:
        self.distribution = distribution
        self.parameters = {key: np.array(value, dtype=float) for key, value in parameters.items()}

    def __repr__(self) -> str:
        arguments = ", ".join(f"{key}={show(value)}" for key, value in self.parameters.items())
        return f"{self.distribution}({arguments})"


@dataclass(frozen=True, eq=False)
class RegimePrior:
    """How a regime's prior differs from the user's. A variable not named keeps its own."""

    replaced: dict[str, Prior] = field(default_factory=dict)
    moved: dict[str, tuple[np.ndarray, np.ndarray]] = field(default_factory=dict)
    """The shift and scale applied to a variable's own prior, in unconstrained space."""
    kept: tuple[str, ...] = ()
    """Variables that share one normal prior in unconstrained space."""
    kept_mean: np.ndarray = field(default_factory=lambda: np.zeros(0))
    kept_root: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))
    """The Cholesky factor of that normal's covariance."""
    kept_powers: np.ndarray | None = None
    """If given, it is x · exp(powers (x - mean)) that is normal."""
    jumped: tuple[str, ...] = ()
    """The variables among them whose moments have had a jump added."""

    def structure(self) -> tuple:
        """All that the graph depends on. The numbers are its inputs."""
        replaced = tuple(
            (name, prior.distribution, *[(k, v.shape) for k, v in prior.parameters.items()])
            for name, prior in self.replaced.items()
        )
        return replaced, tuple(self.moved), self.kept, self.kept_powers is None

    def numbers(self) -> dict[str, np.ndarray]:
        numbers = {
            f"{name}:{key}": value
            for name, prior in self.replaced.items()
            for key, value in prior.parameters.items()
        }
        for name, (shift, scale) in self.moved.items():
            numbers |= {f"{name}:shift": shift, f"{name}:scale": scale}
        if self.kept:
            numbers |= {":mean": self.kept_mean, ":whiten": np.linalg.inv(self.kept_root)}
        if self.kept_powers is not None:
            numbers[":powers"] = self.kept_powers
        return numbers
