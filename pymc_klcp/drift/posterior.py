"""The posterior of a model whose parameters drift."""

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from ..data.period import Period
from ..detection.assessment import Findings, Question
from ..detection.innovations import LONGEST, findings_of
from ..errors import ModelError, Unreachable
from ..families.posterior import FamilySource
from ..gaussian.normal import Normal, directions_of
from ..gaussian.search import CauseSearch
from ..options import Options
from ..posteriors.labelled import as_dataset
from ..posteriors.protocols import Approximation, Course, Draws, LazyGenerator, Posterior, Simulator
from ..posteriors.randomness import Purpose, generator
from ..transfer.maps import Jump, Reset
from . import grid, misfits, resets
from .families import FamilySpace
from .first_state import started
from .innovations import Testing
from .parametrisation import Drift
from .spaces import ModelSpace, Space, check_unbounded
from .state import FilterState, values_of

_WARM_UP = 64  # periods, over which the filters start again whenever the data have doubled
_MOST_INSTANTS = 1000  # of a latent path, over which a worn grid is weighed anew from the start
_BULKY = 20  # parameters


class Setting(NamedTuple):
    drift: Drift
    seed: int
    is_calibrated: bool
    splits_ties: bool
    replicates: int | None

    @classmethod
    def of(cls, options: Options) -> "Setting":
        # Ranks tie even among continuous values, and the middle one would be a KL of exactly 0.
        splits_ties = options.ties == "random" or options.tail == "both"
        is_calibrated = options.null != "model"
        drift = "always" if options.drift == "auto" else options.drift
        return cls(drift, options.seed, is_calibrated, splits_ties, options.null_draws)


class Start(NamedTuple):
    """The first periods and their fit with no drift, which shows where normals will do."""

    still: Posterior
    periods: tuple[Period, ...] = ()
    fitted: int = 0
    """The number of them that `still` holds."""


def space_of(engine: Any) -> Space:
    if "drift_space" not in vars(engine):
        kind = FamilySpace if isinstance(engine, FamilySource) else ModelSpace
        vars(engine)["drift_space"] = kind(engine)
    return engine.drift_space


def check_can_drift(engine: Any) -> None:
    if isinstance(space := space_of(engine), ModelSpace):
        check_unbounded(space.graph)
    _check_no_floor(space)


def _check_no_floor(space: Space) -> None:
    if space.floor:
        raise ModelError("drift does the work of a noise_floor. Give one or the other.")


