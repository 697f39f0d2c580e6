"""Whether the model that is passed to `load` is the one that the run was saved with."""

import contextlib
import hashlib
import types
from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm

from ..data.period import Period
from ..drift.posterior import DriftingPosterior
from ..errors import DataError, ModelError, collected_warnings
from ..running.run import Run
from .facts import Facts
from .snapshot import first_raw, reread

_SCATTERED, _DRAWS = 4, 4


def different(what: str) -> ModelError:
    return ModelError(
        f"The checkpoint was saved with a different model: this one differs {what}. Pass the "
        "model that the monitor was built with."
    )


def _is_close(mine: Any, saved: np.ndarray, tolerance: float) -> bool:
    return np.shape(mine) == saved.shape and np.allclose(mine, saved, tolerance, 0, equal_nan=True)


def check_structure(run: Run, saved: Facts) -> None:
    """Names, shapes, priors, and the likelihood around the template."""
    own = run.source.fingerprint(saved)
    for key, value in saved.items():
        if key == "example" or (key in ("points", "data") and key not in own):
            continue
        mine = own.get(key)
        if not (_is_close(mine, value, 1e-6) if isinstance(value, np.ndarray) else mine == value):
            raise different(f"in its {key}")


def own_data_facts(run: Run, points: np.ndarray | None = None) -> Facts | None:
    """What the model makes of all the run's periods, at some draws from its latest regimes."""
    if run.state is None:
        return None
    if points is None:
        ends = [run.state.regime.posterior, *[change.before for change in run.changes[-3:]]]
        particle_sets = [own for each in ends if (own := _points_of(each)) is not None]
        points = np.vstack(particle_sets) if particle_sets else np.zeros((0, 0))
    periods = (period for period in run.history.periods() if period.size)
    values = run.source.log_densities(periods, points)
    return {"points": points, "log_densities": values, "code": _code_digest(run.model)}


def _points_of(posterior: Any) -> np.ndarray | None:
    if isinstance(posterior, DriftingPosterior) and posterior.filter_state:
        return posterior.points(_DRAWS, np.random.default_rng(0))
    return posterior.sampling.points[:_DRAWS] if posterior.sampling else None


def check_own_data(run: Run, saved: Facts | None, example: Facts | None) -> None:
    """A function or a formula reads its raw data again first: all, unless its code is the same.

    Other versions of PyMC may find other constants in a function's graph, or in another order.
    """
    records = run.history.records if first_raw(run) else ()
    periods = [record.period for record in records if record.period.raw is not None]
    if saved and saved["code"] == _code_digest(run.model):
        periods = _telling(periods)
    aside = run.aside()
    try:
        with collected_warnings():
            for period in periods:
                period.data = reread(aside, period.position, period.raw).data
    except (DataError, ModelError) as error:
        raise different(f"on the run's own data ({error})") from error
    if example and not periods and not run.source.codes_data_like(example):
        raise different("in the data that it was built on, and so codes new data otherwise")
    own = own_data_facts(run, saved["points"]) if saved else None
    if saved and own and not _is_close(own["log_densities"], saved["log_densities"], 1e-7):
        raise different("on the run's own data")


def _telling(periods: Sequence[Period]) -> list[Period]:
    """Some from all over the run, and those that hold the extremes of each array."""
    chosen = set(
        np.linspace(0, len(periods) - 1, _SCATTERED, dtype=int).tolist() if periods else ()
    )
    for name in periods[0].data if periods else ():
        for sign in (1, -1):
            highest = [np.fmax.reduce(sign * p.data[name], None, initial=0) for p in periods]
            chosen.add(int(np.argmax(highest)))
    return [periods[at] for at in sorted(chosen)]


def _code_digest(model: Any) -> str:
    """Of a function, with the functions and numbers that it names; or of a formula and its data."""
    digest, seen = hashlib.sha256(pm.__version__.encode()), set()

    def add(value: Any) -> None:
        if isinstance(value, types.FunctionType) and value not in seen:
            seen.add(value)
            add(value.__code__)
            named = [value.__globals__.get(name) for name in value.__code__.co_names]
            with contextlib.suppress(ValueError):  # a cell may be empty
                named += [cell.cell_contents for cell in value.__closure__ or ()]
            own = [
                e for e in named if getattr(e, "__module__", value.__module__) == value.__module__
            ]
            add((*own, value.__defaults__))
        elif isinstance(value, types.CodeType):
            add((value.co_code, value.co_names, value.co_consts))
        elif isinstance(value, tuple):
            for each in value:
                add(each)
        elif isinstance(value, int | float | str | bytes):
            digest.update(repr(value).encode())

    add(str(model.formula) if hasattr(model, "formula") else model)
    return digest.hexdigest()
