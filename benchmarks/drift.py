"""Drift on simulated series, beside the exact filter and beside a monitor with none.

python benchmarks/drift.py [--only walk|delay|still|cost] [--scale 1]
"""

import argparse
import time
import warnings

import numpy as np
import pymc as pm

import pymc_klcp as klcp

FAMILY = klcp.families.NormalInverseGamma(0, 0.05, 2, 2)


def monitor(model, seed, **options):
    return klcp.SequentialKLMonitor(model, random_seed=seed, progressbar=False, **options)


def regression():
    with pm.Model() as model:
        mean = pm.Normal("level", 0, 5) + pm.Normal("slope", 0, 5) * pm.Data("x", [0.0])
        pm.Normal("y", mean, pm.HalfNormal("sigma", 2), observed=[0.0])
    return model


def kalman(y, designs, steps):
    """With noise of 1: the means after each value, and the last standard deviations."""
    mean, covariance, means = np.zeros(len(steps)), 25 * np.eye(len(steps)), []
    for value, row in zip(y, designs, strict=True):
        covariance = covariance + np.diag(np.square(steps))
        gain = covariance @ row / (row @ covariance @ row + 1)
        mean = mean + gain * (value - row @ mean)
        covariance = covariance - np.outer(gain, row @ covariance)
        means.append(mean)
    return np.array(means), np.sqrt(np.diag(covariance))


def walk(scale):
    for step in (0.1, 0.5):
        alarms, found, ours, exact, streams = 0, 0, [], [], round(16 * scale)
        for seed in range(streams):
            rng = np.random.default_rng([seed, 20])
            level = np.cumsum(rng.normal(0, step, 460))
            y = level + rng.normal(size=460)
            run = monitor(FAMILY, seed, alpha=0.01, drift="always").fit(y[:150])
            for at in range(150, 450):
                run.update(y[at])
                ours.append(float(run.posterior["mu"].mean()) - level[at])
            exact += list((kalman(y, np.ones((460, 1)), [step])[0][:, 0] - level)[150:450])
            alarms += (false := len(run.change_points))
            found += len(run.run(y[450:] + 4 * np.sqrt(1 + step)).change_points) > false
        allowed, ratio = 3 * streams, np.sqrt(np.mean(np.square(ours)) / np.mean(np.square(exact)))
        print(
            f"steps of {step}: {alarms / allowed:.2f} ± {alarms**0.5 / allowed:.2f} alpha; a jump "
            f"found in {found / streams:.0%}; the level's error {ratio:.2f} times the exact one"
        )


def delay(scale):
    delays = {None: [], "always": []}
    for seed in range(round(80 * scale)):
        y = np.random.default_rng([seed, 21]).normal(size=260) + 2 * (np.arange(260) >= 200)
        for drift, own in delays.items():
            run = monitor(FAMILY, seed, alpha=0.002, drift=drift).fit(y[:170]).run(y[170:200])
            own.append(next((n for n in range(1, 60) if run.update(y[199 + n]).changed), 60))
    for drift, own in delays.items():
        print(f"drift={drift}: delay {np.mean(own):.2f} ± {np.std(own) / len(own) ** 0.5:.2f}")


def _series(seed, count):
    rng = np.random.default_rng([seed, 22])
    x = rng.normal(size=count)
    return x, np.cumsum(rng.normal(0, 0.2, count)) + 2 * x + rng.normal(size=count)


def still(scale):
    for seed in range(round(4 * scale)):
        x, y = _series(seed, 2000)
        run = monitor(regression(), seed, alpha=0, drift="always")
        slope = run.run({"x": [a], "y": [b]} for a, b in zip(x, y, strict=True)).posterior["slope"]
        means, sds = kalman(y, np.column_stack([np.ones(2000), x]), [0.2, 0])
        gap = (slope.mean() - means[-1, 1]) / sds[1]
        print(f"the slope is off by {gap:.2f} sd, with {slope.std() / sds[1]:.2f} times the spread")


def cost(scale):
    rng = np.random.default_rng(23)
    x, y = rng.normal(size=(2, 1500))
    periods = [{"x": [a], "y": [2 * a + b]} for a, b in zip(x, y, strict=True)]
    for name, model, data in [
        ("a regression", regression(), periods),
        ("a family", FAMILY, list(y)),
    ]:
        runs = [
            monitor(model, 1, alpha=0.002, drift=each).fit(data[:100]) for each in (None, "always")
        ]
        seconds = np.zeros((2, 1400))
        for at, period in enumerate(data[100:]):
            for own, run in zip(seconds, runs, strict=True):
                started = time.process_time()
                run.update(period)
                own[at] = time.process_time() - started
        plain, drifting = np.median(seconds, axis=1)
        late = np.median(seconds[1, -300:]) / np.median(seconds[1, 50:350])
        print(
            f"{name}: {drifting / plain:.2f} of the cost with no drift; late, {late:.2f} of early"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="")
    parser.add_argument("--scale", type=float, default=1)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    for study in (walk, delay, still, cost):
        if arguments.only in study.__name__:
            study(arguments.scale)
