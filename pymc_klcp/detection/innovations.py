"""The test where parameters drift: the paper's statistic, from the one-step innovations.

A jump before a window shows in the innovations after it, less and less as the filter catches up
(Willsky and Jones, 1976). Summed back to the window's start, they give the score and the
information of the state there, with the drift since then integrated out. The KL between the
state's posteriors without and with the window follows in closed form.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, ndtr, ndtri

from .._linalg import root_of
from .assessment import NULL_SAMPLE, ChangeTest, Verdict
from .windows import distinct_tests, window_lengths

LONGEST = 32  # periods. What takes longer to show is drift
LAG = 12
"""A window teaches the null this many periods later, so that a change is found before it can."""
LENGTHS = np.array(window_lengths(LONGEST))
_MEMORY, _PRIOR_WEIGHT, _WILDEST = 500, 30.0, 3.5
_BY_CHANCE = 0.15  # an estimate that can only raise the threshold would raise it on average
# The KL weighs each parameter by what the window adds to it, so it hardly looks at those that
# stand still. They have a share of alpha of their own. So has a level that keeps moving one way.
_KL, _RAMP, _ELEMENTS, _SURPRISE, _TOO_GOOD = 0.75, 0.25, 0.25, 0.1, 0.05
_STEEPNESS = 3.5  # of a normal's log tail, where the thresholds lie


class Innovation(NamedTuple):
    """One period's, for a jump in the state just before it."""

    score: np.ndarray
    information: np.ndarray
    left: np.ndarray
    """How much of an error in the state is still there before the next period."""
    covariance: np.ndarray
    """Of the state before the period."""
    surprise: float
    """The normal score of minus its log density."""
    variance: float
    """Of its normal scores, which ties make less than 1."""

    def then(self, later: "Innovation", parts: int) -> "Innovation":
        """Both as one. This one is already of so many `parts`."""
        left = self.left
        return Innovation(
            self.score + later.score @ left,
            self.information + left.T @ later.information @ left,
            later.left @ left,
            self.covariance,
            (self.surprise * parts**0.5 + later.surprise) / (parts + 1) ** 0.5,
            (self.variance * parts + later.variance) / (parts + 1),
        )


class Windows(NamedTuple):
    """Those that end with one period, from the shortest."""

    kl: float
    """Of the period alone."""
    weights: np.ndarray
    """That KL is its least value, plus these times the squares of standard normals."""
    least: float
    scores: np.ndarray
    """As (windows, statistics), each a standard normal in size: the KL, a ramp, the surprise, and
    each direction. NaN where there is none."""
    worth: np.ndarray
    """Each one's information on the level, in periods. Under quick drift it soon stops growing."""


