"""How often `what_changed` ranks the planted one of 10 coefficients first.

python benchmarks/what_changed.py
"""

import numpy as np
from models import normal_regression

import pymc_klcp as klcp

RUNS, SIZE, ROWS, PERIODS = 100, 10, 50, 5


def measure(step: float) -> str:
    rng, streams, planted = np.random.default_rng(0), {}, {}
    for run in range(RUNS):
        coef, planted[run] = np.tile(rng.normal(size=SIZE), (2, 1)), rng.integers(SIZE)
        coef[1, planted[run]] += step * rng.choice([-1, 1])
        table = klcp.datasets.simulate_regression(coef, 1, PERIODS, ROWS, random_seed=rng).data
        streams[run] = [
            {"X": rows.filter(like="x").to_numpy(), "y": rows["y"]}
            for _, rows in table.groupby("period")
        ]
    monitors = klcp.run_streams(
        normal_regression(SIZE), streams, drift=None, random_seed=1
    ).monitors
    found = right = 0
    for run, monitor in monitors.items():
        if points := [point for point in monitor.change_points if point.detected_at >= PERIODS]:
            found += 1
            right += monitor.what_changed(points[0]).index[0] == f"coef[{planted[run]}]"
    return f"of {RUNS} runs, {found} found the change and {right} ranked its coefficient first"


if __name__ == "__main__":
    for step in (1.0, 0.6):
        print(f"A step of {step}: {measure(step)}.", flush=True)
