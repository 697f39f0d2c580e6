"""Files saved by each release open whole, on either PyMC line, and their runs go on."""

import json
import shutil

import numpy as np
import pytest

import pymc_klcp as klcp

from ..helpers import starts
from .saved_runs import CASES, DAYS, OTHERS, SAVED, SAVED_AFTER, fleet, shown

pytestmark = pytest.mark.filterwarnings("ignore::pymc_klcp.MonitorWarning")
load = klcp.SequentialKLMonitor.load


def saved(pattern, names=None):
    paths = [path for path in sorted(SAVED.glob(pattern)) if names is None or path.stem in names]
    return pytest.mark.parametrize("path", paths, ids=lambda p: f"{p.parent.name}-{p.stem}")


@saved("format*/*.nc", CASES)
def test_an_undecided_change_is_decided_after_loading(path):
    model, periods, expected = CASES[path.stem]
    monitor = load(path, model())
    assert len(monitor.steps) == SAVED_AFTER and starts(monitor) == expected[:1]
    assert monitor.to_inference_data().monitoring.sizes["period"] == SAVED_AFTER
    assert starts(monitor.run(periods[SAVED_AFTER:])) == expected


@saved("format[!1]*/*.nc")
def test_a_file_shows_what_it_did_and_so_does_a_copy_in_todays_format(path, tmp_path):
    model = (CASES | OTHERS)[path.stem][0]
    then = json.loads(path.with_name("shown.json").read_text())[path.stem]
    monitor = load(path, model())
    monitor.save(tmp_path / "copy.nc")
    for now in map(shown, [monitor, load(tmp_path / "copy.nc", model())]):
        for key in then.keys() - {"means", "sds", *["priors"] * (path.stem == "seasonal")}:
            assert json.dumps(now[key]) == json.dumps(then[key]), key
        if path.stem == "seasonal":  # its posterior is rebuilt, with the level at each regime's end
            continue
        # Another version of NumPy may draw other numbers from the same posterior.
        assert (
            np.abs(np.subtract(now["means"], then["means"])) < 0.5 * np.array(then["sds"])
        ).all()


@saved("format*/*.nc", OTHERS)
@pytest.mark.slow
def test_a_loaded_run_finds_its_next_change_and_can_be_overruled(path):
    model, start = OTHERS[path.stem]
    _, following, expected = start(model())
    monitor = load(path, model())
    earlier = starts(monitor)
    assert starts(monitor.run(**following))[: len(earlier) + 1] == earlier + expected
    while len(monitor.change_points) > max(len(earlier) - 1, 0):
        monitor.dismiss_change()
    assert starts(monitor) == earlier[:-1]


@saved("format*/fleet")
def test_a_fleet_goes_on_and_reports_nothing_twice(path, tmp_path):
    folder = shutil.copytree(path, tmp_path / "fleet")
    results = fleet(folder, 50)
    table = results.change_points[["stream", "start", "new"]]
    assert table.to_numpy().tolist() == [["north", DAYS[20], False], ["south", DAYS[40], True]]
    assert not results.failures and not fleet(folder, 55).change_points["new"].any()
