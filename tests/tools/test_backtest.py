"""Candidates side by side."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pymc_klcp as klcp
from pymc_klcp import families
from pymc_klcp.data.period import Period
from pymc_klcp.tools.planted import Planter

from ..helpers import as_function, monitor_of, normal_family, normal_model
from ..results.test_impact import autoregression


def test_the_scores_are_those_of_a_known_forecast(rng):
    values, sure = rng.normal(3, 2, 400), families.NormalInverseGamma(3, 1e9, 1e9, 4e9)
    monitor = monitor_of(sure, alpha=0)
    row = klcp.backtest({"sure": monitor}, values).loc["sure"]
    z = (values[1:] - 3) / 2
    crps = 2 * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)
    assert row["log_score"] == pytest.approx(stats.norm(3, 2).logpdf(values[1:]).mean(), abs=1e-3)
    assert row["crps"] == pytest.approx(crps.mean(), rel=0.01)
    assert row["coverage"] == pytest.approx((abs(z) < 1.645).mean(), abs=0.02)
    assert not monitor.steps and row["alarms"] == 0


def test_small_counts_cover_their_level(rng):
    table = klcp.backtest({"a": monitor_of(families.GammaPoisson(1, 1))}, rng.poisson(0.7, 600))
    assert table.loc["a", "coverage"] == pytest.approx(0.9, abs=0.04)


@pytest.mark.filterwarnings("ignore:monitor 'plain'.*alarms in")
def test_the_right_model_wins_on_the_periods_that_all_could_forecast(rng):
    monitors = {
        "plain": monitor_of(normal_family()),
        "lags": monitor_of(families.Autoregression(3)),
    }
    table = klcp.backtest(monitors, autoregression(rng, 200))
    assert list(table.index) == ["plain", "lags"] and table["crps"].idxmin() == "lags"
    assert table["log_score"].diff().iloc[1] > 3 * table.loc["plain", "log_score_se"] > 0


def test_a_large_shift_is_found_at_once_and_none_is_not(rng):
    series = pd.Series(rng.normal(size=160), pd.date_range("2024", periods=160))
    monitors = {"a": monitor_of(normal_family(), alpha=0.005)}
    rows = [
        klcp.backtest(monitors, series, baseline=series[:60], shift={"y": size}).loc["a"]
        for size in (0, 1.5, -12)
    ]
    assert [row["found"] for row in rows] == pytest.approx([0, 1, 1], abs=0.15)
    assert np.isnan(rows[0]["delay"]) and 2 < rows[1]["delay"] < 20 and rows[2]["delay"] == 1


def test_a_shift_reaches_the_columns_that_are_its_lags(rng):
    table = pd.DataFrame({"y": rng.poisson(30, 60), "x": rng.normal(size=60)})
    table["lag"] = np.log(table["y"]).shift(2)
    raws = [table[at : at + 1] for at in range(60)]
    periods = [Period(0, 0, {"y": raw["y"].to_numpy(float)}, 1) for raw in raws]
    layout = monitor_of(families.GammaPoisson(1, 1))._run.source.layout
    planted = pd.concat(Planter(layout, periods, raws, {"y": 7}).planted(40, 50, rng))
    wanted = table.assign(y=table["y"] + 7 * (table.index >= 40))
    wanted["lag"] = np.log(wanted["y"]).shift(2)
    assert planted.to_numpy() == pytest.approx(wanted[40:50].to_numpy())


@pytest.mark.slow
def test_an_executor_changes_nothing(rng, client):
    models = {"family": normal_family(), "model": normal_model.unshared(), "function": as_function}
    monitors, values = {n: monitor_of(m, draws=200) for n, m in models.items()}, rng.normal(size=18)
    table = klcp.backtest(monitors, iter(values), shift={"y": 20})
    assert (table["found"] > 0.8).all()
    with ThreadPoolExecutor(2) as threads:
        for executor in (threads, client):
            other = klcp.backtest(monitors, values, shift={"y": 20}, executor=executor)
            pd.testing.assert_frame_equal(other, table)


def test_what_cannot_be_compared_is_said(rng):
    values = rng.normal(9, 1, 20)
    with pytest.raises(ValueError, match="'used' has seen data"):
        klcp.backtest({"used": monitor_of(normal_family()).run(values)}, values)
    with pytest.raises(ValueError, match="shift names 'mu'"):
        klcp.backtest({"a": monitor_of(normal_family())}, values, shift={"mu": 1})
    with pytest.raises(klcp.DataError, match="monitor 'counts', period 0"):
        klcp.backtest({"counts": monitor_of(families.GammaPoisson(1, 1))}, values)
    monitors = {
        "a": monitor_of(normal_family()),
        "log": monitor_of(lambda y: as_function(np.log(y))),
    }
    with pytest.warns(klcp.MonitorWarning, match="observe different values"):
        klcp.backtest(monitors, values)
