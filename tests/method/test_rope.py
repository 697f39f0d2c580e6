"""Differences too small to matter."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_klcp as klcp
from pymc_klcp import families

from ..helpers import monitor_of, normal_family, regression_model, starts

TRIALS = 10**6


def conversions(rng, rates):
    return pd.DataFrame({"y": rng.binomial(TRIALS, rates), "n": TRIALS})


def in_pymc():
    with pm.Model() as model:
        p = pm.Beta("p", 1, 1)
        pm.Deterministic("per cent", 100 * p)
        pm.Binomial("y", pm.Data("n", [1]), p, observed=[0])
    return model


@pytest.mark.parametrize("baseline", [0, 20])
@pytest.mark.parametrize(
    ("model", "rope"), [(families.BetaBinomial(), {"p": 0.01}), (in_pymc(), {"per cent": 1})]
)
@pytest.mark.slow
def test_small_steps_pass_until_they_add_up(model, rope, baseline, rng):
    table = conversions(rng, np.repeat([0.1, 0.104, 0.108, 0.113], [22, 4, 4, 4]))
    monitor = monitor_of(model, rope=rope, lookback=4)
    (monitor.fit(table[:baseline]) if baseline else monitor).run(table[baseline:])
    assert [point.detected_at for point in monitor.change_points] == [30]
    assert all(step.changed == (step.p_value <= 0.01) for step in monitor.steps)


@pytest.mark.parametrize("null", ["model", "learned"])
def test_a_slow_drift_is_an_alarm_when_it_leaves_the_rope(null, rng):
    rates = 0.1 + 1e-4 * np.maximum(np.arange(200) - 50, 0)
    table = conversions(rng, rates)
    monitor = monitor_of(families.BetaBinomial(), rope={"p": 0.01}, null=null).fit(table[:50])
    [point] = monitor.run(table[50:]).change_points
    assert 0.1095 < rates[point.detected_at] < 0.113


@pytest.mark.parametrize(("rope", "expected"), [((-np.inf, 0.01), [15]), ((-0.01, np.inf), [5])])
def test_one_direction(rope, expected, rng):
    table = conversions(rng, np.repeat([0.1, 0.05, 0.1, 0.15], 5))
    assert starts(monitor_of(families.BetaBinomial(), rope={"p": rope}).run(table)) == expected


def test_only_the_named_quantities_raise_alarms(rng):
    periods = [rng.normal(mu, sd, 500) for mu, sd in [(0, 1), (0, 3), (2, 3)] for _ in range(5)]
    assert starts(monitor_of(normal_family(), rope={"mu": 0.5}).run(periods)) == [10]
    assert starts(monitor_of(normal_family(), rope={"sigma": 0.5}).run(periods)) == [5]


@pytest.mark.slow
def test_any_entry_of_a_vector_counts():
    coef = [[1, 0], [1.15, 0], [1.15, 1]]
    table = klcp.datasets.simulate_regression(coef, periods=3, rows=1500, random_seed=1).data
    monitor = monitor_of(regression_model(), rope={"coef": 0.3}, lookback=2)
    assert starts(monitor.run(table, by="period")) == [6]


@pytest.mark.slow
def test_a_step_is_found_where_a_window_cannot_tell_the_variables_apart(rng):
    day = np.arange(400)
    y = rng.normal(np.cos(day / 58) + 3 * (day >= 380), 0.5)
    table = pd.DataFrame({"y": y, "wave": np.cos(day / 58)})
    with pm.Model() as model:
        season = pm.Normal("season", 0, 1) * pm.Data("wave", [0.0])
        pm.Normal("y", pm.Normal("level", 0, 10) + season, 0.5, observed=[0.0])
    monitor = monitor_of(model, rope={"level": 1}, lookback=8).fit(table[:375])
    assert starts(monitor.run(table[375:390], by=day[375:390])) == [380]


@pytest.mark.slow
def test_at_the_edge_of_the_rope_the_rate_holds(rng):
    alarms = 0
    for seed in range(10):
        table = conversions(rng, np.repeat([0.1, 0.11], [30, 20]))
        monitor = monitor_of(
            families.BetaBinomial(), rope={"p": 0.01}, random_seed=seed, lookback=4
        )
        alarms += len(monitor.fit(table[:30]).run(table[30:]).change_points)
    assert alarms <= 6  # alpha allows 2


@pytest.mark.parametrize(
    ("rope", "message"),
    [
        (0.1, "must map"),
        ({}, "must map"),
        ({"p": -1}, "low <= 0 <= high"),
        ({"p": (0.1, 0.2)}, "its difference, not its value"),
        ({"p": np.nan}, "low <= 0 <= high"),
        ({"p": "wide"}, "a width or"),
        ({"p": np.inf}, "both directions"),
        ({"q": 0.1}, r"names 'q'.*\['p', 'per cent'\]"),
    ],
)
def test_a_bad_rope_is_refused_at_once(rope, message):
    with pytest.raises(ValueError, match=message):
        monitor_of(in_pymc(), rope=rope)
