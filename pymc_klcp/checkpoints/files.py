"""A checkpoint as one netCDF file, written atomically and checked when read."""

import hashlib
import io
import json
import os
import uuid
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from ..errors import DataError, ModelError
from ..options import Options
from ..running.run import Run
from .codec import Decoder, Encoder
from .snapshot import first_raw, progress_of, reopen, reread, resume

FORMAT = "pymc-klcp checkpoint"
FORMAT_VERSION = 2
_OWN_FUNCTION = "a function of the user's"


def _checksum(arrays: dict[str, np.ndarray]) -> str:
    digest = hashlib.sha256()
    for name in ("manifest", "floats", "integers"):
        digest.update(arrays[name].astype(arrays[name].dtype.newbyteorder("<")).tobytes())
    return digest.hexdigest()


def save(run: Run, path: str | os.PathLike) -> None:
    encode = Encoder(run.source.engine)
    options = {
        name: _OWN_FUNCTION if callable(value) else value
        for name, value in vars(run.options).items()
    }
    manifest = {
        "options": encode(options),
        "first": encode(first_raw(run)),
        "columns": encode(run.source.columns),
        "fingerprint": encode(run.source.fingerprint(None) if run.state else {}),
        "progress": encode(progress_of(run)),
        "objects": encode.objects,
    }
    text = zlib.compress(json.dumps(manifest, separators=(",", ":")).encode(), 1)
    arrays = encode.arrays() | {"manifest": np.frombuffer(text, dtype=np.uint8)}
    attrs = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "pymc_version": pm.__version__,
        "sha256": _checksum(arrays),
    }
    dataset = xr.Dataset(
        {name: (f"{name}_index", array) for name, array in arrays.items()}, attrs=attrs
    )
    _write_atomically(dataset, Path(path).expanduser().resolve())


def _write_atomically(dataset: xr.Dataset, path: Path) -> None:
    if not path.parent.is_dir():
        raise FileNotFoundError(
            f"There is no folder {str(path.parent)!r} to save in. Create it first."
        )
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        dataset.to_netcdf(partial, engine="h5netcdf")
        with partial.open("r+b") as file:
            os.fsync(file.fileno())
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)


def _read(path: Path) -> xr.Dataset:
    if not path.exists():
        raise FileNotFoundError(f"There is no checkpoint at {str(path)!r}.")
    damaged = ValueError(
        f"{str(path)!r} is cut short, damaged or not a checkpoint. Load an earlier copy."
    )
    # HDF5 can keep a damaged file open, and then mistake a new file at that path for it.
    content = io.BytesIO(path.read_bytes())
    try:
        dataset = xr.load_dataset(content, engine="h5netcdf", decode_cf=False)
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


def _check_same_model(run: Run, saved: dict) -> None:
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
    dataset = _read(Path(path).expanduser())
    manifest = json.loads(zlib.decompress(dataset["manifest"].to_numpy().tobytes()))
    decode = Decoder(
        manifest["objects"], {n: dataset[n].to_numpy() for n in ("floats", "integers")}
    )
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
            model, Options(**options), *[decode(manifest.get(k)) for k in ("first", "columns")]
        )
    except (DataError, KeyError, AttributeError) as error:
        raise ModelError(f"The checkpoint was saved with a different model ({error!r}).") from error
    if saved := decode(manifest["fingerprint"]):
        _check_same_model(run, saved)

    def read_progress(engine: Any) -> dict[str, Any]:
        decode.engine = engine
        return decode(manifest["progress"])

    resume(run, read_progress)
    periods = [record.period for record in run.history.records if record.period.raw is not None]
    versions = dataset.attrs["pymc_version"], int(dataset.attrs["format_version"])
    if periods and versions != (pm.__version__, FORMAT_VERSION):
        # Other versions may find other constants in the function's graph, or in another order.
        periods[0].data = run.source.first_data  # type: ignore[attr-defined]
        for period in periods[1:]:
            period.data = reread(run, period.position, period.raw).data
    return run
