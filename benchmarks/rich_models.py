"""Real data under rich models: forecasts, the largest shape, and the time of the worst period.

python benchmarks/rich_models.py [--no-drift] [--refits] [--only NAME ...] [--seed 1]
"""

import argparse
import time
import warnings

import numpy as np
import pandas as pd
from cases.kalman import crps
from cases.rich import Case, cases
from refits import refit_cost

import pymc_klcp as klcp


def followed(case: Case, monitor: klcp.SequentialKLMonitor, new: pd.DataFrame) -> pd.DataFrame:
    periods, outcomes = [], list(case.outcomes)
    for label, rows in new.groupby("time"):
        y = rows[outcomes].to_numpy(float).ravel()
        draws = monitor.predict(rows.drop(columns=outcomes))["y"].to_numpy().reshape(-1, len(y)).T
        if set(y) == {0, 1}:  # an interval says nothing of one bit, so they are counted
            y, draws = y.sum(keepdims=True), draws.sum(axis=0, keepdims=True)
        low, high = np.quantile(draws, [0.05, 0.95], axis=1)
        started = time.process_time()
        monitor.update(rows, label)
        seconds = time.process_time() - started
        shape = float(monitor.posterior[case.shape].median()) if case.shape else np.nan
        periods.append((crps(draws, y), np.mean((low <= y) & (y <= high)), shape, seconds))
    return pd.DataFrame(periods, columns=["error", "coverage", "shape", "seconds"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--no-drift", action="store_true")
    parser.add_argument("--refits", action="store_true", help="time nutpie on each baseline too")
    parser.add_argument("--only", nargs="+")
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    options = {"alpha": 0.005, "random_seed": arguments.seed, "progressbar": False}
    options |= {"drift": None} if arguments.no_drift else {}
    costs = []
    for case in cases():
        if arguments.only and case.name not in arguments.only:
            continue
        is_past = case.table["time"] <= case.baseline_end
        past = case.table[is_past]
        monitor = klcp.SequentialKLMonitor(case.model(past), **options)
        table = followed(case, monitor.fit(past, by="time"), case.table[~is_past])
        means, most = table.mean(skipna=False), table.max()
        refit = refit_cost(case.model(past)) if arguments.refits else np.nan
        costs.append(means["seconds"] / refit)
        print(
            f"{case.name}, {monitor.misfit().columns.name}: "
            f"error {means['error']:.4g}; {means['coverage']:.0%} in the 90% "
            f"intervals; {len({point.incident for point in monitor.change_points})} incidents; "
            f"largest shape {most['shape']:.0f}; {means['seconds']:.2f} s a period, "
            f"{most['seconds']:.1f} at worst; "
            f"in refits of {refit:.2f} s, {costs[-1]:.2f} and {most['seconds'] / refit:.1f}",
            flush=True,
        )
    print(f"the mean period, in refits: geometric mean {np.exp(np.log(costs).mean()):.2f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main()
