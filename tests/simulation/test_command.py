"""What `jpalt simulate` writes is what the library draws, and reads back."""

import numpy as np
import pytest
from shared_examples import EXPONENTIAL, PLAIN_EXPONENTIAL

import jpalt as jp
from jpalt.cli.scheme_options import SchemeOptions

HEATED = jp.Model(jp.Exponential, law=jp.Arrhenius(313.15))
HEAT = "--param rate=0.1,activation_energy=0.3 --law arrhenius --use 40C --levels 60C,80C"
TIMED = jp.Scheme.timed(9, [1, 2, 3], [2, 1])
CASES = {
    "adaptive": (
        "--param rate=1,acceleration=2 --change-time 0.3 --removals 3,0*4 --removals-until 0.1 --group-size 2",
        (EXPONENTIAL, [1, 2], jp.Plan.step_stress(jp.Scheme("3, 0*4", 2, removals_until=0.1), 0.3)),
        {},
    ),
    "two timed arms": (
        "--param rate=0.3,acceleration=2 --units 9 --times 1,2,3 --removals 2,1 --accelerated-units 9",
        (EXPONENTIAL, [0.3, 2], jp.Plan.constant_stress(TIMED, TIMED)),
        {},
    ),
    "inspected levels": (
        f"{HEAT} --arm-units 30,20 --times 1,2,3 --shares 0.2,0.2,1 --inspected",
        (
            HEATED,
            [0.1, 0.3],
            jp.Plan.of(
                *(
                    (jp.Scheme.timed(units, [1, 2, 3], shares=[0.2, 0.2, 1], inspected=True), jp.Stress(level))
                    for units, level in [(30, 333.15), (20, 353.15)]
                )
            ),
        ),
        {"law": "arrhenius"},
    ),
    "steps": (
        f"{HEAT} --change-time 2 --units 5",
        (HEATED, [0.1, 0.3], jp.Plan.of((jp.Scheme.complete(5), jp.Stress([333.15, 353.15], [2])))),
        {"law": "arrhenius"},
    ),
    "causes": (
        "--param a.rate=1,b.rate=2 --causes a,b --units 20 --time-limit 0.5",
        (
            jp.CompetingRisks(dict.fromkeys("ab", PLAIN_EXPONENTIAL)),
            [1, 2],
            jp.Plan.unstressed(jp.Scheme.type1(20, 0.5)),
        ),
        {"cause": "cause"},
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_the_file_reads_back_as_the_same_test(jpalt_command, tmp_path, name):
    flags, (model, values, plan), reading = CASES[name]
    result = jpalt_command("simulate", "--lifetime", "exponential", *flags.split(), "--out", tmp_path / "test.csv")
    assert (result.code, result.err) == (0, "")
    drawn = jp.simulate(model, dict(zip(model.parameters, values, strict=True)), plan)
    read, used = jp.read_data(tmp_path / "test.csv", **reading), drawn.failed + drawn.censored > 0
    assert list(read.columns()) == list(drawn.columns())
    for key, column in drawn.columns().items():
        rows = drawn.failed[used] > 0 if key in ("since", "cause") else slice(None)
        np.testing.assert_array_equal(read.columns()[key][rows], column[used][rows], key)


def test_flags_give_data_their_plan_only_if_it_could_have_made_them():
    data = jp.Data([0.4, 0.8, 1.9], 1, [4, 0, 6])
    assert SchemeOptions().planned(data) is data
    planned = SchemeOptions(removals="4,2,4", removals_until=0.5).planned(data)
    assert planned.plan == jp.Plan.unstressed(jp.Scheme([4, 2, 4], removals_until=0.5))
    with pytest.raises(jp.InputError, match=r"At time 0\.8 it has 1 failed and 2 censored, but they have 1 and 0"):
        SchemeOptions(removals="4,2,4").planned(data)


@pytest.mark.parametrize(
    ("flags", "complaint"),
    [
        ("--units 20 --replicates 1000000000000000", "written at most"),
        ("--units 1000000000000", "at most 10,000,000"),
        ("--units 9 --min-time 2 --time-limit 1", "--min-time is 2, but --time-limit stops"),
        ("--units 9 --times 1,x", "--times is '1,x'"),
        ("--arm-units 3,4", "one number for each arm"),
        ("--units 9 --causes =1+1,b", "as a formula"),
        ("--units 9 --param shape=1", "Unknown parameter"),
    ],
)
def test_a_refusal_leaves_no_file(jpalt_command, tmp_path, flags, complaint):
    arguments = ["--lifetime", "exponential", "--param", "rate=1", *flags.split(), "--out", tmp_path / "test.csv"]
    result = jpalt_command("simulate", *arguments)
    assert (result.code, list(tmp_path.iterdir())) == (2, [])
    assert complaint in result.err
