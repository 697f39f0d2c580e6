"""The public class. The algorithm is in `method/loop.py`."""

import os
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from types import EllipsisType
from typing import Any

import pandas as pd
import xarray as xr

from .checkpoints import files, pickles
from .data.columns import separator_in_mind
from .data.split import split
from .data.times import moment
from .errors import writable
from .hindsight.result import Hindsight, hindsight
from .options import Options
from .pages.stream import write_page
from .posteriors.randomness import seed_from
from .records import ChangePoint, Step
from .results import display, impact, inference_data, misfit, ordinary_fits, reports, tables
from .results.scales import Transforms, scales_for
from .results.view import View
from .running import ahead, detectable, new_model, overrules
from .running.arrivals import admitted
from .running.combinations import check_combination
from .running.intake import fitted, on_own_data
from .running.progress import progress_bar
from .running.run import Run
from .running.seen import feed, feeding_choices
from .transfer.maps import MomentMatch, Transfer


class SequentialKLMonitor:
    """Watch a model's parameters for changes, one period at a time.

    Parameters
    ----------
    model
        A ``pm.Model``, a function from one period's data to such a model, a ``bambi.Model``, or a
        family from ``pymc_klcp.families``. A model's own data are only a template, unless they are
        the baseline given to `fit`: then it is a model of the whole series.
    alpha
        The most false alarms per period, counted up to the first alarm. 0 is plain Bayesian
        updating; 1 is a change in every period after the first.
    lookback
        The longest run of recent periods tested together. 1 is the paper's test.
    tail
        ``"upper"``, or ``"both"`` for the paper's equal-tailed test with no guard.
    ties
        ``"conservative"``, or ``"random"`` for an exact level on discrete data.
    null
        ``"model"`` is the posterior-predictive null. ``"learned"`` corrects it by what past periods
        showed. ``"auto"`` is learned after `fit`, and the model's otherwise.
    drift
        Whether parameters move between changes. Under ``"auto"`` they stand still until the data
        clearly wander or vary beyond the model, and then a filter takes over. That is the default,
        unless `alpha` is 0 or a `null` is named. None is never the filter, and ``"always"`` is it
        from the start. A list of names lets only those move, and ``{name: sd}`` gives the step of
        one period in unconstrained space.
    rope
        Differences too small to matter: a width or ``(low, high)`` for some variables or
        deterministics, in their own units. Only these then raise alarms.
    carry
        The earlier rows that a period's rows look back on, or 0 for none. None works that out for
        a model of the whole series, and is 0 for any other.
    segments
        Columns that the model does not use, to keep as labels for ``impact(by=)``, plots and pages.
        No other unused column is kept or shown.
    confirm
        Periods to wait before a lone surprise counts as a change rather than an outlier.
    transfer
        The prior after a change: `MomentMatch`, `Restart`, or a function of the posterior. The
        default forgets only what moved.
    sampler
        ``"smc"``, ``"nuts"``, ``"laplace"``, or a function ``(model, random_seed)`` that returns
        InferenceData. A family needs none.
    sample_kwargs
        Passed to ``pm.sample`` under ``"nuts"``.
    draws
        The number of posterior draws.
    null_draws
        Replicates for each window. None stops as soon as the decision is clear.
    history
        The number of recent periods whose draws are kept. None keeps all.
    random_seed, progressbar
        As in PyMC.

    Examples
    --------
    >>> from pymc_klcp.families import GammaPoisson
    >>> monitor = SequentialKLMonitor(GammaPoisson(2, 1), random_seed=1, progressbar=False)
    >>> monitor.run([2, 1, 3, 2, 2, 1, 14, 12]).change_points[0].start
    6
    """

    def __init__(
        self,
        model: Any,
        *,
        alpha: float = 0.01,
        lookback: int = 256,
        tail: str = "upper",
        ties: str = "conservative",
        null: str = "auto",
        drift: str | Sequence[str] | Mapping[str, Any] | EllipsisType | None = ...,
        rope: Mapping[str, float | tuple[float, float]] | None = None,
        carry: int | None = None,
        segments: str | Sequence[str] | None = None,
        confirm: int = 0,
        transfer: Transfer = MomentMatch(groups="auto"),  # noqa: B008 (it is immutable)
        sampler: str | Callable[..., Any] = "smc",
        sample_kwargs: Mapping[str, Any] | None = None,
        draws: int = 1000,
        null_draws: int | None = None,
        history: int | None = 1000,
        random_seed: Any = None,
        progressbar: bool = True,
    ) -> None:
        options = Options(
            alpha,
            lookback,
            tail,
            ties,
            confirm,
            transfer,
            sampler,
            sample_kwargs,
            draws,
            null_draws,
            history,
            seed_from(random_seed),
            bool(progressbar),
            null,
            rope,
            carry,
            drift,
            segments,
        )
        self._run = Run.open(model, options)
        check_combination(self._run)

    @classmethod
    def _of(cls, run: Run) -> "SequentialKLMonitor":
        monitor = cls.__new__(cls)
        monitor._run = run
        return monitor

    def fit(self, data: Any = None, by: Any = None, idata: Any = None) -> "SequentialKLMonitor":
        """Take in a baseline: one regime of ordinary periods, which are not tested.

        It comes before any update. If it fails, nothing has changed.

        Parameters
        ----------
        data, by
            As for `run`. With no `data`, the model's own data are the baseline: one period,
            unless `by` holds a label for each row, or names a column or coord that does.
        idata
            Draws already fitted to the baseline. They are checked, then used. If they are not
            its posterior, the baseline is sampled afresh, with a warning.

        Returns
        -------
        SequentialKLMonitor
            This monitor, so that calls can be chained.

        Examples
        --------
        >>> from pymc_klcp.families import GammaPoisson
        >>> monitor = SequentialKLMonitor(GammaPoisson(2, 0.1), random_seed=1, progressbar=False)
        >>> monitor.fit([8, 31, 15, 42, 11, 25, 6, 36, 19, 28, 9, 22]).update(44).changed
        False
        """
        with separator_in_mind(data):
            self._run = fitted(self._run, data, by, idata)
        return self

    def update(self, data: Any, label: Hashable = None) -> Step:
        """Test one period, then update or transfer. If it fails, nothing has changed.

        Parameters
        ----------
        data
            A mapping or table keyed by the names of observed variables and ``pm.Data``, or a bare
            value or array where one observed variable is all that varies.
        label
            By default, the number of periods so far.

        Returns
        -------
        Step
            The outcome of this period.
        """
        run = self._run
        when, reading = moment(label, run.notes.reading)
        with separator_in_mind(data):
            for _ in run.feed(admitted(run, [(label, data, when)]), read_ahead=False):
                pass
        if reading != run.notes.reading:
            run.notes = run.notes._replace(reading=reading)
        return run.history.records[-1].step()

    def run(
        self, data: Any = None, by: Any = None, seen: str = "error", *, last: str | int = "take"
    ) -> "SequentialKLMonitor":
        """Call `update` on each period, with dates in order. If one fails, the earlier ones stand.

        Parameters
        ----------
        data, by
            Without `by`, each row is a period, labelled by the index. `by` is a column, a list of
            them, a dimension or a ``pd.Grouper``. With no `data`, the model's own are taken, and
            `by` is as for `fit`.
        seen
            ``"skip"`` passes over the periods that were already monitored. If one was revised, or
            comes late, the run is replayed from there, as far back as the end of the baseline.
        last
            ``"wait"`` leaves the last period for a later call, since it may be incomplete. A number
            leaves so many, for reports that come in late.

        Returns
        -------
        SequentialKLMonitor
            This monitor, so that calls can be chained.

        Examples
        --------
        >>> from pymc_klcp.families import GammaPoisson
        >>> monitor = SequentialKLMonitor(GammaPoisson(2, 1), random_seed=1, progressbar=False)
        >>> len(monitor.run([2, 1, 3]).run([2, 1, 3, 2], seen="skip").steps)
        4
        """
        run, choices = self._run, feeding_choices(seen, last)
        with separator_in_mind(data):
            if data is None:
                run, periods = on_own_data(run, by)
                self._run = run
            else:
                periods = split(data, by, run.notes.reading)
            with progress_bar("periods", periods.total, run.options.progressbar) as report:
                for done in feed(run, periods, *choices):
                    report(done, len(run.changes))
        return self

    def declare_change(self, start: Hashable = None) -> "SequentialKLMonitor":
        """Start a new regime that you know of, such as a release. It forgets everything.

        Parameters
        ----------
        start
            The label or date of its first period, past or yet to come. By default that is the next
            period. The change is listed once its first period has been seen.

        Returns
        -------
        SequentialKLMonitor
            This monitor, so that calls can be chained.
        """
        self._run = overrules.declare(self._run, start)
        return self

    def dismiss_change(self, *, outliers: Sequence[Hashable] = ()) -> "SequentialKLMonitor":
        """Take back the latest change. The posterior becomes what it would be with no alarm.

        A declared change that is yet to come is the latest.

        Parameters
        ----------
        outliers
            The labels of periods since its start whose data were wrong. They are left out of the
            posterior.

        Returns
        -------
        SequentialKLMonitor
            This monitor, so that calls can be chained.
        """
        is_one = isinstance(outliers, str) or not isinstance(outliers, Iterable)
        self._run = overrules.dismiss(self._run, [outliers] if is_one else list(outliers))
        return self

    def with_model(self, model: Any, data: Any = None, by: Any = None) -> "SequentialKLMonitor":
        """A new monitor with the same steps, changes and options, and another model's posterior.

        The periods so far are taken in again, and each change is explained in the new model's
        terms. This monitor stays as it is.

        Parameters
        ----------
        model
            As for `SequentialKLMonitor`.
        data, by
            Those periods, the baseline's too, as for `run`. They are needed only for columns that
            the old model did not use.

        Returns
        -------
        SequentialKLMonitor
            The new monitor.

        Examples
        --------
        >>> from pymc_klcp.families import GammaPoisson, NormalInverseGamma
        >>> monitor = SequentialKLMonitor(GammaPoisson(2, 1), random_seed=1, progressbar=False)
        >>> monitor = monitor.run([2, 1, 3, 2, 2, 14, 12])
        >>> other = monitor.with_model(NormalInverseGamma(0, 0.01, 2, 2))
        >>> other.change_points == monitor.change_points, list(other.posterior)
        (True, ['mu', 'sigma'])
        """
        with separator_in_mind(data):
            return self._of(new_model.with_model(self._run, model, data, by))

    @property
    def _view(self) -> View:
        return self._run.view()

    @property
    def steps(self) -> Sequence[Step]:
        """The outcome of each period."""
        return self._run.history.steps()

    @property
    def change_points(self) -> tuple[ChangePoint, ...]:
        """The changes so far. Only `dismiss_change` or corrected data take one back."""
        return tuple(change.point for change in self._run.changes)

    @property
    def withdrawn(self) -> tuple[ChangePoint, ...]:
        """The changes that were reported, and that corrected data no longer support."""
        return tuple(each.was for each in self._run.withdrawn)

    @property
    def outliers(self) -> tuple[Hashable, ...]:
        """The labels of the periods set aside under `confirm`."""
        state, records = self._run.state, self._run.history.records
        return tuple(records[at].period.label for at in state.outliers) if state else ()

    @property
    def posterior(self) -> xr.Dataset:
        """The current draws, with the model's dims, coords and deterministics."""
        return self._view.current_posterior()

    @property
    def priors(self) -> tuple[dict[str, str], ...]:
        """The prior of each regime, in words, by variable."""
        return self._view.priors()

    def predict(self, data: Any = None) -> xr.Dataset:
        """Predictive draws of the next period, given its covariates.

        Parameters
        ----------
        data
            Those covariates, as for `update`.

        Returns
        -------
        Dataset
            The observed variables, by ``chain`` and ``draw``, with the labels of their rows.
        """
        with separator_in_mind(data):
            return ahead.predict(self._run, data)

    def forecast(self, data: Any = None, by: Any = None, periods: Any = None) -> xr.Dataset:
        """Predictive draws of several periods to come, with a ``period`` coord in your labels.

        Each draw is one path: its lags are its own earlier values, and its drift adds up.

        Parameters
        ----------
        data, by
            The covariates of those periods, as for `run`.
        periods
            For a model that needs no covariates: their dates, or their number, in which case the
            labels go on as the calendar of the past ones does.

        Returns
        -------
        Dataset
            The observed variables, by ``chain``, ``draw`` and ``period``.

        Examples
        --------
        >>> from pymc_klcp.families import GammaPoisson
        >>> monitor = SequentialKLMonitor(GammaPoisson(2, 1), random_seed=1, progressbar=False)
        >>> monitor.run({2021: 2, 2022: 1, 2023: 3}).forecast(periods=2)["period"].values.tolist()
        [2024, 2025]
        """
        with separator_in_mind(data):
            return ahead.forecast(self._run, data, by, periods)

    def impact(
        self,
        change: int | ChangePoint = -1,
        by: str | Sequence[str] | None = None,
        ci_prob: float | None = None,
        transform: Transforms = None,
    ) -> pd.DataFrame:
        """What happened since a change, against what would have. It is no proof of a cause.

        Parameters
        ----------
        change
            One of `change_points`, or its number. It is measured from the start of its incident.
        by
            A group column or a dim, or a list of them. Each becomes a level of the index.
        ci_prob
            The probability of the interval. The default is ArviZ's.
        transform
            A function, such as ``np.exp``, that takes each value to the reader's scale before it is
            summed; or one for each observed variable, by name. A Bambi formula's log is undone.

        Returns
        -------
        DataFrame
            For each period up to the present: the total ``observed``, that ``expected`` had
            nothing changed, their ``difference``, its running sum ``cumulative``, and that sum's
            ``lower`` and ``upper``. Several observed variables add the level ``variable``.

        Examples
        --------
        >>> from pymc_klcp.families import GammaPoisson
        >>> monitor = SequentialKLMonitor(GammaPoisson(2, 1), random_seed=1, progressbar=False)
        >>> round(monitor.run([2, 1, 3, 2, 2, 2, 14, 12]).impact()["cumulative"].iloc[-1])
        22
        """
        view = self._view
        number, ci_prob = view.change_number(change), tables.interval_probability(ci_prob)
        return impact.table(view, number, by, ci_prob, scales_for(view, transform))

    def hindsight(self, ci_prob: float | None = None) -> Hindsight:
        """When things changed, given all the data so far. It changes nothing in the run.

        It may find a change that raised no alarm, or one within the baseline, and may drop one
        that did. Changes that you declared or dismissed stand, and outliers stay left out.

        Parameters
        ----------
        ci_prob
            The probability of each start's range. The default is ArviZ's.

        Returns
        -------
        Hindsight
            With ``probabilities`` of a change at each period, a table of likely
            ``change_points``, and the smoothed ``posterior``. See `plot_hindsight`.

        Examples
        --------
        >>> from pymc_klcp.families import GammaPoisson
        >>> monitor = SequentialKLMonitor(GammaPoisson(2, 1), random_seed=1, progressbar=False)
        >>> monitor.run([2, 1, 3, 2, 2, 1, 14, 12, 15]).hindsight().change_points["start"].tolist()
        [6]
        """
        view, ci_prob = self._view, tables.interval_probability(ci_prob)
        with progress_bar("per cent of hindsight", 100, view.options.progressbar) as report:
            result = hindsight(view, ci_prob, lambda share: report(int(100 * share), None))
            report(100, len(result.change_points))
        return result

    def detectable(
        self, within: int | Sequence[int] = (1, 8, 32), power: float = 0.8
    ) -> pd.DataFrame:
        """The smallest lasting step that would raise an alarm soon, if it came now.

        Steps are tried on simulated periods, with the covariates of the latest ones. That costs
        about as much as 9 times `within` updates, and each size is good to about 15%.

        Parameters
        ----------
        within
            The numbers of periods by which the alarm must come.
        power
            The probability that it does.

        Returns
        -------
        DataFrame
            A row for each observed variable, and a column for each of `within`. A step is added
            to every value, in that variable's units. It is infinite if no step would do.

        Examples
        --------
        >>> from pymc_klcp.families import GammaPoisson
        >>> monitor = SequentialKLMonitor(GammaPoisson(2, 0.1), random_seed=1, progressbar=False)
        >>> sizes = monitor.run([21, 18, 25, 16, 22, 19, 17, 23]).detectable().loc["y"]
        >>> bool(sizes[1] > sizes[8])
        True
        """
        return detectable.detectable(self._run, within, power)

    def summary(
        self, var_names: str | Sequence[str] | None = None, ci_prob: float | None = None
    ) -> pd.DataFrame:
        """Each parameter at the end of each regime, with an equal-tailed interval.

        Parameters
        ----------
        var_names
            The variables to keep or, with a leading ``~``, to leave out.
        ci_prob
            The probability of the interval. The default is ArviZ's.

        Returns
        -------
        DataFrame
            A row for each regime and parameter.
        """
        return tables.summary(self._view, var_names, ci_prob)

    def what_changed(
        self,
        change: ChangePoint | None = None,
        var_names: str | Sequence[str] | None = None,
        ci_prob: float | None = None,
    ) -> pd.DataFrame:
        """Each parameter before and after a change, the one with the most evidence first.

        Parameters
        ----------
        change
            One of `change_points`, by default the latest.
        var_names, ci_prob
            As for `summary`. Deterministics may be named too.

        Returns
        -------
        DataFrame
            ``before``, ``after``, their ``difference`` with its ``lower`` and ``upper``, and each
            row's ``share`` of the evidence.
        """
        return tables.what_changed(self._view, change, var_names, ci_prob)

    def report(
        self, change: int | ChangePoint = -1, transform: Transforms = None
    ) -> dict[str, Any]:
        """One of `change_points`, or its number, as plain values that ``json.dumps`` takes.

        Labels are text. ``parameters`` holds the rows of `what_changed`, and ``impact`` the totals
        of each observed variable, from the incident's start until it is over or the next begins.

        Parameters
        ----------
        change
            The change or its number, by default the latest.
        transform
            As for `impact`.

        Returns
        -------
        dict
            Its dates, evidence, cause and size.
        """
        return reports.report(self._view, change, transform)

    def misfit(self) -> pd.DataFrame:
        """How the data depart from the model, what that costs in delay, and what to try.

        Each ``factor`` is near 1 if the model fits. ``spread`` is on the variance of one period's
        evidence, and ``persistence`` on that of a run of 16 periods, beyond
        it. ``heavy tails`` raise the threshold further. ``delay`` is all of them together: a small
        shift needs that many times as many periods. Under the filter, each element that moves has a
        row with the standard deviation of one period's step in unconstrained space, and
        ``departures`` has that of those that pass. The table's heading and ``attrs`` say whether
        the filter is in use, since when, and on what evidence.

        Returns
        -------
        DataFrame
            Each kind of misfit, with its ``factor`` and what to ``try``.
        """
        return misfit.table(self._view)

    def start_probabilities(self, change: ChangePoint | None = None) -> pd.Series:
        """The probability of each candidate start, as it stood when the change was reported.

        Parameters
        ----------
        change
            One of `change_points`, by default the latest.

        Returns
        -------
        Series
            By the label of each start.
        """
        return tables.start_probabilities(self._view, change)

    def to_inference_data(self, period: Hashable = None, regime: int | None = None) -> Any:
        """The whole run; or one period, or one regime, as an ordinary fit.

        Parameters
        ----------
        period
            That period's label.
        regime
            That regime's number, from 0, or -1 for the present one. All its rows come together,
            for ``az.loo`` and predictive checks. Under the filter they are fitted afresh, with the
            model as written.

        Returns
        -------
        InferenceData or DataTree
            The type that ``pm.sample`` returns.
        """
        if regime is not None:
            if period is not None:
                raise ValueError("Pass either period or regime, not both.")
            return ordinary_fits.one_regime(self._view, regime)
        if period is None:
            return inference_data.whole_run(self._view)
        return ordinary_fits.one_period(self._view, period)

    def to_html(self, path: str | os.PathLike, transform: Transforms = None) -> None:
        """Write one page, with no script or outside link: what changed, when and by how much.

        Parameters
        ----------
        path
            The file to write.
        transform
            As for `impact`.
        """
        path = writable(path)
        write_page(self._view, self.withdrawn, detectable.in_words(self._run), path, transform)

    def save(self, path: str | os.PathLike) -> None:
        """Write a checkpoint. An older file at `path` stays whole until the new one is.

        Parameters
        ----------
        path
            The file to write.
        """
        files.save(self._run, path)

    @classmethod
    def load(
        cls,
        path: str | os.PathLike,
        model: Any,
        *,
        transfer: Callable[..., Any] | None = None,
        sampler: Callable[..., Any] | None = None,
        segments: str | Sequence[str] | None = None,
    ) -> "SequentialKLMonitor":
        """Resume from a checkpoint. A file holds no code, so pass your own functions again.

        Parameters
        ----------
        path
            A file that `save` wrote, in this release or an earlier one.
        model
            The model that the monitor was built with.
        transfer, sampler
            Your own functions, if it had any.
        segments
            The columns to keep and show from now on, in place of those that were saved.

        Returns
        -------
        SequentialKLMonitor
            The monitor as it was saved.
        """
        run = files.load(path, model, transfer, sampler)
        if segments is not None:
            run.options = replace(run.options, segments=segments)
        return cls._of(run)

    def __getstate__(self) -> tuple:
        return pickles.state_of(self._run)

    def __setstate__(self, state: tuple) -> None:
        self._run = pickles.run_from(*state)

    def __copy__(self) -> "SequentialKLMonitor":
        return self._of(self._run.copy())

    def __deepcopy__(self, _: dict) -> "SequentialKLMonitor":
        return self._of(self._run.copy())

    def __repr__(self) -> str:
        return display.as_text(self._run.options, self._run.history, self.change_points)

    def _repr_html_(self) -> str:
        run = self._run
        view = run.view() if run.state else None
        return display.as_html(run.options, run.history, view, detectable.in_words(run))
