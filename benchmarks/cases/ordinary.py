"""Models as people write them in PyMC and Bambi, each with simulated data and one change."""

import dataclasses
import functools
from collections.abc import Callable

import bambi as bmb
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from . import simulators as data


@dataclasses.dataclass(frozen=True)
class Case:
    name: str
    simulate: Callable
    model: Callable
    compare: str
    """The variables whose posteriors are compared, with spaces between."""
    rows: int = 30
    built: bool = True
    """If not, the function itself is monitored."""

    def tables(self, seed: int = 0) -> list[pd.DataFrame]:
        """A baseline, quiet periods, and changed ones."""
        lengths = (80, 20, 8) if self.rows == 1 else (24, 6, 3)
        period = np.arange(sum(lengths)).repeat(self.rows)
        part = np.repeat([0, 1, 2], lengths)[period]
        columns = self.simulate(np.random.default_rng(seed), period, part == 2)
        return [own for _, own in pd.DataFrame({"period": period} | columns).groupby(part)]

    def reference(self, seed: int = 0):
        """The model of all the rows before the change."""
        past, quiet, _ = self.tables(seed)
        options = {"centre": past["x"].mean()} if self.model is centred else {}
        return self.model(pd.concat([past, quiet]), **options)


def in_model(write: Callable) -> Callable:
    @functools.wraps(write)
    def build(table: pd.DataFrame, **options) -> pm.Model:
        with pm.Model() as model:
            write(table, **options)
        return model

    return build


def column(table, name):
    return pm.Data(name, table[name].to_numpy(), dims="row")


def observe(table, mean, scale, dims="row"):
    pm.Normal("y", mean, pm.HalfNormal("sigma", scale), observed=table["y"], dims=dims)


@in_model
def intercepts(table):
    shop, promo = column(table, "shop"), column(table, "promo")
    level = pm.Normal("level", pm.Normal("centre", 0, 5), pm.HalfNormal("spread", 1), shape=80)
    observe(table, level[shop] + pm.Normal("lift", 0, 2) * promo, 1)


@in_model
def slopes(table):
    shop, promo = column(table, "shop"), column(table, "promo")
    root = pm.LKJCholeskyCov("root", n=2, eta=2, sd_dist=pm.HalfNormal.dist(1, shape=2))[0]
    own = pm.MvNormal("own", pm.Normal("centre", 0, 5, shape=2), chol=root, shape=(12, 2))
    observe(table, own[shop, 0] + own[shop, 1] * promo, 1)


@in_model
def month_effects(table):
    season = pm.ZeroSumNormal("season", 80, shape=12)[column(table, "month") - 1]
    growth = pm.TruncatedNormal("trend", 0, 2, lower=0) * column(table, "t")
    mean, sigma = pm.Normal("level", 1000, 300) + growth + season, pm.HalfNormal("sigma", 50)
    pm.TruncatedNormal("y", mean, sigma, lower=0, observed=table["y"], dims="row")


def log_rate(table):
    return pm.Normal("level", 0, 3) + pm.Normal("slope") * column(table, "x")


@in_model
def negative_binomial(table):
    mean, shape = pt.exp(log_rate(table)), pm.Gamma("shape", 2, 0.1)
    pm.NegativeBinomial("y", mean, shape, observed=table["y"], dims="row")


@in_model
def row_effects(table):
    own = pm.Normal("wobble", shape=len(table)) * pm.HalfNormal("spread", 1)
    pm.Poisson("y", pt.exp(log_rate(table) + own), observed=table["y"])


@in_model
def mixture(table):
    order = {"transform": pm.distributions.transforms.ordered, "initval": [22, 30]}
    means, share = pm.Normal("means", 26, 10, shape=2, **order), pm.Dirichlet("share", [1, 1])
    pm.NormalMixture("y", share, means, pm.HalfNormal("sigma", 5), observed=table["y"])


@in_model
def curve(table):
    kernel = pm.HalfNormal("height", 2) ** 2 * pm.gp.cov.ExpQuad(1, pm.Gamma("length", 6, 4))
    process = pm.gp.HSGP(m=[12], c=1.6, cov_func=kernel)
    observe(table, process.prior("curve", X=column(table, "x")[:, None]), 1)


@in_model
def own_knots(table):
    knots = np.quantile(table["x"], np.arange(8) / 7)
    basis = np.transpose([np.interp(table["x"], knots, row) for row in np.eye(8)])
    observe(table, basis @ pm.Normal("heights", 0, 2, shape=8), 1, None)


@in_model
def harmonics(table):
    t = table["t"].to_numpy()
    waves = np.array([wave(np.pi * k * t / 6) for k in (1, 2, 3) for wave in (np.sin, np.cos)])
    trend = pm.Normal("level", 1000, 300) + pm.Normal("trend", 0, 100) * t / 100
    observe(table, trend * (1 + pt.dot(pm.Normal("season", 0, 0.1, shape=6), waves)), 50, None)


def straight(x):
    return pm.Normal("level", 0, 5) + pm.Normal("slope", 0, 2) * x


@in_model
def baked(table):
    observe(table, straight(table["x"].to_numpy()), 2, None)


