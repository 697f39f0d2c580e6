"""Whatever a user does to a run, it equals a replay of what is left.

PYMC_KLCP_EXAMPLES=500 runs the state machine at length.
"""

import os
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from hypothesis import HealthCheck, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, precondition, rule

import pymc_klcp as klcp
from pymc_klcp import families

from ..helpers import assert_moments, flat, monitor_of, normal_family, starts

MODELS = {
    "counts": (lambda: families.GammaPoisson(2, 0.1), {"rate": 6}),
    "normal": (lambda: families.NormalInverseGamma(20, 0.01, 2, 20), {"mu": 6}),
    "lags": (lambda: families.Autoregression(2, (1e-4, 10, 10), 2, 20), {"coef": 6}),
}
TRANSFERS = [klcp.Restart(), klcp.MomentMatch(), klcp.MomentMatch(groups="auto")]


class Overruling(RuleBasedStateMachine):
    @initialize(
        name=st.sampled_from(sorted(MODELS)),
        transfer=st.sampled_from(TRANSFERS),
        confirm=st.sampled_from([0, 2]),
        has_rope=st.booleans(),
        seed=st.integers(0, 99),
    )
    def start(self, name, transfer, confirm, has_rope, seed):
        self.model, rope = MODELS[name][0](), MODELS[name][1] if has_rope else None
        self.options = {"alpha": 0.002, "lookback": 8, "draws": 200, "confirm": confirm}
        self.options |= {"transfer": transfer, "rope": rope, "drift": None}
        self.rng, self.level, self.values = np.random.default_rng(seed), 20.0, []
        self.monitor = monitor_of(self.model, **self.options)
        self.declared = []
        self.update(6)

    def feed(self, values):
        self.monitor.run(pd.Series(values, range(len(self.values), len(self.values) + len(values))))
        self.values += list(values)

    @rule(count=st.integers(1, 6))
    def update(self, count):
        self.feed(self.rng.poisson(self.level, count).astype(float))

    @rule(level=st.sampled_from([20.0, 26.0, 60.0, 150.0]), count=st.integers(1, 4))
    def shift(self, level, count):
        self.level = level
        self.update(count)

    @rule()
    def spike(self):
        self.feed([8 * self.level])

    @rule()
    def skip(self):
        self.feed([np.nan])

    @rule(offset=st.integers(-6, 4))
    def declare(self, offset):
        start, points = len(self.values) + offset, self.monitor.change_points
        # A change that was reported stands, though a replay might not have found it.
        if start > max([3, *[point.detected_at for point in points]]) and not self.declared_at(
            start
        ):
            self.monitor.declare_change(start)
            self.declared.append(start)

    def declared_at(self, start):
        """Declarations between the same two observed periods are one."""
        seen = np.cumsum(~np.isnan(np.append(self.values, np.zeros(9))))
        return any(abs(seen[start] - seen[each]) <= 4 for each in self.declared)

    @precondition(lambda self: self.monitor.change_points or self.monitor._run.state.declared)
    @rule(names_outliers=st.booleans())
    def dismiss(self, names_outliers):
        if self.monitor._run.state.declared:
            position = self.monitor._run.state.declared[-1]
            self.declared.remove(position.position if position.start is None else position.start)
            self.monitor.dismiss_change()
            return
        point = self.monitor.change_points[-1]
        if point.declared:
            self.declared.remove(max(each for each in self.declared if each <= point.start))
        self.monitor.dismiss_change(outliers=[point.start] * names_outliers)

    @rule()
    def save_and_load(self):
        with tempfile.TemporaryDirectory() as folder:
            self.monitor.save(path := Path(folder) / "run.nc")
            self.monitor = klcp.SequentialKLMonitor.load(path, self.model)

    def teardown(self):
        if not hasattr(self, "monitor"):
            return
        self.update(3)
        monitor, dismissed = self.monitor, self.monitor._run.state.dismissed
        named = [at for each in dismissed for at in each.outliers]
        values = np.where(np.isin(range(len(self.values)), named), np.nan, self.values)
        replay = monitor_of(self.model, **self.options).run(values[:3])
        # No user can say in advance that an alarm is false, so that goes straight into the state.
        replay._run.state = replace(replay._run.state, dismissed=dismissed)
        for start in self.declared:
            replay.declare_change(start)
        replay.run(values[3:])
        assert starts(monitor) == starts(replay)
        assert set(monitor.outliers) == {*replay.outliers, *named}
        assert [step.changed for step in monitor.steps] == [step.changed for step in replay.steps]
        np.testing.assert_allclose(*[m.summary()["mean"] for m in (monitor, replay)], 1e-6, 1e-6)
        if (
            isinstance(self.model, families.GammaPoisson)
            and self.options["transfer"] is TRANSFERS[0]
        ):
            self.check_the_closed_form(values)

    def check_the_closed_form(self, values):
        held = self.monitor._run.state.held
        values[list(self.monitor.outliers)] = np.nan
        own = values[max([0, *starts(self.monitor)]) : held.periods[0].position if held else None]
        shape, rate = 2 + np.nansum(own), 0.1 + np.isfinite(own).sum()
        assert_moments(self.monitor.posterior["rate"], shape / rate, shape**0.5 / rate, 200)


