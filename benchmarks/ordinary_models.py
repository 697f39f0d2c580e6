"""Ordinary models: the posterior beside `pm.sample`'s, and whether a planted change is found.

python benchmarks/ordinary_models.py [--only NAME ...] [--skip reference alarms] [--drift]
"""

import argparse
import re
import time
import warnings
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from cases.kalman import crps
from cases.ordinary import CASES

import pymc_klcp as klcp


def reference(model: Any) -> Any:
    options = {"random_seed": 1, "chains": 4, "cores": 1, "target_accept": 0.95, "quiet": True}
    if not isinstance(model, pm.Model):
        for at, term in enumerate(re.findall(r"hsgp\(.*?\)", model.formula.main)):
            model.set_alias({term: f"curve{at}"})  # nutpie splits a dim's name at its commas
        model.build()  # Bambi's own graph, whose intercept is centred as ours is
        model = model.backend.model
    names = [rv.name for rv in model.free_RVs]
    return pm.sample(model=model, var_names=names, **options).posterior


def distance(ours: Any, theirs: Any, names: list[str]) -> tuple[float, float]:
    """The largest gap between means in standard deviations, and the largest ratio of spreads."""
    gaps, ratios = [], []
    for name in names:
        a, b = (each[name].to_numpy() for each in (ours, theirs))
        gaps.append(np.abs((a.mean((0, 1)) - b.mean((0, 1))) / b.std((0, 1))).max())
        ratios.append(np.abs(np.log(a.std((0, 1)) / b.std((0, 1)))).max())
    return max(gaps), float(np.exp(max(ratios)))


def monitored(case: Any, tables: list[pd.DataFrame], **options: Any) -> klcp.SequentialKLMonitor:
    model = case.model(tables[0]) if case.built else case.model
    monitor = klcp.SequentialKLMonitor(model, random_seed=1, progressbar=False, **options)
    monitor.fit(tables[0], by="period")
    for table in tables[1:]:
        monitor.run(table, by="period")
    return monitor


def forecast_error(case: Any, drift: str | None, seed: int) -> tuple[float, bool]:
    """One step ahead, over the quiet periods; and whether the change is then found."""
    (history, quiet, changed), error = case.tables(seed), 0.0
    monitor = monitored(case, [history], drift=drift, alpha=0.003)
    for label, rows in quiet.groupby("period"):
        for name, draws in monitor.predict(rows).items():
            seen = rows[name if name in rows else "y"]
            seen = seen if seen.dtype.kind in "fiub" else seen.astype("category").cat.codes
            error += crps(draws.to_numpy().reshape(-1, len(rows)).T, seen.to_numpy(float))
        monitor.update(rows, label)
    known = len(monitor.change_points)
    return error, len(monitor.run(changed, by="period").change_points) > known


def beside_no_drift(case: Any) -> str:
    still, moving = (
        np.sum([forecast_error(case, drift, seed) for seed in range(2)], axis=0)
        for drift in (None, "always")
    )
    return f"error {moving[0] / still[0]:.3f} times; {moving[1]:.0f} of 2 changes found"


def study(case: Any, with_reference: bool, with_alarms: bool) -> str:
    history, quiet, changed = case.tables()
    started, words = time.perf_counter(), []
    posterior = monitored(case, [history, quiet], alpha=0).posterior
    words.append(f"{time.perf_counter() - started:.0f} s")
    if with_reference:
        gap, ratio = distance(posterior, reference(case.reference()), case.compare.split())
        words.append(f"means within {gap:.2f}, spreads within {ratio:.2f}")
    if with_alarms:
        first = changed["period"].min()
        monitor = monitored(case, [history, quiet])
        words.append(monitor.misfit().columns.name)
        alarms = [point.detected_at for point in monitor.run(changed, by="period").change_points]
        found = "found" if any(at >= first for at in alarms) else "missed"
        words.append(f"change {found}, {sum(at < first for at in alarms)} false alarms")
        words.append(f"then {monitor.misfit().columns.name}")
    return "; ".join(words)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+")
    parser.add_argument("--skip", nargs="+", choices=["reference", "alarms"], default=[])
    parser.add_argument("--drift", action="store_true", help="set drift='always' beside none")
    arguments = parser.parse_args()
    for case in CASES:
        if arguments.only and case.name not in arguments.only:
            continue
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("ignore")
            warnings.simplefilter("always", klcp.MonitorWarning)
            try:
                parts = [part not in arguments.skip for part in ("reference", "alarms")]
                result = beside_no_drift(case) if arguments.drift else study(case, *parts)
            except klcp.ModelError as error:
                result = f"declined: {str(error)[:90]}"
        notes = dict.fromkeys(f"; warns: {str(each.message)[:70]}" for each in caught)
        print(f"{case.name}: {result}{''.join(notes)}", flush=True)


if __name__ == "__main__":
    main()
