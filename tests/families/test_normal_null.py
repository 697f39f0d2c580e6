import numpy as np
import pytest
from scipy import stats

from pymc_klcp import families
from tests.helpers import monitor_of, normal_family


def test_a_block_of_periods_is_tested_as_each_would_be_alone(rng):
    periods = [rng.normal(size=size) for size in rng.choice([1, 1, 1, 2, 30], 300)]
    periods += list(rng.normal(3, 0.2, 100))
    for family in (normal_family(), families.NormalInverseGamma(0, 300, 2, 2)):
        alone = monitor_of(family)
        steps = [alone.update(period) for period in periods]
        assert monitor_of(family).run(periods).steps[1:] == tuple(steps[1:])


@pytest.mark.parametrize("value", [0.01, 0.7, -3.0, 40.0])
def test_one_values_tail_is_that_of_its_student_predictive(value):
    kappa, alpha, beta = 2.0, 3.0, 1.5  # with κ < 2α the statistic rises with the distance
    run = monitor_of(families.NormalInverseGamma(0, kappa, alpha, beta))._run
    prior = run.state.regime.prior
    scan, _ = prior.scan([prior], [run.source.read(value, 0, None)], [1])
    scale = np.sqrt(beta / alpha * (1 + 1 / kappa))
    assert scan.tails["kl"][0, 0] == pytest.approx(2 * stats.t.sf(abs(value) / scale, 2 * alpha))
