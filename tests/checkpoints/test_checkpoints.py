"""Never lose a run."""

import os
import subprocess
import sys
from pathlib import Path

import bambi as bmb
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr

import pymc_klcp as klcp
from pymc_klcp import families
from pymc_klcp.checkpoints import files
from pymc_klcp.checkpoints.columns import documents

from ..helpers import (
    GammaExponential,
    monitor_of,
    normal_family,
    normal_model,
    regression_model,
    shifted,
    starts,
)
from .saved_runs import CASES, OTHERS, SAVED, SAVED_AFTER, saved_run

load = klcp.SequentialKLMonitor.load
ROOT = Path(__file__).parents[2]
USERS_OWN = {"data", "raw", "first", "columns", "fingerprint", "groups", "rope", "sample_stats"}
USERS_OWN |= {"predictions", "mean_predictions", "replaced", "moved", "summary"}
"""The keys whose values are keyed by the user's names."""


@pytest.mark.parametrize("case", CASES)
def test_a_resumed_monitor_gives_the_steps_of_one_that_never_stopped(case, tmp_path):
    model, periods, _ = CASES[case]
    monitor = saved_run(case)
    monitor.save(tmp_path / "run.nc")
    resumed = load(tmp_path / "run.nc", model())
    assert resumed.priors == monitor.priors and resumed.posterior.equals(monitor.posterior)
    for each in (monitor, resumed):
        each.run(periods[SAVED_AFTER:])
    assert resumed.steps == monitor.steps and resumed.outliers == monitor.outliers
    for group in ("monitoring", "posterior", "predictions", "posterior_summary", "transfer_prior"):
        xr.testing.assert_equal(
            resumed.to_inference_data()[group], monitor.to_inference_data()[group]
        )


def in_a_new_process(code, *arguments):
    command = [
        sys.executable,
        "-c",
        f"from tests.checkpoints.test_checkpoints import *\n{code}",
        *map(str, arguments),
    ]
    return subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=300)


@pytest.mark.slow
def test_resuming_in_a_new_process_and_being_killed_while_saving(tmp_path):
    path, monitor = tmp_path / "run.nc", saved_run("model")
    monitor.save(path)
    saved = path.read_bytes()
    result = in_a_new_process(
        "monitor = load(sys.argv[1], normal_model()).run(CASES['model'][1][SAVED_AFTER:])\n"
        "print([(s.kl, s.p_value) for s in monitor.steps], flush=True)\n"
        "os.fsync = lambda _: os.kill(os.getpid(), 9)\n"
        "monitor.save(sys.argv[1])",
        path,
    )
    monitor.run(CASES["model"][1][SAVED_AFTER:])
    assert result.stdout.strip() == str([(s.kl, s.p_value) for s in monitor.steps]), result.stderr
    assert result.returncode == -9 and path.read_bytes() == saved


def test_another_model_is_refused(tmp_path):
    with pm.Model() as other_likelihood:
        pm.Laplace("y", pm.Normal("mu", 0, 10), pm.HalfNormal("sigma", 3), observed=[0.0])
    for case, others in {
        "model": [
            normal_model(2.0),
            other_likelihood,
            regression_model(),
            normal_family(),
            CASES["function"][0](),
        ],
        "family": [
            families.NormalInverseGamma(0, 0.05, 2, 3),
            families.GammaPoisson(1, 1),
            normal_model(),
        ],
        "function": [normal_model(), normal_family()],
    }.items():
        saved_run(case).save(tmp_path / "run.nc")
        for other in others:
            with pytest.raises(klcp.ModelError, match="different model"):
                load(tmp_path / "run.nc", other)


def test_cut_foreign_and_newer_files_are_refused(tmp_path, monkeypatch):
    path, monitor = tmp_path / "run.nc", saved_run("model")
    monitor.save(path)
    whole = path.read_bytes()
    middle = len(whole) // 2
    for content in (
        b"",
        whole[:100],
        whole[:middle],
        whole[:-1],
        whole[:middle] + bytes(64) + whole[middle + 64 :],
    ):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="cut short, damaged"):
            load(path, normal_model())
    monitor.to_inference_data().to_netcdf(tmp_path / "results.nc")
    with pytest.raises(ValueError, match="not a checkpoint"):
        load(tmp_path / "results.nc", normal_model())
    with monkeypatch.context() as patch:
        patch.setattr(files, "FORMAT_VERSION", 99)
        monitor.save(path)
    with pytest.raises(ValueError, match="newer format version 99"):
        load(path, normal_model())
    assert sorted(os.listdir(tmp_path)) == ["results.nc", "run.nc"]


