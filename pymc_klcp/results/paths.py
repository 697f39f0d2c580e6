"""Joint draws of many periods: each path keeps its parameters, its drift and its own lags."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.special import exprel, ndtri

from ..data.labels import text_of
from ..data.period import Period
from ..errors import naming, warn
from ..evaluation.threads import single_blas
from ..method.mixture import Mixture
from ..posteriors.protocols import Draws, Lag, Posterior, Source
from .lags import Memory

_VALUES_AT_ONCE = 2**21
_FITTED, _BEYOND = 0.005, 1e-9
_MOST_ABSENT = 1000  # periods


def work_in(source: Source, lags: Sequence[Lag], period: Period) -> int:
    """The values that one path draws for it."""
    own = [period.data[name] for name in source.layout.observed if name in period.data]
    rows = max([len(each) for each in own if each.ndim], default=1)
    return max(sum(each.size for each in own) * -(-rows // Memory.stride(lags, rows)), 1)


def paths(
    source: Source,
    mixture: Mixture,
    lags: Sequence[Lag],
    past: Sequence[Period],
    periods: Sequence[Period],
    rng: np.random.Generator,
) -> Iterator[Iterator[Draws]]:
    """For each period, its values in batches of paths. Each batch must be read, and in turn."""
    if source.has_lags_within:
        warn(
            "Each period is taken by itself, so the lags within it are the observed ones, not "
            "those of the simulated path. To have them simulated, pass a baseline to fit first."
        )
    size = max([sum(each.size for each in period.data.values()) for period in periods] + [1])
    most, batches = max(_VALUES_AT_ONCE // size, 1), []
    for posterior, count in mixture:
        for first in range(0, count, most):
            memory = Memory(source, lags, past)
            batches.append(_batch(posterior, memory, periods, min(most, count - first), rng))
    for _ in periods:
        yield map(next, batches)


def _batch(
    posterior: Posterior,
    memory: Memory,
    periods: Sequence[Period],
    count: int,
    rng: np.random.Generator,
) -> Iterator[Draws]:
    course = posterior.course(count, rng)
    for period in periods:
        parts = []
        if period.data and all(each.size for each in period.data.values()):
            with naming(text_of(period.label)), single_blas, np.errstate(all="ignore"):
                own = list(course(period))
                # Lags pass through absent dates, for which this period's covariates stand in.
                for _ in range(min(period.absent, _MOST_ABSENT) if memory.is_models_own else 0):
                    memory.simulate(*own[0], count)
                parts = [memory.simulate(*each, count) for each in own]
        if len(parts) > 1:
            parts = [{name: np.concatenate([p[name] for p in parts], axis=1) for name in parts[0]}]
        yield parts[0] if parts else {}


@np.errstate(all="ignore")
def tamed_mean(draws: np.ndarray) -> np.ndarray:
    """Over the first axis: the plain mean, unless the tails are so heavy that there may be none.

    A shifted log-normal is laid through the median and the 0.5% and 99.5% points. Draws beyond its
    one-in-a-billion points, as from a Cauchy or the exponential of a Student-t, count as those.
    """
    quantile = np.nanquantile if np.isnan(draws).any() else np.quantile
    low, middle, high = quantile(draws, [_FITTED, 0.5, 1 - _FITTED], axis=0, method="nearest")
    skew, power = np.log((high - middle) / (middle - low)), ndtri(_BEYOND) / ndtri(_FITTED)
    above, below = (
        np.nan_to_num(gap * power * exprel(power * own) / exprel(own), nan=np.inf)
        for gap, own in [(high - middle, skew), (middle - low, -skew)]
    )
    return np.nanmean(np.clip(draws, middle - below, middle + above), axis=0)
