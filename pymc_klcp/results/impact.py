"""What happened since a change, against what would have."""

from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..data.labels import text_of
from ..data.period import Period
from ..errors import DataError, ModelError
from ..options import column_names
from ..posteriors.randomness import Purpose
from . import segments
from .lags import lags_in
from .paths import paths, tamed_mean, work_in
from .scales import Scales
from .view import View

COLUMNS = ["observed", "expected", "difference", "cumulative", "lower", "upper"]
_FEWEST_PATHS, _PATHS, _MOST_PATHS, _WORK = 200, 2000, 20_000, 20_000_000
Key = tuple[Hashable, ...]
Cells = dict[str, tuple[np.ndarray, np.ndarray]]
"""By variable: which of its values count, and the number of each one's segment."""


def first_of(view: View, number: int) -> int:
    """The number of the first change in this one's incident."""
    incidents = [change.point.incident for change in view.state.changes]
    return incidents.index(incidents[number])


def _cells(
    view: View, periods: Sequence[Period], by: Sequence[str]
) -> tuple[list[Key], list[Cells]]:
    numbers: dict[Key, int] = {}
    held = view.state.held.periods if view.state.held else ()
    errors = {*view.state.outliers, *[period.position for period in held]}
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
                f"{', '.join(map(repr, by))}. {cure} the monitor segments=, to keep a column that "
                "the model does not use."
            )
    return list(numbers), every


def _observed(period: Period, cells: Cells, count: int, scales: Scales) -> np.ndarray:
    sums, sizes = np.zeros((2, count))
    for name, (seen, codes) in cells.items():
        if not np.isfinite(values := scales[name](period.data[name][seen])).all():
            raise ValueError(
                f"period {text_of(period.label)}: the transform of {name!r} is not finite for "
                "every observed value. Give one that is."
            )
        sums += np.bincount(codes, values, count)
        sizes += np.bincount(codes, minlength=count)
    return np.where(sizes > 0, sums, np.nan)


def _dispersions(view: View, number: int, count: int) -> Iterator[np.ndarray | float]:
    """Factors on the variance of a sum of 1, 2, ... periods: the misfit that was learned."""
    changes, empirical_null = view.state.changes, view.state.empirical_null
    change, length = changes[number], 0
    age = max(change.start - (changes[number - 1].start if number else 0), 1)
    while length := length + 1:
        if empirical_null:
            rng = view.rng(change.start, Purpose.MISFIT)
            yield np.maximum(empirical_null.law.draw(count, length, age, rng), 1)[:, None]
        else:
            yield view.state.without_change(number).persistence(length)


def simulated(
    view: View, number: int, stop: int, by: Sequence[str], ci_prob: float, scales: Scales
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
    # The number of paths goes by all periods since, so that a total is the same wherever it stops.
    works = [work_in(view.source, lags, period) for period in every[change.start :]]
    count = int(np.clip(_WORK // max(works), _FEWEST_PATHS, _PATHS))
    count = max(count, min(_WORK // 10 // sum(works), _MOST_PATHS))
    rng, tails = view.rng(change.start, Purpose.IMPACT), [(1 + ci_prob) / 2, (1 - ci_prob) / 2]
    drawn = paths(
        view.source, [(view.state.without_change(number), count)], lags, past, periods, rng
    )
    dispersions, first = _dispersions(view, number, count), next(_dispersions(view, number, count))
    gaps, cumulative, rows = np.zeros((count, len(keys))), np.zeros(len(keys)), []
    for period, own, batches, dispersion in zip(periods, cells, drawn, dispersions, strict=False):
        parts = []
        for batch in batches:
            if own and not batch:
                raise view.unable_to_simulate()
            sums = [
                segments.totals(scales[name](batch[name][:, seen]), codes, len(keys))
                for name, (seen, codes) in own.items()
            ]
            parts.append(sum(sums))
        totals = np.concatenate(parts) if own else np.zeros(gaps.shape)
        observed, expected = _observed(period, own, len(keys), scales), tamed_mean(totals)
        expected = np.where(np.isnan(observed), np.nan, expected)
        gap = np.nan_to_num(totals - expected, posinf=1e150, neginf=-1e150)
        gaps, cumulative = gaps + gap, cumulative + np.nan_to_num(observed - expected)
        interval = cumulative - np.quantile(gaps * np.sqrt(dispersion), tails, axis=0)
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


def table(view: View, number: int, by: Any, ci_prob: float, scales: Scales) -> pd.DataFrame:
    first, names = first_of(view, number), column_names("by", by)
    whole = simulated(view, first, len(view.records), names, ci_prob, scales)[COLUMNS]
    return whole.droplevel(1) if len(view.layout.observed) == 1 else whole


def before(
    view: View, number: int, count: int, by: Sequence[str], scales: Scales
) -> dict[Key, np.ndarray]:
    """The observed totals of so many periods before the change."""
    start = view.state.changes[number].start
    periods = [record.period for record in view.records[max(start - count, 0) : start]]
    try:
        keys, cells = _cells(view, periods, by)
    except DataError:  # a baseline's rows may have had no labels
        return {}
    values = [_observed(*pair, len(keys), scales) for pair in zip(periods, cells, strict=True)]
    return dict(zip(keys, np.transpose(values), strict=True))
