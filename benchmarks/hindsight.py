"""Hindsight beside exact answers, planted truths and PELT.

python benchmarks/hindsight.py {switch,drawn,walk,corpus,cost} [--no-model] [--series 60]
"""

import argparse
import functools
import itertools
import time
import tracemalloc
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
import pandas as pd
from cases.corpus import Kalman, Series, corpus
from scipy.special import gammaln, softmax

import pymc_klcp as klcp
from pymc_klcp import families
from pymc_klcp.hindsight import changes

MARGIN = 5  # periods
LIKELY, FAINTEST = (
    changes.LIKELY,
    0.1,
)  # the probabilities from which a change is listed, and scored
NORMAL, COUNTS = families.NormalInverseGamma(0, 0.01, 2, 2), families.GammaPoisson(2, 0.1)


def monitor_of(model: Any, **options: Any) -> klcp.SequentialKLMonitor:
    warnings.simplefilter("ignore")
    return klcp.SequentialKLMonitor(model, random_seed=1, progressbar=False, **options)


def switch(_: argparse.Namespace) -> None:
    """Within ten years of the exact posterior's peak."""

    def counts(y: np.ndarray) -> float:
        return gammaln(2 + np.nansum(y)) - (2 + np.nansum(y)) * np.log(1 + np.isfinite(y).sum())

    def flows(y: np.ndarray) -> float:
        size, shape = len(y), 2 + len(y) / 2
        squares = size * y.var() + 0.01 * size * (y.mean() - 1000) ** 2 / (0.01 + size)
        return gammaln(shape) - shape * np.log(4e4 + squares / 2) - np.log(0.01 + size) / 2

    cases = {
        "coal": (klcp.datasets.load_coal(), families.GammaPoisson(2, 1), counts),
        "Nile": (klcp.datasets.load_nile(), families.NormalInverseGamma(1000, 0.01, 2, 4e4), flows),
    }
    for name, (series, family, evidence) in cases.items():
        y = series.to_numpy(float)
        exact = softmax(
            [-np.inf, *[evidence(y[:at]) + evidence(y[at:]) for at in range(1, len(y))]]
        )
        near = slice(exact.argmax() - 10, exact.argmax() + 11)
        for form, model in {"family": family, "PyMC": family.to_model()}.items():
            ours = monitor_of(model).run(series).hindsight().probabilities.to_numpy()
            print(f"{name}, {form}: total variation {np.abs(ours - exact)[near].sum() / 2:.2f}")


def _drawn(case: tuple[str, bool, int]) -> list[tuple]:
    kind, drifts, seed = case
    rng, length = np.random.default_rng([seed, drifts, kind == "counts"]), 200
    is_start = (rng.uniform(size=length) < 0.01) & (np.arange(length) > 0)
    steps = is_start * rng.normal(0, 2, length) + drifts * rng.normal(0, 0.12, length)
    level, starts = steps.cumsum(), np.flatnonzero(is_start)
    y = rng.poisson(16 * np.exp(level / 4)) if kind == "counts" else rng.normal(level)
    model = {"counts": COUNTS, "normal": NORMAL, "no model": families.TrendAndSeason()}[kind]
    rows = []
    for change in monitor_of(model).run(y).hindsight(0.9).change_points.itertuples():
        is_inside = (change.earliest <= starts) & (starts <= change.latest)
        is_near = (change.earliest - MARGIN <= starts) & (starts <= change.latest + MARGIN)
        rows.append((kind, drifts, change.probability, is_near.any(), is_inside.any()))
    return rows


def drawn(arguments: argparse.Namespace) -> None:
    """Jumps of 2 standard deviations, one in 100 periods. A real one is near the reported range."""
    kinds = ["no model"] if arguments.no_model else ["normal", "counts"]
    cases = itertools.product(kinds, [False, True], range(arguments.series))
    rows = itertools.chain(*_mapped(_drawn, cases))
    table = pd.DataFrame(rows, columns=["kind", "drifts", "probability", "real", "held"])
    table["held"] = table["held"].where(table["real"]).astype(float)
    bins = pd.cut(table["probability"], [0.49, 0.7, 0.9, 1]).rename("bin")
    for keys in (["kind", "drifts"], ["drifts", bins], [bins]):
        groups = table.groupby(keys, observed=True)
        means = groups[["probability", "real", "held"]].mean().round(2)
        print(means.assign(changes=groups.size()))


def _walk(case: tuple[float, int]) -> tuple[float, float, float]:
    step, seed = case
    rng, length = np.random.default_rng(seed), 300
    level = rng.normal(0, step, length).cumsum()
    y, moves = rng.normal(level), np.diff(np.eye(length), axis=0)
    exact = np.linalg.solve(np.eye(length) + moves.T @ moves / step**2, y)
    ours = monitor_of(NORMAL).run(y).hindsight().posterior["mu"].mean(("chain", "draw")).to_numpy()
    return step, np.mean((ours - level) ** 2), np.mean((exact - level) ** 2)


