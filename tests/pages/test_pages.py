"""The pages, as a browser parses them."""

import re
from html.parser import HTMLParser

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import pymc_klcp as klcp

from ..helpers import monitor_of, normal_family
from ..results.test_impact import SHOPS, shop_model, shop_table

FAMILY = klcp.families.NormalInverseGamma(50, 0.01, 2, 2)
TRAP = '</td><script>alert("$x$")</script>'


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text, self.lead = [], [], "", None
        self.feed(path.read_text("utf-8"))
        assert not {"script", "a", "link", "b", "iframe"} & set(self.tags)
        assert all(link.startswith("data:image/png;base64,") for link in self.links)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if name in ("src", "srcset", "href")]
        if tag in ("img", "table") and self.lead is None:
            self.lead = self.text

    def handle_data(self, data):
        self.text += data + "\n"


def test_a_page_leads_with_what_changed_when_and_by_how_much(rng, tmp_path):
    monitor = monitor_of(shop_model(), alpha=0.001).run(shop_table(rng), by="day")
    figures, totals = plt.get_fignums(), monitor.report()["impact"]["sales"]
    monitor.to_html(tmp_path / "page.html")
    page = Page(tmp_path / "page.html")
    assert "sales up from 2024-01-31" in page.lead
    assert f"About {totals['cumulative']:.0f} more than expected in 10 days" in page.lead
    assert f"by shop: {SHOPS[1]} (+" in page.lead
    assert page.tags.count("img") == 2 and plt.get_fignums() == figures


@pytest.mark.parametrize("values", [[], [np.nan], [0.1, -0.3, 0.2]])
def test_a_page_with_no_change_says_so(values, tmp_path):
    monitor_of(normal_family()).run(values).to_html(tmp_path / "page.html")
    assert "no change found" in Page(tmp_path / "page.html").text


def test_a_fleet_ranks_its_new_incidents(rng, tmp_path):
    sizes = {"small": 8, TRAP: -30, "quiet": 0, "middle": 15, "old": 0}
    streams = {
        name: pd.Series(rng.normal(50 + size * (np.arange(70) >= 60)), name=name)
        for name, size in sizes.items()
    }
    streams["old"][25:] += 40
    options = {"alpha": 0.0005, "random_seed": 1, "progressbar": False, "checkpoints": tmp_path}
    klcp.run_streams(FAMILY, {n: s[:50] for n, s in streams.items()}, **options)
    with pytest.warns(klcp.MonitorWarning, match="failed"):
        results = klcp.run_streams(FAMILY, streams | {"bad": [TRAP]}, **options)
    results.to_html(tmp_path / "page.html")
    page = Page(tmp_path / "page.html")
    assert "3 new incidents in 6 streams" in page.lead and "1 earlier incident" in page.lead
    for title in [f"1. {TRAP}: y down", "2. middle: y up", "3. small: y up"]:
        assert title in page.lead
    assert "old: y" not in page.lead and "Streams that failed" in page.text


def page_of(monitor, folder, **options):
    monitor.to_html(folder / "page.html", **options)
    return Page(folder / "page.html")


@pytest.mark.parametrize(
    ("index", "noun"),
    [
        (pd.date_range("2024", periods=30, freq="h"), "hours"),
        (pd.bdate_range("2024", periods=30), "days"),
        (pd.date_range("2024", periods=30, freq="W"), "weeks"),
        (pd.date_range("2024", periods=30, freq="BME").strftime("%d %b %Y"), "months"),
        (pd.period_range("2024", periods=30, freq="Q"), "quarters"),
        (pd.Index(range(1990, 2020)), "years"),
        (pd.Index([f"lot {chr(65 + at)}" for at in range(30)]), "periods"),
    ],
)
def test_the_display_counts_in_the_calendars_own_unit(rng, index, noun):
    counts = pd.Series(rng.poisson(np.repeat([400, 100], [20, 10])), index)
    shown = monitor_of(klcp.families.GammaPoisson(2, 0.01), alpha=0.001).run(counts)._repr_html_()
    assert f"less than expected in 10 {noun}" in shown and re.search("y down 7[3-7]%", shown)


def test_logs_get_no_percentage_until_they_are_undone(rng, tmp_path):
    logs = rng.normal(np.log(np.repeat([10_000, 3000], [40, 10])), 0.03)
    monitor = monitor_of(klcp.families.NormalInverseGamma(9, 0.001, 2, 0.002), alpha=0.001).run(
        logs
    )
    assert "y down from 40" in page_of(monitor, tmp_path).lead
    lead = page_of(monitor, tmp_path, transform=np.exp).lead
    assert re.search(r"y down (69|70|71)% from 40\s+About (69|70|71),\d00 less", lead)
    assert "y down from" in page_of(monitor, tmp_path, transform=lambda y: 2 * y + 30).lead


@pytest.mark.parametrize(("noise", "word"), [(5, "more"), (0.1, "less")])
def test_a_change_in_the_noise_alone_is_told_as_one(rng, noise, word):
    values = rng.normal(50, np.repeat([1, noise], [80, 40]))
    monitor = monitor_of(FAMILY, alpha=0.001).run(values)
    assert f"y {word} variable." in monitor._repr_html_()
    assert monitor.report()["impact"]["y"]["spread"] == pytest.approx(noise, rel=0.5)


@pytest.mark.parametrize(("after", "is_back"), [(50, True), (42, False)])
def test_back_to_normal_is_said_only_if_the_data_are(rng, tmp_path, after, is_back):
    values = rng.normal(np.repeat([50, 30, 50, after], [60, 10, 4, 26]))
    monitor = monitor_of(FAMILY, alpha=0.001).run(values[:74])
    assert monitor.change_points[-1].returns_to == 0
    # The user vouches for the later periods, so the monitor goes on believing in the return.
    monitor.run(values[74:])
    while len(monitor.change_points) > 2:
        monitor.dismiss_change()
    assert ("back to normal" in page_of(monitor, tmp_path).lead) == is_back
    assert monitor.report()["impact"]["y"]["end"] == ("69" if is_back else "99")


@pytest.mark.slow
def test_a_page_leads_with_the_latest_incident_and_then_the_largest(rng, tmp_path):
    steps = np.array([0, 300, *np.resize([20, -20], 12), 10]).cumsum()
    monitor = monitor_of(FAMILY, alpha=0).run(rng.normal(50, 1, 30))
    for level in steps[1:]:
        monitor.declare_change().run(rng.normal(50 + level, 1, 30))
    count = len({point.incident for point in monitor.change_points})
    shown = re.findall(r"y (?:up|down)[a-z ]* from (\d+)", page_of(monitor, tmp_path).lead)
    assert count > 10 and shown[:2] == ["420", "30"] and len(set(shown)) == 10


def test_an_alarm_that_now_seems_false_is_listed_apart(rng, tmp_path):
    for _ in range(20):
        monitor = monitor_of(FAMILY, alpha=0.02).run(rng.normal(50, 1, 120))
        if len(monitor.change_points) == 1 and not monitor.report()["groups"]:
            break
    page = page_of(monitor, tmp_path)
    assert "no change found" in page.lead and "Alarms that now seem false" in page.text
