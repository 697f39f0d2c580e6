"""Under ``groups="auto"``: what moved, or which earlier regime is back."""

import functools
import math
import weakref
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..data.period import Period
from ..errors import Unreachable
from ..posteriors.labelled import element_labels, labelled
from ..posteriors.protocols import Layout, LazyGenerator, Posterior
from ..transfer.culprits import LONE_WEIGHT, Suspect
from ..transfer.maps import EVERYTHING, Cause, Reset
from .changes import Change, Past, origin_of
from .regime import Regime

_REMEMBERED = 8  # regimes
_ORDINARY = 16  # periods
_RETURN = 0.3  # the prior weight of all earlier regimes together
_PASTS: "weakref.WeakKeyDictionary[Change, dict[int, Past]]" = weakref.WeakKeyDictionary()
"""What is remembered after each change, so that a long run need not go over them all again."""


def _scattered(periods: Sequence[Period]) -> tuple[Period, ...]:
    """An even step could match a season's length, which would then look like a constant."""
    if len(periods) <= _ORDINARY:
        return tuple(periods)
    return tuple(periods[at] for at in _places(len(periods)))


@functools.lru_cache(maxsize=1024)
def _places(count: int) -> list[int]:
    return sorted(np.random.default_rng(0).choice(count, _ORDINARY, replace=False).tolist())


class Background(NamedTuple):
    """What the run so far says about the causes of a change."""

    past: dict[int, Past]
    """The regimes that may be back, by number."""
    ordinary: tuple[Period, ...]
    """Periods from all over the run, which show its usual covariates."""

    @classmethod
    def after(cls, changes: Sequence[Change], regime: Regime) -> "Background":
        """For a change that would end this regime."""
        past = remembered(changes)
        past.pop(origin_of(changes, len(changes)), None)
        earlier = changes[-1].ordinary if changes else ()
        return cls(past, _scattered([*earlier, *_scattered(regime.periods.all())]))

    @classmethod
    def of_last(cls, changes: Sequence[Change]) -> "Background":
        """In hindsight the regime just before a change may be back too: the alarm was false."""
        return cls(remembered(changes), changes[-1].ordinary)


def remembered(changes: Sequence[Change]) -> dict[int, Past]:
    """The finished regimes that were seen last, and the longest of all."""
    known = len(changes)
    while known and changes[known - 1] not in _PASTS:
        known -= 1
    past = _PASTS[changes[known - 1]] if known else {}
    for at in range(known, len(changes)):
        past, origin = dict(past), origin_of(changes, at)
        earlier = past.pop(origin, None)
        age = changes[at].start - (changes[at - 1].start if at else 0)
        past[origin] = Past(changes[at].before, age + (earlier.age if earlier else 0))
        kept = {max(past, key=lambda origin: past[origin].age), *list(past)[1 - _REMEMBERED :]}
        past = _PASTS[changes[at]] = {origin: past[origin] for origin in past if origin in kept}
    return dict(past)


def diagnose(
    before: Posterior,
    periods: Sequence[Period],
    background: Background,
    stretch: float,
    rng: LazyGenerator,
) -> list[Suspect]:
    """The ways to explain the periods as one new regime, the best first."""
    suspects = before.suspects(periods, background.ordinary, stretch, rng)
    if not suspects:
        prior = before.transfer(Reset("matched", needs_evidence=True), rng)
        try:
            evidence = prior.absorb(periods, rng).log_evidence
        except Unreachable:
            evidence = -1e300
        suspects = [Suspect(evidence / stretch + LONE_WEIGHT, EVERYTHING)]
    total = sum(past.age for past in background.past.values())
    for number, past in background.past.items():
        score = past.posterior.log_predictive(periods) / stretch
        if math.isfinite(score):
            weight = math.log(_RETURN * past.age / total)
            suspects.append(Suspect(score + weight, Cause(returns_to=number)))
    return sorted(suspects, key=lambda suspect: -suspect.score)


def names_of(cause: Cause, posterior: Posterior, layout: Layout) -> tuple[str, ...]:
    """What a cause forgets, in the user's coords and the model's order."""
    if cause.variables is None:
        return layout.parameters
    draws = posterior.draws(np.random.default_rng(0)) if cause.elements else {}
    names = []
    for name in layout.parameters:
        if name in cause.variables:
            names.append(name)
        elif own := [index for variable, index in cause.elements if variable == name]:
            labels = element_labels(name, labelled(draws[name][0], name, layout, ()))
            names += [labels[index] for index in own]
    return tuple(names)
