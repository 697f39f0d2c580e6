"""A model with room for the groups that some periods name."""

import difflib
from collections.abc import Iterable
from typing import Any

from ..posteriors.protocols import Source

_MOST_NAMED = 5


def with_room(source: Source, raws: Iterable[Any]) -> tuple[Source, list[str]]:
    """With what to tell the user. A slip of the pen looks just like a new group."""
    groups: dict[str, dict] = {}
    for raw in raws:
        for dim, labels in source.newcomers(raw).items():
            groups.setdefault(dim, {}).update(dict.fromkeys(labels))
    messages = []
    for dim, own in groups.items():
        known, names = list(map(str, source.layout.coords[dim])), []
        for label in list(own)[:_MOST_NAMED]:
            [nearest] = difflib.get_close_matches(str(label), known, 1, 0)
            names.append(f"{label!r} (the nearest known name is {nearest!r})")
        names += [f"{len(own) - _MOST_NAMED} more"] * (len(own) > _MOST_NAMED)
        messages.append(
            f"{dim.removesuffix('__factor_dim')!r} has a new group, {' and '.join(names)}. It "
            "joins the run, and starts from the population. If it is a misspelling, correct the "
            "table and run again."
        )
    if groups:
        source = source.with_groups({dim: tuple(own) for dim, own in groups.items()})
    return source, messages
