"""PyMC's distributions, as likelihoods and as priors, against PyMC's own evaluation of them."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.distributions.shape_utils import change_dist_size
from scipy import stats

from ..helpers import flat, monitor_of

WEIGHTS = np.array([0.2, 0.3, 0.5])


def covariance(s):
    return pt.stack([[s, 0.5], [0.5, 1 + s]])


# Each takes a name, a positive parameter near 1.5, and keyword arguments.
DISTRIBUTIONS = {
    "Beta": lambda s, **k: pm.Beta("y", s, 2, **k),
    "Weibull": lambda s, **k: pm.Weibull("y", s, 2, **k),
    "Wald": lambda s, **k: pm.Wald("y", s, 2, **k),
    "Cauchy": lambda s, **k: pm.Cauchy("y", 1, s, **k),
    "StudentT": lambda s, **k: pm.StudentT("y", nu=s, mu=1, sigma=2, **k),
    "HalfStudentT": lambda s, **k: pm.HalfStudentT("y", 4, s, **k),
    "InverseGamma": lambda s, **k: pm.InverseGamma("y", 3, s, **k),
    "SkewNormal": lambda s, **k: pm.SkewNormal("y", alpha=s, **k),
    "ExGaussian": lambda s, **k: pm.ExGaussian("y", mu=0, sigma=1, nu=s, **k),
    "AsymmetricLaplace": lambda s, **k: pm.AsymmetricLaplace("y", kappa=s, mu=0, b=1, **k),
    "VonMises": lambda s, **k: pm.VonMises("y", 0, s, **k),
    "Pareto": lambda s, **k: pm.Pareto("y", s, 1, **k),
    "Triangular": lambda s, **k: pm.Triangular("y", 0, 9, s, **k),
    "LogitNormal": lambda s, **k: pm.LogitNormal("y", 0, s, **k),
    "Kumaraswamy": lambda s, **k: pm.Kumaraswamy("y", s, 2, **k),
    "TruncatedGamma": lambda s, **k: pm.Truncated(
        "y", pm.Gamma.dist(s, 1), lower=0.5, upper=4, **k
    ),
    "CensoredAbove": lambda s, **k: pm.Censored(
        "y", pm.Exponential.dist(s), lower=None, upper=1, **k
    ),
    "HurdleGamma": lambda s, **k: pm.HurdleGamma("y", 0.7, alpha=s, beta=1, **k),
    "Geometric": lambda s, **k: pm.Geometric("y", 1 / (1 + s), **k),
    "BetaBinomial": lambda s, **k: pm.BetaBinomial("y", n=8, alpha=s, beta=2, **k),
    "Categorical": lambda s, **k: pm.Categorical("y", logit_p=s * WEIGHTS, **k),
    "ZeroInflatedNB": lambda s, **k: pm.ZeroInflatedNegativeBinomial("y", 0.7, mu=3, alpha=s, **k),
    "Mixture": lambda s, **k: pm.Mixture(
        "y", [0.4, 0.6], [pm.Normal.dist(-s), pm.Laplace.dist(s, 1)], **k
    ),
    "Dirichlet": lambda s, **k: pm.Dirichlet("y", 4 * s * WEIGHTS, **k),
    "Multinomial": lambda s, **k: pm.Multinomial("y", 9, pt.special.softmax(s * WEIGHTS), **k),
    "DirichletMultinomial": lambda s, **k: pm.DirichletMultinomial("y", 9, s * WEIGHTS, **k),
    "MvNormal": lambda s, **k: pm.MvNormal("y", [0, 1], cov=covariance(s), **k),
    "MvStudentT": lambda s, **k: pm.MvStudentT("y", nu=5, mu=[0, 1], scale=covariance(s), **k),
    "ZeroSumNormal": lambda s, **k: pm.ZeroSumNormal("y", s, **{"shape": (3,)} | k),
    "RandomWalk": lambda s, **k: pm.GaussianRandomWalk(
        "y", sigma=s, init_dist=pm.Normal.dist(), steps=3, **k
    ),
}


def reference_draws(name, count):
    with pm.Model():
        rv = DISTRIBUTIONS[name](pt.constant(1.5, dtype=float))
    many = change_dist_size(rv, (count,))
    return rv, pm.draw(many, random_seed=1, mode="FAST_COMPILE")


def assert_same_law(ours, theirs):
    columns = [np.reshape(each, (len(each), -1)).T for each in (ours, theirs)]
    for a, b in zip(*columns, strict=True):
        assert stats.ks_2samp(a, b, method="asymp").pvalue > 1e-4


@pytest.mark.parametrize("name", DISTRIBUTIONS)
@pytest.mark.slow
def test_as_a_likelihood(rng, name):
    rv, draws = reference_draws(name, 1000)
    with pm.Model() as model:
        shape = {"shape": draws[:3].shape} if name == "ZeroSumNormal" else {}
        DISTRIBUTIONS[name](pm.LogNormal("s", 0.4, 0.1), observed=draws[:3], **shape)
    source = monitor_of(model)._run.source
    point = np.log([[1.5]])
    [block] = source.graph.blocks([source.read(draws[:7], 0, None)])
    exact = pm.logp(change_dist_size(rv, (7,)), draws[:7]).sum().eval(mode="FAST_COMPILE")
    assert block.log_likelihood(point)[0] == pytest.approx(exact, rel=1e-6)
    replicates = block.simulate(point.repeat(150, axis=0), rng)["y"]
    assert_same_law(replicates.reshape(-1, *draws.shape[1:]), draws)


@pytest.mark.parametrize(
    "name", [n for n in DISTRIBUTIONS if n not in ("CensoredAbove", "HurdleGamma")]
)
def test_as_a_prior_that_the_data_do_not_inform(name):
    with pm.Model() as model:
        DISTRIBUTIONS[name](pt.constant(1.5, dtype=float))
        pm.Normal("x", pm.Normal("mu"), 1, observed=[0.0])
    monitor = monitor_of(model, alpha=0).run([np.full(30, 0.5) + np.linspace(-1, 1, 30)])
    assert_same_law(flat(monitor.posterior["y"])[::3], reference_draws(name, 1000)[1])
    changed = monitor_of(model, alpha=1, draws=200).run([0.0, 1.0])
    assert np.isfinite(flat(changed.posterior["y"])).all() and len(changed.priors) == 2
