"""Leave out the work for a branch of a switch that no element takes.

PyMC's densities compute every case and then choose, and the cases not taken are often the slowest.
"""

from collections.abc import Sequence
from typing import NamedTuple

from pytensor.graph.basic import Apply

Guards = tuple[tuple[int, bool], ...]
"""Conditions, by slot, that must each take this value somewhere."""


class Step(NamedTuple):
    reads: tuple[int, ...]
    writes: tuple[int, ...]
    optional: tuple[bool, bool]
    """For a switch: whether the result has its shape without the first branch, and the second."""


def optional_branches(node: Apply) -> tuple[bool, bool]:
    if type(getattr(node.op, "scalar_op", None)).__name__ != "Switch":
        return False, False
    condition, yes, no = (variable.type.broadcastable for variable in node.inputs)

    def is_optional(own: tuple[bool, ...], other: tuple[bool, ...]) -> bool:
        return all(a or not (b and c) for a, b, c in zip(own, other, condition, strict=True))

    return is_optional(yes, no), is_optional(no, yes)


def scheduled(steps: Sequence[Step], outputs: Sequence[int]) -> list[tuple[int, Guards]]:
    """The steps that the outputs need, each condition before its branches, with their guards."""
    makers = {slot: at for at, step in enumerate(steps) for slot in step.writes}
    order, seen, stack = [], set[int](), [(slot, False) for slot in reversed(outputs)]
    while stack:
        slot, is_ready = stack.pop()
        if is_ready:
            order.append(makers[slot])
        elif slot in makers and makers[slot] not in seen:
            seen.add(makers[slot])
            stack += [(slot, True), *[(read, False) for read in steps[makers[slot]].reads[::-1]]]
    guards: dict[int, Guards] = {makers[slot]: () for slot in outputs if slot in makers}
    for at in reversed(order):
        reads, _, optional = steps[at]
        for place, slot in enumerate(reads):
            own = guards[at]
            if place in (1, 2) and optional[place - 1]:
                own = (*own, (reads[0], place == 1))
            if slot in makers:
                guards[makers[slot]] = tuple(g for g in guards.get(makers[slot], own) if g in own)
    return [(at, guards[at]) for at in order]
