"""Levels that move over several periods: ramps, pulses, and the incidents that they make."""

import copy

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_klcp as klcp

from ..helpers import (
    as_rate,
    assert_rate,
    flat,
    monitor_of,
    normal_family,
    normal_model,
    shared,
    starts,
)

ALPHA = 0.002


def ramp(length, before=100, after=30):
    return np.clip((np.arange(before + length + after) - before + 1) / length, 0, 1)


def incidents(monitor, since=0):
    return {point.incident for point in monitor.change_points if point.detected_at >= since}


def test_a_ramp_is_one_incident_and_leaves_the_noise_alone(rng):
    rows = []
    for length, move in zip(rng.integers(3, 21, 60), rng.uniform(5, 25, 60), strict=True):
        monitor = monitor_of(normal_family(), alpha=ALPHA).run(rng.normal(move * ramp(length)))
        mu, sigma = (float(monitor.posterior[name].mean()) for name in ("mu", "sigma"))
        rows.append([abs(mu / move - 1) < 0.2, sigma < 1.4, len(incidents(monitor, 100)) == 1])
    for successes in np.transpose(rows):
        assert_rate(successes, 0.92)


@shared
def seasonal(is_count, season_sd):
    with pm.Model() as model:
        season = pm.Data("X", np.zeros((1, 4))) @ pm.Normal("season", 0, season_sd, shape=4)
        mean = pm.Normal("level", 6, 1.5) + season
        if is_count:
            spread = pm.Gamma("phi", 2, 0.01)
            pm.NegativeBinomial("y", mu=pm.math.exp(mean), alpha=spread, observed=[400])
        else:
            pm.Normal("y", mean, pm.HalfNormal("sigma", 0.3), observed=[6.0])
    return model


def seasonal_periods(rng, level, is_count):
    angles = np.outer(np.arange(len(level)) + rng.integers(365), [1, 2]) * 2 * np.pi / 365
    waves = np.hstack([np.sin(angles), np.cos(angles)])
    y = rng.normal(level + 0.05 * waves[:, 0], 0.05)
    y = rng.poisson(np.exp(y)) if is_count else y
    return [{"X": x[None], "y": value} for x, value in zip(waves, y, strict=True)]


@pytest.mark.parametrize("is_count", [False, True])
@pytest.mark.parametrize(("length", "season_sd"), [(5, 0.1), (16, 2.0)])
@pytest.mark.slow
@as_rate(3, 0.9)
def test_a_moving_level_is_put_down_to_neither_a_season_nor_the_noise(
    rng, is_count, length, season_sd
):
    level = 6 - 1.2 * ramp(length, 370)
    periods = seasonal_periods(rng, level, is_count)
    monitor = monitor_of(seasonal(is_count, season_sd), alpha=1e-3, draws=500).fit(periods[:366])
    for at in range(366, len(periods)):
        median = float(monitor.predict({"X": periods[at]["X"]})["y"].median())
        if monitor.change_points:  # no forecast goes back up, and none lags by over three periods
            assert (np.log(median) if is_count else median) < level[at - 3] + 0.25
        monitor.update(periods[at])
    assert {monitor.report(point)["groups"][0] for point in monitor.change_points} == {"level"}
    assert monitor.posterior["level"].mean() == pytest.approx(4.8, abs=0.1)
    assert np.abs(monitor.posterior["season"].mean(["chain", "draw"])).max() < 0.1
    assert len(incidents(monitor)) == 1


def test_while_a_level_moves_the_forecast_moves_on_with_it(rng):
    errors = []
    for values in rng.normal(40 * ramp(10, after=0), size=(20, 110)):
        monitor = monitor_of(normal_family(), alpha=ALPHA).run(values[:108])
        errors.append(float(monitor.predict()["y"].median()) - 36)
    assert np.mean(errors) == pytest.approx(0, abs=2)  # the last value would be off by 4


def test_while_the_cause_is_in_doubt_the_forecast_allows_for_each(rng):
    monitor = monitor_of(normal_family(), alpha=ALPHA, draws=4000).run([*rng.normal(size=100), 8])
    draws = flat(monitor.predict()["y"])
    assert np.median(draws) == pytest.approx(8, abs=1) and 0.02 < (draws < 2).mean() < 0.3
    band = monitor.run([8.0]).to_inference_data().predictions["y"].sel(statistic="2.5%")
    assert band[-1] < 2  # the plotted band is the same forecast


