"""A checkpoint as one netCDF file, written atomically and checked when read."""

import contextlib
import gc
import hashlib
import io
import json
import os
import uuid
import zlib
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from ..data.columns import named_columns
from ..errors import DataError, ModelError
from ..options import Options
from ..running.run import Run
from .codec import Decoder
from .columns import Packer, Unpacker
from .snapshot import first_raw, progress_of, reopen, reread, resume

FORMAT = "pymc-klcp checkpoint"
FORMAT_VERSION = 2
_OWN_FUNCTION = "a function of the user's"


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


def _checksum(arrays: dict[str, np.ndarray]) -> str:
    digest = hashlib.sha256()
    for name in ("manifest", "floats", "integers"):
        digest.update(arrays[name].astype(arrays[name].dtype.newbyteorder("<")).tobytes())
    return digest.hexdigest()


def save(run: Run, path: str | os.PathLike) -> None:
    write(dataset_of(run), Path(path).expanduser().resolve())


@_without_collecting()
def dataset_of(run: Run) -> xr.Dataset:
    encode = Packer(run.source.engine)
    options = {
        name: _OWN_FUNCTION if callable(value) else value
        for name, value in vars(run.options).items()
    }
    manifest = {
        "stream": encode(run.notes.stream),
        "options": encode(options),
        "first": encode(first_raw(run)),
        "columns": encode(run.source.columns),
        "fingerprint": encode(run.source.fingerprint(None) if run.state else {}),
        "progress": encode(progress_of(run)),
        "objects": encode.batches,
    }
    text = zlib.compress(json.dumps(manifest, separators=(",", ":")).encode(), 1)
    arrays = encode.arrays() | {"manifest": np.frombuffer(text, dtype=np.uint8)}
    _check_readable(run, arrays)
    attrs = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "pymc_version": pm.__version__,
        "sha256": _checksum(arrays),
    }
    return xr.Dataset(
        {name: (f"{name}_index", array) for name, array in arrays.items()}, attrs=attrs
    )


def _decoder(arrays: Mapping[Any, Any], version: int) -> tuple[dict[str, Any], Any]:
    manifest = json.loads(zlib.decompress(np.asarray(arrays["manifest"]).tobytes()))
    stores = {name: np.asarray(arrays[name]) for name in ("floats", "integers")}
    return manifest, (Decoder if version == 1 else Unpacker)(manifest["objects"], stores)


def _check_readable(run: Run, arrays: dict[str, np.ndarray]) -> None:
    manifest, decode = _decoder(arrays, FORMAT_VERSION)
    try:
        values = {name: decode(column) for name, column in manifest.items() if name != "objects"}
        if (own := first_raw(run)) and len(named_columns(own[1]) or ()) != len(
            named_columns(values["first"][1]) or ()
        ):
            reread(run.aside(), *values["first"])  # without the columns that a file cannot hold
    except Exception as error:
        raise ValueError(
            f"The checkpoint would not open again ({error!r}), so none was written. Use numbers, "
            "text, dates, tuples, arrays or plain tables for labels and data."
        ) from error


def write(dataset: xr.Dataset, path: Path) -> None:
    """The old file stays whole until the new one is."""
    if not path.parent.is_dir():
        raise FileNotFoundError(
            f"There is no folder {str(path.parent)!r} to save in. Create it first."
        )
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        # While a Dask client is open, to_netcdf would ask its scheduler for a lock on each array.
        with xr.backends.H5NetCDFStore.open(str(partial), "w", lock=False) as store:
            dataset.dump_to_store(store)
        with partial.open("r+b") as file:
            os.fsync(file.fileno())
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)


