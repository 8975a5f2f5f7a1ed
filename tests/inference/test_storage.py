"""A saved fit comes back whole, and a file that is not one is named as such."""

import dataclasses
import json
import math
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from shared_examples import GIED, HARD_PARAMS, HARD_PLAN, LOMAX, SOLAR, SOLAR_PARAMS, WEIBULL

import jpalt as jp
from jpalt.inference.estimates import Estimates
from jpalt.likelihood.fitting import Found

FORMAT_1 = Path(__file__).with_name("saved_fit_format1.json")


def made_up(model, data, fixed=None, method="mle"):
    """A fit with arbitrary figures, which spares compiling a solver for each model."""
    random, size, count = np.random.default_rng(1), len(model.parameters), math.prod(data.batch_shape)
    params, covariance = list(random.random((size, count))), list(random.random((size * (size + 1) // 2, count)))
    found = Found(np.zeros(count, np.int8), -random.random(count), random.random(count) < 0.5, params, covariance)
    known = {name: np.broadcast_to(value, data.batch_shape) for name, value in (fixed or {}).items()}
    return jp.Fit(Estimates(model, data, known, "newton", found, method))


def assert_same(again, fit):
    assert (again.model, again.method, again.data.plan) == (fit.model, fit.method, fit.data.plan)
    assert jax.tree.structure(again.data) == jax.tree.structure(fit.data)
    np.testing.assert_equal(again.data.columns(), fit.data.columns())
    for name in ("params", "fixed", "covariance", "log_likelihood", "status", "higher_at_boundary"):
        np.testing.assert_equal(getattr(again, name), getattr(fit, name))


def test_a_loaded_fit_answers_as_the_original_does(tmp_path):
    fit = jp.fit(WEIBULL, SOLAR)
    again = jp.load_fit(fit.save(tmp_path / "fit.json"))
    assert_same(again, fit)
    assert str(again) == str(fit)
    assert again.interval("scale", method="profile").upper == fit.interval("scale", method="profile").upper


def test_a_batch_keeps_its_plan_and_the_samples_without_an_estimate(tmp_path):
    fit = jp.fit(GIED, jp.simulate(GIED, HARD_PARAMS, HARD_PLAN, replicates=60, seed=3))
    path = fit.save(tmp_path / "fit.json")
    assert 0 < fit.converged.sum() < 60
    assert_same(jp.load_fit(path), fit)
    json.loads(path.read_text(), parse_constant=lambda name: pytest.fail(f"{name} is not JSON"))


def general_fits():
    steps, adaptive = jp.Stress([2, 3, 4], changes=[1, 2]), jp.Scheme([2, 0, 1], removals_until=0.5, time_limit=9)
    inspected = jp.Scheme.timed(9, [1, 2, 3], shares=[0.25, 0.25, 1], inspected=True)
    plan = jp.Plan.of((adaptive, steps), (inspected, jp.Stress(4)))
    power = jp.Model(jp.Gamma, law=jp.InversePower(2))
    yield made_up(power, plan.observe([0.4, 0.8, 1.9], [2, 1, 1]), {"shape": 2.0})
    free = jp.Model(jp.Weibull, "hazard", jp.FreeFactors([2, 3, 4]))
    risks = jp.CompetingRisks({"wear": power, "shock <b>": free}, shared=["shape"])
    yield made_up(risks, jp.Data([1, 2, 3], stress=[2, 3, 4], cause=["shock <b>", None, "wear"]))
    pareto = jp.Lifetime.from_formula("Weibull", survival="(1 / t) ^ a", support=(1, math.inf))
    yield made_up(jp.Model(pareto, None), jp.Data([2, 3, 5]), method="spacings")
    batch = jp.Plan.step_stress(jp.Scheme([1, 0]), [[0.5, 1.5, math.inf]] * 2).observe(np.ones((2, 3, 1)) * [1, 2])
    yield made_up(WEIBULL, batch, {"shape": np.array([1.0, 2.0, 3.0])})
    binomial = jp.Plan.unstressed(jp.Scheme.binomial(6, 3, 0.2)).observe([1, 2, 3], removals=[1, 0, 2])
    yield made_up(jp.Model(jp.Exponential, None), binomial)


def test_laws_causes_formulas_schemes_and_known_values_come_back(tmp_path):
    for fit in general_fits():
        assert_same(jp.load_fit(fit.save(tmp_path / "fit.json")), fit)
    assert [each.name for each in tmp_path.iterdir()] == ["fit.json"]


def test_ramps_named_stresses_terms_and_varying_parameters_come_back_as_format_2(tmp_path):
    ramps = jp.Plan.of((jp.Scheme([1, 0]), jp.Stress.ramp(2.0, start=1.0))).observe([1, 2])
    named = jp.Data([1, 2, 3], stress={"V": [1, 2, 2], "maker": ["A", "A", "B"]})
    levels = jp.Data([1, 2, 3], stress=[1, 2, 3])
    power = jp.InversePower(1)
    fits = [
        made_up(jp.Model(jp.Weibull, law=power), ramps),
        made_up(jp.Model(jp.Weibull, law={"V": power, "maker": jp.FreeFactors(["A", "B"])}), named),
        made_up(jp.Model(jp.Weibull, law=jp.Law.from_terms(1, linear="log(x)", square="log(x) ^ 2")), levels),
        made_up(jp.Model(jp.Weibull, None, varying={"shape": power}), levels),
    ]
    for fit in fits:
        path = fit.save(tmp_path / "fit.json")
        again = jp.load_fit(path)
        assert (again.model, again.data.stress, again.data.plan) == (fit.model, fit.data.stress, fit.data.plan)
        assert again.data.stress.categories == fit.data.stress.categories and again.params == fit.params
        assert json.loads(path.read_text())["format"] == 2
    assert json.loads(made_up(WEIBULL, SOLAR).save(path).read_text())["format"] == 1


def test_python_functions_are_given_again_and_must_be_the_same(tmp_path):
    fit = made_up(jp.Model(LOMAX), SOLAR)
    path = fit.save(tmp_path / "fit.json")
    assert_same(jp.load_fit(path, LOMAX), fit)
    with pytest.raises(jp.InputError, match="'Lomax' was made from Python functions"):
        jp.load_fit(path)
    other = dataclasses.replace(LOMAX, cumulative_hazard=lambda t, shape, scale: shape * jnp.log1p(t * scale))
    with pytest.raises(jp.InputError, match="cumulative hazard differs"):
        jp.load_fit(path, [other])


def test_the_first_format_still_loads():
    fit = jp.load_fit(FORMAT_1)
    assert fit.params == pytest.approx(SOLAR_PARAMS, rel=1e-8)
    assert (fit.model, fit.data.counts) == (WEIBULL, SOLAR.counts)


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        (lambda text: text.replace('"format": 1', '"format": 3'), "format 3.*Upgrade"),
        (lambda text: text[:-40], "cut short"),
        (lambda text: text.replace("11.426", "11.427"), "has changed"),
        (lambda text: json.dumps(jp.load_fit(FORMAT_1).to_dict()), "summary of a fit"),
        (lambda text: "[1, 2]", "not a saved fit"),
        (lambda text: "[" * 100_000, "not a saved fit"),
    ],
)
def test_another_file_is_refused_for_its_reason(tmp_path, change, complaint):
    (tmp_path / "fit.json").write_text(change(FORMAT_1.read_text()))
    with pytest.raises(jp.InputError, match=complaint):
        jp.load_fit(tmp_path / "fit.json")


@settings(derandomize=True, deadline=None, database=None, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(place=st.integers(0, 10**6), bit=st.integers(0, 7))
def test_a_flipped_bit_is_noticed_or_changes_nothing(tmp_path, place, bit):
    content = bytearray(FORMAT_1.read_bytes())
    content[place % len(content)] ^= 1 << bit
    (tmp_path / "fit.json").write_bytes(content)
    try:
        again = jp.load_fit(tmp_path / "fit.json")
    except jp.InputError:
        return
    assert_same(again, jp.load_fit(FORMAT_1))


def test_a_failed_save_leaves_the_earlier_file(tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    path = tmp_path / "fit.json"
    path.write_text("earlier")
    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(OSError, match="No space"):
        jp.load_fit(FORMAT_1).save(path)
    assert [each.read_text() for each in tmp_path.iterdir()] == ["earlier"]
