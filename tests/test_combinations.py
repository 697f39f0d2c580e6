"""Every engine with every option: the pair works and the option tells, or it is refused at once."""

import functools

import numpy as np
import pymc as pm
import pytest

import pymc_klcp as klcp
from pymc_klcp import families
from pymc_klcp.transfer import Prior

from .helpers import as_function, monitor_of, normal_family, normal_model, shared

pytestmark = pytest.mark.filterwarnings("ignore::pymc_klcp.MonitorWarning")
BASELINE, QUIET, CHANGED = 48, 5, 5


@shared
def counts():
    with pm.Model() as model:
        pm.Poisson("y", pm.math.exp(pm.Normal("mu", 3, 2)), observed=[5])
    return model


@shared
def density_only():
    def logp(y, mu):
        return -((y - mu) ** 2) / 2

    with pm.Model() as model:
        pm.CustomDist("y", pm.Normal("mu", 0, 20), logp=logp, observed=[0.0])
    return model


@shared
def walk():
    with pm.Model() as model:
        path = pm.GaussianRandomWalk("mu", 0, 0.1, init_dist=pm.Normal.dist(0, 20), shape=BASELINE)
        pm.Normal("y", path, pm.HalfNormal("sigma", 2), observed=series(False)[:BASELINE])
    return model


AS_WRITTEN = {"drift": None}
# The model, the name of its level, and what selects the engine.
ENGINES = {
    "draws": (normal_model, "mu", AS_WRITTEN),
    "draws of counts": (counts, "mu", AS_WRITTEN),
    "draws with no simulator": (density_only, "mu", AS_WRITTEN),
    "a function": (lambda: as_function, "mu", AS_WRITTEN),
    "an exact null": (normal_family, "mu", AS_WRITTEN),
    "listed outcomes": (lambda: families.GammaPoisson(2, 0.2), "rate", AS_WRITTEN),
    "a regression": (families.LinearTrend, "level", AS_WRITTEN),
    "filters": (normal_model, "mu", {"drift": "always"}),
    "filters of counts": (lambda: families.GammaPoisson(2, 0.2), "rate", {"drift": "always"}),
    "filters with no simulator": (density_only, "mu", {"drift": "always"}),
    "a latent path": (walk, "mu", AS_WRITTEN),
    "a handover": (normal_family, "mu", {}),
    "no model": (families.TrendAndSeason, "level", {}),
}
COUNTS = ("draws of counts", "listed outcomes", "filters of counts")


def series(is_count):
    rng, means = np.random.default_rng(0), np.repeat([0, 1], [BASELINE + QUIET, CHANGED])
    # No model here has these pulses, so there is something for a null to learn.
    means = 8 + 25 * means + 5 * np.isin(np.arange(len(means)), np.r_[14:18, 26:30])
    return rng.poisson(means**2) if is_count else rng.normal(means, 0.3)


def own_transfer(model, level):
    if isinstance(model, families.ConjugateFamily):
        return lambda posterior: model
    return lambda posterior: {level: Prior("Normal", mu=0, sigma=50)}


OPTIONS = {
    "alpha=0": lambda *_: {"alpha": 0},
    "lookback": lambda *_: {"lookback": 1},
    "both tails": lambda *_: {"tail": "both"},
    "the paper's": lambda *_: dict(klcp.PAPER),
    "the model's null": lambda *_: {"null": "model"},
    "named drift": lambda _, level: {"drift": [level]},
    "given drift": lambda _, level: {"drift": {level: 0.05}},
    "rope": lambda _, level: {"rope": {level: 1e4}},
    "confirm": lambda *_: {"confirm": 2},
    "restart": lambda *_: {"transfer": klcp.Restart()},
    "forget all": lambda *_: {"transfer": klcp.MomentMatch()},
    "forget one": lambda _, level: {"transfer": klcp.MomentMatch(var_names=[level])},
    "groups": lambda _, level: {"transfer": klcp.MomentMatch(groups={"it": [level]})},
    "spread": lambda *_: {"transfer": klcp.MomentMatch(spread=300, groups="auto", fallback=False)},
    "own transfer": lambda *given: {"transfer": own_transfer(*given)},
    "laplace": lambda *_: {"sampler": "laplace"},
    "draws": lambda *_: {"draws": 240},
    "null_draws": lambda *_: {"null_draws": 3000},
    "history": lambda *_: {"history": 2},
}


def followed(engine, **options):
    build, _, own = ENGINES[engine]
    options = {"alpha": 0.03, "lookback": 4, "draws": 200} | own | options
    try:
        monitor = monitor_of(build(), **options)
    except (ValueError, klcp.ModelError):
        return None
    return monitor


def ran(monitor, engine):
    y = series(engine in COUNTS)
    y = list(y[:, None]) if engine == "a function" else y
    return monitor.fit(y[:BASELINE]).run(y[BASELINE:])


def shown(monitor):
    steps = monitor.steps[BASELINE:]
    sizes = monitor.posterior.sizes["draw"], len(monitor.to_inference_data().monitoring["period"])
    try:
        monitor.to_inference_data(period=BASELINE)
    except ValueError:
        sizes = None
    return repr((steps, monitor.priors, sizes, monitor.summary()["mean"].tolist()))


@functools.cache
def plain(engine, *left_out):
    return shown(ran(followed(engine, **dict.fromkeys(left_out)), engine))


@pytest.mark.slow
@pytest.mark.parametrize("option", OPTIONS)
@pytest.mark.parametrize("engine", ENGINES)
def test_a_pair_works_or_is_refused_when_the_monitor_is_built(engine, option):
    build, level, _ = ENGINES[engine]
    options = OPTIONS[option](build(), level)
    if (monitor := followed(engine, **options)) is None:
        return
    steps = ran(monitor, engine).steps[BASELINE:]
    assert all(0 < step.p_value <= 1 for step in steps[:QUIET])
    is_deaf = options.get("alpha") == 0 or "rope" in options
    assert any(step.changed for step in steps[QUIET:]) != is_deaf
    assert np.isfinite(monitor.posterior[level]).all()
    is_ignored = shown(monitor) == plain(engine, *options.keys() & {"drift"})
    assert not is_ignored


@pytest.mark.parametrize("engine", ["draws", "filters", "a latent path"])
def test_a_sampler_of_ones_own_is_used(engine):
    class Used(Exception):
        pass

    def sampler(model, random_seed):
        raise Used

    with pytest.raises(Used):
        ran(followed(engine, sampler=sampler), engine)


@pytest.mark.slow
@pytest.mark.parametrize("engine", ENGINES)
def test_a_spread_tells_where_all_is_forgotten(engine):
    maps = [klcp.MomentMatch(spread=spread, fallback=False) for spread in (2, 5)]
    narrow, wide = (followed(engine, transfer=each) for each in maps)
    assert narrow is wide is None or shown(ran(narrow, engine)) != shown(ran(wide, engine))


@pytest.mark.parametrize("engine", COUNTS)
def test_ties_are_split_at_random_on_request(engine):
    assert shown(ran(followed(engine, ties="random", null="model"), engine)) != shown(
        ran(followed(engine, null="model"), engine)
    )
