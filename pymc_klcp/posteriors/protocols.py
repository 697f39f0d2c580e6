"""The protocols: all that the monitor knows about models and inference."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import Any, NamedTuple, Protocol, Self

import numpy as np
from numpy.random import Generator

from ..data.clock import Clock
from ..data.period import Period
from ..detection.assessment import Testable
from ..detection.null import Null
from ..errors import DataError
from ..options import Options
from ..transfer.maps import Jump, Reset

Draws = dict[str, np.ndarray]
"""Equally weighted draws by name, each as (draws, ...)."""

LazyGenerator = Callable[[], Generator]
"""Gives a step's generator. Closed forms never ask, and so never pay for seeding it."""

Simulator = Callable[[Period, Draws], Draws]
"""Values on each path, given the covariates that differ from path to path, on the last rows."""

Course = Callable[[Period], Iterable[tuple[Period, Simulator]]]
"""Takes some paths on to the next period, and gives each part of it that has its own parameters."""


class Lag(NamedTuple):
    """A covariate that holds earlier values of an outcome."""

    covariate: str
    outcome: str
    rows: int
    """How far back. With 0 it is the series itself, from which the model takes its lags."""
    column: int | None = None
    scale: Callable[[np.ndarray], np.ndarray] = np.positive
    line: tuple[float, float] = (0.0, 1.0)
    carried: int = 0
    """The rows of such a series that the model needs."""
    kept_as: str | None = None

    @property
    def series(self) -> str:
        """The data that hold the values to look back on."""
        return self.kept_as or self.outcome


class Filter(Protocol):
    """An immutable distribution over the parameters, which takes in periods as time goes on.

    Periods come in the order of their positions, with gaps where some are set aside. Nothing may
    assume that another order gives the same result.
    """

    __slots__ = ()

    @property
    def log_evidence(self) -> float:
        """The log marginal likelihood of its periods, up to a term in the data alone."""

    def absorb(self, periods: Sequence[Period], rng: LazyGenerator) -> Self:
        """Bayes' rule. Raises `Unreachable` if no parameter value could give the data."""

    def transfer(self, reset: Reset, rng: LazyGenerator) -> Any:
        """The prior of the next regime: an `Approximation` after a jump, or else a `Posterior`."""

    def as_prior(self, rng: LazyGenerator) -> Posterior:
        """The same distribution, with an evidence that starts afresh."""


class Approximation(Filter, Protocol):
    """A filter that is quick enough to score many hypotheses, and whose elements can jump."""

    __slots__ = ()

    def causes(
        self,
        periods: Sequence[Period],
        ordinary: Sequence[Period],
        dispersion: float,
        rng: LazyGenerator,
    ) -> list[Reset]:
        """A few priors that may explain `periods`. They are only proposed here, not scored.

        `ordinary` periods show the usual covariates. Fit counts `dispersion` times less.
        """

    def moments(self, jumps: Sequence[Jump]) -> tuple[list[float], list[float]]:
        """The means and variances of the elements that jump."""


