"""Results as DataFrames."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from .._compat import default_ci_prob
from ..posteriors.labelled import element_labels
from ..records import ChangePoint
from .display import note_on
from .view import View

VarNames = str | Sequence[str] | None


def interval_probability(ci_prob: float | None) -> float:
    ci_prob = default_ci_prob() if ci_prob is None else ci_prob
    if not 0 < ci_prob < 1:
        raise ValueError(f"ci_prob must be between 0 and 1, not {ci_prob!r}.")
    return ci_prob


def select(available: Sequence[str], var_names: VarNames) -> list[str]:
    """ArviZ's rule: names to keep or, with a leading ~, names to leave out."""
    if var_names is None:
        return list(available)
    names = [var_names] if isinstance(var_names, str) else list(var_names)
    for name in names:
        if name.removeprefix("~") not in available:
            raise ValueError(f"There is no variable {name!r}. Choose from {list(available)}.")
    kept = [name for name in names if not name.startswith("~")] or available
    return [name for name in kept if f"~{name}" not in names]


def elements(
    dataset: xr.Dataset, names: Sequence[str], leading: Sequence[str]
) -> Iterator[tuple[str, np.ndarray]]:
    """Each scalar entry, labelled as ArviZ labels it, over the `leading` dims."""
    for name in names:
        array = dataset[name].transpose(*leading, ...)
        flat = array.to_numpy().reshape(*array.shape[: len(leading)], -1)
        for at, label in enumerate(element_labels(name, array, len(leading))):
            yield label, flat[..., at]


def _flat(dataset: xr.Dataset, names: Sequence[str]) -> dict[str, np.ndarray]:
    pairs = elements(dataset, names, ("chain", "draw"))
    return {label: values.ravel().astype(float) for label, values in pairs}


def _interval(values: np.ndarray, ci_prob: float) -> dict[str, float]:
    lower, upper = np.quantile(values, [(1 - ci_prob) / 2, (1 + ci_prob) / 2])
    return {"lower": lower, "upper": upper}


def summary(view: View, var_names: VarNames, ci_prob: float | None) -> pd.DataFrame:
    ci_prob, changes, rows = interval_probability(ci_prob), view.state.changes, {}
    for regime, (first, last, posterior) in enumerate(view.spans()):
        dataset = view.dataset(posterior, last)
        start, end = (view.records[at].period.label if last >= 0 else None for at in (first, last))
        for label, values in _flat(dataset, select(list(map(str, dataset)), var_names)).items():
            rows[regime, label] = {
                "start": start,
                "end": end,
                "periods": last - first + 1,
                "mean": values.mean(),
                "sd": values.std(),
                **_interval(values, ci_prob),
            }
            if any(change.point.incident != change.point.start for change in changes):
                rows[regime, label]["incident"] = (
                    changes[regime - 1].point.incident if regime else None
                )
            if view.state.is_overruled:
                rows[regime, label]["note"] = note_on(view.state, regime, first, last)
    index = pd.MultiIndex.from_tuples(rows, names=["regime", "parameter"])
    return pd.DataFrame(list(rows.values()), index=index)


def what_changed(
    view: View, point: ChangePoint | None, var_names: VarNames, ci_prob: float | None
) -> pd.DataFrame:
    number, ci_prob = view.change_number(point), interval_probability(ci_prob)
    # Deterministics that run along the rows are compared on the same rows, and only on request.
    detected = view.records[view.state.changes[number].detected].period
    old, new = (
        view.dataset(span.posterior, span.last, None if var_names is None else detected)
        for span in view.sides_of(number)
    )
    names = select(list(map(str, old)), var_names)
    before, after, rows = _flat(old, names), _flat(new, names), {}
    for label in before:
        count = min(len(before[label]), len(after[label]))
        difference = after[label][:count] - before[label][:count][::-1]
        variance = before[label].var() + after[label].var()
        gap = after[label].mean() - before[label].mean()
        is_constant = variance <= (1e-12 * after[label].mean()) ** 2
        rows[label] = {
            "before": before[label].mean(),
            "after": after[label].mean(),
            "difference": gap,
            **_interval(difference, ci_prob),
            "share": 0.0 if is_constant else gap**2 / variance,
        }
    table = pd.DataFrame(rows).T.rename_axis("parameter")
    table["share"] /= table["share"].sum() or 1.0
    # What the change is put down to comes first: a kept parameter can shift with a correlated one.
    named = set(view.state.changes[number].groups) if var_names is None else set()
    is_named = [label in named or label.partition("[")[0] in named for label in table.index]
    return table.iloc[np.lexsort([-table["share"], np.logical_not(is_named)])]


def start_probabilities(view: View, point: ChangePoint | None) -> pd.Series:
    probabilities = view.state.changes[view.change_number(point)].start_probabilities
    positions = sorted(probabilities)
    labels = [view.records[at].period.label for at in positions]
    index = pd.Index(labels, name="start", tupleize_cols=False)
    return pd.Series([probabilities[at] for at in positions], index=index, name="probability")
