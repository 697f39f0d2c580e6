"""InferenceData, tables and displays."""

import datetime as dt
import warnings

import arviz as az
import bambi as bmb
import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_klcp as klcp

from ..helpers import monitor_of, normal_family, normal_model, regression_model, shifted

IS_ARVIZ_1 = int(az.__version__[0]) >= 1


def test_one_period_is_an_ordinary_fit(regression):
    for monitor in (
        regression,
        monitor_of(normal_family()).run(np.random.default_rng(0).normal(size=(8, 29))),
    ):
        fit = monitor.to_inference_data(period=7)
        assert type(fit) is type(
            pm.to_inference_data(prior={"mu": np.zeros((1, 2))}, model=normal_model())
        )
        assert "sigma" in az.summary(fit).index
        az.plot_trace(fit)
        az.plot_forest(fit)
        (az.plot_ppc_dist if IS_ARVIZ_1 else az.plot_ppc)(fit)
        loo = az.loo(fit)
        assert loo.n_data_points == 29 and (
            loo.elpd if IS_ARVIZ_1 else loo.elpd_loo
        ) == pytest.approx(-29 * 1.42, abs=15)
    assert "effective_draws" in regression.to_inference_data(period=0).sample_stats
    with pytest.raises(ValueError, match="No period is labelled 99"):
        regression.to_inference_data(period=99)


def test_the_whole_run(regression):
    idata = regression.to_inference_data()
    assert idata.posterior["coef"].dims == ("chain", "draw", "period", "feature")
    assert idata.monitoring["changed"].to_numpy().tolist() == [
        step.changed for step in regression.steps
    ]
    assert idata.change_points["start"].to_numpy().tolist() == [4]
    assert idata.observed_data["y"].notnull().sum() == 237
    assert idata.predictions["y"].dims == ("period", "statistic", "y_row")
    summary = regression.summary(ci_prob=0.9)
    assert summary.loc[(1, "coef[x0]"), ["start", "end", "periods"]].tolist() == [4, 7, 4]
    assert summary.loc[(1, "coef[x0]"), "mean"] == pytest.approx(2, abs=0.4)


def test_a_run_prints_only_its_progress_bar(rng, capfd):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        monitor_of(normal_model(), progressbar=True).run(shifted(rng)).to_inference_data()
    printed = capfd.readouterr()
    assert (
        not printed.out
        and len(printed.err.splitlines()) == 1
        and "30/30 periods, 1 change" in printed.err
    )


def test_the_first_priors_read_as_they_were_written():
    with pm.Model() as model:
        scale = pm.HalfNormal("a", 200) + pm.Exponential("b", 0.2) + pm.Gamma("c", 4, 2)
        pm.Normal("y", pm.Normal("mu", 1234, 300), scale, observed=[0.0])
    written = ["HalfNormal(200)", "Exponential(0.2)", "Gamma(4, 2)", "Normal(1234, 300)"]
    assert list(monitor_of(model).priors[0].values()) == written


@pytest.mark.parametrize(
    "labels",
    [
        pd.cut([10, 30, 50], 3).categories,
        pd.period_range("2024", periods=3, freq="M"),
        pd.date_range("2024", periods=3, tz="Europe/Oslo"),
        [dt.date(2024, 1, day) for day in (1, 2, 3)],
        [("a", 1), ("a", 2), ("b", 1)],
    ],
    ids=["intervals", "periods", "zoned", "dates", "tuples"],
)
def test_any_coords_go_to_netcdf_and_outlive_a_missing_value(rng, tmp_path, labels):
    with pm.Model(coords={"age": labels}) as model:
        pm.Normal("y", pm.Normal("mu", 0, 5, dims="age"), 1, observed=np.zeros(3), dims="age")
    monitor = monitor_of(model, draws=100).run([rng.normal(size=3), [0.5, np.nan, 0.7]])
    one, names = monitor.to_inference_data(period=1), monitor.posterior["age"].to_numpy()
    for at, each in enumerate([one, monitor.to_inference_data(), monitor.forecast(periods=2)]):
        each.to_netcdf(str(tmp_path / f"{at}.nc"), engine="h5netcdf")
    for group in ("observed_data", "posterior_predictive", "log_likelihood"):
        assert one[group]["y"]["age"].to_numpy().tolist() == names[[0, 2]].tolist()


def test_bambi_predicts_an_ordinal_outcome_from_a_period(rng):
    table = pd.DataFrame({"x": rng.normal(size=60)})
    table["rating"] = pd.cut(rng.normal(table["x"], 0.5), [-9, -0.5, 0.5, 9], labels=list("abc"))
    model = bmb.Model("rating ~ 0 + x", table, family="cumulative")
    model.build()
    idata = monitor_of(model, draws=200).fit().to_inference_data(period=0)
    fit = model.predict(idata, data=pd.DataFrame({"x": [-3.0, 3.0]}), inplace=False)
    chances = fit.posterior["p"].mean(["chain", "draw"]).to_numpy()
    assert chances == pytest.approx(np.array([[1, 0, 0], [0, 0, 1]]), abs=0.1)


def test_limits_are_checked_before_the_work(tmp_path):
    for option in ("draws", "null_draws"):
        with pytest.raises(ValueError, match=f"{option} must be a whole number, from"):
            monitor_of(normal_family(), **{option: 10**10})
    for model in (regression_model(100), klcp.families.LinearRegression(np.zeros(100), 1, 2, 2)):
        with pytest.raises(ValueError, match="101 parameters are over the limit"):
            monitor_of(model, draws=10**6)
    monitor = monitor_of(normal_family(), draws=4000).run([0.1, 0.2])
    for periods in (250_001, 10**10, range(2, 300_000)):
        with pytest.raises(klcp.DataError, match="limit"):
            monitor.forecast(periods=periods)
    with pytest.raises(FileNotFoundError, match="no folder"):
        monitor.to_html(tmp_path / "absent" / "page.html")
