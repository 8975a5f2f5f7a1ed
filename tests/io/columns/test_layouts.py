"""What the columns mean, and the questions asked where they could mean two things."""

import io
import math

import numpy as np
import pytest

import jpalt as jp


def read(content, *arguments, **options):
    return jp.read_data(io.StringIO(content.replace(" / ", "\n")), *arguments, **options)


def counts(data):
    return data.counts.failed, data.counts.censored


def refusal(content, **options):
    with pytest.raises(jp.InputError) as caught:
        read(content, **options)
    return str(caught.value)


def test_removals_stay_with_their_times_and_make_the_plan():
    data = read("time,removed / 0.9,3 / 0.4,4 / 0.6,0", 0.7)
    assert data.plan == jp.Plan.step_stress(jp.Scheme([4, 0, 3]), 0.7)
    assert (data.time.tolist(), data.censored.tolist()) == ([0.4, 0.6, 0.9], [4, 0, 3])
    assert read("time / 2 / 1").plan == jp.Plan.unstressed(jp.Scheme.complete(2))
    assert read("time,R / 2,5 / 1,0 / 2,0").plan == jp.Plan.unstressed(jp.Scheme.type2(8, 3))


def test_arms_with_removals_make_a_constant_stress_plan():
    data = read("arm,time,removed / accelerated,1,2 / use,5,0 / Use,4,1")
    assert data.plan == jp.Plan.constant_stress(jp.Scheme([1, 0]), jp.Scheme([2]))
    assert data.time.tolist() == [4, 5, 1]


def test_groups():
    data = read("time,removed / 1,2 / 3,0", group_size=3)
    assert (data.censored.tolist(), data.plan) == ([8, 2], jp.Plan.unstressed(jp.Scheme([2, 0], group_size=3)))
    assert read("time,status / 1,F / 3,S", group_size=3).censored.tolist() == [2, 3]
    counted = "time,failed,censored / 1,1,2 / 3,0,1"
    assert "--removed censored" in refusal(counted, group_size=3)
    data = read(counted, group_size=3, removed="censored")
    assert (data.failed.tolist(), data.censored.tolist()) == ([1, 0], [8, 3])


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("time,failed,censored / 1,2,0 / 3,0,4", (2, 4)),
        ("Hours,Number failed,Number suspended,At risk / 1,2,0,6 / 3,0,4,4", (2, 4)),
        ("time,n.event,n.censor / 1,2,0 / 3,0,4", (2, 4)),
        ("time,failures / 1,3 / 3,4", (7, 0)),
        ("time,count / 1,3 / 3,4", (7, 0)),
        ("Number in State,State F or S,Time to F or S / 1,F,10 / 5,S,20", (1, 5)),
        ("Number,time,status / 1,5,F / 2,6,F / 3,7,S", (2, 1)),
        ("Sample,time,status / A1,5,F / A2,6,F / A3,7,S", (2, 1)),
        ("Miles,Failure Mode,Censoring Indicator / 5,Wear,Failed / 6,Censored,Censored / 7,Leak,Failed", (2, 1)),
        ("Start date,Hours,event / 2024-01-05,5,1 / 2024-02-01,6,0", (1, 1)),
        ("start,stop,event / 0,5,1 / 0,6,0", (1, 1)),
        ("time,status,Temp (C) / 5,F,85 / 6,S,85", (1, 1)),
    ],
)
def test_layouts_that_need_no_option(content, expected):
    assert counts(read(content)) == expected


@pytest.mark.parametrize("header", ["censored", "Censor", "Censoring Indicator", "state", "Failed/Suspended"])
def test_a_zero_one_censoring_column_is_asked_about(header):
    content = f"time,{header} / 1,1 / 2,1 / 3,0"
    assert "failure_value='1' (--failure-value 1)" in refusal(content)
    assert counts(read(content, failure_value=1)) == (2, 1)
    assert counts(read(content, failure_value="0")) == (1, 2)
    assert counts(read(content, censored_value=0)) == (2, 1)


