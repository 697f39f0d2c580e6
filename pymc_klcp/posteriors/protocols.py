"""The protocols: all that the monitor knows about models and inference."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.random import Generator

from ..data.period import Period
from ..detection.null import Testable
from ..errors import DataError
from ..options import Options
from ..transfer.culprits import Suspect
from ..transfer.maps import Reset

Draws = dict[str, np.ndarray]
"""Equally weighted draws by name, each as (draws, ...)."""

LazyGenerator = Callable[[], Generator]
"""Gives a step's generator. Closed forms never ask, and so never pay for seeding it."""


class Posterior(Testable, Protocol):
    """An immutable distribution over the parameters. With no periods absorbed, it is a prior."""

    @property
    def is_proper(self) -> bool: ...

    @property
    def holds_draws(self) -> bool:
        """Whether keeping it for every period would fill the memory."""

    @property
    def log_evidence(self) -> float:
        """The log marginal likelihood of its periods, up to a term in the data alone."""

    @property
    def problem(self) -> str | None:
        """Why it may be inaccurate, in words for the user."""

    @property
    def sample_stats(self) -> Draws: ...

    @property
    def chains(self) -> int: ...

    def absorb(self, periods: Sequence[Period], rng: LazyGenerator) -> Posterior:
        """Bayes' rule."""

    def adopt(self, idata: Any, periods: Sequence[Period], rng: LazyGenerator) -> Posterior:
        """Bayes' rule from a prior, with a user's draws as the result. Raises `ForeignDraws`."""

    def influence(self, periods: Sequence[Period], rng: Generator) -> np.ndarray:
        """A row for each period: its pull on the parameters, in any one set of coordinates."""

    def settle(self, rng: LazyGenerator) -> Posterior:
        """The same distribution from the user's chosen sampler, if `absorb` used a quicker one."""

    def log_predictive(self, periods: Sequence[Period]) -> float:
        """What absorbing these periods would add to `log_evidence`, estimated cheaply."""

    def transfer(self, reset: Reset, rng: LazyGenerator) -> Posterior:
        """The prior of the next regime."""

    def resumed(self) -> Posterior:
        """The same distribution as a prior, whose evidence starts afresh."""

    def suspects(
        self,
        periods: Sequence[Period],
        ordinary: Sequence[Period],
        stretch: float,
        rng: LazyGenerator,
    ) -> list[Suspect]:
        """What may have moved before `periods`; nothing, if that cannot be told.

        `ordinary` periods show the usual covariates. The fit counts `stretch` times less.
        """

    def strains(self, prior: Posterior, periods: Sequence[Period], rng: LazyGenerator) -> bool:
        """Whether `prior` may have held this fit back. False saves trying the fallbacks."""

    def describe_prior(self) -> dict[str, str]: ...

    def draws(self, rng: Generator, period: Period | None = None) -> Draws:
        """Parameters and deterministics. Those that run along the rows need a `period`."""

    def predict(self, period: Period, draws: Draws | int, rng: Generator) -> Draws:
        """The observed variables, for that many fresh draws or for each of the given ones.

        Nothing, if the likelihood cannot be simulated.
        """

    def pointwise(self, period: Period, draws: Draws) -> Draws:
        """The log-likelihood of each observation at each draw."""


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


class Source(Protocol):
    """A model in any of the forms that users have."""

    layout: Layout
    engine: Any
    """What its posteriors refer to; it is rebuilt, not saved. None until the model is known."""
    has_exact_null: bool = False
    """Whether reading periods ahead can speed a run up."""
    has_replicates: bool = True
    """False where the model's own null is only an approximation."""
    looks_at_own_values: bool = False
    """Whether observed values serve as covariates of later rows."""
    columns: Any = None
    """For a model of the whole series, the baseline's columns that it was matched to."""

    def for_baseline(self, data: Any) -> Source:
        """The source that goes on from this baseline, or from the model's own data if None."""
        return self

    def for_columns(self, columns: Any) -> Source:
        """The source that had these `columns`."""
        raise DataError("This is no model of a whole series.")

    def check_baseline(self, periods: Sequence[Period]) -> None:
        return None

    def prior(self, rng: LazyGenerator) -> Posterior: ...

    def read(self, raw: Any, label: Hashable, previous: Period | None) -> Period:
        """Validate the period that follows `previous`."""

    def own_data(self) -> tuple[Any, dict[str, Any]]:
        """The data that the model was built on; and, by name, columns that could label its rows."""
        raise DataError("This kind of model holds no data. Pass the baseline, as in fit(data).")

    def in_own_terms(self, idata: Any) -> Any:
        """A fit made with the model's own library, with draws of the variables monitored here."""
        return idata

    def read_covariates(self, raw: Any, previous: Period | None) -> Period:
        """A period to predict, with its observed values missing."""

    def following(self, data: Draws | None, previous: Period | None) -> Period:
        """A period from data that need no checks, or else from the model's template."""

    def with_options(self, options: Options) -> Source: ...

    def fingerprint(self, saved: dict | None) -> dict:
        """Facts that tell models apart. Given saved ones, it measures at the same points."""
