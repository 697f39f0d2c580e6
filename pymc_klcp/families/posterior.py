"""A conjugate family as a `Source`, and its closed-form `Posterior`."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy.special import logsumexp

from ..data.clock import Clock, clock_after
from ..data.period import Period, position_after
from ..data.schema import LARGEST_VALUE, Schema
from ..detection.assessment import Findings, Question, Scan
from ..detection.null import Null
from ..detection.signs import linear_part
from ..detection.simulated import Simulation
from ..errors import ForeignDraws, ModelError
from ..options import Options, check_draws
from ..posteriors.given_fit import check_observed, disagreement, draws_in, effective_draws
from ..posteriors.labelled import as_dataset
from ..posteriors.protocols import (
    Approximation,
    Draws,
    Layout,
    LazyGenerator,
    Posterior,
    Simulator,
    Source,
)
from ..transfer.maps import Jump, Reset
from .base import ConjugateFamily, check_size, joined
from .gaussian import Gaussian

_VALUES_AT_ONCE = 10_000


class FamilySource(Source):
    def __init__(self, family: ConjugateFamily, count: int) -> None:
        self.family, self.count, self.engine = family, count, self
        self.has_exact_null, self.lags = family._has_exact_null, family._lags
        self.looks_at_own_values, self.keeps_time = bool(self.lags), family._keeps_time
        self._schema = Schema(family._fields())
        self.names = self._schema.columns
        draws = family._draw(family._first_state(), 1, np.random.default_rng(0))
        self.dimension = sum(values.size for values in draws.values())
        is_matrix = [family._supports.get(name) == "covariance" for name in draws]
        check_size(sum(v.size // (1 + m) for v, m in zip(draws.values(), is_matrix, strict=True)))
        check_draws(count, self.dimension)
        discrete = ("y",) if family.discrete else ()
        self.layout = Layout(tuple(draws), ("y",), discrete, family._dims, family._coords, ("y",))

    def prior(self, rng: LazyGenerator) -> "FamilyPosterior":
        state = self.family._first_state()
        return FamilyPosterior(self, state, state)

    def read(
        self, raw: Any, label: Hashable, previous: Period | None, clock: Clock | None = None
    ) -> Period:
        position = 0 if previous is None else previous.position + 1
        if self.has_exact_null and type(raw) is float and abs(raw) <= LARGEST_VALUE:
            return Period(label, position, {"y": np.array((raw,))}, 1, (("y", raw),))
        return self._period(self._schema.read(raw), label, previous, clock)

    def _period(
        self, data: Draws, label: Hashable, previous: Period | None, clock: Clock | None
    ) -> Period:
        family = self.family
        data = family._prepare(data)
        if self.keeps_time:
            clock = clock or clock_after(previous, None)
            data = family._timed(data, previous, clock)
        period = self._schema.period(data, label, position_after(previous))
        period.clock, period.earlier = clock, previous
        if not family._minds_equal_values:
            period.constants = ()
        return period

    def reread(self, period: Period, previous: Period | None, is_missing: bool) -> Period:
        if not self.keeps_time:
            return period
        values = period.data.get("value", period.data["y"])[: 0 if is_missing else None]
        new = self._period({"y": values}, period.label, previous, period.clock)
        new.when, new.groups = period.when, period.groups
        return new

    def read_covariates(
        self, raw: Any, previous: Period | None, clock: Clock | None = None
    ) -> Period:
        like = previous.data if previous else {}
        data = self._schema.with_blank_observations(self._schema.read(raw, observed=False), like)
        return self._period(data, None, previous, clock)

    def columns_in(self, period: Period) -> dict[Hashable, Any]:
        return self._schema.columns_in(
            period.data | {"y": period.data.get("value", period.data["y"])}
        )

    def following(self, data: Draws | None, previous: Period | None) -> Period:
        if data is None:
            return self.read_covariates(None, previous)
        period = self._period(data, None, previous, None)
        period.label = period.position
        return period

    def is_amount(self, name: str) -> bool:
        return self.family.discrete

    def with_options(self, options: Options) -> "FamilySource":
        return FamilySource(self.family, options.draws)

    def fingerprint(self, saved: dict | None) -> dict:
        # A Gaussian state's later fields are not part of the model, nor of older checkpoints.
        first = self.family._first_state()
        parts: Any = first[:7] if isinstance(first, Gaussian) else first
        state = np.concatenate([*map(np.ravel, parts), self.family._settings()])
        return {"family": type(self.family).__name__, "priors": state.astype(float)}

    def log_densities(self, periods: Iterable[Period], points: np.ndarray) -> np.ndarray:
        family, first = self.family, self.family._first_state()
        if type(family).__module__.startswith(__package__) or not (periods := list(periods)):
            return np.zeros(0)  # our own families are known by their fingerprints
        return np.append(state := family._update(first, periods), family._log_mass(state))


@dataclass(slots=True, eq=False)
class FamilyPosterior(Posterior, Approximation):
    engine: FamilySource
    state: Any
    prior_state: Any

    @property
    def dimension(self) -> int:
        return self.engine.dimension

    @property
    def log_evidence(self) -> float:
        log_mass = self.engine.family._log_mass
        return log_mass(self.state) - log_mass(self.prior_state)

    def absorb(self, periods: Sequence[Period], rng: LazyGenerator) -> "FamilyPosterior":
        state = self.engine.family._update(self.state, periods)
        return FamilyPosterior(self.engine, state, self.prior_state)

    def adopt(self, idata: Any, periods: Sequence[Period], rng: LazyGenerator) -> "FamilyPosterior":
        """The closed form is exact, so the draws are only checked against it."""
        posterior = self.absorb(periods, rng)
        exact = self.engine.family._draw(posterior.state, 4000, rng())
        given, chains = draws_in(
            idata, {name: values.shape[1:] for name, values in exact.items()}, self.engine.layout
        )
        check_observed(idata, periods, ["y"])
        for name, values in given.items():
            effective = effective_draws(values.reshape(chains, len(values) // chains, -1))
            pair = [each.reshape(len(each), -1) for each in (values, exact[name])]
            if disagreement(pair[0], pair[1], effective) is not None:
                raise ForeignDraws(f"they are off in {name!r}")
        return posterior

    def influence(self, periods: Sequence[Period], rng: Generator) -> np.ndarray:
        family, rows = self.engine.family, []
        draws = family._draw(self.state, min(24 + 4 * self.dimension, 200), rng)
        points = np.hstack([np.reshape(own, (len(own), -1)) for own in draws.values()])
        count = max(_VALUES_AT_ONCE // max(period.size for period in periods), 1)
        for first in range(0, len(periods), count):
            some = periods[first : first + count]
            if (pointwise := family._pointwise(self.state, draws, joined(some))) is None:
                each = [joined([period]) for period in some]
                rows += [np.array(family._sums(data)) / len(data["y"]) for data in each]
                continue
            if pointwise.shape[1] > len(some):
                starts = np.cumsum([0, *[len(joined([period])["y"]) for period in some[:-1]]])
                pointwise = np.add.reduceat(pointwise, starts, axis=1)
            rows.append(linear_part(pointwise.T, points))
        return np.vstack(rows)

    def findings(self, question: Question) -> Findings:
        return Simulation(question, 0.0).findings()

    def null(self, periods: Sequence[Period], rng: Generator) -> Null:
        return self.engine.family._null(self.state, joined(periods), rng)

    def scan(
        self, filtered: Sequence[Any], coming: Sequence[Period], lengths: Sequence[int]
    ) -> tuple[Scan, Any] | None:
        engine, prior_state = self.engine, self.prior_state
        if not engine.has_exact_null:
            return None
        if len(coming) == 1:  # only the windows' own posteriors matter
            filtered = [filtered[-length] for length in lengths[::-1] if length <= len(filtered)]
            lengths = range(1, len(lengths) + 1)
        scanned = engine.family._scan([each.state for each in filtered], coming, lengths)
        return scanned and (
            scanned[0],
            (FamilyPosterior(engine, state, prior_state) for state in scanned[1]),
        )

    def log_predictive(self, periods: Sequence[Period]) -> float:
        family = self.engine.family
        return family._log_mass(family._update(self.state, periods)) - family._log_mass(self.state)

    def transfer(self, reset: Reset, rng: LazyGenerator) -> "FamilyPosterior":
        family = self.engine.family
        if reset.function is None:
            state = family._transfer(self.state, reset)
            return FamilyPosterior(self.engine, state, state)
        new = reset.function(as_dataset(self.draws(rng()), self.engine.layout, 1))
        if type(new) is not type(family):
            raise ModelError(
                f"For a family, a transfer map must return a new {type(family).__name__}, "
                f"not {new!r}."
            )
        state = family._continued(new._first_state(), self.state)
        return FamilyPosterior(self.engine, state, state)

    def as_prior(self, rng: LazyGenerator) -> "FamilyPosterior":
        return FamilyPosterior(self.engine, self.state, self.state)

    def approximation(self, rng: LazyGenerator) -> "FamilyPosterior":
        return self

    def causes(
        self,
        periods: Sequence[Period],
        ordinary: Sequence[Period],
        dispersion: float,
        rng: LazyGenerator,
    ) -> list[Reset]:
        return self.engine.family._causes(self.state, periods, ordinary, dispersion)

    def moments(self, jumps: Sequence[Jump]) -> tuple[list[float], list[float]]:
        return self.engine.family._moments(self.state, jumps)

    def describe_prior(self) -> dict[str, str]:
        return self.engine.family._describe(self.prior_state)

    def draws(self, rng: Generator, period: Period | None = None) -> Draws:
        return self.engine.family._draw(self.state, self.engine.count, rng)

    def predict(self, period: Period, draws: Draws | int, rng: Generator) -> Draws:
        if isinstance(draws, int):
            return self.simulator(draws, rng)(period, {})
        return {"y": self.engine.family._predict(self.state, draws, period.data, rng)}

    def simulator(self, count: int, rng: Generator) -> Simulator:
        family, draws = self.engine.family, self.engine.family._draw(self.state, count, rng)
        return lambda period, drawn: {
            "y": family._predict(self.state, draws, period.data | drawn, rng)
        }

    def log_score(self, period: Period) -> float:
        family, data = self.engine.family, joined([period])
        if type(family).log_base is ConjugateFamily.log_base:  # which may have been left out
            draws = family._draw(self.state, 4000, np.random.default_rng(0))
            if (terms := family._pointwise(self.state, draws, data)) is not None:
                return float(logsumexp(terms.sum(axis=1), b=1 / len(terms)))
        return self.log_predictive([period]) + float(family.log_base(**data).sum())

    def pointwise(self, period: Period, draws: Draws) -> Draws:
        values = self.engine.family._pointwise(self.state, draws, period.data)
        return {} if values is None else {"y": values}
