"""Improper posteriors, and estimators whose integrals diverge."""

import math

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import jpalt as jp
from jpalt.bayes.integration import divergence
from jpalt.bayes.integration.survey import Probes

pytestmark = pytest.mark.filterwarnings("ignore::jpalt.JpaltWarning")

MODEL = jp.Model(jp.GIED)
SHAFAY = jp.load_dataset("shafay_example")
PRIORS = {"shape": "Gamma(1.25, 1)", "scale": "Gamma(1.25, 1)", "acceleration": "Reciprocal"}


def test_the_mean_acceleration_is_infinite_under_the_reciprocal_prior():
    post = jp.posterior(MODEL, SHAFAY, PRIORS)
    with pytest.warns(jp.JpaltWarning, match="acceleration goes to infinity.*LogUniform"):
        found = post.estimate("acceleration")
    assert not found.exists
    assert math.isnan(found.value)
    assert math.isnan(found.risk)
    assert post.estimate("shape").value == pytest.approx(0.6397246, rel=1e-5)  # tests/references/posterior.py
    assert post.estimate("acceleration", jp.GeneralEntropy(1)).exists
    assert not post.estimate(lambda p: p["scale"] * p["acceleration"] ** 0.5).exists
    # This estimate needs only E[exp(-x)], but its risk needs the mean.
    linex = post.estimate("acceleration", jp.Linex(1))
    assert linex.exists
    assert linex.risk == math.inf


def test_a_power_tail_is_found_however_many_failures_flatten_it():
    data = jp.Data(SHAFAY.time, SHAFAY.failed * 100, SHAFAY.censored * 100, 0.7)
    post = jp.posterior(MODEL, data, PRIORS)
    assert post.proper
    assert not post.estimate("acceleration").exists


def test_invariant_linex_needs_a_bound_above_zero():
    post = jp.posterior(MODEL, SHAFAY, PRIORS)
    for name in MODEL.parameters:
        assert f"{name} goes to 0" in post.estimate(name, jp.InvariantLinex(0.01)).reason
    bounded = jp.posterior(MODEL, SHAFAY, PRIORS | {"acceleration": "LogUniform(0.01, 100)"})
    assert bounded.estimate("acceleration", jp.InvariantLinex(0.5)).exists
    assert bounded.estimate("acceleration").exists


def test_an_improper_sample_leaves_the_rest_of_its_batch_alone():
    data = jp.Data(SHAFAY.time, SHAFAY.failed, SHAFAY.censored, np.array([[0.7], [9.0]]))
    post = jp.posterior(MODEL, data, PRIORS)
    assert post.proper.tolist() == post.estimate("shape").exists.tolist() == [True, False]
    assert "improper" in post.reason[1]
    assert "acceleration" in post.mend[1]
    assert np.isnan(post.predict().upper).tolist() == np.isnan(post.median("scale")).tolist() == [False, True]
    assert "In 1 of 2" in repr(post)
    assert jp.posterior(MODEL, data).proper.all()


@pytest.mark.parametrize("method", ["quadrature", "nuts", "metropolis"])
def test_no_failure_after_the_change_is_improper_for_every_method(method):
    data = jp.Data([1.0, 2.0, 4.0, 6.0], [1, 1, 1, 0], [0, 0, 0, 5], change_time=5)
    with pytest.warns(jp.JpaltWarning, match="improper.*acceleration goes to 0"):
        post = jp.posterior(MODEL, data, PRIORS, method)
    assert not post.proper
    assert post.to_dict()["columns"]["median"] == [None] * 3


def test_a_ridge_between_two_reciprocal_priors_is_improper():
    data = jp.Data(SHAFAY.time, SHAFAY.failed, SHAFAY.censored, 0.3)
    assert jp.posterior(MODEL, data, PRIORS).proper
    reason = jp.posterior(MODEL, data, PRIORS | {"scale": "Reciprocal"}).reason
    assert "scale goes to infinity and acceleration goes to infinity" in reason


GOMPERTZ = jp.Model(jp.Gompertz, effect=None)
LIVES = jp.Data([0.1, 0.3, 0.4, 0.8, 1.1, 1.3])


@pytest.mark.parametrize(("power", "exists"), [(-2.0, True), (-2.5, False), (-3.0, False)])
def test_the_gompertz_shape_behaves_like_its_prior_at_zero(power, exists):
    post = jp.posterior(GOMPERTZ, LIVES, {"shape": "Gamma(2.5, 1)"})
    assert post.estimate("shape", jp.AlBayyati(power)).exists == exists


