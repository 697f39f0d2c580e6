"""Latent variables per row, and likelihoods that cannot be simulated."""

import numpy as np
import pandas as pd
import pymc as pm
import pymc.dims as pmd
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_klcp as klcp
from pymc_klcp.evaluation.kernels import common
from pymc_klcp.evaluation.kernels.noisy_counts import POISSON, NoisyCountRV
from pymc_klcp.evaluation.lowering import elementwise
from pymc_klcp.evaluation.lowering.program import Program

from ..helpers import assert_moments, assert_on_grid, flat, monitor_of, starts


@pytest.mark.parametrize("sigma", [0.01, 0.3, 0.9, 2.5])
@pytest.mark.parametrize(
    ("y", "trials", "mu"),
    [
        (0, POISSON, 1),
        (7, POISSON, 1.5),
        (9000, POISSON, 9),
        (0, 1, 2),
        (3, 20, 0),
        (10**5, 10**6, -2),
    ],
)
def test_noisy_counts_match_quadrature(y, trials, mu, sigma):
    def exact(mu, sigma):
        z = np.linspace(-30, 30, 600_001)
        eta = mu + sigma * z
        law = stats.poisson(np.exp(eta)) if trials < 0 else stats.binom(trials, special.expit(eta))
        return special.logsumexp(law.logpmf(y) + stats.norm.logpdf(z)) + np.log(z[1] - z[0])

    inputs = [pt.dscalar("mu"), pt.dscalar("sigma")]
    density = pm.logp(NoisyCountRV()(trials, *inputs), y)
    value, by_mu, _ = Program(inputs, [density, *pytensor.grad(density, inputs)])(
        {"mu": np.float64(mu), "sigma": np.float64(sigma)}
    )
    centre = exact(mu, sigma)
    assert value == pytest.approx(centre, abs=1e-3)
    assert by_mu == pytest.approx((exact(mu + 1e-6, sigma) - centre) / 1e-6, rel=0.01, abs=0.01)


def mixed(law, prior, y):
    """The log-probability of each of `y`, with the latent variable integrated on a grid."""
    z = prior.ppf(np.linspace(0.0005, 0.9995, 1000))[:, None]
    own = law(z)
    return np.log((own.pmf(y) if hasattr(own.dist, "pmf") else own.pdf(y)).mean(axis=0))


NOISE = stats.norm(0, 0.5)
LATENTS = {
    "log-rate": (
        lambda m, y: pm.Poisson("y", pt.exp(m + 0.5 * pm.Normal("z", shape=len(y))), observed=y),
        lambda m: (lambda z: stats.poisson(np.exp(m + z)), NOISE),
    ),
    "centred": (
        lambda m, y: pm.Poisson("y", pm.LogNormal("z", m, 0.5, shape=len(y)), observed=y),
        lambda m: (lambda z: stats.poisson(np.exp(m + z)), NOISE),
    ),
    "log-odds": (
        lambda m, y: pm.Binomial("y", 9, logit_p=pm.Normal("z", m, 0.5, shape=len(y)), observed=y),
        lambda m: (lambda z: stats.binom(9, special.expit(m + z)), NOISE),
    ),
    "mean": (
        lambda m, y: pm.Normal("y", m + 2 * pm.Normal("z", 0, 0.5, shape=len(y)), 1, observed=y),
        lambda m: (lambda z: stats.norm(m + 2 * z), NOISE),
    ),
    "gamma": (
        lambda m, y: pm.Poisson("y", pt.exp(m) * pm.Gamma("z", 3, 2, shape=len(y)), observed=y),
        lambda m: (lambda z: stats.poisson(np.exp(m) * z), stats.gamma(3, scale=0.5)),
    ),
    "beta": (
        lambda m, y: pm.Binomial("y", 9, pm.Beta("z", pt.exp(m), 2, shape=len(y)), observed=y),
        lambda m: (lambda z: stats.binom(9, z), stats.beta(np.exp(m), 2)),
    ),
}