class Posterior(Filter, Testable, Protocol):
    """What the monitor holds. With no periods absorbed, it is a prior."""

    __slots__ = ()

    def log_predictive(self, periods: Sequence[Period]) -> float:
        """What absorbing these periods would add to `log_evidence`, estimated cheaply."""

    def draws(self, rng: Generator, period: Period | None = None) -> Draws:
        """Parameters and deterministics. Those that run along the rows need a `period`."""

    def describe_prior(self) -> dict[str, str]: ...

    # The rest are capabilities. Each default is what a posterior without that one gives.

    memory: float = math.inf
    """The periods after which a change has been taken up as drift, if parameters may drift."""
    passing: float = 0.0
    """The prior chance that a change was only its period's own noise, or else a departure."""
    blur: float = 0.0
    """How much the noise of its draws weakens the correlation between windows."""
    has_slope: bool = False
    """If so, a ramp is a jump in that, and needs no path of its own."""

    @property
    def is_as_written(self) -> bool:
        """Whether it takes the model at its word. No hypothesis mixes the two kinds."""
        return True

    @property
    def departs(self) -> bool:
        """Whether its level has departures, which fade over a few periods."""
        return False

    @property
    def is_proper(self) -> bool:
        return True

    @property
    def is_bulky(self) -> bool:
        """Whether a digest would take much less memory than its `summary`."""
        return self.sampling is not None

    @property
    def summary(self) -> Self:
        """What results need of it, if that is much less than it needs to go on."""
        return self

    def null(self, periods: Sequence[Period], rng: Generator) -> Null | None:
        """The statistic for these periods together, with replicates of it."""
        return None

    def misfits(self, length: int) -> dict[str, float] | None:
        """What it has learned by itself of how the data depart from the model."""
        return None

    @property
    def sampling(self) -> Sampling | None:
        """None for a closed form."""
        return None

    def approximation(self, rng: LazyGenerator) -> Approximation | None:
        """Without one, hypotheses are scored by the posterior itself, and forget everything."""
        return None

    def settle(self, rng: LazyGenerator) -> Self:
        """The same distribution from the user's chosen sampler, if `absorb` used a quicker one."""
        return self

    def conflicts_with(self, prior: Any, periods: Sequence[Period], rng: LazyGenerator) -> bool:
        """Whether the data may be at odds with `prior`. False saves trying the fallbacks."""
        return True

    def adopt(self, idata: Any, periods: Sequence[Period], rng: LazyGenerator) -> Self:
        """Bayes' rule from a prior, with a user's draws as the result. Raises `ForeignDraws`."""
        return self.absorb(periods, rng)

    def influence(self, periods: Sequence[Period], rng: Generator) -> np.ndarray:
        """A row for each period: its score for the parameters, in any one set of coordinates."""
        return np.zeros((len(periods), 1))

    def predict(self, period: Period, draws: Draws | int, rng: Generator) -> Draws:
        """The observed variables, for that many fresh draws or for each of the given ones."""
        return {}

    def simulator(self, count: int, rng: Generator) -> Simulator:
        """At so many draws, which stay the same from call to call."""
        return lambda period, drawn: {}

    def course(self, count: int, rng: Generator) -> Course:
        simulator = self.simulator(count, rng)
        return lambda period: [(period, simulator)]

    def log_score(self, period: Period) -> float:
        """The log predictive density with all its constants, so that models can be compared."""
        return self.log_predictive([period])

    def persistence(self, length: int) -> float:
        """By that same account: how much more the sum of so many errors varies than it should."""
        return 1.0

    def pointwise(self, period: Period, draws: Draws) -> Draws:
        """The log-likelihood of each observation at each draw."""
        return {}


class Sampling(Protocol):
    """How a posterior made of draws came about."""

    @property
    def chains(self) -> int: ...

    @property
    def problem(self) -> str | None:
        """Why it may be inaccurate, in words for the user."""

    @property
    def sample_stats(self) -> Draws: ...


def chains_of(posterior: Posterior) -> int:
    return posterior.sampling.chains if posterior.sampling else 1


@dataclass(frozen=True)
class Layout:
    """The names that results carry."""

    parameters: tuple[str, ...]
    observed: tuple[str, ...]
    discrete: tuple[str, ...]
    """The observed variables that are whole numbers."""
    dims: Mapping[str, tuple[str | None, ...]]
    coords: dict[str, tuple]
    """Labels of every dim but those along the rows."""
    added_rows: tuple[str, ...] = ()
    """Observed variables to which a leading axis of rows was added."""
    derived: tuple[str, ...] = ()
    """The deterministics that do not run along the rows."""
    indexes: Mapping[str, str] = field(default_factory=dict)
    """The covariates that pick a group for each row, with the dim of those groups."""
    logs: Mapping[str, tuple[str, Callable]] = field(default_factory=dict)
    """The observed variables that are known to be logs: of what, and the way back."""
    segments: Sequence[Hashable] = ()
    """The columns whose labels results show unasked."""


