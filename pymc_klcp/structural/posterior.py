"""The posterior of `TrendAndSeason`, and the source of its periods."""

import functools
import math
import sys
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy import stats

from ..data.period import Period
from ..detection.assessment import Findings, Question, Verdict
from ..detection.innovations import LONGEST, findings_of
from ..errors import ModelError
from ..families.posterior import FamilySource
from ..families.seasonal import TrendAndSeason
from ..options import Options
from ..posteriors.protocols import Approximation, Course, Draws, LazyGenerator, Posterior
from ..transfer.maps import Jump, Reset
from . import predictions
from .fit import Jumps, Story, fitted, reached, through
from .innovations import RECURS, Evidence
from .rates import DEPARTURES, SEEN, equation
from .state import FilterState, Step
from .terms import holidays_in, terms_of
from .values import Kind, since, value_of

WARM_UP = 7  # values
_GROWTH = 1.6  # of the values, at which the scale is chosen anew
_MEMORY = 68  # periods. For a quarter of them a change is in question, which is over two weeks
_TAUGHT = 128  # the last periods of a baseline, which teach the test
_REMEMBERED = 32  # jumps, and ranges that were skipped
_NOTED = 65  # the last periods of a skipped range, whose errors still count in their slots
_PATTERN = 0.05  # the prior weight of a change in the season
_WEIGHTS = {("level",): 0.6, ("level", "slope"): 0.1, ("sigma",): 0.1, ("level", "sigma"): 0.2}


class StructuralSource(FamilySource):
    family: TrendAndSeason
    has_paths, can_drift = True, False

    def __init__(self, family: TrendAndSeason, options: Options) -> None:
        super().__init__(family, options.draws)
        if options.drift not in (None, "auto", "always"):
            raise ModelError("TrendAndSeason learns its own drift. Leave drift out.")
        self.options = options

    def prior(self, rng: LazyGenerator) -> Any:
        return StructuralPosterior(self)

    def is_amount(self, name: str) -> bool:
        return self.family._scale == "log"

    def with_options(self, options: Options) -> "StructuralSource":
        return StructuralSource(self.family, options)


