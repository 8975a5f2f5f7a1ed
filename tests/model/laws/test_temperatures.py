"""Celsius where kelvin is due."""

import numpy as np
import pandas as pd
import pytest

import jpalt as jp

MODEL = jp.Model(jp.Exponential, law=jp.Arrhenius(313.15))
PARAMS = {"rate": 1.0, "activation_energy": 0.2}
HOURS = [9.0, 7.0, 2.0, 1.0]


def plan_at(*levels):
    return jp.Plan.of(*((jp.Scheme.complete(4), jp.Stress(level)) for level in levels))


def test_a_temperature_may_have_its_unit():
    assert jp.Arrhenius("40C") == jp.Arrhenius("104 \xb0F") == jp.Arrhenius(313.15)
    assert jp.Stress(["85C", 400], changes=[3]) == jp.Stress([358.15, 400], changes=[3])
    assert jp.Quantile(0.1, stress="60C").name == "quantile(0.1, stress=333.15)"
    for column in (list, np.array, pd.Series):
        assert jp.Data([1, 2], stress=column(["-40 C", "300K"])).stress.distinct_levels().tolist() == [233.15, 300]
    with pytest.raises(jp.InputError, match="85 V"):
        jp.Quantile(0.1, stress="85 V").check(MODEL)


@pytest.mark.parametrize(
    "enter",
    [
        lambda: jp.Arrhenius(55),
        lambda: jp.fit(MODEL, jp.Data(HOURS, stress=[85, 85, 125, 125])),
        lambda: jp.fit(MODEL, jp.Data(HOURS, stress=[200, 200, 250, 250])),
        lambda: jp.simulate(MODEL, PARAMS, plan_at(150, 175)),
        lambda: jp.Quantile(0.1, stress=60).check(MODEL),
    ],
)
def test_an_implausible_temperature_is_questioned(enter):
    with pytest.warns(jp.JpaltWarning, match="takes for kelvin.*cryogenic=True"):
        enter()


@pytest.mark.parametrize("make", [lambda: jp.Arrhenius(77, cryogenic=True), lambda: jp.Arrhenius("77K")])
def test_a_cold_test_can_be_meant(make):
    model = jp.Model(jp.Exponential, law=make())
    assert model.law.use == 77
    jp.Quantile(0.1, stress=90).check(model)