def walk(_: argparse.Namespace) -> None:
    """The root mean squared error, over that of the smoother which knows both variances."""
    rows = _mapped(_walk, itertools.product([0.05, 0.3, 1.0], range(8)))
    means = pd.DataFrame(rows, columns=["step", "ours", "exact"]).groupby("step").mean()
    print(np.sqrt(means["ours"] / means["exact"]).round(3))


def _planted(no_model: bool, series: Series) -> list[tuple]:
    """Each method's changes with their strengths, and whether each is one of the two planted."""
    import ruptures

    changes.LIKELY = FAINTEST
    rival, table = Kalman(series), series.table
    values, starts = rival.values.copy(), [series.first + 20, (series.first + len(table)) // 2 + 20]
    sign = 1 if series.kind == "count" else (-1) ** len(series.name)
    values[starts[0] :] += sign * 2 * rival.error
    values[starts[1] :] += sign * 4 * rival.error
    table = table.assign(y=series.restored(values))
    model = families.TrendAndSeason() if no_model else series.model()
    given = table[["time"]].assign(y=table["y"] / table.get("trials", 1)) if no_model else table
    began = time.process_time()
    monitor = monitor_of(model, alpha=0.005).fit(given[: series.first], by="time")
    monitor.run(given[series.first :], by="time")
    ran, result, place = time.process_time(), monitor.hindsight(), pd.Index(table["time"]).get_loc
    costs = ran - began, time.process_time() - ran
    found = [("online", place(point.start), 1.0) for point in monitor.change_points]
    found += [
        ("hindsight", place(e.start), e.probability) for e in result.change_points.itertuples()
    ]
    terms = np.column_stack(
        [np.ones(len(table)), table.drop(columns=["time", "y", "trials"], errors="ignore")]
    )
    residuals = values - terms @ np.linalg.lstsq(terms, values)[0]
    search = ruptures.KernelCPD("linear").fit(residuals / rival.error)
    for penalty in np.geomspace(4, 4000, 60):
        found += [("PELT", at, penalty) for at in search.predict(pen=penalty)[:-1]]
    return [
        (
            series.name,
            *each,
            next((n for n, at in enumerate(starts) if abs(each[1] - at) <= MARGIN), -1),
            *costs,
        )
        for each in found
        if each[1] >= series.first
    ]


def in_corpus(arguments: argparse.Namespace) -> None:
    """Steps of 2 and 4 one-step errors in the half that is watched, at equal numbers of others."""
    every = list(corpus())
    rows = itertools.chain(*_mapped(functools.partial(_planted, arguments.no_model), every))
    columns = ["series", "method", "start", "strength", "planted", "run", "hindsight"]
    table = pd.DataFrame(rows, columns=columns)

    def score(own: pd.DataFrame) -> tuple[int, int]:
        found = len(own[own["planted"] >= 0].drop_duplicates(["series", "planted"]))
        return found, int((own["planted"] < 0).sum())

    online, ours, pelt = (table[table["method"] == e] for e in ("online", "hindsight", "PELT"))
    curves = {
        "hindsight": [score(ours[ours["strength"] >= p]) for p in np.linspace(FAINTEST, 1, 91)],
        "PELT": [score(own) for _, own in pelt.groupby("strength")],
    }
    listed = score(ours[ours["strength"] >= LIKELY])
    print(f"(found, others) of {2 * len(every)}: online {score(online)}, hindsight {listed}")
    for others in sorted({10, listed[1], score(online)[1]}):
        best = {n: max([f for f, o in own if o <= others], default=0) for n, own in curves.items()}
        print(f"with at most {others} others: {best}")
    costs = table.groupby("series")[["run", "hindsight"]].first()
    print("its cost, in runs:", (costs["hindsight"] / costs["run"]).describe().round(2).to_dict())


def cost(_: argparse.Namespace) -> None:
    rng = np.random.default_rng(0)
    for form, length in itertools.product(["family", "PyMC"], [300, 3000]):
        y = rng.normal(2.0 * (np.arange(length) // 150 % 2))
        monitor = monitor_of(NORMAL if form == "family" else NORMAL.to_model())
        began = time.process_time()
        monitor.run(y)
        ran = time.process_time()
        monitor.hindsight()
        seconds = time.process_time() - ran
        tracemalloc.start()
        monitor.hindsight()
        peak = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
        print(
            f"{form}, {length}: {seconds:.1f} s, {seconds / (ran - began):.1f} runs, {peak:.0f} MB"
        )


def _mapped(work: Callable, cases: Any) -> list:
    with ProcessPoolExecutor(2) as pool:
        return list(pool.map(work, cases))


def main() -> None:
    parts = {"switch": switch, "drawn": drawn, "walk": walk, "corpus": in_corpus, "cost": cost}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--no-model", action="store_true")
    parser.add_argument("--series", type=int, default=60)
    arguments = parser.parse_args()
    parts[arguments.part](arguments)


if __name__ == "__main__":
    main()
