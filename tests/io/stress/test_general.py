"""Inspections, causes, levels of stress and steps."""

import io
import math

import numpy as np
import pandas as pd
import pytest

import jpalt as jp


def text(content):
    return io.StringIO(content.replace(" / ", "\n"))


def read(content, **options):
    return jp.read_data(text(content), **options)


def refusal(content, **options):
    with pytest.raises(jp.InputError) as caught:
        read(content, **options)
    return str(caught.value)


def history(data, row=0):
    return [[float(each[row]) for each in part] for part in (data.stress.levels, data.stress.changes)]


# Since, time, failed and censored: left-censored, in an interval, exact, and survivors.
INSPECTED = [(0, 10, 3, 0), (10, 20, 1, 0), (25, 25, 1, 0), (30, 30, 0, 9)]


@pytest.mark.parametrize(
    ("content", "options"),
    [
        ("lower,upper,count / 0,10,3 / 10,20,1 / 25,25,1 / 30,,9", {}),
        ("left,right,n / NA,10,3 / 10,20,1 / 25,25,1 / 30,Inf,9", {}),
        ("From (h);To (h);Qty / ;10,0;3 / 10;20,0;1 / 25;25,0;1 / 30;;9", {}),
        ("Start,End,Count / *,10,3 / 10,20,1 / 25,25,1 / 30,*,9", {"lower": "Start", "upper": "End"}),
        ("Hours Lower,Hours Upper,Status,Count / 10,,Left,3 / 10,20,Interval,1 / 25,,Failed,1 / 30,,Right,9", {}),
        ("lower,upper,status,count / 10,10,L,3 / 10,20,I,1 / 25,25,F,1 / 30,30,S,9", {}),
        ("Number in State,Last Inspected,State,End Time / 3,0,F,10 / 1,10,F,20 / 1,25,F,25 / 9,20,S,30", {}),
        ("lower,upper,failed,censored / 0,10,3,0 / 10,20,1,0 / 25,25,1,0 / 25,30,0,9", {}),
        (
            "a,b,event,count / 10,,2,3 / 10,20,3,1 / 25,,1,1 / 30,,0,9",
            {"lower": "a", "upper": "b", "failure_value": [1, 3], "left_value": 2},
        ),
    ],
)
def test_each_way_to_write_inspections_gives_the_same_rows(content, options):
    data = read(content, **options)
    assert list(zip(data.since, data.time, data.failed, data.censored, strict=True)) == INSPECTED
    assert data.plan is None


def test_left_censoring_needs_only_a_code():
    assert read("time,status / 10,Left / 20,F / 30,S").since.tolist() == [0, 20, 30]
    assert read("time,status / 10,-1 / 20,1 / 30,0", left_value=-1).since.tolist() == [0, 20, 30]
    assert read("lower,upper / 5,5 / 7,").since is None


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("lower,upper / 0,10 / 30,20", "Row 3, column 'lower', is '30', but it cannot come after"),
        ("lower,upper,count / 0,10,1 / ,,2", "Row 3.*every row needs a time"),
        ("lower,upper / 0,0", "fail at time 0"),
        ("lower,upper / -1,4", "negative"),
        ("lower,upper,status / 5,,Interval", "the status says that the failure has an interval"),
        ("lower,upper,status / 5,9,Censored", "for a survivor leave column 'upper' empty"),
        ("lower,upper,status / ,9,Censored", "for a survivor leave column 'upper' empty"),
        ("lower,upper,status / 5,9,Left", "the interval starts later"),
        ("lower,upper,failed,censored / 5,,2,1", "the row has failures"),
        ("since,time / ,5 / 2,7", "exact failure, or one at any earlier time"),
        ("time,lower,upper / 5,4,6 / 7,5,9", "Did the failures come between"),
        ("time,Lower limit / 5,4 / 7,4", "--lower 'Lower limit'.*--ignore"),
    ],
)
def test_an_interval_that_cannot_be_is_refused(content, message):
    with pytest.raises(jp.InputError, match=message):
        read(content)


