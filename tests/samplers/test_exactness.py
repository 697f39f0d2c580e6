"""Between changes the posterior is the prior times the likelihood, whatever the sampler."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_klcp as klcp
from pymc_klcp.samplers.moves import rejuvenate
from pymc_klcp.samplers.targets import Target, Term

from ..helpers import (
    assert_moments,
    assert_same_posterior,
    coin_model,
    flat,
    idata_of,
    monitor_of,
    normal_model,
    reference_fit,
    regression_model,
    starts,
)


def test_one_flip_at_a_time_gives_the_exact_beta_posterior(rng):
    flips = rng.binomial(1, 0.3, 100)
    monitor = monitor_of(coin_model(), alpha=0).run(flips)
    exact = stats.beta(1 + flips.sum(), 1 + (1 - flips).sum())
    assert_moments(monitor.posterior["p"], exact.mean(), exact.std())
    assert not monitor.change_points


@pytest.mark.parametrize("sampler", ["smc", "laplace"])
def test_correlated_regression_has_its_closed_form(rng, sampler):
    design = rng.normal(size=(200, 1)) + 0.05 * rng.normal(size=(200, 3))
    y = design @ [1, -1, 0.5] + rng.normal(size=200)
    periods = [
        {"X": design[rows], "y": y[rows]}
        for rows in np.split(np.arange(200), [1, 5, 30, 31, 90, 150])
    ]
    monitor = monitor_of(regression_model(3, "known"), alpha=0, sampler=sampler).run(periods)
    covariance = np.linalg.inv(np.eye(3) / 9 + design.T @ design)
    whiten = np.linalg.inv(np.linalg.cholesky(covariance))
    white = (flat(monitor.posterior["coef"]) - covariance @ design.T @ y) @ whiten.T
    assert white.mean(axis=0) == pytest.approx(0, abs=0.2)
    assert np.cov(white.T) == pytest.approx(np.eye(3), abs=0.25)


@pytest.mark.parametrize(("likelihood", "size", "rows"), [("student", 3, 10), ("poisson", 49, 60)])
@pytest.mark.slow
def test_smc_agrees_with_pm_sample(rng, likelihood, size, rows):
    design = rng.normal(size=(8, rows, size)) / np.sqrt(size)
    mean = design @ rng.normal(size=size)
    y = (
        rng.poisson(np.exp(mean))
        if likelihood == "poisson"
        else mean + rng.standard_t(4, mean.shape)
    )
    monitor = monitor_of(regression_model(size, likelihood, prior_sd=1), alpha=0, lookback=1)
    monitor.run([{"X": each, "y": values} for each, values in zip(design, y, strict=True)])
    with pm.Model() as whole:
        mean = design.reshape(-1, size) @ pm.Normal("coef", shape=size)
        if likelihood == "poisson":
            pm.Poisson("y", pm.math.exp(mean), observed=y.ravel())
        else:
            pm.StudentT("y", nu=4, mu=mean, sigma=pm.HalfNormal("sigma", 2), observed=y.ravel())
    assert_same_posterior(
        monitor.posterior, reference_fit(whole).posterior, list(monitor.posterior)
    )


@pytest.mark.slow
def test_nuts_refits_under_the_transferred_prior(rng):
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mu", 0, 1), 1, observed=[0.0])
    first, second = rng.normal(3, 1, 20), np.array([-3.0, np.nan, -2.0])
    kwargs = {"tune": 300, "chains": 2, "nuts": {"target_accept": 0.9}}
    monitor = monitor_of(model, sampler="nuts", sample_kwargs=kwargs, **klcp.PAPER).run(
        [first, second]
    )
    assert starts(monitor) == [1]
    assert_moments(monitor.posterior["mu"], (first.sum() / 21 - 5) / 3, 3**-0.5, effective=200)
    fit = monitor.to_inference_data(period=1)
    assert "diverging" in fit.sample_stats and fit.posterior.sizes["chain"] == 2
    assert kwargs["nuts"] == {"target_accept": 0.9}


def grid_sampler(model, random_seed):
    """Exact draws of a model's single parameter, from its log-probability."""
    grid, logp = np.linspace(-6, 6, 2001), model.compile_logp(mode="FAST_COMPILE")
    density = np.exp([logp({"mu": value}) for value in grid])
    draws = np.random.default_rng(random_seed).choice(grid, (2, 500), p=density / density.sum())
    return idata_of(mu=draws)


def test_a_users_sampler_gets_the_whole_regime_even_with_scalar_covariates():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mu") * pm.Data("gain", 1.0), 1, observed=[0.0])
    gains, values = np.array([1.0, 2, 3]), np.array([0.5, 1.5, 2])
    monitor = monitor_of(model, alpha=0, sampler=grid_sampler)
    monitor.run([{"gain": gain, "y": y} for gain, y in zip(gains, values, strict=True)])
    precision = 1 + gains @ gains
    assert_moments(monitor.posterior["mu"], gains @ values / precision, precision**-0.5)


