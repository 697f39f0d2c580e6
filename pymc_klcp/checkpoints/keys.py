"""The keys of format 4, for writing and for reading. `docs/checkpoints.md` explains them.

A key belongs to the format. If a class renames a field, only the attribute here changes.
"""

import functools
import itertools
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from ..data.calendar import Calendar
from ..data.clock import Clock
from ..data.groups import Grouping
from ..data.lazy import LazyList
from ..data.period import Period, PeriodLog
from ..detection.assessment import Verdict
from ..detection.innovations import Calibration, Innovation, Recent, Windows
from ..detection.learned import CalibrationCount, EmpiricalNull, LearnedNull
from ..drift import state as drift
from ..drift.parametrisation import Parametrisation
from ..drift.posterior import DriftingPosterior, Setting, Start
from ..drift.rates import Candidates, Rates
from ..families.gaussian import Gaussian
from ..families.posterior import FamilyPosterior
from ..gaussian.bank import Bank
from ..gaussian.normal import Normal
from ..gaussian.shared import SharedBank
from ..method.changes import Change, Explanation, Rival
from ..method.hypotheses import Move, Moves
from ..method.regime import Regime
from ..method.rope import Reference
from ..method.rounding import Rounding
from ..method.state import Baseline, Declared, Dismissed, Held, State, Trial
from ..records import ChangePoint
from ..results import history
from ..running.run import Amendment, Bookmark
from ..samplers.draws import DrawsPosterior
from ..samplers.noncentring import NonCentring
from ..samplers.particles import Particles
from ..structural import state as structural
from ..structural.effects import Effects
from ..structural.fit import Jumps, Story
from ..structural.innovations import Evidence
from ..structural.noise import Noise
from ..structural.posterior import StructuralPosterior
from ..structural.values import Scale
from ..transfer.maps import Jump, Reset
from ..transfer.prior import Prior, RegimePrior
from .codecs import Each, Listed, Many, Record, Row
from .facts import Facts, dense, positions_in, runs_of, sparse

# Periods are stored once, and everything else refers to them by their positions.


def positions_of(periods: Sequence[Period]) -> list[int]:
    items = periods.items if isinstance(periods, LazyList) else periods
    return [each if type(each) is int else each.position for each in items]


def _periods(runs: np.ndarray, document: Any) -> LazyList[Period]:
    return LazyList(positions_in(runs), document.periods.__getitem__)


_PERIOD = Each(lambda period, _: period.position, lambda at, document: document.periods[at])
_RUNS = Each(lambda own, _: runs_of(positions_of(own)), lambda *given: tuple(_periods(*given)))
_LOG = Each(
    lambda log, _: runs_of(positions_of(log.shared or ())[: len(log)]),
    lambda runs, document: PeriodLog(periods := _periods(runs, document), len(periods)),
)
_POSITIONS = Each(
    lambda periods, _: tuple(positions_of(periods)),
    lambda positions, document: LazyList(positions, document.periods.__getitem__),
)
_GROUPS = Each(
    lambda groups, _: {name: (each.labels, each.codes) for name, each in groups.items()},
    lambda facts, _: {name: Grouping(*each) for name, each in facts.items()},
)
_CALENDAR = Record(Calendar, "unit is_regular origin is_open")
_CLOCK = Record(Clock, "time reading is_date absent elapsed pace", calendar=_CALENDAR)
PERIODS = Record(
    functools.partial(Period, position=0),
    "label time=when data size constants raw",
    groups=_GROUPS,
    clock=_CLOCK,
)

# Steps


def _step(before: Any, after: Any, **fields: Any) -> history.Record:
    own = [fields.pop(name) for name in ("change_point", "digest", "is_held")]
    return history.Record(None, Verdict(**fields), before, after, *own)  # type: ignore[arg-type]


_POSTERIOR = Row("posteriors")
_POINT = Record(ChangePoint, "start detected_at p_value groups returns_to declared incident")
_SUMMARY = Record(
    history.Digest, "parameters predictions mean_predictions null pit log_score segment_predictions"
)
STEPS = Record(
    _step,
    "kl=verdict.kl p_value=verdict.p_value one_period_p_value=verdict.one_period_p_value "
    "null_sample=verdict.null_sample longest_window=verdict.inside_window held=is_held "
    "excused=verdict.is_excused",
    before=_POSTERIOR,
    after=_POSTERIOR,
    change=("change_point", _POINT),
    summary=("digest", _SUMMARY),
)