def _kl(
    scores: np.ndarray, informations: np.ndarray, covariances: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each window: the part that the data decide, the weights of its terms, and the rest."""
    roots = root_of(covariances)
    shares, axes = np.linalg.eigh(roots.swapaxes(1, 2) @ informations @ roots)
    squares = (scores[:, None] @ roots @ axes)[:, 0] ** 2
    is_seen = shares > 1e-9 * shares[:, -1:]
    squares, shares = np.where(is_seen, squares / shares, 0), np.where(is_seen, shares, 0)
    # Outliers are not taken up in full, so shares can add up to more than all.
    odds = shares / np.maximum(1 - shares, 0.01)
    return (odds * squares).sum(axis=1) / 2, odds / 2, (odds - np.log1p(odds)).sum(axis=1) / 2


@np.errstate(all="ignore")
def windows_of(recent: Sequence[Innovation], directions: np.ndarray) -> Windows:
    """The first of the `directions` is the level."""
    lengths, level, sums = LENGTHS[len(recent) >= LENGTHS], directions[:, 0], []
    latest = recent[::-1][: lengths[-1]]
    score, information = 0 * latest[0].score, 0 * latest[0].information
    for each in latest:
        score = each.score + score @ each.left
        information = each.information + each.left.T @ information @ each.left
        sums.append((score, information, each.covariance))
    scores, informations, covariances = map(
        np.array, zip(*[sums[n - 1] for n in lengths], strict=True)
    )
    decided, weights, least = _kl(scores, informations, covariances)
    own = np.array(
        [(each.score @ level, level @ each.information @ level, *each[-2:]) for each in latest]
    )
    # Sums of tied scores tend to their own variance, but slowly in the tails.
    variances = own[:, 3].cumsum()[lengths - 1] / lengths
    variances += (1 - variances) * lengths**-0.25
    # A weighted sum of squares is close to a scaled chi-square with the same three moments.
    first, second, third = ((weights**power).sum(axis=1) for power in (1, 2, 3))
    freedom = second**3 / third**2
    chances = chdtrc(
        freedom, np.maximum((decided / variances - first) * second / third + freedom, 0)
    )
    flat = np.column_stack([np.nan_to_num(own[:, 0] / np.sqrt(own[:, 1])), own[:, 2]])
    flat = flat.cumsum(axis=0)[lengths - 1] / np.sqrt(lengths)[:, None]
    spreads = (informations @ directions * directions).sum(axis=1)
    exposures = spreads * (covariances @ directions * directions).sum(axis=1)
    alone = np.where(exposures > 1e-9, scores @ directions / np.sqrt(spreads), np.nan)
    others = np.column_stack([flat, alone]) / np.sqrt(variances)[:, None]
    every = np.column_stack([-ndtri(np.maximum(chances, 1e-300) / 2), others])
    worth = np.nan_to_num(spreads[:, 0] / own[:, 1].cumsum()[lengths - 1] * lengths, nan=1.0)
    worth = np.maximum.accumulate(worth.clip(1, lengths))
    return Windows(float(decided[0] + least[0]), weights[0], float(least[0]), every, worth)


class Calibration(NamedTuple):
    """How large each window's statistics have run, as (windows, statistics)."""

    weights: np.ndarray
    fourth_powers: np.ndarray

    @classmethod
    def first(cls, directions: int) -> "Calibration":
        return cls(*np.zeros((2, len(LENGTHS), 3 + directions)))

    @property
    def variances(self) -> np.ndarray:
        """From fourth moments, since it is the tails that matter. Never less than the model's."""
        prior = _PRIOR_WEIGHT * np.sqrt(LENGTHS)[:, None]
        own = np.sqrt((self.fourth_powers / 3 + prior) / (self.weights + prior))
        return np.maximum(own - _BY_CHANCE, 1)

    def persistence(self, run: int) -> float:
        """The factor on the KL of a window of about so many periods."""
        return float(self.variances[np.flatnonzero(run >= LENGTHS)[-1], 0])

    def plus(self, scores: np.ndarray) -> "Calibration":
        weights, powers = (each * (1 - 1 / _MEMORY) for each in self)
        highest = _WILDEST**2 * self.variances[: len(scores)]
        weights[: len(scores)] += np.isfinite(scores)
        powers[: len(scores)] += np.nan_to_num(np.minimum(scores**2, highest) ** 2)
        return Calibration(weights, powers)


def verdict_on(
    windows: Windows,
    calibration: Calibration | None,
    test: ChangeTest,
    longest: int,
    rng: np.random.Generator,
) -> Verdict:
    scores = windows.scores
    scores = scores / np.sqrt(calibration.variances[: len(scores)]) if calibration else scores
    chances = _p_values(scores, windows.worth, longest, test.tail == "both")
    at, p_value = int(chances.argmin()), float(chances.min())
    sample = (
        windows.least
        + rng.standard_normal((NULL_SAMPLE, len(windows.weights))) ** 2 @ windows.weights
    )
    uniform = float(2 * ndtr(-np.nan_to_num(scores[0, 0])))
    return Verdict(
        windows.kl, p_value, bool(0 < test.alpha >= p_value), int(LENGTHS[at]), uniform, sample
    )


def _p_values(
    scores: np.ndarray, worth: np.ndarray, longest: int, is_two_sided: bool
) -> np.ndarray:
    """Of each window up to the `longest`, among them all."""
    lengths = LENGTHS[: len(scores)][LENGTHS[: len(scores)] <= longest]
    scores, tests = scores[: len(lengths)], distinct_tests(lengths, _STEEPNESS)
    tails = 2 * ndtr(-np.abs(np.nan_to_num(scores)))
    if is_two_sided:
        return np.minimum(2 * np.minimum(tails[:, 0], 1 - tails[:, 0]) * len(lengths), 1)
    kl = tails[:, 0] * distinct_tests(worth[: len(lengths)], _STEEPNESS).sum()
    ramp = np.where(lengths > 2, tails[:, 1] * tests[2:].sum(), np.inf)
    surprise = tails[:, 2] / 2 / np.where(scores[:, 2] > 0, _SURPRISE, _TOO_GOOD)
    count = np.isfinite(scores[:, 4:]).sum(axis=1)
    elements = np.where(count > 0, tails[:, 4:].min(axis=1) * count / _ELEMENTS, np.inf)
    guards = np.minimum(surprise, elements) * tests.sum()
    return np.minimum(np.min([kl / _KL, ramp / _RAMP, guards], axis=0), 1)
