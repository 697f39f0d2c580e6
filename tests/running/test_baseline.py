"""`fit`: the posterior, a user's draws, and what it refuses."""

import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy.signal import lfilter

import pymc_klcp as klcp
from pymc_klcp import families
from pymc_klcp._compat import group, inference_data

from ..helpers import (
    GammaExponential,
    assert_moments,
    assert_same_posterior,
    flat,
    monitor_of,
    normal_family,
    normal_model,
    regression_model,
    starts,
)

TABLE = klcp.datasets.simulate_regression([1, -2], periods=30, rows=5, random_seed=1).data
PAST, NEW = TABLE[TABLE["period"] < 20], TABLE[TABLE["period"] >= 20]


def exact(table, prior_sd=3.0):
    design = table[["x0", "x1"]].to_numpy()
    covariance = np.linalg.inv(design.T @ design + np.eye(2) / prior_sd**2)
    return covariance @ design.T @ table["y"], covariance


def exact_fit(table, prior_sd=3.0, draws=1000, stretch=1.0, **groups):
    mean, covariance = exact(table, prior_sd)
    coef = np.random.default_rng(5).multivariate_normal(mean, stretch**2 * covariance, (2, draws))
    posterior = xr.Dataset({"coef": (("chain", "draw", "feature"), coef)})
    return inference_data({"posterior": posterior, **groups}, {})


def assert_exact(monitor, table):
    mean, covariance = exact(table)
    assert_moments(monitor.posterior["coef"], mean, np.sqrt(np.diag(covariance)))


def built_on(table):
    with pm.Model(coords={"feature": ["x0", "x1"], "row": table["period"]}) as model:
        design = pm.Data("X", table[["x0", "x1"]], dims=("row", "feature"))
        mean = design @ pm.Normal("coef", 0, 3, dims="feature")
        pm.Normal("y", mean, 1, observed=table["y"], dims="row")
    return model


def as_function(table):
    with pm.Model() as model:
        mean = table[["x0", "x1"]].to_numpy() @ pm.Normal("coef", 0, 3, shape=2)
        pm.Normal("y", mean, 1, observed=table["y"])
    return model


@pytest.mark.parametrize("idata", [None, exact_fit(PAST), exact_fit(PAST, draws=100)])
@pytest.mark.parametrize("model", [regression_model(likelihood="known"), as_function])
def test_a_baseline_and_more_data_give_the_closed_form(model, idata):
    monitor = monitor_of(model, alpha=0)
    assert monitor.fit(PAST, by="period", idata=idata) is monitor
    assert_exact(monitor, PAST)
    assert_exact(monitor.run(NEW, by="period"), TABLE)
    assert [np.isnan(step.p_value) for step in monitor.steps] == [True] * 20 + [False] * 10


def test_the_draws_that_are_used_are_the_users_own():
    idata = exact_fit(PAST)
    monitor = monitor_of(built_on(PAST)).fit(PAST, by="period", idata=idata)
    assert np.isin(flat(monitor.posterior["coef"]), group(idata, "posterior")["coef"]).all()


@pytest.mark.parametrize(
    "idata",
    [
        exact_fit(NEW),
        exact_fit(PAST[:40]),
        exact_fit(PAST.assign(y=PAST["y"] + 30 * PAST["x0"])),
        exact_fit(PAST, prior_sd=0.3),
        exact_fit(PAST, stretch=0.5),
        exact_fit(PAST, stretch=2),
        exact_fit(PAST[:-1], observed_data=xr.Dataset({"y": ("row", PAST["y"][:-1])})),
    ],
    ids=["other rows", "some rows", "far off", "other prior", "narrow", "wide", "one row short"],
)
def test_foreign_draws_are_set_aside(idata):
    with pytest.warns(klcp.MonitorWarning, match="not this model's posterior"):
        monitor = monitor_of(built_on(PAST)).fit(PAST, by="period", idata=idata)
    assert_exact(monitor, PAST)


def test_draws_of_other_variables_are_refused_and_nothing_is_lost():
    monitor = monitor_of(regression_model())
    with pytest.raises(klcp.ModelError, match=r"no posterior draws of \['sigma'\]"):
        monitor.fit(PAST, by="period", idata=exact_fit(PAST))
    fresh = monitor_of(regression_model()).fit(PAST, by="period")
    assert monitor.fit(PAST, by="period").posterior.equals(fresh.posterior)


