"""Workbooks, frames, paths and the bundled data sets."""

import datetime
import io
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pytest

import jpalt as jp
from jpalt.io import limits

TABLE = [("Hours", "Failed", "Count"), (1.419, True, 1), (943, True, 2), (1000, False, 7)]
COLUMNS = {name: list(cells) for name, *cells in zip(*TABLE, strict=True)}
EXPECTED = [[1.419, 943, 1000], [1, 2, 0], [0, 0, 7]]


def columns(data):
    return [column.tolist() for column in data.rows[:3]]


def workbook(**sheets):
    book, stream = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(stream)
    stream.seek(0)
    return stream


def edited(stream, *replacements):
    """The workbook with its first sheet's XML changed, as other programs write it."""
    result = io.BytesIO()
    with zipfile.ZipFile(stream) as source, zipfile.ZipFile(result, "w") as target:
        for name in source.namelist():
            content = source.read(name).replace(b"<v></v>", b"<v />").replace(b"<v/>", b"<v />")
            for old, new in replacements if name.endswith("sheet1.xml") else ():
                assert old in content
                content = content.replace(old, new)
            target.writestr(name, content)
    result.seek(0)
    return result


def test_a_workbook_with_a_cover_sheet_a_title_and_a_margin():
    rows = [("Pump test",), (), *((None, *row) for row in TABLE), ()]
    assert columns(jp.read_data(workbook(About=[("Read me",)], Test=rows))) == EXPECTED


def test_sheets_are_chosen_by_name_or_position():
    sheets = {"Old": [("time",), (5,)], "New": TABLE}
    with pytest.raises(jp.InputError, match=r"'Old', 'New'.*--sheet Old"):
        jp.read_data(workbook(**sheets))
    for sheet in ("new", 2):
        assert columns(jp.read_data(workbook(**sheets), sheet=sheet)) == EXPECTED
    with pytest.raises(jp.InputError, match="matches no sheet"):
        jp.read_data(workbook(**sheets), sheet="Newer")


def test_numbers_stored_as_text_leave_true_numbers_alone():
    assert jp.read_data(workbook(A=[("time",), (1.419,), ("2,5",)])).time.tolist() == [1.419, 2.5]


def test_a_wrong_declared_extent_loses_no_row():
    assert columns(jp.read_data(edited(workbook(A=TABLE), (b'ref="A1:C4"', b'ref="A1:A2"')))) == EXPECTED


def test_formulas_give_their_saved_results():
    rows = [("time",), (2,), ("=A2*3",), ('=""',)]
    with pytest.raises(jp.InputError, match=r"Row 3, column 'time', is '=A2\*3'.*no saved result"):
        jp.read_data(workbook(A=rows))
    saved = edited(workbook(A=rows), (b"A2*3</f><v />", b"A2*3</f><v>6</v>"), (b'<c r="A4">', b'<c r="A4" t="str">'))
    assert jp.read_data(saved).time.tolist() == [2, 6]


@pytest.mark.parametrize("header", ["removed", "status", "volts"])
def test_the_zero_that_a_library_stores_for_a_formula_is_no_result(header):
    rows = [("time", header), (2, "=1+2"), (3, "=1-1")]
    zeros = edited(workbook(A=rows), (b"<v />", b"<v>0</v>"))
    with pytest.raises(jp.InputError, match=f"Row 2, column '{header}'.*open the workbook"):
        jp.read_data(zeros)


def test_a_zero_among_calculated_results_is_one():
    rows = [("time", "removed"), (2, "=1+2"), (3, "=1-1")]
    saved = edited(workbook(A=rows), (b"1+2</f><v />", b"1+2</f><v>3</v>"), (b"<v />", b"<v>0</v>"))
    assert jp.read_data(saved).censored.tolist() == [3, 0]


@pytest.mark.parametrize("cell", [datetime.date(2024, 3, 1), datetime.time(12, 30), datetime.timedelta(hours=30)])
def test_dates_are_not_read_as_their_serial_numbers(cell):
    for source in (workbook(A=[("time",), (cell,)]), pd.DataFrame({"time": [cell]}), pl.DataFrame({"time": [cell]})):
        with pytest.raises(jp.InputError, match="dates and clock times are not supported"):
            jp.read_data(source)


