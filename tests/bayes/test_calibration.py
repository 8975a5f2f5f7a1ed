"""The stated error against the true one, where posteriors are hardest: few failures, and few or none before the change.

The true means come from dense, fixed grids that share no code with jpalt.
"""

import numpy as np
import pytest
from scipy import special

import jpalt as jp
from jpalt.bayes.engines.quadrature import stated_error

pytestmark = pytest.mark.filterwarnings("ignore::jpalt.JpaltWarning")

SCHEME = jp.Scheme([4, 2, 4, 3, 2] * 2)
LEAVING = np.array([5, 3, 5, 4, 3] * 2)


def ages_and_pace(times, change, pace):
    late = times > change
    return np.where(late, change + pace[..., None] * (times - change), times), late.sum() * np.log(pace)


def means_of(log_weight, **values):
    weight = np.exp(log_weight - log_weight.max())
    return {name: (weight * each).sum() / weight.sum() for name, each in values.items()}


def weibull_means(times, change, a, b):
    """Under Gamma(a, b) priors. The scale's axis is the logarithm of the summed H, on which the ridge is straight."""
    pace, shape = np.exp(np.arange(-15, 12, 0.25))[:, None], np.exp(np.arange(-3, 10, 0.15))
    ages, log_pace = ages_and_pace(times, change, pace)
    log_exposure = special.logsumexp(shape[:, None] * np.log(ages), -1, LEAVING)
    outer = log_pace + 9 * np.log(shape) + (shape - 1) * np.log(ages).sum(-1) - 10 * log_exposure
    outer = outer + a * np.log(pace * shape) - b * (pace + shape)
    log_total = np.arange(-1.5, 4, 0.1)[:, None, None]
    scale = np.exp((log_exposure - log_total) / shape)
    log_weight = outer + 10 * log_total - np.exp(log_total) + a * np.log(scale) - b * scale
    return means_of(log_weight, shape=shape, scale=scale, acceleration=pace)


def gied_means(times, change, a, b):
    """Under Gamma(a, b) priors, with the shape integrated out."""
    pace, scale = np.exp(np.arange(-14, 12, 0.08))[:, None], np.exp(np.arange(-16, 12, 0.04))
    ages, log_pace = ages_and_pace(times, change, pace)
    log_survival = np.log(-np.expm1(-scale[:, None] / ages))
    rate = b - log_survival @ LEAVING
    log_weight = log_pace + (np.log(scale[:, None] / ages**2) - scale[:, None] / ages - log_survival).sum(-1)
    log_weight = log_weight - (a + 10) * np.log(rate) + a * np.log(pace * scale) - b * (pace + scale)
    return means_of(log_weight, shape=(a + 10) / rate, scale=scale, acceleration=pace)


@pytest.mark.parametrize(
    ("family", "shape", "change", "exact"), [(jp.Weibull, 1.5, 0.1, weibull_means), (jp.GIED, 0.4, 0.7, gied_means)]
)
@pytest.mark.parametrize("prior", [(0.001, 0.001), (1.25, 1)])
def test_the_stated_error_holds_the_true_one(family, shape, change, exact, prior):
    model, plan = jp.Model(family), jp.Plan.step_stress(SCHEME, change)
    data = jp.simulate(model, {"shape": shape, "scale": 2.0, "acceleration": 2.0}, plan, replicates=12, seed=7)
    assert (data.time[:, 0] > change).sum() >= 4
    truth = [exact(times, change, *prior) for times in data.time]
    for tolerance in 0.04, 2e-4:
        post = jp.posterior(model, data, dict.fromkeys(model.parameters, f"Gamma{prior}"), tolerance=tolerance)
        found = {name: post.estimate(name) for name in model.parameters}
        stated = np.array([each.error for each in found.values()])
        true = np.abs([each.value / [means[name] for means in truth] - 1 for name, each in found.items()])
        assert stated.max() <= stated_error(tolerance)
        assert np.all(true < stated)


def test_an_integrand_that_rises_along_a_curved_ridge_is_not_refined():
    """As the acceleration falls and the shape grows, the likelihood levels off, and exp(2 shape) outgrows the prior."""
    model = jp.Model(jp.Weibull)
    data = jp.Plan.step_stress(SCHEME, 0.3).observe([0.35, 0.38, 0.47, 0.54, 0.56, 0.61, 0.83, 0.84, 0.85, 1.08])
    post = jp.posterior(model, data, dict.fromkeys(model.parameters, "Gamma(2, 1)"))
    levels = set(post._engine._kept)
    assert "E[exp(2 x)] is infinite" in post.estimate("shape", jp.Linex(-2)).reason
    assert max(post._engine._kept) == max(levels)
    assert post.estimate("shape", jp.Linex(-0.5)).exists
