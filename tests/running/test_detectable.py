import copy

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pymc_klcp as klcp
from pymc_klcp import families

from ..helpers import monitor_of, normal_family, normal_model, regression_model

pytestmark = pytest.mark.filterwarnings("ignore::pymc_klcp.MonitorWarning")


def test_one_window_needs_the_step_of_a_z_test(rng):
    monitor = monitor_of(normal_family(), lookback=1, null="model").fit(rng.normal(0, 2, 400))
    sizes = [monitor.detectable(1, power).loc["y", 1] for power in (0.5, 0.9)]
    assert sizes == pytest.approx(2 * (stats.norm.isf(0.005) + stats.norm.ppf([0.5, 0.9])), rel=0.2)


CASES = {
    "normal": (normal_family, lambda rng, n, step: rng.normal(step, 1, n)),
    "counts": (
        lambda: families.GammaPoisson(2, 0.1),
        lambda rng, n, step: rng.poisson(30 + step, n),
    ),
    "common bits": (
        families.BetaBernoulli,
        lambda rng, n, step: list(rng.binomial(1, 0.9 - step, (n, 40))),
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_a_step_of_that_size_is_found_about_as_often_as_it_says(case, rng):
    (build, simulate), found = CASES[case], []
    for seed in range(4):
        monitor = monitor_of(build(), null="model", random_seed=seed).fit(simulate(rng, 150, 0))
        size = monitor.detectable(8).loc["y", 8]
        found += [copy.copy(monitor).run(simulate(rng, 8, size)).change_points for _ in range(20)]
    assert np.mean(list(map(bool, found))) == pytest.approx(0.8, abs=0.15)


def lagged(rng):
    with pm.Model() as model:
        y = pm.Data("y", rng.normal(size=60))
        pm.Normal(
            "next", pm.Normal("rho", 0, 1) * y[:-1], pm.HalfNormal("sigma", 2), observed=y[1:]
        )
    return monitor_of(model).run()


def dated(rng):
    days = pd.Timestamp("2025-01-01") + pd.to_timedelta(rng.uniform(1, 9, 60).cumsum(), "D")
    return monitor_of(families.TrendAndSeason()).run(pd.Series(rng.normal(size=60), days))


MONITORS = {
    "draws": lambda rng: monitor_of(normal_model()).fit(rng.normal(size=60)),
    "filters": lambda rng: monitor_of(normal_family(), drift="always").fit(rng.normal(size=60)),
    "lags in the graph": lagged,
    "lags in a family": lambda rng: monitor_of(families.Autoregression()).fit(rng.normal(size=60)),
    "no calendar": dated,
    "confirm": lambda rng: monitor_of(normal_family(), confirm=1).fit(rng.normal(size=60)),
    "covariates": lambda rng: monitor_of(regression_model()).fit(
        klcp.datasets.simulate_regression([[1, 2]], periods=60, rows=1, random_seed=rng).data,
        "period",
    ),
}


@pytest.mark.parametrize("kind", MONITORS)
def test_every_kind_sees_a_few_standard_deviations_and_is_left_as_it_was(kind, rng):
    monitor = MONITORS[kind](rng)
    steps, draws, table = monitor.steps, monitor.posterior, monitor.detectable((6, 3))
    assert list(table.columns) == [6, 3] and list(table.index) == ["y"]
    assert 1 < table.loc["y", 6] <= table.loc["y", 3] < 8
    assert monitor.steps == steps and monitor.posterior.identical(draws)


def test_a_monitor_that_cannot_alarm_sees_nothing(rng):
    for options in ({"alpha": 0}, {"rope": {"mu": 1e6}}):
        monitor = monitor_of(normal_family(), **options).fit(rng.normal(size=40))
        assert np.isinf(monitor.detectable(2).loc["y", 2])


def test_the_display_and_the_pages_state_it(rng, tmp_path):
    y = pd.Series(rng.normal(100, 5, 40), pd.date_range("2025-01-01", periods=40))
    family = families.NormalInverseGamma(100, 0.05, 2, 50)
    monitor = monitor_of(family, alpha=1e-3).run(y)
    size = float(f"{monitor.detectable(8).loc['y', 8]:.2g}")
    monitor.to_html(tmp_path / "one.html")
    klcp.run_streams(family, {"a": y}, progressbar=False).to_html(tmp_path / "all.html")
    for text in (monitor._repr_html_(), (tmp_path / "one.html").read_text()):
        assert f"step of about {size:g} in y" in text and "within 8 days" in text
    assert "a: From now on, a lasting step" in (tmp_path / "all.html").read_text()


@pytest.mark.parametrize(
    "arguments", [{"within": 0}, {"within": 2.5}, {"within": ()}, {"power": 80}]
)
def test_bad_arguments_are_named(arguments, rng):
    with pytest.raises(ValueError, match=f"{min(arguments)} must"):
        monitor_of(normal_family()).run(rng.normal(size=5)).detectable(**arguments)
