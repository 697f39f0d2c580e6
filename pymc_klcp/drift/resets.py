"""The filters after a change."""

import numpy as np
from numpy.random import Generator

from ..gaussian.bank import Bank
from ..gaussian.normal import Normal, directions_of
from ..posteriors.protocols import Posterior
from ..transfer.maps import Reset
from .spaces import Space
from .state import FilterState

_NEAR, _LIFT = 0.3, 4.0  # in a shape's log


def _changed(filter_state: FilterState, bank: Bank) -> FilterState:
    rates, bank = filter_state.rates.after_change(bank, filter_state.filters)
    return filter_state._replace(bank=bank, rates=rates, recent=(), deficit=0.0)


def jumped(space: Space, filter_state: FilterState, reset: Reset) -> tuple[FilterState, float]:
    """A normal filter cannot follow a step far beyond its trust radius, so that is centred.

    With the nats that the narrower prior would otherwise gain.
    """
    jumps, parametrisation = reset.jumps, filter_state.parametrisation
    directions = directions_of(jumps, space.directions)
    # That of the element that each jump moves most.
    elements = parametrisation.directions[:, 1:] / np.linalg.norm(
        parametrisation.directions[:, 1:], axis=0
    )
    radius = parametrisation.radius[1:][(directions.T @ elements).argmax(axis=1)]
    sds, shifts, estimates = np.array([(j.sd, j.shift, j.estimate) for j in jumps]).T
    is_far = sds > radius
    cost = is_far @ (np.log(sds / radius) + ((estimates - shifts) / sds) ** 2 / 2)
    shifts, sds = np.where(is_far, estimates, shifts), np.minimum(sds, radius)
    moved = parametrisation.lasting.T @ directions
    if reset.passes:
        level = parametrisation.directions[:, :1]
        along = np.linalg.lstsq(level, directions)[0]
        moved = np.vstack([directions - level @ along, along])
    step = Normal(moved @ shifts, moved * sds)
    filter_state = _with_ceilings_lifted(filter_state, directions @ estimates > 0)
    return _changed(filter_state, filter_state.bank.plus(step)), float(cost)


def _with_ceilings_lifted(filter_state: FilterState, is_rising: np.ndarray) -> FilterState:
    """If a change is that a shape at its ceiling has risen, the data insist."""
    own = filter_state.parametrisation
    if own.ceilings is None:
        return filter_state
    is_held = filter_state.lasting.normal.mean + _NEAR > own.ceilings
    ceilings = own.ceilings + np.where(is_rising & is_held, _LIFT, 0)
    return filter_state._replace(parametrisation=own._replace(ceilings=ceilings))


def _with(
    filter_state: FilterState, lost: np.ndarray, means: np.ndarray, covariance: np.ndarray
) -> FilterState:
    bank, lasting = filter_state.bank, filter_state.parametrisation.lasting
    lost, means, covariance = lost @ lasting > 0, means @ lasting, lasting.T @ covariance @ lasting
    covariances = bank.covariances * np.outer(~lost, ~lost) + covariance * np.outer(lost, lost)
    return _changed(
        filter_state, Bank(bank.weights, np.where(lost, means, bank.means), covariances)
    )


def forgotten(
    space: Space, filter_state: FilterState, reset: Reset, priors: np.ndarray
) -> FilterState:
    """With independent normals for the forgotten variables, as wide as their own priors."""
    mean, covariance = filter_state.lasting.moments()
    lost, sds = np.zeros(len(mean), dtype=bool), (priors[2] - priors[0]) / 2
    for name, parameter in space.graph.space.parameters.items():
        lost[parameter.columns] = reset.kind != "unchanged" and name in (reset.forget or (name,))
        sds[parameter.columns] *= reset.widen if parameter.is_location else 1
    if reset.spread is not None:
        sds = reset.spread * np.sqrt(np.diag(covariance))
    parametrisation = filter_state.parametrisation
    widest = 1 / np.maximum(
        np.abs(parametrisation.directions[:, 1:] / parametrisation.radius[1:]).max(axis=1), 1e-300
    )
    means = priors[1] if reset.kind == "original" else mean
    return _with(filter_state, lost, means, np.diag(np.minimum(sds, widest) ** 2))


def replaced(
    space: Space, filter_state: FilterState, prior: Posterior, rng: Generator
) -> FilterState:
    """With the moments of a prior from the user's own transfer map."""
    states = filter_state.parametrisation.states(space.points_of(prior, rng))
    covariance = np.atleast_2d(np.cov(states.T))
    return _with(
        filter_state, np.ones(len(covariance), dtype=bool), states.mean(axis=0), covariance
    )


def described(words: dict[str, str], reset: Reset) -> dict[str, str]:
    kept = "kept: normal in unconstrained space, with the posterior's moments"
    if reset.kind == "jump":
        jumps = {jump.variable for jump in reset.jumps}
        return {
            n: "the posterior's moments plus a normal jump" if n in jumps else kept for n in words
        }
    if reset.kind == "unchanged":
        return dict.fromkeys(words, kept)
    centre = "own prior's" if reset.kind == "original" else "posterior's"
    own = f"forgotten: normal in unconstrained space, around the {centre} centre"
    return {name: own if name in (reset.forget or words) else kept for name in words}
