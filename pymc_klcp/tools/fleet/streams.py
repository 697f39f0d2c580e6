"""One model over many streams, on the user's own executor."""

import contextlib
import numbers
import os
from collections import UserDict, defaultdict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from ...checkpoints import files
from ...checkpoints.pickles import Pickled
from ...data.columns import separator_in_mind
from ...data.labels import text_of
from ...errors import warn, writable
from ...models import compile_once, own_columns
from ...monitor import SequentialKLMonitor
from ...pages.fleet import write_page
from ...records import ChangePoint
from ...results.reports import withdrawal
from ...results.scales import Transforms, check_transforms
from ...running.progress import progress_bar
from ...running.run import Amendment, entry_of
from ...running.seen import feeding_choices
from .dispatch import as_executor, outcomes
from .folder import Folder
from .tables import reading_in, streams_in
from .work import Job, Mark, Outcome, Task

_MOST_WARNINGS = 5
_COLUMNS = "start", "detected_at", "p_value", "groups", "returns_to", "declared", "incident"


class _Monitors(UserDict):
    """Each monitor is unpacked when it is first asked for."""

    def __getitem__(self, name: Hashable) -> SequentialKLMonitor:
        if isinstance(monitor := super().__getitem__(name), partial):
            monitor = self.data[name] = monitor()
        return monitor

    def __repr__(self) -> str:
        return repr(dict(self))

    def __reduce__(self) -> tuple:
        return dict, (dict(self),)


@dataclass(frozen=True, repr=False)
class StreamResults:
    """What `run_streams` returns."""

    change_points: pd.DataFrame
    monitors: Any
    failures: dict[Hashable, BaseException]
    files: dict[Hashable, Path] = field(default_factory=dict)
    _marks: dict[Hashable, dict[str, list[Mark]]] = field(default_factory=dict)
    _withdrawn: Sequence[tuple[Hashable, ChangePoint]] = ()

    @property
    def withdrawn(self) -> pd.DataFrame:
        """The changes that an earlier call reported, and that corrected data have now withdrawn."""
        rows = [(name, point.start, point.detected_at) for name, point in self._withdrawn]
        return pd.DataFrame(rows, columns=["stream", "start", "detected_at"])

    def to_html(self, path: str | os.PathLike, transform: Transforms = None) -> None:
        """Write one page, with no script or outside link, that ranks the new incidents by size."""
        write_page(self, writable(path), transform)

    def __repr__(self) -> str:
        table = self.change_points
        new = f" ({table['new'].sum()} new)" if "new" in table else ""
        return (
            f"StreamResults({len(self.monitors)} monitors, {len(table)} changes{new}, "
            f"{len(self.failures)} failures)"
        )


