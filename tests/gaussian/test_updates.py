"""The normal layer's updates, against closed forms and quadrature."""

import numpy as np
import pytest
from scipy import integrate, optimize, special, stats

from pymc_klcp.gaussian.bank import Bank
from pymc_klcp.gaussian.likelihood import LogDensity
from pymc_klcp.gaussian.newton import GAUSS_HERMITE, LAPLACE, laplace, nested, tilted
from pymc_klcp.gaussian.normal import Normal, Quadratic
from pymc_klcp.samplers.laplace import approximate
from pymc_klcp.samplers.targets import Target, Term


def regression(rng, unit=1.0):
    """A prior, a design with values of unit noise, and the exact posterior with its evidence."""
    prior = Normal(rng.normal(size=3), unit * np.tril(rng.normal(size=(3, 3)) + 3 * np.eye(3)))
    design = rng.normal(size=(5, 3))
    y = rng.normal(design @ prior.at(rng.normal(size=(1, 3)))[0])
    precision = np.linalg.inv(prior.covariance)
    covariance = np.linalg.inv(precision + design.T @ design)
    mean = covariance @ (precision @ prior.mean + design.T @ y)
    # Bayes' rule, read at the posterior's mean.
    evidence = stats.norm.logpdf(y, design @ mean).sum()
    evidence += stats.multivariate_normal.logpdf(mean, prior.mean, prior.covariance)
    evidence -= stats.multivariate_normal.logpdf(mean, mean, covariance)
    return prior, design, y, (mean, covariance, evidence)


@pytest.mark.parametrize("unit", [0.1, 1, 1e4])
@pytest.mark.parametrize("has_gradient", [True, False])
@pytest.mark.parametrize("rule", [LAPLACE, GAUSS_HERMITE])
def test_either_rule_is_exact_for_a_normal_likelihood(rng, rule, has_gradient, unit):
    prior, design, y, (mean, covariance, evidence) = regression(rng, unit)

    def value(points):
        return stats.norm.logpdf(y, points @ design.T).sum(axis=1)

    def gradient(points):
        return value(points), (y - points @ design.T) @ design

    stack = Normal(prior.mean[None], prior.root[None])
    fit = tilted(stack, LogDensity(value, gradient if has_gradient else None), rule)
    posterior = stack.unwhitened(fit.normal)
    assert posterior.mean[0] == pytest.approx(mean, abs=1e-4)
    assert posterior.covariance[0] == pytest.approx(covariance, rel=1e-4)
    assert fit.log_evidence[0] == pytest.approx(evidence, abs=1e-4)


def test_the_linear_update_is_the_kalman_filters_for_each_of_a_bank(rng):
    prior, design, y, (mean, covariance, evidence) = regression(rng)
    other = prior.mean + 1
    bank = Bank(
        np.array([0.3, 0.7]), np.array([prior.mean, other]), np.array([prior.covariance] * 2)
    )
    likelihood = Quadratic(stats.norm.logpdf(y).sum(), y, np.eye(5))
    new, total = bank.conditioned(likelihood, design, np.zeros(3))
    second = stats.multivariate_normal.logpdf(
        y, design @ other, design @ prior.covariance @ design.T + np.eye(5)
    )
    assert new.means[0] == pytest.approx(mean) and new.covariances[0] == pytest.approx(covariance)
    assert total == pytest.approx(np.logaddexp(np.log(0.3) + evidence, np.log(0.7) + second))
    assert new.weights[0] == pytest.approx(0.3 * np.exp(evidence - total))


@pytest.mark.parametrize("sd", [4, 6, 10])
def test_a_mode_up_a_funnel_is_soon_given_up(sd):
    calls = []

    def value(points):
        calls.append(len(points))
        return stats.norm.logpdf(3, points[:, 0], np.exp(points[:, 1]))

    fit = laplace(Normal(np.zeros(2), np.diag([5.0, sd])), LogDensity(value, None))
    assert fit.log_evidence == -np.inf and not fit.has_converged and len(calls) < 30


