"""NUTS and Metropolis-Hastings, against quadrature."""

import warnings

import jax
import numpy as np
import pytest
from scipy import stats

import jpalt as jp

MODEL = jp.Model(jp.GIED)
PLAN = jp.Plan.step_stress(jp.Scheme([1] * 15), change_time=1.5)
DATA = jp.simulate(MODEL, {"shape": 0.8, "scale": 2.0, "acceleration": 2.0}, PLAN, replicates=2, seed=4)
PRIORS = {"shape": "Gamma(1.25, 1)", "scale": "Gamma(1.25, 1)", "acceleration": "Reciprocal"}
DRAWS = {"nuts": 1000, "metropolis": 10_000}


@pytest.fixture(scope="module", params=DRAWS)
def sampled(request):
    return jp.posterior(MODEL, DATA, PRIORS, request.param, draws=DRAWS[request.param], seed=1)


def test_the_methods_agree_within_monte_carlo_error(sampled):
    exact = jp.posterior(MODEL, DATA, PRIORS)
    for target in "shape", "scale", jp.Reliability(1.0):
        found, expected = sampled.estimate(target), exact.estimate(target)
        assert np.all(np.abs(found.value - expected.value) < 4.5 * sampled.error * np.sqrt(expected.risk))
        assert np.all(np.abs(found.value / expected.value - 1) < 4.5 * found.error)
    size = sampled.error**-2
    for name in MODEL.parameters:
        below = (sampled.draws[name] < exact.quantile(name, 0.1)[:, None, None]).mean((1, 2))
        assert np.all(np.abs(below - 0.1) < 4.5 * np.sqrt(0.09 / size))
    for ask in lambda p: p.predict(2, 10, 0.8), lambda p: p.interval("scale", 0.8, "shortest"):
        found, expected = ask(sampled), ask(exact)
        np.testing.assert_allclose([found.lower, found.upper], [expected.lower, expected.upper], rtol=0.08)
    np.testing.assert_allclose(sampled.density("scale", 2.0), exact.density("scale", 2.0), rtol=0.15)


def test_draws_do_not_hide_an_infinite_mean(sampled):
    assert np.isfinite(sampled.draws["acceleration"].mean())
    assert not sampled.estimate("acceleration").exists.any()
    assert not sampled.estimate("shape", jp.InvariantLinex(0.5)).exists.any()


def test_arviz_reads_the_draws_and_agrees_on_the_diagnostics(sampled):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        arviz = pytest.importorskip("arviz")
    theirs, ours = arviz.ess(sampled.to_arviz()), sampled.diagnostics
    for name in MODEL.parameters:
        np.testing.assert_allclose(ours.effective_size[name], theirs[name], rtol=0.2)
        assert np.all(ours.r_hat[name] < 1.02)
    assert np.all(ours.divergences < 20)
    assert "R-hat" in repr(sampled)
    assert len(ours.to_frame()) == 6


@pytest.mark.filterwarnings("ignore::jpalt.JpaltWarning")
def test_draws_depend_on_the_seed_and_the_samples_number_alone(sampled):
    def again(seed):
        method = sampled.method
        return jp.posterior(MODEL, DATA[1], PRIORS, method, draws=DRAWS[method], chains=1, seed=seed, start=1).draws

    np.testing.assert_array_equal(again(1)["scale"][0], sampled.draws["scale"][1, 0])
    assert not np.array_equal(again(2)["scale"][0], sampled.draws["scale"][1, 0])


def test_short_chains_are_doubted():
    with pytest.warns(jp.JpaltWarning, match="not mixed"):
        jp.posterior(jp.Model(jp.Exponential, effect=None), jp.Data([1.0]), method="metropolis", draws=20, warmup=20)


@pytest.mark.filterwarnings("ignore::jpalt.JpaltWarning")
@pytest.mark.parametrize("method", DRAWS)
def test_draws_ignore_the_callers_random_settings(method):
    def draws():
        return jp.posterior(
            jp.Model(jp.Exponential, effect=None), jp.Data([1.0]), None, method, draws=20, warmup=20
        ).draws

    usual = draws()
    with jax.default_prng_impl("rbg"), jax.threefry_partitionable(False):
        np.testing.assert_equal(draws(), usual)


@pytest.mark.filterwarnings("ignore::jpalt.JpaltWarning")
@pytest.mark.parametrize(("rank", "size"), [(1, 1), (3, 10), (200, 400)])
def test_a_prediction_from_draws_is_the_quantile_of_their_mixture(rank, size):
    model, data = jp.Model(jp.Exponential, None), jp.Data([0.3, 1.1, 2.0, 4.2], censored=[0, 1, 0, 2])
    post = jp.posterior(model, data, {"rate": "Gamma(2, 1)"}, method="metropolis", draws=200, seed=1)
    shares = [0.005, 0.5, 0.975]
    failed = -np.expm1(-np.outer(post.predictive_quantile(shares, rank, size), post.draws["rate"]))
    np.testing.assert_allclose(stats.beta.cdf(failed, rank, size - rank + 1).mean(1), shares, rtol=2e-4)
