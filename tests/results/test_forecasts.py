"""Forecasts of several periods, their labels, and a period as an ordinary fit."""

import bambi as bmb
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pymc_klcp as klcp
from pymc_klcp import families

from ..helpers import flat, monitor_of, normal_family, normal_model, regression_model
from .test_impact import SHOPS, lagged_model, shop_model, shop_table


def test_drift_adds_up_along_each_path(rng):
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mu", 0, 10), 1, observed=[0.0])
    monitor = monitor_of(model, alpha=0, drift={"mu": 0.5}, null="model", draws=4000)
    monitor.run(rng.normal(rng.normal(0, 0.5, 40).cumsum()))
    steps = np.arange(1, 13)
    exact = float(monitor.posterior["mu"].var()) + 0.25 * np.minimum.outer(steps, steps)
    draws = flat(monitor.forecast(periods=12)["y"])
    # A period's own noise is the likelihood's, and whatever more was learned.
    own = float(monitor.predict()["y"].var()) - exact[0, 0]
    assert np.cov(draws.T) == pytest.approx(exact + own * np.eye(12), rel=0.15, abs=0.15)


def test_lags_are_simulated():
    model, past = lagged_model()
    monitor = monitor_of(model, alpha=0, draws=4000).fit(past)
    c, phi, sigma = (flat(monitor.posterior[name]) for name in ("c", "phi", "sigma"))
    mean, variance = past[-1], 0.0
    for draws in flat(monitor.forecast(periods=8)["next"]).T:
        mean, variance = c + phi * mean, phi**2 * variance + sigma**2
        assert draws.mean() == pytest.approx(mean.mean(), abs=0.12)
        assert draws.var() == pytest.approx(variance.mean() + mean.var(), rel=0.12)


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2024-01-31", periods=23, freq="ME"),
        pd.date_range("2024-01-01", periods=23, freq="MS"),
        pd.date_range("2024-01-04", periods=23, freq="B"),
        pd.date_range("2024-01-01", periods=23, freq="15min"),
        pd.Index(np.arange(1900, 2015, 5), name="year"),
    ],
)
@pytest.mark.parametrize("family", [normal_family, families.TrendAndSeason])
def test_labels_go_on_at_the_usual_gap(rng, index, family):
    monitor = monitor_of(family()).run(pd.Series(rng.normal(size=20), index[:20]))
    assert list(monitor.forecast(periods=3).indexes["period"]) == list(index[20:])


def test_a_panel_is_forecast_and_predicted_by_its_labels(rng):
    table = shop_table(rng, step=0)
    monitor, coming = monitor_of(shop_model(), alpha=0).run(table[:90], by="day"), table[90:]
    forecast = monitor.forecast(coming[["day", "shop"]], by="day")["sales"]
    assert list(forecast.indexes["period"]) == list(coming["day"].unique())
    means = forecast.mean(["chain", "draw"]).sel(shop=SHOPS).to_numpy()
    assert means == pytest.approx(np.tile([80, 100, 120], (10, 1)), abs=1.5)
    assert list(monitor.predict(coming[:3])["shop"]) == list(coming["shop"][:3])
    with pytest.raises(klcp.DataError, match="already monitored"):
        monitor.forecast(table, by="day")
    with pytest.raises(klcp.DataError, match="needs"):
        monitor.forecast(periods=2)


def test_a_prediction_keeps_the_dates_of_its_rows(rng):
    days = pd.date_range("2024", periods=37)
    table = pd.DataFrame(rng.normal(size=(37, 3)), days, ["x0", "x1", "y"])
    monitor = monitor_of(regression_model())
    monitor.update(table[:30])
    assert list(monitor.predict(table[30:]).indexes["row"]) == list(days[30:])


@pytest.mark.parametrize("is_family", [True, False])
def test_the_log_score_is_the_predictive_density(rng, is_family):
    family, counts = families.GammaPoisson(4, 0.5), rng.poisson(9, 15)
    monitor = monitor_of(family if is_family else family.to_model(), alpha=0, draws=4000)
    scores = monitor.run(counts).to_inference_data().monitoring["log_score"].to_numpy()
    rates = 0.5 + np.arange(1, 15)
    exact = stats.nbinom(4 + counts.cumsum()[:-1], rates / (rates + 1)).logpmf(counts[1:])
    assert np.isnan(scores[0]) and scores[1:] == pytest.approx(
        exact, abs=1e-9 if is_family else 0.1
    )


def test_a_period_is_a_fit_for_posterior_predictive_sampling(rng):
    def build(values):
        with pm.Model() as model:
            pm.Normal("y", pm.Normal("mu", 0, pm.Data("scale", 100.0)), 1, observed=values)
        return model

    values = rng.normal(50, 1, 30)
    for model in (build, build(values)):
        monitor = monitor_of(model, draws=200)
        idata = monitor.to_inference_data(period=monitor.update(values).label)
        result = pm.sample_posterior_predictive(idata, build(values), progressbar=False)
        assert float(abs(result.posterior_predictive["y"] - 50).mean()) < 1.2


@pytest.mark.slow
def test_a_period_is_a_fit_for_bambi(rng):
    table = pd.DataFrame({"x": rng.normal(20, 2, 120), "g": ["a", "b", "c"] * 40})
    table["h"] = rng.choice(["u", "v", "w"], 120)
    truth = 3 + 2 * table["x"] + 4 * (table["g"] == "b") - 2 * (table["h"] == "v")
    model = bmb.Model("y ~ x + h + (1 | g)", table.assign(y=rng.normal(truth, 0.5)))
    model.build()
    monitor = monitor_of(model).fit()
    result = model.predict(
        monitor.to_inference_data(period=0), data=table[:9], kind="response", inplace=False
    )
    group = "predictions" if "predictions" in result else "posterior_predictive"
    means = result[group]["y"].mean(["chain", "draw"]).to_numpy()
    assert means == pytest.approx(truth[:9].to_numpy(), abs=0.5)


def test_a_forecast_needs_data_or_a_count(rng):
    monitor = monitor_of(normal_model()).run(rng.normal(size=5))
    for arguments in [{}, {"periods": 0}, {"periods": 2.5}, {"data": [1.0], "periods": 2}]:
        with pytest.raises(ValueError, match="periods"):
            monitor.forecast(**arguments)
