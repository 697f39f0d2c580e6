"""Models composed at random: the density and its gradient against PyMC's own.

PYMC_KLCP_EXAMPLES sets how many are tried.
"""

import os

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from pymc.distributions.transforms import ordered

from pymc_klcp.samplers.terms import posterior_target
from pymc_klcp.transfer.prior import RegimePrior

from ..helpers import monitor_of

# Each gives a vector of three.
PRIORS = {
    "normal": lambda n: pm.Normal(n, shape=3),
    "scalar": lambda n: pm.StudentT(n, nu=4) * np.array([1.0, -0.5, 2]),
    "gamma": lambda n: pm.Gamma(n, 2, 2, shape=3),
    "beta": lambda n: pm.Beta(n, 2, [1, 2, 3]),
    "truncated": lambda n: pm.TruncatedNormal(n, 0, 1, lower=-1, shape=3),
    "simplex": lambda n: pm.Dirichlet(n, [1, 2, 3]),
    "zero sum": lambda n: pm.ZeroSumNormal(n, shape=3),
    "ordered": lambda n: pm.Normal(n, shape=3, transform=ordered, initval=[-1, 0, 1]),
    "hierarchy": lambda n: pm.Normal(n, pm.Normal(f"{n}_mu"), pm.HalfNormal(f"{n}_sd"), shape=3),
    "matrix": lambda n: pm.Laplace(n, 0, 1, shape=(2, 3)).prod(axis=0),
    "bounded by another": lambda n: pm.Uniform(n, 0, pm.LogNormal(f"{n}_top"), shape=3),
    "correlated": lambda n: pm.MvNormal(
        n, np.zeros(3), chol=pm.LKJCholeskyCov(f"{n}_c", 2, 3, pm.HalfNormal.dist(shape=3))[0]
    ),
}
# From that vector and the covariates to one number for each row.
TERMS = {
    "product": lambda v, x, X, i: X @ v,
    "index": lambda v, x, X, i: v[i],
    "slope by group": lambda v, x, X, i: v[i] * x,
    "broadcast": lambda v, x, X, i: pt.tanh(X * v).sum(axis=1),
    "switch": lambda v, x, X, i: pt.switch(x > v[0], v[1], v[2] * x),
    "largest": lambda v, x, X, i: (X + v).max(axis=1),
    "softmax": lambda v, x, X, i: pt.special.softmax(X * v, axis=1)[pt.arange(x.shape[0]), i],
    "cumulative": lambda v, x, X, i: (v[0] * x).cumsum(),
    "lag": lambda v, x, X, i: v[1] * pt.concatenate([[0.0], x[:-1]]),
    "centred": lambda v, x, X, i: v[2] * (x - x.mean()),
    "convolved": lambda v, x, X, i: pt.signal.convolve1d(
        pt.concatenate([pt.zeros(2), x]), v, "valid"
    ),
    "power": lambda v, x, X, i: abs(x) ** pt.sigmoid(v[0]) + pt.log1p(v[1] ** 2),
    "clipped": lambda v, x, X, i: pt.clip(v[0] * x, -1, pt.exp(v[1])),
}
# With a predictor, a scale that may be negative, and counts from 0 to 4.
LIKELIHOODS = {
    "normal": lambda m, s, y: pm.Normal("y", m, s, observed=y),
    "student": lambda m, s, y: pm.StudentT("y", nu=s, mu=m, sigma=2, observed=y),
    "lognormal": lambda m, s, y: pm.LogNormal("y", m, s, observed=y + 1),
    "gamma": lambda m, s, y: pm.Gamma("y", s, pt.exp(m), observed=y + 1),
    "exponential": lambda m, s, y: pm.Exponential("y", s * pt.exp(m), observed=y),
    "weibull": lambda m, s, y: pm.Weibull("y", s, pt.exp(m), observed=y + 1),
    "poisson": lambda m, s, y: pm.Poisson("y", s * pt.exp(m), observed=y),
    "negative binomial": lambda m, s, y: pm.NegativeBinomial("y", pt.exp(m), s, observed=y),
    "binomial": lambda m, s, y: pm.Binomial("y", 4, logit_p=m * s, observed=y),
    "bernoulli": lambda m, s, y: pm.Bernoulli("y", s * pt.sigmoid(m), observed=y % 2),
    "zero-inflated": lambda m, s, y: pm.ZeroInflatedPoisson("y", s / 3, pt.exp(m), observed=y),
    "censored": lambda m, s, y: pm.Censored("y", pm.Normal.dist(m, s), 0, 4, observed=y),
    "ordinal": lambda m, s, y: pm.OrderedLogistic(
        "y", m, s * np.arange(4), observed=y, compute_p=False
    ),
}


def compose(terms, likelihood, data):
    with pm.Model() as model:
        covariates = [pm.Data(name, data[name]) for name in ("x", "X", "i")]
        parts = [TERMS[t](PRIORS[p](f"v{at}"), *covariates) for at, (p, t) in enumerate(terms)]
        LIKELIHOODS[likelihood](sum(parts) / 2, pm.Normal("s", 1, 1), data["y"])
    return model


def rows_of(rng, rows):
    covariates = {"x": rng.normal(size=rows), "X": rng.normal(size=(rows, 3))}
    return covariates | {"i": rng.integers(3, size=rows), "y": rng.integers(5, size=rows)}


@pytest.mark.slow
@settings(
    max_examples=int(os.environ.get("PYMC_KLCP_EXAMPLES", "12")),
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
@given(
    terms=st.lists(
        st.tuples(*map(st.sampled_from, map(list, (PRIORS, TERMS)))), min_size=1, max_size=2
    ),
    likelihood=st.sampled_from(list(LIKELIHOODS)),
    rows=st.integers(2, 7),
    has_zero_template=st.booleans(),
    seed=st.integers(0, 999),
)
def test_density_and_gradient_agree_with_pymc(terms, likelihood, rows, has_zero_template, seed):
    rng = np.random.default_rng(seed)
    template = {name: values * (not has_zero_template) for name, values in rows_of(rng, 5).items()}
    source = monitor_of(compose(terms, likelihood, template))._run.source
    graph, data = source.graph, [rows_of(rng, rows) for _ in range(2)]
    points = graph.space.start + rng.normal(0, 0.4, (3, graph.space.size))
    points[:, graph.space.parameters["s"].columns] = [[0.7], [0.9], [-0.5]]
    exact, slopes, periods = np.zeros(3), np.zeros(points.shape), []
    for at, own in enumerate(data):
        model = compose(terms, likelihood, own)
        values = [model.rvs_to_values[model[name]] for name in graph.space.parameters]
        density = model.observedlogp if at else model.logp()
        with pytensor.config.change_flags(cxx=""):
            outputs = [density, *pytensor.grad(density, values, disconnected_inputs="ignore")]
            function = pm.compile(values, outputs, mode="FAST_COMPILE", on_unused_input="ignore")
        for row, point in enumerate(points):
            with np.errstate(all="ignore"):
                value, *parts = function(*graph.space.split(point).values())
            exact[row] += value if np.isfinite(value) else -np.inf
            slopes[row] += np.concatenate([np.ravel(part) for part in parts])
        periods.append(source.read(own | {"y": model.rvs_to_values[model["y"]].eval()}, at, None))
    target, valid = posterior_target(graph, RegimePrior(), periods), np.isfinite(exact)
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(target(points), exact, rtol=1e-6)
        if target.has_gradient:
            ours = target.gradient(points)[1]
            np.testing.assert_allclose(ours[valid], slopes[valid], rtol=1e-5, atol=1e-7)
