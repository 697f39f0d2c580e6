"""What the default transfer keeps after a change, beside one that forgets everything.

python benchmarks/forgetting.py [--runs 10]
"""

import argparse
import warnings
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

import pymc_klcp as klcp

TRANSFERS = {"auto": klcp.MomentMatch(groups="auto"), "everything": klcp.MomentMatch()}
OPTIONS: dict[str, Any] = {"alpha": 1 / 500, "progressbar": False, "drift": None}


def spread(monitor: klcp.SequentialKLMonitor, name: str) -> np.ndarray:
    return monitor.posterior[name].std(["chain", "draw"]).to_numpy()


def outage(rng: np.random.Generator, transfer: Any) -> dict[str, float]:
    """Four harmonics of weekly values, whose level drops by 8 standard deviations for 6 weeks."""
    with pm.Model() as model:
        season = pm.Data("X", np.zeros((1, 8))) @ pm.Normal("season", 0, 3, shape=8)
        pm.Normal("y", pm.Normal("level", 0, 30) + season, pm.HalfNormal("sigma", 2), observed=[0])
    first = int(rng.integers(156, 208))
    angles = np.outer(np.arange(first + 12), np.arange(1, 5)) * 2 * np.pi / 52
    waves = np.hstack([np.sin(angles), np.cos(angles)])
    values = rng.normal(20 + waves @ rng.normal(size=8))
    values[first : first + 6] -= 8
    periods = [{"X": x[None], "y": y} for x, y in zip(waves, values, strict=True)]
    monitor = klcp.SequentialKLMonitor(model, transfer=transfer, random_seed=rng, **OPTIONS)
    before = spread(monitor.fit(periods[:first]), "season")
    growth = (spread(monitor.run(periods[first : first + 2]), "season") / before).max()
    found = [(p.start, p.returns_to) for p in monitor.run(periods[first + 2 :]).change_points]
    return {"spread grows": growth, "right": found[:2] == [(first, None), (first + 6, 0)]}


def shops(rng: np.random.Generator, transfer: Any) -> dict[str, float]:
    """One of twenty shops in a hierarchical model jumps by 6 standard deviations."""
    with pm.Model(coords={"shop": range(20)}) as model:
        own = pm.Normal("own", pm.Normal("mu", 0, 10), pm.HalfNormal("tau", 5), dims="shop")
        pm.Normal("y", own, pm.HalfNormal("sigma", 2), observed=np.zeros(20), dims="shop")
    truth, shop = rng.normal(0, 3, 20), rng.integers(20)
    monitor = klcp.SequentialKLMonitor(model, transfer=transfer, random_seed=rng, **OPTIONS)
    before = spread(monitor.fit(rng.normal(truth, 1, (40, 20))), "own")
    monitor.run(rng.normal(truth + 6 * np.eye(20)[shop], 1, (4, 20)))
    groups = [point.groups for point in monitor.change_points]
    growth = np.delete(spread(monitor, "own") / before, shop).max()
    return {"spread grows": growth, "right": groups == [(f"own[{shop}]",)]}


def louder(rng: np.random.Generator, transfer: Any) -> dict[str, float]:
    """The noise rises by a factor of 3 to 15, 20 times. One alarm in 30 periods is right."""
    family, counts = klcp.families.NormalInverseGamma(0, 0.01, 1, 1), []
    for factor in np.geomspace(3, 15, 20):
        monitor = klcp.SequentialKLMonitor(family, transfer=transfer, random_seed=rng, **OPTIONS)
        monitor.run(rng.normal(size=130) * np.repeat([1, factor], [100, 30]))
        counts.append(sum(point.detected_at >= 100 for point in monitor.change_points))
    return {"right": np.equal(counts, 1).mean()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=10)
    runs = parser.parse_args().runs
    for study in (outage, shops, louder):
        for name, transfer in TRANSFERS.items():
            table = pd.DataFrame(study(np.random.default_rng(run), transfer) for run in range(runs))
            print(study.__name__, name, table.mean().round(2).to_dict(), flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", klcp.MonitorWarning)
    main()
