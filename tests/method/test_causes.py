"""The default transfer: it forgets what moved, keeps the rest, and knows a regime that is back."""

import copy
import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_klcp as klcp

from ..helpers import (
    as_rate,
    assert_moments,
    assert_recovers,
    flat,
    monitor_of,
    normal_family,
    normal_model,
    regression_model,
    shared,
    starts,
)

TERMS = [f"{wave}{k}" for wave in ("sin", "cos") for k in range(1, 5)]
SHOPS = [f"shop {letter}" for letter in "abcdefghijklmnopqrst"]
QUIET = {"alpha": 3e-4}


@shared
def seasonal_model():
    with pm.Model(coords={"term": TERMS}) as model:
        waves = pm.Data("X", np.zeros((1, 8)), dims=("row", "term"))
        mean = pm.Normal("level", 0, 10) + waves @ pm.Normal("coef", 0, 3, dims="term")
        pm.Normal("y", mean, pm.HalfNormal("sigma", 2), observed=[0.0], dims="row")
    return model


def seasonal_family():
    return klcp.families.LinearRegression(pd.Series(0.0, [*TERMS, "one"]), 0.02, 2, 2)


def seasonal_table(rng, length):
    angles = np.outer(np.arange(length), np.arange(1, 5)) * 2 * np.pi / 52
    table = pd.DataFrame(np.hstack([np.sin(angles), np.cos(angles)]), columns=TERMS)
    return table.assign(y=20 + table @ rng.normal(0, 1, 8) + rng.normal(size=length), one=1.0)


def spread(monitor, name):
    return flat(monitor.posterior[name]).std(axis=0)


@pytest.mark.parametrize(
    ("model", "level"), [(seasonal_model, "level"), (seasonal_family, "coef[one]")]
)
# At a peak of the cosines; of the first sine; and where 16 even steps would keep time with a wave.
@pytest.mark.parametrize("first", [104, 117, 200])
@as_rate(3, 0.9)
def test_an_outage_keeps_the_season_and_its_end_is_a_return(rng, model, level, first):
    table = seasonal_table(rng, first + 12)
    table.loc[first : first + 5, "y"] -= 8
    monitor = monitor_of(model(), null="model", **QUIET).fit(table[:first])
    before = spread(monitor, "coef")[:8]
    for at in range(first, first + 6):
        monitor.run(table[at : at + 1])
        assert (spread(monitor, "coef")[:8] < 1.3 * before).all()
    monitor.run(table[first + 6 :])
    assert [(p.start, p.groups, p.returns_to) for p in monitor.change_points] == [
        (first, (level,), None),
        (first + 6, (level,), 0),
    ]
    without = monitor_of(seasonal_family(), alpha=0, draws=4000)
    exact = flat(without.run(table.drop(range(first, first + 6))).posterior["coef"])[:, :8]
    assert_moments(monitor.posterior["coef"][..., :8], exact.mean(axis=0), exact.std(axis=0))
    assert "resumed" in monitor.priors[2]["sigma"]


@pytest.mark.parametrize("model", [seasonal_model, seasonal_family])
@pytest.mark.slow
def test_an_outage_of_zeros_ends_in_a_return(rng, model):
    table = seasonal_table(rng, 120)
    table.loc[108:113, "y"] = 0.0
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", klcp.MonitorWarning)  # of the stuck value
        monitor = monitor_of(model(), null="model", **QUIET).fit(table[:108]).run(table[108:])
    assert [(p.start, p.returns_to) for p in monitor.change_points] == [(108, None), (114, 0)]


