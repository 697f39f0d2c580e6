"""One test, from a fit that the user already has."""

from dataclasses import replace
from typing import Any

import pymc as pm

from ..data.period import PeriodLog
from ..detection.assessment import Question
from ..detection.split import FEWEST_TO_BE_TOO_GOOD
from ..errors import DataError, ModelError, warn
from ..monitor import SequentialKLMonitor
from ..posteriors.randomness import Purpose, lazy_generator
from ..records import Step
from ..samplers.draws import DrawsPosterior
from ..samplers.nuts import particles_from
from ..transfer.prior import RegimePrior


def kl_test(
    idata: Any,
    model: Any,
    data: Any,
    *,
    alpha: float = 0.01,
    tail: str = "upper",
    ties: str = "conservative",
    null_draws: int | None = None,
    random_seed: Any = None,
) -> Step:
    """Test whether new data come from the same parameters as those of a fit.

    Parameters
    ----------
    idata
        The fit, with posterior draws of every free variable.
    model
        The model that was fitted: a ``pm.Model``, or a function that returns one.
    data
        The new period, as for `SequentialKLMonitor.update`.
    alpha, tail, ties, null_draws, random_seed
        As for `SequentialKLMonitor`.

    Returns
    -------
    Step
        Its `kl`, `p_value` and `changed` hold the outcome.

    Examples
    --------
    >>> with pm.Model() as model:
    ...     _ = pm.Normal("y", pm.Normal("mu"), 1, observed=[0.0])
    >>> monitor = SequentialKLMonitor(model, random_seed=1)
    >>> idata = monitor.to_inference_data(period=monitor.update([0.3, -0.2, 0.1]).label)
    >>> kl_test(idata, model, [8.0, 9.0]).changed
    True
    """
    if not isinstance(model, pm.Model) and not callable(model):
        # Bambi reports its intercept uncentred, so its draws do not belong to its own graph.
        raise ModelError("kl_test needs a pm.Model or a function. For others, use the monitor.")
    run = SequentialKLMonitor(
        model,
        alpha=alpha,
        lookback=1,
        tail=tail,
        ties=ties,
        null_draws=null_draws,
        random_seed=random_seed,
    )._run
    period = run.source.read(data, None, None)
    if not period.size:
        raise DataError("The data hold no observed value to test.")
    engine = run.source.engine
    particles = particles_from(idata, engine.graph.space, engine.layout, 0.0)
    if particles.problem:
        warn(f"In the fit that was given, {particles.problem}")
    engine = replace(engine, count=len(particles.points))
    posterior = DrawsPosterior(engine, RegimePrior(), PeriodLog(), particles, 0.0)
    rng = lazy_generator(run.options.seed, 0, Purpose.STEP)
    fewest = FEWEST_TO_BE_TOO_GOOD
    verdict = run.test.assess(Question(run.test, [posterior], [period], 1, fewest, None, (), rng))
    return Step(None, verdict.kl, verdict.p_value, verdict.alarm)
