"""A run as the documents of format 4. `reader.py` is the way back."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from typing import Any

from ..data.labels import key_of
from ..drift.posterior import DriftingPosterior
from ..method.state import State
from ..options import Options
from ..results.history import History, Record
from ..running.run import Run
from ..samplers.draws import DrawsPosterior
from ..structural.posterior import StructuralPosterior
from ..transfer.maps import MomentMatch, Restart
from . import keys
from .codecs import Numbering
from .columns import Bytes
from .facts import OWN_FUNCTION, VOLUME, Facts, runs_of
from .volumes import Past

_OPEN = 8  # periods that every night looks at


def options_facts(options: Options) -> Facts:
    transfer = options.transfer
    rule: Facts = {"kind": "restart" if isinstance(transfer, Restart) else OWN_FUNCTION}
    if isinstance(transfer, MomentMatch):
        rule = {"kind": "moment match", "spread": transfer.spread, "fallback": transfer.fallback}
        rule |= {"var_names": transfer.var_names, "groups": transfer.groups}
    names = ["alpha", "lookback", "tail", "ties", "null", "rope", "carry", "drift", "confirm"]
    names += ["sample_kwargs", "draws", "null_draws", "history", "seed", "progressbar", "segments"]
    sampler = OWN_FUNCTION if callable(options.sampler) else options.sampler
    return {name: getattr(options, name) for name in names} | {"transfer": rule, "sampler": sampler}


def facts_of(run: Run) -> tuple[Facts, list[Facts | Bytes], Facts]:
    """The present, the volumes of the past, and the caches. An unread volume stays as bytes."""
    records, options, notes = run.history.records, run.options, run.notes
    is_bulky = run.state is not None and run.state.regime.posterior.is_bulky
    # Draws that the state still uses would be written twice, so their volumes stay open.
    in_use = max(options.lookback, options.history or 0) * is_bulky
    closed = max(len(records) - in_use - options.confirm - _OPEN, 0) // VOLUME * VOLUME
    past = saved if isinstance(saved := run.history.saved, Past) else None
    volumes: list[Facts | Bytes] = [
        (past and past.unread.get(at // VOLUME)) or _Document().finished(records[at : at + VOLUME])
        for at in range(0, closed, VOLUME)
    ]
    document, undo = _Document(), notes.undo
    opening = run.history.opening() if records else None
    states = [run.state, undo[1] if undo else None]
    now, before = keys.STATE.write(states, document)
    present: dict[str, Any] = {
        "state": now,
        "undo": undo and {"position": undo[0], "state": before},
        "bookmark": keys.BOOKMARK.write([notes.bookmark], document)[0],
        "opening": opening and {"label": opening.label, "time": opening.when},
        "reach": notes.reach,
        "amendments": keys.AMENDMENT.write(notes.amendments, document),
        "date_order": notes.reading,
        "warned": sorted(run.warned),
        "greatest": _greatest(run.history, closed, past),
    }
    present |= document.finished(records[closed:])
    return present, volumes, document.caches(states)


def _greatest(history: History, closed: int, past: Past | None) -> tuple[Hashable, ...]:
    """The greatest key among the labels of the closed volumes, if they have an order."""
    if past and not past.greatest:
        return ()
    # A key of the past that has since been taken back does no harm: this is only a bound.
    unread = past.unread if past else {}
    starts = [at for at in range(0, closed, VOLUME) if at // VOLUME not in unread]
    keys: list = [
        key_of(r.period.label) for at in starts for r in history.records[at : at + VOLUME]
    ]
    try:
        return (max(keys + list(past.greatest if past else ())),)
    except (TypeError, ValueError):
        return ()


class _Document:
    """It refers to periods by their positions, and to nothing else outside itself."""

    def __init__(self) -> None:
        self._tables: dict[str, Numbering] = defaultdict(Numbering)
        self.numbering = self._tables.__getitem__

    def finished(self, records: Sequence[Record]) -> Facts:
        """Each table is written after all those that refer to it."""
        facts: Facts = {
            "periods": keys.PERIODS.columns([record.period for record in records], self),
            "steps": keys.STEPS.columns(records, self),
            "changes": keys.CHANGES.write(self._tables["changes"], self),
        }
        posteriors = self._tables["posteriors"]
        if posteriors and isinstance(posteriors[0], StructuralPosterior):
            facts["structural"] = keys.STRUCTURAL.write(posteriors, self)
        elif drifting := [each for each in posteriors if isinstance(each, DriftingPosterior)]:
            facts["drifting"] = keys.DRIFTING.columns(drifting, self)
            facts["stills_among"] = [
                (at, self._tables["stills"].number(each))
                for at, each in enumerate(posteriors)
                if not isinstance(each, DriftingPosterior)
            ]
        else:
            self._tables["stills"] = posteriors
        if sampled := self._sampled():
            facts["sampled"] = table = keys.SAMPLED.columns(sampled, self)
            # Logs that extend one another share a list, which is stored as far as any uses it.
            used = dict(
                sorted(zip(table["data"], table["length"], strict=True), key=lambda e: e[1])
            )
            logs = map(keys.positions_of, self._tables["data"])
            facts["data"] = [runs_of(log[: used[at]]) for at, log in enumerate(logs)]
        else:
            facts["closed_forms"] = keys.CLOSED_FORMS.columns(self._tables["stills"], self)
        others = [name for name in keys.TABLES if name not in facts]
        return facts | {name: keys.TABLES[name].write(self._tables[name], self) for name in others}

    def _sampled(self) -> list[DrawsPosterior]:
        return [each for each in self._tables["stills"] if isinstance(each, DrawsPosterior)]

    def caches(self, states: Sequence[State | None]) -> Facts:
        sketches = [list(map(tuple, state.regime.sketches)) if state else [] for state in states]
        return {"sketches": sketches, "sampled": list(map(_sampler_caches, self._sampled()))}


def _sampler_caches(posterior: DrawsPosterior) -> tuple:
    particles, coreset = posterior.particles, posterior.coreset
    rows = coreset.rows if coreset else None
    return (
        particles and particles.density,
        particles and particles.noncentring and tuple(particles.noncentring),
        coreset and coreset.periods,
        None if rows is None else (rows.data, rows.weights, rows.offset),
    )
