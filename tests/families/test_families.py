import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats
from scipy.special import digamma

import pymc_klcp as klcp
from pymc_klcp import families

from ..helpers import (
    GammaExponential,
    as_rate,
    assert_moments,
    assert_recovers,
    assert_same_posterior,
    flat,
    kl_under_the_prior,
    monitor_of,
    normal_family,
    starts,
)

quick = settings(max_examples=40, deadline=None, derandomize=True, database=None)
weights = st.floats(-2, 6).map(lambda power: 10**power)
means = st.sampled_from([0.0, 1.0, -3e4, 1e9])


def twins(rng):
    design = rng.normal(size=(4, 8, 2))
    return {
        "bernoulli": (families.BetaBernoulli(2, 3), list(rng.binomial(1, 0.3, (4, 9)))),
        "binomial": (
            families.BetaBinomial(2, 3),
            [{"y": rng.binomial(9, 0.3, 2), "n": [9, 9]} for _ in range(4)],
        ),
        "poisson": (
            families.GammaPoisson(2, 1),
            [{"y": rng.poisson(3, 2), "exposure": 1.5} for _ in range(4)],
        ),
        "normal": (families.NormalInverseGamma(0, 1, 3, 2), list(rng.normal(size=(4, 6)))),
        "wishart": (families.NormalInverseWishart([0, 0], 1, 6, np.eye(2)), list(design)),
        "regression": (
            families.LinearRegression([0, 1], [[1, 0.5], [0.5, 2]], 3, 2),
            [{"X": each, "y": each[:, 0] + rng.normal(size=8)} for each in design],
        ),
        "trend": (
            families.LinearTrend(1, 3, 2),
            [{"t": np.full(6, t), "y": rng.normal(t / 2, 1, 6)} for t in range(4)],
        ),
    }


@pytest.mark.parametrize("name", twins(np.random.default_rng(0)))
@pytest.mark.slow
def test_each_family_agrees_with_its_pymc_twin(rng, name):
    family, periods = twins(rng)[name]
    options = {"alpha": 0, "lookback": 1, "ties": "random", "draws": 4000}
    exact = monitor_of(family, **options).run(periods)
    twin = monitor_of(family.to_model(), null_draws=1000, **options).run(periods)
    assert_same_posterior(twin.posterior, exact.posterior, list(exact.posterior))
    assert twin.steps[-1].kl == pytest.approx(exact.steps[-1].kl, rel=0.2, abs=0.01)
    medians = [m.to_inference_data().monitoring["kl_null_mean"][-1] for m in (exact, twin)]
    assert float(medians[1]) == pytest.approx(float(medians[0]), rel=0.5)


@quick
@given(weights, weights, st.integers(1, 10**6), st.floats(0, 1))
def test_the_beta_statistic_is_finite_and_not_negative(a, b, n, share):
    assert (
        0
        <= kl_under_the_prior(families.BetaBinomial(a, b), {"y": round(share * n), "n": n})
        < np.inf
    )


@quick
@given(st.floats(1e4, 1e6), st.sampled_from([1e3, 1e9]), st.floats(-4, 4))
def test_the_poisson_statistic_keeps_its_gaussian_limit(seen, mean, z):
    y = round(mean + z * np.sqrt(mean))
    limit = (y - mean) ** 2 / (2 * mean * seen)
    kl = kl_under_the_prior(families.GammaPoisson(seen * mean, seen), y)
    assert kl >= 0 and kl == pytest.approx(limit, rel=1e-2, abs=1e-3 / seen)


@quick
@given(weights, means, st.floats(-50, 50))
def test_the_gaussian_statistics_do_not_depend_on_the_mean(seen, mean, z):
    def statistics(mean):
        y = (mean + round(z * 64) / 64) + np.array([0.0, 1.0])
        return [
            kl_under_the_prior(families.NormalInverseGamma(mean, seen, seen, seen), y),
            kl_under_the_prior(
                families.LinearRegression([mean], seen, seen, seen), {"X": [1, 1], "y": y}
            ),
            kl_under_the_prior(
                families.NormalInverseWishart([mean, mean], seen, seen + 2, seen), y
            ),
        ]

    assert all(0 < value < np.inf for value in statistics(mean))
    assert statistics(mean) == pytest.approx(statistics(0.0), rel=1e-6)


