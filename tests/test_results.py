"""InferenceData, tables, displays and plots."""

import warnings

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pymc_klcp as klcp
from pymc_klcp import families

from .helpers import monitor_of, normal_family, normal_model, regression_model, shifted

PLOTS = [
    klcp.plot_monitor,
    klcp.plot_kl,
    klcp.plot_parameters,
    klcp.plot_null,
    klcp.plot_transfer,
    klcp.plot_calibration,
]
IS_ARVIZ_1 = int(az.__version__[0]) >= 1


@pytest.fixture(scope="module")
def regression():
    data = klcp.datasets.simulate_regression(
        [[0, 1], [2, 1]], periods=4, rows=30, random_seed=1
    ).data
    data.loc[245 - 10, "y"] = np.nan
    return monitor_of(regression_model(), alpha=0.002).run(data.drop([3, 4]), by="period")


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


def test_the_band_is_the_one_step_ahead_prediction(rng):
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mu"), 1, observed=[0.0])
    values = rng.normal(size=12)
    ax = klcp.plot_monitor(monitor_of(model, alpha=0, draws=8000).run(values), ci_prob=0.8)
    corners = ax.collections[0].get_paths()[0].vertices
    exact = stats.norm(values[:11].sum() / 12, np.sqrt(1 + 1 / 12)).interval(0.8)
    heights = corners[corners[:, 0] == 11, 1]
    assert (heights.min(), heights.max()) == pytest.approx(exact, abs=0.1)


@pytest.mark.parametrize("plot", PLOTS)
def test_plots_take_a_monitor_or_results_from_disk(regression, plot, tmp_path, monkeypatch):
    monkeypatch.setattr(plt, "show", None)
    regression.to_inference_data().to_netcdf(tmp_path / "results.nc")
    fresh = np.ravel(plot(regression))
    _, axes = plt.subplots(len(fresh))
    given = np.ravel(plot(az.from_netcdf(tmp_path / "results.nc"), ax=axes))
    assert list(given) == list(np.ravel(axes))
    for first, second in zip(fresh, given, strict=True):
        assert first.has_data() and first.get_ylim() == pytest.approx(second.get_ylim())


def test_var_names_and_coords_select_panels(regression):
    ax = klcp.plot_parameters(
        regression, var_names="~sigma", coords={"feature": "x1", "period": slice(2, 5)}
    )
    assert ax.get_title() == "coef[x1]" and list(ax.lines[0].get_xdata()) == [2, 3, 4, 5]
    with pytest.raises(ValueError, match="no variable 'beta'"):
        klcp.plot_parameters(regression, var_names=["beta"])


@pytest.mark.parametrize(
    "index",
    [
        [f"${at} <b>$\\x" for at in range(30)],
        pd.date_range("2024", periods=30, tz="Asia/Tokyo"),
        pd.period_range("2020", periods=30, freq="Q"),
    ],
)
def test_labels_stay_text(rng, index):
    monitor = monitor_of(normal_family()).run(pd.Series(shifted(rng), index))
    for plot in [*PLOTS, klcp.plot_alpha_sensitivity]:
        np.ravel(plot(monitor))[0].figure.canvas.draw()
    assert klcp.plot_null(monitor, period=index[5]).has_data()
    html = monitor._repr_html_()
    assert "<b>" not in html and "$" not in html and html.count("<tr>") == 3
    assert repr(monitor).startswith("SequentialKLMonitor(alpha=0.01, 30 periods, 1 change")


def test_plots_with_no_change_or_no_data():
    monitor = monitor_of(families.BetaBernoulli())
    assert (
        monitor.to_inference_data().monitoring.sizes["period"] == 0
        and "0 periods" in monitor._repr_html_()
    )
    with pytest.raises(ValueError, match="no periods"):
        klcp.plot_monitor(monitor)
    monitor.run([0, 1, 1, 0, 1])
    for plot in [klcp.plot_monitor, klcp.plot_kl, klcp.plot_alpha_sensitivity]:
        assert np.ravel(plot(monitor))[0].has_data()
    with pytest.raises(ValueError, match="No change"):
        klcp.plot_transfer(monitor)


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
