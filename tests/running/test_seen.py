"""The same script on a table that grows."""

import numpy as np
import pandas as pd
import pytest

import pymc_klcp as klcp

from ..helpers import as_function, monitor_of, normal_family, normal_model, shifted, starts

DAYS = pd.date_range("2024-01-01", periods=20)
TABLE = pd.DataFrame({"day": DAYS.repeat(3), "y": shifted(np.random.default_rng(0), 9, 36, 24)})
SHAPES = {
    "by": (TABLE, "day"),
    "text": (TABLE.assign(day=TABLE["day"].dt.strftime("%d %b %Y")), "day"),
    "grouper": (TABLE, pd.Grouper(key="day", freq="D")),
    "numbers": (TABLE.assign(day=TABLE["day"].dt.day), "day"),
    "names": (TABLE.assign(day=[f"batch {chr(122 - at // 3)}" for at in range(60)]), "day"),
    "shared dates": (TABLE, None),
    "series": (TABLE["y"].set_axis(pd.date_range("2024", periods=60)), None),
    "list": (list(TABLE["y"]), None),
}


def nightly(model, tables, path, **arguments):
    monitor_of(model, lookback=4, draws=200).save(path)
    for table in tables:
        monitor = klcp.SequentialKLMonitor.load(path, model).run(table, seen="skip", **arguments)
        monitor.save(path)
    return monitor


def assert_same_steps(monitor, whole):
    assert monitor.steps == whole.steps and monitor.change_points == whole.change_points


@pytest.mark.parametrize("shape", SHAPES)
def test_night_by_night_is_one_run(shape, tmp_path):
    table, by = SHAPES[shape]
    nights = [table[:rows] for rows in (3, 9, 9, 30, 39, 42, 60, 60)]
    whole = monitor_of(normal_family(), lookback=4).run(table, by)
    assert whole.change_points
    assert_same_steps(nightly(normal_family(), nights, tmp_path / "a.nc", by=by), whole)


def test_a_table_that_holds_only_recent_days_will_do(tmp_path):
    nights = [TABLE[max(end - 21, 0) : end].reset_index(drop=True) for end in range(6, 61, 6)]
    whole = monitor_of(normal_family(), lookback=4).run(TABLE, "day")
    assert_same_steps(nightly(normal_family(), nights, tmp_path / "a.nc", by="day"), whole)


@pytest.mark.parametrize(
    "model",
    [normal_family(), normal_model(), lambda rows: as_function(rows["y"])],
    ids=["family", "model", "function"],
)
@pytest.mark.slow
def test_a_last_period_that_was_partly_there_is_monitored_again(model, tmp_path):
    nights = [TABLE[:rows] for rows in (1, 2, 10, 11, 14, 27)]
    whole = monitor_of(model, lookback=4, draws=200).run(TABLE[:27], "day")
    assert_same_steps(nightly(model, nights, tmp_path / "a.nc", by="day"), whole)


@pytest.mark.parametrize("known", [0, 9])
def test_a_function_survives_reading_its_first_period_again(known, tmp_path):
    def model(rows):
        return as_function(rows["y"])

    table = TABLE[:18].assign(unused=object())
    first, second = (monitor_of(model, draws=200) for _ in range(2))
    for monitor in (first, second):
        (monitor.fit if known else monitor.run)(table[:9], "day")
    first.run(table[:12], "day", seen="skip").save(tmp_path / "a.nc")
    first.save(tmp_path / "a.nc")
    first = klcp.SequentialKLMonitor.load(tmp_path / "a.nc", model).run(table, "day", seen="skip")
    assert_same_steps(first, second.run(table[9:], "day"))


def test_waiting_leaves_the_last_period_until_it_is_whole(tmp_path):
    nights = [TABLE[:rows] for rows in (2, 37, 38, 40, 58)]
    monitor = nightly(normal_family(), nights, tmp_path / "a.nc", by="day", last="wait")
    assert_same_steps(monitor, monitor_of(normal_family(), lookback=4).run(TABLE[:57], "day"))


def test_rows_in_another_order_and_new_columns_are_no_revision():
    monitor = monitor_of(normal_family()).run(TABLE[:30], "day", seen="skip")
    monitor.run(TABLE.sample(frac=1, random_state=0).assign(note="x"), "day", seen="skip")
    assert len(monitor.steps) == 20 and starts(monitor) == [DAYS[12]]


def test_the_baseline_counts_as_seen():
    first, second = (monitor_of(normal_family()).fit(TABLE[:30], "day") for _ in range(2))
    assert_same_steps(first.run(TABLE, "day", seen="skip"), second.run(TABLE[30:], "day"))


def test_other_rows_with_no_labels_are_not_taken_for_seen():
    monitor = monitor_of(normal_family()).run(list(TABLE["y"][:10]), seen="skip")
    with pytest.raises(klcp.DataError, match="no labels"):
        monitor.run(list(TABLE["y"][10:25]), seen="skip")
    with pytest.raises(ValueError, match="'error' or 'skip'"):
        monitor.run([1.0], seen="ignore")