@pytest.mark.parametrize("as_function", [False, True])
@pytest.mark.parametrize("name", LATENTS)
def test_a_latent_variable_per_row_is_integrated_out(name, as_function, rng):
    write, parts = LATENTS[name]
    law, prior = parts(1.0)
    y = law(prior.rvs(60, random_state=rng)).rvs(random_state=rng)

    def build(values):
        with pm.Model() as model:
            write(pm.Normal("m", 0, 2), values)
        return model

    monitor = monitor_of(build if as_function else build(y[:40]), alpha=0, lookback=1)
    monitor.fit([y[:15], y[15:40]]).run([y[40:41], y[41:]])
    grid, (values, counts) = np.linspace(0, 2.2, 60), np.unique(y, return_counts=True)
    density = np.array([mixed(*parts(m), values) @ counts for m in grid]) - grid**2 / 8
    assert_on_grid(monitor.posterior["m"], grid, density)
    assert list(monitor.posterior) == ["m"]


@pytest.mark.parametrize("through", [pt.sqr, lambda z: z - z.mean()])
def test_other_latent_variables_are_refused(through, rng):
    with pm.Model() as model:
        mean = pm.Data("x", rng.normal(size=12)) + through(pm.Normal("z", shape=12))
        pm.Normal("y", mean, pm.HalfNormal("sigma"), observed=np.zeros(12))
    with pytest.raises(klcp.ModelError, match="'z' is one latent variable per row of 'y'"):
        monitor_of(model)


def lifetimes(rng, means):
    day = np.arange(len(means)).repeat(25)
    life, end = rng.exponential(np.array(means)[day]), rng.uniform(3, 25, len(day))
    dead, time = life < end, np.minimum(life, end)
    return pd.DataFrame(
        {"day": day, "time": time, "dead": dead, "end": np.where(dead, np.inf, end)}
    )


def survivors_in_a_potential(rows, rate):
    pm.Exponential("time", rate, observed=rows.loc[rows["dead"], "time"])
    pm.Potential("survivors", -rate * rows.loc[~rows["dead"], "time"].to_numpy())


def all_in_a_potential(rows, rate, hold=lambda name, values: values):
    dead, time = (hold(name, rows[name].to_numpy(float)) for name in ("dead", "time"))
    pm.Potential("lives", (dead * pt.log(rate) - rate * time).sum())


def density_alone(rows, rate):
    dead = rows["dead"].to_numpy(float)
    pm.CustomDist("time", rate, logp=lambda t, r: dead * pt.log(r) - r * t, observed=rows["time"])


def infinite_bounds(rows, rate):
    pm.Censored(
        "time", pm.Exponential.dist(rate), None, pm.Data("end", rows["end"]), observed=rows["time"]
    )


SURVIVAL = {
    "survivors in a potential": (survivors_in_a_potential, [True]),
    "all in a potential": (all_in_a_potential, [True, False]),
    "a potential of data": (lambda rows, rate: all_in_a_potential(rows, rate, pm.Data), [False]),
    "a density alone": (density_alone, [True, False]),
    "infinite bounds": (infinite_bounds, [True, False]),
}


def survival_model(name):
    def build(rows):
        with pm.Model() as model:
            SURVIVAL[name][0](rows, pm.Gamma("rate", 2, 10))
        return model

    return build


@pytest.mark.parametrize(
    ("name", "as_function"), [(n, f) for n in SURVIVAL for f in SURVIVAL[n][1]]
)
def test_survival_however_it_is_written(name, as_function, rng):
    table, build = lifetimes(rng, [10] * 16 + [1.5] * 2), survival_model(name)
    past, quiet = table[table["day"] < 12], table[table["day"] < 16]
    monitor = monitor_of(build if as_function else build(past), alpha=0.002, lookback=4)
    monitor.fit(past, by="day").run(quiet[len(past) :], by="day")
    exact = stats.gamma(2 + quiet["dead"].sum(), scale=1 / (10 + quiet["time"].sum()))
    assert_moments(monitor.posterior["rate"], exact.mean(), exact.std())
    assert starts(monitor.run(table[len(quiet) :], by="day")) == [16]
    assert "log_likelihood" in dir(monitor.to_inference_data(period=17))
    for plot in (klcp.plot_monitor, klcp.plot_kl, klcp.plot_calibration):
        assert np.ravel(plot(monitor))[0].has_data()


