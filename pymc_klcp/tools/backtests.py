"""Candidates side by side on the user's own data."""

import concurrent.futures as futures
import numbers
import pickle
from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import cloudpickle
import numpy as np
import pandas as pd

from ..data.columns import separator_in_mind
from ..data.period import Period
from ..data.split import Item, split
from ..errors import DataError, ModelError, collected_warnings, warn
from ..evaluation.threads import one_thread, single_blas
from ..method.mixture import log_score, predict
from ..monitor import SequentialKLMonitor
from ..posteriors.randomness import Purpose
from ..results.history import History
from ..running.arrivals import admit, admitted
from ..running.intake import fitted
from ..running.progress import progress_bar
from ..running.run import Run
from .fleet.dispatch import as_executor
from .planted import Planter

_PLACES, _HORIZON = 20, 30
_LEVEL = 0.9
_PREDICTED_VALUES = 2_000_000
_SCORES = ["size", "total", "log_score", "crps", "covered"]


class _Trial(NamedTuple):
    name: Hashable
    monitor: SequentialKLMonitor
    data: Any
    baseline: Any
    by: Any
    shift: Mapping[str, Any] | None


class _Result(NamedTuple):
    scores: pd.DataFrame
    alarms: int
    delays: list[float]
    """For each planted step; NaN if it was missed."""
    messages: list[str]


def backtest(
    monitors: Mapping[Hashable, SequentialKLMonitor],
    data: Any,
    *,
    baseline: Any = None,
    by: Any = None,
    shift: Mapping[str, Any] | None = None,
    executor: Any = None,
) -> pd.DataFrame:
    """Run several monitors over the same data, and score each one-step forecast before its data.

    Parameters
    ----------
    monitors
        By name, monitors that have seen nothing. They stay so.
    data, baseline, by
        As for `SequentialKLMonitor.run` and `SequentialKLMonitor.fit`.
    shift
        A step for some observed variables, in their own units. It is added to these data at up to
        20 places, one at a time, and each is watched for up to 30 periods.
    executor
        Any ``concurrent.futures`` executor or a Dask ``Client``. None runs here, one by one.

    Returns
    -------
    DataFrame
        A row for each monitor. ``log_score`` is the mean log predictive density of a period, where
        higher is better, and ``log_score_se`` the standard error of its gap to the best. ``crps``
        is the mean error of a value's forecast, in its units, and ``coverage`` the share of values
        in their central 90% intervals. All use the periods that every monitor could forecast.
        ``alarms`` counts the changes. With `shift`, ``found`` is the share of steps that raised an
        alarm, and ``delay`` their mean delay, which is 1 for an alarm in the step's first period.

    Examples
    --------
    >>> from pymc_klcp.families import GammaPoisson
    >>> priors = {"near": GammaPoisson(20, 10), "far": GammaPoisson(50, 10)}
    >>> monitors = {n: SequentialKLMonitor(p, progressbar=False) for n, p in priors.items()}
    >>> backtest(monitors, [2, 1, 3, 2, 2, 1, 2, 3])["log_score"].idxmax()
    'near'
    """
    _check(monitors, shift)
    executor = as_executor(executor)
    data, baseline = (list(d) if isinstance(d, Iterator) else d for d in (data, baseline))
    trials = [_Trial(name, each, data, baseline, by, shift) for name, each in monitors.items()]
    is_shown = any(each._run.options.progressbar for each in monitors.values())
    results: dict[Hashable, _Result] = {}
    with progress_bar("per cent of the backtest", 100, is_shown) as report:

        def tell(share: float = 0.0) -> None:
            report(int(100 * (len(results) + share) / len(trials)), None)

        for name, result in _results(trials, executor, tell):
            results[name] = result
            tell()
    for name in monitors:
        for message in dict.fromkeys(results[name].messages):
            warn(f"monitor {name!r}: {message}")
    return _table({name: results[name] for name in monitors}, bool(shift))


