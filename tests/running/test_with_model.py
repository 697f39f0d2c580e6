"""Going on under another model."""

import bambi as bmb
import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_klcp as klcp
from pymc_klcp import families

from ..helpers import as_function, flat, monitor_of, normal_family, normal_model, shared, starts
from ..results.test_impact import SHOPS, autoregression, lagged_model, shop_model, shop_table


def assert_agree(first, second, within=0.3):
    for name, own in first.posterior.items():
        ours, theirs = flat(own), flat(second.posterior[name])
        assert (ours.mean(0) - theirs.mean(0)) / theirs.std(0) == pytest.approx(0, abs=within)


def regression(rows):
    with pm.Model() as model:
        mean = pm.Normal("a", 0, 10) + pm.Normal("b", 0, 3) * pm.Data("x", rows["x"].to_numpy())
        pm.Normal("y", mean, pm.HalfNormal("sigma", 3), observed=rows["y"].to_numpy())
    return model


@shared
def with_covariate():
    return regression(pd.DataFrame({"x": [0.0], "y": [0.0]}))


@pytest.fixture
def table(rng):
    x = np.sin(2.4 * np.arange(70))  # with no runs, which the model without it would report
    y = rng.normal(x + 12 * (np.arange(70) >= 50), 0.5)
    return pd.DataFrame({"day": pd.date_range("2024", periods=70), "x": x, "y": y})


def watched(model, table, **options):
    monitor = monitor_of(model, alpha=0.001, **options)
    return monitor.fit(table[:40], by="day").run(table[40:], by="day")


@pytest.mark.parametrize("drift", [None, "auto"])
def test_it_equals_a_run_of_that_model_and_goes_on(table, drift, tmp_path):
    old = watched(normal_family(), table[:65], drift=drift)
    new = old.with_model(with_covariate(), table, by="day")
    assert (new.steps, new.change_points) == (old.steps, old.change_points)
    assert list(old.posterior) == ["mu", "sigma"] and new.report()["groups"] == ["a"]
    new.save(tmp_path / "run.nc")
    loaded = klcp.SequentialKLMonitor.load(tmp_path / "run.nc", with_covariate())
    direct = watched(with_covariate(), table, drift=drift)
    assert starts(new.run(table, by="day", seen="skip")) == starts(direct) == [table["day"][50]]
    assert loaded.run(table[65:], by="day").steps == new.steps
    assert_agree(new, direct)
    assert klcp.plot_monitor(new).has_data() and new.impact()["lower"].iloc[-1] > 200


def test_a_covariate_that_was_not_kept_is_asked_for(table):
    old = watched(normal_family(), table)
    with pytest.raises(klcp.DataError, match=r"'x' is not in the data.*with_model\(model, table"):
        old.with_model(with_covariate())
    with pytest.raises(klcp.DataError, match=r"period 2024-01-01.*baseline's too"):
        old.with_model(with_covariate(), table[40:], by="day")
    alone = old.with_model(with_covariate(), table[["day", "x"]], by="day")
    assert_agree(alone, old.with_model(with_covariate(), table, by="day"), 1e-6)


def baked(table):
    with pm.Model() as model:
        x = (table["x"].to_numpy() - 3) / 2
        mean = pm.Normal("a", 0, 20) + pm.Normal("b", 0, 5) * x
        pm.Normal("y", mean, pm.HalfNormal("sigma", 3), observed=table["y"])
    return model


KINDS = {
    "function": lambda table: regression,
    "formula": lambda table: bmb.Model("y ~ x", table[:40]),
    "baked": lambda table: baked(table[:40]),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*that prior was widened")
@pytest.mark.parametrize("kind", KINDS)
def test_any_kind_of_model_hands_its_data_to_any_other(table, kind):
    other, plain = watched(KINDS[kind](table), table), watched(with_covariate(), table)
    assert_agree(other.with_model(with_covariate()), plain)
    assert_agree(plain.with_model(KINDS[kind](table)), other)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_any_kind_of_model_is_backtested_and_forecasts_from_covariates_alone(table, kind):
    monitor = monitor_of(KINDS[kind](table), alpha=0.001)
    scores = klcp.backtest({kind: monitor}, table[40:50], baseline=table[:40], by="day")
    assert scores.loc[kind, "crps"] < 0.5  # the noise alone gives 0.28, and with x left out 0.5
    forecast = monitor.fit(table[:40], by="day").forecast(table[40:50].drop(columns="y"), by="day")
    assert flat(forecast["y"]).mean(0) == pytest.approx(table["x"][40:50].to_numpy(), abs=0.4)


def test_a_bare_series_suits_a_function_and_a_model_with_lags(rng):
    model, past = lagged_model()
    values = autoregression(rng, 20, 8.0, past[-1])
    old = monitor_of(families.Autoregression(), alpha=0.001).fit(past).run(values)
    assert_agree(old.with_model(model), monitor_of(model, alpha=0.001).fit(past).run(values))
    short = monitor_of(normal_family(), alpha=0).run(past[:12])
    assert_agree(short.with_model(as_function), monitor_of(normal_model(), alpha=0).run(past[:12]))


def test_groups_keep_their_names_in_another_order(rng):
    old = monitor_of(shop_model(), alpha=0.001).run(shop_table(rng), by="day")
    with pm.Model(coords={"shops": SHOPS[::-1]}) as model:
        level = pm.Normal("level", 100, 50, dims="shops")[pm.Data("shop", [0, 1, 2])]
        pm.Normal("sales", level, pm.HalfNormal("sigma", 5), observed=np.zeros(3))
    means = old.with_model(model).posterior["level"].mean(["chain", "draw"]).sel(shops=SHOPS)
    assert means.to_numpy() == pytest.approx([80, 120, 120], abs=2.5)


def test_every_decision_stands(rng):
    values = rng.normal(np.repeat([0, 15, 30], [40, 20, 15]))
    values[[20, 74]], values[30] = 60, np.nan
    old = monitor_of(normal_family(), alpha=0.001, confirm=2).run(values[:70]).dismiss_change()
    old.declare_change(66).run(values[70:]).declare_change(90)
    new = old.with_model(normal_family())
    assert (new.steps, new.outliers, starts(new)) == (old.steps, old.outliers, [40, 66])
    assert_agree(new, old, 0.01)
    more = rng.normal(30, 1, 20)
    assert (starts(new.run(more)), new.outliers) == (starts(old.run(more)), old.outliers)
    assert starts(new)[-1] == 90 and {20, 74} <= set(new.outliers)