def test_survivors_picked_outside_a_built_model_are_refused(rng):
    table = lifetimes(rng, [10] * 4)
    with pytest.raises(klcp.ModelError, match="Potential 'survivors' holds some of the baseline's"):
        monitor_of(survival_model("survivors in a potential")(table)).fit(table, by="day")


@pytest.mark.slow
@pytest.mark.parametrize("rows", [1, 20])
def test_with_no_simulator_the_rate_holds(rows, rng):
    with pm.Model() as model:
        rate = pm.Gamma("rate", 2, 2)
        pm.CustomDist("y", rate, logp=lambda y, rate: pt.log(rate) - rate * y, observed=[1.0])
    alarms = 0
    for seed in range(6):
        monitor = monitor_of(model, alpha=0.02, lookback=4, draws=400, random_seed=seed)
        alarms += len(monitor.run(rng.exponential(1, (100, rows))).change_points)
    assert alarms <= stats.poisson.ppf(0.995, 0.02 * 600)
    with pytest.raises(klcp.ModelError, match="'y' cannot be simulated"):
        monitor.predict()


@pytest.mark.parametrize("by", ["dist", "logp"])
def test_a_custom_distribution_may_close_over_the_periods_data(by, rng):
    def build(rows):
        functions = {
            "dist": lambda b, size: pm.Normal.dist(b * rows["x"], 1, size=size),
            "logp": lambda y, b: -((y - b * rows["x"]) ** 2) / 2,
        }
        with pm.Model() as model:
            pm.CustomDist("y", pm.Normal("b", 0, 3), **{by: functions[by]}, observed=rows["y"])
        return model

    x = rng.normal(size=30)
    y, precision = rng.normal(2 * x), x @ x + 1 / 9
    periods = [
        {"x": u, "y": v} for u, v in zip(*[np.split(a, [5, 6, 20]) for a in (x, y)], strict=True)
    ]
    monitor = monitor_of(build, alpha=0).run(periods)
    assert_moments(monitor.posterior["b"], x @ y / precision, precision**-0.5)


def test_a_number_that_a_custom_distribution_closes_over_may_not_move():
    def build(rows):
        with pm.Model() as model:
            pm.CustomDist(
                "y",
                pm.Normal("b"),
                logp=lambda y, b: -((y - b * rows["gain"]) ** 2),
                observed=rows["y"],
            )
        return model

    with pytest.raises(klcp.ModelError, match=r"period 1.*as parameters"):
        monitor_of(build).run([{"gain": gain, "y": np.ones(3)} for gain in (1.5, 2.5)])


def test_a_function_that_learns_from_its_own_rows_is_warned_of(rng):
    def build(rows):
        with pm.Model() as model:
            pm.Normal("y", pm.Normal("b") * rows["x"].rank().to_numpy(), 1, observed=rows["y"])
        return model

    with pytest.warns(klcp.MonitorWarning, match="from all of a period's rows together"):
        monitor_of(build).update(pd.DataFrame(rng.normal(size=(20, 2)), columns=["x", "y"]))


def test_named_dims_in_any_order(rng):
    y = rng.normal([[0.0, 1, 2], [3, 4, 5]], 1, (9, 2, 3))
    with pm.Model(coords={"row": range(4), "a": ["u", "v"], "b": range(3)}) as model:
        centre = pmd.as_xtensor(np.array([0.0, 3.0]), dims=("a",))
        mu = pmd.Normal("mu", centre, 2, dims=("a", "b"))
        seen = pmd.Data("seen", y[:4], dims=("row", "a", "b"))
        pmd.Normal("y", mu, 1, observed=seen, dims=("row", "a", "b"))
    posterior = monitor_of(model, alpha=0).run([y[:2], y[2:]]).posterior["mu"]
    assert posterior.dims[2:] == ("a", "b")
    assert_moments(posterior, (y.sum(axis=0) + np.array([[0], [3]]) / 4) / 9.25, 9.25**-0.5)


