"""The smallest step that would raise an alarm, found by trying steps on the run's own test.

A simulated future holds, by chance, a step of its own. With that taken off, the alarm comes at
nearly the same size on every future, so a few trials find it. The chance steps then give the power.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr

from ..data.labels import text_of
from ..data.period import Period
from ..data.upcoming import upcoming
from ..errors import DataError, ModelError, Unreachable, collected_warnings
from ..evaluation.template import AS_A_SERIES
from ..evaluation.threads import single_blas
from ..method.loop import advance
from ..posteriors.protocols import Draws
from ..posteriors.randomness import Purpose, lazy_generator
from ..results.lags import Memory, lags_in
from ..results.wording import amount, counted, percentage
from .run import Run

_TRIALS, _PATHS, _LONGEST = 9, 400, 256
_RECENT = 36  # periods, whose dates show the calendar
_SIZES = np.geomspace(0.3, 300, 200)  # in standard errors
_LOG_PRIOR = -2 * np.log1p(np.log(_SIZES / 3.3) ** 2 / 0.8)
_BLUR, _LAPSE = 0.13, 0.02  # of one trial: in the log of the size, and the chance that it misleads
_RAREST = 0.1  # events in all the periods
_ATTEMPTS = 6
_STATED = 8  # periods


class Future(NamedTuple):
    """Simulated periods that take their covariates from the latest real ones."""

    periods: list[Period]
    values: list[Draws]
    """Each period's, on the few paths that are tried."""
    means: dict[str, np.ndarray]
    """Over each period's rows, as (paths, periods)."""