def test_a_family_checks_draws_against_its_closed_form(rng):
    counts = rng.poisson(4, 30)

    def fit_with(shape):
        rate = rng.gamma(shape, 1 / 31, (2, 500))
        idata = inference_data({"posterior": xr.Dataset({"rate": (("chain", "draw"), rate)})}, {})
        return monitor_of(families.GammaPoisson(2, 1)).fit(counts, idata=idata)

    shape = 2 + counts.sum()
    assert_moments(fit_with(shape).posterior["rate"], shape / 31, np.sqrt(shape) / 31)
    with pytest.warns(klcp.MonitorWarning, match="off in 'rate'"):
        fit_with(shape + 20)


@pytest.mark.parametrize(
    "by", [None, PAST["period"], list(PAST["period"]), PAST["period"].to_numpy(), "row"]
)
def test_a_models_own_data_are_the_baseline(by):
    monitor = monitor_of(built_on(PAST), alpha=0).fit(by=by)
    assert [step.label for step in monitor.steps] == list(range(1 if by is None else 20))
    assert_exact(monitor.run(NEW, by="period"), TABLE)


@pytest.mark.parametrize("by", [None, "row"])
def test_the_very_next_period_is_tested(by):
    rows = NEW[:5].assign(y=lambda table: table["y"] + 20 * table["x0"])
    assert monitor_of(built_on(PAST)).fit(by=by).update(rows, label=20).change_point.start == 20


