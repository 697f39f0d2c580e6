"""A run in progress: it reads periods, has them tested, and commits whole steps only."""

import contextlib
import functools
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import xarray as xr

from .baseline import Baseline, lessons_of
from .cautions import give_warnings
from .changes import Change, Restarter
from .detection.change_test import ChangeTest, Verdict
from .detection.hindsight import find_change
from .detection.learned import Experience, LearnedNull
from .errors import DataError, ForeignDraws, ModelError, warn
from .options import Options
from .periods.labels import check_new
from .periods.period import Period, position_after
from .periods.splitting import split, split_by_labels
from .posterior import LazyGenerator, Posterior, Source
from .progress import progress_bar
from .randomness import Purpose, lazy_generator
from .regime import Regime
from .results.display import text_of
from .results.history import History, Record
from .results.view import View
from .rope import Reference, Rope
from .sources import open_source
from .state import Method, State
from .transfer.maps import groups_of

_LARGEST_BLOCK = 4096

Advance = Callable[[Method, State, Period, LazyGenerator, Verdict | None], tuple[State, Verdict]]


@contextlib.contextmanager
def _naming(period: Any) -> Iterator[None]:
    try:
        yield
    except (DataError, ModelError) as error:
        raise _named(error, period) from None


def _named(error: Exception, period: Any) -> Exception:
    kind = DataError if isinstance(error, DataError) else ModelError
    return kind(f"period {period}: {error}")


