"""An incident's size and direction in plain words."""

import math
from collections.abc import Mapping
from typing import Any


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


def share_of(totals: Mapping[str, Any]) -> float | None:
    return totals["relative"] if totals["is_amount"] else None


def has_moved(totals: Mapping[str, Any]) -> bool:
    """Whether the total is clearly up or down, for the noise that there is now."""
    if totals["direction"] == "unclear" or totals["cumulative"] is None:
        return False
    nearer = totals["lower" if totals["direction"] == "up" else "upper"] or 0
    return abs(totals["cumulative"]) > abs(totals["cumulative"] - nearer) * (totals["spread"] or 1)


def headline(name: str, totals: Mapping[str, Any]) -> str:
    parts, share = [], share_of(totals)
    if has_moved(totals):
        parts.append(totals["direction"] + ("" if share is None else f" {percentage(abs(share))}"))
    if spread := totals["spread"]:
        parts.append("more variable" if spread > 1 else "less variable")
    return f"{name} {' and '.join(parts) or 'not clearly up or down'}"


def size(totals: Mapping[str, Any], ci_prob: float, noun: str) -> str:
    total, periods, spread = totals["cumulative"], totals["periods"], totals["spread"]
    if total is None or not periods:
        return "Its size cannot be told."
    span = f"in {counted(periods, noun)}, up to {totals['end']}"
    noise = (
        f"The noise is about {amount(float(f'{spread:.2g}'))} times what it was." if spread else ""
    )
    if spread and not has_moved(totals):
        return f"{noise} The total {span}, is not clearly up or down."
    each = f", or {amount(abs(total) / periods)} per {noun}" * (periods > 1)
    return (
        f"About {amount(abs(total))} {'more' if total > 0 else 'less'} than expected {span}{each}. "
        f"The {ci_prob:.0%} interval of the total is {amount(totals['lower'], '+')} to "
        f"{amount(totals['upper'], '+')}. {noise}"
    ).rstrip()
