import bambi as bmb
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats
from scipy.special import logsumexp

import pymc_klcp as klcp

from ..helpers import (
    assert_moments,
    assert_on_grid,
    assert_recovers,
    flat,
    monitor_of,
    reference_fit,
    starts,
)
from .references import kalman

START = {"init_dist": pm.Normal.dist(0, 2)}


def normals(name, length, sd=1.0):
    return pm.Normal(name, 0, sd, shape=length)


def start():
    return pm.Normal("start", 0, 2, shape=1)


# Each is the same walk, whose first value has a standard deviation of 2.
WALKS = {
    "random walk": lambda step, n: pm.GaussianRandomWalk("level", 0, step, shape=n, **START),
    "autoregression": lambda step, n: pm.AR("level", [1.0], step, shape=n, **START),
    "centred": lambda step, n: pm.Deterministic(
        "level", pt.concatenate([start(), normals("z", n - 1, step)]).cumsum()
    ),
    "pinned": lambda step, n: pm.Deterministic(
        "level", start() + step * pt.set_subtensor(normals("z", n)[0], 0).cumsum()
    ),
    "not centred": lambda step, n: pm.Deterministic(
        "level", start() + step * pt.concatenate([[0], normals("z", n - 1).cumsum()])
    ),
}


def table_of(rng, periods=80, rows=1):
    t = np.repeat(np.arange(periods), rows)
    level = np.cumsum(rng.normal(0, 0.3, periods))[t]
    return pd.DataFrame({"t": t, "level": level, "y": rng.normal(level, 0.5)})


def model_of(table, walk="random walk", is_indexed=False):
    with pm.Model() as model:
        length = int(table["t"].max()) + 1 if is_indexed else len(table)
        level = WALKS[walk](pm.HalfNormal("step", 0.5), length)
        pm.Normal(
            "y", level[table["t"].to_numpy()] if is_indexed else level, 0.5, observed=table["y"]
        )
    return model


def assert_exact(posterior, y, noise):
    """By quadrature over the step, with a Kalman filter at each node."""
    steps = np.linspace(0.005, 1.2, 120)
    fits = [kalman(y, np.ones((len(y), 1)), [step], noise, [2]) for step in steps]
    means, sds, logs = (np.ravel(each) for each in zip(*fits, strict=True))
    weights = np.exp(logs - 2 * steps**2 - logs.max())
    for name, values, within in [("step", steps, 0), ("level", means, sds)]:
        mean = np.average(values, weights=weights)
        variance = np.average((values - mean) ** 2 + within**2, weights=weights)
        assert_moments(posterior[name], mean, np.sqrt(variance))


@pytest.mark.parametrize("walk", WALKS)
@pytest.mark.parametrize("rows", [1, 3])
def test_every_spelling_of_a_walk_has_the_exact_posterior(rng, walk, rows):
    table = table_of(rng, rows=rows)
    history = table[table["t"] < 50]
    monitor = monitor_of(model_of(history, walk, rows > 1), alpha=0).fit(history, by="t")
    monitor.run(table[table["t"] >= 50], by="t")
    assert_exact(monitor.posterior, table.groupby("t")["y"].mean(), 0.5 / np.sqrt(rows))


