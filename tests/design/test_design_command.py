import json
import math

import pytest

EXPONENTIAL = ("design", "--lifetime", "exponential", "--units", 20)
RATES = (*EXPONENTIAL, "--param", "rate=0.5,acceleration=3")


@pytest.fixture
def answer(jpalt_command):
    def run(*arguments):
        outcome = jpalt_command(*arguments, "--json")
        assert (outcome.code, outcome.err) == (0, "")
        return json.loads(outcome.out)

    return run


def test_best_change_time(jpalt_command, answer):
    found = answer(*RATES, "--target", "quantile(0.5)")
    assert found["status"] == "optimal" and found["change_time"] == pytest.approx(2 * math.log(2), rel=1e-5)
    assert found["stderr"]["quantile(0.5)"] == pytest.approx(2 * math.log(2) / math.sqrt(10), rel=1e-5)
    assert "raise the stress at 1.386" in jpalt_command(*RATES).out


def test_judges_and_sizes_a_given_plan(jpalt_command, answer):
    given = (*RATES, "--change-time", 2 * math.log(10))
    assert "Efficiency against the best change time: 60.0%" in jpalt_command(*given).out
    found = answer(*given, "--criterion", "acceleration", "--factor", 2)
    assert found["units_needed"] == math.ceil((1.959964 / math.log(2)) ** 2 / 0.09)


def test_constant_stress_fixed_values_and_ranges(answer):
    assert answer(*RATES, "--constant-stress")["units_use"] == 10
    for known in (("--param", "acceleration=3", "--fixed", "acceleration"), ("--fixed", "acceleration=3")):
        assert answer(*EXPONENTIAL, "--param", "rate=0.5", *known, "--time-limit", 1)["status"] == "lower_end"
    found = answer(*EXPONENTIAL, "--between", "rate=0.499:0.501,acceleration=2:5")
    assert found["change_time"] == pytest.approx(2 * math.log(2), rel=1e-3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("--change-time", 9, "--time-limit", 5), "cannot identify acceleration"),
        (("--max-empty-chance", 1e-9), "No plan meets the cap"),
        (("--constant-stress", "--time-limit", 1e-9), "No plan with this scheme"),
    ],
)
def test_no_plan_exits_with_3(jpalt_command, arguments, message):
    outcome = jpalt_command(*RATES, *arguments)
    assert outcome.code == 3 and message in outcome.out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (EXPONENTIAL, "No value for rate"),
        ((*RATES, "--constant-stress", "--change-time", 1), "do not go together"),
        ((*RATES, "--factor", 2), "needs one quantity"),
        ((*RATES, "--average", "log"), "needs a range"),
        ((*RATES, "--between", "rate=1:2"), "given twice"),
        ((*RATES, "--criterion", "best"), "criterion must be"),
        ((*EXPONENTIAL, "--between", "rate=1"), "not NAME=LOW:HIGH"),
        ((*EXPONENTIAL, "--between", "rate=2:1"), "lower end first"),
        ((*EXPONENTIAL, "--between", "rate=0:1"), "greater than zero"),
    ],
)
def test_bad_input_exits_with_2(jpalt_command, arguments, message):
    outcome = jpalt_command(*arguments)
    assert outcome.code == 2 and message in outcome.err
