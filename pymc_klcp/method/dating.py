"""After an alarm: where the new regime starts."""

import contextlib
import math
from collections.abc import Callable, Sequence

import numpy as np
from scipy.special import softmax

from ..data.period import Period
from ..errors import Unreachable
from ..posteriors.protocols import LazyGenerator
from ..transfer.culprits import Suspect
from ..transfer.maps import EVERYTHING, Cause
from .changes import Restarter, Start
from .diagnosis import Background, diagnose
from .regime import Regime

_HOPELESS = 15.0  # nats behind the best start, past which earlier ones are not tried
_FURTHEST = 4  # windows back, but at least 32 periods
_LAST_STRAWS = 15  # periods
_RIVALS, _CLOSE = 3, 6.0  # so many causes are dated, if they are within so many nats of the best


class Dating:
    """Weighs each start by the old regime's evidence before it and the new one's from it on.

    A start is given by how many of the old regime's last periods it takes `back`. Where ordinary
    data `stretch` the evidence for it, as they do a window's statistic, it counts that much less.
    """

    def __init__(
        self,
        restarter: Restarter,
        regime: Regime,
        new: Sequence[Period],
        window: int,
        stretch: Callable[[int], float],
        background: Background,
        rng: LazyGenerator,
    ) -> None:
        self._restarter, self._regime, self._new, self._window = restarter, regime, new, window
        self._stretch, self._background, self._rng = stretch, background, rng
        self._earlier = regime.recent()[::-1][: max(_FURTHEST * window, 31)]
        self._seen, self._old_evidence = [0.0], list[float]()

    def _old(self, back: int) -> float:
        """The old regime's log evidence, without so many of its last periods."""
        while len(known := self._old_evidence) <= back:
            known.append(self._regime.anchors[-1 - len(known)].log_evidence)
        return known[back]

    def _since(self, back: int) -> list[Period]:
        return [*self._earlier[:back][::-1], *self._new]

    def start(self) -> Start:
        regime, restarter, new = self._regime, self._restarter, self._new
        if not self._earlier and not restarter.can_revise:
            return Start(0, {new[0].position: 1.0}, 0)
        frozen = regime.frozen_for(new[0])
        if regime.is_frozen(frozen):
            # No scale is small enough for constant data, so evidence cannot weigh their start.
            fit = restarter.best_fit(regime.anchors[-len(frozen)], [*frozen, *new[1:]], self._rng)
            return Start(len(frozen) - 1, {frozen[0].position: 1.0}, fit.choice)
        if restarter.is_automatic:
            return self._with_its_cause()
        masses, choices = self._evidence(EVERYTHING)
        back, probabilities = self._likeliest(self._tempered(masses, self._unchanged(masses)))
        return Start(back, probabilities, choices[back], float(np.logaddexp.reduce(masses)))

    def _diagnosed(self, back: int) -> list[Suspect]:
        before = self._regime.anchors[-1 - back]
        return diagnose(before, self._since(back), self._background, self._stretch(back), self._rng)

    def _telling_window(self) -> tuple[int, list[Suspect]]:
        """A short window may hold only the last straw of a change with quite another cause."""
        regime, tried = self._regime, []
        whole = regime.posterior.log_evidence + regime.posterior.log_predictive(self._new)
        for back in (self._window - 1, min(len(self._earlier), _LAST_STRAWS)):
            suspects, before = self._diagnosed(back), regime.anchors[-1 - back]
            gain = suspects[0].score - (whole - before.log_evidence) / self._stretch(back)
            tried.append((gain, back + 1, suspects))
            if not gain < _HOPELESS or 2 * self._window > min(len(self._earlier), _LAST_STRAWS):
                break
        return max(tried, key=lambda each: each[0])[1:]

    def _with_its_cause(self) -> Start:
        """Date the alarm's window under each likely cause, then look again from the best start."""
        self._window, suspects = self._telling_window()
        own, total = self._window - 1, np.full(len(self._earlier) + 1, -math.inf)
        choices, unchanged = {}, None
        for score, cause, evidence in suspects[:_RIVALS]:
            if score < suspects[0].score - _CLOSE and np.isfinite(total).any():
                break
            with contextlib.suppress(Unreachable):
                if evidence:
                    masses, unchanged = self._approximate_evidence(cause, evidence)
                else:
                    masses, choices[cause] = self._evidence(cause)
                    unchanged = self._unchanged(masses) if unchanged is None else unchanged
                masses = self._tempered(masses, unchanged)
                masses += score - masses[min(own, len(masses) - 1)]
                total[: len(masses)] = np.logaddexp(total[: len(masses)], masses)
        if not np.isfinite(total).any():
            total[own] = 0.0
        back, probabilities = self._likeliest(total)
        suspects = suspects if back == own else self._diagnosed(back)
        before, past = self._regime.anchors[-1 - back], self._background.past
        moved = next(cause for _, cause, _ in suspects if cause.returns_to is None)
        for score, cause, _ in [*suspects, Suspect(-math.inf, EVERYTHING)]:
            if back < len(choices.get(cause, ())):
                return Start(back, probabilities, choices[cause][back], score, cause, moved)
            if fits := self._restarter.ranked_fits(
                before, self._since(back), self._rng, cause, past
            ):
                return Start(back, probabilities, fits[0].choice, score, cause, moved)
        raise Unreachable.of_prior()

    def _evidence(self, cause: Cause) -> tuple[np.ndarray, list[int]]:
        """For each start: its log evidence over the cause's priors, and the best of those."""
        restarter, rng, earlier, window = self._restarter, self._rng, self._earlier, self._window
        anchors = self._regime.anchors
        before, scores, leader = anchors[-window], dict[tuple[int, int], float](), -math.inf
        for fit in restarter.fits(before, self._new, rng, cause, self._background.past):
            # Absorbing backwards gives the evidence for every start in one pass.
            posterior, weight = fit.posterior, restarter.log_weight(fit.choice)
            best = (-math.inf, 0, posterior)
            for back in range(len(earlier) + 1):
                try:
                    posterior = posterior.absorb([earlier[back - 1]], rng) if back else posterior
                except Unreachable:
                    break
                score = weight + self._old(back) + posterior.log_evidence
                if cause.variables is not None and back >= window:
                    score -= self._flattery(back)
                scores[back, fit.choice] = score
                if score > best[0]:
                    best, leader = (score, back, posterior), max(leader, score)
                elif back >= window and score < leader - _HOPELESS * self._stretch(back):
                    break
            _, back, posterior = best
            fit = fit._replace(posterior=posterior)
            if fit.choice == 0 and not restarter.needs_fallback(fit, self._since(back), rng):
                break
        if not scores:
            raise Unreachable.of_prior()
        table = np.full(
            (1 + max(back for back, _ in scores), 1 + max(c for _, c in scores)), -math.inf
        )
        table[tuple(zip(*scores, strict=True))] = list(scores.values())
        return np.logaddexp.reduce(table, axis=1), table.argmax(axis=1).tolist()

    def _approximate_evidence(
        self, cause: Cause, evidence: Callable[[Sequence[Period], bool], float]
    ) -> tuple[np.ndarray, float]:
        """The same from the suspect's own reckoning, and that for no change at all."""
        window, masses = self._window, list[float]()
        for back in range(len(self._earlier) + 1):
            score = self._old(back) + evidence(self._since(back), True)
            if cause.variables is not None and back >= window:
                score -= self._flattery(back)
            masses.append(score)
            if back >= window and score < max(masses) - _HOPELESS * self._stretch(back):
                break
        unchanged = self._old(window - 1) + evidence(self._since(window - 1), False)
        if not np.isfinite([unchanged, masses[window - 1]]).all():
            raise Unreachable.of_prior()
        return np.array(masses), unchanged

    def _flattery(self, back: int) -> float:
        """What is kept has seen the periods before the window, so it fits them too well."""
        anchors, window = self._regime.anchors, self._window
        while len(self._seen) <= back - window + 1:
            period = self._earlier[window + len(self._seen) - 2]
            self._seen.append(self._seen[-1] + anchors[-window].log_predictive([period]))
        unseen = self._old(window - 1) - self._old(back)
        return self._seen[back - window + 1] - unseen

    def _unchanged(self, masses: np.ndarray) -> float:
        if any(self._stretch(back) > 1 for back in range(len(masses))):
            with contextlib.suppress(Unreachable):
                return self._regime.posterior.absorb(self._new, self._rng).log_evidence
        return math.nan

    def _tempered(self, masses: np.ndarray, unchanged: float) -> np.ndarray:
        if math.isnan(unchanged):
            return masses.copy()
        return (masses - unchanged) / [self._stretch(back) for back in range(len(masses))]

    def _likeliest(self, masses: np.ndarray) -> tuple[int, dict[int, float]]:
        starts, chances = [self._new[0], *self._earlier], softmax(masses).tolist()
        tried = np.flatnonzero(np.isfinite(masses)).tolist()
        return int(masses.argmax()), {starts[back].position: chances[back] for back in tried}
