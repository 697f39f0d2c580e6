"""A fleet that goes on from its folder, night after night."""

import json
import multiprocessing
import os
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import matplotlib.dates
import numpy as np
import pandas as pd
import polars as pl
import pytest

import pymc_klcp as klcp

from ..helpers import normal_family, normal_model, shifted
from .test_streams import KillsItsWorkerOnce, steps_of

DAYS = pd.date_range("2024-01-01", periods=24)
OPTIONS = {"random_seed": 1, "progressbar": False, "lookback": 4, "draws": 200, "alpha": 0.001}
STARTS = {"north": 14, "south": 19, "east": 24}


def shop(name, start, seed):
    values = shifted(np.random.default_rng(seed), 12, start, 24 - start)
    return pd.DataFrame({"shop": name, "day": DAYS, "y": values})


TABLE = pd.concat([shop(*each, at) for at, each in enumerate(STARTS.items())], ignore_index=True)


def until(days):
    return TABLE[TABLE["day"] < DAYS[0] + pd.Timedelta(days=days)]


def night(table, folder, model=None, **options):
    options = OPTIONS | {"stream_by": "shop", "by": "day", "checkpoints": folder} | options
    return klcp.run_streams(model or normal_family(), table, **options)


def news(results):
    new = results.change_points.query("new")
    return list(zip(new["stream"], new["start"], strict=True))


@pytest.mark.parametrize("model", [normal_family(), normal_model()], ids=["family", "model"])
@pytest.mark.parametrize("baseline", [None, until(10)], ids=["cold", "baseline"])
@pytest.mark.slow
def test_night_by_night_is_one_run_and_each_change_is_new_once(model, baseline, tmp_path):
    nights = [night(until(n), tmp_path, model, baseline=baseline) for n in (11, 15, 16, 24, 24)]
    whole = night(TABLE, None, model, baseline=baseline)
    assert steps_of(nights[-1]) == steps_of(whole)
    assert nights[-1].change_points[list(whole.change_points)].equals(whole.change_points)
    assert list(map(news, nights)) == [[], [("north", DAYS[14])], [], [("south", DAYS[19])], []]


@pytest.mark.slow
def test_each_night_may_use_another_executor(client, tmp_path):
    with (
        ThreadPoolExecutor(2) as threads,
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as processes,
    ):
        for days, executor in [(6, threads), (15, processes), (20, client), (24, threads)]:
            results = night(until(days), tmp_path, executor=executor)
    assert steps_of(results) == steps_of(night(TABLE, None))


def test_a_polars_table_gives_the_same_changes(tmp_path):
    table = pl.DataFrame({name: column.tolist() for name, column in TABLE.items()})
    night(table.filter(pl.col("day") < DAYS[9]), tmp_path)
    assert (
        news(night(table.reverse(), tmp_path)) == [("north", DAYS[14]), ("south", DAYS[19])][::-1]
    )


def test_new_streams_start_and_absent_ones_wait(tmp_path):
    night(until(10).query("shop != 'east'"), tmp_path)
    results = night(until(16).query("shop != 'south'"), tmp_path)
    lengths = {name: len(monitor.steps) for name, monitor in results.monitors.items()}
    assert lengths == {"north": 16, "east": 16, "south": 10}
    assert steps_of(night(TABLE, tmp_path)) == steps_of(night(TABLE, None))


def test_a_failed_stream_keeps_its_earlier_periods_and_goes_on_once_mended(tmp_path):
    broken = TABLE.assign(y=TABLE["y"].mask(TABLE.index == 17, np.inf))
    with pytest.warns(klcp.MonitorWarning, match="'north'.*2024-01-18"):
        results = night(broken, tmp_path)
    assert list(results.failures) == ["north"] and len(news(results)) == 2
    results = night(TABLE, tmp_path)
    assert steps_of(results) == steps_of(night(TABLE, None)) and not news(results)


def test_a_damaged_file_is_left_as_it_is(tmp_path):
    path = night(until(10), tmp_path).files["east"]
    path.write_bytes(b"damaged")
    with pytest.warns(klcp.MonitorWarning, match="'east'.*damaged"):
        assert len(news(night(TABLE, tmp_path))) == 2
    assert path.read_bytes() == b"damaged"


