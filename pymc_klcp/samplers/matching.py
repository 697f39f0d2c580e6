"""Build the next regime's prior from posterior draws."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from pymc.printing import str_for_dist

from ..errors import ModelError
from ..evaluation.model_graph import ModelGraph
from ..evaluation.parameters import Parameter
from ..evaluation.priors import kept_columns
from ..transfer.maps import Reset
from ..transfer.prior import Prior, RegimePrior, show
from ..transfer.registry import MATCHERS
from .targets import covariance_root

_STAND_IN_SPREAD = 30.0


def centre_and_spread(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Mean and standard deviation, or median and scaled MAD where far tails rule those."""
    draws = np.nan_to_num(draws, posinf=1e100, neginf=-1e100)
    median, sd = np.median(draws, axis=0), draws.std(axis=0)
    mad = 1.4826 * np.median(np.abs(draws - median), axis=0)
    heavy = (sd > 5 * mad) & (mad > 0)
    return np.where(heavy, median, draws.mean(axis=0)), np.where(heavy, mad, sd)


def next_prior(
    graph: ModelGraph,
    points: np.ndarray,
    reset: Reset,
    prior_draws: Callable[[], np.ndarray],
    rng: np.random.Generator,
) -> RegimePrior:
    space = graph.space
    values, replaced, moved, kept, stretch = space.constrain(points), {}, {}, [], []
    for name, parameter in space.parameters.items():
        is_forgotten = reset.forget is None or name in reset.forget
        if parameter.is_discrete:
            continue
        if not is_forgotten or (parameter.is_flat and reset.needs_evidence):
            kept.append(name)
            factor = _STAND_IN_SPREAD * _stretch(parameter, reset) if is_forgotten else 1.0
            stretch += [factor] * points[0, parameter.columns].size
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
    columns = points[:, kept_columns(space, tuple(kept))]
    root = np.array(stretch)[:, None] * covariance_root(columns)
    return RegimePrior(replaced, moved, tuple(kept), columns.mean(axis=0), root)


def _stretch(parameter: Parameter, reset: Reset) -> float:
    # On a log or logit scale, a small stretch already spans orders of magnitude.
    if parameter.transform is not None and parameter.transform.name != "zerosum":
        return max(np.log(reset.widen_scales), 1.0)
    return reset.widen


def _is_widened(parameter: Parameter, reset: Reset) -> bool:
    return _stretch(parameter, reset) > 1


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
    own, is_exact = graph.priors.graph(RegimePrior()).draw_one(
        parameter.name, np.tile(points, (4, 1)), {}, rng
    )
    if not is_exact and parameter.is_root:
        own = prior_draws()[:, parameter.columns]
    own_centre, own_spread = centre_and_spread(own)
    centre, spread = centre_and_spread(points[:, parameter.columns])
    scale = np.ones_like(centre)
    if _is_widened(parameter, reset):
        scale *= _stretch(parameter, reset)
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
        elif name in prior.kept:
            words[name] = "kept: normal in unconstrained space, with the posterior's moments"
        elif name in prior.moved:
            shift, scale = prior.moved[name]
            where = " in unconstrained space" if graph.template.transforms[name] else ""
            words[name] += f", scaled by {show(scale)} and shifted by {show(shift)}{where}"
    return words
