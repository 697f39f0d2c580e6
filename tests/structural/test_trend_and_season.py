import numpy as np
import pandas as pd
import pytest

import pymc_klcp as klcp
from pymc_klcp.families import TrendAndSeason

from ..helpers import as_rate, assert_recovers, flat, monitor_of, starts


def seasonal_series(rng, freq="MS", cycle=12, length=120):
    t = np.arange(length)
    values = 5 * np.sin(2 * np.pi * t / cycle + 1) + rng.normal(size=length) + 7 * (t >= 80)
    return pd.Series(values, pd.date_range("2000-01-01", periods=length, freq=freq))


def recipe(series, **family):
    return monitor_of(TrendAndSeason(**family), alpha=0.002).run(series)


@pytest.mark.parametrize(("freq", "cycle"), [("MS", 12), ("D", 7), ("h", 24), ("QS", 4)])
def test_the_season_is_read_from_the_dates_and_survives_a_step(rng, freq, cycle):
    series = seasonal_series(rng, freq, cycle)
    monitor = recipe(series)
    assert [(p.start, p.groups) for p in monitor.change_points] == [(series.index[80], ("level",))]
    expected = 7 + 5 * np.sin(2 * np.pi * 120 / cycle + 1)
    assert monitor.predict()["y"].mean() == pytest.approx(expected, abs=1)


@as_rate(5, 0.8)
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
    sigmas = [flat(each.posterior["sigma"]).mean() for each in (plain, scaled)]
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


@as_rate(5, 0.8)
def test_it_takes_a_baseline_and_periods_of_several_values(rng):
    values = rng.normal(np.repeat([50, 56], [40, 5])[:, None], 2, (45, 6))
    monitor = monitor_of(TrendAndSeason(None), alpha=0.002).fit(values[:35]).run(values[35:])
    assert starts(monitor) == [40]


@pytest.mark.parametrize("options", [{"season": "weekly"}, {"season": 1}, {"noise_floor": -1}])
def test_bad_settings_are_refused(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        TrendAndSeason(**options)


def days(values, freq="D"):
    return pd.Series(values, pd.date_range("2023-01-02", periods=len(values), freq=freq))


def positions(monitor, series):
    return [series.index.get_loc(start) for start in starts(monitor)]


@as_rate(5, 0.8)
def test_a_spike_is_no_change_and_neither_it_nor_a_step_blinds_the_monitor(rng):
    y = rng.normal(np.repeat([500, 100, 108], [60, 80, 20]))
    y[30] = 1e5
    assert starts(recipe(y)) == [60, 140]
    monitor = monitor_of(TrendAndSeason(), alpha=0.002, confirm=2).run(y)
    assert starts(monitor) == [60, 140] and monitor.outliers == (30,)


@pytest.mark.parametrize("at", [7, 9, 14])
@as_rate(6, 0.9)
def test_a_large_step_is_found_in_a_short_series(rng, at):
    assert starts(recipe(rng.normal(20.0 * (np.arange(at + 5) >= at)))) == [at]


SEASONS = {
    "business days": ("B", 120, lambda t: np.array([20, 5, 0, 0, -15])[t.day_of_week]),
    "five minutes": ("5min", 700, lambda t: 15 * np.sin((t.hour + t.minute / 60) / 24 * 2 * np.pi)),
    "a nightly job": ("h", 150, lambda t: 400 * (t.hour == 3)),
    "hour of week": ("h", 450, lambda t: 20 * ((t.hour > 8) & (t.hour < 18) & (t.day_of_week < 5))),
    "day of month": ("D", 230, lambda t: 20 * (t.day <= 3)),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SEASONS)
def test_a_season_is_learned_and_a_step_within_it_is_found(rng, name):
    freq, length, pattern = SEASONS[name]
    series = days(rng.normal(size=length + 8), freq)
    series += np.asarray(pattern(series.index)) + 9 * (np.arange(length + 8) >= length)
    # A month's pattern is only known once it has come twice.
    known = 65 * (name == "day of month")
    found = [at for at in positions(recipe(series), series) if at >= known]
    assert found[-1] == length and len(found) <= 2


KINDS = {
    "zeros, then many": lambda rng, after: rng.poisson(40 * after),
    "rare counts": lambda rng, after: rng.poisson(0.1 + 6 * after),
    "a share at 100%": lambda rng, after: 100 - rng.binomial(500, 0.0004 + 0.02 * after) / 5,
    "coarse ticks": lambda rng, after: 15.6 * np.round(rng.normal(3.08 + 3 * after, 0.22)),
    "growth": lambda rng, after: 1.02 ** np.arange(len(after)) * rng.lognormal(0.3 * after, 0.03),
}


@pytest.mark.parametrize("name", KINDS)
def test_each_kind_of_value_is_quiet_until_its_step(rng, name):
    found = starts(recipe(KINDS[name](rng, np.arange(130) >= 120).astype(float)))
    assert found[-1] == 120 and len(found) <= 2


def test_growth_is_followed_on_the_log_scale_and_reported_in_the_series_units(rng):
    y = 100 * 1.02 ** np.arange(150) * rng.lognormal(0, 0.03, 150)
    for scale in ("auto", "log"):
        monitor = monitor_of(TrendAndSeason(scale=scale), alpha=0).run(y)
        assert_recovers(monitor.posterior["level"], 100 * 1.02**149)
        assert monitor.posterior["slope"].mean() == pytest.approx(2 * 1.02**149, rel=0.15)
        assert np.log(monitor.predict()["y"]).std() == pytest.approx(0.03, rel=0.35)
    with pytest.raises(klcp.DataError, match=r"period 0: .* no log"):
        recipe([-1.0], scale="log")


def test_holidays_are_not_tested_and_are_predicted_from_earlier_ones(rng):
    series = days(rng.normal(50, 1, 90))
    holidays = [*series.index[[20, 21, 22, 60, 61]], "2023-04-02"]
    series[holidays[:-1]] -= 30
    monitor = recipe(series, holidays=holidays)
    assert not starts(monitor) and starts(recipe(series))
    assert monitor.predict()["y"].median() == pytest.approx(20, abs=3)
    with pytest.raises(klcp.DataError, match="labelled by dates"):
        recipe(series.to_numpy(), holidays=holidays)
    with pytest.raises(ValueError, match="must be dates"):
        TrendAndSeason(holidays=[3])


def test_its_predictions_hold_the_data(rng):
    series = seasonal_series(rng, "D", 7, 400) + rng.normal(0, 0.2, 400).cumsum()
    pit = recipe(series).to_inference_data().monitoring["pit"][30:]
    assert 0.84 < ((pit > 0.05) & (pit < 0.95)).mean() < 0.96


def test_it_can_be_overruled_at_any_time_simulated_and_asked_for_its_rates(rng):
    y = rng.normal(np.repeat([10, 30], [40, 20]))
    monitor = recipe(y[:4]).declare_change().run(y[4:])
    assert starts(monitor) == [4, 40] and monitor.report()["groups"] == ["level"]
    assert starts(monitor.dismiss_change().declare_change(41)) == [4, 41]
    assert_recovers(monitor.posterior["level"], 30)
    assert monitor.misfit()["factor"]["drift of level"] < 1
    result = klcp.simulate_alarms(monitor, shift={"level": 12}, streams=3, periods=15)
    assert result["detected"] == 1
