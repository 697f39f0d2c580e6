"""An incident's size and direction in plain words."""

import math
from collections.abc import Mapping
from typing import Any

_DIRECTIONS = {"up": "up", "down": "down", "unclear": "not clearly up or down"}


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def amount(value: float | None, sign: str = "") -> str:
    """To three figures, with no exponent unless it is vast or tiny."""
    if value is None or not math.isfinite(value):
        return "unknown"
    if not 1e-4 <= abs(value) < 1e15:
        return f"{value:{sign}.3g}" if value else "0"
    places = 2 - math.floor(math.log10(abs(value)))
    text = f"{round(value, places):{sign},.{max(places, 0)}f}"
    return text.rstrip("0").rstrip(".") if "." in text else text


def percentage(share: float | None, sign: str = "") -> str:
    return "" if share is None else f"{share:{sign},.{int(abs(share) < 0.095)}%}"


def headline(name: str, totals: Mapping[str, Any]) -> str:
    direction, share = totals["direction"], totals["relative"]
    size = f" {percentage(abs(share))}" if share is not None and direction != "unclear" else ""
    return f"{name} {_DIRECTIONS[direction]}{size}"


def size(totals: Mapping[str, Any], ci_prob: float) -> str:
    total, periods = totals["cumulative"], totals["periods"]
    if total is None or not periods:
        return "Its size cannot be told."
    each = f", or {amount(abs(total) / periods)} a period" * (periods > 1)
    return (
        f"About {amount(abs(total))} {'more' if total > 0 else 'less'} than expected in "
        f"{counted(periods, 'period')}, up to {totals['end']}{each}. The {ci_prob:.0%} interval "
        f"of the total is {amount(totals['lower'], '+')} to {amount(totals['upper'], '+')}."
    )
