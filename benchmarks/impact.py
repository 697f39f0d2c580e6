"""Whether impact, forecast, backtest and with_model can be trusted.

python benchmarks/impact.py [planted] [nothing] [panel] [forecasts] [backtests] [models]
"""

import argparse
import copy
import functools
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
import pymc as pm
from cases import panel as regions
from cases.field import lives
from cases.kalman import LocalLevel, crps

import pymc_klcp as klcp
from pymc_klcp import families
from pymc_klcp.models import compile_once

HORIZON = 14


def monitor_of(model, seed: int, **options) -> klcp.SequentialKLMonitor:
    warnings.simplefilter("ignore")
    options = {"drift": None} | options
    return klcp.SequentialKLMonitor(model, random_seed=seed, progressbar=False, **options)


def simulated(kind: str, rng: np.random.Generator, size: int = 130, start: int = 100) -> tuple:
    """A table with a step from `start`, and the total that the step added."""
    x, is_on = rng.normal(size=size), np.arange(size) >= start
    if kind == "counts":
        usual = rng.poisson(np.exp(3 + 0.3 * x))
        y = usual + rng.poisson(is_on * np.exp(3 + 0.3 * x))
    else:
        usual, y, memory = np.full(size, 10.0), np.full(size, 10.0), 0.7 * (kind == "lagged")
        for at, shock in enumerate(rng.normal(size=size) + x):
            usual[at] = 10 + memory * (usual[at - 1] - 10) + shock
            y[at] = 10 + memory * (y[at - 1] - 10) + shock + 4 * is_on[at]
    table = pd.DataFrame({"x": x, "y": y, "lag": np.append(10, y[:-1])})
    return table, (y - usual).sum()


@functools.cache
def model_of(kind: str):
    with pm.Model() as model:
        mean = pm.Normal("a", 0, 10)
        if kind != "no covariate":
            mean += pm.Normal("b", 0, 2) * pm.Data("x", [0.0])
        if kind == "lagged":
            mean += pm.Normal("phi") * (pm.Data("lag", [0.0]) - 10)
        if kind == "counts":
            pm.Poisson("y", pm.math.exp(mean), observed=[0])
        else:
            pm.Normal("y", mean, pm.HalfNormal("sigma", 3), observed=[0.0])
    return compile_once(model)


def planted(kind: str, seed: int) -> dict:
    """The monitor finds the change itself, so a wrong start counts against it."""
    table, truth = simulated(kind, np.random.default_rng(seed))
    monitor = monitor_of(model_of(kind), seed, alpha=0.001).fit(table[:90]).run(table[90:])
    found = [point for point in monitor.change_points if point.detected_at >= 100]
    last = monitor.impact(found[0], ci_prob=0.9).iloc[-1] if found else None
    return {"case": kind, "holds": bool(found) and last["lower"] <= truth <= last["upper"]}


