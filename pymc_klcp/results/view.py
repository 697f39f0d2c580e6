"""Read access to a run. Nothing here changes a later step."""

import bisect
import functools
import math
from collections.abc import Hashable, MutableSequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import xarray as xr

from ..data.calendar import RECENT
from ..data.clock import calendar_up_to, numbers_up_to
from ..data.labels import text_of
from ..data.period import Period
from ..errors import ModelError
from ..evaluation.threads import single_blas
from ..method.changes import Change
from ..method.constants import YOUNG
from ..method.mixture import Mixture, mixture
from ..method.state import State
from ..options import Options
from ..posteriors.labelled import as_dataset, names_of
from ..posteriors.protocols import Draws, Layout, Posterior, Source, chains_of
from ..posteriors.randomness import Purpose, generator
from ..records import ChangePoint
from ..transfer.maps import Reset
from .digest import digest
from .history import Digest, History, Record


class Span(NamedTuple):
    """A regime's first and last positions, and its last posterior."""

    first: int
    last: int
    posterior: Posterior


@dataclass(frozen=True)
class View:
    source: Source
    options: Options
    history: History
    state: State

    @functools.cached_property
    def layout(self) -> Layout:
        return replace(self.source.layout, segments=(*self.source.names, *self.options.segments))

    @property
    def records(self) -> MutableSequence[Record]:
        return self.history.records

    @property
    def baseline_length(self) -> int:
        return self.state.baseline.length if self.state.baseline else 0

    @functools.cached_property
    def noun(self) -> str:
        """What a reader would call one period."""
        recent = [record.period for record in self.records[-RECENT:]]
        if len({period.date for period in recent} - {None}) == len(recent) > 1:
            calendar = calendar_up_to(recent[-1])
            return calendar.noun if calendar else "period"
        labels = [period.label for period in recent if period.label != period.position]
        are_years = all(type(label) is int and 1500 < label < 2200 for label in labels)
        steps = numbers_up_to(recent[-1]) if labels and are_years else None
        return "year" if steps and steps.unit == 1 else "period"

    def rng(self, position: int, purpose: Purpose = Purpose.DRAWS) -> np.random.Generator:
        return generator(self.options.seed, max(position, 0), purpose)

    def draws(self, posterior: Posterior, position: int, period: Period | None = None) -> Draws:
        return posterior.draws(self.rng(position), period)

    def dataset(
        self, posterior: Posterior, position: int, period: Period | None = None
    ) -> xr.Dataset:
        return as_dataset(
            self.draws(posterior, position, period), self.layout, chains_of(posterior)
        )

    def current_posterior(self) -> xr.Dataset:
        last = self.history.last_period()
        return self.dataset(self.state.regime.posterior, len(self.records) - 1, last)

    def mixture(
        self, posterior: Posterior, period: Period, count: int, rng: np.random.Generator
    ) -> Mixture:
        """The one-step prediction, as it could be made from the `posterior` before the period."""
        changes, since = self.state.changes, []
        number = bisect.bisect_left(changes, period.position, key=lambda change: change.detected)
        change = changes[number - 1] if number else None
        is_alike = change and change.before.is_as_written == posterior.is_as_written
        if change and is_alike and period.position - change.start <= 2 * YOUNG:
            records = self.records[change.start : period.position]
            while records and records[-1].is_held:
                records.pop()
            since = [r.period for r in records if r.period.size]
            since = [each for each in since if each.position not in self.state.outliers]
        with single_blas:
            return mixture(posterior, change, since, period, count, rng)

    def unable_to_simulate(self) -> ModelError:
        return ModelError(
            f"{self.layout.observed[-1]!r} cannot be simulated, so there is no prediction. "
            "Write it as a distribution, or give its pm.CustomDist dist= or random=."
        )

    def spans(self) -> list[Span]:
        changes = self.state.changes
        firsts = [0, *[change.start for change in changes], len(self.records)]
        posteriors = [*[change.before for change in changes], self.state.regime.posterior]
        return [Span(firsts[at], firsts[at + 1] - 1, end) for at, end in enumerate(posteriors)]

    def sides_of(self, number: int) -> list[Span]:
        """The regimes around a change. With drift, only as much of them as that change decides."""
        (old, new), change = self.spans()[number : number + 2], self.state.changes[number]
        if change.reference and old.posterior.memory < math.inf:  # drift may have added up to it
            old = old._replace(posterior=change.reference.posterior)
        last, handover = _settled(change), self.state.handover
        if handover and self.state.is_outdated(change):
            last = min(last, max(handover.position - 2, change.detected))
        if new.last > last:
            new = Span(new.first, int(last), self.records[int(last)].after or change.after)
        return [old, new]

    def first_prior(self, rng: np.random.Generator) -> Posterior:
        return self.spans()[0].posterior.transfer(Reset("original"), lambda: rng)

    def priors(self) -> tuple[dict[str, str], ...]:
        described = [self.spans()[0].posterior.describe_prior()]
        for change in self.state.changes:
            words, reset = change.prior.describe_prior(), change.path[-1].reset
            if reset.returns_to is not None:
                first = text_of(self.state.label_of_regime(reset.returns_to))
                words = dict.fromkeys(words, f"resumed: the posterior of the regime from {first}")
            for name in dict.fromkeys(jump.variable for jump in reset.jumps):
                own = tuple(jump for jump in reset.jumps if jump.variable == name)
                whole = (name,) * (reset.kind == "jump" and name in (reset.forget or ()))
                names = names_of(Reset("jump", forget=whole, jumps=own), change.before, self.layout)
                words[name] += f" [forgets {', '.join(names)}]"
            is_fallback = reset.kind in ("original", "widened", "unchanged") and reset.log_weight
            note = f" [fallback: {reset.kind}]" if is_fallback else ""
            described.append({name: text + note for name, text in words.items()})
        return tuple(described)

    def change_number(self, point: ChangePoint | int | None) -> int:
        points = [change.point for change in self.state.changes]
        if not points:
            raise ValueError("No change has been detected so far.")
        if isinstance(point, int | np.integer):
            if not -len(points) <= point < len(points):
                raise ValueError(
                    f"There is no change {point}: the monitor has {len(points)}, from 0."
                )
            return int(point) % len(points)
        if point is not None and point not in points:
            raise ValueError(f"change must be one of the monitor's change_points, not {point!r}.")
        return len(points) - 1 if point is None else points.index(point)

    def position_of(self, label: Hashable) -> int:
        if (position := self.history.position_of(label)) is not None:
            return position
        for record in self.records if isinstance(label, str | np.datetime64) else ():
            own = record.period.label
            if own == label or str(own).removesuffix(" 00:00:00") == str(label):
                return record.period.position
        labels = [record.period.label for record in self.records]
        span = (
            f"They run from {labels[0]!r} to {labels[-1]!r}." if labels else "There are none yet."
        )
        raise ValueError(f"No period is labelled {label!r}. {span}")

    @functools.cached_property
    def _around_changes(self) -> set[float]:
        return {at for change in self.state.changes for at in _around(change)}

    def has_draws(self, position: int) -> bool:
        after, kept = self.records[position].after, self.history.kept
        is_recent = kept is None or position >= len(self.records) - max(kept, 1)
        return bool(after and after.is_proper and (is_recent or position in self._around_changes))

    def digest_of(self, record: Record) -> Digest:
        if record.digest is None:
            rng = self.rng(record.period.position, Purpose.DIGEST)
            with single_blas:
                record.digest = digest(record, self.layout, self.options.draws, self.mixture, rng)
        return record.digest

    def digest_expiring(self, newest: Record) -> list[Record]:
        """The records whose draws can go once `newest` is added, with their digests made."""
        if self.history.kept is None:
            return []
        # A change can be dated this far back, and the draws around it must still be there.
        margin = self.options.lookback + self.options.confirm + 1
        position = newest.period.position - max(self.history.kept, margin)
        if position < 0 or any(
            position in _around(c) for c in self.state.changes[-margin - (self.history.kept or 0) :]
        ):
            return []
        self.digest_of(self.records[position])
        return [self.records[position]]


def _settled(change: Change) -> float:
    """The position after which the posterior shows more of drift than of this change."""
    return change.detected + change.after.memory / 4


def _around(change: Change) -> tuple[float, ...]:
    return change.start - 1, change.start, change.detected, _settled(change)
