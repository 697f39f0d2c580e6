"""The state that follows from the periods so far, on the scale that predicts them best."""

import functools
import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from ..data.period import Period
from ..families.seasonal import TrendAndSeason
from ..transfer.maps import Jump
from .effects import CYCLES
from .state import FilterState, Step
from .terms import Term, terms_of
from .values import Scale, back_from, scales_for, value_of

_MOST_VALUES = 3000
_EARLY = 40  # values, which give the first variance
_WIDE = 0.6  # the share of the periods over which the priors stay wide
_FOR_THE_LOG = (
    1.0  # nats. Where the scales predict alike, it is safest if the series goes on growing
)


class Jumps(NamedTuple):
    position: int
    """Of the period that they came before."""
    jumps: tuple[Jump, ...]


class Story(NamedTuple):
    """What the monitor has made of recent periods, beyond taking them in."""

    jumps: tuple[Jumps, ...] = ()
    skipped: tuple[tuple[int, int], ...] = ()
    """The ranges of positions that were outliers, or another regime."""

    def has_taken(self, period: Period) -> bool:
        return not any(low <= period.position < high for low, high in self.skipped)


def through(
    family: TrendAndSeason, state: FilterState, periods: Sequence[Period], story: Story
) -> tuple[FilterState, float]:
    """With the log evidence."""
    total = 0.0
    for period in periods:
        for position, jumps in story.jumps:
            if state.position < position <= period.position:
                state = state.jumped(jumps)
        is_taken = story.has_taken(period)
        state, score, *_ = state.after(period, terms_of(family, period), is_taken)
        total += score * is_taken
    return state, total


def fitted(family: TrendAndSeason, last: Period, story: Story) -> FilterState:
    periods = list(islice(back_from(last), _MOST_VALUES))[::-1]
    taken = list(filter(story.has_taken, periods))
    periods = periods[periods.index(taken[0]) :]
    values = np.array([value_of(period) for period in taken])
    terms = {term.key: term for period in taken for term in terms_of(family, period)}
    fits = [
        through(family, _first(scale, taken, values, list(terms.values())), periods, story)
        for scale in scales_for(family._scale, values)
    ]
    return max(fits, key=lambda fit: fit[1] + _FOR_THE_LOG * (fit[0].scale.power == 0))[0]


def _first(
    scale: Scale, periods: Sequence[Period], values: np.ndarray, terms: Sequence[Term]
) -> FilterState:
    """Seasons that have come round start wide, or else a quick filter would take them for drift."""
    scaled, span = scale.scaled(values), periods[-1].time - periods[0].time
    cycle = round(min([term.cycle for term in terms if CYCLES * term.cycle < span], default=1))
    early = scaled[: _EARLY + 2 * cycle]
    variance = min(_variance(early, lag) for lag in (1, cycle) if lag + 4 < len(early))
    variance = max(variance, 2 * (scale.resolution / scale.jacobian(values[0])) ** 2)
    state = FilterState.first(scale, periods[0], early, variance)
    widest = 1 + np.ptp(scaled) ** 2 / variance

    @functools.cache
    def spread(cycle: float) -> float:
        lag = min(math.ceil(0.4 * cycle), len(scaled) // 2)
        return 1 + _variance(scaled, lag) / variance

    def prior_of(term: Term) -> float:
        if term.openness:
            return widest
        if CYCLES * term.cycle >= span:
            return state.prior_of(term)
        return spread(term.cycle) / (term.cycle**0.5 if term.is_slot else 1)

    priors = list(map(prior_of, terms))
    # The priors are learned over the last periods.
    start = int(_WIDE * len(periods))
    return replace(state.with_effects(terms, priors), refreshed=(start, periods[start].time))


def _variance(values: np.ndarray, lag: int) -> float:
    """Of the steps over so many values, with the wildest cut down and ties left out."""
    steps = values[lag:] - values[:-lag]
    gaps = np.abs(steps - np.median(steps))[steps != 0]
    return float(np.mean(np.minimum(gaps, 4.5 * np.median(gaps)) ** 2)) if len(gaps) else 0.0


@functools.lru_cache(maxsize=40)
def reached(family: TrendAndSeason, anchor: FilterState, period: Period) -> Step:
    """States are large, so only an anchor is kept now and then. This holds those of a window."""
    before = next(back_from(period.earlier), None)
    if before is not None and before.position > anchor.position:
        anchor = reached(family, anchor, before).state
    return anchor.after(period, terms_of(family, period))
