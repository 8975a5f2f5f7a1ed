"""Units are conserved, and times that look like something else are questioned."""

import io
import re
import shlex
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jpalt as jp


def read(content, **options):
    return jp.read_data(io.StringIO(content.replace(" / ", "\n")), **options)


def question(content, **options):
    with pytest.raises(jp.InputError) as caught:
        read(content, **options)
    return str(caught.value)


def rows(data):
    since = data.time if data.since is None else data.since
    return list(zip(since, data.time, data.failed, data.censored, strict=True))


# Thirty units, of which two are withdrawn at the second readout.
READOUTS = [(0, 24, 1, 0), (24, 96, 4, 2), (96, 240, 6, 17)]


@pytest.mark.parametrize(
    ("content", "options"),
    [
        ("Hours,In oven,Failed / 24,30,1 / 96,29,4 / 240,23,6", {"at_risk": "In oven"}),
        ("Hours,Failures,Removed,Good / 24,1,0,29 / 96,4,2,23 / 240,6,0,17", {"surviving": "Good"}),
        ("Hours,Failures,Suspended,SS / 24,1,0,30 / 96,4,2,30 / 240,6,0,30", {"started": "SS"}),
        ("Hours,Cum. fails,Lot size / 24,1,30 / 96,5,29 / 240,11,23", {"at_risk": "Lot size", "cumulative": True}),
    ],
)
def test_each_layout_of_readouts_is_asked_about_and_gives_the_same_rows(content, options):
    question(content)
    assert rows(read(content, **options)) == READOUTS


def test_readouts_may_be_unsorted_and_in_lots():
    content = "lot,days,left on test,failed / b,9,8,3 / a,9,9,2 / a,4,10,1 / b,4,10,2"
    data = read(content, at_risk="left on test")
    assert rows(data) == [(4, 9, 3, 5), (4, 9, 2, 7), (0, 4, 1, 0), (0, 4, 2, 0)]
    assert read(content, at_risk="left on test", inspection="none").since is None
    assert "has a row at that time already" in question(content, at_risk="left on test", ignore="lot")


@pytest.mark.parametrize("headers", ["looked at,failed", "Qty,Failures", "inspected,cracked", "Units,Rejects"])
def test_batches_that_were_checked_once_keep_their_survivors(headers):
    content = f"weeks,{headers} / 3,25,0 / 6,31,4 / 9,12,7"
    total, failed = headers.split(",")
    assert "--failed" in question(content)
    assert f"tested={total!r}" in question(content, failed=failed)
    assert rows(read(content, failed=failed, tested=total)) == [(3, 3, 0, 25), (0, 6, 4, 27), (0, 9, 7, 5)]


def test_a_readout_may_be_written_as_a_fraction():
    content = "Hours,Result / 24,1/30 / 96,4/29 / 240,6/23"
    assert "at_risk='Out of'" in question(content)
    assert rows(read(content, at_risk="Out of")) == READOUTS
    assert read("Hours,Due / 24,1/30 / 96,4/29").counts.units == 2


@pytest.mark.parametrize(
    ("content", "offered"),
    [
        ("Days,Sample,Failures / 10,20,2 / 20,20,3 / 30,25,9", "--tested Sample"),
        ("Hours,Left,Failed / 100,18,2 / 200,13,5 / 300,10,3", "--surviving Left"),
        ("Hours,Tested,% failed / 100,20,10 / 200,20,25", "needs their number"),
    ],
)
def test_a_header_with_another_meaning_loses_no_units(content, offered):
    assert offered in question(content)


def test_failures_of_only_0_and_1_are_no_status_beside_the_number_tested():
    assert "--failed Failed" in question("Hours,Units tested,Failed / 100,20,0 / 200,20,1 / 300,19,1")


def test_running_survivors_are_not_summed_but_falling_removals_are():
    content = "km,Failed,Survived / 10,3,17 / 20,1,16 / 30,2,14"
    assert "(--surviving Survived) if it counts those still working after each readout (20 units)" in question(content)
    assert read(content, censored="Survived").counts.units == 53
    assert read("time,failed,censored / 1.5,1,3 / 2.5,1,2 / 3.5,1,1 / 4.5,1,0").counts.units == 10


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"at_risk": "n"}, "Row 2, column 'n', is '10', but that is fewer"),
        ({"started": "n"}, "the same in all rows"),
        ({"started": 4, "ignore": "n"}, "too few: the rows of one group hold 5 units"),
        ({"tested": "n", "started": 9}, "different layouts"),
        ({"cumulative": True, "ignore": "n"}, "Row 3.*cannot fall"),
        ({"inspection": "weekly", "ignore": "n"}, "must be repeated, once, none"),
        ({"inspection": [5, 8], "ignore": "n"}, "Row 3.*no inspection then"),
        ({"run_out": 90, "ignore": "n"}, "no row has that time"),
        ({"log_base": 7, "ignore": "n"}, "must be 10, e, 2 or none"),
    ],
)
def test_counts_and_answers_that_cannot_be_are_refused(options, message):
    assert re.search(message, question("time,n,failed / 5,10,3 / 9,9,2", **options))


def test_a_title_may_be_the_only_sign_of_survivors():
    content = "Crack test on 40 parts / days,failures / 10,2 / 30,3"
    with pytest.warns(jp.JpaltWarning, match="speaks of 40 units.*--started 40"):
        read(content)
    assert rows(read(content, started=40)) == [(0, 10, 2, 0), (10, 30, 3, 35)]


