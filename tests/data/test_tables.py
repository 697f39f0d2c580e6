"""However a table is spelled, ordered or padded, the result is that of the clean one."""

import datetime as dt
import decimal
import zoneinfo

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pymc_klcp as klcp

from ..helpers import monitor_of, normal_family, shifted, starts

VALUES = shifted(np.random.default_rng(0), 8, 30, 10)
SEEDED = settings(max_examples=200, derandomize=True, deadline=None, database=None)


def written(pattern):
    return lambda times: list(times.strftime(pattern))


def epoch(unit):
    return lambda times: list((times - pd.Timestamp(0)) // pd.Timedelta(1, unit))


ANY = {
    "stamps": list,
    "datetime": lambda times: list(times.to_pydatetime()),
    "iso": written("%Y-%m-%dT%H:%M:%S"),
    "offset": lambda times: [each.isoformat() for each in times.tz_localize("Europe/Oslo")],
    "zulu": written("%Y-%m-%d %H:%MZ"),
    "day first": written("%d/%m/%Y"),
    "dots": written("%d.%m.%Y"),
    "short year": written("%d/%m/%y"),
    "month first": written("%m/%d/%Y"),
    "unpadded": lambda times: [f"{t.month}/{t.day}/{t.year}" for t in times],
    "twelve hours": written("%m/%d/%Y %I:%M %p"),
    "month name": written("%B %d, %Y"),
    "weekday": written("%a, %d %b %Y"),
    "spreadsheet": written("%d-%b-%y"),
    "ctime": written("%a %b %d %H:%M:%S %Y"),
    "server log": written("%d/%b/%Y:%H:%M:%S +0000"),
    "characters": written("%Y年%m月%d日"),
    "week of": written("Week of %d %b %Y"),
    "day of the year": written("%Y-%j"),
    "day first number": lambda times: list(map(int, times.strftime("%d%m%Y"))),
    "compact text": written("%Y%m%d"),
    "compact number": lambda times: list(map(int, times.strftime("%Y%m%d"))),
    "seconds": epoch("s"),
    "milliseconds": epoch("ms"),
}
SPELLINGS = [
    *[(step, spell) for step in ("D", "B", "7D", "MS") for spell in ANY.values()],
    ("7D", written("%G-W%V")),
    ("7D", written("Week %V %G")),
    ("7D", lambda times: list(times.to_period("W").astype(str))),
    *[("MS", written(each)) for each in ("%Y-%m", "%b %Y", "%m/%Y", "%b-%y", "%YM%m")],
    ("MS", lambda times: list(times.to_period("M"))),
    ("QS", lambda times: [f"Q{t.quarter} {t.year}" for t in times]),
    ("QS", lambda times: [f"{t.year}Q{t.quarter}" for t in times]),
]
UNUSED = {
    "text": lambda n: [f"<b>{at}" for at in range(n)],
    "lists": lambda n: [[at] * (at % 3) for at in range(n)],
    "records": lambda n: [{"a": at} for at in range(n)],
    "bytes": lambda n: [b"x"] * n,
    "decimals": lambda n: [decimal.Decimal(at) for at in range(n)],
    "nothing": lambda n: [None] * n,
    "flags": lambda n: [at % 2 == 0 for at in range(n)],
    "stock": lambda n: list(range(2020, 2020 - n, -1)),
    "durations": lambda n: [dt.timedelta(at) for at in range(n)],
    "clock": lambda n: [dt.time(at % 24) for at in range(n)],
    "born": lambda n: [dt.date(1950 + at * 17 % 41, 1 + at * 5 % 12, 3) for at in range(n)],
}
ORDERS = st.sampled_from([range(40), range(39, -1, -1)]) | st.permutations(range(40))


def outcome(data, **arguments):
    monitor = monitor_of(normal_family(), lookback=4).run(data, **arguments)
    return [step.kl for step in monitor.steps], [step.changed for step in monitor.steps]


CLEAN = outcome(VALUES)


def assert_clean(data, **arguments):
    kl, changed = outcome(data, **arguments)
    assert kl == pytest.approx(CLEAN[0], nan_ok=True) and changed == CLEAN[1]


@SEEDED
@given(
    st.sampled_from(SPELLINGS),
    st.dates(dt.date(2001, 1, 1), dt.date(2025, 1, 1)),
    ORDERS,
    st.sampled_from(["index", "by", "alone", "polars by", "polars alone", "category"]),
    st.lists(st.sampled_from(sorted(UNUSED)), max_size=3, unique=True),
)
def test_order_spelling_and_unused_columns_change_nothing(spelling, first, order, place, unused):
    times = spelling[1](pd.date_range(first, periods=40, freq=spelling[0]))
    columns = {name: UNUSED[name](40) for name in unused} | {"date": times, "y": list(VALUES)}
    columns = {name: [column[at] for at in order] for name, column in columns.items()}
    is_polars = place.startswith("polars") and not isinstance(times[0], pd.Period)
    table = pl.DataFrame(columns, strict=False) if is_polars else pd.DataFrame(columns)
    if place == "category":
        table["date"] = table["date"].astype("category")
    try:
        if place == "index":
            assert_clean(table.set_index("date"))
        else:
            assert_clean(table, by=None if place.endswith("alone") else "date")
    except klcp.DataError as error:
        # Firsts of months in figures may be days of January; nothing else here is ambiguous.
        assert spelling[0] == "MS" and "'date'" in str(error) and "format=" in str(error)


@SEEDED
@given(
    ORDERS,
    st.sampled_from(["%m", "%B", "%b"]),
    st.sampled_from([None, ["year", "month"], ["month", "year"]]),
    st.sampled_from(["int64", "int16", "Int64", "float64", "str", "category"]),
)
def test_year_and_month_in_two_columns(order, month, by, year_type):
    times = pd.date_range("2019-07", periods=40, freq="MS")
    months = times.month if month == "%m" else times.strftime(month)
    table = pd.DataFrame({"month": months, "year": times.year, "y": VALUES})
    assert_clean(table.astype({"year": year_type}).iloc[list(order)].reset_index(drop=True), by=by)


@pytest.mark.parametrize(
    "dtype", ["float16", "float32", "Float64", "int8", "Int64", "object", "str", "category"]
)
def test_the_type_of_a_used_column_changes_nothing(dtype):
    whole = (10 * VALUES).round().astype(int)
    kl, _ = outcome(pd.DataFrame({"y": whole}).astype(dtype))
    assert kl == pytest.approx(outcome(whole)[0], nan_ok=True)


def days():
    return pd.DataFrame({"date": pd.date_range("2024-01-20", periods=40).astype(str), "y": VALUES})


def test_labels_come_back_as_they_were_written():
    labels = pd.date_range("2024-01-20", periods=40).strftime("%d/%m/%Y")
    assert starts(monitor_of(normal_family()).run(pd.Series(VALUES, labels)[::-1])) == [labels[30]]


@pytest.mark.parametrize("word", ["Total", "Grand total", "SUM", "Total 2024"])
@pytest.mark.parametrize("by", [None, "date"])
def test_a_row_of_totals_is_left_out_and_named(word, by):
    table = pd.concat([days(), pd.DataFrame({"date": [word], "y": [VALUES.sum()]})])
    with pytest.warns(klcp.MonitorWarning, match=word):
        assert_clean(table.reset_index(drop=True), by=by)


@pytest.mark.parametrize("by", [None, "date"])
def test_empty_rows_are_passed_over_and_a_value_with_no_date_is_refused(by):
    table = days().reindex([*range(10), 98, *range(10, 40), 99]).reset_index(drop=True)
    assert_clean(table, by=by)
    table.loc[10, "y"] = 1.0
    with pytest.raises(klcp.DataError, match=r"'date' has no value in row 10\. Drop"):
        outcome(table, by=by)


def test_dates_that_could_be_in_two_orders_are_refused():
    table = pd.DataFrame({"date": ["03/04/2024", "01/09/2024", "07/02/2024"], "y": 1.0})
    with pytest.raises(klcp.DataError, match=r"'date'.*'03/04/2024'.*format="):
        outcome(table, by="date")


@pytest.mark.parametrize(
    "pattern", ["%b %d", "%d/%m", "%d.%m.", "%m/%d", "%Y-%m-%d %H", "%d/%m/%Y 9:00 EST"]
)
def test_dates_with_no_year_or_an_unread_spelling_may_run_either_way_and_are_named_if_shuffled(
    pattern,
):
    table = days().assign(date=pd.date_range("2023-12-10", periods=40).strftime(pattern))
    for by in (None, "date"):
        assert_clean(table, by=by)
        assert_clean(table[::-1].reset_index(drop=True), by=by)
        with pytest.warns(klcp.MonitorWarning, match=r"'date' holds labels such as .*format="):
            outcome(table.sample(frac=1, random_state=0).reset_index(drop=True), by=by)


def test_names_with_numbers_keep_the_order_of_the_table():
    assert_clean(
        pd.DataFrame({"lot": [f"lot {at * 7 % 40}" for at in range(40)], "y": VALUES}), by="lot"
    )


def test_the_order_of_day_and_month_is_remembered():
    monitor = monitor_of(normal_family()).run(pd.Series(0.1, ["30/01/2024", "31/01/2024"]))
    monitor.run(pd.Series([0.3, 0.2], ["01/03/2024", "02/02/2024"]))
    assert [step.label for step in monitor.steps[2:]] == ["02/02/2024", "01/03/2024"]


def test_week_numbers_pass_the_new_year_once():
    weeks = np.arange(30, 90) % 52 + 1
    assert_clean(pd.DataFrame({"week": weeks[:40], "y": VALUES}), by="week")
    with pytest.raises(klcp.DataError, match=r"'week'.*by=\['year', 'week'\]"):
        outcome(pd.DataFrame({"week": weeks, "y": 1.0}), by="week")


@pytest.mark.parametrize("spell", [list, lambda t: [each.isoformat() for each in t], None])
def test_the_repeated_hour_is_two_periods(spell):
    times = pd.date_range("2024-10-26 12:00", periods=40, freq="h", tz=zoneinfo.ZoneInfo("CET"))
    labels = pd.Series(spell(times) if spell else times.to_pydatetime(), dtype=object)
    assert_clean(pd.DataFrame({"time": labels, "y": VALUES})[::-1], by="time")


def test_a_repeated_hour_with_no_zone_is_named():
    times = pd.date_range("2024-10-26 12:00", periods=40, freq="h", tz="CET").tz_localize(None)
    with pytest.warns(klcp.MonitorWarning, match="2024-10-27 02:00:00 twice"):
        outcome(pd.DataFrame({"time": times, "y": VALUES}), by="time")


def test_a_second_table_that_overlaps_the_first_is_refused():
    for by in (None, "date"):
        monitor = monitor_of(normal_family()).run(days()[:20], by=by)
        with pytest.raises(klcp.DataError, match="seen='skip'"):
            monitor.run(days()[15:].reset_index(drop=True), by=by)
        assert len(monitor.steps) == 20
