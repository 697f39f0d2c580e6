"""An incident as a page tells it."""

import functools
import math
from collections.abc import Iterator
from typing import Any

import pandas as pd

from ..data.labels import text_of
from ..plots.impact import draw_impact
from ..results import segments, wording
from ..results.incidents import Incident
from . import document

_MOST_NAMED, _MOST_APART = 4, 200


class Story(Incident):
    @property
    def size(self) -> tuple[bool, float]:
        """A total that is not clearly up or down ranks below all that are."""
        return max(
            [(wording.has_moved(e), abs(e["cumulative"] or 0)) for e in self.totals.values()],
            default=(False, -math.inf),
        )

    @property
    def headline(self) -> str:
        parts = [wording.headline(self.scales[n].title, each) for n, each in self.totals.items()]
        return f"{' and '.join(parts) or 'a change'} from {text_of(self.point.start)}"

    @functools.cached_property
    def by_segment(self) -> pd.DataFrame | None:
        """The totals by the first grouping of its rows, the largest first."""
        period = self.view.records[self.changes[0].detected].period
        keys = segments.choices(self.view.layout, period)[:1] if period.size > 1 else []
        if not keys or (table := self.simulated(keys, self.stop)) is None:
            return None
        groups = table.groupby(level=[1, 2], sort=False)
        last = groups[["cumulative", "lower", "upper"]].last()
        return last.join(groups[["observed", "expected"]].sum()).iloc[
            (-last["cumulative"].abs()).argsort(kind="stable")
        ]

    def card(self, prefix: str = "") -> str:
        lines = [
            f"{self.scales[name].title}: " * (len(self.totals) > 1)
            + wording.size(each, self.ci_prob, self.view.noun)
            for name, each in self.totals.items()
        ] or ["Its size cannot be told, as the model cannot say what would have happened."]
        if (table := self.by_segment) is not None:
            clear = table[(table["lower"] > 0) | (table["upper"] < 0)]["cumulative"][:_MOST_NAMED]
            named = [f"{key[1]} ({wording.amount(total, '+')})" for key, total in clear.items()]
            lines += [f"Most of it by {table.index.names[1]}: {', '.join(named)}."] * bool(named)
        point, changes = self.point, self.changes
        story = "It was declared" if point.declared else f"Noticed at {text_of(point.detected_at)}"
        if self.is_over:
            story += f", and back to normal from {text_of(changes[-1].point.start)}"
        elif len(changes) > 1:
            story += f". It moved again, last at {text_of(changes[-1].point.start)}"
        moved = list(dict.fromkeys(name for change in changes for name in change.groups))
        more = f" and {len(moved) - _MOST_NAMED} more" * (len(moved) > _MOST_NAMED)
        story += f". What moved in the model: {', '.join(moved[:_MOST_NAMED])}{more}" * bool(moved)
        return document.card(prefix + self.headline, [*lines, story + "."])

    def picture(self, prefix: str = "") -> str:
        if (table := self.table) is None:
            return ""
        return document.element("h3", prefix + self.headline) + document.picture(
            lambda figure: draw_impact(
                self.view, self.first, table, self.ci_prob, self.scales, figure
            ),
            "What happened against what was expected, and the running total of the difference.",
        )


def set_apart(false: list[list], withdrawn: list[list], *titles: str) -> Iterator[str]:
    """Each row is a `ChangePoint`, after a cell for each of the `titles`."""
    for rows, title, note in [
        (false, "Alarms that now seem false", "Later data suggest that nothing moved here."),
        (withdrawn, "Withdrawn", "These were reported, and corrected data no longer support them."),
    ]:
        if rows:
            yield document.element("h2", title) + document.element("p", note)
            yield document.table(
                [*titles, "from", "noticed at"],
                [[*cells, point.start, point.detected_at] for *cells, point in rows[:_MOST_APART]],
            )


def figures(totals: Any, *names: str) -> list[str]:
    """A total and its interval, and then these others."""
    total, low, high = (wording.amount(totals[n], "+") for n in ("cumulative", "lower", "upper"))
    return [total, f"{low} to {high}", *(wording.amount(totals[name]) for name in names)]
