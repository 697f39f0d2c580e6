"""The screen against the simulation that it spares."""

import numpy as np
import pymc as pm
import pytest

from pymc_klcp.detection import assessment, simulated
from pymc_klcp.detection.null import Tail, tail_probabilities

from ..helpers import monitor_of, normal_model, regression_model


def skewed_model():
    with pm.Model() as model:
        pm.Gumbel("y", pm.Normal("mu", 0, 5), pm.HalfNormal("beta", 2), observed=[0.0])
    return model


def regression_rows(rng, drift, draw):
    design = rng.normal(size=(5, 2))
    return {"X": design, "y": draw(design @ [0.5 + drift, -0.3])}


CASES = {
    "normal": (normal_model, lambda rng, drift: rng.normal(2 * drift)),
    "skewed": (skewed_model, lambda rng, drift: rng.gumbel(0, 1 + drift, 3)),
    "student": (
        lambda: regression_model(2, "student"),
        lambda rng, drift: regression_rows(rng, drift, lambda m: m + rng.standard_t(4, 5)),
    ),
    "poisson": (
        lambda: regression_model(2, "poisson"),
        lambda rng, drift: regression_rows(rng, drift, lambda m: rng.poisson(np.exp(m))),
    ),
}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.slow
def test_no_window_is_cleared_that_simulation_would_call_close(rng, case, monkeypatch):
    """The parameters drift away, so that windows pass through all degrees of surprise."""
    assess, cleared, latest, ratios = assessment.ChangeTest.assess, simulated._cleared, {}, []
    rough_scores = simulated.rough_scores

    def noting(self, question):
        latest.update(anchors=question.filtered, periods=question.periods)
        return assess(self, question)

    def noting_lengths(*arguments):
        scores = rough_scores(*arguments)
        latest.update({id(own[0]): length for length, own in scores.items()})
        return scores

    def checking(window, tails):
        p, length = cleared(window, tails), latest[id(window.null.observed)]
        if p is not None and p["kl"] < 0.25:
            null = latest["anchors"][-length].null(latest["periods"][-length:], rng)
            [exact] = tail_probabilities(null, [Tail("kl", 1, 0, 0)], null.simulate(1000), 0.5)
            ratios.append(exact / tails["kl"].level)
        return p

    monkeypatch.setattr(assessment.ChangeTest, "assess", noting)
    monkeypatch.setattr(simulated, "rough_scores", noting_lengths)
    monkeypatch.setattr(simulated, "_cleared", checking)
    model, simulate = CASES[case]
    drifts = np.append(np.zeros(30), np.linspace(0, 1.2, 40))
    monitor_of(model(), lookback=16).run([simulate(rng, drift) for drift in drifts])
    assert len(ratios) > 20 and min(ratios) > 1
