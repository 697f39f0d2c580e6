"""What happened since a change, against what would have."""

import math
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..data.labels import text_of
from ..data.period import Period
from ..errors import DataError, ModelError
from ..method.changes import origin_of
from ..posteriors.randomness import Purpose
from . import segments
from .lags import lags_in
from .paths import paths, tamed_mean, work_in
from .view import View

COLUMNS = ["observed", "expected", "difference", "cumulative", "lower", "upper"]
_PATHS, _FEWEST_PATHS, _WORK = 2000, 200, 20_000_000
Key = tuple[Hashable, ...]
Cells = dict[str, tuple[np.ndarray, np.ndarray]]
"""By variable: which of its values count, and the number of each one's segment."""


def incident_span(view: View, number: int) -> tuple[int, int]:
    """The number of the incident's first change; and where it is over, or the next one starts."""
    changes = view.state.changes
    own = [at for at, c in enumerate(changes) if c.point.incident == changes[number].point.incident]
    is_over = len(own) > 1 and changes[own[-1]].returns_to == origin_of(changes, own[0])
    starts = [*(change.start for change in changes), len(view.records)]
    return own[0], starts[own[-1] + (not is_over)]


def incidents(view: View) -> list[int]:
    """The number of each one's first change."""
    points = [change.point for change in view.state.changes]
    return [at for at, point in enumerate(points) if point.incident == point.start]


def _cells(
    view: View, periods: Sequence[Period], by: Sequence[str]
) -> tuple[list[Key], list[Cells]]:
    numbers: dict[Key, int] = {}
    errors = {at for each in view.state.dismissed for at in each.outliers}
    every, layout = list[Cells](), view.layout
    for period in periods:
        every.append(own := {})
        for name in layout.observed if period.size and period.position not in errors else ():
            if found := segments.cells(layout, period, name, by):
                labels, codes = found
                places = np.array([numbers.setdefault((name, *k), len(numbers)) for k in labels])
                seen = ~np.isnan(period.data[name])
                own[name] = seen, places[codes[seen]].astype(int)
        if period.size and period.position not in errors and not own:
            offered = segments.choices(layout, period)
            cure = f"Choose from {offered}, or pass" if offered else "Pass"
            raise DataError(
                f"period {text_of(period.label)}: its rows have no labels by "
                f"{', '.join(map(repr, by))}. {cure} the monitor tables that hold such a column."
            )
    return list(numbers), every


def _observed(period: Period, cells: Cells, count: int) -> np.ndarray:
    sums, sizes = np.zeros((2, count))
    for name, (seen, codes) in cells.items():
        sums += np.bincount(codes, period.data[name][seen], count)
        sizes += np.bincount(codes, minlength=count)
    return np.where(sizes > 0, sums, np.nan)


def _stretches(view: View, number: int, count: int) -> Iterator[np.ndarray | float]:
    """Factors on the variance of a sum of 1, 2, ... periods: the misfit that was learned."""
    changes, experience = view.state.changes, view.state.experience
    change, length = changes[number], 0
    age = max(change.start - (changes[number - 1].start if number else 0), 1)
    while length := length + 1:
        if experience:
            law = experience.kl if experience.tallies[0].any() else experience.density
            rng = view.rng(change.start, Purpose.MISFIT)
            yield np.maximum(law.draw(count, length, age, rng), 1)[:, None]
        else:
            yield change.before.persistence(length)


