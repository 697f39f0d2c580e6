"""Every difference between the supported lines of PyMC, PyTensor and ArviZ; and private names."""

from collections.abc import Mapping, Sequence
from importlib.metadata import version
from typing import Any

import arviz as az
import pymc as pm
import xarray as xr
from pytensor.graph.basic import Apply, Variable
from pytensor.scalar import ScalarType
from pytensor.tensor import get_scalar_constant_value

from .errors import ModelError

RETURNS_DATATREE = int(pm.__version__.split(".")[0]) >= 6


def inference_data(groups: Mapping[str, xr.Dataset], attrs: Mapping[str, Any]) -> Any:
    """Bundle datasets as the type that the installed `pm.sample` returns."""
    if RETURNS_DATATREE:
        return xr.DataTree.from_dict({"/": xr.Dataset(attrs=dict(attrs)), **groups})
    return az.InferenceData(attrs=dict(attrs), **groups)


def group(idata: Any, name: str) -> xr.Dataset | None:
    """One group of an InferenceData or a DataTree, if it is there."""
    if isinstance(idata, xr.DataTree):
        return idata[name].to_dataset() if name in idata.children else None
    return getattr(idata, name, None)


def posterior_of(idata: Any) -> xr.Dataset | None:
    """Of a whole fit, or of its posterior group given alone."""
    if isinstance(idata, xr.DataTree) and idata.has_data and "posterior" not in idata.children:
        return idata.to_dataset()
    return idata if isinstance(idata, xr.Dataset) else group(idata, "posterior")


def default_ci_prob() -> float:
    return float(az.rcParams["stats.ci_prob"])


def _internal(owner: Any, name: str, library: str) -> Any:
    """A name that the library does not promise to keep."""
    if not hasattr(owner, name):
        raise ModelError(
            f"{library} {version(library)} has no {name!r}, which this pymc-klcp needs to read the "
            f"model. Upgrade pymc-klcp, or install an earlier {library}."
        )
    return getattr(owner, name)


def default_transform(rv: Variable) -> Any:
    return _internal(pm.distributions.transforms, "_default_transform", "pymc")(rv.owner.op, rv)


def bambi_pymc_model(model: Any) -> pm.Model:
    return _internal(_internal(model, "backend", "bambi"), "model", "bambi")


def bambi_parts(model: Any) -> list:
    """The parameters of a Bambi model that have a formula."""
    if hasattr(type(model), "conditional_parameters"):
        return list(model.conditional_parameters.values())
    return list(_internal(model, "distributional_components", "bambi").values())


def bambi_response(model: Any) -> Any:
    if hasattr(model, "response_term"):
        return model.response_term
    return _internal(model, "response_component", "bambi").term


def index_of(node: Apply, values: Sequence[Any]) -> tuple:
    """The NumPy index of an indexing node, given the values of its index inputs."""
    entries = getattr(node.op, "idx_list", None)
    if entries is None:  # PyTensor 2 passes an advanced index whole, slices included
        return tuple(values)
    remaining = iter(values)

    def fill(entry: Any) -> Any:
        if isinstance(entry, int):
            return values[entry]
        return next(remaining) if isinstance(entry, ScalarType) else entry

    return tuple(
        slice(fill(e.start), fill(e.stop), fill(e.step)) if isinstance(e, slice) else fill(e)
        for e in entries
    )


def joined_axis(node: Apply) -> tuple[int, int]:
    """The axis of a Join node and the position of its first operand."""
    if hasattr(node.op, "axis"):
        return node.op.axis, 0
    return int(get_scalar_constant_value(node.inputs[0])), 1


def split_axis(node: Apply) -> int:
    return (
        node.op.axis if hasattr(node.op, "axis") else int(get_scalar_constant_value(node.inputs[1]))
    )
