"""What `SequentialKLMonitor.hindsight` returns."""

import functools
from collections.abc import Callable, Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from ..errors import ModelError
from ..evaluation.threads import single_blas
from ..posteriors.labelled import apart, coordinate, element_labels, labelled
from ..posteriors.protocols import Draws, Layout
from ..posteriors.randomness import Purpose
from ..results.display import cell, table_of
from ..results.view import View
from ..results.wording import counted
from ..structural.posterior import StructuralPosterior
from .changes import Found, likely_changes
from .fits import fits_of
from .smoothing import smoothed
from .subject import ModelSubject, Subject
from .trends import TrendSubject

_MOST_DRAWS, _FEWEST_DRAWS, _NUMBERS = 400, 100, 2**24
_CLEAR = 2.5  # standard deviations, by which an element must have moved to be named
_MOST_ROWS = 20
_PASSES = 7  # over the instants, if the likelihood need be expanded no more than twice


@dataclass(frozen=True, eq=False, repr=False)
class Hindsight:
    """What all the data so far say of the past.

    Attributes
    ----------
    probabilities : Series
        The probability that a change starts at each period.
    change_points : DataFrame
        The changes that are more likely than not: the likeliest ``start``, the ``probability``
        that there is one at about that time, the ``earliest`` and ``latest`` start in an
        equal-tailed interval, and the ``groups`` that moved.
    posterior : Dataset
        Smoothed draws, by ``chain``, ``draw`` and ``period``. Each draw is one path.
    ci_prob : float
        The probability of those intervals.
    """

    probabilities: pd.Series
    change_points: pd.DataFrame
    posterior: xr.Dataset
    ci_prob: float
    _fits: Callable[[], dict[str, np.ndarray]]
    """For each series in the data: its values, and the fit with its band, as (4, periods)."""

    def __repr__(self) -> str:
        table = self.change_points.round({"probability": 2})
        return self._headline + ("" if table.empty else f"\n{table.to_string()}")

    @property
    def _headline(self) -> str:
        count = len(self.change_points)
        found = counted(count, "likely change") if count else "no likely change"
        return f"Hindsight: {found} in {counted(len(self.probabilities), 'period')}"

    def _repr_html_(self) -> str:
        table = self.change_points.nlargest(_MOST_ROWS, "probability").sort_index()
        rows = [
            [e.start, f"{e.probability:.0%}", e.earliest, e.latest, ", ".join(e.groups)]
            for e in table.itertuples()
        ]
        note = f"Each start lies from earliest to latest with probability {self.ci_prob:.0%}."
        note += f" The {_MOST_ROWS} likeliest are shown." * (len(table) < len(self.change_points))
        titles = ["start", "probability", "earliest", "latest", "what moved"]
        body = table_of(titles, rows) + cell(note, "p") if rows else ""
        return f'<div class="tex2jax_ignore mathjax_ignore">{cell(self._headline, "p")}{body}</div>'


def _subject_of(view: View, rng: np.random.Generator) -> Subject:
    if not any(period.size for period in view.history.periods()):
        raise ModelError("There is no past to look back on yet. Call fit, update or run first.")
    if isinstance(posterior := view.state.regime.posterior, StructuralPosterior):
        return TrendSubject(view, posterior)
    return ModelSubject(view, rng)


def _odds(view: View, subject: Subject) -> np.ndarray:
    """A change starts with a period, between values. What the user declared or dismissed stands."""
    positions = np.array([instant.position for instant in subject.instants])
    totals = np.cumsum([each.size for each in subject.instants])
    # One value alone is no regime.
    first, last = positions[np.searchsorted(totals, np.minimum([2, np.inf], totals[-1]))]
    odds = 1.0 * (np.diff(positions, prepend=-1) > 0) * (first < positions) * (positions <= last)
    for each in view.state.dismissed:
        odds[(each.start <= positions) & (positions <= each.detected)] = 0
    declared = [change.start for change in view.state.changes if change.point.declared]
    odds[np.searchsorted(positions, declared)] = np.inf
    return odds


