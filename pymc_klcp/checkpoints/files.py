"""A checkpoint as one netCDF file, written atomically and checked when read."""

import contextlib
import functools
import gc
import hashlib
import io
import os
import stat
import uuid
import zlib
from collections.abc import Callable, Hashable, Iterator, Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import pymc as pm
from filelock import FileLock

from ..data.columns import named_columns
from ..errors import DataError, ModelError, writable
from ..running.run import Run
from . import sameness
from .columns import Bytes, documents, packed, readable, unpacked
from .facts import Facts
from .migrations import to_format_3, to_format_4
from .reader import options_from, restore
from .snapshot import first_raw, hide_outliers, reopen, reread
from .writer import facts_of, options_facts

FORMAT = "pymc-klcp checkpoint"
FORMAT_VERSION = 4
CACHES_VERSION = 2
"""Raise it when a cache changes its form or its meaning. Older caches are then rebuilt."""
JOB_LOCK, WRITE_LOCK = ".lock", ".write.lock"
_ATTRIBUTES = "format", "format_version", "crc32", "sha256"
_VARIABLES: dict[int, tuple] = dict.fromkeys((1, 2), ("manifest", "floats", "integers"))
_VARIABLES |= dict.fromkeys((3, 4), ("documents",))


@contextlib.contextmanager
def _without_collecting() -> Iterator[None]:
    """A long history makes many objects at once. Searching them for cycles doubles the time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _sha256(arrays: Mapping[str, np.ndarray]) -> str:
    digest = hashlib.sha256()
    for array in arrays.values():
        digest.update(array.astype(array.dtype.newbyteorder("<"), copy=False).data)
    return digest.hexdigest()


def save(run: Run, path: str | os.PathLike) -> None:
    path = writable(path).resolve()
    content = content_of(run)
    # In a fleet's folder, no save may come between a job's last look at a file and its write.
    is_fleet = (path.parent / JOB_LOCK).exists()
    with FileLock(path.parent / WRITE_LOCK) if is_fleet else contextlib.nullcontext():
        write(content, path)


@_without_collecting()
def content_of(run: Run) -> bytes:
    """The file is made in memory, since HDF5 does not survive a full disk."""
    first = first_raw(run)
    head = {
        "stream": run.notes.stream,
        "options": options_facts(run.options),
        "first": first,
        "columns": run.source.columns,
        "joined": dict(run.source.joined),
        "fingerprint": run.source.fingerprint(None) if run.state else {},
        "own_data": sameness.own_data_facts(run),
        "caches": (CACHES_VERSION, pm.__version__),
    }
    present, volumes, caches = facts_of(run)
    parts = [packed(e) if isinstance(e, dict) else e for e in (head, present, caches, *volumes)]
    if first:
        _check_first(run, first, parts[0])
    content = b"".join(parts)
    with h5py.File(buffer := io.BytesIO(), "w") as file:
        file.attrs.update(format=FORMAT, format_version=FORMAT_VERSION, crc32=zlib.crc32(content))
        # As its own dimension it is a netCDF variable. h5netcdf would double a night's cost.
        file.create_dataset("documents", data=np.frombuffer(content, np.uint8)).make_scale(
            "documents"
        )
    return buffer.getvalue()


def _check_first(run: Run, first: tuple[int, Any], head: Bytes) -> None:
    """A function must still build its model, without the columns that a file cannot hold."""
    saved = unpacked(head)["first"]
    if len(named_columns(first[1]) or ()) != len(named_columns(saved[1]) or ()):
        with readable():
            reread(run.aside(), *saved)


def write(content: bytes, path: Path) -> None:
    """The old file stays whole until the new one is, and hands on its permissions."""
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.partial")
    old = path.stat() if path.exists() else None
    mode = stat.S_IMODE(old.st_mode) if old else 0o666
    try:
        with open(partial, "xb", opener=functools.partial(os.open, mode=mode)) as file:
            if old and hasattr(os, "chown"):
                with contextlib.suppress(PermissionError):
                    os.chown(partial, old.st_uid if os.geteuid() == 0 else -1, old.st_gid)
            if old:
                os.chmod(partial, mode)  # the umask may have narrowed it
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, path)
    except OSError as error:
        raise OSError(
            error.errno,
            f"{error.strerror}: the checkpoint of {len(content):,} bytes was not written to "
            f"{str(path)!r}. The monitor and any earlier file are as they were. Make room, or save "
            "somewhere else.",
        ) from None
    finally:
        partial.unlink(missing_ok=True)
    _sync(path.parent)


def _sync(folder: Path) -> None:
    """A rename outlasts a power cut only once its folder is synced. Not every system can."""
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


class Checkpoint:
    """A file's content, checked. Its sections are decoded only as they are needed."""

    def __init__(self, content: bytes, path: Path) -> None:
        name = repr(str(path))
        damaged = ValueError(
            f"{name} is cut short, damaged or not a checkpoint. Load an earlier copy."
        )
        # HDF5 gets bytes: it can keep a damaged file open, and take a new one at its path for it.
        try:
            with h5py.File(io.BytesIO(content)) as file:
                attrs = {key: np.ravel(file.attrs.get(key))[0] for key in _ATTRIBUTES}
                version = int(attrs["format_version"] or 0) * (attrs["format"] == FORMAT)
                names = _VARIABLES.get(version, ())
                arrays = {n: file[n][...] if n in file else np.zeros(0, np.uint8) for n in names}
        except (OSError, ValueError, KeyError, RuntimeError, IndexError, TypeError):
            raise damaged from None
        if version > FORMAT_VERSION:
            raise ValueError(
                f"{name} has the newer format version {version}, and this pymc-klcp reads up to "
                f"{FORMAT_VERSION}. Upgrade pymc-klcp."
            )
        if not names:
            raise ValueError(f"{name} is not a checkpoint. Use a file written by monitor.save.")
        self._version, self._arrays = version, arrays
        if "documents" not in arrays:
            is_whole = _sha256(arrays) == attrs["sha256"]
        else:
            is_whole = zlib.crc32(arrays["documents"].data) == attrs["crc32"]
        if not is_whole:
            raise damaged

    @functools.cached_property
    def _documents(self) -> list[Any]:
        """The head, the present, the caches and the volumes. Formats 1 and 2 have the first two."""
        if "documents" not in self._arrays:
            return to_format_4(*to_format_3(self._arrays, self._version))
        own = list(documents(self._arrays["documents"].data))
        return own if self._version == FORMAT_VERSION else to_format_4(*map(unpacked, own))

    def _document(self, number: int) -> Facts:
        document = self._documents[number]
        return document if isinstance(document, dict) else unpacked(document)

    @property
    def stream(self) -> tuple[Hashable, ...]:
        """The stream's name, in a tuple that is empty if the run is none of a fleet."""
        return self._document(0)["stream"]

    @_without_collecting()
    def run(
        self, model: Any, transfer: Callable[..., Any] | None, sampler: Callable[..., Any] | None
    ) -> Run:
        head = self._document(0)
        options = options_from(head["options"], {"transfer": transfer, "sampler": sampler})
        try:
            run = reopen(model, options, head["first"], head["columns"], head.get("joined"))
        except (DataError, KeyError, AttributeError) as error:
            raise ModelError(
                f"The checkpoint was saved with a different model ({error!r})."
            ) from error
        sameness.check_structure(run, head["fingerprint"])
        run.notes = run.notes._replace(stream=head["stream"])
        is_current = head.get("caches") == (CACHES_VERSION, pm.__version__)
        caches = self._document(2) if is_current else None
        restore(run, self._document(1), self._documents[3:], caches)
        hide_outliers(run)
        sameness.check_own_data(run, head["own_data"], head["fingerprint"].get("example"))
        return run


def load(
    path: str | os.PathLike,
    model: Any,
    transfer: Callable[..., Any] | None,
    sampler: Callable[..., Any] | None,
) -> Run:
    path = Path(path).expanduser()
    if not path.exists():
        raise FileNotFoundError(f"There is no checkpoint at {str(path)!r}.")
    return Checkpoint(path.read_bytes(), path).run(model, transfer, sampler)
