"""Forecasts keep to the kind of value."""

import numpy as np
import pandas as pd
import pytest

from pymc_klcp.families import TrendAndSeason

from ..helpers import monitor_of


def forecast(values, periods, **family):
    series = pd.Series(values, pd.date_range("2024-01-01", periods=len(values)), float)
    monitor = monitor_of(TrendAndSeason(**family), draws=400).fit(series)
    return monitor.forecast(periods=periods)["y"].to_numpy().reshape(-1, periods)


KINDS = {
    "counts": (lambda rng: rng.poisson(np.tile([30, 30, 30, 30, 30, 0, 0], 15)), np.inf),
    "rare counts": (lambda rng: rng.poisson(0.2, 100), np.inf),
    "amounts": (lambda rng: rng.exponential(3, 100), np.inf),
    "a share": (lambda rng: rng.beta(30, 1, 100), 1),
    "a percentage": (lambda rng: 100 * rng.beta(60, 1, 100), 100),
}


@pytest.mark.parametrize("name", KINDS)
def test_draws_stay_within_the_bounds_of_their_kind(rng, name):
    (drawn, most), errors = KINDS[name], []
    for _ in range(4):
        draws = forecast(values := drawn(rng), 28)
        assert draws.min() >= 0 and draws.max() <= most
        assert (draws % 1 == 0).all() == ("counts" in name)
        errors.append((draws.mean() - values.mean()) / values.std())
    assert abs(np.mean(errors)) < 0.4


def test_no_bound_is_made_up(rng):
    assert forecast(rng.normal(np.linspace(40, 95, 100), 0.5), 30)[:, -1].mean() > 105
    assert forecast(rng.normal(1, 1, 100), 5).min() < -0.5


@pytest.mark.parametrize("step", [0.03, 0.3])
@pytest.mark.parametrize("count", [12, 150])
def test_the_mean_is_near_the_middle_however_far_ahead(rng, step, count):
    draws = forecast(np.exp(5 + rng.normal(0, step, count).cumsum()), 400, scale="log")
    assert np.isfinite(draws).all()
    assert (draws.mean(axis=0) <= np.quantile(draws, 0.95, axis=0)).all()
