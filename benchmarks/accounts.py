"""With no options: which runs stay exact, which go to the filter, and what that decision costs.

python benchmarks/accounts.py [--only fits|misfits|sudden|cost] [--scale 1]
"""

import argparse
import functools
import itertools
import time
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
from calibration import MODELS
from models import normal_regression, student_regression
from scipy.signal import lfilter
from scipy.special import expit

import pymc_klcp as klcp

ALPHA, PERIODS, BASELINE = 0.01, 200, 60
FITS = {"Normal": 10, "Poisson": 5, "Bernoulli": 5, "Student-t regression": 5}
FITS |= {"NormalInverseGamma": 100, "GammaPoisson": 30, "BetaBernoulli": 30}
MISFITS = {
    "AR(1) noise of 0.5": lambda rng: lfilter([1], [1, -0.5], rng.normal(size=PERIODS + 8)),
    "a walk with steps of 0.3": lambda rng: rng.normal(rng.normal(0, 0.3, PERIODS + 8).cumsum()),
    "Student-t(3) noise": lambda rng: rng.standard_t(3, PERIODS + 8),
    "overdispersed counts": lambda rng: 200 * rng.lognormal(0, 0.2, PERIODS + 8),
}


def monitor(model, seed, **options):
    options = {"alpha": ALPHA, "random_seed": seed, "progressbar": False} | options
    return klcp.SequentialKLMonitor(model, **options)


def followed(model, data, has_baseline, seed, **options):
    run, first = monitor(model, seed, **options), BASELINE * has_baseline
    return (run.fit(data[:first]) if first else run).run(data[first:])


def is_exact(run):
    return run.misfit().attrs["account"] == "model"


def stream(name, shifts, rng):
    """The shifts are in about one period's standard deviations."""
    if "Poisson" in name:
        return rng.poisson(np.maximum(np.sqrt(rng.gamma(4)) + shifts / 2, 0.3) ** 2)
    if "Bernoulli" in name:
        return rng.binomial(1, expit(rng.normal() + shifts))
    if "regression" in name:
        designs, coef = rng.normal(size=(len(shifts), 10, 3)), rng.normal(size=3)
        means = designs @ coef + designs[..., 0] * shifts[:, None] / 3
        values = means + rng.standard_t(4, means.shape)
        return [{"X": x, "y": y} for x, y in zip(designs, values, strict=True)]
    return rng.normal(rng.normal(0, 3) + shifts)


def fitting(name, has_steps, has_baseline, seed):
    rng, shifts = np.random.default_rng([seed, has_steps, has_baseline]), np.zeros(PERIODS)
    for start in rng.integers(BASELINE + 5, PERIODS - 10, rng.integers(1, 4) * has_steps):
        shifts[start:] += rng.choice([-1, 1]) * rng.uniform(1, 5)
    run = followed(MODELS[name]()[0], stream(name, shifts, rng), has_baseline, seed)
    allowed = ALPHA * (PERIODS - BASELINE * has_baseline)
    return name, has_steps, is_exact(run), len(run.change_points), allowed


def fits(scale, pool):
    jobs = [
        (name, *flags, seed)
        for name, count in FITS.items()
        for flags in itertools.product((0, 1), repeat=2)
        for seed in range(round(count * scale))
    ]
    rows = pool.map(fitting, *zip(*jobs, strict=True))
    table = pd.DataFrame(rows, columns=["model", "steps", "exact", "alarms", "allowed"])
    print(table.pivot_table("exact", "model", "steps", margins=True).round(2))
    quiet = table[table["steps"] == 0]
    print(f"false alarms: {quiet['alarms'].sum() / quiet['allowed'].sum():.2f} alpha")


def misfitting(name, has_baseline, seed):
    """False alarms after the baseline's length; and then a step of five one-step errors."""
    rng = np.random.default_rng([seed, 2])
    y, is_step = MISFITS[name](rng), np.arange(PERIODS + 8) >= PERIODS
    if "counts" in name:
        model, y = klcp.families.GammaPoisson(2, 0.01), rng.poisson(y * np.exp(1.05 * is_step))
    else:
        model, y = MODELS["NormalInverseGamma"]()[0], y + 5 * 1.16 ** ("walk" in name) * is_step
    run = followed(model, y[:PERIODS], has_baseline, seed)
    false = sum(step.changed for step in run.steps[BASELINE:]) / (PERIODS - BASELINE) / ALPHA
    has_filter = not is_exact(run)
    is_found = any(step.changed for step in run.run(y[PERIODS:]).steps[PERIODS:])
    return name, has_baseline, has_filter, false, is_found


def misfits(scale, pool):
    jobs = itertools.product(MISFITS, (0, 1), range(round(16 * scale)))
    rows = pool.map(misfitting, *zip(*jobs, strict=True))
    table = pd.DataFrame(rows, columns=["data", "baseline", "filter", "false / alpha", "found"])
    print(table.groupby(["data", "baseline"]).mean().round(2))


def sudden_change(size, baseline, wander, seed):
    rng, count = np.random.default_rng([seed, 3]), baseline + 3
    designs = np.column_stack([np.ones(count), rng.normal(size=count)])[:, None]
    noise = rng.standard_t(4, count) if size < 0 else rng.normal(size=count)
    y = designs[:, 0] @ [1, 2] + noise + rng.normal(0, wander, count).cumsum()
    y[baseline:] += size * (2**0.5 if size < 0 else 1)
    data = [{"X": x, "y": [value]} for x, value in zip(designs, y, strict=True)]
    model = student_regression(2) if size < 0 else normal_regression(2)
    run = monitor(model, seed, alpha=0.005).fit(data[:baseline]).run(data[baseline:])
    return bool(run.change_points)


def sudden(scale, pool):
    for (size, baseline), wander in itertools.product([(-10, 100), (5, 20)], (0, 0.3)):
        seeds = range(round(20 * scale))
        found = pool.map(functools.partial(sudden_change, size, baseline, wander), seeds)
        print(
            f"{size:+} sd after {baseline} periods, with a walk of {wander}: found within three "
            f"in {np.mean(list(found)):.0%}"
        )


def cost(scale, pool):
    for name in ("Normal", "Student-t regression", "NormalInverseGamma"):
        model, seconds = MODELS[name]()[0], np.zeros(2)
        for seed in range(round(scale * (3 if name != "NormalInverseGamma" else 300))):
            data = stream(name, np.zeros(PERIODS), np.random.default_rng(seed))
            for at in np.roll([0, 1], seed):
                run = monitor(model, seed, alpha=1e-3, drift=("auto", None)[at])
                started = time.process_time()
                run.run(data)
                seconds[at] += time.process_time() - started
        print(f"{name}: a whole run costs {seconds[0] / seconds[1]:.2f} times that of drift=None")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["fits", "misfits", "sudden", "cost"])
    parser.add_argument("--scale", type=float, default=1)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    with ProcessPoolExecutor(2) as workers:
        for study in (fits, misfits, sudden, cost):
            if arguments.only in (None, study.__name__):
                study(arguments.scale, workers)
