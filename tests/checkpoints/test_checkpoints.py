"""Never lose a run."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr

import pymc_klcp as klcp
from pymc_klcp import families
from pymc_klcp.checkpoints import files

from ..helpers import monitor_of, normal_family, normal_model, regression_model, shifted
from .saved_runs import CASES, SAVED_AFTER, saved_run

load = klcp.SequentialKLMonitor.load
ROOT = Path(__file__).parents[2]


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
        "dump = xr.Dataset.dump_to_store\n"
        "def die(self, store): dump(self[list(self)[:2]], store); os.kill(os.getpid(), 9)\n"
        "xr.Dataset.dump_to_store = die\n"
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
        "method.changes.Restarter.restart",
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
