"""A run in progress: it reads periods, has them tested, and commits whole steps only."""

import copy
import functools
from collections import deque
from collections.abc import Collection, Hashable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from ..data.clock import Clock, clock_after
from ..data.columns import among, column_names
from ..data.groups import groups_in
from ..data.labels import RISING, check_label, check_number, check_order, key_of, text_of, time_of
from ..data.period import Period, position_after
from ..data.split import Item
from ..detection.assessment import ChangeTest, Verdict
from ..detection.learned import EmpiricalNull, LearnedNull
from ..detection.simulated import fewest_null_draws
from ..drift.posterior import DriftingPosterior
from ..errors import DataError, ModelError, named, naming, warn
from ..evaluation.threads import single_blas
from ..method.changes import Change
from ..method.decisions import Decision, is_review_due, is_young, review_lengths
from ..method.loop import advance
from ..method.priors import Priors
from ..method.regime import Regime
from ..method.rope import Rope
from ..method.state import Baseline, Method, State
from ..models import as_given, open_source
from ..options import Options
from ..posteriors.protocols import Posterior, Source
from ..posteriors.randomness import Purpose, lazy_generator
from ..records import ChangePoint
from ..results.history import History, Record
from ..results.view import View
from ..transfer.maps import groups_of
from . import account
from .earlier_state import last_decided, rewound
from .trial import timed
from .warnings import give_warnings

_LARGEST_BLOCK = 4096


class Bookmark(NamedTuple):
    """A table whose first so many periods have this digest holds nothing new in them."""

    periods: int
    digest: str | None
    offset: int
    """The position of the table's first row, where rows have no labels."""


class Amendment(NamedTuple):
    """A reported change that corrected data have withdrawn, or now show at another period."""

    was: ChangePoint
    now: ChangePoint | None
    start_time: Any
    detected_time: Any


def entry_of(point: ChangePoint) -> str:
    """What tells one report from another."""
    return f"{text_of(point.start)} {text_of(point.detected_at)}"


class Notes(NamedTuple):
    """What a run keeps for the next table."""

    reading: int | None = None
    """The order of day and month in text."""
    bookmark: Bookmark | None = None
    undo: tuple[int, State | None] | None = None
    """A recent position and the state before it, in case the periods since are corrected."""
    stream: tuple[Hashable, ...] = ()
    """Its name, in a fleet."""
    reach: int = 1
    """How many of the last periods a correction is expected to touch."""
    amendments: tuple[Amendment, ...] = ()


