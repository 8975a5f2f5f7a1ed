"""However a file is saved, it gives the result of the clean one."""

import io
import math

import numpy as np
import pytest

import jpalt as jp
from jpalt.io import limits
from jpalt.io.formats import text
from jpalt.io.formats.records import grid_from

CLEAN = "time,status,count\n120.5,F,1\n340.25,F,2\n340.25,S,1\n1419,F,1\n12500.5,S,1200\n"
ROWS = [(120.5, 1, 0), (340.25, 0, 1), (340.25, 2, 0), (1419, 1, 0), (12500.5, 0, 1200)]
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
NAMED = CLEAN.replace("time", "Durée (µs)")


def read(content, **options):
    return jp.read_data(io.BytesIO(content if isinstance(content, bytes) else content.encode()), **options)


def rows(data):
    return sorted(zip(data.time.tolist(), data.failed.tolist(), data.censored.tolist(), strict=True))


def with_status(failed, censored, header="status"):
    return CLEAN.replace(",F,", f",{failed},").replace(",S,", f",{censored},").replace("status", header)


@pytest.fixture(params=["standard library", "arrow"], autouse=True)
def engine(request, monkeypatch):
    if request.param == "arrow":
        monkeypatch.setattr(text, "ARROW_BYTES", 0)
        monkeypatch.setattr(text, "ARROW_LINES", 2)
    return request.param


FORMS = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    **{name: NAMED.encode(name) for name in ("utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")},
    "cyrillic title": ("Испытание\n" + CLEAN).encode("cp1251"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.strip(),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", " | "),
    "spaces": CLEAN.replace(",", "   "),
    "decimal commas": GERMAN,
    "decimal commas and tabs": GERMAN.replace(";", "\t"),
    "quoted decimal commas": '"' + GERMAN.strip().replace(";", '","').replace("\n", '"\n"') + '"',
    "declared delimiter": "sep=;\n" + GERMAN,
    "thousands commas": CLEAN.replace("1419", '"1,419"').replace("12500.5", '"12,500.5"').replace("1200", '"1,200"'),
    "thousands points": GERMAN.replace("1419", "1.419").replace("12500", "12.500").replace("1200", "1.200"),
    "thousands spaces": GERMAN.replace("1419", "1\xa0419").replace("12500", "12 500"),
    "thousands apostrophes": CLEAN.replace("12500", "12'500"),
    "exponents": CLEAN.replace("1419", "1.419E+03"),
    "upper case": CLEAN.upper(),
    "lower case": CLEAN.lower(),
    "padding": CLEAN.replace(",", " , "),
    "trailing delimiter": CLEAN.replace("\n", ",\n"),
    "units": CLEAN.replace("time", "Time to failure (h)"),
    "camel case": CLEAN.replace("time", "TimeToFailure").replace("count", "Qty"),
    "row of units": CLEAN.replace("count\n", "count\n[h],-,-\n"),
    "row of dashes": CLEAN.replace("count\n", "count\n-,-,-\n"),
    "title": "Pump life test, 2024\n\nOperator,Ann\nTemperature,85\n,,\n" + CLEAN,
    "title of two lines": '"Pump\nlife test",,\n' + CLEAN,
    "year as title": "2024\n" + CLEAN,
    "commented header": "# " + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n\n,,\n  \n"),
    "empty lines": CLEAN.replace("\n", "\n\n"),
    "unsorted": "\n".join(CLEAN.split()[:1] + CLEAN.split()[:0:-1]),
    "remarks": CLEAN.replace("\n", ',"seal, then\nshaft"\n').replace('"seal, then\nshaft"', "comment", 1),
    "row numbers": "\n".join(f"{i or ''},{line}" for i, line in enumerate(CLEAN.split())),
    **{
        "/".join(words): with_status(*words)
        for words in [
            ("F", "C"),
            ("Failed", "Censored"),
            ("Failure", "Right", "Censoring Indicator"),
            ("failed", "Suspended", "State"),
            ("TRUE", "FALSE", "Failed"),
            ("FALSE", "TRUE", "Censored"),
            ("T", "F", "event"),
            ("no", "yes", "Suspended?"),
            ("1", "0"),
            ("1.0", "0.0", "event"),
            ("0", "1", "Censor (1=censored)"),
            ("F", "S", "fail"),
            ("F", "S", "Type"),
        ]
    },
}


