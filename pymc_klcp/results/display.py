"""A monitor in a few words, as text and as HTML."""

from collections.abc import Sequence
from html import escape

from ..data.labels import text_of
from ..method.changes import Change
from ..method.state import State
from ..options import Options
from ..records import ChangePoint
from .history import History

_MOST_ROWS = 20


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def as_text(options: Options, history: History, points: Sequence[ChangePoint]) -> str:
    latest = f", latest from {text_of(points[-1].start)}" if points else ""
    incidents = len({point.incident for point in points})
    latest = f" in {_counted(incidents, 'incident')}" * (incidents < len(points)) + latest
    return (
        f"SequentialKLMonitor(alpha={options.alpha:g}, {_counted(len(history.records), 'period')}, "
        f"{_counted(len(points), 'change')}{latest})"
    )


def _cell(value: object, tag: str = "td") -> str:
    # A span for each dollar sign keeps MathJax from pairing two of them up.
    text = escape(text_of(value)).replace("$", "<span>&#36;</span>")
    return f"<{tag}>{text}</{tag}>"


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


def as_html(options: Options, history: History, state: State | None) -> str:
    records, rows = history.records, []
    changes, outliers = (state.changes, state.outliers) if state else ((), ())
    baseline = state.baseline.length if state and state.baseline else 0
    is_overruled = state is not None and state.is_overruled
    incidents = len({change.point.incident for change in changes})
    has_incidents = incidents < len(changes)
    firsts = [0, *[change.start for change in changes], len(records)]
    for regime in range(len(firsts) - 1 if records else 0)[-_MOST_ROWS:]:
        first, last = firsts[regime], firsts[regime + 1] - 1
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
        rows.append(f"<tr>{''.join(map(_cell, cells))}</tr>")
    titles = ["regime", "from", "to", "periods", "detected at", "p-value", "what moved"]
    titles += ["incident from"] * has_incidents + ["note"] * is_overruled
    head = "".join(_cell(title, "th") for title in titles)
    table = f"<table><thead><tr>{head}</tr></thead><tbody>{''.join(rows)}</tbody></table>"
    facts = [_counted(len(records), "period"), _counted(len(changes), "change")]
    facts[0] += f" ({baseline:,} of baseline)" * bool(baseline)
    facts[1] += f" in {_counted(incidents, 'incident')}" * has_incidents
    facts += [_counted(len(outliers), "outlier")] * bool(outliers)
    facts += ["a declared change to come"] * bool(state and state.declared)
    facts += [f"last {_MOST_ROWS} regimes shown"] * (len(changes) >= _MOST_ROWS)
    return (
        '<div class="tex2jax_ignore mathjax_ignore"><p><strong>SequentialKLMonitor</strong>: '
        f"alpha = {options.alpha:g}, {', '.join(facts)}</p>{table if rows else ''}</div>"
    )
