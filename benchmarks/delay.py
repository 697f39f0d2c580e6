"""Mean detection delay at one false alarm in 500 periods: ours nominal, the rivals' tuned.

python benchmarks/delay.py [--streams 500]
"""

import argparse
import sys
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from rivals import cusum, focus, focus_on_bits, focus_on_variance

import pymc_klcp as klcp

RATE, QUIET, HORIZON = 1 / 500, 200, 300
KNOWN_VARIANCE = klcp.families.NormalInverseGamma(0, 0.01, 1e6, 1e6)
UNKNOWN_VARIANCE = klcp.families.NormalInverseGamma(0, 0.01, 1, 1)
REGRESSION = klcp.families.LinearRegression(np.zeros(3), 0.1, 1, 1)

Detector = Callable[[Any], int | None]
"""From a stream to the position of its first alarm."""


def tuned(statistic: Callable[[np.ndarray], np.ndarray], quiet: np.ndarray) -> Detector:
    """Set the threshold that gives RATE first alarms per period on the quiet streams."""
    peaks = np.maximum.accumulate([statistic(values) for values in quiet], axis=1)
    for threshold in np.sort(peaks[:, -1]):
        above = peaks > threshold
        if above[:, -1].sum() <= RATE * (~above).sum():
            break
    return lambda values: next(iter(np.flatnonzero(statistic(values) > threshold)), None)


def ours(family: Any, **options: Any) -> Detector:
    rng = np.random.default_rng(0)

    def first_alarm(periods: Any) -> int | None:
        monitor = klcp.SequentialKLMonitor(
            family, alpha=RATE, random_seed=rng, progressbar=False, **{"drift": None} | options
        )
        for first in range(0, len(periods), 10):
            if monitor.run(periods[first : first + 10]).change_points:
                return monitor.change_points[0].detected_at
        return None

    return first_alarm


def mean_delay(detector: Detector, streams: Any) -> str:
    """An alarm in the first changed period counts as 1, and none within HORIZON as HORIZON."""
    alarms = [QUIET + HORIZON - 1 if at is None else at for at in map(detector, streams)]
    delays = pd.Series([at - QUIET + 1 for at in alarms if at >= QUIET])
    return f"{delays.mean():.1f} ± {delays.sem():.1f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--streams", type=int, default=1000)
    count, rng = parser.parse_args().streams, np.random.default_rng(1)
    few = count // 5  # for the detectors that simulate their null
    noise, after = rng.normal(size=(count, QUIET + HORIZON)), np.arange(QUIET + HORIZON) >= QUIET
    quiet, rows = np.random.default_rng(0).normal(size=(min(count, 500), 1000)), {}

    def measure(row: str, streams: np.ndarray, detectors: dict[str, Detector]) -> None:
        rows[row] = {key: mean_delay(each, streams) for key, each in detectors.items()}
        print(row, rows[row], file=sys.stderr)

    rivals = {"FOCuS": tuned(focus, quiet), "CUSUM": tuned(cusum, quiet)}
    for shift in (0.5, 1, 2, 3):
        streams = noise + shift * after
        measure(f"mean +{shift}", streams, {"pymc-klcp": ours(KNOWN_VARIANCE), **rivals})
        paper = ours(KNOWN_VARIANCE, **klcp.PAPER)
        rows[f"mean +{shift}"]["PAPER"] = mean_delay(paper, streams[: few // 2])

    detectors = {"pymc-klcp": ours(UNKNOWN_VARIANCE), **rivals}
    measure("mean +0.5, variance unknown", noise + after / 2, detectors)
    detectors["FOCuS on y²"] = tuned(focus_on_variance, quiet)
    for factor in (2, 0.5):
        measure(f"sd × {factor}", noise * np.where(after, factor, 1), detectors)

    bits = (rng.uniform(size=(few, QUIET + HORIZON)) < np.where(after, 0.2, 0.05)).astype(float)
    detectors = {
        "pymc-klcp": ours(klcp.families.BetaBernoulli()),
        "FOCuS": tuned(focus_on_bits, (quiet < -1.645).astype(float)),
    }
    measure("bits, 5% to 20%", bits, detectors)

    designs = rng.normal(size=(*noise.shape, 3))
    values = designs.sum(axis=-1) + after * designs[..., 0] + noise
    periods = [
        [{"X": x[None], "y": y} for x, y in zip(*stream, strict=True)]
        for stream in zip(designs[: few // 2], values, strict=False)
    ]
    # The rivals take no covariates. They get y over its true standard deviation, which is 2.
    rows["slope +1"] = {key: mean_delay(each, values / 2) for key, each in rivals.items()}
    rows["slope +1"]["pymc-klcp"] = mean_delay(ours(REGRESSION), periods)
    print(pd.DataFrame.from_dict(rows, orient="index").fillna("").to_string())


if __name__ == "__main__":
    warnings.simplefilter("ignore", klcp.MonitorWarning)
    main()