def run_streams(
    model: Any,
    streams: Any,
    *,
    executor: Any = None,
    by: Any = None,
    stream_by: Any = None,
    baseline: Any = None,
    checkpoints: str | os.PathLike | None = None,
    last: str | int = "take",
    notify: Callable[[Hashable, dict[str, Any]], Any] | None = None,
    transform: Transforms = None,
    **options: Any,
) -> StreamResults:
    """Monitor each stream with its own `SequentialKLMonitor` of one model.

    Parameters
    ----------
    model
        As for `SequentialKLMonitor`.
    streams
        A mapping from names to data, each as for `SequentialKLMonitor.run`.
    executor
        Any ``concurrent.futures`` executor or a Dask ``Client``. None runs here, one by one.
    by, last
        As for `SequentialKLMonitor.run`.
    stream_by
        A column of names, or a list of columns. `streams` and `baseline` are then long tables.
    baseline
        Ordinary periods for each stream, as for `SequentialKLMonitor.fit`. They are used when a
        stream starts, and are passed over if `streams` holds them too.
    checkpoints
        A folder. Each stream goes on from its own file, skips what it has seen, and is saved
        again. The column ``new`` marks the changes that no earlier call has reported.
    notify
        Called with a stream's name and the `SequentialKLMonitor.report` of each new change. A
        change counts as reported only once that call has returned. If it raises, that stream is
        among the failures, and the others are still told. If corrected data withdraw a change that
        was reported, it is called again, with ``withdrawn`` true.
    transform
        For the totals in those reports, as for `SequentialKLMonitor.impact`.
    **options
        The monitor's options. A stream's results depend on `random_seed` and its name alone.

    Returns
    -------
    StreamResults
        With the tables ``change_points`` and ``withdrawn``; ``monitors``, ``failures`` and
        ``files`` by stream; and ``to_html(path, transform)``.

    Examples
    --------
    >>> from pymc_klcp.families import GammaPoisson
    >>> shops = {"north": [2, 3, 2, 1, 15, 13], "south": [2, 3, 2, 1, 2, 3]}
    >>> results = run_streams(GammaPoisson(2, 1), shops, random_seed=1, progressbar=False)
    >>> list(results.change_points["stream"])
    ['north']
    """
    executor = as_executor(executor)
    check_transforms(transform)
    waits = feeding_choices("skip", last)[1]
    folder = None if checkpoints is None else Folder(checkpoints)
    with separator_in_mind(streams):
        data = streams_in(streams, stream_by, "streams")
    baselines = {} if baseline is None else streams_in(baseline, stream_by, "baseline")
    if baselines and data and not set(baselines) & set(data):
        raise ValueError(
            f"The baseline's streams, such as {next(iter(baselines))!r}, are none of those to "
            f"monitor, such as {next(iter(data))!r}. Give both the same names."
        )
    compiled = compile_once(model)
    checked = SequentialKLMonitor(compiled, **options)._run.options
    is_seeded = isinstance(options.get("random_seed"), numbers.Integral)
    reading = None if stream_by is None else reading_in(streams, by)
    skips = folder is not None or baseline is not None
    job = Job(compiled, checked, is_seeded, by, reading, skips, waits, folder is not None)

    def task(name: Hashable) -> Task:
        own = (data[name](),) if name in data else ()
        if folder and folder.look_at(path := folder.file_of(name)):
            return Task(name, own, saved=(path.read_bytes(), path))
        return Task(name, own, baselines[name]() if name in baselines else None)

    with folder.locked() if folder else contextlib.nullcontext():
        names = [*data, *(_absent(folder, list(data)) if folder else ())]
        fresh = [name for name in data if not (folder and folder.file_of(name).exists())]
        _warn_of_twins(fresh, names)
        if folder:
            known = folder.reported()
            gone = [path.name for path in map(folder.file_of, fresh) if known.get(path.name)]
            folder.note([(file, None) for file in gone])
        if any(name in baselines for name in fresh):
            job = job._replace(like=own_columns(compiled, (each() for each in baselines.values())))
        done = _run_all(job, {name: partial(task, name) for name in names}, executor, folder)
        return _reported(job, {name: done[name] for name in names}, folder, notify, transform)


def _absent(folder: Folder, present: list[Hashable]) -> list[Hashable]:
    """They wait, but a change of theirs may not have been reported yet."""
    own, names = {folder.file_of(name): name for name in present}, []
    for path in folder.files():
        try:
            stream = () if path in own else files.Checkpoint(path.read_bytes(), path).stream
        except ValueError as error:
            warn(str(error))
            continue
        names += [name for name in stream if folder.file_of(name) == path]
    return names


def _warn_of_twins(fresh: list[Hashable], every: list[Hashable]) -> None:
    def plainly(name: Hashable) -> str:
        parts = name if isinstance(name, tuple) else (name,)
        return "/".join("".join(text_of(part).casefold().split()) for part in parts)

    new = set(fresh)
    firsts = {plainly(name): name for name in every if name not in new} if new else {}
    twins = [(name, firsts.setdefault(plainly(name), name)) for name in fresh]
    if twins := [(name, known) for name, known in twins if known is not name]:
        more = f", as do {len(twins) - 1} more" * (len(twins) > 1)
        warn(
            f"The stream {twins[0][0]!r} starts afresh, though it differs from {twins[0][1]!r} "
            f"only in case, spaces or type{more}. If they are one stream, spell it in one way."
        )


def _run_all(
    job: Job, turns: dict, executor: Any, folder: Folder | None
) -> dict[Hashable, Outcome]:
    done, changes = {}, 0
    with (
        progress_bar("streams", len(turns), job.options.progressbar) as report,
        contextlib.closing(outcomes(job, turns, executor)) as arriving,  # type: ignore[type-var]
    ):
        for name, outcome in arriving:
            while folder and not folder.put(name, outcome.run if outcome.has_changed else None):
                # An edit was saved meanwhile, so the stream goes on from that.
                [(_, outcome)] = outcomes(job, {name: turns[name]}, None)
            done[name], changes = outcome, changes + len(outcome.points)
            report(len(done), changes)
    return done


