"""A user's prior is knowledge; and a hypothesis is scored under the prior that will be used."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_klcp as klcp
from pymc_klcp.method.hypotheses import Filtering, Move
from pymc_klcp.transfer.maps import Jump, Reset

from ..helpers import monitor_of, normal_family, normal_model, regression_model

pytestmark = pytest.mark.filterwarnings("error::pymc_klcp.MonitorWarning")


@pytest.mark.parametrize("model", [normal_model, normal_family])
@pytest.mark.parametrize("transfer", [klcp.MomentMatch(groups="auto"), klcp.MomentMatch()])
def test_leaving_the_prior_gets_a_warning_and_staying_in_it_none(rng, model, transfer):
    values = rng.normal(np.repeat([0, 6, 500], 4)[:, None], 1, (12, 10))
    monitor = monitor_of(model(), alpha=1e-4, transfer=transfer).run(values[:8])
    with pytest.warns(klcp.MonitorWarning, match="from 8 needs values of 'mu'.* was widened"):
        monitor.run(values[8:])
    assert monitor.posterior["mu"].mean() == pytest.approx(500, abs=0.7)


def test_a_tight_prior_on_a_slope_outweighs_weak_evidence(rng):
    """One row cannot tell the two apart, and only the level's prior allows for the step."""
    with pm.Model() as model:
        mean = pm.Normal("level", 0, 10) + pm.Normal("slope", 0, 0.01) * pm.Data("x", [0.0])
        pm.Normal("y", mean, 1, observed=[0.0])
    periods = [{"x": x, "y": y} for x, y in rng.normal(size=(60, 2))]
    monitor = monitor_of(model, null="model").fit(periods).run([{"x": 2, "y": 9}, {"x": 1, "y": 5}])
    assert monitor.report()["groups"] == ["level"] and abs(monitor.posterior["slope"]).max() < 0.06


def test_a_noise_that_is_declared_known_stays_so(rng):
    family = klcp.families.NormalInverseGamma(0, 0.01, 1e6, 1e6)
    monitor = monitor_of(family).run(rng.normal(0, np.repeat([1, 3], 2)[:, None], (4, 50)))
    assert monitor.change_points and monitor.posterior["sigma"].mean() == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize(("options", "sd"), [({"fallback": False}, 10), ({"spread": 40}, 2)])
def test_a_width_that_the_map_names_is_used(rng, options, sd):
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mu", 0, 10), 1, observed=[0.0])
    monitor = monitor_of(model, transfer=klcp.MomentMatch(groups="auto", **options), draws=2000)
    monitor.run(rng.normal([[0], [2]], 1, (2, 400)))
    prior = monitor.to_inference_data().transfer_prior["mu"]
    assert prior.std() == pytest.approx(sd, rel=0.15)


@pytest.mark.parametrize("kind", ["draws", "closed form"])
def test_the_evidence_of_a_ramp_is_that_of_the_kalman_filter(rng, kind):
    family = klcp.families.LinearRegression([0, 0], 1 / 9, 1e7, 1e7)
    design, speed, wiggle = np.column_stack([np.ones(46), rng.normal(size=46)]), 2.0, 0.5
    y = design @ [1, 1] + speed * np.clip(np.arange(46) - 39, 0, 4) + rng.normal(size=46)
    monitor = monitor_of(
        regression_model(2, "known") if kind == "draws" else family, alpha=0, draws=8000
    )
    run = monitor.run([{"X": x[None], "y": [each]} for x, each in zip(design, y, strict=True)])._run
    before, periods = run.history.records[39].after, [r.period for r in run.history.records[40:]]
    reset = Reset("jump", jumps=(Jump("coef", 0, wiggle, speed, 3.0, speed),))
    filtering = Filtering({}, lambda: rng)
    fit = filtering.fit(before, tuple(Move(at, reset) for at in range(40, 44)), periods)
    still = filtering.fit(before, (), periods)

    covariance = np.linalg.inv(design[:40].T @ design[:40] + np.eye(2) / 9)
    mean, moves = covariance @ design[:40].T @ y[:40], np.minimum(np.arange(1, 7), 4)
    usual = design[40:] @ covariance @ design[40:].T + np.eye(6)
    spread = usual + wiggle**2 * np.minimum.outer(moves, moves)
    errors = y[40:] - design[40:] @ mean
    exact = stats.multivariate_normal.logpdf(errors, speed * moves, spread)
    if kind == "draws":
        assert fit.log_evidence == pytest.approx(exact, abs=0.1)
    else:  # a family leaves out a term in the data alone
        gain = exact - stats.multivariate_normal.logpdf(errors, cov=usual)
        assert fit.log_evidence - still.log_evidence == pytest.approx(gain, abs=0.01)
    link = covariance[0] @ design[40:].T + wiggle**2 * moves
    level = mean[0] + 4 * speed + link @ np.linalg.solve(spread, errors - speed * moves)
    variance = covariance[0, 0] + 4 * wiggle**2 - link @ np.linalg.solve(spread, link)
    [ours], [our_variance] = fit.posterior.moments(reset.jumps)
    assert [ours, our_variance] == pytest.approx([level, variance], abs=0.03)
