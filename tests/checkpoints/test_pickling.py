"""Copies of a monitor go on as it would, and a file that is written opens again."""

import copy
import datetime as dt
import decimal
import pickle
import uuid
import zoneinfo

import bambi as bmb
import cloudpickle
import dateutil.tz
import joblib
import pandas as pd
import pytest

import pymc_klcp as klcp

from ..helpers import monitor_of, normal_family, starts
from .saved_runs import CASES, SAVED_AFTER, saved_run


def through_cloudpickle(monitor):
    return pickle.loads(cloudpickle.dumps(monitor))


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("copied", [copy.deepcopy, through_cloudpickle])
def test_a_copy_goes_on_like_the_original_and_apart_from_it(case, copied):
    monitor, later = saved_run(case), CASES[case][1][SAVED_AFTER:]
    other = copied(monitor).run(later)
    assert len(monitor.steps) == SAVED_AFTER and starts(other) == CASES[case][2]
    assert monitor.run(later).steps == other.steps


@pytest.mark.slow
def test_a_monitor_goes_to_a_joblib_worker_and_back(tmp_path):
    table = klcp.datasets.simulate_regression([[1, 0], [1, 2]], periods=3, random_seed=1).data
    monitor = monitor_of(bmb.Model("y ~ x0 + x1", table[:50]), draws=200).run(table[:100], "period")
    [other] = joblib.Parallel(2)([joblib.delayed(monitor.run)(table[100:], "period")])
    joblib.dump(other, tmp_path / "monitor")
    assert joblib.load(tmp_path / "monitor").steps == monitor.run(table[100:], "period").steps


class Batch:
    pass


ZONES = [dateutil.tz.gettz("Europe/Oslo"), dateutil.tz.tzutc(), dateutil.tz.tzoffset(None, 3600)]
ZONES += [zoneinfo.ZoneInfo("Asia/Tokyo"), dt.timezone(dt.timedelta(hours=-3)), dt.UTC]


@pytest.mark.parametrize(
    "label",
    [
        *[pd.Timestamp("2024-07-01 12:00", tz=zone) for zone in ZONES],
        *[dt.datetime(2024, 7, 1, tzinfo=zone) for zone in ZONES],
        *[pd.Period("2024Q1"), pd.Interval(0, 1), pd.Timedelta(1), ("a", 1), dt.time(3)],
        *[decimal.Decimal("1.5"), uuid.UUID(int=1), 2**70, b"a", frozenset("a"), Batch()],
    ],
    ids=lambda label: type(label).__name__,
)
def test_a_label_comes_back_or_no_file_is_written(label, tmp_path):
    monitor, path = monitor_of(normal_family()), tmp_path / "run.nc"
    monitor.update(1.0, label)
    try:
        monitor.save(path)
    except (ValueError, TypeError):
        assert not list(tmp_path.iterdir()) and not isinstance(label, dt.date)
    else:
        assert klcp.SequentialKLMonitor.load(path, normal_family()).steps[0].label == label
