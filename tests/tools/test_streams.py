import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import bambi as bmb
import numpy as np
import pytest

import pymc_klcp as klcp
from pymc_klcp.models.description import Description

from ..helpers import as_function, normal_family, normal_model, shifted, starts

OPTIONS = {"random_seed": 1, "progressbar": False, "draws": 200, "lookback": 2}
STREAMS = {f"shop {at}": shifted(np.random.default_rng(at), 10 * (at % 2), 6, 3) for at in range(6)}


def steps_of(results):
    return {name: monitor.steps for name, monitor in results.monitors.items()}


@pytest.mark.parametrize(
    "model", [normal_model(), normal_family(), as_function], ids=["model", "family", "function"]
)
@pytest.mark.slow
def test_results_depend_on_neither_the_executor_nor_the_order(client, model):
    alone = klcp.run_streams(model, STREAMS, **OPTIONS)
    assert {"shop 1", "shop 3", "shop 5"} <= set(alone.change_points["stream"])
    backwards = dict(reversed(STREAMS.items()))
    with ThreadPoolExecutor(2) as threads:
        for executor in (threads, client):
            results = klcp.run_streams(model, backwards, executor=executor, **OPTIONS)
            assert steps_of(results) == steps_of(alone) and list(results.monitors) == list(
                backwards
            )
    for each in (alone, results):
        assert each.monitors["shop 0"].update(50.0).changed
    assert steps_of(results) == steps_of(alone)


@pytest.mark.slow
def test_a_stream_that_fails_stops_no_other():
    streams = STREAMS | {"broken": [0.0, np.inf], "live": iter([0.0, 1.0])}
    with (
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as executor,
        pytest.warns(klcp.MonitorWarning, match="1 of the streams failed"),
    ):
        results = klcp.run_streams(normal_model(), streams, executor=executor, **OPTIONS)
    assert len(results.monitors) == 7 and isinstance(results.failures["broken"], klcp.DataError)
    assert list(results.change_points) == ["stream", "start", "detected_at", "p_value", "incident"]


def count_models_compiled():
    original, calls = Description.__init__, []
    Description.__init__ = lambda *arguments: calls.append(1) or original(*arguments)
    Description.calls = calls


def test_a_worker_compiles_once(client):
    client.run(count_models_compiled)
    klcp.run_streams(normal_model(), STREAMS, executor=client, **OPTIONS)
    assert max(client.run(lambda: len(Description.calls)).values()) == 1


class KillsItsWorkerOnce:
    def __init__(self, marker):
        self.marker = marker

    def __iter__(self):
        if not self.marker.exists():
            self.marker.touch()
            os._exit(1)
        return iter(STREAMS["shop 1"])


@pytest.mark.slow
def test_a_lost_worker_loses_no_stream(client, tmp_path):
    streams = STREAMS | {"shop 1": KillsItsWorkerOnce(tmp_path / "died")}
    results = klcp.run_streams(normal_family(), streams, executor=client, **OPTIONS)
    assert (tmp_path / "died").exists() and starts(results.monitors["shop 1"]) == [6]
    assert steps_of(results) == steps_of(klcp.run_streams(normal_family(), STREAMS, **OPTIONS))


def test_there_is_one_progress_bar(capsys):
    klcp.run_streams(normal_family(), STREAMS)
    shown = capsys.readouterr().err
    assert shown.count("6/6 streams") == 1 and "periods" not in shown


def test_what_needs_an_extra_says_which():
    with pytest.raises(ValueError, match=r"\[dask\] extra"):
        klcp.run_streams(normal_model(), {"a": [1.0]}, executor="dask")
    with pytest.raises(klcp.ModelError, match=r"\[bambi\] extra"):
        klcp.run_streams("y ~ x", {"a": [1.0]})


def test_a_bambi_model_reaches_the_workers_without_its_callers_namespace(client):
    def halved(values):
        return values / 2

    table = klcp.datasets.simulate_regression([[1, 0], [1, 2]], periods=3, random_seed=1).data
    model, options = bmb.Model("y ~ x0 + halved(x1)", table[:50]), OPTIONS | {"by": "period"}
    results = klcp.run_streams(model, {"a": table}, executor=client, **options)
    assert steps_of(results) == steps_of(klcp.run_streams(model, {"a": table}, **options))
    assert 3 in starts(results.monitors["a"])