@in_model
def centred(table, centre=None):
    x = column(table, "x")
    observe(table, straight(x - (x.mean() if centre is None else centre)), 2)


def named_dims(table):
    from pymc import dims

    with pm.Model(coords={"row": range(len(table))}) as model:
        x, y = (dims.Data(name, table[name].to_numpy(), dims=("row",)) for name in "xy")
        mean = dims.Normal("level", 0, 5) + dims.Normal("slope", 0, 2) * x
        dims.Normal("seen", mean, dims.HalfNormal("sigma", 2), observed=y)
    return model


@in_model
def league(table):
    skill, pace = pm.ZeroSumNormal("skill", shape=6), pm.Normal("pace", 2, 1)
    lead = skill[table["host"].to_numpy()] - skill[table["guest"].to_numpy()]
    for name, mean in ("scored", pace + pm.Normal("home") + lead), ("conceded", pace - lead):
        pm.Poisson(name, pt.exp(mean), observed=table[name])


@in_model
def autoregression(table):
    rho, sigma = pm.Normal("rho", shape=3), pm.HalfNormal("sigma", 2)
    first = pm.Normal.dist(0, 5, shape=2)
    pm.AR("y", rho, sigma, constant=True, init_dist=first, observed=table["y"])


@in_model
def volatility(table):
    step, first = pm.HalfNormal("step", 0.2), pm.Normal.dist()
    path = pm.GaussianRandomWalk("path", 0, step, init_dist=first, shape=len(table))
    pm.Normal("y", pm.Normal("level", 0, 3), pt.exp(path), observed=table["y"])


@in_model
def adstock(table):
    spend, decay = pt.concatenate([pt.zeros(4), column(table, "spend")]), pm.Beta("decay", 2, 2)
    stock = sum(decay**lag * spend[4 - lag : spend.shape[0] - lag] for lag in range(5))
    effect = pm.HalfNormal("gain", 5) * pt.tanh(stock / pm.Gamma("reach", 4, 1))
    observe(table, pm.Normal("level", 0, 5) + effect, 1)


@in_model
def bounded(table):
    life = pm.Exponential.dist(pm.HalfNormal("rate", 1))
    pm.Censored("y", life, None, column(table, "upper"), observed=table["y"], dims="row")


@in_model
def survivors(table):
    rate, times, alive = pm.HalfNormal("rate", 1), table["y"].to_numpy(), table["alive"].to_numpy()
    pm.Exponential("y", rate, observed=times[~alive])
    pm.Potential("survivors", -rate * times[alive])


@in_model
def density_only(table):
    rate = pm.HalfNormal("rate", 1)
    pm.CustomDist("y", rate, logp=lambda y, rate: pt.log(rate) - rate * y, observed=table["y"])


def formula(text, **options):
    return functools.partial(bmb.Model, text, **options)


_LINE, _SHOPS = "level slope sigma", functools.partial(data.sales, 12)
_CENSORED = formula("censored(y, status) ~ 1", family="exponential", link="log")
TIMED = [
    Case(
        "many intercepts",
        functools.partial(data.sales, 80),
        intercepts,
        "level lift spread sigma",
        100,
    ),
    Case("correlated slopes", _SHOPS, slopes, "own centre sigma", 60),
    Case("month effects", data.months, month_effects, "level trend season sigma", 1),
    Case("negative binomial", data.overdispersed, negative_binomial, "level slope shape"),
    Case("mixture", data.two_humps, mixture, "means share sigma", 50),
    Case("smooth curve", data.sine, curve, "sigma"),
    Case("Bambi hurdle", data.many_zeros, formula("y ~ x", family="hurdle_poisson"), "x psi"),
    Case("Bambi groups", _SHOPS, formula("y ~ promo + (promo | shop)"), "promo sigma", 60),
]
CASES = [
    *TIMED,
    Case("NumPy covariate", data.line, baked, _LINE),
    Case("NumPy indexes", data.matches, league, "skill pace home", 15),
    Case("harmonics, as a function", data.months, harmonics, "level trend season", 1, False),
    Case("harmonics, built", data.months, harmonics, "level trend season", 1),
    Case("centred inside", data.line, centred, _LINE),
    Case("knots from its own rows", data.sine, own_knots, "sigma", built=False),
    Case("autoregression", data.second_order, autoregression, "rho sigma", 1),
    Case("adstock", data.adverts, adstock, "decay level gain sigma", 1),
    Case("an effect for each row", data.overdispersed, row_effects, "level slope spread"),
    Case("volatility", data.second_order, volatility, "level step", 1),
    Case("infinite bounds", data.survival, bounded, "rate"),
    Case("a potential for survivors", data.survival, survivors, "rate", built=False),
    Case("density only", data.waits, density_only, "rate"),
    Case("named dims", data.line, named_dims, _LINE),
    Case("Bambi categorical", data.journeys, formula("y ~ x", family="categorical"), "x", 60),
    Case("Bambi censored", data.survival, _CENSORED, "Intercept"),
    Case("Bambi curve", data.sine, formula("y ~ 0 + hsgp(x, m=10, c=2)"), "sigma"),
]