def test_a_workbook_is_refused_by_its_unpacked_size(monkeypatch):
    stream = workbook(A=[("time",), *[(1,)] * 2000])
    monkeypatch.setattr(limits, "MOST_WORKBOOK_BYTES", 2 * len(stream.getvalue()))
    with pytest.raises(jp.InputError, match="unpacks to"):
        jp.read_data(stream)


@pytest.mark.parametrize(
    "frame",
    [
        pd.DataFrame(COLUMNS),
        pd.DataFrame(COLUMNS).convert_dtypes(),
        pd.DataFrame(COLUMNS).convert_dtypes(dtype_backend="pyarrow"),
        pd.DataFrame(COLUMNS).astype(str),
        pd.DataFrame(COLUMNS).astype(object),
        pd.DataFrame(COLUMNS).astype("category"),
        pd.DataFrame(COLUMNS).set_index("Hours"),
        pd.DataFrame(COLUMNS).assign(tags=[[1], [2], []]),
        pl.DataFrame(COLUMNS),
        pl.DataFrame(COLUMNS).lazy(),
        pl.DataFrame(COLUMNS).cast(pl.String),
        pl.DataFrame(COLUMNS | {"tags": [[1], [2], []]}),
    ],
)
def test_frames(frame):
    assert columns(jp.read_data(frame)) == EXPECTED


@pytest.mark.parametrize("library", [pd, pl])
def test_a_missing_value_in_a_frame_is_reported(library):
    with pytest.raises(jp.InputError, match="Row 1, column 'status', is empty"):
        jp.read_data(library.DataFrame({"time": [1, 2], "status": ["F", None]}))
    with pytest.raises(jp.InputError, match="Row 1, column 1, is empty"):
        jp.read_data(library.Series([1.0, None, 3.0]))


def test_a_batch_comes_back_from_its_own_frame_and_file(tmp_path):
    data = jp.Data([[1.5, 2, 7], [3, 4.25, 7]], [1, 1, 0], [0, 2, 4], change_time=[np.inf, 0, 0])
    data.to_frame().to_csv(tmp_path / "batch.csv")
    for source in (data.to_frame(), tmp_path / "batch.csv"):
        np.testing.assert_array_equal(jp.read_data(source, batch=True).rows, data.rows)
        np.testing.assert_array_equal(jp.read_data(source, only={"sample": 1}).rows, data[1].rows)


def test_wrong_sources(tmp_path):
    for source, message in [(tmp_path / "no.csv", "Cannot open"), (tmp_path, "folder"), ([1, 2], r"jp\.Data")]:
        with pytest.raises(jp.InputError, match=message):
            jp.read_data(source)


def test_the_step_stress_sets_come_with_their_plans():
    solar = jp.load_dataset("solar_lighting")
    assert solar.counts == (35, 31, 4, 16, 15, 0, 4)
    assert solar.plan == jp.Plan.step_stress(jp.Scheme.type1(35, 6), 5) == jp.load_dataset("solar_lighting", 5).plan
    removals = [4, 2, 4, 3, 2, 4, 2, 4, 3, 2]
    assert jp.load_dataset("shafay_example").plan == jp.Plan.step_stress(jp.Scheme(removals), 0.7)
    with pytest.raises(jp.InputError, match="change at 5"):
        jp.load_dataset("solar_lighting", 4)


def test_the_insulating_fluid_is_pooled_only_on_purpose():
    with pytest.raises(jp.InputError, match="--ignore kilovolts"):
        jp.load_dataset("insulating_fluid")
    plan = jp.load_dataset("insulating_fluid", use=30, accelerated=36).plan
    assert plan == jp.Plan.constant_stress(jp.Scheme.complete(11), jp.Scheme.complete(15))
    assert jp.load_dataset("insulating_fluid", only={"kilovolts": 34}).counts.units == 19


def test_every_listed_set_loads():
    names = jp.list_datasets().to_dict()["columns"]["name"]
    options = {"insulating_fluid": {"ignore": "kilovolts"}}
    units = [jp.load_dataset(name, **options.get(name, {})).counts.units for name in names]
    assert units == [35, 76, 45, 23, 48, 40, 35, 165, 250, 11]
    with pytest.raises(jp.InputError, match="Did you mean 'ball_bearings'"):
        jp.load_dataset("bearings")
