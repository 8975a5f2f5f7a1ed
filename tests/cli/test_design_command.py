import json
import math

import pytest

EXPONENTIAL = ("design", "--lifetime", "exponential", "--units", 20)
RATES = (*EXPONENTIAL, "--param", "rate=0.5,acceleration=3")
LAW = (*EXPONENTIAL[:-1], 40, "--law", "log-linear", "--use", 0, "--param", "rate=0.01,slope=6")

HEAT = ("design", "--law", "arrhenius", "--use", "50C", "--time-limit", 183)
GUESSED = (*HEAT, "--param", "shape=1.667", "--failing", "use=0.1%,120C=0.9")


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


def test_an_efficiency_names_its_criterion_and_the_best_plan(jpalt_command, answer):
    given = (*RATES, "--change-time", 3, "--criterion", "acceleration")
    out = jpalt_command(*given).out
    assert "by the variance of acceleration." in out and "best plan: Run 20 units and raise the stress at 1.386" in out
    found = answer(*given)
    assert found["criterion"] == "variance of acceleration"
    assert found["efficiency_against"]["change_time"] == pytest.approx(2 * math.log(2), rel=1e-5)


def test_a_factor_needs_no_units(answer):
    asked = ("design", "--lifetime", "exponential", *RATES[-2:], "--criterion", "acceleration", "--factor", 2)
    found = answer(*asked)
    assert found["units"] == found["units_needed"] == math.ceil(4 * (1.959964 / math.log(2)) ** 2)
    # At best the chance of an empty phase is 2 / 2 ^ units.
    assert answer(*asked, "--max-empty-chance", 1e-12)["units"] == 41


def test_steps_levels_and_removals(jpalt_command, answer):
    steps = answer(*LAW, "--levels", "0.4,0.7,1", "--criterion", "rate")
    assert steps["status"] == "skips_level"
    assert steps["change_time_2"] == pytest.approx(math.log(3.5) / (0.01 * math.exp(2.4)), rel=1e-4)
    arms = answer(*LAW, "--levels", "0.4,1", "--criterion", "rate", "--constant-stress")
    assert (arms["units_1"], arms["units_2"]) == (29, 11)
    two = answer(*LAW, "--highest", 1, "--time-limit", 1, "--criterion", "rate")
    three = answer(*LAW, "--highest", 1, "--time-limit", 1, "--criterion", "rate", "--compromise")
    assert three["units_2"] == 8 and three["efficiency_against"]["level_1"] == two["level_1"]
    assert three["efficiency"] == pytest.approx(two["criterion_value"] / three["criterion_value"])
    plain = ("design", "--effect", "none", "--param", "shape=1,scale=1", "--units", 20, "--failures", 5)
    assert "Removals: 0, 15, 0, 0, 0. All 3,876 schemes" in jpalt_command(*plain, "--best-removals").out
    assert answer(*plain, "--best-removals", "--max-duration", 0.5)["expected_duration"] <= 0.5


def test_chances_of_failing_stand_in_for_parameters_and_the_answer_is_in_celsius(jpalt_command, answer):
    given = (*GUESSED, "--levels", "90C,120C", "--split", "6,4", "--criterion", "B10")
    found = answer(*given)
    at_use, at_highest = -math.log(0.999), -math.log(0.1)
    energy = 8.617333262e-5 * math.log(at_highest / at_use) / 1.667 / (1 / 323.15 - 1 / 393.15)
    assert found["values"]["scale"] == pytest.approx(183 / at_use ** (1 / 1.667), rel=1e-7)
    assert found["values"]["activation_energy"] == pytest.approx(energy, rel=1e-7)
    assert found["expected_failures_2"] == pytest.approx(0.9 * 4) and (found["level_1"], found["level_1_C"]) == (
        363.15,
        90,
    )
    best = found["efficiency_against"]
    assert found["efficiency"] == pytest.approx(best["criterion_value"] / found["stderr"]["quantile(0.1)"] ** 2)
    out = jpalt_command(*given).out
    assert (
        "Run 6 units at 90 C and 4 units at 120 C" in out and f"best plan: Run {best['units_1']} units at 90 C" in out
    )


def test_percentiles_stand_in_for_a_shape_and_a_ratio_splits_the_units(answer):
    asked = ("design", "--expect", "B10=100,median=300", "--failing", "accelerated=50%", "--by", 60)
    found = answer(*asked, "--units", 10, "--split", "2:1")
    assert found["values"]["shape"] == pytest.approx(math.log(math.log(0.5) / math.log(0.9)) / math.log(3))
    assert found["values"]["acceleration"] == pytest.approx(5) and found["units_use"] == 7
    assert answer(*RATES[:3], *RATES[-2:], "--split", "6,4", "--failures", 5, "--best-removals")["removals"] == [
        [0, 0, 3],
        [0, 2],
    ]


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
        (LAW, "Give --levels, or --highest"),
        ((*RATES, "--highest", 2), "needs a law"),
        ((*RATES, "--best-removals"), "Give --units and --failures"),
        ((*RATES, "--best-removals", "--failures", 5, "--min-time", 1), "do not go together"),
        ((*RATES, "--max-duration", 1), "Add --best-removals"),
        ((*RATES, "--units", 10**12), "at most"),
        ((*RATES, "--units", 10**12, "--failures", 10), "at most 10,000,000,000"),
        ((*RATES, "--units", 2 * 10**6, "--failures", 10**6), "at most 100,000"),
        ((*RATES, "--factor", 2), "needs one quantity"),
        ((*RATES, "--average", "log"), "needs a range"),
        ((*RATES, "--between", "rate=1:2"), "given twice"),
        ((*RATES, "--criterion", "best"), "criterion must be"),
        ((*EXPONENTIAL, "--between", "rate=1"), "not NAME=LOW:HIGH"),
        ((*EXPONENTIAL, "--between", "rate=2:1"), "lower end first"),
        ((*EXPONENTIAL, "--between", "rate=0:1"), "greater than zero"),
        ((*RATES, "--split", "1,2,3"), "there are 2"),
        ((*RATES, "--split", "0.5,0.5"), "a whole number for each arm"),
        ((*RATES, "--split", "1:100"), "an arm with none"),
        ((*RATES, "--expect", "B10=5"), "Leave one of them out"),
        ((*EXPONENTIAL, "--expect", "B10=-5,median=1"), "between 0 and inf"),
        ((*EXPONENTIAL, "--expect", "B10=5,median=9"), "does not settle rate and acceleration"),
        ((*EXPONENTIAL, "--failing", "use=0.1"), "Give --time-limit, or --by"),
        ((*EXPONENTIAL, "--failing", "use=10", "--by", 1), "Write 0.9 or 90%"),
        ((*GUESSED, "--units", 9, "--highest", "120C", "--criterion", "B10(stress=60)"), "in C or in kelvin"),
    ],
)
def test_bad_input_exits_with_2(jpalt_command, arguments, message):
    outcome = jpalt_command(*arguments)
    assert outcome.code == 2 and message in outcome.err
