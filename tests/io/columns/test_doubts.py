"""A doubtful file gives the right reading, a question or a warning; and following the advice leads to the truth."""

import io
import re
import shlex
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jpalt as jp
from jpalt.base.terminal import shell_argument

pytestmark = pytest.mark.filterwarnings("error")


def read(content, **options):
    return jp.read_data(io.StringIO(content.replace(" / ", "\n")), **options)


def counts(content, **options):
    return read(content, **options).counts[1:3]


def question(content, **options):
    with pytest.raises(jp.InputError) as caught:
        read(content, **options)
    return str(caught.value)


def answers_in(message):
    """The complete sets of flags that a message offers, as a user would paste them, in the form of options."""
    found = []
    for flags in re.findall(r"\((--(?:'[^']*'|[^()'])*)\)", message):
        words = shlex.split(flags)
        if len(words) % 2 == 0 and not any(value.startswith("--") for value in words[1::2]):
            found.append(
                {flag[2:].replace("-", "_"): value for flag, value in zip(words[::2], words[1::2], strict=True)}
            )
    return found


@pytest.mark.parametrize(
    ("real", "weak"),
    [
        ("survtime", "age"),
        ("os", "Age (years)"),
        ("x", "Year"),
        ("y", "Life"),
        ("dur", "Distance (mm)"),
        ("N_f", "Hold time (s)"),
    ],
)
def test_a_weak_word_does_not_make_the_time(real, weak):
    content = f"unit,{real},status,{weak} / a,5,1,61 / b,12,1,47 / c,20,0,55 / d,31,1,70"
    assert [each for each in answers_in(question(content)) if "time" in each] == [{"time": real}, {"time": weak}]
    assert read(content, time=real).time.tolist() == [5, 12, 20, 31]


def test_two_doubtful_headers_do_not_hide_the_real_column():
    assert {"time": "y"} in answers_in(question("age,Repair time,y,status / 61,3,50,F / 47,9,12,F / 55,4,20,S"))


@pytest.mark.parametrize("header", ["Age", "Life", "T", "Duration"])
def test_a_weak_word_is_enough_where_no_other_column_could_be_the_time(header):
    assert counts(f"{header},status,serial / 5,F,1007 / 12,F,1100 / 20,S,1032") == (2, 1)


@pytest.mark.parametrize("header", ["Frequency (Hz)", "Quantity (kg)"])
def test_a_unit_that_does_not_fit_makes_no_count(header):
    assert counts(f"hours,status,{header} / 120,F,50 / 340,F,50 / 700,S,50") == (2, 1)


@pytest.mark.parametrize(
    ("header", "cells"),
    [
        ("wt.loss", "105051"),
        ("Frequency", "555555"),
        ("freq", "151515"),
        ("Weight", "121212"),
        ("Crack count", "103031"),
    ],
)
def test_a_measurement_is_not_taken_for_a_count(header, cells):
    rows = zip((120, 340, 410, 560, 700, 700), "FFFFSS", cells, strict=True)
    content = f"hours,status,{header} / " + " / ".join(",".join(map(str, row)) for row in rows)
    assert {"ignore": header} in answers_in(question(content))
    assert counts(content, ignore=header) == (4, 2)


@pytest.mark.parametrize("header", ["Frequency", "weight", "N", "Number of devices", "Sample count"])
def test_a_weak_word_with_the_cells_of_a_count_is_one(header):
    assert counts(f"time,status,{header} / 10,F,1 / 20,F,1 / 25,F,2 / 30,S,14") == (4, 14)


def test_a_count_beside_the_status_is_not_dropped():
    content = "time,event,n_events / 10,1,2 / 20,1,3 / 30,1,1 / 40,0,14"
    assert answers_in(question(content))[:2] == [{"status": "event"}, {"count": "n_events"}]
    assert {"count": "n_events"} in answers_in(question(content, status="event"))
    assert counts(content, status="event", count="n_events") == (6, 14)
    removals = "time,status,Removed / 10,1,2 / 20,1,0 / 30,0,3"
    assert {"failed": "status", "censored": "Removed"} in answers_in(question(removals, status="status"))


