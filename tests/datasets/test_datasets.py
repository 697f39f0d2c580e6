import functools
import hashlib
import http.server
import threading

import numpy as np
import pooch
import pytest

from pymc_klcp import datasets
from pymc_klcp.datasets import download


def test_the_shipped_series():
    assert datasets.load_nile().index[[0, -1]].tolist() == [1871, 1970]
    assert datasets.load_coal().index[[0, -1]].tolist() == [1851, 1961]


def test_the_eeg_matches_its_published_checks(public_data):
    eeg = datasets.load_eeg()
    assert eeg.shape == (384, 7) and eeg.attrs["response"] == pytest.approx(0.406, abs=5e-4)
    assert eeg.iloc[0].tolist() == pytest.approx(
        [3.607, 8.656, 7.826, 3.088, 0.457, 10.658, 14.516], abs=5e-4
    )


def test_the_locust_matches_its_published_checks(public_data):
    spikes = datasets.load_locust()
    assert spikes.shape == (77, 2000, 7)
    assert spikes.sum(["trial", "bin"]).to_numpy().tolist() == [1304, 637, 347, 411, 933, 398, 1304]
    assert spikes["stimulus"].sel(trial=[27, 28, 52, 53]).to_numpy().tolist() == [
        "Spontaneous_2",
        "C3H_1",
        "C3H_1",
        "Citral",
    ]


def test_dogs_deaths_and_every_hash(public_data):
    assert datasets.load_dogs().shape == (25, 30)
    assert str(datasets.load_deaths()["deaths"].idxmax().date()) == "2020-04-01"
    for name, expected in np.loadtxt(
        download.Path(download.__file__).with_name("hashes.txt"), dtype=str
    ):
        assert hashlib.sha256(download.fetch(str(name)).read_bytes()).hexdigest() == expected


@pytest.fixture
def mirror(tmp_path, monkeypatch):
    """A server on this machine that stands in for GitHub."""
    folder = tmp_path / "site" / download._ORIGINS["dogs"]
    folder.mkdir(parents=True)
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path / "site")
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        monkeypatch.setattr(download, "_HOST", f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setattr(pooch, "os_cache", lambda name: tmp_path / "cache")
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        yield folder / "dogs.data.json"
        server.shutdown()


def test_a_download_is_checked_and_cached(public_data, mirror, monkeypatch):
    content = download.fetch("dogs.data.json").read_bytes()
    monkeypatch.delenv("PYMC_KLCP_DATA")
    with pytest.raises(OSError, match=r"download of .* failed.*PYMC_KLCP_DATA"):
        datasets.load_dogs()
    mirror.write_bytes(content + b" ")
    with pytest.raises(OSError, match="hash"):
        datasets.load_dogs()
    mirror.write_bytes(content)
    first = datasets.load_dogs()
    mirror.unlink()
    assert datasets.load_dogs().equals(first)


def test_the_pedestrians_are_checked_by_their_values(public_data, mirror, tmp_path, monkeypatch):
    counts = datasets.load_pedestrians()
    assert len(counts) == 1490 and counts["2020-04"].mean() < 0.2 * counts["2020-02"].mean()
    monkeypatch.delenv("PYMC_KLCP_DATA")
    origin = tmp_path / "site" / download._ORIGINS["field/melbourne"]
    origin.mkdir(parents=True)
    counts.rename("y").rename_axis("ds").to_csv(origin / "example_pedestrians_covid.csv")
    assert datasets.load_pedestrians().equals(counts)
    (counts + 1).to_csv(tmp_path / "cache" / "field" / "melbourne_pedestrians.csv")
    with pytest.raises(OSError, match="does not hold the published counts"):
        datasets.load_pedestrians()


def test_a_folder_without_the_file_says_so(tmp_path, monkeypatch):
    monkeypatch.setenv("PYMC_KLCP_DATA", str(tmp_path))
    with pytest.raises(FileNotFoundError, match="has no dogs"):
        datasets.load_dogs()


def test_simulators_return_the_truth():
    data, starts, truth = datasets.simulate_normal([0, 5], [1, 2], periods=2000, random_seed=1)
    assert starts == (2000,) and data[2000:].mean() == pytest.approx(truth["mu"][1], abs=0.2)
    table, _, truth = datasets.simulate_regression([[1, -2]], random_seed=1)
    assert np.linalg.lstsq(table[["x0", "x1"]], table["y"])[0] == pytest.approx(
        truth["coef"][0], abs=0.15
    )