def test_a_users_function_must_be_passed_again(tmp_path):
    def restart(posterior):
        return {}

    monitor_of(normal_model(), transfer=restart).save(tmp_path / "run.nc")
    with pytest.raises(ValueError, match="transfer function"):
        load(tmp_path / "run.nc", normal_model())
    assert not load(tmp_path / "run.nc", normal_model(), transfer=restart).steps


@pytest.mark.parametrize(
    "target",
    [
        "method.regime.Regime.updated",
        "method.transitions.restarted",
        "results.history.History.extend",
    ],
)
@pytest.mark.slow
def test_an_interrupted_update_leaves_the_monitor_as_it_was(rng, monkeypatch, target):
    def interrupt(*_):
        raise KeyboardInterrupt

    values, monitor = shifted(rng, 10, 10, 4), monitor_of(normal_model())
    monitor.run(values[:10])
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(f"pymc_klcp.{target}", interrupt)
        monitor.update(values[10])
    assert monitor.run(values[10:]).steps == monitor_of(normal_model()).run(values).steps


@pytest.mark.parametrize("model", [normal_model, normal_family])
def test_after_a_failure_in_run_the_earlier_periods_stand(rng, model):
    values, monitor = pd.Series(shifted(rng), range(100, 130)), monitor_of(model())
    with pytest.raises(klcp.DataError, match="period 112"):
        monitor.run(values.mask(values.index == 112, np.inf))
    assert monitor.run(values.loc[112:]).steps == monitor_of(model()).run(values).steps


@pytest.mark.parametrize("model", [normal_model, normal_family])
def test_history_drops_old_draws_but_not_their_summaries(rng, model):
    values = shifted(rng, 10, 10, 30)
    short, full = (
        monitor_of(model(), lookback=4, alpha=0.002, history=kept).run(values) for kept in (3, None)
    )
    idata = short.to_inference_data()
    assert short.steps == full.steps and idata.posterior["period"].to_numpy().tolist() == [
        9,
        10,
        37,
        38,
        39,
    ]
    for group in ("monitoring", "posterior_summary", "predictions"):
        xr.testing.assert_equal(idata[group], full.to_inference_data()[group])
    with pytest.raises(ValueError, match="dropped, since history=3"):
        short.to_inference_data(period=20)
    assert (short._run.history.records[20].after is None) == (model is normal_model)


def capped(at):
    def build(rows):
        with pm.Model() as model:
            x = np.minimum(rows["x"].to_numpy(), at[1]) * ~np.isclose(rows["x"], at[0])
            pm.Normal("y", pm.Normal("b", 0, 5) * x, 1, observed=rows["y"])
        return model

    return build


def capped_model(at):
    with pm.Model() as model:
        x = pm.Data("x", [0.0])
        x = pm.math.minimum(x, at[1]) * (pm.math.abs(x - at[0]) > 1e-9)
        pm.Normal("y", pm.Normal("b", 0, 5) * x, 1, observed=[0.0])
    return model


@pytest.mark.parametrize("model", [capped, capped_model])
@pytest.mark.parametrize("other", [(99, 18.5), (7, 99)], ids=["at the extreme", "in one period"])
def test_a_model_that_differs_only_on_some_of_the_runs_data_is_refused(rng, model, other, tmp_path):
    table = pd.DataFrame({"x": np.arange(1.0, 20), "y": rng.normal(2 * np.arange(1, 20))})
    monitor_of(model((99, 99)), alpha=0, lookback=1, draws=100).run(table).save(tmp_path / "run.nc")
    assert len(load(tmp_path / "run.nc", model((98, 99))).steps) == 19
    with pytest.raises(klcp.ModelError, match="differs on the run's own data"):
        load(tmp_path / "run.nc", model(other))


def test_a_family_of_the_users_is_held_to_its_data_too(rng, tmp_path):
    def family(power):
        statistics = {"statistics": lambda self, y: (y**power, np.ones_like(y))}
        return type("Waits", (GammaExponential,), statistics)(2, 2)

    monitor_of(family(1), alpha=0).run(rng.exponential(size=9)).save(tmp_path / "run.nc")
    with pytest.raises(klcp.ModelError, match="differs on the run's own data"):
        load(tmp_path / "run.nc", family(2))


