"""Build the next regime's prior from posterior draws."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from pymc.printing import str_for_dist

from ..errors import ModelError
from ..evaluation.model_graph import ModelGraph
from ..evaluation.parameters import Parameter
from ..evaluation.priors import kept_columns
from ..gaussian.normal import root_of_sum
from ..transfer.maps import Reset
from ..transfer.prior import Prior, RegimePrior, show
from ..transfer.registry import MATCHERS
from .coordinates import normal_of

_STAND_IN_SPREAD = 30.0


def centre_and_spread(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Mean and standard deviation, or median and scaled MAD where far tails rule those.

    Separate modes also have a small MAD, but their outer quantiles match their spread.
    """
    draws = np.nan_to_num(draws, posinf=1e100, neginf=-1e100)
    median, sd = np.median(draws, axis=0), draws.std(axis=0)
    mad = 1.4826 * np.median(np.abs(draws - median), axis=0)
    low, high = np.quantile(draws, [0.05, 0.95], axis=0)
    heavy = (sd > 5 * mad) & (mad > 0) & (sd > 0.6 * (high - low))
    return np.where(heavy, median, draws.mean(axis=0)), np.where(heavy, mad, sd)


def next_prior(
    graph: ModelGraph,
    points: np.ndarray,
    reset: Reset,
    prior_draws: Callable[[], np.ndarray],
    rng: np.random.Generator,
) -> RegimePrior:
    space = graph.space
    values, replaced, moved, kept, widenings = space.constrain(points), {}, {}, [], []
    jumps = np.zeros(space.size)
    for name, parameter in space.parameters.items():
        is_forgotten = reset.forget is None or name in reset.forget
        if parameter.is_discrete:
            continue
        if is_forgotten and _jumps_instead(parameter, reset):
            low, _, high = prior_range(graph, parameter, points, prior_draws, rng)
            jumps[parameter.columns], is_forgotten = reset.widen * (high - low) / 2, False
        if not is_forgotten or (parameter.is_flat and reset.needs_evidence):
            kept.append(name)
            factor = _STAND_IN_SPREAD * _widening(parameter, reset) if is_forgotten else 1.0
            widenings += [factor] * points[0, parameter.columns].size
        elif parameter.is_flat or reset.kind == "original":
            continue
        elif not _is_widened(parameter, reset) and (
            prior := _same_family(parameter, values[name], reset)
        ):
            replaced[name] = prior
        else:
            moved[name] = _shift_and_scale(graph, parameter, points, reset, prior_draws, rng)
    if not kept:
        return RegimePrior(replaced, moved)
    (mean, root), noncentring = normal_of(space, tuple(kept), points)
    root = np.array(widenings)[:, None] * root
    if jumps.any():
        root = root_of_sum(root, np.diag(jumps[kept_columns(space, tuple(kept))]))
    jumped = tuple(name for name in kept if jumps[space.parameters[name].columns].any())
    return RegimePrior(
        replaced, moved, tuple(kept), mean, root, noncentring and noncentring.powers, jumped
    )


def _jumps_instead(parameter: Parameter, reset: Reset) -> bool:
    """Stretched far around parents that are kept, a group's effects would only form a funnel."""
    is_effect = parameter.is_location and not parameter.is_root and len(parameter.shape) > 0
    return reset.forget is not None and is_effect and _is_widened(parameter, reset)


def _own_draws(
    graph: ModelGraph,
    parameter: Parameter,
    points: np.ndarray,
    prior_draws: Callable[[], np.ndarray],
    rng: np.random.Generator,
) -> np.ndarray:
    """From the variable's own prior, given its parents in `points`."""
    if parameter.is_lkj:
        return graph.priors.lkj_draws(parameter.name)
    own, is_exact = graph.priors.graph(RegimePrior()).draw_one(parameter.name, points, {}, rng)
    return prior_draws()[:, parameter.columns] if not is_exact and parameter.is_root else own


