"""Our speed as ratios to the alternatives, measured side by side.

python benchmarks/speed.py [refits] [panel] [life] [loop] [family] [cold] [late] [scaling]
    [filtered] [cores]
"""

import copy
import logging
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
from models import normal_model, student_periods, student_regression
from refits import life, panel, refits
from rivals import bayesian_online, focus
from scipy import stats
from scipy.special import logsumexp
from threadpoolctl import threadpool_limits

import pymc_klcp as klcp

PERIODS = 60
SAMPLED_PERIODS = (10, 30, 50)  # the loop's cost is close to linear in the regime's length


def seconds(work: Callable[[], Any], repeats: int = 1) -> float:
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        work()
        times.append(time.perf_counter() - started)
    return float(np.median(times))


def monitored(model: Any, data: Any, **options: Any) -> klcp.SequentialKLMonitor:
    return klcp.SequentialKLMonitor(model, random_seed=1, progressbar=False, **options).run(data)


def tested_by_hand(posterior: Any, period: dict) -> float:
    draws = posterior.to_dataset() if hasattr(posterior, "to_dataset") else posterior
    draws = draws.stack(sample=["chain", "draw"]).transpose("sample", ...)
    sigma, rng = draws["sigma"].to_numpy()[:, None], np.random.default_rng(0)
    if "X" in period:
        law, shape, mean = stats.t, (4,), draws["coef"].to_numpy() @ period["X"].T
    else:
        law, shape, mean = stats.norm, (), draws["mu"].to_numpy()[:, None]

    def kl(values: np.ndarray) -> float:
        log_likelihood = law.logpdf(values, *shape, mean, sigma).sum(axis=1)
        return logsumexp(log_likelihood, b=1 / len(sigma)) - log_likelihood.mean()

    null = [kl(replicate) for replicate in law.rvs(*shape, mean, sigma, random_state=rng)]
    return float(np.mean(np.array(null) >= kl(period["y"])))


def loop_costs(model: pm.Model, periods: list[dict]) -> dict[str, float]:
    """Seconds a period, with PyTensor's caches warm and nutpie compiled beforehand."""
    import nutpie

    compiled = nutpie.compile_pymc_model(model)
    settings = {"draws": 500, "chains": 2, "cores": 2}

    def with_pymc(data: dict) -> Any:
        pm.set_data({key.replace("y", "y_data"): each for key, each in data.items()}, model)
        return pm.sample(**settings, model=model, nuts_sampler="pymc", progressbar=False)

    def with_nutpie(data: dict) -> Any:
        data = {key.replace("y", "y_data"): each for key, each in data.items()}
        return nutpie.sample(compiled.with_data(**data), **settings, progress_bar=False)

    def step(fit: Callable[[dict], Any], at: int) -> None:
        regime = {key: np.concatenate([each[key] for each in periods[:at]]) for key in periods[0]}
        tested_by_hand(fit(regime).posterior, periods[at])

    costs = {}
    for name, fit in {"pm.sample": with_pymc, "nutpie": with_nutpie}.items():
        step(fit, 2)
        costs[name] = np.mean([seconds(lambda f=fit, at=at: step(f, at)) for at in SAMPLED_PERIODS])
    return costs


def loop() -> None:
    values = np.random.default_rng(0).normal(size=(PERIODS, 1))
    cases = [
        ("Student-t regression", student_regression, student_periods(PERIODS)),
        ("Normal, one value", normal_model, [{"y": value} for value in values]),
    ]
    for name, build, periods in cases:
        theirs = loop_costs(build(), periods)
        ours = seconds(lambda b=build, p=periods: monitored(b(), p), 3) / PERIODS
        ratios = ", ".join(
            f"{cost / ours:.0f}x {key} ({cost:.2f} s)" for key, cost in theirs.items()
        )
        print(f"{name}: {1e3 * ours:.1f} ms a period; {ratios}")


def family() -> None:
    from river.drift import ADWIN

    values = np.random.default_rng(0).normal(size=100_000)
    model = klcp.families.NormalInverseGamma(0, 0.05, 2, 2)

    def one_by_one(update: Callable[[float], Any], count: int) -> None:
        for value in values[:count].tolist():
            update(value)

    costs = {
        "run": seconds(lambda: monitored(model, values), 3),
        "FOCuS": seconds(lambda: focus(values), 3),
        "ADWIN": seconds(lambda: one_by_one(ADWIN().update, len(values)), 3),
        "Bayesian online": 10 * seconds(lambda: bayesian_online(values[:10_000], longest=500)),
        "run, alpha=1e-4": seconds(lambda: monitored(model, values, alpha=1e-4), 3),
        "update": 20 * seconds(lambda: one_by_one(monitored(model, []).update, 5_000)),
    }
    for name, cost in costs.items():
        print(f"{name}: {10 * cost:.1f} µs a point, {cost / costs['FOCuS']:.2g} times FOCuS's time")


