"""The priors that a transfer map offers for a new regime."""

import math
from collections.abc import Callable, Sequence

from ..data.period import Period
from ..posteriors.protocols import Approximation, Layout, LazyGenerator
from ..transfer.maps import MomentMatch, Reset, Transfer, groups_of, is_automatic, resets
from .hypotheses import Fit


class Priors:
    def __init__(self, transfer: Transfer, layout: Layout, alpha: float) -> None:
        self.layout, self.own = layout, resets(transfer)
        """The map's preferred prior, and then its fallbacks."""
        self.groups = groups_of(transfer, layout.parameters)
        # An alarm in every period points to nothing.
        self.is_automatic = is_automatic(transfer) and alpha < 1
        self.has_choice = self.is_automatic or len(self.own) > 1 or len(self.groups) > 1
        self._is_fitted = transfer == MomentMatch(groups="auto")

    def forgetting(self, names: tuple[str, ...] | None, log_weight: float = 0.0) -> list[Reset]:
        return [r._replace(forget=names, log_weight=r.log_weight + log_weight) for r in self.own]

    def as_asked(self, proposed: Sequence[Reset], before: Approximation) -> list[Reset]:
        """Widths are fitted to the data, unless the map names one. They are then its fallback."""
        if self._is_fitted:
            return list(proposed)
        first, asked = self.own[0], []
        for reset in proposed:
            if reset.kind != "jump":
                asked += [reset._replace(spread=first.spread)] * (reset.spread is None)
                continue
            sds = [jump.prior_sd for jump in reset.jumps]
            if first.spread and reset.is_level:
                sds = [first.spread * math.sqrt(each) for each in before.moments(reset.jumps)[1]]
            jumps = tuple(jump._replace(sd=sd) for jump, sd in zip(reset.jumps, sds, strict=True))
            asked.append(reset._replace(jumps=jumps, is_level=False))
        weights = [each.log_weight for each in self.own[1:2]]
        return asked + [r._replace(log_weight=r.log_weight + w) for r in proposed for w in weights]


def try_with_fallbacks(
    resets: Sequence[Reset],
    fit: Callable[[Reset], Fit | None],
    periods: Sequence[Period],
    rng: LazyGenerator,
) -> list[tuple[Reset, Fit]]:
    """The fit under the first, and under the others if the data may be at odds with that."""
    fits = [(resets[0], first := fit(resets[0]))]
    if resets[1:] and (not first or first.posterior.conflicts_with(first.prior, periods, rng)):  # type: ignore[attr-defined]
        fits += [(reset, fit(reset)) for reset in resets[1:]]
    return [(reset, each) for reset, each in fits if each]
