"""Each shortcut of the sampler, against the path that it skips."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats
from threadpoolctl import threadpool_limits

from pymc_klcp.evaluation import threads
from pymc_klcp.samplers import coresets, updates
from pymc_klcp.samplers.noncentring import NonCentring, Roles
from pymc_klcp.samplers.targets import Target, Term
from pymc_klcp.samplers.transport import Transport

from ..helpers import (
    assert_moments,
    assert_same_posterior,
    flat,
    monitor_of,
    regression_model,
    starts,
)


def rows_for(rng, likelihood, count, coef=(0.5, -0.3)):
    design = rng.normal(size=(count, 2))
    mean = design @ coef
    y = rng.poisson(np.exp(mean)) if likelihood == "poisson" else mean + rng.standard_t(4, count)
    return {"X": design, "y": y}


@pytest.mark.parametrize("likelihood", ["normal", "poisson", "student"])
def test_a_coreset_has_the_likelihood_of_all_rows_near_the_draws_and_not_far_off(rng, likelihood):
    data = rows_for(rng, likelihood, 5000)
    source = monitor_of(regression_model(2, likelihood))._run.source
    graph, period = source.graph, source.read(data, 0, None)
    points, fresh = rng.normal(
        [0.5, -0.3, 0.1][: graph.space.size], 0.02, (2, 1000, graph.space.size)
    )
    few = coresets.compressed(graph, coresets.Rows.of(graph, [period.data]), points, rng)
    mean, sigma = fresh[:, :2] @ data["X"].T, np.exp(fresh[:, -1:])
    exact = {
        "normal": lambda: stats.norm.logpdf(data["y"], mean, sigma),
        "poisson": lambda: stats.poisson.logpmf(data["y"], np.exp(mean)),
        "student": lambda: stats.t.logpdf(data["y"], 4, mean, sigma),
    }[likelihood]().sum(axis=1)
    ours = sum(block.log_likelihood(fresh) for block in few.blocks(graph)) + few.offset
    assert len(few) < 100 and np.sqrt(np.mean((ours - exact) ** 2)) < 0.01  # nats
    assert coresets.agrees(graph, few, graph.blocks([period]), fresh)
    # The Normal's coreset is its sufficient statistics, which hold everywhere.
    assert coresets.agrees(graph, few, graph.blocks([period]), fresh + 1) == (
        likelihood == "normal"
    )


@pytest.mark.parametrize("likelihood", ["poisson", "student"])
@pytest.mark.slow
def test_the_posterior_is_the_same_without_coresets_even_if_it_drifts(rng, likelihood, monkeypatch):
    periods = [rows_for(rng, likelihood, 1200)]
    periods += [rows_for(rng, likelihood, 100, (0.5 + at / 20, -0.3)) for at in range(25)]
    monitor = monitor_of(regression_model(2, likelihood), alpha=0, lookback=1).run(periods[:2])
    assert len(monitor._run.state.regime.posterior.coreset.rows) < 300
    monitor.run(periods[2:])
    monkeypatch.setattr(updates, "_FEW_ROWS", 10**9)
    plain = monitor_of(regression_model(2, likelihood), alpha=0, lookback=1).run(periods)
    assert_same_posterior(monitor.posterior, plain.posterior, list(plain.posterior))


def test_a_row_that_bounds_the_support_is_kept(rng):
    with pm.Model() as model:
        pm.Uniform("y", 0, pm.Pareto("top", 1, 0.5), observed=[0.1])
    values = rng.uniform(0, 2, (12, 150))
    draws = flat(monitor_of(model, alpha=0, lookback=1).run(values).posterior["top"])
    assert draws.min() >= values.max()
    assert draws.mean() - values.max() == pytest.approx(values.max() / values.size, rel=0.25)


def test_the_transport_between_normals_is_exact(rng):
    root, information = rng.normal(size=(3, 3)), np.diag([0.5, 4.0, 0.0])
    points, pull = rng.normal(size=(200, 3)) @ root.T, np.array([1.0, -2.0, 0.3])
    precision = np.linalg.inv(root @ root.T)
    transport = Transport.fitted(points, -points @ precision, pull - points @ information, None)
    moved, jacobian = transport.by(1.0, points)
    covariance = np.linalg.inv(precision + information)
    before = stats.multivariate_normal(np.zeros(3), root @ root.T).logpdf(points)
    after = stats.multivariate_normal(covariance @ pull, covariance).logpdf(moved)
    assert after + jacobian == pytest.approx(before, abs=1e-6)


def test_a_shear_straightens_non_centred_effects_and_keeps_the_density(rng):
    logs = rng.normal(0, 0.5, (2000, 1))
    points = np.hstack([rng.normal([2, -1, 3], 0.1, (2000, 3)) * np.exp(-logs), logs])
    noncentring = NonCentring.fitted(points, Roles(np.arange(3), np.array([3])))
    log_volume = np.linalg.slogdet(np.cov(noncentring.forward(points).T))[1] / 2
    assert log_volume == pytest.approx(np.log(0.1**3 * 0.5), abs=0.15)  # that of the products
    assert noncentring.back(noncentring.forward(points)) == pytest.approx(points)
    steps, point = 1e-6 * np.eye(4), points[:1]
    slopes = (noncentring.forward(point + steps) - noncentring.forward(point - steps)) / 2e-6
    assert noncentring.log_jacobian(point) == pytest.approx(np.linalg.slogdet(slopes)[1], abs=1e-6)

    def value(x):
        return -0.5 * (x**2).sum(axis=1)

    target = noncentring.density(Target([Term(value, lambda: lambda x: (value(x), -x))]))
    differences = (target(point + steps) - target(point - steps)) / 2e-6
    assert target.gradient(point)[1][0] == pytest.approx(differences, rel=1e-5, abs=1e-6)
    assert (
        NonCentring.fitted(rng.normal(size=(2000, 4)), Roles(np.arange(3), np.array([3]))) is None
    )


@pytest.mark.slow
def test_a_large_model_dates_its_change_and_has_the_closed_form_after_it(rng):
    coef, design = rng.normal(size=20), rng.normal(size=(16, 30, 20))
    y = (
        design @ coef
        + rng.normal(size=(16, 30))
        + 1.2 * (np.arange(16) >= 10)[:, None] * design[..., 3]
    )
    periods = [{"X": each, "y": values} for each, values in zip(design, y, strict=True)]
    monitor = monitor_of(regression_model(20, "known"), alpha=0.002).run(periods)
    assert starts(monitor) == [10] and monitor.change_points[0].groups == ("coef[x3]",)
    # The same model with a coefficient for the jump, under the same prior as the others.
    later = np.arange(16)[:, None, None] >= 10
    whole = np.concatenate([design, later * design[..., 3:4]], axis=-1).reshape(-1, 21)
    covariance = np.linalg.inv(np.eye(21) / 9 + whole.T @ whole)
    now = np.hstack([np.eye(20), np.eye(20)[:, 3:4]])
    mean, sd = now @ covariance @ whole.T @ y.ravel(), np.sqrt(np.diag(now @ covariance @ now.T))
    assert_moments(monitor.posterior["coef"], mean, sd, effective=200)


@pytest.mark.slow
def test_threads_change_no_result_and_follow_the_usual_limit(rng, monkeypatch):
    periods, pools = [rows_for(rng, "student", 20_000) for _ in range(2)], []
    original = threads.ThreadPoolExecutor
    monkeypatch.setattr(threads, "_cores", lambda: 2)
    monkeypatch.setattr(threads, "ThreadPoolExecutor", lambda n: pools.append(n) or original(n))

    def result(limit):
        with threadpool_limits(limit):
            monitor = monitor_of(regression_model(2, "student"), draws=200).run(periods)
        return monitor.steps[1], flat(monitor.posterior["coef"]).tolist()

    alone = result(1)
    with threads.one_thread():
        assert result(2) == alone and not pools
    assert result(2) == alone and set(pools) == {2}