def test_a_change_is_new_until_its_message_has_gone(tmp_path):
    sent = []

    def fails_for_the_south(stream, report):
        if stream == "south":
            raise ConnectionError
        sent.append((stream, report["start"]))

    with pytest.warns(klcp.MonitorWarning, match="1 of the streams failed"):
        failures = night(TABLE, tmp_path, notify=fails_for_the_south).failures
    assert isinstance(failures["south"], ConnectionError)
    night(TABLE[:0], tmp_path, notify=lambda stream, report: sent.append((stream, report["start"])))
    assert sent == [("north", "2024-01-15"), ("south", "2024-01-20")]


def test_a_dismissal_lasts(tmp_path):
    results = night(until(15), tmp_path)
    results.monitors["north"].dismiss_change(outliers=[DAYS[14]]).save(results.files["north"])
    results = night(until(15), tmp_path)
    assert results.change_points.empty and results.monitors["north"].outliers == (DAYS[14],)


@pytest.mark.parametrize("is_absent", [False, True])
def test_a_new_name_that_is_a_known_one_but_for_case_or_spaces_is_pointed_out(tmp_path, is_absent):
    night(until(5), tmp_path)
    table = until(6)
    is_renamed = (table["shop"] == "north") & (is_absent | (table["day"] == DAYS[5]))
    with pytest.warns(klcp.MonitorWarning, match="'North ' starts afresh.*from 'north' only"):
        night(table.assign(shop=table["shop"].mask(is_renamed, "North ")), tmp_path)


def with_a_typo(days):
    return until(days).assign(
        y=lambda t: t["y"].mask((t["shop"] == "east") & (t["day"] == DAYS[10]), 15)
    )


def test_a_withdrawal_is_told_once_even_if_the_first_try_fails(tmp_path):
    sent = []

    def send(stream, report):
        sent.append(
            (stream, report["start"], report["withdrawn"], set(json.loads(json.dumps(report))))
        )

    def fail(stream, report):
        raise ConnectionError

    night(with_a_typo(11), tmp_path, notify=send)
    with pytest.warns(klcp.MonitorWarning, match="withdrawn|failed"):
        assert list(night(until(12), tmp_path, notify=fail).failures) == ["east"]
    results = night(until(13), tmp_path, notify=send)
    assert results.withdrawn.to_numpy().tolist() == [["east", DAYS[10], DAYS[10]]]
    results.to_html(tmp_path / "page.html")
    assert "Withdrawn" in (tmp_path / "page.html").read_text()
    assert night(until(13), tmp_path, notify=send).withdrawn.empty
    night(with_a_typo(11), tmp_path, notify=send)  # the value was right after all
    assert [each[:3] for each in sent[:3]] == [
        ("east", "2024-01-11", w) for w in (False, True, False)
    ]
    assert sent[0][3] == sent[1][3]


def test_a_change_that_keeps_its_start_is_not_told_again(tmp_path):
    table = until(17).query("shop == 'north'")
    early = table.assign(y=table["y"].mask(table["day"] == DAYS[15]))
    [first] = night(early, tmp_path, confirm=1).monitors["north"].change_points
    results = night(table, tmp_path, confirm=1)
    [second] = results.monitors["north"].change_points
    assert first.start == second.start and first.detected_at != second.detected_at
    assert not news(results) and results.withdrawn.empty


def test_an_edit_that_is_saved_while_a_job_runs_is_kept(tmp_path):
    first = night(until(16), tmp_path)

    class EditsMeanwhile(ThreadPoolExecutor):
        def submit(self, work, job, tasks):
            if tasks[0].name == "north":  # its file has been read by now
                first.monitors["north"].declare_change(DAYS[20]).save(first.files["north"])
            return super().submit(work, job, tasks)

    with EditsMeanwhile(1) as executor:
        results = night(TABLE, tmp_path, executor=executor)
    saved = klcp.SequentialKLMonitor.load(results.files["north"], normal_family())
    assert len(saved.steps) == 24 and saved.change_points[-1].declared
    assert ("north", DAYS[20]) in news(results)


def test_any_names_get_files_of_their_own_inside_the_folder(tmp_path):
    names = ["a", "A", "../a", "/a", "..", "", "a/b", "a_b", "con", "é", "e\u0301", "x" * 300]
    names += ["\0", 7, "7", 7.5, ("a", 7), ("a", "7"), pd.Timestamp("2024"), "2024-01-01"]
    streams, folder = {name: [float(at)] for at, name in enumerate(names)}, tmp_path / "fleet"
    with pytest.warns(klcp.MonitorWarning, match="'A' starts afresh"):
        klcp.run_streams(normal_family(), streams, checkpoints=folder, **OPTIONS)
    results = klcp.run_streams(normal_family(), {}, checkpoints=folder, **OPTIONS)
    assert list(tmp_path.iterdir()) == [folder] and set(results.files) == set(names)
    assert {path.parent for path in results.files.values()} == {folder}
    assert len({path.name.casefold() for path in results.files.values()}) == len(names)


