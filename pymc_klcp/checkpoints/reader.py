"""From the documents of format 4 to a run. `writer.py` is the way there."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from ..data.lazy import LazyList
from ..data.period import Period
from ..detection.screen import Sketch
from ..method.changes import remembered
from ..method.state import State
from ..options import Options
from ..results.history import History, Record
from ..running.run import Notes, Run
from ..samplers.coresets import Coreset, Rows
from ..samplers.draws import DrawsPosterior
from ..samplers.noncentring import NonCentring
from ..structural.posterior import StructuralSource
from ..transfer.maps import MomentMatch, Restart
from . import keys
from .columns import Bytes
from .facts import OWN_FUNCTION, Facts, positions_in
from .old_trends import from_a_line, rebuilt
from .volumes import Past, SavedPeriods


def options_from(facts: Facts, functions: dict[str, Callable[..., Any] | None]) -> Options:
    """A file holds no code, so `functions` gives the user's own transfer and sampler."""
    rule = dict(facts["transfer"])
    kinds: dict[str, Any] = {"moment match": MomentMatch, "restart": Restart}
    options = facts | {"transfer": kinds.get(rule.pop("kind"), lambda: OWN_FUNCTION)(**rule)}
    for name, function in functions.items():
        if options[name] == OWN_FUNCTION and function is None:
            raise ValueError(
                f"This monitor had a {name} function of its own. Pass it as load(..., {name}=)."
            )
        if function is not None and options[name] not in (OWN_FUNCTION, function):
            raise ValueError(
                f"This monitor was saved with {name}={options[name]!r}. Leave {name}= out."
            )
        options[name] = function or options[name]
    return Options(**options)


def restore(run: Run, present: Facts, volumes: Sequence[Bytes], caches: Facts | None) -> None:
    """Fill an empty run of the right model."""
    periods, empty = SavedPeriods(volumes, present), copy.copy(run)
    if volumes:

        def records_of(facts: Facts, own: list[Period]) -> list[Record]:
            return _Document(empty, facts, periods, None).records(own)

        run.history = History(run.history.kept, Past(volumes, periods, present, records_of))
    document, undo = _Document(run, present, periods, caches), present["undo"]
    run.history.extend(document.records(periods.volumes[-1].periods))
    run.state, run.warned = document.state(present["state"], 0), frozenset(present["warned"])
    run.notes = Notes(
        present["date_order"],
        keys.BOOKMARK.read([present["bookmark"]], document)[0],
        undo and (undo["position"], document.state(undo["state"], 1)),
        run.notes.stream,
        present["reach"],
        tuple(keys.AMENDMENT.read(present["amendments"], document)),
    )


class _Document:
    def __init__(self, run: Run, facts: Facts, periods: SavedPeriods, caches: Facts | None) -> None:
        self.run, self.periods, self._facts, self._caches = run, periods, facts, caches
        self._tables: dict[str, list] = {}

    def rows(self, table: str) -> list:
        if table not in self._tables:
            self._tables[table] = self._rows(table)
        return self._tables[table]

    def _rows(self, table: str) -> list:
        facts = self._facts
        if table == "posteriors" and "structural" in facts:
            return keys.STRUCTURAL.read(facts["structural"], self)
        if table == "posteriors" and "old_trends" in facts:
            return rebuilt(self.run.source, facts["old_trends"], self.periods)
        if table == "posteriors" and "drifting" in facts:
            rows = keys.DRIFTING.from_columns(facts["drifting"], self)
            for at, number in facts.get("stills_among", ()):
                rows.insert(at, self.rows("stills")[number])
            return rows
        if table in ("posteriors", "stills"):
            return self._stills()
        if table == "data":
            return [LazyList(positions_in(runs), self.periods.__getitem__) for runs in facts[table]]
        return keys.TABLES[table].read(facts[table], self)

    def _stills(self) -> list:
        if "sampled" in self._facts:
            every = keys.SAMPLED.from_columns(self._facts["sampled"], self)
            return (
                list(map(_with_caches, every, self._caches["sampled"])) if self._caches else every
            )
        table = self._facts["closed_forms"]
        if isinstance(self.run.source, StructuralSource):
            rows = from_a_line(table["parameters"], self.periods)
            return rebuilt(self.run.source, rows, self.periods)
        return keys.CLOSED_FORMS.from_columns(table, self)

    def records(self, periods: Sequence[Period]) -> list[Record]:
        records = keys.STEPS.from_columns(self._facts["steps"], self)
        for record, period in zip(records, periods, strict=True):
            record.period = period
        return records

    def state(self, facts: Facts | None, number: int) -> State | None:
        """With all that follows from the rest of the run."""
        if (state := keys.STATE.read([facts], self)[0]) is None:
            return None
        for at, change in enumerate(state.changes):
            first, earlier = change.explanations[0].path, state.changes[:at]
            change.past.update(remembered(earlier, change.start, change.before, first))
        sketches = [Sketch(*e) for e in self._caches["sketches"][number]] if self._caches else []
        history = self.run.history
        return replace(
            state,
            regime=replace(state.regime, sketches=tuple(sketches)),
            learned=None if self.run.drifts else state.learned,
            first_label=history.opening().label if history.records else None,
        )


def _with_caches(posterior: DrawsPosterior, caches: tuple) -> DrawsPosterior:
    density, powers, length, rows = caches
    particles, noncentring = posterior.particles, powers and NonCentring(*powers)
    return replace(
        posterior,
        particles=particles and replace(particles, density=density, noncentring=noncentring),
        coreset=length and Coreset(length, rows and Rows(*rows)),
    )
