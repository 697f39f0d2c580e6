"""Real data under richer models: a panel, heavy tails, volatility, correlated outcomes, groups."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import bambi as bmb
import pandas as pd
import pymc as pm

from . import extracts
from .ordinary import in_model

STATES = ("NSW", "VIC", "QLD")


class Case(NamedTuple):
    name: str
    table: pd.DataFrame
    baseline_end: str
    model: Callable[[pd.DataFrame], Any]
    shape: str | None = None
    """A parameter that the data say little about, and whose prior ends near 1,000 or below."""
    outcomes: tuple[str, ...] = ("y",)


def _panel(past: pd.DataFrame) -> pm.Model:
    offence = pd.Categorical(past["offence"], past["offence"].unique())
    with pm.Model(coords={"groups": offence.categories}) as model:
        level = pm.Normal("level", 6, 2, dims="groups")
        season = pm.ZeroSumNormal("season", 0.3, shape=12)
        mean = level[pm.Data("offence", offence.codes.astype(int))]
        mean += season[pm.Data("month", past["month"].to_numpy())]
        shape = pm.Gamma("alpha", 2, 0.02)
        pm.NegativeBinomial("y", mu=pm.math.exp(mean), alpha=shape, observed=past["y"])
    return model


@in_model
def _heavy_tails(past: pd.DataFrame) -> None:
    nu, mu = pm.Exponential("nu", 0.1), pm.Normal("mu", 0, 0.01)
    pm.StudentT("y", nu=nu, mu=mu, sigma=pm.HalfNormal("sigma", 0.02), observed=past["y"])


@in_model
def _volatility(past: pd.DataFrame) -> None:
    step, start = pm.Exponential("step", 10), pm.Normal.dist(0, 100)
    log_sd = pm.GaussianRandomWalk("log_sd", sigma=step, init_dist=start, shape=len(past))
    pm.StudentT("y", nu=pm.Exponential("nu", 0.1), lam=pm.math.exp(-2 * log_sd), observed=past["y"])


def _correlated(past: pd.DataFrame) -> pm.Model:
    y = past[list(STATES)].to_numpy()
    with pm.Model(coords={"outcome": STATES}) as model:
        season = pm.ZeroSumNormal("season", 0.2, shape=(len(STATES), 12))
        root = pm.LKJCholeskyCov("root", n=len(STATES), eta=2, sd_dist=pm.Exponential.dist(5))[0]
        level = pm.Normal("level", y.mean(axis=0), 1, dims="outcome")
        mean = level + season.T[pm.Data("month", past["month"].to_numpy(), dims="row")]
        pm.MvNormal("y", mean, chol=root, observed=y, dims=("row", "outcome"))
    return model


def _by_carrier(past: pd.DataFrame) -> bmb.Model:
    return bmb.Model("y ~ hour + (1|carrier)", past, family="bernoulli")


def _with_months(table: pd.DataFrame) -> pd.DataFrame:
    return table.assign(month=table["time"].dt.month - 1)


def cases() -> Iterator[Case]:
    yield Case("offences", _with_months(extracts.offences()), "2015-12-31", _panel, "alpha")
    yield Case("returns", extracts.returns(), "2017-12-31", _heavy_tails, "nu")
    yield Case("volatility", extracts.returns(), "2017-12-31", _volatility, "nu")
    births = _with_months(extracts.log_births(STATES))
    yield Case("births", births, "2003-12-31", _correlated, outcomes=STATES)
    flights, end = extracts.late_flights(), "2013-05-01"
    is_known = flights["carrier"].isin(flights["carrier"][flights["time"] <= end])
    yield Case("late flights", flights[is_known], end, _by_carrier)
