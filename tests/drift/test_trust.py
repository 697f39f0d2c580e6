"""What holds a normal filter where the model would be: its prior, its fit, and bounded steps."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pymc_klcp as klcp
from pymc_klcp.drift import first_state

from ..helpers import (
    as_rate,
    assert_recovers,
    flat,
    monitor_of,
    normal_family,
    normal_model,
    shared,
    starts,
)

pytestmark = pytest.mark.filterwarnings("ignore::pymc_klcp.MonitorWarning")


@pytest.mark.slow
@pytest.mark.parametrize("is_centred", [True, False])
def test_correlated_slopes_that_stand_still_stay_at_the_sampled_fit(rng, is_centred):
    shop, x = rng.integers(8, size=1200), rng.normal(size=1200)
    truth = rng.multivariate_normal([2, 0.5], [[0.3, 0.1], [0.1, 0.1]], 8)
    table = pd.DataFrame({"day": np.arange(1200) // 40, "shop": shop, "x": x})
    table["y"] = rng.normal(truth[shop, 0] + truth[shop, 1] * x, 0.6)
    with pm.Model() as model:
        root = pm.LKJCholeskyCov("root", n=2, eta=2, sd_dist=pm.HalfNormal.dist(1, shape=2))[0]
        centre, at = pm.Normal("centre", 0, 5, shape=2), pm.Data("shop", shop[:40])
        if is_centred:
            own = pm.MvNormal("own", centre, chol=root, shape=(8, 2))
        else:
            own = pm.Deterministic("own", centre + pm.Normal("z", shape=(8, 2)) @ root.T)
        mean = own[at, 0] + own[at, 1] * pm.Data("x", x[:40])
        pm.Normal("y", mean, pm.HalfNormal("sigma", 1), observed=table["y"][:40])
    monitor = monitor_of(model, drift="always", alpha=0, draws=400)
    monitor.fit(table[:960], by="day")
    for day, rows in table[960:].groupby("day"):
        monitor.update(rows, day)
        assert float(monitor.posterior["sigma"].mean()) == pytest.approx(0.6, rel=0.1)
    assert_recovers(monitor.posterior["own"], truth)


def test_filters_that_go_wrong_in_a_baseline_start_again_from_its_fit(rng, monkeypatch):
    monkeypatch.setattr(
        first_state, "normal_prior", lambda *_: (np.array([500.0, 6.0]), 1e-6 * np.eye(2))
    )
    y = rng.normal(3, 1, (60, 4))
    posterior = monitor_of(normal_model(), drift="always").fit(y).posterior
    assert float(posterior["mu"].mean()) == pytest.approx(y.mean(), abs=0.05)
    assert float(posterior["sigma"].mean()) == pytest.approx(y.std(), rel=0.05)


def test_filters_that_go_wrong_later_start_again_too(rng):
    monitor = monitor_of(normal_model(), drift="always", alpha=0).fit(rng.normal(3, 1, (70, 4)))
    monitor._run.state.regime.posterior.filter_state.bank.means[:, :2] = [3, 9]
    monitor.run(rng.normal(3, 1, (8, 4)))
    assert float(monitor.posterior["sigma"].mean()) == pytest.approx(1, rel=0.2)


def panel(rng, months, step=0.0):
    """Eight cities that wander together, with next to no noise beyond Poisson's."""
    time, city = np.arange(months).repeat(8), np.tile(np.arange(8), months)
    shared_part = rng.normal(0, 0.02, months).cumsum() + rng.normal(0, 0.03, months)
    level = np.linspace(5, 9, 8)[city] + (shared_part + step * (np.arange(months) >= 52))[time]
    y = rng.poisson(np.exp(level + 0.2 * np.sin(time * np.pi / 6)))
    return pd.DataFrame({"time": time, "city": city, "month": time % 12, "y": y})


