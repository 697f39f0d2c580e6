"""What is new in each period, for the test. A spike is no change, so no value counts alone."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri, stdtr

from ..detection.innovations import LAG, LENGTHS, Calibration, Innovation, Recent, Windows, noted
from .rates import SEEN, SHARE, equation
from .state import FilterState, Step

_DIRECTIONS = np.eye(2)  # the level, and the slope
RECURS = 4.7  # the normal score that is as rare as a slot's errors recurring
_UNKNOWN = 6  # periods, which is all that counts as known until a season has come round twice
_SPIKE = 5.0  # standard deviations, beyond which a lone value counts for nothing
_ALONE = 2.4  # the most that a normal score counts for, unless another value bears it out


class Evidence(NamedTuple):
    calibration: Calibration = Calibration.first(len(_DIRECTIONS))
    recent: tuple[Recent, ...] = ()
    error: float = 0.0
    """The last period's, standardised."""
    score: float = 0.0
    """Its normal score in full."""

    def windows(self, state: FilterState) -> Windows:
        """A slow turn can only be told from the series' own ways as far as those are known."""
        shortest = state.effects.cycles.min(initial=np.inf)
        known = _UNKNOWN if state.time < 2 * shortest < np.inf else state.count
        windows = self.recent[-1].windows
        doubt = 1 + (LENGTHS[: len(windows.scores), None] - 1) / known
        return windows._replace(scores=windows.scores / np.sqrt(doubt))

    def after(self, step: Step, value: float, floor: float, has_cap: bool) -> "Evidence":
        """`floor` is the least standard deviation of an error. A value of NaN is not tested."""
        prediction, recent, bank = step.prediction, self.recent, step.before.shared.bank
        # Quick filters win once a collapse is under way, and would then hide it.
        lag = min(LAG, len(recent) // 2)
        weights = recent[-lag].weights if lag else step.before.weights
        own = weights.sum(axis=0)
        totals = np.maximum(prediction.totals, floor**2 / prediction.noise.variances)
        errors = np.nan_to_num(prediction._replace(totals=totals).errors(value))
        sides = stdtr(prediction.freedom, np.multiply.outer([1, -1], errors / np.sqrt(SHARE)))
        below, above = (sides * weights).sum(axis=(1, 2))
        score = -ndtri(max(min(below, above), 1e-30)) * (1 if above < below else -1)
        error, total = float(own @ errors), own @ totals if np.isfinite(value) else 1e8
        counted = score
        if has_cap:
            last, now = (self.error, self.score), (error, score)
            counted = np.clip(score, -_ALONE, _ALONE) if step.is_new else _borne_out(*now, *last)
            if recent and abs(self.score) > _ALONE:
                revised = _scored(recent[-1].innovation, _borne_out(*last, *now))
                recent = (*recent[:-1], recent[-1]._replace(innovation=revised))
        counted = np.copysign(RECURS, score) if step.recurs else counted
        covariance = np.tensordot(own, bank.covariances, 1) + np.diag([1e-6, 1e-12, 1e-6])
        slopes = np.tensordot(own, equation(1)[0], 1)
        shares = own * bank.covariances[:, 2, 2] + 1e-300
        slopes[:2, 1], slopes[2, 2] = 1, shares @ equation(1)[0][:, 2, 2] / shares.sum()
        # An outlier hardly moves the filters, so a step that starts with one is still to find.
        information = np.outer(SEEN, SEEN) / total
        left = slopes @ (np.eye(3) - own @ step.taken * covariance @ information)
        innovation = _scored(Innovation(0 * SEEN, information, left, covariance, 0, 1.0), counted)
        recent, calibration = noted(
            recent, self.calibration, innovation, _DIRECTIONS, step.before.weights
        )
        assert calibration is not None
        if step.is_new and has_cap:
            error, score = 0.0, counted
        return Evidence(calibration, recent, error, float(score))


def _scored(innovation: Innovation, score: float) -> Innovation:
    surprise = float(-ndtri(np.clip(2 * ndtr(-abs(score)), 1e-30, 0.99)))
    own = score * np.sqrt(innovation.information[0, 0]) * SEEN
    return innovation._replace(score=own, surprise=surprise)


def _borne_out(error: float, score: float, other_error: float, other_score: float) -> float:
    """As much of a value's score as its neighbour supports: all, if their errors are alike."""
    if abs(error - other_error) <= abs(error + other_error) / 2:
        return score
    limit = abs(other_score) if abs(other_score) > _ALONE else _ALONE * (abs(error) < _SPIKE)
    return float(np.clip(score, -limit, limit))
