"""Which account of the data is in use, since when, and on what evidence."""

import math
from typing import NamedTuple

from ..data.labels import text_of
from .view import View


class Account(NamedTuple):
    name: str
    """The ``"model"`` as written, or the ``"filter"``."""
    since: str
    """The label of the last period before it, or else of the run's first."""
    evidence: float
    """The filter's lead at its latest trial, in nats. NaN if there was none."""
    reason: str

    @property
    def title(self) -> str:
        if self.name == "model":
            return "the model as written"
        lead = "" if math.isnan(self.evidence) else f", by {self.evidence:.0f} nats"
        return f"the filter since {self.since}{lead}"

    @property
    def attrs(self) -> dict[str, str | float]:
        own = {f"account_{key}": getattr(self, key) for key in ("since", "evidence", "reason")}
        return {"account": self.name, **own}


def account_of(view: View) -> Account:
    trial, drift = view.state.trial, view.options.drift
    first = text_of(view.state.first_label) if view.records else ""
    if trial and trial.posterior:
        since = text_of(view.history.period(trial.position - 1).label)
        reason = (
            f"Since {since} the filter is in use, so parameters may move between changes. The "
            f"data wandered or varied beyond the model: the filter predicted them better by "
            f"at least {trial.lead:.0f} nats."
        )
        return Account("filter", since, trial.lead, reason)
    if drift not in (None, "auto") or not view.source.can_drift:
        cause = "as drift= asks" if view.source.can_drift else "as always for this family"
        return Account("filter", first, math.nan, f"The filter is in use throughout, {cause}.")
    if drift is None:
        cause = "no other was asked for"
    elif trial is None:
        cause = "the data have shown no clear misfit"
    elif trial.obstacle:
        cause = f"there are signs of misfit, but no filter can follow it ({trial.obstacle})"
    else:
        at = text_of(view.history.period(trial.position - 1).label)
        cause = f"at {at} the filter predicted no clearly better, by {trial.lead:.0f} nats"
    lead = trial.lead if trial else math.nan
    return Account("model", first, lead, f"The model is taken as written: {cause}.")