# Posteriors


def _engine(document: Any) -> Facts:
    return {"engine": document.run.source.engine}


def _sampled(shared: Any, length: int, **fields: Any) -> DrawsPosterior:
    return DrawsPosterior(periods=PeriodLog(shared, length), **fields)


class _ClosedForm(Record):
    """A regression's state has keys. That of any other family is plain numbers."""

    def _write(self, values: list, document: Any) -> Iterable:
        return super()._write(values, document) if isinstance(values[0], Gaussian) else values

    def _read(self, facts: list, document: Any) -> Iterable:
        return super()._read(facts, document) if isinstance(facts[0], dict) else facts


_CLOSED_FORM = _ClosedForm(
    Gaussian, "mean precision scale freedom origin clock floor offset missed"
)
CLOSED_FORMS = Record(
    FamilyPosterior,
    context=_engine,
    parameters=("state", _CLOSED_FORM),
    prior=("prior_state", _CLOSED_FORM),
)
_DRAWS = Record(Particles, "points log_weights log_mass chains sample_stats=stats problem")
SAMPLED = Record(
    _sampled,
    "prior_log_mass length=periods.length",
    context=_engine,
    prior=Row("priors"),
    data=("periods.shared", Row("data")),
    draws=("particles", _DRAWS),
)
PRIORS = Record(
    RegimePrior,
    "moved normal=kept mean=kept_mean root=kept_root powers=kept_powers jumped",
    replaced=Each(
        lambda priors, _: {n: (each.distribution, each.parameters) for n, each in priors.items()},
        lambda facts, _: {n: Prior(kind, **numbers) for n, (kind, numbers) in facts.items()},
    ),
)

RECENT = Record(
    Recent,
    "weights",
    innovation=Record(Innovation, "score information left covariance surprise variance"),
    windows=Record(Windows, "kl weights least scores worth"),
)
_CALIBRATION = Record(Calibration, "weights fourth_powers")
_BANK, _NORMAL = Record(Bank, "weights means covariances"), Record(Normal, "mean root")
_FILTER_STATE = Record(
    drift.FilterState,
    "position time deficit",
    parametrisation=Record(
        Parametrisation,
        "directions variables radius information given is_learned is_named is_noisy spreads "
        "learns_level factors is_plain ceilings departs is_patchy",
        noncentring=Record(NonCentring, "mean powers"),
        fit=_NORMAL,
    ),
    bank=_BANK,
    rates=Record(
        Rates,
        "periods information gains noise level_noise tails",
        candidates=Record(Candidates, "evidence offsets variances overlap"),
    ),
    calibration=_CALIBRATION,
    recent=Many(Row("recent")),
)


def _drifting(setting: Setting, is_as_written: bool = False, **fields: Any) -> DriftingPosterior:
    setting = setting._replace(drift=None) if is_as_written else setting
    return DriftingPosterior(setting=setting, **fields)


DRIFTING = Record(
    _drifting,
    "log_evidence as_written=is_as_written",
    context=lambda document: _engine(document) | {"setting": Setting.of(document.run.options)},
    start=Record(Start, "fitted", posterior=("still", Row("stills")), periods=_RUNS),
    state=("filter_state", _FILTER_STATE),
    described=("words", Each(lambda words, _: tuple(words.items()), lambda pairs, _: dict(pairs))),
)

_JUMPS = Many(Listed(Jump, "variable element sd estimate prior_sd shift"))
_PLACES = Each(lambda own, _: tuple(own), lambda keys, _: {key: at for at, key in enumerate(keys)})
ANCHORS = Record(
    structural.FilterState,
    "log_weights runs position time move count refreshed",
    noise=Record(Noise, "variances seen lately value"),
    scale=Record(Scale, "power offset resolution"),
    shared=Record(SharedBank, "links", bank=_BANK, effects=_NORMAL),
    effects=Record(Effects, "priors cycles is_open visits strays", places=_PLACES),
)
STRUCTURAL = Record(
    StructuralPosterior,
    "count due log_evidence",
    context=_engine,
    last=_PERIOD,
    anchor=Row("anchors"),
    story=Row("stories"),
    evidence=Record(Evidence, "error score", calibration=_CALIBRATION, recent=Many(Row("recent"))),
)
_STORIES = Record(Story, "skipped", jumps=Many(Listed(Jumps, "position", jumps=_JUMPS)))

