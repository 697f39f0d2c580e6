"""Each instant's likelihood as a few normal readings of the state, valid near a given path."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..gaussian.likelihood import LogDensity
from ..gaussian.normal import Normal, Quadratic
from .subject import Subject

_RUNGS = np.array([0.25, 0.5, 1, 1.5, 2.2, 3.2, 4.5, 7, 12, 25, 64, 256, 1e3, 1e4])
_LADDER = np.concatenate([-_RUNGS[::-1], [0], _RUNGS])
_CENTRE = len(_RUNGS)
_FEWEST = 8  # instants
_RESOLVED = 0.25  # the share by which slopes may differ from a parabola's
_NEGLIGIBLE = 1e-6  # information, in that of a usual period


class Site(NamedTuple):
    """values = rows · state + standard normals. The level moves the first alone."""

    rows: np.ndarray
    values: np.ndarray
    scale: np.ndarray | None = None
    """If given, the first one's noise has the log standard deviation scale · state - offset."""
    offset: float = 0.0


class _Peak(NamedTuple):
    """One value's likelihood, along the level."""

    row: np.ndarray
    error: float
    scale: np.ndarray
    rest: np.ndarray
    """What a normal with that scale leaves unexplained of the spreads' score."""


def _parabola(steps: np.ndarray, heights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Through three points: its slope and half its curvature, at the middle one."""
    (left, right), rises = (steps[::2] - steps[1]), heights[::2] - heights[1]
    bend = (rises[1] / right - rises[0] / left) / (right - left)
    return rises[1] / right - bend * right, bend


def _secant(heights: np.ndarray, slope: float) -> float:
    """A curvature that takes neither the place nor the height of the ladder's peak for too much.

    The true one would make a wild value overwhelming, or be negative under heavy tails.
    """
    top = int(heights.argmax())
    place, gain, near = _LADDER[top], heights[top] - heights[_CENTRE], slice(top - 1, top + 2)
    if 0 < top < len(_LADDER) - 1:
        rise, bend = _parabola(_LADDER[near], heights[near])
        if -np.inf < bend < 0:
            if top == _CENTRE:
                return float(-2 * bend)
            place, gain = place - rise / bend / 2, gain - rise**2 / bend / 4
    return float(max(slope**2 / (2 * gain), slope / place)) if gain > 0 else 0.0


def _peak_of(subject: Subject, likelihood: LogDensity, state: np.ndarray) -> _Peak | None:
    sds, spreads = subject.sds, subject.spreads
    step = subject.level * (sds[subject.level != 0] / subject.level[subject.level != 0]).min()
    heights, slopes = likelihood.slopes(state + _LADDER[:, None] * step, np.diag(0.01 * sds))
    heights, slopes = np.where(heights > -np.inf, heights, -np.inf), slopes / (0.01 * sds)
    slopes[:, subject.held] = 0
    along = slopes[:, step != 0] @ step[step != 0]
    curvature = _secant(heights, along[_CENTRE])
    if not (0 < curvature < np.inf and np.isfinite(slopes[_CENTRE - 1 : _CENTRE + 2]).all()):
        return None
    beside = _CENTRE + (1 if abs(along[_CENTRE + 1]) > abs(along[_CENTRE - 1]) else -1)
    loadings, scale = slopes[beside] / along[beside] * ~spreads, 0 * state
    top = int(np.clip(heights.argmax(), 1, len(_LADDER) - 2))
    near = slice(top - 1, top + 2)
    rise, bend = _parabola(_LADDER[near], heights[near])
    straight = rise + 2 * bend * (_LADDER[near] - _LADDER[top])
    if bend < 0 and np.abs(along[near] - straight).max() < _RESOLVED * np.abs(straight).max():
        # The height of a peak is minus the log of its width, so its slopes give the scale.
        shift, (turn, curl) = -rise / bend / 2, _parabola(_LADDER[near], slopes[near])
        scale = -(slopes[top] + turn * shift + curl * shift**2) * spreads
        loadings += (turn + 2 * curl * shift) / (2 * bend) * spreads
    row, error = loadings * curvature**0.5, along[_CENTRE] / curvature**0.5
    rest = (slopes[_CENTRE] - row * error - scale * (error**2 - 1)) * spreads
    return _Peak(row, error, scale, rest) if np.isfinite(row + scale + rest).all() else None


def _quadratic(subject: Subject, likelihood: LogDensity, state: np.ndarray) -> Quadratic:
    """Over the state in units of its `sds`. Spreads stand apart, as in Fisher's information."""
    is_free, spreads = ~subject.held, subject.spreads
    score, information = likelihood.expansion(Normal(state, np.diag(subject.sds)))
    kept = (spreads[:, None] == spreads) & is_free[:, None] & is_free
    sizes, axes = np.linalg.eigh(information * kept)
    sizes, score = np.abs(sizes), score * is_free
    is_seen = sizes > _NEGLIGIBLE * sizes[-1]
    inverse, information = axes * is_seen / (sizes + 1e-300) @ axes.T, axes * sizes @ axes.T
    for own in filter(np.any, (spreads, ~spreads)):
        step = inverse @ (score * own)
        if (length := np.sqrt(score @ step)) > 1:
            rung = 1 / max(length, np.abs(step).max())  # where it is flat, the step is far too long
            heights = likelihood(state + _LADDER[:, None] * rung * step * subject.sds)
            heights = np.where(heights > -np.inf, heights, -np.inf)
            factor = _secant(heights, rung * length**2) / (rung * length) ** 2
            information += ((factor or 1) - 1) * np.outer(score * own, score * own) / length**2
    return Quadratic(np.zeros(()), score, information)


def _readings(subject: Subject, quadratic: Quadratic, state: np.ndarray) -> Site:
    sizes, axes = np.linalg.eigh(quadratic.information)
    is_seen = sizes > _NEGLIGIBLE
    roots, axes = np.sqrt(sizes[is_seen]), axes[:, is_seen].T
    rows = roots[:, None] * axes / subject.sds
    return Site(rows, rows @ state + axes @ quadratic.score / roots)


def trimmed(squares: np.ndarray) -> float:
    """Their mean, with the wildest cut down."""
    return float(np.mean(np.minimum(squares, 5 * np.quantile(squares, 0.8))))


def _noise(subject: Subject, quadratics: Sequence[Quadratic]) -> np.ndarray | None:
    """The run's, as far as neighbouring instants bear it out. It may have been a step."""
    if subject.noise is None or len(quadratics) < _FEWEST:
        return None
    along, shares = subject.noise / subject.sds[:, None], []
    scores = np.array([each.score @ along for each in quadratics])
    precisions = np.array([(each.information @ along * along).sum(axis=0) for each in quadratics])
    for score, precision in zip(scores.T, precisions.T, strict=True):
        is_seen = precision > precision.mean() / 10
        moves = np.diff(score[is_seen] / precision[is_seen])
        shares.append(trimmed(moves**2) / 2 - trimmed(1 / precision[is_seen]) if len(moves) else 0)
    return subject.noise * np.sqrt(np.clip(shares, 0, 1))


def _level_first(subject: Subject, site: Site, noise: np.ndarray | None) -> Site:
    rows, values = site.rows, site.values
    if noise is not None:
        felt = rows @ noise
        whiten = np.linalg.inv(np.linalg.cholesky(np.eye(len(rows)) + felt @ felt.T))
        rows, values = whiten @ rows, whiten @ values
    turn = np.linalg.qr((rows @ subject.level)[:, None], mode="complete")[0].T
    return Site(turn @ rows, turn @ values)


@np.errstate(all="ignore")
def sites_of(
    subject: Subject,
    likelihoods: Sequence[LogDensity | None],
    path: np.ndarray,
    tell: Callable[[], None],
) -> list[Site | None]:
    sites: list[Site | None] = [None] * len(path)
    peaks, quadratics = dict[int, _Peak](), dict[int, Quadratic]()
    for at, (likelihood, state) in enumerate(zip(likelihoods, path, strict=True)):
        tell()
        if likelihood is None:
            continue
        if subject.instants[at].size == 1 and (peak := _peak_of(subject, likelihood, state)):
            peaks[at] = peak
        else:
            quadratics[at] = _quadratic(subject, likelihood, state)
    # A few values' curvature in the spreads is too noisy to go by, so half of it is the usual one.
    block = np.ix_(subject.spreads, subject.spreads)
    sizes = [each.size for each in subject.instants]
    usual = sum(each.information[block] / sizes[at] for at, each in quadratics.items())
    noise = _noise(subject, list(quadratics.values()))
    for at, each in quadratics.items():
        each.information[block] = (
            each.information[block] + usual * sizes[at] / len(quadratics)
        ) / 2
        if len((site := _readings(subject, each, path[at])).rows):
            sites[at] = _level_first(subject, site, noise)
    rests = np.reshape([peak.rest for peak in peaks.values()], (-1, path.shape[1])) * subject.sds
    usual = rests.T @ rests / max(len(rests), 1)
    for (at, (row, error, scale, _)), rest in zip(peaks.items(), rests, strict=True):
        state = path[at]
        site = Site(row[None], np.array([row @ state + error]))
        if usual.max() > 100 * _NEGLIGIBLE:
            # Half of its own square keeps any one period from gaining more than a nat.
            quadratic = Quadratic(np.zeros(()), rest, (usual + np.outer(rest, rest)) / 2)
            more = _readings(subject, quadratic, state)
            site = Site(np.vstack([site.rows, more.rows]), np.append(site.values, more.values))
        sites[at] = site._replace(scale=scale if scale.any() else None, offset=scale @ state)
    return sites
