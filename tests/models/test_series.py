"""Models of the whole series, against closed forms on all rows together."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest

import pymc_klcp as klcp

from ..helpers import assert_moments, assert_recovers, flat, monitor_of, starts

PAST = 40
_RNG = np.random.default_rng(0)
TABLE = pd.DataFrame(
    {
        "day": np.arange(60) // 2,
        "x": _RNG.normal(np.linspace(0, 4, 60)),
        "w": _RNG.normal(size=60),
        "shop": _RNG.choice(["north", "south", "west"], 60),
        "sales": _RNG.normal(size=60),
    }
)
OLD, NEW = TABLE[:PAST], TABLE[PAST:]


def shifted(values, lag):
    return np.append(np.zeros(lag), values[:-lag])


def decayed(x):
    return pytensor.scan(lambda new, old: new + 0.5 * old, x, pt.zeros((), "float64"))[0]


def slope_model(covariate, **options):
    with pm.Model() as model:
        mean = pm.Normal("slope", 0, 3) * covariate(pm.Data("x", OLD["x"].to_numpy()))
        pm.Normal("y", mean, 1, observed=OLD["sales"], **options)
    return model


def assert_slope(monitor, covariate, y=TABLE["sales"]):
    design = np.reshape(np.asarray(covariate, dtype=float), (len(y), -1))
    covariance = np.linalg.inv(design.T @ design + np.eye(design.shape[1]) / 9)
    mean, sd = covariance @ design.T @ np.asarray(y), np.sqrt(np.diag(covariance))
    assert_moments(monitor.posterior["slope"], mean.squeeze(), sd.squeeze())


X, OLD_X = TABLE["x"].to_numpy(), OLD["x"].to_numpy()
INSIDE = {
    "lag": (lambda x: pt.concatenate([pt.zeros(3), x[:-3]]), shifted(X, 3)),
    "difference": (lambda x: pt.diff(pt.concatenate([[0.0], x])), X - shifted(X, 1)),
    "cumulative sum": (lambda x: x.cumsum(), X.cumsum()),
    "position": (lambda x: x + pt.arange(x.shape[0]) % 7, X + np.arange(60) % 7),
    "scan": (decayed, np.convolve(X, 0.5 ** np.arange(60))[:60]),
    "standardised": (lambda x: (x - x.mean()) / x.std(), (X - OLD_X.mean()) / OLD_X.std()),
    "over its maximum": (lambda x: x / x.max(), X / OLD_X.max()),
}


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.slow] * (n == "scan")) for n in INSIDE]
)
def test_lags_reach_back_and_statistics_stay_the_baselines(name, tmp_path):
    inside, expected = INSIDE[name]
    model = slope_model(inside)
    monitor = monitor_of(model, alpha=0, lookback=2).fit(OLD, by="day").run(NEW[:10], by="day")
    monitor.save(tmp_path / "run.nc")
    resumed = klcp.SequentialKLMonitor.load(tmp_path / "run.nc", model)
    predicted = monitor.predict(NEW[10:12].drop(columns="sales"))["y"]
    slope = flat(monitor.posterior["slope"])
    assert_moments(
        predicted, slope.mean() * expected[50:52], np.hypot(1, slope.std() * expected[50:52])
    )
    assert resumed.run(NEW[10:], by="day").steps == monitor.run(NEW[10:], by="day").steps
    assert_slope(monitor, expected)
    assert monitor.to_inference_data(period=29).log_likelihood["y"].shape == (1, 1000, 2)


def test_carry_is_the_users_to_set():
    model, within = slope_model(lambda x: x.cumsum()), TABLE.groupby("day")["x"].cumsum()
    assert_slope(monitor_of(model, alpha=0, carry=0).fit(OLD, by="day").run(NEW, by="day"), within)
    table = TABLE.rename(columns={"sales": "y"})
    with pytest.warns(klcp.MonitorWarning, match="taken by itself"):
        assert_slope(monitor_of(model, alpha=0).run(table, by="day"), within)
    lagged = monitor_of(slope_model(INSIDE["lag"][0]), alpha=0, carry=3).run(table, by="day")
    assert_slope(lagged, shifted(X, 3))
    with pytest.raises(ValueError, match=r"carry needs a pm\.Model"):
        monitor_of(klcp.families.BetaBernoulli(), carry=2)


CODES = {"north": 0, "south": 1, "west": 2}
OUTSIDE = {
    "a column": lambda t, b: (b(()) * t["x"].to_numpy(), X),
    "a list": lambda t, b: (b(()) * list(t["x"]), X),
    "standardised": lambda t, b: (
        b(()) * ((t["x"] - t["x"].mean()) / 2).to_numpy(),
        (X - OLD_X.mean()) / 2,
    ),
    "a matrix": lambda t, b: (
        t[["x", "w"]].assign(one=1.0).to_numpy() @ b(3),
        TABLE[["x", "w"]].assign(one=1.0),
    ),
    "its transpose": lambda t, b: (pt.dot(b(2), t[["x", "w"]].to_numpy().T), TABLE[["x", "w"]]),
    "codes": lambda t, b: (b(3)[t["shop"].map(CODES).to_numpy()], pd.get_dummies(TABLE["shop"])),
    "a dummy": lambda t, b: (b(()) * (t["shop"] == "west").to_numpy(), TABLE["shop"] == "west"),
    "scaled data": lambda t, b: (b(()) * pm.Data("x", t["x"] / 2 - 1), X / 2 - 1),
    "data by another name": lambda t, b: (b(()) * pm.Data("price", t["x"]), X),
}


@pytest.mark.parametrize("name", OUTSIDE)
def test_arrays_are_matched_to_the_baselines_columns(name, tmp_path):
    with pm.Model() as model:
        mean, design = OUTSIDE[name](OLD, lambda shape: pm.Normal("slope", 0, 3, shape=shape))
        pm.Normal("y", mean, 1, observed=OLD["sales"])
    monitor_of(model, alpha=0, lookback=2).fit(OLD, by="day").save(tmp_path / "run.nc")
    assert_slope(
        klcp.SequentialKLMonitor.load(tmp_path / "run.nc", model).run(NEW, by="day"), design
    )


def built(covariate, table=OLD):
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("slope", 0, 3) * covariate, 1, observed=table["sales"])
    return model


def test_an_array_that_matches_no_column_is_never_reused():
    monitor = monitor_of(built(np.sin(OLD_X)))
    with pytest.raises(klcp.ModelError, match=r"'y' uses an array of shape \(40,\).*build\(rows\)"):
        monitor.fit(OLD, by="day")
    table = TABLE.assign(wave=np.sin(X))
    assert_slope(monitor.fit(table[:PAST], by="day"), table["wave"][:PAST], OLD["sales"])


def test_observed_values_that_were_transformed_outside_the_model():
    table = TABLE.rename(columns={"sales": "y"})
    scaled = monitor_of(built(OLD_X, OLD.assign(sales=OLD["sales"] / 2 + 1)), alpha=0)
    scaled.fit(table[:PAST], by="day").run(table[PAST:], by="day")
    assert_slope(scaled, X, TABLE["sales"] / 2 + 1)
    with pytest.raises(klcp.ModelError, match="a function of the baseline's 'y'"):
        monitor_of(built(OLD_X, OLD.assign(sales=np.exp(OLD["sales"])))).fit(table[:PAST], by="day")


def test_columns_that_were_equal_must_stay_so():
    monitor = monitor_of(built(OLD_X)).fit(OLD.assign(copy=OLD_X), by="day")
    with pytest.raises(klcp.DataError, match="'x' and 'copy' told the same"):
        monitor.update(NEW.assign(copy=0.0), label=20)
    assert monitor.update(NEW[:2], label=20).label == 20


def test_what_a_series_cannot_be():
    ahead = slope_model(lambda x: pt.concatenate([x[1:], [0.0]]))
    with pytest.raises(klcp.ModelError, match="depends on later rows"):
        monitor_of(ahead).fit(OLD, by="day")
    with pytest.raises(klcp.ModelError, match="in another order"):
        monitor_of(slope_model(INSIDE["lag"][0])).fit(OLD, by="shop")
    with pytest.raises(klcp.ModelError, match="with other covariates"):
        monitor_of(slope_model(lambda x: x)).fit(OLD.assign(x=OLD_X**2), by="day")


def test_a_prior_may_use_the_baseline():
    with pm.Model() as model:
        y = pm.Data("sales", OLD["sales"])
        pm.Normal("y", pm.Normal("level", y.max(), 0.2), 1, observed=y)
    with pytest.raises(klcp.ModelError, match=r"prior of 'level' depends.*fit first"):
        monitor_of(model).update(1.0)
    monitor = monitor_of(model, alpha=0, lookback=1).fit(OLD).run(NEW)
    mean = (25 * OLD["sales"].max() + TABLE["sales"].sum()) / 85
    assert_moments(monitor.posterior["level"], mean, 85**-0.5)


def by_ar(y):
    pm.AR("y", pm.Normal("slope", 0, 3, shape=2), 1, init_dist=pm.Normal.dist(shape=2), observed=y)


def by_slices(y):
    slope = pm.Normal("slope", 0, 3, shape=2)
    pm.Normal("y", slope[0] * y[1:-1] + slope[1] * y[:-2], 1, observed=y[2:])


@pytest.mark.parametrize("write", [by_ar, by_slices, lambda y: by_slices(pm.Data("sales", y))])
def test_an_autoregression_however_it_is_written(write):
    y = TABLE["sales"].to_numpy().copy()
    y[50] = np.nan
    with pm.Model() as model:
        write(y[:PAST])
    monitor = monitor_of(model, alpha=0, lookback=4).fit(y[:PAST])
    with pytest.warns(klcp.MonitorWarning, match="period 51: rows of 'y' that look back on a gap"):
        monitor.run(y[PAST:])
    rows = pd.DataFrame({"y": y[2:], "one": y[1:-1], "two": y[:-2]}).dropna()
    assert_slope(monitor, rows[["one", "two"]], rows["y"])
    slope = flat(monitor.posterior["slope"]).mean(axis=0)
    assert monitor.predict()["y"].mean() == pytest.approx(slope @ y[:-3:-1], abs=0.15)


def test_a_random_walk_goes_on_from_its_last_value(rng):
    y = rng.normal(np.repeat([0.5, 8], [50, 3])).cumsum()
    with pm.Model() as model:
        drift = pm.Normal("drift", 0, 3)
        pm.GaussianRandomWalk("y", drift, 1, init_dist=pm.Normal.dist(), observed=y[:45])
    monitor = monitor_of(model, alpha=0.002, lookback=4).fit(list(y[:45])).run(y[45:50])
    assert_moments(monitor.posterior["drift"], (y[49] - y[0]) / (49 + 1 / 9), (49 + 1 / 9) ** -0.5)
    assert starts(monitor.run(y[50:])) == [50]


@pytest.mark.slow
def test_a_marketing_mix_with_named_dims(rng):
    """As pymc-marketing builds one: scaled data, a convolution, and a computed target."""
    import pymc.dims as pmd
    import pytensor.xtensor as ptx

    spend = rng.gamma(2, 50, (70, 2))
    kept = np.column_stack([np.convolve(s, 0.5 ** np.arange(4))[:70] for s in spend.T])
    target = rng.normal(500 + kept @ [2, 1] - 400 * (np.arange(70) >= 68), 10)
    weeks = pd.date_range("2024-01-01", periods=70, freq="W")
    with pm.Model(coords={"date": weeks[:60], "channel": ["tv", "radio"]}) as model:
        x = pmd.Data("spend", spend[:60], dims=("date", "channel"))
        x = (x / pmd.Data("scale", [100.0, 100.0], dims=("channel",))).values
        decay = pmd.Beta("decay", 2, 2).values ** pt.arange(4)
        padded = pt.concatenate([pt.zeros((3, 2)), x]).T
        effect = pt.signal.convolve1d(padded, decay[None], mode="valid")
        effect = ptx.as_xtensor(effect, dims=("channel", "date"))
        parts = effect * pmd.HalfNormal("gain", 1, dims=("channel",))
        parts = pmd.Deterministic("contribution", parts, dims=("date", "channel"))
        seen = pmd.Data("target", target[:60], dims=("date",)) / 1000
        mean = pmd.Normal("base") + parts.sum("channel")
        pmd.Normal("y", mean, 0.01, observed=seen, dims=("date",))
    monitor = monitor_of(model, alpha=0.002, lookback=2).fit(by=weeks[:60])
    for at in range(60, 70):
        monitor.update({"spend": spend[at : at + 1], "target": target[at : at + 1]}, weeks[at])
        if at == 67:
            assert_recovers(monitor.posterior["gain"], [0.2, 0.1])
            assert_recovers(monitor.posterior["decay"], 0.5)
            own = monitor.posterior["contribution"].mean(["chain", "draw"]).to_numpy()
            assert own == pytest.approx(kept[67:68] * [0.002, 0.001], rel=0.1)
    assert starts(monitor) == [weeks[68]]
