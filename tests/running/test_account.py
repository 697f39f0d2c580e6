"""With no options, the evidence decides between the model as written and the filter."""

import copy
import pickle

import bambi as bmb
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats
from scipy.signal import lfilter

import pymc_klcp as klcp
from pymc_klcp import families
from pymc_klcp.errors import collected_warnings

from ..helpers import (
    as_function,
    as_rate,
    assert_rate,
    monitor_of,
    normal_family,
    normal_model,
    regression_model,
    shared,
    starts,
)

pytestmark = pytest.mark.filterwarnings("ignore::pymc_klcp.MonitorWarning")


def account(monitor):
    return monitor.misfit().attrs["account"]


def walk(rng, count):
    """The exact filter's gain is ½, and its one-step variance 2."""
    return rng.normal(rng.normal(0, 0.5**0.5, count).cumsum())


def counts(rng, count):
    return rng.poisson(200 * rng.lognormal(0, 0.2, count))


def count_family():
    return families.GammaPoisson(2, 0.01)


def shown(monitor):
    return repr((monitor.steps, monitor.summary()["mean"].tolist()))


@pytest.mark.parametrize(
    ("options", "drift"),
    [({}, "auto"), ({"alpha": 0}, None), ({"null": "learned"}, None), (klcp.PAPER, None)],
)
def test_options_that_ask_for_the_model_as_written_keep_their_meaning(options, drift):
    y = walk(np.random.default_rng(0), 80)
    given, named = (
        monitor_of(normal_family(), **dict(options) | e) for e in ({}, {"drift": drift})
    )
    assert shown(given.fit(y[:70]).run(y[70:])) == shown(named.fit(y[:70]).run(y[70:]))
    assert account(given) == ("filter" if drift else "model")


@pytest.mark.parametrize("baseline", [0, 50])
@pytest.mark.parametrize(("steps", "least"), [(0, 0.95), (3, 0.85)])
def test_a_model_that_fits_keeps_its_exact_run(rng, steps, least, baseline):
    def run(y, **options):
        monitor = monitor_of(normal_family(), **options)
        return shown((monitor.fit(y[:baseline]) if baseline else monitor).run(y[baseline:]))

    same = []
    for _ in range(6 if baseline else 20):
        y = rng.normal(size=140)
        for start in rng.integers(55, 130, steps):
            y[start:] += rng.choice([-4, -2, 2, 4])
        same.append(run(y) == run(y, drift=None))
    assert_rate(same, least)


def test_the_nile_is_one_change_in_closed_form():
    family = families.NormalInverseGamma(1000, 0.1, 2, 30_000)
    monitor = monitor_of(family).run(klcp.datasets.load_nile())
    assert (starts(monitor), account(monitor)) == ([1899], "model")


def _bambi(table):
    return bmb.Model("y ~ 1", table)


@pytest.mark.slow
@pytest.mark.parametrize("baseline", [0, 80])
@pytest.mark.parametrize("kind", ["family", "model", "function", "bambi"])
def test_a_level_that_wanders_is_followed(rng, kind, baseline):
    y = walk(rng, 140)
    table = pd.DataFrame({"y": y})
    model = {"family": normal_family, "model": normal_model, "function": lambda: as_function}
    monitor = monitor_of(model.get(kind, lambda: _bambi(table[:80]))(), alpha=0.003, draws=400)
    data = list(y[:, None]) if kind == "function" else table
    (monitor.fit(data[:baseline]) if baseline else monitor).run(data[baseline:])
    means = lfilter([0.5], [1, -0.5], y)
    assert account(monitor) == "filter"
    own = monitor.posterior["Intercept" if kind == "bambi" else "mu"]
    assert abs(float(own.mean()) - means[-1]) < 2 * float(own.std())
    assert float(own.std()) > 0.3  # the exact filter's is 0.71, and a still posterior's under 0.2


@pytest.mark.slow
@as_rate(5, 0.85)
def test_with_no_baseline_it_learns_a_spread_and_is_not_deaf(rng):
    y = counts(rng, 165)
    y[160:] //= 3
    monitor = monitor_of(count_family(), alpha=0.003).run(y[:160])
    assert sum(step.changed for step in monitor.steps[40:]) <= 2
    draws = monitor.predict()["y"].to_numpy()
    assert draws.std() == pytest.approx(np.sqrt(200 + 41**2), rel=0.35)
    assert any(step.changed for step in monitor.run(y[160:]).steps[160:])