def parsed(content: bytes, path: Path) -> xr.Dataset:
    damaged = ValueError(
        f"{str(path)!r} is cut short, damaged or not a checkpoint. Load an earlier copy."
    )
    # HDF5 can keep a damaged file open, and take a new one at that path for it. So it gets bytes.
    try:
        dataset = xr.load_dataset(io.BytesIO(content), engine="h5netcdf", decode_cf=False)
    except (OSError, ValueError, KeyError, RuntimeError):
        raise damaged from None
    if dataset.attrs.get("format") != FORMAT:
        raise ValueError(f"{str(path)!r} is not a checkpoint. Use a file written by monitor.save.")
    if (version := int(dataset.attrs["format_version"])) > FORMAT_VERSION:
        raise ValueError(
            f"{str(path)!r} has the newer format version {version}, and this pymc-klcp reads up to "
            f"{FORMAT_VERSION}. Upgrade pymc-klcp."
        )
    if (
        _checksum({str(name): dataset[name].to_numpy() for name in dataset})
        != dataset.attrs["sha256"]
    ):
        raise damaged
    return dataset


def check_same_model(run: Run, saved: dict) -> None:
    own = run.source.fingerprint(saved)
    for key, value in saved.items():
        if key in ("points", "example", "data") and key not in own:
            continue
        mine: Any = own.get(key)
        if isinstance(value, np.ndarray):
            is_same = np.shape(mine) == value.shape and np.allclose(
                mine, value, 1e-6, 0, equal_nan=True
            )
        else:
            is_same = key == "example" or mine == value
        if not is_same:
            raise ModelError(
                f"The checkpoint was saved with a different model: this one differs in its {key}. "
                "Pass the model that the monitor was built with."
            )


def load(
    path: str | os.PathLike,
    model: Any,
    transfer: Callable[..., Any] | None,
    sampler: Callable[..., Any] | None,
) -> Run:
    path = Path(path).expanduser()
    if not path.exists():
        raise FileNotFoundError(f"There is no checkpoint at {str(path)!r}.")
    return run_of(parsed(path.read_bytes(), path), model, transfer, sampler)


def stream_of(dataset: xr.Dataset) -> tuple:
    """The stream's name, in a tuple that is empty if the run is none of a fleet."""
    manifest, decode = _decoder(dataset, int(dataset.attrs["format_version"]))
    return decode(manifest["stream"]) if "stream" in manifest else ()


def run_of(
    dataset: xr.Dataset,
    model: Any,
    transfer: Callable[..., Any] | None,
    sampler: Callable[..., Any] | None,
) -> Run:
    manifest, decode = _decoder(dataset, int(dataset.attrs["format_version"]))
    options = decode(manifest["options"])
    for name, function in {"transfer": transfer, "sampler": sampler}.items():
        if options[name] == _OWN_FUNCTION and function is None:
            raise ValueError(
                f"This monitor had a {name} function of its own. Pass it as load(..., {name}=)."
            )
        if function is not None and options[name] not in (_OWN_FUNCTION, function):
            raise ValueError(
                f"This monitor was saved with {name}={options[name]!r}. Leave {name}= out."
            )
        options[name] = function or options[name]
    try:
        run = reopen(
            model,
            Options(**options),
            *[decode(manifest[k]) if k in manifest else None for k in ("first", "columns")],
        )
    except (DataError, KeyError, AttributeError) as error:
        raise ModelError(f"The checkpoint was saved with a different model ({error!r}).") from error
    if saved := decode(manifest["fingerprint"]):
        check_same_model(run, saved)

    def read_progress(engine: Any) -> dict[str, Any]:
        decode.engine = engine
        return decode(manifest["progress"])

    with _without_collecting():
        resume(run, read_progress)
    periods = [record.period for record in run.history.records if record.period.raw is not None]
    versions = dataset.attrs["pymc_version"], int(dataset.attrs["format_version"])
    if periods and versions != (pm.__version__, FORMAT_VERSION):
        # Other versions may find other constants in the function's graph, or in another order.
        periods[0].data = run.source.first_data  # type: ignore[attr-defined]
        for period in periods[1:]:
            period.data = reread(run, period.position, period.raw).data
    return run
