import bambi as bmb
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy.special import gammaln, softmax

import pymc_klcp as klcp
from pymc_klcp import families
from pymc_klcp.hindsight import backward

from ..helpers import (
    GammaExponential,
    as_function,
    as_rate,
    assert_moments,
    assert_rate,
    monitor_of,
    normal_family,
    normal_model,
    regression_model,
    starts,
)

pytestmark = pytest.mark.filterwarnings("ignore::pymc_klcp.MonitorWarning")


def found(monitor):
    return monitor.hindsight().change_points["start"].tolist()


def mean_of(hindsight, name):
    return hindsight.posterior[name].mean(("chain", "draw")).to_numpy()


def counts_evidence(y):
    return gammaln(2 + np.nansum(y)) - (2 + np.nansum(y)) * np.log(1 + np.isfinite(y).sum())


def flows_evidence(y):
    size, shape = len(y), 2 + len(y) / 2
    squares = size * y.var() + 0.01 * size * (y.mean() - 1000) ** 2 / (0.01 + size)
    return gammaln(shape) - shape * np.log(4e4 + squares / 2) - np.log(0.01 + size) / 2


@pytest.mark.parametrize(
    ("load", "family", "evidence"),
    [
        (klcp.datasets.load_coal, families.GammaPoisson(2, 1), counts_evidence),
        (klcp.datasets.load_nile, families.NormalInverseGamma(1000, 0.01, 2, 4e4), flows_evidence),
    ],
)
def test_one_change_has_the_exact_posterior_of_a_switch_point(load, family, evidence):
    y = load().to_numpy(float)
    exact = softmax([-np.inf, *[evidence(y[:at]) + evidence(y[at:]) for at in range(1, len(y))]])
    ours = monitor_of(family).run(load()).hindsight().probabilities
    assert list(ours.index) == list(load().index)
    assert np.abs(ours.to_numpy() - exact)[exact.argmax() - 10 : exact.argmax() + 11].sum() < 0.4


def test_with_no_change_the_draws_are_the_closed_form_at_every_period(rng):
    monitor = monitor_of(normal_family(), null="model").fit(rng.normal(3, 2, 80))
    result = monitor.hindsight()
    assert result.change_points.empty and "no likely change" in repr(result)
    for name, exact in monitor.posterior.items():
        draws = result.posterior[name].isel(period=40)
        assert_moments(draws, float(exact.mean()), float(exact.std()), effective=100)


@pytest.mark.parametrize("form", ["drift", "path"])
def test_a_random_walk_is_smoothed_as_by_the_exact_smoother(form, rng):
    level, moves = rng.normal(0, 0.4, 150).cumsum(), np.diff(np.eye(150), axis=0)
    y, covariance = rng.normal(level), np.linalg.inv(np.eye(150) + moves.T @ moves / 0.4**2)
    with pm.Model() as model:
        start = pm.Normal.dist(0, 10)
        path = pm.GaussianRandomWalk("mu", 0, pm.HalfNormal("step", 1), init_dist=start, shape=150)
        pm.Normal("y", path, pm.HalfNormal("sigma", 2), observed=y)
    monitor = monitor_of(model).run() if form == "path" else monitor_of(normal_family()).run(y)
    result = monitor.hindsight()
    ours, exact = (np.mean((e - level) ** 2) for e in (mean_of(result, "mu"), covariance @ y))
    assert (ours / exact) ** 0.5 < 1.1
    sds = result.posterior["mu"].std(("chain", "draw")).to_numpy()
    assert np.mean(sds / np.diag(covariance) ** 0.5) == pytest.approx(1, abs=0.25)


@as_rate(4, 0.8)
def test_it_finds_a_change_that_raised_no_alarm(rng):
    monitor = monitor_of(normal_family(), alpha=1e-6).run(rng.normal(np.repeat([0, 1.2], 60)))
    [change] = monitor.hindsight(0.99).change_points.itertuples()
    assert not starts(monitor) and change.earliest <= 60 <= change.latest
    assert change.groups == ("mu",)