@pytest.mark.parametrize("content", FORMS.values(), ids=FORMS)
def test_each_form_gives_the_clean_rows(content):
    assert rows(read(content)) == ROWS


@pytest.mark.parametrize(
    ("content", "times"),
    [
        ("3\n1.5\n2", [1.5, 2, 3]),
        ("Zeit\n0,14\n1,324\n6", [0.14, 1.324, 6]),
        ("Time (h, total)\n0,5\n1,25", [0.5, 1.25]),
        ("Hours\n943\n1 419", [943, 1419]),
        ("Failures\n5\n8", [5, 8]),
        ("Pump A\n5\n8", [5, 8]),
        ("Failure times of pumps\nhours\n5\n8", [5, 8]),
        ("time\n1.419\n2.188", [1.419, 2.188]),
        ("time;status\n1,419;F\n2,188;F", [1.419, 2.188]),
        ("time,status\n1.419,F\n943,F", [1.419, 943]),
        ('time\n"1,419"\n"1,23,456"', [1419, 123456]),
        ('7, 90, 455, 980, "1,050", "12,300"', [7, 90, 455, 980, 1050, 12300]),
        ("time;n\n7;1\n90;1\n455;1\n980;1\n1.050;1\n12.300;1", [7, 90, 455, 980, 1050, 12300]),
        ("Pumps\nhours,4,2,9", [2, 4, 9]),
        ("4 2 9", [2, 4, 9]),
    ],
)
def test_times_alone(content, times):
    assert rows(read(content)) == [(time, 1, 0) for time in times]


@pytest.mark.parametrize("content", ['time\n"1,419"\n943\n"2,188"', "time;status\n1,419;F\n943;F\n2,188;F"])
def test_an_unsettled_comma_is_asked_about(content):
    with pytest.raises(jp.InputError, match=r"Row 2, column 'time', is '1,419'.*decimal='\.' \(--decimal \.\)"):
        read(content)
    assert sorted(read(content, decimal=".").time) == [943, 1419, 2188]
    assert sorted(read(content, decimal=",").time) == [1.419, 2.188, 943]


def test_lines_that_may_be_one_number_or_two_are_asked_about():
    with pytest.raises(jp.InputError, match=r"--time 1 --status 2.*--delimiter none"):
        read("10,1\n7,0\n")
    assert rows(read("10,1\n7,0\n", time=1, status=2, failure_value=1)) == [(7, 0, 1), (10, 1, 0)]
    assert rows(read("10,1\n7,0\n", delimiter="none")) == [(7, 1, 0), (10.1, 1, 0)]
    with pytest.raises(jp.InputError, match="--delimiter none"):
        read("10 200\n20 300\n")


