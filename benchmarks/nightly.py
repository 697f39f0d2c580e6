"""One new day for a fleet with a year of history, beside the updates alone; then with ten years.

python benchmarks/nightly.py [--streams 1000] [--model]
"""

import argparse
import tempfile
import time
from typing import Any

import numpy as np
import pandas as pd
from models import normal_model

import pymc_klcp as klcp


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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--streams", type=int, default=1000)
    parser.add_argument("--model", action="store_true", help="a PyMC model in place of a family")
    arguments = parser.parse_args()
    family = klcp.families.NormalInverseGamma(0, 0.05, 2, 2)
    model, streams = normal_model() if arguments.model else family, arguments.streams
    year = night(model, streams, 365, arguments.model)
    # The cost for each stream does not depend on their number, so a tenth will do.
    decade = night(model, max(streams // 10, 2), 3650, arguments.model)
    for name, own in {"a year": year, "ten years": decade}.items():
        print(
            f"{name}: {own['night']:.1f} ms a stream, {own['night'] / own['update']:.1f} times the "
            f"update alone; {own['file']:.0f} kB a file"
        )
    print(f"ten times the history: {decade['night'] / year['night']:.2f} times the cost")


if __name__ == "__main__":
    main()
