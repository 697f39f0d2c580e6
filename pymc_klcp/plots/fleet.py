"""A whole fleet: streams against time."""

import numbers
from collections.abc import Callable
from typing import Any

import matplotlib.dates
import numpy as np
from matplotlib.ticker import FuncFormatter, MaxNLocator

from ..data.labels import text_of
from .canvas import CHANGE, MODEL, ink, legend, literal, panels

_MOST_NAMES = 64


def _placing(marks: list[Any]) -> Callable[[Any], Any]:
    if marks and all(mark.date is not None for mark in marks):
        return lambda mark: mark.date.tz_localize(None).to_datetime64()
    if all(isinstance(mark.label, numbers.Real) for mark in marks):
        return lambda mark: mark.label
    return lambda mark: mark.position


def plot_streams(results: Any, ax: Any = None) -> Any:
    """Each stream as a line over the time that it covers, with its changes marked.

    After a call with ``checkpoints``, the new changes stand out. In a large fleet, the streams are
    sorted by their latest change.

    Parameters
    ----------
    results
        What `run_streams` returned.
    ax
        As for `plot_monitor`.

    Returns
    -------
    Axes
        The axes that were drawn on.
    """
    if not getattr(results, "_marks", None):
        raise ValueError("Pass what run_streams returned, for at least one stream.")
    marks, table, names = results._marks, results.change_points, list(results._marks)
    place = _placing([mark for own in marks.values() for each in own.values() for mark in each])
    starts = {name: [place(mark) for mark in marks[name].get("changes", ())] for name in names}
    if len(names) > _MOST_NAMES / 2:
        names.sort(key=lambda name: (bool(starts[name]), starts[name][-1:]), reverse=True)
    [axes] = panels(ax, 1, 1, (9, float(np.clip(0.25 * len(names) + 0.6, 1.5, 7))))
    rows, size = {name: at for at, name in enumerate(names)}, 7 if len(names) <= 100 else 3
    spans = [(rows[n], *map(place, own["span"])) for n, own in marks.items() if own.get("span")]
    if spans:
        width = min(4, 200 / len(names))
        axes.hlines(*zip(*spans, strict=True), color=MODEL, alpha=0.3, lw=width, label="monitored")
    is_new, is_declared = (table.get(c, np.zeros(len(table), bool)) for c in ("new", "declared"))
    kinds = np.select([is_declared, is_new], ["declared", "new change"], "change starts")
    changes = [(x, rows[name]) for name in marks for x in starts[name]]
    points = {kind: [changes[at] for at in np.flatnonzero(kinds == kind)] for kind in set(kinds)}
    points["dismissed"] = [
        (place(m), rows[n]) for n in marks for m in marks[n].get("dismissed", ())
    ]
    styles: dict[str, dict[str, Any]] = {
        "change starts": {
            "marker": "o",
            "color": CHANGE,
            "mfc": "none" if "new" in table else CHANGE,
        },
        "new change": {"marker": "o", "color": CHANGE, "mec": ink(), "ms": size + 2},
        "declared": {"marker": "s", "color": CHANGE, "mfc": "none"},
        "dismissed": {"marker": "x", "color": ink()},
    }
    for kind, style in styles.items():
        if points.get(kind):
            axes.plot(*zip(*points[kind], strict=True), ls="", label=kind, **{"ms": size} | style)
    titles = [literal(text_of(n)[:40]) + " (failed)" * (n in results.failures) for n in names]
    axes.set_ylim(len(names) - 0.5, -0.5)
    if _MOST_NAMES / 2 < len(names) <= _MOST_NAMES:
        axes.tick_params(axis="y", labelsize="x-small")
    axes.yaxis.set_major_locator(
        MaxNLocator(_MOST_NAMES if len(names) <= _MOST_NAMES else 20, integer=True, min_n_ticks=1)
    )
    axes.yaxis.set_major_formatter(
        FuncFormatter(lambda y, _: titles[int(y)] if y == int(y) and 0 <= y < len(titles) else "")
    )
    if spans and isinstance(spans[0][1], np.datetime64):
        locator = matplotlib.dates.AutoDateLocator()
        axes.xaxis.set_major_locator(locator)
        axes.xaxis.set_major_formatter(matplotlib.dates.ConciseDateFormatter(locator))
    else:
        axes.set_xlabel("period")
    if spans:
        legend([axes], ax)
    return axes
