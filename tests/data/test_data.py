"""Data as users have them."""

import datetime as dt
import os

import numpy as np
import pandas as pd
import polars as pl
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import pymc_klcp as klcp
from pymc_klcp import families

from ..helpers import (
    assert_moments,
    monitor_of,
    normal_family,
    normal_model,
    regression_model,
    shifted,
    starts,
)

VALUES = shifted(np.random.default_rng(0), 8, 12, 4)
DAYS = pd.date_range("2024-03-25", periods=16, tz="Europe/Berlin")


def outcomes(monitor):
    return [(step.kl, step.p_value) for step in monitor.steps]


@pytest.mark.parametrize(
    "convert",
    [
        list,
        iter,
        pd.Series,
        pl.Series,
        xr.DataArray,
        np.ma.array,
        lambda v: v[:, None],
        lambda v: {"y": v},
        lambda v: ({"y": each} for each in v),
        lambda v: pd.DataFrame({" Y ": v, "note": "text"}),
        lambda v: pd.Series(v, dtype="Float64"),
        lambda v: pl.DataFrame({"y": v}),
        lambda v: xr.Dataset({"y": ("time", v)}),
        lambda v: [f" {each!r} " for each in v.tolist()],
        lambda v: (row for _, row in pd.DataFrame({"y": v, "other": 1}).iterrows()),
    ],
)
def test_every_container_gives_the_same_steps(convert):
    assert (
        monitor_of(normal_family()).run(convert(VALUES)).steps
        == monitor_of(normal_family()).run(VALUES).steps
    )


LABELS = {
    "years": pd.Index(range(1990, 2006)),
    "text": pd.Index([f"b{at}" for at in range(16)]),
    "zoned": DAYS,
    "dates": pd.Index([day.date() for day in DAYS]),
    "months": pd.period_range("2020-01", periods=16, freq="M"),
    "tuples": pd.MultiIndex.from_product([[2020, 2021], list("abcdefgh")]),
}


@pytest.mark.parametrize("kind", LABELS)
def test_labels_come_back_as_they_went_in_also_from_disk(kind, tmp_path):
    labels = LABELS[kind].tolist()
    monitor = monitor_of(normal_family()).run(pd.Series(VALUES, LABELS[kind]))
    monitor.save(tmp_path / "run.nc")
    for each in (monitor, klcp.SequentialKLMonitor.load(tmp_path / "run.nc", normal_family())):
        assert [repr(step.label) for step in each.steps] == list(map(repr, labels))
        assert starts(each) == [labels[12]] and each.to_inference_data(period=labels[3]).posterior
    monitor.to_inference_data().to_netcdf(tmp_path / "results.nc")


def test_long_tables_group_by_a_column_or_a_grouper(rng):
    values = rng.normal(size=(6, 4))
    table = pd.DataFrame({"when": DAYS[:6].repeat(4).tz_localize(None), "y": values.ravel()})
    expected = outcomes(monitor_of(normal_family()).run(values))
    newest_first = table.sort_values("when", ascending=False, kind="stable")
    polars = pl.DataFrame(
        {"when": [day.to_pydatetime() for day in table["when"]], "y": values.ravel()}
    )
    for data, by in [
        (table, "when"),
        (newest_first, "When"),
        (table, pd.Grouper(key="when", freq="D")),
        (table.set_index("when")["y"], pd.Grouper(freq="D")),
        (table.set_index("when"), "when"),
        (polars, "when"),
        (polars, pd.Grouper(key="when", freq="D")),
        (table.to_xarray(), "when"),
        (table.set_index("when")["y"].to_xarray(), pd.Grouper(freq="D")),
        (xr.DataArray(values.T, {"when": table["when"].unique()}, ("row", "when")), "when"),
    ]:
        monitor = monitor_of(normal_family()).run(data, by=by)
        np.testing.assert_equal(outcomes(monitor), expected)
        assert monitor.steps[1].label == pd.Timestamp("2024-03-26")
    gappy = monitor_of(normal_family()).run(
        table.drop(range(8, 12)), by=pd.Grouper(key="when", freq="D")
    )
    assert len(gappy.steps) == 6 and np.isnan(gappy.steps[2].p_value)
    with pytest.raises(klcp.DataError, match="'when' has no value"):
        monitor_of(normal_family()).run(table.assign(when=table["when"].shift()), by="when")


@pytest.mark.parametrize(
    "index", [DAYS, LABELS["months"], LABELS["years"], DAYS.strftime("%Y-%m-%d")]
)
def test_run_puts_dates_in_order_and_refuses_to_repeat_them(index):
    series = pd.Series(VALUES, index)
    monitor = monitor_of(normal_family()).run(series[::-1])
    assert monitor.steps == monitor_of(normal_family()).run(series).steps
    with pytest.raises(klcp.DataError, match="already monitored"):
        monitor.run(series)
    assert len(monitor.steps) == 16


def test_dates_out_of_order_are_refused():
    monitor = monitor_of(normal_family())
    monitor.update(0.0, dt.date(2024, 5, 2))
    with pytest.raises(klcp.DataError, match=r"period 2024-05-01: its date.* is before"):
        monitor.update(0.0, dt.date(2024, 5, 1))
    with pytest.raises(klcp.DataError, match="with or without a time zone"):
        monitor.run(pd.DataFrame({"day": DAYS, "y": VALUES}))


def test_data_with_no_index_continue_the_count():
    monitor = (
        monitor_of(normal_family())
        .run(pd.Series(VALUES[:3]))
        .run(pd.Series(VALUES[3:5]))
        .run(VALUES[5:7])
    )
    assert [step.label for step in monitor.steps] == list(range(7))


