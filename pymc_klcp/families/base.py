"""The exponential-family theorem, from which a family's update and statistic follow."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
from numpy.random import Generator

from ..data.clock import Clock
from ..data.period import Period
from ..data.schema import MAX_PARAMETERS, Field
from ..detection.assessment import Scan
from ..detection.null import Null
from ..detection.statistic import Scores, joined_scores
from ..errors import ModelError
from ..gaussian.causes import LONE_WEIGHT
from ..posteriors.protocols import Draws, Lag
from ..transfer.maps import Jump, Reset
from ..transfer.prior import show

Data = dict[str, np.ndarray]
_SPREADS, _NARROWER = (3.0, 10.0, 30.0, 100.0), 0.1


def positive(name: str, value: Any) -> float:
    if np.ndim(value) or not 0 < value < np.inf:
        raise ValueError(f"{name} must be a positive number, not {value!r}.")
    return float(value)


def check_size(parameters: int) -> None:
    if parameters > MAX_PARAMETERS:
        raise ModelError(
            f"The family has {parameters:,} parameters and the limit is {MAX_PARAMETERS:,}. Split "
            "it into independent streams and use run_streams."
        )


class ConjugateFamily:
    """An exponential family with its conjugate prior. Subclass it to add your own.

    The prior is proportional to ``exp(natural · φ(θ))`` and the likelihood of one value to
    ``exp(statistics(y) · φ(θ))``, for the same φ. Bayes' rule then adds the statistics to the
    natural parameters, and the KL statistic is the height of the log normaliser above its tangent.

    Set `natural`, and write `statistics`, `log_normaliser`, `draw` and `simulate`. The last
    statistic should count the values, so that the last natural parameter is the prior's weight.

    Examples
    --------
    >>> from scipy.special import gammaln
    >>> class GammaExponential(ConjugateFamily):
    ...     def __init__(self, alpha, beta):
    ...         self.natural = (beta, alpha)
    ...     def statistics(self, y):
    ...         return y, np.ones_like(y)
    ...     def log_normaliser(self, beta, alpha):
    ...         return gammaln(alpha) - alpha * np.log(beta)
    ...     def draw(self, rng, size, beta, alpha):
    ...         return {"rate": rng.gamma(alpha, 1 / beta, size)}
    ...     def simulate(self, rng, shape, rate):
    ...         return rng.exponential(1 / rate, shape)
    """

    natural: Any
    """The natural parameters of the prior."""
    discrete: ClassVar[bool] = False
    """Whether the observed values are whole numbers."""

    def statistics(self, y: np.ndarray, **covariates: np.ndarray) -> Sequence[np.ndarray]:
        """The sufficient statistics of each value.

        Parameters
        ----------
        y
            The observed values.
        **covariates
            The period's other data, by name.

        Returns
        -------
        sequence of ndarray
            One for each natural parameter, in the shape of `y`.
        """
        raise NotImplementedError

    def log_normaliser(self, *natural: Any) -> Any:
        """The log integral of the unnormalised prior, for arrays of natural parameters.

        Parameters
        ----------
        *natural
            The natural parameters.

        Returns
        -------
        ndarray
            In their shape.
        """
        raise NotImplementedError

    def draw(self, rng: Generator, size: int, *natural: Any) -> Draws:
        """Draws of the parameters, by name.

        Parameters
        ----------
        rng, size
            The generator, and the number of draws.
        *natural
            The natural parameters.

        Returns
        -------
        dict
            Arrays with the draws on the first axis.
        """
        raise NotImplementedError

    def simulate(self, rng: Generator, shape: tuple[int, ...], **given: np.ndarray) -> np.ndarray:
        """Values of shape (draws, rows), given each parameter as (draws, 1) and any covariates.

        Parameters
        ----------
        rng, shape
            The generator, and that shape.
        **given
            Each parameter as (draws, 1), and any covariates.

        Returns
        -------
        ndarray
            The simulated values.
        """
        raise NotImplementedError

    def log_base(self, y: np.ndarray, **covariates: np.ndarray) -> np.ndarray:
        """The part of each value's log-likelihood that holds no parameter.

        Parameters
        ----------
        y
            The observed values.
        **covariates
            The period's other data, by name.

        Returns
        -------
        ndarray
            In the shape of `y`.
        """
        return np.zeros_like(y)

    def log_likelihood(self, y: np.ndarray, **given: np.ndarray) -> np.ndarray | None:
        """Of each value, with arguments as for `simulate`. Optional: only ``az.loo`` needs it.

        Parameters
        ----------
        y
            The observed values.
        **given
            Each parameter as (draws, 1), and any covariates.

        Returns
        -------
        ndarray or None
            As (draws, rows).
        """
        return None

    def to_model(self) -> Any:
        """The same model in PyMC."""
        raise NotImplementedError(f"{type(self).__name__} has no PyMC twin.")

    # What follows is the machinery. A state is the natural parameters, unless a family
    # overrides these methods with a parameterisation that is more accurate.

    _has_exact_null: ClassVar[bool] = False
    _keeps_time: ClassVar[bool] = False
    _lags: Sequence[Lag] = ()
    """The covariates that `_timed` takes from earlier values, which it keeps as ``value``."""
    _minds_equal_values: ClassVar[bool] = True
    """False where a floor makes no noise the same as a little."""
    _separable: tuple[str, ...] = ()
    """The variables that `_transfer` can forget on their own."""
    _supports: dict[str, str] = {}  # noqa: RUF012
    """Of the variables, for drift: 'real', 'positive', 'unit' or 'covariance'."""
    _dims: dict[str, tuple[str, ...]] = {}  # noqa: RUF012
    _coords: dict[str, tuple] = {}  # noqa: RUF012

    def _fields(self) -> list[Field]:
        return [Field("y", rows="y", observed_as=type(self).__name__, whole=self.discrete)]

    def _prepare(self, data: Data) -> Data:
        """Check a period's values."""
        return data

    def _timed(self, data: Data, previous: Period | None, clock: Clock) -> Data:
        """Add the covariates that follow from a period's place in the run, if it `_keeps_time`."""
        return data

    def _first_state(self) -> Any:
        return tuple(float(value) for value in self.natural)

    def _settings(self) -> list[float]:
        """What tells this model from others of its class, besides its prior."""
        return []

    def _sums(self, data: Data) -> list[np.ndarray]:
        shape = data["y"].shape
        return [np.broadcast_to(each, shape).sum(axis=-1) for each in self.statistics(**data)]

    def _update(self, state: Any, periods: Sequence[Period]) -> Any:
        sums = self._sums(joined(periods))
        return tuple(value + float(total) for value, total in zip(state, sums, strict=True))

    def _log_mass(self, state: Any) -> float:
        return float(self.log_normaliser(*state))

    def _kl(self, state: Any, sums: Sequence[np.ndarray]) -> np.ndarray:
        """H(η + s) - H(η) - s · ∇H(η), with H the log normaliser."""
        gradient = []
        for at, value in enumerate(state):
            step = 1e-3 * (abs(value) or 1.0)
            near = [*state[:at], value + step * np.array([-2, -1, 1, 2]), *state[at + 1 :]]
            gradient.append(np.dot([1, -8, 8, -1], self.log_normaliser(*near)) / (12 * step))
        return self._gain(state, sums) - sum(s * g for s, g in zip(sums, gradient, strict=True))

    def _gain(self, state: Any, sums: Sequence[np.ndarray]) -> np.ndarray:
        after = [value + total for value, total in zip(state, sums, strict=True)]
        return self.log_normaliser(*after) - self.log_normaliser(*state)

    def _null(self, state: Any, data: Data, rng: Generator) -> Null:
        def scores(y: np.ndarray) -> Scores:
            sums = self._sums(data | {"y": y})
            base = self.log_base(**data | {"y": y}).sum(axis=-1)
            return Scores(np.maximum(self._kl(state, sums), 0), self._gain(state, sums) + base)

        def simulate(count: int) -> Scores:
            step = max(1, 2**21 // data["y"].size)
            sizes = [min(step, count - first) for first in range(0, count, step)]
            parts = [
                scores(self._predict(state, self._draw(state, size, rng), data, rng))
                for size in sizes
            ]
            return joined_scores(parts)

        return Null(scores(data["y"][None]), simulate)

    def _scan(
        self, states: Sequence[Any], coming: Sequence[Period], lengths: Sequence[int]
    ) -> tuple[Scan, list[Any]] | None:
        return None

    def _draw(self, state: Any, size: int, rng: Generator) -> Draws:
        return self.draw(rng, size, *state)

    def _given(self, draws: Draws, data: Data) -> dict[str, np.ndarray]:
        covariates = {name: values for name, values in data.items() if name != "y"}
        return {name: values[:, None] for name, values in draws.items()} | covariates

    def _predict(self, state: Any, draws: Draws, data: Data, rng: Generator) -> np.ndarray:
        shape = (len(next(iter(draws.values()))), len(data["y"]))
        return self.simulate(rng, shape, **self._given(draws, data))

    def _pointwise(self, state: Any, draws: Draws, data: Data) -> np.ndarray | None:
        return self.log_likelihood(data["y"], **self._given(draws, data))

    def _weight(self, state: Any) -> float:
        return state[-1]

    def _transfer(self, state: Any, reset: Reset) -> Any:
        """Scaling all natural parameters keeps the statistics' mean and changes the weight."""
        first = self._first_state()
        if reset.kind == "original":
            return first
        weight = self._weight(first)
        if reset.kind == "widened":
            weight = min(weight, 1.0) / np.log(reset.widen * reset.widen_scales)
        elif reset.spread is not None:
            weight = self._weight_for_spread(state, reset.spread)
        return tuple(float(value * weight / self._weight(state)) for value in state)

    def _causes(
        self, state: Any, periods: Sequence[Period], ordinary: Sequence[Period], dispersion: float
    ) -> list[Reset]:
        """Each variable that can move on its own, and all of them.

        A prior far wider than the change would count against it, so a narrower one is on offer too.
        """

        def evidence(reset: Reset) -> float:
            prior = self._transfer(state, reset)
            gain = self._log_mass(self._update(prior, periods)) - self._log_mass(prior)
            return -math.inf if math.isnan(gain) else gain

        weights: dict[Any, float] = {(name,): math.log(0.5) for name in self._separable}
        weights[None], resets = math.log(0.1) if weights else 0.0, []
        for forget, weight in weights.items():
            own = Reset("matched", weight + LONE_WEIGHT, forget=forget)
            narrower = own._replace(log_weight=own.log_weight + math.log(_NARROWER))
            resets += [own, max((narrower._replace(spread=s) for s in _SPREADS), key=evidence)]
        return resets

    def _moments(self, state: Any, jumps: Sequence[Jump]) -> tuple[list[float], list[float]]:
        """Needed where `_causes` proposes jumps."""
        raise NotImplementedError

    def _continued(self, new: Any, state: Any) -> Any:
        """The state `new` from a user's transfer map, in the place of `state`."""
        return new

    def _weight_for_spread(self, state: Any, spread: float) -> float:
        return self._weight(state) / spread**2

    def _describe(self, state: Any) -> dict[str, str]:
        words = f"{type(self).__name__} with natural parameters ({', '.join(map(show, state))})"
        return dict.fromkeys(self._draw(state, 1, np.random.default_rng(0)), words)

    def __repr__(self) -> str:
        parts = [f"{name} ~ {words}" for name, words in self._describe(self._first_state()).items()]
        return f"<{type(self).__name__}: {'; '.join(parts)}>"


def joined(periods: Sequence[Period]) -> Data:
    """The rows of all the periods, without those that are missing."""
    data = periods[0].data
    if len(periods) > 1:
        data = {name: np.concatenate([period.data[name] for period in periods]) for name in data}
    if sum(period.size for period in periods) == data["y"].size:
        return data
    seen = ~np.isnan(data["y"].reshape(len(data["y"]), -1)).all(axis=1)
    return {name: values[seen] for name, values in data.items()}
