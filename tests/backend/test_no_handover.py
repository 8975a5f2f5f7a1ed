"""A new JAX may trace the same code to a new primitive. The answers then stay right, and only the speed is lost."""

import logging

import jax.numpy as jnp
import pytest

import jpalt as jp

pytestmark = pytest.mark.filterwarnings("ignore::jpalt.JpaltWarning")


def no_inverse():
    return jp.Lifetime(
        "Chen",
        log_hazard=lambda t, rate, power: jnp.log(rate * power) + (power - 1) * jnp.log(t) + t**power,
        cumulative_hazard=lambda t, rate, power: rate * jnp.expm1(t**power),
    )


@pytest.mark.parametrize(
    "lifetime", [no_inverse, lambda: jp.Lifetime.from_formula("Mine", cdf="(1 - exp(-rate * t)) ^ power")]
)
def test_a_users_family_runs_on_lanes_throughout(lifetime, caplog, monkeypatch):
    monkeypatch.setenv("JPALT_BACKEND", "lanes")
    model, params = jp.Model(lifetime()), {"rate": 0.4, "power": 0.7, "acceleration": 2.0}
    plan = jp.Plan.step_stress(jp.Scheme([1] * 20), change_time=0.5)
    with caplog.at_level(logging.INFO, "jpalt.backend"):
        data = jp.simulate(model, params, plan, replicates=8, seed=1)
        jp.fit(model, data).interval("power", method="profile")
        jp.posterior(model, data).predict(rank=1, size=5)
        jp.expected_information(model, params, plan)
    assert not caplog.text
