"""Each filter's one-step variance, which no single value can move far, and its errors' tails."""

from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from .rates import FREEDOM, SHARE

WILD, _CLIPPED = 6.25, 0.977  # a squared error, and the mean of those cut down to it
_MEMORY, _LATELY = 60, 8  # values
_TOO_GOOD = 0.2  # a mean squared error, lately
_OUTLIERS = -7.5  # the log of their density, times their size


class Prediction(NamedTuple):
    """Of one period, by each filter."""

    means: np.ndarray
    totals: np.ndarray
    """Its variance, in units of the one-step variance."""
    noise: "Noise"

    @property
    def freedom(self) -> np.ndarray:
        return 1 / (1 / FREEDOM + 1 / self.noise.seen)

    @property
    def sds(self) -> np.ndarray:
        return np.sqrt(self.totals * self.noise.variances)

    def errors(self, value: float) -> np.ndarray:
        return (value - self.means) / self.sds

    def logs(self, value: float) -> np.ndarray:
        """Its density, as (tails, filters)."""
        freedom, errors = self.freedom, self.errors(value)
        logs = gammaln((freedom + 1) / 2) - gammaln(freedom / 2)
        logs -= np.log(np.pi * freedom * SHARE) / 2
        logs -= (freedom + 1) / 2 * np.log1p(errors**2 / SHARE / freedom)
        return np.logaddexp(logs, _OUTLIERS - np.log1p(np.abs(errors))) - np.log(self.sds)


class Noise(NamedTuple):
    variances: np.ndarray
    seen: np.ndarray
    """The values that each rests on."""
    lately: float = 1.0
    """The mean of the last few squared errors, standardised."""
    value: float = np.nan
    """The last one."""

    def after(self, prediction: Prediction, value: float, weights: np.ndarray) -> "Noise":
        squares = np.minimum(prediction.errors(value) ** 2, WILD)
        # A value says little of it while the state is in doubt, and nothing if it is a tie.
        telling = np.minimum(2 / prediction.totals, 1) * (value != self.value)
        variances = self.variances * (1 + telling * (squares / _CLIPPED - 1) / (self.seen + 1))
        lately = self.lately + weights @ (telling * (squares - self.lately)) / _LATELY
        # A mean would take long to come down from a variance that is far too large.
        memory = _MEMORY if lately > _TOO_GOOD else _LATELY / 2
        return Noise(variances, np.minimum(self.seen + telling, memory), float(lately), value)

    def doubted(self, seen: float, factor: float = 1.0) -> "Noise":
        return self._replace(variances=self.variances * factor, seen=np.minimum(self.seen, seen))
