"""The filter and its test hold whatever form the likelihood has, and whatever its units."""

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pymc_klcp as klcp

from ..helpers import monitor_of

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::pymc_klcp.MonitorWarning")]
BASELINE = 50


def followed(model, y, **options):
    monitor = monitor_of(model, drift="always", alpha=0, draws=400, **options)
    return monitor.fit(y[:BASELINE]).run(y[BASELINE:])


def log_score(monitor):
    return sum(
        each.before.log_score(each.period) for each in monitor._run.history.records[BASELINE:]
    )


def kink(rng):
    level = pm.Normal("level", 0, 2, shape=12)
    pm.AsymmetricLaplace("y", mu=level, b=pm.HalfNormal("b", 3), q=0.8, observed=np.ones(12))
    return rng.exponential(0.25, (150, 12)) - rng.exponential(1, (150, 12))


def hurdle(rng):
    level, sigma = pm.Normal("level", 0, 2, shape=12), pm.HalfNormal("sigma")
    pm.HurdleLogNormal("y", pm.Beta("psi", 2, 2), level, sigma, observed=np.ones(12))
    return rng.lognormal(0, 0.3, (150, 12)) * (rng.uniform(size=(150, 12)) < 0.25)


def hierarchy(rng):
    group, effects = np.arange(96) % 12, pm.HalfNormal("spread", 1) * pm.Normal("z", shape=12)
    odds = pm.Normal("level", 0, 2) + effects[group]
    pm.Bernoulli("y", logit_p=odds, observed=np.zeros(96, int))
    return rng.binomial(1, special.expit(rng.normal(-1.4, 0.3, 12))[group], (150, 96))


def log_scales(rng):
    level, logs = pm.Normal("level", 0, 2, shape=6), pm.Normal("logs", shape=6)
    pm.Normal("y", level, pm.math.exp(logs), observed=np.zeros(6))
    return rng.normal(size=(150, 6))


@pytest.mark.parametrize("write", [kink, hurdle, hierarchy, log_scales])
def test_the_rate_holds_with_no_help_from_calibration(rng, write):
    with pm.Model() as model:
        y = write(rng)
    p_values = np.array(
        [step.p_value for step in followed(model, y, null="model").steps[BASELINE:]]
    )
    alarms = np.count_nonzero(np.diff(1 * (p_values < 0.02), prepend=0) == 1)
    assert alarms <= stats.poisson.isf(0.01, 0.02 * len(p_values))
    assert p_values.min() > 0.01 / len(p_values)


@pytest.mark.parametrize("power", [1, -2])
def test_a_panel_of_counts_is_predicted_well_however_its_dispersion_is_written(rng, power):
    y = rng.negative_binomial(20, 20 / 170, (90, 8))
    with pm.Model() as model:
        shape = pm.LogNormal("dispersion", 3 / power, 1 / abs(power)) ** power
        mean = pm.math.exp(pm.Normal("level", 5, 2, shape=8))
        pm.NegativeBinomial("y", mu=mean, alpha=shape, observed=y[0])
    truth = stats.nbinom.logpmf(y[BASELINE:], 20, 20 / 170).sum()
    # Learning nine parameters over these periods costs about three nats.
    assert log_score(followed(model, y)) == pytest.approx(truth, abs=12)


@pytest.mark.parametrize(("size", "unit"), [(3, 1e-3), (5, 1)])
def test_a_cholesky_factor_predicts_as_the_closed_form_does(rng, size, unit):
    y = unit * (rng.normal(size=(80, 2, size)) + rng.normal(size=(80, 2, 1)))
    with pm.Model() as model:
        sds = pm.Exponential.dist(0.5 / unit)
        root = pm.LKJCholeskyCov("root", n=size, eta=2, sd_dist=sds)[0]
        pm.MvNormal("y", pm.Normal("mu", 0, 5 * unit, shape=size), chol=root, observed=y[0])
    family = klcp.families.NormalInverseWishart([0] * size, 0.05, size + 2, unit**2 * np.eye(size))
    exact = monitor_of(family, alpha=0).fit(y[:BASELINE]).run(y[BASELINE:])
    assert log_score(followed(model, y)) == pytest.approx(log_score(exact), abs=8)


@pytest.mark.parametrize("drift", [None, "always"])
def test_a_step_is_explained_beside_a_vector_of_log_scales(rng, drift):
    with pm.Model() as model:
        y = log_scales(rng)[:44]
    y[40:] += 3
    monitor = monitor_of(model, drift=drift, alpha=0.001, draws=400).fit(y[:40]).run(y[40:])
    assert [(point.start, point.groups) for point in monitor.change_points] == [(40, ("level",))]
