"""An incident as a page tells it."""

import functools
import math
from typing import Any

import pandas as pd

from ..data.labels import text_of
from ..errors import DataError, ModelError
from ..plots.impact import draw_impact
from ..results import impact, segments, wording
from ..results.view import View
from . import document

_MOST_NAMED = 4


class Incident:
    def __init__(self, view: View, number: int, ci_prob: float) -> None:
        self.view, self.ci_prob = view, ci_prob
        self.first, self.stop = impact.incident_span(view, number)
        self.point = view.state.changes[self.first].point
        self.changes = [c for c in view.state.changes if c.point.incident == self.point.incident]
        self._table = self._simulated([])
        self.totals: dict[str, dict[str, Any]] = (
            {} if self._table is None else impact.summed(view, self.first, self._table)
        )

    def _simulated(self, by: list[str]) -> pd.DataFrame | None:
        try:
            return impact.simulated(self.view, self.first, self.stop, by, self.ci_prob)
        except (DataError, ModelError):
            return None

    @property
    def size(self) -> float:
        return max(
            [abs(each["cumulative"] or 0) for each in self.totals.values()], default=-math.inf
        )

    @property
    def headline(self) -> str:
        parts = [wording.headline(name, each) for name, each in self.totals.items()]
        return f"{' and '.join(parts) or 'a change'} from {text_of(self.point.start)}"

    @functools.cached_property
    def by_segment(self) -> pd.DataFrame | None:
        """The totals by the first grouping of its rows, the largest first."""
        period = self.view.records[self.changes[0].detected].period
        keys = segments.choices(self.view.layout, period)[:1] if period.size > 1 else []
        if not keys or (table := self._simulated(keys)) is None:
            return None
        groups = table.groupby(level=[1, 2], sort=False)
        last = groups[["cumulative", "lower", "upper"]].last()
        return last.join(groups[["observed", "expected"]].sum()).iloc[
            (-last["cumulative"].abs()).argsort(kind="stable")
        ]

    def card(self, prefix: str = "") -> str:
        lines = [
            f"{name}: " * (len(self.totals) > 1) + wording.size(each, self.ci_prob)
            for name, each in self.totals.items()
        ] or ["Its size cannot be told, as the model cannot say what would have happened."]
        if (table := self.by_segment) is not None:
            clear = table[(table["lower"] > 0) | (table["upper"] < 0)]["cumulative"][:_MOST_NAMED]
            named = [f"{key[1]} ({wording.amount(total, '+')})" for key, total in clear.items()]
            lines += [f"Most of it by {table.index.names[1]}: {', '.join(named)}."] * bool(named)
        point, changes = self.point, self.changes
        story = "It was declared" if point.declared else f"Noticed at {text_of(point.detected_at)}"
        if len(changes) > 1 and self.stop == changes[-1].start:
            story += f", and back to normal from {text_of(changes[-1].point.start)}"
        elif len(changes) > 1:
            story += f". It moved again, last at {text_of(changes[-1].point.start)}"
        moved = list(dict.fromkeys(name for change in changes for name in change.groups))
        more = f" and {len(moved) - _MOST_NAMED} more" * (len(moved) > _MOST_NAMED)
        story += f". What moved in the model: {', '.join(moved[:_MOST_NAMED])}{more}" * bool(moved)
        title = prefix + self.headline
        return document.card(title, [*lines, story + "."])

    def picture(self, prefix: str = "") -> str:
        if (table := self._table) is None:
            return ""
        return document.element("h3", prefix + self.headline) + document.picture(
            lambda figure: draw_impact(self.view, self.first, table, self.ci_prob, figure),
            "What happened against what was expected, and the running total of the difference.",
        )


def figures(totals: Any, *names: str) -> list[str]:
    """A total and its interval, and then these others."""
    total, low, high = (wording.amount(totals[n], "+") for n in ("cumulative", "lower", "upper"))
    return [total, f"{low} to {high}", *(wording.amount(totals[name]) for name in names)]
