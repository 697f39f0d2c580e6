"""Linear regression, and the autoregression that needs only the series."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm

from ..data.clock import Clock
from ..data.period import Period
from ..data.schema import Field
from ..errors import DataError
from ..posteriors.protocols import Draws, Lag
from ..transfer.maps import Reset
from ..transfer.prior import Prior, show
from .base import Data, check_size, joined, positive
from .causes import regression_causes
from .gaussian import Gaussian, GaussianFamily
from .multivariate import finite_vector, labels_of, positive_definite


def sigma_in_model(alpha: float, beta: float) -> Any:
    return pm.Deterministic("sigma", pm.math.sqrt(pm.InverseGamma("variance", alpha, beta)))


def describe_sigma(alpha: float, beta: float) -> str:
    return f"sqrt({Prior('InverseGamma', alpha=alpha, beta=beta)})"


class Regression(GaussianFamily):
    _mean_names: tuple[str, ...] = ("coef",)
    _noise_name = "sigma"
    _follows: dict[str, str] = {}  # noqa: RUF012

    def _set_prior(self, mean: np.ndarray, kappa: Any, alpha: float, beta: float) -> None:
        check_size(len(mean) + 1)
        precision = positive_definite("kappa", kappa, len(mean))
        scale = np.array([[2 * positive("beta", beta)]])
        self._prior = Gaussian(mean[:, None], precision, scale, 2 * positive("alpha", alpha))

    def _design(self, state: Gaussian, data: Data) -> np.ndarray:
        return data["X"]

    def _named(self, coefficients: np.ndarray, covariance: np.ndarray) -> Draws:
        return {"coef": coefficients[..., 0], "sigma": np.sqrt(covariance[:, 0, 0])}

    def _unnamed(self, draws: Draws) -> tuple[np.ndarray, np.ndarray]:
        coefficients = np.column_stack([draws[name] for name in self._mean_names])
        return coefficients[..., None], draws["sigma"][:, None, None] ** 2

    def _causes(
        self, state: Any, periods: Sequence[Period], ordinary: Sequence[Period], dispersion: float
    ) -> list[Reset]:
        design, values = self._matrices(state, joined(periods))
        usual = [(self._design(state, joined([each])) ** 2).mean(axis=0) for each in ordinary]
        return regression_causes(
            Counter([*self._coefficient_names(), "sigma"]),
            state,
            self._own_prior(state),
            design,
            (values - design @ state.mean)[:, 0],
            np.array(usual or [(design**2).mean(axis=0)]),
            np.array([period.time for period in ordinary]),
            dispersion,
            self._follows,
            len(periods) == 1,
        )

    def _describe(self, state: Any) -> dict[str, str]:
        spread = np.sqrt(np.diag(np.linalg.inv(state.precision)))
        names = np.array(self._coefficient_names())
        words = {
            name: f"Normal(mu={show(state.mean[names == name, 0])}, "
            f"sigma=sigma * {show(spread[names == name])})"
            for name in self._mean_names
        }
        return words | {"sigma": describe_sigma(state.freedom / 2, state.scale[0, 0] / 2)}

    def _sigma(self) -> Any:
        return sigma_in_model(self._prior.freedom / 2, self._prior.scale[0, 0] / 2)

    def _regression_model(self, labels: Sequence) -> pm.Model:
        prior = self._prior
        with pm.Model(model=None, coords={"covariate": labels or range(len(prior.mean))}) as model:
            design = pm.Data("X", np.ones((1, len(prior.mean))), dims=("row", "covariate"))
            sigma = self._sigma()
            root = np.linalg.cholesky(np.linalg.inv(prior.precision))
            coef = pm.MvNormal("coef", prior.mean[:, 0], chol=sigma * root, dims="covariate")
            pm.Normal("y", design @ coef, sigma, observed=[0.0], dims="row")
        return model


class LinearRegression(Regression):
    """``y ~ Normal(X @ coef, sigma)``, with ``sigma**2 ~ InverseGamma(alpha, beta)``.

    Parameters
    ----------
    mu
        The prior mean of ``coef``. If it is a Series, its index names the coefficients and the
        columns to read as ``X``. For an intercept, give ``X`` a column of ones.
    kappa
        The prior precision of ``coef`` in units of ``1 / sigma**2``: a number, a diagonal or a
        matrix.
    alpha, beta
        The shape and scale of the prior on ``sigma**2``.

    Examples
    --------
    >>> family = LinearRegression(mu=[0, 0], kappa=0.01, alpha=2, beta=1)
    """

    def __init__(self, mu: Any, kappa: Any, alpha: float, beta: float) -> None:
        self._set_prior(finite_vector("mu", mu), kappa, alpha, beta)
        self._labels = tuple(labels_of(mu))
        self._dims = {"coef": ("covariate",)}
        self._coords = {"covariate": self._labels} if self._labels else {}

    def _fields(self) -> list[Field]:
        design = Field("X", (len(self._prior.mean),), rows="y", columns=self._labels)
        return [*super()._fields(), design]

    def to_model(self) -> pm.Model:
        return self._regression_model(self._labels)


class Autoregression(Regression):
    """Each value is an intercept plus a weighted sum of the `order` values before it.

    The defaults suit a standardised series. ``coef`` holds the intercept and then the lags, with
    prior mean 0 and the other parameters as in `LinearRegression`. A value whose lags are not all
    known, as after an absent date, is not tested.

    Parameters
    ----------
    order
        The number of lags.
    kappa, alpha, beta
        As for `LinearRegression`.

    Examples
    --------
    >>> family = Autoregression(order=2)
    """

    def __init__(
        self, order: int = 1, kappa: Any = 0.1, alpha: float = 1, beta: float = 0.1
    ) -> None:
        if not isinstance(order, int | np.integer) or order < 1:
            raise ValueError(f"order must be a whole number, at least 1, not {order!r}.")
        check_size(order + 2)
        self._set_prior(np.zeros(order + 1), kappa, alpha, beta)
        self._dims = {"coef": ("covariate",)}
        self._coords = {"covariate": ("intercept", *[f"lag {k + 1}" for k in range(order)])}
        self._lags = [Lag("X", "y", k, k, kept_as="value") for k in range(1, order + 1)]

    _keeps_time = True

    def _timed(self, data: Data, previous: Period | None, clock: Clock) -> Data:
        order = len(self._prior.mean) - 1
        if len(data["y"]) > 1:
            raise DataError("an autoregression takes one value a period. Pass the series to run.")
        value = data["y"] if len(data["y"]) else np.array([np.nan])
        lags = np.full(order, np.nan)
        if previous is not None:
            absent = np.full(min(clock.absent, order), np.nan)
            lags = np.concatenate([absent, previous.data["value"], previous.data["X"][0, 1:]])[
                :order
            ]
        y = value if np.isfinite(lags).all() else np.array([np.nan])
        return {"y": y, "value": value, "X": np.append(1.0, lags)[None]}

    def _predict(
        self, state: Any, draws: Draws, data: Data, rng: np.random.Generator
    ) -> np.ndarray:
        if np.isnan(data["X"]).any():
            raise DataError("the last values are missing, so an autoregression cannot predict yet.")
        return super()._predict(state, draws, data, rng)

    def to_model(self) -> pm.Model:
        """The same model in PyMC, where ``X`` holds a 1 and then the lagged values."""
        return self._regression_model(self._coords["covariate"])