@pytest.mark.parametrize(
    ("content", "options"),
    [
        ("time,mode / 1,wear / 2,Shock / 3,unknown / 4,WEAR / 5,censored", {}),
        ("time,mode,status / 1,wear,F / 2,Shock,F / 3,,F / 4,wear,F / 5,,S", {}),
        ("time,mode / 1,wear / 2,Shock / 3,9 / 4,wear / 5,", {"censored_value": "blank", "unknown_cause": 9}),
        ("time,mode / 1,wear / 2,Shock / 3, / 4,wear / 5,S", {"censored_value": "S", "unknown_cause": "blank"}),
        ("lower,upper,mode / 0,1,wear / 1,2,Shock / 2,3, / 3,4,wear / 5,,", {}),
        ("lower,upper,mode / 0,1,wear / 1,2,Shock / 2,3,? / 3,4,wear / 5,,censored", {}),
    ],
)
def test_each_way_to_write_causes_gives_the_same_rows(content, options):
    data = read(content, cause="mode", **options)
    assert (data.causes, data.cause.tolist()) == (("wear", "Shock"), ["wear", "Shock", None, "wear", None])
    assert (data.failed.tolist(), data.censored.tolist()) == ([1, 1, 1, 1, 0], [0, 0, 0, 0, 1])


def test_between_bounds_a_gap_among_the_causes_follows_the_interval():
    data = read("lower,upper,mode / 0,1,a / 1,2, / 2,,b / 3,, / 4,,censored", cause="mode")
    assert (data.failed.tolist(), data.cause.tolist()) == ([1, 1, 1, 0, 0], ["a", None, "b", None, None])
    assert "mark a survivor" in refusal("since,time,mode / 0,1,a / 1,2,b / 2,2,", cause="mode")


def test_a_cause_that_may_be_a_survivor_is_asked_about(capsys):
    letters = "time,mode / 1,A / 2,B / 3,C"
    assert "(--censored-value C) if so, or failure_value='C'" in refusal(letters, cause="mode")
    assert read(letters, cause="mode", failure_value="C").causes == ("A", "B", "C")
    assert read(letters, cause="mode", censored_value="C").causes == ("A", "B")
    assert "--unknown-cause blank" in refusal("time,mode / 1,A / 2,B / 3,", cause="mode")
    assert "No failure has a cause" in refusal("time,mode,status / 1,,F / 2,,S", cause="mode")
    assert "give their cause" in refusal("time,mode,status / 1,A,F / 2,Censored,F", cause="mode")
    assert read("time,mode,status / 1,A,F / 2,B,F", echo=True).causes == ()
    assert "--cause mode" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("header", "cells", "options"),
    [
        ("DegreesC", (40, 100), {}),
        ("TEMPC", (40, 100), {}),
        ("Temperature (°C)", (40, 100), {}),
        ("celsius", (40, 100), {}),
        ("T [K]", (313.15, 373.15), {}),
        ("temp_F", (104, 212), {}),
        ("oven", ("40 °C", "100C"), {"stress": "oven"}),
        ("Temperature", (40, 100), {"stress_unit": "celsius"}),
    ],
)
def test_temperatures_become_kelvin(header, cells, options):
    content = "hours,status,{} / 900,S,{} / 100,F,{}".format(header, *cells)
    assert read(content, law="arrhenius", **options).stress.levels[0].tolist() == [313.15, 373.15]
    assert read(content, **{"stress": 3} | options).stress.levels[0].tolist() == [313.15, 373.15]


def test_only_a_law_in_kelvin_converts():
    content = "cycles,status,Temperature range (C) / 900,S,40 / 100,F,100"
    assert read(content, law="inverse-power").stress.levels[0].tolist() == [40, 100]
    assert read("t,status,kV / 900,S,4 / 100,F,10", stress="kV").stress.levels[0].tolist() == [4, 10]


