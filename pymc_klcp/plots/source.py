"""Pick what to draw out of a run's InferenceData."""

from collections import defaultdict
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import ndtri

from .._compat import group
from ..posteriors.labelled import coordinate
from ..results.digest import QUANTILES
from ..results.tables import VarNames, elements, select

Coords = Mapping[str, Any] | None


class UnknownLabel(ValueError, KeyError):
    """A `KeyError` too, as xarray's selection gives."""

    __str__ = ValueError.__str__


def selected(labels: np.ndarray, dim: str, wanted: Any) -> np.ndarray:
    """Those that a value of `coords` picks."""
    array = xr.DataArray(labels, {dim: labels}, [dim])
    if isinstance(wanted, slice) and labels.dtype.kind == "M":
        # Local times are out of order in the hour that comes twice.
        return labels[np.isin(labels, array.sortby(dim).sel({dim: wanted}))]
    try:
        picked = array.sel({dim: wanted if isinstance(wanted, slice) else np.atleast_1d(wanted)})
    except KeyError:
        offered = ", ".join(map(str, labels[:20])) + ", ..." * (len(labels) > 20)
        raise UnknownLabel(f"{dim} has no label {wanted!r}. Choose from {offered}.") from None
    return picked.to_numpy()


class Results:
    def __init__(self, source: Any, coords: Coords = None) -> None:
        self._idata = source.to_inference_data() if hasattr(source, "to_inference_data") else source
        own = group(self._idata, "segments") or {}
        columns = {each.attrs["dim"]: str(each.dims[1]) for each in own.values()}
        self.coords = dict(coords or {})
        # A segment goes by its column's name, and by that of the model's dim.
        for pair in columns.items():
            for key in set(pair) & set(self.coords):
                self.coords |= dict.fromkeys(pair, self.coords[key])
        self._segment_keys = {*columns, *columns.values()}
        monitoring = group(self._idata, "monitoring")
        if monitoring is None:
            raise ValueError(
                "Pass a monitor, or what its to_inference_data() returns with no period."
            )
        self.all_periods = monitoring["period"].to_numpy()
        self.monitoring = self._selected(monitoring)
        self.periods = self.monitoring["period"].to_numpy()
        self.positions: dict[Any, Any] = {label: at for at, label in enumerate(self.periods)}
        if not len(self.periods):
            raise ValueError("There are no periods to plot.")

    @property
    def null_name(self) -> str:
        return "learned null" if self.monitoring.attrs.get("null") == "learned" else "null"

    def marked(self, name: str) -> np.ndarray:
        # Results saved by the first release lack some of these columns.
        return np.asarray(self.monitoring.get(name, np.zeros(len(self.periods)))).astype(bool)

    @property
    def is_baseline(self) -> np.ndarray:
        return self.marked("baseline")

    @property
    def origins(self) -> np.ndarray:
        """For each period, the number of its regime, or of the earlier one that that takes up."""
        return np.asarray(self.monitoring.get("origin", self.monitoring["regime"]))

    def _selected(self, dataset: xr.Dataset) -> xr.Dataset:
        dims = [dim for dim in self.coords if dim in dataset.dims]
        return dataset.sel({d: selected(dataset[d].to_numpy(), d, self.coords[d]) for d in dims})

    def group(self, name: str) -> xr.Dataset:
        return self._selected(group(self._idata, name) or xr.Dataset())

    def names(self, name: str, var_names: VarNames) -> list[str]:
        dataset = self.group(name)
        dims = [*map(str, dataset.dims), *sorted(self._segment_keys - set(dataset.dims))]
        if unknown := set(self.coords) - {"period", *dims}:
            raise ValueError(f"coords names {sorted(unknown)}, but the dims are {dims}.")
        return select(list(map(str, dataset)), var_names)

    def entries(self, name: str, var_names: VarNames, *leading: str) -> dict[str, np.ndarray]:
        return dict(elements(self.group(name), self.names(name, var_names), leading))

    def changes(self) -> list[tuple[Any, Any]]:
        table = self.group("change_points")
        return list(zip(table["start"].to_numpy(), table["detected_at"].to_numpy(), strict=True))

    def incidents(self) -> dict[Any, list[Any]]:
        """The starts of the changes in each, by the first. Older results have none of several."""
        table, incidents = self.group("change_points"), defaultdict(list)
        firsts = table.get("incident", table["start"]).to_numpy()
        for first, start in zip(firsts, table["start"].to_numpy(), strict=True):
            incidents[first].append(start)
        return incidents

    def as_coordinate(self, label: Hashable) -> Any:
        """A user's label as the InferenceData holds it."""
        periods = self.all_periods
        wanted = str(label) if periods.dtype.kind in "OUT" else coordinate([label])[0]
        if periods.dtype.kind == "M" and isinstance(label, str):
            wanted = np.datetime64(label)
        if not any(wanted == period for period in periods):
            raise ValueError(
                f"No period is labelled {label!r}. They run from {periods[0]} to {periods[-1]}."
            )
        return wanted


def quantile(stored: np.ndarray, probability: float) -> np.ndarray:
    """Interpolate stored quantiles, on the last axis, in a way that is exact for a normal."""
    scores, wanted = ndtri(QUANTILES), ndtri(probability)
    left = int(np.clip(np.searchsorted(scores, wanted) - 1, 0, len(scores) - 2))
    share = (wanted - scores[left]) / (scores[left + 1] - scores[left])
    return stored[..., left] + share * (stored[..., left + 1] - stored[..., left])


def band(statistics: np.ndarray, ci_prob: float) -> tuple[np.ndarray, np.ndarray]:
    stored = statistics[..., -len(QUANTILES) :]
    return quantile(stored, (1 - ci_prob) / 2), quantile(stored, (1 + ci_prob) / 2)
