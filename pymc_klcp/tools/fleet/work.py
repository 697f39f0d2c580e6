"""One stream's turn, here or in a worker. A worker never writes a file."""

import contextlib
import hashlib
import pickle
import threading
from collections.abc import Hashable, Sequence
from dataclasses import fields, replace
from pathlib import Path
from typing import Any, NamedTuple

import cloudpickle

from ...checkpoints import files
from ...checkpoints.pickles import Pickled
from ...data.columns import separator_in_mind
from ...data.split import split
from ...errors import collected_warnings
from ...evaluation.threads import one_thread, single_blas
from ...models import compile_once
from ...options import Options
from ...records import ChangePoint
from ...running.intake import fitted
from ...running.run import Amendment, Run
from ...running.seen import feed
from .folder import plain

_MOST_JOBS = 4
_JOBS: dict[str, "Job"] = {}  # in each worker, with the model compiled
_JOBS_LOCK = threading.Lock()


class Job(NamedTuple):
    model: Any
    options: Options
    is_seeded: bool
    by: Any
    reading: int | None
    skips: bool
    waits: int
    saves: bool
    like: Any = None
    """The columns of the baseline that the model was built on, if it is among the fleet's."""

    def reopened(self, checkpoint: files.Checkpoint) -> Run:
        functions = [getattr(self.options, name) for name in ("transfer", "sampler")]
        run = checkpoint.run(self.model, *[f if callable(f) else None for f in functions])
        run.options = replace(run.options, segments=self.options.segments)  # they alter no step
        return run


class Task(NamedTuple):
    name: Hashable
    data: tuple[Any, ...]
    """Empty if the stream is absent."""
    baseline: Any = None
    saved: tuple[bytes, Path] | None = None


class Mark(NamedTuple):
    """A period, as a plot can place it."""

    position: int
    label: Hashable
    date: Any


class Outcome(NamedTuple):
    run: Run | Pickled | bytes | None
    has_changed: bool = False
    """Whether its file is out of date."""
    points: Sequence[ChangePoint] = ()
    marks: dict[str, list[Mark]] = {}  # noqa: RUF012 (it is never changed)
    messages: Sequence[str] = ()
    error: BaseException | None = None
    kept: Sequence[str] = ()
    """The saved options that differ from tonight's."""
    amendments: Sequence[Amendment] = ()


def _options_for(options: Options, name: Hashable) -> Options:
    digest = hashlib.sha256(repr((options.seed, plain(name))).encode()).digest()
    return replace(options, seed=int.from_bytes(digest[:7]), progressbar=False)


def _opened(job: Job, task: Task, checkpoint: files.Checkpoint | None) -> Run:
    if checkpoint is not None:
        return job.reopened(checkpoint)
    run = Run.open(job.model, _options_for(job.options, task.name))
    run.notes = run.notes._replace(reading=job.reading, stream=(plain(task.name),) * job.saves)
    if task.baseline is None:
        return run
    return fitted(run, task.baseline, job.by, like=job.like, may_be_empty=True)


def _kept(job: Job, name: Hashable, saved: Options) -> list[str]:
    wanted, differences = _options_for(job.options, name), []
    for option in fields(Options):
        own, other = getattr(saved, option.name), getattr(wanted, option.name)
        if option.name == "seed":
            differences += ["its own random_seed"] * (job.is_seeded and own != other)
        elif option.name != "progressbar" and own != other and not callable(own):
            differences.append(f"{option.name}={own!r}")
    return differences


def _marks(run: Run) -> dict[str, list[Mark]]:
    records, dismissed = run.history.records, run.state.dismissed if run.state else ()
    positions = {
        "span": [0, len(records) - 1] if records else [],
        "changes": [change.start for change in run.changes],
        "dismissed": [each.start for each in dismissed],
    }

    def mark(position: int) -> Mark:
        period = run.history.period(position) if position else run.history.opening()
        return Mark(position, period.label, period.date)

    return {kind: list(map(mark, own)) for kind, own in positions.items()}


def take_turn(job: Job, task: Task) -> Outcome:
    """If a period fails, those before it stand, and are saved."""
    run, error = None, None
    with collected_warnings() as messages:
        try:
            checkpoint = files.Checkpoint(*task.saved) if task.saved else None
            run = _opened(job, task, checkpoint)
            was = run.state, len(run.history.records), run.warned, run.notes.bookmark
            for data in task.data:
                reading = job.reading if run.notes.reading is None else run.notes.reading
                with separator_in_mind(data):
                    for _ in feed(run, split(data, job.by, reading), job.skips, job.waits):
                        pass
        except Exception as failure:
            error = failure
    if run is None or (error and not job.saves):
        return Outcome(None, error=error)
    points = [change.point for change in run.changes]
    kept = [each for each in _kept(job, task.name, run.options) if each not in run.warned]
    # A folder from before the default changed would otherwise hear of it every night.
    run.warned |= {
        each for each in kept if each.startswith("drift=") and job.options.drift == "auto"
    }
    outcome = Outcome(run, False, points, _marks(run), messages, error, kept, run.notes.amendments)
    if not job.saves:
        return outcome
    if checkpoint is not None and was == (
        run.state,
        len(run.history.records),
        run.warned,
        run.notes.bookmark,
    ):
        return outcome._replace(run=task.saved and task.saved[0])
    try:
        return outcome._replace(run=files.content_of(run), has_changed=True)
    except ValueError as failure:
        return Outcome(None, error=failure)


def in_thread(job: Job, tasks: Sequence[Task]) -> list[Outcome]:
    with one_thread(), single_blas:
        return [take_turn(job, task) for task in tasks]


def in_process(key: str, job: bytes, tasks: Sequence[bytes]) -> list[bytes]:
    with _JOBS_LOCK:
        if key not in _JOBS:
            model, *rest = pickle.loads(job)
            _JOBS[key] = Job(compile_once(model), *rest)
            if len(_JOBS) > _MOST_JOBS:
                del _JOBS[next(iter(_JOBS))]
        compiled = _JOBS[key]
    return [_sent(in_thread(compiled, [pickle.loads(task)])[0]) for task in tasks]


def _sent(outcome: Outcome) -> bytes:
    if isinstance(outcome.run, Run):  # the compiled model stays behind; the caller has its own
        outcome = outcome._replace(run=Pickled.of(outcome.run))
    with contextlib.suppress(Exception):
        pickle.loads(cloudpickle.dumps(outcome.error))
        return cloudpickle.dumps(outcome)
    return cloudpickle.dumps(outcome._replace(error=RuntimeError(repr(outcome.error))))
