"""Several named stresses, categories, and laws from terms."""

import itertools
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize

import jpalt as jp
from jpalt.model.stress import as_stress

BOLTZMANN = 8.617333262e-5
LAWS = {"T": jp.Eyring("40C"), "V": jp.InversePower(5), "maker": jp.FreeFactors(["A", "B"])}
MODEL = jp.Model(jp.Exponential, law=LAWS)
CELLS = list(itertools.product([350.0, 380.0], [8.0, 12.0], ["A", "B"]))
T, V, MAKER = (np.repeat(column, 6) for column in zip(*CELLS, strict=True))
TIMES = np.random.default_rng(0).exponential(size=len(T)) * (380 / T) ** 9 * (12 / V) * np.where(MAKER == "A", 2, 1)
DATA = jp.Data(TIMES, stress={"T": T, "V": V, "maker": MAKER})


def test_a_fit_is_the_poisson_regression_of_its_features():
    features = np.stack([np.ones(len(T)), (1 / 313.15 - 1 / T) / BOLTZMANN, np.log(V / 5), MAKER == "B"], -1)
    exposure = TIMES * T / 313.15
    exact = optimize.root(lambda b: features.T @ (1 - exposure * np.exp(features @ b)), [-4, 0.3, 1, 0], tol=1e-13).x
    fit = jp.fit(MODEL, DATA)
    assert list(fit.params) == ["rate", "T.activation_energy", "V.exponent", "maker.acceleration_1"]
    assert list(fit.params.values()) == pytest.approx([np.exp(exact[0]), *exact[1:3], np.exp(exact[3])], rel=1e-6)
    # A stress that a target leaves out is at use.
    median = fit.interval(jp.Quantile(0.5, stress={"V": 10, "maker": "B"})).estimate
    assert median == pytest.approx(np.log(2) / np.exp(exact @ [1, 0, np.log(2), 1]), rel=1e-6)


def test_stresses_that_moved_together_are_unidentified():
    together = jp.Data(TIMES, stress={"T": T, "V": np.where(T > 360, 12.0, 8.0), "maker": MAKER})
    with pytest.warns(jp.JpaltWarning):
        fit = jp.fit(MODEL, together)
    assert fit.status == "unidentified"
    assert np.isnan(fit.params["V.exponent"])


def test_data_show_their_names_and_labels_and_survive_a_pickle():
    data, model = pickle.loads(pickle.dumps((DATA, MODEL)))
    assert (model, hash(model)) == (MODEL, hash(MODEL))
    assert data.counts_by_level() == dict.fromkeys(CELLS, (6, 0))
    assert data.to_frame()["maker"].tolist() == MAKER.tolist()
    assert "At T = 350, V = 8, maker = B: 6 failed" in str(data)


times = st.lists(st.integers(1, 8), max_size=3, unique=True).map(sorted)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(times, times.filter(len))
def test_a_joint_history_keeps_each_stress_at_every_time(changes, points):
    steps = jp.Stress(np.arange(1.0, len(changes) + 2) ** 2, changes)
    lines = jp.Stress.linear([0, *points], np.cos([0, *points]))
    at = np.arange(0.25, 10, 0.25)
    found = as_stress({"steps": steps, "lines": lines, "fixed": "A"}).level_at(at)
    assert found["steps"].tolist() == ((1 + np.searchsorted(changes, at)) ** 2).tolist()
    assert found["lines"] == pytest.approx(np.interp(at, [0, *points], np.cos([0, *points])))
    assert set(found["fixed"]) == {"A"}


@pytest.mark.parametrize(
    ("stress", "message"),
    [
        ({"T": T, "V": V}, "law for the stress 'maker', but the data have only T, V"),
        ({"T": T, "V": V, "maker": MAKER, "RH": V}, "no law for the stress 'RH'"),
        ({"T": T, "V": V - 8, "maker": MAKER}, "A level of V is 0, but the inverse power"),
        ({"T": T, "V": V, "maker": "C"}, r"A level of maker is 'C', but FreeFactors\(\['A', 'B'\]\)"),
        ({"T": T, "V": "high", "maker": MAKER}, "A level of V is 'high', but InversePower.* needs numbers"),
        ({"T": T, "V": V[:5], "maker": MAKER}, "do not broadcast"),
        (T, "stresses have names, but the data have one without"),
    ],
)
def test_stresses_that_do_not_suit_the_model_are_refused(stress, message):
    with pytest.raises(jp.InputError, match=message):
        jp.fit(MODEL, jp.Data(TIMES, stress=stress))


@pytest.mark.parametrize(
    ("use", "terms", "message"),
    [
        (2, {"a": "log(x)", "b": "log(3 * x ^ 2)"}, r"b = log\(3 \* x \^ 2\) is constant, or repeats"),
        (2, {"a": "x", "b": "pi"}, "b = pi is constant"),
        (2, {"a": "log(y)"}, "Unknown stress in a term 'y'"),
        (0, {"a": "log(x)"}, r"use level is x = 0, where the term a = log\(x\) has no value"),
        ({"T": 1, "V": 2}, {"a": "T"}, "No term names the stress V"),
        (2, {"a": "__import__('os')"}, "Cannot read the term a"),
        (2, {}, "at least one term"),
    ],
)
def test_faulty_terms_are_refused(use, terms, message):
    with pytest.raises(jp.InputError, match=message):
        jp.Law.from_terms(use, **terms)
