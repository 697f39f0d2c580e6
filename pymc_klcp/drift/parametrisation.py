"""What a first fit shows of a model: its level, its natural scales, and a normal prior."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..data.period import Period
from ..gaussian.elements import ceilings
from ..gaussian.likelihood import Likelihood
from ..gaussian.normal import Normal
from ..samplers.coordinates import normal_of
from ..samplers.noncentring import NonCentring
from ..samplers.targets import covariance_root
from .probes import is_patchy, spreads_of
from .spaces import Space

_RUNGS = 2.0 ** np.arange(-3, 17)  # in posterior standard deviations
_AS_EVEN = 0.9
VAGUE = 0.02  # periods' worth of information
Drift = str | tuple[str, ...] | Mapping[str, Any] | None


class Parametrisation(NamedTuple):
    """Arrays are over the directions: the level, and then each element of each variable."""

    noncentring: NonCentring | None
    """From the model's unconstrained space to that of the state."""
    directions: np.ndarray
    variables: np.ndarray
    """The number of each one's variable, and -1 for the level."""
    radius: np.ndarray
    """The step over which the likelihood's curvature stays much the same."""
    information: np.ndarray
    given: np.ndarray
    """The user's own steps."""
    is_learned: np.ndarray
    is_named: np.ndarray
    is_noisy: np.ndarray
    """Whether a period may have noise of its own there. That of a lone value is its sigma's."""
    spreads: np.ndarray
    """Over the state's columns: those that set how widely the values vary."""
    learns_level: bool
    """Whether the filters differ in the level's rate."""
    factors: np.ndarray | None
    """Over the columns, if the filters are a grid: those in which they differ."""
    is_plain: bool
    """Whether the user's model is all that there is, as with latent paths and no drift."""
    fit: Normal | None = None
    """The sampled fit with no drift, to which the filters are held. A latent path has none."""
    ceilings: np.ndarray | None = None
    """Over the columns: how high a shape may go."""
    departs: bool = False
    """Whether the state has one more column: a departure from the level, which passes."""
    is_patchy: bool = False
    """Whether a period's values hide some of the directions on which its rows bear."""

    @property
    def lasting(self) -> np.ndarray:
        """As (parameters, state): takes a state to the parameters without its departure."""
        return np.eye(len(self.directions), len(self.directions) + self.departs)

    @property
    def loadings(self) -> np.ndarray:
        """The same with it, which is what the data feel."""
        return np.hstack([np.eye(len(self.directions)), self.directions[:, : int(self.departs)]])

    @property
    def is_spread_or_shape(self) -> np.ndarray:
        return self.spreads if self.ceilings is None else self.spreads | (self.ceilings < np.inf)

    def points(self, states: np.ndarray) -> np.ndarray:
        return self.noncentring.back(states) if self.noncentring else states

    def states(self, points: np.ndarray) -> np.ndarray:
        return self.noncentring.forward(points) if self.noncentring else points


