"""The data beside what the smoothed parameters make of them, for the plot."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from ..data.period import Period
from ..evaluation.threads import single_blas
from ..posteriors.labelled import element_labels, labelled
from ..posteriors.protocols import Layout
from ..results.paths import tamed_mean
from .subject import Subject

_MOST_SERIES = 8  # of one variable. More are averaged


def _series(values: np.ndarray, is_seen: np.ndarray) -> np.ndarray:
    """The mean over the rows that were seen, from (draws, rows, ...) to (draws, series)."""
    values, is_seen = values.reshape(*values.shape[:2], -1), is_seen.reshape(len(is_seen), -1)
    totals, counts = np.where(is_seen, values, 0).sum(axis=1), is_seen.sum(axis=0)
    if len(counts) > _MOST_SERIES:
        return totals.sum(axis=1, keepdims=True) / counts.sum()
    return totals / counts


@np.errstate(all="ignore")
def fits_of(
    subject: Subject,
    states: np.ndarray,
    passing: np.ndarray,
    periods: Sequence[Period],
    layout: Layout,
    ci_prob: float,
    seed: int,
) -> dict[str, np.ndarray]:
    """By title: the values, the mean of their replicates, and its interval, as (4, periods)."""
    noise = np.random.default_rng(seed).normal(0, np.sqrt(passing))[:, None] * subject.level
    parts: dict[int, list[int]] = defaultdict(list)
    for at, instant in enumerate(subject.instants):
        parts[instant.position] += [at] * bool(instant.size)
    fits: dict[str, np.ndarray] = defaultdict(lambda: np.full((4, len(periods)), np.nan))
    for period in (each for each in periods if each.size):
        own = [(subject.instants[at].rows[0], states[:, at]) for at in parts[period.position]]
        with single_blas:  # the same noise in every period keeps the lines smooth
            rng = np.random.default_rng([seed, 1])
            drawn = [subject.simulate(each + noise, part, rng) for part, each in own]
        for name in (name for name in layout.observed if len(period.data[name])):
            data = period.data[name]
            titles = element_labels(name, labelled(data[0], name, layout, ()))
            titles = titles if len(titles) <= _MOST_SERIES else [name]
            lines = np.full((4, len(titles)), np.nan)
            lines[0] = _series(data[None], ~np.isnan(data))[0]
            if drawn and name in drawn[0]:
                is_seen = ~np.isnan(np.concatenate([part.data[name] for part, _ in own]))
                means = _series(np.concatenate([each[name] for each in drawn], axis=1), is_seen)
                lines[1] = tamed_mean(means) if np.isfinite(means).any(axis=0).all() else np.nan
                lines[2:] = np.quantile(means, [(1 - ci_prob) / 2, (1 + ci_prob) / 2], axis=0)
            for title, column in zip(titles, lines.T, strict=True):
                fits[title][:, period.position] = column
    return dict(fits)
