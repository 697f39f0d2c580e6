"""Blocks of a large period on several cores. Results never depend on how many."""

import contextlib
import contextvars
import functools
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")

_FEWEST_ITEMS, _MOST_THREADS = 4, 8
_is_alone = contextvars.ContextVar("is_alone", default=False)


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    """For a worker that has others beside it."""
    token = _is_alone.set(True)
    try:
        yield
    finally:
        _is_alone.reset(token)


@functools.cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def thread_count() -> int:
    """As many as BLAS may use, which is what the environment and threadpoolctl both set."""
    if _is_alone.get():
        return 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    limits = [library.num_threads for library in _blas().lib_controllers]
    return max(min(_MOST_THREADS, cores or 1, *limits), 1)


def each_of(work: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    count = thread_count() if len(items) >= _FEWEST_ITEMS else 1
    if count == 1:
        return [work(item) for item in items]
    context = contextvars.copy_context()  # NumPy keeps its error state there

    def alone(item: Item) -> Result:
        with one_thread():
            return work(item)

    with _blas().limit(limits=1), ThreadPoolExecutor(count) as pool:
        return list(pool.map(lambda item: context.copy().run(alone, item), items))
