"""Models as users have them."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_klcp as klcp

from ..helpers import (
    assert_moments,
    assert_on_grid,
    assert_recovers,
    flat,
    monitor_of,
    normal_model,
    shifted,
    starts,
)

GROUPS = ["north", "south", "east", "west"]


def hierarchical_model(centred):
    with pm.Model(coords={"shop": GROUPS}) as model:
        index = pm.Data("shop_index", [0, 1])
        mu, tau = pm.Normal("mu", 0, 3), pm.HalfNormal("tau", 2)
        if centred:
            effect = pm.Normal("effect", mu, tau, dims="shop")
        else:
            effect = pm.Deterministic("effect", mu + tau * pm.Normal("z", dims="shop"), dims="shop")
        pm.Normal("y", effect[index], 1, observed=[0.0, 0.0])
    return model


@pytest.mark.parametrize("centred", [True, False])
@pytest.mark.slow
def test_hierarchy_with_absent_and_late_groups(rng, centred):
    truth, periods = np.array([-1.0, 0, 1, 2]), []
    for at in range(10):
        codes = rng.choice([0, 1] if at < 2 else [0, 1, 2] if at < 4 else 4, 24)
        y = rng.normal(truth[codes] + 3 * (codes == 1) * (at >= 7))
        periods.append(pd.DataFrame({"shop_index": np.take(GROUPS, codes), "y": y}))
    monitor = monitor_of(hierarchical_model(centred), alpha=0.002).run(periods[:7])
    rows = pd.concat(periods[:7]).groupby("shop_index")["y"].agg(["mean", "size"]).loc[GROUPS]
    tau = np.linspace(0.01, 10, 500)
    marginal = [9 + np.diag(t**2 + 1 / rows["size"]) for t in tau]
    density = [stats.multivariate_normal(cov=c).logpdf(rows["mean"]) for c in marginal]
    assert_on_grid(monitor.posterior["tau"], tau, density + stats.halfnorm.logpdf(tau, scale=2))
    assert starts(monitor.run(periods[7:])) == [7]
    assert monitor.what_changed(var_names="effect").index[0] == "effect[south]"


def test_positions_that_are_no_group_are_refused():
    monitor = monitor_of(hierarchical_model(True))
    for index, message in [
        ([0, 4], "past the end"),
        ([0, -1], "from 0"),
        ([0, 0.5], "whole"),
    ]:
        with pytest.raises(klcp.DataError, match=message):
            monitor.update({"shop_index": index, "y": [0, 0]})
    categories = pd.Categorical(["west", "west"], categories=GROUPS[::-1])
    monitor.update(pd.DataFrame({"shop_index": categories, "y": [9, 9]}))
    assert monitor.posterior["effect"].mean(["chain", "draw"]).idxmax() == "west"


def custom_by_dist(mu):
    return pm.CustomDist(
        "y", mu, dist=lambda mu, size: pt.exp(pm.Normal.dist(mu, 1, size=size)), observed=[1.0, 2.0]
    )


def custom_by_logp(mu):
    return pm.CustomDist(
        "y",
        mu,
        logp=lambda y, mu: -abs(y - mu) - np.log(2),
        random=lambda mu, rng=None, size=None: rng.laplace(mu, 1, size),
        observed=[1.0, 2.0],
    )


# A likelihood in PyMC, its log density in SciPy, and a simulator.
LIKELIHOODS = {
    "custom dist": (
        custom_by_dist,
        lambda y, mu: stats.norm.logpdf(np.log(y), mu),
        lambda r, mu, n: np.exp(r.normal(mu, 1, n)),
    ),
    "custom logp": (
        custom_by_logp,
        lambda y, mu: -abs(y - mu),
        lambda r, mu, n: r.laplace(mu, 1, n),
    ),
    "censored": (
        lambda mu: pm.Censored(
            "y", pm.Normal.dist(mu, 1), lower=0, upper=None, observed=[0.0, 1.0]
        ),
        lambda y, mu: np.where(y == 0, stats.norm.logcdf(-mu), stats.norm.logpdf(y, mu)),
        lambda r, mu, n: np.maximum(r.normal(mu, 1, n), 0),
    ),
    "truncated": (
        lambda mu: pm.Truncated("y", pm.Normal.dist(mu, 1), lower=0, observed=[1.0, 2.0]),
        lambda y, mu: stats.norm.logpdf(y, mu) - stats.norm.logcdf(mu),
        lambda r, mu, n: stats.truncnorm.rvs(-mu, np.inf, mu, size=n, random_state=r),
    ),
    "truncated logistic": (
        lambda mu: pm.Truncated("y", pm.Logistic.dist(mu, 0.5), lower=-1, observed=[1.0, 2.0]),
        lambda y, mu: stats.logistic.logpdf(y, mu, 0.5) - stats.logistic.logsf(-1, mu, 0.5),
        lambda r, mu, n: stats.logistic.isf(
            r.uniform(size=n) * stats.logistic.sf(-1, mu, 0.5), mu, 0.5
        ),
    ),
    "mixture": (
        lambda mu: pm.NormalMixture(
            "y", [0.3, 0.7], mu=pt.stack([-3.0, mu]), sigma=1, observed=[0.0, 1.0]
        ),
        lambda y, mu: np.log(0.3 * stats.norm.pdf(y, -3) + 0.7 * stats.norm.pdf(y, mu)),
        lambda r, mu, n: r.normal(np.where(r.uniform(size=n) < 0.3, -3, mu)),
    ),
    "zero-inflated": (
        lambda mu: pm.ZeroInflatedPoisson("y", 0.8, pt.exp(mu), observed=[0, 1]),
        lambda y, mu: np.log(0.2 * (y == 0) + 0.8 * stats.poisson.pmf(y, np.exp(mu)) + 1e-300),
        lambda r, mu, n: r.poisson(np.exp(mu), n) * (r.uniform(size=n) < 0.8),
    ),
    "ordinal": (
        lambda mu: pm.OrderedLogistic("y", eta=mu, cutpoints=np.array([0.0, 1.5]), observed=[0, 1]),
        lambda y, mu: np.log(
            stats.logistic.cdf(np.array([0, 1.5, 99])[y] - mu)
            - stats.logistic.cdf(np.array([-99, 0, 1.5])[y] - mu)
        ),
        lambda r, mu, n: np.digitize(r.logistic(mu, 1, n), [0, 1.5]),
    ),
}


@pytest.mark.parametrize("name", LIKELIHOODS)
@pytest.mark.slow
def test_likelihoods_match_quadrature_and_find_a_change(rng, name):
    build, log_density, simulate = LIKELIHOODS[name]
    with pm.Model() as model:
        build(pm.Normal("mu", 0, 2))
    quiet = [simulate(rng, 0.5, size) for size in (1, 12, 20, 9)]
    monitor = monitor_of(model, alpha=0.003, lookback=2).run(quiet)
    grid = np.linspace(-4, 4, 801)
    exact = log_density(np.concatenate(quiet)[:, None], grid).sum(axis=0) + stats.norm.logpdf(
        grid, 0, 2
    )
    assert_on_grid(monitor.posterior["mu"], grid, exact)
    assert starts(monitor.run([simulate(rng, 3.5, 30)])) == [4]


@pytest.mark.slow
def test_a_posterior_with_two_modes_keeps_both_in_proportion(rng):
    with pm.Model() as model:
        mu = pm.Normal("mu", 0.5, 2)
        pm.NormalMixture("y", [0.5, 0.5], mu=pt.stack([-mu, mu]), sigma=1, observed=[0.0])
    values = rng.normal(rng.choice([-3, 3], (8, 15)))
    draws = monitor_of(model, alpha=0, lookback=1).run(values).posterior["mu"]
    assert (draws > 0).mean() == pytest.approx(
        1 / (1 + np.exp(-0.25 * abs(values).mean())), abs=0.1
    )
    assert abs(draws).std() == pytest.approx(120**-0.5, rel=0.2)


@pytest.mark.slow
def test_mvnormal_with_an_lkj_prior(rng):
    with pm.Model(coords={"axis": ["a", "b", "c"], "row": [0, 1]}) as model:
        chol, _, _ = pm.LKJCholeskyCov("cov", n=3, eta=2, sd_dist=pm.Exponential.dist(1))
        pm.MvNormal(
            "y",
            pm.Normal("mu", 0, 3, dims="axis"),
            chol=chol,
            observed=np.zeros((2, 3)),
            dims=("row", "axis"),
        )
    covariances = [np.array([[1, r, 0], [r, 1, 0], [0, 0, 1]]) for r in (0.7, 0.7, 0.7, -0.7, -0.7)]
    periods = [
        pd.DataFrame(rng.multivariate_normal(np.zeros(3), c, 40), columns=["a", "b", "c"])
        for c in covariances
    ]
    monitor = monitor_of(model, alpha=0.003, lookback=2, draws=500).run(
        [p[["c", "a", "b"]] for p in periods]
    )
    assert starts(monitor) == [3]
    assert_recovers(monitor.posterior["cov_corr"][:, :, 0, 1], -0.7)
    assert monitor.update([[0, np.nan, 0]]).p_value > 0.1


def test_simplex_prior_has_its_dirichlet_posterior(rng):
    with pm.Model() as model:
        pm.Multinomial("y", 30, pm.Dirichlet("p", np.ones(3)), observed=[10, 10, 10])
    counts = rng.multinomial(30, [0.2, 0.3, 0.5], 6)
    monitor = monitor_of(model, alpha=0.002).run(counts)
    exact = stats.dirichlet(1 + counts.sum(axis=0))
    assert_moments(monitor.posterior["p"], exact.mean(), np.sqrt(exact.var()))
    assert monitor.update([28, 1, 1]).changed and monitor.priors[1]["p"].startswith("Dirichlet")


@pytest.mark.slow
def test_ordered_prior_with_initval_matches_rejection_sampling(rng):
    with pm.Model() as model:
        mu = pm.Normal(
            "mu", [1, 0], [1, 2], transform=pm.distributions.transforms.ordered, initval=[-1, 1]
        )
        pm.Normal("y", mu, 2, observed=[0.0, 0.0])
    monitor = monitor_of(model).run([[1.0, 0.5]])
    variance = 1 / (1 / np.array([1, 4]) + 1 / 4)
    exact = rng.normal(
        variance * (np.array([1, 0]) + np.array([1, 0.5]) / 4), np.sqrt(variance), (50_000, 2)
    )
    exact = exact[exact[:, 0] < exact[:, 1]]
    assert_moments(monitor.posterior["mu"], exact.mean(axis=0), exact.std(axis=0))
    assert (
        monitor.update([20.0, 30.0]).changed and (np.diff(flat(monitor.posterior["mu"])) > 0).all()
    )


def test_a_potential_is_part_of_the_prior():
    with pm.Model() as model:
        mu = pm.Normal("mu")
        pm.Potential("positive", pt.switch(mu > 0, -mu, -np.inf))
        pm.Normal("y", mu, 1, observed=[0.0])
    grid = np.linspace(0, 5, 1001)
    monitor = monitor_of(model, alpha=0).run([0.5, -0.2])
    assert_on_grid(
        monitor.posterior["mu"], grid, -grid - (grid**2 + (grid - 0.5) ** 2 + (grid + 0.2) ** 2) / 2
    )


@pytest.mark.parametrize("unit", [1, 1e6, 1e-6])
@pytest.mark.slow
def test_flat_priors_work_once_the_posterior_is_proper(rng, unit):
    with pm.Model() as model:
        pm.Normal("y", pm.Flat("mu"), pm.HalfFlat("sigma"), observed=[0.0])
    values, monitor = unit * (100 + shifted(rng, 10)), monitor_of(model, alpha=0.002)
    monitor.run(values[:2])
    with pytest.raises(klcp.ModelError, match="still improper"):
        monitor.summary()
    monitor.run(values[2:20])
    exact = stats.t(18, values[:20].mean(), values[:20].std() / np.sqrt(18))
    assert_moments(monitor.posterior["mu"], exact.mean(), exact.std())
    assert starts(monitor.run(values[20:])) == [20] and "Flat" in monitor.priors[1]["mu"]
    assert_recovers(monitor.posterior["mu"], 110 * unit)
    assert monitor.to_inference_data().monitoring.sizes["period"] == 30


def test_discrete_parameters_match_enumeration(rng):
    means = np.array([0.0, 0.3, 5.0])
    with pm.Model() as model:
        which, count = pm.Categorical("which", [0.2, 0.3, 0.5]), pm.Poisson("count", 20)
        pm.Normal("y", pt.as_tensor(means)[which], 1, observed=[0.0])
        pm.Binomial("seen", count, 0.5, observed=[1])
    y, seen = rng.normal(0.15, 1, 12), rng.binomial(25, 0.5, 12)
    monitor = monitor_of(model, alpha=0).run(pd.DataFrame({"y": y, "seen": seen}))
    log_mass = stats.norm.logpdf(y[:, None], means).sum(axis=0) + np.log([0.2, 0.3, 0.5])
    assert_on_grid(monitor.posterior["which"], np.arange(3), log_mass)
    grid = np.arange(80)
    log_mass = stats.binom.logpmf(seen[:, None], grid, 0.5).sum(axis=0) + stats.poisson.logpmf(
        grid, 20
    )
    assert_on_grid(monitor.posterior["count"], grid, log_mass)


def test_a_support_that_depends_on_a_parameter(rng):
    with pm.Model() as model:
        pm.Uniform("y", 0, pm.HalfNormal("theta", 5), observed=[0.5])
    values = rng.uniform(0, 2, (20, 3))
    monitor, grid = monitor_of(model, alpha=0.002).run(values), np.linspace(values.max(), 4, 4000)
    assert_on_grid(monitor.posterior["theta"], grid, -60 * np.log(grid) - grid**2 / 50)
    assert starts(monitor.run(rng.uniform(20, 40, (1, 3)))) == [20]
    with pytest.raises(klcp.DataError, match=r"-1.*no parameter could give"):
        monitor.update(-1.0)


def test_autoregression_on_lagged_values(rng):
    series = [0.0]
    for phi in [0.7] * 200 + [-0.5] * 80:
        series.append(phi * series[-1] + rng.normal())
    with pm.Model() as lagged:
        pm.Normal("y", pm.Normal("phi") * pm.Data("lag", [0.0]), 1, observed=[0.0])
    with pm.Model() as sliced:
        whole = pm.Data("series", np.zeros(5))
        pm.Normal("y", pm.Normal("phi") * whole[:-1], 1, observed=whole[1:])
    windows = [np.array(series[at : at + 41]) for at in range(0, 280, 40)]
    first = monitor_of(lagged, alpha=0.003).run([{"lag": w[:-1], "y": w[1:]} for w in windows])
    second = monitor_of(sliced, alpha=0.003).run(windows)
    for monitor in (first, second):
        assert starts(monitor) == [5]
        assert_recovers(monitor.posterior["phi"], -0.5)


def test_nested_names_observed_data_and_integer_templates():
    with pm.Model() as model, pm.Model("plant"):
        x, y = pm.Data("x", [1, 2]), pm.Data("level", [1, 2])
        slope = pm.Normal("slope", initval=0.5)
        pm.Normal("y", pm.Deterministic("mean", slope * x), 0.1, observed=y)
    monitor = monitor_of(model, alpha=0)
    monitor.update({"plant::x": [0.5, 1.5, 2.5], "plant::level": [0.25, 0.75, 1.25]})
    monitor.update({"x": 0.5, "y": 0.25})
    assert_moments(monitor.posterior["plant::slope"], 450 / 901, 901**-0.5)
    np.testing.assert_allclose(
        monitor.posterior["plant::mean"][..., 0], 0.5 * monitor.posterior["plant::slope"]
    )


def test_observed_variables_with_their_own_rows_and_one_that_feeds_another(rng):
    with pm.Model() as model:
        a, b = pm.Normal("a"), pm.Normal("b")
        first = pm.Normal("first", a, 1, observed=np.zeros(2))
        pm.Normal("second", b * first, 1, observed=np.zeros(2))
        pm.Normal("other", a, 1, observed=np.zeros(5))
    x, other = rng.normal(1, 1, (4, 10)), rng.normal(1, 1, (4, 3))
    y = rng.normal(0.5 * x)
    monitor = monitor_of(model, alpha=0.002).run(
        [{"first": u, "second": v, "other": w} for u, v, w in zip(x, y, other, strict=True)]
    )
    assert_moments(monitor.posterior["a"], (x.sum() + other.sum()) / 53, 53**-0.5)
    assert_moments(
        monitor.posterior["b"], (x * y).sum() / (1 + (x**2).sum()), (1 + (x**2).sum()) ** -0.5
    )


def test_rows_that_depend_on_each_other_are_not_joined_across_periods(rng):
    with pm.Model() as model:
        x = pm.Data("x", [0.0, 1.0])
        pm.Normal("y", pm.Normal("slope") * (x - x.mean()), 1, observed=[0.0, 0.0])
    x = rng.normal(np.arange(6)[:, None] * 5, 1, (6, 8))
    centred = x - x.mean(axis=1, keepdims=True)
    y = rng.normal(2 * centred)
    monitor = monitor_of(model, alpha=0).run([{"x": u, "y": v} for u, v in zip(x, y, strict=True)])
    precision = 1 + (centred**2).sum()
    assert_moments(monitor.posterior["slope"], (centred * y).sum() / precision, precision**-0.5)


def test_a_template_with_missing_values_adds_no_parameter():
    coal = klcp.datasets.load_coal()
    with (
        pytest.warns(pm.exceptions.ImputationWarning),
        np.errstate(invalid="ignore"),
        pm.Model() as model,
    ):
        pm.Poisson("disasters", pm.Exponential("rate", 0.5), observed=coal)
    monitor = monitor_of(model).run(coal)
    assert 1887 <= starts(monitor)[0] <= 1897 and list(monitor.posterior) == ["rate"]


def test_baked_in_covariates_warn_when_the_data_bring_their_own():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("slope") * np.arange(3.0), 1, observed=np.zeros(3))
    monitor = monitor_of(model)
    with pytest.warns(klcp.MonitorWarning, match="put them in pm.Data"):
        monitor.update({"x": [5, 6, 7], "y": [0, 1, 2]})
    with pytest.raises(klcp.DataError, match=r"fixes it at \(3,\)"):
        monitor.update([0, 1])


def no_observed():
    pm.Normal("mu")


def no_density():
    pm.CustomDist(
        "y",
        pm.Normal("mu"),
        random=lambda mu, rng=None, size=None: rng.normal(mu, 1, size),
        observed=[0.0],
    )


def latent_by_shape():
    x = pm.Data("x", np.zeros(4))
    pm.Laplace("y", x + pm.Normal("z", shape=x.shape), 1, observed=np.zeros(4))


def latent_by_dim():
    x = pm.Data("x", np.zeros(4), dims="obs")
    pm.Laplace("y", x + pm.Normal("z", dims="obs"), 1, observed=np.zeros(4), dims="obs")


def prior_from_data():
    y = pm.Data("values", np.zeros(4))
    pm.Normal("y", pm.Normal("mu", y.mean(), 1), 1, observed=y)


def unnamed_noise():
    pm.Normal("y", pm.Normal("mu") + pm.Normal.dist(), 1, observed=[0.0])


def too_many_parameters():
    pm.Normal("y", pm.Normal("mu", shape=2001).sum(), 1, observed=[0.0])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (no_observed, "no observed variable"),
        (no_density, "no log-probability"),
        (latent_by_shape, "'z' is one latent variable per row"),
        (latent_by_dim, "'z' is one latent variable per row"),
        (prior_from_data, "prior of 'mu' depends on the period's data"),
        (unnamed_noise, "not part of the model"),
        (too_many_parameters, "limit is 2,000"),
    ],
)
def test_what_cannot_work_is_refused_at_once(build, message):
    with pm.Model() as model:
        build()
    with pytest.raises(klcp.ModelError, match=message):
        monitor_of(model)


@pytest.mark.parametrize(
    "options",
    [
        {"alpha": -0.1},
        {"alpha": 1e-9},
        {"alpha": np.nan},
        {"lookback": 0},
        {"lookback": 2.5},
        {"tail": "lower"},
        {"ties": "mid"},
        {"confirm": -1},
        {"sampler": "gibbs"},
        {"draws": 3},
        {"history": -1},
        {"transfer": klcp.Restart},
        {"sample_kwargs": {"tune": 5}},
        {"random_seed": "one"},
    ],
)
def test_bad_options_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        monitor_of(normal_model(), **options)
