"""The filter, run over the periods so far beside the model as written."""

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..data.clock import clock_after
from ..data.period import Period, PeriodLog
from ..drift.posterior import DriftingPosterior, check_can_drift
from ..method.hypotheses import index_of
from ..method.known_changes import with_known_change
from ..method.loop import advance
from ..method.regime import Regime
from ..method.state import Method, State, Trial
from ..posteriors.protocols import Posterior
from ..posteriors.randomness import Purpose, lazy_generator
from ..results.history import Record
from ..results.view import View

_WATCHED, _LONGEST_BASELINE = 512, 5000  # the periods that the filter starts from
_SCORED = 256  # the periods of a baseline, since the model as written must be fitted anew to each
_MOST_AT_ONCE = 4.0  # nats, so that no one step or spike decides
_BEYOND_DOUBT = 100.0  # nats


def timed(period: Period, previous: Period | None) -> Period:
    """The model as written may have had no use for a clock."""
    clock = clock_after(previous, period.label if period.when is None else period.when)
    return replace(period, clock=clock, earlier=previous)


def is_evidence(view: View, position: int) -> bool:
    """A density at a tie is none. A step that was excused counts once, as if it had been mended."""
    own, earlier = view.records[position], view.records[max(position - 1, 0)]
    constants = own.period.constants
    is_tied = constants and (constants == earlier.period.constants or own.period.size > 1)
    return not (is_tied or (_is_excused(view, own) and _is_excused(view, earlier)))


def _is_excused(view: View, record: Record) -> bool:
    return record.verdict.is_excused or view.state.is_overruled_at(record.period.position)


