"""Hand the streams to an executor, a few at a time."""

import concurrent.futures as futures
import itertools
import pickle
import uuid
import warnings
from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import Any

import cloudpickle

from ...checkpoints.pickles import pickled_with
from ...models import as_given
from .work import Job, Outcome, Task, in_process, in_thread, take_turn

_BATCHES, _LARGEST_BATCH = 64, 16
_IN_FLIGHT = 128  # batches

Turns = Mapping[Hashable, Callable[[], Task]]


def as_executor(executor: Any) -> Any:
    if executor is not None and not hasattr(executor, "submit"):
        raise ValueError(
            f"executor must be a concurrent.futures executor or a dask.distributed.Client, not "
            f"{executor!r}. If Dask is missing, install pymc-klcp with its [dask] extra."
        )
    return executor.get_executor(pure=False) if hasattr(executor, "get_executor") else executor


def outcomes(job: Job, turns: Turns, executor: Any) -> Iterator[tuple[Hashable, Outcome]]:
    if executor is None:
        for name, task in turns.items():
            try:
                outcome = take_turn(job, task())
            except Exception as error:
                outcome = Outcome(None, error=error)
            yield name, outcome
        return
    # Libraries that change the filters for a moment leave them changed, when threads overlap.
    with warnings.catch_warnings():
        yield from _submitted(job, turns, executor)


def _submitted(job: Job, turns: Turns, executor: Any) -> Iterator[tuple[Hashable, Outcome]]:
    is_local = isinstance(executor, futures.ThreadPoolExecutor)
    work: tuple = (in_thread, job)
    if not is_local:
        work = in_process, uuid.uuid4().hex, pickled_with(as_given(job.model), *job[1:])
    size, waiting = min(len(turns) // _BATCHES + 1, _LARGEST_BATCH), iter(turns.items())
    running: dict[futures.Future, list[Hashable]] = {}
    try:
        while True:
            while len(running) < _IN_FLIGHT and (batch := list(itertools.islice(waiting, size))):
                tasks = {}
                for name, task in batch:
                    try:
                        tasks[name] = task() if is_local else cloudpickle.dumps(task())
                    except Exception as error:
                        yield name, Outcome(None, error=error)
                try:
                    running[executor.submit(*work, list(tasks.values()))] = list(tasks)
                except Exception as error:
                    yield from ((name, Outcome(None, error=error)) for name in tasks)
            if not running:
                return
            for future in futures.wait(running, return_when=futures.FIRST_COMPLETED).done:
                names = running.pop(future)
                try:
                    results = [each if is_local else pickle.loads(each) for each in future.result()]
                except (Exception, futures.CancelledError) as error:
                    results = [Outcome(None, error=error)] * len(names)
                yield from zip(names, results, strict=True)
    finally:
        for future in running:
            future.cancel()
