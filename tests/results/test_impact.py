"""What a change cost, against closed forms and planted effects."""

import json
import re

import bambi as bmb
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pymc_klcp as klcp
from pymc_klcp import families
from pymc_klcp.results.paths import tamed_mean

from ..helpers import as_function, monitor_of, normal_family, normal_model, shared, starts

SHOPS = ["north", "<b>south", "$east$"]


@shared
def shop_model():
    with pm.Model(coords={"shops": SHOPS}) as model:
        level = pm.Normal("level", 100, 50, dims="shops")
        pm.Normal("sales", level[pm.Data("shop", [0, 1, 2])], 2, observed=np.zeros(3))
    return model


def shop_table(rng, days=40, start=30, step=20.0):
    table = pd.DataFrame(
        {"day": pd.date_range("2024", periods=days).repeat(3), "shop": SHOPS * days}
    )
    table["effect"] = step * ((table.index // 3 >= start) & (table["shop"] == SHOPS[1]))
    table["sales"] = rng.normal(np.tile([80, 100, 120], days) + table["effect"], 2)
    return table.sample(frac=1, random_state=1).sort_values("day", kind="stable")


@shared
def lagged_model():
    values = autoregression(np.random.default_rng(0), 150)
    with pm.Model() as model:
        series = pm.Data("y", values)
        mean = pm.Normal("c", 0, 5) + pm.Normal("phi") * series[:-1]
        pm.Normal("next", mean, pm.HalfNormal("sigma", 2), observed=series[1:])
    return model, values


def autoregression(rng, count, pushes=0.0, first=5.0):
    values = [first]
    for shock in rng.normal(size=count) + pushes:
        values.append(1 + 0.8 * values[-1] + shock)
    return np.array(values[1:])


def declared(monitor, before, after, **options):
    return monitor.run(before, **options).declare_change().run(after, **options)


def test_a_total_of_counts_is_negative_binomial(rng):
    before, after = rng.poisson(20, 15), rng.poisson(35, 12)
    monitor = declared(monitor_of(families.GammaPoisson(2, 0.1), alpha=0), before, after)
    table, shape, rate = monitor.impact(ci_prob=0.9), 2 + before.sum(), 15.1
    exact = stats.nbinom(shape, rate / (rate + 12))
    assert list(table) == ["observed", "expected", "difference", "cumulative", "lower", "upper"]
    assert list(table.index) == list(range(15, 27)) and list(table["observed"]) == list(after)
    assert table["cumulative"].to_numpy() == pytest.approx(table["difference"].cumsum())
    wanted = after.sum() - np.array([exact.mean(), exact.ppf(0.95), exact.ppf(0.05)])
    assert table.iloc[-1, 3:].to_numpy() == pytest.approx(wanted, abs=0.2 * exact.std())


def test_drift_adds_up_in_the_interval(rng):
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mu", 0, 10), 1, observed=[0.0])
    monitor = monitor_of(model, alpha=0, drift={"mu": 0.5}, null="model")
    monitor.run(rng.normal(rng.normal(0, 0.5, 40).cumsum()))
    doubt = float(monitor.posterior["mu"].var())
    last = monitor.declare_change().run(rng.normal(size=20)).impact(ci_prob=0.9).iloc[-1]
    sd = np.sqrt(400 * doubt + 0.25 * (np.arange(1, 21) ** 2).sum() + 20)
    assert last["upper"] - last["lower"] == pytest.approx(2 * 1.645 * sd, rel=0.15)


@pytest.mark.parametrize("kind", ["family", "series", "column"])
def test_lags_follow_the_path_that_would_have_been(rng, kind):
    model, past = lagged_model()
    new = autoregression(rng, 25, 4.0, past[-1])
    if kind == "column":
        table = pd.DataFrame({"y": np.append(past, new)}).assign(lag=lambda t: t["y"].shift() / 2)
        parts = [
            [{"y": y, "X": [1, lag]} for y, lag in part.to_numpy()]
            for part in (table[1:150], table[150:])
        ]
        monitor = declared(
            monitor_of(families.LinearRegression([0, 0], 0.01, 2, 2), alpha=0), *parts
        )
    else:
        monitor = monitor_of(families.Autoregression() if kind == "family" else model, alpha=0)
        monitor.fit(past).declare_change().run(new)
    # With the observed lags, which rise to 25, it would be near 20.
    assert monitor.impact()["expected"].iloc[-1] == pytest.approx(past.mean(), abs=1)


def test_segments_add_up_and_survive_a_checkpoint(rng, tmp_path):
    table = shop_table(rng).assign(till=lambda t: np.where(t["shop"] == "north", "old", "new"))
    monitor = monitor_of(shop_model(), alpha=0.001, segments="till").run(table, by="day")
    by_shop, whole = monitor.impact(by="shop", ci_prob=0.999), monitor.impact()
    last, truth = by_shop.groupby("shop").last(), table.groupby("shop")["effect"].sum()
    assert by_shop.index.names == ["period", "shop"]
    assert ((last["lower"] < truth) & (truth < last["upper"])).all()
    assert (last["upper"] - last["lower"] < 70).all()
    assert last["cumulative"].sum() == pytest.approx(whole["cumulative"].iloc[-1], abs=1)
    assert monitor.impact(by="shops")["observed"].tolist() == by_shop["observed"].tolist()
    monitor.save(tmp_path / "run.nc")
    loaded = klcp.SequentialKLMonitor.load(tmp_path / "run.nc", shop_model())
    pd.testing.assert_frame_equal(loaded.impact(by="till"), monitor.impact(by="till"))
    with pytest.raises(klcp.DataError, match=r"no labels by 'town'\. Choose from"):
        monitor.impact(by="town")


def test_each_observed_variable_has_its_own_rows(rng):
    with pm.Model() as model:
        pm.Poisson("visits", pm.Gamma("rate", 2, 0.05), observed=[0])
        pm.Normal("spend", pm.Normal("mu", 50, 20), 1, observed=[0.0])
    table = pd.DataFrame({"visits": rng.poisson(40, 30), "spend": rng.normal(50, 1, 30)})
    table.loc[20:, "spend"] -= 10
    table.loc[25, "spend"] = np.nan
    monitor = monitor_of(model, alpha=0.001).run(table)
    totals = monitor.report()["impact"]
    assert monitor.impact().index.names == ["period", "variable"]
    assert totals["spend"]["cumulative"] == pytest.approx(-90, abs=15)
    assert (totals["spend"]["periods"], totals["visits"]["periods"]) == (9, 10)
    assert abs(totals["visits"]["cumulative"]) < 100


@pytest.mark.parametrize("model", [normal_family, normal_model, lambda: as_function])
def test_the_report_and_the_display_give_size_and_direction(rng, model):
    values = rng.normal(np.repeat([9, 3], [30, 10]), 0.5)
    monitor = monitor_of(model(), alpha=0.001).run(values)
    steps, last = monitor.steps, monitor.impact().iloc[-1]
    totals = json.loads(json.dumps(monitor.report(), allow_nan=False))["impact"]["y"]
    assert totals["direction"] == "down" and totals["relative"] == pytest.approx(-2 / 3, abs=0.07)
    assert [totals[name] for name in last.index[3:]] == pytest.approx(last.iloc[3:].tolist())
    assert "y down. About" in monitor._repr_html_() and not totals["is_amount"]
    assert monitor.steps == steps


def test_an_incident_is_measured_from_its_start_until_it_is_over(rng):
    values = rng.normal(np.repeat([5, -15, 5], [60, 10, 40]))
    monitor = monitor_of(normal_family(), alpha=0.001).run(values)
    totals = monitor.report()["impact"]["y"]
    assert starts(monitor) == [60, 70] and monitor.impact().equals(monitor.impact(0))
    assert (totals["start"], totals["end"], totals["periods"]) == ("60", "69", 10)
    assert totals["cumulative"] == pytest.approx(-200, abs=15)


@pytest.mark.parametrize(
    ("law", "mean"),
    [
        (stats.lognorm(2), np.exp(2)),
        (stats.gamma(0.05), 0.05),
        (stats.pareto(2.5), 2.5 / 1.5),
        (stats.bernoulli(0.003), 0.003),
        (stats.t(2.5, 7), 7),
    ],
    ids=["lognormal", "gamma", "pareto", "rare", "student"],
)
def test_what_is_expected_is_the_mean_wherever_there_is_one(rng, law, mean):
    means = tamed_mean(law.rvs((2000, 400), random_state=rng))
    assert means.mean() == pytest.approx(mean, abs=4 * law.std() / np.sqrt(2000 * 400))


def test_what_is_expected_stays_near_the_draws_where_there_is_no_mean(rng):
    assert np.abs(tamed_mean(rng.standard_cauchy((20_000, 100)))).max() < 1
    assert tamed_mean(np.exp(0.1 * rng.standard_t(3, (20_000, 100)))).max() < 1.2


def test_a_transform_comes_before_the_sum(rng):
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mu", 0, 10), 1, observed=np.zeros(3))
    monitor = declared(monitor_of(model, alpha=0), rng.normal(size=(30, 3)), new := np.ones((4, 3)))
    before, table = monitor.summary().iloc[0], monitor.impact(transform=np.exp)
    assert table["observed"].tolist() == pytest.approx(np.exp(new).sum(axis=1))
    exact = 3 * np.exp(before["mean"] + (1 + before["sd"] ** 2) / 2)
    assert table["expected"].mean() == pytest.approx(exact, rel=0.03)
    assert table.equals(monitor.impact(transform={"y": np.exp}))
    assert klcp.plot_impact(monitor, transform=np.exp)[0].lines[0].get_ydata()[-1] > 3
    for wrong, message in [("exp", "must be a function"), ({"z": np.exp}, "names 'z'")]:
        with pytest.raises(ValueError, match=message):
            monitor.report(transform=wrong)
    with pytest.raises(ValueError, match="period 30: the transform of 'y' is not finite"):
        monitor.impact(transform=lambda y: np.log(y - 1))


@pytest.mark.parametrize("response", ["np.log(price)", "np.log10(price)", "np.log(price + 1)"])
def test_a_log_in_a_formula_is_undone(rng, response):
    week = np.arange(12).repeat(20)
    table = pd.DataFrame({"week": week, "price": np.where(week < 9, 100, 50)})
    table["price"] *= rng.lognormal(0, 0.05, len(table))
    model = bmb.Model(f"{response} ~ 1", table[week < 9])
    monitor = monitor_of(model, alpha=0, draws=200).fit(table[week < 9], by="week")
    monitor.declare_change().run(table[week >= 9], by="week")
    assert monitor.impact()["observed"].sum() == pytest.approx(table["price"][week >= 9].sum())
    assert re.search("price down (49|50|51)%", monitor._repr_html_())


@pytest.mark.parametrize(
    ("observe", "is_amount"),
    [
        (lambda m: pm.Gamma("y", mu=pm.math.exp(m), sigma=1, observed=[1.0]), True),
        (lambda m: pm.ZeroInflatedPoisson("y", 0.9, pm.math.exp(m), observed=[1]), True),
        (lambda m: pm.StudentT("y", 3, mu=m, observed=[1.0]), False),
        (lambda m: pm.OrderedLogistic("y", m, [0.0, 1.0], observed=[1], compute_p=False), False),
    ],
)
def test_the_likelihood_says_what_is_an_amount(observe, is_amount):
    with pm.Model() as model:
        observe(pm.Normal("m"))
    monitor = declared(monitor_of(model, alpha=0, draws=100), [1, 2], [2])
    assert monitor.report()["impact"]["y"]["is_amount"] == is_amount


@pytest.mark.parametrize("wild", [90, 99])
def test_a_value_that_was_set_aside_or_is_still_held_counts_on_neither_side(rng, wild):
    counts = rng.poisson(np.repeat([300, 150], [70, 30]))
    counts[wild] = 99_999
    monitor = monitor_of(families.GammaPoisson(2, 0.01), alpha=0.0005, confirm=2).run(counts)
    totals = monitor.report()["impact"]["y"]
    assert totals["periods"] == 29 and totals["relative"] == pytest.approx(-0.5, abs=0.04)


def test_what_cannot_be_measured_is_said(rng):
    monitor = monitor_of(normal_family()).run(rng.normal(size=5))
    with pytest.raises(ValueError, match="No change"):
        monitor.impact()
    with pytest.raises(ValueError, match="no change 3"):
        monitor.declare_change().run([1.0]).impact(3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The baseline seems")
def test_the_interval_allows_for_the_misfit_that_was_learned(rng, monkeypatch):
    monkeypatch.setattr("pymc_klcp.running.intake.change_in", lambda *_: None)  # most of the cost
    held = {"model": [], "auto": []}
    for _ in range(60):
        values = autoregression(rng, 230)
        for null, own in held.items():
            monitor = monitor_of(normal_family(), alpha=0, null=null).fit(values[:200])
            last = monitor.declare_change().run(values[200:]).impact(ci_prob=0.9).iloc[-1]
            own.append(last["lower"] < 0 < last["upper"])
    assert np.mean(held["model"]) < 0.65 and np.mean(held["auto"]) > 0.75