TestOverruling = pytest.mark.filterwarnings("ignore::pymc_klcp.MonitorWarning")(Overruling.TestCase)
TestOverruling.settings = settings(
    max_examples=int(os.environ.get("PYMC_KLCP_EXAMPLES", 60)),
    stateful_step_count=16,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)


@pytest.mark.parametrize("transfer", [klcp.MomentMatch(var_names=["mu"]), *TRANSFERS])
def test_a_declared_change_forgets_everything(rng, transfer):
    monitor = monitor_of(normal_family(), alpha=0, transfer=transfer).run(rng.normal(size=100))
    values = rng.normal(0, 5, 30)
    monitor.declare_change().run(values)
    assert monitor.posterior["sigma"].mean() == pytest.approx(values.std(), rel=0.15)


def test_each_declared_change_comes_in_its_turn(rng):
    monitor = monitor_of(normal_family(), alpha=0).run(rng.normal(size=10))
    for start in (30, 20, 25):
        monitor.declare_change(start)
    assert starts(monitor.dismiss_change().run(rng.normal(size=30))) == [20, 30]


@pytest.mark.parametrize("overrule", ["declare", "dismiss"])
def test_a_spike_that_is_held_stays_an_outlier(rng, overrule):
    counts = rng.poisson(np.r_[[20] * 30, [60] * 20, 2000, [60] * 4])
    monitor = monitor_of(families.GammaPoisson(2, 0.1), alpha=1e-4, confirm=2)
    monitor.run(counts[:51] if overrule == "declare" else counts[30:40])
    if overrule == "declare":
        monitor.declare_change(40).run(counts[51:])
    else:
        monitor.declare_change().run(counts[40:51]).dismiss_change().run(counts[51:])
    assert len(monitor.outliers) == 1 and monitor.posterior["rate"].mean() == pytest.approx(
        60, abs=7
    )


def test_small_steps_still_add_up_after_a_dismissal(rng):
    rates = np.repeat([0.1, 0.108, 0.3, 0.108, 0.116], [5, 60, 1, 5, 5])
    table = pd.DataFrame({"y": rng.binomial(10**6, rates), "n": 10**6})
    monitor = monitor_of(families.BetaBinomial(), rope={"p": 0.01}).run(table[:66])
    assert starts(monitor.dismiss_change(outliers=[65]).run(table[66:])) == [71]


def lagged_series(rng):
    y = np.zeros(130)
    for at in range(1, 130):
        y[at] = 0.8 * y[at - 1] + 0.5 * rng.normal()
    return pd.Series(y)


def in_pymc(past):
    with pm.Model() as model:
        pm.AR("y", pm.Normal("coef", 0, 1, shape=1), 0.5, init_dist=pm.Normal.dist(), observed=past)
    return model


@pytest.mark.parametrize("found_by", ["the user", "confirm"])
@pytest.mark.parametrize("kind", ["family", pytest.param("model", marks=pytest.mark.slow)])
@pytest.mark.filterwarnings("ignore:.*look back on a gap")
def test_an_outlier_is_no_lag_either(rng, kind, found_by, tmp_path):
    y = lagged_series(rng)
    model = families.Autoregression() if kind == "family" else in_pymc(y[:100])
    options = {"alpha": 1e-3, "null": "model", "confirm": 3 * (found_by == "confirm")}
    monitor = monitor_of(model, **options).fit(y[:100]).run(y.mask(y.index == 110, 30)[100:111])
    if found_by == "the user":
        monitor.dismiss_change(outliers=[110])
    monitor.save(tmp_path / "run.nc")
    monitor = klcp.SequentialKLMonitor.load(tmp_path / "run.nc", model).run(y[111:])
    assert not starts(monitor) and monitor.outliers[0] == 110
    blank = monitor_of(model, alpha=0, null="model", draws=4000).fit(y[:100])
    exact = flat(blank.run(y.mask(y.index.isin(monitor.outliers))[100:]).posterior["coef"])
    assert_moments(monitor.posterior["coef"], exact.mean(axis=0), exact.std(axis=0))