@shared
def panel_model(season):
    with pm.Model() as model:
        if season == "zero sum":
            effects = pm.ZeroSumNormal("season", 0.3, shape=12)
        else:
            effects = (own := pm.Normal("season", 0, 0.3, shape=12)) - own.mean()
        mean = pm.Normal("level", 7, 2, shape=8)[pm.Data("city", np.arange(8))]
        mean += effects[pm.Data("month", np.zeros(8, int))]
        shape = pm.Gamma("alpha", 2, 0.02)
        pm.NegativeBinomial("y", mu=pm.math.exp(mean), alpha=shape, observed=np.ones(8, int))
    return model


def test_a_shape_that_the_data_leave_open_stays_where_its_prior_has_mass(rng):
    monitor = monitor_of(panel_model("zero sum"), drift="always", alpha=0, draws=400)
    table = panel(rng, 70)
    monitor.fit(table[:320], by="time").run(table[320:], by="time")
    assert stats.gamma.sf(monitor.posterior["alpha"].median(), 2, scale=50) > 1e-10


@pytest.mark.slow
@as_rate(3, 0.9)
def test_data_that_insist_take_a_shape_past_its_prior_in_one_incident(rng):
    with pm.Model() as model:
        mean, shape = pm.math.exp(pm.Normal("level", 8, 2)), pm.Gamma("alpha", 2, 0.02)
        pm.NegativeBinomial("y", mu=mean, alpha=shape, observed=np.ones(20, int))
    y = np.r_[rng.negative_binomial(30, 30 / 8030, (30, 20)), rng.poisson(8000, (20, 20))]
    monitor = monitor_of(model, drift="always", alpha=0.002, draws=300).fit(y[:28]).run(y[28:])
    assert 1 <= len(monitor.change_points) <= 2 and monitor.posterior["alpha"].median() > 8000


@pytest.mark.slow
@pytest.mark.parametrize("season", ["zero sum", "centred by hand"])
@as_rate(4, 0.9)
def test_a_step_that_all_groups_share_is_put_down_to_their_level(rng, season):
    table = panel(rng, 55, 0.35)
    monitor = monitor_of(panel_model(season), drift="always", alpha=0.005, draws=400)
    monitor.fit(table[:400], by="time").run(table[400:], by="time")
    assert starts(monitor) == [52] and monitor.report()["groups"] == ["level"]
    effects = flat(monitor.posterior["season"]).mean(axis=0)
    assert effects - effects.mean() == pytest.approx(
        0.2 * np.sin(np.arange(12) * np.pi / 6), abs=0.1
    )


@pytest.mark.slow
@pytest.mark.parametrize(("zeros", "may_alarm"), [(1, False), (6, True)])
def test_values_of_exactly_zero_have_a_bounded_pull_on_a_log_volatility(rng, zeros, may_alarm):
    y = rng.normal(0, 0.01, 70)
    with pm.Model() as model:
        path = pm.GaussianRandomWalk("log_sd", sigma=0.05, init_dist=pm.Normal.dist(0, 9), shape=70)
        pm.Normal("y", 0, pm.math.exp(path), observed=y)
    monitor = monitor_of(model, draws=300).fit(y).run(np.zeros(zeros))
    assert may_alarm or not monitor.change_points
    assert float(monitor.posterior["log_sd"].mean()) > np.log(0.01) - 3 * zeros


@pytest.mark.slow
@as_rate(3, 0.9)
def test_a_crash_leaves_a_student_ts_freedom_and_its_forecasts_in_bounds(rng):
    y = 0.01 * np.r_[rng.standard_t(6, 200), -20, rng.standard_t(6, 6)]
    with pm.Model() as model:
        scale = pm.HalfNormal("sigma", 0.02)
        pm.StudentT("y", nu=pm.Exponential("nu", 0.1), mu=0, sigma=scale, observed=[0.0])
    monitor = monitor_of(model, draws=400).fit(y[:200])
    for value in y[200:]:
        monitor.update(value)
        assert 0.5 < monitor.posterior["nu"].median() < 200
        assert np.abs(monitor.predict()["y"]).quantile(0.95) < 10