def quiet_stretch(number: int, seed: int, dates: int):
    """The monitor and the next periods' rows, at dates all through a life's quiet stretch."""
    case = lives()[number]
    monitor = monitor_of(case.model(), seed, alpha=case.alpha, drift="always")
    monitor.fit(case.baseline(), by="time")
    table = case.until(case.quiet_end)
    times, done = table["time"].unique()[:400], 0
    for at in range(5, len(times) - HORIZON + 1, max(len(times) // dates, 1)):
        monitor.run(table[table["time"].isin(times[done:at])], by="time")
        yield case, monitor, table[table["time"].isin(times[at : at + HORIZON])]
        done = at


def nothing(number: int, seed: int) -> list[dict]:
    rows = []
    for case, monitor, coming in quiet_stretch(number, seed, 30):
        declared = copy.deepcopy(monitor).declare_change().run(coming, by="time")
        last = declared.impact(len(monitor.change_points), ci_prob=0.9).iloc[-1]
        rows.append({"case": case.name, "holds 0": last["lower"] <= 0 <= last["upper"]})
    return rows


def forecasts(number: int, seed: int) -> list[dict]:
    rows, yardstick = [], LocalLevel(lives()[number])
    for case, monitor, coming in quiet_stretch(number, seed, 200):
        theirs = yardstick.ahead(coming["time"].min(), HORIZON)
        draws = monitor.forecast(coming.drop(columns="y"), by="time")["y"].isel(chain=0)
        ours = draws.mean(draws.dims[2:]).to_numpy().T
        seen = coming.groupby("time")["y"].mean().to_numpy()
        low, high = np.quantile(ours, [0.05, 0.95], axis=1)
        rows.append(
            {
                "case": case.name,
                "crps": crps(ours, seen),
                "the filter's": crps(theirs, seen),
                "coverage": ((low <= seen) & (seen <= high)).mean(),
            }
        )
    return rows


def panel(_: None, seed: int) -> list[dict]:
    past, new = regions.tables(seed)
    monitor = monitor_of(regions.model(past), seed, alpha=0.002).fit(past, by="week")
    monitor.run(new, by="week")
    wave = new["week"].unique()[regions.WAVE - regions.BASELINE]
    point = next(point for point in monitor.change_points if point.detected_at >= wave)
    last = monitor.impact(point, by="region", ci_prob=0.9).groupby("region").last()
    truth = new.groupby("region")["excess"].sum()
    holds = (last["lower"] <= truth) & (truth <= last["upper"])
    return [{"case": "hit" if truth[r] else "spared", "holds": holds[r]} for r in truth.index]


def backtests(kind: str, seed: int) -> dict:
    rng = np.random.default_rng(seed)
    table = simulated("lagged" if kind == "a lag" else "normal", rng, start=130)[0]
    pair = {
        "a covariate": lambda: (model_of("normal"), model_of("no covariate")),
        "a lag": lambda: (model_of("lagged"), model_of("normal")),
        "counts": lambda: (families.GammaPoisson(1, 1), families.NormalInverseGamma(1, 0.1, 2, 2)),
        "drift": lambda: [families.NormalInverseGamma(0, 0.01, 2, 2)] * 2,
    }[kind]()
    if kind == "counts":
        table = pd.DataFrame({"y": rng.poisson(1.0, 260)})
    if kind == "drift":
        table = pd.DataFrame({"y": rng.normal(rng.normal(0, 0.5, 130).cumsum())})
    monitors = {
        "right": monitor_of(pair[0], seed, drift="always" if kind == "drift" else None),
        "wrong": monitor_of(pair[1], seed),
    }
    scores = klcp.backtest(monitors, table[50:], baseline=table[:50])
    return {
        "case": kind,
        "wins by log score": scores["log_score"].idxmax() == "right",
        "by CRPS": scores["crps"].idxmin() == "right",
    }


def models(kind: str, seed: int) -> list[dict]:
    table = simulated(kind, np.random.default_rng(seed))[0]
    old = families.GammaPoisson(2, 0.1) if kind == "counts" else model_of("no covariate")
    first, second = (
        monitor_of(model, seed, alpha=0.001).fit(table[:90]).run(table[90:])
        for model in (old, model_of(kind))
    )
    if [p.start for p in first.change_points] != [p.start for p in second.change_points]:
        return []
    ours, theirs = first.with_model(model_of(kind), table).posterior, second.posterior
    gap = float(abs((ours.mean() - theirs.mean()) / theirs.std()).to_array().max())
    return [{"case": kind, "largest gap in sd": gap, "within 0.3": gap < 0.3}]


KINDS, LIVES = ["normal", "counts", "lagged"], range(6)
STUDIES = {
    planted: (KINDS, 150),
    nothing: (LIVES, 1),
    panel: ([None], 6),
    forecasts: (LIVES, 1),
    backtests: (["a covariate", "a lag", "counts", "drift"], 25),
    models: (KINDS, 30),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*")
    parser.add_argument("--workers", type=int, default=2)
    arguments = parser.parse_args()
    for study, (cases, seeds) in STUDIES.items():
        if study.__name__ in (arguments.studies or [study.__name__]):
            jobs = [(case, seed) for case in cases for seed in range(seeds)]
            with ProcessPoolExecutor(arguments.workers) as pool:
                results = list(pool.map(study, *zip(*jobs, strict=True)))
            rows = [row for each in results for row in (each if isinstance(each, list) else [each])]
            groups = pd.DataFrame(rows).groupby("case", sort=False)
            table = groups.mean().assign(n=groups.size()).round(3)
            print(study.__name__, table.to_string(), sep="\n", end="\n\n", flush=True)


if __name__ == "__main__":
    main()
