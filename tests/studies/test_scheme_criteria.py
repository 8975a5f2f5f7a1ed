import csv
import io

import numpy as np
import pytest

import jpalt as jp

SPECIFICATION = """
[model]
lifetime = "exponential"
[params]
rate = [0.5, 2]
acceleration = 3
[plan]
stress = "constant"
[schemes]
first.removals = "4, 0"
last.removals = "0, 4"
"""


def test_two_exponential_arms_in_closed_form(tmp_path, jpalt_command):
    path = tmp_path / "study.toml"
    path.write_text(SPECIFICATION)
    table = jp.compare_schemes(path).to_frame()
    rate = table["rate"].to_numpy()
    np.testing.assert_allclose(table["determinant"], 4 / (3 * rate) ** 2)
    np.testing.assert_allclose(table["trace"], 4 / rate**2 + 2 / 9)
    np.testing.assert_allclose(table["variance_acceleration"], 9)
    np.testing.assert_allclose(table["sum_of_variances"], 9 + rate**2 / 2)
    # With a and then b units at risk, an arm runs with the chance (a exp(-b u) - b exp(-a u)) / (a - b).
    for scheme, (a, b) in {"first": (6, 1), "last": (6, 5)}.items():
        terms = [(a / (a - b), b), (-b / (a - b), a)]
        both = sum(v * w / (r + 3 * s) for v, r in terms for w, s in terms)
        rows = table[table["scheme"] == scheme]
        np.testing.assert_allclose(rows["expected_duration"] * rows["rate"], (1 / a + 1 / b) * 4 / 3 - both)
        assert set(rows["best_for"]) == {"expected_duration" if scheme == "last" else ""}
    printed = list(csv.DictReader(io.StringIO(jpalt_command("schemes", path, "--format", "csv").out)))
    assert [float(row["trace"]) for row in printed] == table["trace"].tolist()


def test_a_plan_that_identifies_too_little_has_no_figure_and_is_never_best():
    specification = {
        "model": {"lifetime": "exponential"},
        "params": {"rate": 1, "acceleration": 3},
        "plan": {"change_time": [1, "optimal"]},
        "schemes": {"short": {"units": 20, "time_limit": 0.5}, "long": {"units": 20}},
    }
    found = jp.compare_schemes(specification)
    table = found.to_frame().set_index("scheme")
    assert np.isnan(table.loc["short", "determinant"]).tolist() == [True, False] and "In 1 of the rows" in repr(found)
    assert table.loc["long", "change_time"].tolist() == pytest.approx([1, np.log(2)], rel=1e-5)
    assert table.loc["long", "best_for"].str.startswith("determinant").all()
