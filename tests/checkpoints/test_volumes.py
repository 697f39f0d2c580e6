"""A past that is decoded only on demand behaves as one that was never saved."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import pymc_klcp as klcp
from pymc_klcp import families
from pymc_klcp.checkpoints import volumes, writer
from pymc_klcp.checkpoints.facts import VOLUME

from ..helpers import monitor_of, normal_family, normal_model, starts

pytestmark = pytest.mark.filterwarnings("ignore::pymc_klcp.MonitorWarning")
DAYS = pd.date_range("2020", periods=4 * VOLUME)
MODELS = {
    "exact": (normal_family, {}),
    "counts": (lambda: families.GammaPoisson(2, 0.1), {}),
    "drift": (normal_family, {"drift": "always"}),
    "seasons": (families.TrendAndSeason, {}),
    "lags": (lambda: families.Autoregression(1), {"confirm": 2}),
    "draws": (normal_model, {"lookback": 4, "history": 4, "draws": 100}),
}


def series():
    """With a step, a gap, and a spike at the very end of a volume."""
    y = np.random.default_rng(0).poisson(np.where(np.arange(len(DAYS)) < 100, 20, 45)).astype(float)
    y[VOLUME - 1], y[VOLUME + 3 : VOLUME + 6] = 90, np.nan
    return pd.Series(y, DAYS)


def reloaded(monitor, model, folder):
    monitor.save(folder / "run.nc")
    return klcp.SequentialKLMonitor.load(folder / "run.nc", model())


@pytest.mark.parametrize("case", MODELS)
def test_stopping_often_changes_nothing(case, tmp_path):
    (model, options), y = MODELS[case], series() / (1 + 9 * (case in ("draws", "lags")))
    whole, resumed = (monitor_of(model(), alpha=0.002, **options) for _ in range(2))
    for at in range(0, len(y), 23):
        whole.run(y[at : at + 23])
        resumed = reloaded(resumed.run(y[at : at + 23]), model, tmp_path)
    assert resumed.steps == whole.steps and DAYS[100] in starts(whole)
    for group in ("monitoring", "posterior", "predictions"):
        xr.testing.assert_equal(*[each.to_inference_data()[group] for each in (resumed, whole)])


def test_overruling_and_copies_reach_into_the_past(tmp_path):
    whole = monitor_of(normal_family(), alpha=0.002).run(series())
    for duplicate in (copy.copy, lambda each: pickle.loads(pickle.dumps(each))):
        assert duplicate(reloaded(whole, normal_family, tmp_path)).steps == whole.steps
    resumed = reloaded(whole, normal_family, tmp_path).dismiss_change()
    resumed = reloaded(resumed, normal_family, tmp_path)
    assert resumed.steps == whole.dismiss_change().steps
    assert resumed.update(40.0) == whole.update(40.0)


@pytest.mark.parametrize(
    "label",
    [
        lambda at: at,
        lambda at: f"day {at}",
        lambda at: (at // 7, at % 7),
        lambda at: (at, f"{at}")[at % 2],
    ],
    ids=["numbers", "text", "tuples", "mixed"],
)
def test_every_old_label_is_still_refused(label, tmp_path):
    monitor = monitor_of(normal_family(), alpha=0)
    for at in range(3 * VOLUME):
        monitor.update(float(at % 5), label(at))
        if at % 50 == 0:
            monitor = reloaded(monitor, normal_family, tmp_path)
    for at in (0, 1, VOLUME - 1, VOLUME, 99, 2 * VOLUME - 1, 2 * VOLUME):
        with pytest.raises(klcp.DataError, match="already monitored"):
            reloaded(monitor, normal_family, tmp_path).update(1.0, label(at))


def test_a_night_reads_and_writes_as_much_of_a_long_history_as_of_a_short(tmp_path, monkeypatch):
    def work(days):
        y = pd.Series(np.sin(np.arange(days + 1.0)), pd.date_range("2000", periods=days + 1))
        options = {"checkpoints": tmp_path / str(days), "alpha": 1e-6, "progressbar": False}
        klcp.run_streams(normal_family(), {"shop": y[:-1]}, **options)
        calls = []
        with monkeypatch.context() as patch:
            for owner, name in [(volumes, "unpacked"), (writer._Document, "finished")]:
                own = getattr(owner, name)
                patch.setattr(owner, name, lambda *a, own=own: calls.append(own) or own(*a))
            results = klcp.run_streams(normal_family(), {"shop": y}, **options)
        assert len(results.monitors["shop"].steps) == days + 1
        return len(calls)

    assert work(3 * VOLUME) == work(30 * VOLUME) == 1  # the present
