"""One monitor's page."""

import os
from collections.abc import Iterator

from ..data.labels import text_of
from ..plots.series import plot_monitor
from ..results import impact, inference_data, tables
from ..results.view import View
from ..results.wording import amount, counted
from . import document
from .document import element
from .incidents import Incident, figures

_MOST_INCIDENTS, _MOST_PICTURES, _MOST_ROWS = 10, 3, 50
_MOST_SERIES = 16


def write_page(view: View, path: str | os.PathLike) -> None:
    ci_prob, firsts = tables.interval_probability(None), impact.incidents(view)
    incidents = [Incident(view, number, ci_prob) for number in firsts[::-1][:_MOST_INCIDENTS]]
    names = ", ".join(view.layout.observed)
    title = f"{names}: {counted(len(firsts), 'incident') if firsts else 'no change found'}"
    parts = [element("p", _extent(view, len(firsts))), *(each.card() for each in incidents)]
    parts += [*_pictures(view, incidents), *_tables(view, incidents, ci_prob)]
    document.write(path, title, [*parts, document.footer(view.options.alpha)])


def _extent(view: View, incidents: int) -> str:
    watched, baseline = view.records[view.baseline_length :], view.baseline_length
    after = f" after a baseline of {baseline:,}" * bool(baseline)
    if not watched:
        return f"No period has been watched yet{after}."
    first, last = (text_of(watched[at].period.label) for at in (0, -1))
    text = f"{counted(len(watched), 'period')} watched, from {first} to {last}{',' * bool(after)}"
    shown = f"The latest {_MOST_INCIDENTS} are below, and the" * (incidents > _MOST_INCIDENTS)
    order = f" {shown or 'The'} newest comes first." * (incidents > 1)
    doubt = " The latest data are unusual, and await confirmation." * bool(view.state.held)
    return f"{text}{after}.{order}{doubt}"


def _pictures(view: View, incidents: list[Incident]) -> Iterator[str]:
    if not any(record.period.size for record in view.records):
        return
    results = inference_data.whole_run(view, has_draws=False)
    example = next(record.period.data for record in view.records if record.period.size)
    if sum(example[name][:1].size for name in view.layout.observed) <= _MOST_SERIES:
        yield element("h2", "The data")
        yield document.picture(
            lambda figure: plot_monitor(results, ax=figure),
            "Each dot is a period. The band is where the model expected it, just before it came.",
        )
        largest = sorted(incidents, key=lambda each: -each.size)
        shown = dict.fromkeys([*incidents[:1], *largest])
        if pictures := "".join(each.picture() for each in list(shown)[:_MOST_PICTURES]):
            yield element("h2", "Against what was expected") + pictures


def _tables(view: View, incidents: list[Incident], ci_prob: float) -> Iterator[str]:
    if not incidents:
        return
    interval, latest = f"{ci_prob:.0%} interval", incidents[0]
    if (table := latest.by_segment) is not None:
        key, has_several = table.index.names[1], len(view.layout.observed) > 1
        yield element("h2", f"By {key}, from {text_of(latest.point.start)}")
        yield document.table(
            [*["variable"] * has_several, key, "difference", interval, "observed", "expected"],
            [
                [*labels[not has_several :], *figures(row, "observed", "expected")]
                for labels, row in table[:_MOST_ROWS].iterrows()
            ],
        )
    changes = view.state.changes
    yield element("h2", "Each change" + f" (the latest {_MOST_ROWS})" * (len(changes) > _MOST_ROWS))
    yield document.table(
        ["from", "noticed at", "incident from", "what moved"],
        [
            [
                point.start,
                "declared" if point.declared else point.detected_at,
                point.incident,
                ", ".join(change.groups),
            ]
            for change in changes[::-1][:_MOST_ROWS]
            for point in [change.point]
        ],
    )
    if all(span.posterior.is_proper for span in view.sides_of(len(changes) - 1)):
        yield element("h2", f"The model around the change from {text_of(changes[-1].point.start)}")
        yield document.table(
            ["parameter", "before", "after", "difference", interval],
            [
                [name, amount(row["before"]), amount(row["after"]), *figures(row)]
                for name, row in tables.what_changed(view, None, None, ci_prob)[:10]
                .rename(columns={"difference": "cumulative"})
                .iterrows()
            ],
        )
