"""What happened since a change, against what would have."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..options import column_names
from ..posteriors.labelled import coordinate
from ..records import ChangePoint
from ..results import impact
from ..results.scales import Scales, Transforms, scales_for
from ..results.tables import VarNames, interval_probability, select
from ..results.view import View
from .canvas import (
    CHANGE,
    MODEL,
    Timeline,
    draw_data,
    grid_of,
    ink,
    legend,
    limit_to,
    literal,
    panels,
    returned,
)
from .source import Coords, selected

_FEWEST_BEFORE = 8  # periods


def plot_impact(
    monitor: Any,
    change: int | ChangePoint = -1,
    by: str | Sequence[str] | None = None,
    var_names: VarNames = None,
    coords: Coords = None,
    ci_prob: float | None = None,
    ax: Any = None,
    transform: Transforms = None,
) -> Any:
    """The data against what was expected had nothing changed, and the sum of the differences.

    Parameters
    ----------
    monitor
        A monitor. InferenceData will not do, as it holds no model to simulate.
    change, by, transform
        As for `SequentialKLMonitor.impact`. Several segments get one panel each, with their sum.
    var_names, coords, ci_prob, ax
        As for `plot_monitor`. `coords` may select segments and periods.

    Returns
    -------
    ndarray
        The axes that were drawn on.

    Examples
    --------
    >>> import pymc_klcp as klcp
    >>> monitor = klcp.SequentialKLMonitor(klcp.families.GammaPoisson(2, 1), progressbar=False)
    >>> top, bottom = plot_impact(monitor.run([2, 1, 3, 2, 2, 14, 12]))
    """
    if not hasattr(monitor, "impact"):
        raise ValueError("Pass the monitor itself. InferenceData holds no model to simulate.")
    view, ci_prob, coords = monitor._view, interval_probability(ci_prob), dict(coords or {})
    first, scales = impact.first_of(view, view.change_number(change)), scales_for(view, transform)
    keys = list(
        dict.fromkeys([*column_names("by", by), *(key for key in coords if key != "period")])
    )
    coords["variable"] = select(view.layout.observed, var_names)
    table = impact.simulated(view, first, len(view.records), keys, ci_prob, scales)
    for key in ["variable", *keys]:
        if key in coords:
            labels = table.index.get_level_values(key)
            table = table[labels.isin(selected(labels.unique().to_numpy(), key, coords[key]))]
    return draw_impact(view, first, table, ci_prob, scales, ax, coords.get("period"))


def draw_impact(
    view: View,
    number: int,
    table: pd.DataFrame,
    ci_prob: float,
    scales: Scales,
    ax: Any,
    periods: Any = None,
) -> Any:
    start, keys = view.state.changes[number].start, list(table.index.names[2:])
    levels = ["variable", *keys]
    parts = dict(list(table.groupby([table.index.get_level_values(k) for k in levels], sort=False)))
    count = len(next(iter(parts.values())))
    is_grid = len(parts) > len({key[0] for key in parts})
    lead = 0 if is_grid else min(max(count // 2, _FEWEST_BEFORE), start)
    labels = coordinate([r.period.label for r in view.records[start - lead : start + count]])
    shown = np.isin(labels, labels if periods is None else selected(labels, "period", periods))
    timeline, earlier = Timeline(labels[shown]), impact.before(view, number, lead, keys, scales)
    columns, size = grid_of(len(parts)) if is_grid else (1, (9, 2.6))
    axes = panels(ax, len(parts) * (1 if is_grid else 2), columns, size)
    remaining, x = iter(axes), timeline.x
    for key, own in parts.items():
        title = literal(
            scales[key[0]].title + (f"[{', '.join(map(str, key[1:]))}]" if keys else "")
        )
        line = {name: np.append(np.full(lead, np.nan), own[name]) for name in own}
        line["observed"][:lead] = earlier.get(key, np.nan)
        for name in ("cumulative", "lower", "upper") if lead else ():
            line[name][lead - 1] = 0
        line = {name: values[shown] for name, values in line.items()}
        if not is_grid:
            panel, limits = next(remaining), (line["least"], line["most"])
            _band(panel, x, line["expected"], limits, MODEL, "had nothing changed", ci_prob)
            draw_data(panel, x, line["observed"], "observed", is_joined=True)
            limit_to(panel, line["observed"], line["expected"], soft=limits)
            panel.set_ylabel(title)
        panel, limits = next(remaining), (line["lower"], line["upper"])
        _band(panel, x, line["cumulative"], limits, CHANGE, "difference so far", ci_prob)
        panel.axhline(0, color=ink(), lw=0.8)
        if is_grid:
            panel.set_title(title, fontsize="small")
            panel.tick_params(labelsize="x-small")
        else:
            panel.set_ylabel("difference so far")
    for panel in axes:
        timeline.label(panel, 4 if is_grid else 8)
        for place in timeline.at(labels[lead : lead + bool(lead)]):
            panel.axvline(place, color=CHANGE, lw=1, ls=":", label="change starts")
    legend(axes, ax)
    return returned(axes)


def _band(
    ax: Any, x: np.ndarray, centre: np.ndarray, limits: tuple, color: str, label: str, prob: float
) -> None:
    label = f"{label}, {prob:.0%} interval"
    if np.isfinite(centre).sum() == 1:
        ax.errorbar(x, centre, np.abs(np.array(limits) - centre), fmt="o", color=color, label=label)
        return
    ax.fill_between(x, *limits, color=color, alpha=0.25, lw=0)
    ax.plot(x, centre, color=color, lw=1.5, label=label)
