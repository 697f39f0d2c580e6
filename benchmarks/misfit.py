"""False alarms and delay after a baseline, on simulated data that the model does not fit."""

import argparse
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
from models import normal_model
from scipy import signal, special

import pymc_klcp as klcp

BASELINE, QUIET, CHANGED, ALPHA = 150, 100, 20, 0.01
TRIALS = 1_000_000


def poisson_model() -> pm.Model:
    with pm.Model() as model:
        pm.Poisson("y", pm.Gamma("rate", 2, 0.04), observed=[50])
    return model


def binomial_model() -> pm.Model:
    with pm.Model() as model:
        pm.Binomial("y", pm.Data("n", [TRIALS]), pm.Beta("p", 1, 9), observed=[0])
    return model


def persistent(rng: np.random.Generator, step: np.ndarray) -> Any:
    return signal.lfilter([0.8], [1, -0.6], rng.normal(size=len(step) + 20))[20:] + step


def heavy_tailed(rng: np.random.Generator, step: np.ndarray) -> Any:
    return rng.standard_t(4, len(step)) / np.sqrt(2) + step


def overdispersed(rng: np.random.Generator, step: np.ndarray) -> Any:
    return rng.poisson(rng.gamma(10, 5, len(step)) + step * np.sqrt(300))


def wobbling(rng: np.random.Generator, step: np.ndarray) -> Any:
    rate = special.expit(-3 + 0.05 * rng.normal(step))
    return pd.DataFrame({"y": rng.binomial(TRIALS, rate), "n": TRIALS})


class Case(NamedTuple):
    simulate: Callable[[np.random.Generator, np.ndarray], Any]
    """Takes the step at each period, in standard deviations of the data."""
    model: Callable[[], pm.Model]
    family: Any


NORMAL = klcp.families.NormalInverseGamma(0, 0.05, 2, 2)
CASES = {
    "AR(1) noise of 0.6": Case(persistent, normal_model, NORMAL),
    "Student-t(4) noise": Case(heavy_tailed, normal_model, NORMAL),
    "overdispersed counts": Case(overdispersed, poisson_model, klcp.families.GammaPoisson(2, 0.04)),
    "a million trials": Case(wobbling, binomial_model, klcp.families.BetaBinomial(1, 9)),
}
FITTING = Case(lambda rng, step: rng.normal(step), normal_model, NORMAL)


def watch(case: Case, kind: str, null: str, step: np.ndarray, seed: int) -> tuple[int, float]:
    """The false alarms, and the periods to the first alarm after the step."""
    warnings.simplefilter("ignore", klcp.MonitorWarning)
    data = pd.DataFrame(case.simulate(np.random.default_rng(seed), step))
    data, first = data.rename(columns={0: "y"}), int(np.argmax(step != 0))
    model = case.family if kind == "family" else case.model()
    options = {
        "alpha": ALPHA,
        "null": null,
        "random_seed": seed,
        "progressbar": False,
        "drift": None,
    }
    monitor = klcp.SequentialKLMonitor(model, **options).fit(data[:BASELINE])
    false_alarms = len(monitor.run(data[BASELINE:first]).change_points)
    for at in range(first, len(data)):
        if monitor.update(data[at : at + 1]).changed:
            return false_alarms, at - first + 1
    return false_alarms, np.nan


def misfit_row(name: str, kind: str, size: float, seed: int) -> tuple[int, float]:
    step = np.repeat([0, size], [BASELINE + QUIET, CHANGED])
    return watch(CASES[name], kind, "auto", step, seed)


def fitting_row(kind: str, null: str, seed: int) -> float:
    return watch(FITTING, kind, null, np.repeat([0.0, 1.0], [BASELINE, 100]), seed)[1]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--streams", type=int, default=100)
    parser.add_argument("--step", type=float, default=4.0, help="in standard deviations")
    parser.add_argument("--kinds", nargs="+", default=["family", "PyMC"])
    arguments = parser.parse_args()
    seeds = range(arguments.streams)
    with ProcessPoolExecutor(2) as pool:
        for kind in arguments.kinds:
            for name in CASES:
                rows = pool.map(partial(misfit_row, name, kind, arguments.step), seeds)
                false, delays = np.array(list(rows)).T
                rate, error = np.array([false.mean(), false.std() / len(false) ** 0.5]) / QUIET
                print(
                    f"{kind}, {name}: {rate / ALPHA:.2f} ± {error / ALPHA:.2f} alpha; step found "
                    f"in {np.isfinite(delays).mean():.0%}, median delay {np.nanmedian(delays):g}",
                    flush=True,
                )
            model, learned = (
                np.nan_to_num(list(pool.map(partial(fitting_row, kind, null), seeds)), nan=100)
                for null in ("model", "learned")
            )
            print(
                f"{kind}, a model that fits, a shift of 1: mean delay {learned.mean():.1f} against "
                f"{model.mean():.1f}, or {learned.mean() / model.mean():.2f} times",
                flush=True,
            )


if __name__ == "__main__":
    main()
