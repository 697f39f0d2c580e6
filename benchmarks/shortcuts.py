"""What each shortcut saves: the processor time without it, over the time with it.

python benchmarks/shortcuts.py [sampler] [kernels]
"""

import contextlib
import functools
import signal
import sys
import time
import warnings
from collections.abc import Callable
from unittest import mock

import numpy as np
import pandas as pd
import pymc as pm
from cases import panel
from cases.ordinary import TIMED
from models import student_periods, student_regression

import pymc_klcp as klcp
from pymc_klcp.evaluation.kernels.common import KERNELS

LONGEST = 2.5  # times the usual cost, at which a run is stopped
SHORTCUTS = {
    "transport": ("samplers.smc.Smc._carry", None),
    "non-centring": ("samplers.noncentring.NonCentring.fitted", None),
    "coresets": ("samplers.updates.compressed", None),
    "value tables": ("evaluation.blocks.scored_by_table", None),
    "screen": ("detection.simulated.Simulation._screened", (None, {})),
    "from a peak": ("samplers.updates.Update._from_a_peak", None),
    "in stages": ("samplers.updates.Update._in_stages", None),
}
LIKELIHOODS = {
    "NormalRV": lambda x, scale: pm.Normal.dist(x, scale),
    "LogNormalRV": lambda x, scale: pm.LogNormal.dist(x, scale),
    "BernoulliRV": lambda x, _: pm.Bernoulli.dist(logit_p=x),
    "BinomialRV": lambda x, _: pm.Binomial.dist(30, logit_p=x),
    "PoissonRV": lambda x, _: pm.Poisson.dist(10 * pm.math.exp(x)),
    "NegBinomialRV": lambda x, scale: pm.NegativeBinomial.dist(10 * pm.math.exp(x), 5 / scale),
    "ExponentialRV": lambda x, _: pm.Exponential.dist(pm.math.exp(x)),
    "GammaRV": lambda x, scale: pm.Gamma.dist(3 / scale, pm.math.exp(x)),
    "StudentTRV": lambda x, scale: pm.StudentT.dist(4, mu=x, sigma=scale),
}


def watch(build: Callable, past, new, by=None) -> None:
    monitor = klcp.SequentialKLMonitor(build(), alpha=0.002, random_seed=1, progressbar=False)
    (monitor if past is None else monitor.fit(past, by=by)).run(new, by=by)


def cost(work: Callable, most: float = 0) -> float:
    def stop(*_) -> None:
        raise KeyboardInterrupt

    signal.signal(signal.SIGPROF, stop)
    signal.setitimer(signal.ITIMER_PROF, most)
    started = time.process_time()
    with contextlib.suppress(KeyboardInterrupt):
        work()
    signal.setitimer(signal.ITIMER_PROF, 0)
    return time.process_time() - started


def sampler() -> None:
    past, new = panel.tables()
    works = {"panel": functools.partial(watch, lambda: panel.model(past), past, new[:168], "week")}
    works["no baseline"] = functools.partial(watch, student_regression, None, student_periods(40))
    for case in TIMED:
        own, *later = case.tables()
        build = functools.partial(case.model, own)
        works[case.name] = functools.partial(watch, build, own, pd.concat(later), "period")
    rows = {}
    for name, work in works.items():
        usual = min(cost(work) for _ in range(2))
        rows[name] = {"seconds": usual}
        for shortcut, (target, value) in SHORTCUTS.items():
            with mock.patch(f"pymc_klcp.{target}", lambda *_, value=value: value):
                rows[name][shortcut] = cost(work, LONGEST * usual) / usual
        print(name, {key: round(each, 2) for key, each in rows[name].items()}, flush=True)
    print(pd.DataFrame(rows).T.round(2).to_string())


def kernels() -> None:
    x = np.random.default_rng(0).normal(size=(50, 50))
    for name, law in LIKELIHOODS.items():

        def build(law=law) -> pm.Model:
            with pm.Model() as model:
                mean = pm.Normal("level") + pm.Normal("slope") * pm.Data("x", x[0])
                rv = law(mean, pm.HalfNormal("scale"))
                model.register_rv(rv, "y", observed=np.ones(50))
            return model

        values = pm.draw(law(x / 2, 1.0), random_seed=0)
        periods = [{"x": own, "y": y} for own, y in zip(x, values, strict=True)]
        work = functools.partial(watch, build, periods[:20], periods[20:])
        usual = min(cost(work) for _ in range(2))
        with mock.patch.dict(KERNELS, {name: None}):
            print(f"{name}: {cost(work) / usual:.2f}", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for part in sys.argv[1:] or ["sampler", "kernels"]:
        {"sampler": sampler, "kernels": kernels}[part]()
