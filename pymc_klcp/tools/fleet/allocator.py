"""Dask has glibc hand freed memory back at once, so each temporary array costs page faults."""

import contextlib
import ctypes
import os
import platform
from collections.abc import Iterator

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # mallopt's names for them
_USUAL_MMAP, _KEPT = 2**17, 2**25  # bytes


@contextlib.contextmanager
def keeping_memory() -> Iterator[None]:
    """Lift that setting for a batch of streams, up to the limit that glibc itself would reach."""
    trim = os.environ.get("MALLOC_TRIM_THRESHOLD_", "")
    is_set_alone = trim.isdecimal() and "MALLOC_MMAP_THRESHOLD_" not in os.environ
    if not is_set_alone or platform.libc_ver()[0] != "glibc":
        yield
        return
    mallopt = ctypes.CDLL(None).mallopt
    mallopt(_TRIM_THRESHOLD, 2 * _KEPT)
    mallopt(_MMAP_THRESHOLD, _KEPT)
    try:
        yield
    finally:
        mallopt(_TRIM_THRESHOLD, int(trim))
        mallopt(_MMAP_THRESHOLD, _USUAL_MMAP)
