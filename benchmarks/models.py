"""The models and data that several benchmarks share."""

import numpy as np
import pymc as pm


def normal_model() -> pm.Model:
    with pm.Model() as model:
        mu, sigma = pm.Normal("mu", 0, 10), pm.HalfNormal("sigma", 3)
        pm.Normal("y", mu, sigma, observed=pm.Data("y_data", np.zeros(1)))
    return model


def student_regression(size: int = 5) -> pm.Model:
    with pm.Model() as model:
        mean = pm.Data("X", np.zeros((2, size))) @ pm.Normal("coef", 0, 3, shape=size)
        observed = pm.Data("y_data", np.zeros(2))
        pm.StudentT("y", nu=4, mu=mean, sigma=pm.HalfNormal("sigma", 2), observed=observed)
    return model


def normal_regression(size: int) -> pm.Model:
    with pm.Model() as model:
        mean = pm.Data("X", np.zeros((2, size))) @ pm.Normal("coef", 0, 1, shape=size)
        pm.Normal("y", mean, pm.HalfNormal("sigma", 2), observed=np.zeros(2))
    return model


def student_periods(count: int, rows: int = 50, size: int = 5) -> list[dict[str, np.ndarray]]:
    rng = np.random.default_rng(0)
    coef, designs = rng.normal(size=size), rng.normal(size=(count, rows, size))
    return [{"X": design, "y": design @ coef + rng.standard_t(4, rows)} for design in designs]
