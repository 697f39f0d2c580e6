"""Change points of real series, in the layout of the Turing Change Point Dataset.

python benchmarks/real_series.py [FOLDER] [--hindsight] [--json OUT]
"""

import argparse
import contextlib
import importlib.util
import json
import warnings
from collections.abc import Collection
from pathlib import Path

import numpy as np
import pandas as pd
from cases.sources import annotated
from rivals import bayesian_online

import pymc_klcp as klcp

MARGIN = 5
NAMES = """bank businv children_per_woman construction gdp_argentina gdp_iran global_co2
jfk_passengers nile rail_lines shanghai_license us_population well_log""".split()  # noqa: SIM905


def _monitor(series: pd.Series, alpha: float) -> klcp.SequentialKLMonitor:
    """The recipe that docs/models.md gives for a series with no model."""
    monitor = klcp.SequentialKLMonitor(
        klcp.families.TrendAndSeason(),
        alpha=alpha,
        random_seed=1,
        progressbar=False,
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", klcp.MonitorWarning)
        return monitor.run(series)


def monitored(series: pd.Series, alpha: float = 0.002) -> tuple[klcp.ChangePoint, ...]:
    return _monitor(series, alpha).change_points


def monitored_starts(series: pd.Series) -> list[int]:
    return [series.index.get_loc(point.start) for point in monitored(series)]


def starts_in_hindsight(series: pd.Series) -> list[int]:
    starts = _monitor(series, 0.002).hindsight().change_points["start"]
    return [series.index.get_loc(start) for start in starts]


def pelt(values: np.ndarray) -> list[int]:
    import ruptures

    return ruptures.Pelt("l2", jump=1).fit_predict(values, pen=3 * np.log(len(values)))[:-1]


def read_series(path: Path) -> pd.Series:
    """The raw values, with their dates if they have any that rise."""
    content = json.loads(path.read_text())
    series, time = pd.Series(content["series"][0]["raw"], dtype=float), content.get("time", {})
    with contextlib.suppress(KeyError, ValueError, TypeError):
        dates = pd.to_datetime(time["raw"][: len(series)], format=time["format"])
        if dates.is_monotonic_increasing and dates.is_unique:
            return series.set_axis(dates)
    return series


def standardised(series: pd.Series) -> np.ndarray:
    """For the rivals, as in the benchmark's paper. It uses the future."""
    return ((series - series.mean()) / (series.std(ddof=0) or 1.0)).to_numpy()


def _matches(truth: Collection[int], found: Collection[int]) -> int:
    unused = set(found)
    for point in sorted(truth):
        if near := [(abs(point - each), each) for each in unused if abs(point - each) <= MARGIN]:
            unused.remove(min(near)[1])
    return len(found) - len(unused)


def f1_score(annotations: list[list[int]], starts: list[int]) -> float:
    found, truths = {0, *starts}, [{0, *marks} for marks in annotations]
    precision = _matches(set().union(*truths), found) / len(found)
    recall = np.mean([_matches(truth, found) / len(truth) for truth in truths])
    return float(2 * precision * recall / (precision + recall))


def cover(annotations: list[list[int]], starts: list[int], length: int) -> float:
    def segments(marks: list[int]) -> tuple[np.ndarray, np.ndarray]:
        edges = np.unique([0, *marks, length])
        return edges[:-1], edges[1:]

    (first, last), covers = segments(starts), []
    for marks in annotations:
        start, end = (edge[:, None] for edge in segments(marks))
        overlap = (np.minimum(end, last) - np.maximum(start, first)).clip(0)
        jaccard = overlap / (end - start + last - first - overlap)
        covers.append(jaccard.max(axis=1) @ (end - start)[:, 0] / length)
    return float(np.mean(covers))


def scores(series: dict, annotations: dict, ours: dict) -> pd.DataFrame:
    rivals = {"Bayesian online": bayesian_online, "no change points": lambda _: []}
    if importlib.util.find_spec("ruptures"):
        rivals = {"PELT": pelt} | rivals
    else:
        print('PELT is left out: it needs pip install ".[benchmarks]".')
    rows = {}
    for name in series.keys() & annotations.keys():
        values, marks = standardised(series[name]), list(annotations[name].values())
        seen = np.flatnonzero(~np.isnan(values))
        found = {"pymc-klcp": ours[name]}
        found |= {key: seen[rival(values[seen])].tolist() for key, rival in rivals.items()}
        rows[name] = {("F1", key): f1_score(marks, each) for key, each in found.items()}
        rows[name] |= {("cover", key): cover(marks, at, len(values)) for key, at in found.items()}
    table = pd.DataFrame.from_dict(rows, orient="index").sort_index()
    table.loc["mean"] = table.mean()
    return table


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?", help="by default, the 13 of NAMES")
    parser.add_argument("--json", type=Path, help="where to write {name: [start indices]}")
    parser.add_argument("--hindsight", action="store_true", help="in place of the online alarms")
    arguments = parser.parse_args()
    if folder := arguments.folder:
        marks, paths = folder / "annotations.json", sorted(folder.glob("datasets/*/*.json"))
        paths = {path.stem: path for path in paths if path.stem == path.parent.name}
    else:
        marks, paths = annotated(NAMES)
    series = {name: read_series(path) for name, path in paths.items()}
    if not series:
        parser.error(f"there is no datasets/NAME/NAME.json in {arguments.folder}")
    find = starts_in_hindsight if arguments.hindsight else monitored_starts
    starts = {name: find(values) for name, values in series.items()}
    if arguments.json:
        arguments.json.write_text(json.dumps(starts, indent=1))
    if marks.exists():
        print(scores(series, json.loads(marks.read_text()), starts).round(3).to_string())
    elif not arguments.json:
        print(json.dumps(starts))


if __name__ == "__main__":
    main()