def test_no_evidence_exceeds_the_likelihoods_peak_though_the_steps_never_settle(rng):
    """Rare covariates that are large make cliffs, over which nodes step by turns."""
    for _ in range(60):
        design = rng.standard_t(1, (60, 30)) * (rng.uniform(size=(60, 30)) < 0.05)
        counts = rng.poisson(0.1, 60)

        def gradient(points, design=design, counts=counts):
            logs = points @ design.T - 3
            return (counts * logs - np.exp(logs)).sum(axis=1), (counts - np.exp(logs)) @ design

        prior = Normal(np.zeros((1, 30)), rng.uniform(0.2, 2) * np.eye(30)[None])
        likelihood = LogDensity(lambda points: gradient(points)[0], gradient)
        saturated = (special.xlogy(counts, counts) - counts).sum()
        assert tilted(prior, likelihood, GAUSS_HERMITE).log_evidence[0] < saturated


def poisson(count):
    return LogDensity(lambda points: stats.poisson.logpmf(count, np.exp(points[:, 0])), None)


@pytest.mark.parametrize("count", [2, 8, 40])
def test_averaged_slopes_give_a_skewed_posteriors_mean_and_evidence(count):
    def moment(power):
        def density(x):
            return x**power * stats.norm.pdf(x, 2, 0.7) * stats.poisson.pmf(count, np.exp(x))

        return integrate.quad(density, -4, 7, points=[np.log(count)])[0]

    mean, prior = moment(1) / moment(0), Normal(np.array([[2.0]]), np.array([[[0.7]]]))
    fit, sd = tilted(prior, poisson(count), GAUSS_HERMITE), np.sqrt(moment(2) / moment(0) - mean**2)
    assert prior.unwhitened(fit.normal).mean[0, 0] == pytest.approx(mean, abs=0.05 * sd)
    assert fit.log_evidence[0] == pytest.approx(np.log(moment(0)), abs=0.03)


@pytest.mark.parametrize("start", [-40.0, 45.0])
def test_a_mode_is_reached_from_far_down_either_side(start):
    prior = Normal(np.array([start]), np.array([[30.0]]))
    mode = optimize.brentq(lambda x: 50 - np.exp(x) - (x - start) / 900, 0, 10)
    fit = laplace(prior, poisson(50))
    assert prior.unwhitened(fit.normal).mean[0] == pytest.approx(mode, abs=0.01)


@pytest.mark.parametrize("scale", [1e-4, 1.0, 1e5])
def test_a_peak_is_found_whatever_the_first_guess_of_its_width(scale):
    law = stats.multivariate_normal([3e3, -2], [[4, 0.019], [0.019, 1e-4]])
    target = Target([Term(law.logpdf, lambda: None)])
    peak = approximate(target, np.zeros(2), np.full(2, scale), 10)
    assert peak.mean == pytest.approx(law.mean, abs=0.01)
    assert peak.root @ peak.root.T == pytest.approx(law.cov, rel=0.01)


@pytest.mark.parametrize(
    "density",
    [lambda x: -(x[:, 0] ** 2), lambda x: x[:, 1] ** 2 - x[:, 1] ** 4 / 99 - x[:, 0] ** 2],
)
def test_a_ridge_and_a_saddle_are_no_peaks(density):
    assert approximate(Target([Term(density, lambda: None)]), np.zeros(2), np.ones(2), 10) is None


def test_scales_that_could_each_explain_a_value_do_not_add_up(rng):
    def value(points):
        return stats.norm.logpdf(9, points[..., -1], np.exp(points[..., :-1]).sum(axis=-1) / 5)

    prior = Normal(np.zeros((1, 6)), np.diag([0.6] * 5 + [0.3])[None])
    fit = nested(prior, LogDensity(value, None), np.zeros(1), 5)
    exact = np.log(np.exp(value(prior.at(rng.standard_normal((400_000, 6)))[0])).mean())
    # No normal's density at that distance is higher than this.
    assert exact - 3 < fit.log_evidence[0] < stats.norm.logpdf(8, 0, 8)