def test_a_million_values_at_a_mean_of_a_billion(rng):
    noise = np.round(rng.normal(size=1_000_040) * 1024) / 1024

    def steps(mean):
        monitor = monitor_of(families.NormalInverseGamma(mean, 1, 2, 2), alpha=0)
        return monitor.run([mean + noise[:-40], *(mean + noise[-40:])]).steps[1:]

    for far, near in zip(steps(1e9), steps(0.0), strict=True):
        assert (far.kl, far.p_value) == pytest.approx(
            (near.kl, near.p_value), rel=1e-4
        ) and far.kl > 0


@pytest.mark.parametrize(
    ("kappa", "alpha", "count"),
    [(1, 1, 1), (30, 2, 1), (3, 2.5, 2), (0.1, 7, 5), (200, 93, 32), (5, 3, 300)],
)
def test_the_normal_familys_exact_null_matches_simulation(rng, kappa, alpha, count):
    family = families.NormalInverseGamma(0, kappa, alpha, alpha)
    run = monitor_of(family)._run
    prior = run.state.regime.prior
    for values in rng.normal(0, [[0.3], [1], [1.5]], (3, count)) + [[0], [1], [2]] / np.sqrt(count):
        period = run.source.read(values, 0, None)
        scan, _ = prior.scan([prior], [period], [1])
        null = prior.null([period], rng)
        simulated = (null.simulate(100_000).kl > null.observed.kl).mean()
        assert scan.kl[0] == pytest.approx(null.observed.kl[0], rel=1e-8)
        assert scan.tails["kl"][0, 0] == pytest.approx(simulated, rel=0.15, abs=3e-4)


def student_predictive(mean, kappa, alpha, beta, values):
    n, gap = len(values), values.mean() - mean
    beta += n * values.var() / 2 + kappa * n * gap**2 / (2 * (kappa + n))
    mean, kappa, alpha = mean + n * gap / (kappa + n), kappa + n, alpha + n / 2
    return (
        stats.t(2 * alpha, mean, np.sqrt(beta * (kappa + 1) / (alpha * kappa))),
        mean,
        beta / (alpha - 1),
    )


def test_predictions_are_student_t_before_and_after_a_change(rng):
    first, second = rng.normal(size=12), rng.normal(9, 1, 3)
    monitor = monitor_of(families.NormalInverseGamma(0, 1, 3, 2), draws=20_000, **klcp.PAPER).run(
        [first]
    )
    exact, mean, variance = student_predictive(0, 1, 3, 2, first)
    assert stats.kstest(monitor.predict([])["y"][0, :, 0], exact.cdf).pvalue > 0.001
    assert monitor.update(second).changed
    exact, *_ = student_predictive(mean, 1, 3, 2 * variance, second)
    assert stats.kstest(monitor.predict()["y"][0, :, 0], exact.cdf).pvalue > 0.001


def test_alpha_0_is_bayes_rule_and_alpha_1_is_a_state_space_model(rng):
    flips, family = rng.binomial(1, 0.6, 30), families.BetaBernoulli(2, 3)
    exact = stats.beta(2 + flips.sum(), 3 + 30 - flips.sum())
    monitor = monitor_of(family, alpha=0, draws=20_000, **klcp.PAPER).run(flips)
    assert_moments(monitor.posterior["p"], exact.mean(), exact.std(), effective=20_000)
    mean = 0.4
    for flip in flips:
        a = 5 * mean + flip
        mean = a / 6
    monitor = monitor_of(family, alpha=1, draws=20_000, **klcp.PAPER).run(flips)
    assert starts(monitor) == list(range(1, 30))
    assert_moments(monitor.posterior["p"], mean, stats.beta(a, 6 - a).std(), effective=20_000)


def test_the_wishart_transfer_keeps_variances_and_drops_covariances(rng):
    values = rng.multivariate_normal([1, 2], [[4, 1.8], [1.8, 1]], (2, 200))
    family = families.NormalInverseWishart(pd.Series(0, ["a", "b"]), 1, 12, np.eye(2))
    idata = monitor_of(family, alpha=1, draws=8000, **klcp.PAPER).run(values).to_inference_data()
    before, prior = (
        flat(idata[g]["cov"].isel(change=0)).mean(axis=0)
        for g in ("transfer_before", "transfer_prior")
    )
    assert prior == pytest.approx(np.diag(np.diag(before)), abs=0.1)
    assert list(idata.posterior["entry"]) == ["a", "b"]


