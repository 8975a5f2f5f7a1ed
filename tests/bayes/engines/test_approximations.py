"""Lindley's approximation and that of Tierney and Kadane, against their closed forms and numerical derivatives."""

import json

import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest

import jpalt as jp

MODEL = jp.Model(jp.Exponential, effect=None)
TIMES = np.array([0.3, 0.5, 0.9, 1.1, 1.6, 2.0, 2.4, 4.2])
PRIOR = {"rate": "Gamma(3, 2)"}
COUNT = len(TIMES)
METHODS = ["lindley", "tierney_kadane"]


def lindley_mean(power):
    """Of rate^power. The log-likelihood has the derivatives -n / rate^2 and 2 n / rate^3."""
    rate = COUNT / TIMES.sum()
    return rate**power * (1 + power * (power - 1) / 2 / COUNT + power * (2 - 2 * rate + 1) / COUNT)


def laplace_integral(exponent, rate):
    """Of x^exponent exp(-rate x), less the factor sqrt(2 pi)."""
    return (exponent / rate) ** exponent * np.exp(-exponent) * exponent**0.5 / rate


def tierney_kadane_mean(power):
    return laplace_integral(COUNT + 2 + power, TIMES.sum() + 2) / laplace_integral(COUNT + 2, TIMES.sum() + 2)


class RootMeanSquare(jp.Loss):
    def formula(self, estimate, truth):
        return (estimate - truth) ** 2 / estimate

    def minimiser(self, moments):
        return moments.expect(jnp.square) ** 0.5


@pytest.mark.parametrize(("method", "mean"), [("lindley", lindley_mean), ("tierney_kadane", tierney_kadane_mean)])
def test_an_exponential_rate(method, mean):
    post = jp.posterior(MODEL, jp.Data(TIMES), PRIOR, method)
    squared, entropy, weighted, own = post.estimates(
        "rate", ["SquaredError", "GeneralEntropy(1)", "AlBayyati(1)", RootMeanSquare()]
    )
    assert (squared.value, squared.risk) == pytest.approx((mean(1), mean(2) - mean(1) ** 2), rel=1e-5)
    assert entropy.value == pytest.approx(1 / mean(-1), rel=1e-6)
    assert weighted.value == pytest.approx(mean(2) / mean(1), rel=1e-6)
    assert own.value == pytest.approx(mean(2) ** 0.5, rel=1e-6)
    assert post.estimate(jp.MeanLife()).value == pytest.approx(mean(-1), rel=1e-5)
    assert list(post.to_frame().columns) == ["parameter", "mean", "sd"]


@pytest.mark.parametrize("method", METHODS)
def test_every_loss_tends_to_the_exact_estimate(method):
    data = jp.Data(TIMES, failed=40)
    losses = ["Linex(2)", "InvariantLinex(-1)", "GeneralEntropy(2)", RootMeanSquare()]
    exact = jp.posterior(MODEL, data, PRIOR).estimates("rate", losses)
    for found, expected in zip(jp.posterior(MODEL, data, PRIOR, method).estimates("rate", losses), exact, strict=True):
        assert found.value == pytest.approx(expected.value, rel=1e-4), found.loss
        assert found.risk == pytest.approx(expected.risk, rel=0.05), found.loss


def test_lindley_with_two_parameters_against_numerical_derivatives():
    model = jp.Model(jp.Weibull, effect=None)
    best = jp.fit(model, jp.Data(TIMES)).params
    at = [mp.mpf(best["shape"]), mp.mpf(best["scale"])]

    def derivative(*along):
        def log_likelihood(k, s):
            return sum(mp.log(k / s) + (k - 1) * mp.log(t / s) - (t / s) ** k for t in TIMES)

        return float(mp.diff(log_likelihood, at, (along.count(0), along.count(1))))

    covariance = np.linalg.inv([[-derivative(i, j) for j in (0, 1)] for i in (0, 1)])
    third = np.reshape([derivative(*each) for each in np.ndindex(2, 2, 2)], (2, 2, 2))
    estimate = np.array(at, float)
    expected = estimate + covariance @ (1 / estimate - 1 + np.einsum("ijk,ij->k", third, covariance) / 2)
    post = jp.posterior(model, jp.Data(TIMES), dict.fromkeys(model.parameters, "Gamma(2, 1)"), "lindley")
    assert [post.estimate(name).value for name in model.parameters] == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("method", METHODS)
def test_no_number_for_what_does_not_exist(method):
    # The second sample has no failure, so under this prior neither the likelihood nor the posterior has a maximum.
    data = jp.Data([TIMES, TIMES], failed=[[1], [0]], censored=[[0], [1]])
    post = jp.posterior(MODEL, data, {"rate": "Gamma(0.5, 1)"}, method)
    found = post.estimate("rate")
    assert post.proper.all()
    assert found.exists.tolist() == [True, False]
    assert "breaks down" in found.reason[1]
    assert "is infinite" in post.estimate("rate", jp.InvariantLinex(1)).reason[0]
    for ask in (lambda: post.interval("rate"), post.predict):
        with pytest.raises(jp.InputError, match="estimates only"):
            ask()


def test_the_command_prints_estimates_alone(jpalt_command, tmp_path):
    (tmp_path / "lives.csv").write_text("time\n" + "\n".join(map(str, TIMES)))
    options = ("--lifetime", "exponential", "--effect", "none", "--prior", "rate=Gamma(3, 2)", "--json")
    result = json.loads(jpalt_command("bayes", tmp_path / "lives.csv", *options, "--method", "tierney-kadane").out)
    assert result["estimates"][0]["value"] == pytest.approx(tierney_kadane_mean(1), rel=1e-6)
    assert result["intervals"] == []
