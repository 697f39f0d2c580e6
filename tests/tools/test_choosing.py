import numpy as np
import pytest
from scipy import stats

import pymc_klcp as klcp

from ..helpers import monitor_of, normal_family, normal_model, shifted, starts


def test_alpha_sensitivity_agrees_with_separate_runs(rng):
    values, alphas = shifted(rng, 6, 60, 20), [0.1, 0.01, 0.001]
    table = klcp.alpha_sensitivity(
        normal_family(), values, alphas, random_seed=1, progressbar=False
    )
    for alpha in alphas:
        assert table["start"][table["alpha"] == alpha].tolist() == starts(
            monitor_of(normal_family(), alpha=alpha).run(values)
        )
    stable = table["start"][table["stability"] == 1]
    assert 60 in set(stable) and stable.between(58, 62).all() and table["stability"].min() < 1
    monitor = monitor_of(normal_family()).run(values)
    assert klcp.alpha_sensitivity(monitor, alphas=alphas).equals(table)


@pytest.mark.slow
def test_the_simulated_delay_of_the_one_period_test_is_geometric():
    family = klcp.families.NormalInverseGamma(0, 1e6, 1e6, 1e6)  # a known standard normal
    result = klcp.simulate_alarms(
        family,
        shift={"mu": 2},
        lookback=1,
        alpha=0.02,
        streams=300,
        periods=30,
        transfer=klcp.Restart(),
        random_seed=1,
        progressbar=False,
    )
    # With equal weights on mean and variance, the statistic is y² / 2 + (y² - 1)² / 8, over 1e6.
    # It grows with |y|, and gets all of alpha but the guard's twentieth.
    rate = 0.95 * 0.02
    power = stats.norm.sf(stats.norm.isf(rate / 2) - 2)
    tests = 300 * (1 - (1 - rate) ** 29) / rate
    assert result["false_alarm_rate"] == pytest.approx(rate, abs=4 * np.sqrt(rate / tests))
    assert result["mean_delay"] == pytest.approx(1 / power, abs=4 / power / np.sqrt(300))


def test_a_simulation_from_a_monitor_uses_its_posterior(rng):
    monitor = monitor_of(normal_model(), draws=300).run(rng.normal(0, 0.1, (3, 10)))
    result = klcp.simulate_alarms(monitor, shift={"mu": 1}, streams=4, periods=5)
    assert result["mean_delay"] == 1 and len(monitor.steps) == 3
    with pytest.raises(ValueError, match="'nu' is not a free variable"):
        klcp.simulate_alarms(monitor, shift={"nu": np.ones(2)})
