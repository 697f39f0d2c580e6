"""A monitor in a few words, as text and as HTML."""

from collections.abc import Sequence
from html import escape

from .._compat import default_ci_prob
from ..data.labels import text_of
from ..errors import collected_warnings
from ..method.changes import Change
from ..method.state import State
from ..options import Options
from ..records import ChangePoint
from . import wording
from .accounts import account_of
from .history import History
from .incidents import Incident, firsts
from .scales import scales_for
from .view import View
from .wording import counted

_MOST_ROWS, _MOST_INCIDENTS = 20, 3


def as_text(options: Options, history: History, points: Sequence[ChangePoint]) -> str:
    latest = f", latest from {text_of(points[-1].start)}" if points else ""
    incidents = len({point.incident for point in points})
    latest = f" in {counted(incidents, 'incident')}" * (incidents < len(points)) + latest
    return (
        f"SequentialKLMonitor(alpha={options.alpha:g}, {counted(len(history.records), 'period')}, "
        f"{counted(len(points), 'change')}{latest})"
    )


def cell(value: object, tag: str = "td") -> str:
    # A span for each dollar sign keeps MathJax from pairing two of them up.
    text = escape(text_of(value)).replace("$", "<span>&#36;</span>")
    return f"<{tag}>{text}</{tag}>"


def table_of(titles: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
    head = "".join(cell(title, "th") for title in titles)
    body = "".join(f"<tr>{''.join(map(cell, row))}</tr>" for row in rows)
    return f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>"


def _moved(state: State, change: Change) -> str:
    """As the change is explained now, which is what `report` and `what_changed` say too."""
    names, back = ", ".join(change.groups), change.returns_to
    if back is None:
        return names
    return f"{names or 'nothing, in hindsight'} (back to {text_of(state.label_of_regime(back))})"


def note_on(state: State, regime: int, first: int, last: int) -> str:
    """What the user did to the regime between these positions."""
    notes = ["declared"] * bool(regime and state.changes[regime - 1].point.declared)
    dismissed = [each.point.start for each in state.dismissed if first <= each.start <= last]
    return "; ".join(notes + [f"change at {text_of(start)} dismissed" for start in dismissed])


def _impacts(view: View) -> str:
    lines, ci_prob = [], default_ci_prob()
    for number in firsts(view)[-_MOST_INCIDENTS:]:
        incident = Incident(view, number, ci_prob, scales := scales_for(view, None))
        if incident.seems_false:
            lines.append(f"The alarm from {text_of(incident.point.start)} now seems false.")
            continue
        with collected_warnings():  # `impact` gives them
            lines += [
                f"From {own['start']}, {wording.headline(scales[name].title, own)}. "
                + wording.size(own, ci_prob, view.noun)
                for name, own in incident.totals.items()
            ]
    return "".join(cell(line, "p") for line in lines)


def as_html(options: Options, history: History, view: View | None, detectable: str) -> str:
    records, rows, state = history.records, [], view.state if view else None
    changes, outliers = (state.changes, state.outliers) if state else ((), ())
    baseline = state.baseline.length if state and state.baseline else 0
    is_overruled = state is not None and state.is_overruled
    incidents = len({change.point.incident for change in changes})
    has_incidents = incidents < len(changes)
    edges = [0, *[change.start for change in changes], len(records)]
    for regime in range(len(edges) - 1 if records else 0)[-_MOST_ROWS:]:
        first, last = edges[regime], edges[regime + 1] - 1
        cells = [regime, records[first].period.label, records[last].period.label, last - first + 1]
        if state and regime and not (change := changes[regime - 1]).point.declared:
            cells += [
                change.point.detected_at,
                f"{change.point.p_value:.2g}",
                _moved(state, change),
            ]
        else:
            cells += [""] * 3
        cells += [changes[regime - 1].point.incident if regime else ""] * has_incidents
        cells += [note_on(state, regime, first, last)] if state and is_overruled else []
        rows.append(cells)
    titles = ["regime", "from", "to", "periods", "detected at", "p-value", "what moved"]
    titles += ["incident from"] * has_incidents + ["note"] * is_overruled
    table = table_of(titles, rows)
    facts = [counted(len(records), "period"), counted(len(changes), "change")]
    facts[0] += f" ({baseline:,} of baseline)" * bool(baseline)
    facts[1] += f" in {counted(incidents, 'incident')}" * has_incidents
    facts += [counted(len(outliers), "outlier")] * bool(outliers)
    facts += ["a declared change to come"] * bool(state and state.declared)
    facts += [f"last {_MOST_ROWS} regimes shown"] * (len(changes) >= _MOST_ROWS)
    return (
        '<div class="tex2jax_ignore mathjax_ignore"><p><strong>SequentialKLMonitor</strong>: '
        f"alpha = {options.alpha:g}, {', '.join(facts)}</p>{table if rows else ''}"
        f"{cell(account_of(view).reason, 'p') + _impacts(view) if view else ''}"
        f"{cell(detectable, 'p') if detectable else ''}</div>"
    )
