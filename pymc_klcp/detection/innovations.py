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
from .assessment import NULL_SAMPLE, Findings, Question, Verdict
from .split import LONGEST_SURPRISE, Split
from .windows import window_lengths

LONGEST = 32  # periods. What takes longer to show is drift
LAG = 12
"""A window teaches the null this many periods later, so that a change is found before it can."""
LENGTHS = np.array(window_lengths(LONGEST))
_MEMORY, _PRIOR_WEIGHT, _WILDEST = 500, 30.0, 3.5
_BY_CHANCE = 0.15  # an estimate that can only raise the threshold would raise it on average
_SAME_TEST = 2.0  # a window's length, over the worth of the longest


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

    def carried(self, slopes: np.ndarray) -> "Innovation":
        """Through a state equation with these slopes."""
        return self._replace(left=slopes @ self.left)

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


def _upper_tail(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Of weighted sums of squares, by a scaled chi-square with the same moments.

    Three moments suit the upper tail, but their shift would leave no mass near 0.
    """
    first, second, third = ((weights**power).sum(axis=1) for power in (1, 2, 3))
    freedom = second**3 / third**2
    upper = chdtrc(freedom, (values - first) * second / third + freedom)
    return np.where(values > first, upper, chdtrc(first**2 / second, values * first / second))


@np.errstate(all="ignore")
def windows_of(recent: Sequence[Innovation], directions: np.ndarray) -> Windows:
    """The first of the `directions` is the level.

    The state may have further columns than they, for what passes. The test is of what lasts.
    """
    lengths, size, sums = LENGTHS[len(recent) >= LENGTHS], len(directions), []
    level = directions[:, 0] @ np.eye(size, len(recent[-1].score))
    latest = recent[::-1][: lengths[-1]]
    score, information = 0 * latest[0].score, 0 * latest[0].information
    for each in latest:
        score = each.score + score @ each.left
        information = each.information + each.left.T @ information @ each.left
        sums.append((score[:size], information[:size, :size], each.covariance[:size, :size]))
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
    chances = _upper_tail(decided / variances, weights)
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


class Recent(NamedTuple):
    """A period that a window may yet hold, with the filters' weights before it."""

    innovation: Innovation
    windows: Windows
    weights: np.ndarray


def noted(
    recent: tuple[Recent, ...],
    calibration: Calibration | None,
    innovation: Innovation,
    directions: np.ndarray,
    weights: np.ndarray,
) -> tuple[tuple[Recent, ...], Calibration | None]:
    """The first two, after one more period."""
    windows = windows_of([*[each.innovation for each in recent], innovation], directions)
    if calibration and len(recent) >= LAG:
        calibration = calibration.plus(recent[-LAG].windows.scores)
    return (*recent, Recent(innovation, windows, weights))[-LONGEST:], calibration


def findings_of(windows: Windows, calibration: Calibration | None, question: Question) -> Findings:
    test, count = question.test, int((len(question.filtered) >= LENGTHS).sum())
    lengths, scores = LENGTHS[: len(windows.scores)][:count], windows.scores[:count]
    if calibration:
        scores = scores / np.sqrt(calibration.variances[: len(scores)])
    both = 2 * ndtr(-np.abs(np.nan_to_num(scores)))
    tails, uses, count = {"kl": both[:, 0], "lower": 1 - both[:, 0]}, test.uses(True), len(lengths)
    if test.tail == "upper":
        sizes = np.cumsum([period.size for period in question.periods[::-1]])[lengths - 1]
        surprise, elements = np.nan_to_num(scores[:, 2]), np.isfinite(scores[:, 4:]).sum(axis=1)
        tails = {
            "kl": both[:, 0],
            "surprise": np.where(lengths <= LONGEST_SURPRISE, ndtr(-surprise), np.inf),
            "too good": np.where(sizes >= question.fewest, ndtr(surprise), np.inf),
            "ramp": np.where(lengths > 2, both[:, 1], np.inf),
            "element": np.where(elements > 0, both[:, 4:].min(axis=1) * elements, np.inf),
        }
        uses |= {"ramp": True, "element": True}
        # Under quick drift a long window says no more than a short one, and is no further test.
        count = int((lengths <= _SAME_TEST * windows.worth[count - 1]).sum())
    squares = question.rng().standard_normal((NULL_SAMPLE, len(windows.weights))) ** 2
    sample = windows.least + squares @ windows.weights
    verdict = Verdict(windows.kl, one_period_p_value=float(both[0, 0]), null_sample=sample)
    return Findings(Split.of(test.overlap(1), count, uses), lengths, tails, verdict)
