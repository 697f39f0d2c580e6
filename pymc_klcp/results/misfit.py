"""How the data depart from the model, in the terms of the learned null."""

import numpy as np
import pandas as pd

from ..detection.dispersion import ratios_of_bins
from ..detection.learned import EmpiricalNull
from ..detection.windows import window_lengths
from ..method.calibration import calibration_counts_of
from ..posteriors.randomness import Purpose
from .view import View

_RUN = 16  # periods, about as many as a small shift needs
_FEWEST = 8
_DRAWS = 100_000
_NOTABLE = 1.5
_ADVICE = {
    "spread": "A likelihood with more spread (negative binomial, beta-binomial), a missing "
    "covariate, or more weight on the prior's large scales.",
    "persistence": "A lag of the outcome, a trend, more of a season, or longer periods.",
    "heavy tails": "A Student-t likelihood, a covariate for special periods, or confirm= to pass "
    "over spikes.",
}


def _in_hindsight(view: View, rng: np.random.Generator) -> EmpiricalNull:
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


def _own_account(rows: dict[str, float], view: View) -> pd.DataFrame:
    if not rows or sum(bool(record.period.size) for record in view.records) < _FEWEST:
        raise ValueError(f"misfit needs at least {_FEWEST} periods. Run more.")
    advice = {name: _ADVICE.get(name, "") if rows[name] > _NOTABLE else "" for name in rows}
    return pd.DataFrame({"factor": rows, "try": advice}).rename_axis("misfit")


def table(view: View) -> pd.DataFrame:
    if (own := view.state.regime.posterior.misfits(_RUN)) is not None:
        return _own_account(own, view)
    rng = view.rng(len(view.records), Purpose.MISFIT)
    empirical_null = view.state.empirical_null or _in_hindsight(view, rng)
    if empirical_null.periods < _FEWEST:
        raise ValueError(
            f"misfit needs at least {_FEWEST} ordinary periods, and has "
            f"{empirical_null.periods}. Run more, or cut the baseline into periods with "
            "fit(..., by=...)."
        )
    lengths = window_lengths(empirical_null.lookback)
    at = max(at for at, length in enumerate(lengths) if length <= _RUN)
    # Where the KL is infinite, the predictive density is what is tested.
    law, tallies = empirical_null.kl, empirical_null.tallies[0]
    if not tallies.any():
        law, tallies = empirical_null.density, empirical_null.tallies[1]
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
    rows = {
        "spread": float(np.median(factors.spread * factors.tails)),
        "persistence": float(np.median(factors.persistence)),
        "heavy tails": max(threshold(factors.tails) / float(np.median(factors.tails)), 1.0),
    }
    advice = {name: _ADVICE[name] if value > _NOTABLE else "" for name, value in rows.items()}
    if advice["persistence"]:
        advice["persistence"] = f"drift='auto', if the level wanders. {advice['persistence']}"
    rows["delay"] = threshold(np.prod(factors, axis=0))
    advice["delay"] = ""
    if any(advice.values()) and not view.state.learned:
        advice["delay"] = "Until then, fit a baseline or use null='learned', to keep to alpha."
    return pd.DataFrame({"factor": rows, "try": advice}).rename_axis("misfit")
