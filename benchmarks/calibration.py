"""False-alarm rates on streams with no change, whose parameters are drawn from the prior.

python benchmarks/calibration.py [--scale 2]
"""

import argparse
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
import pymc as pm
from models import normal_model, normal_regression, student_periods, student_regression

import pymc_klcp as klcp


def poisson_model() -> pm.Model:
    with pm.Model() as model:
        pm.Poisson("y", pm.Gamma("rate", 4, 1), observed=[0])
    return model


def bernoulli_model() -> pm.Model:
    with pm.Model() as model:
        pm.Bernoulli("y", pm.Beta("p", 2, 2), observed=[0])
    return model


def network_model() -> pm.Model:
    with pm.Model() as model:
        beta = pm.Normal("beta", 0.2 - 3 * np.eye(7), 0.2)
        klcp.RenewalNetwork("spikes", beta, observed=np.zeros((100, 7)))
    return model


MODELS = {
    "Normal": lambda: (normal_model(), None),
    "Student-t regression": lambda: (student_regression(3), student_periods(50, 10, 3)),
    "Poisson": lambda: (poisson_model(), None),
    "Bernoulli": lambda: (bernoulli_model(), None),
    "49 parameters": lambda: (normal_regression(48), student_periods(30, 60, 48)),
    "network, K=7": lambda: (network_model(), None),
    "GammaPoisson": lambda: (klcp.families.GammaPoisson(4, 1), None),
    "BetaBernoulli": lambda: (klcp.families.BetaBernoulli(2, 2), None),
    "NormalInverseGamma": lambda: (klcp.families.NormalInverseGamma(0, 0.05, 2, 2), None),
}
# Model, lookback, alpha, streams, periods. A larger alpha gives a narrow interval sooner.
STUDIES = [
    ("Student-t regression", 256, 0.01, 80, 100),
    ("49 parameters", 256, 0.1, 24, 10),
    ("Normal", 256, 0.01, 300, 100),
    ("Poisson", 256, 0.01, 50, 100),
    ("Bernoulli", 256, 0.01, 50, 100),
    ("NormalInverseGamma", 256, 0.01, 1000, 200),
    ("NormalInverseGamma", 256, 0.002, 400, 1000),
    ("GammaPoisson", 256, 0.01, 150, 200),
    ("BetaBernoulli", 256, 0.01, 150, 200),
    ("49 parameters", 1, 0.2, 100, 4),
    ("network, K=7", 1, 0.1, 40, 8),
    ("Student-t regression", 1, 0.1, 300, 10),
    ("Normal", 1, 0.1, 400, 10),
    ("Poisson", 1, 0.1, 200, 10),
    ("Bernoulli", 1, 0.1, 200, 10),
    ("NormalInverseGamma", 1, 0.01, 1000, 200),
]


def study(name: str, lookback: int, alpha: float, streams: int, periods: int) -> pd.Series:
    options = {
        "lookback": lookback,
        "alpha": alpha,
        "random_seed": 1,
        "progressbar": False,
        "drift": None,
    }
    options["draws"] = 500 if name in ("49 parameters", "network, K=7") else 1000
    return klcp.simulate_alarms(*MODELS[name](), streams=streams, periods=periods, **options)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scale", type=float, default=1, help="a factor on the number of streams")
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--only", nargs="+", choices=list(MODELS), default=list(MODELS))
    arguments = parser.parse_args()
    studies = [(*each[:3], int(np.ceil(each[3] * arguments.scale)), each[4]) for each in STUDIES]
    studies = [each for each in studies if each[0] in arguments.only]
    print("model | lookback | alpha | streams × periods | rate / alpha (95%) | whole streams")
    with ProcessPoolExecutor(arguments.workers) as pool:
        results = pool.map(study, *zip(*studies, strict=True))
        for (name, lookback, alpha, streams, periods), result in zip(studies, results, strict=True):
            rate, lower, upper, whole = result / alpha
            print(
                f"{name} | {lookback} | {alpha} | {streams} × {periods} | "
                f"{rate:.2f} ({lower:.2f} to {upper:.2f}) | {whole:.2f}",
                flush=True,
            )


if __name__ == "__main__":
    main()
