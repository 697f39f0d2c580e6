"""Whether what follows an alarm is true: ramps, pulses, one slope, and a wave in a panel.

python benchmarks/explanations.py [--runs 40] [--first 0] [--only ramps] [--rows]
"""

import argparse
import functools
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
import pymc as pm
from cases import panel as regions

import pymc_klcp as klcp

PAST, MONTH = 400, 30
OPTIONS = {"alpha": 1 / 365, "progressbar": False, "drift": None}


@functools.cache
def seasonal_model(is_count: bool, season_sd: float) -> pm.Model:
    with pm.Model(coords={"term": range(6)}) as model:
        waves = pm.Data("X", np.zeros((1, 6)), dims=("row", "term"))
        mean = pm.Normal("level", 6, 1.5) + waves @ pm.Normal("season", 0, season_sd, dims="term")
        seen = {"observed": [400], "dims": "row"}
        if is_count:
            pm.NegativeBinomial("y", mu=pm.math.exp(mean), alpha=pm.Gamma("phi", 2, 0.01), **seen)
        else:
            pm.Normal("y", mean, pm.HalfNormal("sigma", 0.3), **seen)
    return model


def followed(rng: np.random.Generator, shape: np.ndarray, is_count: bool) -> tuple:
    """Daily values under three yearly harmonics, whose level moves by 5 to 25 times the noise."""
    path = np.concatenate([np.zeros(PAST + 4), shape, np.full(MONTH, shape[-1])])
    days = np.arange(len(path)) + rng.integers(365)
    angles = np.outer(days, [1, 2, 3]) * 2 * np.pi / 365.25
    waves, move = np.hstack([np.sin(angles), np.cos(angles)]), rng.uniform(0.35, 1.75)
    move *= rng.choice([-1, 1])
    noise, persistence = rng.standard_t(5, len(path)) * 0.05, rng.choice([0, 0.4])
    for at in range(1, len(noise)):
        noise[at] += persistence * noise[at - 1]
    y = 6 + waves @ rng.normal(0, 0.05, 6) + move * path + noise
    y = rng.poisson(np.exp(y)) if is_count else y
    periods = [{"X": x[None], "y": value} for x, value in zip(waves, y, strict=True)]
    model = seasonal_model(is_count, rng.choice([0.1, 1.0]))
    monitor = klcp.SequentialKLMonitor(model, random_seed=rng, **OPTIONS)
    monitor.fit(periods[:PAST]).run(periods[PAST:])
    points = [point for point in monitor.change_points if point.detected_at >= PAST + 4]
    error = (float(monitor.posterior["level"].mean()) - 6 - move * shape[-1]) / move
    return points, error, move


def ramps(seed: int, is_count: bool) -> dict:
    """Over 3 to 20 periods: straight, or easing in and out."""
    rng = np.random.default_rng([seed, is_count])
    shape = np.linspace(0, 1, int(rng.integers(3, 21)) + 1)[1:]
    shape = shape if seed % 2 else (1 - np.cos(np.pi * shape)) / 2
    points, error, move = followed(rng, shape, is_count)
    return {
        "level within a fifth": abs(error) < 0.2,
        "one incident": len({point.incident for point in points}) == 1,
        "first blamed on the level": bool(points) and "level" in points[0].groups,
        "changes": len(points),
        "about": (len(shape), round(move, 2), round(error, 2), points),
    }


def pulses(seed: int, is_count: bool) -> dict:
    """The level is back after 2 to 12 periods."""
    rng = np.random.default_rng([seed, is_count, 1])
    length = int(rng.integers(2, 13))
    points, error, move = followed(rng, np.append(np.ones(length), 0), is_count)
    return {
        "level within a fifth": abs(error) < 0.2,
        "one incident": len({point.incident for point in points}) == 1,
        "end reported": any(abs(point.start - PAST - 4 - length) <= 1 for point in points[1:]),
        "changes": len(points),
        "about": (length, round(move, 2), round(error, 2), points),
    }


@functools.cache
def regression(is_count: bool) -> pm.Model:
    with pm.Model(coords={"term": ["intercept", "price", "promotion"]}) as model:
        mean = pm.Data("X", np.zeros((2, 3)), dims=("row", "term")) @ pm.Normal(
            "b", 0, 3, dims="term"
        )
        if is_count:
            pm.Poisson("y", pm.math.exp(mean), observed=[0, 0], dims="row")
        else:
            pm.Normal("y", mean, pm.HalfNormal("sigma", 0.5), observed=[0, 0], dims="row")
    return model


def slope(seed: int, is_count: bool) -> dict:
    """Five rows a period. The price's effect moves by 5 times the noise."""
    rng = np.random.default_rng([seed, is_count, 2])
    design = np.concatenate([np.ones((33, 5, 1)), rng.normal(size=(33, 5, 2))], axis=-1)
    mean = design @ [4.6, -0.2, 0.3] - 0.5 * design[..., 1] * (np.arange(33) >= 30)[:, None]
    y = rng.poisson(np.exp(mean)) if is_count else rng.normal(mean, 0.1)
    periods = [{"X": x, "y": values} for x, values in zip(design, y, strict=True)]
    monitor = klcp.SequentialKLMonitor(regression(is_count), random_seed=rng, **OPTIONS)
    points = monitor.fit(periods[:30]).run(periods[30:]).change_points
    named = {name for point in points for name in point.groups}
    return {"it alone is named": named == {"b[price]"}, "about": points}


def panel(seed: int, _: bool) -> dict:
    past, new = regions.tables(seed)
    monitor = klcp.SequentialKLMonitor(
        regions.model(past), alpha=0.005, drift=None, random_seed=seed, progressbar=False
    )
    points = monitor.fit(past, by="week").run(new, by="week").change_points
    reports = [monitor.report(point)["groups"] for point in points]
    named = {name for groups in [*reports, *[point.groups for point in points]] for name in groups}
    hit = {f"level[{region}]" for region in regions.REGIONS[:4]}
    return {
        "regions hit and named": len(named & hit),
        "other names": len(named - hit),
        "incidents": len({point.incident for point in points}),
        "changes": len(points),
        "about": list(zip(points, reports, strict=True)),
    }


def quietly(study, is_count: bool, seed: int) -> dict:
    warnings.simplefilter("ignore")
    return study(seed, is_count)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=40)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--only", nargs="*", default=["ramps", "pulses", "slope", "panel"])
    parser.add_argument("--rows", action="store_true", help="print the runs that went wrong")
    arguments = parser.parse_args()
    with ProcessPoolExecutor(2) as pool:
        for study in map(globals().get, arguments.only):
            for is_count in [True] if study is panel else [False, True]:
                runs = max(arguments.runs // 8, 2) if study is panel else arguments.runs
                seeds = range(arguments.first, arguments.first + runs)
                table = pd.DataFrame(
                    pool.map(functools.partial(quietly, study, is_count), seeds), seeds
                )
                about = table.pop("about")
                kind = "counts" if is_count else "Normal"
                print(study.__name__, kind, table.mean().round(2).to_dict(), flush=True)
                is_right = table.select_dtypes(bool).all(axis=1) & (study is not panel)
                for seed in table.index[~is_right] if arguments.rows else ():
                    print("   ", seed, about[seed])


if __name__ == "__main__":
    main()
