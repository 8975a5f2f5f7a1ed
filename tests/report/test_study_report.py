import shutil

import numpy as np
import pandas as pd
import pytest

import jpalt as jp


@pytest.fixture(scope="module")
def written(study):
    return pd.read_csv(study.folder / "summary.csv")


def test_coverage_is_that_of_the_summary_file(study, written, ax, drawn):
    assert jp.plot_coverage(study.folder, "acceleration", ax=ax, level=0.9) is ax
    for method, points, crosses in zip(("wald", "log"), drawn(ax, "points"), drawn(ax, "all-replicates"), strict=True):
        rows = written.query(f"target == 'acceleration' and level == 0.9 and method == {method!r}")
        np.testing.assert_allclose(points[:, 0], 100 * rows.coverage)
        np.testing.assert_allclose(crosses[::2, 0], 100 * rows.coverage_all[::2])
    assert [tick.get_text() for tick in ax.get_yticklabels()] == ["2 | 0.1", "2 | 0.7", "4 | 0.1", "4 | 0.7"]
    assert drawn(ax, "nominal")[0][0, 0] == 90


def test_mse_has_one_point_for_each_estimator(study, written, ax, drawn):
    jp.plot_mse(study, "rate", ax=ax, against="acceleration", where={"change_time": 0.7})
    rows = written.query("target == 'rate' and level == 0.9 and method == 'log' and change_time == 0.7")
    points = np.concatenate([*drawn(ax, "points"), *drawn(ax, "dominated")])
    np.testing.assert_allclose(points[points[:, 0].argsort()], rows[["acceleration", "mse"]])
    assert ax.get_yscale() == "log"


@pytest.mark.parametrize("wrong", [{"target": "rat"}, {"against": "shape"}, {"level": 0.8}, {"where": {"rate": 7}}])
def test_an_unknown_name_lists_the_choices(wrong, study, ax):
    with pytest.raises(jp.InputError, match="Choose from"):
        jp.plot_coverage(study, ax=ax, **wrong)


def test_a_scheme_name_is_not_mathematics(study, ax):
    jp.plot_mse(study, ax=ax, against="scheme").figure.draw_without_rendering()
    assert [tick.get_text() for tick in ax.get_xticklabels()] == ["_a $x_$ <b>"]


def test_the_command_reports_on_a_folder(study, written, jpalt_command, tmp_path, monkeypatch, read_page):
    monkeypatch.chdir(tmp_path)
    assert jpalt_command("report", study.folder).code == 0
    page = read_page(tmp_path / "sweep-report.html")
    assert list(page.sections) == ["results", "warnings", "target-1", "target-2", "grid"] and len(page.pictures) == 4
    assert f"The least share is {written.estimates.min() / 200:.1%}" in page.sections["warnings"]
    assert "Low coverage" in page.sections["warnings"]
    assert "<i>Trial</i>" in page.text and "_a $x_$ <b>" in page.sections["grid"] and not {"i", "b"} & set(page.tags)
    for arguments in ((study.folder, "--lifetime", "gied"), (study.folder, "--out", study.folder / "summary.csv")):
        assert jpalt_command("report", *arguments).code == 2
    assert "not a study folder" in jpalt_command("report", tmp_path).err


def test_a_study_with_nothing_finished_is_refused(study, tmp_path):
    for name in ("manifest.json", "cells.parquet"):
        shutil.copy(study.folder / name, tmp_path)
    with pytest.raises(jp.InputError, match="nothing to report yet"):
        jp.write_report(tmp_path, tmp_path / "r.html")


def test_a_large_unfinished_study_says_so(tmp_path, read_page):
    specification = {
        "replicates": 200,
        "targets": ["rate"],
        "model": {"lifetime": "Exponential"},
        "params": {"rate": list(range(1, 41)), "acceleration": list(range(1, 9))},
        "plan": {"change_time": 0.1},
        "schemes": {"small": {"units": 8}},
    }
    jp.run_study(specification, tmp_path / "part", shard="1/2")
    report = jp.write_report(tmp_path / "part", tmp_path / "r.html")
    assert report.warnings[0].startswith("Unfinished") and "of 320 cells" in report.warnings[0]
    assert "rate" in read_page(report.path).pictures[0]
