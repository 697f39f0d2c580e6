"""Tables of values, branches left out and our own generators, against the plain way."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

from pymc_klcp.evaluation.kernels.common import KERNELS
from pymc_klcp.evaluation.lowering.loops import Randomness
from pymc_klcp.evaluation.lowering.program import Program
from pymc_klcp.evaluation.tables import scored_by_table

from ..helpers import monitor_of

GENERIC = {
    "zero-inflated": (lambda m, s: pm.ZeroInflatedPoisson.dist(0.7, pt.exp(m)), 1e-9),
    "gumbel": (lambda m, s: pm.Gumbel.dist(m, s), 0.1),
    "laplace": (lambda m, s: pm.Laplace.dist(m, s), 0.1),
    "hurdle": (lambda m, s: pm.HurdleLogNormal.dist(0.7, m, s), 0.1),
    "mixture": (lambda m, s: pm.NormalMixture.dist([0.3, 0.7], pt.stack([m, m + 9], -1), s), 0.1),
}


@pytest.mark.parametrize("name", GENERIC)
def test_many_replicates_score_as_they_do_one_by_one(rng, name):
    build, tolerance = GENERIC[name]
    with pm.Model() as model:
        mean, scale = pm.Normal("slope") * pm.Data("x", [0.0, 1.0]), pm.LogNormal("scale")
        model.register_rv(build(mean, scale), "y", observed=np.ones(2))
    source = monitor_of(model)._run.source
    data = {"x": rng.normal(size=30), "y": np.where(np.arange(30) == 4, np.nan, 1)}
    [block] = source.graph.blocks([source.read(data, 0, None)])
    points = rng.normal([0.5, 0], 0.1, (200, 2))
    replicates = block.simulate(points[:100], rng)
    exact = block.score_generically(points, replicates)
    errors = block.scorer(points)(replicates) - exact
    assert errors.std(axis=1).mean() <= tolerance * (exact - exact.mean(axis=0)).std(axis=1).mean()
    assert np.abs(errors.mean(axis=1)).mean() <= tolerance * exact.mean(axis=1).std()


@pytest.mark.parametrize("is_count", [True, False])
def test_a_table_is_exact_for_counts_and_for_cubics(rng, is_count):
    values = rng.poisson(3, (200, 6)) if is_count else rng.normal(size=(200, 6))
    centres = rng.normal(size=5)

    def terms(nodes):
        return (np.cos if is_count else lambda x: x**3)(nodes[..., None] - centres)

    total, is_exact = scored_by_table(values, 5, terms)
    assert is_exact == is_count and total == pytest.approx(terms(values).sum(axis=1))


@pytest.mark.parametrize("signs", [[1, 1, 1], [-1, -1, -1], [1, -1, 1]])
@pytest.mark.parametrize("size", [0.5, 2.0])
def test_a_switch_is_right_whichever_branches_are_taken(rng, signs, size):
    x, v = pt.vector("x"), pt.vector("v")
    shared = pt.exp(x * v)
    inner = pt.switch(abs(x) > 1, shared, pt.sin(v))
    outputs = [
        pt.switch(x > 0, inner, shared + 1),
        pt.switch(x.sum() > 0, v, 2.0),
        pt.switch(x > 0, 1.0, v),
    ]
    given = {"x": size * np.array(signs), "v": rng.normal(size=(4, 3))}
    for result, output in zip(Program([x, v], outputs)(given), outputs, strict=True):
        plain = [output.eval({x: given["x"], v: row}, mode="FAST_COMPILE") for row in given["v"]]
        assert np.broadcast_to(result, (4, 3)) == pytest.approx(np.array(plain))


def drawn(variable, rng):
    return Program([], [variable])({}, Randomness(rng, (4000,)))[0]


def test_categories_come_with_their_probabilities(rng):
    p = np.array([[0.2, 0.0, 0.8], [0.5, 0.4, 0.1]])
    draws = drawn(pm.Categorical.dist(p), rng)
    assert (draws[..., None] == np.arange(3)).mean(axis=0) == pytest.approx(p, abs=0.03)


def test_truncated_values_follow_the_cut_distribution(rng):
    lower, law = np.array([0.5, 4.0]), stats.gamma(2)
    draws = drawn(pm.Truncated.dist(pm.Gamma.dist(2, 1), lower, 6), rng)
    uniform = (law.cdf(draws) - law.cdf(lower)) / (law.cdf(6) - law.cdf(lower))
    assert stats.kstest(uniform, "uniform").pvalue.min() > 0.001


@pytest.mark.parametrize("centre", [0.01, 5, 1e5])
@pytest.mark.parametrize("reach", [0, 0.2, 1.5, 4])
@pytest.mark.parametrize("replicates", [1, 30])
def test_the_negative_binomial_kernel_is_exact_for_any_spread_of_shapes(
    rng, centre, reach, replicates
):
    n = centre * np.exp(rng.uniform(-reach, reach, (300, 1)))
    mean = np.array([0.5, 30, 4000])
    values = rng.poisson(mean, (replicates, 3)).astype(float)
    scores = KERNELS["NegBinomialRV"](n, np.log(n / mean))(values)
    exact = stats.nbinom.logpmf(values[:, None], n, n / (n + mean)).sum(axis=2)
    np.testing.assert_allclose(scores, exact, rtol=0, atol=1e-6)