@pytest.mark.parametrize(
    ("content", "mentioned", "expected"),
    [
        ("time,status,k / 10,F,1 / 20,F,2 / 25,F,1 / 30,S,14", "--count k", (3, 1)),
        (
            "time,status,No. of bulbs / 10,F,3 / 20,F,2 / 25,F,4 / 30,S,14",
            f"--count {shell_argument('No. of bulbs')}",
            (3, 1),
        ),
        ("time,freq / 10,3 / 20,2 / 30,2", "--ignore freq", (7, 0)),
        ("hours,status,delay / 120,F,100 / 340,F,300 / 410,S,50 / 500,F,0", "late entry", (3, 1)),
        ("hours,status,next / 120,F,200 / 340,F,400 / 410,S,450 / 500,F,600", "--upper next", (3, 1)),
        ("time,Defect / 10,wear / 20, / 35,leak / 40,", "--censored-value blank", (4, 0)),
        ("Hours,Removed / 120,0 / 340,0 / 410,1 / 700,1", "--status Removed --censored-value 1", (4, 2)),
    ],
)
def test_a_reading_that_the_cells_merely_allow_is_named_in_a_warning(content, mentioned, expected):
    with pytest.warns(jp.JpaltWarning, match=re.escape(mentioned)):
        assert counts(content) == expected


def test_either_answer_settles_a_flag_under_removed():
    content = "Hours,Removed / 120,0 / 340,0 / 410,1 / 560,0 / 640,0 / 700,1 / 700,1"
    assert counts(content, removed="Removed") == (7, 3)
    assert counts(content, status="Removed", censored_value=1) == (4, 3)


@pytest.mark.parametrize(
    ("header", "cells", "value"),
    [
        ("Failure mode", ["bearing", "winding", "", ""], "blank"),
        ("Failure mode", ["bearing", "none", "winding", "none"], "none"),
        ("cause", ["1", "0", "2", "0"], "0"),
        ("Defect", ["bearing", "winding", "", ""], "blank"),
        ("mark", ["", "*", "", "*"], "*"),
        ("End", ["burst", "leak", "intact", "intact"], "intact"),
    ],
)
def test_a_mark_of_survivors_is_asked_about(header, cells, value):
    content = f"Hours,{header} / " + " / ".join(map(",".join, zip(("310", "587", "900", "900"), cells, strict=True)))
    answer = {"status": header, "censored_value": value}
    assert answer in answers_in(question(content))
    assert read(content, **answer).censored.tolist() == [int(cell == value.replace("blank", "")) for cell in cells]


@pytest.mark.parametrize("header", ["Truncation Hours", "left_trunc", "Hours at entry", "Initial hours", "hours0"])
@pytest.mark.parametrize("options", [{}, {"time": "hours"}])
def test_late_entry_is_refused_whichever_time_is_named(header, options):
    content = f"hours,status,{header} / 120,F,100 / 340,F,300 / 410,F,50 / 560,S,500 / 700,F,620"
    assert "late entry (left truncation) is not supported" in question(content, **options)


def test_bounds_with_an_entry_time_never_read_as_something_else():
    content = "L,U,T / 10,14,2 / 20,inf,5 / 7,9,1 / 31,36,12 / 25,inf,8"
    offered = [each for each in answers_in(question(content)) if "time" in each or "upper" in each]
    assert {"lower": "L", "upper": "U"} in offered
    for answer in [*offered, {"lower": "T", "upper": "U"}]:
        question(content, **answer)
    assert "late entry" in question(content, lower="L", upper="U")
    assert "--lower L --upper R" in question("L,R / 10,14 / 20,25 / 7,9 / 31,36")


def test_all_questions_come_in_one_message():
    content = 'Hours,Cycles,Censored,weight,volts / "1,419",7,1,3,20 / 943,9,0,5,20 / 820,4,1,2,30 / 2,5,1,9,30'
    message = question(content)
    assert "There are 5 questions." in message
    answers = {"time": "Hours", "count": "weight", "decimal": ".", "failure_value": "1", "arm": "volts", "use": "20"}
    assert all(any(item in each.items() for each in answers_in(message)) for item in answers.items())
    assert counts(content, inspection="none", **answers) == (14, 5)


def test_only_the_named_columns_are_read_on_request():
    content = "age,days,died,sex,stage,entry / 61,5,1,1,2,3 / 47,12,1,2,2,0 / 55,20,0,1,3,1 / 70,31,1,2,3,2"
    assert "--named-only" in question(content)
    assert counts(content, time="days", status="died", named_only=True) == (3, 1)
    assert "needs time=" in question(content, status="died", named_only=True)


@pytest.mark.parametrize(
    "content",
    [
        '"time" "status" / "1" 12 1 / "2" 30 1 / "3" 41 0',
        '"time"\t"status" / "k"\t12\t"F" / "a"\t30\t"F" / "z"\t41\t"S"',
        '"time","status" / "7",12,1 / "2",30,1 / "9",41,0',
        "time status / 1 12 1 / 2 30 1 / 3 41 0",
    ],
)
def test_the_row_names_of_r_have_no_header(content):
    data = read(content)
    assert (data.time.tolist(), data.failed.tolist()) == ([12, 30, 41], [1, 1, 0])