def _check(monitors: Any, shift: Any) -> None:
    if not (isinstance(monitors, Mapping) and monitors):
        raise ValueError("monitors must map names to monitors, as in {'plain': monitor}.")
    for name, monitor in monitors.items():
        if not isinstance(monitor, SequentialKLMonitor):
            raise ValueError(f"{name!r} is no monitor. Wrap it, as in SequentialKLMonitor(model).")
        if monitor._run.history.records:
            raise ValueError(
                f"The monitor {name!r} has seen data, so its forecasts could not be judged fairly. "
                "Pass a new one, and its baseline as baseline=."
            )
    steps = shift.values() if isinstance(shift, Mapping) else [None] * (shift is not None)
    if not all(isinstance(step, numbers.Real) and np.isfinite(float(step)) for step in steps):
        raise ValueError(f"shift must map variables to numbers, as in {{'y': 25}}, not {shift!r}.")


def _results(
    trials: list[_Trial], executor: Any, tell: Callable[[float], None]
) -> Iterator[tuple[Hashable, _Result]]:
    if executor is None:
        yield from ((trial.name, _tried(trial, tell)) for trial in trials)
        return
    is_local = isinstance(executor, futures.ThreadPoolExecutor)
    running = {
        executor.submit(_in_worker, trial if is_local else cloudpickle.dumps(trial)): trial.name
        for trial in trials
    }
    try:
        yield from ((running[each], each.result()) for each in futures.as_completed(running))
    finally:
        for future in running:
            future.cancel()


def _in_worker(trial: _Trial | bytes) -> _Result:
    with one_thread(), single_blas:
        return _tried(pickle.loads(trial) if isinstance(trial, bytes) else trial, lambda _: None)


def _tried(trial: _Trial, tell: Callable[[float], None]) -> _Result:
    try:
        with collected_warnings() as messages, separator_in_mind(trial.data):
            return _Result(*_followed(trial, tell), messages)
    except (DataError, ModelError) as error:
        kind = DataError if isinstance(error, DataError) else ModelError
        raise kind(f"monitor {trial.name!r}, {error}") from None