def test_options_settle_the_encoding_and_the_header():
    content = "время,узел\n5,старый\n3,новый\n".encode("cp1251")
    data = read(content, encoding="cp1251", time="Время", arm="узел", use="старый")
    assert (data.time.tolist(), data.change_time.tolist()) == ([5, 3], [math.inf, 0])
    assert rows(read("1,2,3\n" + CLEAN, header_row=2)) == ROWS


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("120.5", "", "Row 2, column 'time', is empty"),
        ("120.5", "NaN", "Row 2, column 'time', is 'NaN'"),
        ("120.5", "about 120", "Row 2, column 'time', is 'about 120'"),
        ("1419", "-3", "Row 5, column 'time', is '-3'.*negative"),
        ("1419", "inf", "Row 5, column 'time', is 'inf'.*finite"),
        ("1419", "1e999", "Row 5, column 'time', is '1e999'.*finite"),
        ("1419", "0", "Row 5.*fail at time 0"),
        ("1419", "10³", "Row 5, column 'time', is '10³'"),
        ("1419", "1_419", "Row 5, column 'time', is '1_419'"),
        ("1419", '"14,19"', "Row 5.*one mark throughout"),
        ("1419", "1419+", "Row 5.*status column"),
        ("1419", "1400-1500", "Row 5.*interval"),
        ("1419", "2024-03-01", "Row 5.*dates"),
        ("1419", "12:30", "Row 5.*clock times"),
        ("1419", "1,419", "Row 5, column 4.*ends at column 3"),
        ("1419,F", "1419,Faild", "Row 5, column 'status', is 'Faild'.*--failure-value"),
        ("1419,F", "1419,", "Row 5, column 'status', is empty"),
        ("1419,F", "1419,Interval", "Row 5.*both its ends.*--lower"),
        ("1419,F,1", "1419,F", "Row 5, column 'count', is empty"),
        ("1419,F,1", '1419,F,"1', "Line 5.*quote"),
        ("1200", "1.5", "Row 6, column 'count', is '1.5'.*whole"),
        ("1200", "-1", "Row 6, column 'count', is '-1'"),
        ("1200\n", "1200\n\nTotal,,1205\n", "Row 8, column 'time', is 'Total'"),
        ("1200\n", "1200\ntime,status,count\n5,F,1\n", "Row 7.*header may appear only once"),
    ],
)
def test_a_bad_cell_is_reported_by_row_and_column(old, new, message):
    with pytest.raises(jp.InputError, match=message):
        read(CLEAN.replace(old, new))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("time\nabc\n1\n2", "Row 2, column 'time', is 'abc'"),
        ("1O\n2\n3", "Row 1, column 1, is '1O'"),
        ("1\n2\nabc\n4", "Row 3, column 1, is 'abc'"),
        ("4,5,x,7", "Row 1, column 3, is 'x'"),
        ("state,time,x\nF,1,a\nstatus,time,count\nF,2,1", "Row 3"),
        ("", "no rows"),
        ("time,status\n", "no rows"),
        (b"\xd0\xcf\x11\xe0\xa1", r"\.xls"),
        (b"\x89PNG\r\n\x1a\n\0\0", "not a text file"),
        (b"PK\x03\x04 cut short", "damaged"),
    ],
)
def test_no_row_passes_for_a_title_and_other_files_are_named(content, message):
    with pytest.raises(jp.InputError, match=message):
        read(content)


@pytest.mark.parametrize(
    ("limit", "message"), [("MOST_ROWS", "4 rows"), ("MOST_BYTES", "4 bytes"), ("MOST_CELLS", "4 cells")]
)
def test_size_limits(limit, message, monkeypatch):
    monkeypatch.setattr(limits, limit, 4)
    with pytest.raises(jp.InputError, match=f"limit of {message}"):
        read(CLEAN)


@pytest.mark.parametrize("form", ["clean", "crlf", "decimal commas", "title", "empty lines", "quoted decimal commas"])
def test_regular_files_take_the_quick_way_only_when_large(form, engine, monkeypatch):
    slow = []
    monkeypatch.setattr(text, "grid_from", lambda *arguments: slow.append(form) or grid_from(*arguments))
    read(FORMS[form])
    assert bool(slow) == (engine != "arrow")


def test_an_endless_stream_is_refused():
    class Endless:
        def read(self, size):
            return b"1\n" * (size // 2)

    with pytest.raises(jp.InputError, match="limit of 20,000,000 rows"):
        jp.read_data(Endless())


@pytest.mark.parametrize(("delimiter", "mark"), [(",", "."), (";", ","), ("\t", "."), ("\t", ",")])
def test_random_numbers_come_back_exactly(delimiter, mark):
    random = np.random.default_rng(1)
    time, failed, censored = np.exp(random.normal(0, 12, 5000)), *random.integers(0, 3, (2, 5000))
    lines = [
        delimiter.join(map(repr, row)) for row in zip(time.tolist(), failed.tolist(), censored.tolist(), strict=True)
    ]
    data = read("\n".join([delimiter.join(["time", "failed", "censored"]), *lines]).replace(".", mark))
    for found, written in zip(data.rows, (time, failed, censored), strict=False):
        np.testing.assert_array_equal(found, written)


@pytest.mark.filterwarnings("ignore::jpalt.JpaltWarning")
def test_mangled_files_are_read_or_refused_but_never_crash():
    random, outcomes = np.random.default_rng(2), set()
    pieces = [*',;\t \n\r"().-01F\xa0', "time", "arm", "censored", "\n\n", "1,419", "é"]
    for _ in range(400):
        letters = list((CLEAN, GERMAN, "time\n1\n2\n")[random.integers(3)])
        for _ in range(random.integers(1, 6)):
            start = random.integers(len(letters) + 1)
            letters[start : start + random.integers(8)] = [random.choice(pieces)]
        try:
            outcomes.add(type(read("".join(letters))))
        except jp.InputError:
            outcomes.add(jp.InputError)
    assert outcomes == {jp.Data, jp.InputError}
