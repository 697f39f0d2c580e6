"""False alarms and events on real series that no model fits, beside three rivals.

python benchmarks/field.py [--seed 1]
"""

import argparse
import functools
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
from cases.field import Case, cases
from rivals import changepoint_online, focus
from scipy import stats

import pymc_klcp as klcp

Rival = Callable[[np.ndarray, np.ndarray, float], np.ndarray]
"""From the baseline's residuals, the later ones and alpha to the positions of the alarms."""


def quasi_likelihood(past: np.ndarray, new: np.ndarray, alpha: float) -> np.ndarray:
    return np.flatnonzero(np.abs(new - past.mean()) > stats.norm.isf(alpha / 2) * past.std(ddof=1))


def laney(past: np.ndarray, new: np.ndarray, alpha: float) -> np.ndarray:
    scale = np.abs(np.diff(past)).mean() / 1.128
    return np.flatnonzero(np.abs(new - past.mean()) > stats.norm.isf(alpha / 2) * scale)


@functools.cache
def focus_threshold(alpha: float) -> float:
    """A mean run of 1 / alpha periods on standard normal values."""
    streams = np.random.default_rng(0).normal(size=(300, round(1 / alpha)))
    return float(np.quantile([focus(stream).max() for stream in streams], np.exp(-1)))


def restarting_focus(past: np.ndarray, new: np.ndarray, alpha: float) -> np.ndarray:
    library, alarms = changepoint_online(), []
    detector = library.Focus(library.Gaussian(loc=0.0))
    for at, value in enumerate((new - past.mean()) / past.std(ddof=1)):
        detector.update(float(value))
        if detector.statistic() > focus_threshold(alpha):
            alarms.append(at)
            detector = library.Focus(library.Gaussian())
    return np.array(alarms, dtype=int)


def adwin(past: np.ndarray, new: np.ndarray, alpha: float) -> np.ndarray:
    from river.drift import ADWIN

    detector, alarms = ADWIN(delta=alpha, clock=1), []
    for at, value in enumerate((np.append(past, new) - past.mean()) / past.std(ddof=1)):
        detector.update(float(value))
        if detector.drift_detected and at >= len(past):
            alarms.append(at - len(past))
    return np.array(alarms, dtype=int)


RIVALS: dict[str, Rival] = {
    "quasi-likelihood chart": quasi_likelihood,
    "Laney chart": laney,
    "FOCuS": restarting_focus,
    "ADWIN": adwin,
}


def residuals(monitor: klcp.SequentialKLMonitor, table: pd.DataFrame) -> pd.Series:
    """Each period's Pearson residual under the baseline's posterior."""
    table = table.dropna()
    predicted = monitor.predict(table.drop(columns="y"))["y"].stack(sample=["chain", "draw"])
    mean, variance = (np.resize(each, len(table)) for each in _moments(predicted))
    sums = (
        pd.DataFrame({"gap": table["y"] - mean, "variance": variance}).groupby(table["time"]).sum()
    )
    return sums["gap"] / np.sqrt(sums["variance"])


def _moments(predicted):
    return predicted.mean("sample").to_numpy(), predicted.var("sample").to_numpy()


def score(case: Case, seed: int) -> dict:
    warnings.simplefilter("ignore", klcp.MonitorWarning)
    options = {"alpha": case.alpha, "random_seed": seed, "progressbar": False, "drift": None}
    monitor = klcp.SequentialKLMonitor(case.model(), **options).fit(case.baseline(), by="time")
    past, new = (residuals(monitor, table) for table in (case.baseline(), case.watched()))
    monitor.run(case.watched(), by="time")
    alarms = {"ours": [point.detected_at for point in monitor.change_points]}
    for name, rival in RIVALS.items():
        alarms[name] = list(new.index[rival(past.to_numpy(), new.to_numpy(), case.alpha)])
    return {(name, case.name): case.score(times) for name, times in alarms.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    with ProcessPoolExecutor(2) as pool:
        parts = pool.map(functools.partial(score, seed=arguments.seed), cases())
        table = pd.DataFrame({key: row for part in parts for key, row in part.items()}).T
    print(table.loc["ours"].to_string(), end="\n\n")
    for name in ["ours", *RIVALS]:
        false, allowed = table.loc[name, ["false_alarms", "expected"]].sum()
        found = table.loc[name, "found"].dropna()
        print(
            f"{name}: {false} false alarms, {false / allowed:.1f} alpha; "
            f"{found.sum()} of {len(found)} events"
        )


if __name__ == "__main__":
    main()
