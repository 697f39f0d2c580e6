"""Peak resident memory of a long run and of large periods, each in a process of its own.

python benchmarks/memory.py
"""

import multiprocessing
import resource
import sys

import numpy as np
from models import normal_model, student_periods, student_regression

import pymc_klcp as klcp

OPTIONS = {"random_seed": 1, "progressbar": False}


def peak_megabytes() -> float:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def long_run() -> None:
    monitor = klcp.SequentialKLMonitor(normal_model(), alpha=0.001, lookback=1, **OPTIONS)
    peaks = []
    for values in np.split(np.random.default_rng(0).normal(size=20_000), [2_000]):
        monitor.run(values)
        peaks.append(peak_megabytes())
    print(
        f"{peaks[0]:.0f} MB at 2,000 periods and {peaks[1]:.0f} MB at 20,000: "
        f"{(peaks[1] - peaks[0]) / 18:.1f} kB a period; {monitor}"
    )


def large_periods() -> None:
    monitor = klcp.SequentialKLMonitor(student_regression(), **OPTIONS)
    monitor.run(student_periods(3, rows=100_000)).to_inference_data()
    print(f"{peak_megabytes():.0f} MB for three periods of 100,000 rows, and their results")


if __name__ == "__main__":
    for part in (long_run, large_periods):
        process = multiprocessing.get_context("spawn").Process(target=part)
        process.start()
        process.join()
