import functools
import os

import arviz as az
import numpy as np
import pymc as pm
import pytest
from hypothesis import settings
from scipy import stats
from scipy.special import gammaln

import pymc_klcp as klcp
from pymc_klcp.models import compile_once

_COMPILED = {}


def examples(count):
    """For a seeded property-based test. PYMC_KLCP_EXAMPLES runs them all at length."""
    count = int(os.environ.get("PYMC_KLCP_EXAMPLES", count))
    return settings(max_examples=count, deadline=None, derandomize=True, database=None)


def assert_rate(successes, least):
    """They are not significantly rarer than that."""
    assert stats.binom.cdf(sum(successes), len(successes), least) > 0.01, np.mean(successes)


def as_rate(runs, least):
    """For a test that holds on most streams: a false alarm or a missed start is no failure."""

    def decorated(test):
        @functools.wraps(test)
        def repeated(rng, **arguments):
            failures = []
            for own in rng.spawn(runs):
                try:
                    test(own, **arguments)
                except AssertionError as failure:
                    failures.append(failure)
            if stats.binom.cdf(runs - len(failures), runs, least) <= 0.01:
                raise AssertionError(f"{len(failures)} of {runs} runs failed") from failures[0]

        return repeated

    return decorated


def shared(build):
    """A model that no test edits, so that each process builds and compiles it once."""

    @functools.wraps(build)
    @functools.cache
    def cached(*arguments, **options):
        model = build(*arguments, **options)
        _COMPILED[id(model)] = functools.cache(lambda: compile_once(model))
        return model

    cached.unshared = build
    return cached


def monitor_of(model, **options):
    model = _COMPILED[id(model)]() if id(model) in _COMPILED else model
    return klcp.SequentialKLMonitor(model, **{"random_seed": 1, "progressbar": False} | options)


def starts(monitor):
    return [point.start for point in monitor.change_points]


@shared
def normal_model(unit=1.0):
    with pm.Model() as model:
        mu = pm.Normal("mu", 0, 10 * unit)
        sigma = pm.HalfNormal("sigma", 3 * unit)
        pm.Normal("y", mu, sigma, observed=[0.0])
    return model


def normal_family():
    return klcp.families.NormalInverseGamma(0, 0.05, 2, 2)


@shared
def regression_model(size=2, likelihood="normal", prior_sd=3.0):
    with pm.Model(coords={"feature": [f"x{at}" for at in range(size)]}) as model:
        design = pm.Data("X", np.zeros((3, size)), dims=("row", "feature"))
        mean = design @ pm.Normal("coef", 0, prior_sd, dims="feature")
        observed = {"observed": np.zeros(3), "dims": "row"}
        if likelihood == "poisson":
            pm.Poisson("y", pm.math.exp(mean), **observed)
        elif likelihood == "student":
            pm.StudentT("y", nu=4, mu=mean, sigma=pm.HalfNormal("sigma", 2), **observed)
        else:
            sigma = 1 if likelihood == "known" else pm.HalfNormal("sigma", 2)
            pm.Normal("y", mean, sigma, **observed)
    return model


def shifted(rng, size=6.0, before=20, after=10):
    return np.append(rng.normal(size=before), rng.normal(size, 1, after))


def flat(array):
    return array.stack(sample=["chain", "draw"]).transpose("sample", ...).to_numpy()


def assert_moments(draws, mean, sd, effective=400):
    """Within four standard errors of that many independent draws."""
    draws = flat(draws)
    error = 4 / np.sqrt(effective)
    assert (draws.mean(axis=0) - mean) / sd == pytest.approx(0, abs=error)
    assert draws.std(axis=0) / sd == pytest.approx(1, abs=error)


def assert_on_grid(draws, grid, log_density):
    """The draws have the moments of a one-dimensional density, found by quadrature."""
    weights = np.exp(log_density - log_density.max())
    mean = np.average(grid, weights=weights)
    assert_moments(draws, mean, np.sqrt(np.average((grid - mean) ** 2, weights=weights)))


def assert_recovers(draws, truth):
    """A planted truth lies within four posterior standard deviations."""
    draws = flat(draws)
    assert (draws.mean(axis=0) - truth) / draws.std(axis=0) == pytest.approx(0, abs=4)


def reference_fit(model, draws=1000):
    return pm.sample(
        draws,
        tune=700,
        chains=2,
        cores=1,
        model=model,
        random_seed=1,
        progressbar=False,
        nuts_sampler="pymc",
        compute_convergence_checks=False,
    )


def assert_same_posterior(ours, reference, names):
    for name in names:
        draws = flat(reference[name])
        assert_moments(ours[name], draws.mean(axis=0), draws.std(axis=0), effective=300)


@shared
def coin_model():
    with pm.Model() as model:
        pm.Bernoulli("y", pm.Beta("p", 1, 1), observed=[0])
    return model


def idata_of(**draws):
    if int(az.__version__[0]) >= 1:
        return az.from_dict({"posterior": draws})
    return az.from_dict(posterior=draws)


def kl_under_the_prior(model, data, **options):
    run = monitor_of(model, **options)._run
    period = run.source.read(data, 0, None)
    null = run.state.regime.prior.null([period], np.random.default_rng(0))
    return null.finer() if null.finer else null.observed.kl[0]


def as_function(values):
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mu", 0, 10), pm.HalfNormal("sigma", 3), observed=values)
    return model


class GammaExponential(klcp.families.ConjugateFamily):
    def __init__(self, alpha, beta):
        self.natural = (beta, alpha)

    def statistics(self, y):
        return y, np.ones_like(y)

    def log_normaliser(self, beta, alpha):
        return gammaln(alpha) - alpha * np.log(beta)

    def draw(self, rng, size, beta, alpha):
        return {"rate": rng.gamma(alpha, 1 / beta, size)}

    def simulate(self, rng, shape, rate):
        return rng.exponential(1 / rate, shape)
