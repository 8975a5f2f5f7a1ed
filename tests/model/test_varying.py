"""Parameters that vary with stress, against the cumulative exposure model written out for a Weibull."""

import math

import jax
import numpy as np
import pytest
from scipy import stats

import jpalt as jp

POWER = jp.InversePower(1)
PARAMS = {"shape": 0.8, "scale": 2.0, "exponent": 0.7, "shape.exponent": 1.1}
LEVELS, CHANGES = [5.0, 1.0, 3.0, 2.0, 4.0], [0.0, 0.5, 1.2, math.inf]
TIMES = np.array([0.1, 0.5, 0.9, 1.5, 3.0])


def by_hand(time, effect):
    """The cumulative hazard and the hazard."""
    reached = 0.0
    for level, start, end in zip(LEVELS[1:], CHANGES, CHANGES[1:], strict=False):
        shape, factor, stop = 0.8 * level**1.1, level**0.7, min(time, end)
        if effect == "time":
            age = 2 * reached ** (1 / shape) + factor * (stop - start)
            reached = (age / 2) ** shape
        else:
            age = stop
            reached += factor * ((stop / 2) ** shape - (start / 2) ** shape)
        if time <= end:
            return reached, factor * shape / 2 * (age / 2) ** (shape - 1)


@pytest.mark.parametrize("effect", ["time", "hazard"])
def test_a_shape_for_each_step(effect):
    model = jp.Model(jp.Weibull, effect, POWER, varying={"shape": POWER})
    cumulative, hazard = np.transpose([by_hand(time, effect) for time in TIMES])

    @jax.jit
    def found(params, stress):
        functions = (model.cumulative_hazard, TIMES), (model.log_hazard, TIMES), (model.time_at, cumulative)
        return [function(params, at, stress=stress) for function, at in functions]

    with jax.enable_x64(True):
        stress = jp.Stress(LEVELS, CHANGES)
        assert np.array(found(PARAMS, stress)) == pytest.approx(np.array([cumulative, np.log(hazard), TIMES]), 1e-12)
        slopes = jax.jit(jax.grad(lambda params: sum(each.sum() for each in found(params, stress))))(PARAMS)
        assert np.isfinite(list(slopes.values())).all()


def test_a_real_parameter_moves_by_the_log_factor_without_any_acceleration():
    levels = np.repeat([1.0, 2.0, 4.0], 10)
    logs = np.random.default_rng(1).normal(3 - 2 * np.log(levels), 0.5)
    fit = jp.fit(jp.Model(jp.LogNormal, None, varying={"mu": POWER}), jp.Data(np.exp(logs), stress=levels))
    line = stats.linregress(np.log(levels), logs)
    assert [fit.params["mu"], fit.params["mu.exponent"]] == pytest.approx([line.intercept, line.slope], rel=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"law": POWER, "varying": {"shap": POWER}}, "Did you mean 'shape'"),
        ({"varying": {"shape": POWER}}, "acceleration has no law"),
        ({"law": POWER, "varying": {"shape": jp.InversePower(2)}}, "disagree on the use conditions"),
        ({"law": {"V": POWER}, "varying": {"shape": POWER}}, "name the stresses in all of them or in none"),
        ({"law": POWER, "varying": {"shape": "InversePower"}}, "must be a Law"),
    ],
)
def test_a_faulty_choice_is_refused(options, message):
    with pytest.raises(jp.InputError, match=message):
        jp.Model(jp.Weibull, **options)