@pytest.mark.parametrize(
    ("content", "asked", "answer", "expected"),
    [
        ("time,censored / 1,0 / 2,0", "--failure-value", {"failure_value": 0}, (2, 0)),
        ("time,censored / 1,0 / 2,0", "--failure-value", {"failure_value": 1}, (0, 2)),
        ("time,status / 1,1 / 2,2 / 3,2", "--failure-value 2", {"failure_value": 2}, (2, 1)),
        ("time,status / 1,kaputt / 2,heil", "--failure-value kaputt", {"failure_value": "Kaputt"}, (1, 1)),
        ("time,censored / 1,4 / 2,0", "--removed censored", {"removed": "censored"}, (2, 4)),
        ("time,failed / 1,4 / 2,0", "--failed failed", {"failed": "failed"}, (4, 0)),
        ("Hours,Cycles / 1,10 / 2,30", "--time Hours", {"time": "hours"}, (2, 0)),
        ("time,x / 1,1 / 2,0", "--status x", {"status": "x", "failure_value": 1}, (1, 1)),
        ("time,event,result / 1,1,ok / 2,0,ok", "--status event", {"status": "event"}, (1, 1)),
        ("time,comment / 1, / 2,did not fail", "--status comment", {"ignore": "comment"}, (2, 0)),
        ("time,type / 1,S / 2,S", "--status type", {"status": "type"}, (0, 2)),
        ("time,time / 1,2", "--time 1", {"time": 1}, (1, 0)),
        ("time,weight / 1,3 / 2,5", "--count weight", {"count": "weight"}, (8, 0)),
        ("time,weight / 1,3.5 / 2,5", "--ignore weight", {"ignore": "weight"}, (2, 0)),
        (
            "time,mode / 1,Wear / 2,Leak / 3,Censored",
            "--status mode",
            {"status": "mode", "failure_value": ["Wear", "Leak"]},
            (2, 1),
        ),
        (
            "time,status / 1,Wear / 2,Leak / 3,Censored",
            "--censored-value",
            {"failure_value": "Wear", "censored_value": "Leak"},
            (1, 2),
        ),
    ],
)
def test_each_question_names_the_option_that_answers_it(content, asked, answer, expected):
    assert asked in refusal(content)
    assert counts(read(content, **answer)) == expected


def test_an_answer_does_not_hide_a_bad_cell():
    assert "Row 4, column 'censored', is '7'" in refusal("time,censored / 1,1 / 2,0 / 3,7", failure_value=1)
    assert "Row 3, column 'status', is 'Faild'" in refusal(
        "time,status / 1,Failed / 2,Faild / 3,S", failure_value="Failed"
    )
    assert "Row 3, column 'status', is 'Failed'" in refusal("time,status / 1,F / 2,Failed", failure_value="F")
    assert "is not in column 'status'" in refusal("time,status / 1,F / 2,S", failure_value="X")
    assert "needs a status column" in refusal("time / 1 / 2", failure_value=1)
    assert "matches no column" in refusal("time / 1 / 2", status="state")


LEVELS = "Hours,Status,Count,DegreesC / 900,S,30,20 / 400,F,1,50 / 900,S,9,50 / 100,F,2,80 / 500,F,1,80"


def test_stress_levels_are_never_pooled_silently():
    message = refusal(LEVELS)
    assert all(mend in message for mend in ("--arm DegreesC", "--only DegreesC=20", "--ignore DegreesC"))
    assert counts(read(LEVELS, ignore="degreesc")) == (4, 39)
    assert counts(read(LEVELS, only={"DegreesC": 50.0})) == (1, 9)
    data = read(LEVELS, use=20, accelerated="80")
    assert (data.time.tolist(), data.change_time.tolist()) == ([900, 100, 500], [math.inf, 0, 0])
    assert "--accelerated" in refusal(LEVELS, use=20)
    assert "same arm" in refusal(LEVELS, use=20, accelerated=20)
    assert "is not in column 'DegreesC'" in refusal(LEVELS, use=25, accelerated=80)
    assert "step-stress" in refusal(LEVELS, use=20, accelerated=80, change_time=5)


@pytest.mark.parametrize(("low", "high"), [("10", "40"), ("Low", "High"), ("85 C", "125 C")])
def test_levels_are_known_by_their_cells_too(low, high):
    assert "looks like stress levels" in refusal(f"time,group / 5,{low} / 1,{high} / 2,{low} / 3,{high}")


@pytest.mark.parametrize("header", ["T", "Stress mode", "Cycle rate"])
def test_levels_do_not_hide_behind_another_kind_of_header(header):
    assert "looks like stress levels" in refusal(f"time,{header} / 5,85 / 1,125 / 2,85 / 3,125", time=1)


def test_a_second_stress_may_not_vary_within_an_arm():
    content = "time,arm,volts / 5,use,1 / 6,use,1 / 1,accelerated,2 / 2,accelerated,{}"
    assert counts(read(content.format(2))) == (4, 0)
    assert "'volts' looks like stress levels" in refusal(content.format(3))


def test_two_designs_are_arms_only_once_named(capsys):
    content = "Cycles,Design / 5,Old / 6,Old / 7,Old / 1,New / 2,New / 9,New"
    assert not read(content, echo=True).is_stressed
    assert "--arm Design --use Old" in capsys.readouterr().err
    assert "--use Old" in refusal(content, arm="Design")
    assert read(content, arm="Design", use="new").time.tolist() == [1, 2, 9, 5, 6, 7]


def test_a_stress_column_must_agree_with_the_change():
    content = "Cycles,Load / 10,0.5 / 20,0.5 / 35,1 / 40,1"
    assert "(--change-time), from 20 to just under 35" in refusal(content)
    assert read(content, 30).counts.failed_after == 2
    assert "looks like stress levels" in refusal(content, change_time=15)