class Source(Protocol):
    """A model in any of the forms that users have."""

    layout: Layout
    engine: Any
    """What its posteriors refer to; it is rebuilt, not saved. None until the model is known."""
    has_exact_null: bool = False
    """Whether reading periods ahead can speed a run up."""
    has_replicates: bool = True
    """False where the model's own null is only an approximation."""
    rows_commute: bool = True
    """Whether a period is the same whatever the order of its rows."""
    keeps_time: bool = False
    """Whether absent dates matter to it."""
    looks_at_own_values: bool = False
    """Whether observed values serve as covariates of later rows."""
    lags: Sequence[Lag] = ()
    """Those covariates."""
    has_lags_within: bool = False
    """Whether a period that is taken by itself has such covariates."""
    has_paths: bool = False
    """Whether the model has its own state equation."""
    can_drift: bool = True
    """Whether the filters can follow its likelihood. If not, it has filters of its own."""
    names: Sequence[Hashable] = ()
    """Of the columns that it reads. No other may reach a result or a file, unless it is named."""
    columns: Any = None
    """For a model of the whole series, the baseline's columns that it was matched to."""

    joined: Mapping[str, tuple] = MappingProxyType({})
    """By dim, the groups that came after the model was built."""
    may_grow: bool = False
    """Whether any can."""

    def newcomers(self, raw: Any) -> dict[str, list]:
        """By dim, the groups that these data name and the model does not."""
        return {}

    def with_groups(self, groups: Mapping[str, tuple]) -> Source:
        """The same with these too, after the others. Raises `DataError` if they have no prior."""
        return self

    def for_baseline(self, data: Any, labels: Callable[[], list | None], like: Any) -> Source:
        """The source that goes on from this baseline, or from the model's own data if None.

        `labels` gives those of its periods, where they are known yet. `like` are the columns of
        the baseline that the model was built on, if that is another stream's.
        """
        return self

    def for_columns(self, columns: Any) -> Source:
        """The source that had these `columns`."""
        raise DataError("This is no model of a whole series.")

    def check_baseline(self, periods: Sequence[Period]) -> None:
        return None

    def prior(self, rng: LazyGenerator) -> Posterior: ...

    def read(
        self, raw: Any, label: Hashable, previous: Period | None, clock: Clock | None = None
    ) -> Period:
        """Validate the period that follows `previous`. It has a `clock` if this `keeps_time`."""

    def reread(self, period: Period, previous: Period | None, is_missing: bool) -> Period:
        """The period as it is after this other one and by its clock, or with its values gone."""
        return period

    def own_data(self) -> tuple[Any, dict[str, Any]]:
        """The data that the model was built on; and, by name, columns that could label its rows."""
        raise DataError(
            "This kind of model holds no data. Pass some, as in fit(data) or run(data)."
        )

    def in_own_terms(self, idata: Any) -> Any:
        """A fit made with the model's own library, with draws of the variables monitored here."""
        return idata

    def as_own_fit(self, groups: dict[str, Any], period: Period) -> dict[str, Any]:
        """The other way: the groups of a period's fit, as the model's own library expects them."""
        return groups

    def columns_in(self, period: Period) -> dict[Hashable, Any]:
        """What can be told of the data that gave this period, with an outcome first."""
        return {}

    def read_covariates(
        self, raw: Any, previous: Period | None, clock: Clock | None = None
    ) -> Period:
        """A period to predict, with its observed values missing."""

    def is_amount(self, name: str) -> bool:
        """Whether the likelihood says that this observed variable is a count, a size or a share."""
        return False

    def check_lags_known(self, period: Period) -> None:
        return None

    def value_for(
        self, lag: Lag, period: Period, row: int, drawn: Draws, outcomes: np.ndarray
    ) -> np.ndarray:
        """On each path, the value of a series in this row that gives the outcome there."""
        return outcomes[:, row]

    def following(self, data: Draws | None, previous: Period | None) -> Period:
        """A period from data that need no checks, or else from the model's template."""

    def with_options(self, options: Options) -> Source: ...

    def fingerprint(self, saved: dict | None) -> dict:
        """Facts that tell models apart. Given saved ones, it measures at the same points."""

    def log_densities(self, periods: Iterable[Period], points: np.ndarray) -> np.ndarray:
        """Numbers that differ between models that differ on these periods, near these draws."""
        return np.zeros(0)

    def codes_data_like(self, example: Draws) -> bool:
        """Whether it turns raw data into arrays as the model did whose own data gave these."""
        return True
