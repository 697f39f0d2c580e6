"""Vectors with unknown mean and covariance, as in the paper's EEG analysis."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.random import Generator

from ..data.period import Period
from ..data.schema import Field
from ..detection.null import Null
from ..posteriors.protocols import Draws
from ..transfer.maps import Reset
from ..transfer.prior import Prior, show
from . import incomplete
from .base import Data, joined, positive
from .gaussian import Gaussian, GaussianFamily


def positive_definite(name: str, value: Any, size: int) -> np.ndarray:
    """A matrix from itself, from its diagonal, or from one number for all of that."""
    matrix = np.array(value, dtype=float)
    if matrix.shape in ((), (size,)):
        matrix = np.eye(size) * matrix
    is_valid = matrix.shape == (size, size) and np.isfinite(matrix).all()
    if not is_valid or not np.allclose(matrix, matrix.T) or np.linalg.eigvalsh(matrix)[0] <= 0:
        raise ValueError(f"{name} must be a symmetric, positive-definite {size} by {size} matrix.")
    return matrix


def finite_vector(name: str, value: Any) -> np.ndarray:
    vector = np.array(value, dtype=float)
    if vector.ndim != 1 or not vector.size or not np.isfinite(vector).all():
        raise ValueError(f"{name} must be a vector of finite numbers, not {value!r}.")
    return vector


def labels_of(vector: Any) -> Sequence:
    """The index of a Series, which then names the entries and picks a table's columns."""
    return tuple(vector.index) if hasattr(vector, "iloc") else ()


def _is_complete(state: Gaussian, values: np.ndarray) -> bool:
    return state.missed is None and not np.isnan(values).any()


class NormalInverseWishart(GaussianFamily):
    """Vectors ``y ~ MvNormal(mu, cov)``.

    The prior is ``cov ~ InverseWishart(nu, psi)`` and ``mu ~ MvNormal(mu, cov / kappa)``.
    If `mu` is a Series, its index names the entries and the columns to read. Entries that are
    missing are integrated out.

    Parameters
    ----------
    mu, kappa
        The prior mean, and the number of vectors that it is worth.
    nu, psi
        The degrees of freedom and scale matrix of the prior on ``cov``.

    Examples
    --------
    >>> family = NormalInverseWishart(mu=np.zeros(7), kappa=1, nu=9, psi=np.eye(7))
    """

    _mean_names, _noise_name = ("mu",), "cov"
    _separable = ("mu", "cov")

    def __init__(self, mu: Any, kappa: float, nu: float, psi: Any) -> None:
        mean = finite_vector(
            "mu", np.full(len(psi), mu) if np.ndim(psi) and not np.ndim(mu) else mu
        )
        if positive("nu", nu) <= len(mean) - 1:
            raise ValueError(f"nu must be above {len(mean) - 1}, the dimension less one, not {nu}.")
        scale = positive_definite("psi", psi, len(mean))
        self._prior = Gaussian(mean[None], np.array([[positive("kappa", kappa)]]), scale, float(nu))
        self._labels = tuple(labels_of(mu))
        self._dims = {"y": ("entry",), "mu": ("entry",), "cov": ("entry", "other_entry")}
        self._coords = dict.fromkeys(["entry", "other_entry"], self._labels) if self._labels else {}

    def _fields(self) -> list[Field]:
        shape, name = self._prior.mean.shape[1:], type(self).__name__
        return [Field("y", shape, rows="y", observed_as=name, columns=self._labels)]

    def _named(self, coefficients: np.ndarray, covariance: np.ndarray) -> Draws:
        return {"mu": coefficients[:, 0], "cov": covariance}

    def _unnamed(self, draws: Draws) -> tuple[np.ndarray, np.ndarray]:
        return draws["mu"][:, None], draws["cov"]

    def _update(self, state: Any, periods: Sequence[Period]) -> Gaussian:
        values = joined(periods)["y"]
        if _is_complete(state, values):
            return super()._update(state, periods)
        return incomplete.with_rows(state, values)

    def _null(self, state: Any, data: Data, rng: Generator) -> Null:
        if _is_complete(state, data["y"]):
            return super()._null(state, data, rng)
        return incomplete.null_for(state, data["y"], rng)

    def _draw(self, state: Any, size: int, rng: Generator) -> Draws:
        if state.missed is None:
            return super()._draw(state, size, rng)
        return dict(zip(("mu", "cov"), incomplete.draws_from(state, size, rng), strict=True))

    def _pointwise(self, state: Any, draws: Draws, data: Data) -> np.ndarray:
        if not np.isnan(data["y"]).any():
            return super()._pointwise(state, draws, data)
        terms = np.full((len(draws["mu"]), len(data["y"])), np.nan)
        for rows, seen in incomplete.patterns_in(data["y"]):
            own = {"mu": draws["mu"][:, seen], "cov": draws["cov"][:, seen][..., seen]}
            terms[:, rows] = super()._pointwise(state, own, {"y": data["y"][rows][:, seen]})
        return terms

    def _transfer(self, state: Any, reset: Reset) -> Gaussian:
        """What is forgotten is as little known for one entry as for another."""
        new = super()._transfer(state, reset)
        if state.missed is None:
            return new
        is_kept = [reset.forget is not None and name not in reset.forget for name in ("mu", "cov")]
        missed = state.missed * np.array(is_kept)[:, None]
        return new._replace(missed=missed if missed.any() else None)

    def _describe(self, state: Any) -> dict[str, str]:
        return {
            "mu": f"MvNormal(mu={show(state.mean[0])}, cov=cov / {show(state.precision)})",
            "cov": repr(Prior("InverseWishart", nu=state.freedom, psi=state.scale)),
        }

    def to_model(self) -> pm.Model:
        """The same model in PyMC, with the inverse Wishart built from Bartlett's decomposition."""
        prior, size = self._prior, len(self._prior.scale)
        with pm.Model(model=None, coords={"entry": self._labels or range(size)}) as model:
            root = pt.diag(
                pt.sqrt(pm.ChiSquared("bartlett_diagonal", prior.freedom - np.arange(size)))
            )
            if size > 1:
                below = pm.Normal("bartlett_below", shape=size * (size - 1) // 2)
                root = pt.set_subtensor(root[np.tril_indices(size, -1)], below)
            factor = pt.linalg.solve_triangular(root, np.linalg.cholesky(prior.scale).T, lower=True)
            cov = pm.Deterministic("cov", factor.T @ factor)
            mu = pm.MvNormal("mu", prior.mean[0], cov=cov / prior.precision[0, 0], dims="entry")
            pm.MvNormal("y", mu, cov=cov, observed=prior.mean)
        return model
