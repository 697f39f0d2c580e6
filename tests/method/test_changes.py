"""What follows an alarm: the start, the fallback, spikes and groups."""

import copy

import numpy as np
import pymc as pm
import pytest

import pymc_klcp as klcp

from ..helpers import (
    assert_moments,
    assert_recovers,
    flat,
    monitor_of,
    normal_family,
    normal_model,
    regression_model,
    shifted,
    starts,
)


def nile_model():
    with pm.Model() as model:
        mu = pm.Normal("mu", 1000, 300)
        pm.Normal("volume", mu, pm.HalfNormal("sigma", 200), observed=[1120])
    return model


@pytest.mark.slow
def test_the_nile_changes_in_1899_for_most_seeds():
    flow = klcp.datasets.load_nile()
    found = [starts(monitor_of(nile_model(), random_seed=seed).run(flow)) for seed in range(10)]
    assert found.count([1899]) >= 8


def student_model(scale=None):
    with pm.Model() as model:
        sigma = scale or pm.HalfNormal("sigma", 3)
        pm.StudentT("y", nu=4, mu=pm.Normal("mu", 0, 10), sigma=sigma, observed=[0.0])
    return model


@pytest.mark.parametrize(
    ("model", "mu", "sigma"),
    [
        *[
            (m, *new)
            for m in (normal_model, normal_family)
            for new in [(10, 1), (0, 100), (0, 0.01), (1e4, 1)]
        ],
        (student_model, 1000, 1),
        (lambda: student_model(scale=1), 1000, 1),
    ],
)
@pytest.mark.slow
def test_a_large_change_sets_off_no_cascade(rng, model, mu, sigma):
    values = np.append(rng.normal(size=30), rng.normal(mu, sigma, 40))
    monitor = monitor_of(model(), alpha=0.002).run(values)
    assert starts(monitor)[0] == 30 and len(starts(monitor)) <= 2
    assert_recovers(monitor.posterior["mu"], mu)
    if "sigma" in monitor.posterior:
        assert 0.5 < monitor.posterior["sigma"].median() / sigma < 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "runs", "fewest"), [(normal_model, 12, 8), (normal_family, 200, 160)]
)
def test_the_guard_sees_a_tenfold_fall_in_noise_and_seldom_one_that_is_not_there(
    rng, model, runs, fewest
):
    dated = {0.1: 0, 1: 0}
    for _ in range(runs):
        monitor = monitor_of(model(), draws=400).run(rng.normal(size=40))
        for sd in dated:
            found = starts(copy.copy(monitor).run(rng.normal(0, sd, 16)))
            dated[sd] += any(abs(start - 40) <= 2 for start in found)
    assert dated[0.1] >= fewest and dated[1] <= 3 + 0.05 * runs


def test_windows_find_a_small_shift_and_date_it(rng):
    dated = {1: 0, 32: 0}
    for values in [shifted(rng, 1.5, 60, 40) for _ in range(100)]:
        for lookback in dated:
            monitor = monitor_of(normal_family(), alpha=0.002, lookback=lookback).run(values)
            dated[lookback] += any(abs(start - 60) <= 4 for start in starts(monitor))
        for point in monitor.change_points:
            probabilities = monitor.start_probabilities(point)
            assert probabilities.idxmax() == point.start and probabilities.sum() == pytest.approx(1)
    assert dated[32] > 75 and dated[1] < 50


@pytest.mark.parametrize("model", [normal_model, normal_family])
def test_groups_name_what_changed_and_keep_the_rest(rng, model):
    values = [*rng.normal(0, 1, (10, 30)), *rng.normal(3, 1, (10, 30)), *rng.normal(3, 3, (1, 30))]
    transfer = klcp.MomentMatch(groups={"level": ["mu"], "noise": ["sigma"]})
    monitor = monitor_of(model(), alpha=0.001, transfer=transfer).run(values)
    assert [(p.start, p.groups) for p in monitor.change_points] == [
        (10, ("level",)),
        (20, ("noise",)),
    ]
    assert monitor.posterior["mu"].std() < 0.3  # 30 values with noise 3 alone would leave 0.55


@pytest.mark.parametrize("model", [normal_model, normal_family])
@pytest.mark.slow
def test_lone_spikes_are_outliers_and_leave_the_posterior_alone(rng, model):
    values = rng.normal(size=60)
    spiked, blank = values.copy(), values.copy()
    spiked[[15, 30, 31, 45]], blank[[15, 30, 31, 45]] = [30, -30, -31, 30], np.nan
    monitor = monitor_of(model(), alpha=0.001, confirm=2).run(spiked)
    assert not monitor.change_points and monitor.outliers == (15, 30, 31, 45)
    without = monitor_of(model(), alpha=0, draws=4000).run(blank).posterior
    for name in ("mu", "sigma"):
        assert_moments(
            monitor.posterior[name], flat(without[name]).mean(), flat(without[name]).std()
        )


@pytest.mark.parametrize("model", [normal_model, normal_family])
@pytest.mark.slow
def test_a_surprise_that_lasts_is_dated_from_its_start(rng, model):
    monitor = monitor_of(model(), alpha=0.001, confirm=2).run(shifted(rng, 8))
    assert [(p.start, p.detected_at) for p in monitor.change_points] == [(20, 22)]
    assert [step.label for step in monitor.steps if step.changed] == [22] and not monitor.outliers


@pytest.mark.slow
def test_what_changed_ranks_the_planted_coefficient_first():
    coef, first = np.zeros((2, 10)), 0
    model = regression_model(10)
    for seed in range(10):
        coef[1] = np.eye(10)[seed]
        data = klcp.datasets.simulate_regression(coef, periods=4, random_seed=seed).data
        monitor = monitor_of(model, draws=400, lookback=4, alpha=0.002).run(data, by="period")
        table = monitor.what_changed()
        first += table.index[0] == f"coef[x{seed}]"
    assert first >= 9 and table["share"].sum() == pytest.approx(1)
    assert table.iloc[0]["lower"] < table.iloc[0]["difference"] == pytest.approx(1, abs=0.4)


def test_what_changed_covers_deterministics(rng):
    with normal_model.unshared() as model:
        pm.Deterministic("double", 2 * model["mu"])
    table = monitor_of(model).run(shifted(rng)).what_changed(var_names=["double", "mu"])
    assert table.loc["double", "difference"] == pytest.approx(2 * table.loc["mu", "difference"])
