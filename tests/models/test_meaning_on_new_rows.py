"""However a model is given, new rows get PyMC's own density on the rebuilt model, or a refusal."""

import os

import bambi as bmb
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytensor.compile.builders import OpFromGraph
from scipy import stats

import pymc_klcp as klcp

from ..helpers import assert_recovers, flat, idata_of, monitor_of, reference_fit

AT_LENGTH = settings(
    max_examples=int(os.environ.get("PYMC_KLCP_EXAMPLES", 12)), deadline=None, derandomize=True
)


def _scanned(b, x, k):
    return pytensor.scan(lambda a: a * (k + 0.5), sequences=[b[1] * x], return_updates=False)


def _boxed(b, x, k):
    inner = pt.dvector()
    return OpFromGraph([inner], [inner + float(k)])(b[2] * x + pt.zeros(len(x)))


# Each is a term of the mean, from the coefficients, a covariate and a whole number of the period's.
TERMS = {
    "covariate": lambda b, x, k: b[0] * x,
    "number": lambda b, x, k: b[1] * (k + 0.5),
    "array index": lambda b, x, k: b[np.full(len(x), k)],
    "plain index": lambda b, x, k: b[k],
    "slice": lambda b, x, k: b[: k + 1].sum(),
    "power": lambda b, x, k: (b[0] * x) ** (k + 1),
    "roll": lambda b, x, k: pt.roll(b, k)[0] * x,
    "switch": lambda b, x, k: pt.switch(pt.as_tensor(x) > k - 1.0, b[0], b[1]),
    "branch": lambda b, x, k: b[0] if k else pt.exp(b[0]),
    "axis": lambda b, x, k: pt.outer(b, b**2).sum(axis=k % 2)[0],
    "transpose": lambda b, x, k: pt.outer(b, b**2).transpose([(0, 1), (1, 0)][k % 2])[0, 1],
    "weights": lambda b, x, k: b @ np.eye(3)[k],
    "scan": _scanned,
    "inner graph": _boxed,
}
ALWAYS = {"covariate", "number", "array index"}


@AT_LENGTH
@given(
    st.lists(st.sampled_from(list(TERMS)), min_size=1, max_size=2),
    st.lists(st.tuples(st.integers(0, 2), st.sampled_from([2, 4, 5])), min_size=4, max_size=6),
)
def test_a_function_means_what_it_builds_wherever_a_value_hides(terms, periods):
    def build(rows):
        with pm.Model() as model:
            b = pm.Normal("b", shape=3)
            mean = sum(TERMS[name](b, rows["x"], rows["k"]) for name in terms)
            pm.Normal("y", mean, 1, observed=rows["y"])
        return model

    rng, source, period = np.random.default_rng(0), monitor_of(build)._run.source, None
    point = np.array([0.3, -0.7, 1.1])
    for k, count in periods:
        rows = {"x": rng.normal(size=count), "y": rng.normal(size=count), "k": k}
        try:
            period = source.read(rows, None, period)
        except (klcp.ModelError, klcp.DataError):
            assert not ALWAYS.issuperset(terms)
            continue
        model = build(rows)
        logp = model.compile_logp(model.observed_RVs, mode="FAST_COMPILE")({"b": point})
        [block] = source.engine.graph.blocks([period])
        assert block.log_likelihood(point[None])[0] == pytest.approx(logp)


# Each term's column for new rows, given the model's own.
FORMULAS = {
    "x": lambda own, new: new["x"],
    "np.exp(x)": lambda own, new: np.exp(new["x"]),
    "center(x)": lambda own, new: new["x"] - own["x"].mean(),
    "binary(g)": lambda own, new: 1.0 * (new["g"] == "a"),
    "I(x * np.max(x))": lambda own, new: new["x"] * own["x"].max(),
    "I(x - np.min(x))": lambda own, new: new["x"] - own["x"].min(),
    "I(x - np.mean(x))": lambda own, new: new["x"] - own["x"].mean(),
    "I(x > np.median(x))": lambda own, new: 1.0 * (new["x"] > own["x"].median()),
    "I(x * np.std(x))": lambda own, new: new["x"] * np.std(own["x"]),
    "np.cumsum(x)": lambda own, new: own["x"].sum() + new["x"].cumsum(),
}


