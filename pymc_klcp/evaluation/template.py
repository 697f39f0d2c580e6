"""A model reduced to what monitoring needs."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from pytensor.graph.basic import Variable


@dataclass
class Observation:
    """An observed variable: its distribution, and where its values come from."""

    rv: Variable
    value: Variable
    example: np.ndarray
    dims: tuple[str | None, ...]


@dataclass
class Template:
    free: dict[str, Variable]
    transforms: dict[str, Any]
    observed: dict[str, Observation]
    deterministics: dict[str, Variable]
    potentials: dict[str, Variable]
    data: dict[str, Variable]
    """Leaves of the graph that a period may replace: `pm.Data`, or lifted constants."""
    dims: dict[str, tuple[str | None, ...]]
    coords: dict[str, tuple | None]
    dim_lengths: dict[str, Variable]
    initial_values: dict[str, Any] = field(default_factory=dict)
