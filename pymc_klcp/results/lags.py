"""Covariates that hold earlier outcomes. On a simulated path, they must hold that path's."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from ..data.period import Period
from ..method.mixture import finite
from ..posteriors.protocols import Draws, Lag, Simulator, Source

_LONGEST, _COMPARED = 800, 200  # rows
_FEWEST_MATCHES, _SHARE = 8, 0.8
_SCALES = (np.positive, np.log, np.log1p)


def _last_rows(periods: Sequence[Period], name: str, count: int) -> np.ndarray:
    parts, total = [], 0
    for period in reversed(periods):
        if total >= count:
            break
        if name in period.data:
            parts.append(period.data[name])
            total += len(parts[-1])
    return np.concatenate(parts[::-1])[-count:] if parts else np.zeros(0)


def lags_in(source: Source, periods: Sequence[Period]) -> list[Lag]:
    """The model's own, and columns that the user has shifted, which only the data can show."""
    return list(source.lags) or shifted_columns(source.layout.observed, periods)


@np.errstate(all="ignore")
def shifted_columns(observed: Sequence[str], periods: Sequence[Period]) -> list[Lag]:
    filled = [period for period in periods[-2 * _LONGEST :] if period.data]
    others = [name for period in filled[-1:] for name in period.data if name not in observed]
    found: dict[tuple, Lag] = {}
    for outcome, name in itertools.product(observed, others):
        shapes = {(p.data[outcome].shape, p.data[name].shape) for p in filled}
        if all(len(own) == 1 and own == other[:1] and len(other) < 3 for own, other in shapes):
            values, columns = (_last_rows(filled, n, 2 * _LONGEST) for n in (outcome, name))
            for lag in _shifted(outcome, values, name, columns.astype(float)):
                found.setdefault((name, lag.column), lag)
    return list(found.values())


def _shifted(outcome: str, values: np.ndarray, name: str, columns: np.ndarray) -> Iterator[Lag]:
    compared = min(_COMPARED, max(len(values) // 2, _FEWEST_MATCHES))
    if len(values) <= compared:
        return
    table = columns.reshape(len(values), -1)
    recent = _standardised(table[-compared:].T)
    for scale in _SCALES:
        scaled = np.where(np.isfinite(scaled := scale(values)), scaled, np.nan)
        windows = np.lib.stride_tricks.sliding_window_view(scaled[:-1], compared)[::-1]
        likeness = np.abs(_standardised(windows) @ recent.T)
        for at in np.flatnonzero(likeness.max(axis=0) > 0.5):
            rows = int(likeness[:, at].argmax()) + 1
            if line := _line(scaled[:-rows], table[rows:, at]):
                yield Lag(name, outcome, rows, None if columns.ndim == 1 else int(at), scale, line)


def _standardised(rows: np.ndarray) -> np.ndarray:
    seen = np.isfinite(rows)
    rows = np.where(seen, rows, 0)
    gaps = seen * (rows - rows.sum(axis=1, keepdims=True) / seen.sum(axis=1, keepdims=True))
    return np.nan_to_num(gaps / np.linalg.norm(gaps, axis=1, keepdims=True))


def _line(earlier: np.ndarray, column: np.ndarray) -> tuple[float, float] | None:
    """That which gives the column exactly, but for a few rows, as at its start or after gaps."""
    seen = np.isfinite(earlier + column)
    x, y = earlier[seen], column[seen]
    if not (moves := np.diff(x) != 0).any():
        return None
    slope = float(np.median(np.diff(y)[moves] / np.diff(x)[moves]))
    offset = float(np.median(y - slope * x))
    telling = (x != np.median(x)) | (y != np.median(y))  # rare events agree by chance
    matches = np.abs(offset + slope * x - y)[telling] <= 1e-5 * y.std()
    is_lag = slope and matches.sum() >= _FEWEST_MATCHES and matches.mean() >= _SHARE
    return (offset, slope) if is_lag else None


class Memory:
    """The last values on each of some paths, which all start from the same `past`."""

    def __init__(self, source: Source, lags: Sequence[Lag], past: Sequence[Period]) -> None:
        self._source, self._lags = source, lags
        self.is_models_own = bool(source.lags)
        """Otherwise the user has shifted columns by rows, whatever their dates."""
        self._kept = max([lag.rows or lag.carried for lag in lags], default=0)
        self._values: Draws = {}
        self.latest: Draws = {}
        """The series, in the period that was last simulated."""
        for lag in lags:
            values = _last_rows(past, lag.series, self._kept).astype(float)
            if len(values):  # the last known value stands in for a missing one
                known = pd.DataFrame(values.reshape(len(values), -1)).ffill().bfill()
                self._values[lag.series] = known.to_numpy().reshape(1, *values.shape)

    @staticmethod
    def stride(lags: Sequence[Lag], rows: int) -> int:
        """So many rows can be drawn at once."""
        return max(min([lag.rows for lag in lags], default=rows), 1)

    def covariates(self, period: Period, own: Draws) -> Draws:
        """For each path, given its values in this period so far."""
        drawn: Draws = {}
        for lag in self._lags:
            values, given = self._with(lag.series, own[lag.series]), period.data[lag.covariate]
            if not lag.rows:
                drawn[lag.covariate] = values
                continue
            table = drawn.setdefault(lag.covariate, np.repeat(given[None], len(values), axis=0))
            column = table if lag.column is None else table[..., lag.column]
            earlier = values[:, : -lag.rows][:, -len(given) :]
            with np.errstate(all="ignore"):
                new = lag.line[0] + lag.line[1] * lag.scale(earlier)
            new = new if column.dtype == float else new.round()
            target = column[:, len(given) - new.shape[1] :]
            target[:] = np.where(np.isfinite(new), new, target)
        return drawn

    def _with(self, name: str, own: np.ndarray) -> np.ndarray:
        old = self._values.get(name, own[:, :0])
        return np.concatenate([np.broadcast_to(old, (len(own), *old.shape[1:])), own], axis=1)

    def note(self, own: Draws) -> None:
        self._values = {n: self._with(n, each)[:, -self._kept :] for n, each in own.items()}

    def simulate(self, period: Period, simulator: Simulator, count: int) -> Draws:
        """The period's rows in turn, each given those before it."""
        own: Draws = {}
        for name in dict.fromkeys(lag.series for lag in self._lags):
            last = self._values[name][:, -1:] if name in self._values else 1.0
            own[name] = np.broadcast_to(last, (count, *period.data[name].shape)).copy()
        if not (rows := max(map(len, (period.data[name] for name in own)), default=0)):
            return finite(simulator(period, {}))
        stride, result = self.stride(self._lags, rows), dict[str, np.ndarray]()
        for first in range(0, rows, stride):
            drawn, part = self.covariates(period, own), slice(first, first + stride)
            for name, values in finite(simulator(period, drawn)).items():
                result.setdefault(name, np.array(values))[:, part] = values[:, part]
            for lag in self._lags:
                if lag.rows:
                    own[lag.series][:, part] = result[lag.outcome][:, part]
                else:
                    own[lag.series][:, first] = self._source.value_for(
                        lag, period, first, drawn, result[lag.outcome]
                    )
        self.note(own)
        self.latest = own
        return result
