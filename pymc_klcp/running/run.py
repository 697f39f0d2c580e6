"""A run in progress: it reads periods, has them tested, and commits whole steps only."""

import functools
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import xarray as xr

from ..data.labels import check_new
from ..data.period import Period, position_after
from ..detection.assessment import ChangeTest, Verdict
from ..detection.learned import Experience, LearnedNull
from ..errors import DataError, ModelError, named, naming
from ..method.cascades import periods_until_review
from ..method.changes import Change, Restarter
from ..method.loop import advance
from ..method.regime import Regime
from ..method.rope import Rope
from ..method.state import Baseline, Method, State
from ..models import open_source
from ..options import Options
from ..posteriors.protocols import Source
from ..posteriors.randomness import Purpose, lazy_generator
from ..results.history import History, Record
from ..results.view import View
from ..transfer.maps import groups_of
from .cautions import give_warnings

_LARGEST_BLOCK = 4096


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
        if self.source.engine is not None:
            self.state = self.first_state()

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

    def first_state(self) -> State:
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
        null = options.null
        is_learned = null == "learned" or (null == "auto" and not self.source.has_replicates)
        return State(Regime(prior, options.lookback), learned=learned if is_learned else None)

    @functools.cached_property
    def _method(self) -> Method:
        restarter = Restarter(self.options.transfer, self.source.layout, self.options.alpha)
        rope = Rope(self.options.rope, self.test, restarter) if self.options.rope else None
        return Method(self.test, restarter, self.options.confirm, rope)

    def feed(self, items: Iterator[tuple[Hashable, Any]], read_ahead: bool) -> Iterator[int]:
        """Monitor each (label, data), and yield the number done from time to time."""
        before = len(self.history.records)
        size = _LARGEST_BLOCK if read_ahead and self.source.has_exact_null else 1
        while True:
            periods: list[Period] = []
            try:
                self.read(items, size, periods)
            except Exception:
                self.take(periods)  # the periods before a bad one stand
                raise
            if not periods:
                return
            self.take(periods)
            yield len(self.history.records) - before

    def read(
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
                raise named(error, label) from None
            into.append(previous)
            fresh.add(label)
            if len(into) == size:
                return

    def take(self, periods: Sequence[Period]) -> None:
        done = 0
        # About one expected run between false alarms: the tests past an alarm are wasted.
        reach = int(min(max(1.5 / (self.options.alpha or 1e-9), 16), _LARGEST_BLOCK))
        while done < len(periods):
            verdict = None
            if self.state and len(periods) > 1:
                count, verdict = self._take_quiet(self.state, periods[done : done + reach])
                done += count
                if count and verdict is None:
                    continue
            self._step(periods[done], verdict)
            done += 1

    def _take_quiet(self, state: State, periods: Sequence[Period]) -> tuple[int, Verdict | None]:
        """With an exact null, take the periods before the first alarm: how many, and that alarm."""
        is_plain = not (state.held or state.learned or self.options.rope)
        periods = periods[: int(min(len(periods), periods_until_review(self._method, state) - 1))]
        tested = state.regime.test_ahead(self.test, periods) if is_plain else []
        alarm = tested.pop()[0] if tested and tested[-1][0].alarm else None
        if tested:
            verdicts, after = zip(*tested, strict=True)
            records = list(map(Record, periods, verdicts, (state.regime.posterior, *after), after))
            regime = state.regime.extended(periods[: len(after)], after)
            self.commit(replace(state, regime=regime), records)
        return len(tested), alarm

    def _step(self, period: Period, verdict: Verdict | None) -> None:
        if not period.size:
            posterior = self.state.regime.posterior if self.state else None
            self.commit(self.state, [Record(period, Verdict(), posterior, posterior)])
            return
        rng = lazy_generator(self.options.seed, period.position, Purpose.STEP)
        with naming(period.label):
            old = self.state or self.first_state()
            new, verdict = advance(self._method, old, period, rng, verdict)
        verdict = verdict._replace(lessons=(), sketch=None)
        point = new.changes[-1].point if len(new.changes) > len(old.changes) else None
        record = Record(period, verdict, old.regime.posterior, new.regime.posterior, point)
        self.commit(new, [record])

    def commit(self, state: State | None, records: list[Record]) -> None:
        previous, count = (self.state, self.warned), len(self.history.records)
        warned, expiring = self.warned, []
        if state and state.first_label is None:
            state = replace(state, first_label=(self.history.records or records)[0].period.label)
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
                "There are no results yet: the model takes its shape from the first data. Call "
                "fit, update or run first."
            )
        return View(self.source.layout, self.options, self.history, self.state)

    def predict(self, data: Any) -> xr.Dataset:
        view = self.view()
        with naming("to be predicted"):
            period = self.source.read_covariates(data, self.history.last_period())
        return view.prediction(period)
