"""What format 3 kept and counted without being asked, in files that its release saved."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_klcp as klcp

from ..helpers import monitor_of, normal_family, starts
from .saved_runs import SAVED

_HOURS = pd.date_range("2024-03-20", periods=24 * 16, freq="h", tz="Europe/Berlin")
_DAYS = pd.date_range("2024", periods=110).delete([70, 71])


def _noise(count):
    return np.sin(np.arange(count) ** 2.0)


def _lagged():
    with pm.Model() as model:
        pm.AR("y", pm.Normal("rho", shape=1), 1, init_dist=pm.Normal.dist(), observed=_noise(40))
    return model


def _function(rows):
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mu", 0, 10), 1, observed=rows["y"])
    return model


_ADDRESSES = pd.DataFrame({"day": _DAYS[:20].repeat(2), "email": ["a@b.org", "c@d.org"] * 20})
_ADDRESSES["y"] = _noise(40) + 9 * (_ADDRESSES.index >= 24)
RUNS = {
    "family": (normal_family, _ADDRESSES, "day", 0, 32),
    "function": (lambda: _function, _ADDRESSES, "day", 0, 32),
    "trend": (klcp.families.LinearTrend, pd.Series(_noise(384), _HOURS), None, 0, 300),
    "lags": (_lagged, pd.Series(_noise(108), _DAYS), None, 40, 90),
    "autoregression": (klcp.families.Autoregression, pd.Series(_noise(108), _DAYS), None, 0, 90),
}
"""The model, the table, `by`, the rows of the baseline, and the rows that were saved."""


def save_all():
    """Under the release that wrote format 3."""
    for name, (model, table, by, baseline, saved) in RUNS.items():
        monitor = monitor_of(model(), alpha=1e-4, lookback=2, draws=50, history=2)
        monitor = monitor.fit(table[:baseline], by) if baseline else monitor
        monitor.run(table[:saved], by, seen="skip").save(SAVED / "unnamed" / f"{name}.nc")


@pytest.mark.parametrize("name", RUNS)
def test_the_new_calendar_takes_no_saved_period_for_a_revised_one(name):
    model, table, by, _, _ = RUNS[name]
    monitor = klcp.SequentialKLMonitor.load(SAVED / "unnamed" / f"{name}.nc", model())
    records, changes = monitor._run.history.records[:], starts(monitor)
    monitor.run(table, by, seen="skip")
    assert monitor._run.history.records[: len(records)] == records and starts(monitor) == changes
    assert len(monitor.steps) == (table[by].nunique() if by else len(table))


@pytest.mark.parametrize("name", ["family", "function"])
def test_labels_stay_in_the_file_and_off_the_page(name, tmp_path):
    model, path = RUNS[name][0](), tmp_path / "run.nc"
    klcp.SequentialKLMonitor.load(SAVED / "unnamed" / f"{name}.nc", model).save(path)
    for segments in (None, "email"):
        monitor = klcp.SequentialKLMonitor.load(path, model, segments=segments)
        monitor.to_html(tmp_path / "page.html")
        assert ("a@b.org" in (tmp_path / "page.html").read_text()) == bool(segments)
        assert monitor.impact(by="email").index.levels[1].tolist() == ["a@b.org", "c@d.org"]
