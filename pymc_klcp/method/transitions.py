"""The state under a hypothesis that has been chosen."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

from ..data.period import Period
from ..errors import Unreachable
from ..posteriors.labelled import names_of
from ..posteriors.protocols import LazyGenerator, Posterior
from ..records import ChangePoint
from .changes import Change, Explanation, incident_of, interrupted, origin_of, remembered
from .hypotheses import Filtering, Hypothesis, Moves, Past, index_of
from .proposals import Search
from .regime import Regime
from .rivals import rivals_of
from .state import Method, State


def restarted(
    before: Posterior,
    path: Moves,
    periods: Sequence[Period],
    past: Mapping[int, Past],
    old: Regime,
    rng: LazyGenerator,
    prior: Posterior | None = None,
) -> Regime:
    """Follow a path to its last move, unless its `prior` is known. Then comes Bayes' rule."""
    position, reset = path[-1]
    moving = periods[: index_of(position, periods)]
    age = 0 if reset.returns_to is None else past[reset.returns_to].age
    if prior is None and reset.returns_to is not None:
        prior = past[reset.returns_to].posterior.as_prior(rng)
    elif prior is None and reset.kind == "jump":
        if (fit := Filtering(past, rng).fit(before, path, moving)) is None:
            raise Unreachable.of_prior()
        prior = fit.prior.as_prior(rng)
    regime = Regime.after_moves(prior or before.transfer(reset, rng), old, moving, age)
    return replace(regime.updated(periods[len(moving) :], rng), reviewed=len(periods))


def with_change(
    method: Method,
    state: State,
    path: Moves,
    p_value: float,
    search: Search,
    rng: LazyGenerator,
    names: tuple[str, ...] = (),
) -> State:
    """A p-value of NaN says that the user has declared it."""
    index, changes, is_declared = search.index(Hypothesis(path)), state.changes, math.isnan(p_value)
    periods, before = search.periods[index:], search.comparison.before(index)[0]
    regime = restarted(before, path, periods, search.comparison.filtering.past, state.regime, rng)
    groups = names if is_declared or names else _groups(method, changes, path, search)
    incident = (
        None if is_declared else incident_of(changes, periods, path, before, regime.posterior)
    )
    first, last, back = periods[0], periods[-1], path[-1].reset.returns_to
    returns_to = None if back is None else state.label_of_regime(back)
    change = Change(
        ChangePoint(first.label, last.label, p_value, groups, returns_to, is_declared, incident),
        first.position,
        last.position,
        search.start_probabilities() or {first.position: 1.0},
        before,
        regime.prior,
        regime.posterior,
        (Explanation(last.position, path, groups, rivals_of(search, Hypothesis(path), path)),),
        remembered(changes, first.position, before, path),
        search.ordinary if method.priors.is_automatic else (),
        state.reference,
    )
    return replace(state, regime=regime, changes=(*changes, change), held=None, reference=None)


def with_path(state: State, path: Moves, periods: Sequence[Period], rng: LazyGenerator) -> State:
    """The current regime made anew. `with_explanation` must follow."""
    latest = state.changes[-1]
    regime = restarted(latest.before, path, periods, latest.past, state.regime, rng)
    return replace(state, regime=regime, reference=None)


def with_explanation(
    method: Method,
    state: State,
    search: Search,
    leader: Hypothesis,
    rng: LazyGenerator,
    absorbs: bool = True,
    is_searched: bool = True,
) -> State:
    """Note what a comparison made of the latest change, and take in the new period."""
    *earlier, change = state.changes
    regime, path, groups = state.regime, change.path, change.groups
    regime = regime.updated(search.periods[-1:] if absorbs else [], rng)
    if leader.path:
        path, change = leader.path, replace(change, prior=regime.prior, after=regime.posterior)
        groups = () if change.point.declared else _groups(method, earlier, path, search)
    rivals = rivals_of(search, leader, path) if absorbs else ()
    explanation = Explanation(search.periods[-1].position, path, groups, rivals)
    change = replace(change, explanations=(*change.explanations, explanation))
    regime = replace(regime, reviewed=len(regime.periods)) if is_searched else regime
    return replace(state, regime=regime, changes=(*earlier, change))


def _groups(
    method: Method, earlier: Sequence[Change], path: Moves, search: Search
) -> tuple[str, ...]:
    priors, reset, index = method.priors, path[0].reset, search.index(Hypothesis(path))
    if (back := reset.returns_to) is not None:
        known = interrupted(earlier) | {origin_of(earlier, len(earlier)): ()}
        if back in known:
            return known[back]
        reset = search.best_step(index, lambda other: other.returns_to is None) or reset
    if priors.is_automatic:
        return names_of(reset, search.comparison.before(index)[0], priors.layout)
    forget = set(priors.layout.parameters if reset.forget is None else reset.forget)
    return tuple(group for group, names in priors.groups.items() if forget.issuperset(names))
