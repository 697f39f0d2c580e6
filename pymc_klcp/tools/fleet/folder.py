"""A folder with a checkpoint for each stream, and a list of the changes that were reported."""

import contextlib
import hashlib
import json
import os
import re
from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock

from ...checkpoints import files
from ...data.labels import key_of

_STREAM = re.compile(r"[a-z0-9_]*-[0-9a-f]{24}\.nc")


def plain(name: Any) -> Any:
    if isinstance(name, tuple):
        return tuple(map(plain, name))
    return name.item() if isinstance(name, np.generic) and name.dtype.kind not in "mM" else name


def _identity(name: Any) -> Any:
    """The same for equal names, as for 7 and the 7.0 of a column that has gained a blank."""
    if isinstance(name, tuple):
        return list(map(_identity, name))
    if isinstance(name, bool | float) and float(name).is_integer():
        return int(name)
    return name if isinstance(name, str | int) else {"other": str(key_of(name))}


def file_name(name: Hashable) -> str:
    """The digest tells names apart. The letters before it are only for people."""
    identity = _identity(plain(name))
    digest = hashlib.sha256(json.dumps(identity).encode()).hexdigest()[:24]
    letters = "_".join(re.findall(r"[a-z0-9]+", str(identity).lower().replace("'other'", "")))
    return f"{letters[:40] or 'stream'}-{digest}.nc"


def _version(path: Path) -> tuple | None:
    try:
        status = path.stat()
    except FileNotFoundError:
        return None
    return status.st_ino, status.st_mtime_ns, status.st_size


class Folder:
    def __init__(self, path: str | os.PathLike) -> None:
        self.path = Path(path).expanduser().resolve()
        self._ledger = self.path / "reported.jsonl"
        self._writing = FileLock(self.path / files.WRITE_LOCK)
        self._seen: dict[Path, tuple | None] = {}

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """A second job waits for the first. Only the job that holds the lock writes."""
        self.path.mkdir(parents=True, exist_ok=True)
        with FileLock(self.path / files.JOB_LOCK):
            with self._writing:
                for left in self.path.glob(".*-*.nc.*.partial"):
                    left.unlink()
            yield

    def file_of(self, name: Hashable) -> Path:
        return self.path / file_name(name)

    def look_at(self, path: Path) -> bool:
        """Whether it exists. Call this before the file is read."""
        self._seen[path] = _version(path)
        return self._seen[path] is not None

    def put(self, name: Hashable, content: Any) -> bool:
        """Write a stream's file, if there is content. False if it changed since the last look."""
        path = self.file_of(name)
        with self._writing:
            is_unchanged = path not in self._seen or self._seen[path] == _version(path)
            if is_unchanged and content is not None:
                files.write(content, path)
        return is_unchanged

    def files(self) -> list[Path]:
        return sorted(path for path in self.path.iterdir() if _STREAM.fullmatch(path.name))

    def reported(self) -> dict[str, set[str]]:
        """By file. A line that a kill cut short counts as not written."""
        reported: dict[str, set[str]] = defaultdict(set)
        for line in self._ledger.read_bytes().splitlines() if self._ledger.exists() else ():
            with contextlib.suppress(ValueError):
                file, change, *is_withdrawn = json.loads(line)
                if change is None:
                    reported[file] = set()
                elif is_withdrawn:
                    reported[file].discard(change)
                else:
                    reported[file].add(change)
        return reported

    def note(self, entries: Sequence[tuple]) -> None:
        """Each is a file and a reported change, with "withdrawn" after it once that was told too.

        None in place of the change marks a stream that starts afresh.
        """
        if entries:
            with self._ledger.open("a", encoding="ascii") as file:
                file.write("".join(f"\n{json.dumps(entry)}" for entry in entries))
                file.flush()
                os.fsync(file.fileno())