def scattered(periods: Sequence[Period], most_values: int) -> list[Period]:
    """An even step could match a season's length, which would then look like a constant."""
    count = max(min(64, most_values // periods[0].size), 2)
    return [
        periods[at] for at in sorted(np.random.default_rng(0).permutation(len(periods))[:count])
    ]


@np.errstate(all="ignore")
def parametrised(
    space: Space,
    points: np.ndarray,
    periods: Sequence[Period],
    drift: Drift,
    rng: np.random.Generator,
) -> tuple[Parametrisation, np.ndarray, np.ndarray]:
    """From the draws of a fit to these periods, with no drift; with its mean and root."""
    parameters, some = space.graph.space.parameters, scattered(periods, 1000)
    (mean, root), noncentring = normal_of(space.graph.space, tuple(parameters), points)
    if equation := space.equation:  # it works on the model's own coordinates
        mean, root, noncentring = points.mean(axis=0), covariance_root(points), None
    sizes = [each.shape[1] for each in space.directions.values()]
    elements = np.hstack(list(space.directions.values()))
    variables = np.repeat(range(len(sizes)), sizes)
    is_scale = np.repeat([each.is_scale for each in parameters.values()], sizes)
    sds = 1 / np.linalg.norm(np.linalg.solve(root, elements), axis=0)
    effects = _effects(space, mean, noncentring, elements * sds, is_scale, some, rng) / sds
    if equation:  # a filter holds a grid's factors fixed, so none of them can serve as its level
        effects *= equation.is_factor @ elements == 0
    level = _level(effects, variables, is_scale)
    directions = np.column_stack([elements @ level, elements])
    sds = 1 / np.linalg.norm(np.linalg.solve(root, directions), axis=0)
    likelihood = Likelihood(space.graph, some, noncentring)
    radius, curvature = _trust_radius(likelihood, mean, directions * sds)
    # Along one entry of a Cholesky factor the curvature never changes, but that of the others does.
    # So it is trusted for half the error of one value.
    is_factor = np.append(False, np.repeat([each.is_lkj for each in parameters.values()], sizes))
    radius = np.where(is_factor, np.fmin(radius, (likelihood.size / curvature) ** 0.5 / 2), radius)
    ends = ceilings(likelihood, mean, space.is_scale, space.prior_range(points, rng))
    names = () if drift is None or isinstance(drift, str) else tuple(drift)
    is_named = np.repeat([name in names for name in parameters], sizes)
    is_learned = (is_named | (drift == "always")) & (not isinstance(drift, Mapping))
    is_level = (level != 0) & (np.count_nonzero(level) == 1)
    is_held = np.zeros(len(variables), dtype=bool)
    if equation:
        is_level, is_held = is_held, (equation.is_factor | equation.is_state) @ elements != 0
    # Where one value a period bears on an element, its noise is the likelihood's own.
    is_felt = np.abs(np.column_stack([effects @ level, effects]))
    is_felt = is_felt > 1e-6 * is_felt.max(axis=0)
    shown = is_felt.sum(axis=0) / len(some)
    is_lone = max(period.size for period in some) == 1
    is_noisy = (shown > 1.5) | (bool(space.engine.layout.discrete) and not is_lone)
    spreads = spreads_of(space, mean, root, noncentring, directions[:, 0], some, rng)
    parametrisation = Parametrisation(
        noncentring,
        directions,
        np.append(-1, variables),
        np.minimum(radius, 1e8) * sds,
        curvature / sds**2 / len(some),
        _given(space, drift),
        np.append(False, is_learned & ~is_level & ~is_held),
        np.append(False, is_named),
        np.append(
            is_noisy[0] or (is_lone and not spreads.any()), is_noisy[1:] & ~is_level & ~is_held
        ),
        spreads & ~equation.is_factor if equation else spreads,
        bool(is_learned[level != 0].all()) and not equation,
        equation.is_factor if equation else None,
        drift is None,
        None if equation else Normal(mean, root),
        np.maximum(ends, np.quantile(points, 0.999, axis=0)),  # where the data insist, they win
        drift == "always" and not equation,
        is_patchy(space, Normal(mean, root), noncentring, some, rng),
    )
    return parametrisation, mean, root


def _given(space: Space, drift: Drift) -> np.ndarray:
    steps = drift if isinstance(drift, Mapping) else {}
    return np.hstack([0, *[space.steps_of(name, steps.get(name, 0)) for name in space.directions]])


def bare_parametrisation(space: Space, drift: Drift) -> Parametrisation:
    elements, given = np.hstack(list(space.directions.values())), _given(space, drift)
    directions, ones = np.column_stack([elements[:, 0], elements]), np.ones(len(given))
    no, none = ones < 0, np.zeros(len(elements), dtype=bool)
    return Parametrisation(
        None, directions, ones, ones, ones, given, no, no, no, none, False, none, True
    )


def _effects(
    space: Space,
    mean: np.ndarray,
    noncentring: NonCentring | None,
    steps: np.ndarray,
    is_scale: np.ndarray,
    periods: Sequence[Period],
    rng: np.random.Generator,
) -> np.ndarray:
    """As (values, elements): how much each step raises each value, times that value's factor."""
    states = np.vstack([mean + 0.01 * steps.T, mean - 0.01 * steps.T, np.tile(mean, (32, 1))])
    points, count, effects = noncentring.back(states) if noncentring else states, len(is_scale), []
    for period in periods:
        near, centre = space.at(points[: 2 * count]), space.at(points[2 * count :])
        replicates = centre.predict(period, centre.draws(rng), rng)
        for name, values in near.pointwise(period, near.draws(rng)).items():
            slopes = (values[:count] - values[count:]).reshape(count, -1).T
            if name in replicates:
                gaps = (period.data[name] - replicates[name].mean(axis=0)).reshape(len(slopes), -1)
                effects.append(slopes * np.where(gaps[:, :1] < 0, -1, 1))
            else:
                effects.append(np.abs(slopes) * np.where(is_scale & ~is_scale.all(), 0, 1))
    return np.nan_to_num(np.vstack(effects), posinf=0, neginf=0)


def _level(effects: np.ndarray, variables: np.ndarray, is_scale: np.ndarray) -> np.ndarray:
    """The elements that raise all values most evenly: an intercept, or those of all the groups."""
    sizes = np.bincount(variables)[variables]
    wholes = [variables == number for number in np.unique(variables[sizes > 1])]
    order = np.lexsort([sizes > 1, is_scale])
    options = np.vstack([np.eye(len(order))[order], *wholes])
    effect = effects @ options.T
    evenness = np.nan_to_num(np.abs(effect.mean(axis=0)) / np.sqrt((effect**2).mean(axis=0)))
    return options[np.argmax(evenness >= _AS_EVEN * evenness.max())]


def _trust_radius(
    likelihood: Likelihood, mean: np.ndarray, steps: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """In `steps`: how far the curvature stays within e² of its own; and that curvature."""
    offsets = _RUNGS[:, None] * np.arange(-1.5, 2, 0.5)
    values = np.array([likelihood(mean + offsets[..., None] * step) for step in steps.T])
    curvatures = -4 * np.diff(values, 2)[..., ::2] / _RUNGS[:, None] ** 2
    change = np.abs(np.log(curvatures[..., ::2] / curvatures[..., 1:2])).max(axis=-1)
    is_near = change < 2
    last = len(_RUNGS) - 1 - is_near[:, ::-1].argmax(axis=1)
    growth = np.clip(2 / change[np.arange(len(last)), last], 1, 2)
    radius = np.where(is_near.any(axis=1) & ~is_near[:, -1], _RUNGS[last] * growth, np.inf)
    return radius, np.nan_to_num(curvatures[:, 3, 1], posinf=0, neginf=0).clip(0)


def normal_prior(
    space: Space,
    parametrisation: Parametrisation,
    mean: np.ndarray,
    root: np.ndarray,
    points: np.ndarray,
    count: int,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """The user's prior as it is near the fit, and no wider than a normal filter can start from."""
    slope, curvature = space.prior_near(mean, root, parametrisation.noncentring, points, rng)
    # The links between effects and their spread average to zero, and would make it improper.
    curvature = root.T @ (curvature * (space.is_location[:, None] == space.is_location)) @ root
    anchors = 2 * root.T @ parametrisation.directions[:, 1:] / parametrisation.radius[1:]
    values, axes = np.linalg.eigh(np.nan_to_num(curvature))
    precision = axes * np.maximum(values, VAGUE / count) @ axes.T + anchors @ anchors.T
    covariance = root @ np.linalg.inv(precision) @ root.T
    return mean + covariance @ np.nan_to_num(slope), (covariance + covariance.T) / 2