def test_a_shape_that_depends_on_a_parameter():
    x, grid = np.linspace(0, 1, 20), np.linspace(0, 1, 2001)
    with pm.Model() as model:
        values = pm.Data("x", x)
        pm.Normal("y", values[values > pm.Uniform("t", 0, 1)].sum(), 0.5, observed=np.zeros(3))
    monitor = monitor_of(model, alpha=0, draws=500).run([np.full(3, 7.0)])
    sums = (x * (x > grid[:, None])).sum(axis=1)
    assert_on_grid(monitor.posterior["t"], grid, 3 * stats.norm.logpdf(7, sums, 0.5))


def test_a_branch_and_a_mixture_prior_keep_both_sides():
    with pm.Model() as model:
        a = pm.NormalMixture("a", w=[0.3, 0.7], mu=[-20, 20], sigma=1, shape=2)
        pm.Normal("y", pytensor.ifelse(a[0] > 0, a[0], -a[0]), 5, observed=[20.0])
    draws = flat(monitor_of(model, alpha=0).run([20.0]).posterior["a"])
    assert (draws < 0).mean(axis=0) == pytest.approx(0.3, abs=0.07)


def test_a_template_of_zeros_hides_neither_a_lag_nor_another_model(rng, tmp_path):
    def model_of(covariate):
        with pm.Model() as model:
            pm.Normal(
                "y",
                pm.Normal("b", 0, 3) * covariate(pm.Data("x", np.zeros(3))),
                1,
                observed=np.zeros(3),
            )
        return model

    x = rng.uniform(size=(10, 3))
    sums = x.cumsum(axis=1)
    y, precision = rng.normal(2 * sums), (sums**2).sum() + 1 / 9
    monitor = monitor_of(model_of(pt.cumsum), alpha=0)
    monitor.run([{"x": u, "y": v} for u, v in zip(x, y, strict=True)]).save(tmp_path / "run.nc")
    assert_moments(monitor.posterior["b"], (sums * y).sum() / precision, precision**-0.5)
    with pytest.raises(klcp.ModelError, match="different model"):
        klcp.SequentialKLMonitor.load(tmp_path / "run.nc", model_of(pt.sqr))


def test_a_negative_binomial_turns_into_a_poisson(rng):
    y = rng.poisson(5, 20)
    with pm.Model() as model:
        pm.NegativeBinomial("y", pm.Gamma("mu", 2, 0.5), pm.InverseGamma("n", 0.1, 0.1), observed=y)
    source = monitor_of(model)._run.source
    [block] = source.graph.blocks([source.read(y, 0, None)])
    ours = block.log_likelihood(np.log([[5, 1e11], [5, 1e12], [5, 1e13]]))
    assert ours == pytest.approx(stats.poisson.logpmf(y, 5).sum(), abs=0.01)


@pytest.mark.parametrize("fault", ["kernel", "rule"])
def test_a_faulty_fast_path_is_given_up(fault, monkeypatch, rng, recwarn):
    if fault == "kernel":
        right = common.KERNELS["PoissonRV"]
        monkeypatch.setitem(common.KERNELS, "PoissonRV", lambda mu: right(2 * mu))
    else:
        monkeypatch.setitem(elementwise._FUNCTIONS, "Tanh", lambda value: np.tanh(value) / 2)
    y, grid = rng.poisson(5, 20), np.linspace(0.01, 2, 2000)
    with pm.Model() as model:
        pm.Poisson("y", 10 * pt.tanh(pm.HalfNormal("a")), observed=y)
    monitor = monitor_of(model, alpha=0, draws=400).run([y])
    density = stats.poisson.logpmf(y[:, None], 10 * np.tanh(grid)).sum(axis=0) - grid**2 / 2
    assert_on_grid(monitor.posterior["a"], grid, density)
    assert any("differs from PyMC's" in str(each.message) for each in recwarn) == (fault == "rule")


class Broken(pytensor.graph.Op):
    itypes = otypes = (pt.dscalar,)

    def perform(self, node, inputs, outputs):
        raise RuntimeError("no licence")


