"""From the facts of format 4 to a run. `writing.py` is the way there."""

import copy
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..data.lazy import LazyList
from ..data.period import Period, PeriodLog
from ..detection.assessment import Verdict
from ..detection.learned import Experience, LearnedNull, Lesson
from ..detection.screen import Sketch
from ..drift.posterior import DriftingPosterior, Setting, Start
from ..families.gaussian import Gaussian
from ..families.posterior import FamilyPosterior
from ..method.changes import Change, Explanation, Rival, remembered
from ..method.hypotheses import Move, Path
from ..method.regime import Regime
from ..method.rope import Reference
from ..method.rounding import Rounding
from ..method.state import Baseline, Declared, Dismissed, Held, State
from ..options import Options
from ..records import ChangePoint
from ..results.history import Digest, History, Record
from ..running.run import Amendment, Bookmark, Notes, Run
from ..samplers.cloud import Cloud
from ..samplers.coresets import Coreset, Rows
from ..samplers.draws import DrawsPosterior
from ..samplers.shears import Shear
from ..structural.posterior import StructuralSource
from ..transfer.maps import Jump, MomentMatch, Reset, Restart
from ..transfer.prior import Prior, RegimePrior
from .columns import Bytes
from .drifting import record_from
from .facts import OWN_FUNCTION, Facts, dense
from .structural import posteriors_from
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

        past = Past(volumes, periods, present, records_of)
        run.history = History(run.history.kept, past)
    document, undo, bookmark = _Document(run, present, periods, caches), present["undo"], None
    run.history.extend(document.records(periods.volumes[-1].periods))
    run.state, run.warned = document.state(present["state"], 0), frozenset(present["warned"])
    if facts := present["bookmark"]:
        bookmark = Bookmark(facts["periods"], facts["digest"], facts["offset"])
    undo = undo and (undo["position"], document.state(undo["state"], 1))
    amendments = tuple(
        Amendment(
            ChangePoint(**e["was"]),
            e["now"] and ChangePoint(**e["now"]),
            e["start_time"],
            e["detected_time"],
        )
        for e in present["amendments"]
    )
    stream, reach = run.notes.stream, present["reach"]
    run.notes = Notes(present["date_order"], bookmark, undo, stream, reach, amendments)


