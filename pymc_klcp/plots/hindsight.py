"""The past as all the data show it."""

from typing import Any

import numpy as np

from ..hindsight.result import Hindsight
from .canvas import CHANGE, MODEL, Timeline, draw_data, legend, limit_to, literal, panels, returned


def plot_hindsight(hindsight: Hindsight, ax: Any = None) -> Any:
    """The data with the smoothed fit and its band, over the probability of a change at each date.

    A period with several rows is shown by their mean. The band is where the smoothed parameters
    put the data.

    Parameters
    ----------
    hindsight
        From `SequentialKLMonitor.hindsight`.
    ax
        A figure to draw on; or axes, one for each series and then one for the probabilities.

    Returns
    -------
    ndarray of Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import pymc_klcp as klcp
    >>> monitor = klcp.SequentialKLMonitor(klcp.families.GammaPoisson(2, 1), progressbar=False)
    >>> axes = plot_hindsight(monitor.run([2, 1, 3, 2, 2, 14, 12]).hindsight())
    """
    if not isinstance(hindsight, Hindsight):
        raise ValueError("Pass the result of monitor.hindsight(), as in plot_hindsight(result).")
    fits, chances, changes = hindsight._fits(), hindsight.probabilities, hindsight.change_points
    timeline = Timeline(hindsight.posterior["period"].to_numpy())
    axes, x = panels(ax, len(fits) + 1, 1, (9, 2.0 if len(fits) == 1 else 1.5)), timeline.x
    for panel, (title, (data, fit, low, high)) in zip(axes, fits.items(), strict=False):
        label = f"{hindsight.ci_prob:.0%} of data expected"
        panel.fill_between(x, low, high, color=MODEL, alpha=0.22, lw=0, label=label)
        draw_data(panel, x, data, "data", is_joined=False)
        panel.plot(x, fit, color=MODEL, lw=1.4, label="smoothed fit")
        limit_to(panel, data, fit, soft=(low, high))
        panel.set_ylabel(literal(title))
    axes[-1].vlines(x, 0, chances, CHANGE, lw=float(np.clip(300 / len(x), 1, 3)))
    axes[-1].set(ylim=(0, 1.05 * max(chances.max(), 0.1)), ylabel="probability\nof a change")
    ends = [chances.index.get_indexer(changes[key]) for key in ("start", "earliest", "latest")]
    for panel in axes:
        for first, last in zip(*ends[1:], strict=True):
            panel.axvspan(x[first], x[last], color=CHANGE, alpha=0.15, lw=0, label="its range")
        if len(changes) and panel is not axes[-1]:
            look = {"transform": panel.get_xaxis_transform(), "lw": 1.2, "label": "likely change"}
            panel.vlines(x[ends[0]], 0, 1, CHANGE, **look)
        timeline.label(panel)
    legend(axes, ax)
    return returned(axes)
