"""Help with choosing alpha."""

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from ..data.period import Period
from ..data.split import split
from ..drift.posterior import DriftingPosterior
from ..drift.truth import DriftingTruth
from ..errors import DataError, ModelError, collected_warnings
from ..monitor import SequentialKLMonitor
from ..plots.changes import draw_alpha_sensitivity
from ..posteriors.labelled import coordinate
from ..posteriors.protocols import Draws, Posterior
from ..posteriors.randomness import seed_from
from ..running.arrivals import admit
from ..running.intake import fitted, take_baseline
from ..running.progress import progress_bar
from ..running.run import Run
from ..samplers.draws import Engine


def alpha_for(periods: float, streams: int = 1) -> float:
    """The alpha that gives at most one false alarm in so many periods, over all the streams.

    Parameters
    ----------
    periods
        The mean number of periods that you want between false alarms.
    streams
        The number of streams that share them.

    Returns
    -------
    float
        The value for ``alpha``.

    Examples
    --------
    >>> alpha_for(500), alpha_for(250, streams=4)
    (0.002, 0.001)
    """
    if not (periods >= 1 and streams >= 1):
        raise ValueError(f"periods and streams must be at least 1, not {periods} and {streams}.")
    return 1 / (periods * streams)


def _prepared(
    model: Any, data: Any, by: Any, baseline: Any, options: dict
) -> tuple[Run, list[Period]]:
    """A run that holds the baseline, if any, and the validated periods that follow it."""
    if not isinstance(model, SequentialKLMonitor):
        run = SequentialKLMonitor(model, **options)._run
        if baseline is not None:
            run = fitted(run, baseline, by)
        periods: list[Period] = []
        admit(run, items := [] if data is None else list(split(data, by).periods))
        run.read(iter(items), None, periods)
        return run, periods
    if data is not None or baseline is not None:
        raise ValueError(
            "A monitor brings its own data and baseline. Pass either a monitor, or a model and "
            "data."
        )
    if "random_seed" in options:
        options["seed"] = seed_from(options.pop("random_seed"))
    run = model._run.afresh(replace(model._run.options, **options))
    periods = [record.period for record in model._run.history.records]
    if own := model._run.baseline:
        with collected_warnings():  # the monitor has given them
            take_baseline(run, periods[: own.length], posterior=own.posterior)
    return run, periods[len(run.history.records) :]


def alpha_sensitivity(
    model: Any,
    data: Any = None,
    alphas: Sequence[float] = (0.1, 0.03, 0.01, 0.003, 0.001),
    *,
    by: Any = None,
    baseline: Any = None,
    tolerance: int = 2,
    **options: Any,
) -> pd.DataFrame:
    """Run the same data at each alpha, to see which change points are stable.

    Parameters
    ----------
    model, data, by, **options
        As for `SequentialKLMonitor` and its `run`. `model` may instead be a monitor, whose own
        baseline, periods and options are then used.
    alphas
        The values to try.
    baseline
        Data for `SequentialKLMonitor.fit`, cut by the same `by`.
    tolerance
        Starts at most this many periods apart count as the same change.

    Returns
    -------
    DataFrame
        One row for each alpha and change point. ``stability`` is the share of the alphas that find
        that change.

    Examples
    --------
    >>> from pymc_klcp.families import GammaPoisson
    >>> table = alpha_sensitivity(GammaPoisson(2, 1), [2, 3, 2, 1, 19, 17], progressbar=False)
    >>> set(table["start"]), set(table["stability"])
    ({4}, {1.0})
    """
    if "alpha" in options or not len(alphas):
        raise ValueError("Give the values of alpha to try as alphas=[...].")
    base, periods = _prepared(model, data, by, baseline, options)
    if not periods:
        raise ValueError("alpha_sensitivity needs data, or a monitor that has had some.")
    found = {}
    with progress_bar("values of alpha", len(alphas), base.options.progressbar) as report:
        for alpha in alphas:
            run = base.branch(replace(base.options, alpha=alpha, history=None))
            with collected_warnings():
                run.take(periods)
            found[float(alpha)] = run.changes
            report(len(found), sum(map(len, found.values())))
    rows = [
        (
            alpha,
            change.point.start,
            change.point.detected_at,
            change.point.p_value,
            np.mean(
                [
                    any(abs(c.start - change.start) <= tolerance for c in each)
                    for each in found.values()
                ]
            ),
        )
        for alpha, changes in found.items()
        for change in changes
    ]
    table = pd.DataFrame(rows, columns=["alpha", "start", "detected_at", "p_value", "stability"])
    labels = coordinate([record.period.label for record in run.history.records])
    starts = [change.start for changes in found.values() for change in changes]
    table.attrs = {
        "alphas": list(found),
        "periods": labels.tolist(),
        "positions": dict(enumerate(starts)),
    }
    table.attrs["period_type"] = str(labels.dtype)
    return table


