"""Seasons and holidays are states: unknown until seen, and free to change."""

import copy

import numpy as np
import pandas as pd
import pytest

import pymc_klcp as klcp
from pymc_klcp.families import TrendAndSeason

from ..helpers import as_rate, assert_rate, monitor_of, starts
from .test_trend_and_season import recipe


def medians(monitor, count):
    return monitor.forecast(periods=count)["y"].median(["chain", "draw"]).to_numpy().ravel()


@pytest.mark.parametrize("freq", ["D", "4h"])
def test_a_slot_that_was_never_seen_raises_no_alarm_whichever_day_comes_first(rng, freq):
    quiet = []
    for first in pd.date_range("2024-01-01", periods=7):
        times = pd.date_range(first, first + pd.Timedelta(days=16), freq=freq)
        y = rng.normal(np.where(times.day_of_week > 4, 30, 90) + 20 * (times.hour > 7), 2)
        quiet.append(not starts(recipe(pd.Series(y, times))))
    assert_rate(quiet, 0.9)


def test_it_is_predicted_widely_and_then_from_its_own_past(rng):
    times = pd.date_range("2024-01-02", periods=72, freq="h")
    y = pd.Series(rng.normal(50 * (times.hour == 15)), times)
    unseen, seen = (recipe(y[:count]).predict()["y"] for count in (15, 63))
    assert unseen.std() > 3 and seen.std() < 2.5
    assert seen.mean() == pytest.approx(50, abs=3)


PATTERNS = {
    "one day": [0, 0, 12, 0, 0, 0, 0],
    "two days trade": [0, 0, 0, 15, -15, 0, 0],
    "weekends close": [0, 0, 0, 0, 0, -30, -30],
    "every day": [8, -6, 3, -9, 7, 5, -8],
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*Unless it changes that often")
@pytest.mark.parametrize("name", PATTERNS)
@as_rate(3, 0.85)
def test_a_new_pattern_is_named_and_learned(rng, name):
    times, pattern = pd.date_range("2024-01-01", periods=7 * 22), np.array(PATTERNS[name])
    y = rng.normal(40 + pattern[times.day_of_week] * (times >= times[7 * 12]))
    monitor = recipe(pd.Series(y, times))
    assert monitor.report()["groups"] == ["season"]
    assert monitor.change_points[-1].detected_at < times[-21]
    assert medians(monitor, 7) == pytest.approx(40 + pattern, abs=2.5)


@pytest.mark.slow
@as_rate(3, 0.85)
def test_a_slump_leaves_the_year_as_it_was(rng):
    times = pd.date_range("2015-01-01", periods=72 + 12, freq="MS")
    usual = 200 + 30 * np.sin(times.month.to_numpy() * np.pi / 6) + 25 * (times.month == 12)
    y = pd.Series(rng.normal(usual - 120 * ((times >= "2019-04") & (times < "2019-09")), 4), times)
    assert np.abs(medians(recipe(y[:72]), 12) - usual[72:]).mean() < 4


@pytest.mark.slow
@pytest.mark.parametrize("size", [6, -1e4])
def test_a_lone_spike_adds_few_alarms_even_at_a_loose_alpha(rng, size):
    y, quiet = rng.normal(size=240), []
    monitor = monitor_of(TrendAndSeason(), alpha=0.01).run(y[:60])
    for rest in y[60:].reshape(-1, 6):
        spiked = copy.deepcopy(monitor).run(rest + size * (np.arange(6) == 0))
        quiet.append(len(spiked.change_points) <= len(monitor.run(rest).change_points))
    assert_rate(quiet, 0.92)


def _with_holidays(rng, holidays, end):
    times = pd.date_range("2021-10-01", end)
    y = pd.Series(rng.normal(np.where(times.day_of_week > 4, 60, 100), 2), times)
    for date, value in holidays.items():
        y[y.index == date] = rng.normal(value, 2)
    return y


def test_a_holiday_has_its_own_past_and_an_unknown_one_is_wide(rng):
    values = {"2021-11-11": 180, "2021-12-25": 10, "2022-01-01": 20, "2022-11-11": 180}
    family = TrendAndSeason(holidays=[*values, "2022-11-14"])
    monitor = monitor_of(family).fit(_with_holidays(rng, values, "2022-11-10"))
    draws = monitor.forecast(periods=5)["y"]
    known, _, _, unknown, ordinary = draws.std(["chain", "draw"]).to_numpy().ravel()
    assert medians(monitor, 5)[[0, 4]] == pytest.approx([180, 100], abs=10)
    assert ordinary < 3 and known < 20 and unknown > 40
    steps = monitor.run(pd.Series([400.0, 60], pd.date_range("2022-11-11", periods=2))).steps
    assert np.isnan(steps[-2].p_value) and steps[-1].p_value > 0.01 and not starts(monitor)


def test_a_holiday_that_moves_is_known_by_its_name(rng):
    names = {"2021-11-25": "feast", "2021-12-27": "closed", "2022-11-24": "feast"}
    y = _with_holidays(rng, {"2021-11-25": 200, "2021-12-27": 5}, "2022-11-23")
    monitor = monitor_of(TrendAndSeason(holidays=names)).fit(y)
    assert medians(monitor, 1) == pytest.approx(200, abs=10)


@pytest.mark.slow
def test_the_hours_of_a_holiday_are_predicted_from_earlier_ones(rng, tmp_path):
    times = pd.date_range("2024-03-04", "2024-04-02 23:00", freq="h")
    closed = pd.to_datetime(["2024-03-13", "2024-03-21", "2024-03-26", "2024-04-03"])
    is_open = (times.hour > 8) & (times.hour < 18) & ~times.normalize().isin(closed)
    y = pd.Series(rng.normal(20 + 60 * is_open, 2), times)
    monitor_of(TrendAndSeason(holidays=closed[:3])).fit(y).save(tmp_path / "run.nc")
    monitor = klcp.SequentialKLMonitor.load(tmp_path / "run.nc", TrendAndSeason(holidays=closed))
    assert medians(monitor, 24) == pytest.approx(20, abs=15)
