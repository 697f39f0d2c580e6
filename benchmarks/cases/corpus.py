"""36 real series, each with the seasonal regression that a user would write, and its rival."""

import dataclasses
import functools
from collections.abc import Iterator

import numpy as np
import pandas as pd
import pymc as pm
import statsmodels.api as sm
from scipy.special import expit, ndtri

from .extracts import Extract, extracts

WATCHED = 120  # periods, after the half of a series that is its baseline
_ROBUST = 0.8, ndtri(0.9)  # a quantile of absolute errors, and a standard normal's


@dataclasses.dataclass(frozen=True)
class Series:
    name: str
    kind: str
    """Positive values are held as their logs."""
    table: pd.DataFrame
    """With the columns time, y, trials if it is a share, and the terms."""
    terms: list[str]
    first: int
    """The first row after the baseline."""

    def stabilised(self, y: np.ndarray) -> np.ndarray:
        """On a scale with even noise: for counts a root, which turns into a log as they grow."""
        if self.kind == "share":
            return np.log((y + 0.5) / (self.table["trials"].to_numpy() - y + 0.5))
        return 2 * np.arcsinh(np.sqrt((y + 3 / 8) / 20)) if self.kind == "count" else y

    def restored(self, values: np.ndarray) -> np.ndarray:
        if self.kind == "share":
            trials = self.table["trials"].to_numpy()
            return np.round(expit(values) * (trials + 1) - 0.5).clip(0, trials)
        if self.kind == "count":
            return np.round(20 * np.sinh(values.clip(0, 30) / 2) ** 2 - 3 / 8).clip(0)
        return values

    def model(self) -> pm.Model:
        """Its priors are on the scale of the baseline."""
        y, template = self.table["y"].to_numpy(), self.table.head(2)
        past = (np.log(y + 0.5) if self.kind == "count" else self.stabilised(y))[: self.first]
        centre, unit = past.mean(), past.std(ddof=int(self.kind == "count"))
        with pm.Model(coords={"term": self.terms}) as model:
            design = pm.Data("X", template[self.terms].to_numpy(), dims=("row", "term"))
            level = pm.Normal("level", centre, 5 * unit)
            mean = level + design @ pm.Normal("coef", 0, 2 * unit, dims="term")
            seen = {"observed": template["y"].to_numpy(), "dims": "row"}
            if self.kind == "share":
                trials = pm.Data("trials", template["trials"].to_numpy(), dims="row")
                pm.Binomial("y", trials, logit_p=mean, **seen)
            elif self.kind == "count":
                shape = pm.LogNormal("phi", 3, 2)
                pm.NegativeBinomial("y", mu=pm.math.exp(mean), alpha=shape, **seen)
            else:
                pm.Normal("y", mean, pm.HalfNormal("sigma", unit), **seen)
        return model


def _terms(times: pd.DatetimeIndex, frequency: str) -> dict[str, np.ndarray]:
    if frequency in ("D", "B"):
        days = pd.get_dummies(times.day_of_week, "day", "", drop_first=True, dtype=float)
        return {name: column.to_numpy() for name, column in days.items()}
    phase = times.hour / 24 if frequency == "h" else times.day_of_year / 365.25
    terms = {}
    for order in (1, 2, 3):
        angle = 2 * np.pi * order * phase.to_numpy()
        terms |= {f"sin{order}": np.sin(angle), f"cos{order}": np.cos(angle)}
    return terms


def _series(extract: Extract) -> Series:
    name, kind, frequency, values, trials = extract
    y, terms = values.to_numpy(float), _terms(values.index, frequency)
    columns = {"time": values.index, "y": np.log(y) if kind == "positive" else y}
    if trials is not None:
        columns["trials"] = trials.to_numpy()
    first = len(y) // 2
    return Series(name, kind, pd.DataFrame(columns | terms).head(first + WATCHED), [*terms], first)


def corpus() -> Iterator[Series]:
    return map(_series, extracts())


class Kalman:
    """The same regression with a local level and an AR(1) term, fitted to the baseline."""

    def __init__(self, series: Series) -> None:
        self.series, self.values = series, series.stabilised(series.table["y"].to_numpy())
        past = self.values[: series.first]
        self._centre, self._scale = past.mean(), past.std()
        self._variances = self._model(past).fit(disp=False).params

    def _model(self, values: np.ndarray) -> sm.tsa.UnobservedComponents:
        terms = self.series.table[self.series.terms].head(len(values)).to_numpy()
        values = (values - self._centre) / self._scale
        options = {"autoregressive": 1, "exog": terms, "mle_regression": False}
        return sm.tsa.UnobservedComponents(values, "llevel", **options)

    def _predicted(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        run = self._model(values).filter(self._variances)
        sds = np.sqrt(run.forecasts_error_cov[0, 0])
        return self._centre + self._scale * run.forecasts[0], self._scale * sds

    @functools.cached_property
    def error(self) -> float:
        """A robust standard deviation of its one-step errors, in the baseline."""
        errors, first = self.values - self._predicted(self.values)[0], self.series.first
        return np.quantile(np.abs(errors[first // 3 : first]), _ROBUST[0]) / _ROBUST[1]

    def draws(self, known: int) -> np.ndarray:
        """As (rows, draws), each given the rows before it among the first so many."""
        values = np.where(np.arange(len(self.values)) < known, self.values, np.nan)
        draws = np.random.default_rng(0).normal(*self._predicted(values), (1000, len(values)))
        return self.series.restored(draws).T

    def statistic(self, y: np.ndarray) -> np.ndarray:
        """For each row, the largest standardised sum of its last few errors."""
        values = self.series.stabilised(y)
        errors = pd.Series(values - self._predicted(values)[0]).iloc[20:]
        usual = errors.abs().rolling(100, min_periods=20).quantile(_ROBUST[0]).shift()
        errors /= usual / _ROBUST[1] + self.error / 1000
        sums = pd.DataFrame({n: errors.rolling(n).sum().abs() / n**0.5 for n in (1, 2, 3, 4, 6, 8)})
        return sums.max(axis=1).reindex(range(len(y))).fillna(0).to_numpy()
