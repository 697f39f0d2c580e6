"""What the filters have learned, as the rows of `misfit`."""

from typing import Any

import numpy as np

from ..posteriors.labelled import names_of
from ..transfer.maps import Jump, Reset
from .state import FilterState

_UNSEEN = 30  # periods with light tails, so that a short run shows none by chance


def misfits(filter_state: FilterState, run: int) -> dict[str, float]:
    """Factors on the level's one-step variance. Persistence is over about `run` periods."""
    assert filter_state.calibration is not None
    weights, noise = filter_state.bank.weights, filter_state.noise
    unit = filter_state.rates.units(filter_state.parametrisation)[0]
    extra = noise.variances[..., 0] / unit
    spread = 1 + weights @ noise.variances[:, 0, 0] * filter_state.parametrisation.information[0]
    # By the tails that were seen. The filters' prior expects some, which says nothing of the data.
    seen = filter_state.rates.tails / (filter_state.rates.tails.sum() + _UNSEEN)
    tails = 1 + weights @ (seen * (extra - extra[:, :1]))[:, :-1].sum(axis=1)
    persistence = filter_state.calibration.persistence(run)
    rows = {"spread": spread, "persistence": persistence, "heavy tails": tails}
    return rows | {"delay": spread * persistence} | _departures(filter_state)


def _departures(filter_state: FilterState) -> dict[str, float]:
    """Their standard deviation, if there most likely are any."""
    filters, weights = filter_state.filters, filter_state.bank.weights
    if weights @ (filters.departures[1] > 0) < 0.5:
        return {}
    variances = filter_state.rates.departures(filter_state.parametrisation, filters, np.inf)[1]
    return {"departures": float(np.sqrt(weights @ variances))}


def steps(posterior: Any) -> dict[str, float]:
    """For each element that moves, the standard deviation of one period's step."""
    filter_state, rows = posterior.filter_state, {}
    assert filter_state is not None
    # The median filter's, so a level that most likely stands still is said to.
    order = np.argsort(filter_state.filters.gains)
    median = order[np.searchsorted(filter_state.bank.weights[order].cumsum(), 0.5)]
    directions, variances = filter_state.parametrisation.directions, filter_state.steps[median]
    in_level = np.linalg.lstsq(directions[:, 1:], directions[:, 0])[0].round(6)
    sds = iter(np.sqrt(variances[1:] + variances[0] * in_level**2))
    for name, own in posterior.space.directions.items():
        for element, sd in zip(range(own.shape[1]), sds, strict=False):
            if sd > 0:
                reset = Reset("jump", forget=(), jumps=(Jump(name, element, sd, 0.0, sd),))
                [label] = names_of(reset, posterior, posterior.engine.layout)
                rows[f"drift of {label}"] = float(sd)
    return rows