@pytest.mark.parametrize("form", ["centred", "non-centred", "zero sum"])
@pytest.mark.slow
def test_one_shop_of_twenty_is_named_and_the_others_keep_their_precision(rng, form):
    with pm.Model(coords={"shop": SHOPS}) as model:
        mu, tau = pm.Normal("mu", 0, 10), pm.HalfNormal("tau", 5)
        if form == "centred":
            mean = pm.Normal("own", mu, tau, dims="shop")
        elif form == "non-centred":
            mean = mu + tau * pm.Normal("own", dims="shop")
        else:
            mean = mu + pm.ZeroSumNormal("own", tau, dims="shop")
        pm.Deterministic("mean", mean, dims="shop")
        pm.Normal("y", mean, pm.HalfNormal("sigma", 2), observed=np.zeros(20), dims="shop")
    truth = rng.normal(0, 3, 20)
    monitor = monitor_of(model, null="model", alpha=0.002).fit(rng.normal(truth, 1, (60, 20)))
    before, truth = spread(monitor, "mean"), truth + 8 * np.eye(20)[7]
    monitor.run(rng.normal(truth, 1, (4, 20)))
    [point] = monitor.change_points
    assert point.start == 60 and [name for name in point.groups if name != "mu"] == ["own[shop h]"]
    assert np.delete(spread(monitor, "mean") / before, 7).mean() < 1.5
    assert_recovers(monitor.posterior["mean"], truth)


def test_what_is_kept_is_the_exact_posterior_with_its_correlations(rng):
    """With known noise, a jump in one coefficient is a regression with one more column."""
    design = rng.normal(size=(400, 3)) @ np.array([[1, 0.9, 0], [0, 0.4, 0.5], [0, 0, 1.0]])
    later = np.arange(400) >= 360
    values = design @ [1, -1, 0.5] + 2 * later * design[:, 2] + rng.normal(size=400)
    periods = [
        {"X": x, "y": y} for x, y in zip(np.split(design, 10), np.split(values, 10), strict=True)
    ]
    monitor = monitor_of(regression_model(3, "known"), draws=2000, **QUIET).run(periods)
    assert [(p.start, p.groups) for p in monitor.change_points] == [(9, ("coef[x2]",))]
    longer = np.column_stack([design, later * design[:, 2]])
    covariance = np.linalg.inv(longer.T @ longer + np.eye(4) / 9)
    now = np.eye(4)[:3] + np.outer([0, 0, 1], [0, 0, 0, 1])
    mean, covariance = now @ covariance @ longer.T @ values, now @ covariance @ now.T
    sd = np.sqrt(np.diag(covariance))
    assert_moments(monitor.posterior["coef"], mean, sd)
    correlation = np.corrcoef(flat(monitor.posterior["coef"]).T)
    assert correlation == pytest.approx(covariance / np.outer(sd, sd), abs=0.12)


def regression_family(size):
    return klcp.families.LinearRegression(
        pd.Series(0.0, [f"x{at}" for at in range(size)]), 0.1, 2, 2
    )


@pytest.mark.parametrize("model", [regression_model, regression_family])
@pytest.mark.parametrize(
    ("jumps", "noise", "groups"),
    [
        ([0, 0, 0, 0, 0, 0], 3, ("sigma",)),
        ([0, 0, 0, 0, 0, 0], 0.3, ("sigma",)),
        ([0, 2, 0, 0, -2, 0], 1, ("coef[x1]", "coef[x4]")),
        ([0, 0, 0, 9, 0, 0], 4, ("coef[x3]", "sigma")),
        ([3, -3, 3, 4, -4, 3], 1, ("coef",)),
        ([5, -5, 5, 6, -6, 5], 4, ("coef", "sigma")),
    ],
)
def test_groups_name_all_that_moved_and_nothing_else(rng, model, jumps, noise, groups):
    design = rng.normal(size=(5, 60, 6))
    periods = [{"X": x, "y": x.sum(axis=1) + rng.normal(size=60)} for x in design[:4]]
    last = {"X": design[4], "y": design[4] @ np.add(1, jumps) + rng.normal(0, noise, 60)}
    monitor = monitor_of(model(6), null="model", alpha=0.002).fit(periods)
    assert monitor.update(last).change_point.groups == groups
    assert_recovers(monitor.posterior["coef"], np.add(1, jumps))
    assert_recovers(monitor.posterior["sigma"], noise)