class Challenger:
    """A monitor of its own, with the filter from the start. Its alarms are told to nobody.

    It raises ValueError if no filter can follow the model.
    """

    def __init__(self, view: View, method: Method) -> None:
        self._view, self._method = view, method
        self._rng = lazy_generator(view.options.seed, len(view.records), Purpose.TRIAL)
        check_can_drift(view.source.engine)
        self._still = view.source.prior(self._rng)
        self._prior = DriftingPosterior.of(self._still, view.options)
        self._records, outliers = self._timed_records(), set(view.state.outliers)
        periods = [record.period for record in self._records]
        self._periods = [each for each in periods if each.size and each.position not in outliers]
        self._in_baseline = index_of(view.baseline_length, self._periods)
        self._scores: dict[int, float] = {}
        self._before_changes: list[Posterior] = []
        self._states: deque[State] = deque(maxlen=int(self._prior.memory) + 1)
        self._follow()

    def _timed_records(self) -> list[Record]:
        view, records = self._view, list[Record]()
        first = max(len(view.records) - _WATCHED - min(view.baseline_length, _LONGEST_BASELINE), 0)
        previous = view.history.previous(first)
        for record in view.records[first:]:
            if not (view.source.keeps_time or view.source.has_paths):
                record = replace(record, period=(previous := timed(record.period, previous)))
            records.append(record)
        return records

    def _follow(self) -> None:
        view, periods, rng = self._view, self._periods, self._rng
        count = self._in_baseline
        first, baseline = periods[: max(count, len(periods) // 4)], view.state.baseline
        is_fitted = baseline and len(first) == count and self._records[0].period.position == 0
        if baseline and is_fitted and not view.source.has_paths:
            still = baseline.posterior
        else:
            still = self._still.absorb(first, rng).settle(rng)
        posterior, scores = self._prior.from_fit(still, first, rng)
        self._scores = dict(zip([period.position for period in first], scores, strict=False))
        state = State(Regime(self._prior, view.options.lookback).extended(first, [posterior]))
        self._states.append(state)
        method = self._method._replace(confirm=0, rope=None)
        starts = {change.start for change in view.state.changes}
        for period in periods[len(first) :]:
            if (before := state.regime.posterior).is_proper:
                self._scores[period.position] = before.log_score(period)
            if period.position in starts:
                self._before_changes.append(before.summary)
            state = advance(method, state, period, rng)[0]
            self._states.append(state)

    def _as_written(self) -> Iterator[tuple[int, float]]:
        """Each period's position and log score. In the first quarter the priors would decide."""
        view, periods, rng = self._view, self._periods, self._rng
        count = self._in_baseline
        first = max(len(periods) // 4, count - _SCORED)
        # Only `fit` pays for that. Whatever prompts a later trial lies in the watched periods.
        if first < count and not view.state.watched(len(view.records)):
            posterior = self._still
            if view.source.has_paths:
                posterior = DriftingPosterior.of(posterior, replace(view.options, drift=None))
            posterior = posterior.absorb(periods[:first], rng)
            for period in periods[first:count]:
                if posterior.is_proper:
                    yield period.position, posterior.log_score(period)
                posterior = posterior.absorb([period], rng)
        for period in periods[max(first, count) :]:
            record = view.records[period.position]
            if record.before and record.before.is_proper:
                yield period.position, record.before.log_score(period)
            elif record.digest:
                yield period.position, record.digest.log_score

    def lead(self) -> float:
        """In nats, by one-step predictions, since it was last behind: Page's sum."""
        lead = 0.0
        for position, score in self._as_written():
            if not is_evidence(self._view, position):
                continue
            gain = np.nan_to_num(self._scores.get(position, math.nan) - score)
            lead = max(lead + float(np.clip(gain, -_MOST_AT_ONCE, _MOST_AT_ONCE)), 0.0)
            if lead >= _BEYOND_DOUBT:
                return _BEYOND_DOUBT
        return lead

    def taking_over(self, trial: Trial) -> tuple[State, list[Record]]:
        """What was reported stays. A recent change that only the filter saw is reported now."""
        view, records, rng = self._view, self._records, self._rng
        old, own, last = view.state, self._states[-1], self._periods[-1]
        reported = old.changes[-1].detected if old.changes else -1
        change = own.changes[-1] if own.changes else None
        if change and change.start > reported and change.returns_to is None:
            since = self._periods[index_of(change.start, self._periods) :]
            is_watched = change.start >= view.baseline_length and last is records[-1].period
            is_waived = self._method.rope or any(old.is_overruled_at(p.position) for p in since)
            if is_watched and not is_waived and len(since) < len(self._states):
                before = self._states[-1 - len(since)].regime
                state = self._with_regime(trial._replace(position=change.start), before, len(since))
                point = replace(change.point, detected_at=last.label)
                known = replace(change, point=point, detected=last.position)
                state = with_known_change(self._method, state, known, since, rng)
                verdict = records[-1].verdict._replace(p_value=point.p_value, alarm=True)
                after = state.regime.posterior.summary
                records[-1] = replace(records[-1], verdict=verdict, change_point=point, after=after)
                return state, records
        state = self._with_regime(trial, own.regime, 0)
        records[-1] = replace(records[-1], after=own.regime.posterior.summary, digest=None)
        if old.reference and not old.watched(len(view.records)):
            state = replace(state, reference=old.reference._replace(posterior=own.regime.posterior))
        return state, records

    def _with_regime(self, trial: Trial, own: Regime, back: int) -> State:
        """The run's state without so many of its last periods, and with the filter's posteriors."""
        old, timed_ones = self._view.state, {period.position: period for period in self._periods}
        periods = [timed_ones.get(each.position, each) for each in old.regime.periods.all()]
        periods = periods[: len(periods) - back]
        # No window may find again what has been reported.
        reported = old.changes[-1].detected if old.changes else 0
        longest = max(sum(period.position >= reported for period in periods), 1)
        regime = replace(
            old.regime,
            prior=own.prior,
            periods=PeriodLog().plus(periods),
            filtered=own.filtered[-longest:],
            age=old.regime.age - back,
            sketches=(),
        )
        trial = trial._replace(
            posterior=own.posterior, before_changes=tuple(self._before_changes), learned=old.learned
        )
        return replace(old, regime=regime, learned=None, trial=trial)
