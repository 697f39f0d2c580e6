"""Ordinary models beside one warm nutpie refit, in processor time. `speed.py refits` runs it."""

import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from cases import panel as regions
from cases.field import lives
from cases.ordinary import TIMED
from memory import peak_megabytes

import pymc_klcp as klcp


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
    for case in TIMED:
        costs = [each for seed in range(seeds) for each in period_costs(case, seed)]
        table = pd.DataFrame(costs, columns=["kind", "cost"]).groupby("kind")["cost"]
        refit, mean = refit_cost(case.reference()), table.mean()
        rows[case.name] = {
            "refit, s": refit,
            "fit, refits": mean["fit"] / refit,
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


def panel(seeds: int = 3) -> None:
    fits, weeks = [], []
    for seed in range(seeds):
        past, new = regions.tables(seed)
        monitor = klcp.SequentialKLMonitor(
            regions.model(past), alpha=0.002, random_seed=1, progressbar=False
        )
        fits.append(processor_seconds(monitor.fit, past, by="week"))
        costs = [processor_seconds(monitor.update, rows, at) for at, rows in new.groupby("week")]
        weeks += costs[regions.WAVE - regions.BASELINE :][:12]
    refit = refit_cost(regions.model(past))
    fit, week, worst = (cost / refit for cost in (np.mean(fits), np.mean(weeks), max(weeks)))
    print(f"a refit {refit:.1f} s; fit {fit:.1f} refits; a week {week:.2f}, at worst {worst:.1f}")


def life() -> None:
    """Melbourne with drift, beside a refit in every period. That costs as much as at the middle."""
    [case] = [case for case in lives() if case.name == "Melbourne"]
    options = {"alpha": case.alpha, "random_seed": 1, "progressbar": False}
    monitor, new = klcp.SequentialKLMonitor(case.model(), **options), case.until("2100")
    ours = processor_seconds(lambda: monitor.fit(case.baseline(), by="time").run(new, by="time"))
    refit = refit_cost(case.model(case.table[: -len(new) // 2]))
    print(f"{len(new)} periods in {ours:.0f} s, {len(new) * refit / ours:.1f} times faster")