def prior_range(
    graph: ModelGraph,
    parameter: Parameter,
    points: np.ndarray,
    prior_draws: Callable[[], np.ndarray],
    rng: np.random.Generator,
) -> np.ndarray:
    """As (3, columns): the own prior's median, with a standard deviation to suit each tail."""
    if parameter.is_flat:
        centre, spread = centre_and_spread(points[:, parameter.columns])
        return centre + np.outer([-1, 0, 1], _STAND_IN_SPREAD * spread)
    draws = np.nan_to_num(_own_draws(graph, parameter, points, prior_draws, rng))
    quantiles = np.quantile(draws, [0.025, 0.5, 0.975], axis=0)
    return quantiles[1] + (quantiles - quantiles[1]) / 1.96


def prior_ranges(
    graph: ModelGraph,
    points: np.ndarray,
    prior_draws: Callable[[], np.ndarray],
    rng: np.random.Generator,
) -> np.ndarray:
    """The same for all columns."""
    parameters = graph.space.parameters.values()
    return np.hstack([prior_range(graph, each, points, prior_draws, rng) for each in parameters])


def _widening(parameter: Parameter, reset: Reset) -> float:
    # On a log or logit scale, a small stretch already spans orders of magnitude.
    return reset.widen if parameter.is_location else max(np.log(reset.widen_scales), 1.0)


def _is_widened(parameter: Parameter, reset: Reset) -> bool:
    return _widening(parameter, reset) > 1


def _same_family(parameter: Parameter, draws: np.ndarray, reset: Reset) -> Prior | None:
    matcher = MATCHERS.get(type(parameter.rv.owner.op))
    if matcher is None or not parameter.is_root or not parameter.has_usual_transform:
        return None
    mean, sd = centre_and_spread(draws)
    prior = matcher(mean, None if reset.spread is None else sd * reset.spread, *parameter.arguments)
    return prior if prior and all(np.isfinite(v).all() for v in prior.parameters.values()) else None


def _shift_and_scale(
    graph: ModelGraph,
    parameter: Parameter,
    points: np.ndarray,
    reset: Reset,
    prior_draws: Callable[[], np.ndarray],
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Move the variable's own prior, given its parents, onto its posterior."""
    own = _own_draws(graph, parameter, np.tile(points, (4, 1)), prior_draws, rng)
    own_centre, own_spread = centre_and_spread(own)
    centre, spread = centre_and_spread(points[:, parameter.columns])
    scale = np.ones_like(centre)
    if _is_widened(parameter, reset):
        scale *= _widening(parameter, reset)
    elif reset.spread is not None:
        scale = reset.spread * spread / own_spread
    shape = parameter.unconstrained.type.shape
    return (centre - scale * own_centre).reshape(shape), scale.reshape(shape)


def users_prior(graph: ModelGraph, priors: Any) -> RegimePrior:
    names = list(graph.space.parameters)
    if not isinstance(priors, Mapping) or not all(
        name in names and isinstance(prior, Prior) for name, prior in priors.items()
    ):
        raise ModelError(
            f"A transfer map must return a dict from some of {names} to pymc_klcp.transfer.Prior, "
            f"such as {{{names[0]!r}: Prior('Normal', mu=0, sigma=1)}}. It returned {priors!r}."
        )
    return RegimePrior(dict(priors))


def _as_written(rv: Any, parameter: Parameter) -> str:
    """PyMC prints three digits, hides computed numbers, and holds a rate as its inverse."""
    printed = str_for_dist(rv).partition(" ~ ")[2]
    if not parameter.is_root or type(rv.owner.op) not in MATCHERS:
        return printed
    family, arguments = printed.partition("(")[0], parameter.arguments
    if family in ("Exponential", "Gamma"):
        arguments = [*arguments[:-1], 1 / arguments[-1]]
    return f"{family}({', '.join(map(show, arguments[family == 'HalfNormal' :]))})"


def describe(graph: ModelGraph, prior: RegimePrior) -> dict[str, str]:
    words = {}
    for name, rv in graph.template.free.items():
        words[name] = _as_written(rv, graph.space.parameters[name])
        if name in prior.replaced:
            words[name] = repr(prior.replaced[name])
        elif name in prior.jumped:
            words[name] = f"the posterior's moments plus a normal jump, in place of {words[name]}"
        elif name in prior.kept:
            words[name] = "kept: normal in unconstrained space, with the posterior's moments"
        elif name in prior.moved:
            shift, scale = prior.moved[name]
            where = " in unconstrained space" if graph.template.transforms[name] else ""
            words[name] += f", scaled by {show(scale)} and shifted by {show(shift)}{where}"
    return words
