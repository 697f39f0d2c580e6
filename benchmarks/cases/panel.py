"""Simulated weekly deaths in twelve regions, with a wave in four of them."""

import numpy as np
import pandas as pd
import pymc as pm

REGIONS = [f"region {letter}" for letter in "ABCDEFGHIJKL"]
BASELINE, WAVE, END = 140, 152, 172  # weeks
_YEAR = 52.18
_HEIGHTS, _PEAKS = np.pad([[5, 2, 0.7, 0.5], [3, 4, 4, 6]], [(0, 0), (0, 8)])


def tables(seed: int = 0) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The baseline and the rest. The column excess is what the wave adds on average."""
    rng, week = np.random.default_rng(seed), np.arange(END)[:, None]
    people = rng.uniform(4e6, 3e7, 12)
    level, winter = rng.normal(-8.7, 0.15, 12), rng.normal(0.08, 0.02, 12)
    sin, cos = np.sin(2 * np.pi * week / _YEAR), np.cos(2 * np.pi * week / _YEAR)
    usual = people * np.exp(level + winter * cos + 0.03 * sin)
    excess = usual * _HEIGHTS * np.exp(-(((week - WAVE - _PEAKS) / 1.8) ** 2) / 2) * (week >= WAVE)
    columns = {
        "week": pd.date_range("2021-01-02", periods=END, freq="7D").to_numpy()[:, None],
        "region": np.array(REGIONS),
        "people": people,
        "years": (week - BASELINE) / _YEAR,
        "sin": sin,
        "cos": cos,
        "excess": excess,
        "deaths": rng.poisson((usual + excess) * rng.gamma(1000, 0.001, usual.shape)),
    }
    table = pd.DataFrame({n: np.broadcast_to(v, usual.shape).ravel() for n, v in columns.items()})
    return table[: 12 * BASELINE], table[12 * BASELINE :]


def model(table: pd.DataFrame) -> pm.Model:
    with pm.Model(coords={"regions": REGIONS}) as built:
        at = pm.Data("region", table["region"].map(REGIONS.index).to_numpy(int), dims="row")
        names = "people", "years", "sin", "cos"
        data = {name: pm.Data(name, table[name].to_numpy(), dims="row") for name in names}
        centre, spread = pm.Normal("mean_level", -8.7, 0.5), pm.HalfNormal("level_spread", 0.3)
        level = pm.Normal("level", centre, spread, dims="regions")
        centre, spread = pm.Normal("mean_winter", 0, 0.2), pm.HalfNormal("winter_spread", 0.05)
        winter = centre + spread * pm.Normal("z", dims="regions")
        season = winter[at] * data["cos"] + pm.Normal("spring", 0, 0.1) * data["sin"]
        rate = pm.math.exp(level[at] + season + pm.Normal("trend", 0, 0.03) * data["years"])
        shape, deaths = pm.Gamma("phi", 2, 0.002), table["deaths"].to_numpy()
        pm.NegativeBinomial("deaths", data["people"] * rate, shape, observed=deaths, dims="row")
    return built
