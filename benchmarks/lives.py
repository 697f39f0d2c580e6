"""Real series followed to their end, beside a local-level Kalman filter.

python benchmarks/lives.py [--seeds 3] [--only NAME] [--planted] [--no-drift]
"""

import argparse
import copy
import dataclasses
import functools
import itertools
import time
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
from cases.field import Case, lives
from cases.kalman import LocalLevel, crps
from scipy.stats import median_abs_deviation

import pymc_klcp as klcp

SIZE, WITHIN = 4, 10  # one-step errors, and periods


def followed(case: Case, monitor: klcp.SequentialKLMonitor) -> dict:
    """Each period's mean is forecast before it is seen."""
    periods, forecasts = case.until("2100").groupby("time"), []
    for label, rows in periods:
        draws = monitor.predict(rows.drop(columns="y").assign(y=np.nan))["y"].isel(chain=0)
        forecasts.append(draws.mean(draws.dims[1:]).to_numpy())
        monitor.update(rows, label)
    seen, alarms = periods["y"].mean(), [point.detected_at for point in monitor.change_points]
    score = case.score(alarms) | {"account": monitor.misfit().attrs["account"]}
    later = (len(alarms) - score["false_alarms"]) / max((seen.index > case.quiet_end).sum(), 1)
    return score | {
        "found": sum(case.found(alarms)),
        "events": len(case.events),
        "later_alarms": later,
        "crps_ratio": crps(np.array(forecasts), seen) / crps(LocalLevel(case).one_step(), seen),
        "coverage": seen.between(*np.quantile(forecasts, [0.05, 0.95], axis=1)).mean(),
    }


def scan(case: Case) -> pd.Series:
    """The filter's alarm statistic: the largest scaled sum of its last few errors."""
    errors = pd.Series(LocalLevel(case).errors())
    sums = [errors.rolling(count).sum().abs() / count**0.5 for count in (1, 2, 3, 4, 6, 8)]
    return pd.concat(sums, axis=1).max(axis=1)


def planted(case: Case, monitor: klcp.SequentialKLMonitor) -> dict:
    """The filter's threshold is the lowest that keeps to alpha, or to one alarm, in hindsight."""
    table, times = case.table, case.until(case.quiet_end)["time"].unique()[:260]
    quiet = dataclasses.replace(case, table=table[table["time"] <= times[-1]])
    unit, sums = median_abs_deviation(LocalLevel(quiet).errors(), scale="normal"), scan(quiet)
    allowed, heights = max(round(case.alpha * len(sums)), 1), sorted(sums, reverse=True)
    kept = itertools.takewhile(lambda h: (np.diff(1 * (sums > h)) == 1).sum() <= allowed, heights)
    threshold, results = min(kept, default=np.inf), []
    for sign, at in zip(itertools.cycle([1, -1]), range(20, len(times) - WITHIN - 2, 30)):
        monitor.run(table[table["time"] < times[at]], by="time", seen="skip")
        own = table[table["time"] < times[at + WITHIN]]
        step = sign * SIZE * unit * (own["time"] >= times[at])
        y = own["y"] + step if case.likelihood == "normal" else (own["y"] * np.exp(step)).round()
        stepped = dataclasses.replace(case, table=own.assign(y=y))
        branch = copy.deepcopy(monitor).run(stepped.table[step != 0], by="time")
        is_found = len(branch.change_points) > len(monitor.change_points)
        results.append((is_found, scan(stepped)[at:].max() > threshold, 1))
    return dict(zip(["steps found", "by the filter", "steps"], np.sum(results, 0), strict=True))


def follow(arguments: argparse.Namespace, case: Case, seed: int) -> dict:
    warnings.simplefilter("ignore")
    options = {"alpha": case.alpha, "random_seed": seed, "progressbar": False}
    options |= {"drift": None} if arguments.no_drift else {}
    started = time.process_time()
    monitor = klcp.SequentialKLMonitor(case.model(), **options).fit(case.baseline(), by="time")
    row = {"life": case.name, "seed": seed} | followed(case, copy.deepcopy(monitor))
    row["seconds"] = time.process_time() - started
    return row | (planted(case, monitor) if arguments.planted else {})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--only", default="")
    parser.add_argument("--planted", action="store_true")
    parser.add_argument("--no-drift", action="store_true")
    parser.add_argument("--workers", type=int, default=2)
    arguments = parser.parse_args()
    cases = [case for case in lives() if arguments.only in case.name]
    jobs = zip(*itertools.product(cases, range(1, arguments.seeds + 1)), strict=True)
    with ProcessPoolExecutor(arguments.workers) as pool:
        table = pd.DataFrame(pool.map(functools.partial(follow, arguments), *jobs))
    print(table.round(2).to_string(index=False), end="\n\n")
    for seed, rows in table.groupby("seed"):
        total, errors = rows.sum(numeric_only=True), rows["crps_ratio"]
        print(
            f"seed {seed}: {total['found']:g} of {total['events']:g} events; false alarms at "
            f"{total['false_alarms'] / total['expected']:.1f} alpha; forecast error "
            f"{np.exp(np.log(errors).mean()):.2f} times the filter's, {errors.max():.2f} at worst"
        )


if __name__ == "__main__":
    main()
