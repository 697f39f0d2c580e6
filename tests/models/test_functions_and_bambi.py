"""Models that bake their data in."""

import bambi as bmb
import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_klcp as klcp

from ..helpers import assert_moments, assert_recovers, monitor_of, starts


def build(rows):
    assert isinstance(rows, pd.DataFrame)
    with pm.Model() as model:
        mean = pm.Normal("slope", 0, 3) * rows["x"].to_numpy() * float(rows["gain"].iloc[0])
        pm.Normal("y", mean, 1, observed=rows["y"])
    return model


def table(rng, sizes=(1, 6, 1, 15, 9, 20)):
    day = np.repeat(np.arange(len(sizes)), sizes)
    x, gain = rng.normal(size=len(day)), 1 + day / 2
    return pd.DataFrame({"day": day, "x": x, "gain": gain, "y": rng.normal(0.5 * x * gain)})


@pytest.mark.parametrize("sizes", [(1, 6, 1, 15, 9, 20), (5, 1, 12, 8)])
def test_a_function_follows_each_periods_constants(rng, sizes):
    data = table(rng, sizes)
    data.loc[[3, 10], "y"] = np.nan
    monitor = monitor_of(build, alpha=0).run(data, by="day")
    seen = data.dropna()
    x = seen["x"] * seen["gain"]
    precision = 1 / 9 + x @ x
    assert_moments(monitor.posterior["slope"], x @ seen["y"] / precision, precision**-0.5)
    predicted = monitor.predict(pd.DataFrame({"x": [0.0, 10.0], "gain": 1.0, "y": 0.0}))["y"]
    assert_moments(
        predicted,
        np.array([0, 10]) * (x @ seen["y"]) / precision,
        np.sqrt([1, 1 + 100 / precision]),
    )