@pytest.mark.parametrize("width", [1e-3, 1.0, 1e4])
def test_a_vague_prior_does_not_decide_the_cause(rng, width):
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mu", 0, 10 * width), pm.HalfNormal("sigma", 3), observed=[0.0])
    monitor = monitor_of(model, null="model").fit(rng.normal(size=100))
    assert monitor.update(8.0).change_point.groups == ("mu",)


@pytest.mark.parametrize("factor", [3, 6, 15])
def test_a_rise_in_noise_is_one_alarm(rng, factor):
    """In 30 periods at this alpha, 6% of streams would have a false one besides."""
    counts = []
    for values in rng.normal(size=(80, 70)) * np.repeat([1, factor], [40, 30]):
        monitor = monitor_of(normal_family(), alpha=0.002).run(values)
        counts.append(sum(point.detected_at >= 40 for point in monitor.change_points))
    assert counts.count(1) >= 66


def test_a_cause_is_revised_but_what_was_reported_is_not(rng):
    monitor = monitor_of(normal_family(), **QUIET).run(rng.normal(size=100))
    point = monitor.update(9.0).change_point
    monitor.run(rng.normal(0, 10, 40))
    assert monitor.change_points == (point,) and point.groups == ("mu",)
    assert_recovers(monitor.posterior["sigma"], 10)
    assert monitor.what_changed().index[0] == "sigma"


@pytest.mark.parametrize("model", [normal_model, normal_family])
@as_rate(3, 0.9)
def test_each_return_names_the_first_visit_and_a_new_level_is_none(rng, model):
    levels, days = [0, 10, 0, 20, 10, 0, -10], pd.date_range("2025-01-01", periods=7 * 3)
    values = rng.normal(np.repeat(levels, 3)[:, None], 1, (21, 10))
    monitor = monitor_of(model(), alpha=0.001, lookback=2)
    with pytest.warns(klcp.MonitorWarning, match="Unless it changes that often"):
        monitor.run(dict(zip(days, values, strict=True)))
    assert starts(monitor) == list(days[3::3])
    expected = [None, days[0], None, days[3], days[0], None]
    assert [point.returns_to for point in monitor.change_points] == expected
    origins = monitor.to_inference_data().monitoring["origin"]
    assert origins[::3].to_numpy().tolist() == [0, 1, 0, 3, 1, 0, 6]


def test_a_return_is_the_posterior_of_all_its_visits(rng):
    counts = rng.poisson(np.repeat([5, 60, 5], 20))
    monitor = monitor_of(klcp.families.GammaPoisson(2, 1), draws=4000, **QUIET).run(counts)
    shape = 2 + counts[:20].sum() + counts[40:].sum()
    assert monitor.change_points[-1].returns_to == 0
    assert_moments(monitor.posterior["rate"], shape / 41, np.sqrt(shape) / 41, effective=4000)


@pytest.mark.parametrize("visit", range(1, 12))
def test_only_a_few_regimes_are_remembered_and_the_longest_is_one(rng, visit):
    others = np.arange(1, 13) * np.tile([10, -10], 6)
    levels = np.repeat([0, *others, others[visit - 1], 0], [10, *[2] * 14])
    with pytest.warns(klcp.MonitorWarning, match="Unless it changes that often"):
        monitor = monitor_of(normal_family(), alpha=0.001, drift=None)
        monitor.run(rng.normal(levels[:, None], 1, (38, 20)))
    expected = 8 + 2 * visit if visit >= 5 else None
    assert [point.returns_to for point in monitor.change_points[-2:]] == [expected, 0]


@pytest.mark.filterwarnings("ignore:.*Unless it changes that often")
def test_a_prediction_needs_no_regime_that_has_been_forgotten(rng):
    stairs = rng.normal(np.repeat(12 * np.arange(10), [60, *[20] * 9]))
    family = klcp.families.NormalInverseGamma(0, 1e-4, 2, 2)
    monitor = monitor_of(family, alpha=0.001).run(stairs)
    # Each is more or less like the oldest regimes that are still remembered.
    for value in np.arange(6, 42, 0.5):
        own = copy.deepcopy(monitor)
        own.update(value)
        assert np.median(own.forecast(periods=1)["y"]) == pytest.approx(value, abs=6)


