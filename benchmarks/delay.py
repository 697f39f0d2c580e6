"""Mean detection delay, with each method tuned to one false alarm in 500 periods.

python benchmarks/delay.py [--streams 500]
"""

import argparse
import functools
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from rivals import cusum, focus, focus_on_variance

import pymc_klcp as klcp

RATE, QUIET, HORIZON = 1 / 500, 200, 300
KNOWN_VARIANCE = klcp.families.NormalInverseGamma(0, 0.01, 1e6, 1e6)
UNKNOWN_VARIANCE = klcp.families.NormalInverseGamma(0, 0.01, 1, 1)
REGRESSION = klcp.families.LinearRegression(np.zeros(3), 0.1, 1, 1)

Detector = Callable[[Any], int | None]
"""From a stream to the position of its first alarm."""


def evidence(values: np.ndarray, family: Any, lookback: int = 32) -> np.ndarray:
    """With an exact null, the p-values at alpha=0 are those of any alpha up to its first alarm."""
    monitor = klcp.SequentialKLMonitor(family, alpha=0, lookback=lookback, progressbar=False)
    return -np.nan_to_num([step.p_value for step in monitor.run(values).steps], nan=1.0)


def tuned(statistic: Callable[[np.ndarray], np.ndarray], streams: int) -> Detector:
    """Set the threshold that gives RATE first alarms per period on standard normal streams."""
    quiet = np.random.default_rng(0).normal(size=(streams, 1000))
    peaks = np.maximum.accumulate([statistic(values) for values in quiet], axis=1)
    for threshold in np.sort(peaks[:, -1]):
        above = peaks > threshold
        if above[:, -1].sum() <= RATE * (~above).sum():
            break
    return lambda values: next(iter(np.flatnonzero(statistic(values) > threshold)), None)


def at_nominal_level(family: Any, **options: Any) -> Detector:
    """A simulated null has no path to tune on, and its rate is at most alpha."""
    rng = np.random.default_rng(0)

    def first_alarm(periods: Any) -> int | None:
        monitor = klcp.SequentialKLMonitor(family, alpha=RATE, random_seed=rng, **options)
        return next((step.label for step in map(monitor.update, periods) if step.changed), None)

    return first_alarm


def mean_delay(detector: Detector, streams: Any) -> str:
    """An alarm in the first changed period counts as 1, and none within HORIZON as HORIZON."""
    alarms = [QUIET + HORIZON - 1 if at is None else at for at in map(detector, streams)]
    delays = pd.Series([at - QUIET + 1 for at in alarms if at >= QUIET])
    return f"{delays.mean():.1f} ± {delays.sem():.1f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--streams", type=int, default=500)
    count, rng = parser.parse_args().streams, np.random.default_rng(1)
    few = count // 5  # for the detectors that simulate their null
    noise, after = rng.normal(size=(count, QUIET + HORIZON)), np.arange(QUIET + HORIZON) >= QUIET
    ours = functools.partial(evidence, family=KNOWN_VARIANCE)
    rivals = {"FOCuS": tuned(focus, count), "CUSUM": tuned(cusum, count)}
    detectors = {
        "pymc-klcp": tuned(ours, count),
        "lookback=256": tuned(functools.partial(ours, lookback=256), count),
        **rivals,
    }
    paper, rows = at_nominal_level(KNOWN_VARIANCE, **klcp.PAPER), {}
    for shift in (0.5, 1, 2, 3):
        streams = noise + shift * after
        rows[f"mean +{shift}"] = {key: mean_delay(each, streams) for key, each in detectors.items()}
        rows[f"mean +{shift}"]["PAPER"] = mean_delay(paper, streams[:few])

    detectors = {
        "pymc-klcp": tuned(functools.partial(evidence, family=UNKNOWN_VARIANCE), count),
        "FOCuS on y²": tuned(focus_on_variance, count),
        **rivals,
    }
    for factor in (2, 0.5):
        streams = noise * np.where(after, factor, 1)
        rows[f"sd × {factor}"] = {key: mean_delay(each, streams) for key, each in detectors.items()}

    designs = rng.normal(size=(*noise.shape, 3))
    values = designs.sum(axis=-1) + after * designs[..., 0] + noise
    periods = [
        [{"X": x[None], "y": y} for x, y in zip(*stream, strict=True)]
        for stream in zip(designs[:few], values, strict=False)
    ]
    # The rivals take no covariates. They get y over its true standard deviation, which is 2.
    rows["slope +1"] = {key: mean_delay(each, values / 2) for key, each in rivals.items()}
    rows["slope +1"]["pymc-klcp"] = mean_delay(at_nominal_level(REGRESSION), periods)
    print(pd.DataFrame.from_dict(rows, orient="index").fillna("").to_string())


if __name__ == "__main__":
    warnings.simplefilter("ignore", klcp.MonitorWarning)
    main()
