"""No two labels merge, no row counts twice or is dropped, and nothing runs backwards, unsaid."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pymc_klcp as klcp
from pymc_klcp.errors import collected_warnings

from ..helpers import examples, monitor_of

AT_LENGTH = examples(40)
TEXTS = {
    "D": [
        "%Y-%m-%d",
        "%d/%m/%Y",
        "%m/%d/%y",
        "%d.%m.%y",
        "%Y%m%d",
        "%b %d, %Y",
        "%d %B %y",
        "%Y-%j",
    ],
    "7D": ["%G-W%V", "%Y-W%W", "%Y-W%U", "%Y week %W", "W%V %G", "%Y%W", "%Y-%W"],
    "MS": ["%b-%y", "%Y-%m", "%m/%Y", "%B %Y", "%Y%m", "%YM%m"],
    "YS": ["%Y", "FY%Y"],
    "7h": ["%Y-%m-%dT%H:%M", "%d/%m/%Y %I %p", "%Y%m%d%H"],
}
NUMBERS = {
    "itself": lambda times: times,
    "seconds": lambda times: times.as_unit("s").asi8 + 4 * 10**8 * (times[0].year < 1982),
    "durations": lambda times: times - times[0],
    "hashes": lambda times: [f"c{each * 7919 % 65521:04x}" for each in range(1, len(times) + 1)],
}


def counter():
    return monitor_of(klcp.families.GammaPoisson(1, 1), alpha=0, draws=50)


def rows_of(monitor):
    return [record.period.data["y"].tolist() for record in monitor._run.history.records]


@st.composite
def labelled_times(draw):
    freq = draw(st.sampled_from(list(TEXTS)))
    start = pd.Timestamp(
        draw(st.sampled_from(["1966-11-20", "1999-12-06", "2014-12-01", "2024-12-09"]))
    )
    start += pd.Timedelta(days=draw(st.integers(0, 40)))
    times = pd.date_range(start, periods=draw(st.integers(5, 45)), freq=freq)
    spelling = draw(st.sampled_from([*TEXTS[freq], *NUMBERS]))
    return (
        times,
        spelling,
        NUMBERS[spelling](times) if spelling in NUMBERS else times.strftime(spelling),
    )


@AT_LENGTH
@given(labelled_times(), st.booleans(), st.booleans(), st.sampled_from([None, "date", "key"]))
def test_periods_run_once_each_and_forwards_or_something_is_said(
    labelled, is_reversed, is_index, name
):
    times, spelling, labels = labelled
    table = pd.DataFrame({name or "key": labels, "y": np.arange(len(times))})
    if spelling == "hashes":
        table["time"] = times
    table = table[::-1].reset_index(drop=True) if is_reversed else table
    with collected_warnings() as said:
        try:
            if is_index:
                monitor = counter().run(table.set_index(name or "key").rename_axis(name))
            else:
                monitor = counter().run(table, by=name or "key")
        except klcp.DataError as error:
            said.append(str(error))
    assert said or rows_of(monitor) == [[each] for each in range(len(times))]
    assert not (said and spelling in ("itself", "durations", "%Y-%m-%d", "hashes"))


@AT_LENGTH
@given(
    st.sampled_from(["D", "2D", "7D", "W", "12h", "5h", "h"]),
    st.sampled_from(["naive", "zoned", "text"]),
    st.sampled_from(["2025-03-24", "2025-10-20"]),
    st.lists(st.integers(1, 30), min_size=2, max_size=5),
    st.sampled_from([40, 1000]),
    st.integers(1, 3),
)
def test_nights_on_a_growing_or_rolling_table_count_no_row_twice(
    freq, kind, start, gains, kept, last
):
    zone = None if kind == "naive" else "Europe/Oslo"
    times = pd.date_range(start, periods=20 + sum(gains), freq="3h", tz=zone)
    table = pd.DataFrame({"time": [t.isoformat() for t in times] if kind == "text" else times})
    table["y"], monitor = np.arange(len(times)), counter()
    with collected_warnings() as said:
        try:
            for end in 20 + np.cumsum(gains):
                rows = table[max(end - kept, 0) : end]
                monitor.run(rows, by=pd.Grouper(key="time", freq=freq), seen="skip", last=last)
        except klcp.DataError as error:
            assert kept == 40 and "overlaps" in str(error)
    taken = [value for period in rows_of(monitor) for value in period]
    assert taken == sorted(set(taken))
    assert kept == 40 or (taken == list(range(len(taken))) and not said)


def test_periods_that_are_still_being_reported_may_wait():
    def table(days):
        reported = np.r_[np.ones(days - 3), 0.9, 0.6, 0.2]
        return pd.Series(np.round(1000 * reported), pd.date_range("2025-01-01", periods=days))

    family = klcp.families.GammaPoisson(2, 0.002)
    patient = monitor_of(family)
    for days in range(20, 26):
        patient.run(table(days), seen="skip", last=3)
    assert len(patient.steps) == 22 and not patient.change_points
    assert len(monitor_of(family).run(iter(table(20)), last=3).steps) == 17


@pytest.mark.parametrize("last", [-1, True, 1.5, "all"])
def test_a_wrong_last_is_refused(last):
    with pytest.raises(ValueError, match="number of periods"):
        counter().run([1, 2], last=last)


def test_a_late_number_is_refused_if_it_is_a_year_and_otherwise_named():
    monitor = counter().run(pd.Series(3, range(2000, 2020, 2)))
    with pytest.raises(klcp.DataError, match="period 2005: that year is before 2018"):
        monitor.update(3, label=2005)
    with pytest.warns(klcp.MonitorWarning, match="period 15 comes after 90"):
        counter().run(pd.Series(3, range(10, 100, 10))).update(3, label=15)


@pytest.mark.parametrize("by", [None, "day"])
def test_a_table_read_with_the_wrong_separator_is_told_so(by):
    table = pd.DataFrame({"day;y": ["2025-01-01;3", "2025-01-02;4"]})
    with pytest.raises(klcp.DataError, match=r"one column.*sep=';'"):
        counter().run(table, by=by)
