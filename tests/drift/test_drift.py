import contextlib
import pickle

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_klcp as klcp
from pymc_klcp import families
from pymc_klcp.errors import Unreachable
from pymc_klcp.gaussian.bank import Bank
from pymc_klcp.gaussian.likelihood import Likelihood

from ..helpers import (
    as_function,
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
from .references import kalman

pytestmark = pytest.mark.filterwarnings("ignore::pymc_klcp.MonitorWarning")


def walk(rng, count, step=0.3):
    level = np.cumsum(rng.normal(0, step, count))
    return level, level + rng.normal(size=count)


def rows(designs, y):
    return [{"X": x[None], "y": [value]} for x, value in zip(designs, y, strict=True)]


def rates(monitor):
    table = monitor.misfit()["factor"]
    return {n.removeprefix("drift of "): v for n, v in table.items() if n.startswith("drift of")}


@pytest.mark.parametrize("baseline", [0, 40])
def test_given_steps_make_the_kalman_filter_over_gaps_in_the_dates(rng, baseline):
    days = np.r_[0:70, 100:103]
    designs = np.column_stack([np.ones(len(days)), rng.normal(size=len(days))])
    y = walk(rng, 103)[0][days] + 2 * designs[:, 1] + rng.normal(size=len(days))
    table = pd.DataFrame({"x0": 1.0, "x1": designs[:, 1], "y": y})
    table["day"] = pd.Timestamp("2024-01-01") + pd.to_timedelta(days, "D")
    monitor = monitor_of(regression_model(2, "known"), alpha=0, drift={"coef": [0.3, 0]})
    if baseline:
        monitor.fit(table[:baseline], by="day")
    monitor.run(table[baseline:], by="day")
    gaps = np.diff(days, prepend=0).tolist()
    assert_moments(monitor.posterior["coef"], *kalman(y, designs, [0.3, 0], 1, [3, 3], gaps)[:2])


@pytest.mark.slow
def test_a_parameter_that_stands_still_beside_one_that_drifts_gathers_no_error(rng):
    designs = np.column_stack([np.ones(1000), rng.normal(size=1000)])
    y = walk(rng, 1000)[1] + 2 * designs[:, 1]
    monitor = monitor_of(regression_model(2), alpha=0, drift="always").run(rows(designs, y))
    mean, sd, _ = kalman(y, designs, [0.3, 0], 1, [3, 3])
    slope = flat(monitor.posterior["coef"])[:, 1]
    assert slope.mean() == pytest.approx(mean[1], abs=0.3 * sd[1])
    assert slope.std() == pytest.approx(sd[1], rel=0.15)
    assert rates(monitor) == {"coef[x0]": pytest.approx(0.3, rel=0.5)}


@pytest.mark.parametrize("model", [normal_family, normal_model])
def test_where_nothing_drifts_it_learns_that(rng, model):
    y = rng.normal(size=300)
    monitor = monitor_of(model(), alpha=0, drift="always").run(y)
    assert flat(monitor.posterior["mu"]).std() < 2 / np.sqrt(300)
    assert sum(rates(monitor).values()) < 0.02


@pytest.mark.slow
def test_a_random_walk_keeps_to_alpha_and_its_jumps_are_found(rng):
    false, found, errors = 0, 0, []
    for _ in range(8):
        level, y = walk(rng, 250)
        monitor = (
            monitor_of(normal_family(), alpha=0.02, drift="always").fit(y[:100]).run(y[100:240])
        )
        false += len(monitor.change_points)
        errors.append(monitor.posterior["mu"].mean() - level[239])
        found += any(point.detected_at >= 240 for point in monitor.run(y[240:] + 6).change_points)
    # 22.4 are allowed. The exact filter's error is 0.51.
    assert 6 <= false <= 36 and found >= 7 and np.std(errors) < 0.9


@as_rate(5, 0.8)
def test_a_collapse_over_ten_periods_is_one_incident(rng):
    y = walk(rng, 150)[1] - np.clip(np.arange(150) - 120, 0, 10) * 1.5
    monitor = monitor_of(normal_family(), alpha=0.002, drift="always").fit(y[:110]).run(y[110:])
    assert {point.incident for point in monitor.change_points} == {starts(monitor)[0]}
    assert 118 <= starts(monitor)[0] <= 126 and monitor.report(0)["groups"] == ["mu"]


@pytest.mark.parametrize("kind", ["poisson", "binomial"])
def test_predictions_allow_for_wandering_and_for_a_periods_own_noise(rng, kind):
    predictor = np.cumsum(rng.normal(0, 0.03, 300)) + rng.normal(0, 0.15, 300)
    if kind == "poisson":
        model, table = families.GammaPoisson(1, 0.001), {"y": rng.poisson(900 * np.exp(predictor))}
    else:
        y = rng.binomial(5000, 1 / (1 + np.exp(-predictor)))
        model, table = families.BetaBinomial(), {"y": y, "n": 5000}
    table = pd.DataFrame(table)
    monitor = monitor_of(model, alpha=0.002, drift="always").fit(table[:100]).run(table[100:])
    pit = monitor.to_inference_data().monitoring["pit"][100:]
    assert 0.82 < ((pit > 0.05) & (pit < 0.95)).mean() < 0.97 and len(monitor.change_points) <= 2


@shared
def shops():
    with pm.Model(coords={"shop": list("abcde")}) as model:
        level = pm.Normal("level", pm.Normal("mu", 0, 5), pm.HalfNormal("tau", 3), dims="shop")
        pm.Normal("y", level, pm.HalfNormal("sigma", 2), observed=np.zeros(5), dims="shop")
    return model


def test_one_group_of_a_hierarchy_drifts_and_another_jumps(rng):
    levels = np.tile(rng.normal(0, 2, 5), (160, 1))
    levels[:, 1] += walk(rng, 160, 0.5)[0]
    levels[150:, 3] += 5
    y = rng.normal(levels)
    monitor = monitor_of(shops(), alpha=0.002, drift="always").fit(y[:100]).run(y[100:])
    assert max(rates(monitor), key=rates(monitor).get) == "level[b]"
    assert starts(monitor)[-1] == 150 and monitor.report()["groups"] == ["level[d]"]
    assert_recovers(monitor.posterior["level"], levels[-1])


def test_only_the_named_parameters_drift(rng):
    y = walk(rng, 150)[1]
    assert set(rates(monitor_of(normal_model(), alpha=0, drift=["mu"]).run(y))) == {"mu"}
    assert "mu" not in rates(monitor_of(normal_model(), alpha=0, drift=["sigma"]).run(y))


@pytest.mark.parametrize(
    ("drift", "message"),
    [
        (["level"], "Choose from"),
        ({"mu": -1}, "from 0 up"),
        (3, "list of names"),
        ({"mu": [1, 2]}, "one number"),
    ],
)
def test_a_wrong_drift_is_refused(drift, message):
    with pytest.raises(ValueError, match=message):
        monitor_of(normal_model(), drift=drift).run([1.0, 2.0])


@pytest.mark.parametrize("model", [normal_family, normal_model, lambda: as_function])
@pytest.mark.parametrize("stop", [1, 20, 43, 80])
def test_a_saved_or_pickled_run_goes_on_exactly(rng, tmp_path, model, stop):
    y = list(walk(rng, stop + 5)[1][:, None] + 12 * (np.arange(stop + 5) >= 40)[:, None])
    monitor = monitor_of(model(), drift="always", confirm=1, draws=200).run(y[:stop])
    monitor.save(tmp_path / "run.nc")
    others = (
        klcp.SequentialKLMonitor.load(tmp_path / "run.nc", model()),
        pickle.loads(pickle.dumps(monitor)),
    )
    monitor.run(y[stop:])
    for other in others:
        assert other.run(y[stop:]).steps[1:] == monitor.steps[1:]
        pd.testing.assert_frame_equal(other.summary(), monitor.summary())


def test_a_fleets_stream_is_the_stream_alone(rng, tmp_path):
    y = walk(rng, 80)[1] + 10 * (np.arange(80) >= 70)
    table = pd.DataFrame({"shop": "north", "day": range(80), "y": y})
    options = {"stream_by": "shop", "by": "day", "checkpoints": tmp_path, "progressbar": False}
    for days in (50, 80):
        results = klcp.run_streams(
            normal_family(), table[:days], drift="always", alpha=0.002, **options
        )
    assert results.change_points["start"].tolist()[-1] == 70


@as_rate(3, 0.9)
def test_confirm_passes_over_a_spike_and_overruling_is_a_replay(rng):
    y = walk(rng, 100)[1] + 40 * (np.arange(100) == 70) + 10 * (np.arange(100) >= 85)
    options = {"alpha": 0.002, "drift": "always", "confirm": 2}
    monitor = monitor_of(normal_model(), **options).fit(y[:64]).run(y[64:])
    assert list(monitor.outliers) == [70] and starts(monitor) == [85]
    assert starts(monitor.dismiss_change()) == [] and starts(monitor.declare_change(84)) == [84]
    assert monitor.what_changed().index[0] == "mu"


@as_rate(3, 0.9)
def test_a_rope_sees_drift_that_adds_up_and_excuses_a_jump_inside(rng):
    y = rng.normal(size=260) + np.clip(np.arange(260) - 64, 0, None) * 0.05
    monitor = (
        monitor_of(normal_family(), alpha=0.002, drift="always", rope={"mu": 6})
        .fit(y[:64])
        .run(y[64:])
    )
    # The level is 6 higher at 184.
    assert len(starts(monitor)) == 1 and 175 < starts(monitor)[0] < 230
    assert monitor.report()["groups"] == ["mu"] and monitor.what_changed()["difference"]["mu"] > 6
    y = walk(rng, 100, 0.05)[1] + 5 * (np.arange(100) >= 80)
    assert not starts(
        monitor_of(normal_family(), drift="always", rope={"mu": 9}).fit(y[:64]).run(y[64:])
    )


def test_what_changed_is_the_jump_and_not_the_drift_since(rng):
    y = (
        rng.normal(size=300)
        + 8 * (np.arange(300) >= 80)
        + np.clip(np.arange(300) - 100, 0, None) * 0.05
    )
    monitor = monitor_of(normal_family(), alpha=0.001, drift={"mu": 0.2}).fit(y[:64]).run(y[64:])
    assert monitor.what_changed(monitor.change_points[0])["difference"]["mu"] == pytest.approx(
        8, abs=2
    )


def test_misfit_advises_drift_for_a_level_that_wanders(rng):
    monitor = monitor_of(normal_family(), drift=None).fit(walk(rng, 300)[1])
    assert "drift=" in monitor.misfit()["try"]["delay"]


def test_simulated_truths_wander_at_the_given_rate():
    options = {"streams": 4, "periods": 40, "alpha": 0.01, "progressbar": False, "random_seed": 1}
    options |= {"drift": {"mu": 2.0}, "parameters": {"mu": 0, "sigma": 0.1}}
    small, large = (
        klcp.simulate_alarms(normal_family(), shift={"mu": s}, **options) for s in (1, 30)
    )
    assert (
        small["whole_stream_rate"] < 0.05
        and not small["mean_delay"] < 3
        and large["mean_delay"] == 1
    )


@pytest.mark.parametrize(
    ("family", "data"),
    [
        (
            families.BetaBernoulli(),
            lambda rng, y: 1.0 * (rng.normal(size=(len(y), 30)) < y[:, None] / 4 - 1),
        ),
        (families.LinearTrend(), lambda rng, y: y + 0.5 * np.arange(len(y))),
        (
            families.NormalInverseWishart(np.zeros(2), 0.05, 4, np.eye(2)),
            lambda rng, y: np.column_stack([y, rng.normal(size=len(y))]),
        ),
    ],
)
def test_other_families_follow_drift_and_find_a_jump(rng, family, data):
    values = data(rng, walk(rng, 90, 0.2)[1] + 9 * (np.arange(90) >= 80))
    monitor = monitor_of(family, alpha=0.002, drift="always").fit(values[:64]).run(values[64:])
    assert 80 in starts(monitor) and len(starts(monitor)) <= 2


def test_a_stuck_sensor_and_a_gap_leave_whole_results(rng):
    y = np.r_[walk(rng, 70)[1], [np.nan] * 5, [1.0] * 20, rng.normal(size=10)]
    monitor = monitor_of(normal_model(), drift="always", history=5).run(y)
    summary = monitor.to_inference_data().posterior_summary["mu"].sel(statistic="mean")
    assert np.abs(summary[-1]) < 1.5 and np.isfinite(summary).all()
    assert klcp.plot_parameters(monitor) is not None and klcp.plot_monitor(monitor) is not None


def test_no_update_has_more_evidence_than_its_likelihood_allows(rng):
    """However far out a hypothesis puts the state, and however small it makes the noise.

    The exact density is at most -0.9 here. Newton's method may stop 2 short, and its nodes add 1.
    """
    posterior = (
        monitor_of(regression_model(2), drift="always")
        .run(rows(rng.normal(size=(9, 2)), rng.normal(size=9)))
        ._run.state.regime.posterior
    )
    filter_state, period = posterior.filter_state, posterior.start.periods[-1]
    likelihood = Likelihood(posterior.space.graph, [period], None)
    for _ in range(200):
        size, log_sigma = 10 ** rng.uniform(0, 7), rng.uniform(-22, 0)
        means = np.array([[*rng.normal(0, size, 2), log_sigma]])
        bank = Bank(filter_state.bank.weights, means, np.diag([size**2, size**2, 1e-4])[None])
        spreads = filter_state.parametrisation.spreads
        with contextlib.suppress(Unreachable):
            evidence = bank.updated(likelihood, np.eye(3), filter_state.noise, spreads, None)[1]
            assert evidence < -np.log(size * np.linalg.norm(period.data["X"])) + 2.1


def test_a_monitor_with_a_baseline_is_not_told_to_take_one(rng):
    monitor = monitor_of(normal_family(), drift="always", alpha=1e-4).fit(rng.normal(size=80))
    with pytest.warns(klcp.MonitorWarning, match="More baseline"):
        for _ in range(6):
            monitor.run(rng.normal(np.repeat([30, 0], 20)))
