"""The statistic against values found by other means."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import pymc_klcp as klcp
from pymc_klcp import families

from ..helpers import coin_model, idata_of, kl_under_the_prior, monitor_of

# Each family's prior is the posterior of a check case, so one value of the statistic is known.
CASES = {
    "beta": (families.BetaBinomial(3, 5), {"y": [4], "n": [6]}, 0.650775111530),
    "bernoulli": (families.BetaBernoulli(3, 5), [1, 1, 0, 1, 0, 1], 0.650775111530),
    "gamma": (families.GammaPoisson(7, 3), [5], 0.440283422283),
    "normal": (families.NormalInverseGamma(0.5, 4, 3, 2), [1, 2.5, -0.5], 0.795775784115),
    "regression": (
        families.LinearRegression([0.5], 4, 3, 2),
        {"X": np.ones((3, 1)), "y": [1, 2.5, -0.5]},
        0.795775784115,
    ),
    "wishart": (
        families.NormalInverseWishart([0, 0], 3, 6, [[2, 0.5], [0.5, 1]]),
        [1, -1],
        3.511263456638,
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_closed_forms_give_the_check_values(case):
    family, data, expected = CASES[case]
    assert kl_under_the_prior(family, data) == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("case", CASES)
def test_the_draws_of_each_pymc_twin_give_the_check_values(case):
    family, data, expected = CASES[case]
    # The log-likelihood's standard deviation is about the statistic's size, over 20,000 draws.
    tolerance = 4 * 1.6 * max(expected, 1) / np.sqrt(20_000)
    assert kl_under_the_prior(family.to_model(), data, draws=40_000) == pytest.approx(
        expected, abs=tolerance
    )


def test_steps_report_the_check_value():
    for model, tolerance in [(families.BetaBernoulli(), 1e-9), (coin_model(), 0.06)]:
        monitor = monitor_of(model, draws=10_000).run([[1, 1, 0, 0, 0, 0], [1, 1, 1, 1, 0, 0]])
        assert np.isnan([monitor.steps[0].kl, monitor.steps[0].p_value]).all()
        assert monitor.steps[1].kl == pytest.approx(0.650775111530, abs=tolerance)
    monitor = monitor_of(families.NormalInverseGamma(0.5, 3, 2.5, 2)).run([[0.5], [1, 2.5, -0.5]])
    assert monitor.steps[1].kl == pytest.approx(0.795775784115, abs=1e-9)


def test_kl_statistic_takes_arrays_and_arviz_groups(rng):
    p = rng.beta(3, 5, (2, 50_000, 1))
    pointwise = stats.bernoulli.logpmf([1, 1, 1, 1, 0, 0], p)
    group = xr.Dataset({"y": (("chain", "draw", "row"), pointwise)})
    for given in (pointwise.sum(axis=-1), pointwise.sum(axis=-1).ravel() - 1e6, group, group["y"]):
        assert klcp.kl_statistic(given) == pytest.approx(0.650775111530, abs=0.02)
    assert klcp.kl_statistic([0.0, -np.inf]) == np.inf
    with pytest.raises(ValueError, match="NaN"):
        klcp.kl_statistic([0.0, np.nan])


def test_kl_test_matches_the_exact_tail(rng):
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mu"), 1, observed=[0.0])
    idata = idata_of(mu=rng.normal(0, 0.5, (4, 2000)))
    step = klcp.kl_test(idata, model, pd.DataFrame({"y": [2.0]}), null_draws=5000, random_seed=1)
    exact = 2 * stats.norm.sf(2, 0, np.sqrt(1.25))
    assert step.p_value * 0.95 == pytest.approx(exact, abs=0.02) and not step.changed
    assert klcp.kl_test(idata, model, 6.0, random_seed=1).changed
    with pytest.raises(klcp.ModelError, match="'mu'"):
        klcp.kl_test(idata_of(other=np.zeros((2, 100))), model, 1.0)