def test_a_column_of_change_times():
    content = "time,failed,censored,change_time / 1,1,0,5 / 6,1,3,5"
    assert read(content).change_time.tolist() == read(content, 5).change_time.tolist() == [5, 5]
    assert "disagrees with change_time=4.0 (--change-time 4.0)" in refusal(content, change_time=4)
    arms = "time,failed,censored,change_time / 1,1,0,inf / 6,1,3,0"
    assert read(arms).change_time.tolist() == [math.inf, 0]
    assert "disagrees" in refusal(arms, change_time=4)


@pytest.mark.parametrize("name", ["replicate", "sample"])
def test_replicates_are_never_pooled_silently(name):
    content = f"{name},time,failed,censored / 7,1,1,0 / 3,4,1,5 / 7,2,1,2"
    assert f"--only {name}=" in refusal(content)
    assert counts(read(content, only={name: 7})) == (2, 2)
    assert counts(read(content, ignore=name)) == (3, 7)
    np.testing.assert_array_equal(counts(read(content, batch=True)), [[2, 1], [2, 5]])
    assert "2 samples" in refusal(f"{name},time,failed,censored / 0,6,0,9 / 1,6,0,9")


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("entry,time,event / 0,5,1 / 2,6,0", {}, "Row 3, column 'entry'"),
        ("time / 1", {"change_time": [5, 7]}, "--levels"),
        ("time,change time 1,change time 2 / 1,5,7", {}, "need 3 columns of levels"),
        ("Installed,Removed on / 2024-01-05,2024-03-01", {}, "dates"),
        ("Failure time / 05.01.2024 / 07.02.2024", {}, "dates"),
        ("Failure time,Suspension time / 5,9 / 6,9", {"time": 1}, "stand apart"),
        ("failures,right censored / 5,9 / 6,", {}, "stand apart"),
        ("time,unit / 5,hours / 6,days", {}, "one unit"),
        ("time,count / 5,0", {}, "0 units"),
        ("time / 1", {"change_time": -1}, "change_time is -1"),
        ("time / 1", {"group_size": 0}, "--group-size"),
        ("time / 1", {"decimal": ";"}, "--decimal"),
        ("time / 1", {"encoding": "klingon"}, "--encoding"),
        ("time / 1", {"header_row": 9}, "--header-row"),
        ("time / 1", {"sheet": "A"}, "does not apply"),
    ],
)
def test_what_is_not_supported_is_refused_by_name(content, options, message):
    with pytest.raises(jp.InputError, match=message):
        jp.read_data(io.BytesIO(content.replace(" / ", "\n").encode()), **options)


@pytest.mark.parametrize(
    ("content", "options"),
    [
        ("24 kV,30 kV / 70,9 / 55,12 / 90+,", {}),
        ("No.;Minutes at 24kV;Minutes at 30kV / 1;70;9 / 2;55;12 / 3;>90;", {}),
        ("Volt24,Status24,Volt30,Status30 / 70,F,9,F / 55,F,12,F / 90,S,,", {}),
        ("24 kV,30 kV,seen by / min,min, / 70,9,Al / 55,12,Bo / 90+,,Al", {}),
        ("24,30 / 70,9 / 55,12 / 90 S,", {"header_row": 1}),
    ],
)
def test_each_level_may_have_its_own_columns(content, options):
    data = read(content, law="inverse-power", **options)
    assert data.time.tolist() == [70, 55, 90, 9, 12]
    assert data.counts_by_level() == {24: (2, 1), 30: (2, 0)}


def test_columns_for_levels_are_not_pooled_and_one_may_still_be_named():
    content = "Life 85\xb0C,Life 125\xb0C / 700,90 / 550,120"
    assert "--law arrhenius" in refusal(content)
    assert read(content, time=2, named_only=True).time.tolist() == [90, 120]


@pytest.mark.parametrize(
    "content",
    [
        "Begin time,End time,Freq / *,30,1 / 30,60,4 / 60,90,0 / 90,,9",
        "Million revs (lower),Million revs (upper),Qty / 0,30,1 / 30,60,4 / 60,90,0 / 90,,9",
        "lower,upper,type,Quantity in Group / 0,30,I,1 / 30,60,I,4 / 60,90,I,0 / 90,,Right,9",
    ],
)
def test_the_intervals_of_other_programs(content):
    data = read(content, **{"status": "type"} if "type" in content else {"count": 3})
    assert (data.since.tolist(), data.time.tolist()) == ([0, 30, 90, 90], [30, 60, 90, 90])
    assert counts(data) == (5, 9)


def test_a_count_is_not_taken_for_steps():
    content = "k,State F/S,hours / 1,F,20 / 1,F,35 / 1,F,41 / 1,F,44 / 12,S,50 / 12,S,50"
    assert "--count k" in refusal(content)
    assert "--change-time" not in refusal(content)


def test_shorter_lives_at_the_end_do_not_turn_thousands_into_decimals():
    assert "--decimal" in refusal("time;status / 1,200;F / 1,700;F / 2,300;S / 150;F / 310;F / 420;F")


def test_a_title_with_levels_is_no_header():
    assert counts(read("Test at 85C, 5V / time,status / 10,F / 20,S")) == (1, 1)