def test_a_quantity_that_can_be_negative_or_infinite():
    post = jp.posterior(GOMPERTZ, LIVES)
    assert post.interval("shape").lower < 0
    assert post.estimate("shape", jp.Linex(-1)).exists
    for loss in jp.InvariantLinex(-1), jp.GeneralEntropy(1), jp.AlBayyati(1):
        assert "can be zero or negative" in post.estimate("shape", loss).reason
    assert not post.estimate(jp.Quantile(0.5)).exists
    assert math.isfinite(post.median(jp.Quantile(0.5)))
    assert post.predict(100, 100).upper == math.inf


def test_a_test_that_never_ended():
    plan = jp.Plan.unstressed(jp.Scheme.complete(6))
    data = jp.simulate(GOMPERTZ, {"shape": -1.0, "rate": 2.0}, plan, replicates=12, seed=1)
    ended = np.isfinite(data.time).all(1)
    assert 0 < ended.sum() < 12
    assert jp.posterior(GOMPERTZ, data).proper.tolist() == ended.tolist()


def test_a_users_family_and_any_numpyro_prior():
    """As its scale grows, this likelihood falls like scale^-4, and the half-Cauchy prior like scale^-2."""
    family = jp.Lifetime(
        "Lomax",
        log_hazard=lambda t, shape, scale: jnp.log(shape / (scale + t)),
        cumulative_hazard=lambda t, shape, scale: shape * jnp.log1p(t / scale),
    )
    times = np.array([0.2, 0.7, 1.5, 4.0])
    model = jp.Model(family, effect=None)
    post = jp.posterior(model, jp.Data(times), {"scale": dist.HalfCauchy(1.0)}, fixed={"shape": 2.0})
    scale = np.exp(np.linspace(-20, 40, 2000))
    weight = scale / (1 + scale**2) * np.prod(scale**2 / (scale + times[:, None]) ** 3, 0)
    found = post.estimate("scale", jp.AlBayyati(3))
    assert found.value == pytest.approx(weight @ scale**4 / (weight @ scale**3), rel=2e-4)
    assert found.risk == math.inf
    assert not post.estimate("scale", jp.AlBayyati(4)).exists
    assert not post.estimate("scale", jp.Linex(-0.001)).exists


def test_an_exponential_tail_decides_linex():
    post = jp.posterior(jp.Model(jp.Exponential, effect=None), jp.Data([1.0, 2.0]), {"rate": "Gamma(1, 1)"})
    assert post.estimate("rate", jp.Linex(-3.9)).value == pytest.approx(-3 * math.log(0.025) / 3.9)
    assert not post.estimate("rate", jp.Linex(-4.1)).exists


def test_a_divergence_away_from_the_mode_and_a_ridge_between_the_rays():
    model, flat = jp.Model(jp.Weibull, effect=None), {"shape": "Reciprocal", "scale": "Reciprocal"}
    # Given the shape k, the scale's density falls like scale^-(1 + k failures), which has no mean for a small k.
    post = jp.posterior(model, jp.Data([3.0, 5.0, 6.0, 9.0]), flat)
    assert post.estimate("shape").exists
    assert "while shape is small" in post.estimate("scale").reason
    assert not jp.posterior(model, jp.Data([3.0, 5.0], [1, 0], [0, 3]), flat).proper
    assert not jp.posterior(model, jp.Data([3.0, 3.0, 3.0]), flat).proper


def test_a_plateau_beside_the_mode_is_no_posterior(monkeypatch):
    """With no failure before the change, a large acceleration puts every life above 1. There Burr XII tends to a
    Pareto distribution as its power grows, and the likelihood levels off, however low."""
    model, plan = jp.Model(jp.BurrXII), jp.Plan.step_stress(jp.Scheme.type2(30, 20), 0.2)
    data = jp.simulate(model, dict.fromkeys(model.parameters, 2.5), plan, replicates=60, seed=1)
    priors, late = dict.fromkeys(model.parameters, "ReciprocalPrior"), data.time[:, 0] > 0.2
    post = jp.posterior(model, data, priors)
    assert late.sum() > 20
    assert all("power goes to infinity" in reason for reason in post.reason[late])
    assert post.proper[data.time[:, 0] < 0.19].all()
    # Were it to lie between the rays, the quadrature would mostly still find its mass at the end of float64.
    monkeypatch.setattr(Probes, "diverging_ray", lambda self: np.full(len(self.index), divergence.CONVERGES))
    assert jp.posterior(model, data[late], priors).proper.mean() < 0.2


def test_a_decay_that_a_wide_distribution_puts_off_is_no_plateau():
    """Given sigma, the log acceleration has normal tails. Without censoring they show only in the second order."""
    model, data = jp.Model(jp.LogNormal), jp.Data([1e-4, 0.01, 0.5, 3.0, 50.0, 9e3], change_time=1.0)
    assert jp.posterior(model, data, {"sigma": "LogNormal(1, 1)", "acceleration": "Reciprocal"}).proper
