"""Families from text: reading it, keeping its digits, and fitting it in any unit."""

import json
import math
import pickle
import re

import jax
import mpmath as mp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from printed_forms import PRINTED, exact_cumulative_hazard, exact_value

import jpalt as jp
from jpalt.backend import batched
from jpalt.model.formula import Formula
from jpalt.model.formula.parsing import DEEPEST, FUNCTIONS, LONGEST, parse
from jpalt.model.formula.printing import as_latex, as_text

seeded = settings(derandomize=True, deadline=None, database=None)
CHEN = "1 - exp(rate * (1 - exp(t ^ power)))"


def inverse_and_hazards(lifetime, target, values):
    time = lifetime.time_at(target, *values)
    return time, lifetime.cumulative_hazard(time, *values), lifetime.log_hazard(time, *values)


@pytest.mark.parametrize("name", PRINTED)
def test_a_printed_form_keeps_its_digits_where_a_tail_is_1e_minus_30(name):
    cdf, values, more = PRINTED[name]
    lifetime = jp.Lifetime.from_formula(name, cdf=cdf, **more)
    (low, high), exact = lifetime.support, exact_cumulative_hazard(cdf, lifetime.parameters)
    # Beside an end other than 0, a float cannot tell so small a tail from none.
    targets = np.array([1e-5 if low else 1e-30, 1e-5 if low else 1e-12, 1e-6, 1e-3, 0.1, 1, 5, 9 if high < 2 else 69])
    got = batched(inverse_and_hazards, lifetime)(targets, list(values))
    with mp.workdps(120):
        values, step = list(map(mp.mpf, values)), mp.mpf("1e-40")
        for target, time, cumulative, log_hazard in zip(targets, *got, strict=True):
            here, further = (exact(mp.mpf(time) * factor, *values) for factor in (1, 1 + step))
            assert cumulative == pytest.approx(float(here), rel=1e-10, abs=0)
            assert log_hazard == pytest.approx(float(mp.log((further - here) / (time * step))), abs=1e-10)
            assert target == pytest.approx(float(here), rel=1e-9, abs=0)


def test_the_three_functions_give_one_family():
    texts = {"cdf": CHEN, "survival": "exp(-rate * expm1(t ** power))", "cumulative_hazard": "rate * (e^t^power - 1)"}
    times = np.array([1e-40, 0.5, 30.0])
    for function, text in texts.items():
        lifetime = jp.Lifetime.from_formula("Own", **{function: text})
        got = batched(lifetime.cumulative_hazard)(times, 0.4, 0.7)
        np.testing.assert_allclose(got, 0.4 * np.expm1(times**0.7), rtol=1e-13)
        assert exact_value(lifetime.survival, t=0.5, rate=0.4, power=0.7) == pytest.approx(math.exp(-got[1]))


def test_a_tail_stays_finite_where_its_probability_underflows():
    with jax.enable_x64(True):
        assert jp.GeneralisedExponential.cumulative_hazard(1e4, 2.5, 1.0) == pytest.approx(1e4 - math.log(2.5))
        assert jp.InverseWeibull.log_hazard(1e-4, 1.0, 1.0) == pytest.approx(-1e4 + 8 * math.log(10))
        np.testing.assert_array_equal(jp.Lindley.cumulative_hazard(np.array([0, np.inf]), 0.8), [0, np.inf])


def test_units_that_never_fail_have_no_time_of_failure():
    cdf, _, more = PRINTED["Gompertz"]
    lifetime = jp.Lifetime.from_formula("Gompertz", cdf=cdf, **more)
    times = batched(lifetime.time_at)(np.array([0, 0.2, 0.26, np.inf, np.nan]), 0.5, -2.0)
    np.testing.assert_allclose(times, [0, math.log(5) / 2, np.inf, np.inf, np.nan])


def test_a_formula_is_plain_data():
    arguments = {
        "survival": "(2 / t) ^ exp(a + b * c)",
        "support": (2, math.inf),
        "real": ["c"],
        "parameters": [*"cab"],
    }
    lifetime = jp.Lifetime.from_formula("Own", **arguments)
    stored = json.loads(json.dumps(lifetime.formula.to_dict(), allow_nan=False))
    for again in (jp.Lifetime.from_formula("Own", **stored), pickle.loads(pickle.dumps(lifetime))):
        assert (again, hash(again), again.parameters, again.real) == (lifetime, hash(lifetime), (*"cab",), ("c",))
    assert lifetime != jp.Lifetime.from_formula("Own", **arguments | {"real": ["a"]})
    assert jp.Lifetime.from_formula("Own", cdf=CHEN).formula.to_dict() == {"cdf": CHEN}