@pytest.mark.parametrize(
    ("header", "cells", "options", "message"),
    [
        ("Temperature", (40, 100), {}, "Celsius, kelvin or Fahrenheit.*--stress-unit C"),
        ("1000/T (K)", (3.2, 2.7), {"stress": 3}, "--stress-unit"),
        ("Stress (kV)", (40, 100), {}, "They are in 'kV'"),
        ("celsius", (-300, 100), {}, "Row 2, column 'celsius', is '-300', but a temperature must be above 0 K"),
        ("celsius", (40, "373K"), {}, "Row 3.*one unit"),
        ("celsius", (40, ""), {}, "Row 3.*every row needs a level"),
        ("celsius", (40, 100), {"use": 298}, r"\(--use 298C\) or use='298K'"),
        ("kelvin", (313, 373), {"use": 25}, r"\(--use 25K\) or use='25C'"),
        ("celsius", (40, 100), {"use": "-280C"}, "above 0 K"),
        ("celsius", (40, 100), {"use": "2 V"}, "is in V, but the levels are in K"),
        ("celsius", (40, 100), {"use": "warm"}, "must be a level"),
        ("celsius", (40, 100), {"law": "arhenius"}, "Did you mean 'Arrhenius'"),
        ("celsius", (40, 100), {"accelerated": 100}, "two arms without a law"),
        ("x", (40, 100), {}, "Which column holds the levels"),
    ],
)
def test_a_level_in_doubt_is_refused(header, cells, options, message):
    with pytest.raises(jp.InputError, match=message):
        read("hours,status,{} / 900,S,{} / 100,F,{}".format(header, *cells), **{"law": "arrhenius"} | options)


def test_a_second_stress_may_not_vary_within_a_level():
    content = "time,celsius,volts / 9,40,1 / 8,40,1 / 2,80,2 / 1,80,{}"
    assert "--stress celsius" in refusal(content.format(2), law="arrhenius")
    with pytest.warns(jp.JpaltWarning, match="'volts' is left out, but it changes with the stress"):
        assert read(content.format(2), stress="celsius").counts.units == 4
    assert "--law celsius=arrhenius --law volts=inverse-power" in refusal(content.format(1), stress="celsius")


def test_complete_samples_at_several_levels_make_a_plan():
    plan = read("time,volts / 1,3 / 9,2 / 2,3 / 5,2 / 4,2", stress="volts").plan
    assert plan == jp.Plan.of((jp.Scheme.complete(3), jp.Stress(2)), (jp.Scheme.complete(2), jp.Stress(3)))


STEPPED = "time,status,volts / 100,F,2 / 250,S,2 / 300,F,3 / 360,F,4"


@pytest.mark.parametrize(
    "options",
    [
        {"change_time": [250, 350]},
        {"change_time": [250, 350], "levels": [2, "3", "4 V"]},
        {"steps": "step,start,volts / 1,0,2 / 2,250,3 / 3,350,4"},
        {"steps": "Voltage (V);End time / 2;250,0 / 3;350 / 4;"},
        {"steps": "level,duration / 2,250 / 3,100 / 4,50"},
        {"steps": "from,to,x / 0,250,2 / 250,350,3 / 350,400,4"},
        {"steps": "time,volts / 0,2 / 250,3 / 350,4"},
    ],
)
def test_each_way_to_give_steps_gives_the_same_history(options):
    options = options | ({"steps": text(options["steps"])} if "steps" in options else {})
    assert history(read(STEPPED, **options)) == [[2, 3, 4], [250, 350]]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"change_time": [350, 250]}, "has 250 after 350, but change times must rise"),
        ({"change_time": [250, 350], "levels": [2, 3]}, "2 levels and 2 change times"),
        ({"change_time": [250, 350, 400]}, "What was the level from 400 to inf"),
        ({"change_time": [50, 350], "levels": [2, 3, 4]}, "Row 2, column 'volts'.*another level"),
        ({"steps": "time,volts / 250,2 / 350,3 / 400,4"}, "'start', 'end' or 'duration'"),
        ({"steps": "start,volts / 250,3 / 350,4"}, "table of steps.*Row 2.*must start at 0"),
        ({"steps": "start,end,volts / 0,250,2 / 260,350,3"}, "where the one before it ends"),
        ({"steps": "end,volts / 250,2 / 100,3"}, "Row 3.*come after"),
        ({"steps": "end,volts / 250,2 / 350,3 / 355,4"}, "Row 5, column 'time'.*last step has ended"),
        ({"steps": "end,volts / 400,2", "change_time": 5}, "Leave out the other"),
        ({"steps": "profile,end,volts / a,400,2 / b,400,3"}, "need a column 'profile'"),
    ],
)
def test_steps_that_cannot_be_are_refused(options, message):
    with pytest.raises(jp.InputError, match=message):
        read(STEPPED, **options | ({"steps": text(options["steps"])} if "steps" in options else {}))


