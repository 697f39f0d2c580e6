"""A change as plain values."""

import math
from typing import Any

from ..data.labels import text_of
from ..records import ChangePoint
from .incidents import Incident
from .scales import Transforms, scales_for
from .tables import interval_probability, what_changed
from .view import View


def _number(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None


def _as_reported(point: ChangePoint, start: Any, detected: Any) -> dict[str, Any]:
    return {
        "start": text_of(point.start),
        "detected_at": text_of(point.detected_at),
        "start_time": None if start is None else start.isoformat(),
        "detected_time": None if detected is None else detected.isoformat(),
        "p_value": _number(point.p_value),
        "declared": point.declared,
        "incident": text_of(point.incident),
        "ci_prob": float(interval_probability(None)),
    }


def report(view: View, which: int | ChangePoint, transform: Transforms) -> dict[str, Any]:
    changes, number = view.state.changes, view.change_number(which)
    change, span, ci_prob = changes[number], view.spans()[number + 1], interval_probability(None)
    incident = Incident(view, number, ci_prob, scales_for(view, transform))
    table, back = what_changed(view, change.point, None, ci_prob), change.returns_to
    dates = [view.records[at].period.date for at in (change.start, change.detected)]
    return _as_reported(change.point, *dates) | {
        "withdrawn": False,
        "start_probability": _number(change.start_probabilities[change.start]),
        "groups": list(map(str, change.groups)),
        "returns_to": None if back is None else text_of(view.state.label_of_regime(back)),
        "periods": span.last - span.first + 1,
        "impact": incident.totals or None,
        "parameters": [
            {"name": str(name)} | {str(key): _number(value) for key, value in row.items()}
            for name, row in table.iterrows()
        ],
    }


def withdrawal(point: ChangePoint, start: Any, detected: Any) -> dict[str, Any]:
    """With the keys of a report, given the times of the change's start and its detection."""
    unknown = dict.fromkeys(["start_probability", "returns_to", "impact"])
    nothing = {"groups": [], "periods": 0, "parameters": []}
    return _as_reported(point, start, detected) | {"withdrawn": True} | unknown | nothing
