"""How slow errors, which the model leaves out, add up over a window.

A share of each period's error is autocorrelated, as an AR(1) series or a line. Each function
gives the variance of a window's evidence over what independent errors would give, for every such
kind. The first kind is no autocorrelation at all.
"""

import functools

import numpy as np

_CORRELATIONS = np.array([0.3, 0.5, 0.7, 0.85, 0.93, 0.99])
_SHARES = np.array([0.03, 0.1, 0.3, 0.6, 1.0])
KINDS = 1 + len(_SHARES) * (len(_CORRELATIONS) + 1)


def _variance_of_mean(length: float) -> np.ndarray:
    rho = _CORRELATIONS
    return ((1 + rho) - 2 * rho * (1 - rho**length) / (length * (1 - rho))) / (length * (1 - rho))


def _inside(length: float, total: float) -> np.ndarray:
    line = ((total - length + 1) ** 2 - 1) / 12
    gap = np.append(_variance_of_mean(length) - _variance_of_mean(total), line)
    return gap / (1 / length - 1 / total)


def _mixed(correlated: np.ndarray, span: int) -> np.ndarray:
    # A share is that of the spread seen within `span` periods. A slow error hides the rest.
    return np.append(1.0, 1 - _SHARES[:, None] + _SHARES[:, None] * correlated / _inside(1, span))


@functools.lru_cache(256)
def within(length: int, span: int) -> np.ndarray:
    """For a window left out of a fit to `span` periods."""
    return _mixed(_inside(length, span), span)


@functools.lru_cache(256)
def ahead(length: int, age: float, span: int) -> np.ndarray:
    """For the window that follows a fit to `age` periods, which is off by its own errors too."""
    rho = _CORRELATIONS
    shared = rho * (1 - rho**length) * (1 - rho**age) / ((1 - rho) ** 2 * length * age)
    gap = _variance_of_mean(length) + _variance_of_mean(age) - 2 * shared
    return _mixed(np.append(gap, (age + length) ** 2 / 4) / (1 / length + 1 / age), span)
