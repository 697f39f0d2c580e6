import inspect
import json
import re
import runpy
import sys
from pathlib import Path

import pytest

import pymc_klcp as klcp

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", [p for p in PAGES if examples(p)], ids=lambda page: page.name)
@pytest.mark.slow
def test_the_examples_run(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "example"}
    for example in examples(page):
        exec(example, names)
    if page.name == "README.md":
        assert capsys.readouterr().out.startswith("(ChangePoint(start=1899,")


def test_the_public_names_are_those_in_the_manual():
    text = (ROOT / "docs" / "interface.md").read_text("utf-8")
    assert set(re.findall(r"`klcp\.(\w+)", text)) == set(klcp.__all__)
    monitor = klcp.SequentialKLMonitor
    members = [name for name in dir(monitor) if not name.startswith("_")]
    options = list(inspect.signature(monitor).parameters)[1:]
    inner = [*klcp.families.__all__, *klcp.datasets.__all__, *klcp.transfer.__all__]
    quoted = set(re.findall(r"`(?:klcp\.)?(\w+)", text))
    assert {*members, *options, *inner} <= quoted


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, heading in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists()
        if heading:
            titles = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert heading in [title.lower().replace(" ", "-").strip("`") for title in titles]


@pytest.mark.slow
def test_the_nightly_example_reports_the_lockdown_once(public_data, tmp_path, monkeypatch, capsys):
    def night():
        runpy.run_path(str(ROOT / "examples" / "nightly.py"), run_name="__main__")
        return [json.loads(line) for line in capsys.readouterr().out.splitlines() if line[0] == "{"]

    monkeypatch.setattr(sys, "argv", ["nightly.py", str(tmp_path)])
    assert sum("2020-03-14" < report["start"] < "2020-03-29" for report in night()) >= 4
    assert not night()
