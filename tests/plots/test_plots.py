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
from ..results.test_impact import SHOPS, shop_model, shop_table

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


def test_no_legend_is_cut_off_and_the_baseline_leaves_room(rng):
    values = rng.normal(np.repeat([0, 8, 0], [420, 15, 25]))
    monitor = monitor_of(normal_family(), alpha=0.001).fit(values[:400]).run(values[400:])
    for plot in [*PLOTS, klcp.plot_impact]:
        figure = np.ravel(plot(monitor))[0].figure
        figure.canvas.draw()
        box = figure.legends[0].get_window_extent()
        assert box.x0 >= 0 and box.x1 <= figure.bbox.x1
    for ax in [klcp.plot_monitor(monitor), klcp.plot_kl(monitor)[0]]:
        assert np.mean(ax.get_xlim()) > 400 > ax.get_xlim()[0]
    assert klcp.plot_monitor(monitor, coords={"period": slice(None)}).get_xlim()[0] <= 0


def test_a_wide_band_does_not_flatten_the_data(rng):
    values = rng.normal(size=8)
    ax = klcp.plot_monitor(monitor_of(families.NormalInverseGamma(0, 0.01, 1, 1e4)).run(values))
    assert np.ptp(ax.get_ylim()) < 2.5 * np.ptp(values)


def line_of(ax, label):
    return next(line for line in ax.lines if line.get_label().startswith(label)).get_ydata()


def test_a_range_of_times_holds_both_of_the_hours_that_come_twice(rng):
    times = pd.date_range("2024-11-03", periods=20, freq="15min", tz="America/New_York")
    values = rng.normal(size=20)
    monitor = monitor_of(normal_family()).run(pd.Series(values, times))
    ax = klcp.plot_monitor(
        monitor, coords={"period": slice("2024-11-03 00:30", "2024-11-03 02:00")}
    )
    assert np.allclose(line_of(ax, "data"), values[2:13])


def test_a_panel_shows_the_segments_that_moved_or_were_asked_for(rng, tmp_path):
    table = shop_table(rng)
    monitor = monitor_of(shop_model(), alpha=0.001).run(table, by="day")
    axes = klcp.plot_monitor(monitor)
    assert [ax.get_ylabel() for ax in axes] == ["mean of sales", f"sales[{SHOPS[1]}]"]
    assert klcp.plot_monitor(monitor, ax=plt.subplots()[1]).get_ylabel() == "mean of sales"
    monitor.to_inference_data().to_netcdf(tmp_path / "results.nc")
    for source, key in [(monitor, "shop"), (az.from_netcdf(tmp_path / "results.nc"), "shops")]:
        ax = klcp.plot_monitor(source, coords={key: SHOPS[2]})
        assert line_of(ax, "data") == pytest.approx(table["sales"][table["shop"] == SHOPS[2]])
        assert line_of(ax, "prediction")[-1] == pytest.approx(120, abs=1.5)
    with pytest.raises(ValueError, match="no label 'west'"):
        klcp.plot_monitor(monitor, coords={"shop": "west"})


def test_impact_and_forecast_plots_draw_their_tables(rng):
    table = shop_table(rng)
    monitor = monitor_of(shop_model(), alpha=0.001).run(table[:105], by="day")
    _, bottom = klcp.plot_impact(monitor, coords={"shop": SHOPS[1]})
    own = monitor.impact(by="shop").xs(SHOPS[1], level="shop")
    assert line_of(bottom, "difference")[-5:] == pytest.approx(own["cumulative"])
    assert len(klcp.plot_impact(monitor, by="shop")) == 3
    forecast = monitor.forecast(table[105:], by="day")
    ax = klcp.plot_forecast(monitor, forecast, coords={"shop": "north"})
    medians = forecast["sales"].sel(shop="north").median(["chain", "draw"])
    assert line_of(ax, "forecast")[-5:] == pytest.approx(medians.to_numpy())
    assert len(klcp.plot_forecast(monitor.run(table[105:], by="day"), forecast)) == 3
