"""`jpalt.core` under a caller's own transformations and strict settings."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from shared_examples import GIED, HARD_PARAMS, HARD_PLAN, SOLAR, SOLAR_PARAMS, WEIBULL

import jpalt as jp
from jpalt import core


@pytest.fixture
def strict():
    with jax.enable_x64(True), jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        yield


@pytest.mark.parametrize("effect", ["time", "hazard"])
def test_the_likelihood_is_scipys(strict, effect):
    life, b = stats.weibull_min(1.5, scale=3.0), 2.5
    data = jp.Data([1.0, 2.0, 4.0, 3.0, 0.0], [1, 0, 2, 1, 0], [0, 3, 1, 0, 2], [2, 2, 2, 0, 2])
    expected = life.logpdf(1) + 3 * life.logsf(2) + 3 * np.log(b)
    if effect == "time":
        expected += 2 * life.logpdf(7) + life.logsf(7) + life.logpdf(7.5)
    else:
        expected += 2 * (life.logpdf(4) - life.logsf(4)) + 3 * (life.logsf(2) + b * (life.logsf(4) - life.logsf(2)))
        expected += life.logpdf(3) + (b - 1) * life.logsf(3)
    model, params = jp.Model(jp.Weibull, effect), {"shape": 1.5, "scale": 3.0, "acceleration": b}
    value, gradient = jax.jit(jax.value_and_grad(lambda p, d: core.log_likelihood(model, p, d)))(params, data)
    assert value == pytest.approx(expected, rel=1e-13)
    score = jax.jit(core.score, static_argnums=0)(model, params, data)
    np.testing.assert_allclose(score, [gradient[name] for name in params], rtol=1e-12)


def test_the_information_gives_the_reference_standard_errors(strict):
    information = jax.jit(core.observed_information, static_argnums=0)(WEIBULL, SOLAR_PARAMS, SOLAR)
    np.testing.assert_allclose(np.diag(np.linalg.inv(information))[:2] ** 0.5, [0.28112460720476, 1.9309085717250756])
    np.testing.assert_allclose(jp.fit(WEIBULL, SOLAR).information, information, rtol=1e-5)


def test_drawing_and_fitting_compose_under_jit_and_vmap(strict):
    def one_test(key, change_time):
        rows = core.sample(GIED, HARD_PARAMS, HARD_PLAN, key, change_time=change_time)
        return rows, core.fit(GIED, rows)

    rows, own = jax.jit(jax.vmap(one_test))(jax.random.split(jax.random.key(0), 60), jnp.linspace(0.6, 1.0, 60))
    public = jp.fit(GIED, jp.Data(*map(np.asarray, rows)))
    assert 0 < public.converged.sum() < 60
    assert np.array_equal(own.converged, public.converged)
    np.testing.assert_allclose(own.params["scale"], public.params["scale"], rtol=1e-8)
    np.testing.assert_allclose(own.covariance, public.covariance, rtol=1e-5)


def test_single_precision_is_refused():
    with pytest.raises(RuntimeError, match="jax_enable_x64"):
        core.log_likelihood(WEIBULL, SOLAR_PARAMS, SOLAR)


def test_the_public_interface_leaves_the_callers_settings_alone():
    with jax.numpy_rank_promotion("raise"), jax.debug_nans(True):
        assert jp.fit(WEIBULL, SOLAR).params == pytest.approx(SOLAR_PARAMS)
        assert jnp.zeros(1).dtype == jnp.float32


def draw_and_fit(words):
    rows = core.sample(GIED, HARD_PARAMS, HARD_PLAN, jax.random.wrap_key_data(words), replicate=jnp.arange(200))
    return core.fit(GIED, rows).log_likelihood


@pytest.mark.parametrize("platform", ["cuda", "cpu"])
def test_the_sampler_and_the_fit_export_without_callbacks(platform):
    with jax.enable_x64(True):
        exported = jax.export.export(jax.jit(draw_and_fit), platforms=[platform])(np.zeros(2, np.uint32))
    assert exported.platforms == (platform,)
    assert "custom_call" not in exported.mlir_module()


def test_a_callers_jit_reaches_the_same_machine_code(strict, monkeypatch):
    monkeypatch.setenv("JPALT_BACKEND", "lanes")
    data = jp.simulate(GIED, HARD_PARAMS, HARD_PLAN, replicates=60, seed=3)
    with jax.transfer_guard("disallow"):
        public = jp.fit(GIED, data)
    own = jax.jit(core.fit, static_argnums=0)(GIED, data)
    np.testing.assert_array_equal(own.log_likelihood, public.log_likelihood)


def test_draws_do_not_depend_on_the_callers_random_settings():
    expected = jp.simulate(GIED, HARD_PARAMS, HARD_PLAN, replicates=5, seed=3).time
    with jax.default_prng_impl("rbg"), jax.threefry_partitionable(False):
        np.testing.assert_array_equal(jp.simulate(GIED, HARD_PARAMS, HARD_PLAN, replicates=5, seed=3).time, expected)


def test_a_formula_may_print(capsys):
    def log_hazard(t, rate):
        jax.debug.print("rate {}", rate)
        return jnp.log(rate) + 0 * t

    model = jp.Model(jp.Lifetime("Talkative", log_hazard, lambda t, rate: rate * t), effect=None)
    assert jp.fit(model, jp.Data([1.0, 2.0, 5.0], [1, 1, 1], [0, 0, 0])).params["rate"] == pytest.approx(3 / 8)
    assert "rate" in capsys.readouterr().out