@pytest.mark.parametrize("is_function", [False, True])
def test_each_row_is_a_step_with_no_baseline_and_across_periods(rng, is_function):
    table = table_of(rng).assign(week=lambda rows: rows["t"] // 5)
    monitor = monitor_of(model_of if is_function else model_of(table[:20]), alpha=0)
    assert_exact(monitor.run(table, by="week").posterior, table["y"], 0.5)
    spreads = flat(monitor.predict(table[:5])["y"]).var(axis=0)
    assert spreads[4] - spreads[0] == pytest.approx(4 * 0.3**2, rel=0.6)


@pytest.mark.slow
def test_a_grid_that_moves_stays_near_the_exact_posterior_in_a_long_run(rng, monkeypatch):
    monkeypatch.setattr("pymc_klcp.drift.posterior._MOST_INSTANTS", 8)
    table = table_of(rng, 600)
    monitor = monitor_of(model_of(table[:10]), alpha=0).fit(table[:10]).run(table[10:])
    assert_exact(monitor.posterior, table["y"], 0.5)


def _counts(table):
    level = pm.Normal("level", 0, 2)
    path = pm.AR(
        "path",
        pm.Normal("rho", 0.5, 0.2, shape=1),
        pm.HalfNormal("step", 0.5),
        shape=len(table),
        **START,
    )
    pm.Poisson("y", pm.math.exp(level + path), observed=table["y"])


def _slope(table):
    x = pm.Data("x", table["x"].to_numpy())
    path = pm.GaussianRandomWalk("path", 0, pm.HalfNormal("step", 0.5), shape=len(table), **START)
    pm.Binomial("y", n=20, logit_p=pm.Normal("level") + path * x, observed=table["y"])


def _volatility(table):
    path = pm.GaussianRandomWalk("path", 0, pm.HalfNormal("step", 0.3), shape=len(table), **START)
    pm.Normal("y", pm.Normal("level", 0, 3), pm.math.exp(path), observed=table["y"])


@pytest.mark.slow
@pytest.mark.parametrize("build", [_counts, _slope, _volatility])
def test_other_paths_agree_with_pm_sample(rng, build):
    table = table_of(rng, 60).assign(x=rng.normal(size=60))
    if build is _counts:
        table["y"] = rng.poisson(5 * np.exp(table["level"] / 2))
    if build is _slope:
        table["y"] = rng.binomial(20, 1 / (1 + np.exp(-table["level"] * table["x"])))
    if build is _volatility:
        table["y"] = rng.normal(1, np.exp(table["level"]))
    with pm.Model() as whole:
        build(table)
    with pm.Model() as model:
        build(table[:40])
    ours = monitor_of(model, alpha=0).fit(table[:40]).run(table[40:]).posterior
    reference = reference_fit(whole, 2000).posterior
    for name in ("path", "step", "level"):
        draws = flat(reference[name])
        own, draws = flat(ours[name]), draws[:, -1] if name == "path" else draws
        assert own.mean() == pytest.approx(draws.mean(), abs=0.35 * draws.std()), name
        assert abs(np.log(own.std() / draws.std())) < np.log(1.35), name


@pytest.mark.parametrize(
    "first", [pm.StudentT.dist(3, sigma=0.1), pm.Cauchy.dist(0, 0.1), pm.Laplace.dist(0, 0.3)]
)
def test_a_start_with_heavy_tails_gives_way_to_the_data(rng, first):
    """By quadrature over the step and the first value."""
    y = 10 + table_of(rng, 30)["y"].to_numpy()
    with pm.Model() as model:
        step = pm.HalfNormal("step", 0.5)
        level = pm.GaussianRandomWalk("level", 0, step, init_dist=first, shape=30)
        pm.Normal("y", level, 0.5, observed=y)
    steps, firsts = np.linspace(0.005, 2.5, 200), np.linspace(-2, 14, 800)
    shared = np.minimum.outer(np.arange(30), np.arange(30))
    noises = [stats.multivariate_normal(cov=s**2 * shared + np.eye(30) / 4) for s in steps]
    logs = np.array([noise.logpdf(y - firsts[:, None]) for noise in noises])
    logs += pm.logp(first, firsts).eval(mode="FAST_COMPILE") - 2 * steps[:, None] ** 2
    posterior = monitor_of(model, alpha=0).fit(y).posterior
    assert_on_grid(posterior["step"], steps, logsumexp(logs, axis=1))


def test_a_multivariate_walk_has_the_posterior_of_a_kalman_filter(rng):
    steps = np.array([[0.2, 0.15], [0.15, 0.2]])
    y = rng.normal(rng.multivariate_normal([0, 0], steps, 30).cumsum(axis=0), 1)
    table = pd.DataFrame({"t": np.arange(30).repeat(2), "g": [0, 1] * 30, "y": y.ravel()})
    past = table[:40]
    with pm.Model() as model:
        first = pm.MvNormal.dist(np.zeros(2), 9 * np.eye(2))
        level = pm.MvGaussianRandomWalk(
            "level", np.zeros(2), cov=steps, init_dist=first, shape=(20, 2)
        )
        mean = level[pm.Data("t", past["t"].to_numpy()), pm.Data("g", past["g"].to_numpy())]
        pm.Normal("y", mean, 1, observed=past["y"].to_numpy())
    monitor = monitor_of(model, alpha=0).fit(past, by="t").run(table[40:], by="t")
    mean, covariance = np.zeros(2), 9 * np.eye(2) - steps
    for row in y:
        covariance = np.linalg.inv(np.linalg.inv(covariance + steps) + np.eye(2))
        mean = mean + covariance @ (row - mean)
    assert_moments(monitor.posterior["level"], mean, np.sqrt(np.diag(covariance)))


@pytest.mark.parametrize("dims", [("shop", "time"), ("time", "shop")])
def test_a_deterministic_of_a_path_loses_its_time_and_keeps_its_other_labels(rng, dims):
    with pm.Model(coords={"shop": list("abc"), "time": range(24)}) as model:
        level = pm.GaussianRandomWalk("level", 0, 0.05, dims=("shop", "time"), **START)
        rate = pm.math.exp(level + pm.Normal("c", 3, 0.1))
        pm.Deterministic("rate", rate if dims[0] == "shop" else rate.T, dims=dims)
        counts = rng.poisson([10, 20, 40], (24, 3))
        pm.Poisson("y", rate.T, observed=counts, dims=("time", "shop"))
    rate = monitor_of(model, alpha=0).fit(counts).to_inference_data(period=23).posterior["rate"]
    assert rate.dims[2:] == ("shop",)
    assert_recovers(rate.sel(shop=["c", "a"]), np.array([40, 10]))


def test_each_group_has_its_own_path_under_its_own_label(rng):
    levels = np.cumsum(rng.normal(0, 0.3, (60, 3)), axis=0)
    table = pd.DataFrame(
        {"t": np.repeat(range(60), 3), "g": [0, 1, 2] * 60, "y": rng.normal(levels, 0.3).ravel()}
    )
    history = table[:120]
    with pm.Model(coords={"shop": list("abc"), "time": range(40)}) as model:
        level = pm.GaussianRandomWalk(
            "level", 0, pm.HalfNormal("step"), dims=("shop", "time"), **START
        )
        mean = level[pm.Data("g", history["g"].to_numpy()), pm.Data("t", history["t"].to_numpy())]
        pm.Normal("y", mean, 0.3, observed=history["y"])
    table.loc[(table["t"] >= 55) & (table["g"] == 1), "y"] += 4
    monitor = monitor_of(model, alpha=0.002).fit(history, by="t").run(table[120:], by="t")
    assert starts(monitor) == [55] and monitor.report()["groups"] == ["level[b]"]
    assert monitor.posterior["level"].mean(["chain", "draw"]).to_numpy() == pytest.approx(
        levels[-1] + [0, 4, 0], abs=1
    )


@pytest.mark.parametrize("drift", [None, "auto"])
def test_a_jump_is_an_alarm_and_a_checkpoint_goes_on_exactly(rng, tmp_path, drift):
    table = table_of(rng, rows=2)
    table["y"] += 5 * (table["t"] >= 70)
    history, path = table[:100], tmp_path / "run.nc"
    monitor = monitor_of(model_of(history, is_indexed=True), alpha=0.002, drift=drift).fit(
        history, by="t"
    )
    monitor.run(table[100:120], by="t").save(path)
    loaded = klcp.SequentialKLMonitor.load(path, model_of(history, is_indexed=True))
    assert loaded.run(table[120:], by="t").steps[50:] == monitor.run(table[120:], by="t").steps[50:]
    assert starts(monitor) == [70] and monitor.report()["groups"] == ["level"]
    assert (
        klcp.simulate_alarms(monitor, shift={"level": 9}, streams=2, periods=3)["mean_delay"] <= 2
    )


def test_a_walk_over_a_season_stays_a_parameter(rng):
    table = pd.DataFrame({"t": np.arange(48) % 12, "y": rng.normal(size=48)})
    monitor = monitor_of(model_of(table[:36], is_indexed=True), alpha=0).fit(table[:36])
    assert monitor.run(table[36:]).posterior["level"].shape[2:] == (12,)


def _heavy(n):
    return pm.RandomWalk("level", innovation_dist=pm.StudentT.dist(3), shape=n, **START)


def _volatile(n):
    scale = pm.math.exp(pm.GaussianRandomWalk("scale", 0, 0.1, shape=n, **START))
    return (scale * normals("z", n)).cumsum()


def _smoothed(n):
    level = pm.GaussianRandomWalk("level", 0, pm.HalfNormal("step"), shape=n, **START)
    return level - level.mean()


def _uneven(n):
    return (np.linspace(1, 2, n) * normals("z", n, pm.HalfNormal("step"))).cumsum()


def _pinned_at(time):
    def path(n):
        return pm.HalfNormal("step") * pt.set_subtensor(normals("z", n)[time], 0).cumsum()

    return path


def _steps_backwards(n):
    return normals("z", n, pm.HalfNormal("step"))[::-1].cumsum()


def _centred_steps(n):
    steps = normals("z", n, pm.HalfNormal("step"))
    return (steps - steps.mean()).cumsum()


@pytest.mark.parametrize(
    ("path", "cause"),
    [
        (_heavy, "StudentT, not normal"),
        (_volatile, "depends on another path"),
        (_smoothed, "at other times"),
        (_uneven, "differ from one time"),
        (_pinned_at(-1), "one kind of step"),
        (_steps_backwards, "one kind of step"),
        (_centred_steps, "one kind of step"),
    ],
)
def test_what_is_out_of_reach_is_refused_with_its_cause(rng, path, cause):
    table = table_of(rng, 30)
    with pm.Model() as model:
        pm.Normal("y", path(30), 0.5, observed=table["y"])
    with pytest.raises(klcp.ModelError, match=f"{cause}.*Write it as"):
        monitor_of(model).fit(table)


@pytest.mark.parametrize("kind", ["spline", "hsgp"])
def test_a_curve_over_time_warns_once_periods_leave_its_range(rng, kind):
    table = pd.DataFrame({"t": np.arange(45.0), "y": rng.normal(size=45)})
    model = bmb.Model("y ~ bs(t, df=4)", table[:40])
    if kind == "hsgp":
        with pm.Model() as model:
            gp = pm.gp.HSGP(m=[5], c=2.0, cov_func=pm.gp.cov.ExpQuad(1, 10.0))
            curve = gp.prior("curve", pm.Data("t", table["t"][:40].to_numpy())[:, None])
            pm.Normal("y", curve, 1, observed=table["y"][:40])
    monitor = monitor_of(model, alpha=0, null="model").fit(table[:40])
    with pytest.warns(klcp.MonitorWarning, match="period 40: 't' has left the range 0 to 39"):
        monitor.run(table[40:])
