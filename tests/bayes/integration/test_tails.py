"""Means that lie in far tails, targets that are partly infinite, and what proper priors guarantee."""

import numpy as np
import pytest
from scipy import special

import jpalt as jp

pytestmark = pytest.mark.filterwarnings("ignore::jpalt.JpaltWarning")


def test_proper_priors_and_a_bounded_likelihood_give_a_posterior():
    """On one ray this likelihood rises steadily, but from millions below its value at the mode."""
    model = jp.Model(jp.ExponentiatedWeibull)
    truth = dict(zip(model.parameters, (1.5, 1.2, 2.0, 2.0), strict=True))
    data = jp.simulate(model, truth, jp.Plan.step_stress(jp.Scheme([1] * 20), 1.2), replicates=8, seed=1)
    post = jp.posterior(model, data, dict.fromkeys(model.parameters, "Gamma(2, 1)"))
    assert post.proper.all()
    assert all(post.estimate(name).exists.all() for name in model.parameters)


FEW_FAILURES = jp.Data([747.0, 1728.0, 461.0, 2000.0], failed=[1, 1, 1, 0], censored=[0, 0, 0, 27])
WIDE = {"shape": "LogNormal(0, 1.5)", "scale": "LogNormal(7.6, 12)"}


def log_scale_marginal():
    log_scale = np.linspace(-150, 250, 4001)
    log_shape = np.linspace(-9, 3, 600)[:, None]
    log_weight = -((log_scale - 7.6) ** 2) / 288 - log_shape**2 / 4.5
    for time, failed, censored in zip(FEW_FAILURES.time, FEW_FAILURES.failed, FEW_FAILURES.censored, strict=True):
        log_h = np.minimum(np.exp(log_shape) * (np.log(time) - log_scale), 600)
        log_weight = log_weight + failed * (log_shape + log_h) - (failed + censored) * np.exp(log_h)
    return log_scale, special.logsumexp(log_weight, 0) - special.logsumexp(log_weight)


def test_a_mean_from_a_far_tail_is_reached_or_refused():
    """E[1 / scale] comes from a second peak of its integrand, near a scale of 1e-59."""
    log_scale, log_mass = log_scale_marginal()
    assert log_scale[np.argmax(log_mass - log_scale)] < -100
    model = jp.Model(jp.Weibull, effect=None)
    found = jp.posterior(model, FEW_FAILURES, WIDE).estimate("scale", jp.GeneralEntropy(0.7))
    assert found.value == pytest.approx(np.exp(-special.logsumexp(log_mass - 0.7 * log_scale) / 0.7), rel=0.005)
    for method in "importance", "metropolis":
        missing = jp.posterior(model, FEW_FAILURES, WIDE, method).estimate("scale", jp.GeneralEntropy(1))
        assert not missing.exists
        assert "far tail" in missing.reason


def test_a_quantile_beside_the_edge_of_an_infinite_target():
    """A log-logistic has no mean life if its shape is 1 or less, which here has a probability of 3%."""
    times = np.exp(np.random.default_rng(2).logistic(size=30) / 1.25)
    priors = {"shape": "LogNormal(0, 1.5)", "scale": "LogNormal(0, 2.5)"}
    post = jp.posterior(jp.Model(jp.LogLogistic, effect=None), jp.Data(times), priors)
    log_shape = np.linspace(-1, 1.5, 2501)[:, None]
    log_scale = np.linspace(-2, 2, 201)
    shape = np.exp(log_shape)
    log_weight = -(log_shape**2) / 4.5 - log_scale**2 / 12.5
    for log_time in np.log(times):
        z = shape * (log_time - log_scale)
        log_weight = log_weight + log_shape + z - 2 * np.logaddexp(0, z)
    weight = special.softmax(log_weight)
    mean_life = np.where(shape > 1, np.exp(log_scale) / np.sinc(1 / shape), np.inf)
    infinite = weight[np.isinf(mean_life)].sum()
    shares = [0.5, 1 - infinite - 0.003]
    reached = [weight[mean_life < x].sum() for x in post.quantile(jp.MeanLife(), shares)]
    assert reached == pytest.approx(shares, abs=1e-3)
    assert reached[1] == pytest.approx(shares[1], abs=3e-4)
    assert post.quantile(jp.MeanLife(), 1 - infinite / 2) == np.inf


def test_the_advice_names_the_smallest_change_and_it_works():
    model = jp.Model(jp.Weibull)
    plan = jp.Plan.step_stress(jp.Scheme([4, 2, 4, 3, 2] * 2), 0.3)
    data = plan.observe([0.35, 0.38, 0.47, 0.54, 0.56, 0.61, 0.83, 0.84, 0.85, 1.08])
    priors = dict.fromkeys(model.parameters, "Gamma(2, 1)")
    found = jp.posterior(model, data, priors).estimate("shape", jp.Linex(-2))
    assert found.mend.startswith("Raise the rate of the gamma prior of shape above 2")
    assert jp.posterior(model, data, priors | {"shape": "Gamma(2, 2.5)"}).estimate("shape", jp.Linex(-2)).exists
