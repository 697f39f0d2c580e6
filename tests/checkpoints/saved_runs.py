"""The runs behind saved/.

`python -m tests.checkpoints.saved_runs` adds this format's files.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm

import pymc_klcp as klcp
from pymc_klcp.checkpoints.files import FORMAT_VERSION

from ..helpers import monitor_of, normal_family, normal_model

SAVED_AFTER = 13
# A change at 6, and a second whose first period is still undecided when the run is saved.
_NOISE = np.array([-1.2, -0.4, 0.1, 0.5, 1.3]) + 0.2 * np.sin(np.arange(17))[:, None]
_VALUES = _NOISE + np.repeat([0, 8, -4], [6, 6, 5])[:, None]


def _function(rows):
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mu", 0, 10) * rows["gain"].to_numpy(), 1, observed=rows["y"])
    return model


_FRAMES = [
    pd.DataFrame(
        {"y": row, "gain": 1.0, "site": pd.Categorical(list("aabbc")), "note": "x"},
        pd.date_range("2024-01-01", periods=5, tz="UTC"),
    )
    for row in _VALUES
]
CASES = {
    "model": (normal_model, list(_VALUES), [6, 12]),
    "family": (normal_family, list(_VALUES), [6, 12]),
    "trend": (lambda: klcp.families.LinearTrend(beta=1), list(_VALUES), [6, 12]),
    "function": (lambda: _function, _FRAMES, [6, 12]),
    "baseline": (normal_model, list(_VALUES), [6, 12]),
}


def saved_run(case):
    model, periods, _ = CASES[case]
    options = {"confirm": 2, "lookback": 2, "history": 2, "draws": 100, "alpha": 0.002}
    if case == "baseline":
        monitor = monitor_of(model(), rope={"mu": 1.0}, **options).fit(periods[:4])
        return monitor.run(periods[4:SAVED_AFTER])
    return monitor_of(model(), **options).run(periods[:SAVED_AFTER])


if __name__ == "__main__":
    folder = Path(__file__).with_name("saved") / f"format{FORMAT_VERSION}-pymc{pm.__version__[0]}"
    folder.mkdir(parents=True)
    for name in CASES:
        saved_run(name).save(folder / f"{name}.nc")
