"""One new day for a fleet with a year of history, beside the updates alone; then with ten years.

python benchmarks/nightly.py [--streams 1000] [--model] [--beside COMMIT]
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from models import normal_model

import pymc_klcp as klcp

FAMILY = klcp.families.NormalInverseGamma(0, 0.05, 2, 2)


def night(model: Any, streams: int, days: int, has_baseline: bool) -> dict[str, float]:
    """Milliseconds and kilobytes for each stream."""
    dates = pd.date_range("2015", periods=days + 2)
    table = pd.DataFrame(
        {
            "shop": np.tile(np.arange(streams), len(dates)),
            "day": dates.repeat(streams),
            "y": np.random.default_rng(0).normal(size=streams * len(dates)),
        }
    )
    with tempfile.TemporaryDirectory() as folder:
        options = {"stream_by": "shop", "by": "day", "checkpoints": folder, "progressbar": False}
        options |= {"alpha": klcp.alpha_for(365, streams), "random_seed": 1}
        baseline = table[: (days - 300) * streams] if has_baseline else None
        klcp.run_streams(model, table[: days * streams], baseline=baseline, **options)
        started = time.perf_counter()
        results = klcp.run_streams(model, table[:-streams], **options)
        whole, alone = time.perf_counter() - started, 0.0
        for shop, value in enumerate(table["y"][-streams:]):
            monitor = results.monitors.pop(shop)
            started = time.perf_counter()
            monitor.update(value, dates[-1])
            alone += time.perf_counter() - started
        size = sum(path.stat().st_size for path in results.files.values())
    return {
        "night": 1e3 * whole / streams,
        "update": 1e3 * alone / streams,
        "file": size / 1e3 / streams,
    }


def night_at(commit: str, streams: int) -> float:
    """A family's night with the package as it was at a commit, in a process of its own."""
    here = Path(__file__).resolve().parent
    code = f"import nightly; print(nightly.night(nightly.FAMILY, {streams}, 365, False)['night'])"
    with tempfile.TemporaryDirectory() as folder:
        files = subprocess.check_output(["git", "archive", commit, "pymc_klcp"], cwd=here.parent)
        subprocess.run(["tar", "x"], input=files, cwd=folder, check=True)
        own = os.environ | {"PYTHONPATH": os.pathsep.join([folder, str(here)])}
        return float(subprocess.check_output([sys.executable, "-c", code], cwd=folder, env=own))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--streams", type=int, default=1000)
    parser.add_argument("--model", action="store_true", help="a PyMC model in place of a family")
    parser.add_argument("--beside", help="a commit, whose night for a family is measured too")
    arguments = parser.parse_args()
    model, streams = normal_model() if arguments.model else FAMILY, arguments.streams
    year = night(model, streams, 365, arguments.model)
    # The cost for each stream does not depend on their number, so a tenth will do.
    decade = night(model, max(streams // 10, 2), 3650, arguments.model)
    for name, own in {"a year": year, "ten years": decade}.items():
        print(
            f"{name}: {own['night']:.1f} ms a stream, {own['night'] / own['update']:.1f} times the "
            f"update alone; {own['file']:.0f} kB a file"
        )
    print(f"ten times the history: {decade['night'] / year['night']:.2f} times the cost")
    if commit := arguments.beside:
        print(f"beside {commit}: {year['night'] / night_at(commit, streams):.2f} times the cost")


if __name__ == "__main__":
    main()
