"""How far back the rows of a series look, found by trying ever longer runs of earlier rows."""

import bisect

import numpy as np

from ..errors import ModelError
from ..evaluation.likelihood import Likelihood
from ..evaluation.model_graph import ALL_EARLIER_ROWS
from .rows import Data

_NEW_ROWS = 3


class MemoryProbe:
    """`data` are varied rows; each observed variable starts `offsets` rows after the covariates."""

    def __init__(
        self,
        likelihood: Likelihood,
        data: Data,
        series: set[str],
        offsets: dict[str, int],
        points: np.ndarray,
    ) -> None:
        self._likelihood = likelihood
        self._data = data
        self._series = series
        self._offsets = offsets
        self._given = likelihood.space.split(points)
        self._rows = max(len(data[name]) + offset for name, offset in offsets.items())
        whole = self._pointwise(0, self._rows, self._rows)
        if whole is None:
            raise ModelError(
                f"The model fixes the number of rows of {next(iter(offsets))!r}, so new rows "
                "cannot follow its own. Take each length from the data, as in x.shape[0], and give "
                "no parameter an entry for each row."
            )
        self._whole = whole
        self.is_informative = all(np.isfinite(each).all(axis=1).any() for each in whole.values())

    def _pointwise(self, first: int, last: int, scored: int) -> Data | None:
        """Of the last `scored` among these rows, as (points, values)."""
        data = self._data | {name: self._data[name][first:last] for name in self._series}
        for name, offset in self._offsets.items():
            data[name] = self._data[name][first : last - offset].copy()
            data[name][: max(len(data[name]) - scored, 0)] = np.nan
        inputs, results = self._given | self._likelihood.inputs_for(data), {}
        for name in self._offsets:
            try:
                [values] = self._likelihood.pointwise[name](inputs)
            except (ValueError, IndexError, AssertionError):
                return None
            shape = inputs[self._likelihood.outcomes[name].present.name].shape
            if np.shape(values)[-len(shape) :] != shape or not shape[0]:
                return None
            values = np.reshape(values, (-1, *shape))
            results[name] = values[:, -scored:].reshape(len(values), -1)
        return results

    def _is_as_in_the_whole(self, first: int, last: int, scored: int) -> bool:
        part = self._pointwise(first, last, scored)
        for name, whole in self._whole.items() if part else ():
            width = whole.shape[1] // (self._rows - self._offsets[name])
            end = whole.shape[1] - (self._rows - last) * width
            own = part[name]  # type: ignore[index]
            if not np.allclose(own, whole[:, end - own.shape[1] : end], 1e-11, 1e-12, True):
                return False
        return part is not None

    def carry(self) -> int:
        """The number of earlier rows that a row needs."""
        rows, name = self._rows, next(iter(self._offsets))
        if not self._is_as_in_the_whole(0, rows - 5, rows):
            raise ModelError(
                f"A row of {name!r} depends on later rows, or on their number, so it cannot be "
                "monitored as the rows arrive. Use only the rows up to each one, or pass carry=0 "
                "to evaluate each period by itself."
            )

        def is_enough(carry: int) -> bool:
            firsts = rows - _NEW_ROWS - carry - np.arange(3)  # a cycle could match at one of them
            return all(self._is_as_in_the_whole(int(first), rows, _NEW_ROWS) for first in firsts)

        carries = range(max(self._offsets.values()), max(rows - _NEW_ROWS - 8, 1))
        at = bisect.bisect_left(carries, True, key=is_enough)
        return carries[at] if at < len(carries) else ALL_EARLIER_ROWS