def test_a_users_family_needs_only_its_normaliser_and_statistics(rng, tmp_path):
    predictive = integrate.quad(
        lambda rate: rate * np.exp(-2.5 * rate) * stats.gamma.pdf(rate, 3, scale=0.5), 0, 50
    )[0]
    expected = np.log(predictive) - (digamma(3) - np.log(2) - 2.5 * 1.5)
    assert kl_under_the_prior(GammaExponential(3, 2), 2.5) == pytest.approx(expected, abs=1e-8)
    monitor = monitor_of(GammaExponential(2, 2), alpha=0.002).run(
        rng.exponential(np.repeat([1, 8], 5)[:, None], (10, 20))
    )
    assert starts(monitor) == [5]
    assert_recovers(monitor.posterior["rate"], 1 / 8)
    monitor.save(tmp_path / "own.nc")
    assert type(monitor).load(tmp_path / "own.nc", GammaExponential(2, 2)).steps == monitor.steps


def test_a_users_transfer_map_returns_a_family():
    def keep_mean(posterior):
        return families.GammaPoisson(100, 100 / float(posterior["rate"].mean()))

    monitor = monitor_of(families.GammaPoisson(2, 1), alpha=1, transfer=keep_mean).run([3, 4])
    assert monitor.priors[1]["rate"].startswith("Gamma(alpha=100,")


@as_rate(8, 0.8)
def test_a_trend_is_not_cut_into_steps(rng):
    time = np.arange(160)
    values = 0.03 * time - 0.09 * np.maximum(time - 100, 0) - 1.5 + rng.normal(0, 0.1, 160)
    monitor = monitor_of(families.LinearTrend(), alpha=0.001).run(values)
    assert len(starts(monitor)) == 1 and abs(starts(monitor)[0] - 100) <= 4
    assert_recovers(monitor.posterior["slope"], -0.06)
    assert monitor.predict()["y"].mean() == pytest.approx(0.03 * 160 - 0.09 * 60 - 1.5, abs=0.1)


def test_a_noise_floor_adds_its_variance_and_hides_smaller_wiggles(rng):
    family, time = families.LinearTrend(noise_floor=0.3), np.arange(400)
    fitted = monitor_of(family, alpha=0, lookback=1).run(rng.normal(0, 0.4, 400))
    assert_recovers(fitted.posterior["sigma"], np.hypot(0.4, 0.3))
    smooth = 0.05 * np.sin(time[:120] / 8) + 2.0 * (time[:120] >= 100)
    assert starts(monitor_of(family).run(smooth)) == [100]
    with pytest.raises(ValueError, match="no PyMC twin"):
        family.to_model()


@as_rate(8, 0.8)
def test_an_autoregression_needs_only_the_series(rng):
    series = [0.0]
    for phi in [0.8] * 120 + [-0.6] * 80:
        series.append(phi * series[-1] + rng.normal(0, 0.5))
    series[50] = np.nan
    monitor = monitor_of(families.Autoregression(), alpha=0.001).run(series)
    assert len(starts(monitor)) == 1 and abs(starts(monitor)[0] - 121) <= 6
    assert np.isnan([monitor.steps[at].kl for at in (0, 1, 50, 51)]).all()
    assert_recovers(monitor.posterior["coef"], [0, -0.6])
    frame = pd.DataFrame({"y": series[1:50]})
    periods = [{"X": np.column_stack([np.ones(49), series[:49]]), "y": frame["y"]}]
    twin = monitor_of(families.Autoregression().to_model()).run(periods)
    assert_same_posterior(
        twin.posterior, monitor.to_inference_data(period=49).posterior, ["coef", "sigma"]
    )


@pytest.mark.parametrize(
    "family", [families.LinearTrend(), families.Autoregression(kappa=10, alpha=5, beta=0.5)]
)
@pytest.mark.slow
def test_the_series_families_hold_their_rate(family):
    result = klcp.simulate_alarms(
        family, alpha=0.05, streams=60, periods=30, random_seed=1, progressbar=False
    )
    assert result["lower"] < 1.15 * 0.05 and result["upper"] > 0.5 * 0.05


@pytest.mark.parametrize(
    "build",
    [
        lambda: families.BetaBernoulli(0),
        lambda: families.GammaPoisson(1, -1),
        lambda: families.NormalInverseGamma(np.nan, 1, 1, 1),
        lambda: families.NormalInverseWishart([0, 0], 1, 1, np.eye(2)),
        lambda: families.LinearRegression([0, 0], [[1, 2], [2, 1]], 1, 1),
        lambda: families.Autoregression(0),
        lambda: monitor_of(normal_family(), sampler="nuts"),
    ],
)
def test_bad_parameters_are_refused(build):
    with pytest.raises(ValueError, match=r"must be|needs no sampler"):
        build()