# Changes

_RESET = Record(
    Reset,
    "kind log_weight spread widen widen_scales forget is_level is_noise beyond_prior returns_to",
    jumps=_JUMPS,
)


def _moves_written(moves: Moves, document: Any) -> list[Facts]:
    """The moves of a ramp share one prior, which is written once."""
    return [
        _RESET.write([reset], document)[0] | {"positions": [move.position for move in own]}
        for reset, own in itertools.groupby(moves, lambda move: move.reset)
    ]


def _moves_read(facts: Sequence[Facts], document: Any) -> Moves:
    function = document.run.options.transfer
    return tuple(
        Move(position, reset._replace(function=function) if reset.kind == "custom" else reset)
        for own, reset in zip(facts, _RESET.read(facts, document), strict=True)
        for position in own["positions"]
    )


def _change(starts: np.ndarray, probabilities: np.ndarray, **fields: Any) -> Change:
    """Its `past` follows from the changes before it, and is filled in with the state."""
    chances = dict(zip(starts.tolist(), probabilities.tolist(), strict=True))
    return Change(start_probabilities=chances, past={}, **fields)


_MOVES = Each(_moves_written, _moves_read)
_REFERENCE = Record(Reference, "age final=is_final", posterior=_POSTERIOR)
_RIVAL = Record(Rival, "probability alarm p_value", path=_MOVES, further=_MOVES)
CHANGES = Record(
    _change,
    "start detected starts start_probabilities=probabilities",
    reported=("point", _POINT),
    before=_POSTERIOR,
    prior=_POSTERIOR,
    after=_POSTERIOR,
    explanations=Many(Record(Explanation, "position groups", path=_MOVES, rivals=Many(_RIVAL))),
    ordinary=_POSITIONS,
    reference=_REFERENCE,
)

# The state


def _lookback(document: Any) -> Facts:
    return {"lookback": document.run.options.lookback}


def _regime(periods: PeriodLog, constants: Any = None, **fields: Any) -> Regime:
    constants = Regime.constant_in(periods.all()) if constants is None else constants
    return Regime(periods=periods, constants=constants, **fields)


def _learned(pending: tuple, until: int, **fields: Any) -> LearnedNull:
    return LearnedNull(EmpiricalNull(**fields), pending, until)


_REGIME = Record(
    _regime,
    "constants age reviewed",
    context=_lookback,
    prior=_POSTERIOR,
    periods=_LOG,
    filtered=Many(_POSTERIOR),
    improper=_POSTERIOR,
    rounding=Record(Rounding, "variable=name step share"),
)
_LEARNED = Record(
    _learned,
    "ages=empirical_null.ages span=empirical_null.span periods=empirical_null.periods until",
    context=_lookback,
    counts=("empirical_null.tallies", Each(lambda own, _: sparse(own), lambda own, _: dense(own))),
    pending=Many(Listed(CalibrationCount, "position length age weight bins")),
)
STATE = Record(
    State,
    "outliers",
    regime=_REGIME,
    changes=Many(Row("changes")),
    held=Record(Held, "p_value", periods=_RUNS),
    baseline=Record(Baseline, "length", posterior=_POSTERIOR),
    calibration=("learned", _LEARNED),
    reference=_REFERENCE,
    declared=Many(Record(Declared, "position start time=when")),
    dismissed=Many(Record(Dismissed, "start detected until outliers", reported=("point", _POINT))),
    trial=Record(
        Trial,
        "position doubt lead obstacle",
        posterior=_POSTERIOR,
        before_changes=Many(_POSTERIOR),
        calibration=("learned", _LEARNED),
    ),
)
BOOKMARK = Record(Bookmark, "periods digest offset")
AMENDMENT = Record(Amendment, "start_time detected_time", was=_POINT, now=_POINT)
TABLES = {
    "changes": CHANGES,
    "priors": PRIORS,
    "recent": RECENT,
    "anchors": ANCHORS,
    "stories": _STORIES,
}
"""Of shared objects, beside those of the posteriors."""
