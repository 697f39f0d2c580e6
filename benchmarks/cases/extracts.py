"""The corpus and the rich tables, cut from files in Rdatasets and the Numenta Anomaly Benchmark."""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from .sources import published

_LONGEST = {"h": 600, "D": 600, "B": 400, "W": 312, "MS": 240}  # periods, by frequency


class Extract(NamedTuple):
    name: str
    kind: str
    """'real', 'positive', 'count' or 'share'."""
    frequency: str
    values: pd.Series
    trials: pd.Series | None = None


@functools.cache
def _table(name: str) -> pd.DataFrame:
    return pd.read_csv(published("Rdatasets", name))


def _times(text: pd.Series) -> pd.DatetimeIndex:
    if text.str.contains(" W").all():
        return pd.DatetimeIndex(pd.to_datetime(text + " 1", format="%G W%V %u"))
    return pd.DatetimeIndex(pd.to_datetime(text, format="mixed", utc=True)).tz_localize(None)


def _column(name: str, time: str, column: str, query: str | None = None) -> pd.Series:
    rows = _table(name).query(query) if query else _table(name)
    return rows[column].set_axis(_times(rows[time])).sort_index()


def _monthly() -> Iterator[tuple[str, str, pd.Series]]:
    for state in ("NSW", "TAS"):
        births = _column("fpp3/aus_births", "Month", "Births", f"State == '{state}'")
        yield f"births in {state}", "count", births
    for offence in ("Arson", "Assault", "Robbery"):
        counts = _column("fpp3/nsw_offences", "Month", "Count", f"Type == '{offence}'")
        yield f"offences: {offence.lower()}", "count", counts
    for vehicle in ("SUV", "Other"):
        sales = _column("fpp3/aus_vehicle_sales", "Month", "Count", f"Type == '{vehicle}'")
        yield f"vehicle sales: {vehicle}", "positive", sales
    made = _table("fpp2/usmelec")["value"]
    months = pd.date_range("1973", periods=len(made), freq="MS")
    yield "electricity made", "positive", made.set_axis(months).tail(240)
    yield "savings rate", "real", _column("ggplot2/economics", "date", "psavert").tail(240)
    yield "unemployed", "positive", _column("ggplot2/economics", "date", "unemploy").tail(240)


def _weekly() -> Iterator[tuple[str, str, pd.Series]]:
    yield "petrol supplied", "real", _column("fpp3/us_gasoline", "Week", "Barrels")
    for route in ("MEL-SYD", "ADL-PER"):
        query = f"Airports == '{route}' and Class == 'Economy'"
        passengers = _column("tsibbledata/ansett", "Week", "Passengers", query)
        yield f"passengers {route}", "positive", passengers["1990":]
    murders = _column("openintro/london_murders", "date", "date")
    yield "weekly murders", "count", murders.resample("W").size()


def _daily() -> Iterator[tuple[str, str, pd.Series]]:
    views = _column("fpp3/otexts_views", "Date", "Pageviews")
    yield "page views 2018", "count", views
    yield "page views 2020", "positive", views["2020-06":]
    yield "daily births", "count", _column("mosaicData/BirthsCDC", "date", "births")["1996-03":]
    for city in ("Auckland", "Chicago"):
        degrees = _column("mosaicData/Weather", "date", "avg_temp", f"city == '{city}'")
        yield f"temperature in {city}", "real", degrees
    demand = _column("tsibbledata/vic_elec", "Time", "Demand")
    yield "daily power demand", "positive", demand.resample("D").mean().iloc[1:]
    yield "pizzas sold", "count", _column("gt/pizzaplace", "date", "type").groupby(level=0).size()


def _stock(symbol: str, column: str) -> pd.Series:
    return _column("tsibbledata/gafa_stock", "Date", column, f"Symbol == '{symbol}'")


