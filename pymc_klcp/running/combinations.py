"""Options that an engine cannot honour. A new monitor refuses them; a saved one goes on."""

from ..drift.spaces import check_unbounded
from ..samplers.draws import Engine
from ..structural.posterior import StructuralSource
from ..transfer.maps import MomentMatch, Transfer, is_automatic
from .run import Run


def check_combination(run: Run) -> None:
    options, source = run.options, run.source
    is_structural = isinstance(source, StructuralSource)
    if options.null_draws and run.drifts and (is_structural or not source.has_replicates):
        raise ValueError("This model's test draws no replicates. Leave null_draws out.")
    if is_structural and options.tail == "both":
        raise ValueError(
            "TrendAndSeason keeps a floor under its noise, so a small statistic says nothing. "
            "Use tail='upper'."
        )
    if is_structural and _sets_a_prior(options.transfer):
        raise ValueError(
            "TrendAndSeason has no prior for a transfer function or a spread to set. Use "
            "MomentMatch(), Restart(), or a spread with groups='auto'."
        )
    if run.drifts and isinstance(source.engine, Engine):
        check_unbounded(source.engine.graph)


def _sets_a_prior(transfer: Transfer) -> bool:
    if isinstance(transfer, MomentMatch):
        return transfer.spread != "prior" and not is_automatic(transfer)
    return callable(transfer)
