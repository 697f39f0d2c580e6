"""One model over many streams, on the user's own executor."""

import concurrent.futures as futures
import hashlib
import io
import pickle
import threading
import uuid
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd

from ..checkpoints.snapshot import first_raw, progress_of, reopen, resume
from ..errors import collected_warnings, warn
from ..models import compile_once
from ..models.bambi_model import reduce_environment
from ..monitor import SequentialKLMonitor
from ..options import Options
from ..running.progress import progress_bar
from ..running.run import Run

_MOST_JOBS = 4
_JOBS: dict[str, tuple] = {}  # in each worker: the compiled model and the options, by job
_JOBS_LOCK = threading.Lock()
_MOST_WARNINGS = 5


@dataclass(frozen=True, repr=False)
class StreamResults:
    """What `run_streams` returns."""

    change_points: pd.DataFrame
    monitors: dict[Hashable, SequentialKLMonitor]
    failures: dict[Hashable, BaseException]

    def __repr__(self) -> str:
        return (
            f"StreamResults({len(self.monitors)} monitors, {len(self.change_points)} changes, "
            f"{len(self.failures)} failures)"
        )


def _options_for(options: Options, name: Hashable) -> Options:
    def plain(value: Any) -> Any:
        if isinstance(value, tuple):
            return tuple(map(plain, value))
        return value.item() if isinstance(value, np.generic) else value

    digest = hashlib.sha256(repr((options.seed, plain(name))).encode()).digest()
    return replace(options, seed=int.from_bytes(digest[:7]), progressbar=False)


def _run_stream(job: tuple, name: Hashable, data: Any) -> tuple[Run, list[str]]:
    model, options, by = job
    run = Run.open(model, _options_for(options, name))
    with collected_warnings() as messages:
        SequentialKLMonitor._of(run).run(data, by)
    return run, messages


def _run_in_worker(key: str, job: bytes, stream: bytes) -> tuple[Any, bytes, list[str]]:
    with _JOBS_LOCK:
        if key not in _JOBS:
            model, options, by = pickle.loads(job)
            _JOBS[key] = compile_once(model), options, by
            if len(_JOBS) > _MOST_JOBS:
                del _JOBS[next(iter(_JOBS))]
        compiled = _JOBS[key]
    run, messages = _run_stream(compiled, *pickle.loads(stream))
    # The compiled model stays behind; the caller has its own.
    engine, buffer = run.source.engine, io.BytesIO()

    class Pickler(pickle.Pickler):
        def persistent_id(self, value: Any) -> int | None:
            return 0 if value is engine and engine is not None else None

    Pickler(buffer).dump(progress_of(run))
    return first_raw(run), buffer.getvalue(), messages


def _received(job: tuple, name: Hashable, first: Any, progress: bytes) -> Run:
    def read_progress(engine: Any) -> dict[str, Any]:
        class Unpickler(pickle.Unpickler):
            def persistent_load(self, _: Any) -> Any:
                return engine

        return Unpickler(io.BytesIO(progress)).load()

    return resume(reopen(job[0], _options_for(job[1], name), first), read_progress)


def _packed(model: Any, job: tuple) -> bytes:
    class Pickler(cloudpickle.Pickler):
        def reducer_override(self, value: Any) -> Any:
            reduced = reduce_environment(value, model)
            return super().reducer_override(value) if reduced is NotImplemented else reduced

    buffer = io.BytesIO()
    Pickler(buffer).dump((model, *job[1:]))
    return buffer.getvalue()


