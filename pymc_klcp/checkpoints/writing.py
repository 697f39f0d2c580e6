"""A run as the facts of format 4, which `docs/checkpoints.md` lists.

Every key here is part of that format, whatever the classes call their fields. `reading.py` is the
way back.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np

from ..data.clock import Clock
from ..data.labels import key_of
from ..data.lazy import LazyList
from ..data.period import Period
from ..detection.learned import LearnedNull
from ..drift.filtering import Tracker
from ..drift.posterior import DriftingPosterior, Start
from ..families.gaussian import Gaussian
from ..method.changes import Change, Rival
from ..method.hypotheses import Path
from ..method.regime import Regime
from ..method.rope import Reference
from ..method.state import State
from ..options import Options
from ..records import ChangePoint
from ..results.history import Digest, History, Record
from ..running.run import Run
from ..samplers.draws import DrawsPosterior
from ..structural.posterior import StructuralPosterior
from ..transfer.maps import MomentMatch, Reset, Restart
from ..transfer.prior import RegimePrior
from .columns import Bytes
from .drifting import facts_from
from .facts import CALENDAR, CLOCK, OWN_FUNCTION, VOLUME, Facts, runs_of, sparse
from .structural import facts_of_fit, facts_of_posterior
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
    document, (bookmark, undo) = _Document(), (notes.bookmark, notes.undo)
    opening = run.history.opening() if records else None
    states = [run.state, undo[1] if undo else None]
    present = {
        "state": document.state(states[0]),
        "undo": undo and {"position": undo[0], "state": document.state(states[1])},
        "bookmark": bookmark
        and {"periods": bookmark.periods, "digest": bookmark.digest, "offset": bookmark.offset},
        "opening": opening and {"label": opening.label, "time": opening.when},
        "reach": notes.reach,
        "amendments": [
            {"was": _point(each.was), "now": each.now and _point(each.now)}
            | {"start_time": each.start_time, "detected_time": each.detected_time}
            for each in notes.amendments
        ],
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


class _Numbered(list):
    """Each object once, in the order in which they were first met."""

    def __init__(self) -> None:
        self._numbers: dict[int, int] = {}

    def number(self, value: Any) -> int | None:
        if value is None:
            return None
        if (number := self._numbers.get(id(value))) is None:
            number = self._numbers[id(value)] = len(self)
            self.append(value)
        return number


def _table(rows: Sequence[Any], **columns: Callable[[Any], Any]) -> Facts:
    return {name: list(map(column, rows)) for name, column in columns.items()}


class _Document:
    """It refers to periods by their positions, and to nothing else outside itself."""

    def __init__(self) -> None:
        self._posteriors, self._changes = _Numbered(), _Numbered()
        self._priors, self._logs, self._stills = _Numbered(), _Numbered(), _Numbered()
        self.posterior = self._posteriors.number

    def finished(self, records: Sequence[Record]) -> Facts:
        periods = _table(
            [record.period for record in records],
            label=lambda period: period.label,
            time=lambda period: period.when,
            data=lambda period: period.data,
            size=lambda period: period.size,
            constants=lambda period: period.constants,
            raw=lambda period: period.raw,
            groups=lambda period: period.groups and {k: tuple(g) for k, g in period.groups.items()},
            clock=lambda period: period.clock and _clock(period.clock),
        )
        steps = _table(
            [record.verdict for record in records],
            kl=lambda verdict: verdict.kl,
            p_value=lambda verdict: verdict.p_value,
            one_period_p_value=lambda verdict: verdict.one_period_p_value,
            null_sample=lambda verdict: verdict.null_sample,
            longest_window=lambda verdict: verdict.inside_window,
        )
        steps |= _table(
            records,
            before=lambda record: self.posterior(record.before),
            after=lambda record: self.posterior(record.after),
            change=lambda record: record.change_point and _point(record.change_point),
            summary=lambda record: record.digest and _summary(record.digest),
            held=lambda record: record.is_held,
        )
        changes = [self._change(change) for change in self._changes]
        return {"periods": periods, "steps": steps, "changes": changes} | self._posterior_tables()

    def _posterior_tables(self) -> Facts:
        every = self._posteriors
        recent, fits = _Numbered(), _Numbered()
        if every and isinstance(every[0], StructuralPosterior):
            rows = [facts_of_posterior(each, fits.number, recent.number) for each in every]
            shared = {
                "fits": list(map(facts_of_fit, fits)),
                "recent": list(map(facts_from, recent)),
            }
            return {"structural": rows} | shared
        if not every or not isinstance(every[0], DriftingPosterior):
            return self._still_tables(every)

        def tracker(own: Tracker) -> Facts:
            return facts_from(own._replace(recent=tuple(map(recent.number, own.recent))))  # type: ignore[arg-type]

        def start(own: Start) -> Facts:
            still = self._stills.number(own.still)
            return {"posterior": still, "periods": _runs(own.periods), "fitted": own.fitted}

        table = _table(
            every,
            start=lambda each: each.start and start(each.start),
            tracker=lambda each: each.tracker and tracker(each.tracker),
            log_evidence=lambda each: each.log_evidence,
            described=lambda each: tuple(each.words.items()),
        )
        tables = {"drifting": table, "recent": list(map(facts_from, recent))}
        return tables | self._still_tables(self._stills)

    def _still_tables(self, every: Sequence[Any]) -> Facts:
        if not every or not isinstance(every[0], DrawsPosterior):
            table = _table(
                every,
                parameters=lambda each: _closed_form(each.state),
                prior=lambda each: _closed_form(each.prior_state),
            )
            return {"closed_forms": table}
        table = _table(
            every,
            prior=lambda each: self._priors.number(each.prior),
            prior_log_mass=lambda each: each.prior_log_mass,
            data=lambda each: self._logs.number(each.periods.shared or None),
            length=lambda each: len(each.periods),
            draws=lambda each: each.cloud and _draws(each),
        )
        used = dict(sorted(zip(table["data"], table["length"], strict=True), key=lambda e: e[1]))
        logs = [_runs(log, used[at]) for at, log in enumerate(self._logs)]
        return {"sampled": table, "priors": list(map(_prior, self._priors)), "data": logs}

    def state(self, state: State | None) -> Facts | None:
        if state is None:
            return None
        held, baseline = state.held, state.baseline
        return {
            "regime": self._regime(state.regime),
            "changes": [self._changes.number(change) for change in state.changes],
            "held": held and {"periods": _runs(held.periods), "p_value": held.p_value},
            "outliers": state.outliers,
            "baseline": baseline
            and {"length": baseline.length, "posterior": self.posterior(baseline.posterior)},
            "calibration": state.learned and _calibration(state.learned),
            "reference": self._reference(state.reference),
            "declared": [
                {"position": each.position, "start": each.start, "time": each.when}
                for each in state.declared
            ],
            "dismissed": [
                {"reported": _point(each.point), "start": each.start, "detected": each.detected}
                | {"until": each.until, "outliers": each.outliers}
                for each in state.dismissed
            ],
        }

    def _regime(self, regime: Regime) -> Facts:
        rounding = regime.rounding
        return {
            "prior": self.posterior(regime.prior),
            "periods": _runs(regime.periods.shared or (), len(regime.periods)),
            "constants": regime.constants,
            "filtered": list(map(self.posterior, regime.filtered)),
            "improper": self.posterior(regime.improper),
            "age": regime.age,
            "reviewed": regime.reviewed,
            "rounding": rounding
            and {"variable": rounding.name, "step": rounding.step, "share": rounding.share},
        }

    def _reference(self, reference: Reference | None) -> Facts | None:
        if reference is None:
            return None
        posterior = self.posterior(reference.posterior)
        return {"posterior": posterior, "age": reference.age, "final": reference.is_final}

    def _change(self, change: Change) -> Facts:
        return {
            "reported": _point(change.point),
            "start": change.start,
            "detected": change.detected,
            "starts": np.array(list(change.start_probabilities)),
            "start_probabilities": np.array(list(change.start_probabilities.values())),
            "before": self.posterior(change.before),
            "prior": self.posterior(change.prior),
            "after": self.posterior(change.after),
            "explanations": [
                {"position": each.position, "path": _path(each.path), "groups": each.groups}
                | {"rivals": list(map(_rival, each.rivals))}
                for each in change.explanations
            ],
            "ordinary": tuple(_positions(change.ordinary)),
            "reference": self._reference(change.reference),
        }

    def caches(self, states: Sequence[State | None]) -> Facts:
        sketches = [
            [(s.position, s.effects, s.variance, s.unexplained) for s in state.regime.sketches]
            if state
            else []
            for state in states
        ]
        sampled = [
            each for each in self._stills or self._posteriors if isinstance(each, DrawsPosterior)
        ]
        return {"sketches": sketches, "sampled": list(map(_sampler_caches, sampled))}


def _positions(periods: Sequence[Period]) -> list[int]:
    items = periods.items if isinstance(periods, LazyList) else periods
    return [each if type(each) is int else each.position for each in items]


def _runs(periods: Sequence[Period], count: int | None = None) -> np.ndarray:
    return runs_of(_positions(periods)[:count])


def _clock(clock: Clock) -> Facts:
    facts = dict(zip(CLOCK, clock, strict=True))
    return facts | {"calendar": clock.calendar and dict(zip(CALENDAR, clock.calendar, strict=True))}


def _point(point: ChangePoint) -> Facts:
    names = "start", "detected_at", "p_value", "groups", "returns_to", "declared", "incident"
    return {name: getattr(point, name) for name in names}


def _summary(digest: Digest) -> Facts:
    return {
        "parameters": digest.parameters,
        "predictions": digest.predictions,
        "mean_predictions": digest.mean_predictions,
        "null": digest.null,
        "pit": digest.pit,
        "log_score": digest.log_score,
        "segment_predictions": digest.segment_predictions,
    }


def _closed_form(state: Any) -> Any:
    if not isinstance(state, Gaussian):
        return state
    names = "mean", "precision", "scale", "freedom", "origin", "clock", "floor", "offset"
    return {name: getattr(state, name) for name in (*names, "missed")}


def _draws(posterior: DrawsPosterior) -> Facts:
    cloud = posterior.cloud
    assert cloud is not None
    facts = {"points": cloud.points, "log_weights": cloud.log_weights, "log_mass": cloud.log_mass}
    return facts | {"chains": cloud.chains, "sample_stats": cloud.stats, "problem": cloud.problem}


def _sampler_caches(posterior: DrawsPosterior) -> tuple:
    cloud, coreset = posterior.cloud, posterior.coreset
    rows = coreset.rows if coreset else None
    return (
        cloud and cloud.density,
        cloud and cloud.shear and tuple(cloud.shear),
        coreset and coreset.periods,
        None if rows is None else (rows.data, rows.weights, rows.offset),
    )


def _prior(prior: RegimePrior) -> Facts:
    return {
        "replaced": {n: (each.distribution, each.parameters) for n, each in prior.replaced.items()},
        "moved": prior.moved,
        "normal": prior.kept,
        "mean": prior.kept_mean,
        "root": prior.kept_root,
        "powers": prior.kept_shear,
        "jumped": prior.jumped,
    }


def _path(path: Path) -> list[Facts]:
    """The moves of a ramp share one prior, which is written once."""
    moves: list[Facts] = []
    for at, (position, reset) in enumerate(path):
        if not at or reset != path[at - 1].reset:
            moves.append({"positions": []} | _reset(reset))
        moves[-1]["positions"].append(position)
    return moves


def _rival(rival: Rival) -> Facts:
    return rival._asdict() | {"path": _path(rival.path), "further": _path(rival.further)}


def _reset(reset: Reset) -> Facts:
    names = "kind", "log_weight", "spread", "widen", "widen_scales", "forget", "is_level"
    jumps = [(j.variable, j.element, j.sd, j.estimate, j.prior_sd, j.shift) for j in reset.jumps]
    facts = {
        name: getattr(reset, name) for name in (*names, "beyond_prior", "returns_to", "is_noise")
    }
    return facts | {"jumps": tuple(jumps)}


def _calibration(learned: LearnedNull) -> Facts:
    experience = learned.experience
    return {
        "counts": sparse(experience.tallies),
        "ages": experience.ages,
        "span": experience.span,
        "periods": experience.periods,
        "until": learned.until,
        "pending": [(e.position, e.length, e.age, e.weight, e.bins) for e in learned.pending],
    }
