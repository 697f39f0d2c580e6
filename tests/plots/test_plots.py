"""Plots, of monitors and of results from disk."""

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pymc_klcp as klcp
from pymc_klcp import families

from ..helpers import monitor_of, normal_family, shifted

PLOTS = [
    klcp.plot_monitor,
    klcp.plot_kl,
    klcp.plot_parameters,
    klcp.plot_null,
    klcp.plot_transfer,
    klcp.plot_calibration,
]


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
    monkeypatch.setattr(plt, "show", lambda *_, **__: pytest.fail("a plot showed itself"))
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
@pytest.mark.slow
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


def test_a_regime_that_returns_has_its_colour_again(rng):
    values = rng.normal(np.repeat([0, -12, 0, 12], [30, 8, 20, 10]))
    ax = klcp.plot_monitor(monitor_of(normal_family(), alpha=0.001).run(values))
    colours = {patch.get_x(): patch.get_facecolor() for patch in ax.patches}
    assert colours[0] == colours[38] and colours[0] not in (colours[30], colours[58])
