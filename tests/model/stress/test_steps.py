"""Histories of few steps, which are unrolled, and of many, which are a loop, against sums written out in NumPy."""

import math

import jax
import numpy as np
import pytest

import jpalt as jp
from jpalt.model.stress.folding import MOST_UNROLLED_STEPS

PARAMS = {"shape": np.array([[0.8], [2.5]]), "scale": 3.0, "exponent": 1.3}


@pytest.mark.parametrize("steps", [3, MOST_UNROLLED_STEPS + 4])
@pytest.mark.parametrize("effect", ["time", "hazard"])
def test_the_hazards_and_the_inverse_under_steps(steps, effect):
    random = np.random.default_rng(steps)
    levels, changes = random.uniform(1, 4, steps), np.sort(random.uniform(0, 2, steps - 1))
    changes[0], changes[-1] = 0.0, math.inf
    times = np.append(random.uniform(0.01, 2.5, 20), changes[1:2] if steps > 3 else 1.0)
    shape, factors = PARAMS["shape"], levels**1.3

    reached = np.minimum(times[:, None], [0, *changes, math.inf])
    age = np.diff(reached) @ factors if effect == "time" else times
    cumulative = (age / 3) ** shape if effect == "time" else np.diff((reached / 3) ** shape[..., None]) @ factors
    hazard = factors[np.searchsorted(changes, times)] * shape / 3 * (age / 3) ** (shape - 1)

    model = jp.Model(jp.Weibull, effect, jp.InversePower(1))

    @jax.jit
    def found(stress):
        functions = (model.cumulative_hazard, times), (model.log_hazard, times), (model.time_at, cumulative)
        return [function(PARAMS, at, stress=stress) for function, at in functions]

    with jax.enable_x64(True):
        answers = found(jp.Stress(levels, changes))
    for answer, exact in zip(answers, [cumulative, np.log(hazard), times], strict=True):
        assert np.allclose(answer, exact, rtol=1e-12, atol=1e-13)


def test_too_many_steps_causes_or_parameters_are_refused_at_once():
    with pytest.raises(jp.InputError, match="5,000 steps, but it can have 2,000"):
        jp.Stress(np.arange(5000), changes=np.arange(1, 5000))
    with pytest.raises(jp.InputError, match=r"40 causes, but a model can have 32.*free text"):
        jp.CompetingRisks({f"note {i}": jp.Model(jp.Exponential, None) for i in range(40)})
    with pytest.raises(jp.InputError, match="201 parameters, but it can have 100"):
        jp.Model(jp.Weibull, law=jp.FreeFactors(range(200)))
    with pytest.raises(jp.InputError, match="120 parameters, but it can have 100"):
        jp.CompetingRisks(dict.fromkeys(range(30), jp.Model(jp.ExponentiatedWeibull)))