def test_a_function_with_groups_and_counts(rng):
    def counts(rows):
        with pm.Model(coords={"group": ["a", "b"]}) as model:
            p = pm.Beta("p", 1, 1, dims="group")
            pm.Binomial("y", rows["n"], p[rows["group"].to_numpy()], observed=rows["y"])
        return model

    data = pd.DataFrame(
        {"day": np.arange(40) // 7, "group": rng.integers(0, 2, 40), "n": rng.integers(5, 20, 40)}
    )
    data["y"] = rng.binomial(data["n"], np.array([0.2, 0.7])[data["group"]])
    monitor = monitor_of(counts, alpha=0).run(data, by="day")
    assert_recovers(monitor.posterior["p"], [0.2, 0.7])
    with pytest.raises(klcp.DataError, match=r"holds 1.5"):
        monitor.update(data.iloc[:2].assign(y=[1.5, 2.0]))


def test_a_function_is_checked_at_its_updates(rng):
    def moving(values):
        with pm.Model() as model:
            pm.Normal("y", pm.Normal("mu", np.mean(values), 1), 1, observed=values)
        return model

    monitor = monitor_of(moving)
    with pytest.raises(klcp.ModelError, match="period 1: the prior of 'mu' moves"):
        monitor.run(rng.normal(size=(2, 5)))
    assert len(monitor.steps) == 1
    with pytest.raises(klcp.ModelError, match=r"must return a pm.Model"):
        monitor_of(lambda data: None).update(1.0)
    with pytest.raises(klcp.DataError, match=r"missing from \['x'\]"):
        monitor_of(build).update(table(rng).assign(x=np.nan))


def test_empty_periods_before_a_functions_first_data(rng):
    data = table(rng)
    monitor = monitor_of(build).run([data[:0], data.assign(y=np.nan), data, data[:0], data[:5]])
    assert np.isnan([step.kl for step in monitor.steps]).tolist() == [True] * 4 + [False]
    assert monitor.to_inference_data().monitoring.sizes["period"] == 5


def shop_data(rng, days=6, rows=30):
    data = pd.DataFrame(
        {"day": np.arange(days * rows) // rows, "shop": rng.choice(list("abc"), days * rows)}
    )
    data["x"] = rng.normal(data["day"], 1)
    return data.assign(
        y=rng.normal(1 + 0.5 * data["x"] + data["shop"].map({"a": 0, "b": 1, "c": -1}))
    )


def test_bambi_keeps_its_coding_and_centring(rng):
    data = shop_data(rng)
    data = data[(data["day"] != 3) | (data["shop"] == "c")]
    priors = {
        "Intercept": bmb.Prior("Normal", mu=0, sigma=10),
        "common": bmb.Prior("Normal", mu=0, sigma=10),
        "sigma": 1,
    }
    first = data[data["day"] == 0]
    model = bmb.Model("y ~ scale(x) + shop", first, priors=priors)
    monitor = monitor_of(model, alpha=0.002).run(data, by="day")
    assert not monitor.change_points and not model.built
    design = np.column_stack(
        [
            (data["x"] - first["x"].mean()) / first["x"].std(ddof=0),
            data["shop"] == "b",
            data["shop"] == "c",
        ]
    )
    design = np.column_stack([np.ones(len(data)), design - design[: len(first)].mean(axis=0)])
    covariance = np.linalg.inv(np.eye(4) / 100 + design.T @ design)
    mean, sd = covariance @ design.T @ data["y"], np.sqrt(np.diag(covariance))
    for name, at in {"Intercept": 0, "scale(x)": 1, "shop": slice(2, 4)}.items():
        assert_moments(monitor.posterior[name], mean[at], sd[at])
    assert monitor.predict({"x": [0, 1], "shop": ["a", "b"]})["y"].shape == (1, 1000, 2)
    with pytest.raises(klcp.DataError, match="every level"):
        monitor.update(first.assign(shop="z"))
    with pytest.raises(klcp.DataError, match="covariate 'x' has a missing value"):
        monitor.update(first.assign(x=np.nan))


@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("y ~ x + (x | shop)", "gaussian"),
        ("p(hits, n) ~ x", "binomial"),
        ("answer['yes'] ~ x", "bernoulli"),
        ("hits ~ x + offset(np.log(n))", "poisson"),
    ],
)
@pytest.mark.slow
def test_bambi_families_and_group_terms_find_a_change(rng, formula, family):
    data = shop_data(rng, days=4, rows=60).assign(
        x=rng.normal(size=240), n=rng.integers(5, 15, 240)
    )
    is_late = data["day"] == 3
    data["y"] = rng.normal(data["x"] + 3 * is_late)
    data["hits"] = rng.binomial(data["n"], np.where(is_late, 0.6, 0.1))
    data["answer"] = np.where(rng.uniform(size=240) < np.where(is_late, 0.9, 0.2), "yes", "no")
    model = bmb.Model(formula, data[:120], family=family)
    assert starts(monitor_of(model, alpha=0.003, lookback=2, draws=500).run(data, by="day")) == [3]


@pytest.mark.filterwarnings("ignore:.*does not fit")
@pytest.mark.parametrize("library", ["pymc", "bambi"])
@pytest.mark.slow
def test_deaths_flag_april_2020(public_data, library):
    data = klcp.datasets.load_deaths()
    data = data.assign(cos=np.cos(data["month"] * np.pi / 6), sin=np.sin(data["month"] * np.pi / 6))
    if library == "bambi":
        model = bmb.Model("deaths ~ temp + cos + sin", data[:36])
    else:
        with pm.Model() as model:
            terms = [
                pm.Normal(f"per_{name}", 0, 5000) * pm.Data(name, [0.0])
                for name in ("temp", "cos", "sin")
            ]
            pm.Normal(
                "deaths",
                pm.Normal("base", 45_000, 15_000) + sum(terms),
                pm.HalfNormal("sigma", 5000),
                observed=[0],
            )
    april, data = pd.Timestamp("2020-04-01"), data[:"2020-06"]
    monitor = monitor_of(model, draws=500, drift=None).run(data)
    assert april in [point.detected_at for point in monitor.change_points]
    # The filter has learned of bad winters, so one month alone is not enough for it.
    assert april in [point.start for point in monitor_of(model, draws=500).run(data).change_points]
