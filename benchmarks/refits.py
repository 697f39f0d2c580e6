"""Ordinary models beside one warm nutpie refit, in processor time. `speed.py refits` runs it."""

import runpy
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from memory import peak_megabytes

import pymc_klcp as klcp

CASES = Path(__file__).resolve().parents[2] / "shared" / "model_cases.py"


def processor_seconds(work: Callable[..., Any], *arguments: Any, **options: Any) -> float:
    started = time.process_time()
    work(*arguments, **options)
    return time.process_time() - started


def refit_cost(model: Any) -> float:
    """One chain of 1,000 draws, with nutpie's own tuning and nothing left to compile."""
    import nutpie

    if not isinstance(model, pm.Model):
        model.build()
        model = model.backend.model
    compiled = nutpie.compile_pymc_model(model, var_names=[rv.name for rv in model.free_RVs])
    options = {"draws": 1000, "chains": 1, "cores": 1, "progress_bar": False}
    costs = [processor_seconds(nutpie.sample, compiled, seed=at, **options) for at in range(4)]
    return float(np.median(costs[1:]))


def period_costs(case: Any, seed: int) -> Iterator[tuple[str, float]]:
    """Each period after the baseline as quiet, an alarm, or one after an alarm. Nothing is warm."""
    history, *later = case.tables(seed)
    monitor = klcp.SequentialKLMonitor(case.model(history), random_seed=1, progressbar=False)
    yield "fit", processor_seconds(monitor.fit, history, by="period")
    for label, rows in pd.concat(later).groupby("period"):
        cost = processor_seconds(monitor.update, rows, label)
        if monitor.steps[-1].changed:
            yield "alarm", cost
        else:
            yield "after" if monitor.change_points else "quiet", cost


def refits(seeds: int = 3) -> None:
    rows = {}
    for case in list(runpy.run_path(str(CASES))["cases"]())[:8]:
        costs = [each for seed in range(seeds) for each in period_costs(case, seed)]
        table = pd.DataFrame(costs, columns=["kind", "cost"]).groupby("kind")["cost"]
        refit, mean = refit_cost(case.reference()), table.mean()
        rows[case.name] = {
            "refit, s": refit,
            "quiet, ms": 1e3 * mean["quiet"],
            "times faster": refit / mean["quiet"],
            "alarm, refits": mean["alarm"] / refit,
            "worst alarm": table.max()["alarm"] / refit,
            "after one": mean.get("after", np.nan) / refit,
        }
        print(case.name, {key: round(float(value), 2) for key, value in rows[case.name].items()})
    table = pd.DataFrame(rows).T
    print(f"geometric mean: {np.exp(np.log(table['times faster']).mean()):.1f} times faster")
    print(f"peak memory, nutpie's compiler included: {peak_megabytes():.0f} MB")