@dataclass(frozen=True, eq=False)
class DriftingPosterior(Posterior, Approximation):
    engine: Any
    setting: Setting
    start: Start | None
    filter_state: FilterState | None = None
    """None before any data, and while flat priors leave the posterior improper."""
    log_evidence: float = 0.0
    words: dict[str, str] | None = None
    is_quick: bool = False
    """Whether it only scores a hypothesis, and so needs no innovations."""

    owed: float = 0.0
    """To the evidence of the next periods, for a jump that was fitted to them."""

    memory, passing = LONGEST, 0.5

    @classmethod
    def of(cls, still: Any, options: Options) -> "DriftingPosterior":
        """From the model's own prior."""
        _check_no_floor(space := space_of(still.engine))
        for name, steps in options.drift.items() if isinstance(options.drift, Mapping) else ():
            space.steps_of(name, steps)
        if options.tail == "both" and options.ties != "random" and still.engine.layout.discrete:
            raise ValueError("With drift, tail='both' needs ties='random' on discrete data.")
        return cls(still.engine, Setting.of(options), Start(still), words=still.describe_prior())

    @property
    def space(self) -> Space:
        return space_of(self.engine)

    @property
    def is_as_written(self) -> bool:
        return self.setting.drift is None

    @property
    def departs(self) -> bool:
        return self.filter_state is not None and self.filter_state.parametrisation.departs

    @property
    def is_proper(self) -> bool:
        return self.filter_state is not None or self._still.is_proper

    @property
    def is_bulky(self) -> bool:
        return self.dimension > _BULKY

    @property
    def dimension(self) -> int:
        return self.space.graph.space.size

    @property
    def _still(self) -> Posterior:
        assert self.start is not None
        return self.start.still

    def describe_prior(self) -> dict[str, str]:
        return dict(self.words or {})

    @functools.cached_property
    def summary(self) -> "DriftingPosterior":
        if self.filter_state is None or self.filter_state.rates.candidates is None:
            return self
        return replace(self, start=None, filter_state=self.filter_state.summary())

    def _next(self, filter_state: FilterState, period: Period) -> tuple[FilterState, float]:
        """The test takes this step too, so the latest one is remembered."""
        if self.is_quick:
            return filter_state.after(self.space, period, None, False)
        space, setting = self.space, self.setting
        known = vars(space).get("latest")
        if known and known[0] is filter_state and known[1] is period and known[2] is setting:
            return known[3]
        rng = generator(setting.seed, period.position, Purpose.INNOVATION)
        is_discrete = bool(self.engine.layout.discrete)
        result = filter_state.after(
            space, period, Testing(rng, is_discrete, *setting[-2:]), bool(self.start)
        )
        vars(space)["latest"] = filter_state, period, setting, result
        return result

    def _through(
        self, filter_state: FilterState, periods: Sequence[Period]
    ) -> tuple[FilterState, list[float]]:
        scores = []
        for period in periods:
            filter_state, score = self._next(filter_state, period)
            if score == -math.inf:
                raise Unreachable.of_prior()
            scores.append(score)
        return filter_state, scores

    def absorb(self, periods: Sequence[Period], rng: LazyGenerator) -> "DriftingPosterior":
        start, filter_state, scores = self.start, self.filter_state, list[float]()
        if filter_state:
            if not self.is_quick:
                self.space.check(periods, lambda: self.points(50, np.random.default_rng(0)))
            filter_state, scores = self._through(filter_state, periods)
            filter_state = filter_state.from_the_fit() if filter_state.has_lost else filter_state
        if start:
            start = start._replace(periods=(*start.periods, *periods))
            growth, is_grid = len(start.periods) / max(start.fitted, 1), bool(self.space.equation)
            is_worn = is_grid and filter_state and grid.share_of(filter_state.bank) < grid.WORN
            if (
                not filter_state
                or (growth >= 2 and start.fitted < _WARM_UP)
                or (is_worn and growth > 1.1)
            ):
                still = start.still.absorb(start.periods[start.fitted :], rng).settle(rng)
                new, anew = self.from_fit(still, start.periods, rng)
                evidence = self.log_evidence + sum(scores if filter_state else anew)
                return replace(new, log_evidence=evidence)
            start = None if is_grid and self._is_warm(start.periods) else start
        evidence = self.log_evidence + sum(scores) - self.owed
        return replace(
            self, start=start, filter_state=filter_state, log_evidence=evidence, owed=0.0
        )

    def adopt(
        self, idata: Any, periods: Sequence[Period], rng: LazyGenerator
    ) -> "DriftingPosterior":
        return self.from_fit(self._still.adopt(idata, periods, rng), periods, rng)[0]

    def from_fit(
        self, still: Posterior, periods: Sequence[Period], rng: LazyGenerator
    ) -> tuple["DriftingPosterior", list[float]]:
        """After a run's first periods, from their fit with no drift. With each one's log score."""
        start, space = Start(still, tuple(periods), len(periods)), self.space
        filter_state, scores = None, list[float]()
        if still.is_proper:
            points = space.points_of(still, rng())

            def through(first: FilterState, some: Sequence[Period], is_tested: bool) -> Any:
                return replace(self, is_quick=not is_tested)._through(first, some)

            try:
                drift = self.setting.drift
                filter_state, scores = started(space, points, periods, drift, through, rng())
            except Unreachable:
                raise ModelError(
                    "drift cannot follow this model, though it fits without: a parameter may set "
                    "a bound on the observed values. Use drift=None."
                ) from None
        is_over = filter_state is not None and self._is_warm(periods)
        new = replace(self, start=None if is_over else start, filter_state=filter_state)
        return replace(new, log_evidence=sum(scores)), scores

    def _is_warm(self, periods: Sequence[Period]) -> bool:
        if not self.space.equation:
            return len(periods) >= _WARM_UP
        return len(periods) * len(self.space.instants(periods[-1], 0, 0)) >= _MOST_INSTANTS

    def findings(self, question: Question) -> Findings:
        assert self.filter_state is not None
        filter_state, score = self._next(self.filter_state, question.periods[-1])
        calibration = self.filter_state.calibration if self.setting.is_calibrated else None
        findings = findings_of(filter_state.recent[-1].windows, calibration, question)
        is_possible = score > -math.inf
        return findings if is_possible else findings._replace(tails={"kl": 0.0 * findings.lengths})

    def log_predictive(self, periods: Sequence[Period]) -> float:
        assert self.filter_state is not None
        try:
            return sum(replace(self, is_quick=True)._through(self.filter_state, periods[-2:])[1])
        except Unreachable:
            return -math.inf

    def approximation(self, rng: LazyGenerator) -> "DriftingPosterior | None":
        return replace(self, start=None, is_quick=True) if self.filter_state else None

    def as_prior(self, rng: LazyGenerator) -> "DriftingPosterior":
        filter_state = self.filter_state and self.filter_state._replace(recent=())
        return replace(
            self, start=None, filter_state=filter_state, log_evidence=0.0, is_quick=False, owed=0.0
        )

    def transfer(self, reset: Reset, rng: LazyGenerator) -> "DriftingPosterior":
        if self.filter_state is None:
            return replace(self, start=Start(self._still.transfer(reset, rng)), log_evidence=0.0)
        if reset.function:
            points = self.points(self.engine.count, rng())
            dataset = as_dataset(self.space.at(points).draws(rng()), self.engine.layout, 1)
            still = self.space.users_prior(reset.function(dataset), rng)
            filter_state = resets.replaced(self.space, self.filter_state, still, rng())
            return replace(
                self.as_prior(rng), filter_state=filter_state, words=still.describe_prior()
            )
        if reset.kind == "jump":
            filter_state, cost = resets.jumped(self.space, self.filter_state, reset)
            words = resets.described(self.words or {}, reset)
            return replace(
                self, start=None, filter_state=filter_state, words=words, owed=self.owed + cost
            )
        priors = self.space.prior_range(self.points(400, rng()), rng())
        filter_state = resets.forgotten(self.space, self.filter_state, reset, priors)
        words = resets.described(self.words or {}, reset)
        return replace(
            self.as_prior(rng),
            filter_state=filter_state,
            words=words,
            is_quick=reset.needs_evidence,
        )

    def conflicts_with(self, prior: Any, periods: Sequence[Period], rng: LazyGenerator) -> bool:
        if not (self.filter_state and prior.filter_state):
            return True
        mean, covariance = prior.filter_state.lasting.moments()
        own = self.filter_state.lasting.moments()[0]
        is_wild = self.filter_state.bank.weights @ self.filter_state.filters.is_plain < 1e-4
        return bool(is_wild or ((own - mean) ** 2 > 7 * np.diag(covariance)).any())

    def causes(
        self,
        periods: Sequence[Period],
        ordinary: Sequence[Period],
        dispersion: float,
        rng: LazyGenerator,
    ) -> list[Reset]:
        """As if nothing drifted within these periods: they are only proposed here."""
        assert self.filter_state is not None
        filter_state, space = self.filter_state, self.space
        bank = filter_state.ahead(space, filter_state.instants(space, periods[0])[0])[0]
        noise = filter_state.noise
        sds = np.sqrt(bank.weights @ noise.variances[:, 0])
        noncentring = filter_state.parametrisation.noncentring
        bank = bank.times(filter_state.parametrisation.loadings)
        normal = bank.normal.plus(Normal(0 * bank.means[0], noise.directions * sds))
        priors = space.prior_range(self.points(400, rng()), rng())
        return CauseSearch(
            space, normal, noncentring, priors, periods, ordinary, dispersion, rng()
        ).resets()

    def moments(self, jumps: Sequence[Jump]) -> tuple[list[float], list[float]]:
        assert self.filter_state is not None
        return self.filter_state.lasting.normal.along(directions_of(jumps, self.space.directions))

    def misfits(self, length: int) -> dict[str, float]:
        if self.filter_state is None:
            return {}
        return misfits.misfits(self.filter_state, length) | misfits.steps(self)

    def points(self, count: int, rng: Generator) -> np.ndarray:
        assert self.filter_state is not None
        return self.filter_state.parametrisation.points(
            self.filter_state.lasting.sample(count, rng)[0]
        )

    def draws(self, rng: Generator, period: Period | None = None) -> Draws:
        if self.filter_state is None:
            return self._still.draws(rng, period)
        return self.space.at(self.points(self.engine.count, rng)).draws(rng, period)

    def predict(self, period: Period, draws: Draws | int, rng: Generator) -> Draws:
        if self.filter_state is None:
            return self._still.predict(period, draws, rng)
        if not isinstance(draws, int):
            given = self._at_one_time(period)
            return given.predict(period, draws, rng) if given else {}
        return values_of(self.course(draws, rng)(period))

    def course(self, count: int, rng: Generator) -> Course:
        if (filter_state := self.filter_state) is None:
            return self._still.course(count, rng)
        states, filters = filter_state.bank.switched(filter_state.filters.transition).sample(
            count, rng
        )

        def following(period: Period) -> list[tuple[Period, Simulator]]:
            nonlocal states, filter_state
            assert filter_state is not None
            states, parts = filter_state.moved(self.space, states, filters, period, rng)
            filter_state = filter_state._replace(position=period.position, time=period.time)
            return parts

        return following

    def log_score(self, period: Period) -> float:
        if (filter_state := self.filter_state) is None:
            return self._still.log_score(period)
        if filter_state.rates.candidates is not None:  # no summary, so the test shares this step
            return self._next(filter_state, period)[1]
        filter_state = filter_state._replace(bank=filter_state.bank.separated())
        return filter_state.after(self.space, period, None, True)[1]

    def persistence(self, length: int) -> float:
        calibration = (
            self.filter_state and self.setting.is_calibrated and self.filter_state.calibration
        )
        return calibration.persistence(length) if calibration else 1.0

    def pointwise(self, period: Period, draws: Draws) -> Draws:
        given = self._at_one_time(period)
        return given.pointwise(period, draws) if given else {}

    def _at_one_time(self, period: Period) -> Any:
        """Draws hold a path's present value alone, which says too little of earlier rows."""
        is_one = len(self.space.instants(period, 0, 0)) == 1
        return self.space.at(np.zeros((0, self.dimension))) if is_one else None
