"""Nights on a table that grows and is corrected give one run on the final table."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pymc_klcp as klcp
from pymc_klcp import families
from pymc_klcp.errors import collected_warnings

from ..helpers import (
    as_function,
    examples,
    monitor_of,
    normal_family,
    normal_model,
    shifted,
    starts,
)
from .test_seen import DAYS, TABLE, assert_same_steps, nightly

FAMILIES = {
    "normal": normal_family,
    "counts": lambda: families.GammaPoisson(2, 0.2),
    "trend": families.LinearTrend,
    "lags": families.Autoregression,
    "no model": families.TrendAndSeason,
}
EDITS = st.tuples(
    st.sampled_from(["partial", "typo", "blank", "late"]), st.integers(0, 29), st.integers(1, 4)
)


@examples(25)
@given(
    st.sampled_from(list(FAMILIES)),
    st.sampled_from(["by", "index", "column", "text", "numbers"]),
    st.lists(EDITS, min_size=1, max_size=4),
    st.lists(st.integers(9, 30), min_size=1, max_size=4),
    st.sampled_from([{}, {"confirm": 2}, {"lookback": 1}]),
    st.sampled_from([0, 0, 8]),
    st.integers(0, 10**6),
)
def test_nights_give_one_run_on_the_final_table(name, shape, edits, ends, options, baseline, seed):
    """Each edit is a fault in one day, which is mended so many nights later."""
    days = pd.date_range("2024-01-15", periods=30)
    final = pd.DataFrame(
        {"day": days, "y": np.random.default_rng(seed).poisson([10] * 20 + [30] * 10)}
    )
    final["day"] = {"text": days.strftime("%d %b %Y"), "numbers": range(100, 130)}.get(shape, days)
    by = None if shape in ("index", "column") else "day"

    def on(night, end):
        table = final[:end].astype({"y": float})
        for kind, day, nights in edits:
            if night < nights and baseline <= day and day in table.index:
                table.loc[day, "y"] = {"partial": 3, "typo": 300}.get(kind, np.nan)
                table = table.drop(day) if kind == "late" else table
        return table.set_index("day") if shape == "index" else table.reset_index(drop=True)

    def started():
        monitor = monitor_of(FAMILIES[name](), **{"lookback": 8, "draws": 100} | options)
        return monitor.fit(on(9, baseline), by) if baseline else monitor

    with collected_warnings(), tempfile.TemporaryDirectory() as folder:
        started().save(path := Path(folder, "run.nc"))
        for table in [*map(on, range(4), sorted(ends)), on(9, 30)]:
            monitor = klcp.SequentialKLMonitor.load(path, FAMILIES[name]())
            monitor.run(table, by, seen="skip").save(path)
        whole = started().run(on(9, 30), by, seen="skip")
    assert_same_steps(monitor, whole)
    assert monitor.outliers == whole.outliers and monitor.posterior.equals(whole.posterior)


def lagged_model():
    with pm.Model() as model:
        series = pm.Data("y", TABLE["y"][:18].to_numpy())
        pm.Normal(
            "next", pm.Normal("phi") * series[:-1], pm.HalfNormal("s", 3), observed=series[1:]
        )
    return model


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pymc_klcp.MonitorWarning")
@pytest.mark.parametrize(
    ("model", "options"),
    [
        (normal_model(), {}),
        (normal_model(), {"drift": "always"}),
        (lambda rows: as_function(rows["y"]), {}),
        (lagged_model(), {}),
    ],
    ids=["model", "drift", "function", "lags"],
)
def test_so_do_sampled_models(model, options, tmp_path):
    wrong = TABLE.assign(y=TABLE["y"].mask(TABLE.index == 28, 7.0))
    monitors = [monitor_of(model, lookback=4, draws=200, **options) for _ in range(2)]
    monitor, whole = (each.fit(TABLE[:18], "day") for each in monitors)
    for table in (wrong[wrong["day"] != DAYS[7]][:33], wrong[:42], TABLE[:48]):
        monitor.run(table, "day", seen="skip").save(tmp_path / "a.nc")
        monitor = klcp.SequentialKLMonitor.load(tmp_path / "a.nc", model)
    assert_same_steps(monitor, whole.run(TABLE[18:48], "day"))


def with_typo(row, value=15.0):
    return TABLE.assign(y=TABLE["y"].mask(TABLE.index == row, value))


def test_a_change_that_rested_on_a_wrong_value_is_withdrawn(tmp_path):
    with pytest.warns(klcp.MonitorWarning, match="change from 2024-01-09 is withdrawn"):
        nightly(normal_family(), [with_typo(25)[:27], TABLE], tmp_path / "a.nc", by="day")
    monitor = klcp.SequentialKLMonitor.load(tmp_path / "a.nc", normal_family())
    assert starts(monitor) == [DAYS[12]] and [each.start for each in monitor.withdrawn] == [DAYS[8]]


def test_values_that_change_places_between_shops_are_a_revision():
    table = TABLE[:30].assign(shop=list("abc") * 10)
    monitor = monitor_of(normal_family(), segments="shop").run(table, "day", seen="skip")
    monitor.run(table.assign(shop=list("bac") * 10), "day", seen="skip")
    by_shop = monitor.to_inference_data().segments["y by shop"]
    assert by_shop.sel(shop="a").to_numpy().tolist() == table["y"][1::3].tolist()


def test_a_table_of_the_last_rows_does_not_cut_the_period_that_it_starts_in():
    monitor = monitor_of(normal_family())
    for end in range(6, 61, 3):
        monitor.run(TABLE[max(end - 8, 0) : end], "day", seen="skip")
    assert_same_steps(monitor, monitor_of(normal_family()).run(TABLE, "day"))


@pytest.mark.parametrize("family", [normal_family, families.LinearTrend])
def test_a_table_of_the_late_period_alone_will_do(family):
    monitor = monitor_of(family(), alpha=0).run(TABLE[TABLE["day"] != DAYS[6]], "day")
    monitor.run(TABLE[TABLE["day"] == DAYS[6]], "day", seen="skip")
    assert_same_steps(monitor, monitor_of(family(), alpha=0).run(TABLE, "day"))


def test_the_baseline_is_as_far_back_as_a_run_goes_and_that_is_said_once():
    without = TABLE[TABLE["day"] != DAYS[4]]
    monitor, same = (monitor_of(normal_family()).fit(without[:21], "day") for _ in range(2))
    with collected_warnings() as said:
        for end in (30, 60):
            monitor.run(with_typo(7)[:end], "day", seen="skip")
    assert [each[:29] for each in said] == [f"The rows of period 2024-01-0{n}" for n in (3, 5)]
    assert all("back to the end of the baseline, 2024-01-08" in each for each in said)
    assert_same_steps(monitor, same.run(TABLE[24:], "day"))


def test_a_revision_that_cannot_be_read_leaves_the_old_values():
    monitor = monitor_of(normal_family()).run(TABLE[:30], "day", seen="skip")
    with pytest.warns(klcp.MonitorWarning, match="2024-01-03 cannot be read any more.*infinity"):
        monitor.run(with_typo(7, np.inf), "day", seen="skip")
    assert_same_steps(monitor, monitor_of(normal_family()).run(TABLE, "day"))


def test_a_replay_that_fails_changes_nothing():
    monitor = monitor_of(normal_family()).run(TABLE[TABLE["day"] != DAYS[2]], "day", seen="skip")
    steps = monitor.steps
    with pytest.raises(klcp.DataError, match=r"period 2024-01-03.*infinity"):
        monitor.run(with_typo(7, np.inf), "day", seen="skip")
    assert monitor.steps == steps
    assert_same_steps(
        monitor.run(TABLE, "day", seen="skip"), monitor_of(normal_family()).run(TABLE, "day")
    )


def test_what_the_user_decided_keeps_its_dates_when_a_period_comes_late(rng):
    series = pd.Series(rng.normal(size=40), pd.date_range("2024", periods=40))
    series.iloc[20], days = 14.0, series.index

    def overruled(data):
        monitor = monitor_of(normal_family(), alpha=0.001).run(data[: days[20]], seen="skip")
        monitor.dismiss_change(outliers=[days[20]]).declare_change(days[30])
        return monitor.run(data, seen="skip")

    monitor, whole = overruled(series.drop(days[5])).run(series, seen="skip"), overruled(series)
    assert monitor.outliers == (days[20],) and starts(monitor) == [days[30]]
    assert monitor.posterior["mu"].mean() == pytest.approx(whole.posterior["mu"].mean())


def test_reports_that_another_model_made_stand(rng):
    values = shifted(rng, 9, 20, 30)
    monitor = monitor_of(normal_family(), alpha=0.001).run(values)
    other = monitor.with_model(families.NormalInverseGamma(0, 0.01, 3, 3))
    values[40] += 0.5
    other.run(values, seen="skip")
    assert other.change_points == monitor.change_points and not other.withdrawn
    assert other.to_inference_data().observed_data["y"].to_numpy().tolist() == values.tolist()
    assert other.posterior["mu"].mean() == pytest.approx(values[20:].mean(), abs=0.1)


def test_reports_that_always_come_late_are_replayed_from_a_state_that_was_kept(monkeypatch):
    def table(days):
        reported = np.r_[np.ones(days - 3), 0.99, 0.98, 0.97]
        return pd.Series(np.round(1000 * reported), pd.date_range("2025-01-01", periods=days))

    monitor = monitor_of(families.GammaPoisson(2, 0.002))
    for days in (20, 21):
        monitor.run(table(days), seen="skip")
    monkeypatch.delattr("pymc_klcp.running.corrections._again")
    for days in range(22, 30):
        monitor.run(table(days), seen="skip")
    assert_same_steps(monitor, monitor_of(families.GammaPoisson(2, 0.002)).run(table(29)))


def test_values_that_change_places_among_fixed_rows_are_a_revision(rng):
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mu", 0, 5, shape=2), 1, observed=np.zeros(2))
    values = rng.normal(size=(4, 2))
    monitor = monitor_of(model, alpha=0, draws=100).run(values, seen="skip")
    values[2] = values[2, ::-1]
    observed = monitor.run(values, seen="skip").to_inference_data().observed_data["y"]
    assert observed.to_numpy().tolist() == values.tolist()


def test_new_periods_with_no_dates_are_not_quietly_taken_for_corrections(rng):
    weeks = pd.DataFrame({"week": np.arange(55) % 52 + 1, "y": rng.normal(size=55)})
    monitor = monitor_of(normal_family(), alpha=0).run(weeks[:52], "week", seen="skip")
    with pytest.raises(klcp.DataError, match=r"period 1: .*come round again"):
        monitor.run(weeks[45:], "week", seen="skip")
    rare = np.isin(np.arange(31), [5, 15])
    monitor = monitor_of(families.BetaBernoulli(), alpha=0).run(rare[:30], seen="skip")
    with pytest.warns(klcp.MonitorWarning, match="no labels, and none is new"):
        monitor.run(rare[1:], seen="skip")
