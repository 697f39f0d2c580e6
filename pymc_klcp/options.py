"""The monitor's options, checked once."""

import numbers
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any

import numpy as np

from .transfer.maps import MomentMatch, Restart, Transfer

SMALLEST_ALPHA = 1e-6
LONGEST_LOOKBACK = 4096
MOST_DRAWS, MOST_NULL_DRAWS = 10**6, 10**8
MOST_NUMBERS = 5 * 10**7  # in a posterior: 400 MB

PAPER: Mapping[str, Any] = MappingProxyType(
    {
        "lookback": 1,
        "tail": "both",
        "ties": "random",
        "null": "model",
        "drift": None,
        "transfer": MomentMatch(fallback=False),
    }
)
"""The options that give the method as Rigat and Smith (2009) published it."""


@dataclass(frozen=True)
class Options:
    alpha: float
    lookback: int
    tail: str
    ties: str
    confirm: int
    transfer: Transfer
    sampler: str | Callable[..., Any]
    sample_kwargs: Mapping[str, Any] | None
    draws: int
    null_draws: int | None
    history: int | None
    seed: int
    progressbar: bool
    null: str = "auto"
    rope: Mapping[str, Any] | None = None
    carry: int | None = None
    drift: Any = None
    segments: Any = ()

    def __post_init__(self) -> None:
        if not isinstance(self.alpha, numbers.Real) or not 0 <= float(self.alpha) <= 1:
            raise ValueError(f"alpha must be a number from 0 to 1, not {self.alpha!r}.")
        if 0 < float(self.alpha) < SMALLEST_ALPHA:
            raise ValueError(
                f"alpha must be 0 or at least {SMALLEST_ALPHA:g}, not {self.alpha!r}: a smaller "
                "one needs more replicates than can be simulated."
            )
        _whole("lookback", self.lookback, 1, LONGEST_LOOKBACK)
        _whole("confirm", self.confirm, 0)
        _whole("draws", self.draws, 50, MOST_DRAWS)
        if self.null_draws is not None:
            _whole("null_draws", self.null_draws, 1, MOST_NULL_DRAWS)
        if self.carry is not None:
            _whole("carry", self.carry, 0)
        if self.history is not None:
            _whole("history", self.history, 0)
        _one_of("tail", self.tail, ("upper", "both"))
        _one_of("ties", self.ties, ("conservative", "random"))
        _one_of("null", self.null, ("auto", "model", "learned"))
        if self.rope is not None:
            object.__setattr__(self, "rope", _bounds_by_name(self.rope))
        # With no alarms, or a null that is named, the user has asked for the model as written.
        default = "auto" if self.alpha and self.null == "auto" else None
        drift = default if self.drift is ... else _checked_drift(self.drift)
        object.__setattr__(self, "drift", drift)
        object.__setattr__(self, "segments", column_names("segments", self.segments))
        if not callable(self.sampler):
            _one_of("sampler", self.sampler, ("smc", "nuts", "laplace"))
        if self.sample_kwargs and self.sampler != "nuts":
            raise ValueError("sample_kwargs go to pm.sample, so they need sampler='nuts'.")
        if taken := {"model", "random_seed", "return_inferencedata"} & set(
            self.sample_kwargs or ()
        ):
            raise ValueError(
                f"The monitor sets {sorted(taken)} itself; drop them from sample_kwargs."
            )
        is_map = isinstance(self.transfer, MomentMatch | Restart) or callable(self.transfer)
        if not is_map or isinstance(self.transfer, type):
            raise ValueError(
                f"transfer must be MomentMatch(...), Restart() or a function, "
                f"not {self.transfer!r}."
            )
        # NumPy's scalars are welcome, and are stored as Python's own.
        object.__setattr__(self, "alpha", float(self.alpha))
        for name in ("lookback", "confirm", "draws", "null_draws", "history", "carry"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, int(getattr(self, name)))


def check_draws(draws: int, parameters: int) -> None:
    if draws * parameters > MOST_NUMBERS:
        raise ValueError(
            f"{draws:,} draws of {parameters:,} parameters are over the limit of {MOST_NUMBERS:,} "
            f"numbers for a posterior. Use draws={MOST_NUMBERS // parameters} or fewer."
        )


def column_names(option: str, given: Any) -> tuple[str, ...]:
    is_several = isinstance(given, Iterable) and not isinstance(given, str)
    names = () if given is None else tuple(given) if is_several else (given,)
    if not all(isinstance(name, str) for name in names):
        raise ValueError(f"{option} must name a column or list such names, not {given!r:.80}.")
    return tuple(map(str, names))


def _checked_drift(drift: Any) -> Any:
    """None, 'auto', 'always', a tuple of names, or steps by name as floats or tuples of them."""
    if drift is None or (isinstance(drift, str) and drift in ("auto", "always")):
        return drift
    names = (
        (drift,) if isinstance(drift, str) else tuple(drift) if isinstance(drift, Iterable) else ()
    )
    if not names or not all(isinstance(name, str) for name in names):
        raise ValueError(
            "drift must be None, 'auto', 'always', a list of names, or the steps of one period by "
            f"name, as in {{'level': 0.1}}, not {drift!r}."
        )
    if not isinstance(drift, Mapping):
        return names
    steps = {name: np.asarray(drift[name]) for name in names}
    for name, own in steps.items():
        if own.dtype.kind not in "iuf" or not own.size or not ((own >= 0) & (own < np.inf)).all():
            raise ValueError(
                f"The drift of {name!r} must be a standard deviation from 0 up, or one for each "
                f"of its elements, not {drift[name]!r}."
            )
    flat = {name: own.astype(float).ravel().tolist() for name, own in steps.items()}
    return {name: tuple(own) if steps[name].ndim else own[0] for name, own in flat.items()}


def _bounds_by_name(rope: Any) -> dict[str, tuple[float, float]]:
    if not isinstance(rope, Mapping) or not rope:
        raise ValueError(
            f"rope must map at least one name to a width or to (low, high), as in "
            f"{{'price': 0.05}}, not {rope!r}."
        )
    bounds = {}
    for name, given in rope.items():
        pair = (-given, given) if isinstance(given, numbers.Real) else given
        is_pair = isinstance(pair, tuple | list | np.ndarray) and np.shape(pair) == (2,)
        if not is_pair or not all(isinstance(bound, numbers.Real) for bound in pair):
            raise ValueError(f"The rope of {name!r} must be a width or (low, high), not {given!r}.")
        low, high = bounds[name] = float(pair[0]), float(pair[1])
        if not low <= 0 <= high:
            raise ValueError(
                f"The rope of {name!r} bounds its difference, not its value, so it needs "
                f"low <= 0 <= high, not {given!r}."
            )
        if (low, high) == (-np.inf, np.inf):
            raise ValueError(f"The rope of {name!r} ignores both directions. Leave that name out.")
    return bounds


def _whole(name: str, value: Any, least: int, most: float = np.inf) -> None:
    is_whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if not is_whole or not least <= value <= most:
        bounds = f"at least {least}" if most == np.inf else f"from {least} to {most}"
        raise ValueError(f"{name} must be a whole number, {bounds}, not {value!r}.")


def _one_of(name: str, value: Any, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise ValueError(f"{name} must be one of {choices}, not {value!r}.")