def _followed(trial: _Trial, tell: Callable[[float], None]) -> tuple[pd.DataFrame, int, list]:
    run = trial.monitor._run.copy().aside()
    run.options, run.history = replace(run.options, progressbar=False, history=None), History(None)
    if trial.baseline is not None:
        run = fitted(run, trial.baseline, trial.by)
    first = len(run.history.records)
    items = list(split(trial.data, trial.by, run.notes.reading).periods)
    items = [item for item in items if item[0] is None or item[0] not in run.history]
    if not items:
        raise DataError("data holds no period after the baseline.")
    horizon = min(_HORIZON, max(len(items) // 3, 1))
    earliest = 0 if first else min(max(len(items) // 5, 10), len(items) - horizon)
    places = np.linspace(earliest, len(items) - horizon, _PLACES * bool(trial.shift)).astype(int)
    copies, rows, total = {}, [], len(items) + len(set(places)) * horizon / 3
    for at, item in enumerate(items):
        if at in places:
            copies[at] = run.copy()
        list(run.feed(admitted(run, [item]), read_ahead=False))
        rows.append(_scored(run))
        run.history.records[-1].release()
        tell(at / total)
    alarms, delays = {change.detected for change in run.changes}, list[float]()
    if trial.shift and run.state:
        periods = [record.period for record in run.history.records[first:]]
        planter = Planter(run.source.layout, periods, [item[1] for item in items], trial.shift)
        for at, branch in copies.items():
            raws = planter.planted(at, at + horizon, np.random.default_rng(at))
            own = [(old[0], raw, old[2]) for old, raw in zip(items[at:], raws, strict=False)]
            delays.append(_delay(branch.aside(), own, alarms))
            tell((len(items) + len(delays) * horizon / 3) / total)
    return pd.DataFrame(rows, columns=_SCORES, dtype=float), len(alarms), delays


def _delay(run: Run, items: list[Item], alarms: set[int]) -> float:
    """Those `alarms` come with no step too, so they are none of its doing."""
    for delay, item in enumerate(items, 1):
        try:
            with collected_warnings():
                admit(run, [item])
                run.read(iter([item]), 1, own := list[Period]())
                if own[0].position in alarms or not run.state:
                    run.take(own)
                elif run.finds_change(own[0]):
                    return delay
        except DataError as error:
            raise DataError(f"with the shift added, {error} Or try a smaller shift.") from None
    return np.nan


def _scored(run: Run) -> list[float]:
    """The last period, by the forecast that could be made before it."""
    record = run.history.records[-1]
    period, before = record.period, record.before
    if not (period.size and before and before.is_proper and not np.isnan(record.verdict.p_value)):
        return [np.nan] * len(_SCORES)
    view, observed = run.view(), run.source.layout.observed
    rng = view.rng(period.position, Purpose.DIGEST)
    count = min(run.options.draws, max(100, _PREDICTED_VALUES // period.size))
    with single_blas:
        parts = view.mixture(before, period, count, rng)
        replicates, score = predict(parts, period, rng), log_score(parts, period)
    values = np.concatenate([period.data[name].ravel() for name in observed])
    seen, errors = ~np.isnan(values), [np.nan, np.nan]
    if replicates:
        draws = np.hstack([replicates[name].reshape(count, -1) for name in observed])[:, seen]
        errors = _errors(np.sort(draws, axis=0).astype(float), values[seen])
    return [period.size, values[seen].sum(), score, *errors]


@np.errstate(all="ignore")
def _errors(ordered: np.ndarray, values: np.ndarray) -> list[float]:
    """The sum of the values' CRPS, and how many lie in their intervals."""
    levels = (np.arange(len(ordered))[:, None] + 0.5) / len(ordered)
    crps = 2 * ((values < ordered) - levels) * (ordered - values)
    below, through = (ordered < values).mean(axis=0), (ordered <= values).mean(axis=0)
    # A count at the interval's end is partly inside, so that a right model covers just the level.
    low, high = (1 - _LEVEL) / 2, (1 + _LEVEL) / 2
    share = (through.clip(low, high) - below.clip(low, high)) / (through - below)
    inside = np.where(through > below, share, (low <= below) & (below <= high))
    return [crps.mean(axis=0).sum(), inside.sum()]


def _table(results: dict[Hashable, _Result], has_shift: bool) -> pd.DataFrame:
    sizes, totals, scores, errors, covered = (
        np.array([result.scores[column] for result in results.values()]) for column in _SCORES
    )
    common = (sizes == sizes[0]).all(axis=0)
    if not common.any():
        raise DataError(
            "There is no period whose values all the monitors could forecast. Pass more periods, "
            "and models that observe the same values."
        )
    if not np.allclose(totals[:, common], totals[0, common]):
        warn(
            "The monitors observe different values, such as a series and its log, so their "
            "log_score and crps cannot be compared. Give them one outcome: a LogNormal likelihood "
            "takes the place of a Normal on the log."
        )
    scores, size = scores[:, common], sizes[0, common].sum()
    with np.errstate(all="ignore"):
        gaps = scores - scores[np.nan_to_num(scores.mean(axis=1), nan=-np.inf).argmax()]
        columns = {
            "log_score": scores.mean(axis=1),
            "crps": errors[:, common].sum(axis=1) / size,
            "coverage": covered[:, common].sum(axis=1) / size,
            "alarms": [result.alarms for result in results.values()],
            "log_score_se": gaps.std(axis=1) / np.sqrt(max(common.sum() - 1, 1)),
        }
    if has_shift:
        delays = [pd.Series(result.delays, dtype=float) for result in results.values()]
        columns["found"] = [each.notna().mean() for each in delays]
        columns["delay"] = [each.mean() for each in delays]
    return pd.DataFrame(columns, pd.Index(list(results), name="monitor", tupleize_cols=False))