@pytest.mark.parametrize("model", [normal_model, normal_family])
@pytest.mark.slow
def test_missing_values_are_left_out_of_likelihood_and_null(model):
    whole = [[0.1, -0.4], [0.3, 1.0], [-1.0, 0.2]]
    gappy = [
        [0.1, None, -0.4],
        np.ma.array([0.3, 99, 1.0], mask=[0, 1, 0]),
        pd.Series([-1.0, pd.NA, 0.2, ""]),
    ]
    first, second = (
        monitor_of(model(), null_draws=3000, draws=10_000).run(data) for data in (whole, gappy)
    )
    assert second.steps[2].kl == pytest.approx(first.steps[2].kl, abs=0.05)
    assert second.steps[2].p_value == pytest.approx(first.steps[2].p_value, abs=0.06)
    for empty in ([], None, np.nan, [np.nan, None], pd.DataFrame({"y": []})):
        step = second.update(empty)
        assert np.isnan([step.kl, step.p_value]).all() and not step.changed
    assert second.to_inference_data().monitoring.sizes["period"] == 8


def test_a_blank_row_is_dropped_but_a_missing_covariate_is_an_error():
    monitor = monitor_of(regression_model())
    monitor.update(pd.DataFrame({"x0": [1, None], "x1": [0, None], "y": [1, None]}))
    with pytest.raises(klcp.DataError, match="period 1: the covariate 'X' has a missing value"):
        monitor.update({"X": [[1, np.nan]], "y": [1]})
    with pytest.raises(klcp.DataError, match=r"needs.*'X'"):
        monitor.predict()
    assert monitor.predict({"X": np.ones((4, 2))})["y"].shape == (1, 1000, 4)


def counts_model():
    with pm.Model() as model:
        pm.Poisson("y", pm.Gamma("rate", 2, 1), observed=[1])
    return model


@pytest.mark.parametrize("model", [counts_model, lambda: families.GammaPoisson(2, 1)])
@pytest.mark.parametrize(
    ("data", "message"),
    [
        (np.inf, "infinity"),
        (np.iinfo(np.int64).max, "too large"),
        (1.5, "holds 1.5. Pass whole counts"),
        (-1, "-1.*no parameter could give"),
        ("1,5", "'1,5'.*comma"),
        ("many", "not a number"),
        (np.ones((2, 2)), r"shape \(2, 2\)"),
        ([[1, 2], [3]], "different lengths"),
        ({"yy": 1}, "nearest is 'yy'"),
        ({"Y": 1, "y ": 2}, "could both be"),
    ],
)
def test_bad_values_name_the_period_and_the_variable(model, data, message):
    monitor = monitor_of(model())
    with pytest.raises(klcp.DataError, match=f"period 1913: .*{message}") as caught:
        monitor.update(data, label=1913)
    assert "'y'" in str(caught.value) and not monitor.steps


def test_rows_must_agree_and_a_period_has_a_limit():
    with pytest.raises(klcp.DataError, match="numbers of rows differ"):
        monitor_of(regression_model()).update({"X": np.ones((3, 2)), "y": [1, 2]})
    with pytest.raises(klcp.DataError, match="limit is 5,000,000"):
        monitor_of(normal_model()).update(np.zeros(5_000_001))


def test_data_off_the_rows_keep_their_template_value_unless_given():
    with pm.Model() as model:
        mu = pm.Normal("mu", pm.Data("centre", 0.0), 1)
        pm.Normal("y", mu, pm.Data("noise", 0.5), observed=[0.0])
    monitor = monitor_of(model, alpha=0).run([1.0, {"y": 2.0, "noise": 2.0}, 1.0])
    assert_moments(monitor.posterior["mu"], 8.5 / 9.25, 9.25**-0.5)
    with pytest.raises(klcp.DataError, match="'centre' is part of a prior"):
        monitor.update({"y": 1.0, "centre": 5.0})


@pytest.mark.slow
def test_units_do_not_matter(rng):
    values = np.concatenate([shifted(rng, 4), rng.normal(4, 8, 10)])
    found = [starts(monitor_of(normal_model(unit)).run(values * unit)) for unit in (1, 1e-6, 1e6)]
    assert found[0] == found[1] == found[2] and len(found[0]) >= 2


@pytest.mark.parametrize("model", [normal_model, normal_family])
@pytest.mark.parametrize("before", [0, 20])
@pytest.mark.slow
def test_a_stuck_sensor_warns_and_its_end_is_found(rng, model, before):
    values = np.concatenate([rng.normal(size=before), np.full(40, 0.7), rng.normal(size=20)])
    with pytest.warns(klcp.MonitorWarning, match="stuck sensor"):
        monitor = monitor_of(model(), alpha=0.005).run(values)
    assert starts(monitor)[-1] == before + 40 and len(starts(monitor)) <= 1 + 2 * bool(before)
    assert 0.5 < monitor.posterior["sigma"].median() < 2


def assert_warns_once_of_misfit(counts):
    with pytest.warns(klcp.MonitorWarning, match="probably does not fit") as caught:
        monitor_of(families.GammaPoisson(2, 0.1), drift=None).run(counts)
    assert len(caught) == 1
    # With no options the filter mends it, and there is nothing to warn of.
    mended = monitor_of(families.GammaPoisson(2, 0.1)).run(counts)
    assert mended.misfit().attrs["account"] == "filter"


def test_overdispersed_counts_warn_once():
    assert_warns_once_of_misfit(stats.nbinom.rvs(2, 0.08, size=80, random_state=0))


def test_a_poisson_does_not_fit_the_text_messages(public_data):
    assert_warns_once_of_misfit(
        np.loadtxt(os.path.join(os.environ["PYMC_KLCP_DATA"], "txtdata.csv"))
    )
