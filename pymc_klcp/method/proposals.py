"""The search for hypotheses. Nothing is decided here: all that it finds goes to one comparison."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np
from scipy.special import softmax

from ..data.period import Period
from ..gaussian.causes import LONE_WEIGHT
from ..posteriors.protocols import LazyGenerator, Posterior
from ..transfer.maps import Reset
from .changes import interrupted, origin_of
from .constants import (
    AT_ONCE,
    MARGINAL,
    OUTAGE_ENDS,
    RETURN,
    SPIKE,
    UNLIKELY,
    YOUNG,
)
from .hypotheses import (
    QUICK,
    Comparison,
    Filtering,
    Fit,
    Hypothesis,
    Move,
    Moves,
    index_of,
    weight_of,
)
from .priors import try_with_fallbacks
from .ramps import ramps
from .state import Method, State

_FURTHEST = 4  # windows back, but at least as far as a second look
_SECOND_LOOK = 16  # periods
_MOST_STARTS = 24
_MOST_UPDATES = 96  # for those, where each start takes a filter through the periods since
_ORDINARY = 16  # periods


@functools.lru_cache(maxsize=1024)
def _places(count: int) -> list[int]:
    """An even step could match a season's length, which would then look like a constant."""
    return sorted(np.random.default_rng(0).permutation(count)[:_ORDINARY].tolist())


def youth(posterior: Posterior) -> int:
    """For so many periods a change's explanation is in question. Drift soon mends a wrong one."""
    return int(min(posterior.memory / 4, YOUNG))


def _is_level(reset: Reset) -> bool:
    return reset.is_level


def _are_alike(one: Reset, other: Reset) -> bool:
    """Jumps of the same elements, of much the same width, favour the same starts."""
    if not one.jumps or [j[:2] for j in one.jumps] != [j[:2] for j in other.jumps]:
        return one == other
    return all(0.5 < a.sd / b.sd < 2 for a, b in zip(one.jumps, other.jumps, strict=True))


