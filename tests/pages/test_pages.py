"""The pages, as a browser parses them."""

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
    assert f"sales up {totals['relative']:.1%} from 2024-01-31" in page.lead
    assert f"About {totals['cumulative']:.0f} more than expected" in page.lead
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
    assert "old:" not in page.lead and "Streams that failed" in page.text
