"""Whether a finished stretch of periods holds a clear change, beyond their ordinary wandering."""

import itertools

import numpy as np
from scipy import stats

_SHORTEST = 4
_MOST_DIRECTIONS = 8
_CLEAR = 3e-4
_PASSING = 100  # a change that passes must be this much clearer, since wandering looks like one


def find_change(influence: np.ndarray) -> range | None:
    """The rows that clearly differ from the rest, given how each pulls on the parameters.

    A second look allows for a trend, since a model that has one turns a step into a sawtooth.
    """
    count = len(influence)
    if count < 3 * _SHORTEST or not np.isfinite(influence).all():
        return None
    axes, sizes, _ = np.linalg.svd(influence - influence.mean(axis=0), full_matrices=False)
    strong = np.count_nonzero(sizes > max(0.1 * sizes[0], 1e-6 * np.linalg.norm(influence)))
    pulls = axes[:, : min(strong, _MOST_DIRECTIONS, count // 6)]
    if not pulls.size:
        return None
    starts = np.arange(_SHORTEST, count - _SHORTEST + 1)
    lasting = np.column_stack([starts, np.full(len(starts), count)])
    lengths = np.unique(np.geomspace(_SHORTEST, count - 2 * _SHORTEST, 60).astype(int))
    passing = np.vstack([starts[:, None] + [0, length] for length in lengths])
    passing = passing[passing[:, 1] <= count - _SHORTEST]
    found, least = None, _CLEAR
    for terms, (spans, doubt) in itertools.product((1, 2), [(lasting, 1), (passing, _PASSING)]):
        p_value, rows = _best(pulls, np.vander(np.linspace(-1, 1, count), terms), spans)
        if p_value * doubt < least:
            found, least = rows, p_value * doubt
    return found


def is_sharpest(influence: np.ndarray, row: int) -> bool:
    """Whether a few periods differ more from the next few near this row than anywhere else."""
    sums = np.vstack([0 * influence[:1], influence.cumsum(axis=0)])
    steps = sums[2 * _SHORTEST :] - 2 * sums[_SHORTEST:-_SHORTEST] + sums[: -2 * _SHORTEST]
    return abs(int((steps**2).sum(axis=1).argmax()) + _SHORTEST - row) < _SHORTEST


def _best(pulls: np.ndarray, smooth: np.ndarray, spans: np.ndarray) -> tuple[float, range]:
    """The span that stands out most from the columns of `smooth`, with its p-value."""
    basis = np.linalg.qr(smooth)[0]
    pulls = np.linalg.svd(pulls - basis @ (basis.T @ pulls), full_matrices=False)[0]
    gaps, overlaps = (
        np.diff(each.cumsum(axis=0)[spans - 1], axis=1)[:, 0] for each in (pulls, basis)
    )
    best = np.argmax((gaps**2).sum(axis=1) / (np.diff(spans)[:, 0] - (overlaps**2).sum(axis=1)))
    rows, series = range(*spans[best]), pulls @ gaps[best]
    design = np.column_stack([smooth, np.isin(np.arange(len(series)), rows)])
    # Ranks show a change in the noise, whose pull is very skewed.
    chances = [_p_value(each, design, pulls.shape[1]) for each in (series, stats.rankdata(series))]
    return min(chances) * len(spans), rows


def _p_value(series: np.ndarray, design: np.ndarray, directions: int) -> float:
    """Of the step in the design's last column, for a series picked among so many directions."""
    weights, inside = np.linalg.pinv(design), design[:, -1] > 0
    fit = weights @ series
    residuals = series - design @ fit
    # A few wild periods move a mean, but not a median.
    level = residuals + fit[-1] * inside
    step = min(abs(fit[-1]), abs(np.median(level[inside]) - np.median(level[~inside])))
    # Under a season the pulls vary most at one phase, and a chance run is found just there.
    squares = residuals[np.abs(residuals) <= 6 * residuals.std()] ** 2
    usual = max(residuals.var(), squares @ squares / max(3 * squares.sum(), 1e-300), 1e-100)
    noise = sum(
        (weights[-1, side] ** 2).sum() * max(residuals[side].var(), usual)
        for side in (inside, ~inside)
    )
    inflation = _inflation(residuals)
    effective = len(series) / inflation
    freedom = max(effective - design.shape[1] - directions, 1.0)
    ratio = step**2 / (noise * inflation) * freedom / effective / directions
    return float(stats.f.sf(ratio, directions, freedom))


def _inflation(residuals: np.ndarray) -> float:
    """The long-run variance over the plain one: the larger of an AR(1)'s and a direct estimate."""
    count, total = len(residuals), max(residuals @ residuals, 1e-300)
    rho = np.clip(residuals[1:] @ residuals[:-1] / total + 2 / count, 0, 0.99)
    width = max(count // 10, 1)
    sums = np.convolve(residuals, np.ones(width))
    return float(max((1 + rho) / (1 - rho), sums @ sums / (width * total)))
