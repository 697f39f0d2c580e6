"""With one filter nothing is approximate, so a plain Kalman filter of the whole state agrees."""

import numpy as np
import pytest
from scipy.linalg import block_diag

from pymc_klcp.gaussian.bank import Bank
from pymc_klcp.gaussian.normal import Normal
from pymc_klcp.gaussian.shared import SharedBank

SLOPES, STEPS, SEEN = np.array([[1, 1], [0, 0.9]]), np.diag([0.3, 0.01]), np.array([1.0, 0])


def shared(values, rows, priors, jump):
    bank = Bank(np.ones(1), np.zeros((1, 2)), np.eye(2)[None])
    own = SharedBank(bank, np.zeros((1, 2, 0)), Normal(np.zeros(0), np.zeros((0, 0))))
    own = own.extended(priors[:1]).extended(priors[1:])
    for at, (value, row) in enumerate(zip(values, rows, strict=True)):
        own = own.moved(SLOPES[None], STEPS[None])
        own = own.widened(jump) if at == 10 else own
        own = own.conditioned(SEEN, own.read(SEEN, [0, 1, 2], row), value, np.array([0.5]))
    return own


def whole(values, rows, priors, jump):
    mean, covariance = np.zeros(5), np.diag([1, 1, *priors])
    slopes = block_diag(SLOPES, np.eye(3))
    for at, (value, row) in enumerate(zip(values, rows, strict=True)):
        steps, seen = block_diag(STEPS, np.diag(jump * (at == 10))), np.append(SEEN, row)
        mean, covariance = slopes @ mean, slopes @ covariance @ slopes.T + steps
        gain = covariance @ seen / (seen @ covariance @ seen + 0.5)
        mean = mean + gain * (value - seen @ mean)
        covariance = covariance - np.outer(gain, seen @ covariance)
    return mean, covariance


def assert_same(own, mean, covariance):
    root = np.vstack([own.links[0], own.effects.root])
    assert np.append(own.bank.means, own.effects.mean) == pytest.approx(mean)
    joint = root @ root.T + block_diag(own.bank.covariances[0], np.zeros((3, 3)))
    assert joint == pytest.approx(covariance)


def test_updates_and_a_jump_in_the_effects_are_exact(rng):
    given = rng.normal(size=20), rng.normal(size=(20, 3)), np.array([4, 0.1, 30]), np.r_[0, 2, 1.0]
    assert_same(shared(*given), *whole(*given))


def test_another_prior_needs_no_second_pass(rng):
    data, still = (rng.normal(size=20), rng.normal(size=(20, 3))), np.zeros(3)
    first, second = np.array([1e4, 1e-3, 1]), np.array([0.01, 50, 1])
    own = shared(*data, first, still).with_precisions(1 / second - 1 / first)
    assert_same(own, *whole(*data, second, still))


def test_draws_have_the_joint_covariance(rng):
    given = rng.normal(size=12), rng.normal(size=(12, 3)), np.ones(3), np.ones(3)
    own = shared(*given)
    _, offsets, places = own.sample(40_000, rng)
    draws, covariance = np.hstack([offsets, places @ own.effects.root.T]), whole(*given)[1]
    sds = np.sqrt(np.diag(covariance))
    assert np.abs((np.cov(draws.T) - covariance) / np.outer(sds, sds)).max() < 0.03