def test_change_times_come_from_one_place():
    assert "--ignore change_time" in refusal("time,change_time / 1,5 / 7,5", levels=[2, 3], change_time=4)


def test_each_row_may_follow_its_own_profile():
    steps = pd.DataFrame({"Profile": list("aaabb"), "Start": [0, 5, 8, 0, 3], "Temp (C)": [20, 40, 60, 40, 80]})
    data = read("time,profile / 4,B / 9,A", steps=steps)
    assert history(data, 0) == [[313.15, 353.15, 353.15], [3, math.inf]]
    assert history(data, 1) == [[293.15, 313.15, 333.15], [5, 8]]


def test_a_stream_of_steps_survives_the_search_for_further_questions():
    content = "time,Censored,weight,sex / 100,1,3,1 / 250,0,5,2 / 300,1,7,1 / 360,1,2,2"
    assert "There are 3 questions" in refusal(content, steps=text("start,volts / 0,2 / 250,3"))


@pytest.mark.parametrize("stress", [[2, 3, 3], jp.Stress([2, 3], [2]), jp.Stress([2, 3, 4], [2, 5])])
def test_general_data_come_back_from_their_own_file(stress):
    time = np.array([[7, 2, 1.5], [8, 4.25, 3]])
    data = jp.Data(time, [0, 1, 2], [4, 0, 1], stress=stress, since=[1, 1, 0], cause=[None, "wear", "shock"])
    for source in (data.to_frame(), io.StringIO(data.to_frame().to_csv(index=False))):
        again = jp.read_data(source, batch=True, cause="cause", law="log-linear")
        for name, column in data.columns().items():
            np.testing.assert_array_equal(again.columns()[name][:, 1:], column[:, 1:], name)


def test_the_bundled_sets_come_with_their_stress_and_causes():
    levels = {283.15: (0, 30), 313.15: (10, 90), 333.15: (9, 11), 353.15: (14, 1)}
    assert jp.load_dataset("device_a").counts_by_level() == levels
    assert jp.load_dataset("device_a", use=40, accelerated=80).counts.failed_after == 14
    circuits = jp.load_dataset("new_technology")
    assert (circuits.counts.failed, circuits.since[3], circuits.time[3]) == (56, 384, 788)
    steps = jp.Stress([2, 3, 4, 5, 6, 7], [250, 350, 370, 380, 390])
    assert jp.load_dataset("voltage_steps").plan == jp.Plan.of((jp.Scheme.complete(11), steps))
    solar = jp.load_dataset("solar_causes")
    assert solar.counts == jp.load_dataset("solar_lighting").counts
    assert solar.counts_by_cause() == {"cause1": 13, "cause2": 18, None: 0}


def test_free_text_is_no_column_of_causes():
    many = "time,mode / " + " / ".join(f"{number},code{number}" for number in range(1, 41))
    assert "looks like free text: it holds 40 different causes" in refusal(many, cause="mode", rare_causes=True)
    remarks = [
        "seal leaked at flange",
        "noisy rear bearing",
        "shaft snapped near key",
        "seal leak, oil",
        "hot and stuck",
    ]
    few = "time;mode / " + " / ".join(f"{number};{remark}" for number, remark in enumerate(remarks, 1))
    assert "Is column 'mode' free text?" in refusal(few, cause="mode")
    assert len(read(few, cause="mode", rare_causes=True).causes) == 5
    assert len(read("time,mode / 1,a / 2,b / 3,c1 / 4,d / 5,e", cause="mode").causes) == 5


TWO = "time,status,Temp (C),load,kind / 100,F,60,2,x / 250,S,60,3,y / 300,F,80,2,y / 360,F,80,3,x"


def test_several_stresses_go_by_their_columns_or_by_names_of_their_own():
    content = TWO.replace("100,F", "400,F")
    levels = read(content, stress=["Temp", "load", "kind"]).stress.level_at(1)
    assert {name: each.tolist() for name, each in levels.items()} == {
        "Temp": [333.15, 333.15, 353.15, 353.15],
        "load": [2, 3, 2, 3],
        "kind": ["x", "y", "y", "x"],
    }
    data = read(content, stress={"T": 3}, law={"T": "log-linear", "load": "inverse-power"}, ignore="kind")
    assert data.stress.level_at(1)["T"].tolist() == [60, 60, 80, 80]


