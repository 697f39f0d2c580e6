"""One calendar gives the gaps, the slots of seasons and the labels to come."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pymc_klcp as klcp
from pymc_klcp import families

from ..helpers import assert_moments, assert_recovers, examples, monitor_of


def hours(first, last, weekdays=7):
    def make(start, count, zone):
        every = pd.date_range(start, periods=5 * count, freq="h", tz=zone)
        is_open = (every.hour >= first) & (every.hour <= last) & (every.day_of_week < weekdays)
        return every[is_open][:count]

    return make


def by_offset(freq):
    return lambda start, count, zone: pd.date_range(start, periods=count, freq=freq, tz=zone)


def on_weekdays(mask):
    return by_offset(pd.offsets.CustomBusinessDay(weekmask=mask))


PLAIN = {
    f: by_offset(f) for f in ["15min", "h", "6h", "D", "2D", "W", "2W", "MS", "ME", "QS", "YE"]
}
PLAIN |= {f: by_offset(f) for f in ["BME", "BMS", "BQE", "SMS", "WOM-3FRI", "28D"]}
PLAIN["the 25th"] = lambda start, count, zone: (
    PLAIN["MS"](start, count, None) + pd.Timedelta(days=24)
).tz_localize(zone)
WITH_CLOSURES = {
    "workdays": by_offset("B"),
    "no Sundays": on_weekdays("1111110"),
    "no Mondays": on_weekdays("0111111"),
    "every other": on_weekdays("1010100"),
    "shop": hours(8, 17),
    "office": hours(9, 16, 5),
}
CALENDARS = PLAIN | WITH_CLOSURES
ZONES = ["Europe/Berlin", "Europe/London", "America/New_York", "Australia/Sydney", "Asia/Kolkata"]
STARTS = st.builds(
    lambda near, days: pd.Timestamp(near) - pd.Timedelta(days=days),
    st.sampled_from(["2024-03-10", "2024-03-31", "2024-04-07", "2024-10-27", "2024-11-03"]),
    st.integers(0, 40),
)


def gaps_of(index):
    monitor = monitor_of(families.LinearTrend(), alpha=0, lookback=1, draws=50)
    monitor.run(pd.Series(np.sin(np.arange(len(index))), index))
    return np.diff([record.period.time for record in monitor._run.history.records])


def counter(index):
    monitor = monitor_of(families.GammaPoisson(2, 1), alpha=0, lookback=1, draws=50)
    return monitor.run(pd.Series(3, index))


@examples(30)
@given(
    st.sampled_from(list(CALENDARS)),
    STARTS,
    st.sampled_from(ZONES),
    st.sets(st.integers(45, 110), max_size=3),
)
def test_local_time_and_utc_have_the_same_gaps_and_they_count_what_is_absent(
    name, start, zone, absent
):
    every = CALENDARS[name](start, 120, zone)
    kept = np.delete(np.arange(120), list(absent))
    local, utc = gaps_of(every[kept]), gaps_of(every[kept].tz_convert("UTC"))
    # An hour that is absent at either end of the night is taken for part of it.
    slack = int(name in ("shop", "office")) * bool(absent)
    assert local[40:] == pytest.approx(np.diff(kept)[40:], abs=slack)
    assert utc[40:] == pytest.approx(local[40:], abs=slack)
    if name in PLAIN:
        assert utc.tolist() == local.tolist() == np.diff(kept).tolist()


@examples(30)
@given(
    st.sampled_from(list(CALENDARS)), STARTS, st.sampled_from([None, *ZONES]), st.integers(45, 90)
)
def test_labels_go_on_as_the_calendar_does_and_keep_their_zone(name, start, zone, count):
    every = CALENDARS[name](start, count + 30, zone)
    monitor = counter(every[:40])
    early = monitor.to_inference_data().monitoring.indexes["period"]
    late = (
        monitor.run(pd.Series(3, every[40:count])).to_inference_data().monitoring.indexes["period"]
    )
    labels = late.append(monitor.forecast(periods=30).indexes["period"])
    assert early.equals(late[:40]) and labels.is_unique
    assert labels.floor("s").tolist() == every.tz_localize(None).tolist()


@pytest.mark.parametrize(
    "spell",
    [
        lambda days: days.strftime("%Y%m%d").astype(int),
        lambda days: days.as_unit("ms").asi8,
        lambda days: (days - pd.Timestamp("1899-12-30")).days,
        lambda days: days.to_period("D").start_time,
    ],
    ids=["compact", "epoch", "spreadsheet", "stamps"],
)
def test_dates_that_are_numbers_go_on_in_their_own_spelling(spell):
    labels = pd.Index(spell(pd.bdate_range(end="2024-03-06", periods=30)), name="date")
    assert (
        counter(labels[:24]).forecast(periods=6).indexes["period"].tolist() == labels[24:].tolist()
    )


def test_with_no_calendar_a_forecast_asks_for_the_dates_and_takes_them(rng):
    times = pd.Timestamp("2024") + pd.to_timedelta(rng.exponential(size=30).cumsum(), "D").round(
        "s"
    )
    monitor = counter(times[:25])
    with pytest.raises(klcp.DataError, match=r"no calendar.*periods=pd.date_range"):
        monitor.forecast(periods=5)
    for forecast in (monitor.forecast(periods=times[25:]), monitor.forecast(times[25:])):
        assert forecast.indexes["period"].tolist() == times[25:].tolist()
    with pytest.raises(klcp.DataError, match="not ahead"):
        monitor.forecast(periods=times[20:])


def test_a_line_stays_straight_when_weekly_data_turn_daily(rng):
    days = np.append(np.arange(0, 140, 7), np.arange(140, 240))
    series = pd.Series(
        rng.normal(days / 100, 0.02), pd.Timestamp("2024") + pd.to_timedelta(days, "D")
    )
    monitor = monitor_of(families.LinearTrend(kappa=(1e-4, 1e-4), beta=1e-4), alpha=0.001).run(
        series
    )
    assert not monitor.change_points
    assert_recovers(monitor.posterior["slope"], 0.07)
    assert monitor.forecast(periods=2).indexes["period"][1] == series.index[-1] + pd.Timedelta(
        days=2
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("index", "season", "effect"),
    [
        (
            PLAIN["h"]("2024-10-15", 400, "Europe/Berlin"),
            24,
            lambda t: (t.hour >= 8) & (t.hour < 17),
        ),
        (CALENDARS["shop"]("2024-03-01", 200, None), 24, lambda t: t.hour == 12),
        (CALENDARS["shop"]("2024-03-01", 200, None), 10, lambda t: t.hour == 12),
        (pd.bdate_range("2024", periods=120), 5, lambda t: t.day_of_week == 4),
        (PLAIN["the 25th"]("2010", 100, None), "auto", lambda t: t.month % 2),
        (PLAIN["MS"]("2010", 100, "Europe/London"), "auto", lambda t: t.month % 2),
        (
            pd.date_range("2024", periods=160).delete(np.r_[1:7, 8:14, 15:21]),
            "auto",
            lambda t: t.day_of_week > 4,
        ),
    ],
    ids=["clocks", "open hours", "open periods", "workdays", "the 25th", "zoned", "sparse start"],
)
def test_a_season_keeps_its_slots(rng, index, season, effect):
    truth = 100 + 20 * np.asarray(effect(index))
    monitor = monitor_of(families.TrendAndSeason(season), alpha=0, draws=200)
    monitor.run(pd.Series(rng.normal(truth), index)[:-24])
    forecast = monitor.forecast(periods=24)["y"].median(["chain", "draw"])
    assert forecast.to_numpy() == pytest.approx(truth[-24:], abs=5)


@pytest.mark.parametrize(("freq", "week"), [("W-SUN", 1), ("W-MON", 0)])
def test_a_weeks_label_covers_the_days_that_pandas_or_iso_give_it(rng, freq, week):
    weeks = pd.date_range("2024-01-01", periods=30, freq=freq)
    values = rng.normal(100, 1, 30) + 50 * (np.arange(30) == 20 + week)
    family = families.TrendAndSeason(holidays=[weeks[20] + pd.Timedelta(days=3)])
    monitor = monitor_of(family, alpha=0.001, confirm=1).run(pd.Series(values, weeks))
    assert not monitor.change_points and not monitor.outliers


def autoregression(rng):
    values = np.zeros(120)
    for at in range(1, 120):
        values[at] = 0.9 * values[at - 1] + rng.normal()
    series = pd.Series(values, pd.date_range("2024", periods=120))
    with pm.Model() as model:
        rho = pm.Normal("rho", 0, 1, shape=1)
        pm.AR("y", rho, 1, init_dist=pm.Normal.dist(0, 2), observed=values[:60])
    return series, model


def test_a_lag_does_not_reach_across_absent_dates(rng, tmp_path):
    series, model = autoregression(rng)
    series.iloc[80:] += 30 * 0.9 ** np.arange(40)
    monitor = monitor_of(model, alpha=0.001).fit(series[:60]).run(series[60:70])
    with pytest.warns(klcp.MonitorWarning, match="look back on a gap"):
        monitor.run(series[80:90]).save(tmp_path / "run.nc")
    monitor = klcp.SequentialKLMonitor.load(tmp_path / "run.nc", model).run(series[90:])
    pairs = pd.concat([series.shift(), series], axis=1).drop(series.index[70:81]).dropna()
    precision = 1 + (pairs[0] ** 2).sum()
    assert not monitor.change_points
    assert_moments(
        monitor.posterior["rho"], (pairs[0] * pairs[1]).sum() / precision, precision**-0.5
    )


@pytest.mark.parametrize("is_family", [False, True])
def test_a_forecast_for_later_dates_passes_through_those_between(rng, is_family):
    series, model = autoregression(rng)
    monitor = monitor_of(families.Autoregression() if is_family else model, alpha=0).fit(
        series[:60]
    )
    every, last = (monitor.forecast(periods=each)["y"] for each in (20, series.index[79:80]))
    assert_moments(last[..., 0], float(every[..., -1].mean()), float(every[..., -1].std()), 200)
    assert last.std() > 1.5 * every[..., 0].std()
