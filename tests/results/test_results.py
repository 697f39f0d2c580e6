"""InferenceData, tables and displays."""

import warnings

import arviz as az
import numpy as np
import pymc as pm
import pytest

from ..helpers import monitor_of, normal_family, normal_model, shifted

IS_ARVIZ_1 = int(az.__version__[0]) >= 1


def test_one_period_is_an_ordinary_fit(regression):
    for monitor in (
        regression,
        monitor_of(normal_family()).run(np.random.default_rng(0).normal(size=(8, 29))),
    ):
        fit = monitor.to_inference_data(period=7)
        assert type(fit) is type(
            pm.to_inference_data(prior={"mu": np.zeros((1, 2))}, model=normal_model())
        )
        assert "sigma" in az.summary(fit).index
        az.plot_trace(fit)
        az.plot_forest(fit)
        (az.plot_ppc_dist if IS_ARVIZ_1 else az.plot_ppc)(fit)
        loo = az.loo(fit)
        assert loo.n_data_points == 29 and (
            loo.elpd if IS_ARVIZ_1 else loo.elpd_loo
        ) == pytest.approx(-29 * 1.42, abs=15)
    assert "effective_draws" in regression.to_inference_data(period=0).sample_stats
    with pytest.raises(ValueError, match="No period is labelled 99"):
        regression.to_inference_data(period=99)


def test_the_whole_run(regression):
    idata = regression.to_inference_data()
    assert idata.posterior["coef"].dims == ("chain", "draw", "period", "feature")
    assert idata.monitoring["changed"].to_numpy().tolist() == [
        step.changed for step in regression.steps
    ]
    assert idata.change_points["start"].to_numpy().tolist() == [4]
    assert idata.observed_data["y"].notnull().sum() == 237
    assert idata.predictions["y"].dims == ("period", "statistic", "y_row")
    summary = regression.summary(ci_prob=0.9)
    assert summary.loc[(1, "coef[x0]"), ["start", "end", "periods"]].tolist() == [4, 7, 4]
    assert summary.loc[(1, "coef[x0]"), "mean"] == pytest.approx(2, abs=0.4)


def test_a_run_prints_only_its_progress_bar(rng, capfd):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        monitor_of(normal_model(), progressbar=True).run(shifted(rng)).to_inference_data()
    printed = capfd.readouterr()
    assert (
        not printed.out
        and len(printed.err.splitlines()) == 1
        and "30/30 periods, 1 change" in printed.err
    )


def test_the_first_priors_read_as_they_were_written():
    with pm.Model() as model:
        scale = pm.HalfNormal("a", 200) + pm.Exponential("b", 0.2) + pm.Gamma("c", 4, 2)
        pm.Normal("y", pm.Normal("mu", 1234, 300), scale, observed=[0.0])
    written = ["HalfNormal(200)", "Exponential(0.2)", "Gamma(4, 2)", "Normal(1234, 300)"]
    assert list(monitor_of(model).priors[0].values()) == written
