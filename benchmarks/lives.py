"""Real series followed to their end, beside a local-level Kalman filter.

python benchmarks/lives.py [FILE] [--seeds 3] [--only NAME] [--planted]

FILE defines lives(): see docs/detection.md.
"""

import argparse
import functools
import itertools
import runpy
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd

import pymc_klcp as klcp


def lives_in(path: Path) -> list:
    sys.path.insert(0, str(path.parent))
    return list(runpy.run_path(str(path))["lives"]())


def follow(arguments: argparse.Namespace, number: int, seed: int) -> dict:
    warnings.simplefilter("ignore")
    life = lives_in(arguments.file)[number]
    options = {"alpha": life.case.alpha, "random_seed": seed, "progressbar": False}
    options["drift"] = "auto" if arguments.drift else None
    new = functools.partial(klcp.SequentialKLMonitor, life.case.model(), **options)
    started = time.process_time()
    row = {"life": life.case.name, "seed": seed} | life.follow(new())._asdict()
    row["seconds"] = time.process_time() - started
    if arguments.planted:
        row |= dict(
            zip(["steps found", "by the filter", "steps"], life.planted(new()), strict=True)
        )
    return row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    default = Path(__file__).resolve().parents[2] / "shared" / "life_cases.py"
    parser.add_argument("file", type=Path, nargs="?", default=default)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--only", default="")
    parser.add_argument("--planted", action="store_true")
    parser.add_argument("--drift", action="store_true")
    arguments = parser.parse_args()
    names = [life.case.name for life in lives_in(arguments.file)]
    numbers = [number for number, name in enumerate(names) if arguments.only in name]
    jobs = zip(*itertools.product(numbers, range(1, arguments.seeds + 1)), strict=True)
    with ProcessPoolExecutor(2) as pool:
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