@pytest.mark.slow
def test_no_forecast_after_an_alarm_is_far_wilder_than_what_raised_it(rng):
    with pm.Model() as model:
        mean = pm.Normal("level", 0, 3) + pm.Data("X", np.zeros((1, 2))) @ pm.Normal(
            "coef", shape=2
        )
        sigma, nu = pm.HalfNormal("sigma"), pm.Gamma("nu", 2, 0.1)
        pm.StudentT("y", nu=nu, mu=mean, sigma=sigma, observed=[0.0])

    def period(step):
        row = rng.normal(size=(1, 2))
        return {"X": row, "y": rng.normal(row @ [0.3, 0.1] + step, 0.1)}

    fitted = monitor_of(model, drift=None).fit([period(0) for _ in range(64)])
    for step, length in zip(rng.uniform(0.4, 1.5, 60), rng.integers(1, 4, 60), strict=True):
        monitor = copy.deepcopy(fitted)
        for at in range(3):
            monitor.update(period(step * (at < length)))
            assert np.abs(monitor.predict({"X": np.zeros((1, 2))})["y"]).mean() < 5 * step


@pytest.mark.parametrize("length", [2, 6])
def test_a_pulse_ends_in_a_return_within_its_incident(rng, length):
    found = []
    for values in rng.normal(np.repeat([0, 8, 0], [60, length, 12]), size=(40, 72 + length)):
        points = monitor_of(normal_family(), alpha=ALPHA).run(values).change_points[-2:]
        found.append([(p.start, p.incident) for p in points] == [(60, 60), (60 + length, 60)])
    assert_rate(found, 0.9)


@as_rate(20, 0.8)
def test_the_end_of_a_spike_is_reported_once_it_is_clear(rng):
    values = np.r_[rng.normal(size=60), 12, rng.normal(size=12)]
    monitor = monitor_of(normal_family(), alpha=ALPHA).run(values)
    assert [(p.start, p.returns_to) for p in monitor.change_points] == [(60, None), (61, 0)]
    assert all(point.p_value <= ALPHA for point in monitor.change_points)
    assert monitor.posterior["sigma"].mean() < 1.3


@pytest.mark.parametrize("gap", [3, 5, 7])
def test_a_step_soon_after_a_spike_has_an_alarm_of_its_own(rng, gap):
    found, means = [], np.repeat([0, -14, 0, 7], [70, 1, gap - 1, 12])
    for values in rng.normal(means, size=(40, len(means))):
        found.append(70 + gap in starts(monitor_of(normal_family(), alpha=ALPHA).run(values)))
    assert_rate(found, 0.9)


def test_a_spike_is_over_once_the_old_regime_is_back(rng):
    values = np.r_[rng.normal(size=60), 15, rng.normal(size=30)]
    impact = monitor_of(normal_family(), alpha=1e-5).run(values).report()["impact"]["y"]
    assert impact["periods"] == 1 and impact["lower"] < 15 < impact["upper"]


@as_rate(20, 0.9)
def test_changes_far_apart_or_opposed_are_incidents_of_their_own(rng):
    levels = np.repeat([0, 10, 20, 5, 30], [20, 30, 10, 10, 5])
    monitor = monitor_of(normal_family(), alpha=1e-4).run(rng.normal(levels[:, None], 1, (75, 5)))
    assert (
        [point.incident for point in monitor.change_points] == starts(monitor) == [20, 50, 60, 70]
    )
    assert "incident" not in monitor.summary()


@pytest.mark.parametrize("transfer", [klcp.MomentMatch(groups="auto"), klcp.MomentMatch()])
@as_rate(6, 0.9)
def test_the_steps_of_one_fall_are_one_incident_wherever_it_is_shown(rng, transfer):
    days = pd.date_range("2024-01-01", periods=60)
    counts = pd.Series(rng.poisson(np.repeat([4000, 3000, 2000, 1000], [30, 7, 7, 16])), days)
    monitor = monitor_of(klcp.families.GammaPoisson(2, 1e-3), alpha=1e-4, transfer=transfer).run(
        counts
    )
    assert starts(monitor) == list(days[[30, 37, 44]]) and incidents(monitor, days[0]) == {days[30]}
    assert monitor.report()["incident"] == "2024-01-31"
    assert monitor.summary()["incident"].iloc[-1] == days[30]
    assert (monitor.to_inference_data().change_points["incident"] == days[30]).all()
    assert "3 changes in 1 incident" in repr(monitor) and "incident from" in monitor._repr_html_()
    assert "one incident" in klcp.plot_monitor(monitor).get_legend_handles_labels()[1]