def test_a_formula_prints_as_text_and_latex():
    lifetime = jp.Lifetime.from_formula("K", cdf="1-[1-t**alpha_1]^(big_rate/2)", support=(0, 1))
    assert str(lifetime) == "K(alpha_1, big_rate): F(t) = 1 - (1 - t ^ alpha_1) ^ (big_rate / 2), 0 < t < 1"
    assert lifetime.formula.to_latex() == (
        r"F(t) = 1 - \left(1 - t^{\alpha_{1}}\right)^{\frac{\mathrm{big}_{\mathrm{rate}}}{2}}, \quad 0 < t < 1"
    )
    assert as_latex(parse("\u03bb \u00d7 2e-3 \u2212 sqrt(k2)")) == r"{\lambda} \cdot {2 \times 10^{-3}} - \sqrt{k_{2}}"


@pytest.mark.parametrize(
    ("text", "value"),
    [("-2 ^ 2", -4), ("2 ^ 3 ^ 2", 512), ("2 ^ -1 * 4", 2), ("8 / 4 / 2", 1), ("8 - 4 - 2", 2), ("1 + 2 * -.5e1", -9)],
)
def test_operators_bind_as_in_mathematics(text, value):
    assert exact_value(text) == value


@pytest.mark.parametrize(
    ("text", "place", "complaint"),
    [
        ("1 - exp(-rate t)", 15, "Write every product with \\*"),
        ("1 - exp(-rate * t", 8, "never closed"),
        ("1 - exp(-rate * t]", 18, "expected an operator or '\\)'"),
        ("1 - expp(-rate * t)", 5, "Did you mean 'exp'"),
        ("1 - exp(-rate(t + 1))", 10, "write rate \\* "),
        ("1 - exp(-a * log t)", 14, "is a function"),
        ("gammainc(t / a)", 1, "takes two arguments"),
        ("betainc(a, t)", 1, "takes three arguments"),
        ("a * t ^", 8, "it ends where"),
        ("", 1, "it ends where"),
        ("1e999 * t", 1, "too large"),
        ("a * t\u00b2", 6, "has only numbers"),
        ("t.real * a", 2, "found '\\.'"),
        ("__import__('os')", 1, "found '_'"),
        ("open(t)", 1, "unknown function 'open'"),
        ("a * t \x1b[2J", 7, "found '\\\\x1b'"),
    ],
)
def test_an_error_points_at_its_place(text, place, complaint):
    with pytest.raises(jp.InputError, match=f"the cdf of 'Own' at character {place}: .*{complaint}") as caught:
        jp.Lifetime.from_formula("Own", cdf=text)
    *_, shown, pointer = str(caught.value).split("\n")
    assert (shown[4:], pointer[4:]) == (text.replace("\x1b", "?"), " " * (place - 1) + "^")


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        ({}, "exactly one"),
        ({"cdf": CHEN, "survival": CHEN}, "cdf and survival"),
        ({"cdf": math.exp}, "as text"),
        ({"cdf": "1 - exp(-rate * x)"}, "Call it t"),
        ({"cdf": "1 - exp(-t)"}, "0 parameters"),
        ({"cdf": "1 - exp(-acceleration * t)"}, "none called 'acceleration'"),
        ({"cdf": "1 - exp(-a * b * t / b)"}, "'b' cancels"),
        ({"cdf": "1 - exp(-a * t / 0)"}, "divides by zero"),
        ({"cdf": "1 - exp(-a * t * 9 ^ 9 ^ 9 ^ 9)"}, "overflows"),
        ({"cdf": CHEN, "real": ["powre"]}, "Did you mean 'power'"),
        ({"cdf": CHEN, "parameters": ["power"]}, "each of rate, power once"),
        ({"cdf": CHEN, "real": 3}, "list of parameters"),
        ({"cdf": CHEN, "support": (0, "rate")}, "cannot depend on a parameter"),
        ({"cdf": "a * t" + " " * LONGEST}, f"the most is {LONGEST:,}"),
        ({"cdf": "(" * 400 + "a * t" + ")" * 400}, f"more than {DEEPEST} operations"),
        ({"cdf": "-" * 900 + "a * t"}, f"more than {DEEPEST} operations"),
        ({"cdf": "a" + "*t" * 400}, f"more than {DEEPEST} operations"),
    ],
)
def test_bad_arguments_are_refused(arguments, complaint):
    with pytest.raises(jp.InputError, match=complaint):
        jp.Lifetime.from_formula("Own", **arguments)


def test_the_newer_functions_print_and_their_names_may_still_be_parameters():
    assert as_latex(parse("betainc(a, b, asin(t))")) == r"I_{\arcsin\left(t\right)}\left(a, b\right)"
    assert Formula.read("Own", {"cdf": "1 - sech(sech * t)"}).parameters == ("sech",)


def test_a_deeply_nested_formula_is_checked():
    cdf = "1-exp(-a*t)"
    for _ in range(7):
        cdf = f"1-(1-({cdf})^b)^c"
    lifetime = jp.Lifetime.from_formula("Nested", cdf=cdf)
    assert (lifetime.traits.multiplier, lifetime.traits.units["a"]) == (None, "rate")


