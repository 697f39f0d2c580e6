"""A formula's terms must give a row the same values, whichever rows come with it."""

import contextlib
from typing import Any

import numpy as np
import pandas as pd

from ..errors import ModelError
from .bambi_design import Rebuild

_PROBES = 6


def _same(first: np.ndarray, second: np.ndarray) -> bool:
    scale = np.abs(second[np.isfinite(second)]).max(initial=0)
    return first.shape == second.shape and np.allclose(first, second, 1e-7, 1e-9 * scale, True)


class RowWise:
    """A term that looks at other rows, as `binary(g)` does, is worked out beside the model's own.

    It is refused if the new rows then alter those, as they would a mean.
    """

    def __init__(self, rebuild: Rebuild, frame: pd.DataFrame, model: Any) -> None:
        self._rebuild, self._frame, self._formula = rebuild, frame, model.formula.main
        self._own, self._calls = np.asarray(rebuild(frame), dtype=float), 0
        rows = np.random.default_rng(0).permutation(len(frame))
        if not self._holds_on(rows):
            raise self._refusal("their order")
        numbers = frame.reset_index(drop=True).select_dtypes("number")
        ends = [*numbers.idxmin(), *numbers.idxmax()][: 2 * _PROBES]
        self._needs_company = not all(self._holds_on([row]) for row in [*rows[:_PROBES], *ends])
        for row in [rows[0], *ends] * self._needs_company:  # one more row may not move a median
            self._in_company(frame.iloc[[row] * len(frame)])

    def _holds_on(self, rows: Any) -> bool:
        with (
            contextlib.suppress(ValueError, IndexError, KeyError, AssertionError),
            np.errstate(all="ignore"),
        ):
            return _same(np.asarray(self._rebuild(self._frame.iloc[rows]), float), self._own[rows])
        return False

    def _refusal(self, what: str) -> ModelError:
        return ModelError(
            f"A term of {self._formula!r} depends on the other rows, through {what}, so it would "
            "mean something else in each period. Use center() or scale(), which remember the "
            "model's own data, or work the term out as a column of the table."
        )

    def _in_company(self, frame: pd.DataFrame) -> np.ndarray:
        both = np.asarray(self._rebuild(pd.concat([self._frame, frame], ignore_index=True)))
        if not _same(both[: len(self._own)].astype(float), self._own):
            raise self._refusal("a statistic such as their mean")
        return both[len(self._own) :]

    def __call__(self, frame: pd.DataFrame) -> np.ndarray:
        """The probes may miss a dependence, so real periods are checked too, ever more rarely."""
        self._calls += 1
        if self._needs_company:
            return self._in_company(frame)
        alone = self._rebuild(frame)
        if self._calls.bit_count() > 1:
            return alone
        beside = self._in_company(frame)
        self._needs_company = not _same(np.asarray(alone, dtype=float), beside.astype(float))
        return beside if self._needs_company else alone
