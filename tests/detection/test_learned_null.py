"""The learned null, against misfit that was planted."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats
from scipy.signal import lfilter

import pymc_klcp as klcp
from pymc_klcp import families
from pymc_klcp.detection import autocorrelation

from ..helpers import as_rate, monitor_of, normal_family, normal_model, starts

KNOWN_NOISE = families.NormalInverseGamma(0, 1e-4, 1e6, 1e6)


def persistent(rng, size, rho=0.6):
    return lfilter([np.sqrt(1 - rho**2)], [1, -rho], rng.normal(size=size + 50))[50:]


MISFITS = {
    "persistent": (normal_family(), lambda rng, step: persistent(rng, len(step)) + step),
    "heavy tails": (normal_family(), lambda rng, step: rng.standard_t(4, len(step)) / 1.41 + step),
    "overdispersed": (
        families.GammaPoisson(2, 0.01),
        lambda rng, step: rng.poisson(rng.gamma(25, 8, len(step)) + 42 * step),
    ),
}


@pytest.mark.filterwarnings("ignore::pymc_klcp.MonitorWarning")
@pytest.mark.parametrize("name", MISFITS)
@pytest.mark.slow
def test_the_rate_holds_under_misfit_and_a_step_is_found(name, rng):
    (family, simulate), streams, false, found = MISFITS[name], 12, 0, 0
    for seed in range(streams):
        values = simulate(rng, np.repeat([0, 6], [160, 4]))
        monitor = monitor_of(family, alpha=0.02, lookback=8, random_seed=seed).fit(values[:100])
        alarms = [point.detected_at for point in monitor.run(values[100:]).change_points]
        false, found = false + sum(at < 160 for at in alarms), found + (max([0, *alarms]) >= 160)
    assert false <= stats.poisson.ppf(0.99, 0.02 * 60 * streams) and found >= streams - 1


@pytest.mark.slow
def test_draws_follow_data_far_beyond_them(rng):
    """With a million trials, each ordinary period is many posterior standard deviations out."""
    with pm.Model() as model:
        pm.Binomial("y", 10**6, pm.Beta("p", 1, 9), observed=[0])
    counts = rng.binomial(10**6, rng.normal(np.repeat([0.1, 0.14], [80, 2]), 0.005))
    monitor = monitor_of(model, alpha=0.002, lookback=4, drift=None)
    monitor.fit(counts[:60]).run(counts[60:])
    assert starts(monitor) == [80]
    table = pd.DataFrame({"y": counts, "n": 10**6})
    exact = monitor_of(families.BetaBinomial(1, 9), alpha=0).run(table)
    assert monitor.steps[80].kl == pytest.approx(exact.steps[80].kl, rel=0.3)


def test_the_variances_of_wandering_match_a_direct_sum():
    rho, span, length = 0.7, 20, 4
    covariance = rho ** np.abs(np.subtract.outer(*[np.arange(span + length)] * 2))
    contrast = np.repeat([-1 / span, 1 / length], [span, length])
    centring = np.eye(span) - 1 / span
    one = np.trace(centring @ covariance[:span, :span]) / (span - 1)
    direct = contrast @ covariance @ contrast / (contrast @ contrast) / one
    assert np.isclose(autocorrelation.ahead(length, span, span), direct).any()
    assert autocorrelation.within(1, span) == pytest.approx(1)


@pytest.mark.slow
def test_misfit_measures_what_was_planted(rng):
    def misfit(values, family=KNOWN_NOISE):
        return monitor_of(family, drift=None).fit(values).misfit()

    fits = misfit(rng.normal(size=600))
    assert fits["factor"].to_numpy() == pytest.approx(1, abs=0.3) and not fits["try"].any()
    wide = misfit(rng.normal(0, 5, 600))
    assert wide.loc["spread", "factor"] == pytest.approx(25, rel=0.3)
    assert wide["try"].astype(bool).tolist() == [True, False, False, True]
    slow = misfit(persistent(rng, 600))
    assert slow.loc["persistence", "factor"] == pytest.approx(3.5, rel=0.4)  # of a sum of 16
    assert "lag" in slow.loc["persistence", "try"] and slow.loc["delay", "factor"] > 2
    assert "Student-t" in misfit(rng.standard_t(3, 600), normal_family()).loc["heavy tails", "try"]


def test_too_many_alarms_point_to_misfit_which_then_explains_them(rng):
    with pytest.warns(klcp.MonitorWarning, match=r"misfit\(\).*fit\(\)"):
        monitor = monitor_of(KNOWN_NOISE, drift=None).run(rng.normal(0, 5, 300))
    steps, table = monitor.steps, monitor.misfit()
    assert table.loc["spread", "factor"] == pytest.approx(25, rel=0.4)
    assert "drift='auto'" in table.loc["delay", "try"] and monitor.steps == steps
    with pytest.raises(ValueError, match="at least 8 ordinary periods"):
        monitor_of(KNOWN_NOISE).run([0.1, 0.2]).misfit()


@pytest.mark.parametrize("baseline", [0, 1, 12])
@pytest.mark.slow
def test_it_learns_from_a_short_baseline_or_none(baseline, rng):
    values = rng.normal(np.repeat([0, 300], [150, 3]), 30)
    monitor = monitor_of(KNOWN_NOISE, null="learned", lookback=8, alpha=0.005)
    found = starts((monitor.fit(values[:baseline]) if baseline else monitor).run(values[baseline:]))
    assert 150 in found and len(found) <= 6 and sum(20 < start < 150 for start in found) <= 2


@as_rate(5, 0.8)
def test_it_survives_a_change_which_teaches_it_nothing(rng):
    values = rng.normal(np.repeat([0, 100, 0], [100, 40, 40]), 5)
    monitor = monitor_of(KNOWN_NOISE, alpha=0.001).fit(values[:90])
    before = monitor.misfit().loc["delay", "factor"]
    assert starts(monitor.run(values[90:])) == [100, 140]
    assert monitor.misfit().loc["delay", "factor"] < 1.5 * before


@pytest.mark.slow
def test_it_goes_on_learning(rng):
    monitor = monitor_of(KNOWN_NOISE, alpha=0, lookback=4).fit(rng.normal(0, 10, 12))
    before = monitor.misfit().loc["delay", "factor"]
    after = monitor.run(rng.normal(0, 10, 200)).misfit()["factor"]
    assert after["spread"] == pytest.approx(100, rel=0.35) and after["delay"] < before


@pytest.mark.slow
def test_the_statistic_stays_and_the_plots_show_the_null_that_was_used(rng):
    values = rng.normal(0, 5, 260)
    learned, model = (
        monitor_of(KNOWN_NOISE, null=null, alpha=0, lookback=4).fit(values[:160]).run(values[160:])
        for null in ("auto", "model")
    )
    kl = [step.kl for step in learned.steps[160:]]
    assert kl == pytest.approx([step.kl for step in model.steps[160:]], rel=1e-5)
    for monitor, is_calibrated in ((learned, True), (model, False)):
        table = monitor.to_inference_data().monitoring.isel(period=slice(160, None))
        above = float((table["kl"] > table["kl_null"].sel(quantile=0.945)).mean())
        uniform = stats.kstest(table["one_period_p_value"], "uniform").pvalue > 1e-3
        assert (above < 0.12) == uniform == is_calibrated
    for ax in (klcp.plot_kl(learned)[0], klcp.plot_null(learned)):
        assert any("learned null" in label for label in ax.get_legend_handles_labels()[1])
    assert "learned null" in klcp.plot_calibration(learned)[1].get_xlabel()


def test_without_fit_and_under_the_papers_options_the_null_is_the_models(rng):
    values = rng.normal(size=30)
    auto, model = (monitor_of(normal_model(), null=n).run(values[:8]) for n in ("auto", "model"))
    assert auto.steps == model.steps
    paper = monitor_of(normal_family(), **klcp.PAPER).fit(values)
    assert paper.to_inference_data().monitoring.attrs["null"] == "model"
    with pytest.raises(ValueError, match="null must be one of"):
        monitor_of(normal_family(), null="empirical")


def test_the_guard_still_sees_a_huge_shift_under_a_student_t(rng):
    with pm.Model() as model:
        pm.StudentT("y", nu=4, mu=pm.Normal("mu", 0, 10), sigma=1, observed=[0.0])
    assert monitor_of(model).fit(rng.standard_t(4, 100)).update(200.0).changed


def test_a_support_that_depends_on_a_parameter(rng):
    with pm.Model() as model:
        pm.Uniform("y", 0, pm.LogNormal("top", 0, 2), observed=[0.5])
    monitor = monitor_of(model, alpha=0.002).fit(list(rng.uniform(0, 2, (30, 3))))
    assert monitor.misfit().loc["delay", "factor"] >= 1
    assert starts(monitor.run([[1.0, 0.3, 0.8], [9.0, 4.0, 7.0]])) == [31]


def test_a_spike_is_still_set_aside(rng):
    family, simulate = MISFITS["overdispersed"]
    values = simulate(rng, 30 * (np.arange(110) == 104))
    monitor = monitor_of(family, confirm=2, alpha=0.001).fit(values[:100]).run(values[100:])
    assert monitor.outliers == (104,) and not monitor.change_points


@pytest.mark.slow
def test_alpha_is_chosen_with_a_baseline(rng):
    values = pd.Series(rng.normal(np.repeat([0, 60], [100, 5]), 5), range(1900, 2005))
    past, new, options = values[:80], values[80:], {"random_seed": 1, "progressbar": False}
    table = klcp.alpha_sensitivity(KNOWN_NOISE, new, [0.003, 0.001], baseline=past, **options)
    assert table["start"].tolist() == [2000, 2000]
    monitor = monitor_of(KNOWN_NOISE).fit(past).run(new)
    assert klcp.alpha_sensitivity(monitor, alphas=[0.003, 0.001]).equals(table)
    assert klcp.plot_alpha_sensitivity(table).lines[0].get_xdata().tolist() == [2000, 2000]

    def delay(**given):
        given |= {"shift": {"mu": 6}, "streams": 6, "periods": 20, "lookback": 8}
        result = klcp.simulate_alarms(KNOWN_NOISE, **given, **options)
        return result["mean_delay"] if result["detected"] else np.inf

    # A step of 6 is plain to the model, and small beside the baseline's noise of 5.
    assert delay(baseline=40) < 1.5 and delay(baseline=past) > 4


@pytest.mark.slow
def test_quiet_periods_after_a_short_baseline_soon_make_it_as_keen_as_a_long_one(rng):
    def delay(baseline, y, n):
        data = [{"y": a, "n": b} for a, b in zip(y, n, strict=True)]
        monitor = monitor_of(klcp.families.BetaBinomial(), alpha=0.002).fit(data[:baseline])
        alarms = [c.detected_at - 54 for c in monitor.run(data[baseline:]).change_points]
        return min([each for each in alarms if each >= 0], default=12)

    n = np.full(66, 10_000)
    rates = np.where(np.arange(66) < 54, 0.9, 0.84) + rng.normal(0, 0.012, (16, 66))
    short, long = (
        np.mean([delay(b, y, n) for y in draws])
        for draws in [rng.binomial(n, rates)]
        for b in (24, 48)
    )
    assert short < long + 3
