"""The ways in which the state may move, between jumps and at them, with their priors.

Sizes are in the variance of the level's usual one-step error, so that they suit any series.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .sites import Site, trimmed
from .subject import Subject

_QUICKEST, _RATES = 2.0, 10  # of the level's steps: the largest variance, and how many are tried
_DEPARTURES = (
    (0.5, 1.0),
    (0.8, 0.4),
    (0.8, 1.2),
    (0.9, 0.12),
    (0.95, 0.6),
)  # autocorrelation, and what is new
_BESIDE = 0.0, 0.01, 0.15  # the level's steps, where there are departures
_BENDS, _BESIDE_A_BEND = (0.0, 1e-4, 3e-3, 0.1, 1.0, 4.0), (0.0, 0.1, 1.0, 2.5)
_TRENDS = 0.2  # the odds that a model with no slope drifts with one
_ROUNDED = 0.1  # a share of ties, beyond which they are taken for rounding
WILD = np.array([12.0, 1e3])
"""The variances of a wild value."""
_HEAVY, _LIGHT = (0.03, 2e-3), (1e-4, 1e-5)  # their chances
PULSE = 0
"""The kind of jump that is no change, since it is in the departure and fades."""
_FADING = 0.5  # what is kept of it, where there are no other departures
_CHANGES, _PULSES = 1.0, 1.0  # in a series, beforehand
_OF_LEVEL, _OF_SLOPE, _OF_OTHERS = (0.4, 0.17, 0.08), (0.1, 0.1), 0.35  # shares of the changes
_SMALL, _LARGE = 2.0, 16.0  # standard deviations of the level's jumps; the large ones at least
_OF_A_SLOPE = 0.1, 1.0


class Settings(NamedTuple):
    """Each entry is one account of the quiet periods. All are variances, unless they say."""

    prior: np.ndarray
    """Its probability."""
    step: np.ndarray
    bend: np.ndarray
    has_slope: np.ndarray
    kept: np.ndarray
    """The autocorrelation of a departure from the level."""
    fresh: np.ndarray
    noise: np.ndarray
    wild: np.ndarray
    """The chances of `WILD`."""
    others: np.ndarray
    """A factor on the steps that the run has learned for the other elements."""

    def taken(self, which: np.ndarray) -> "Settings":
        return Settings(*[each[which] for each in self])

    @property
    def has_pulses(self) -> np.ndarray:
        """Where departures are slow to fade, a pulse would pass for a step."""
        return self.kept <= _FADING

    @property
    def departure(self) -> np.ndarray:
        return self.fresh / (1 - self.kept**2)


class Level(NamedTuple):
    """What single instants say of the level, less the path that they were expanded around."""

    errors: np.ndarray
    unit: float
    """The variance of a one-step error, or near it."""
    own: float
    """The likelihood's part of that."""
    largest: float
    """The largest move."""
    floor: float
    """The least noise."""

    @classmethod
    def of(cls, subject: Subject, sites: Sequence[Site | None], path: np.ndarray) -> "Level":
        pairs = [(site, state) for site, state in zip(sites, path, strict=True) if site]
        reach = np.array([site.rows[0] @ subject.level for site, _ in pairs])
        errors = np.array([site.values[0] - site.rows[0] @ state for site, state in pairs])
        is_seen = np.abs(reach) > 1e-3 * np.abs(reach).max(initial=0)
        if not is_seen.any():
            own = float(subject.sds @ np.abs(subject.level)) ** 2
            return cls(np.zeros(1), own, own, 0, 0)
        reach, errors = reach[is_seen], errors[is_seen] / reach[is_seen]
        levels = np.array([state for _, state in pairs])[is_seen] @ subject.level
        levels = levels / (subject.level @ subject.level) + errors
        own = trimmed(reach**-2.0)
        order = 1 if subject.slope is None else 2
        if len(levels) < order + 3:
            return cls(errors, own, own, 0, subject.floor)
        moves = np.diff(levels, order) / (2, 6)[order - 1] ** 0.5
        unit = trimmed(moves**2)
        has_scale = np.mean([site.scale is not None for site, _ in pairs]) > 0.5
        sizes, floor = np.abs(np.diff(levels)), subject.floor
        if has_scale and (is_tie := sizes < 1e-6 * own**0.5).mean() > _ROUNDED:
            floor = max(floor, own if is_tie.all() else sizes[~is_tie].min() ** 2 / 12)
        unit = max(unit, floor, own * (1e-6 if has_scale else 1))
        return cls(errors, unit, np.inf if has_scale else own, sizes.max(), floor)


