"""The batched NumPy programs against PyTensor itself, and the kernels against the programs."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_klcp as klcp
from pymc_klcp.evaluation.lowering.loops import Randomness
from pymc_klcp.evaluation.lowering.program import Program

from ..helpers import monitor_of

EXPRESSIONS = {
    "arithmetic": lambda m, v, i: (
        pt.switch(m > 0, m**2, pt.exp(m)) + pt.sigmoid(v) * pt.softplus(m) / 3
    ),
    "special": lambda m, v, i: (
        pt.gammaln(abs(v)) + pt.erf(m) + pt.log1mexp(-abs(m)) + pt.clip(m, -1, v**2)
    ),
    "booleans": lambda m, v, i: ((m > 0) + (v > 0)) * m + (m > 0).sum(axis=0),
    "products": lambda m, v, i: (m @ v) @ m.T + pt.dot(v, m) + pt.outer(v, v).sum(0) + v @ v,
    "reductions": lambda m, v, i: (
        m.max(axis=0) + m.prod(axis=1) + pt.cumsum(m, axis=1).mean() + pt.logsumexp(m, axis=0)
    ),
    "shapes": lambda m, v, i: pt.concatenate(
        [m.T.ravel(), pt.tile(v, 2), pt.stack([v[0], 1.0]), pt.ones(v.shape)]
    ),
    "rows": lambda m, v, i: m[i] * v[i][:, None],
    "columns": lambda m, v, i: m[:, i] + m[1:, ::-1].sum(),
    "pairs": lambda m, v, i: m[i, i[::-1]] + v[i[0]] + m[i[1], 1],
    "whole powers": lambda m, v, i: m[(i % 2) ** 2] * v[2 ** (i % 2)][:, None],
    "writes": lambda m, v, i: pt.inc_subtensor(m[i], v) + pt.set_subtensor(m[0, 1:], v[:2]),
    "softmax": lambda m, v, i: (
        pt.special.softmax(m, axis=1) * v + pt.special.log_softmax(m, axis=0)
    ),
    "matrices": lambda m, v, i: (
        pt.linalg.solve_triangular(pt.linalg.cholesky(m @ m.T + pt.diag(v**2)), v, lower=True)
        * pt.linalg.det(m)
    ),
    "no rule": lambda m, v, i: pt.sort(v) * pt.argmax(m),
}


@pytest.mark.parametrize("name", EXPRESSIONS)
@pytest.mark.parametrize("batched_index", [False, True])
def test_values_and_gradients_match_pytensor_over_crossed_batches(rng, name, batched_index):
    inputs = [pt.matrix("m"), pt.vector("v"), pt.lvector("i")]
    value = EXPRESSIONS[name](*inputs)
    outputs = [value, *pytensor.grad(pt.sqr(value).sum(), inputs[:2], disconnected_inputs="ignore")]
    plain = pytensor.function(inputs, outputs, mode="FAST_COMPILE", on_unused_input="ignore")
    m, v, i = rng.normal(size=(4, 1, 3, 3)), rng.normal(size=(2, 3)), rng.integers(0, 3, (2, 5))
    results = Program(inputs, outputs)({"m": m, "v": v, "i": i if batched_index else i[0]})
    for a, b in np.ndindex(4, 2):
        for result, expected in zip(
            results, plain(m[a, 0], v[b], i[b * batched_index]), strict=True
        ):
            np.testing.assert_allclose(
                np.broadcast_to(result, (4, 2, *expected.shape))[a, b],
                expected,
                rtol=1e-6,
                atol=1e-9,
            )


def test_a_variable_with_no_batched_parent_is_drawn_afresh_for_each_replicate(rng):
    [draws] = Program([], [pm.Normal.dist(0, 1, shape=2)])({}, Randomness(rng, (2000,)))
    assert stats.kstest(draws[:, 0], "norm").pvalue > 0.001


def test_a_constant_that_pytensor_locks_later_can_still_be_broadcast():
    constant = pt.constant(np.int64(200))
    program = Program([], [constant[None]])
    constant.data.setflags(write=False)
    assert np.broadcast_arrays(*program({}), np.zeros(3))[0].tolist() == [200] * 3


LIKELIHOODS = {
    "normal": lambda m, s: pm.Normal.dist(1e6 + m, s),
    "normal by row": lambda m, s: pm.Normal.dist(s, pt.exp(m)),
    "normal alike": lambda m, s: pm.Normal.dist(s, s),
    "lognormal": lambda m, s: pm.LogNormal.dist(m, s),
    "student": lambda m, s: pm.StudentT.dist(nu=3 + s, mu=m, sigma=s),
    "student overflowing": lambda m, s: pm.StudentT.dist(nu=3, mu=m, sigma=1e-12 * s),
    "bernoulli": lambda m, s: pm.Bernoulli.dist(logit_p=30 * m),
    "binomial": lambda m, s: pm.Binomial.dist(9, s / (1 + s)),
    "poisson": lambda m, s: pm.Poisson.dist(pt.exp(m)),
    "negative binomial": lambda m, s: pm.NegativeBinomial.dist(mu=pt.exp(m), alpha=s),
    "exponential": lambda m, s: pm.Exponential.dist(pt.exp(m)),
    "gamma": lambda m, s: pm.Gamma.dist(1 + s, pt.exp(m)),
}


@pytest.mark.parametrize("name", [*LIKELIHOODS, "network", "vectors", "vectors alike"])
def test_each_kernel_matches_the_generic_graph(rng, name):
    with pm.Model() as model:
        if name == "network":
            klcp.RenewalNetwork(
                "y", pm.Normal("beta", -1, shape=(3, 3)), observed=np.zeros((40, 3))
            )
            data = {"y": rng.binomial(1, 0.2, (2, 40, 3)).astype(float)}
        elif name.startswith("vectors"):
            root = pm.LKJCholeskyCov("root", n=3, eta=2, sd_dist=pm.Exponential.dist(1))[0]
            x = pm.Data("x", [0.0, 1.0])[:, None] if name == "vectors" else 1
            pm.MvNormal(
                "y", 1e4 + x * pm.Normal("mu", shape=3), chol=root, observed=np.ones((2, 3))
            )
            data = {"x": rng.normal(size=20), "y": rng.normal(1e4, 1, (20, 3))}
            data["y"][3] = np.nan
        else:
            mean, scale = pm.Normal("slope") * pm.Data("x", [0.0, 1.0]), pm.LogNormal("scale")
            rv = pm.distributions.shape_utils.change_dist_size(LIKELIHOODS[name](mean, scale), (2,))
            model.register_rv(rv, "y", observed=np.ones(2))
            data = {"x": rng.normal(size=60), "y": np.where(rng.uniform(size=60) < 0.1, np.nan, 1)}
    source = monitor_of(model)._run.source
    [block] = source.graph.blocks([source.read(data, 0, None)])
    points = rng.normal(0, 0.5, (7, source.graph.space.size))
    replicates = block.simulate(points[:4], rng)
    assert block._kernels(points) is not None
    np.testing.assert_allclose(
        block.log_likelihood(points), block.score_generically(points, block.observed)[0], rtol=1e-6
    )
    np.testing.assert_allclose(
        block.scorer(points)(replicates), block.score_generically(points, replicates), rtol=1e-6
    )


@pytest.mark.parametrize("family", ["truncated", "censored"])
def test_an_infinite_bound_leaves_the_gradient_whole(family):
    y = np.array([0.5, 2.0, 1.2])
    with pm.Model() as model:
        mu, sigma = pm.Normal("mu") * pm.Data("x", y / 2), pm.HalfNormal("sigma")
        if family == "truncated":
            pm.TruncatedNormal("y", mu, sigma, lower=0, observed=y)
        else:
            upper = pm.Data("upper", [np.inf, 2, np.inf])
            pm.Censored("y", pm.Normal.dist(mu, sigma), None, upper, observed=y)
    source = monitor_of(model)._run.source
    [block] = source.graph.blocks([source.following(None, None)])
    point, steps = np.array([[0.3, 0.2]]), 1e-6 * np.eye(2)
    differences = block.log_likelihood(point + steps) - block.log_likelihood(point - steps)
    assert block.gradient(point)[1][0] == pytest.approx(differences / 2e-6, rel=1e-5)