def job(folder, days, outbox):
    def send(stream, report):
        with outbox.open("a") as file:
            file.write(f"\n{json.dumps([stream, report['start']])}")

    night(until(days), folder, notify=send)


def started(*arguments):
    process = multiprocessing.get_context("fork").Process(target=job, args=arguments, daemon=True)
    process.start()
    return process


def finish(process):
    process.join(120)
    process.kill()
    assert process.exitcode == 0


def messages(outbox):
    return [tuple(json.loads(line)) for line in outbox.read_text().split("\n")[1:]]


EXPECTED = [("north", "2024-01-15"), ("south", "2024-01-20")]
forks = pytest.mark.skipif(not hasattr(os, "fork"), reason="a new interpreter starts too slowly")


@forks
@pytest.mark.slow
def test_fifty_kills_lose_nothing(rng, tmp_path):
    whole, outbox, killed = steps_of(night(TABLE, None)), tmp_path / "outbox", 0
    began = time.perf_counter()
    finish(started(tmp_path / "trial", 24, tmp_path / "unread"))
    duration = time.perf_counter() - began
    while killed < 50:
        folder = tmp_path / f"fleet{killed}-{rng.integers(1e9)}"
        for days in (5, 10, 15, 15, 16, 20, 20, 21, 24):
            process = started(folder, days, outbox)
            process.join(rng.uniform(0, duration))
            process.kill()
            process.join()
            killed += process.exitcode < 0
            for path in folder.glob("*.nc"):
                klcp.SequentialKLMonitor.load(path, normal_family())
        job(folder, 24, outbox)
        assert steps_of(night(TABLE, folder)) == whole and set(messages(outbox)) == set(EXPECTED)
        assert not list(folder.glob(".*.partial"))
        outbox.unlink()


@forks
@pytest.mark.slow
def test_two_jobs_on_one_folder_report_each_change_once(tmp_path):
    processes = [started(tmp_path / "fleet", n, tmp_path / "outbox") for n in (24, 16, 24, 21)]
    for process in processes:
        finish(process)
    assert sorted(messages(tmp_path / "outbox")) == EXPECTED
    assert steps_of(night(TABLE, tmp_path / "fleet")) == steps_of(night(TABLE, None))


@pytest.mark.slow
def test_saving_asks_nothing_of_an_open_dask_client(client, tmp_path, monkeypatch):
    monkeypatch.setattr("distributed.Lock.acquire", lambda *_, **__: pytest.fail("it was asked"))
    assert steps_of(night(TABLE, tmp_path)) == steps_of(night(TABLE, tmp_path))


@pytest.mark.slow
def test_a_lost_worker_costs_the_night_nothing(client, tmp_path):
    streams = {"a": list(KillsItsWorkerOnce(tmp_path)), "b": [0.0, 1.0]}
    options = OPTIONS | {"checkpoints": tmp_path / "fleet", "executor": client}
    klcp.run_streams(normal_family(), {name: each[:1] for name, each in streams.items()}, **options)
    dying = streams | {"a": KillsItsWorkerOnce(tmp_path / "died")}
    results = klcp.run_streams(normal_family(), dying, **options)
    assert (tmp_path / "died").exists() and news(results) == [("a", 6)]
    assert steps_of(results) == steps_of(klcp.run_streams(normal_family(), streams, **OPTIONS))


def test_one_plot_shows_the_fleet(tmp_path):
    table = TABLE.replace("east", r"$\east$")
    night(table[table["day"] < DAYS[16]], tmp_path)
    ax = klcp.plot_streams(night(table, tmp_path))
    ax.figure.canvas.draw()
    marks = {line.get_label(): line.get_xydata().tolist() for line in ax.lines}
    assert marks == {
        "change starts": [[matplotlib.dates.date2num(DAYS[14]), 0]],
        "new change": [[matplotlib.dates.date2num(DAYS[19]), 1]],
    }
    assert {"north", "south"} <= {label.get_text() for label in ax.get_yticklabels()}