def _trading() -> Iterator[tuple[str, str, pd.Series]]:
    yield "share price", "positive", _stock("AMZN", "Close")
    yield "shares traded", "positive", _stock("FB", "Volume")
    returns = 100 * np.log(_stock("AAPL", "Close")).diff()
    yield "daily returns", "real", returns["2015":].round(4)


_METRICS = {
    "CPU load A": ("real", "realAWSCloudwatch/ec2_cpu_utilization_53ea38"),
    "CPU load B": ("positive", "realAWSCloudwatch/ec2_cpu_utilization_fe7f93"),
    "requests": ("count", "realAWSCloudwatch/elb_request_count_8c0756"),
    "office temperature": ("real", "realKnownCause/ambient_temperature_system_failure"),
    "cost per click": ("positive", "realAdExchange/exchange-2_cpc_results"),
    "mentions of Amazon": ("count", "realTweets/Twitter_volume_AMZN"),
    "mentions of CVS": ("count", "realTweets/Twitter_volume_CVS"),
    "road speed": ("real", "realTraffic/speed_6005"),
}


def _hourly() -> Iterator[tuple[str, str, pd.Series]]:
    demand = _column("tsibbledata/vic_elec", "Time", "Demand").resample("h").mean()
    yield "hourly power demand", "positive", demand["2013-05":]
    water = _column("Stat2Data/KeyWestWater", "DateTime", "WaterTemp")
    yield "water temperature", "real", water.resample("h").mean()
    for name, (kind, file) in _METRICS.items():
        readings = pd.read_csv(published("NAB", file), index_col=0, parse_dates=True)["value"]
        hours = readings.resample("h")
        # Only whole hours count, so the first and the last are left out.
        yield name, kind, (hours.sum(min_count=12) if kind == "count" else hours.mean()).iloc[1:-1]


def _flights() -> pd.DataFrame:
    flights = _table("openintro/nycflights")
    days = pd.to_datetime(flights[["year", "month", "day"]])
    return flights.assign(time=days, y=(flights["dep_delay"] > 15).astype(int))


def extracts() -> Iterator[Extract]:
    readers = {"MS": _monthly, "W": _weekly, "D": _daily, "B": _trading, "h": _hourly}
    for frequency, reader in readers.items():
        for name, kind, values in reader():
            yield Extract(name, kind, frequency, values.dropna().head(_LONGEST[frequency]))
    flags = {
        "share of chicken pizzas": _column("gt/pizzaplace", "date", "type") == "chicken",
        "share of late flights": _flights().set_index("time")["y"],
    }
    for name, own in flags.items():
        days = own.groupby(level=0)
        yield Extract(name, "share", "D", days.sum(), days.size())


def offences() -> pd.DataFrame:
    kinds = ["Arson", "Assault", "Robbery", "Theft", "Disorderly conduct"]
    kinds += [f"{each} offences" for each in ("Drug", "Liquor", "Sexual")]
    rows = _table("fpp3/nsw_offences").query("Type in @kinds")
    table = pd.DataFrame(
        {"time": _times(rows["Month"]), "offence": rows["Type"], "y": rows["Count"]}
    )
    return table[table["time"].between("2011", "2021-12")].sort_values(["time", "offence"])


def returns() -> pd.DataFrame:
    values = np.log(_stock("FB", "Close")["2017":]).diff().round(5).dropna().head(430)
    return values.rename_axis("time").reset_index(name="y")


def log_births(states: tuple[str, ...]) -> pd.DataFrame:
    columns = {s: _column("fpp3/aus_births", "Month", "Births", f"State == '{s}'") for s in states}
    return np.log(pd.DataFrame(columns)["1998":"2009"]).rename_axis("time").reset_index()


def late_flights() -> pd.DataFrame:
    """Half of those from LaGuardia, by week."""
    flights = _flights().query("origin == 'LGA'").sample(frac=0.5, random_state=0)
    weeks = flights.assign(time=flights["time"].dt.to_period("W").dt.start_time)
    return weeks.sort_values("time", kind="stable")[["time", "carrier", "hour", "y"]]
