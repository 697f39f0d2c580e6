"""How often a step of the size that `detectable` gives is found.

python benchmarks/detectable.py {simulated,corpus} [--no-model]
"""

import argparse
import copy
import functools
import itertools
import warnings
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
import pandas as pd
from cases.corpus import Series, corpus

import pymc_klcp as klcp
from pymc_klcp import families

WITHIN, BASELINE, TRIES = (1, 8, 32), 150, 10
NORMAL, COUNTS = families.NormalInverseGamma(0, 0.01, 2, 2), families.GammaPoisson(2, 0.1)
KINDS = {
    "normal": (lambda: NORMAL, 0.0),
    "normal, in PyMC": (NORMAL.to_model, 0.0),
    "counts": (lambda: COUNTS, 0.0),
    "a random walk": (lambda: NORMAL, 0.4),
    "no model": (families.TrendAndSeason, 0.1),
}


def monitor_of(model: Any, seed: int = 1) -> klcp.SequentialKLMonitor:
    warnings.simplefilter("ignore")
    return klcp.SequentialKLMonitor(model, alpha=0.005, random_seed=seed, progressbar=False)


def is_found(monitor: klcp.SequentialKLMonitor, periods: list) -> bool:
    own = copy.copy(monitor)
    return any(own.update(*period).changed for period in periods)


def simulated(case: tuple[str, int]) -> list[tuple]:
    (kind, seed), rows = case, []
    (build, drift), rng = KINDS[kind], np.random.default_rng(seed)

    def values(level: np.ndarray) -> np.ndarray:
        return rng.poisson(12 + level) if kind == "counts" else rng.normal(level)

    level = rng.normal(0, drift, BASELINE).cumsum()
    monitor = monitor_of(build(), seed).fit(values(level))
    for (within, size), _ in itertools.product(monitor.detectable().loc["y"].items(), range(TRIES)):
        if np.isfinite(size):
            future = values(level[-1] + rng.normal(0, drift, within).cumsum() + size)
            rows.append((kind, within, is_found(monitor, [(each,) for each in future])))
    return rows


def in_corpus(no_model: bool, series: Series) -> list[tuple]:
    """The step is added to the real values that follow, at the baseline's end and 40 periods on."""
    table, rows = series.table, []
    if no_model:
        table = table[["time"]].assign(y=table["y"] / table.get("trials", 1))
    monitor = monitor_of(families.TrendAndSeason() if no_model else series.model())
    monitor.fit(table[: series.first], by="time")
    for now in (series.first, series.first + 40):
        monitor.run(table[len(monitor.steps) : now], by="time")
        for within, size in monitor.detectable().loc["y"].items():
            future = table[now : now + within].assign(y=lambda own, size=size: own["y"] + size)
            if not no_model and series.kind in ("count", "share"):
                future["y"] = np.minimum(future["y"].round(), future.get("trials", np.inf))
            if np.isfinite(size):
                periods = [(own, label) for label, own in future.groupby("time")]
                rows.append((series.kind, within, is_found(monitor, periods)))
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["simulated", "corpus"])
    parser.add_argument("--no-model", action="store_true")
    arguments = parser.parse_args()
    with ProcessPoolExecutor(2) as pool:
        if arguments.part == "simulated":
            rows = pool.map(simulated, itertools.product(KINDS, range(4)))
        else:
            rows = pool.map(functools.partial(in_corpus, arguments.no_model), corpus())
        table = pd.DataFrame(itertools.chain(*rows), columns=["kind", "within", "found"])
    print(table.pivot_table("found", "kind", "within", margins=True).round(2))
    print(table["within"].value_counts().to_dict(), "steps were tried")


if __name__ == "__main__":
    main()
