"""Reading and checking a fit that was made elsewhere."""

from collections.abc import Mapping, Sequence
from typing import Any

import arviz as az
import numpy as np
import pandas as pd
import xarray as xr

from .._compat import group, posterior_of
from ..data.labels import text_of
from ..data.period import Period
from ..errors import ForeignDraws, ModelError
from .protocols import Draws, Layout

_ERRORS = 4.5


def _by_coords(array: xr.DataArray, name: str, layout: Layout) -> xr.DataArray:
    """With its dims and labels in the model's order. Draws that have no labels go by position."""
    dims = layout.dims.get(name, ())
    array = array.transpose("chain", "draw", *(dims if {*dims} <= {*array.dims} else ()), ...)
    for dim, own in zip(dims, array.dims[2:], strict=False):
        if dim not in layout.coords or own not in array.indexes:
            continue
        wanted, labels = (pd.Index(list(each)) for each in (layout.coords[dim], array.indexes[own]))
        if len(labels) != len(wanted) or labels.equals(wanted):
            continue
        texts = [pd.Index([text_of(each) for each in index]) for index in (labels, wanted)]
        places = texts[0].get_indexer(texts[1]) if texts[0].is_unique else np.array([-1])
        if (places >= 0).all():
            array = array.isel({own: places})
        elif not labels.equals(pd.RangeIndex(len(labels))) and own == dim:
            raise ModelError(
                f"The draws of {name!r} are labelled {labels.tolist()[:6]} along {dim!r}, and the "
                f"model's variable {wanted.tolist()[:6]}. Use a fit of this model."
            )
    return array


def draws_in(
    idata: Any, shapes: Mapping[str, tuple[int, ...]], layout: Layout
) -> tuple[Draws, int]:
    """The draws of the variables with these shapes, and the number of chains."""
    posterior = posterior_of(idata)
    missing = [name for name in shapes if posterior is None or name not in posterior]
    if posterior is None or missing:
        raise ModelError(
            f"The InferenceData has no posterior draws of {missing}. It must hold every free "
            "variable of the model."
        )
    draws = {}
    for name, shape in shapes.items():
        if not {"chain", "draw"} <= set(posterior[name].dims):
            raise ModelError(f"The draws of {name!r} need the dims chain and draw. Unstack them.")
        values = _by_coords(posterior[name], name, layout).to_numpy()
        if values.shape[2:] != shape:
            raise ModelError(
                f"The draws of {name!r} have shape {values.shape[2:]}, and the model's variable "
                f"has {shape}. Use a fit of this model."
            )
        draws[name] = values.reshape(-1, *shape)
    return draws, posterior.sizes["chain"]


@np.errstate(all="ignore")
def effective_draws(points: np.ndarray) -> float:
    """The least over the columns of (chains, draws, columns), and at most their number."""
    sizes = az.ess(xr.Dataset({"point": (("chain", "draw", "column"), points)}))["point"]
    return float(min(np.nan_to_num(sizes.min(), nan=1.0), points[..., 0].size))


def check_observed(
    idata: Any, periods: Sequence[Period], names: Sequence[str], lags: int = 0
) -> None:
    """Where a fit recorded its data, they must be those of the periods, in any order.

    The first so many `lags` of a series may only have served as covariates.
    """
    recorded = group(idata, "observed_data")
    for name in names:
        if recorded is None or name not in recorded or recorded[name].dtype.kind not in "biuf":
            continue
        ours = np.concatenate([period.data[name].ravel() for period in periods])
        theirs = recorded[name].to_numpy().astype(float).ravel()
        ours, theirs = (values[~np.isnan(values)] for values in (ours, theirs))
        spare = len(theirs) - len(ours)
        ours, theirs = np.sort(ours), np.sort(theirs[spare if 0 < spare <= lags else 0 :])
        if len(theirs) != len(ours):
            raise ForeignDraws(f"they come from {len(theirs)} values of {name!r}, not {len(ours)}")
        if not np.allclose(theirs, ours, rtol=1e-6, atol=0):
            raise ForeignDraws(f"they come from other values of {name!r}")


def disagreement(given: np.ndarray, right: np.ndarray, effective: float) -> int | None:
    """The column whose mean or spread differs most, if by more than Monte Carlo error."""
    error = np.sqrt(1 / effective + 1 / len(right))
    # Ranks keep the far tails of a skewed posterior from deciding.
    both = np.vstack([given, right])
    ordered = np.sort(both, axis=0)
    ranks = np.column_stack(
        [
            np.searchsorted(each, column, "left") + np.searchsorted(each, column, "right")
            for each, column in zip(ordered.T, both.T, strict=True)
        ]
    ) / len(both)
    scores = []
    for values in (ranks, np.abs(ranks - 1)):
        gap = values[: len(given)].mean(axis=0) - values[len(given) :].mean(axis=0)
        scores.append(np.abs(gap) / np.maximum(values.std(axis=0), 1e-9) / error)
    worst = np.max(scores, axis=0)
    return int(worst.argmax()) if worst.max() > _ERRORS else None