@pytest.mark.parametrize("drift", [None, "auto"])
def test_no_forecast_overflows_however_far_it_looks(rng, drift):
    y = 1.6 ** np.arange(40) * rng.lognormal(0, 0.01, 40) / 1e4
    monitor = monitor_of(klcp.families.Autoregression(), alpha=0, draws=100, drift=drift).run(y)
    assert np.isfinite(monitor.forecast(periods=1600)["y"]).all()


def test_a_rate_that_a_normal_can_take_below_zero_is_still_predicted(rng):
    with pm.Model() as model:
        pm.Poisson("y", pm.Normal("rate", 5, 2), observed=[1])
    y = rng.poisson(6, 60)
    monitor = monitor_of(model, drift={"rate": 0.3}, alpha=0.001, draws=400).fit(y[:40]).run(y[40:])
    draws = monitor.forecast(periods=200)["y"]  # by then one path in twelve has crossed
    assert draws.min() == 0 and float(draws.mean()) == pytest.approx(6, abs=2.5)


def test_a_bound_is_refused_with_drift_as_the_monitor_is_built():
    with pm.Model() as support:
        pm.Pareto("y", 3, pm.LogNormal("least"), observed=[9.0])
    with pm.Model() as untransformed:
        pm.Normal("y", 0, pm.HalfNormal("sigma", default_transform=None), observed=[0.0])
    for model, message in [(support, "'least'.* bound"), (untransformed, "'sigma'.* transform")]:
        with pytest.raises(klcp.ModelError, match=message):
            monitor_of(model, drift="always")


@pytest.mark.parametrize("rows", [1, 4])
def test_both_tails_keep_to_their_level(rng, rows):
    options = {"alpha": 0, "tail": "both", "lookback": 1, "null": "model", "drift": {"mu": 0.3}}
    y = rng.normal(rng.normal(0, 0.3, (400, 1)).cumsum(axis=0), 1, (400, rows))
    p_values = [step.p_value for step in monitor_of(normal_family(), **options).run(y).steps[20:]]
    least, most = stats.binom.ppf([0.001, 0.999], len(p_values), [0.05, 0.1])
    assert min(p_values) > 1e-5 and least <= np.less(p_values, 0.1).sum() <= most


def test_alpha_zero_reports_nothing_however_far_drift_leaves_a_rope(rng):
    monitor = monitor_of(normal_family(), alpha=0, drift={"mu": 3}, rope={"mu": 1})
    assert not monitor.run(rng.normal(np.r_[np.zeros(20), 5 * np.arange(30)])).change_points


@pytest.mark.slow
def test_an_offset_changes_nothing_on_a_latent_path(rng):
    y = rng.normal(rng.normal(0, 0.3, 60).cumsum() + 9 * (np.arange(60) >= 50))
    results = []
    for offset in (0, 1e9):
        with pm.Model() as model:
            first = pm.Normal.dist(offset, 20)
            level = pm.GaussianRandomWalk(
                "level", 0, pm.HalfNormal("step"), init_dist=first, shape=40
            )
            pm.Normal("y", level, pm.HalfNormal("sigma", 3), observed=offset + y[:40])
        monitor = (
            monitor_of(model, alpha=0.002, draws=300).fit(offset + y[:40]).run(offset + y[40:])
        )
        means = monitor.posterior.mean()
        results.append([float(means["level"]) - offset, float(means["sigma"])])
    assert results[1] == pytest.approx(results[0], abs=0.3)


@pytest.mark.slow
def test_dozens_of_levels_that_stand_still_raise_no_alarm_about_their_noise(rng):
    with pm.Model() as model:
        level = pm.Normal("level", 0, 2, shape=40)
        pm.Normal("y", level, pm.HalfNormal("sigma"), observed=np.zeros(40))
    y = rng.normal(rng.normal(size=40), 0.5, (54, 40))
    monitor = monitor_of(model, drift="always", alpha=0, draws=300).fit(y[:30]).run(y[30:])
    assert min(step.p_value for step in monitor.steps[30:]) > 1e-4
