"""The paper's section 1.2: does the test's level depend on the ratio of the sample sizes?

python benchmarks/paper_study.py [--simulations 100000] [--figure figure_1.png]
"""

import argparse
from concurrent.futures import ProcessPoolExecutor

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import stats

import pymc_klcp as klcp

ALPHA, DRAWS, BATCH = 0.2, 5000, 1000
METHODS = ["Monte Carlo", "closed form"]


def accepted_by_draws(n1: int, s1: int, n2: int, s2: int, rng: np.random.Generator) -> bool:
    """The paper's own recipe: one set of draws gives the replicates and scores them."""
    p = rng.beta(1 + s1, 1 + n1 - s1, DRAWS)
    replicates = rng.binomial(n2, p)
    totals, which = np.unique(np.append(replicates, s2), return_inverse=True)
    log_odds, log_failure = np.log(p) - np.log1p(-p), np.log1p(-p)
    kl = np.array([klcp.kl_statistic(total * log_odds + n2 * log_failure) for total in totals])
    null, observed = kl[which[:-1]], kl[which[-1]]
    rank = (null < observed).sum() + rng.uniform() * ((null == observed).sum() + 1)
    return bool(ALPHA / 2 < rank / (DRAWS + 1) < 1 - ALPHA / 2)


def accepted_in_closed_form(n1: int, s1: int, n2: int, s2: int, rng: np.random.Generator) -> bool:
    monitor = klcp.SequentialKLMonitor(
        klcp.families.BetaBinomial(), alpha=ALPHA, random_seed=rng, **klcp.PAPER
    )
    monitor.update({"y": s1, "n": n1})
    return not monitor.update({"y": s2, "n": n2}).changed


def simulate(seed: int) -> list[tuple]:
    rng, rows = np.random.default_rng(seed), []
    for n1, n2 in rng.integers(1, 101, (BATCH, 2)):
        s1, s2 = rng.binomial([n1, n2], rng.uniform())
        case = (n1, s1, n2, s2, rng)
        rows.append((n1, n2, accepted_by_draws(*case), accepted_in_closed_form(*case)))
    return rows


def figure_1(table: pd.DataFrame) -> plt.Figure:
    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.2), layout="constrained")
    grid = np.linspace(-4.6, 4.6, 400)

    def cdf(values: pd.Series) -> np.ndarray:
        return np.searchsorted(np.sort(values), grid, side="right") / len(values)

    everyone = cdf(table["z"])
    reach = 2.576 * np.sqrt(everyone * (1 - everyone) / len(table) * ALPHA / (1 - ALPHA))
    right.fill_between(grid, -reach, reach, color="0.85", label="99% band if independent")
    for method, style in zip(METHODS, ("-", "--"), strict=True):
        accepted = cdf(table["z"][table[method]])
        left.plot(grid, accepted, style, label=method)
        right.plot(grid, accepted - everyone, style, lw=1)
    for ax, title in [(left, "CDF among the accepted"), (right, "less the CDF of all")]:
        ax.set(xlabel="log((n₁ − 1) / (n₂ − 1))", ylabel=title)
        ax.legend(frameon=False, fontsize="small")
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--simulations", type=int, default=100_000)
    parser.add_argument("--figure", default="figure_1.png")
    arguments = parser.parse_args()
    with ProcessPoolExecutor(2) as pool:
        batches = pool.map(simulate, range(-(-arguments.simulations // BATCH)))
        table = pd.DataFrame([row for rows in batches for row in rows])
    table.columns = ["n1", "n2", *METHODS]
    ratios = table.query("n1 > 1 and n2 > 1").eval("z = log((n1 - 1) / (n2 - 1))")
    fifths = pd.qcut(ratios["z"], 5)
    for method in METHODS:
        by_ratio = ratios.groupby(fifths, observed=True)[method].mean().round(3).tolist()
        p_value = stats.chi2_contingency(pd.crosstab(fifths, ratios[method])).pvalue
        print(
            f"{method}: {table[method].mean():.2%} of {len(table):,} accepted; by fifth of the "
            f"ratio {by_ratio}, test of independence p = {p_value:.2f}"
        )
    figure_1(ratios).savefig(arguments.figure, dpi=100)


if __name__ == "__main__":
    main()
