"""The runs behind saved/, each with what it showed when it was saved.

`python -m tests.checkpoints.saved_runs` adds this format's files.
"""

import json
import warnings
from pathlib import Path

import bambi as bmb
import numpy as np
import pandas as pd
import pymc as pm

import pymc_klcp as klcp
from pymc_klcp import families
from pymc_klcp.checkpoints.files import FORMAT_VERSION

from ..helpers import monitor_of, normal_family, normal_model, regression_model, shared

SAVED = Path(__file__).with_name("saved")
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
    "trend": (lambda: families.LinearTrend(beta=1), list(_VALUES), [6, 12]),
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


def _noise(*shape):
    """RandomState's streams never change."""
    return np.random.RandomState(0).normal(size=shape)


DAYS = pd.date_range("2024-03-01", periods=60)
_SMALL = {"lookback": 4, "history": 2, "draws": 100, "alpha": 0.002}


def _overruled(model):
    y = pd.Series(_noise(60), DAYS) + np.repeat([0, 9, 0], [12, 8, 40])
    y.iloc[34] = 40
    monitor = monitor_of(model, **_SMALL).run(y[:28]).declare_change().run(y[28:35])
    monitor.dismiss_change(outliers=[DAYS[34]]).run(y[35:40]).declare_change("2024-04-15")
    return monitor, {"data": y[40:]}, [DAYS[45]]


def _growing(model):
    table = pd.DataFrame({"day": DAYS.repeat(3), "y": 100 + np.round(10 * _noise(180))})
    table["y"] += 80 * (table["day"] >= DAYS[50])
    monitor = monitor_of(model, rope={"rate": 5}, transfer=klcp.Restart(), **_SMALL)
    monitor.fit(table[:90], by="day").run(table[:121], by="day", seen="skip")
    return monitor, {"data": table, "by": "day", "seen": "skip"}, [DAYS[50]]


def _large(model):
    design = _noise(12, 200, 3)
    coef = np.repeat([[1, 0], [1, 1], [3, 1]], [3, 6, 3], axis=0)
    periods = [{"X": x[:, :2], "y": x @ [*b, 1]} for x, b in zip(design, coef, strict=True)]
    return monitor_of(model, **_SMALL | {"draws": 600}).run(periods[:8]), {"data": periods[8:]}, [9]


@shared
def _shops():
    with pm.Model(coords={"shop": list("abcdefghijkl")}) as model:
        mean = pm.Normal("mu", 0, 5) + pm.HalfNormal("tau", 3) * pm.Normal("z", dims="shop")
        pm.Normal("y", mean, 1, observed=np.zeros(12), dims="shop")
    return model


def _hierarchy(model):
    values = _noise(17, 12)
    values = values[1:] + 2 * values[0] + 9 * np.eye(12)[3] * (np.arange(16) >= 8)[:, None]
    values[14:] += 8
    monitor = monitor_of(model, null="model", **_SMALL | {"draws": 300, "lookback": 2})
    return monitor.fit(values[:6]).run(values[6:12]), {"data": values[12:]}, [14]


def _rounded(model):
    y = np.round(0.6 * _noise(50)) + 30 * (np.arange(50) >= 45)
    monitor = monitor_of(model, transfer=klcp.MomentMatch(), **_SMALL)
    return monitor.run(y[:40]), {"data": y[40:]}, [45]


def _fallback(model):
    y = _noise(30) + np.repeat([0, 500, 1000], 10)
    transfer = klcp.MomentMatch(groups={"level": ["mu"]})
    return monitor_of(model, transfer=transfer, **_SMALL).run(y[:15]), {"data": y[15:]}, [20]


def _seasonal(model):
    y = pd.Series(_noise(60) + 3 * (DAYS.day_of_week > 4), DAYS) + np.repeat([0, 15, -30], 20)
    return monitor_of(model, **_SMALL).run(y[:35]), {"data": y[35:]}, [DAYS[40]]


_SERIES = pd.DataFrame({"x": _noise(50, 2)[:, 0], "y": _noise(50, 2) @ [2, 0.5]})
_SERIES["y"] += 9 * (_SERIES.index >= 42)


def _lagged():
    past = _SERIES[:30]
    with pm.Model() as model:
        y = past["y"].to_numpy()
        mean = pm.Normal("a", 0, 5) + pm.Normal("b", 0, 5) * past["x"].to_numpy()[1:]
        pm.Normal("y", mean + pm.Normal("lag", 0, 0.3) * y[:-1], 0.5, observed=y[1:])
    return model


