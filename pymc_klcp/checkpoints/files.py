"""A checkpoint as one netCDF file, written atomically and checked when read."""

import contextlib
import functools
import gc
import hashlib
import io
import os
import stat
import uuid
from collections.abc import Callable, Hashable, Iterator, Mapping
from pathlib import Path
from typing import Any

import h5netcdf
import h5py
import numpy as np
import pymc as pm

from ..data.columns import named_columns
from ..errors import DataError, ModelError
from ..running.run import Run
from . import sameness
from .columns import packed, unpacked
from .facts import Facts
from .migrations import migrated
from .reading import options_from, restore
from .snapshot import first_raw, link, reopen, reread
from .writing import facts_of, options_facts

FORMAT = "pymc-klcp checkpoint"
FORMAT_VERSION = 3
CACHES_VERSION = 1
"""Raise it when a cache changes its form or its meaning. Older caches are then rebuilt."""
_SECTIONS = {1: ("manifest", "floats", "integers"), 3: ("head", "present", "past", "caches")}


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


def _checksum(arrays: Mapping[str, np.ndarray]) -> str:
    digest = hashlib.sha256()
    for array in arrays.values():
        digest.update(array.astype(array.dtype.newbyteorder("<"), copy=False).tobytes())
    return digest.hexdigest()


def save(run: Run, path: str | os.PathLike) -> None:
    write(content_of(run), Path(path).expanduser().resolve())


@_without_collecting()
def content_of(run: Run) -> bytes:
    """The file is made in memory, since HDF5 does not survive a full disk."""
    head = {
        "stream": run.notes.stream,
        "options": options_facts(run.options),
        "first": first_raw(run),
        "columns": run.source.columns,
        "fingerprint": run.source.fingerprint(None) if run.state else {},
        "own_data": sameness.own_data_facts(run),
    }
    present, volumes, caches = facts_of(run)
    sections = [[head], [present], volumes, [caches]]
    arrays = {
        name: np.frombuffer(b"".join(map(packed, documents)), dtype=np.uint8)
        for name, documents in zip(_SECTIONS[3], sections, strict=True)
    }
    _check_readable(run, arrays)
    with h5netcdf.File(buffer := io.BytesIO(), "w") as file:
        file.attrs.update(format=FORMAT, format_version=FORMAT_VERSION, sha256=_checksum(arrays))
        file.attrs.update(pymc_version=pm.__version__, caches_version=CACHES_VERSION)
        file.dimensions = {f"{name}_index": max(len(array), 1) for name, array in arrays.items()}
        for name, array in arrays.items():
            if len(array):
                file.create_variable(name, (f"{name}_index",), data=array)
    return buffer.getvalue()


def _check_readable(run: Run, arrays: Mapping[str, np.ndarray]) -> None:
    try:
        [head], *_ = [list(unpacked(arrays[name])) for name in ("head", "present", "past")]
        own, saved = first_raw(run), head["first"]
        if own and len(named_columns(own[1]) or ()) != len(named_columns(saved[1]) or ()):
            reread(run.aside(), *saved)  # without the columns that a file cannot hold
    except Exception as error:
        raise ValueError(
            f"The checkpoint would not open again ({error!r}), so none was written. Use numbers, "
            "text, dates, tuples, arrays or plain tables for labels and data."
        ) from error


def write(content: bytes, path: Path) -> None:
    """The old file stays whole until the new one is, and hands on its permissions."""
    if not path.parent.is_dir():
        raise FileNotFoundError(
            f"There is no folder {str(path.parent)!r} to save in. Create it first."
        )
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
                self._attrs = {key: np.ravel(value)[0] for key, value in file.attrs.items()}
                self._version = version = int(self._attrs.get("format_version", 0))
                names = (
                    _SECTIONS[1 if version < 3 else 3]
                    if self._attrs.get("format") == FORMAT
                    else ()
                )
                self._arrays = {
                    n: file[n][...] if n in file else np.zeros(0, np.uint8) for n in names
                }
        except (OSError, ValueError, KeyError, RuntimeError, IndexError, TypeError):
            raise damaged from None
        if not names:
            raise ValueError(f"{name} is not a checkpoint. Use a file written by monitor.save.")
        if version > FORMAT_VERSION:
            raise ValueError(
                f"{name} has the newer format version {version}, and this pymc-klcp reads up to "
                f"{FORMAT_VERSION}. Upgrade pymc-klcp."
            )
        if _checksum(self._arrays) != self._attrs.get("sha256"):
            raise damaged

    @functools.cached_property
    def _migrated(self) -> tuple[Facts, Facts]:
        return migrated(self._arrays, self._version)

    def _documents(self, section: str) -> list[Facts]:
        if self._version == FORMAT_VERSION:
            return list(unpacked(self._arrays[section]))
        return {"head": [self._migrated[0]], "present": [self._migrated[1]]}.get(section, [])

    @property
    def stream(self) -> tuple[Hashable, ...]:
        """The stream's name, in a tuple that is empty if the run is none of a fleet."""
        return self._documents("head")[0]["stream"]

    @_without_collecting()
    def run(
        self, model: Any, transfer: Callable[..., Any] | None, sampler: Callable[..., Any] | None
    ) -> Run:
        [head] = self._documents("head")
        options = options_from(head["options"], {"transfer": transfer, "sampler": sampler})
        try:
            run = reopen(model, options, head["first"], head["columns"])
        except (DataError, KeyError, AttributeError) as error:
            raise ModelError(
                f"The checkpoint was saved with a different model ({error!r})."
            ) from error
        sameness.check_structure(run, head["fingerprint"])
        run.notes = run.notes._replace(stream=head["stream"])
        versions = self._attrs.get("caches_version"), self._attrs["pymc_version"]
        caches = (
            self._documents("caches")[0] if versions == (CACHES_VERSION, pm.__version__) else None
        )
        restore(run, self._documents("present")[0], self._documents("past"), caches)
        link(run)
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