def test_a_librarys_own_error_becomes_a_model_error():
    with pm.Model() as scaled:
        pm.Normal("y", pm.Normal("a"), 1, observed=np.zeros(4), total_size=100)
    with pm.Model() as broken:
        pm.Normal("y", pm.Normal("b", Broken()(pm.Normal("a"))), 1, observed=np.zeros(4))
    for model, message in (
        (scaled, "'y' is scaled by total_size"),
        (broken, "'b' holds.*no licence"),
    ):
        with pytest.raises(klcp.ModelError, match=message):
            monitor_of(model)


def test_other_data_in_a_potential_are_part_of_the_prior():
    with pm.Model() as model:
        mu = pm.Normal("mu")
        pm.Potential("earlier", -((pm.Data("old", np.ones(5)) - mu) ** 2) / 2)
        pm.Normal("y", mu, 1, observed=np.zeros(2))
    with pytest.warns(klcp.MonitorWarning, match="'earlier' holds a fixed array"):
        monitor = monitor_of(model, alpha=0).run([[0.0, 0.0], [0.0, 0.0]])
    assert_moments(monitor.posterior["mu"], 0.5, 10**-0.5)


@pytest.mark.parametrize("rows", [600, 2100])
def test_more_latent_rows_than_a_single_period_could_have(rows, rng):
    y = rng.normal(1, 1.25**0.5, rows)
    with pm.Model(coords={"date": range(rows)}) as model:
        mean = pm.Normal("mu") + pm.Normal("z", 0, 0.5, dims="date")
        pm.Normal("y", mean, 1, observed=y, dims="date")
    precision = 1 + rows / 1.25
    monitor = monitor_of(model, lookback=1).fit(by=np.arange(rows) // 100)
    assert_moments(monitor.posterior["mu"], y.sum() / 1.25 / precision, precision**-0.5)


@pytest.mark.slow
@pytest.mark.parametrize("drift", [None, "always"])
@pytest.mark.parametrize("form", ["precision", "correlation"])
def test_rounding_in_a_log_gamma_never_passes_for_a_fit(rng, form, drift):
    with pm.Model() as model:
        size = pm.Gamma("c", 2, 0.02) if form == "precision" else 1 / pm.Beta("c", 1, 9) - 1
        share = pm.math.sigmoid(pm.Normal("level", 0, 3))
        pm.BetaBinomial("y", n=200, alpha=share * size, beta=(1 - share) * size, observed=[9] * 20)
    shares = np.where(np.arange(45) < 40, 0.5, 0.62)[:, None]
    y = rng.binomial(200, rng.beta(50 * shares, 50 * (1 - shares), (45, 20)))
    monitor = monitor_of(model, alpha=0.001, drift=drift, draws=400).fit(y[:40]).run(y[40:])
    assert [point.groups for point in monitor.change_points] == [("level",)]
    graph = monitor._run.source.graph
    [block] = graph.blocks([monitor._run.history.last_period()])
    points = np.column_stack([np.linspace(-80, 80, 500), np.zeros(500)])
    assert block.log_likelihood(points).max() < 0  # no probability exceeds 1


@pytest.mark.parametrize("zeros", ["values", "covariate"])
def test_a_branch_that_the_template_does_not_take_still_has_its_rows(rng, zeros):
    with pm.Model() as model:
        mean = pm.Normal("b", 0, 3) * pm.Data("x", np.zeros(3))
        if zeros == "values":
            pm.HurdleLogNormal("y", 0.9, mean, 1, observed=np.zeros(3))
        else:
            is_on = pm.Data("on", np.zeros(3)) > 0
            pm.LogNormal("y", pt.switch(is_on, mean, 0), 1, observed=np.ones(3))
    x = rng.normal(size=40)
    logs, precision = rng.normal(2 * x), x @ x + 1 / 9
    table = pd.DataFrame({"day": np.arange(40) // 5, "x": x, "on": 1.0, "y": np.exp(logs)})
    monitor = monitor_of(model, alpha=0).run(table, by="day")
    assert_moments(monitor.posterior["b"], x @ logs / precision, precision**-0.5)
