"""`core.posterior` under a caller's transformations."""

import jax
import numpy as np
import pytest
from scipy import stats

import jpalt as jp
from jpalt import core

MODEL = jp.Model(jp.Exponential, effect="hazard")
FLAT = dict.fromkeys(MODEL.parameters, "Reciprocal")
# The second sample has one failure at use conditions, and the third none under stress.
ROWS = core.Rows(
    np.array([[1.0, 2.0, 4.0, 5.0, 0.2, 0.5, 0.6, 1.2]] * 3),
    np.array([[1.0] * 8, [1, 0, 0, 0, 1, 1, 1, 1], [1, 1, 1, 1, 0, 0, 0, 0]]),
    np.array([[0.0] * 8, [0, 1, 1, 1, 0, 0, 0, 0], [0, 0, 0, 0, 1, 1, 1, 1]]),
    np.array([[np.inf] * 4 + [0] * 4] * 3),
)


def summary(rows):
    return core.posterior(MODEL, rows, FLAT, probabilities=[0.05, 0.5, 0.9])


def test_it_gives_what_exists_under_jit_and_vmap():
    with jax.enable_x64(True):
        found = jax.device_get(jax.jit(jax.vmap(summary))(ROWS))
    assert found.proper.tolist() == [True, True, False]
    # The acceleration is a ratio of gamma variables, which has no mean with one failure below the line.
    np.testing.assert_allclose(found.mean["acceleration"], [4.8 * 4 / 3, np.nan, np.nan], rtol=1e-5)
    np.testing.assert_allclose(found.mean["rate"], [4 / 12, 1 / 12, np.nan], rtol=1e-5)
    for k, failures in enumerate([4, 1]):
        for name, law in (
            ("rate", stats.gamma(failures, scale=1 / 12)),
            ("acceleration", stats.betaprime(4, failures, scale=4.8)),
        ):
            missed = np.abs(law.cdf(found.quantiles[name][k]) - [0.05, 0.5, 0.9])
            assert missed.max() < found.error[k] < 2e-3
    assert np.isnan(found.quantiles["rate"][2]).all()


def test_it_takes_a_batch_default_priors_and_traced_known_values():
    data, known = jp.Data(*(column[:2] for column in ROWS)), np.array([2.0, 3.0])
    with jax.enable_x64(True):
        found = jax.jit(lambda data, known: core.posterior(MODEL, data, fixed={"acceleration": known}))(data, known)
    expected = jp.posterior(MODEL, data, fixed={"acceleration": known})
    np.testing.assert_allclose(found.mean["rate"], expected.estimate("rate").value, rtol=1e-8)
    np.testing.assert_allclose(found.quantiles["rate"], expected.quantile("rate", [0.025, 0.5, 0.975]), rtol=1e-4)


def test_it_lowers_for_cuda():
    with jax.enable_x64(True):
        exported = jax.export.export(jax.jit(summary), platforms=["cuda"])(ROWS)
    assert exported.platforms == ("cuda",)
    assert "callback" not in exported.mlir_module()


def test_it_refuses_too_many_parameters():
    model = jp.CompetingRisks(dict.fromkeys("abcde", jp.Model(jp.Weibull)))
    with jax.enable_x64(True), pytest.raises(jp.InputError, match="15 unknown parameters"):
        core.posterior(model, ROWS)
