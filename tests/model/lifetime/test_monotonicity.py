"""A user's family that is a distribution for only some values of its parameters."""

import jax.numpy as jnp
import numpy as np
import pytest
from printed_forms import PRINTED
from scipy import optimize

import jpalt as jp
from jpalt.backend import batched
from jpalt.model.formula import Formula

MUTH = "1 - exp(a * t / s - (exp(a * t / s) - 1) / a)"
UNITS_OF_TIME = np.array([1e-9, 0.03, 1.0, 7e3, 1e12])


@pytest.mark.parametrize(
    ("arguments", "valid", "invalid"),
    [
        # The hazard starts below zero if a > 1.
        ({"cdf": MUTH}, [0.01, 0.7, 1.0], [1.01, 2.0, 30.0]),
        # The transmuted exponential needs -1 <= a <= 1. Beyond, F passes below 0 or above 1.
        (
            {"cdf": "(1 + a) * (1 - exp(-t / s)) - a * (1 - exp(-t / s)) ^ 2", "real": ["a"]},
            [-1.0, 0.0, 0.6, 1.0],
            [-3.0, -1.01, 1.01, 4.0],
        ),
        # The hazard (1 - a x + x^2) / s, with x = t / s, dips below zero in the body if a > 2.
        ({"cumulative_hazard": "-a * (t / s) ^ 2 / 2 + (t / s) ^ 3 / 3 + t / s"}, [0.1, 1.99], [2.05, 3.0]),
        # Some units never fail if a < 1, which is allowed.
        ({"cdf": "a * (1 - exp(-(t / s) ^ 20))"}, [0.001, 0.6, 1.0], [1.01, 50.0]),
    ],
)
def test_the_known_range_of_a_parameter_is_found_in_any_unit(arguments, valid, invalid):
    lifetime = jp.Lifetime.from_formula("Own", **arguments, parameters=["a", "s"])
    shape, scale = (each.ravel() for each in np.meshgrid(valid + invalid, UNITS_OF_TIME))
    np.testing.assert_array_equal(batched(lifetime.is_distribution)(shape, scale), np.isin(shape, valid))


def test_overflow_and_rounding_in_a_careless_function_are_no_fault():
    def cumulative_hazard(t, shape, scale):
        odds = (t / scale) ** shape
        return -jnp.log(1 - odds / (1 + odds))

    lifetime = jp.Lifetime("Careless", jp.LogLogistic.log_hazard, cumulative_hazard)
    shape, scale = (each.ravel() for each in np.meshgrid([0.05, 1.0, 15.0, 300.0], UNITS_OF_TIME))
    assert batched(lifetime.is_distribution)(shape, scale).all()


@pytest.mark.parametrize(
    ("name", "proved"),
    [("Kumaraswamy Weibull", True), ("Birnbaum-Saunders", True), ("mixture", False), ("transmuted", False)],
)
def test_a_proof_from_the_form_spares_the_search(name, proved):
    cdf, _, more = PRINTED[name]
    assert Formula.read(name, {"cdf": cdf}, **more).is_always_distribution == proved


def test_a_maximum_at_which_the_family_is_no_distribution_is_no_estimate():
    model = jp.Model(jp.Lifetime.from_formula("Muth", cdf=MUTH), effect=None)
    rng = np.random.default_rng(0)
    sharp, mild = 1000 * rng.weibull(6, 60), 1000 * rng.weibull(1.3, 60)
    with pytest.warns(jp.JpaltWarning, match="no distribution"):
        alone = jp.fit(model, jp.Data(sharp))
    assert alone.status == "no_distribution"
    assert np.isnan(alone.params["a"])

    def minus_log_likelihood(point):
        a, x = point[0], point[0] * mild / point[1]
        return -np.sum(np.log((np.exp(x) - a) / point[1]) + x - np.expm1(x) / a)

    together = jp.fit(model, jp.Data(np.stack([sharp, mild])))
    assert list(together.status) == ["no_distribution", "converged"]
    exact = optimize.minimize(minus_log_likelihood, [0.3, 1000], method="Nelder-Mead", options={"xatol": 1e-8})
    assert together.params["a"][1] == pytest.approx(exact.x[0], rel=1e-5)


def test_a_study_counts_such_samples(tmp_path):
    specification = {
        "replicates": 100,
        "seed": 1,
        "lifetimes": {"Muth": {"cdf": MUTH}},
        "model": {"lifetime": "Muth", "effect": "none"},
        "params": {"a": 0.95, "s": 1.0},
        "schemes": {"complete": {"units": 30}},
    }
    study = jp.run_study(specification, tmp_path / "run", progress=False)
    row = study.to_frame().iloc[0]
    assert row["status_no_distribution"] > 10
    assert row["converged"] + row["status_no_distribution"] <= 100
