"""One monitor's page."""

import os
from collections.abc import Iterator, Sequence

from ..data.labels import text_of
from ..plots.series import plot_monitor
from ..records import ChangePoint
from ..results import inference_data, tables
from ..results.incidents import firsts
from ..results.scales import Transforms, scales_for
from ..results.view import View
from ..results.wording import amount, counted
from . import document
from .document import element
from .incidents import Story, figures, set_apart

_MOST_INCIDENTS, _MOST_PICTURES, _MOST_ROWS = 10, 3, 50
_MOST_SERIES = 16


def write_page(
    view: View,
    withdrawn: Sequence[ChangePoint],
    detectable: str,
    path: str | os.PathLike,
    transform: Transforms,
) -> None:
    ci_prob, scales = tables.interval_probability(None), scales_for(view, transform)
    every = [Story(view, number, ci_prob, scales) for number in firsts(view)[::-1]]
    false = [[e.point] for e in every if e.seems_false]
    real = [e for e in every if not e.seems_false]
    incidents = [*real[:1], *sorted(real[1:], key=lambda each: each.size, reverse=True)]
    incidents, names = incidents[:_MOST_INCIDENTS], ", ".join(e.title for e in scales.values())
    title = f"{names}: {counted(len(real), 'incident') if real else 'no change found'}"
    parts = [element("p", _extent(view)), *_cards(incidents, len(real))]
    parts += [element("h2", document.COULD_BE_SEEN), element("p", detectable)] * bool(detectable)
    parts += set_apart(false, [[point] for point in withdrawn])
    parts += [*_pictures(view, incidents), *_tables(view, incidents, ci_prob)]
    document.write(path, title, [*parts, document.footer(view.options.alpha, view.noun)])


def _extent(view: View) -> str:
    watched, baseline = view.records[view.baseline_length :], view.baseline_length
    after = f" after a baseline of {counted(baseline, view.noun)}" * bool(baseline)
    if not watched:
        return f"Nothing has been watched yet{after}."
    first, last = (text_of(watched[at].period.label) for at in (0, -1))
    text = f"{counted(len(watched), view.noun)} watched, from {first} to {last}{',' * bool(after)}"
    doubt = " The latest data are unusual, and await confirmation." * bool(view.state.held)
    return f"{text}{after}.{doubt}"


def _cards(incidents: list[Story], count: int) -> Iterator[str]:
    """The first of the incidents is the latest, and the others go by size."""
    if len(incidents) < 2:
        yield from (each.card() for each in incidents)
        return
    some = f"The {len(incidents) - 1} largest of the others"
    yield element("h2", "The latest") + incidents[0].card()
    yield element("h2", some if count > len(incidents) else "The others, from the largest")
    yield from (each.card() for each in incidents[1:])


def _pictures(view: View, incidents: list[Story]) -> Iterator[str]:
    if not any(record.period.size for record in view.records):
        return
    results = inference_data.whole_run(view, has_draws=False)
    example = next(record.period.data for record in view.records if record.period.size)
    if sum(example[name][:1].size for name in view.layout.observed) <= _MOST_SERIES:
        yield element("h2", "The data")
        yield document.picture(
            lambda figure: plot_monitor(results, ax=figure),
            f"Each dot is one {view.noun}, on the model's own scale. The band is where the model "
            "expected it, just before it came.",
        )
        if pictures := "".join(each.picture() for each in incidents[:_MOST_PICTURES]):
            yield element("h2", "Against what was expected") + pictures


def _tables(view: View, incidents: list[Story], ci_prob: float) -> Iterator[str]:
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