def test_a_formula_whose_rewriting_would_not_end_is_refused(monkeypatch):
    monkeypatch.setattr("jpalt.model.formula.definition._EXPRESSIONS_AT_LEAST", 0)
    monkeypatch.setattr("jpalt.model.formula.definition._EXPRESSIONS_PER_CHARACTER", 10)
    for _ in range(2):  # the first attempt must leave nothing behind that lets the second pass
        with pytest.raises(jp.InputError, match="too intricate"):
            jp.Lifetime.from_formula("Costly", cdf=PRINTED["Bilal"][0])


def test_a_small_rise_keeps_its_digits_where_the_function_bends_sharply():
    # Over a step of 0.0009 from 0.0001, a two-point rule is wrong in the second digit.
    formula = Formula("cumulative_hazard", "gammainc(a, 0.0001 + t) - gammainc(a, 0.0001)", ("a",))
    times = np.array([1e-20, 1e-9, 1e-7, 1e-5, 9e-4, 0.1])
    with mp.workdps(60):
        exact = [float(mp.gammainc(0.5, 1e-4, mp.mpf(1e-4) + time, regularized=True)) for time in times]
    np.testing.assert_allclose(batched(formula.cumulative_hazard)(times, 0.5), exact, rtol=1e-11)


PIECES = [*FUNCTIONS, *"+-*/^()[],.t ab_'\n\u03b8", "**", "1", "2.5", "1e3", "lambda"]


@settings(seeded, max_examples=300)
@given(st.text(max_size=30) | st.lists(st.sampled_from(PIECES), max_size=12).map("".join))
def test_any_text_is_read_or_refused_in_printable_words(text):
    try:
        tree = parse(text)
    except jp.InputError as error:
        assert all(line.isprintable() for line in str(error).split("\n"))
    else:
        assert parse(as_text(tree)) == tree


def _larger(parts):
    calls = st.sampled_from(
        [name for name in FUNCTIONS if FUNCTIONS[name] == 1 and name != "gamma"] + ["exp", "log", "-", "1 - "] * 4
    )
    return st.builds("({} {} {})".format, parts, st.sampled_from("+-*/^"), parts) | st.builds(
        "{}({})".format, calls, parts
    )


formulas = st.recursive(st.sampled_from(["t", "t", "a", "b", "1", "2", "0.5"]), _larger, max_leaves=9)


@settings(seeded, max_examples=200)
@given(formulas)
def test_printing_keeps_the_meaning(text):
    tree = parse(text)
    assert parse(as_text(tree)) == tree
    latex = as_latex(tree)
    assert (latex.count("{"), latex.count(r"\left")) == (latex.count("}"), latex.count(r"\right"))
    assert not re.search(r"[*/]", latex)


@settings(seeded, max_examples=150)
@given(formulas, st.sampled_from([(0.0, math.inf), (0.0, 1.0), (0.5, math.inf)]))
def test_rewriting_never_changes_the_function(text, support):
    text = f"({text}) * t ^ 0.3 + a * exp(b)"
    formula, point = Formula("cumulative_hazard", text, ("a", "b"), ("b",), support), {"a": 1.37, "b": -0.61}
    with mp.workdps(50):
        exact, further = (exact_value(text, t=time, **point) for time in (0.73, mp.mpf(0.73) + mp.mpf("1e-20")))
        if exact is None or further is None:
            return
        slope = float((further - exact) * 10**20)
    with jax.enable_x64(True):
        assert formula.cumulative_hazard(0.73, *point.values()) == pytest.approx(float(exact), rel=1e-8, abs=1e-9)
        if slope > 1e-6:
            assert formula.log_hazard(0.73, *point.values()) == pytest.approx(math.log(slope), abs=1e-7)


IN_HOURS = {
    "Chen": (jp.Chen, {"rate": 1.5e-3, "power": 0.28}),
    "Lindley": (jp.Lindley, {"rate": 2.5e-3}),
    "Weibull with a rate": (None, {"rate": 1e-7, "shape": 2.4}),
    "modified Weibull": (None, {"a": 0.01, "b": 0.4, "c": 2.5e-3}),
}


@pytest.mark.parametrize("name", IN_HOURS)
def test_times_in_hours_are_no_ridge(name):
    lifetime, truth = IN_HOURS[name]
    model = jp.Model(lifetime or jp.Lifetime.from_formula(name, cdf=PRINTED[name][0]))
    truth = truth | {"acceleration": 2.0}
    data = jp.simulate(model, truth, jp.Plan.step_stress(jp.Scheme([1, 0] * 60), 600), replicates=100, seed=2)
    fit = jp.fit(model, data)
    assert fit.converged.all()
    with jax.enable_x64(True):
        at_truth = jax.jit(jp.core.log_likelihood, static_argnums=0)(model, truth, data)
    gain = fit.log_likelihood - np.asarray(at_truth)
    # Twice the gain is chi-squared, with a degree of freedom for each parameter.
    assert gain.min() > 0
    assert 2 * gain.mean() == pytest.approx(len(truth), abs=0.9)
