"""Importance sampling, against closed forms, quadrature and simulation."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import jpalt as jp
from jpalt.bayes.engines import importance, sobol, weighted
from jpalt.bayes.integration.draws import pareto_index

CAUSES = list("abcde")
RISKS = jp.CompetingRisks(dict.fromkeys(CAUSES, jp.Model(jp.Exponential, effect=None)))
CAUSED = jp.Data(np.arange(1.0, 6.0), np.arange(2, 7), 0, cause=CAUSES)
RISK_PRIORS = dict.fromkeys(RISKS.parameters, "Gamma(1, 1)")
# The rates are independent gamma variables with this rate.
EXPOSURE = 1 + CAUSED.time @ CAUSED.failed

GIED = jp.Model(jp.GIED)
PLAN = jp.Plan.step_stress(jp.Scheme([4, 2, 4, 3, 2] * 2), change_time=0.7)
PRIORS = {"shape": "Gamma(3, 2)", "scale": "Gamma(4, 2)", "acceleration": "LogNormal(0.7, 0.6)"}
DATA = jp.simulate(GIED, {"shape": 0.4, "scale": 2.0, "acceleration": 2.0}, PLAN, replicates=6, seed=3)


@pytest.fixture(scope="module")
def five():
    return jp.posterior(RISKS, CAUSED, RISK_PRIORS)


def test_five_parameters_have_their_closed_forms(five):
    assert five.method == "importance"
    for shape, name in enumerate(RISKS.parameters, 3):
        law = stats.gamma(shape, scale=1 / EXPOSURE)
        mean, linex, harmonic = five.estimates(name, ["SquaredError", "Linex(20)", "GeneralEntropy(1)"])
        assert mean.value == pytest.approx(law.mean(), rel=0.005)
        assert mean.risk == pytest.approx(law.var(), rel=mean.error)
        assert linex.value == pytest.approx(shape * np.log1p(20 / EXPOSURE) / 20, rel=0.005)
        assert harmonic.value == pytest.approx((shape - 1) / EXPOSURE, rel=0.01)
        bounds = five.interval(name)
        assert law.cdf([bounds.lower, bounds.estimate, bounds.upper]) == pytest.approx([0.025, 0.5, 0.975], abs=0.008)
        shortest = five.interval(name, method="shortest")
        assert law.cdf(shortest.upper) - law.cdf(shortest.lower) == pytest.approx(0.95, abs=0.008)
        assert shortest.upper - shortest.lower < bounds.upper - bounds.lower
        assert five.density(name, law.median()) == pytest.approx(law.pdf(law.median()), rel=0.06)
    # The total rate is Gamma(25, EXPOSURE), so a new unit's life is Lomax.
    assert stats.lomax(25, scale=EXPOSURE).cdf(five.predictive_quantile([0.1, 0.9])) == pytest.approx(
        [0.1, 0.9], abs=0.002
    )


def test_draws_and_diagnostics_are_there_by_default(five):
    draws = five.draws["a.rate"]
    assert draws.shape == (4, 1000)
    assert stats.kstest(draws[0], stats.gamma(3, scale=1 / EXPOSURE).cdf).pvalue > 1e-3
    found = five.diagnostics
    assert 1 <= found.r_hat["a.rate"] < 1.01
    assert 1500 < found.effective_size["a.rate"] < 4096
    assert 0.4 < found.acceptance < 1
    assert "Importance sampling on 4,096 points" in repr(five)
    assert pickle.loads(pickle.dumps(five)).estimate("b.rate").value == five.estimate("b.rate").value


def test_core_takes_as_many_parameters():
    with jax.enable_x64(True):
        found = jax.device_get(jp.core.posterior(RISKS, CAUSED, RISK_PRIORS))
    assert found.proper
    for shape, name in enumerate(RISKS.parameters, 3):
        law = stats.gamma(shape, scale=1 / EXPOSURE)
        assert found.mean[name] == pytest.approx(law.mean(), rel=0.01)
        assert np.abs(law.cdf(found.quantiles[name]) - [0.025, 0.5, 0.975]).max() < found.error < 0.04


def test_ranks_of_true_values_from_the_prior_are_uniform():
    """Simulation-based calibration, with the ranks in ten bins."""
    count = 300
    random = np.random.default_rng(1)
    truth = {
        "shape": random.gamma(3, 1 / 2, count),
        "scale": random.gamma(4, 1 / 2, count),
        "acceleration": random.lognormal(0.7, 0.6, count),
    }
    data = jp.simulate(GIED, truth, PLAN, seed=2)
    for method in "quadrature", "importance":
        post = jp.posterior(GIED, data, PRIORS, method)
        for name, values in truth.items():
            ranks = (post.quantile(name, np.arange(1, 10) / 10) < values[:, None]).sum(1)
            assert stats.chisquare(np.bincount(ranks, minlength=10)).pvalue > 0.001, (method, name)


@pytest.mark.parametrize("prior", ["Gamma(1.25, 1)", "Gamma(0.001, 0.001)"])
def test_the_stated_error_holds_the_true_one(prior):
    priors = dict.fromkeys(GIED.parameters, prior)
    exact = jp.posterior(GIED, DATA, priors)
    sampled = jp.posterior(GIED, DATA, priors, "importance")
    for name in GIED.parameters:
        found = sampled.estimate(name)
        assert np.all(np.abs(found.value / exact.estimate(name).value - 1) < found.error)
    found, expected = (each.predict_censored(1, level=0.8) for each in (sampled, exact))
    np.testing.assert_allclose(found.lower, expected.lower, rtol=0.01)


def test_a_sample_depends_on_the_seed_and_its_number_alone(monkeypatch):
    def answers(data, **options):
        post = jp.posterior(GIED, data, PRIORS, "importance", **options)
        found = post.estimate("scale"), post.estimate("shape", "Linex(1)")
        return np.array([post.interval("shape").upper, *(x for each in found for x in (each.value, each.risk))])

    together = answers(DATA, seed=1)
    np.testing.assert_array_equal(answers(DATA[4], seed=1, start=4), together[:, 4])
    assert (answers(DATA[4], seed=2, start=4) != together[:, 4]).all()
    monkeypatch.setattr(weighted, "_KEPT_BYTES", 0)
    np.testing.assert_array_equal(answers(DATA[2:], seed=1, start=2), together[:, 2:])


def test_beyond_the_kept_nodes_the_usual_questions_need_none(monkeypatch):
    monkeypatch.setattr(weighted, "_KEPT_BYTES", 0)
    post = jp.posterior(GIED, DATA, PRIORS, "importance")
    monkeypatch.setattr(importance.Importance, "_make", None)
    assert np.isfinite(post.to_frame().iloc[:, 2:].to_numpy(float)).all()


def two_humps(p):
    """A prior density of a rate that is two narrow lognormals, at 0.1 and at 10."""
    log_rate = jnp.log(p["rate"])
    return jnp.logaddexp(-50 * (log_rate + np.log(10)) ** 2, -50 * (log_rate - np.log(10)) ** 2)


def test_two_modes_are_covered_and_reported():
    model = jp.Model(jp.Exponential, effect=None)
    with pytest.warns(jp.JpaltWarning, match="separate modes.*labels"):
        post = jp.posterior(model, jp.Data([0.45]), {"rate": "Reciprocal"}, "importance", log_prior=two_humps)
    rate = np.exp(np.linspace(-4, 4, 4001))
    weight = (np.exp(-50 * np.log(rate * 10) ** 2) + np.exp(-50 * np.log(rate / 10) ** 2)) * rate * np.exp(-0.45 * rate)
    weight /= weight.sum()
    assert 0.3 < weight[rate < 1].sum() < 0.7
    assert post.estimate("rate").value == pytest.approx(weight @ rate, rel=0.01)
    assert [weight[rate < x].sum() for x in post.quantile("rate", [0.2, 0.8])] == pytest.approx([0.2, 0.8], abs=0.015)


def test_a_sum_with_a_heavy_tail_has_too_large_an_error(five):
    nodes = five._engine._kept[0][0]
    pareto = np.random.default_rng(0).uniform(size=nodes.weight.shape)
    assert nodes.errors(nodes.weight * pareto**-0.3)[0] < 0.02
    assert nodes.errors(nodes.weight * pareto**-1.2)[0] > 0.15


@pytest.mark.parametrize("index", [0.3, 1.0])
def test_the_pareto_index_of_pareto_terms(index):
    terms = np.sort(np.random.default_rng(0).uniform(size=(200, 1000)) ** -index, 1)
    assert pareto_index(terms[:, -25:]).mean() == pytest.approx(index, rel=0.05)


@settings(max_examples=20, deadline=None, derandomize=True)
@given(key=st.tuples(st.integers(0, 2**32 - 1)), power=st.integers(3, 9), size=st.integers(1, 13))
def test_scrambled_points_keep_one_in_each_cell(key, power, size):
    points = sobol.scrambled(key, 2, 2**power, size)
    cells = np.sort((points * 2**power).astype(int), 1)
    assert (cells == np.arange(2**power)[:, None]).all()
    assert not np.array_equal(points[0], points[1])
