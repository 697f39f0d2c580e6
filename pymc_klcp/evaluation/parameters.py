"""The model's parameters as one flat, unconstrained vector."""

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import support_point
from pytensor.graph.basic import Variable

from .._compat import default_transform
from ..data.schema import MAX_PARAMETERS
from ..errors import NeedsBaseline, reading
from .lowering.loops import broadcast
from .lowering.program import Program
from .surgery import depends_on, frozen, placeholder, substitute
from .template import Template


@dataclass(frozen=True)
class Parameter:
    name: str
    rv: Variable
    """Its prior, given the values of its parents."""
    transform: Any
    unconstrained: Variable
    value: Variable
    columns: slice
    shape: tuple[int, ...]
    is_root: bool

    @property
    def is_discrete(self) -> bool:
        return not self.rv.type.dtype.startswith("float")

    @property
    def is_lkj(self) -> bool:
        return "LKJ" in type(self.rv.owner.op).__name__

    @property
    def is_flat(self) -> bool:
        return self.rv.owner.op.name in ("flat", "half_flat")

    @property
    def is_scale(self) -> bool:
        return getattr(self.transform, "name", "") == "log"

    @property
    def is_location(self) -> bool:
        return self.transform is None or self.transform.name == "zerosum"

    @property
    def is_tied(self) -> bool:
        """Whether no straight line moves one element alone, as in a simplex or an ordered set."""
        name = getattr(self.transform, "name", "")
        return not self.is_location and name not in ("log", "logodds", "interval", "circular")

    @property
    def has_usual_transform(self) -> bool:
        """False where the transform narrows the support, as `ordered` does."""
        usual = default_transform(self.rv)
        return self.transform is None or type(usual) is type(self.transform)

    @property
    def has_bounded_prior(self) -> bool:
        return default_transform(self.rv) is not None

    @functools.cached_property
    def arguments(self) -> list[np.ndarray]:
        """The fixed parameters of a root's prior."""
        values = Program([], self.rv.owner.op.dist_params(self.rv.owner))({})
        return [np.asarray(value, dtype=float) for value in values]

    def constrain(self, unconstrained: Variable) -> Variable:
        if self.transform is None:
            return unconstrained
        return self.transform.backward(unconstrained, *self.rv.owner.inputs)


class ParameterSpace:
    """Maps between points, of shape (draws, size), and the user's variables."""

    def __init__(self, template: Template) -> None:
        self.parameters: dict[str, Parameter] = {}
        self.values: dict[Variable, Variable] = {}
        """Each of the user's free variables, as a function of the unconstrained inputs."""
        self.inputs: list[Variable] = []
        self.start = np.zeros(0)
        """A point in the support."""
        constants = frozen(template.free.values())
        for name, rv in template.free.items():
            with reading(name):
                self._add(name, rv, template, constants)
        self.size = len(self.start)
        if self.size > MAX_PARAMETERS:
            raise NeedsBaseline(
                f"The model has {self.size:,} parameters and the limit is {MAX_PARAMETERS:,}. "
                "Split it into independent streams and use run_streams."
            )
        self.discrete = np.zeros(self.size, dtype=bool)
        for parameter in self.parameters.values():
            self.discrete[parameter.columns] = parameter.is_discrete
        self._constrain = Program(self.inputs, list(self.values.values()))
        self._forward: dict[str, Program] = {}

    def _add(self, name: str, original: Variable, template: Template, constants: dict) -> None:
        [rv] = substitute([original], constants | self.values)
        transform, initial = template.transforms[name], template.initial_values.get(name)
        point = support_point(rv)
        if isinstance(initial, np.ndarray | list | tuple | float | int):
            point = pt.full_like(point, np.asarray(initial), dtype=point.dtype)
        forward = transform.forward(point, *rv.owner.inputs) if transform else point
        value, start = Program(self.inputs, [point, forward])(self.split(self.start))
        shape, offset = np.shape(value), len(self.start)
        dtype = "float64" if rv.type.dtype.startswith("float") else "int64"
        unconstrained = placeholder(f"u:{name}", shape=np.shape(start), dtype=dtype)
        constrained = (
            transform.backward(unconstrained, *rv.owner.inputs) if transform else unconstrained
        )
        parameter = Parameter(
            name=name,
            rv=rv,
            transform=transform,
            unconstrained=unconstrained,
            value=pt.specify_shape(constrained, shape) if shape else constrained,
            columns=slice(offset, offset + np.size(start)),
            shape=shape,
            is_root=depends_on([rv]).isdisjoint(self.inputs),
        )
        self.parameters[name] = parameter
        self.values[original] = parameter.value
        self.inputs.append(unconstrained)
        self.start = np.append(self.start, np.nan_to_num(start, posinf=0, neginf=0))

    def typical_point(self) -> np.ndarray:
        """A point in the support with no special values, such as zeros, that hide a dependence."""
        jitter = np.random.default_rng(0).uniform(0.05, 0.3, self.size)
        return self.start + np.where(self.discrete, 0, jitter)

    def split(self, points: np.ndarray) -> dict[str, np.ndarray]:
        """Program inputs for points with any leading axes."""
        return {
            p.unconstrained.name: points[..., p.columns]
            .reshape(points.shape[:-1] + p.unconstrained.type.shape)
            .astype(p.unconstrained.type.dtype, copy=False)
            for p in self.parameters.values()
        }

    def join(self, slopes: list[np.ndarray], batch: tuple[int, ...]) -> np.ndarray:
        """One array from the gradients of the continuous parameters."""
        joined = np.zeros((*batch, self.size))
        continuous = [p for p in self.parameters.values() if not p.is_discrete]
        for parameter, slope in zip(continuous, slopes, strict=True):
            shape = parameter.unconstrained.type.shape
            full = broadcast(slope, batch + shape)
            joined[..., parameter.columns] = full.reshape(*batch, math.prod(shape))
        return joined

    def constrain(self, points: np.ndarray) -> dict[str, np.ndarray]:
        return dict(zip(self.parameters, self._constrain(self.split(points)), strict=True))

    def unconstrain_one(self, name: str, value: np.ndarray, points: np.ndarray) -> np.ndarray:
        """One variable's columns. A transform may depend on its parents, found in `points`."""
        parameter = self.parameters[name]
        if parameter.transform is not None:
            if name not in self._forward:
                given = placeholder("value", shape=parameter.shape)
                forward = parameter.transform.forward(given, *parameter.rv.owner.inputs)
                self._forward[name] = Program([given, *self.inputs], [forward])
            [value] = self._forward[name]({"value": value, **self.split(points)})
        return np.reshape(value, (len(points), -1))

    def unconstrain(self, draws: Mapping[str, np.ndarray]) -> np.ndarray:
        points = np.zeros((len(draws[next(iter(self.parameters))]), self.size))
        for name, parameter in self.parameters.items():
            points[:, parameter.columns] = self.unconstrain_one(name, draws[name], points)
        return points