@AT_LENGTH
@given(
    st.sampled_from(list(FORMULAS)),
    st.integers(0, 10**6),
    st.lists(st.integers(1, 6), min_size=3, max_size=5),
)
def test_a_formula_codes_new_rows_as_it_did_its_own(term, seed, counts):
    rng = np.random.default_rng(seed)

    def table(count):
        x, y = rng.normal(size=(2, count))
        return pd.DataFrame({"x": x, "y": y, "g": rng.choice(["a", "b"], count)})

    own, period = table(30), None
    try:
        source = monitor_of(bmb.Model(f"y ~ 0 + {term}", own))._run.source
        for new in map(table, counts):
            period = source.read(new, None, period)
            [design] = [v for name, v in period.data.items() if name != "y"]
            assert design.reshape(len(new), -1)[:, -1] == pytest.approx(
                FORMULAS[term](own, new).to_numpy()
            )
    except klcp.ModelError as error:
        assert term not in list(FORMULAS)[:4] and "other rows" in str(error)


def _lkj():
    packed = pm.LKJCholeskyCov(
        "a", n=3, eta=2, sd_dist=pm.Exponential.dist(1, shape=3), compute_corr=False
    )
    return pt.sqrt((packed[3:] ** 2).sum()), stats.expon()


PRIORS = {
    "lkj": _lkj,
    "simplex": lambda: (pm.Dirichlet("a", [0.5, 1, 2])[0], stats.beta(0.5, 3)),
    "ordered": lambda: (
        pm.Normal("a", shape=2, transform=pm.distributions.transforms.ordered, initval=[0, 1])[1],
        stats.skewnorm(1),
    ),
    "zero sum": lambda: (pm.ZeroSumNormal("a", shape=4)[3], stats.norm(0, 0.75**0.5)),
    "truncated": lambda: (pm.Truncated("a", pm.Cauchy.dist(0, 1), lower=0), stats.halfcauchy()),
    "funnel": lambda: (pm.Normal("a", 0, pm.InverseGamma("v", 1.5, 1.5) ** 0.5), stats.t(3)),
}


@pytest.mark.parametrize("name", PRIORS)
def test_data_that_say_nothing_leave_each_prior_as_it_is(name):
    with pm.Model() as model:
        value, law = PRIORS[name]()
        pm.Normal("y", 1e-9 * pm.Deterministic("value", value), 1, observed=[0.0])
    draws = flat(monitor_of(model, alpha=0, draws=2000).run([0.0, 0.1]).posterior["value"])
    shares = [(draws < law.ppf(share)).mean() for share in (0.1, 0.5, 0.9)]
    assert shares == pytest.approx([0.1, 0.5, 0.9], abs=0.04)


def _shops():
    with pm.Model(coords={"shop": ["south", "north"], "part": [1, 2, 3]}) as model:
        level = pm.Normal("level", 0, 20, dims=("shop", "part"))
        pm.Normal("y", level.sum(axis=1)[pm.Data("k", [0, 1])], 1, observed=[0.0, 9.0])
    return model


def test_draws_are_read_by_their_coords_from_a_fit_or_its_group():
    idata = monitor_of(_shops()).fit().to_inference_data(period=0)
    draws, new = monitor_of(_shops()).fit().posterior, {"k": [0, 1], "y": [0.0, 9.0]}
    turned = draws.sortby("shop").transpose("part", "draw", "shop", "chain")
    given = [idata, idata.posterior, turned, idata_of(level=draws["level"].to_numpy())]
    assert len({klcp.kl_test(each, _shops(), new, random_seed=1).kl for each in given}) == 1
    with pytest.raises(klcp.ModelError, match=r"labelled.*'east'"):
        klcp.kl_test(draws.assign_coords(shop=["east", "west"]), _shops(), new)


@pytest.mark.slow
def test_a_right_fit_of_an_autoregression_is_accepted(rng):
    y = rng.normal(size=60)
    with pm.Model() as model:
        pm.AR("y", pm.Normal("rho", shape=2), 1, init_dist=pm.Normal.dist(), observed=y)
    monitor = monitor_of(model, null="model").fit(
        pd.Series(y, name="y"), idata=reference_fit(model)
    )
    assert_recovers(monitor.posterior["rho"], [0, 0])


def test_limits_hold_for_families_and_for_predictions():
    with pytest.raises(ValueError, match="50,002 parameters"):
        klcp.families.Autoregression(50_000)
    with pytest.raises(ValueError, match="limit is 2,000"):
        monitor_of(klcp.families.NormalInverseWishart(0, 1, 80, np.eye(70)))
    with pytest.raises(klcp.DataError, match="fewer rows"):
        monitor_of(klcp.families.BetaBinomial()).predict({"n": np.ones(2_000_000)})