@pytest.mark.parametrize(
    ("formula", "is_centred"), [("x", True), ("scale(x)", False), ("x", False)]
)
@pytest.mark.slow
def test_a_formula_built_on_other_data_is_refused_if_it_codes_rows_otherwise(
    rng, formula, is_centred, tmp_path
):
    def built_on(table):
        wide = {name: bmb.Prior("Normal", mu=0, sigma=10) for name in ("Intercept", formula)}
        priors = wide | {"sigma": bmb.Prior("HalfNormal", sigma=2)}
        return bmb.Model(f"y ~ {formula}", table, priors=priors, center_predictors=is_centred)

    old, new = (pd.DataFrame(rng.normal(mean, 1, (30, 2)), columns=["x", "y"]) for mean in (0, 3))
    monitor = monitor_of(built_on(old), draws=100).run([old])
    monitor.save(tmp_path / "run.nc")
    if formula == "x" and not is_centred:
        assert load(tmp_path / "run.nc", built_on(new)).update(old) == monitor.update(old)
    else:
        with pytest.raises(klcp.ModelError, match="different model"):
            load(tmp_path / "run.nc", built_on(new))


@pytest.mark.slow
def test_a_full_disk_is_a_clear_error_and_loses_nothing(tmp_path):
    path = tmp_path / "run.nc"
    saved_run("family").save(path)
    saved = path.read_bytes()
    result = in_a_new_process(
        "import gc, resource\n"
        "monitor = load(sys.argv[1], normal_family())\n"
        "resource.setrlimit(resource.RLIMIT_FSIZE, (4000, 4000))\n"
        "try: monitor.save(sys.argv[1])\n"
        "except OSError as error: print(error)\n"
        "gc.collect(); print(len(monitor.run([1.0]).steps))",
        path,
    )
    assert result.returncode == 0 and "Make room" in result.stdout and "\n14" in result.stdout
    assert path.read_bytes() == saved and os.listdir(tmp_path) == ["run.nc"]


@pytest.mark.parametrize("mode", [0o600, 0o666])
def test_a_save_keeps_the_files_permissions(mode, tmp_path):
    monitor, path = saved_run("family"), tmp_path / "run.nc"
    monitor.save(path)
    path.chmod(mode)
    monitor.save(path)
    assert path.stat().st_mode & 0o777 == mode


def past_of(path):
    return b"".join(list(documents(xr.load_dataset(path)["documents"].to_numpy().tobytes()))[3:])


def test_the_past_only_grows_at_its_end(rng, tmp_path):
    values, path = rng.normal(np.repeat([0, 5, 0], 600)), tmp_path / "run.nc"
    monitor_of(normal_family()).run(values[:1000]).save(path)
    earlier = past_of(path)
    load(path, normal_family()).run(values[1000:1700]).save(path)
    assert past_of(path).startswith(earlier) and len(past_of(path)) > len(earlier)
    whole = monitor_of(normal_family()).run(values)
    resumed = load(path, normal_family()).run(values[1700:])
    assert resumed.steps == whole.steps and resumed.summary().equals(whole.summary())


@pytest.mark.slow
def test_a_run_goes_on_without_its_caches(tmp_path, monkeypatch):
    model, start = OTHERS["large"]
    monitor, following, expected = start(model())
    monitor.save(tmp_path / "run.nc")
    monkeypatch.setattr(files, "CACHES_VERSION", files.CACHES_VERSION + 1)
    resumed = load(tmp_path / "run.nc", model())
    assert monitor._run.state.regime.posterior.coreset
    assert resumed._run.state.regime.posterior.coreset is None
    assert starts(resumed.run(**following))[1:] == expected


def test_the_manual_lists_every_key_of_the_format():
    def keys(value):
        if isinstance(value, dict):
            return {*value} | keys([v for k, v in value.items() if k not in USERS_OWN])
        return set().union(*map(keys, value)) if isinstance(value, list | tuple) else set()

    manual, found = (ROOT / "docs" / "checkpoints.md").read_text(), set()
    for path in SAVED.glob(f"format{files.FORMAT_VERSION}-*/*.nc"):
        checkpoint = files.Checkpoint(path.read_bytes(), path)
        found |= keys([checkpoint._document(0), checkpoint._document(1)])
    assert len(found) > 80 and not [key for key in sorted(found) if f"`{key}`" not in manual]
