"""Changes that need long windows, a test of their own, or all of alpha."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_klcp as klcp
from pymc_klcp.detection.windows import overlap, stride, window_lengths

from ..helpers import assert_rate, coin_model, monitor_of, normal_family, normal_model, shared

AFTER = np.arange(500) >= 200


def mean_delay(family, streams):
    delays = []
    for values in streams:
        steps = monitor_of(family, alpha=0).run(values).steps
        first = next((step.label for step in steps if step.p_value <= 1 / 500), 499)
        delays += [first - 199] * (first >= 200)
    return np.mean(delays)


@pytest.mark.parametrize(("shift", "factor", "bound"), [(0.5, 1, 70), (0, 0.5, 32)])
def test_a_small_shift_and_a_fall_in_noise_are_seen_soon(rng, shift, factor, bound):
    streams = rng.normal(size=(200, 500)) * np.where(AFTER, factor, 1) + shift * AFTER
    assert mean_delay(klcp.families.NormalInverseGamma(0, 0.01, 1, 1), streams) < bound


@pytest.mark.slow
def test_a_pymc_model_sees_the_noise_halve(rng):
    monitor = monitor_of(normal_model(), null="model").fit(rng.normal(size=200))
    assert monitor.run(rng.normal(0, 0.5, 60)).change_points[0].groups == ("sigma",)


@pytest.mark.parametrize("dimension", [1, 10])
def test_the_shared_level_gives_the_rate_in_the_gaussian_limit(rng, dimension):
    lengths, rate, periods = window_lengths(96), 0.005, 400
    sums, ends = rng.normal(size=(1500, 96 + periods, dimension)).cumsum(axis=1), np.arange(periods)
    crossed = np.zeros((1500, periods), dtype=bool)
    for length in lengths:
        squares = ((sums[:, 96:] - sums[:, 96 - length : -length]) ** 2).sum(axis=-1) / length
        level = overlap(lengths, dimension, 0.0).level(rate, length, len(lengths))
        crossed |= (squares > stats.chi2.isf(level, dimension)) & (ends % stride(length) == 0)
    # Streams that are quiet for 100 periods have forgotten that their windows began full.
    later = crossed[~crossed[:, :100].any(axis=1), 100:]
    watched = np.where(later.any(axis=1), later.argmax(axis=1) + 1, later.shape[1]).sum()
    assert later.any(axis=1).sum() / watched / rate == pytest.approx(1, abs=0.17)


@pytest.mark.parametrize(
    "model", [klcp.families.BetaBernoulli, lambda: klcp.families.GammaPoisson(4, 1), coin_model]
)
@pytest.mark.slow
def test_counts_and_bits_spend_most_of_alpha(model):
    result = monitor_of(model(), alpha=0.04, draws=300)
    rate = klcp.simulate_alarms(result, streams=100, periods=30, progressbar=False).iloc[0]
    assert 0.35 < rate / 0.04 < 1.15


@pytest.mark.parametrize("shape", [(200,), (60, 4)])
def test_rounded_readings_keep_to_alpha_and_are_named(rng, shape):
    family, alarms = klcp.families.NormalInverseGamma(2, 0.01, 2, 0.005), 0
    for values in rng.normal(2, 0.05, (8, *shape)).round(1):
        with pytest.warns(klcp.MonitorWarning) as caught:
            alarms += len(monitor_of(family).run(values).change_points)
        assert any("rounded to steps of 0.1" in str(each.message) for each in caught)
    assert alarms < stats.poisson.isf(0.001, 0.01 * 8 * shape[0])


def test_a_rounded_sensor_that_sticks_is_still_found(rng):
    values = np.append(rng.normal(0, 2, 150).round(), np.zeros(14))
    assert (
        abs(monitor_of(normal_family(), alpha=0.001).run(values).change_points[-1].start - 150) < 4
    )


@pytest.mark.filterwarnings("ignore::pymc_klcp.MonitorWarning")
def test_rounded_readings_that_open_with_one_value_set_off_no_run_of_alarms(rng):
    family, counts = klcp.families.NormalInverseGamma(2, 0.01, 2, 0.005), []
    for values in rng.normal(2, 0.05, (30, 120)).round(1):
        values[:18] = np.repeat([2, 2.1, 2], [12, 1, 5])
        counts.append(len(monitor_of(family).run(values).change_points))
    assert_rate(np.less(counts, 12), 0.95)


@shared
def heavy_tailed_model():
    with pm.Model() as model:
        mu, sigma = pm.Normal("mu", 0, 3), pm.HalfNormal("sigma")
        pm.StudentT("y", nu=pm.Gamma("nu", 2, 0.1), mu=mu, sigma=sigma, observed=[0.0])
    return model


@pytest.mark.slow
def test_heavy_tails_of_unknown_weight_hide_no_plain_step(rng):
    model, found = heavy_tailed_model(), []
    for y in rng.standard_t(4, (8, 106)) + 2.5 * (np.arange(106) >= 90):
        monitor = monitor_of(model, alpha=0.005, drift=None).fit(y[:90]).run(y[90:])
        found.append(bool(monitor.change_points))
    assert_rate(found, 0.9)
