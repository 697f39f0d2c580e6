"""Blocks of a large period on several cores. Results never depend on how many."""

import contextlib
import contextvars
import functools
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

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
def _libraries() -> list[Any]:
    return ThreadpoolController().select(user_api="blas").lib_controllers


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class _Blas:
    """BLAS is held to one thread while any of ours is at work. Its limit is for the process."""

    def __init__(self) -> None:
        self.allowed, self._users, self._lock = 1, 0, threading.Lock()

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._limits = [(each, each.num_threads) for each in _libraries()]
                self.allowed = min([_MOST_THREADS, _cores(), *[own for _, own in self._limits]])
                for library, own in self._limits:
                    if own > 1:
                        library.set_num_threads(1)
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            for library, own in () if self._users else self._limits:
                if own > 1:
                    library.set_num_threads(own)


single_blas = _Blas()
"""Our matrices are too small to gain from its threads, which would also change the rounding."""


def each_of(work: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """On as many threads as BLAS may use, which the environment and threadpoolctl both set."""
    if len(items) < _FEWEST_ITEMS or _is_alone.get():
        return [work(item) for item in items]
    context = contextvars.copy_context()  # NumPy keeps its error state there

    def alone(item: Item) -> Result:
        with one_thread():
            return work(item)

    with single_blas:
        if single_blas.allowed <= 1:
            return [work(item) for item in items]
        with ThreadPoolExecutor(single_blas.allowed) as pool:
            return list(pool.map(lambda item: context.copy().run(alone, item), items))