def _after_a_baseline(model):
    monitor = monitor_of(model, **_SMALL).fit(_SERIES[:30]).run(_SERIES[30:38])
    return monitor, {"data": _SERIES[38:]}, [42]


def _drifting(model):
    y = (
        _noise(90, 2)[:, 0]
        + 0.2 * _noise(90, 2)[:, 1].cumsum()
        + np.repeat([0, 15, -15], [70, 14, 6])
    )
    monitor = monitor_of(model, drift="always", **_SMALL).fit(y[:64]).run(y[64:80])
    return monitor, {"data": y[80:]}, [84]


def _long(model):
    y = _noise(230) + np.repeat([0, 9, -9], [40, 180, 10])
    return monitor_of(model, **_SMALL).run(y[:210]), {"data": y[210:]}, [220]


def _walk():
    with pm.Model() as model:
        level = pm.GaussianRandomWalk(
            "level", 0, pm.HalfNormal("step"), init_dist=pm.Normal.dist(), shape=30
        )
        mean = level[np.arange(30)] + 2 * _SERIES["x"][:30].to_numpy()
        pm.Normal("y", mean, 0.5, observed=_SERIES["y"][:30])
    return model


OTHERS = {
    "long": (normal_family, _long),
    "drifting": (normal_family, _drifting),
    "walk": (_walk, _after_a_baseline),
    "overruled": (normal_family, _overruled),
    "growing": (lambda: families.GammaPoisson(2, 0.02), _growing),
    "large": (lambda: regression_model(2, "student"), _large),
    "hierarchy": (_shops, _hierarchy),
    "rounded": (normal_family, _rounded),
    "fallback": (normal_model, _fallback),
    "seasonal": (families.TrendAndSeason, _seasonal),
    "series": (_lagged, _after_a_baseline),
    "formula": (lambda: bmb.Model("y ~ x", _SERIES[:30]), _after_a_baseline),
}
"""By name, the model, and a function that gives the monitor, what follows, and its changes."""


def fleet(folder, days):
    """North changes on day 20, and south on day 40."""
    table = pd.concat(
        pd.DataFrame({"shop": shop, "day": DAYS, "y": _noise(60) + 9 * (DAYS[at] <= DAYS)})
        for shop, at in {"north": 20, "south": 40}.items()
    )
    table, options = table[table["day"] < DAYS[days]], {"random_seed": 1, "progressbar": False}
    return klcp.run_streams(
        normal_family(), table, stream_by="shop", by="day", checkpoints=folder, **options | _SMALL
    )


def shown(monitor):
    """What a user reads from it, as plain values."""
    idata, summary = monitor.to_inference_data(), monitor.summary()
    points = [
        [str(p.start), str(p.detected_at), p.p_value, p.groups, str(p.returns_to), p.declared]
        for p in monitor.change_points
    ]
    facts = {
        "steps": [[str(s.label), s.kl, s.p_value, s.changed] for s in monitor.steps],
        "change_points": points,
        "starts": [monitor.start_probabilities(p).tolist() for p in monitor.change_points],
        "outliers": list(map(str, monitor.outliers)),
        "priors": monitor.priors,
        "regimes": summary["periods"].tolist(),
        "notes": summary["note"].tolist() if "note" in summary else [],
        "marks": [idata.monitoring[n].to_numpy().tolist() for n in ("origin", "baseline")],
        "means": summary["mean"].tolist(),
        "sds": summary["sd"].tolist(),
    }
    return json.loads(json.dumps(facts))


if __name__ == "__main__":
    warnings.simplefilter("ignore", klcp.MonitorWarning)
    folder = SAVED / f"format{FORMAT_VERSION}-pymc{pm.__version__[0]}"
    folder.mkdir(exist_ok=True)
    for name in CASES:
        if not (folder / f"{name}.nc").exists():
            saved_run(name).save(folder / f"{name}.nc")
    for name, (model, start) in OTHERS.items():
        start(model())[0].save(folder / f"{name}.nc")
    facts = {
        name: shown(klcp.SequentialKLMonitor.load(folder / f"{name}.nc", case[0]()))
        for name, case in (CASES | OTHERS).items()
    }
    (folder / "shown.json").write_text(json.dumps(facts) + "\n")
    fleet(folder / "fleet", 30)
    for lock in folder.glob("fleet/.*lock"):
        lock.unlink()