class _Motion(NamedTuple):
    """As in `Settings`, but in units of the one-step variance."""

    step: float = 0
    bend: float = 0
    has_slope: bool = False
    kept: float = _FADING
    fresh: float = 0


def _motions(subject: Subject, count: int) -> list[tuple[float, list[_Motion]]]:
    """Kinds of motion, with their prior odds. The first two stand still."""
    beside = _BESIDE if subject.may_drift else _BESIDE[:1]
    departures = [_Motion(step, kept=k, fresh=f) for k, f in _DEPARTURES for step in beside]
    kinds = [(0.2, [_Motion()]), (0.1, [_Motion()]), (0.2, departures)]
    if subject.may_drift:
        rates = np.geomspace(min(20 / count**2, 0.01), _QUICKEST, _RATES)
        kinds.append((0.5, [_Motion(step) for step in rates]))
        lines = [_Motion(step, bend) for step in _BESIDE_A_BEND for bend in _BENDS]
        sloping = [each._replace(has_slope=True) for each in lines + departures[::3]]
        kinds.append((0.2 if subject.slope is None else 0.5, sloping))
    if subject.slope is None or subject.may_be_flat:
        return kinds
    return [(odds, [each._replace(has_slope=True) for each in own]) for odds, own in kinds]


def settings_for(subject: Subject, level: Level, is_strict: bool) -> Settings:
    """If the model `is_strict`ly taken at its word, there is only the first."""
    kinds = _motions(subject, max(len(level.errors), 10))[: 1 if is_strict else None]
    rows = [(odds / len(own), *each) for odds, own in kinds for each in own]
    prior, step, bend, has_slope, kept, fresh = np.array(rows).T
    step, bend, fresh = (level.unit * each for each in (step, bend, fresh))
    # What neither the likelihood nor the movement explains of the usual error is a period's own.
    noise = np.maximum(level.unit - level.own - step / 2 - fresh / (1 + kept), level.floor)
    wild = np.tile(_HEAVY, (len(prior), 1))
    noise[0], wild[0] = level.floor, _LIGHT
    prior /= prior.sum()
    return Settings(prior, step, bend, has_slope, kept, fresh, noise, wild, 0 * prior)


def jumps_for(subject: Subject, level: Level) -> tuple[np.ndarray, np.ndarray]:
    """The covariance of each kind, with a last column for the departure; and how many to expect.

    The first is a `PULSE`, and the last moves everything.
    """
    sd, direction = level.unit**0.5, np.outer(subject.level, subject.level)
    large = max(min(max(_LARGE * sd, level.largest), 2 * subject.radius), _SMALL * sd)
    sizes = np.geomspace(min(_SMALL * sd, subject.radius / 2), large, len(_OF_LEVEL))
    kinds, shares = [size**2 * direction for size in sizes], list(_OF_LEVEL)
    if subject.slope is not None:
        slope = np.diag(np.arange(len(direction)) == subject.slope) * level.unit
        kinds += [_OF_A_SLOPE[0] ** 2 * slope, _OF_A_SLOPE[1] ** 2 * slope + kinds[1]]
        shares += _OF_SLOPE
    *parts, everything = subject.jumps
    kinds += [*parts, everything + kinds[-1]]
    shares += [_OF_OTHERS / len(subject.jumps)] * len(subject.jumps)
    jumps = np.pad(np.array(kinds), [(1, 0), (0, 1), (0, 1)])
    jumps[PULSE, -1, -1] = sizes[1] ** 2
    return jumps, np.append(_PULSES, _CHANGES * np.array(shares) / sum(shares))
