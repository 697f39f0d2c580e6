"""A stream in a fleet gives the steps that it gives alone, and fails alone."""

import os
import subprocess
import sys
import tempfile

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pymc_klcp as klcp
from pymc_klcp.errors import collected_warnings
from pymc_klcp.running.run import Run

from ..helpers import monitor_of, normal_family, normal_model

EXAMPLES = int(os.environ.get("PYMC_KLCP_EXAMPLES", 6))
BASELINE = 16


def shop(seed, days=26):
    rng = np.random.default_rng(seed)
    x = rng.normal(seed % 5, 1, days)
    y = x - x[:BASELINE].mean() + rng.normal(size=days) + 7 * (np.arange(days) >= days - 4)
    return pd.DataFrame({"day": pd.date_range("2025-01-01", periods=days), "x": x, "y": y})


def lagged(past):
    with pm.Model() as model:
        x, y = pm.Data("x", past["x"].to_numpy()), pm.Data("y", past["y"].to_numpy())
        mean = pm.Normal("level", y.mean(), 3) + pm.Normal("slope") * (x - x.mean())[1:]
        pm.Normal("next", mean + pm.Normal("lag", 0, 0.3) * y[:-1], 1, observed=y[1:])
    return model


def function(rows):
    with pm.Model() as model:
        pm.Normal(
            "y",
            pm.Normal("level", 0, 5) + pm.Normal("slope") * rows["x"].to_numpy(),
            1,
            observed=rows["y"],
        )
    return model


MODELS = {
    "family": lambda past: normal_family(),
    "autoregression": lambda past: klcp.families.Autoregression(),
    "period": lambda past: normal_model(),
    "function": lambda past: function,
    "series": lagged,
}
OPTIONS = [{}, {"confirm": 1}, {"null": "model"}, {"transfer": klcp.Restart()}, {"drift": "always"}]


def facts(monitor):
    return np.array([[step.kl, step.p_value, step.changed] for step in monitor.steps])


@settings(max_examples=EXAMPLES, deadline=None, derandomize=True)
@given(
    st.sampled_from(list(MODELS)),
    st.sampled_from(OPTIONS),
    st.booleans(),
    st.lists(st.integers(BASELINE, 25), max_size=2),
    st.integers(0, 10**6),
)
@pytest.mark.slow
def test_each_stream_is_its_own_model_run_alone(kind, options, has_baseline, nights, seed):
    """A model of a whole series is built on the first stream, and alone on each one's own."""
    streams = {"a": shop(seed), "b": shop(seed + 1)}
    pasts = {name: rows[:BASELINE] for name, rows in streams.items()}
    has_baseline |= kind == "series"
    options = options | {"draws": 100, "lookback": 4, "progressbar": False}
    with tempfile.TemporaryDirectory() as folder, collected_warnings():
        for days in [*sorted(nights), 26]:
            results = klcp.run_streams(
                MODELS[kind](pasts["a"]),
                {name: rows[:days] for name, rows in streams.items()},
                by="day",
                baseline=pasts if has_baseline else None,
                checkpoints=folder,
                random_seed=1,
                **options,
            )
        assert not results.failures
        for name, ours in results.monitors.items():
            alone = klcp.SequentialKLMonitor._of(
                Run.open(MODELS[kind](pasts[name]), ours._run.options)
            )
            alone = alone.fit(pasts[name], by="day") if has_baseline else alone
            alone.run(streams[name], by="day", seen="skip")
            np.testing.assert_allclose(facts(ours), facts(alone), rtol=1e-5, atol=1e-9)
            assert [c.start for c in ours.change_points] == [c.start for c in alone.change_points]


def test_a_model_of_one_series_goes_on_from_another_as_if_built_on_it():
    first, other = shop(0), shop(3)
    runs = [monitor_of(lagged(rows[:BASELINE]), draws=100) for rows in (first, other)]
    with collected_warnings():
        runs = [run.fit(other[:BASELINE], by="day").run(other[BASELINE:], by="day") for run in runs]
    np.testing.assert_allclose(*map(facts, runs), rtol=1e-5)


def test_rows_that_need_their_neighbours_are_not_taken_one_by_one_in_silence():
    with pm.Model() as model:
        x = pm.Data("x", shop(0)["x"].to_numpy())
        pm.Normal("y", pm.Normal("slope") * (x - x.mean()), 1, observed=shop(0)["y"])
    with pytest.warns(klcp.MonitorWarning, match=r"depend on one another.*fit first"):
        monitor_of(model).run(shop(1)[:2])


def test_a_stream_whose_baseline_is_all_missing_starts_without_one():
    streams, pasts = {"a": [1.0, 2.0]}, {"a": [np.nan] * 5}
    with pytest.warns(klcp.MonitorWarning, match="stream a, its baseline holds no observed"):
        results = klcp.run_streams(normal_family(), streams, baseline=pasts, progressbar=False)
    assert len(results.monitors["a"].steps) == 2


def test_every_option_that_differs_is_named_however_many_streams_there_are(tmp_path):
    streams = dict.fromkeys(range(8), (1.0,))
    options = {"checkpoints": tmp_path, "progressbar": False}
    klcp.run_streams(normal_family(), streams, rope={"mu": 1}, confirm=2, random_seed=1, **options)
    with collected_warnings() as said:
        klcp.run_streams(normal_family(), streams, random_seed=2, **options)
    assert len(said) == 3 and all(
        w in " ".join(said) for w in ("rope=", "confirm=2", "random_seed")
    )


def test_rare_events_with_no_labels_are_not_taken_for_the_baseline():
    past, new = 1.0 * np.isin(np.arange(60), [20, 41]), np.repeat([0.0, 1.0], [70, 10])
    results = klcp.run_streams(
        klcp.families.BetaBernoulli(), {"a": new}, baseline={"a": past}, progressbar=False
    )
    assert len(results.monitors["a"].steps) == 140


def test_the_lock_holds_while_notify_reads_the_folder(tmp_path):
    script = "import filelock, sys; filelock.FileLock(sys.argv[1], timeout=0).acquire()"
    second_job, codes = [sys.executable, "-c", script, tmp_path / ".lock"], []

    def notify(*_):
        [path.read_bytes() for path in tmp_path.iterdir()]
        codes.append(subprocess.run(second_job, capture_output=True).returncode)

    streams = {"a": [0.1, -0.3, 0.2, 0.0, 30.0]}
    klcp.run_streams(
        normal_family(), streams, checkpoints=tmp_path, notify=notify, progressbar=False
    )
    assert codes == [1] and not subprocess.run(second_job).returncode
