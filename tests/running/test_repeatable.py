import numpy as np
import pymc as pm
import pytensor
import pytest

import pymc_klcp as klcp
from pymc_klcp.evaluation.lowering.program import Program

from ..helpers import (
    as_function,
    monitor_of,
    normal_family,
    normal_model,
    regression_model,
    shifted,
)


@pytest.mark.parametrize("model", [normal_model, normal_family])
def test_run_equals_a_loop_of_update_whatever_is_read_in_between(rng, model):
    values, looped = shifted(rng), monitor_of(model())
    for value in values:
        looped.update(value)
        looped.posterior, looped.predict(), looped.summary(), looped.priors
    looped.to_inference_data()
    whole = monitor_of(model()).run(values)
    assert looped.steps == whole.steps and whole.change_points
    assert looped.posterior.equals(whole.posterior)


@pytest.mark.parametrize(
    "options", [{}, {"lookback": 100}, {"confirm": 2}, {"alpha": 0.2, "drift": None}]
)
def test_a_familys_blocks_give_the_steps_of_update(rng, options):
    values = rng.normal(size=600) + np.repeat(rng.normal(0, 2, 6), 100)
    values[[5, 200, 201]], values[300] = np.nan, 40
    periods = [*values[:550].tolist(), *values[550:].reshape(10, 5)]
    looped = monitor_of(normal_family(), **options)
    assert (
        tuple(map(looped.update, periods))
        == monitor_of(normal_family(), **options).run(periods).steps
    )


def test_another_seed_gives_other_draws(rng):
    values = rng.normal(size=5)
    assert (
        monitor_of(normal_model()).run(values).steps
        != monitor_of(normal_model(), random_seed=2).run(values).steps
    )


def test_the_users_model_is_untouched_and_later_edits_do_not_leak(rng):
    model = regression_model.unshared()
    data = klcp.datasets.simulate_regression(
        [[0, 0], [2, 0]], periods=3, rows=20, random_seed=1
    ).data
    before = (
        list(model.named_vars),
        model.str_repr(),
        pm.draw(model["y"], random_seed=1, mode="FAST_COMPILE"),
    )
    first, second = monitor_of(model).run(data, by="period"), monitor_of(model)
    after = (
        list(model.named_vars),
        model.str_repr(),
        pm.draw(model["y"], random_seed=1, mode="FAST_COMPILE"),
    )
    np.testing.assert_equal(before, after)
    np.testing.assert_array_equal(model["X"].get_value(), np.zeros((3, 2)))
    model["X"].set_value(np.ones((3, 2)))
    assert second.run(data, by="period").steps == first.steps


def test_a_reused_buffer_does_not_rewrite_history(rng):
    values, buffer, monitor = rng.normal(size=(8, 4)), np.empty(4), monitor_of(normal_model())
    for row in values:
        buffer[:] = row
        monitor.update(buffer)
    assert monitor.steps == monitor_of(normal_model()).run(values).steps


@pytest.mark.parametrize("model", [normal_model(), as_function])
@pytest.mark.slow
def test_compilations_do_not_grow_with_periods_or_changes(rng, model, monkeypatch):
    def periods(count):
        return [rng.normal(5 * (at // 4 % 2), 1, rng.integers(5, 30)) for at in range(count)]

    with pytest.warns(klcp.MonitorWarning, match="does not fit"):
        # A function is compared with its rebuilt model at positions 32, 64 and so on.
        monitor = monitor_of(model).run(periods(40))
    # A gradient is compiled once, but only when a move first needs it, which may be late.
    graph = monitor._run.source.engine.graph
    assert graph.likelihood.gradient and all(p.gradient for p in graph.priors._graphs.values())
    compiled, changes = Program.compilations, len(monitor.change_points)
    monkeypatch.setattr(pytensor, "function", None)
    monitor.run(periods(24))
    assert len(monitor.change_points) >= changes + 5 and Program.compilations == compiled