@dataclass(frozen=True, eq=False)
class StructuralPosterior(Posterior, Approximation):
    engine: StructuralSource
    last: Period | None = None
    count: int = 0
    """Of the values that it has taken in, in any regime."""
    anchor: FilterState | None = None
    """A recent state, from which its own follows."""
    story: Story = field(default_factory=Story)
    due: int = WARM_UP
    """The count at which the scale is chosen anew."""
    evidence: Evidence | None = field(default_factory=Evidence)
    """None if it only serves results."""
    log_evidence: float = 0.0
    is_quick: bool = False
    """Whether it only scores a hypothesis."""

    has_slope, departs, memory, passing = True, True, _MEMORY, 0.5

    @property
    def is_proper(self) -> bool:
        return self.count >= WARM_UP

    @property
    def dimension(self) -> int:
        return self.engine.dimension

    @property
    def state(self) -> FilterState:
        if self.anchor is None or self.last is None:
            raise ModelError(
                f"There are too few values so far: the first {WARM_UP} set the series' scale. Add "
                "periods."
            )
        if self.last.position <= self.anchor.position:
            return self.anchor
        return reached(self.engine.family, self.anchor, self.last).state

    @functools.cached_property
    def summary(self) -> "StructuralPosterior":
        return replace(self, evidence=None) if self.evidence else self

    def _past(self, period: Period) -> "StructuralPosterior":
        """Having passed over any periods before this one, which it has not taken in."""
        start = self.last.position + 1 if self.last else 0
        if not (between := since(start, period.earlier)):
            return self
        skipped = (*self.story.skipped, (start, period.position))[-_REMEMBERED:]
        anchor, story = self.anchor and self.state, Story(skipped=skipped)
        if anchor and not self.is_quick:  # an outlier that recurs is a season
            anchor = through(self.engine.family, anchor, between[-_NOTED:], story)[0]
        return replace(self, anchor=anchor, story=self.story._replace(skipped=skipped))

    def _step(self, period: Period) -> Step:
        family = self.engine.family
        if self.is_quick:
            return self.state.after(period, terms_of(family, period))
        assert self.anchor is not None
        return reached(family, self.anchor, period)

    def _tested(self, period: Period, step: Step) -> Evidence | None:
        """The test and the update both ask, so the latest answer is remembered."""
        if self.is_quick or self.evidence is None:
            return self.evidence
        if vars(self).get("latest", (None,))[0] is not period:
            family, state = self.engine.family, self.state
            value = np.nan if holidays_in(family, period) else state.scale.scaled(value_of(period))
            # With `confirm`, a spike is for the monitor to set aside.
            own = family._floor * state.move, not self.engine.options.confirm
            vars(self)["latest"] = period, self.evidence.after(step, value, *own)
        return vars(self)["latest"][1]

    def absorb(self, periods: Sequence[Period], rng: LazyGenerator) -> "StructuralPosterior":
        new = self
        for at, period in enumerate(periods):
            old = new._past(period)
            new = replace(old, last=period, count=old.count + 1)
            if old.anchor:
                step, anchor = old._step(period), old.anchor
                spacing = min(max(len(anchor.effects.priors) // 2, LONGEST), 128)
                is_anchor = old.is_quick or step.state.count >= anchor.count + spacing
                new = replace(
                    new,
                    anchor=step.state if is_anchor else anchor,
                    evidence=old._tested(period, step),
                    log_evidence=old.log_evidence + step.log_score,
                )
                vars(old).pop("latest", None)
            is_due = new.count >= new.due and at + _TAUGHT >= len(periods)
            is_due |= new.is_proper and not self.count and period is periods[-1]
            if is_due and not (new.is_quick and new.anchor):
                new = new._refitted(period)
        return new

    def _refitted(self, last: Period) -> "StructuralPosterior":
        anchor = fitted(self.engine.family, last, self.story)
        return replace(self, anchor=anchor, due=math.ceil(self.count * _GROWTH))

    def findings(self, question: Question) -> Findings:
        period, old = question.periods[-1], self._past(question.periods[-1])
        evidence = old._tested(period, old._step(period))
        assert evidence is not None and self.evidence is not None
        calibration = None if self.engine.options.null == "model" else self.evidence.calibration
        # Floors make a series look too good for its noise, and that is no change.
        question = question._replace(fewest=sys.maxsize)
        findings = findings_of(evidence.windows(self.state), calibration, question)
        if holidays_in(self.engine.family, period):
            return findings._replace(tails={}, verdict=Verdict())
        return findings

    def log_predictive(self, periods: Sequence[Period]) -> float:
        quick = replace(self, is_quick=True, log_evidence=0.0)
        return quick.absorb(periods[-2:], np.random.default_rng).log_evidence

    def approximation(self, rng: LazyGenerator) -> "StructuralPosterior | None":
        return replace(self, anchor=self.state, is_quick=True) if self.is_proper else None

    def as_prior(self, rng: LazyGenerator) -> "StructuralPosterior":
        evidence = Evidence(self.evidence.calibration) if self.evidence else Evidence()
        return replace(self, evidence=evidence, log_evidence=0.0, is_quick=False)

    def conflicts_with(self, prior: Any, periods: Sequence[Period], rng: LazyGenerator) -> bool:
        return False

    def transfer(self, reset: Reset, rng: LazyGenerator) -> "StructuralPosterior":
        if reset.kind == "jump":
            return self.jumped(reset.jumps, reset.passes)
        names = self.engine.layout.parameters if reset.forget is None else reset.forget
        new = self.as_prior(rng).jumped(unsized(names * (reset.kind != "unchanged")))
        return replace(new, is_quick=reset.needs_evidence and self.is_proper)

    def jumped(self, jumps: tuple[Jump, ...], passes: bool = False) -> "StructuralPosterior":
        position = self.last.position + 1 if self.last else 0
        story = self.story._replace(
            jumps=(*self.story.jumps, Jumps(position, jumps))[-_REMEMBERED:]
        )
        return replace(self, anchor=self.anchor and self.state.jumped(jumps, passes), story=story)

    def causes(
        self,
        periods: Sequence[Period],
        ordinary: Sequence[Period],
        dispersion: float,
        rng: LazyGenerator,
    ) -> list[Reset]:
        """Steps are in units of the one-step error, which mean the same on any scale."""
        family, state = self.engine.family, self._past(periods[0]).state
        steps = [state.after(period, terms_of(family, period)) for period in periods]
        if any(step.recurs for step in steps):  # the state itself lets go of the slots concerned
            return [
                Reset(
                    "jump", RECURS**2 / 2, forget=("season",), jumps=(Jump("season", 0, 0.1, 0, 1),)
                )
            ]
        means = np.array([step.prediction.means for step in steps]) @ state.shared.bank.weights
        values = state.scale.scaled(np.array([value_of(period) for period in periods]))
        errors = (values - means) / state.unit**0.5
        level, moves = float(np.median(errors[:5])), np.diff(errors)
        noises = np.mean(errors**2), np.mean(moves**2) / 2 if len(moves) > 1 else 1 + abs(level)
        sizes = {"level": level, "slope": float(np.median(moves)) if len(moves) else level}
        sizes["season"], resets = noises[0] ** 0.5, []
        # Only its second cycle can tell a new pattern from more noise.
        has_come_round = (state.effects.cycles < len(periods)).any()
        for names, weight in (
            _WEIGHTS | {("season",): _PATTERN} if has_come_round else _WEIGHTS
        ).items():
            sizes["sigma"] = math.log(max(noises["level" in names], 0.01)) / 2
            jumps = tuple(Jump(n, 0, 2 * math.hypot(sizes[n], 0.1), sizes[n], 1.0) for n in names)
            # A fitted variance has a price, as a fitted width has.
            cost = math.log(weight) - 1.5 * ("sigma" in names)
            is_level = names == ("level",)
            resets.append(Reset("jump", cost, forget=names, jumps=jumps, is_level=is_level))
        return resets

    def moments(self, jumps: Sequence[Jump]) -> tuple[list[float], list[float]]:
        """Of the level, in the units of its jumps."""
        weights, means, covariances = self.state.shared.bank
        return [weights @ means[:, 0] / self.state.unit**0.5], [weights @ covariances[:, 0, 0]]

    def misfits(self, length: int) -> dict[str, float]:
        """Its spread and its tails are its own to learn, so only persistence can be left.

        The standard deviations of one period's steps are in the series' own units.
        """
        if not self.is_proper:
            return {}
        state, persistence = self.state, self.persistence(length)
        weights, means, _ = state.shared.bank
        steps = np.column_stack([np.diagonal(equation(1)[1], 0, 1, 2)[:, :2], DEPARTURES])
        jacobian = state.scale.jacobian(state.scale.unscaled(weights @ means @ SEEN))
        sds = jacobian * np.sqrt(weights * state.noise.variances @ steps)
        rows = {"spread": 1.0, "persistence": persistence, "heavy tails": 1.0, "delay": persistence}
        names = "drift of level", "drift of slope", "departures"
        return rows | dict(zip(names, sds.tolist(), strict=True))

    def persistence(self, length: int) -> float:
        if self.evidence is None or self.engine.options.null == "model":
            return 1.0
        return self.evidence.calibration.persistence(length)

    def describe_prior(self) -> dict[str, str]:
        names = self.engine.layout.parameters
        if not self.story.jumps:
            return dict.fromkeys(names, "vague, on the first values' scale")
        moved = [jump.variable for jump in self.story.jumps[-1][1]]
        return {name: "free to jump" if name in moved else "kept" for name in names}

    @property
    def outlook(self) -> predictions.Outlook:
        state = self.state
        assert self.last is not None
        return predictions.Outlook(self.engine.family, state, self.last, Kind.up_to(self.last))

    def draws(self, rng: Generator, period: Period | None = None) -> Draws:
        return self.outlook.parameters(self.engine.count, rng)

    def course(self, count: int, rng: Generator) -> Course:
        return self.outlook.course(count, rng)

    def predict(self, period: Period, draws: Draws | int, rng: Generator) -> Draws:
        outlook = self.outlook
        if isinstance(draws, int):
            [(_, simulator)] = outlook.course(draws, rng)(period)
            return simulator(period, {})
        centres, sds = outlook.centres(period, draws), draws["sigma"][:, None]
        shape = len(centres), len(period.data["y"])
        return {"y": outlook.kind.kept(rng.normal(centres, sds, shape))}

    def log_score(self, period: Period) -> float:
        score = self.state.after(period, terms_of(self.engine.family, period), False).log_score
        values = period.data["y"][~np.isnan(period.data["y"])]
        if len(values) == 1:
            return score
        if not (within := self.outlook.kind.within):
            return math.nan
        # The rows given their mean.
        score += stats.norm.logpdf(values, values.mean(), within).sum()
        return float(score - stats.norm.logpdf(0, 0, within / len(values) ** 0.5))

    def pointwise(self, period: Period, draws: Draws) -> Draws:
        centres = self.outlook.centres(period, draws)
        return {"y": stats.norm.logpdf(period.data["y"], centres, draws["sigma"][:, None])}


def unsized(names: Sequence[str]) -> tuple[Jump, ...]:
    return tuple(Jump(name, 0, math.inf, 0.0, 1.0) for name in names)