class Steps:
    def __init__(self, run: Run, length: int) -> None:
        self._run, self._view = run.aside(), run.view()
        self._known = [record.as_lag or record.period for record in run.history.records]
        self._rng = self._view.rng(len(self._known), Purpose.DETECTABLE)
        self._posterior, self._lags = (
            self._view.state.regime.posterior,
            lags_in(run.source, self._known),
        )
        self._draws = {n: v[:8] for n, v in self._posterior.draws(self._rng).items()}
        self.series = {name: name for name in run.source.layout.observed}
        """By observed variable, the data that a step is added to."""
        self.series |= {lag.outcome: lag.series for lag in run.source.lags}
        self.future = self._simulated(length)

    def _times(self, length: int) -> list[tuple[Any, Any]]:
        try:
            return upcoming(self._known[-_RECENT:], length)
        except DataError:  # there is no calendar, so the usual gap will do
            dates = pd.Series([each.date for each in self._known[-_RECENT:]])
            return [(dates.iloc[-1] + (k + 1) * dates.diff().median(), None) for k in range(length)]

    def _period(self, data: Draws, time: tuple[Any, Any], previous: Period) -> Period:
        period = self._run.source.following(data, previous)
        return self._run.period_of((time[0], period, time[1]), previous)

    def _simulated(self, length: int) -> Future:
        like = [period for period in self._known if period.size][-length:]
        count, previous = max(_PATHS, 4 * length), self._known[-1]
        memory = Memory(self._run.source, self._lags, self._known)
        course, periods, values = self._posterior.course(count, self._rng), [], []
        means: dict[str, list] = {name: [] for name in self.series.values()}
        for at, time in enumerate(self._times(length)):
            periods.append(previous := self._period(like[at % len(like)].data, time, previous))
            parts = [memory.simulate(*each, count) | memory.latest for each in course(previous)]
            if any(name not in parts[0] for name in means):
                raise self._view.unable_to_simulate()
            own = {name: np.concatenate([each[name] for each in parts], axis=1) for name in means}
            for name, each in own.items():
                is_seen = ~np.isnan(like[at % len(like)].data[name])
                means[name].append(each[:, is_seen if is_seen.any() else ~is_seen].mean(axis=1))
                own[name] = np.where(is_seen, each[:_TRIALS], np.nan)
            values.append(own)
        return Future(periods, values, {name: np.transpose(each) for name, each in means.items()})

    def _by_chance(self, series: str, within: int) -> np.ndarray:
        """On each path, the least-squares estimate of a step from its first period on."""
        means = self.future.means[series][:, :within]
        errors = means - np.median(means, axis=0)
        errors = errors.clip(*np.quantile(errors, [0.005, 0.995], axis=0))
        errors -= errors.mean(axis=0)
        covariance = errors.T @ errors
        ridge = 1e-3 * np.diag(covariance).min() + 1e-6 * np.diag(covariance).max() + 1e-300
        weights = np.linalg.solve(covariance + ridge * np.eye(within), np.ones(within))
        return errors @ weights / weights.sum()

    def _shifted(self, period: Period, data: Draws, name: str, step: float) -> np.ndarray:
        """Whole numbers are rounded at random. Rows that cannot move leave it to the others."""
        values, wanted = data[self.series[name]], np.nanmean(data[self.series[name]]) + step
        is_whole = name in self._view.layout.discrete
        for _ in range(_ATTEMPTS):
            moved = values + step
            moved = np.floor(moved + self._rng.uniform(size=moved.shape)) if is_whole else moved
            if self.series[name] != name:
                return moved
            is_stuck = self._is_impossible(replace(period, data=data | {name: moved}), name)
            values = np.where(is_stuck, values, moved)
            if not is_stuck.any() or values.size == 1:
                break
            step = (wanted - np.nanmean(values)) / max(1 - is_stuck.mean(), 0.2)
        return values

    def _is_impossible(self, period: Period, name: str) -> np.ndarray:
        is_seen = ~np.isnan(period.data[name])
        terms = self._posterior.pointwise(period, self._draws)
        if not terms:
            return np.zeros_like(is_seen)
        return (is_seen.T & ~np.isfinite(terms[name]).any(axis=0).T).T

    def _stepped(self, name: str, step: float, path: int, within: int) -> Iterator[Period]:
        memory, previous = Memory(self._run.source, self._lags, self._known), self._known[-1]
        for period, values in zip(self.future.periods[:within], self.future.values, strict=False):
            data = period.data | {series: each[path] for series, each in values.items()}
            data[self.series[name]] = self._shifted(period, data, name, step)
            if memory.is_models_own:  # which it works out from the series
                data |= {lag.outcome: data[lag.series] for lag in self._lags if lag.rows}
            elif self._lags:
                own = {lag.series: data[lag.series][None] for lag in self._lags}
                data |= {key: each[0] for key, each in memory.covariates(period, own).items()}
                memory.note(own)
            yield (previous := self._period(data, (period.label, period.when), previous))

    def _raises_alarm(self, name: str, step: float, path: int, within: int) -> bool:
        """An alarm is not explained, which would cost far more than the test."""
        state, method = self._view.state, self._run.method
        periods = list(self._stepped(name, step, path, within))
        if self._posterior.sampling and not method.confirm and within > 1:
            # Draws are slow to update. The longest window decides, and it needs only the present.
            regime = state.regime.forgetting_windows(1)
            regime = regime.extended(periods[:-1], [self._posterior] * (within - 1))
            state, periods = replace(state, regime=replace(regime, sketches=())), periods[-1:]
        for period in periods:
            rng = lazy_generator(self._view.options.seed + path, period.position, Purpose.STEP)
            if method.confirm:
                state, decision = advance(method, replace(state, declared=()), period, rng)
                if decision.change:
                    return True
            elif (verdict := method.verdict(state, period, rng)).alarm:
                return True
            elif period is not periods[-1]:
                regime = state.regime
                regime = regime.extended([period], [regime.posterior.absorb([period], rng)])
                state = replace(state, regime=regime.noting(verdict.sketch))
        return False

    def smallest(self, name: str, within: int, power: float) -> float:
        """By Watson and Pelli's (1983) staircase, over the size that is found half the time."""
        is_whole, logs = name in self._view.layout.discrete, _LOG_PRIOR.copy()
        sign = -1 if is_whole and self._is_near_the_top(name) else 1  # a share near 1 can only fall
        by_chance = sign * self._by_chance(self.series[name], within)
        error = by_chance.std()
        if is_whole and not error:  # events are so rare that none was simulated
            error = _RAREST / within
        ever_found = False
        for path in range(_TRIALS):
            size = _median(logs)
            try:
                found = self._raises_alarm(
                    name, sign * (size * error - by_chance[path]), path, within
                )
            except Unreachable:
                found = True
            chances = _LAPSE + (1 - 2 * _LAPSE) * ndtr(np.log(size / _SIZES) / _BLUR)
            logs += np.log(chances if found else 1 - chances)
            ever_found |= found
        if not (ever_found and error):
            return math.inf
        return float(_median(logs) * error + np.quantile(-by_chance, power))

    def _is_near_the_top(self, name: str) -> bool:
        period, values = self.future.periods[0], self.future.values[0]
        datas = [
            period.data | {n: each[path] for n, each in values.items()} for path in range(_TRIALS)
        ]
        moves = [self._shifted(period, own, name, 1) - own[self.series[name]] for own in datas]
        return bool(np.nanmean(moves) < 0.5)


