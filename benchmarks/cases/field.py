"""Real series, each with a plain regression that fits it badly.

Their sources document the events. The quiet stretches are model-labelled: none is documented there.
"""

import dataclasses
from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd
import pymc as pm
from scipy.special import logit

import pymc_klcp as klcp

from .sources import series


@dataclasses.dataclass(frozen=True)
class Case:
    name: str
    table: pd.DataFrame
    """With the columns time, y, perhaps size, and the terms."""
    likelihood: str
    baseline_end: str
    quiet_end: str
    alpha: float
    events: tuple[tuple[str, str], ...] = ()
    """An alarm must fall within each."""

    @property
    def terms(self) -> list[str]:
        return [name for name in self.table if name not in ("time", "y", "size")]

    def baseline(self) -> pd.DataFrame:
        return self.table[self.table["time"] <= self.baseline_end]

    def until(self, end: object) -> pd.DataFrame:
        """The rows after the baseline."""
        return self.table[self.table["time"].between(self.baseline_end, end, "right")]

    def watched(self) -> pd.DataFrame:
        return self.until(self.events[0][1] if self.events else self.quiet_end)

    def model(self, rows: pd.DataFrame | None = None) -> pm.Model:
        """Its priors are on the scale of the baseline, and by default its rows are a template."""
        past, is_normal = self.baseline(), self.likelihood == "normal"
        rate = past["y"].mean() / (1 if is_normal else past["size"].mean())
        centre = {"normal": float, "poisson": np.log, "binomial": logit}[self.likelihood](rate)
        unit = past["y"].std() if is_normal else 0.2
        rows = past.dropna()[:2] if rows is None else rows
        seen = {"observed": rows["y"].to_numpy(), "dims": "row" if self.terms else None}
        with pm.Model(coords={"term": self.terms}) as model:
            mean = pm.Normal("level", centre, 5 * unit)
            if self.terms:
                design = pm.Data("X", rows[self.terms].to_numpy(), dims=("row", "term"))
                mean += design @ pm.Normal("coef", 0, 2 * unit, dims="term")
            if is_normal:
                pm.Normal("y", mean, pm.HalfNormal("sigma", unit), **seen)
                return model
            size = pm.Data("size", rows["size"].to_numpy(), dims="row")
            if self.likelihood == "poisson":
                pm.Poisson("y", size * pm.math.exp(mean), **seen)
            else:
                pm.Binomial("y", size, logit_p=mean, **seen)
        return model

    def found(self, alarms: Iterable[pd.Timestamp]) -> list[bool]:
        times = pd.Series(pd.DatetimeIndex(list(alarms)))
        return [bool(times.between(*event).any()) for event in self.events]

    def score(self, alarms: list[pd.Timestamp]) -> dict:
        """Of the alarms after the baseline, up to the first event."""
        return {
            "false_alarms": sum(at <= pd.Timestamp(self.quiet_end) for at in alarms),
            "expected": self.alpha * self.until(self.quiet_end)["time"].nunique(),
            "found": self.found(alarms)[0] if self.events else None,
        }


def table_of(y: pd.Series, waves: int = 0, trend: bool = False, **columns: object) -> pd.DataFrame:
    time = y.index
    terms = {"years": (time - time[0]).days / (5 * 365.25)} if trend else {}
    for k in range(1, waves + 1):
        turn = 2 * np.pi * k * time.day_of_year / 365.25
        terms |= {f"sin{k}": np.sin(turn), f"cos{k}": np.cos(turn)}
    terms = {name: np.asarray(values, float) for name, values in (terms | columns).items()}
    return pd.DataFrame({"time": time, "y": y.to_numpy()} | terms)


def _deaths(name: str, first: str, *ends: str, events: tuple = ()) -> Case:
    own = series("puerto_rico_deaths")[first:]
    table = table_of(own["deaths"], 2, True, size=own["population"] / 1e6)
    return Case(f"Puerto Rico, {name}", table, "poisson", *ends, 0.003, events)


def _load(name: str, *ends: str, events: tuple) -> Case:
    values = series(name.lower().replace(" ", "_"))["value"]
    return Case(
        name, table_of(values.set_axis(values.index.floor("h"))), "normal", *ends, 0.003, events
    )


def cases() -> Iterator[Case]:
    yield _deaths("quiet", "2005", "2009-12-31", "2013-12-31")
    hurricane = ("2017-09-20", "2017-09-27")
    yield _deaths("Maria", "2015-06", "2017-05-31", "2017-09-19", events=(hurricane,))

    walkers = np.log(klcp.datasets.load_pedestrians())
    weekdays = {f"day{day}": walkers.index.day_of_week == day for day in range(1, 7)}
    lockdowns = (  # the starts of four, and the ends of the last two
        ("2020-03-10", "2020-03-25"),
        ("2020-07-01", "2020-07-16"),
        ("2021-02-13", "2021-02-15"),
        ("2021-02-18", "2021-02-21"),
        ("2021-05-28", "2021-05-31"),
        ("2021-06-11", "2021-06-15"),
    )
    table = table_of(walkers, 2, **weekdays)
    yield Case("Melbourne", table, "normal", "2018-12-31", "2020-02-29", 0.003, lockdowns)

    weeks, outbreak = series("campylobacter_germany"), ("2011-05-23", "2011-06-20")
    holidays = {name: weeks[name] for name in ("new_year", "christmas")}
    table = table_of(weeks["cases"], 2, True, **holidays).assign(size=1.0)
    yield Case("Campylobacter", table, "poisson", "2006-12-31", "2011-05-15", 0.01, (outbreak,))

    for trust, own in list(series("nhs_emergency").groupby("trust"))[::13]:
        table = table_of(own["admissions"], 1).assign(size=own["attendances"].to_numpy())
        yield Case(f"NHS {trust}", table, "binomial", "2018-03-31", "2019-03-31", 0.01)

    events = ("2014-02-25 07:00", "2014-02-25 10:00"), ("2014-02-27 00:00", "2014-02-27 03:00")
    yield _load("database CPU", "2014-02-19 23:00", "2014-02-25 06:00", events=events)
    event = "2014-04-15 15:00", "2014-04-16 06:00"
    yield _load("server CPU", "2014-04-12 23:00", "2014-04-15 14:00", events=(event,))


def lives() -> list[Case]:
    """Those with events, to be followed to their ends."""
    months, wave = klcp.datasets.load_deaths(), ("2020-04-01", "2020-05-01")
    table = table_of(np.log(months["deaths"]), 2, True, warmth=(months["temp"] - 10) / 5)
    last = Case("England and Wales", table, "normal", "2014-12-31", "2020-02-29", 0.01, (wave,))
    own = [case for case in cases() if case.events]
    return [dataclasses.replace(case, table=case.table.dropna()) for case in [*own, last]]
