"""Draws with the model's dims and coords."""

import itertools
import numbers
from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from ..data.times import DATES, stamp_of
from ..transfer.maps import Reset
from .protocols import Draws, Layout, Posterior


def coordinate(labels: Sequence[Hashable]) -> np.ndarray:
    """Labels in a type that netCDF takes: numbers, local times with no zone, or else text."""
    if all(isinstance(label, numbers.Real | np.bool_) for label in labels):
        return np.array(labels) if len(labels) else np.zeros(0, dtype=int)
    if not all(isinstance(label, DATES) for label in labels):
        return np.array([str(label) for label in labels])
    stamps = list(map(stamp_of, labels))
    local = pd.DatetimeIndex([stamp.tz_localize(None) for stamp in stamps])
    if not any(stamp.tzinfo for stamp in stamps):
        return local.to_numpy()
    # The hour that comes again when the clocks go back is a microsecond later the second time.
    is_again = local.duplicated() | np.array([bool(stamp.fold) for stamp in stamps])
    return (local + pd.to_timedelta(is_again.astype(int), "us")).to_numpy()


def apart(name: str, dims: Sequence[str]) -> str:
    """A user's name as results hold it: with "_" after it if it is one of our dims, and no "/"."""
    return name.replace("/", "_") + "_" * (name in dims)


def labelled(
    values: np.ndarray, name: str, layout: Layout, leading: tuple[str, ...]
) -> xr.DataArray:
    """Name the axes after the `leading` ones as the model does."""
    shape = values.shape[len(leading) :]
    own = (None,) * len(shape) + layout.dims.get(name, ())
    dims = [dim or f"{name}_dim_{axis}" for axis, dim in enumerate(own[len(own) - len(shape) :])]
    coords = {}
    for dim, length in zip(dims, shape, strict=True):
        labels = layout.coords.get(dim, ())
        coords[apart(dim, leading)] = (
            coordinate(labels) if len(labels) == length else np.arange(length)
        )
    return xr.DataArray(values, coords, (*leading, *[apart(dim, leading) for dim in dims]))


def element_labels(name: str, array: xr.DataArray, leading: int = 0) -> list[str]:
    """Of each scalar entry after the `leading` axes, as ArviZ labels it."""
    coords = [array[dim].to_numpy() for dim in array.dims[leading:]]
    return [
        f"{name}[{', '.join(map(str, labels))}]" if coords else name
        for labels in itertools.product(*coords)
    ]


def names_of(reset: Reset, posterior: Posterior, layout: Layout) -> tuple[str, ...]:
    """What a reset forgets, in the user's coords and the model's order."""
    if reset.forget is None:
        return layout.parameters
    names, draws = [], None
    for name in layout.parameters:
        if name in reset.forget:
            names.append(name)
        elif own := [jump.element for jump in reset.jumps if jump.variable == name]:
            draws = draws or posterior.draws(np.random.default_rng(0))
            labels = element_labels(name, labelled(draws[name][0], name, layout, ()))
            names += [labels[index] for index in own]
    return tuple(names)


def as_dataset(draws: Draws, layout: Layout, chains: int) -> xr.Dataset:
    arrays = {}
    for name, values in draws.items():
        values = np.array(values).reshape(chains, len(values) // chains, *values.shape[1:])
        array = labelled(values, name, layout, ("chain", "draw"))
        arrays[f"{name}_" if name in array.dims else name] = array
    dataset = xr.Dataset(arrays)
    return dataset.assign_coords(chain=np.arange(chains), draw=np.arange(dataset.sizes["draw"]))


def constant_data(arrays: Draws, layout: Layout) -> dict[str, xr.Dataset]:
    """The group by which PyMC tells that a prior's data are still those of the fit."""
    dataset = xr.Dataset({n: labelled(np.asarray(v), n, layout, ()) for n, v in arrays.items()})
    return {"constant_data": dataset} if arrays else {}


def without_added_rows(arrays: Draws, layout: Layout, axis: int) -> Draws:
    """Observed variables in the shape that the user gave them."""
    return {
        name: values.squeeze(axis)
        if name in layout.added_rows and values.shape[axis] == 1
        else values
        for name, values in arrays.items()
    }