def test_chains_that_disagree_warn(rng):
    def apart(model, random_seed):
        return idata_of(mu=rng.normal([[0], [5]], 1, (2, 500)), sigma=rng.gamma(5, 1, (2, 500)))

    with pytest.warns(klcp.MonitorWarning, match="did not converge.*R-hat"):
        monitor_of(normal_model(), sampler=apart).update(0.0)


@pytest.mark.slow
def test_smc_warns_when_its_draws_cannot_move(monkeypatch):
    monkeypatch.setattr(
        "pymc_klcp.samplers.moves._Chains._accept", lambda _, new, *rest: np.zeros(len(new), bool)
    )
    with pytest.warns(klcp.MonitorWarning, match="did not converge"):
        monitor_of(normal_model()).update([1.0, 2.0, 1.5])


def test_laplace_warns_on_a_funnel():
    with pm.Model() as model:
        effects = pm.Normal("effects", 0, pm.HalfNormal("tau", 1), shape=8)
        pm.Normal("y", effects, 1, observed=np.zeros(8))
    with pytest.warns(klcp.MonitorWarning, match="Laplace"):
        monitor_of(model, sampler="laplace").update(np.linspace(-0.5, 0.5, 8))


def test_a_surprise_far_beyond_the_draws_is_still_absorbed_exactly():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mu"), 1, observed=[0.0])
    monitor = monitor_of(model, alpha=0).run([0.0, 0.5, 3000.0])
    assert_moments(monitor.posterior["mu"], 3000.5 / 4, 0.5)


def test_a_period_of_100000_rows_has_its_closed_form(rng):
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mu"), 1, observed=[0.0])
    values = rng.normal(0.3, 1, (2, 100_000))
    monitor = monitor_of(model, alpha=0, draws=400).run(values)
    assert_moments(monitor.posterior["mu"], values.sum() / 200_001, 200_001**-0.5, effective=200)


def test_draws_that_lag_behind_their_target_are_not_taken_for_mixed(rng):
    target = Target([Term(lambda points: -0.5 * (points**2).sum(axis=1), lambda: None)])
    points = rng.normal([2.0, 0, 0], [0.5, 1, 1], (1000, 3))
    moved, has_mixed = rejuvenate(points, target, np.zeros(3, bool), True, rng)
    assert has_mixed and moved.mean(axis=0) == pytest.approx(0, abs=0.15)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*did not converge")
def test_no_restart_of_the_sampler_locks_a_hierarchy_in_its_funnel():
    """One value for each shop cannot tell their spread from the noise. The next ones can."""
    with pm.Model() as model:
        effect = pm.Normal("effect", pm.Normal("mean", 0, 5), pm.HalfNormal("spread", 3), shape=20)
        mean = effect[pm.Data("shop", [0, 1])]
        pm.Normal("y", mean, pm.HalfNormal("sigma", 2), observed=np.zeros(2), shape=mean.shape)
    for seed in range(8):
        rng = np.random.default_rng(seed)
        values = rng.normal(rng.normal(0, 2, 20), 1, (4, 20))
        monitor = monitor_of(model, alpha=0, draws=600, random_seed=seed)
        monitor.run([{"shop": np.arange(20), "y": row} for row in values])
        within = np.sqrt(values.var(axis=0, ddof=1).mean())
        assert_moments(monitor.posterior["sigma"], within, within / np.sqrt(120), effective=30)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pymc_klcp.MonitorWarning")
def test_a_stuck_sensor_under_heavy_tails_is_dated_at_a_bounded_cost(rng, monkeypatch):
    targets, own = [], Target.__init__
    monkeypatch.setattr(Target, "__init__", lambda *given: own(*given) or targets.append(given[0]))
    with pm.Model() as model:
        nu, sigma = pm.Exponential("nu", 0.1), pm.HalfNormal("sigma", 2)
        pm.StudentT("y", nu=nu, mu=pm.Normal("mu"), sigma=sigma, observed=[0.0])
    y = rng.standard_t(5, 90) * np.repeat([1, 0, 1], [60, 20, 10])
    monitor = monitor_of(model, alpha=1e-3, drift=None).fit(y[:50])
    for value in y[50:]:
        targets.clear()
        monitor.update(value)
        assert monitor.posterior["nu"].max() < 1e12  # beyond which its density is rounding
        # About ten tempering budgets, since one period may try several priors.
        assert sum(target.evaluations for target in targets) < 15_000
    assert starts(monitor) == [60, 80]
    assert monitor.posterior["sigma"].median() == pytest.approx(1, abs=0.4)
