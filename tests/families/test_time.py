"""Families that keep time: absent dates, and the series with no model."""

import numpy as np
import pandas as pd
import pytest

from pymc_klcp.families import Autoregression, LinearTrend

from ..helpers import assert_recovers, monitor_of

INDEXES = {
    "days": pd.date_range("2025-01-01", periods=90),
    "workdays": pd.bdate_range("2025-01-01", periods=90),
    "month ends": pd.date_range("2015-01-31", periods=90, freq="ME"),
    "quarters": pd.period_range("1990Q1", periods=90, freq="Q"),
    "summer time": pd.date_range("2025-03-01", periods=90, tz="Europe/Berlin"),
    "hours": pd.date_range("2025-01-01", periods=90, freq="h"),
    "text": pd.date_range("2025-01-01", periods=90).strftime("%Y-%m-%d"),
    "years": pd.Index(range(1900, 1990)),
}


@pytest.mark.parametrize("family", [LinearTrend, lambda: Autoregression(2)])
@pytest.mark.parametrize("index", INDEXES.values(), ids=INDEXES)
def test_absent_periods_count_as_missing_values_do(rng, family, index):
    series = pd.Series(np.linspace(-2, 2, 90) + rng.normal(0, 0.1, 90), index)
    gappy = series.drop(index[[20, *range(40, 63)]])
    absent, missing = (
        monitor_of(family(), alpha=0, lookback=1).run(each)
        for each in (gappy, gappy.reindex(index))
    )
    kls = [
        [step.kl for step in each.steps if step.label in gappy.index] for each in (absent, missing)
    ]
    assert kls[0] == pytest.approx(kls[1], nan_ok=True)


def test_uneven_dates_give_the_time_and_uneven_numbers_are_names(rng):
    days = np.append([0, 1, 2, 3], 3 + rng.exponential(2, 60).cumsum())
    values = 0.02 * days + rng.normal(0, 0.05, 64)
    dated = pd.Series(values, pd.Timestamp("2025-01-03") + pd.to_timedelta(days, "D"))
    assert_recovers(monitor_of(LinearTrend(), alpha=0).run(dated).posterior["slope"], 0.02)
    named = pd.Series(values, np.cumsum(np.resize([7, 100, 3], 64)))
    by_name, by_row = (monitor_of(LinearTrend(), alpha=0).run(each) for each in (named, values))
    assert by_name.posterior.equals(by_row.posterior)