def _outcomes(
    model: Any, job: tuple, streams: Mapping[Hashable, Any], executor: Any
) -> Iterator[tuple[Hashable, tuple[Run, list[str]] | BaseException]]:
    if executor is None:
        for name, data in streams.items():
            try:
                yield name, _run_stream(job, name, data)
            except Exception as error:
                yield name, error
        return
    if hasattr(executor, "get_executor"):  # a Dask client
        executor = executor.get_executor(pure=False)
    shares_memory = isinstance(executor, futures.ThreadPoolExecutor)
    key, packed = uuid.uuid4().hex, b"" if shares_memory else _packed(model, job)
    names = {}
    try:
        for name, data in streams.items():
            try:
                if shares_memory:
                    names[executor.submit(_run_stream, job, name, data)] = name
                else:
                    stream = cloudpickle.dumps(
                        (name, list(data) if isinstance(data, Iterator) else data)
                    )
                    names[executor.submit(_run_in_worker, key, packed, stream)] = name
            except Exception as error:
                yield name, error
        for future in futures.as_completed(names):
            name = names.pop(future)
            try:
                result = future.result()
                if not shares_memory:
                    result = _received(job, name, *result[:2]), result[2]
            except (Exception, futures.CancelledError) as error:
                result = error
            yield name, result
    finally:
        for future in names:
            future.cancel()


def run_streams(
    model: Any,
    streams: Mapping[Hashable, Any],
    *,
    executor: Any = None,
    by: Any = None,
    **options: Any,
) -> StreamResults:
    """Monitor each stream with its own `SequentialKLMonitor` of one model.

    Parameters
    ----------
    streams
        A mapping from names to data, each as for `SequentialKLMonitor.run`, as is `by`.
    executor
        Any ``concurrent.futures`` executor or a Dask ``Client``. None runs here, one by one.
    **options
        The monitor's options. A stream's results depend on `random_seed` and its name alone.

    Examples
    --------
    >>> from pymc_klcp.families import GammaPoisson
    >>> shops = {"north": [2, 3, 2, 1, 15, 13], "south": [2, 3, 2, 1, 2, 3]}
    >>> results = run_streams(GammaPoisson(2, 1), shops, random_seed=1, progressbar=False)
    >>> list(results.change_points["stream"])
    ['north']
    """
    if not hasattr(streams, "items"):
        raise ValueError(
            "streams must map names to data, as dict(list(table.groupby('shop'))) does."
        )
    if executor is not None and not hasattr(executor, "submit"):
        raise ValueError(
            f"executor must be a concurrent.futures executor or a dask.distributed.Client, not "
            f"{executor!r}. If Dask is missing, install pymc-klcp with its [dask] extra."
        )
    streams = dict(streams.items())
    compiled = compile_once(model)
    checked = SequentialKLMonitor(compiled, **options)._run.options
    runs: dict[Hashable, tuple[Run, list[str]]] = {}
    failures, changes = {}, 0
    with progress_bar("streams", len(streams), checked.progressbar) as report:
        for name, outcome in _outcomes(model, (compiled, checked, by), streams, executor):
            if isinstance(outcome, BaseException):
                failures[name] = outcome
            else:
                runs[name], changes = outcome, changes + len(outcome[0].changes)
            report(len(runs) + len(failures), changes)
    monitors = {name: SequentialKLMonitor._of(runs[name][0]) for name in streams if name in runs}
    failures = {name: failures[name] for name in streams if name in failures}
    _report(failures, [f"stream {name}, {text}" for name in monitors for text in runs[name][1]])
    rows = [
        (name, point.start, point.detected_at, point.p_value)
        for name, monitor in monitors.items()
        for point in monitor.change_points
    ]
    table = pd.DataFrame(rows, columns=["stream", "start", "detected_at", "p_value"])
    return StreamResults(table, monitors, failures)


def _report(failures: dict[Hashable, BaseException], messages: list[str]) -> None:
    if failures:
        name, error = next(iter(failures.items()))
        warn(
            f"{len(failures)} of the streams failed; see .failures. The first is {name!r}: {error}"
        )
    if messages:
        more = len(messages) - _MOST_WARNINGS
        warn("\n".join(messages[:_MOST_WARNINGS] + [f"... and {more} more"] * (more > 0)))