def simulated(
    view: View, number: int, stop: int, by: Sequence[str], ci_prob: float
) -> pd.DataFrame:
    """From this change up to that position, with the band of each period's own total too."""
    change, every = view.state.changes[number], [record.period for record in view.records]
    past, periods = every[: change.start], every[change.start : stop]
    if not change.before.is_proper:
        raise ModelError(
            f"Too few periods came before the change from {text_of(change.point.start)} to say "
            "what would have happened. Give the monitor a baseline."
        )
    keys, cells = _cells(view, periods, by)
    lags = lags_in(view.source, every)
    work = max(work_in(view.source, lags, period) for period in periods)
    count = int(np.clip(_WORK // work, _FEWEST_PATHS, _PATHS))
    rng, tails = view.rng(change.start, Purpose.IMPACT), [(1 + ci_prob) / 2, (1 - ci_prob) / 2]
    drawn = paths(view.source, [(change.before, count)], lags, past, periods, rng)
    stretches, first = _stretches(view, number, count), next(_stretches(view, number, count))
    gaps, cumulative, rows = np.zeros((count, len(keys))), np.zeros(len(keys)), []
    for period, own, batches, stretch in zip(periods, cells, drawn, stretches, strict=False):
        parts = []
        for batch in batches:
            if own and not batch:
                raise view.unable_to_simulate()
            sums = [segments.totals(batch[n][:, s], c, len(keys)) for n, (s, c) in own.items()]
            parts.append(sum(sums))
        totals = np.concatenate(parts) if own else np.zeros(gaps.shape)
        observed, expected = _observed(period, own, len(keys)), tamed_mean(totals)
        expected = np.where(np.isnan(observed), np.nan, expected)
        gap = np.nan_to_num(totals - expected, posinf=1e150, neginf=-1e150)
        gaps, cumulative = gaps + gap, cumulative + np.nan_to_num(observed - expected)
        interval = cumulative - np.quantile(gaps * np.sqrt(stretch), tails, axis=0)
        band = expected + np.quantile(gap * np.sqrt(first), tails[::-1], axis=0)
        rows.append([observed, expected, observed - expected, cumulative, *interval, *band])
    values = np.moveaxis(np.array(rows), 1, 2).reshape(-1, len(COLUMNS) + 2)
    return pd.DataFrame(values, _index(periods, keys, by), [*COLUMNS, "least", "most"])


def _index(periods: Sequence[Period], keys: Sequence[Key], by: Sequence[str]) -> pd.MultiIndex:
    labels = pd.Index([period.label for period in periods], tupleize_cols=False)
    parts = [[key[at] for key in keys] for at in range(1 + len(by))]
    levels = [pd.Index(each * len(periods), tupleize_cols=False) for each in parts]
    return pd.MultiIndex.from_arrays(
        [labels.repeat(len(keys)), *levels], names=["period", "variable", *by]
    )


def names_in(by: Any) -> list[str]:
    names = [] if by is None else list(by) if isinstance(by, list | tuple) else [by]
    if not all(isinstance(name, str) for name in names):
        raise ValueError(f"by must name a column or a dim, or list such names, not {by!r}.")
    return names


def table(view: View, number: int, by: Any, ci_prob: float) -> pd.DataFrame:
    first, _ = incident_span(view, number)
    whole = simulated(view, first, len(view.records), names_in(by), ci_prob)[COLUMNS]
    return whole.droplevel(1) if len(view.layout.observed) == 1 else whole


def before(view: View, number: int, count: int, by: Sequence[str]) -> dict[Key, np.ndarray]:
    """The observed totals of so many periods before the change."""
    start = view.state.changes[number].start
    periods = [record.period for record in view.records[max(start - count, 0) : start]]
    try:
        keys, cells = _cells(view, periods, by)
    except DataError:  # a baseline's rows may have had no labels
        return {}
    values = [_observed(*pair, len(keys)) for pair in zip(periods, cells, strict=True)]
    return dict(zip(keys, np.transpose(values), strict=True))


def totals_of(own: pd.DataFrame, labels: Sequence[Hashable], is_amount: bool) -> dict[str, Any]:
    """One series' rows, summed up in plain values."""
    last, expected = own.iloc[-1], float(own["expected"].sum())
    is_clear = last["lower"] > 0 or last["upper"] < 0
    has_share = (
        is_amount and expected > 0 and not (own[["observed", "expected"]] < 0).any(axis=None)
    )
    numbers = {"observed": own["observed"].sum(), "expected": expected}
    numbers |= {name: last[name] for name in COLUMNS[3:]}
    numbers["relative"] = last["cumulative"] / expected if has_share else math.nan
    return {
        "start": text_of(labels[0]),
        "end": text_of(labels[-1]),
        "periods": int(own["observed"].count()),
        "direction": ("up" if last["lower"] > 0 else "down") if is_clear else "unclear",
    } | {name: float(value) if math.isfinite(value) else None for name, value in numbers.items()}


def summary(view: View, number: int, ci_prob: float) -> dict[str, dict[str, Any]] | None:
    """By variable, the totals of a change's incident until the next. None if there are none."""
    first, stop = incident_span(view, number)
    try:
        whole = simulated(view, first, stop, [], ci_prob)
    except (DataError, ModelError):
        return None
    return summed(view, first, whole)


def summed(view: View, number: int, whole: pd.DataFrame) -> dict[str, dict[str, Any]]:
    start, labels = view.state.changes[number].start, list(whole.index.get_level_values(0))
    earlier = [record.period.data for record in view.records[max(start - 100, 0) : start]]
    # A percentage means nothing for a variable that can be of either sign.
    return {
        str(name): totals_of(own, labels, not any(np.any(d.get(name, 0) < 0) for d in earlier))
        for name, own in whole.groupby(level=1, sort=False)
    }