@as_rate(4, 0.8)
def test_it_drops_the_alarm_that_a_spike_raised(rng):
    monitor = monitor_of(normal_family()).run(rng.normal(9.0 * (np.arange(80) == 40)))
    assert 40 in starts(monitor) and not found(monitor)


@pytest.mark.slow
def test_ranges_hold_the_starts_and_quiet_series_stay_quiet(rng):
    held, quiet = [], []
    for _ in range(20):
        start, family = rng.integers(30, 70), families.GammaPoisson(2, 0.2)
        y = rng.poisson(np.where(np.arange(100) < start, 6, 10))
        table = monitor_of(family, drift=None).run(y).hindsight(0.9).change_points
        held.append(((table["earliest"] <= start) & (start <= table["latest"])).any())
        quiet.append(not found(monitor_of(family, drift=None).run(rng.poisson(6, 100))))
    assert_rate(held, 0.85)
    assert_rate(quiet, 0.95)


def stepped(low, high, rows=()):
    return np.repeat([low, high], 30).reshape(-1, *[1] * len(rows)) + np.zeros((60, *rows))


def regression_table(rng):
    return klcp.datasets.simulate_regression(
        [[1, 0], [1, 2]], periods=30, rows=6, random_seed=rng
    ).data


KINDS = {
    "a model": (normal_model, lambda rng: rng.normal(stepped(0, 6)), {}, "mu"),
    "its noise": (
        normal_model,
        lambda rng: list(rng.normal(0, stepped(1, 5, [8]))),
        {},
        "sigma",
    ),
    "filters": (
        normal_model,
        lambda rng: rng.normal(stepped(0, 6)),
        {"drift": "always"},
        "mu",
    ),
    "a function": (
        lambda: as_function,
        lambda rng: list(rng.normal(stepped(0, 4, [3]))),
        {},
        "mu",
    ),
    "bits": (
        families.BetaBernoulli,
        lambda rng: list(rng.binomial(1, stepped(0.1, 0.8, [12]))),
        {},
        "p",
    ),
    "vectors": (
        lambda: families.NormalInverseWishart([0, 0], 0.05, 4, np.eye(2)),
        lambda rng: list(rng.normal(stepped(0, 5, [1, 2]))),
        {},
        "mu",
    ),
    "a line": (
        families.LinearTrend,
        lambda rng: rng.normal(stepped(0, 2) + np.arange(60) / 30, 0.2),
        {},
        "level",
    ),
    "no model": (
        lambda: families.TrendAndSeason(4),
        lambda rng: rng.normal(stepped(50, 60) + np.tile([9, 0, -3, 0], 15)),
        {},
        "level",
    ),
    "tiny units": (
        lambda: normal_model(1e-9),
        lambda rng: 1e-9 * rng.normal(stepped(0, 6)),
        {},
        "mu",
    ),
}


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_model_dates_and_names_a_clear_change(kind, rng):
    build, simulate, options, name = KINDS[kind]
    result = monitor_of(build(), **options).run(simulate(rng)).hindsight()
    [change] = result.change_points.query("probability > 0.9").itertuples()
    assert change.start == 30 and name in change.groups
    assert result.posterior[name].dims[:3] == ("chain", "draw", "period")
    *_, lowest = axes = klcp.plot_hindsight(result)
    assert np.isfinite(axes[0].lines[1].get_ydata()).all() and lowest.get_ylim()[1] > 0.9
    plt.close("all")


def test_it_names_the_coefficient_that_moved_within_a_baseline(rng):
    result = monitor_of(regression_model()).fit(regression_table(rng), by="period").hindsight()
    [change] = result.change_points.itertuples()
    assert (change.start, change.groups) == (30, ("coef[x1]",))
    assert mean_of(result, "coef")[[10, 50]] == pytest.approx(np.array([[1, 0], [1, 2]]), abs=0.3)