def _monitor(job: Job, run: Any) -> SequentialKLMonitor:
    if isinstance(run, Pickled):
        run = run.opened(job.model)
    if isinstance(run, bytes):
        run = job.reopened(files.Checkpoint(run, Path()))
    return SequentialKLMonitor._of(run)


def _news(outcome: Outcome, told: set[str]) -> tuple[list[bool], list[Amendment]]:
    """Whether each change is new; and those that were told, and are now withdrawn."""
    entries = list(map(entry_of, outcome.points))
    amended = [each for each in outcome.amendments if entry_of(each.was) in told]
    known = told | {entry_of(each.now) for each in amended if each.now}
    gone = [each for each in amended if not each.now and entry_of(each.was) not in entries]
    return [entry not in known for entry in entries], gone


def _report(
    monitors: _Monitors, name: Hashable, subject: ChangePoint | Amendment, transform: Transforms
) -> dict[str, Any]:
    if isinstance(subject, Amendment):
        return withdrawal(subject.was, subject.start_time, subject.detected_time)
    return monitors[name].report(subject, transform)


def _reported(
    job: Job,
    done: dict[Hashable, Outcome],
    folder: Folder | None,
    notify: Callable | None,
    transform: Transforms,
) -> StreamResults:
    failures = {name: each.error for name, each in done.items() if each.error is not None}
    monitors = _Monitors(
        {n: partial(_monitor, job, o.run) for n, o in done.items() if o.run is not None}
    )
    paths = {name: folder.file_of(name) for name in monitors} if folder else {}
    known, rows, withdrawn, untold = folder.reported() if folder else {}, [], [], []
    for name in monitors:
        file, outcome = paths[name].name if folder else "", done[name]
        is_new, gone = _news(outcome, known.get(file, set()))
        pairs = list(zip(outcome.points, is_new, strict=True))
        rows += [(name, *[getattr(point, each) for each in _COLUMNS], new) for point, new in pairs]
        withdrawn += [(name, each.was) for each in gone]
        # A stream's messages go out in order, and each is noted once it has gone.
        messages: list[tuple[tuple, Any]] = [
            ((file, entry_of(e.was), "withdrawn"), e) for e in gone
        ]
        messages += [((file, entry_of(point)), point) for point, new in pairs if new]
        for entry, subject in messages:
            if notify is None:
                untold.append(entry)
                continue
            try:
                notify(name, _report(monitors, name, subject, transform))
            except Exception as error:
                failures.setdefault(name, error)
                break
            if folder:
                folder.note([entry])
    _warn_of(failures, done)
    for name in failures.keys() & monitors.keys():
        del monitors.data[name]
    table = pd.DataFrame(rows, columns=["stream", *_COLUMNS, "new"])
    table = table.astype({"declared": bool, "new": bool})
    table = table if folder else table[["stream", *_COLUMNS[:3], "incident"]]
    marks = {name: outcome.marks for name, outcome in done.items()}
    if folder:
        folder.note(untold)
    return StreamResults(table, monitors, failures, paths, marks, withdrawn)


def _warn_of(failures: dict[Hashable, BaseException], done: dict[Hashable, Outcome]) -> None:
    keeping = defaultdict(list)
    for name, outcome in done.items():
        for option in outcome.kept:
            keeping[option].append(name)
    for option, names in keeping.items():
        others = f" and {len(names) - 1} more" * (len(names) > 1)
        warn(
            f"stream {names[0]}{others}: it goes on with {option}, as in its checkpoint. For other "
            "options, use a new folder."
        )
    messages = [f"stream {name}, {text}" for name in done for text in done[name].messages]
    if failures:
        name, error = next(iter(failures.items()))
        warn(
            f"{len(failures)} of the streams failed; see .failures. The first is {name!r}: {error}"
        )
    if messages:
        more = len(messages) - _MOST_WARNINGS
        warn("\n".join(messages[:_MOST_WARNINGS] + [f"... and {more} more"] * (more > 0)))