def test_what_was_reported_stays_and_nothing_looks_ahead(rng):
    y = counts(rng, 45)
    one_by_one, reports = monitor_of(count_family()), []
    for value in y:
        reports.append(one_by_one.update(value))
    assert account(one_by_one) == "filter" and any(step.changed for step in reports)
    assert repr(tuple(reports)) == repr(one_by_one.steps)
    assert shown(one_by_one) == shown(monitor_of(count_family()).run(y))


@pytest.mark.slow
@pytest.mark.parametrize("build", [normal_family, normal_model])
def test_a_checkpoint_on_either_side_of_the_handover_changes_nothing(rng, tmp_path, build):
    days = pd.date_range("2024-01-01", periods=75).delete([20, 21, 50])
    y = pd.Series(rng.normal(0, 2, 72).cumsum() + 40 * (np.arange(72) >= 66), days)
    whole, cut = (monitor_of(build(), draws=300) for _ in range(2))
    for stop in (9, 18, 33, 64, 68, 72):
        cut.run(y[:stop], seen="skip").save(tmp_path / "run.nc")
        cut = klcp.SequentialKLMonitor.load(tmp_path / "run.nc", build())
    assert shown(cut) == shown(whole.run(y)) == shown(pickle.loads(pickle.dumps(cut)))
    assert cut.misfit().attrs == whole.misfit().attrs and account(cut) == "filter"
    pd.testing.assert_frame_equal(cut.impact(0), whole.impact(0))


def test_absent_dates_count_once_the_filter_has_taken_over(rng):
    y = walk(rng, 101)
    days = pd.date_range("2024-01-01", periods=100)
    monitor = monitor_of(normal_family()).fit(pd.Series(y[:100], days))
    ahead = days[-1] + pd.to_timedelta([1, 60], "D")
    soon, late = monitor.forecast(periods=ahead)["y"].std(["chain", "draw"])
    assert late > 1.5 * soon


@pytest.mark.slow
def test_corrections_and_overrulings_reach_across_the_handover(rng):
    y = pd.Series(counts(rng, 60), pd.date_range("2024-01-01", periods=60))
    monitor, wrong = monitor_of(count_family()), y.copy()
    wrong.iloc[5] *= 3
    assert shown(monitor.run(wrong).run(y, seen="skip")) == shown(monitor_of(count_family()).run(y))
    known = monitor.change_points
    declared = copy.deepcopy(monitor).declare_change(y.index[-4])
    assert declared.change_points[-1].declared and account(declared) == "filter"
    assert declared.dismiss_change().change_points == known
    assert monitor.dismiss_change().change_points[: len(known) - 1] == known[:-1]
    assert known[-1] not in monitor.change_points
    assert account(monitor.run(counts(rng, 30))) == "filter"


@pytest.mark.slow
def test_another_model_has_its_own_trial(rng):
    monitor = monitor_of(count_family()).run(counts(rng, 70))
    with pm.Model() as poisson:
        pm.Poisson("y", pm.Gamma("rate", 2, 0.01), observed=[1])
    other = monitor.with_model(poisson)
    assert other.change_points == monitor.change_points and account(other) == "filter"


def test_it_says_which_account_is_in_use(rng):
    y = pd.Series(walk(rng, 100), pd.date_range("2024-01-01", periods=100))
    monitor = monitor_of(normal_family()).fit(y)
    table, attrs = monitor.misfit(), monitor.to_inference_data().monitoring.attrs
    assert (attrs["account"], attrs["account_since"]) == ("filter", "2024-04-09")
    assert attrs["account_evidence"] == table.attrs["account_evidence"] > 5
    assert "filter since 2024-04-09" in repr(table)
    assert attrs["account_reason"] in monitor._repr_html_()
    assert not table["try"].str.contains("drift").any()
    fitting = monitor_of(normal_family()).run(rng.normal(size=30))
    assert "as written" in repr(fitting.misfit()) and "as written" in fitting._repr_html_()


@pytest.mark.slow
@pytest.mark.parametrize("drift", ["auto", None])
@as_rate(4, 0.85)
def test_gaussian_shocks_are_spread_and_no_heavy_tails(rng, drift):
    y = rng.normal(rng.normal(0, 0.5, (80, 1)), 1, (80, 40))
    factors = monitor_of(normal_family(), drift=drift).fit(list(y)).misfit()["factor"]
    assert factors["spread"] > 2.5 and factors["heavy tails"] < 1.5


