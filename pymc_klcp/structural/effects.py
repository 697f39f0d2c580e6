"""What is kept of each effect of a season or a holiday, beside the normal over them all.

Variances are in units of the one-step variance.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .terms import Key, Term

CYCLES = 1.5
"""Until so many have passed, a wave cannot be told from a trend."""
LEAST, WIDEST = 1e-3, 1e8  # a prior variance. Any wider range would be lost to rounding
_WAVE = 160.0  # periods, the length of a wave whose first prior variance is 1
_SPARING = 0.75  # a factor on a block's, so that one which is only noise soon goes
_CLEAR = 14.0  # squared standard errors, beyond which an effect has a prior of its own
_DRIFT, _MOST_DRIFT = 0.015, 0.06  # in a cycle: as a share of the prior variance, and at most
_STRAY = 3.0  # standard deviations, the most that one error counts for in its slot
_RECURS, _SOONER = 5.0, 3.5  # the sums that three such errors pass, and two
_YOUNG = 3  # visits to a slot, within which two are enough


class Effects(NamedTuple):
    places: Mapping[Key, int]
    priors: np.ndarray
    """The variance that each would have with no data."""
    cycles: np.ndarray
    is_open: np.ndarray
    visits: np.ndarray
    strays: np.ndarray
    """Crosier's cumulative sum of the standardised errors at its visits."""

    @property
    def blocks(self) -> dict[str, np.ndarray]:
        names = np.array([block for block, _ in self.places])
        return {str(name): names == name for name in np.unique(names)}

    def loadings(self, terms: Sequence[Term]) -> tuple[list[int], np.ndarray]:
        """Of those that have been seen, with their places."""
        known = [term for term in terms if term.key in self.places]
        return [self.places[t.key] for t in known], np.array([t.loading for t in known])

    def prior_of(self, term: Term, squares: np.ndarray) -> float:
        """Of one that has not been seen, given the squared means of the others."""
        blocks = self.blocks
        if term.openness:
            return term.openness + max((squares[own].mean() for own in blocks.values()), default=0)
        if term.key[0] in blocks:
            return float(np.median(self.priors[blocks[term.key[0]]]))
        return 1.0 if term.is_slot or term.is_holiday else float(_of_waves(term.cycle))

    def plus(self, terms: Sequence[Term], priors: np.ndarray) -> "Effects":
        places, *old = self
        places = {**places, **{term.key: at for at, term in enumerate(terms, len(places))}}
        own = np.array([(term.cycle, term.openness > 0, 0, 0) for term in terms]).reshape(-1, 4)
        return Effects(places, *map(np.append, old, (priors, *own.T)))

    def visited(
        self, terms: Sequence[Term], error: float, is_taken: bool
    ) -> tuple["Effects", np.ndarray, bool]:
        """With the slots that must be learned anew, and whether one of them was well known."""
        visits, strays = self.visits.copy(), self.strays.copy()
        visits[[self.places[term.key] for term in terms if term.loading == 1]] += is_taken
        alone = np.array([self.places[term.key] for term in terms if term.is_alone], int)
        sums = strays[alone] + np.clip(error, -_STRAY, _STRAY)
        strays[alone] = np.sign(sums) * np.maximum(np.abs(sums) - 1, 0)
        is_known = visits[alone] > _YOUNG
        recurs = is_taken & (np.abs(strays[alone]) > np.where(is_known, _RECURS, _SOONER))
        # The other slots that have strayed belong to the same new pattern.
        is_lost = (self.cycles[:, None] == self.cycles[alone[recurs]]).any(axis=1)
        is_lost &= np.abs(strays) > _RECURS / 2
        new = self._replace(visits=visits, strays=strays * ~is_lost)
        return new, is_lost, bool((recurs & is_known).any())

    def learned(self, squares: np.ndarray, variances: np.ndarray, time: float) -> np.ndarray:
        """The priors after a step towards the greatest evidence (MacKay, 1992)."""
        known = np.clip(1 - variances / self.priors, 1e-9, 1)
        # By how much the data alone put an effect beyond its error. One value may be an outlier.
        excess = squares / known**2 - _CLEAR * variances / known
        excess *= (self.visits != 1) | (self.is_open > 0)
        priors = np.zeros(len(known))
        for own in self.blocks.values():
            shares = np.minimum(np.median(self.priors[own]) / self.priors[own], 1)
            usual = _SPARING * shares @ squares[own] / known[own].sum()
            priors[own] = np.maximum(excess[own], max(usual, LEAST))
        is_early = [isinstance(slot, str) for _, slot in self.places] & (
            time < CYCLES * self.cycles
        )
        priors = np.where(known > 1e-6, priors, self.priors)
        return priors.clip(is_early * _of_waves(self.cycles), WIDEST)

    def drift(self, periods: float) -> np.ndarray:
        return np.minimum(_DRIFT * self.priors, _MOST_DRIFT) * periods / self.cycles


def _of_waves(cycles: Any) -> np.ndarray:
    """A long wave is taken to be small beside the noise of one of its many periods."""
    return np.minimum((_WAVE / cycles) ** 2, 10)
