"""Models and data that several test files share, so that they also share compiled kernels."""

import jax.numpy as jnp

import jpalt as jp

WEIBULL, GIED = jp.Model(jp.Weibull), jp.Model(jp.GIED)
PLAIN_EXPONENTIAL, EXPONENTIAL = jp.Model(jp.Exponential, None), jp.Model(jp.Exponential)
SOLAR = jp.load_dataset("solar_lighting")
# These, and the other figures that tests hold for the solar test, are from references/fits.json.
SOLAR_PARAMS = {"shape": 1.1812133704349044, "scale": 7.59242889931774, "acceleration": 11.426345385817383}
HARD_PLAN = jp.Plan.step_stress(jp.Scheme([4, 2, 4, 3, 2, 4, 2, 4, 3, 2]), change_time=0.7)
HARD_PARAMS = {"shape": 0.4, "scale": 2.0, "acceleration": 2.0}

# Users' families, from two functions and no hints.
LOMAX = jp.Lifetime(
    "Lomax",
    log_hazard=lambda t, shape, scale: jnp.log(shape) - jnp.log(scale + t),
    cumulative_hazard=lambda t, shape, scale: shape * jnp.log1p(t / scale),
)
OWN_WEIBULL = jp.Lifetime(
    "OwnWeibull",
    log_hazard=lambda t, shape, scale: jnp.log(shape / scale) + (shape - 1) * jnp.log(t / scale),
    cumulative_hazard=lambda t, shape, scale: (t / scale) ** shape,
)
