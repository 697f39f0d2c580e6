"""A change as plain values."""

import math
from typing import Any

from ..data.labels import text_of
from ..records import ChangePoint
from . import impact
from .tables import interval_probability, what_changed
from .view import View


def _number(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None


def report(view: View, which: int | ChangePoint) -> dict[str, Any]:
    changes, number = view.state.changes, view.change_number(which)
    change, span, ci_prob = changes[number], view.spans()[number + 1], interval_probability(None)
    point, table = change.point, what_changed(view, change.point, None, ci_prob)
    back = change.returns_to
    dates = [view.records[at].period.date for at in (change.start, change.detected)]
    return {
        "start": text_of(point.start),
        "detected_at": text_of(point.detected_at),
        "start_time": None if dates[0] is None else dates[0].isoformat(),
        "detected_time": None if dates[1] is None else dates[1].isoformat(),
        "start_probability": _number(change.start_probabilities[change.start]),
        "p_value": _number(point.p_value),
        "declared": point.declared,
        "incident": text_of(point.incident),
        "groups": list(map(str, change.groups)),
        "returns_to": None if back is None else text_of(view.state.label_of_regime(back)),
        "periods": span.last - span.first + 1,
        "ci_prob": float(ci_prob),
        "impact": impact.summary(view, number, ci_prob),
        "parameters": [
            {"name": str(name)} | {str(key): _number(value) for key, value in row.items()}
            for name, row in table.iterrows()
        ],
    }
