"""Families for counts, whose null depends on the total alone and can often be listed."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
from numpy.random import Generator
from scipy import stats
from scipy.special import betaln, gammaln

from ..data.schema import Field
from ..detection.null import Null
from ..detection.statistic import Scores
from ..errors import DataError
from ..posteriors.protocols import Draws
from ..transfer.prior import Prior
from .base import ConjugateFamily, Data, positive
from .special import log1p_gap, log_gamma_gap

_MOST_OUTCOMES = 3000


class _CountFamily(ConjugateFamily):
    discrete = True

    def _scores(self, state: Any, totals: np.ndarray, extent: float) -> Scores:
        raise NotImplementedError

    def _extent(self, data: Data) -> float:
        """The number of trials, or the exposure."""
        raise NotImplementedError

    def _largest_total(self, state: Any, extent: float) -> float:
        raise NotImplementedError

    def _simulate_totals(self, state: Any, extent: float, count: int, rng: Generator) -> np.ndarray:
        raise NotImplementedError

    def _null(self, state: Any, data: Data, rng: Generator) -> Null:
        total, extent = data["y"].sum(), self._extent(data)

        def simulate(count: int) -> Scores:
            return self._scores(state, self._simulate_totals(state, extent, count, rng), extent)

        largest = max(self._largest_total(state, extent), total)
        if largest > _MOST_OUTCOMES:
            return Null(self._scores(state, np.array([total]), extent), simulate)
        listed = self._scores(state, np.arange(int(largest) + 1.0), extent)
        observed = Scores(*[values[int(total) : int(total) + 1] for values in listed[:2]])
        return Null(observed, simulate, (listed, np.exp(listed.log_predictive)))


def _refuse(condition: np.ndarray, name: str, values: np.ndarray, cure: str) -> None:
    if condition.any():
        raise DataError(
            f"{name!r} holds {values[condition][0]:g}, which no parameter could give. {cure}"
        )


class BetaBinomial(_CountFamily):
    """``y`` successes in ``n`` trials, with ``p ~ Beta(alpha, beta)``.

    Parameters
    ----------
    alpha, beta
        The prior's successes and failures.

    Examples
    --------
    >>> BetaBinomial(2, 8)
    <BetaBinomial: p ~ Beta(alpha=2, beta=8)>
    """

    _supports = {"p": "unit"}  # noqa: RUF012

    def __init__(self, alpha: float = 1, beta: float = 1) -> None:
        self.natural = (positive("alpha", alpha), positive("beta", beta))

    def statistics(self, y: np.ndarray, n: Any = 1) -> Sequence[np.ndarray]:  # type: ignore[override]
        return y, n - y

    def log_normaliser(self, *natural: Any) -> Any:
        return betaln(*natural)

    def draw(self, rng: Generator, size: int, *natural: Any) -> Draws:
        return {"p": rng.beta(natural[0], natural[1], size)}

    def simulate(self, rng: Generator, shape: tuple[int, ...], **given: Any) -> np.ndarray:
        return rng.binomial(given.get("n", 1), given["p"], shape)

    def log_likelihood(self, y: np.ndarray, **given: Any) -> np.ndarray:
        return stats.binom.logpmf(y, given.get("n", 1), given["p"])

    def log_base(self, y: np.ndarray, **covariates: np.ndarray) -> np.ndarray:
        n = covariates.get("n", 1)
        return -np.log1p(n) - betaln(y + 1, n - y + 1)

    def to_model(self) -> pm.Model:
        with pm.Model(model=None) as model:
            pm.Binomial("y", pm.Data("n", [1]), pm.Beta("p", *self.natural), observed=[0])
        return model

    def _fields(self) -> list[Field]:
        return [*super()._fields(), Field("n", rows="y", whole=True)]

    def _prepare(self, data: Data) -> Data:
        y, n = data["y"], data.get("n", np.ones(len(data["y"])))
        _refuse(n < 0, "n", n, "Pass a number of trials.")
        _refuse((y < 0) | (y > n), "y", y, "Pass from 0 successes up to the number of trials.")
        return data

    def _kl(self, state: Any, sums: Sequence[np.ndarray]) -> np.ndarray:
        (a, b), (successes, failures) = state, sums
        gaps = log_gamma_gap(a, successes) + log_gamma_gap(b, failures)
        return gaps - log_gamma_gap(a + b, successes + failures)

    def _scores(self, state: Any, totals: np.ndarray, extent: float) -> Scores:
        sums = (totals, extent - totals)
        ways = -np.log1p(extent) - betaln(totals + 1, extent - totals + 1)
        return Scores(np.maximum(self._kl(state, sums), 0), self._gain(state, sums) + ways)

    def _extent(self, data: Data) -> float:
        return float(data["n"].sum() if "n" in data else len(data["y"]))

    def _largest_total(self, state: Any, extent: float) -> float:
        return extent

    def _simulate_totals(self, state: Any, extent: float, count: int, rng: Generator) -> np.ndarray:
        return rng.binomial(int(extent), self.draw(rng, count, *state)["p"]).astype(float)

    def _weight(self, state: Any) -> float:
        return state[0] + state[1]

    def _weight_for_spread(self, state: Any, spread: float) -> float:
        lightest = min(self._weight(self.natural), 1.0)
        return max((self._weight(state) + 1) / spread**2 - 1, lightest)

    def _describe(self, state: Any) -> dict[str, str]:
        return {"p": repr(Prior("Beta", alpha=state[0], beta=state[1]))}


class BetaBernoulli(BetaBinomial):
    """``y`` is 0 or 1, with ``p ~ Beta(alpha, beta)``.

    Parameters
    ----------
    alpha, beta
        The prior's successes and failures.

    Examples
    --------
    >>> BetaBernoulli()
    <BetaBernoulli: p ~ Beta(alpha=1, beta=1)>
    """

    def to_model(self) -> pm.Model:
        with pm.Model(model=None) as model:
            pm.Bernoulli("y", pm.Beta("p", *self.natural), observed=[0])
        return model

    def _fields(self) -> list[Field]:
        return super()._fields()[:1]


class GammaPoisson(_CountFamily):
    """Counts ``y`` with mean ``rate * exposure``, and ``rate ~ Gamma(alpha, beta)``.

    Parameters
    ----------
    alpha, beta
        The prior's shape and rate: as if so many events had been seen in so much exposure.

    Examples
    --------
    >>> GammaPoisson(2, 1)
    <GammaPoisson: rate ~ Gamma(alpha=2, beta=1)>
    """

    _supports = {"rate": "positive"}  # noqa: RUF012

    def __init__(self, alpha: float, beta: float) -> None:
        self.natural = (positive("alpha", alpha), positive("beta", beta))

    def statistics(self, y: np.ndarray, exposure: Any = 1.0) -> Sequence[np.ndarray]:  # type: ignore[override]
        return y, exposure

    def log_normaliser(self, *natural: Any) -> Any:
        return gammaln(natural[0]) - natural[0] * np.log(natural[1])

    def draw(self, rng: Generator, size: int, *natural: Any) -> Draws:
        return {"rate": rng.gamma(natural[0], 1 / natural[1], size)}

    def simulate(self, rng: Generator, shape: tuple[int, ...], **given: Any) -> np.ndarray:
        return rng.poisson(given["rate"] * given["exposure"], shape)

    def log_likelihood(self, y: np.ndarray, **given: Any) -> np.ndarray:
        return stats.poisson.logpmf(y, given["rate"] * given["exposure"])

    def log_base(self, y: np.ndarray, **covariates: np.ndarray) -> np.ndarray:
        return y * np.log(covariates["exposure"]) - gammaln(y + 1)

    def to_model(self) -> pm.Model:
        """The same model in PyMC, where ``exposure`` is one number for the whole period."""
        with pm.Model(model=None) as model:
            rate = pm.Gamma("rate", *self.natural)
            pm.Poisson("y", rate * pm.Data("exposure", 1.0), observed=[0])
        return model

    def _fields(self) -> list[Field]:
        return [*super()._fields(), Field("exposure", rows="y", default=np.array(1.0))]

    def _prepare(self, data: Data) -> Data:
        y = data["y"]
        exposure = (
            np.broadcast_to(data["exposure"], y.shape)
            if len(data["exposure"]) == 1
            else data["exposure"]
        )
        _refuse(y < 0, "y", y, "Pass counts from 0 up.")
        _refuse((exposure < 0) | np.isinf(exposure), "exposure", exposure, "Pass a positive one.")
        _refuse((exposure == 0) & (y > 0), "y", y, "A count above 0 needs an exposure above 0.")
        return {"y": np.where(exposure == 0, np.nan, y), "exposure": exposure}

    def _kl(self, state: Any, sums: Sequence[np.ndarray]) -> np.ndarray:
        (shape, rate), (total, exposure) = state, sums
        ratio = exposure / rate
        return log_gamma_gap(shape, total) - total * np.log1p(ratio) + shape * log1p_gap(ratio)

    def _scores(self, state: Any, totals: np.ndarray, extent: float) -> Scores:
        (shape, rate), kl = state, np.maximum(self._kl(state, (totals, extent)), 0)  # type: ignore[arg-type]
        ways = -np.log(totals + shape) - betaln(totals + 1, shape)
        return Scores(kl, ways - shape * np.log1p(extent / rate) - totals * np.log1p(rate / extent))

    def _extent(self, data: Data) -> float:
        return float(data["exposure"].sum())

    def _largest_total(self, state: Any, extent: float) -> float:
        mean, stretch = state[0] * extent / state[1], 1 + extent / state[1]
        return mean + 9 * np.sqrt(mean * stretch) + 30 * stretch

    def _simulate_totals(self, state: Any, extent: float, count: int, rng: Generator) -> np.ndarray:
        return rng.poisson(self.draw(rng, count, *state)["rate"] * extent).astype(float)

    def _weight(self, state: Any) -> float:
        return state[0]

    def _describe(self, state: Any) -> dict[str, str]:
        return {"rate": repr(Prior("Gamma", alpha=state[0], beta=state[1]))}
