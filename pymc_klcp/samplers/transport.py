"""Shift and shrink the draws towards the next posterior, so that their weights stay even.

The map is the one that would be exact if both densities were normal. Importance weights correct
it, so a poor map costs draws and not accuracy.
"""

from typing import NamedTuple

import numpy as np

from .noncentring import NonCentring
from .targets import covariance_root

_LEAST_INFORMATION = -0.5


class Transport(NamedTuple):
    centre: np.ndarray
    axes: np.ndarray
    """Along these, in their own units, the density is a standard normal."""
    whiten: np.ndarray
    pull: np.ndarray
    information: np.ndarray
    """The increment's slope and curvature along each axis."""
    noncentring: NonCentring | None
    """The coordinates in which all this holds."""

    @classmethod
    def fitted(
        cls,
        points: np.ndarray,
        scores: np.ndarray,
        slopes: np.ndarray,
        noncentring: NonCentring | None,
    ) -> "Transport | None":
        """From the gradients of the present log density, `scores`, and of an increment to it.

        Regressing on the scores has no Monte Carlo error where the density is normal. Elsewhere it
        holds back along directions in which a shift would change the density much.
        """
        if noncentring:
            scores, slopes = noncentring.scores(points, scores), noncentring.slopes(points, slopes)
            points = noncentring.forward(points)
        size, root, mean = points.shape[1], covariance_root(points), points.mean(axis=0)
        scores, slopes, inverse = scores @ root, slopes @ root, np.linalg.inv(root)
        drift = scores.mean(axis=0)
        scores -= drift
        responses = np.hstack([(points - mean) @ inverse.T, slopes])
        try:
            fits = np.linalg.solve(scores.T @ scores, scores.T @ responses)
            covariance, loadings = -fits[:, :size], fits[:, size:]
            factor = np.linalg.cholesky((covariance + covariance.T) / 2)
            curvature = np.linalg.solve(factor, loadings @ factor)
            information, turn = np.linalg.eigh((curvature + curvature.T) / 2)
        except np.linalg.LinAlgError:
            return None
        axes = factor @ turn
        pull = (slopes.mean(axis=0) - drift @ loadings) @ axes
        centre = mean + root @ (drift @ covariance)
        return cls(
            centre, root @ axes, np.linalg.solve(axes, inverse), pull, information, noncentring
        )

    def by(self, share: float, points: np.ndarray) -> tuple[np.ndarray, np.ndarray | float]:
        """The points under this share of the increment, and the map's log Jacobian."""
        precision = 1 + np.maximum(share * self.information, _LEAST_INFORMATION)
        shrink = (self.axes * (precision**-0.5 - 1)) @ self.whiten
        noncentring, jacobian = self.noncentring, float(-np.log(precision).sum() / 2)
        bent = noncentring.forward(points) if noncentring else points
        bent = bent + (bent - self.centre) @ shrink.T + self.axes @ (share * self.pull / precision)
        if noncentring is None:
            return bent, jacobian
        return noncentring.back(bent), jacobian + noncentring.log_jacobian(
            points
        ) - noncentring.log_jacobian(bent)
