"""Only what was named counts: an unused column changes nothing, and a name changes only names."""

import datetime as dt
import tempfile
from pathlib import Path

import bambi as bmb
import cloudpickle
import numpy as np
import pandas as pd
import polars as pl
import pymc as pm
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pymc_klcp as klcp
from pymc_klcp.pages import document

from ..helpers import examples, monitor_of, normal_family, shared

SHOPS = ["north", "south"]
_RNG = np.random.default_rng(0)
TABLE = pd.DataFrame({"day": pd.date_range("2024", periods=12).repeat(2), "shop": SHOPS * 12})
TABLE["y"] = _RNG.normal(8 * (TABLE.index >= 18))
NAMES = ["year", "month", "week", "hour", "time", "Year built", "date_of_birth", "updated_at"]
NAMES += ["email", "obs", "period", "total", "y2", "index"]
CELLS = {
    "years": lambda rng, n: rng.integers(1990, 2020, n),
    "sorted years": lambda rng, n: np.sort(rng.integers(2010, 2020, n))[::-1],
    "months": lambda rng, n: rng.integers(1, 13, n),
    "durations": lambda rng, n: rng.uniform(20_000, 60_000, n),
    "large": lambda rng, n: rng.integers(10**9, 2 * 10**9, n),
    "gappy": lambda rng, n: np.where(rng.uniform(size=n) < 0.3, np.nan, 1.0),
    "addresses": lambda rng, n: [f"secret{at % 3}@example.org" for at in range(n)],
    "flags": lambda rng, n: rng.uniform(size=n) < 0.5,
    "lists": lambda rng, n: [[at] for at in range(n)],
    "births": lambda rng, n: [
        dt.date(1950, 1, 1) + dt.timedelta(int(d)) for d in rng.integers(0, 9000, n)
    ],
}


@shared
def shop_model():
    with pm.Model(coords={"shops": SHOPS}) as model:
        pm.Normal(
            "y", pm.Normal("level", 0, 10, dims="shops")[pm.Data("shop", [0])], 1, observed=[0]
        )
    return model


@shared
def formula():
    return bmb.Model("y ~ shop", TABLE)


def function(rows):
    with pm.Model() as model:
        level = pm.Normal("level", 0, 10, shape=2)[(rows["shop"] == "south").to_numpy(int)]
        pm.Normal("y", level, 1, observed=rows["y"])
    return model


MODELS = {"family": normal_family, "model": shop_model, "formula": formula}
MODELS["function"] = lambda: function


def traces(model, table, by):
    """The steps, the checkpoint and the page. The pictures are drawn from the InferenceData."""
    monitor = monitor_of(MODELS[model](), lookback=2, draws=100).run(table, by, seen="skip")
    with tempfile.TemporaryDirectory() as folder, pytest.MonkeyPatch.context() as patch:
        patch.setattr(document, "picture", lambda draw, caption: "")
        monitor.save(Path(folder, "run.nc"))
        monitor.to_html(Path(folder, "page.html"))
        files = [path.read_bytes() for path in sorted(Path(folder).iterdir())]
    return monitor.steps, files, repr(monitor.to_inference_data().observed_data.coords)


