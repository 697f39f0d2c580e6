"""The yardstick: a case's regression with a local level, in statsmodels' Kalman filter."""

import numpy as np
import pandas as pd
import statsmodels.api as sm

from .field import Case


def crps(draws: np.ndarray, values: np.ndarray) -> float:
    """The mean over the values, each with a row of draws."""
    gaps = np.sort(draws, axis=1) - np.asarray(values)[:, None]
    levels = (np.arange(draws.shape[1]) + 0.5) / draws.shape[1]
    return float(2 * (((gaps > 0) - levels) * gaps).mean())


class LocalLevel:
    """On each period's mean, with its variances fitted to the baseline. Counts are log rates."""

    def __init__(self, case: Case) -> None:
        self.case, self.means = case, case.table.groupby("time").mean()
        self.first = int((self.means.index <= case.baseline_end).sum())
        self._is_count = case.likelihood != "normal"
        y = self.means["y"]
        self._values = (np.log((y + 0.5) / self.means["size"]) if self._is_count else y).to_numpy()
        self._variances = self._model(self._values[: self.first]).fit(disp=False).params

    def _model(self, values: np.ndarray) -> sm.tsa.UnobservedComponents:
        terms = self.means[self.case.terms][: len(values)].to_numpy() if self.case.terms else None
        return sm.tsa.UnobservedComponents(values, "llevel", exog=terms, mle_regression=False)

    def _draws(self, values: np.ndarray, first: int) -> np.ndarray:
        run = self._model(values).filter(self._variances)
        means, variances = run.forecasts[0, first:], run.forecasts_error_cov[0, 0, first:]
        noise = np.random.default_rng(0).standard_normal((len(means), 1000))
        draws = means[:, None] + np.sqrt(variances)[:, None] * noise
        if self._is_count:
            return np.exp(draws) * self.means["size"].to_numpy()[first : len(values), None] - 0.5
        return draws

    def one_step(self) -> np.ndarray:
        """Draws of each period after the baseline."""
        return self._draws(self._values, self.first)

    def ahead(self, time: pd.Timestamp, count: int) -> np.ndarray:
        first = self.means.index.get_loc(time)
        return self._draws(np.append(self._values[:first], np.full(count, np.nan)), first)

    def errors(self) -> np.ndarray:
        seen, draws = self.means["y"].to_numpy()[self.first :], self.one_step()
        if self._is_count:
            seen, draws = np.log(seen + 0.5), np.log(draws + 0.5)
        return seen - draws.mean(axis=1)