@pytest.mark.slow
@as_rate(4, 0.8)
def test_a_departure_fades_from_forecasts_as_an_autoregression_does(rng):
    y = lfilter([1], [1, -0.7], rng.normal(size=400))
    y[-3:] = [2, 3, 3.5]
    monitor = monitor_of(normal_family(), alpha=1e-5).fit(y)
    draws = monitor.forecast(periods=12)["y"].isel(chain=0)
    exact, sds = 3.5 * 0.7 ** np.arange(1, 13), np.sqrt((1 - 0.49 ** np.arange(1, 13)) / 0.51)
    assert draws.mean("draw").to_numpy() == pytest.approx(exact, abs=0.7)
    assert draws.std("draw").to_numpy() == pytest.approx(sds, rel=0.3)
    assert monitor.misfit()["factor"]["departures"] == pytest.approx(sds[-1], rel=0.4)


@shared
def _with_a_discrete_parameter():
    with pm.Model() as model:
        p = pm.Beta("p", 2, 2) ** (1 + pm.Bernoulli("twice", 0.5))
        pm.Binomial("y", 400, p, observed=[1])
    return model


@pytest.mark.slow
@pytest.mark.parametrize("baseline", [0, 100])
def test_where_no_filter_will_do_the_null_and_the_predictions_learn(rng, baseline):
    truth = stats.betabinom(400, 36, 2)
    y, monitor = truth.rvs(130, rng), monitor_of(_with_a_discrete_parameter(), draws=500)
    (monitor.fit(y[:baseline]) if baseline else monitor).run(y[baseline:])
    assert "discrete" in monitor.misfit().attrs["account_reason"]
    assert sum(step.changed for step in monitor.steps[70:]) <= 4
    for draws in (monitor.predict()["y"], monitor.forecast(periods=3)["y"]):
        low, high = np.quantile(draws, [0.05, 0.95])
        assert truth.cdf(high) - truth.cdf(low - 1) > 0.75  # the model's own would hold 0.4
        assert draws.min() >= 0 and draws.max() <= 400 and draws.dtype.kind == "i"


@pytest.mark.slow
def test_a_latent_path_gets_the_noise_that_its_model_lacks(rng):
    def fitted(y):
        with pm.Model() as model:
            start = pm.Normal.dist(5, 1)
            path = pm.GaussianRandomWalk("level", 0, 0.005, init_dist=start, shape=len(y))
            pm.Poisson("y", pm.math.exp(path), observed=y)
        return monitor_of(model).fit(y)

    plain, noisy = fitted(rng.poisson(200, 80)), fitted(counts(rng, 80))
    assert (account(plain), account(noisy)) == ("model", "filter")
    assert stats.iqr(noisy.predict()["y"], scale="normal") == pytest.approx(43, rel=0.35)


def test_a_fleet_from_before_the_default_goes_on_with_one_notice(rng, tmp_path):
    y = pd.Series(walk(rng, 60), pd.date_range("2024-01-01", periods=60))
    options = {"checkpoints": tmp_path, "random_seed": 1, "progressbar": False}
    klcp.run_streams(normal_family(), {"a": y[:20]}, drift=None, **options)
    with pytest.warns(klcp.MonitorWarning, match="goes on with drift=None"):
        klcp.run_streams(normal_family(), {"a": y[:20]}, **options)
    with collected_warnings() as messages:
        last = klcp.run_streams(normal_family(), {"a": y}, **options)
    assert not any("drift=None" in each for each in messages)
    assert account(last.monitors["a"]) == "model"


def test_too_many_alarms_are_tried_and_then_warned_of_however_quiet_the_rest(rng):
    y = rng.normal(np.tile(np.repeat([0, 8], 45), 4))
    with pytest.warns(klcp.MonitorWarning, match="Unless it changes that often"):
        monitor = monitor_of(normal_family(), alpha=1e-4).run(y)
    assert account(monitor) == "model" and monitor.misfit().attrs["account_evidence"] < 14


@pytest.mark.parametrize("is_family", [True, False])
@as_rate(4, 0.9)
def test_a_model_that_fits_pays_for_no_trial_whatever_its_covariates(rng, is_family):
    time = np.arange(80)
    design = np.column_stack([np.ones(80), time / 40])
    y = rng.normal(np.where(time < 60, design @ [0, 2], design @ [9, -2]), 0.2)
    model = families.LinearRegression([0, 0], 0.01, 2, 0.1) if is_family else regression_model()
    periods = [{"X": x[None], "y": [value]} for x, value in zip(design, y, strict=True)]
    monitor = monitor_of(model, alpha=1e-3, draws=400).run(periods)
    assert starts(monitor)[0] == 60 and monitor._run.state.trial is None
