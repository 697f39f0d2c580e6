"""The errors and the warning that users can catch."""

import contextlib
import contextvars
import os
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path

_COLLECTED: contextvars.ContextVar[list[str] | None] = contextvars.ContextVar(
    "collected", default=None
)


class ModelError(ValueError):
    """The model cannot be monitored as it is written."""


class DataError(ValueError):
    """A period's data do not suit the model."""


class MonitorWarning(UserWarning):
    """The monitor went on, but its results may mislead."""


@contextlib.contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Gather our warnings in a list. Unlike `warnings.catch_warnings`, it is safe in threads."""
    messages: list[str] = []
    token = _COLLECTED.set(messages)
    try:
        yield messages
    finally:
        _COLLECTED.reset(token)


def warn(message: str) -> None:
    """Issue a `MonitorWarning` that points at the user's own line."""
    if (collected := _COLLECTED.get()) is not None:
        collected.append(message)
        return
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("pymc_klcp"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, MonitorWarning, stacklevel=level)


class NeedsBaseline(ModelError):
    """It is no model of a single period, but may be one of a whole series."""


class ForeignDraws(ModelError):
    """A user's draws are not the posterior of this model and these data."""


class Unreachable(DataError):
    """No parameter value that a prior allows could give the data. Another prior still might."""

    @classmethod
    def of_prior(cls) -> "Unreachable":
        return cls(
            "no parameter value that the prior allows could give these data. Check them, or "
            "widen the prior."
        )


def writable(path: str | os.PathLike) -> Path:
    """Checked before the work that the file will hold."""
    if not (path := Path(path).expanduser()).parent.is_dir():
        raise FileNotFoundError(
            f"There is no folder {str(path.parent)!r} to save in. Create it first."
        )
    return path


def named(error: Exception, period: object) -> Exception:
    kind = DataError if isinstance(error, DataError) else ModelError
    return kind(f"period {period}: {error}")


@contextlib.contextmanager
def naming(period: object) -> Iterator[None]:
    try:
        yield
    except (DataError, ModelError) as error:
        raise named(error, period) from None


@contextlib.contextmanager
def only_model_errors() -> Iterator[None]:
    """Say what a library's own error means, when it comes from reading a model."""
    try:
        yield
    except (ModelError, DataError, Warning, MemoryError):
        raise
    except Exception as error:
        cause = f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0]}"
        where = "".join(getattr(error, "__notes__", ())[:1]) or "The model"
        raise ModelError(
            f"{where} holds something that cannot be monitored ({cause}). Check that pm.sample "
            "takes the model, then write that part with plain tensor operations and distributions."
        ) from error


@contextlib.contextmanager
def reading(name: str) -> Iterator[None]:
    """Tell `only_model_errors` which variable was being read."""
    try:
        yield
    except Exception as error:
        error.__notes__ = [repr(name)]
        raise
