"""The prior that follows a change."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_klcp as klcp
from pymc_klcp.transfer import Prior, register, registry

from ..helpers import (
    assert_moments,
    monitor_of,
)


def priors_model():
    with pm.Model() as model:
        location = pm.Normal("location", 0, 5)
        rate, share = pm.Gamma("rate", 3, 1), pm.Beta("share", 2, 3)
        scale, bound = pm.HalfNormal("scale", 2), pm.Uniform("bound", -5, 5)
        pm.Normal("a", location, scale, observed=[0.0])
        pm.Poisson("b", rate, observed=[0])
        pm.Bernoulli("c", share, observed=[0])
        pm.Normal("d", bound, 1, observed=[0.0])
    return model


def transfer_of(transfer, rng):
    periods = [
        {
            "a": rng.normal(2, 1, 40),
            "b": rng.poisson(6, 40),
            "c": rng.binomial(1, 0.7, 40),
            "d": rng.normal(1, 1, 40),
        }
        for _ in range(2)
    ]
    monitor = monitor_of(priors_model(), alpha=1, transfer=transfer, draws=3000).run(periods)
    idata = monitor.to_inference_data()
    return monitor, *[
        idata[group].isel(change=0) for group in ("transfer_before", "transfer_prior")
    ]


def test_matching_keeps_each_mean_and_restores_the_priors_weight(rng):
    monitor, before, prior = transfer_of(klcp.MomentMatch(fallback=False), rng)
    mean = {name: float(before[name].mean()) for name in monitor.posterior}
    expected = {
        "location": stats.norm(mean["location"], 5),
        "rate": stats.gamma(3, scale=mean["rate"] / 3),
        "share": stats.beta(5 * mean["share"], 5 * (1 - mean["share"])),
        "scale": stats.halfnorm(scale=mean["scale"] * np.sqrt(np.pi / 2)),
    }
    for name, exact in expected.items():
        assert_moments(prior[name], exact.mean(), exact.std(), effective=2000)
    assert prior["bound"].median() == pytest.approx(mean["bound"], abs=0.4)
    assert monitor.priors[1]["rate"].startswith("Gamma(alpha=3,")


@pytest.mark.parametrize(("spread", "factor"), [("posterior", 1), (3, 3)])
def test_spread_sets_the_standard_deviation(rng, spread, factor):
    monitor, before, prior = transfer_of(klcp.MomentMatch(spread, fallback=False), rng)
    for name in monitor.posterior:
        assert_moments(prior[name], float(before[name].mean()), factor * float(before[name].std()))


@pytest.mark.slow
def test_restart_and_a_users_map(rng):
    assert_moments(transfer_of(klcp.Restart(), rng)[2]["rate"], 3, np.sqrt(3))
    monitor, before, prior = transfer_of(
        lambda old: {"location": Prior("Laplace", mu=old["location"].mean() + 1, b=2)}, rng
    )
    assert_moments(prior["location"], float(before["location"].mean()) + 1, 2 * np.sqrt(2))
    assert monitor.priors[1]["location"].startswith("Laplace(")
    with pytest.raises(klcp.ModelError, match="must return a dict"):
        transfer_of(lambda old: 3, rng)


def test_the_registry_can_be_extended(monkeypatch):
    monkeypatch.setitem(registry.MATCHERS, pm.Gumbel.rv_type, None)
    register(pm.Gumbel)(
        lambda mean, sd, mu, beta: Prior("Gumbel", mu=mean - np.euler_gamma * beta, beta=beta)
    )
    with pm.Model() as model:
        pm.Normal("y", pm.Gumbel("mu", 0, 2), 1, observed=[0.0])
    monitor = monitor_of(model, alpha=1, **klcp.PAPER).run([[1.0, 2.0], [1.0]])
    assert monitor.priors[1]["mu"].startswith("Gumbel(mu=")


def test_var_names_forgets_only_those(rng):
    _, before, prior = transfer_of(klcp.MomentMatch(var_names=["location"], fallback=False), rng)
    assert_moments(prior["location"], float(before["location"].mean()), 5)
    assert_moments(prior["rate"], float(before["rate"].mean()), float(before["rate"].std()))
    with pytest.raises(klcp.ModelError, match="Use 'location'"):
        monitor_of(priors_model(), transfer=klcp.MomentMatch(var_names="Location"))
