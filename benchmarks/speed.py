"""Our speed as ratios to the alternatives, measured side by side.

python benchmarks/speed.py [loop] [family] [cold] [long] [scaling]
"""

import logging
import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
from models import normal_model, student_periods, student_regression
from rivals import bayesian_online, focus
from scipy import stats
from scipy.special import logsumexp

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
        ("Student-t regression", student_regression, student_periods(PERIODS), (1, 32)),
        ("Normal, one value", normal_model, [{"y": value} for value in values], (32,)),
    ]
    for name, build, periods, lookbacks in cases:
        theirs = loop_costs(build(), periods)
        for lookback in lookbacks:
            work = lambda b=build, p=periods, k=lookback: monitored(b(), p, lookback=k)  # noqa: E731
            ours = seconds(work, 3) / PERIODS
            ratios = ", ".join(
                f"{cost / ours:.0f}x {key} ({cost:.2f} s)" for key, cost in theirs.items()
            )
            print(f"{name}, lookback={lookback}: {1e3 * ours:.1f} ms a period; {ratios}")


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
        "update": 20 * seconds(lambda: one_by_one(monitored(model, []).update, 5_000)),
    }
    for name, cost in costs.items():
        print(f"{name}: {10 * cost:.1f} µs a point, {cost / costs['run']:.2g} times run's time")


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


def long() -> None:
    values = np.random.default_rng(0).normal(size=10_000)
    # False alarms keep regimes short, so the small alpha is the harder case.
    for alpha in (0.01, 1e-4):
        monitor = monitored(normal_model(), [], alpha=alpha)
        first, rest = (seconds(lambda m=monitor, v=v: m.run(v)) for v in np.split(values, [1_000]))
        print(
            f"alpha={alpha}: {(first + rest) / 10:.1f} ms a period over 10,000 periods, "
            f"{(first + rest) / 10 / first:.2f} times that over 1,000; {monitor}"
        )


def scaling() -> None:
    def work(rows: int = 50, size: int = 5, draws: int = 1000) -> None:
        monitored(student_regression(size), student_periods(20, rows, size), draws=draws)

    work()
    base = seconds(work)
    for change in [{"rows": 500}, {"size": 50}, {"draws": 10_000}]:
        print(f"{change}: {seconds(lambda c=change: work(**c)) / base:.1f} times the cost")
    tracemalloc.start()
    monitored(student_regression(), student_periods(PERIODS))
    print(f"peak memory of the regression: {tracemalloc.get_traced_memory()[1] / 1e6:.0f} MB")
    tracemalloc.stop()


if __name__ == "__main__":
    logging.getLogger("pymc").setLevel(logging.ERROR)
    warnings.simplefilter("ignore", UserWarning)
    parts = {part.__name__: part for part in (loop, family, cold, long, scaling)}
    for part in sys.argv[1:] or parts:
        parts[part]()
