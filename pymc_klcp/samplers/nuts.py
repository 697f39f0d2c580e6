"""Refit a regime with `pm.sample`, or with the user's own function."""

import contextlib
import copy
import logging
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import arviz as az
import numpy as np
import pymc as pm
import xarray as xr

from .._compat import group
from ..errors import ModelError
from ..evaluation.parameters import ParameterSpace
from ..posteriors.given_fit import draws_in, effective_draws
from ..posteriors.protocols import Layout
from .particles import Particles


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """Hold back PyMC's logs and warnings; the draws are checked here instead."""
    loggers = [logging.getLogger(name) for name in ("pymc", "bambi")]
    levels = [logger.level for logger in loggers]
    try:
        for logger in loggers:
            logger.setLevel(logging.CRITICAL)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)


def nuts(draws: int, sample_kwargs: Mapping[str, Any] | None) -> Callable[[pm.Model, int], Any]:
    def sample(model: pm.Model, random_seed: int) -> Any:
        # pm.sample changes the dicts that it is given.
        given: dict[str, Any] = {
            key: copy.copy(value) if isinstance(value, dict) else value
            for key, value in (sample_kwargs or {}).items()
        }
        chains = given.get("chains", 4)
        defaults = {
            "draws": -(-draws // chains),
            "chains": chains,
            "cores": 1,
            "progressbar": False,
            "compute_convergence_checks": False,
        }
        if given.get("nuts_sampler", "pymc") == "pymc":
            defaults |= {"nuts_sampler": "pymc", "init": "adapt_diag"}
        with quietly():
            return pm.sample(**defaults | given, model=model, random_seed=random_seed)

    return sample


def particles_from(idata: Any, space: ParameterSpace, layout: Layout, log_mass: float) -> Particles:
    draws, chains = draws_in(idata, {name: p.shape for name, p in space.parameters.items()}, layout)
    points = space.unconstrain(draws)
    if not np.isfinite(points).all():
        raise ModelError("Some draws are NaN or outside the model's support. Check the sampler.")
    stats = {
        str(name): values.to_numpy().ravel()
        for name, values in (group(idata, "sample_stats") or {}).items()
        if values.dims == ("chain", "draw")
        and values.size == len(points)
        and values.dtype.kind in "bif"
    }
    problem = _diagnose(points.reshape(chains, -1, space.size), stats.get("diverging"))
    return Particles(points, np.zeros(len(points)), log_mass, chains, stats, problem)


def _diagnose(points: np.ndarray, diverging: np.ndarray | None) -> str | None:
    faults = []
    if diverging is not None and diverging.mean() > 0.005:
        faults.append(f"{diverging.sum()} divergences")
    data = xr.Dataset({"point": (("chain", "draw", "column"), points)})
    with quietly():
        r_hat = float(az.rhat(data)["point"].max()) if len(points) > 1 else 1.0
    effective = effective_draws(points)
    if r_hat > 1.05:
        faults.append(f"an R-hat of {r_hat:.2f}")
    if not effective >= min(100, points[..., 0].size / 5) or not np.ptp(points, axis=(0, 1)).any():
        faults.append("too few effective draws")
    if not faults:
        return None
    return (
        f"the sampler did not converge ({', '.join(faults)}). Raise draws, tune or target_accept, "
        "or reparameterise the model."
    )
