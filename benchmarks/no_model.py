"""The recipe for a series with no model, on simulated series and on the field cases.

python benchmarks/no_model.py [--seeds 200 210]
"""

import argparse
from collections.abc import Iterator

import numpy as np
import pandas as pd
from cases.field import cases, lives
from real_series import cover, f1_score, monitored
from scipy.signal import lfilter

LENGTH = 240


def simulated(seed: int) -> Iterator[tuple[str, pd.Series, list[int]]]:
    """Monthly series in arbitrary units, each with the starts that were planted."""
    rng, t = np.random.default_rng(seed), np.arange(LENGTH)
    first, second = int(rng.integers(50, 110)), int(rng.integers(140, 200))
    steps = rng.uniform(2.5, 5, 2) * rng.choice([-1, 1], 2) @ [t >= first, t >= second]
    noise = rng.normal(size=LENGTH)
    wander = lfilter([0.7], [1, -0.7], noise)
    season = 3 * np.sin(2 * np.pi * t / 12 + rng.uniform(0, 6)) + np.cos(4 * np.pi * t / 12)
    kinds = {
        "noise": (noise, []),
        "heavy tails": (rng.standard_t(3, LENGTH), []),
        "wandering": (wander, []),
        "growth": (20 * np.exp(t / 150) + wander / 2, []),
        "season on a trend": (season * (1 + t / 400) + t / 30 + noise, []),
        "a small step": (2 * (t >= first // 2) + noise, [first // 2]),
        "steps": (steps + noise, [first, second]),
        "steps, wandering": (1.3 * steps + wander, [first, second]),
        "steps in a season": (1.3 * steps + season + noise, [first, second]),
        "a bend": (t / 8 - np.maximum(t - first, 0) / 4 + wander, [first]),
        "a trend sets in": (np.maximum(t - second, 0) / 2 + noise, [second]),
        "a jump in a walk": (noise.cumsum() / 3 + 12 * (t >= second), [second]),
        "louder": (noise * np.where(t >= second, 3, 1), [second]),
    }
    months = pd.date_range("2000", periods=LENGTH, freq="MS")
    for kind, (values, starts) in kinds.items():
        yield (
            kind,
            pd.Series((values + rng.normal(0, 100)) * 10 ** rng.uniform(-4, 6), months),
            starts,
        )


def on_simulations(seeds: range) -> pd.DataFrame:
    rows = []
    for seed in seeds:
        for kind, series, truth in simulated(seed):
            found = [series.index.get_loc(point.start) for point in monitored(series)]
            scores = f1_score([truth], found), cover([truth], found, LENGTH)
            rows.append((kind, len(truth), len(found), *scores))
    table = pd.DataFrame(rows, columns=["kind", "planted", "found", "F1", "cover"])
    return table.groupby("kind", sort=False).mean()


def on_field_cases() -> pd.DataFrame:
    """With no baseline: each series is monitored from its first value, as a rate if it is one."""
    rows = {}
    for case in cases():
        table = pd.concat([case.baseline(), case.watched()]).set_index("time")
        series = (table["y"] / table.get("size", 1)).groupby("time").mean()
        alarms = [point.detected_at for point in monitored(series)]
        watched = [at for at in alarms if at > pd.Timestamp(case.baseline_end)]
        rows[case.name] = case.score(watched)
    return pd.DataFrame(rows).T


def on_lives() -> pd.DataFrame:
    """Likewise, each to its end and at its own alpha."""
    rows = {}
    for case in lives():
        table, first = case.table, pd.Timestamp(case.baseline_end)
        series = (table["y"] / table.get("size", 1)).groupby(table["time"]).mean()
        alarms = [p.detected_at for p in monitored(series, case.alpha) if p.detected_at > first]
        counts = {"found": sum(case.found(alarms)), "events": len(case.events)}
        rows[case.name] = case.score(alarms) | counts
    return pd.DataFrame(rows).T


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs=2, default=(200, 210))
    arguments = parser.parse_args()
    print(on_lives().to_string(), flush=True)
    table = on_simulations(range(*arguments.seeds))
    print(table.round(2).to_string(), table.mean().round(2).to_string(), sep="\n\n")
    print(on_field_cases().to_string())


if __name__ == "__main__":
    main()
