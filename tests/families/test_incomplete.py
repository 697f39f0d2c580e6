"""Vectors with some entries missing, in closed form and in PyMC."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_klcp as klcp
from pymc_klcp.families import NormalInverseWishart

from ..helpers import assert_moments, flat, monitor_of, starts

COV = np.array([[1.0, 0.7, 0.5], [0.7, 1.0, 0.6], [0.5, 0.6, 2.0]])


def family(size=3):
    """The marginal of the prior on three entries."""
    return NormalInverseWishart(np.zeros(size), 0.1, 3 + size, np.eye(size))


def vectors(rng, count, missing=0.0):
    values = rng.multivariate_normal(np.zeros(3), COV, count)
    return np.where(rng.uniform(size=values.shape) < missing, np.nan, values)


def test_the_entries_that_are_left_go_on_as_a_family_of_their_own(rng):
    values = vectors(rng, 60)
    values[25:, 2] = np.nan
    whole = monitor_of(family(), alpha=0, lookback=1).run(values)
    part = monitor_of(family(2), alpha=0, lookback=1).run(values[:, :2])
    assert [s.kl for s in whole.steps[25:]] == pytest.approx([s.kl for s in part.steps[25:]])
    scores = [each.to_inference_data().monitoring["log_score"][25:] for each in (whole, part)]
    assert scores[0].to_numpy() == pytest.approx(scores[1].to_numpy(), abs=0.05)
    evidence = [
        each._run.state.regime.posterior.log_evidence
        - each._run.history.records[24].after.log_evidence
        for each in (whole, part)
    ]
    assert evidence[0] == pytest.approx(evidence[1])


def gibbs(values, rng, count=1500):
    """Data augmentation: the missing entries given the parameters, and those given all."""
    filled, means, variances = np.nan_to_num(values), [], []
    for _ in range(count):
        rows, total = len(filled), filled.sum(axis=0)
        scale = np.eye(3) + filled.T @ filled - np.outer(total, total) / (0.1 + rows)
        cov = stats.invwishart.rvs(6 + rows, scale, random_state=rng)
        mu = rng.multivariate_normal(total / (0.1 + rows), cov / (0.1 + rows))
        precision = np.linalg.inv(cov)
        for entry, gaps in enumerate(np.isnan(values).T):
            variance = 1 / precision[entry, entry]
            pull = (filled[gaps] - mu) @ precision[entry] * variance
            filled[gaps, entry] = rng.normal(filled[gaps, entry] - pull, variance**0.5)
        means.append(mu)
        variances.append(np.diag(cov))
    return np.array(means[100:]), np.array(variances[100:])


@pytest.mark.parametrize("gaps", ["dead", "back again", "scattered"])
def test_the_posterior_is_that_of_a_gibbs_sampler(rng, gaps):
    values = vectors(rng, 120, missing=0.1 * (gaps == "scattered"))
    values[30 : {"dead": 120, "back again": 90, "scattered": 30}[gaps], 1] = np.nan
    posterior = monitor_of(family(), alpha=0, lookback=1).run(values).posterior
    means, variances = gibbs(values, rng)
    assert_moments(posterior["mu"], means.mean(axis=0), means.std(axis=0), effective=200)
    own = np.diagonal(flat(posterior["cov"]), axis1=1, axis2=2)
    assert (own.mean(axis=0) - variances.mean(axis=0)) / variances.std(axis=0) == pytest.approx(
        0, abs=4 / np.sqrt(200)
    )


@pytest.mark.slow
def test_scattered_gaps_keep_the_rate_of_false_alarms_and_the_power(rng):
    alarms, found = 0, 0
    for seed in range(6):
        values = vectors(rng, 110, missing=0.2)
        values[100:, 0] += 4
        monitor = monitor_of(family(), alpha=0.02, lookback=8, random_seed=seed).run(values)
        alarms += sum(step.changed for step in monitor.steps[:100])
        found += any(step.changed for step in monitor.steps[100:105])
    assert 1 <= alarms <= stats.binom.ppf(0.999, 600, 0.02) and found >= 5


def model_of(kind):
    with pm.Model() as model:
        mu, scale = pm.Normal("mu", 0, 10, shape=3), pm.HalfNormal("scale", 2)
        if kind == "normal":
            pm.MvNormal("y", mu, cov=scale * COV, observed=np.zeros((2, 3)))
        else:
            pm.MvStudentT("y", 5, mu=mu, scale=scale * COV, observed=np.zeros((2, 3)))
    return model


@pytest.mark.parametrize("kind", ["normal", "student"])
def test_a_pymc_model_has_the_density_of_the_entries_that_were_seen(rng, kind):
    values = vectors(rng, 5)
    values[0, 1] = values[1, [0, 2]] = values[2] = np.nan
    source = monitor_of(model_of(kind))._run.source
    [block], point = source.graph.blocks([source.read(values, 0, None)]), rng.normal(size=4)

    def exact(point):
        total = 0.0
        for row in np.delete(values, 2, axis=0):
            seen = ~np.isnan(row)
            shape = point[:3][seen], np.exp(point[3]) * COV[np.ix_(seen, seen)]
            law = stats.multivariate_t(*shape, 5 if kind == "student" else np.inf)
            total += law.logpdf(row[seen])
        return total

    slopes = [(exact(point + step) - exact(point - step)) / 2e-5 for step in 1e-5 * np.eye(4)]
    assert block.log_likelihood(point[None]) == pytest.approx(exact(point))
    assert block.gradient(point[None])[1][0] == pytest.approx(slopes, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("drift", [None, "auto"])
@pytest.mark.parametrize("build", [family, lambda: model_of("normal"), lambda: model_of("student")])
def test_one_dead_sensor_does_not_hide_a_step_in_another(rng, tmp_path, build, drift):
    values = vectors(rng, 50)
    values[20:, 2], values[40:, 0] = np.nan, values[40:, 0] + 12
    monitor = monitor_of(build(), alpha=0.001, lookback=4, draws=300, drift=drift)
    monitor.fit(values[:30]).run(values[30:38]).save(tmp_path / "run.nc")
    loaded = klcp.SequentialKLMonitor.load(tmp_path / "run.nc", build()).run(values[38:])
    assert starts(loaded) == [40] and loaded.steps == monitor.run(values[38:]).steps
    assert loaded.impact()["cumulative"].iloc[-1] == pytest.approx(120, abs=30)


def test_a_vector_with_no_marginals_is_left_out_with_a_warning_that_names_its_period():
    with pm.Model() as model:
        pm.Dirichlet("y", pm.Gamma("a", 2, 1, shape=3), observed=np.full((1, 3), 1 / 3))
    with pytest.warns(klcp.MonitorWarning, match="period 7: a value of 'y' has some entries"):
        assert np.isnan(monitor_of(model).update([0.2, np.nan, 0.3], label=7).p_value)