@pytest.mark.parametrize("model", [normal_model, normal_family])
def test_all_that_shows_a_change_gives_the_present_view(rng, model):
    monitor = monitor_of(model(), alpha=3e-4).run([*rng.normal(size=100), 9, *rng.normal(0, 8, 40)])
    assert monitor.change_points[0].groups == ("mu",)
    assert monitor.report(0)["groups"] == ["sigma"] == list(monitor.what_changed().index[:1])
    assert "<td>sigma</td>" in monitor._repr_html_() and "<td>mu</td>" not in monitor._repr_html_()
    assert monitor.to_inference_data().change_points["groups"].item() == "sigma"


def test_an_old_regime_is_weighed_again(rng):
    """The level moves by a fifth of the new noise, which a few dozen periods cannot show."""
    named = []
    for values in np.hstack([rng.normal(size=(12, 2000)), rng.normal(1, 5, (12, 1500))]):
        monitor = monitor_of(normal_family(), alpha=1e-6, lookback=8).run(values)
        named.append(abs(float(monitor.posterior["mu"].mean()) - 1) < 0.4)
    assert_rate(named, 0.9)


@pytest.mark.slow
def test_a_bend_is_put_down_to_the_trend_of_a_model_that_has_one(rng):
    with pm.Model() as model:
        mean = pm.Normal("level", 0, 30) + pm.Normal("slope", 0, 1) * pm.Data("t", [0.0])
        pm.Normal("y", mean, pm.HalfNormal("sigma", 2), observed=[0.0])
    t = np.arange(170.0)
    table = pd.DataFrame({"t": t, "y": rng.normal(0.1 * t + 0.5 * np.maximum(t - 100, 0))})
    monitor = monitor_of(model, alpha=1e-3, null="model").fit(table[:95]).run(table[95:])
    assert monitor.posterior["slope"].mean() == pytest.approx(0.6, abs=0.05)
    assert len(incidents(monitor)) == 1


@pytest.mark.slow
def test_one_slope_is_named_alone_with_five_rows_a_period(rng):
    with pm.Model(coords={"term": ["intercept", "price", "promotion"]}) as model:
        mean = pm.Data("X", np.zeros((2, 3))) @ pm.Normal("b", 0, 2, dims="term")
        pm.Poisson("y", pm.math.exp(mean), observed=[0, 0], shape=mean.shape)
    named = []
    for design in rng.normal(size=(12, 22, 5, 3)):
        design[..., 0] = 1
        y = rng.poisson(
            np.exp(design @ [5, -0.2, 0.3] - 0.5 * design[..., 1] * (np.arange(22) > 19)[:, None])
        )
        periods = [{"X": x, "y": each} for x, each in zip(design, y, strict=True)]
        monitor = monitor_of(model, alpha=ALPHA, lookback=2, draws=300, null="model")
        named.append(
            monitor.fit(periods[:20]).run(periods[20:]).change_points[0].groups == ("b[price]",)
        )
    assert_rate(named, 0.9)


@pytest.mark.slow
@as_rate(4, 0.8)
def test_counts_that_fall_to_zero_and_come_back(rng):
    """Zeros put no floor under the level, and its width must not run away with them."""
    with pm.Model() as model:
        pm.Poisson("y", pm.math.exp(pm.Normal("level", 3, 2)), observed=[20])
    monitor = monitor_of(model, alpha=ALPHA).run(rng.poisson(np.repeat([20, 0, 20], [40, 8, 5])))
    assert [(p.start, p.returns_to) for p in monitor.change_points] == [(40, None), (48, 0)]


@pytest.mark.parametrize("size", [11, 20])
@pytest.mark.slow
def test_a_collapse_is_seen_at_once_under_heavy_tails(rng, size):
    with pm.Model() as model:
        level, sigma = pm.Normal("level", 0, 10), pm.HalfNormal("sigma", 2)
        pm.StudentT("y", nu=2.5, mu=level, sigma=sigma, observed=[0.0])
    noise = rng.standard_t(3, 303)
    for at in range(1, len(noise)):
        noise[at] += 0.4 * noise[at - 1]
    monitor = monitor_of(model, alpha=1 / 365).fit(noise[:300])
    assert monitor.run(noise[300:] - size * noise.std()).change_points


def test_a_sharp_return_is_dated_exactly_whatever_came_just_before_it():
    for odd in np.linspace(-2.5, 2.5, 11):
        values = np.repeat([5.0, -15, 5], [60, 10, 3]) + np.sin(2.4 * np.arange(73))
        values[69] = -15 + odd
        monitor = monitor_of(normal_family(), alpha=0.001).run(values)
        assert starts(monitor) == [60, 70] and monitor.change_points[1].returns_to == 0
