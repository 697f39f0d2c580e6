"""Moments and quantiles that stand in for a period's draws."""

from collections.abc import Callable

import numpy as np

from ..detection.assessment import NULL_SAMPLE
from ..method.mixture import Mixture, log_score, predict
from ..posteriors.protocols import Draws, Layout
from .history import Digest, Record
from .segments import MOST_SEGMENTS, groupings, means_by

QUANTILES = np.array([0.005, 0.025, 0.055, 0.25, 0.5, 0.75, 0.945, 0.975, 0.995])
STATISTICS = ["mean", "sd", *[f"{100 * quantile:g}%" for quantile in QUANTILES]]
_PREDICTED_VALUES = 2_000_000


def summarise(draws: np.ndarray) -> np.ndarray:
    ordered = np.sort(np.asarray(draws, dtype=float), axis=0)
    quantiles = ordered[np.minimum((QUANTILES * len(ordered)).astype(int), len(ordered) - 1)]
    with np.errstate(all="ignore"):
        return np.concatenate([[ordered.mean(axis=0), ordered.std(axis=0)], quantiles])


def was_tested(record: Record) -> bool:
    return not np.isnan(record.verdict.p_value)


def null_sample(record: Record, rng: np.random.Generator) -> np.ndarray | None:
    """The statistic of some replicates. An exact test drew none, so they are drawn now."""
    if record.verdict.null_sample is None and record.before and was_tested(record):
        null = record.before.null([record.period], rng)
        return null.simulate(10 * NULL_SAMPLE).kl if null else None
    return record.verdict.null_sample


def digest(
    record: Record,
    layout: Layout,
    draws: int,
    mixture: Callable[..., Mixture],
    rng: np.random.Generator,
) -> Digest:
    parameters, predictions, means, segments, pit, score = {}, {}, {}, {}, np.nan, np.nan
    if record.after and record.after.is_proper:
        parameters = {name: summarise(values) for name, values in record.after.draws(rng).items()}
    if record.before and was_tested(record):
        data = record.period.data
        size = sum(data[name].size for name in layout.observed)
        count = min(draws, max(20, _PREDICTED_VALUES // size))
        parts = mixture(record.before, record.period, count, rng)
        replicates, score = predict(parts, record.period, rng), log_score(parts, record.period)
        for name, values in replicates.items():
            predictions[name] = summarise(values)
            seen = ~np.isnan(data[name])
            if len(seen) > 1:
                with np.errstate(all="ignore"):
                    means[name] = summarise((values * seen).sum(axis=1) / seen.sum(axis=0))
            for key, grouping in groupings(layout, record.period, name).items():
                if len(grouping.labels) < min(len(seen), MOST_SEGMENTS + 1):
                    segments[name, key] = summarise(means_by(grouping, values, seen))
        pit = _pit(replicates, data, rng) if replicates else np.nan
    sample = null_sample(record, rng)
    null = None if sample is None else summarise(sample)
    return Digest(parameters, predictions, means, null, pit, score, segments)


def _pit(replicates: Draws, data: dict[str, np.ndarray], rng: np.random.Generator) -> float:
    """Where the period's total falls among its replicates', with ties split at random."""
    total = np.zeros(1)
    for name, values in replicates.items():
        seen = ~np.isnan(data[name])
        sums = np.append(values[:, seen].sum(axis=1), data[name][seen].sum())
        # Ranks put several observed variables on one scale.
        total = total + np.searchsorted(np.sort(sums), sums)
    others, observed = total[:-1], total[-1]
    below, tied = (others < observed).sum(), (others == observed).sum()
    return float((below + rng.uniform() * (tied + 1)) / (len(others) + 1))