def test_a_few_shared_times_look_like_inspections():
    content = "t,status / " + " / ".join(["48,F"] * 3 + ["168,F"] * 4 + ["500,F"] * 3 + ["500,S"])
    with pytest.warns(jp.JpaltWarning, match="10 failures are taken as exact, but they share 3 times"):
        read(content)
    assert read(content, inspection="repeated").since.tolist() == [0] * 3 + [48] * 4 + [168] * 3 + [500]
    assert read(content, inspection=[24, 48, 168, 336, 500]).since.tolist() == [24] * 3 + [48] * 4 + [336] * 3 + [500]
    assert read(content, inspection="none").since is None


def test_ties_at_the_end_of_each_level_look_like_run_outs():
    content = "hours,volts / 900,5 / 410,5 / 900,5 / 900,5 / 35,9 / 80,9 / 300,9 / 300,9 / 120,9"
    assert "(--run-out 300,900)" in question(content, stress="volts")
    data = read(content, stress="volts", run_out=[300, 900])
    assert data.censored.tolist() == [1, 0, 1, 1, 0, 0, 1, 1, 0]
    assert read(content, stress="volts", run_out="none").counts.failed == 9


@pytest.mark.parametrize("label", ["shelved", "Test stopped"])
def test_the_end_of_the_test_is_no_cause(label):
    last = [f"90,{label}"] * (2 if label == "shelved" else 1)
    content = " / ".join(["time,mode", "12,leak", "30,crack", "55,leak", *last])
    assert f"censored_value={label!r}" in question(content, cause="mode")
    assert read(content, cause="mode", censored_value=label).causes == ("leak", "crack")
    assert len(read(content, cause="mode", failure_value=label).causes) == 3


def test_survivors_with_staggered_starts_are_no_cause_either():
    content = "time,mode / 12,leak / 30,crack / 55,leak / 70,{0} / 81,{0} / {1},{0}"
    assert "censored_value='Study ended'" in question(content.format("Study ended", 20), cause="mode")
    with pytest.warns(jp.JpaltWarning, match="--censored-value shelved"):
        read(content.format("shelved", 95), cause="mode")
    assert len(read(content.format("End cap", 20), cause="mode").causes) == 3


@pytest.mark.parametrize(("header", "base"), [("ln(life)", "e"), ("LogN", 10), ("lg hours", 10), ("log2_time", 2)])
def test_logarithms_are_asked_about_and_undone(header, base):
    content = f"{header} / -0.5 / 1 / 3.5"
    assert "--log-base e" in question(content)
    expected = (np.e if base == "e" else base) ** np.array([-0.5, 1, 3.5])
    np.testing.assert_allclose(read(content, log_base=base).time, expected)


def test_logarithms_are_known_by_their_values_too():
    content = "{},load / 6.1,20 / 6.4,20 / 5.8,20 / 5.2,30 / 4.9,30 / 5.5,30"
    for header, why in (("Cycles", "small fractions"), ("Life", "alike at every stress")):
        with pytest.warns(jp.JpaltWarning, match=why):
            read(content.format(header), stress="load")
    assert read("Logged hours / 3 / 50").counts.failed == 2


@st.composite
def tables(draw):
    """A made-up table of readouts in one of its layouts, the flags that are true of it, and its true rows."""
    random = np.random.default_rng(draw(st.integers(0, 10**6)))
    kind = draw(st.sampled_from(["tested", "at_risk", "surviving", "started"]))
    is_cumulative = kind != "tested" and draw(st.booleans())
    headers = ["Qty", "Sample size", "Pieces", "X", "Population"]
    total = draw(st.sampled_from([*headers, "No. good", "Survivors"] if kind == "surviving" else headers))
    failures = (
        "Cumulative failures" if is_cumulative and draw(st.booleans()) else draw(st.sampled_from(["Failed", "Fails"]))
    )
    lines = []
    expected = []
    for volts in [20, 35][: draw(st.integers(1, 2))]:
        time = np.cumsum(random.integers(20, 200, 4))
        failed = random.integers(2, 7, 4)
        units = int(random.integers(30, 80))
        left = units - np.cumsum(failed)
        totals = {"tested": failed + random.integers(5, 50, 4), "at_risk": left + failed, "surviving": left}
        totals = totals.get(kind, [units] * 4)
        lines += zip(time, totals, np.cumsum(failed) if is_cumulative else failed, [volts] * 4, strict=True)
        since = [0] * 4 if kind == "tested" else [0, *time[:-1]]
        censored = totals - failed if kind == "tested" else [0, 0, 0, left[-1]]
        expected += zip(since, time, failed, censored, strict=True)
    body = [",".join(map(str, lines[place])) for place in random.permutation(len(lines))]
    true = {kind: total, "failed": failures, "stress": "volts"} | ({"cumulative": True} if is_cumulative else {})
    return " / ".join([f"Hours,{total},{failures},volts", *body]), true, expected


def offers_in(message):
    """Each set of flags that a message offers, in the form of options."""
    for flags in re.findall(r"\((--(?:'[^']*'|[^()'])*)\)", message):
        pieces = [shlex.split(piece) for piece in re.split(r"(?:^| )--", flags)[1:]]
        yield {words[0].replace("-", "_"): words[1] if words[1:] else True for words in pieces}


@settings(max_examples=100, derandomize=True, deadline=None, database=None)
@given(tables())
def test_following_the_advice_conserves_the_units(table):
    """The user knows what each column is, and takes every offer that is true, in an error or in a warning."""
    content, true, expected = table
    options = {"stress": "volts"}
    for _ in range(4):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                data, message = read(content, **options), " ".join(str(each.message) for each in caught)
            except jp.InputError as error:
                data, message = None, str(error)
        taken = {
            key: value for offer in offers_in(message) if offer.items() <= true.items() for key, value in offer.items()
        }
        if taken.items() <= options.items():
            break
        options |= taken
    assert data is not None, message
    assert sorted(rows(data)) == sorted(expected), message
