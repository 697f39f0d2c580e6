import itertools

import numpy as np
import pymc as pm
import pytest
from scipy import stats
from scipy.special import expit

import pymc_klcp as klcp

from .helpers import assert_recovers, assert_same_posterior, flat, monitor_of, reference_fit, starts


def plain_log_probability(spikes, beta, intercept=0.0):
    total = 0.0
    for at, neuron in np.ndindex(spikes.shape):
        own = np.flatnonzero(spikes[:at, neuron])
        counts = spikes[own[-1] if len(own) else 0 : at].sum(axis=0)
        chance = expit((intercept + beta @ counts)[neuron])
        total += np.log(chance if spikes[at, neuron] else 1 - chance)
    return total


def network_model(size, n_bins):
    with pm.Model() as model:
        klcp.RenewalNetwork(
            "spikes", pm.Normal("beta", shape=(size, size)), observed=np.zeros((n_bins, size))
        )
    return model


def test_the_log_probability_equals_a_plain_loop(rng):
    beta, spikes = rng.normal(0, 0.5, (2, 4, 4)), rng.binomial(1, 0.2, (2, 60, 4))
    for given, each in [(beta[0], beta[[0, 0]]), (beta, beta)]:
        logp = pm.logp(klcp.RenewalNetwork.dist(given, 60), spikes).eval(mode="FAST_COMPILE")
        assert logp == pytest.approx(list(map(plain_log_probability, spikes, each)))
    assert (
        pm.logp(klcp.RenewalNetwork.dist(beta[0], 60), 2 * spikes[0]).eval(mode="FAST_COMPILE")
        == -np.inf
    )


def test_an_intercept_is_the_log_odds_with_no_input(rng):
    beta, spikes = rng.normal(0, 0.5, (3, 3)), rng.binomial(1, 0.2, (2, 40, 3))
    for intercept in (-2.0, rng.normal(size=3), rng.normal(size=(2, 3))):
        logp = pm.logp(klcp.RenewalNetwork.dist(beta, 40, intercept), spikes)
        each = zip(spikes, np.broadcast_to(intercept, (2, 3)), strict=True)
        exact = [plain_log_probability(trial, beta, own) for trial, own in each]
        assert logp.eval(mode="FAST_COMPILE") == pytest.approx(exact)


def test_a_monitor_recovers_the_intercepts(rng):
    with pm.Model() as model:
        beta, base = pm.Normal("beta", 0, 0.3, shape=(2, 2)), pm.Normal("base", -2, 2, shape=2)
        klcp.RenewalNetwork("spikes", beta, intercept=base, observed=np.zeros((400, 2)))
    trials = list(rng.binomial(1, expit([-1, -3]), (4, 400, 2)))
    assert_recovers(monitor_of(model, draws=400).run(trials).posterior["base"], [-1, -3])


@pytest.mark.parametrize("intercept", [0.0, np.array([-1.0, 0.5])])
def test_the_simulator_matches_the_log_probability(intercept, rng):
    beta = rng.normal(0, 0.7, (2, 2))
    draws = pm.draw(
        klcp.RenewalNetwork.dist(beta, 3, intercept, size=40_000),
        random_seed=1,
        mode="FAST_COMPILE",
    )
    trains = np.array(list(itertools.product([0, 1], repeat=6))).reshape(-1, 3, 2)
    expected = 40_000 * np.exp([plain_log_probability(train, beta, intercept) for train in trains])
    counts = np.bincount(draws.reshape(-1, 6) @ 2 ** np.arange(5, -1, -1), minlength=64)
    assert stats.chisquare(counts, expected).pvalue > 0.001


@pytest.mark.slow
def test_pm_sample_works_on_it_and_agrees_with_the_monitor():
    data = klcp.datasets.simulate_network(
        [[-2, 0.5], [-0.3, -1.5]], periods=3, n_bins=100, random_seed=1
    ).data
    with pm.Model() as whole:
        klcp.RenewalNetwork("spikes", pm.Normal("beta", shape=(2, 2)), observed=data.to_numpy())
    monitor = monitor_of(network_model(2, 100), alpha=0).run(data)
    assert_same_posterior(monitor.posterior, reference_fit(whole).posterior, ["beta"])


@pytest.mark.slow
def test_seven_neurons_show_a_planted_change_and_their_connections(rng):
    before = rng.uniform(0, 0.15, (7, 7)) - 3.5 * np.eye(7)
    after = before.copy()
    after[5, 2] += 2.5
    after[1, 4] += 2.5
    data = klcp.datasets.simulate_network(
        [before, after], periods=5, n_bins=600, random_seed=1
    ).data
    monitor = monitor_of(network_model(7, 600), lookback=2, draws=600).run(data)
    assert starts(monitor) == [5]
    draws = flat(monitor.posterior["beta"])
    assert np.abs((draws.mean(axis=0) - after) / draws.std(axis=0)).max() < 4
    assert set(monitor.what_changed().index[:2]) == {"beta[5, 2]", "beta[1, 4]"}
