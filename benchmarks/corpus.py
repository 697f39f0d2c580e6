"""36 real series with changes planted in their own noise, beside a Kalman filter.

python benchmarks/corpus.py [--no-drift | --no-model] [--only NAME] [--seed 0]

Real series have real changes, so alarms are counted as a load, and the rival gets the same load.
"""

import argparse
import copy
import functools
import warnings
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import numpy as np
import pandas as pd
from cases.corpus import Kalman, Series, corpus
from cases.kalman import crps

import pymc_klcp as klcp

ALPHA, WITHIN, HORIZON = 0.005, 8, 12
# In one-step errors. A change must be found in the last WITHIN periods of its shape.
SHAPES = {
    "small step": np.repeat(2.0, WITHIN),
    "step": np.repeat(4.0, WITHIN),
    "ramp": np.arange(1.0, WITHIN + 1),
    "step after a shock": np.repeat([15.0, 0, 4], [3, 12, WITHIN]),
}
PLANTED = [(15, "small step"), *[(50, shape) for shape in SHAPES], (85, "small step")]


class Planting(NamedTuple):
    shape: str
    first: int
    end: int
    y: np.ndarray


def plantings(series: Series, rival: Kalman) -> Iterator[Planting]:
    """Signs alternate, but small counts can only rise."""
    is_small = series.kind == "count" and series.table["y"].mean() < 200
    for offset, shape in PLANTED:
        first, values = series.first + offset, rival.values.copy()
        if (end := first + len(SHAPES[shape])) <= len(values):
            sign = 1 if is_small else (-1) ** (len(series.name) + (offset == 50))
            values[first:end] += sign * rival.error * SHAPES[shape]
            yield Planting(shape, first, end, series.restored(values))


class Follower:
    def __init__(self, series: Series, arguments: argparse.Namespace) -> None:
        options = {"alpha": ALPHA, "random_seed": arguments.seed, "progressbar": False}
        options |= {"drift": None} if arguments.no_drift else {}
        model = klcp.families.TrendAndSeason() if arguments.no_model else series.model()
        self.monitor, self._is_raw = klcp.SequentialKLMonitor(model, **options), arguments.no_model

    def given(self, rows: pd.DataFrame) -> pd.DataFrame:
        return rows[["time"]].assign(y=rows["y"] / rows.get("trials", 1)) if self._is_raw else rows

    def forecast(self, rows: pd.DataFrame) -> np.ndarray:
        """As (rows, draws)."""
        draws = self.monitor.forecast(self.given(rows).drop(columns="y"), by="time")["y"]
        draws = draws.transpose("period", ...).to_numpy().reshape(len(rows), -1)
        return draws * rows[["trials"]].to_numpy() if self._is_raw and "trials" in rows else draws

    def finds(self, rows: pd.DataFrame) -> bool:
        steps = copy.deepcopy(self.monitor).run(self.given(rows), by="time").steps
        return any(step.changed for step in steps[-WITHIN:])


def followed(arguments: argparse.Namespace, series: Series) -> dict:
    warnings.simplefilter("ignore")
    table = series.table
    first = series.first
    rival = Kalman(series)
    ours = Follower(series, arguments)
    ours.monitor.fit(ours.given(table[:first]), by="time")
    planted, found, next_one, ahead, theirs = list(plantings(series, rival)), [], [], [], []
    for row in range(first, len(table)):
        for shape, _, end, y in (each for each in planted if each.first == row):
            peak = rival.statistic(y)[end - WITHIN : end].max()
            found.append((shape, ours.finds(table.assign(y=y)[row:end]), peak))
        if (row - first) % HORIZON == 0:
            ahead.append(ours.forecast(table[row : row + HORIZON]))
            theirs.append(rival.draws(row)[row : row + HORIZON])
        next_one.append(ours.forecast(table[row : row + 1]))
        ours.monitor.run(ours.given(table[row : row + 1]), by="time")
    y, steps = table["y"].to_numpy()[first:], ours.monitor.steps[first - len(table) :]
    next_one, ahead, theirs = map(np.vstack, (next_one, ahead, theirs))
    ties = np.random.default_rng(0).random(len(y)) * np.mean(next_one == y[:, None], axis=1)
    ranks = np.mean(next_one < y[:, None], axis=1) + ties
    return {
        "name": series.name,
        "periods": len(y),
        "account": ours.monitor.misfit().attrs["account"],
        "messages": messages(np.array([step.changed for step in steps])),
        "error": crps(next_one, y) / crps(rival.draws(len(table))[first:], y),
        "ahead": crps(ahead, y) / crps(theirs, y),
        "of the mean": np.abs(ahead.mean(1) - y).sum() / np.abs(theirs.mean(1) - y).sum(),
        "coverage": np.mean(np.abs(ranks - 0.5) < 0.45),
        "found": found,
        "rival": rival.statistic(table["y"].to_numpy())[first:],
    }


def messages(is_alarm: np.ndarray) -> int:
    """An alarm soon after another tells a user nothing new."""
    return int((np.diff(np.flatnonzero(is_alarm), prepend=-np.inf) > WITHIN).sum())


def report(table: pd.DataFrame) -> None:
    sent, thresholds = table["messages"].sum(), np.arange(40, 2, -0.02)
    is_enough = (sum(messages(own > each) for own in table["rival"]) >= sent for each in thresholds)
    threshold = next((t for t, enough in zip(thresholds, is_enough, strict=True) if enough), 2)
    found = pd.DataFrame(table["found"].sum(), columns=["shape", "ours", "rival"])
    shares = found.assign(rival=found["rival"] > threshold).groupby("shape").mean()
    shares.loc["all"] = shares.mean()
    print(table.drop(columns=["found", "rival"]).round(2).to_string(index=False))
    print(shares.round(2))
    one, ahead = np.exp(np.log(table[["error", "ahead"]]).mean())
    print(
        f"load {sent / table['periods'].sum() / ALPHA:.2f} alpha ({sent} messages); error "
        f"{one:.3f} at one step, {ahead:.3f} at up to {HORIZON}, "
        f"{table['error'].quantile(0.9):.2f} at the ninth decile; worst error of the mean "
        f"{table['of the mean'].max():.3g}; intervals hold "
        f"in {table['coverage'].between(0.8, 0.97).mean():.0%}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--no-drift", action="store_true")
    parser.add_argument("--no-model", action="store_true")
    parser.add_argument("--only", default="")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--workers", type=int, default=2)
    arguments = parser.parse_args()
    chosen = [series for series in corpus() if arguments.only in series.name]
    with ProcessPoolExecutor(arguments.workers) as pool:
        report(pd.DataFrame(pool.map(functools.partial(followed, arguments), chosen)))


if __name__ == "__main__":
    main()
