"""Each kind of Bambi term, against Bambi's own graph on rows that the monitor meets as new."""

import copy
import warnings

import bambi as bmb
import numpy as np
import pandas as pd
import pytest

import pymc_klcp as klcp

from ..helpers import monitor_of

_RNG = np.random.default_rng(0)
TABLE = pd.DataFrame(
    {
        "x": _RNG.uniform(0, 3, 30),
        "y": _RNG.gamma(3, 1, 30),
        "count": _RNG.poisson(2, 30),
        "choice": _RNG.choice(["bus", "car", "foot"], 30),
        "shop": _RNG.choice(list("abc"), 30),
        "status": _RNG.choice(["none", "right", "left"], 30),
        "size": _RNG.uniform(1, 2, 30),
    }
).assign(floor=lambda t: t["y"] / 2, rank=lambda t: pd.Categorical(t["choice"], ordered=True))
# Bambi's own priors for a truncated response are not finite.
PRIORS = dict.fromkeys(["Intercept", "common"], bmb.Prior("Normal", mu=0, sigma=3)) | {"sigma": 1}
FORMULAS = [
    ("choice ~ x", "categorical"),
    ("choice ~ 1", "categorical"),
    ("choice ~ x + (1 | shop)", "categorical"),
    ("rank ~ x", "cumulative"),
    (bmb.Formula("count ~ x", "psi ~ size"), "hurdle_poisson"),
    ("y ~ x", "hurdle_gamma"),
    ("censored(y, status) ~ x", "gaussian"),
    ("truncated(y, floor) ~ x", "gaussian"),
    ("truncated(y, lb=0) ~ x", "gaussian"),
    ("weighted(y, size) ~ x", "gaussian"),
    ("count ~ x + offset(np.log(size))", "poisson"),
    ("y ~ 0 + hsgp(x, m=6, c=2)", "gaussian"),
    ("y ~ x + (x | shop) + (0 + size | choice)", "gaussian"),
    (bmb.Formula("y ~ bs(x, df=4) + offset(size)", "sigma ~ x + offset(size)"), "gaussian"),
]


def bambi_can_build(model):
    """Where it cannot, all that is left to test is that the user is told so."""
    try:
        copy.copy(model).build()
    except TypeError as error:
        with pytest.raises(klcp.ModelError, match=r"Bambi \S+ cannot build .* on PyMC"):
            monitor_of(model)
        warnings.warn(f"Bambi cannot build {model.formula.main!r} here: {error}", stacklevel=2)
        return False
    return True


def test_a_failure_of_bambis_own_build_is_put_down_to_bambi(monkeypatch):
    def build(self):
        raise TypeError("no such argument")

    monkeypatch.setattr(bmb.Model, "build", build)
    with pytest.raises(klcp.ModelError, match=r"Bambi \S+ cannot build 'y ~ x'.*no such argument"):
        monitor_of(bmb.Model("y ~ x", TABLE))


@pytest.mark.parametrize(("formula", "family"), FORMULAS, ids=lambda each: str(each)[:40])
def test_new_rows_have_the_density_that_bambi_gives_them(formula, family, rng):
    model = bmb.Model(
        formula, TABLE, family=family, priors=PRIORS if "trunc" in str(formula) else None
    )
    if not bambi_can_build(model):
        return
    source = monitor_of(model)._run.source
    model.build()
    graph, own = source.graph, model.backend.model
    point = graph.space.start + rng.normal(0, 0.2, graph.space.size)
    values = {
        own.rvs_to_values[own[name]].name: point[p.columns].reshape(p.unconstrained.type.shape)
        for name, p in graph.space.parameters.items()
    }
    density = own.logp(own.observed_RVs, sum=False)[0]
    exact = own.compile_fn(
        density, inputs=own.value_vars, mode="FAST_COMPILE", on_unused_input="ignore"
    )
    for rows in ([17, 3, 28, 9], [5]):
        [block] = graph.blocks([source.read(TABLE.iloc[rows], 0, None)])
        assert block.log_likelihood(point[None]) == pytest.approx(exact(values)[rows].sum(), 1e-6)


def test_factors_that_coincide_in_the_models_own_data_stay_apart():
    table = TABLE.assign(manager=TABLE["shop"].str.upper())
    source = monitor_of(bmb.Model("y ~ (1 | shop) + (1 | manager)", table))._run.source
    data = source.read(table[:1].assign(shop="a", manager="C"), 0, None).data
    assert sorted(v.item() for v in data.values() if v.dtype.kind == "i") == [0, 2]


def test_new_data_are_not_cast_down(rng):
    table = pd.DataFrame({"x": np.arange(0, 120, 4).astype(np.int8)})
    table["y"] = rng.normal(0.1 * table["x"], 0.1)
    monitor = monitor_of(bmb.Model("y ~ x", table)).fit()
    assert monitor.predict({"x": [200]})["y"].mean() == pytest.approx(20, abs=0.5)


def test_a_bound_that_bambi_folded_may_not_move():
    table = TABLE.assign(floor=0.0)
    monitor = monitor_of(bmb.Model("truncated(y, floor) ~ 1", table, priors=PRIORS))
    with pytest.raises(klcp.DataError, match="lower bound was 0 throughout"):
        monitor.update(TABLE)
