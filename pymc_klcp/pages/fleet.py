"""A fleet's page."""

import math
import os
from collections.abc import Hashable, Iterator, Mapping
from typing import Any

from ..data.labels import text_of
from ..plots.fleet import plot_streams
from ..results.scales import Transforms, scales_for
from ..results.tables import interval_probability
from ..results.wording import counted, percentage, share_of
from ..running.detectable import in_words
from . import document
from .document import element
from .incidents import Story, figures, set_apart

_MOST_CARDS, _MOST_PICTURES, _MOST_ROWS = 10, 5, 200
_MOST_TRIED = 4
Ranked = list[tuple[Hashable, Story]]


def write_page(results: Any, path: str | os.PathLike, transform: Transforms) -> None:
    ci_prob, table, failures = interval_probability(None), results.change_points, results.failures
    is_new = table["new"] if "new" in table else [True] * len(table)
    every, unsized, old = _incidents(results, list(is_new), ci_prob, transform)
    false = [[name, each.point] for name, each in every if each.seems_false]
    ranked = [(name, each) for name, each in every if not each.seems_false]
    ranked.sort(key=lambda pair: pair[1].size, reverse=True)
    word, count = "new " * ("new" in table) + "incident", len(ranked) + len(unsized)
    streams = counted(len({*results.monitors, *failures}), "stream")
    title = f"{counted(count, word) if count else f'No {word}s'} in {streams}"
    lead = ["The largest difference from what was expected comes first."] * (len(ranked) > 1)
    lead += [f"{counted(len(failures), 'stream')} failed; see the last table."] * bool(failures)
    lead += [f"{counted(old, 'earlier incident')} had been reported already."] * bool(old)
    parts = [element("p", " ".join(lead))]
    for rank, (name, incident) in enumerate(ranked[:_MOST_CARDS], 1):
        parts.append(incident.card(f"{rank}. {text_of(name)}: "))
    parts += [document.card(title, ["The stream then failed."]) for title in unsized[:_MOST_CARDS]]
    parts += _detectable(results.monitors)
    parts += set_apart(false, [list(pair) for pair in results._withdrawn], "stream")
    if pictures := "".join(i.picture(f"{text_of(n)}: ") for n, i in ranked[:_MOST_PICTURES]):
        parts += [element("h2", "Against what was expected"), pictures]
    if any(own.get("span") for own in results._marks.values()):
        caption = "Each line is a stream, and each mark the start of a change."
        parts += [element("h2", "All streams")]
        parts += [document.picture(lambda figure: plot_streams(results, figure), caption)]
    parts += _tables(ranked, failures, word, ci_prob)
    for name in list(results.monitors)[:1]:
        run = results.monitors[name]._run
        parts.append(document.footer(run.options.alpha, run.view().noun if run.state else "period"))
    document.write(path, title, parts)


def _detectable(monitors: Mapping[Hashable, Any]) -> list[str]:
    """It takes some simulation, so a few streams from all over the fleet stand for the rest."""
    names = list(monitors)[:: math.ceil(len(monitors) / _MOST_TRIED) or 1]
    texts = {name: text for name in names if (text := in_words(monitors[name]._run))}
    some = f", in {len(texts)} of the streams" * (len(texts) < len(monitors))
    lines = [element("p", f"{text_of(name)}: {text}") for name, text in texts.items()]
    return [element("h2", document.COULD_BE_SEEN + some), *lines] if lines else []


def _incidents(
    results: Any, is_new: list[bool], ci_prob: float, transform: Transforms
) -> tuple[Ranked, list[str], int]:
    """Those with a new change; those of failed streams, in words; and how many others."""
    table, found = results.change_points, dict[tuple, int]()
    keys = list(zip(table["stream"], table["incident"], strict=True))
    numbers = table.groupby("stream", sort=False, dropna=False).cumcount()
    for key, number, new in zip(keys, numbers, is_new, strict=True):
        if new:
            found.setdefault(key, number)
    ranked, unsized = [], []
    for (name, start), number in found.items():
        if name in results.monitors:
            view = results.monitors[name]._view
            ranked.append((name, Story(view, number, ci_prob, scales_for(view, transform))))
        else:
            unsized.append(f"{text_of(name)}: a change from {text_of(start)}")
    return ranked, unsized, len(set(keys)) - len(found)


def _tables(ranked: Ranked, failures: dict, word: str, ci_prob: float) -> Iterator[str]:
    if ranked:
        cut = f" (the largest {_MOST_ROWS})" * (len(ranked) > _MOST_ROWS)
        yield element("h2", f"Each {word}{cut}")
        yield document.table(
            ["stream", "from", "difference", f"{ci_prob:.0%} interval", "share", "of"],
            [
                [name, incident.point.start, *cells]
                for name, incident in ranked[:_MOST_ROWS]
                for cells in [
                    [
                        *figures(each),
                        percentage(share_of(each), "+"),
                        incident.scales[variable].title,
                    ]
                    for variable, each in incident.totals.items()
                ]
                or [["unknown", "", "", ""]]
            ],
        )
    if failures:
        yield element("h2", "Streams that failed")
        rows = [[name, str(error) or repr(error)] for name, error in failures.items()]
        yield document.table(["stream", "why"], rows[:_MOST_ROWS])