_COLD = """
import time, pymc as pm
started = time.perf_counter()
import pymc_klcp as klcp
flow = klcp.datasets.load_nile()
with pm.Model() as model:
    pm.Normal("volume", pm.Normal("mu", 1000, 300), pm.HalfNormal("sigma", 200), observed=flow)
    {}
print(time.perf_counter() - started)
"""


def cold() -> None:
    costs = []
    for line in [
        "klcp.SequentialKLMonitor(model, random_seed=1, progressbar=False).run(flow)",
        "pm.sample(cores=2, nuts_sampler='pymc', progressbar=False)",
    ]:
        with tempfile.TemporaryDirectory() as cache:
            empty = {"PYTENSOR_FLAGS": f"base_compiledir={cache}", "NUMBA_CACHE_DIR": cache}
            command = [sys.executable, "-c", _COLD.format(line)]
            done = subprocess.run(command, env=os.environ | empty, capture_output=True, check=True)
            costs.append(float(done.stdout.split()[-1]))
    ours, theirs = costs
    print(f"cold: the whole Nile {ours:.1f} s, pm.sample {theirs:.1f} s, {theirs / ours:.1f}x")


def late() -> None:
    """Periods 500 and 5,000 on of one regime, by turns, so that both meet the same machine."""
    periods, count = student_periods(5_200, rows=10, size=3), 200
    monitors = {at: monitored(student_regression(3), [], null="model") for at in (500, 5_000)}
    costs: dict[int, list[float]] = {at: [] for at in monitors}
    for at, monitor in monitors.items():
        monitor.fit(periods[: at - 300])
        for period in periods[at - 300 : at]:  # so that the longest windows are in use
            if monitor.update(period).changed:
                monitor.dismiss_change()
    for step in range(count):
        for at, monitor in monitors.items():
            cost = seconds(lambda m=monitor, p=periods[at + step]: m.update(p))
            if monitor.steps[-1].changed:
                monitor.dismiss_change()
            else:
                costs[at].append(cost)
    early, later = map(np.mean, costs.values())
    print(f"a quiet period at 5,000: {1e3 * later:.1f} ms, {later / early:.2f} times that at 500")


def scaling() -> None:
    def work(rows: int = 50, size: int = 5, draws: int = 1000) -> None:
        monitored(student_regression(size), student_periods(20, rows, size), draws=draws)

    work()
    base = seconds(work)
    for change in [{"rows": 500}, {"size": 50}, {"draws": 10_000}]:
        print(f"{change}: {seconds(lambda c=change: work(**c)) / base:.1f} times the cost")


def filtered() -> None:
    """A panel's quiet period under the filter, with ten times the past, rows or groups."""

    def cost(past: int = 100, rows: int = 80, groups: int = 8) -> float:
        rng, group = np.random.default_rng(0), np.arange(rows) % groups
        levels = rng.normal(size=groups)[group] + rng.normal(0, 0.1, (past + 30, 1)).cumsum(axis=0)
        periods = [{"group": group, "y": y} for y in rng.normal(levels)]
        with pm.Model() as model:
            level = pm.Normal("level", 0, 5, shape=groups)[pm.Data("group", group)]
            pm.Normal("y", level, pm.HalfNormal("sigma", 2), observed=periods[0]["y"])
        monitor = monitored(model, [], drift="always", alpha=1e-3).fit(periods[:past])
        return float(np.median([seconds(lambda p=p: monitor.update(p)) for p in periods[past:]]))

    base = cost()
    for change in [{"past": 1000}, {"rows": 800}, {"groups": 80}]:
        print(f"{change}: {cost(**change) / base:.1f} times {1e3 * base:.1f} ms")


def cores() -> None:
    first, second = student_periods(2, rows=100_000)
    start, costs, steps = monitored(student_regression(), [first]), {1: [], 2: []}, {}
    for threads in (1, 2) * 3:
        with threadpool_limits(threads):
            monitor = copy.deepcopy(start)
            costs[threads].append(seconds(lambda m=monitor: m.update(second)))
        steps[threads] = monitor.steps[1], monitor.posterior["coef"].to_numpy().tolist()
    one, two = map(np.median, costs.values())
    print(f"100,000 rows: {one:.1f} s on one core, {one / two:.2f}x on two")
    print(f"the same result: {steps[1] == steps[2]}")


if __name__ == "__main__":
    logging.getLogger("pymc").setLevel(logging.ERROR)
    warnings.simplefilter("ignore", UserWarning)
    every = refits, panel, life, loop, family, cold, late, scaling, filtered, cores
    parts = {part.__name__: part for part in every}
    for part in sys.argv[1:] or parts:
        parts[part]()
