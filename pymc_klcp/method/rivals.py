"""The live hypotheses: which one leads, and which are carried forward to the next period."""

import math
from collections.abc import Iterator

from .changes import Rival
from .constants import CLEARLY, IN_DOUBT, IN_QUESTION, PATIENCE, TO_REPORT, YOUNG
from .hypotheses import QUICK, Hypothesis, Moves, index_of, is_spike
from .proposals import Search


def by_merit(search: Search) -> list[Hypothesis]:
    """Those that may be acted on. The one in use has an edge, and a report needs a clear lead."""
    assert search.latest is not None
    scores, in_use = search.comparison.scores, search.latest.path
    # A change that has proved false, or a spike, gets no benefit of the doubt for what comes next.
    margin = 0.0 if search.is_over else TO_REPORT
    # A level that moves again after a pause is a further change, whichever path has it do so.
    resumed = min(_resumptions(search, in_use), default=math.inf)
    merits = {each: scores[each] for each in search.hypotheses(is_new=False)}
    for each in merits:
        if each.path[-1].position >= resumed:
            merits[each] += search.log_hazard - margin
    merits[Hypothesis()] = scores[Hypothesis()] + CLEARLY
    merits |= {each: scores[each] - margin for each in search.alarms}
    possible = [each for each in merits if merits[each] > -math.inf or not each.path]
    ranked = sorted(possible, key=lambda each: -merits[each])
    # A spike is taken for one at once, which is easily undone. Its end is reported once it is sure.
    others = [each for each in ranked if not is_spike(each.path or in_use)]
    return others if others and others[0] in search.alarms else ranked


def _resumptions(search: Search, in_use: Moves) -> Iterator[int]:
    """The starts of the further changes that follow a period in which nothing moved."""
    for each in search.alarms:
        if (each.earlier or in_use)[-1].position < search.periods[search.index(each) - 1].position:
            yield each.path[0].position


def rivals_of(search: Search, leader: Hypothesis, path: Moves) -> tuple[Rival, ...]:
    """The likeliest of each kind, among the other hypotheses about the change with this path.

    Only those that the approximation can follow are quick enough to carry forward.
    """
    scores, periods, latest = search.comparison.scores, search.periods, search.latest
    start, kinds = path[0].position, dict[tuple, Rival]()
    if leader not in scores or len(periods) - index_of(start, periods) > YOUNG:
        return ()
    for other in sorted(scores, key=lambda each: -scores[each]):
        odds = math.exp(min(scores[other] - scores[leader], CLEARLY))
        if other.path and other.path[0].position == start:
            rival, is_alive = Rival(odds, other.path), odds > IN_QUESTION and other != leader
        elif other in search.alarms and latest and start == latest.start:
            rival = Rival(odds, other.earlier or latest.path, other.path, *search.alarms[other])
            is_alive = odds > IN_DOUBT and periods[-1].position - rival.alarm < PATIENCE
        else:
            continue
        if is_alive and all(move.reset.kind in QUICK for move in rival.path + rival.further):
            kinds.setdefault((_kind_of(rival.path), _kind_of(rival.further)), rival)
    kinds.pop((_kind_of(path), ()), None)
    total = 1 + sum(rival.probability for rival in kinds.values())
    return tuple(each._replace(probability=each.probability / total) for each in kinds.values())


def _kind_of(path: Moves) -> tuple:
    """What moves, and when; but not how far."""
    return tuple((at, reset.returns_to, *[jump[:2] for jump in reset.jumps]) for at, reset in path)
