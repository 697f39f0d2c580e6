"""How the data depart from the model, as the learned null or the filter has found."""

import contextlib

import numpy as np
import pandas as pd
from scipy.special import chdtri

from ..detection.dispersion import ratios_of_bins
from ..detection.learned import EmpiricalNull
from ..detection.windows import window_lengths
from ..drift.posterior import check_can_drift
from ..errors import ModelError
from ..method.calibration import calibration_counts_of
from ..posteriors.randomness import Purpose
from .accounts import account_of
from .view import View

_RUN = 16  # periods, about as many as a small shift needs
_FEWEST = 8
_DRAWS = 100_000
_NOTABLE = 1.5
# The filter already allows for each of these, so only what explains it would shorten the delay.
_EXPLAIN = {
    "spread": "A covariate for what a period's values share.",
    "persistence": "A lag of the outcome, more of a season, or longer periods.",
    "heavy tails": "A covariate for special periods, or confirm= to pass over spikes.",
}


def in_hindsight(view: View, rng: np.random.Generator) -> EmpiricalNull:
    """What a learned null would make of the run, regime by regime."""
    state, lookback, calibration_counts = view.state, view.options.lookback, []
    regimes = [(view.records[span.first : span.last + 1], span.posterior) for span in view.spans()]
    if state.has_too_many_alarms(len(view.records), view.options.alpha):
        # Regimes that short would hide the very misfit that cut them.
        periods = [record.period for record in view.records if record.period.size]
        regimes = [(view.records, view.first_prior(rng).absorb(periods, lambda: rng))]
    for records, posterior in regimes:
        periods = [r.period for r in records if r.period.size]
        periods = [period for period in periods if period.position not in state.outliers]
        if posterior.is_proper:
            calibration_counts += calibration_counts_of(posterior, periods, lookback, rng)
    return EmpiricalNull.of(
        calibration_counts, lookback, max(len(records) for records, _ in regimes)
    )


def table(view: View) -> pd.DataFrame:
    if (rows := view.state.regime.posterior.misfits(_RUN)) is None:
        rows = _by_the_null(view)
    elif not rows or sum(bool(record.period.size) for record in view.records) < _FEWEST:
        raise ValueError(f"misfit needs at least {_FEWEST} periods. Run more.")
    account, advice = account_of(view), dict.fromkeys(rows, "")
    notable = [name for name in _EXPLAIN if rows.get(name, 1) > _NOTABLE]
    advice |= {name: _EXPLAIN[name] for name in notable}
    if notable and account.name == "model":
        advice["delay"] = _cure(view)
        if "spread" in notable and view.layout.discrete:
            advice["spread"] += " Or a negative binomial or beta-binomial likelihood."
        if "heavy tails" in notable and not view.layout.discrete:
            advice["heavy tails"] += " Or a Student-t likelihood."
    result = pd.DataFrame({"factor": rows, "try": advice})
    result.attrs = dict(account.attrs)
    return result.rename_axis(index="misfit", columns=account.title)


def _cure(view: View) -> str:
    """For a model that is taken as written, though it does not fit."""
    if view.options.drift is None:
        with contextlib.suppress(ModelError):
            check_can_drift(view.source.engine)
            return "drift='auto', which lets a filter allow for all this."
    if view.state.learned or view.source.has_paths or view.options.drift:
        return ""
    return "Until then, fit a baseline or use null='learned', to keep to alpha."


def _by_the_null(view: View) -> dict[str, float]:
    rng = view.rng(len(view.records), Purpose.MISFIT)
    empirical_null = view.state.empirical_null or in_hindsight(view, rng)
    if empirical_null.periods < _FEWEST:
        raise ValueError(
            f"misfit needs at least {_FEWEST} ordinary periods, and has "
            f"{empirical_null.periods}. Run more, or cut the baseline into periods with "
            "fit(..., by=...)."
        )
    lengths = window_lengths(empirical_null.lookback)
    at = max(at for at, length in enumerate(lengths) if length <= _RUN)
    law, tallies = empirical_null.law, empirical_null.tallies[empirical_null.tested]
    replicated = [each for each in tallies[:, : at + 1, 1].sum(axis=0) if each.any()][-1]
    ratios = rng.choice(ratios_of_bins(), _DRAWS, p=replicated / replicated.sum())
    ratios *= np.exp(rng.uniform(-0.1, 0.1, _DRAWS))
    factors = law.factors(_DRAWS, lengths[at], empirical_null.span, rng)
    level = 1 - np.clip(view.options.alpha / 5, 2e-4, 0.01)

    def threshold(dispersion: np.ndarray) -> float:
        return float(
            np.quantile(ratios * np.maximum(dispersion, 1), level) / np.quantile(ratios, level)
        )

    # The share of a heavy tail that is typical of it is just more spread.
    spread = float(np.median(factors.spread * factors.tails))
    tails = threshold(factors.tails) / float(np.median(factors.tails))
    # Normal shocks in one direction have a longer tail than the null, which is a sum over several.
    in_one = chdtri(1, 1 - level) * ratios.mean() / np.quantile(ratios, level)
    tails /= 1 + max(in_one - 1, 0) * max(1 - 1 / spread, 0)
    persistence = float(np.median(factors.persistence))
    rows = {"spread": spread, "persistence": persistence, "heavy tails": max(tails, 1.0)}
    return rows | {"delay": threshold(np.prod(factors, axis=0))}
