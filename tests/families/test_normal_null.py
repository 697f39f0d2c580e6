import numpy as np
import pytest
from scipy import stats

from pymc_klcp import families
from pymc_klcp.families import normal_tables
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


@pytest.mark.parametrize("room", [3, 50, 50_000])
def test_a_tail_does_not_depend_on_the_tables_that_were_made_before_it(rng, monkeypatch, room):
    counts, weights = rng.integers(2, 9, (30, 12)), rng.uniform(2, 4, (2, 30, 12))
    questions = np.stack([counts, *weights, rng.uniform(0.5, 3, counts.shape), 1 / counts], axis=1)
    monkeypatch.setattr(normal_tables, "_tables", normal_tables.Tables.empty(0))
    at_once = normal_tables.tabulated_tail(*np.hstack(list(questions)))
    monkeypatch.setattr(normal_tables, "_tables", normal_tables.Tables.empty(0))
    monkeypatch.setattr(normal_tables, "_MOST_TABLES", room)
    in_turn = np.concatenate([normal_tables.tabulated_tail(*each) for each in questions])
    assert in_turn == pytest.approx(at_once, rel=1e-12)