class _Still:
    """A truth that moves only when it is shifted."""

    def __init__(self, source: Posterior, truth: Draws, rng: np.random.Generator) -> None:
        self._source, self._truth, self._rng = source, dict(truth), rng

    def shift(self, steps: Draws) -> None:
        self._truth |= {name: self._truth[name] + np.asarray(step) for name, step in steps.items()}

    def values(self, period: Period) -> Draws:
        return self._source.predict(period, self._truth, self._rng)


def _simulate_stream(
    run: Run,
    like: Sequence[Period],
    truth: "_Still | DriftingTruth",
    numbers: range,
    previous: Period | None,
) -> list[Period]:
    periods: list[Period] = []
    for position in numbers:
        previous = periods[-1] if periods else previous
        blank = run.source.following(like[position % len(like)].data if like else None, previous)
        try:
            values = {name: each[0].astype(float) for name, each in truth.values(blank).items()}
        except DataError:  # an autoregression needs some values to start from
            values = {name: np.zeros(1) for name in run.source.layout.observed}
        if not values or (run.source.looks_at_own_values and isinstance(run.source.engine, Engine)):
            raise ModelError(
                "Whole streams cannot be simulated from a likelihood with no simulator, or one "
                "that uses its own earlier values. Try alpha_sensitivity on real data instead."
            )
        if not all(np.isfinite(each).all() for each in values.values()):
            raise ModelError(
                "These parameters give no finite data. Check shift, or give parameters=."
            )
        periods.append(run.source.following(blank.data | values, previous))
    return periods