class Run:
    def __init__(self, source: Source, options: Options, model: Any) -> None:
        self.source, self.options, self.model = source, options, model
        self.notes = Notes()
        self.history = History(options.history)
        self.state: State | None = None
        """None until the model is known: a function gives it only with the first data."""
        self.warned: frozenset[str] = frozenset()
        self.stated: tuple[State, str] | None = None
        """What could be seen from a recent state, in words."""
        self.test = ChangeTest(
            options.alpha, options.lookback, options.tail, options.ties, options.null_draws
        )
        if self.source.engine is not None:
            self.state = self.first_state()

    @classmethod
    def open(cls, model: Any, options: Options) -> "Run":
        return cls(open_source(model, options), options, as_given(model))

    def afresh(self, options: Options) -> "Run":
        """An empty run of the same compiled model, for periods that are already read."""
        return Run(self.source.with_options(options), options, self.model)

    @property
    def changes(self) -> tuple[Change, ...]:
        return self.state.changes if self.state else ()

    @property
    def withdrawn(self) -> list[Amendment]:
        """The last report of each change that was withdrawn and has not come back."""
        starts = {change.point.start for change in self.changes}
        gone = [e for e in self.notes.amendments if e.now is None and e.was.start not in starts]
        return list({each.was.start: each for each in gone}.values())

    @property
    def drifts(self) -> bool:
        """Whether filters are in use."""
        return self._starts_with_filters or bool(self.state and self.state.handover)

    @property
    def _starts_with_filters(self) -> bool:
        return self.options.drift not in (None, "auto") or self.source.has_paths

    @property
    def is_undecided(self) -> bool:
        """Whether the filter may yet take over from the model as written."""
        is_open = self.options.drift == "auto" and self.source.can_drift
        return is_open and self.state is not None and not self.state.handover

    @property
    def baseline(self) -> Baseline | None:
        return self.state.baseline if self.state else None

    def branch(self, options: Options) -> "Run":
        """A copy that goes on under another alpha or seed."""
        run = self.afresh(options)
        run.history.extend(self.history.records)
        run.state = self.state if self.baseline else run.state
        return run

    def copy(self) -> "Run":
        """States and posteriors are values, so only the records need copying."""
        if self.state is None:  # a function's source is yet to take its shape from the data
            run = self.afresh(self.options)
        else:
            run = copy.copy(self)
            run.history = History(self.history.kept)
        run.history.extend(map(copy.copy, self.history.records))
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
        for name in () if isinstance(options.drift, str) else options.drift or ():
            if name not in layout.parameters:
                raise ModelError(
                    f"drift names {name!r}, which is not a free variable. Choose from "
                    f"{list(layout.parameters)}, or leave drift out."
                )
        if self._starts_with_filters:
            first = replace(options, drift=None) if options.drift == "auto" else options
            prior = DriftingPosterior.of(prior, first) if self.source.can_drift else prior
            return State(Regime(prior, options.lookback))
        if options.null_draws:
            fewest = fewest_null_draws(self.test, prior.dimension, prior.blur)
            if options.null_draws < fewest:
                raise ValueError(
                    f"With null_draws={options.null_draws} no p-value could reach alpha="
                    f"{options.alpha:g}. Use at least {fewest}, or None."
                )
        learned = LearnedNull(EmpiricalNull.of([], options.lookback))
        null = options.null
        is_learned = null == "learned" or (null == "auto" and not self.source.has_replicates)
        return State(Regime(prior, options.lookback), learned=learned if is_learned else None)

    @functools.cached_property
    def method(self) -> Method:
        priors = Priors(self.options.transfer, self.source.layout, self.options.alpha)
        rope = Rope(self.options.rope, self.test, priors) if self.options.rope else None
        return Method(self.test, priors, self.options.confirm, rope)

    def feed(self, items: Iterator[Item], read_ahead: bool, kept: int = -1) -> Iterator[int]:
        """Monitor each period, and yield the number done from time to time.

        The state before the position `kept` is kept.
        """
        before = len(self.history.records)
        size = (
            _LARGEST_BLOCK if read_ahead and self.source.has_exact_null and not self.drifts else 1
        )
        while True:
            periods: list[Period] = []
            try:
                self.read(items, size, periods)
            except Exception:
                self.take(periods)  # the periods before a bad one stand
                raise
            if not periods:
                return
            self.take_keeping(periods, kept)
            yield len(self.history.records) - before

    def read(
        self, items: Iterator[Item], size: int | None, into: list[Period], has_gaps: bool = True
    ) -> None:
        previous, known = self.history.last_period(), self.history
        fresh: set[Hashable] = set()
        last = previous.date if previous else None
        recent = deque([record.period.label for record in self.history.records[-RISING:]], RISING)
        for given, raw, when in items:
            label = position_after(previous) if given is None else given
            try:
                check_label(label, known, fresh)
                if given is not None and when is None:
                    check_number(label, recent)
                time = time_of(label, when)
                if time is not None and last is not None:
                    check_order(label, time, last)
                previous, last = self.period_of((label, raw, when), previous, has_gaps), time
            except (DataError, ModelError) as error:
                raise named(error, label) from None
            into.append(previous)
            recent.append(label)
            fresh.add(key_of(label))
            if len(into) == size:
                return

    def aside(self) -> "Run":
        """For reading an old period again: a function's source starts afresh at its first."""
        run = copy.copy(self)
        run.source = copy.copy(self.source)
        return run

    @property
    def keeps_time(self) -> bool:
        return self.drifts or self.source.keeps_time

    def clock_of(self, item: Item, previous: Period | None) -> Clock | None:
        label, _, when = item
        return clock_after(previous, label if when is None else when) if self.keeps_time else None

    def period_of(self, item: Item, previous: Period | None, has_gaps: bool = True) -> Period:
        """The data may be a period that was read before, and now follows another.

        Unless it `has_gaps`, its rows follow on those before it, whatever dates are absent.
        """
        (label, raw, when), clock = item, self.clock_of(item, previous)
        if clock and not has_gaps:
            clock = clock._replace(absent=0)
        if type(raw) is not Period:
            period = self.source.read(raw, label, previous, clock)
        elif raw.raw is not None:
            period = replace(self.source.read(raw.raw, label, previous, clock), groups=raw.groups)
        else:
            moved = replace(raw, position=position_after(previous), clock=clock)
            period = self.source.reread(moved, previous, False)
        period.label, period.when, period.earlier = label, when, previous
        # A function shows only with its first data whether it keeps time.
        period.clock = clock or self.clock_of(item, previous)
        if type(raw) not in (float, Period):
            self.note_groups(period, raw, previous)
        return period

    def note_groups(self, period: Period, raw: Any, previous: Period | None) -> None:
        if not period.data:
            return
        observed, segments = self.source.layout.observed, self.options.segments
        earlier = previous.groups if previous else None
        period.groups = groups_in(raw, period.data, observed, self.source.names, segments, earlier)
        for name in segments if period.size and "segments" not in self.warned else ():
            if not among(period.groups or (), [name]):
                self.warned |= {"segments"}
                warn(
                    f"period {text_of(period.label)}: segments names {name!r}, which labels none "
                    f"of its rows. Its columns are {column_names(raw)[:12]}."
                )

    def take(self, periods: Sequence[Period]) -> None:
        done = 0
        # Tests past an alarm, or past a young regime's new prior, are wasted.
        furthest = int(min(max(0.7 / (self.options.alpha or 1e-9), 16), _LARGEST_BLOCK))
        while done < len(periods):
            state = self.state
            position, dismissed = periods[done].position, state.dismissed if state else ()
            if any(position in each.outliers for each in dismissed):
                self._set_aside(Record(periods[done], Verdict(), None, None))
                done += 1
                continue
            is_plain = state and not (state.held or state.learned or state.handover)
            is_plain = is_plain and not self.options.rope
            is_plain = is_plain and all(each.until < position for each in dismissed)
            reach = min(max(state.regime.age, 16), furthest) if state else 0
            if state and self.is_undecided:
                reach = min(reach, account.periods_to_next_look(state, position))
            coming = periods[done : done + reach]
            if state and is_plain and not state.declared and coming:
                tested = state.regime.test_ahead(self.test, coming)
                if count := self._take_tested(coming, tested):
                    done += count
                    self._look()
                    continue
            outliers = self._step(self._following(periods[done]), None).outliers
            done += 1
            if outliers and self.source.looks_at_own_values:
                # The periods since took them for lags.
                vars(self).update(vars(self.replayed(self.view().state, outliers[0], outliers)))
            self._look()

    def _look(self) -> None:
        if self.is_undecided and self.state and account.is_look_due(self.state, self.history):
            self.reconsider()

    def reconsider(self, is_sure: bool = False) -> None:
        """Let the filter take over, if the evidence has become clear."""
        if not self.is_undecided:
            return
        with naming(self.history.records[-1].period.label):
            state, records = account.reconsidered(self.view(), self.method, is_sure)
        if records:
            self.history.truncate(records[0].period.position)
            self.history.extend(records)
        self.state = state

    def take_keeping(self, periods: Sequence[Period], position: int) -> None:
        """As `take`, and keep the state before this position, if it is among theirs."""
        count = position - len(self.history.records)
        if 0 <= count < len(periods):
            self.take(periods[:count])
            self.notes, periods = self.notes._replace(undo=(position, self.state)), periods[count:]
        self.take(periods)

    def finds_change(self, period: Period) -> bool:
        """As `take`, but it ends the run at a change, and so spares that its explanation."""
        state, method = self.view().state, self.method
        if method.confirm or is_young(method, state) or not period.size:
            self.take([period])
            return self.history.records[-1].change_point is not None
        rng = lazy_generator(self.options.seed, period.position, Purpose.STEP)
        with naming(period.label), single_blas:
            state = replace(state, regime=state.regime.noting_rounding(period))
            verdict = method.verdict(state, period, rng)
        return verdict.alarm or self._step(period, verdict).change is not None

    def _following(self, period: Period) -> Period:
        """Periods may be read ahead: before an outlier is known, or the filter has taken over."""
        state, previous = self.state, self.history.last_period()
        if state and state.outliers and self.source.looks_at_own_values:
            return self.source.reread(period, previous, False)
        return self.with_clock(period, previous)

    def with_clock(self, period: Period, previous: Period | None) -> Period:
        has_own = self.source.keeps_time or self._starts_with_filters
        if has_own or not self.drifts or (period.clock and period.earlier is previous):
            return period
        return timed(period, previous)

    def _take_tested(
        self, periods: Sequence[Period], tested: Sequence[tuple[Verdict, Posterior]]
    ) -> int:
        """With an exact null, take periods for as long as their verdicts hold; and say how many."""
        done = 0
        while done < len(tested):
            state = self.state
            assert state is not None
            end, lengths = len(tested) - tested[-1][0].alarm, review_lengths(self.method, state)
            ahead = len(state.regime.periods) + 1 - done
            for at in range(int(min(max(lengths[0] - ahead, done), end)), end):
                if is_review_due(lengths, ahead + at, tested[at][0]):
                    end = at
                    break
            if end > done:
                verdicts, after = zip(*tested[done:end], strict=True)
                before, own = (state.regime.posterior, *after), periods[done:end]
                records = list(map(Record, own, verdicts, before, after))
                self.commit(replace(state, regime=state.regime.extended(own, after)), records)
            if end == len(tested):
                break
            done, decision = end + 1, self._step(periods[end], tested[end][0])
            if decision.change or decision.is_revised:
                return done  # the other verdicts are those of the old prior
        return len(tested)

    def _step(self, period: Period, verdict: Verdict | None) -> Decision:
        if not period.size:
            posterior = self.state.regime.posterior.summary if self.state else None
            self.commit(self.state, [Record(period, Verdict(), posterior, posterior)])
            return Decision(Verdict())
        rng = lazy_generator(self.options.seed, period.position, Purpose.STEP)
        with naming(period.label), single_blas:
            old = self.state or self.first_state()
            new, decision = advance(self.method, old, period, rng, verdict)
        verdict, point = decision.verdict, decision.change.point if decision.change else None
        verdict = verdict._replace(calibration_counts=(), sketch=None)
        record = Record(
            period, verdict, old.regime.posterior.summary, new.regime.posterior.summary, point
        )
        record.is_held = decision.is_held
        self.commit(new, [record])
        return decision

    def state_before(self, position: int, state: State | None = None) -> State:
        """As rebuilt from the records, and from the decisions of this state or the run's own."""
        records, prior = self.history.records, self.first_state().regime.prior
        rng = lazy_generator(self.options.seed, position, Purpose.OVERRULING)
        with naming(records[position].period.label), single_blas:
            return rewound(state or self.view().state, records[:position], prior, rng)

    def replayed(self, state: State, position: int, outliers: Collection[int] = ()) -> "Run":
        """A new run, as if `state` had held its decisions from this position on.

        These `outliers` are set aside, as are those that the user has named.
        """
        records, named = self.history.records, {at for d in state.dismissed for at in d.outliers}
        position, new = last_decided(records, position), self.copy()
        new.history.truncate(position)
        new.state = self.state_before(position, state)
        new.notes = self.notes._replace(undo=None)
        # A baseline is not tested, and neither are the periods that led up to a report.
        settled = [state.baseline.length if state.baseline else 0]
        settled += [change.detected + 1 for change in new.changes[-1:]]
        for record in records[position:]:
            period, at = record.period, record.period.position
            if at in outliers or at in named:
                new._set_aside(record if at in outliers else Record(period, Verdict(), None, None))
                continue
            period = self.source.reread(period, new.history.last_period(), False)
            if at >= max(settled):
                new.take([period])
                continue
            new._step(period, Verdict(p_value=1.0))
            point = new.history.records[-1].change_point
            if record.change_point in [change.point for change in new.changes]:
                point = record.change_point
            new.history.revise(at, verdict=record.verdict, change_point=point)
        return new

    def _set_aside(self, record: Record) -> None:
        """Take an outlier, whose values then count as missing, as the next period."""
        assert self.state is not None
        period, posterior = record.period, self.state.regime.posterior.summary
        record = replace(record, before=posterior, after=posterior, digest=None, is_held=False)
        if self.source.looks_at_own_values:
            record.as_lag = self.source.reread(period, self.history.last_period(), True)
        self.commit(replace(self.state, outliers=(*self.state.outliers, period.position)), [record])

    def commit(self, state: State | None, records: list[Record]) -> None:
        previous, count = (self.state, self.warned), len(self.history.records)
        warned, expiring = self.warned, []
        if state and state.first_label is None:
            state = replace(state, first_label=(self.history.records or records)[0].period.label)
        if state:
            warned = give_warnings(state, records[-1].period, self.source, self.options, warned)
            if state.regime.posterior.is_bulky:
                view = View(self.source, self.options, self.history, state)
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
        return View(self.source, self.options, self.history, self.state)