class _Document:
    def __init__(self, run: Run, facts: Facts, periods: SavedPeriods, caches: Facts | None) -> None:
        self._run, self._facts, self._periods, self._caches = run, facts, periods, caches
        self._changes: dict[int, Change] = {}
        if isinstance(run.source, StructuralSource):
            posteriors = posteriors_from(run.source, facts, periods)
        elif table := facts.get("closed_forms"):
            states = [map(_closed_form, table[name]) for name in ("parameters", "prior")]
            posteriors = list(map(functools.partial(FamilyPosterior, run.source.engine), *states))
        else:
            posteriors = self._sampled(facts["sampled"])
        if table := facts.get("drifting"):
            posteriors = self._drifting(table, posteriors)
        self._posteriors: dict[int | None, Any] = {None: None, **dict(enumerate(posteriors))}

    def _in(self, runs: np.ndarray) -> LazyList[Period]:
        positions = itertools.chain.from_iterable(itertools.starmap(range, runs.tolist()))
        return LazyList(positions, self._periods.__getitem__)

    def _drifting(self, table: Facts, stills: list[Any]) -> list[Any]:
        recent = [record_from("recent", each) for each in self._facts["recent"]]
        engine, setting, posteriors = self._run.source.engine, Setting.of(self._run.options), []
        names = "start", "tracker", "log_evidence", "described"
        for start, tracker, evidence, words in zip(*[table[name] for name in names], strict=True):
            if start:
                periods = tuple(self._in(start["periods"]))
                start = Start(stills[start["posterior"]], periods, start["fitted"])
            if tracker:
                own = tuple(recent[at] for at in tracker["recent"])
                tracker = record_from("tracker", tracker | {"recent": own})
            posteriors.append(
                DriftingPosterior(engine, setting, start, tracker, evidence, dict(words))
            )
        return posteriors

    def _sampled(self, table: Facts) -> list[Any]:
        priors = list(map(_prior, self._facts["priors"]))
        logs = list(map(self._in, self._facts["data"]))
        posteriors = []
        for at, draws in enumerate(table["draws"]):
            density, shear, length, rows = (
                self._caches["sampled"][at] if self._caches else [None] * 4
            )
            log = table["data"][at]
            posteriors.append(
                DrawsPosterior(
                    self._run.source.engine,
                    priors[table["prior"][at]],
                    PeriodLog(None if log is None else logs[log], table["length"][at]),
                    draws and _cloud(draws, density, shear and Shear(*shear)),
                    table["prior_log_mass"][at],
                    length and Coreset(length, rows and Rows(*rows)),
                )
            )
        return posteriors

    def records(self, periods: Sequence[Period]) -> list[Record]:
        steps = self._facts["steps"]
        names = "kl", "p_value", "one_period_p_value", "null_sample", "longest_window"
        verdicts = [
            Verdict(kl, p_value, False, 1, uniform, sample, False, longest)
            for kl, p_value, uniform, sample, longest in zip(*map(steps.get, names), strict=True)  # type: ignore[type-var]
        ]
        before, after = (map(self._posteriors.get, steps[name]) for name in ("before", "after"))
        points = [each and ChangePoint(**each) for each in steps["change"]]
        digests = [each and Digest(**each) for each in steps["summary"]]
        return list(map(Record, periods, verdicts, before, after, points, digests, steps["held"]))

    def state(self, facts: Facts | None, number: int) -> State | None:
        if facts is None:
            return None
        changes: list[Change] = []
        for at in facts["changes"]:
            if at not in self._changes:
                self._changes[at] = self._change(self._facts["changes"][at], changes)
            changes.append(self._changes[at])
        held, baseline = facts["held"], facts["baseline"]
        sketches = self._caches["sketches"][number] if self._caches else ()
        return State(
            self._regime(facts["regime"], tuple(Sketch(*each) for each in sketches)),
            tuple(changes),
            held and Held(tuple(self._in(held["periods"])), held["p_value"]),
            facts["outliers"],
            baseline and Baseline(baseline["length"], self._posteriors[baseline["posterior"]]),
            None
            if self._run.drifts
            else facts["calibration"]
            and _learned(facts["calibration"], self._run.options.lookback),
            self._reference(facts["reference"]),
            self._run.history.opening().label if self._run.history.records else None,
            tuple(Declared(e["position"], e["start"], e["time"]) for e in facts["declared"]),
            tuple(
                Dismissed(
                    ChangePoint(**e["reported"]),
                    e["start"],
                    e["detected"],
                    e["until"],
                    e["outliers"],
                )
                for e in facts["dismissed"]
            ),
        )

    def _regime(self, facts: Facts, sketches: tuple[Sketch, ...]) -> Regime:
        periods, rounding = self._in(facts["periods"]), facts["rounding"]
        return Regime(
            self._posteriors[facts["prior"]],
            self._run.options.lookback,
            PeriodLog(periods, len(periods)),
            tuple(map(self._posteriors.__getitem__, facts["filtered"])),
            self._posteriors[facts["improper"]],
            facts["constants"] if "constants" in facts else Regime.constant_in(periods),
            facts["age"],
            rounding and Rounding(rounding["variable"], rounding["step"], rounding["share"]),
            sketches,
            facts["reviewed"],
        )

    def _reference(self, facts: Facts | None) -> Reference | None:
        if facts is None:
            return None
        return Reference(self._posteriors[facts["posterior"]], facts["age"], facts["final"])

    def _change(self, facts: Facts, earlier: Sequence[Change]) -> Change:
        before, prior, after = (self._posteriors[facts[n]] for n in ("before", "prior", "after"))
        starts, chances = facts["starts"].tolist(), facts["start_probabilities"].tolist()
        explanations = [
            Explanation(
                each["position"],
                self._path(each["path"]),
                each["groups"],
                tuple(map(self._rival, each["rivals"])),
            )
            for each in facts["explanations"]
        ]
        return Change(
            ChangePoint(**facts["reported"]),
            facts["start"],
            facts["detected"],
            dict(zip(starts, chances, strict=True)),
            before,
            prior,
            after,
            tuple(explanations),
            remembered(earlier, facts["start"], before, explanations[0].path),
            LazyList(facts["ordinary"], self._periods.__getitem__),
            self._reference(facts["reference"]),
        )

    def _rival(self, facts: Facts) -> Rival:
        return Rival(**facts | {name: self._path(facts[name]) for name in ("path", "further")})

    def _path(self, moves: Sequence[Facts]) -> Path:
        path = []
        for facts in moves:
            fields: Facts = facts | {"jumps": tuple(Jump(*each) for each in facts["jumps"])}
            function = self._run.options.transfer if facts["kind"] == "custom" else None
            positions, reset = fields.pop("positions"), Reset(**fields, function=function)  # type: ignore[arg-type]
            path += [Move(position, reset) for position in positions]
        return tuple(path)


def _closed_form(facts: Any) -> Any:
    return Gaussian(**facts) if isinstance(facts, dict) else facts


def _cloud(facts: Facts, density: np.ndarray | None, shear: Shear | None) -> Cloud:
    names = "points", "log_weights", "log_mass", "chains", "sample_stats", "problem"
    return Cloud(*[facts[name] for name in names], density, shear)  # type: ignore[call-arg]


def _prior(facts: Facts) -> RegimePrior:
    replaced = {name: Prior(kind, **numbers) for name, (kind, numbers) in facts["replaced"].items()}
    names = "moved", "normal", "mean", "root", "powers", "jumped"
    return RegimePrior(replaced, *[facts[name] for name in names])


def _learned(facts: Facts, lookback: int) -> LearnedNull:
    counts = dense(facts["counts"])
    experience = Experience(lookback, facts["span"], counts, facts["ages"], facts["periods"])
    return LearnedNull(
        experience, tuple(Lesson(*each) for each in facts["pending"]), facts["until"]
    )
