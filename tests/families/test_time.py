"""Families that keep time: absent dates, and the series with no model."""

import numpy as np
import pandas as pd
import pytest

import pymc_klcp as klcp
from pymc_klcp.families import Autoregression, LinearTrend, TrendAndSeason

from ..helpers import assert_recovers, flat, monitor_of, starts

INDEXES = {
    "days": pd.date_range("2025-01-01", periods=90),
    "workdays": pd.bdate_range("2025-01-01", periods=90),
    "month ends": pd.date_range("2015-01-31", periods=90, freq="ME"),
    "quarters": pd.period_range("1990Q1", periods=90, freq="Q"),
    "summer time": pd.date_range("2025-03-01", periods=90, tz="Europe/Berlin"),
    "hours": pd.date_range("2025-01-01", periods=90, freq="h"),
    "text": pd.date_range("2025-01-01", periods=90).strftime("%Y-%m-%d"),
    "years": pd.Index(range(1900, 1990)),
}


@pytest.mark.parametrize("family", [LinearTrend, lambda: Autoregression(2)])
@pytest.mark.parametrize("index", INDEXES.values(), ids=INDEXES)
def test_absent_periods_count_as_missing_values_do(rng, family, index):
    series = pd.Series(np.linspace(-2, 2, 90) + rng.normal(0, 0.1, 90), index)
    gappy = series.drop(index[[20, *range(40, 63)]])
    absent, missing = (
        monitor_of(family(), alpha=0, lookback=1).run(each)
        for each in (gappy, gappy.reindex(index))
    )
    kls = [
        [step.kl for step in each.steps if step.label in gappy.index] for each in (absent, missing)
    ]
    assert kls[0] == pytest.approx(kls[1], nan_ok=True)


def test_uneven_dates_give_the_time_and_uneven_numbers_are_names(rng):
    days = np.append([0, 1, 2, 3], 3 + rng.exponential(2, 60).cumsum())
    values = 0.02 * days + rng.normal(0, 0.05, 64)
    dated = pd.Series(values, pd.Timestamp("2025-01-03") + pd.to_timedelta(days, "D"))
    assert_recovers(monitor_of(LinearTrend(), alpha=0).run(dated).posterior["slope"], 0.02)
    named = pd.Series(values, np.cumsum(np.resize([7, 100, 3], 64)))
    by_name, by_row = (monitor_of(LinearTrend(), alpha=0).run(each) for each in (named, values))
    assert by_name.posterior.equals(by_row.posterior)


def seasonal_series(rng, freq="MS", cycle=12, length=120):
    t = np.arange(length)
    values = 5 * np.sin(2 * np.pi * t / cycle + 1) + rng.normal(size=length) + 7 * (t >= 80)
    return pd.Series(values, pd.date_range("2000-01-01", periods=length, freq=freq))


def recipe(series, **family):
    return monitor_of(TrendAndSeason(**family), alpha=0.002, lookback=32, confirm=2).run(series)


@pytest.mark.parametrize(("freq", "cycle"), [("MS", 12), ("D", 7), ("h", 24), ("QS", 4)])
def test_the_season_is_read_from_the_dates_and_survives_a_step(rng, freq, cycle):
    series = seasonal_series(rng, freq, cycle)
    monitor = recipe(series)
    assert [(p.start, p.groups) for p in monitor.change_points] == [(series.index[80], ("level",))]
    expected = 7 + 5 * np.sin(2 * np.pi * 120 / cycle + 1)
    assert monitor.predict()["y"].mean() == pytest.approx(expected, abs=1)


def test_a_season_can_be_given_in_periods(rng):
    monitor = recipe(seasonal_series(rng, cycle=10).to_numpy(), season=10)
    assert starts(monitor) == [80]
    assert_recovers(monitor.posterior["season"].sel(term="sin 1/10"), 5 * np.cos(1))


@pytest.mark.parametrize(("factor", "offset"), [(1e-8, 0), (-3e6, 1e12), (1, 1e9)])
def test_units_do_not_matter(rng, factor, offset):
    series = seasonal_series(rng, length=90)
    plain, scaled = recipe(series), recipe(series * factor + offset)
    assert starts(scaled) == starts(plain) == [series.index[80]]
    kls = [[step.kl for step in each.steps] for each in (plain, scaled)]
    assert kls[1] == pytest.approx(kls[0], rel=1e-3, nan_ok=True)
    sigmas = [flat(each.posterior["sigma"]) for each in (plain, scaled)]
    assert sigmas[1] == pytest.approx(abs(factor) * sigmas[0], rel=1e-3)


def test_later_values_change_no_earlier_step_and_a_checkpoint_goes_on_alike(rng, tmp_path):
    series = seasonal_series(rng, length=90)
    series.iloc[[0, 30]] = np.nan
    whole, part = recipe(series), recipe(series[:81])
    assert list(part.steps) == list(whole.steps[:81])
    part.save(tmp_path / "run.nc")
    with pytest.raises(klcp.ModelError, match="different model"):
        klcp.SequentialKLMonitor.load(tmp_path / "run.nc", TrendAndSeason(noise_floor=0.1))
    resumed = klcp.SequentialKLMonitor.load(tmp_path / "run.nc", TrendAndSeason())
    assert list(resumed.run(series[81:]).steps) == list(whole.steps)


def test_the_first_values_only_set_the_scale(rng):
    monitor = recipe(rng.normal(size=5))
    assert np.isnan([step.p_value for step in monitor.steps]).all()
    with pytest.raises(klcp.ModelError, match="too few values"):
        monitor.predict()
    monitor.run(rng.normal(size=20))
    assert klcp.plot_monitor(monitor) and len(monitor.summary()) == 9


def test_it_takes_a_baseline_and_periods_of_several_values(rng):
    values = rng.normal(np.repeat([50, 56], [40, 5])[:, None], 2, (45, 6))
    monitor = monitor_of(TrendAndSeason(None), alpha=0.002).fit(values[:35]).run(values[35:])
    assert starts(monitor) == [40]


@pytest.mark.parametrize("options", [{"season": "weekly"}, {"season": 1}, {"noise_floor": -1}])
def test_bad_settings_are_refused(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        TrendAndSeason(**options)