class Search:
    """Explains `new`, the periods that are not absorbed yet, and as many before them as it must."""

    def __init__(
        self, method: Method, state: State, new: Sequence[Period], span: int, rng: LazyGenerator
    ) -> None:
        """`span` is the number of periods that the question is mostly about."""
        self._method, self._state, self._rng = method, state, rng
        self.latest = state.latest
        self.periods = [*state.regime.periods.all(), *new]
        self.first_new = len(self.periods) - len(new)
        # Hypotheses differ over stretches of all lengths up to the span.
        length = min(span, math.ceil(2 * math.sqrt(span)))
        dispersion = state.dispersion(length, max(state.regime.age + len(new) - span, span))
        filtering = Filtering(self.latest.past if self.latest else {}, rng)
        # A further change has prior odds of alpha, and less again after each brief regime.
        starts = [change.start for change in state.changes[:-AT_ONCE:-1]]
        brief = itertools.takewhile(lambda p: p[0] - p[1] <= AT_ONCE, itertools.pairwise(starts))
        self.log_hazard = math.log(method.test.alpha or 1) * (1 + len(list(brief)) / 2)
        self.comparison = Comparison(self.periods, self._before, dispersion, filtering)
        self.alarms: dict[Hypothesis, tuple[int, float]] = {}
        """The further changes for which there was an alarm, with its position and p-value."""
        self._best_starts: dict[Reset, int] = {}

    @functools.cached_property
    def ordinary(self) -> tuple[Period, ...]:
        own = [self.periods[at] for at in _places(self.first_new)]
        periods = [*(self.latest.ordinary if self.latest else ()), *own]
        return tuple(periods[at] for at in _places(len(periods)))

    def _before(self, index: int) -> tuple[Posterior, float]:
        """Index 0 starts the latest change, and any other a new one."""
        regime, comparison = self._state.regime, self.comparison
        if index:
            before = regime.before(self.first_new - index)
            evidence = (
                regime.posterior.log_evidence - before.log_evidence if before.is_proper else 0
            )
            return before, self.log_hazard - evidence / comparison.dispersion
        assert self.latest is not None
        path, evidence = self.latest.path, regime.posterior.log_evidence
        if path[0].reset.kind in QUICK:
            fit = comparison.filtering.fit(self.latest.before, path, self.periods[: self.first_new])
            evidence = fit.log_evidence if fit else -1e300
        return self.latest.before, -weight_of(path) - evidence / comparison.dispersion

    def hypotheses(self, is_new: bool) -> list[Hypothesis]:
        """The new changes that were weighed, or the other explanations of the latest."""
        start, scores = self.periods[0].position, self.comparison.scores
        own = [each for each in scores if each.path and not each.earlier]
        return [each for each in own if (each.path[0].position > start) == is_new]

    @property
    def is_over(self) -> bool:
        """Whether the latest change has ended in the regime that it left."""
        changes = self._state.changes
        return changes[-1].returns_to == origin_of(changes, len(changes) - 1)

    def index(self, hypothesis: Hypothesis) -> int:
        return index_of(hypothesis.path[0].position, self.periods)

    def weigh_no_change(self) -> float:
        comparison, posterior = self.comparison, self._state.regime.posterior
        if Hypothesis() not in comparison.scores:
            fit = comparison.filtering.fit(posterior, (), self.periods[self.first_new :])
            score = fit.log_evidence / comparison.dispersion if fit else -math.inf
            comparison.scores[Hypothesis()] = score
        return comparison.scores[Hypothesis()]

    def weigh_forgetting(self, index: int, resets: Sequence[Reset]) -> float:
        comparison = self.comparison

        def fit(reset: Reset) -> Fit | None:
            comparison.weigh(index, path := comparison.step(index, reset))
            return comparison.fits.get(Hypothesis(path))

        fits = try_with_fallbacks(resets, fit, self.periods[index:], self._rng)
        scores = [comparison.weigh(index, comparison.step(index, reset)) for reset, _ in fits]
        return max(scores, default=-math.inf)

    def weigh_priors(self, index: int) -> None:
        """Every prior that is on offer for a change that starts at this period."""
        priors, periods, regime = self._method.priors, self.periods[index:], self._state.regime
        is_constant = len(periods) > 1 and bool(regime.constant_in(periods))
        if is_constant and regime.is_frozen(periods):
            self.weigh_forgetting(index, priors.forgetting(None))  # nothing known describes it
        elif priors.is_automatic:
            self._weigh_causes(index, is_constant)
        elif priors.groups:
            scores = {
                names: self.weigh_forgetting(index, priors.forgetting(names))
                for names in priors.groups.values()
            }
            ranked = sorted(scores, key=scores.__getitem__, reverse=True)
            for names in itertools.islice(itertools.accumulate(ranked), 1, None):
                self.weigh_forgetting(index, priors.forgetting(names))
        else:
            self.weigh_forgetting(index, priors.own)

    def _weigh_causes(self, index: int, is_constant: bool) -> None:
        comparison, priors, periods = self.comparison, self._method.priors, self.periods[index:]
        resets: list[Reset] = []
        if before := comparison.filtering.approximation(comparison.before(index)[0]):
            resets = before.causes(periods, self.ordinary, comparison.dispersion, self._rng)
            # A few equal values may be rounding, which a free scale would take for a miracle.
            resets = [each for each in resets if each.is_level or not (is_constant and each.jumps)]
            resets = priors.as_asked(resets, before)
        scores = [
            self.weigh_forgetting(index, priors.forgetting(reset.forget, reset.log_weight))
            if reset.kind == "matched" and reset.spread is None
            else comparison.weigh(index, comparison.step(index, reset))
            for reset in resets
        ]
        if max(scores, default=-math.inf) == -math.inf:
            self.weigh_forgetting(index, priors.forgetting(None, LONE_WEIGHT))
        for reset in self._returns(index):
            comparison.weigh(index, comparison.step(index, reset))

    def _returns(self, index: int) -> list[Reset]:
        """The two likeliest. In hindsight, the one just left is among them: the alarm was false."""
        changes, past = self._state.changes, dict(self.comparison.filtering.past)
        if index:
            past.pop(origin_of(changes, len(changes)), None)
        # An incident can end. Any other regime that drifts would have wandered off by now.
        since = self.periods[index].position - self._state.regime.posterior.memory
        ending = interrupted(changes) if index <= YOUNG else {}
        past = {n: each for n, each in past.items() if n in ending or changes[n].start > since}
        total, periods, resets = sum(each.age for each in past.values()), self.periods[index:], []
        for number, each in past.items():
            weight = RETURN * each.age / total
            if 0 < index <= YOUNG and number in interrupted(changes):
                weight = max(weight, OUTAGE_ENDS / self._method.test.alpha)
            resets.append(Reset("return", math.log(weight), returns_to=number))
        if len(resets) > 2:
            fits = {r: past[r.returns_to].posterior.log_predictive(periods) for r in resets}  # type: ignore[index]
            resets.sort(key=lambda r: -r.log_weight - fits[r] / self.comparison.dispersion)
        return resets[:2]

    def best_step(self, index: int, kind: Callable[[Reset], bool] = bool) -> Reset | None:
        position = self.periods[index].position
        steps = [
            each for each in self.comparison.scores if len(each.path) == 1 and not each.earlier
        ]
        steps = [each for each in steps if each.path[0].position == position]
        best = self.comparison.best(s for s in steps if kind(s.path[0].reset))
        return best.path[0].reset if best else None

    def weigh_ramps(self, index: int) -> None:
        comparison, periods = self.comparison, self.periods[index:]
        if self._state.regime.posterior.has_slope:
            return
        if len(periods) > 1 and (step := self.best_step(index, _is_level)):
            before = comparison.filtering.approximation(comparison.before(index)[0])
            for path in ramps(before, step, periods, comparison.dispersion, self._rng):  # type: ignore[arg-type]
                comparison.weigh(index, path)

    def weigh_starts(self, index: int, earliest: int, kind: Callable[[Reset], bool] = bool) -> None:
        """The best step at this period, at others too: by bisection, where the best may lie."""
        if (reset := self.best_step(index, kind)) is None:
            return
        comparison = self.comparison
        for other, best in self._best_starts.items():
            if _are_alike(reset, other):
                comparison.weigh(best, comparison.step(best, reset))
                return
        # The two ends are open: only a good score beside one leads there.
        scores = dict.fromkeys([earliest - 1, self.first_new + 1], -math.inf)

        def promise(gap: tuple[int, int]) -> float:
            return max(scores[gap[0]], scores[gap[1]]) + math.log(gap[1] - gap[0])

        nearby = dict.fromkeys([index + 1, index - 1, index + 4, self.first_new])
        coming = [index, *[at for at in nearby if earliest <= at <= self.first_new and at != index]]
        is_filter, updates = self._state.regime.posterior.memory < math.inf, 0
        for _ in range(_MOST_STARTS):
            if not coming or (is_filter and updates >= _MOST_UPDATES):
                break
            at = coming.pop(0)
            scores[at] = comparison.weigh(at, comparison.step(at, reset))
            updates += len(self.periods) - at
            if coming:
                continue
            if gaps := [gap for gap in itertools.pairwise(sorted(scores)) if gap[1] - gap[0] > 1]:
                gap = max(gaps, key=promise)
                coming = [sum(gap) // 2] if promise(gap) > max(scores.values()) - UNLIKELY else []
        self._best_starts[reset] = max(scores, key=lambda at: (scores[at], at == index))

    def weigh_new_changes(self, window: int) -> None:
        """From the alarm's window: the likeliest prior, its likeliest start, and so on."""
        comparison, regime = self.comparison, self._state.regime
        frozen = regime.frozen_for(self.periods[self.first_new])
        if regime.is_frozen(frozen):
            # No scale is small enough for constant data, so evidence cannot weigh their start.
            index = self.first_new + 1 - len(frozen)
            self.weigh_forgetting(index, self._method.priors.forgetting(None))
            return
        # With drift, what happened well before the window has been taken up since.
        least = int(min(regime.posterior.memory / 8, 2 * _SECOND_LOOK - 1))
        reach = min(len(regime.filtered) - 1, max(_FURTHEST * window, least))
        earliest, looks = self.first_new - reach, [self.first_new + 1 - min(window, reach + 1)]
        self.weigh_priors(looks[0])
        # A short window may hold only the last straw of a change with quite another cause.
        best_new = max(map(comparison.scores.__getitem__, self.hypotheses(True)), default=-math.inf)
        is_marginal = best_new < self.weigh_no_change() + MARGINAL
        if (
            is_marginal
            and self._method.priors.is_automatic
            and 2 * window <= min(reach, _SECOND_LOOK)
        ):
            looks.append(max(self.first_new + 1 - _SECOND_LOOK, earliest))
            self.weigh_priors(looks[1])
        for index in looks:
            self.weigh_starts(index, earliest)
        # From too early a start, a step looks like more noise.
        self.weigh_starts(looks[0], earliest, _is_level)
        for _ in range(2):
            best = comparison.best(self.hypotheses(is_new=True))
            if best is None or (index := self.index(best)) in looks:
                break
            looks.append(index)
            self.weigh_priors(index)
            self.weigh_starts(index, earliest)
        if best:
            self.weigh_ramps(self.index(best))

    def weigh_revisions(self, is_poor: bool) -> None:
        """The latest change, from the same start under other priors."""
        assert self.latest is not None
        if self.latest.point.declared:
            self.weigh_forgetting(0, self._method.priors.forgetting(None))
            return
        self.weigh_priors(0)
        if len(self.periods) == 2 and self._method.priors.is_automatic:
            self._weigh_spikes()
        # Where one step predicts well and nothing else is suspected, the level is standing still.
        best, path = self.best_step(0), self.latest.path
        is_plain = best and all(r.is_level or r.kind == "return" for r in (best, path[0].reset))
        if is_poor or len(path) > 1 or not is_plain:
            self.weigh_ramps(0)

    def false_alarm(self) -> Moves:
        """The path on which the latest change was none, if the transfer map allows for that.

        A false alarm seeds its regime with an extreme value, and so invites a second one. Against
        two changes, none at all is spared the prior odds of the first as well.
        """
        priors, changes = self._method.priors, self._state.changes
        if changes[-1].point.declared or not (priors.is_automatic or priors.own[1:]):
            return ()
        if not priors.is_automatic:
            return self.comparison.step(0, priors.own[1]._replace(kind="unchanged", spread=1.0))
        log_weight, left = math.log(RETURN / self._method.test.alpha), len(changes) - 1
        return self.comparison.step(
            0, Reset("return", log_weight, returns_to=origin_of(changes, left))
        )

    def weigh_rivals(self) -> None:
        """Those that were carried forward."""
        for rival in self.latest.rivals if self.latest else ():
            if not rival.further:
                self.comparison.weigh(0, rival.path)
            else:
                self.alarms[self.weigh_further(rival.path, rival.further)] = rival[3:]

    def weigh_further(self, earlier: Moves, path: Moves) -> Hypothesis:
        """Of two changes, though the periods have been taken in as one."""
        hypothesis = Hypothesis(path, (), earlier)
        score, _ = self.comparison.score(0, earlier + path)
        self.comparison.scores[hypothesis] = self.log_hazard + score
        return hypothesis

    def _weigh_spikes(self) -> None:
        """The latest change was one period of other noise, after which the old regime went on."""
        comparison, changes = self.comparison, self._state.changes
        if (before := comparison.filtering.approximation(comparison.before(0)[0])) is None:
            return
        back = Reset("return", math.log(SPIKE), returns_to=origin_of(changes, len(changes) - 1))
        for reset in before.causes(
            self.periods[:1], self.ordinary, comparison.dispersion, self._rng
        ):
            if reset.kind == "jump" and reset.is_noise:
                comparison.weigh(0, comparison.step(0, reset) + comparison.step(1, back))

    def weigh_outliers(self) -> list[Hypothesis]:
        """The first so many of the new periods were outliers, and the regime went on."""
        comparison, state, new = self.comparison, self._state, self.periods[self.first_new :]
        hypotheses, moves, score = [], list[Move](), self.log_hazard
        for count, period in enumerate(new[:-1], 1):
            alone = Search(self._method, state, [period], len(new), self._rng)
            alone.comparison.filtering = comparison.filtering
            alone.weigh_priors(self.first_new)
            best = alone.comparison.best(alone.comparison.scores)
            if best is None:
                break
            moves += best.path
            score += alone.comparison.scores[best] - self.log_hazard
            rest = comparison.filtering.fit(state.regime.posterior, (), new[count:])
            hypotheses.append(Hypothesis(outliers=tuple(moves)))
            evidence = rest.log_evidence / comparison.dispersion if rest else -math.inf
            comparison.scores[hypotheses[-1]] = score + evidence
        return hypotheses

    def start_probabilities(self) -> dict[int, float]:
        """By the best score at each start, interpolated over those that were not tried."""
        best: dict[int, float] = {}
        for hypothesis in self.hypotheses(is_new=True):
            index, score = self.index(hypothesis), self.comparison.scores[hypothesis]
            best[index] = max(best.get(index, -1e300), score)
        if not (tried := sorted(best)):
            return {}
        every = range(tried[0], tried[-1] + 1)
        chances = softmax(np.interp(every, tried, [best[index] for index in tried])).tolist()
        return {self.periods[at].position: p for at, p in zip(every, chances, strict=True) if p}
