"""The posteriors of `TrendAndSeason` as facts, and the way back."""

import bisect
from collections.abc import Callable, Sequence
from typing import Any

from ..data.period import Period
from ..structural.calendar import Season
from ..structural.filters import Filters
from ..structural.fitting import Fit
from ..structural.posterior import StructuralPosterior, rebuilt
from ..structural.seasons import Effects
from ..structural.state import Track
from .drifting import facts_from, record_from
from .facts import Facts

# These are keys of the format, in the order of each record's fields.
_FIT = "knee", "seasons", "effects", "holiday", "floor", "move", "within"
_FILTERS = (
    "level",
    "slope",
    "level_variance",
    "covariance",
    "slope_variance",
    "variance",
    "seen",
    "log_weights",
    "run",
)


def facts_of_fit(fit: Fit) -> Facts:
    plain = [tuple(map(tuple, each)) if isinstance(each, tuple) else each for each in fit]
    return dict(zip(_FIT, plain, strict=True))


def fit_from(facts: Facts) -> Fit:
    knee, seasons, effects, *others = map(facts.__getitem__, _FIT)
    return Fit(
        knee, tuple(Season(*e) for e in seasons), tuple(Effects(*e) for e in effects), *others
    )


def facts_of_posterior(own: StructuralPosterior, fit: Callable, recent: Callable) -> Facts:
    """The functions give the rows of a fit, and of a recent period."""
    track = own.known
    return {
        "span": own.first and own.last and (own.first.position, own.last.position),
        "count": own.count,
        "jumps": own.jumps,
        "unsized": own.unsized,
        "due": own.due,
        "log_evidence": own.log_evidence,
        "track": track
        and {
            "fit": fit(track.fit),
            "filters": dict(zip(_FILTERS, track.filters, strict=True)),
            "calibration": track.calibration and facts_from(track.calibration),
            "recent": tuple(map(recent, track.recent)),
        },
    }


def posteriors_from(engine: Any, document: Facts, periods: Sequence[Period]) -> list[Any]:
    if table := document.get("closed_forms"):
        return _from_a_line(engine, table["parameters"], periods)
    fits = list(map(fit_from, document.get("fits", ())))
    recent, posteriors = [record_from("recent", each) for each in document.get("recent", ())], []
    for facts in document.get("structural", ()):
        if track := facts["track"]:
            track = Track(
                fits[track["fit"]],
                Filters(*map(track["filters"].get, _FILTERS)),
                track["calibration"] and record_from("calibration", track["calibration"]),
                tuple(recent[at] for at in track["recent"]),
            )
        first, last = [periods[at] for at in facts["span"]] if facts["span"] else (None, None)
        numbers = [facts[name] for name in ("due", "log_evidence", "unsized")]
        posteriors.append(
            StructuralPosterior(
                engine, first, last, facts["count"], facts["jumps"], track, *numbers
            )
        )
    return posteriors


def _from_a_line(engine: Any, states: Sequence[Facts], periods: Sequence[Period]) -> list[Any]:
    """Before format 3 the family was a regression. Its times tell which periods each one held."""
    filled = [period for period in periods if period.size]
    times, posteriors = [period.time for period in filled], []
    for state in states:
        count = bisect.bisect_right(times, state["clock"] - 1 + 1e-9) if state["unit"] else 0
        start = bisect.bisect_left(times, state["origin"] - 1e-9)
        is_first = start < 10  # the first regime's line began after the values that set its scale
        position = (
            0 if is_first else filled[start].position if start < len(filled) else len(periods)
        )
        posteriors.append(rebuilt(engine, filled, count, position))
    return posteriors