@pytest.mark.slow
def test_a_bambi_model_runs_on_its_own_data_and_names_the_group(rng):
    week, shop = np.arange(40).repeat(12), np.tile(list("abcdef"), 80)
    table = pd.DataFrame({"week": week, "shop": shop})
    table["y"] = rng.normal((shop > "c") + 5.0 * (shop == "b") * (week >= 25))
    result = monitor_of(bmb.Model("y ~ (1|shop)", table)).run(by="week").hindsight()
    [change] = result.change_points.itertuples()
    assert change.start == 25 and all("[b]" in name for name in change.groups)


def test_it_changes_nothing_and_is_the_same_after_a_checkpoint(rng, tmp_path):
    y = pd.Series(rng.normal(stepped(0, 4)), pd.date_range("2025-01-01", periods=60))
    y.iloc[[0, 12, 49]] = np.nan
    plain, monitor = (monitor_of(normal_family(), history=3).run(y[:50]) for _ in range(2))
    monitor.save(tmp_path / "run.nc")
    loaded = klcp.SequentialKLMonitor.load(tmp_path / "run.nc", normal_family())
    result = monitor.hindsight()
    assert result.posterior.identical(loaded.hindsight().posterior)
    assert result.change_points["start"].tolist() == [pd.Timestamp("2025-01-31")]
    assert monitor.run(y[50:]).steps == plain.run(y[50:]).steps


def test_working_the_filter_out_again_gives_the_same_paths(rng, monkeypatch):
    monitor = monitor_of(normal_family()).run(rng.normal(stepped(0, 3)))
    stored = monitor.hindsight().posterior
    monkeypatch.setattr(backward, "_STORED", 0)
    assert monitor.hindsight().posterior.identical(stored)


def test_what_the_user_has_declared_or_dismissed_stands(rng):
    quiet = monitor_of(normal_family()).run(rng.normal(size=40)).declare_change(20)
    assert quiet.hindsight().probabilities[20] == pytest.approx(1)
    moved = monitor_of(normal_family(), alpha=1e-4).run(rng.normal(stepped(0, 9)[:32]))
    assert starts(moved) == [30] and moved.dismiss_change().hindsight().probabilities[30] < 1e-6


@pytest.mark.parametrize("y", [[1.0], [1.0, 2.0], [5.0] * 12, [np.nan, 1.0, np.nan]])
def test_the_shortest_and_dullest_series_have_no_change(y):
    result = monitor_of(normal_family()).run(y).hindsight()
    assert result.change_points.empty and np.isfinite(result.posterior["mu"]).all()


def test_labels_stay_text_in_the_display(rng):
    labels = [f"<b>${at}$" for at in range(60)]
    monitor = monitor_of(normal_family()).run(pd.Series(rng.normal(stepped(0, 6)), labels))
    html = monitor.hindsight()._repr_html_()
    assert "&lt;b&gt;" in html and "<b>" not in html and "$" not in html


def test_what_it_cannot_take_is_refused_with_the_cure():
    with pytest.raises(klcp.ModelError, match="no past"):
        monitor_of(normal_family()).hindsight()
    with pytest.raises(klcp.ModelError, match="log_likelihood method"):
        monitor_of(GammaExponential(2, 2)).run([1.0, 2.0, 0.5]).hindsight()
    with pytest.raises(ValueError, match=r"monitor\.hindsight\(\)"):
        klcp.plot_hindsight(monitor_of(normal_family()))


def test_a_models_own_rows_are_periods_with_its_own_labels(rng):
    with pm.Model(coords={"year": range(1961, 2021)}) as model:
        y = rng.normal(stepped(0, 6))
        pm.Normal("y", pm.Normal("mu", 0, 10), pm.HalfNormal("sigma", 3), observed=y, dims="year")
    assert found(monitor_of(model).run()) == [1991]
    assert len(monitor_of(model).run(by=np.arange(60) // 6).steps) == 10
    with pytest.raises(klcp.DataError, match=r"run\(data\)"):
        monitor_of(normal_family()).run()