def test_a_decimal_comma_does_not_pass_for_row_names():
    assert "ends at column 2" in question("time,status / 1,5,F / 2,3,F / 3,1,S")


def test_advice_names_a_column_by_position_if_its_header_cannot_be_typed():
    message = question("time,Hours\x1b[2J,volts / 1,9,\x07 / 5,2,3")
    assert {"time": "2"} in answers_in(message)
    assert all(letter.isprintable() for letter in message.replace("\n", ""))


@st.composite
def files(draw):
    """A made-up test with stress levels, written in one of many ways; its true rows; and the flags that are true."""
    random = np.random.default_rng(draw(st.integers(0, 10**6)))
    in_steps, levels = draw(st.booleans()), [20, 35, 150][: draw(st.integers(2, 3))]
    step = np.repeat(np.arange(len(levels)), 4)
    time = (100 * step if in_steps else 60 * (len(levels) - step)) + np.concatenate(
        [random.choice(np.arange(10, 95), 4, replace=False) for _ in levels]
    )
    failed, count = np.resize([1, 1, 1, 0], len(time)), np.ones(len(time), int)
    name, marks = draw(
        st.sampled_from([("status", "SF"), ("Censored", "10"), ("Censored", "01"), ("Failure mode", ["", "leak"])])
    )
    clock, stress = draw(st.sampled_from(["Hours", "survtime", "Life"])), draw(st.sampled_from(["volts", "Load (kN)"]))
    columns = {clock: time, name: np.array(list(marks))[failed], stress: np.array(levels)[step]}
    true = {"time": clock, "status": name, "failure_value": marks[1], "censored_value": marks[0] or "blank"}
    true |= {"arm": stress, "ignore": "age"}
    if counter := draw(st.sampled_from([None, "Count", "Frequency", "n_obs", "weight"])):
        columns[counter] = count = np.where(failed, 1, 3 + 2 * step)
        true["count"] = counter
    if draw(st.booleans()):
        columns["age"] = 50 + 300 * random.permutation(len(time))
    names, order = draw(st.permutations(list(columns))), random.permutation(len(time))
    lines = [",".join(names), *(",".join(str(columns[each][row]) for each in names) for row in order)]
    return " / ".join(lines), in_steps, levels, (time, count * failed, count * (1 - failed), step), true


@settings(max_examples=120, derandomize=True, deadline=None, database=None)
@given(files())
def test_following_the_advice_leads_to_the_truth(file):
    """The user knows what each column is, and takes the arms and the change times as they are offered."""
    content, in_steps, levels, (time, failed, censored, step), true = file
    options = {}
    for _ in range(4):
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", jp.JpaltWarning)
                data = read(content, **options)
            break
        except jp.InputError as error:
            message, before = str(error), dict(options)
        for answer in answers_in(message):
            assert not (in_steps and ("arm" in answer or "only" in answer))
            if all(true.get(name) == value for name, value in answer.items() if name not in ("use", "accelerated")):
                options |= answer
        if gaps := re.findall(r"from (\d+) to just under", message):
            assert in_steps
            law = {"law": "inverse-power", "use": levels[0]} if "(--law)" in message else {}
            options |= {"change_time": [int(gap) + 0.5 for gap in gaps], **law}
        assert options != before, message
    else:
        pytest.fail(f"Four rounds of questions: {message}")

    kept = np.ones(len(time), bool) if in_steps else step < 2
    expected = np.array(levels)[step] if data.stress.levels else step
    found = data.stress.in_force(data.time, data.stress.levels or [0, 1])
    assert sorted(zip(data.time, data.failed, data.censored, found, strict=True)) == sorted(
        zip(time[kept], failed[kept], censored[kept], expected[kept], strict=True)
    )
    assert (
        bool((data.stress.changes[0] % 1 == 0.5).all() if np.isfinite(data.stress.changes[0]).all() else 0) == in_steps
    )


def test_arms_named_in_a_test_in_steps_bring_a_warning():
    content = "hours,volts / 40,10 / 90,10 / 110,20 / 140,20 / 155,30 / 170,30"
    assert "--arm volts" not in question(content)
    assert "from 90 to just under 110; from 140 to just under 155" in question(content, law="inverse-power", use=10)
    for options in ({"arm": "volts", "use": 10, "accelerated": 20}, {"stress": "volts"}):
        with pytest.warns(jp.JpaltWarning, match="as in a test in steps.*--change-time"):
            read(content, **options)