def simulate_alarms(
    model: Any,
    data: Any = None,
    *,
    shift: Mapping[str, Any] | None = None,
    parameters: Mapping[str, Any] | None = None,
    streams: int = 50,
    periods: int = 100,
    by: Any = None,
    baseline: Any = None,
    **options: Any,
) -> pd.Series:
    """Simulate streams from a model, and measure its false alarms and its delay.

    Parameters
    ----------
    model, data, by, **options
        As for `alpha_sensitivity`. Simulated periods take their covariates and sizes from the
        data, or else from the baseline or the model's template. Each stream draws its parameters
        from the prior or, given a monitor, from its current posterior. With drift they then wander,
        at the rates that were given or that the monitor has learned.
    shift
        What to add to some parameters after `periods` quiet ones. As many periods again follow.
    parameters
        True values to use instead of drawn ones.
    streams, periods
        The number of streams, and of quiet periods in each.
    baseline
        Data for `SequentialKLMonitor.fit`. Each stream then goes on from that fit, with parameters
        from its posterior, so the delay is that of the null which these data teach. A monitor's
        own baseline is used in the same way. A whole number gives each stream a simulated
        baseline of that many periods instead.

    Returns
    -------
    Series
        ``false_alarm_rate`` per quiet period up to each stream's first alarm, with a 95% interval
        from ``lower`` to ``upper``; ``whole_stream_rate`` over all quiet periods; and for a shift
        the share ``detected`` and their ``mean_delay`` and ``median_delay``, where an alarm in the
        first shifted period counts as 1.

    Examples
    --------
    >>> from pymc_klcp.families import GammaPoisson
    >>> result = simulate_alarms(
    ...     GammaPoisson(20, 10), shift={"rate": 30}, streams=3, periods=10, progressbar=False
    ... )
    >>> float(result["mean_delay"])
    1.0
    """
    if streams < 1 or periods < 2:
        raise ValueError("simulate_alarms needs at least 1 stream and 2 periods.")
    simulated = int(baseline) if isinstance(baseline, numbers.Integral) else None
    if simulated is not None and simulated < 1:
        raise ValueError(f"A simulated baseline needs at least 1 period, not {baseline!r}.")
    base, like = _prepared(model, data, by, None if simulated else baseline, options)
    like = like or [record.period for record in base.history.records]
    like, shift, parameters = [p for p in like if p.size], shift or {}, parameters or {}
    if simulated and base.baseline:
        base = base.afresh(base.options)
    if base.source.engine is None:
        raise ValueError("A function needs data to build its model from. Pass data= as well.")
    names = base.source.layout.parameters
    if unknown := [name for name in [*shift, *parameters] if name not in names]:
        raise ValueError(f"{unknown[0]!r} is not a free variable. Choose from {list(names)}.")
    rng = np.random.default_rng(base.options.seed)
    if base.baseline:
        source = base.view().state.regime.posterior
    elif isinstance(model, SequentialKLMonitor):
        source = model._run.view().state.regime.posterior
    else:
        source = base.first_state().regime.prior if base.drifts else base.source.prior(lambda: rng)
    pool = {} if set(parameters) == set(names) else source.draws(rng)
    alarms = []
    with progress_bar("streams", streams, base.options.progressbar) as report:
        for _ in range(streams):
            at = rng.integers(len(pool[names[0]])) if pool else 0
            truth = {name: values[at : at + 1] for name, values in pool.items()}
            for name, value in parameters.items():
                truth[name] = (
                    np.broadcast_to(value, truth[name].shape) if pool else np.array([value])
                )
            world: _Still | DriftingTruth = (
                DriftingTruth(source, truth, rng)
                if isinstance(source, DriftingPosterior)
                else _Still(source, truth, rng)
            )
            own = replace(base.options, seed=seed_from(rng), history=None, progressbar=False)
            run = base.branch(own)
            with collected_warnings():
                if simulated:
                    take_baseline(run, _simulate_stream(run, like, world, range(simulated), None))
                first = len(run.history.records)
                stream = _simulate_stream(
                    run, like, world, range(periods), run.history.last_period()
                )
                world.shift(dict(shift))
                stream += _simulate_stream(
                    run, like, world, range(periods, 2 * periods * bool(shift)), stream[-1]
                )
                run.take(stream[:periods])
                for period in stream[periods:]:
                    run.take([period])
                    if run.history.records[-1].change_point:
                        break
            alarms.append([change.detected - first for change in run.changes])
            report(len(alarms), sum(map(len, alarms)))
    return _measure(alarms, periods, int(not first), bool(shift))


def _measure(alarms: list[list[int]], periods: int, untested: int, has_shift: bool) -> pd.Series:
    false = [[at for at in each if at < periods] for each in alarms]
    count = sum(map(bool, false))
    tests = sum((each[0] + 1 if each else periods) - untested for each in false)
    interval = stats.binomtest(count, tests).proportion_ci()
    result = {
        "false_alarm_rate": count / tests,
        "lower": interval.low,
        "upper": interval.high,
        "whole_stream_rate": sum(map(len, false)) / (len(alarms) * (periods - untested)),
    }
    if has_shift:
        delays = pd.Series(
            [each[-1] - periods + 1 for each in alarms if each and each[-1] >= periods], dtype=float
        )
        result |= {
            "detected": len(delays) / len(alarms),
            "mean_delay": delays.mean(),
            "median_delay": delays.median(),
        }
    return pd.Series(result)


def plot_alpha_sensitivity(source: Any, ax: Any = None) -> Any:
    """The starts of the changes found at each alpha. A stable change is a full column.

    Parameters
    ----------
    source
        The table from `alpha_sensitivity`, or a monitor, which is then rerun on the default grid.
    ax
        As for `plot_monitor`.

    Returns
    -------
    Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import pymc_klcp as klcp
    >>> monitor = klcp.SequentialKLMonitor(klcp.families.GammaPoisson(2, 1), progressbar=False)
    >>> ax = plot_alpha_sensitivity(monitor.run([2, 1, 3, 2, 2, 14, 12]))
    """
    table = alpha_sensitivity(source) if isinstance(source, SequentialKLMonitor) else source
    if not isinstance(table, pd.DataFrame) or "alphas" not in table.attrs:
        raise ValueError(
            "Pass a monitor, or the table from alpha_sensitivity. InferenceData holds no model to "
            "rerun at other values of alpha."
        )
    return draw_alpha_sensitivity(table, ax)
