"""The cost of `fit` on five years of daily rows, beside one `pm.sample` of the same model."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

import pymc_klcp as klcp

DAYS = pd.date_range("2020-01-01", periods=1826)
ANGLES = 2 * np.pi * np.outer(DAYS.day_of_year / 365.25, [1, 2])
DESIGN = np.column_stack([np.linspace(0, 1, len(DAYS)), np.sin(ANGLES), np.cos(ANGLES)])


def seasonal(likelihood: str) -> pm.Model:
    rng = np.random.default_rng(0)
    counts = rng.negative_binomial(50, 50 / (50 + np.exp(4.4 + DESIGN @ rng.normal(0, 0.1, 5))))
    with pm.Model() as model:
        mean = pm.Data("X", DESIGN) @ pm.Normal("coef", 0, 0.4, shape=5) + pm.Normal("level", 4, 1)
        if likelihood == "Poisson":
            pm.Poisson("y", pm.math.exp(mean), observed=counts)
        elif likelihood == "negative binomial":
            pm.NegativeBinomial("y", pm.math.exp(mean), pm.Gamma("shape", 2, 0.05), observed=counts)
        else:
            pm.Normal("y", mean, pm.HalfNormal("sigma", 0.5), observed=np.log(counts))
    return model


def timed(work: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[float, Any]:
    started = time.perf_counter()
    result = work(*arguments, **options)
    return time.perf_counter() - started, result


def fit(model: pm.Model, idata: Any = None) -> None:
    klcp.SequentialKLMonitor(model, random_seed=1, progressbar=False).fit(by=DAYS, idata=idata)


def main() -> None:
    for likelihood in ("Normal", "Poisson", "negative binomial"):
        model = seasonal(likelihood)
        options = {"model": model, "random_seed": 1, "quiet": True, "progressbar": False}
        pm.sample(10, tune=10, **options)  # warms the compiler's cache
        sampling, idata = timed(pm.sample, **options)
        alone, given = timed(fit, model)[0], timed(fit, model, idata)[0]
        print(
            f"{likelihood}: pm.sample {sampling:.1f} s; fit {alone:.1f} s, "
            f"{alone / sampling:.1f} times; with idata {given:.1f} s, {given / sampling:.1f} times",
            flush=True,
        )


if __name__ == "__main__":
    main()