def _median(logs: np.ndarray) -> float:
    weights = np.exp(logs - logs.max()).cumsum()
    return float(_SIZES[np.searchsorted(weights, weights[-1] / 2)])


def detectable(run: Run, within: int | Sequence[int], power: float) -> pd.DataFrame:
    lengths = np.atleast_1d(within)
    if not (
        lengths.size
        and lengths.dtype.kind in "iu"
        and 1 <= lengths.min() <= lengths.max() <= _LONGEST
    ):
        raise ValueError(f"within must be whole numbers from 1 to {_LONGEST}, not {within!r}.")
    if not 0.05 <= power <= 0.99:
        raise ValueError(f"power must be a probability from 0.05 to 0.99, not {power!r}.")
    if not run.view().state.regime.filtered:
        raise ModelError("No period could be tested yet. Call fit, update or run with more data.")
    with single_blas, collected_warnings(), np.errstate(all="ignore"):
        steps, rows = Steps(run, int(lengths.max())), {}
        for name, series in steps.series.items():
            sizes = [
                steps.smallest(name, length, power) if run.options.alpha else math.inf
                for length in np.unique(lengths).tolist()
            ]
            # A model may observe a log or a difference of the series that steps.
            is_own = series in run.source.names and not series.endswith(AS_A_SERIES)
            rows[series if is_own else name] = np.minimum.accumulate(np.maximum(sizes, 0))
    table = pd.DataFrame.from_dict(rows, orient="index", columns=np.unique(lengths))
    return table[lengths].rename_axis(index="variable", columns="within")


def in_words(run: Run) -> str:
    """For a display or a page. It is kept until the run goes on."""
    if not (run.state and run.state.regime.filtered and run.options.alpha):
        return ""
    if run.stated is None or run.stated[0] is not run.state:
        run.stated = run.state, _worded(run)
    return run.stated[1]


def _worded(run: Run) -> str:
    try:
        sizes = detectable(run, _STATED, 0.8)[_STATED]
    except (ModelError, DataError) as error:
        return f"What size of change would be noticed cannot be told: {error}"
    span, steps = counted(_STATED, run.view().noun), []
    for name, size in sizes[np.isfinite(sizes)].items():
        recent = [r.period.data.get(name, ()) for r in run.history.records[-_RECENT:]]
        values = np.concatenate([np.ravel(each) for each in recent])
        values = values[~np.isnan(values)]
        is_amount = values.any() and values.min() >= 0 and size < 10 * values.mean()
        share = f" ({percentage(size / values.mean())} of its recent mean)" if is_amount else ""
        steps.append(f"{amount(float(f'{size:.2g}'))} in {text_of(name)}{share}")
    if not steps:
        return f"From now on, no lasting step of any size is likely to be noticed within {span}."
    return (
        f"From now on, a lasting step of about {' or '.join(steps)} would be noticed within "
        f"{span}, four times in five. A smaller one takes longer, or may never be."
    )
