"""Find out, by trying, which of a model's data run along its rows."""

import itertools
from collections.abc import Iterable

import numpy as np

from ..evaluation.likelihood import Likelihood
from ..evaluation.lowering.program import Program
from ..evaluation.surgery import depends_on

Data = dict[str, np.ndarray]


class RowProbe:
    """Evaluates the likelihood on resized copies of the template's data."""

    def __init__(self, likelihood: Likelihood, example: Data, point: np.ndarray) -> None:
        self._likelihood, self._example = likelihood, example
        self._given = likelihood.space.split(point)
        # A branch that the template's values do not take has its shapes all the same.
        self._programs = {
            name: Program(likelihood.inputs, [outcome.pointwise], skips_branches=False)
            for name, outcome in likelihood.outcomes.items()
        }

    def _pointwise(self, name: str, data: Data) -> np.ndarray | None:
        try:
            inputs = self._given | self._likelihood.inputs_for(data)
            [result] = self._programs[name](inputs)
        except (ValueError, IndexError, AssertionError):
            return None
        return result if np.shape(result)[:1] == data[name].shape[:1] else None

    def _resized(self, names: Iterable[str], rows: int) -> Data:
        return self._example | {
            name: self._example[name][np.arange(rows) % len(self._example[name])] for name in names
        }

    def along_rows(self, name: str, excluded: set[str]) -> tuple[set[str], bool]:
        """The data that share an observed variable's rows, and whether their number may vary."""
        likelihood, rows = self._likelihood, len(self._example[name])
        used = depends_on([likelihood.outcomes[name].pointwise])
        inputs = likelihood.covariates | {n: o.value for n, o in likelihood.outcomes.items()}
        candidates = [
            other
            for other, variable in inputs.items()
            if variable in used
            and other not in excluded | {name}
            and self._example[other].shape[:1] == (rows,)
        ]

        def resizes(names: Iterable[str]) -> bool:
            return self._pointwise(name, self._resized({name, *names}, 2 * rows + 1)) is not None

        for left_out in range(min(len(candidates), 3) + 1):
            for subset in itertools.combinations(candidates, len(candidates) - left_out):
                if resizes(subset):
                    chosen = set(subset)
                    # A single row broadcasts, so nothing can be ruled out by leaving it be.
                    for other in subset if rows > 1 else ():
                        if resizes(chosen - {other}):
                            chosen.remove(other)
                    return chosen | {name}, True
        return {name, *candidates}, False

    def rows_are_independent(self, names: set[str], both: Data) -> bool:
        """Whether these rows can be cut in two without changing any row's likelihood."""
        first, second = (
            both | {n: both[n][cut] for n in names} for cut in (slice(4), slice(4, None))
        )
        for name in names & set(self._likelihood.outcomes):
            parts = [self._pointwise(name, data) for data in (first, second, both)]
            if any(part is None for part in parts):
                return False
            joined: np.ndarray = np.concatenate(parts[:2])  # type: ignore[arg-type]
            if np.isfinite(joined).mean() < 0.6 or not np.allclose(
                joined, np.asarray(parts[2]), rtol=1e-11, atol=0, equal_nan=True
            ):
                return False
        return True
