"""`jpalt.core` under a caller's own transformations and strict settings."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from shared_examples import GIED, HARD_PARAMS, HARD_PLAN, SOLAR, SOLAR_PARAMS, WEIBULL

import jpalt as jp
from jpalt import core
from jpalt.runtime import lanes, solver
from jpalt.simulation import simulate as simulation
from jpalt.simulation.sampling import schedule_of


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


def test_the_sampler_and_the_fit_lower_for_cuda_without_callbacks():
    layout = lanes.layout_for(10**6, 10, target="gpu")
    assert layout.tile > 100 * lanes.layout_for(10**6, 10, target="cpu").tile

    def array(*shape, dtype=float):
        return jax.ShapeDtypeStruct(shape, dtype)

    with jax.enable_x64(True):
        rows, per_lane = core.Rows(*[array(layout.lanes, layout.rows)] * 4), array(layout.lanes)
        draw = (HARD_PARAMS, schedule_of(HARD_PLAN), [per_lane], array(2, dtype=np.uint32), 0)
        advance = (rows, {}, per_lane, array(8, layout.lanes), 1, 0)
        for function, arguments in [
            (lambda *a: simulation._times(GIED, *a), draw),
            (lambda *a: solver._advance(GIED, layout.tile, *a), advance),
        ]:
            exported = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments)
            assert exported.platforms == ("cuda",)
            assert "custom_call" not in exported.mlir_module()
