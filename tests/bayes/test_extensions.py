"""A user's loss, dependent priors, the product of spacings, and each sample's cautions."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special

import jpalt as jp

MODEL = jp.Model(jp.Exponential, effect=None)
DATA = jp.Data([1.0, 2.0, 6.0])
PRIOR = {"rate": "Gamma(2, 1)"}


@dataclass(frozen=True, repr=False)
class SquaredInPower(jp.Loss):
    power: float

    def formula(self, estimate, truth):
        return (estimate**self.power - truth**self.power) ** 2

    def minimiser(self, moments):
        return moments.expect(jnp.power, self.power) ** (1 / self.power)


def test_a_users_loss_has_its_estimate_and_risk():
    """The posterior is Gamma(5, 10)."""
    post = jp.posterior(MODEL, DATA, PRIOR)
    root_mean = special.poch(5, 0.5) / 10**0.5
    found = post.estimate("rate", SquaredInPower(0.5))
    assert (found.value, found.risk) == pytest.approx((root_mean**2, 0.5 - root_mean**2), rel=1e-5)
    assert found.loss == "SquaredInPower(0.5)"
    assert SquaredInPower(0.5)(4.0, 1.0) == 1
    with pytest.warns(jp.JpaltWarning, match="is infinite.*rate goes to 0"):
        assert not post.estimate("rate", SquaredInPower(-5.5)).exists


class Unfinished(jp.Loss):
    def minimiser(self, moments):
        return 1.0


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: jp.posterior(MODEL, DATA).estimate("rate", jp.Loss()), "has no minimiser"),
        (lambda: jp.posterior(MODEL, DATA).estimate("rate", Unfinished()), "one number for each sample"),
        (lambda: jp.posterior(MODEL, DATA, log_prior=3), "must be a function"),
        (lambda: jp.posterior(MODEL, DATA, log_prior=lambda p: p["rat"]), "KeyError.*dict of rate"),
        (lambda: jp.posterior(MODEL, DATA, log_prior=lambda p: 0.0 if p["rate"] else 1.0), "jnp.where"),
        (lambda: jp.posterior(MODEL, DATA, log_prior=lambda p: jnp.ones(2)), "one number"),
        (lambda: jp.posterior(MODEL, DATA, likelihood="spacing"), "Did you mean 'spacings'"),
        (lambda: jp.posterior(MODEL, jp.Data([1, 2], since=[0, 1]), likelihood="spacings"), "exact failure times"),
    ],
)
def test_bad_input_names_its_cause(call, words):
    with pytest.raises(jp.InputError, match=words):
        call()


def test_a_dependent_prior_turns_off_the_multipliers_shortcuts(dense_grid):
    model = jp.Model(jp.Exponential, effect="hazard")
    data = jp.Data([1.0, 2.0, 4.0, 0.2, 0.5, 0.6], change_time=[np.inf] * 3 + [0] * 3)

    def log_density(p):
        rate, factor = p["rate"], p["acceleration"]
        log_likelihood = 6 * np.log(rate) + 3 * np.log(factor) - rate * (7 + 1.3 * factor)
        return log_likelihood + np.log(rate * factor) - rate - factor - np.log(rate * factor) ** 2

    post = jp.posterior(
        model,
        data,
        dict.fromkeys(model.parameters, "Gamma(2, 1)"),
        log_prior=lambda p: -(jnp.log(p["rate"] * p["acceleration"]) ** 2),
    )
    dense_grid(log_density, {"rate": np.linspace(-5, 2, 150), "acceleration": np.linspace(-3, 4, 150)}).check(post)
    assert "log_prior is added" in repr(post)


def test_the_product_of_spacings():
    times = np.array([0.2, 0.7, 1.1, 2.5])

    def density(rate):
        survival = np.exp(-rate * np.r_[0, times, np.inf])
        return rate * np.exp(-rate) * np.prod(-np.diff(survival)) * survival[2] ** 3

    mass, first = (integrate.quad(lambda x, k=k: x**k * density(x), 0, 20, epsabs=0)[0] for k in (0, 1))
    post = jp.posterior(MODEL, jp.Data(times, censored=[0, 3, 0, 0]), PRIOR, likelihood="spacings")
    assert post.estimate("rate").value == pytest.approx(first / mass, rel=1e-5)
    # The unit that the last spacing adds is not among those that were censored.
    assert 0.7 < post.predict_censored().lower < 1


def test_each_sample_has_its_own_cautions():
    # The second sample has no posterior, and so nothing to doubt.
    data = jp.Data([[1.0], [1.0]], failed=[[1], [0]], censored=[[0], [1]])
    post = jp.posterior(MODEL, data, {"rate": "Reciprocal"}, "metropolis", draws=20, warmup=20)
    assert post.cautions["chains that have not mixed"].tolist() == [True, False]
    assert "In 1 samples the posterior has chains that have not mixed" in repr(post)


def test_a_mixture_whose_labels_switch():
    mixture = jp.Lifetime.from_formula("Mix", survival="w / (1 + w) * exp(-t / a) + 1 / (1 + w) * exp(-t / b)")
    model = jp.Model(mixture, effect=None)
    quantiles = -np.log1p(-(np.arange(30) + 0.5) / 30)
    data = jp.Data(np.r_[0.3 * quantiles, 10 * quantiles])
    priors = dict.fromkeys(model.parameters, "LogNormal(0, 1.5)")
    with pytest.warns(jp.JpaltWarning, match="labels of a mixture"):
        post = jp.posterior(model, data, priors, "importance")
    # The priors treat the two parts alike, so each label is the short life half of the time.
    assert post.estimate("a").value == pytest.approx(post.estimate("b").value, rel=0.02)
    assert (post.draws["a"] < post.draws["b"]).mean() == pytest.approx(0.5, abs=0.02)
    apart = jp.posterior(model, data, priors | {"b": "LogNormal(2, 0.3)"}, "importance")
    assert not any(apart.cautions.values())


def test_a_one_sided_bound():
    post = jp.posterior(MODEL, DATA, PRIOR)
    lower, upper = (post.interval("rate", 0.9, side=side) for side in ("lower", "upper"))
    assert (lower.lower, upper.upper) == pytest.approx(special.gammaincinv(5, [0.1, 0.9]) / 10, rel=1e-5)
    assert (lower.upper, upper.lower, lower.level) == (np.inf, 0, 0.9)
    assert "90% lower bound for rate" in repr(lower)


def test_a_one_sided_prediction():
    # The posterior is Gamma(5, 7), so the first of four new units survives until t with chance (7 / (7 + 4 t)) ^ 5.
    data = jp.Data([1, 2, 3])
    post = jp.posterior(jp.Model(jp.Exponential, None), data, {"rate": "Gamma(2, 1)"})
    bounds = post.predict(1, 4, level=0.9, side="lower")
    assert [bounds.lower, bounds.upper] == pytest.approx([7 / 4 * (0.9**-0.2 - 1), np.inf], rel=1e-4)