@pytest.mark.parametrize("options", [{"transfer": klcp.MomentMatch()}, klcp.PAPER])
def test_an_explicit_moment_match_forgets_everything(rng, options):
    values = rng.normal(np.repeat([0, 10, 0], 5)[:, None], 1, (15, 30))
    monitor = monitor_of(normal_family(), alpha=0.001, **options).run(values)
    assert [(p.start, p.groups, p.returns_to) for p in monitor.change_points] == [
        (5, (), None),
        (10, (), None),
    ]
    assert all("alpha=2," in prior["sigma"] for prior in monitor.priors)


def test_a_discrete_parameter_means_that_everything_is_forgotten(rng):
    with pm.Model() as model:
        mean = pm.Normal("mu", 0, 10) + pm.Bernoulli("on", 0.5)
        pm.Normal("y", mean, 1, observed=np.zeros(5))
    monitor = monitor_of(model).run(rng.normal(np.repeat([0, 10], 3)[:, None], 1, (6, 5)))
    assert monitor.change_points[0].groups == ("mu", "on")


@pytest.mark.parametrize("transfer", [klcp.MomentMatch(), klcp.MomentMatch(groups="auto")])
@pytest.mark.slow
def test_two_modes_keep_their_symmetry_after_a_change(rng, transfer):
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("a", 0, 3) ** 2, pm.HalfNormal("sigma", 2), observed=np.zeros(3))
    values = rng.normal(np.repeat([4, 9], [25, 8])[:, None], 1, (33, 3))
    monitor = monitor_of(model, transfer=transfer, draws=2000, alpha=0.002).run(values)
    assert starts(monitor) == [25]
    assert (monitor.posterior["a"] > 0).mean() == pytest.approx(0.5, abs=0.13)


def test_groups_must_be_auto_or_a_mapping():
    with pytest.raises(ValueError, match="'auto', or map names"):
        klcp.MomentMatch(groups="automatic")


@shared
def sure_of_its_mean():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mu", 0, 0.06), pm.HalfNormal("sigma", 3), observed=[0.0])
    return model


@pytest.mark.parametrize(
    ("model", "series"),
    [(lambda: klcp.families.NormalInverseGamma(0, 300, 2, 2), 12), (sure_of_its_mean, 3)],
)
@pytest.mark.slow
def test_a_tight_prior_does_not_pass_a_shift_off_as_noise(model, series):
    for rng in map(np.random.default_rng, range(series)):
        values = np.r_[rng.normal(size=60), rng.normal(3, 0.2, 150)]
        monitor = monitor_of(model(), alpha=0.002).run(values)
        assert float(monitor.posterior["mu"].mean()) == pytest.approx(3, abs=0.2)
        assert sum(start >= 60 for start in starts(monitor)) <= 4


@pytest.mark.slow
def test_clean_seasonal_baselines_are_not_said_to_hold_a_change(rng):
    for _ in range(100):  # a warning would be an error
        assert not starts(monitor_of(seasonal_family(), null="model").fit(seasonal_table(rng, 200)))


@pytest.mark.slow
def test_a_step_that_all_centred_groups_share_is_their_mean_s(rng):
    with pm.Model() as model:
        mean = pm.Normal("mean", 0, 5)
        level = pm.Normal("level", mean, pm.HalfNormal("spread", 1), shape=15)
        pm.Normal("y", level[pm.Data("shop", [0])], pm.HalfNormal("sigma", 1), observed=[0.0])
    truth, shops = rng.normal(0, 0.5, 15), np.arange(15).repeat(2)
    periods = [{"shop": shops, "y": rng.normal(truth[shops] + 2 * (at >= 30))} for at in range(33)]
    monitor = monitor_of(model, alpha=0.001).fit(periods[:30]).run(periods[30:])
    assert starts(monitor) == [30] and monitor.report()["groups"] == ["mean"]
    # Each level keeps what 60 values said of it. The six since would leave it at 0.4.
    assert monitor.posterior["level"].std(["chain", "draw"]).max() < 0.22
    assert_recovers(monitor.posterior["level"], truth + 2)
