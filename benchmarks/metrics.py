"""TrendAndSeason on generated metrics, with alpha as its only option.

python benchmarks/metrics.py [--first 1000] [--count 500]

Each series crosses a resolution, its seasons, a kind of value, wandering, spikes, an earlier step
and gaps. It ends with a step of five one-step errors, as they are where the step comes.
"""

import argparse
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd

import pymc_klcp as klcp

ALPHA, WITHIN = 0.002, 8
LENGTHS = {"5min": 800, "h": 450, "D": 200, "B": 160, "W": 160, "MS": 90, None: 150}
KINDS = ["normal", "growth", "counts", "rare", "rounded", "share"]


def season_of(freq, times, rng):
    """Of about unit size."""
    if freq is None or rng.uniform() < 0.25:
        return "none", np.zeros(len(times))
    hour, phase = times.hour + times.minute / 60, rng.uniform(0, 6.3)
    if freq in ("5min", "h"):
        day = np.sin(2 * np.pi * hour / 24 + phase) + np.exp(-(((hour - 13) / 2) ** 2))
        if freq == "h" and rng.uniform() < 0.5:
            return "day and week", day - 1.0 * (times.day_of_week > 4)
        return "day", day
    if freq in ("D", "B"):
        week = rng.normal(0, 0.8, 7)[times.day_of_week]
        return (
            ("week and month", week + 1.5 * (times.day <= 2))
            if rng.uniform() < 0.25
            else ("week", week)
        )
    year = np.sin(2 * np.pi * times.day_of_year / 365 + phase)
    return "year", year + (times.month == 12) * rng.uniform(0, 1.5) * (freq == "MS")


def generated(seed):
    """The series, what it is made of, and the positions of its steps."""
    rng = np.random.default_rng([seed, 22])
    freq, kind = list(LENGTHS)[seed % len(LENGTHS)], rng.choice(KINDS)
    count = round(LENGTHS[freq] * rng.uniform(0.8, 1.2))
    start = pd.Timestamp("2021-01-01") + pd.Timedelta(days=rng.integers(700))
    times, t = pd.date_range(start, periods=count, freq=freq or "D"), np.arange(count)
    name, season = season_of(freq, times, rng)
    facts = {"resolution": str(freq), "kind": kind, "season": name}
    facts |= dict(
        zip(["wanders", "spikes", "earlier", "gaps"], rng.uniform(size=4) < 0.3, strict=True)
    )
    # In units of the noise.
    signal = (
        np.asarray(season) * rng.uniform(2, 8)
        + facts["wanders"] * rng.normal(0, 0.15, count).cumsum()
    )
    steps = [round(count * 0.6)] * bool(facts["earlier"]) + [count - WITHIN - 1]
    signal += facts["earlier"] * rng.choice([-1, 1]) * rng.uniform(8, 20) * (t >= steps[0])
    step, noise = 5.5 * (t >= steps[-1]), rng.normal(size=count)
    sign = rng.choice([-1, 1])
    if kind == "growth":
        y = 50 * np.exp(3 * t / count + 0.03 * (signal + sign * step + noise))
    elif kind == "counts":
        y = rng.poisson(np.maximum(20 + (signal + sign * step) / 2, 1) ** 2)
    elif kind == "rare":
        rate = 0.3 * np.exp(signal.clip(-10, 10) / 10)
        y = rng.poisson(rate + step * np.sqrt(rate + 0.5))
    elif kind == "rounded":
        y = 7.5 * np.round((signal + sign * step + noise) / 2)
    elif kind == "share":
        y = np.minimum(100 + 0.1 * (signal - signal[steps[-1] :].max() + noise - step), 100)
    else:
        y = (signal + sign * step + noise + rng.normal(0, 300)) * 10 ** rng.uniform(-4, 6)
    series = pd.Series(y, times if freq else None, float)
    for at in rng.choice(steps[-1] - 12, 3 * facts["spikes"], replace=False):
        series.iloc[at] += rng.uniform(1, 10) * np.ptp(y)
    if facts["gaps"]:
        series.iloc[rng.choice(steps[-1] - 3, count // 20)] = np.nan
    return series, facts, steps


def followed(seed):
    warnings.simplefilter("ignore")
    series, facts, steps = generated(seed)
    monitor = klcp.SequentialKLMonitor(
        klcp.families.TrendAndSeason(), alpha=ALPHA, random_seed=seed, progressbar=False
    )
    alarms = [
        series.index.get_loc(point.detected_at) for point in monitor.run(series).change_points
    ]
    false = [at for at in alarms if not any(0 <= at - step <= 2 * WITHIN for step in steps)]
    found = any(0 <= at - steps[-1] < WITHIN for at in alarms)
    return facts | {
        "seed": seed,
        "false": len(false),
        "allowed": ALPHA * steps[-1],
        "found": found,
        "at": false,
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=1000)
    parser.add_argument("--count", type=int, default=500)
    parser.add_argument("--rows", action="store_true", help="print the series that went wrong")
    arguments = parser.parse_args()
    with ProcessPoolExecutor(2) as pool:
        seeds = range(arguments.first, arguments.first + arguments.count)
        table = pd.DataFrame(pool.map(followed, seeds)).assign(all="")
    for name in ["resolution", "kind", "season", "wanders", "spikes", "earlier", "gaps", "all"]:
        for value, rows in table.groupby(name):
            rate = rows["false"].sum() / rows["allowed"].sum()
            print(f"{name} {value}: {rate:.2f} alpha, step found in {rows['found'].mean():.0%}")
    if arguments.rows:
        print(table[(table["false"] > 1) | ~table["found"]].to_string())


if __name__ == "__main__":
    main()
