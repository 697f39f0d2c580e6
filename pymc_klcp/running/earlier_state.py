"""The state as it stood before an earlier period, rebuilt from what was recorded."""

from collections.abc import Sequence
from dataclasses import replace

from ..data.period import Period
from ..method.changes import Change
from ..method.hypotheses import index_of
from ..method.regime import Regime
from ..method.state import State
from ..method.transitions import restarted
from ..posteriors.protocols import LazyGenerator, Posterior
from ..results.history import Record


def last_decided(records: Sequence[Record], position: int) -> int:
    """The latest position, up to this one, before which no period was being held."""
    for at in range(position - 1, 0, -1):
        if records[at].is_held:
            position = at
        elif records[at].period.size:
            break
    return position


def rewound(
    state: State, records: Sequence[Record], first_prior: Posterior, rng: LazyGenerator
) -> State:
    """After just these records. Changes that start among them stand, even if they were found later.

    The learned null keeps what it has learned since, as its counts cannot be taken apart.
    """
    position = len(records)
    changes = [change for change in state.changes if change.start < position]
    outliers = tuple(at for at in state.outliers if at < position)
    own = records[changes[-1].start if changes else 0 :]
    periods = [r.period for r in own if r.period.size and r.period.position not in outliers]
    trial, learned = state.trial, state.learned
    if trial and trial.position > position:
        learned = trial.learned if trial.posterior else learned
        trial = None
    if trial and trial.posterior and not (changes and changes[-1].start >= trial.position):
        count = index_of(trial.position, periods)
        regime = Regime.after_moves(trial.posterior, state.regime, [], 0)
        regime = regime.extended(periods[:count], [trial.posterior]).updated(periods[count:], rng)
    elif changes:
        changes[-1], regime = _as_it_stood(changes[-1], periods, state.regime, position, rng)
    else:
        regime = Regime.after_moves(first_prior, state.regime, [], 0)
        if (baseline := state.baseline) and baseline.length <= position:
            count = index_of(baseline.length, periods)
            regime = regime.extended(periods[:count], [baseline.posterior])
        regime = regime.updated(periods[len(regime.periods) :], rng)
    for record in own:
        if (longest := record.verdict.inside_window) and not (
            record.is_held or record.change_point
        ):
            later = len(periods) - index_of(record.period.position + 1, periods)
            regime = regime.forgetting_windows(longest + later)
    ended = state.changes[len(changes) :]
    reference = ended[0].reference if ended else state.reference
    return replace(
        state,
        regime=regime,
        changes=tuple(changes),
        held=None,
        outliers=outliers,
        learned=learned and learned.without(position),
        trial=trial,
        reference=reference if reference and reference.age <= regime.age else None,
    )


def _as_it_stood(
    change: Change, periods: Sequence[Period], old: Regime, position: int, rng: LazyGenerator
) -> tuple[Change, Regime]:
    known = [each for each in change.explanations if each.position < position]
    if not known:
        first = change.explanations[0]
        path = tuple(move for move in first.path if move.position < position)
        known = [first._replace(path=path, rivals=())]
    path = known[-1].path
    prior = change.prior if path == change.path else None
    regime = restarted(change.before, path, periods, change.past, old, rng, prior)
    after = change.after if prior else regime.posterior
    change = replace(change, prior=regime.prior, after=after, explanations=tuple(known))
    return change, replace(regime, reviewed=index_of(known[-1].position + 1, periods))