def hindsight(view: View, ci_prob: float, report: Callable[[float], None]) -> Hindsight:
    """`report` takes the share of the work that is done."""
    rng, done = view.rng(len(view.records), Purpose.HINDSIGHT), 0

    def tell() -> None:
        nonlocal done
        done += 1
        report(-np.expm1(-2 * done / _PASSES / len(subject.instants)))

    with single_blas:
        subject = _subject_of(view, rng)
        affordable = _NUMBERS // (len(subject.instants) * len(subject.level))
        count = min(view.options.draws, int(np.clip(affordable, _FEWEST_DRAWS, _MOST_DRAWS)))
        is_strict = view.options.null == "model" and view.options.drift is None
        paths, passing = smoothed(subject, _odds(view, subject), is_strict, count, rng, tell)
        positions = np.array([instant.position for instant in subject.instants])
        ends = np.flatnonzero(np.diff(positions, append=np.inf))
        draws = subject.draws(paths.states[:, ends], rng)
    labels = [period.label for period in view.history.periods()]
    index = pd.Index(labels, name="period", tupleize_cols=False)
    probabilities = pd.Series(
        np.bincount(positions, paths.probabilities), index, name="probability"
    )
    found = [
        each._replace(start=positions[each.start], places=positions[each.places])
        for each in likely_changes(paths)
    ]
    rows = [_row(each, labels, draws, view.layout, ci_prob) for each in found]
    table = pd.DataFrame(rows, columns=["start", "probability", "earliest", "latest", "groups"])
    periods, seed = list(view.history.periods()), view.options.seed
    fits = functools.partial(
        fits_of, subject, paths.states, passing, periods, view.layout, ci_prob, seed
    )
    return Hindsight(
        probabilities,
        table.astype({"probability": float}).rename_axis("change"),
        _dataset(draws, view.layout, labels),
        ci_prob,
        functools.cache(fits),
    )


def _dataset(draws: Draws, layout: Layout, labels: list[Hashable]) -> xr.Dataset:
    leading = "chain", "draw", "period"
    arrays = {name: labelled(values[None], name, layout, leading) for name, values in draws.items()}
    dataset = xr.Dataset({apart(n, list(map(str, a.dims))): a for n, a in arrays.items()})
    numbers = np.arange(dataset.sizes["draw"])
    return dataset.assign_coords(chain=[0], draw=numbers, period=coordinate(labels))


def _row(
    found: Found, labels: list[Hashable], draws: Draws, layout: Layout, ci_prob: float
) -> list:
    ends = [(1 - ci_prob) / 2, (1 + ci_prob) / 2]
    earliest, latest = np.quantile(found.places, ends, method="inverted_cdf")
    earliest, latest = min(earliest, found.start), max(latest, found.start)
    groups = _moved(found, draws, layout)
    return [labels[found.start], found.probability, labels[earliest], labels[latest], groups]


@np.errstate(all="ignore")
def _moved(found: Found, draws: Draws, layout: Layout) -> tuple[str, ...]:
    """The elements that clearly step at the change, or else the one that comes nearest to it."""
    scores = {}
    for name in (name for name in layout.parameters if name in draws):
        before, after = (draws[name][found.draws, found.places - back] for back in (1, 0))
        earlier = draws[name][found.draws, np.maximum(found.places - 2, 0)]
        steps = after - before - np.median(before - earlier, axis=0)  # a line moves all the time
        low, middle, high = np.quantile(steps, [0.16, 0.5, 0.84], axis=0)
        floor = 1e-3 * after.std(axis=0)  # rounding moves what stands still
        scores[name] = np.nan_to_num(np.abs(middle) / ((high - low) / 2 + floor))
    least, names = min(_CLEAR, max(each.max() for each in scores.values())), list[str]()
    for name, own in scores.items():
        elements = np.array(element_labels(name, labelled(own, name, layout, ())))
        is_moved = own.ravel() >= least
        names += [name] if is_moved.mean() > 0.5 else elements[is_moved].tolist()
    return tuple(names)
