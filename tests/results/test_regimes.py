import arviz as az
import numpy as np
import pytest
from scipy import stats

import pymc_klcp as klcp

from ..helpers import assert_recovers, flat, monitor_of, normal_family, regression_model, starts


def test_a_regime_has_all_its_rows_and_their_likelihood(regression):
    [start] = starts(regression)
    for number, periods, slope in [(0, range(start), 0), (-1, range(start, 8), 2)]:
        fit = regression.to_inference_data(regime=number)
        y, rows = fit.observed_data["y"], fit.observed_data["y"]["row"].to_numpy()
        assert list(np.unique(y["period"])) == list(periods) and len(y) >= 30 * len(periods) - 2
        assert_recovers(fit.posterior["coef"], [slope, 1])
        means = flat(fit.posterior["coef"]) @ fit.constant_data["X"].to_numpy()[rows].T
        exact = stats.norm.logpdf(y, means, flat(fit.posterior["sigma"])[:, None])
        assert flat(fit.log_likelihood["y"]) == pytest.approx(exact)
        assert fit.posterior_predictive["y"].shape == fit.log_likelihood["y"].shape
        assert len(az.loo(fit, pointwise=True).pareto_k) == len(y)


@pytest.mark.filterwarnings("ignore::pymc_klcp.MonitorWarning")
def test_under_the_filter_a_regime_is_fitted_as_written(rng):
    y = rng.normal(np.linspace(0, 2, 60))
    monitor = monitor_of(normal_family(), drift="always", alpha=1e-6).run(y)
    mean = float(monitor.to_inference_data(regime=0).posterior["mu"].mean())
    assert mean == pytest.approx(y.sum() / 60.05, abs=0.02)


def test_a_regime_that_cannot_be_given_says_why(rng):
    monitor = monitor_of(regression_model())
    with pytest.raises(ValueError, match="no regime 1"):
        monitor.to_inference_data(regime=1)
    with pytest.raises(ValueError, match="no observed value"):
        monitor.to_inference_data(regime=0)
    with pytest.raises(ValueError, match="not both"):
        monitor.to_inference_data(0, regime=0)
    with pytest.raises(klcp.ModelError, match="hindsight"):
        monitor_of(klcp.families.TrendAndSeason()).run(rng.normal(size=9)).to_inference_data(
            regime=0
        )
