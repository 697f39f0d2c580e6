import numpy as np
import pytest
from scipy import stats

from pymc_klcp import _loops, families
from pymc_klcp.detection import exact
from pymc_klcp.families import normal_null
from tests.helpers import monitor_of, normal_family


@pytest.mark.slow
def test_compiled_loops_give_the_bits_of_plain_ones(rng, monkeypatch):
    periods = [rng.normal(size=size) for size in rng.choice([1, 1, 1, 2, 30], 400)]
    periods += list(rng.normal(3, 0.2, 300))

    def steps(family, repaid):
        monkeypatch.setattr(_loops, "_REPAID", repaid)
        monitor = monitor_of(family).run(periods)
        return [(step.kl, step.p_value, step.change_point) for step in monitor.steps[1:]]

    for family in (normal_family(), families.NormalInverseGamma(0, 300, 2, 2)):
        assert steps(family, 0) == steps(family, np.inf)
    assert normal_null._scan.compiled.signatures and exact._judge.compiled.signatures


@pytest.mark.parametrize("value", [0.01, 0.7, -3.0, 40.0])
def test_one_values_tail_is_that_of_its_student_predictive(value):
    kappa, alpha, beta = 2.0, 3.0, 1.5  # with κ < 2α the statistic rises with the distance
    run = monitor_of(families.NormalInverseGamma(0, kappa, alpha, beta))._run
    prior = run.state.regime.prior
    scan, _ = prior.scan([prior], [run.source.read(value, 0, None)], [1])
    scale = np.sqrt(beta / alpha * (1 + 1 / kappa))
    assert scan.kl_tail[0, 0] == pytest.approx(2 * stats.t.sf(abs(value) / scale, 2 * alpha))