@examples(8)
@given(
    st.sampled_from(["family", "family", *MODELS]),
    st.sampled_from(["by", "column", "rows", "names"]),
    st.dictionaries(st.sampled_from(NAMES), st.sampled_from(list(CELLS)), min_size=1, max_size=3),
    st.integers(0, 10**6),
)
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pymc_klcp.MonitorWarning")
def test_an_unused_column_changes_no_step_file_or_page(model, shape, columns, seed):
    table = TABLE.drop(columns="day") if shape == "rows" else TABLE
    table = table.assign(day=table.index // 2 + 100) if shape == "names" else table
    by, rng = "day" if shape in ("by", "names") else None, np.random.default_rng(seed)
    # Dates under the whole name of a time are the table's own.
    is_time = {"year", "month", "week", "hour", "time", "period"}.__contains__
    unused = {n: CELLS[k](rng, 24) for n, k in columns.items() if k != "births" or not is_time(n)}
    assert traces(model, table.assign(**unused), by) == traces(model, table, by)


@pytest.mark.parametrize("convert", [lambda rows: rows, pl.from_dict, pd.DataFrame])
def test_a_function_keeps_a_column_from_the_first_period_that_needs_it(tmp_path, convert):
    def build(rows):
        y = np.asarray(rows["y"])
        return function_of(y - np.asarray(rows["refund"]) if y.mean() > 5 else y)

    def function_of(values):
        with pm.Model() as model:
            pm.Normal("y", pm.Normal("mu", 0, 10), 1, observed=values)
        return model

    monitor = monitor_of(build, alpha=0, draws=100)
    for y in (0.0, 1.0, 9.0):
        monitor.update(convert({"y": [y, y], "refund": [8.0, 8.0], "email": ["a@b", "c@d"]}))
    monitor.save(tmp_path / "run.nc")
    records = klcp.SequentialKLMonitor.load(tmp_path / "run.nc", build)._run.history.records
    kept = [list(getattr(each.period.raw, "columns", each.period.raw)) for each in records]
    assert kept == [["y"], ["y"], ["y", "refund"]] and records[2].period.data["y"].tolist() == [
        1,
        1,
    ]


@pytest.mark.parametrize("by", [None, "day"])
def test_segments_keeps_a_column_on_request(by):
    table = TABLE.assign(Till=["a", "b", "b"] * 8)
    monitor = monitor_of(normal_family(), alpha=0, segments=["till"]).run(table[:18], by)
    totals = monitor.declare_change().run(table[18:], by).impact(by="till").groupby("till")
    assert totals["observed"].sum().tolist() == pytest.approx(table[18:].groupby("Till")["y"].sum())
    with pytest.warns(klcp.MonitorWarning, match="segments names 'til', which labels none"):
        monitor_of(normal_family(), segments="til").run(table, by)
    with pytest.raises(ValueError, match="segments must name a column"):
        monitor_of(normal_family(), segments=3)


def test_labels_that_a_checkpoint_holds_are_shown_only_while_they_are_named(tmp_path):
    path, page = tmp_path / "run.nc", tmp_path / "page.html"
    monitor_of(normal_family(), segments="shop").run(TABLE, "day").save(path)
    monitor = klcp.SequentialKLMonitor.load(path, normal_family(), segments=[])
    monitor.save(path)
    monitor.to_html(page)
    assert "south" not in page.read_text() and "shop" not in repr(monitor.to_inference_data())
    monitor = klcp.SequentialKLMonitor.load(path, normal_family())
    assert len(monitor.impact(by="shop").groupby("shop")) == 2


def test_a_lone_year_orders_nothing_and_is_pointed_out_if_it_falls_row_by_row():
    table = pd.DataFrame({"year": range(2024, 2000, -1), "y": TABLE["y"]})
    with pytest.warns(klcp.MonitorWarning, match="'year' falls from 2024 to 2001.*by="):
        monitor = monitor_of(normal_family()).run(table)
    assert monitor.steps == monitor_of(normal_family()).run(TABLE["y"]).steps


def test_arrays_that_were_alike_in_the_baseline_are_never_taken_for_each_other(rng):
    table = pd.DataFrame({"promo": np.arange(24) == 22, "strike": 0.0, "y": rng.normal(size=24)})
    past = table[:20].astype(float)
    with pm.Model() as model:
        mean = sum(pm.Normal(name) * past[name].to_numpy() for name in ("promo", "strike"))
        pm.Normal("y", mean + pm.Normal("level"), 1, observed=past["y"])
    monitor = monitor_of(model, draws=100).fit(past)
    with pytest.raises(klcp.DataError, match="'strike' is not in the data"):
        monitor.run(table[20:].drop(columns="strike"))
    with pytest.raises(klcp.DataError, match=r"period 22: 'promo' and 'strike'.*pm\.Data"):
        monitor.run(table[20:])


WORDS = ["jobs", "rows", "sample", "index", "period", "change", "statistic", "quantile", "variable"]
WORDS += ["time", "year", "value", "y_observed", "y_unobserved", "a b", "obs_id", "replicate", "x"]


def results_under(level, noise, covariate, observed, dim):
    with pm.Model(coords={dim: list("abc")}) as model:
        mean = pm.Normal(level, 0, 10, dims=dim) + pm.Data(covariate, np.zeros(3), dims=dim)
        pm.Normal(observed, mean, pm.HalfNormal(noise, 2), observed=np.zeros(3), dims=dim)
    values = np.random.default_rng(0).normal([0, 5, -5], 1, (6, 3))
    monitor = monitor_of(model, alpha=0, lookback=1, draws=100)
    for at, row in enumerate(values):
        (monitor.declare_change() if at == 4 else monitor).update(
            {observed: row, covariate: row / 9}
        )
    idata, forecast = monitor.to_inference_data(), monitor.forecast([{covariate: np.ones(3)}])
    groups = ["posterior", "posterior_summary", "transfer_after", "observed_data", "predictions"]
    datasets = [forecast, monitor.posterior, *[idata[group] for group in groups]]
    datasets += [monitor.to_inference_data(period=5)[g] for g in ("posterior", "log_likelihood")]
    with tempfile.TemporaryDirectory() as folder:
        idata.to_netcdf(str(Path(folder, "run.nc")), engine="h5netcdf")
    tables = [monitor.what_changed(), monitor.impact(by=dim)]
    arrays = [each.to_numpy() for own in datasets for each in own.data_vars.values()]
    return monitor.steps, [*arrays, *[table.to_numpy() for table in tables]]


@examples(5)
@given(st.lists(st.sampled_from(WORDS), min_size=5, max_size=5, unique=True))
@pytest.mark.slow
def test_renaming_a_variable_or_a_dim_changes_nothing_but_names(names):
    np.testing.assert_equal(results_under(*names), results_under("a", "b", "c", "d", "e"))


@pytest.mark.parametrize(("addresses", "coords"), [(4, {}), (2, {"shops": SHOPS})])
def test_a_column_that_happens_to_give_a_models_codes_is_not_taken_for_them(
    tmp_path, addresses, coords
):
    table = TABLE.assign(email=[f"secret{at % addresses}@example.org" for at in range(24)])
    with pm.Model(coords=coords) as model:
        level = pm.Normal("level", 0, 10, shape=2)[pd.factorize(table["shop"][:16])[0]]
        pm.Normal("y", level, 1, observed=table["y"][:16])
    for name, own in {"with": table[["email", *TABLE]], "without": TABLE}.items():
        monitor = monitor_of(model, lookback=2, draws=100).fit(own[:16], "day").run(own[16:], "day")
        monitor.save(tmp_path / name)
    assert (tmp_path / "with").read_bytes() == (tmp_path / "without").read_bytes()


def test_a_function_keeps_no_index_of_names_that_it_does_not_need():
    table = TABLE[:4].set_axis([f"secret{at}@example.org" for at in range(4)])
    monitor = monitor_of(function, draws=100).run(table, "day")
    assert b"secret" not in cloudpickle.dumps(monitor)
