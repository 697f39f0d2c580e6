"""Quick versions of benchmarks/calibration.py."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_klcp as klcp
from pymc_klcp import families

from ..helpers import coin_model, monitor_of, normal_family, normal_model, regression_model


def rates(model, data=None, **options):
    return klcp.simulate_alarms(model, data, random_seed=1, progressbar=False, **options)


def covariates(size, rows):
    rng = np.random.default_rng(0)
    return [{"X": rng.normal(size=(rows, size)), "y": np.zeros(rows)} for _ in range(7)]


def poisson_model():
    with pm.Model() as model:
        pm.Poisson("y", pm.Gamma("rate", 4, 1), observed=[0])
    return model


@pytest.mark.parametrize(
    ("model", "data", "least"),
    [
        (normal_model, None, 0.5),
        (lambda: regression_model(2, "student"), covariates(2, 5), 0.5),
        (poisson_model, None, 0.5),
        (coin_model, None, 0.3),
    ],
)
@pytest.mark.slow
def test_the_rate_with_windows_is_near_alpha(model, data, least):
    result = rates(model(), data, alpha=0.05, streams=25, periods=25, draws=400)
    assert result["lower"] < 1.15 * 0.05 and result["upper"] > least * 0.05


@pytest.mark.slow
def test_49_parameters_do_not_inflate_the_rate():
    model = regression_model(49, "known", prior_sd=1)
    result = rates(
        model, covariates(49, 60), alpha=0.05, lookback=2, streams=10, periods=8, draws=500
    )
    assert result["lower"] < 1.15 * 0.05 and result["whole_stream_rate"] < 0.2


@pytest.mark.filterwarnings("ignore:.*does not fit")  # a few of so many streams have bad luck
@pytest.mark.parametrize(("lookback", "least"), [(1, 0.85), (32, 0.5), (128, 0.5)])
@pytest.mark.slow
def test_the_normal_familys_rate_is_close_to_alpha(rng, lookback, least):
    alarms = tests = 0
    for _ in range(1500 if lookback == 1 else 300):
        sigma = np.sqrt(2 / rng.gamma(2))
        values = rng.normal(
            rng.normal(0, sigma / np.sqrt(0.05)), sigma, 60 if lookback == 1 else 200
        )
        found = monitor_of(normal_family(), alpha=0.02, lookback=lookback).run(values).change_points
        alarms = alarms + bool(found)
        tests = tests + (found[0].detected_at if found else len(values) - 1)
    assert least < alarms / tests / 0.02 < 1.15


def test_false_alarms_do_not_breed(rng):
    monitor = monitor_of(normal_family()).run(rng.normal(size=30_000))
    assert 0.3 < len(monitor.change_points) / 300 < 1.5


@pytest.mark.slow
def test_random_ties_make_the_level_exact_on_discrete_data():
    options = {"alpha": 0.2, "streams": 400, "periods": 10}
    exact = rates(families.BetaBernoulli(), **klcp.PAPER, **options)
    assert exact["false_alarm_rate"] == pytest.approx(0.2, abs=0.04)
    assert rates(families.BetaBernoulli(), lookback=1, **options)["upper"] < 0.17


@pytest.mark.parametrize(
    "model", [normal_model, poisson_model, normal_family, families.BetaBernoulli]
)
def test_pit_and_one_period_p_values_are_uniform(rng, model):
    draw = {poisson_model: rng.poisson(4, 300), families.BetaBernoulli: rng.binomial(1, 0.3, 300)}
    monitor = monitor_of(model(), alpha=0, lookback=1).run(draw.get(model, rng.normal(size=300)))
    monitoring = monitor.to_inference_data().monitoring
    for name in ("pit", "one_period_p_value"):
        assert stats.kstest(monitoring[name][1:], "uniform").pvalue > 0.001


def test_too_few_null_draws_are_refused():
    with pytest.raises(ValueError, match=r"Use at least \d+"):
        monitor_of(normal_model(), null_draws=50)
    monitor = monitor_of(normal_model(), null_draws=199, **klcp.PAPER).run([0.1, -0.3, 0.2, 0, 40])
    assert monitor.steps[-1].changed


@pytest.mark.slow
def test_a_false_alarm_seldom_invites_another_when_the_variance_is_known():
    result = rates(families.NormalInverseGamma(0, 0.01, 1e6, 1e6), streams=200, periods=200)
    assert result["whole_stream_rate"] < 1.5 * 0.01