@pytest.mark.parametrize(
    "options",
    [
        {"change_time": 270},
        {"change_time": 270, "levels": {"Temp": [60, 80]}},
        {"steps": "start,Temp (C) / 0,60 / 270,80"},
    ],
)
def test_one_stress_may_step_while_another_stays(options):
    options = options | ({"steps": text(options["steps"])} if "steps" in options else {})
    stress = read(TWO, stress=["Temp", "load"], ignore="kind", **options).stress
    for time, heat in ((270, 333.15), (271, 353.15)):
        assert stress.level_at(time)["Temp"].tolist() == [heat] * 4
        assert stress.level_at(time)["load"].tolist() == [2, 3, 2, 3]


@pytest.mark.parametrize("header", ["Rise (kV/min)", "slew rate", "kV per min", "dU/dt", "setting"])
def test_a_rate_is_asked_about_and_read_as_a_ramp(header):
    content = f"Minutes,{header} / 40,1 / 46,1 / 5,10 / 5.5,10"
    for options in ({}, {"law": "inverse-power"}):
        assert f"ramp={header!r}" in refusal(content, **options)
    assert read(content, ramp=header, ramp_start=2).stress.level_at(3).tolist() == [5, 5, 32, 32]


def test_a_speed_is_a_level_and_no_ramp():
    assert not read("hours,Speed (km/h) / 90,50 / 70,50 / 20,80 / 30,80", law="inverse-power").stress.slopes


def test_a_ramp_keeps_its_units():
    content = "Hours,Heating (F/min),Peak temp (C) / 1,0.9,50 / 0.5,3.6,80"
    assert "At which temperature" in refusal(content, ramp="Heating")
    data = read(content, ramp="Heating", ramp_start="20C")
    np.testing.assert_allclose(data.stress.level_at(data.time), [323.15, 353.15])
    assert read("s,time,volts at failure / a,4.1,41 / b,5,50", ramp=10).stress.slopes[0].tolist() == [10, 10]


@pytest.mark.parametrize("header", ["\u0394T (\xb0C)", "Thermal excursion [C]", "dT (K)", "Temp swing (degC)"])
def test_a_swing_of_temperature_is_a_difference(header, capsys):
    content = f"cycles,status,{header} / 900,S,50 / 100,F,100"
    assert read(content, law="inverse-power", use="54F", echo=True).stress.levels[0].tolist() == [50, 100]
    assert "Use conditions are at 30 " in capsys.readouterr().err
    assert read(content, stress=3).stress.levels[0].tolist() == [50, 100]
    assert "Coffin-Manson" in refusal(content, law="arrhenius")


def test_the_unit_of_use_is_never_dropped():
    content = "cycles,status,{} / 900,S,50 / 100,F,100"
    options = {"law": "inverse-power", "stress": 3}
    assert "is in kV, but the levels are in V" in refusal(content.format("volts"), use="2kV", **options)
    assert "Is use='72F'" in refusal(content.format("Shock (C)"), use="72F", **options)
    assert read(content.format("kilovolts"), use="2kV", **options).counts.units == 2
    with pytest.warns(jp.JpaltWarning, match="taken to be in MPa too"):
        read(content.format("load"), use="20MPa", **options)


def test_a_negative_bias_is_harsher_as_it_falls():
    content = "time,Bias (V) / 10,-9 / 20,-9 / 300,-5 / 400,-5"
    assert read(content, law="log-linear", use=-2).stress.distinct_levels().tolist() == [-9, -5]


def test_the_times_of_steps_are_asked_about_unless_only_durations_fit():
    assert history(read(STEPPED, steps=text("volts,Soak (h) / 2,250 / 3,100 / 4,50"))) == [[2, 3, 4], [250, 350]]
    table = "volts,Hours / 2,250 / 3,350 / 4,400"
    assert "--step-times end" in refusal(STEPPED, steps=text(table))
    assert history(read(STEPPED, steps=text(table), step_times="end")) == [[2, 3, 4], [250, 350]]
