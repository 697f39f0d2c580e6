"""Predictions that allow for every explanation of the latest change that is still in question."""

from collections.abc import Sequence

import numpy as np
from scipy.special import expit, logit

from ..data.period import Period
from ..data.schema import LARGEST_VALUE
from ..posteriors.protocols import Draws, Posterior
from .changes import Change
from .constants import GOES_ON
from .hypotheses import Filtering, Move, Moves
from .proposals import youth

Mixture = list[tuple[Posterior, int]]
"""Posteriors, each with its number of draws."""


def mixture(
    posterior: Posterior,
    change: Change | None,
    since: Sequence[Period],
    period: Period,
    count: int,
    rng: np.random.Generator,
) -> Mixture:
    """`posterior` holds the periods `since` the change began."""
    if change is None or not 0 < len(since) <= youth(posterior):
        return [(posterior, count)]
    known = [each for each in change.explanations if each.position < period.position]
    explanation = (known or change.explanations)[-1]
    rivals = [(each.probability, each.path + each.further) for each in explanation.rivals]
    leader = 1 - sum(chance for chance, _ in rivals), explanation.path
    chances: dict[Moves, float] = {}
    for chance, path in (leader, *rivals):
        position, reset = path[-1]
        goes_on = GOES_ON[len(path) > 1] * (reset.is_level and position == since[-1].position)
        chances[path] = chances.get(path, 0.0) + chance * (1 - goes_on)
        chances[*path, Move(period.position, reset)] = chance * goes_on
    filtering, parts = Filtering(change.past, lambda: rng), []
    other, passing = _passing(posterior, change, explanation.path, since, filtering)
    chances = {path: chance * (1 - passing) for path, chance in chances.items()} | {other: passing}
    for path, share in chances.items():
        size = int(share * count) * (path != explanation.path)
        if size and (fit := filtering.fit(change.before, path, since)):
            parts.append((fit.posterior.as_prior(lambda: rng), size))
    rest = count - sum(size for _, size in parts)
    return [(posterior, rest)] * (rest > 0) + parts


def _passing(
    posterior: Posterior, change: Change, path: Moves, since: Sequence[Period], filtering: Filtering
) -> tuple[Moves, float]:
    """The path on which the change does not last, with its probability."""
    reset = path[0].reset
    if change.point.declared:
        return (), 0.0
    if not (change.before.departs and reset.kind == "jump" and reset.is_level):
        return (), posterior.passing * (len(since) == 1)
    fading = tuple(Move(at, each._replace(passes=each.is_level)) for at, each in path)
    fades, lasts = (filtering.fit(change.before, each, since) for each in (fading, path))
    if not (fades and lasts):
        return (), 0.0
    return fading, expit(logit(posterior.passing) + fades.log_evidence - lasts.log_evidence)


def predict(parts: Mixture, period: Period, rng: np.random.Generator) -> Draws:
    with np.errstate(over="ignore", invalid="ignore"):
        own = [finite(posterior.predict(period, size, rng)) for posterior, size in parts]
    if len(own) == 1:
        return own[0]
    order = rng.permutation(sum(size for _, size in parts))
    return {name: np.concatenate([each[name] for each in own])[order] for name in own[0]}


def log_score(parts: Mixture, period: Period) -> float:
    sizes = np.array([size for _, size in parts])
    scores = [posterior.log_score(period) for posterior, _ in parts]
    return float(np.logaddexp.reduce(scores + np.log(sizes / sizes.sum())))


def finite(draws: Draws) -> Draws:
    """A far tail can overflow. Its draws then stand at the largest value that data may have."""
    for name, values in draws.items():
        if values.dtype.kind == "f" and not np.abs(values).max(initial=0) <= LARGEST_VALUE:
            # One that has lost even its sign takes the place of another draw.
            other = np.take_along_axis(values, np.isnan(values).argmin(axis=0)[None], axis=0)
            values = np.where(np.isnan(values), other, values)
            draws = draws | {name: values.clip(-LARGEST_VALUE, LARGEST_VALUE)}
    return draws