class Run:
    def __init__(self, source: Source, options: Options) -> None:
        self.source, self.options = source, options
        self.history = History(options.history)
        self.state: State | None = None
        """None until the model is known: a function gives it only with the first data."""
        self.warned: frozenset[str] = frozenset()
        self.test = ChangeTest(
            options.alpha, options.lookback, options.tail, options.ties, options.null_draws
        )
        if self.source.is_ready:
            self.state = self._first_state()

    @classmethod
    def open(cls, model: Any, options: Options) -> "Run":
        return cls(open_source(model, options), options)

    def afresh(self, options: Options) -> "Run":
        """An empty run of the same compiled model, for periods that are already read."""
        return Run(self.source.with_options(options), options)

    @property
    def changes(self) -> tuple[Change, ...]:
        return self.state.changes if self.state else ()

    @property
    def baseline(self) -> Baseline | None:
        return self.state.baseline if self.state else None

    def branch(self, options: Options) -> "Run":
        """A copy that goes on under another alpha or seed."""
        run = self.afresh(options)
        run.history.extend(self.history.records)
        run.state = self.state if self.baseline else run.state
        return run

    def _first_state(self) -> State:
        options = self.options
        prior = self.source.prior(lazy_generator(options.seed, 0, Purpose.PRIOR))
        groups_of(options.transfer, self.source.layout.parameters)  # refuses unknown names early
        layout = self.source.layout
        for name in options.rope or ():
            if name not in (known := [*layout.parameters, *layout.derived]):
                raise ModelError(
                    f"The rope names {name!r}, which is neither a free variable nor a "
                    f"deterministic that is the same for all rows. Choose from {known}."
                )
        if options.null_draws:
            fewest = self.test.fewest_null_draws(prior.dimension, prior.blur)
            if options.null_draws < fewest:
                raise ValueError(
                    f"With null_draws={options.null_draws} no p-value could reach alpha="
                    f"{options.alpha:g}. Use at least {fewest}, or None."
                )
        learned = LearnedNull(Experience.of([], options.lookback))
        return State(
            Regime(prior, options.lookback), learned=learned if options.null == "learned" else None
        )

    def read_baseline(self, data: Any, by: Any) -> list[Period]:
        if self.history.records:
            done = "has a baseline" if self.baseline else "has been updated"
            raise ValueError(
                f"fit comes once, before any update, and this monitor already {done}. Pass new "
                "periods to run, or build a new monitor for a new baseline."
            )
        if data is not None:
            items, total = split(data, by)
        else:
            items, total = split_by_labels(*self.source.own_data(), by)
        periods: list[Period] = []
        is_long = self.options.progressbar and (total is None or total > 100)
        with progress_bar("periods read", total, is_long) as report:

            def counted() -> Iterator[tuple[Hashable, Any]]:
                for item in items:
                    yield item
                    report(len(periods), None)

            self._read(counted(), None, periods)
        return periods

    def fit(
        self, periods: Sequence[Period], idata: Any = None, posterior: Posterior | None = None
    ) -> None:
        """Commit a baseline, whose `posterior` an earlier run of the same model may know."""
        options, filled = self.options, [period for period in periods if period.size]
        if not filled:
            raise DataError("The baseline holds no observed value. Pass some, or leave fit out.")
        rng = lazy_generator(options.seed, periods[-1].position, Purpose.BASELINE)
        with (
            _naming(f"{periods[0].label} to {periods[-1].label}"),
            progress_bar("per cent of the baseline", 100, options.progressbar) as report,
        ):
            state = self.state or self._first_state()
            prior = state.regime.prior
            posterior = posterior or self._baseline_posterior(prior, filled, idata, rng)
            regime = Regime.of_baseline(prior, options.lookback, filled, posterior)
            report(25, None)
            # A stuck value says nothing of ordinary ones.
            can_teach, lessons = posterior.is_proper and not regime.constants, []
            if can_teach and options.null != "model":
                lessons = lessons_of(
                    posterior,
                    filled,
                    options.lookback,
                    rng(),
                    lambda share: report(25 + int(65 * share), None),
                )
            odd = find_change(posterior.influence(filled, rng())) if can_teach else None
            report(100, None)
        if odd:
            end = "on" if odd.stop == len(filled) else f"to {text_of(filled[odd[-1]].label)}"
            warn(
                f"The baseline seems to hold a change, from period {text_of(filled[odd[0]].label)} "
                f"{end}. It is taken as one regime, which blurs the posterior and delays alarms. "
                "Keep only the periods that are like today's, or put the change in the model."
            )
        learned = LearnedNull(Experience.of(lessons, options.lookback, len(filled)))
        has_reference = options.rope and posterior.is_proper
        state = State(
            regime,
            baseline=Baseline(len(periods), posterior),
            learned=None if options.null == "model" else learned,
            reference=Reference(posterior, len(filled), True) if has_reference else None,
        )
        records = [Record(period, Verdict(), None, None) for period in periods]
        records[-1].after = posterior
        self._commit(state, records)

    def _baseline_posterior(
        self, prior: Posterior, periods: Sequence[Period], idata: Any, rng: LazyGenerator
    ) -> Posterior:
        if idata is not None:
            try:
                return prior.adopt(self.source.in_own_terms(idata), periods, rng)
            except ForeignDraws as reason:
                warn(
                    f"The draws in idata are not this model's posterior for the baseline: "
                    f"{reason}. They were set aside, and the baseline was fitted afresh. Check "
                    "that idata comes from the same model, priors and rows."
                )
        return prior.absorb(periods, rng).settle(rng)

    @functools.cached_property
    def _method(self) -> Method:
        restarter = Restarter(self.options.transfer, self.source.layout.parameters)
        rope = Rope(self.options.rope) if self.options.rope else None
        return Method(self.test, restarter, self.options.confirm, rope)

    def feed(
        self, advance: Advance, items: Iterator[tuple[Hashable, Any]], read_ahead: bool
    ) -> Iterator[int]:
        """Monitor each (label, data), and yield the number done from time to time."""
        before = len(self.history.records)
        size = _LARGEST_BLOCK if read_ahead and self.source.has_exact_null else 1
        while True:
            periods: list[Period] = []
            try:
                self._read(items, size, periods)
            except Exception:
                self.take(advance, periods)  # the periods before a bad one stand
                raise
            if not periods:
                return
            self.take(advance, periods)
            yield len(self.history.records) - before

    def _read(
        self, items: Iterator[tuple[Hashable, Any]], size: int | None, into: list[Period]
    ) -> None:
        previous, read = self.history.last_period(), self.source.read
        known = self.history.positions
        fresh: set[Hashable] = set()
        for label, raw in items:
            label = position_after(previous) if label is None else label
            try:
                check_new(label, previous and previous.label, known, fresh)
                previous = read(raw, label, previous)
            except (DataError, ModelError) as error:
                raise _named(error, label) from None
            into.append(previous)
            fresh.add(label)
            if len(into) == size:
                return

    def read_all(self, items: Iterator[tuple[Hashable, Any]]) -> list[Period]:
        periods: list[Period] = []
        self._read(items, None, periods)
        return periods

    def take(self, advance: Advance, periods: Sequence[Period]) -> None:
        done = 0
        # About one expected run between false alarms: the tests past an alarm are wasted.
        reach = int(min(max(1.5 / (self.options.alpha or 1e-9), 16), _LARGEST_BLOCK))
        while done < len(periods):
            verdict = None
            if self.state and len(periods) > 1:
                count, verdict = self._absorb_quiet(self.state, periods[done : done + reach])
                done += count
                if count and verdict is None:
                    continue
            self._step(advance, periods[done], verdict)
            done += 1

    def _absorb_quiet(self, state: State, periods: Sequence[Period]) -> tuple[int, Verdict | None]:
        """With an exact null, take the periods before the first alarm: how many, and that alarm."""
        is_plain = state.is_settled and not state.learned and not self.options.rope
        tested = state.regime.test_ahead(self.test, periods) if is_plain else []
        alarm = tested.pop()[0] if tested and tested[-1][0].alarm else None
        if tested:
            verdicts, after = zip(*tested, strict=True)
            records = list(map(Record, periods, verdicts, (state.regime.posterior, *after), after))
            regime = state.regime.extended(periods[: len(after)], after)
            self._commit(replace(state, regime=regime), records)
        return len(tested), alarm

    def _step(self, advance: Advance, period: Period, verdict: Verdict | None) -> None:
        if not period.size:
            posterior = self.state.regime.posterior if self.state else None
            self._commit(self.state, [Record(period, Verdict(), posterior, posterior)])
            return
        rng = lazy_generator(self.options.seed, period.position, Purpose.STEP)
        with _naming(period.label):
            old = self.state or self._first_state()
            new, verdict = advance(self._method, old, period, rng, verdict)
            new = new.mindful_of(self._method, old, period, verdict, rng)
        verdict = verdict._replace(lessons=())
        point = new.changes[-1].point if len(new.changes) > len(old.changes) else None
        record = Record(period, verdict, old.regime.posterior, new.regime.posterior, point)
        self._commit(new, [record])

    def _commit(self, state: State | None, records: list[Record]) -> None:
        previous, count = (self.state, self.warned), len(self.history.records)
        warned, expiring = self.warned, []
        if state:
            warned = give_warnings(state, records[-1].period, self.options.alpha, warned)
            if state.regime.prior.holds_draws:
                view = View(self.source.layout, self.options, self.history, state)
                expiring = view.digest_expiring(records[0])
        try:
            self.history.extend(records)
            self.state, self.warned = state, warned
        except BaseException:
            self.history.truncate(count)
            self.state, self.warned = previous
            raise
        for record in expiring:
            record.release()

    def view(self) -> View:
        if self.state is None:
            raise ModelError(
                "There are no results yet: the model comes from a function, which has had no "
                "data. Call update or run first."
            )
        return View(self.source.layout, self.options, self.history, self.state)

    def predict(self, data: Any) -> xr.Dataset:
        view = self.view()
        with _naming("to be predicted"):
            period = self.source.read_covariates(data, self.history.last_period())
        return view.prediction(period)
