"""A warning for a smooth curve over time, which says nothing beyond the times it was built on."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
from pytensor.graph.traversal import toposort

from ..errors import warn
from ..evaluation.surgery import arguments_of, depends_on, value_of
from ..evaluation.template import Template

Ranges = dict[str, tuple[float, float]]
_SMOOTH = re.compile(r"\b(?:bs|cr|hsgp)\(([^()]*)")


def _of_times(columns: Mapping[str, Any]) -> Ranges:
    """Those that never fall. Any other covariate strays beyond its range only now and then."""
    arrays = {name: np.squeeze(each) for name, each in columns.items()}
    arrays = {n: v for n, v in arrays.items() if v.ndim == 1 and v.dtype.kind in "iuf"}
    return {n: (v[0], v[-1]) for n, v in arrays.items() if (np.diff(v) >= 0).all() and v[0] < v[-1]}


def in_formula(formula: str, frame: Any) -> Ranges:
    names = re.findall(r"\w+", " ".join(_SMOOTH.findall(formula)))
    return _of_times({name: frame[name].to_numpy() for name in names if name in frame})


def in_template(template: Template) -> Ranges:
    """Of the data behind the basis of a `pm.gp.HSGP`."""
    free = list(template.free.values())
    weights = {rv for name, rv in template.free.items() if "hsgp_coeffs" in name}
    uses, feeding = [a for o in template.observed.values() for a in arguments_of(o.rv)], set()
    for node in toposort(uses, blockers=free) if weights else ():
        if re.search("Dot|Matmul", str(node.op)) and depends_on(node.inputs, free) & weights:
            feeding |= depends_on(node.inputs, free)
    return _of_times({n: value_of(leaf) for n, leaf in template.data.items() if leaf in feeding})


def warn_beyond(ranges: Ranges, data: Any, label: Any, warned: set[str]) -> None:
    for name, (low, high) in ranges.items():
        if name in data and f"range of {name}" not in warned and (data[name] > high).any():
            warned.add(f"range of {name}")
            warn(
                f"period {label}: {name!r} has left the range {low:g} to {high:g}, on which the "
                "model's spline or HSGP was built. Beyond it that curve does not follow the data, "
                "so alarms there say little. Drop the term, so that the level drifts, or write the "
                "trend as a pm.GaussianRandomWalk."
            )
