"""Declared and dismissed changes, and what is reported of a change."""

import json

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_klcp as klcp

from ..helpers import assert_moments, monitor_of, normal_family, shared, shifted, starts

DAYS = pd.date_range("2024-03-01", periods=30)
QUIET = pd.Series(np.random.default_rng(0).normal(size=30), DAYS)
SPIKED = QUIET.mask(DAYS[20] == DAYS, 30.0)


@shared
def known_scale():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mu", 0, 10), 1, observed=[0.0])
    return model


def assert_posterior_of(monitor, values, prior_mean=0.0):
    precision = len(values) + 0.01
    mean = (np.sum(values) + 0.01 * prior_mean) / precision
    assert_moments(monitor.posterior["mu"], mean, precision**-0.5)


def reopened(monitor, model, path):
    monitor.save(path / "run.nc")
    return klcp.SequentialKLMonitor.load(path / "run.nc", model)


def test_after_a_dismissal_the_posterior_is_as_if_nothing_had_fired(tmp_path):
    values = QUIET.mask(DAYS[20] <= DAYS, QUIET + 5)[:24]
    monitor = monitor_of(known_scale(), alpha=0.001).run(values)
    assert starts(monitor) == [DAYS[20]]
    monitor = reopened(monitor.dismiss_change(), known_scale(), tmp_path)
    assert not monitor.change_points and not any(step.changed for step in monitor.steps)
    assert_posterior_of(monitor, values)


def test_a_dismissed_error_can_be_left_out():
    monitor = monitor_of(known_scale(), alpha=0.001).run(SPIKED[:21])
    monitor.dismiss_change(outliers=DAYS[20]).run(SPIKED[21:])
    assert monitor.outliers == (DAYS[20],) and not monitor.change_points
    assert_posterior_of(monitor, QUIET.drop(DAYS[20]))


def test_dismissals_go_back_one_change_at_a_time():
    values = np.repeat([0, 20, -20], 10) + QUIET
    monitor = monitor_of(normal_family(), alpha=0.001).run(values)
    assert starts(monitor) == [DAYS[10], DAYS[20]]
    assert starts(monitor.dismiss_change()) == [DAYS[10]]
    plain = monitor_of(normal_family(), alpha=0).run(values)
    ours, theirs = (each.summary().iloc[-2:] for each in (monitor.dismiss_change(), plain))
    np.testing.assert_allclose(ours[["mean", "sd"]], theirs[["mean", "sd"]])
    with pytest.raises(ValueError, match="no change to dismiss"):
        monitor.dismiss_change()


@pytest.mark.parametrize("told_after", [10, 20, 21, 27])
def test_a_declared_change_starts_a_regime_whenever_it_is_told(told_after, tmp_path):
    monitor = monitor_of(known_scale(), alpha=1e-4).run(QUIET[:told_after])
    monitor.declare_change(None if told_after == 20 else "2024-03-21")
    monitor = reopened(monitor, known_scale(), tmp_path).run(QUIET[told_after:])
    [point] = monitor.change_points
    assert point.start == DAYS[20] and point.declared and np.isnan(point.p_value)
    assert_posterior_of(monitor, QUIET[20:], QUIET[:20].mean())


def test_a_declared_change_can_be_taken_back():
    for start in (None, DAYS[10]):
        monitor = monitor_of(known_scale(), alpha=1e-4).run(QUIET[:20]).declare_change(start)
        assert not monitor.dismiss_change().run(QUIET[20:]).change_points
        assert_posterior_of(monitor, QUIET)


def test_a_change_cannot_be_declared_before_the_current_regime():
    monitor = monitor_of(normal_family()).run(pd.Series(shifted(np.random.default_rng(0)), DAYS))
    with pytest.raises(ValueError, match=r"starts at 2024-03-21.*dismiss_change"):
        monitor.declare_change(DAYS[5])
    with pytest.raises(ValueError, match="'Monday'"):
        monitor.declare_change("Monday")


def test_both_show_in_tables_and_plots(tmp_path):
    monitor = monitor_of(normal_family()).run(SPIKED[:10]).declare_change().run(SPIKED[10:21])
    monitor = reopened(monitor.dismiss_change().run(SPIKED[21:]), normal_family(), tmp_path)
    notes = " ".join(monitor.summary()["note"])
    assert "declared" in notes and "dismissed" in notes and "2024-03-21" in notes
    marks = monitor.to_inference_data().monitoring
    assert [np.flatnonzero(marks[name]).tolist() for name in ("declared", "dismissed")] == [
        [10],
        [20],
    ]
    labels = klcp.plot_monitor(monitor).get_legend_handles_labels()[1]
    assert {"declared", "dismissed"} <= {label.split()[0] for label in labels}
    assert "declared" in monitor._repr_html_()


@pytest.mark.parametrize("labels", [DAYS, range(30), [f'"<{at}>' for at in range(30)]])
def test_a_report_is_plain_json(labels):
    values = pd.Series(shifted(np.random.default_rng(0), 6), labels)
    monitor = monitor_of(normal_family()).run(values)
    report = json.loads(json.dumps(monitor.report(), allow_nan=False))
    assert report == monitor.report(0) == monitor.report(monitor.change_points[0])
    assert report["start"] == str(labels[20]).removesuffix(" 00:00:00")
    assert report["p_value"] == monitor.change_points[0].p_value and "mu" in report["groups"]
    moved = report["parameters"][0]
    assert moved["name"] == "mu"
    assert [moved["before"], moved["after"]] == pytest.approx(
        [values[:20].mean(), values[20:].mean()], abs=0.1
    )
    with pytest.raises(ValueError, match="no change 3"):
        monitor.report(3)
    assert json.dumps(monitor.declare_change(labels[25]).report(), allow_nan=False)