@pytest.mark.slow
def test_a_bambi_fit_is_taken_with_its_intercept_and_group_effects(rng):
    import bambi as bmb

    shop, kind, x = rng.integers(4, size=120), rng.choice(list("abc"), 120), rng.normal(5, 1, 120)
    y = rng.normal(2 * x + (kind == "b") + 0.7 * shop, 0.5)
    table = pd.DataFrame({"day": np.arange(120) // 6, "x": x, "y": y, "kind": kind, "shop": shop})
    priors = {"1|shop": bmb.Prior("Normal", mu=0, sigma=bmb.Prior("Gamma", alpha=20, beta=20))}
    model = bmb.Model("y ~ x + kind + (1 | shop)", table, priors=priors)
    idata = model.fit(500, 500, chains=2, cores=1, random_seed=1, progressbar=False)
    monitor = monitor_of(model).fit(by="day", idata=idata)
    assert np.isin(monitor.posterior["x"], idata.posterior["x"]).all() and len(monitor.steps) == 20
    own = monitor_of(model).fit(table, by="day").posterior
    assert_same_posterior(own, monitor.posterior, ["Intercept", "x", "kind", "1|shop"])


EVERY_FAMILY = {
    "bits": (families.BetaBernoulli(), lambda r, after: 1.0 * (r.random(30) < 0.2 + 0.7 * after)),
    "trials": (families.BetaBinomial(), lambda r, a: {"y": r.binomial(50, 0.2 + 0.6 * a), "n": 50}),
    "counts": (families.GammaPoisson(2, 1), lambda r, after: r.poisson(4 + 30 * after)),
    "normal": (normal_family(), lambda r, after: r.normal(10 * after)),
    "vectors": (
        families.NormalInverseWishart(np.zeros(2), 0.1, 4, 1),
        lambda r, after: r.normal(10 * after, size=2),
    ),
    "regression": (
        families.LinearRegression([0, 0], 0.1, 2, 2),
        lambda r, after: {"y": r.normal(10 * after), "X": [1, r.normal()]},
    ),
    "trend": (families.LinearTrend(), lambda r, after: r.normal(10 * after)),
    "autoregression": (families.Autoregression(), lambda r, after: r.normal(10 * after)),
    "a user's": (GammaExponential(2.0, 2.0), lambda r, after: r.exponential(1 + 9 * after, 20)),
}


@pytest.mark.parametrize("name", EVERY_FAMILY)
def test_every_family_takes_a_baseline(name, rng):
    family, simulate = EVERY_FAMILY[name]
    past = [simulate(rng, False) for _ in range(60)]
    past[7] = None
    monitor, plain = monitor_of(family).fit(past), monitor_of(family, alpha=0).run(past)
    xr.testing.assert_allclose(monitor.posterior, plain.posterior)
    assert starts(monitor.run([simulate(rng, True) for _ in range(2)]))[:1] == [60]


# A lag near 1 explains a step away.
@pytest.mark.parametrize(
    "name", [name for name, (family, _) in EVERY_FAMILY.items() if not family._lags]
)
def test_a_step_in_a_familys_baseline_is_warned_of(name, rng):
    family, simulate = EVERY_FAMILY[name]
    past = [simulate(rng, False) for _ in range(60)]
    with pytest.warns(klcp.MonitorWarning, match="change, from period 6[01] on"):
        monitor_of(family).fit([*past, *[simulate(rng, True) for _ in range(40)]])


def test_the_nile_as_a_baseline_is_warned_of():
    with pytest.warns(klcp.MonitorWarning, match="change, from period 1899 on"):
        monitor_of(families.NormalInverseGamma(1000, 0.1, 2, 4e4)).fit(klcp.datasets.load_nile())


def test_a_change_of_slope_in_a_baseline_is_warned_of():
    table = klcp.datasets.simulate_regression([[1, 0], [1, 1]], rows=20, random_seed=1).data
    with pytest.warns(klcp.MonitorWarning, match="change, from period 20 on"):
        monitor_of(regression_model()).fit(table, by="period")


def test_an_outage_and_a_change_of_noise_in_a_baseline_are_warned_of(rng):
    with pytest.warns(klcp.MonitorWarning, match="change, from period 50 to 69"):
        monitor_of(normal_family()).fit(rng.normal(np.repeat([0, -8, 0], [50, 20, 50])))
    with pytest.warns(klcp.MonitorWarning, match=r"change, from period (9\d|10\d) "):
        monitor_of(normal_family()).fit(rng.normal(0, np.repeat([1, 6], 100)))


@pytest.mark.slow
def test_wandering_and_spikes_are_no_clear_change(rng):
    noises = [lambda: lfilter([1], [1, -0.7], rng.normal(size=80)), lambda: rng.standard_t(2, 80)]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for noise in noises * 50:
            monitor_of(normal_family(), null="model").fit(noise())
    assert len(caught) <= 2


@pytest.mark.parametrize("first", ["fit", "run"])
def test_fit_comes_once_and_first(first, rng):
    values = rng.normal(size=25)
    monitor, twin = (getattr(monitor_of(normal_family()), first)(values[:20]) for _ in range(2))
    with pytest.raises(ValueError, match="fit comes once, before any update"):
        monitor.fit(values[20:])
    assert monitor.run(values[20:]).steps == twin.run(values[20:]).steps


@pytest.mark.parametrize(
    ("model", "arguments", "message"),
    [
        (normal_family(), {}, "holds no data"),
        (as_function, {}, "holds no data"),
        (normal_family(), {"data": [np.nan, np.nan]}, "no observed value"),
        (normal_family(), {"data": []}, "no observed value"),
        (normal_family(), {"data": [1.0, 2.0, np.inf]}, "period 2: 'y' holds infinity"),
        (built_on(PAST), {"by": [1, 2]}, "one label for each row"),
        (built_on(PAST), {"by": "day"}, "nothing called 'day'"),
    ],
)
def test_a_bad_baseline_is_refused_and_leaves_no_trace(model, arguments, message):
    monitor = monitor_of(model)
    with pytest.raises(klcp.DataError, match=message):
        monitor.fit(**arguments)
    assert not monitor.steps


def test_results_and_plots_show_the_baseline(rng):
    days = pd.date_range("2025-01-01", periods=50)
    values = pd.Series(rng.normal(size=50), days)
    monitor = monitor_of(normal_model(), alpha=0).fit(values[:40]).run(values[40:])
    assert monitor.to_inference_data().monitoring["baseline"].sum() == 40
    assert monitor.summary()["periods"].tolist() == [50, 50]
    assert "40 of baseline" in monitor._repr_html_()
    assert "baseline" in klcp.plot_monitor(monitor).get_legend_handles_labels()[1]
    assert "mu" in monitor.to_inference_data(period=days[39]).posterior
    with pytest.raises(ValueError, match="inside the baseline"):
        monitor.to_inference_data(period=days[3])
    for plot in (klcp.plot_monitor, klcp.plot_kl, klcp.plot_parameters):
        assert plot(monitor_of(normal_family()).fit(values)) is not None
