"""A path that is read from a graph has PyMC's density, or is refused."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from hypothesis import event, given
from hypothesis import strategies as st

import pymc_klcp as klcp

from ..helpers import assert_moments, examples, monitor_of

TIMES = 8
EDITS = {
    "none": lambda x: x,
    "scaled": lambda x: 0.5 * x + 0.2,
    "first pinned": lambda x: pt.set_subtensor(x[0], 0.3),
    "first raised": lambda x: pt.inc_subtensor(x[0], 3),
    "two pinned": lambda x: pt.set_subtensor(x[:2], 0),
    "last pinned": lambda x: pt.set_subtensor(x[-1], 0),
    "first joined": lambda x: pt.concatenate([[1.0], x[1:]]),
    "last joined": lambda x: pt.concatenate([x[:-1], [1.0]]),
    "shifted": lambda x: pt.concatenate([[1.0], x[:-1]]),
    "reversed": lambda x: x[::-1],
    "centred": lambda x: x - x.mean(),
    "from its first": lambda x: x - x[0],
    "uneven": lambda x: x * np.linspace(0.5, 2, TIMES),
    "one dropped": lambda x: x * (np.arange(TIMES) != 2),
    "summed": lambda x: 0.3 * x.cumsum(),
}


def source(kind):
    first = {"init_dist": pm.Normal.dist(1, 2), "shape": TIMES}
    if kind == "walk":
        return pm.GaussianRandomWalk("z", 0.1, 0.5, **first)
    if kind == "steps":
        return pm.Normal("z", 0.1, 0.5, shape=TIMES)
    return pm.AR("z", [0.2, 0.6, -0.3], 0.5, constant=kind == "two lags", **first)


def exact_level(model):
    """PyMC's log density is quadratic here, so its values at some points give the posterior."""
    outputs = [model.logp(), model.replace_rvs_by_values([model["level"]])[0][-1]]
    function = model.compile_fn(outputs, inputs=model.value_vars, mode="FAST_COMPILE")

    def at(point):
        return np.array(function({"z": point[1:], "offset": point[0]}))

    units, origin = np.eye(TIMES + 1), at(np.zeros(TIMES + 1))
    singles = np.array([at(unit) - origin for unit in units])
    pairs = np.array([[at(first + second)[0] - origin[0] for first in units] for second in units])
    covariance = np.linalg.inv(singles[:, 0] + singles[:, :1] - pairs)
    mean = covariance @ (singles[:, 0] + np.diag(np.linalg.inv(covariance)) / 2)
    return origin[1] + singles[:, 1] @ mean, np.sqrt(singles[:, 1] @ covariance @ singles[:, 1])


@examples(12)
@given(
    st.sampled_from(["steps", "steps", "walk", "two lags", "three lags"]),
    st.sampled_from(list(EDITS)),
    st.booleans(),
    st.sampled_from(["none", "none", *EDITS]),
)
@pytest.mark.slow
def test_a_path_has_pymcs_posterior_or_is_refused(kind, before, is_summed, after):
    y = np.random.default_rng(0).normal(np.linspace(0, 5, TIMES))
    with pm.Model() as model:
        path = EDITS[before](source(kind))
        path = EDITS[after](path.cumsum() if is_summed or kind == "steps" else path)
        pm.Normal("y", pm.Deterministic("level", pm.Normal("offset") + path), 1, observed=y)
    try:
        monitor = monitor_of(model, alpha=0).fit(y)
    except klcp.ModelError:
        assert not {before, after} <= {"none", "scaled"}
        return event("refused")
    level = monitor.to_inference_data(period=TIMES - 1).posterior["level"]
    assert_moments(level if level.ndim == 2 else level[..., -1], *exact_level(model))
