"""Tables of a study with more methods than a page is wide, several priors, and groups in two arms."""

import numpy as np
import pytest
from matplotlib.figure import Figure

import jpalt as jp
from jpalt.studies.run import runner

LOSSES = ["SquaredError", "Linex(0.5)", "GeneralEntropy(1)"]


@pytest.fixture(scope="module")
def study(small, tmp_path_factory):
    priors = {
        name: {"rate": f"Gamma({size}, {size})", "acceleration": "Gamma(2, 1)"} for name, size in (("p", 2), ("q", 9))
    }
    schemes = {"a": {"removals": [2, 0, 1, 0, 0, 2]}, "b": {"use": {"units": 6}, "accelerated": {"units": 4}}}
    changes = {
        "plan": {"stress": "constant", "group_size": 2},
        "mle": {"intervals": "log"},
        "bayes": {"losses": LOSSES},
    }
    return jp.run_study(
        small(replicates=20, priors=priors, schemes=schemes, **changes), tmp_path_factory.mktemp("many")
    )


def test_a_method_without_a_prior_appears_once_and_sizes_go_with_the_removals(study):
    sheet = study.tables().sheets[0]
    assert [column.group for column in sheet.columns][:3] == ["MLE", "MLE", "Bayes, squared error, prior p"]
    assert len(sheet.columns) == 2 * 7 and "groups in each arm" in sheet.notes[-1]
    assert [line[2:4] for line in sheet.panels[0].settings] == [["11", "6"], ["6; 4", "6; 4"]] * 2
    wanted = study.summary.query("target == 'rate' and prior == 'q' and loss == 'GeneralEntropy(1)'")
    assert sorted(line[-1].value for line in sheet.panels[0].figures) == sorted(wanted.mse)


def test_the_estimators_of_a_setting_stay_in_one_float(study):
    tables = study.tables(["bias", "mse"])
    floats = tables.to_latex().split(r"\begin{table}")[1:]
    assert len(floats) <= 2
    assert [each.count("\nMLE &") for each in floats] == [each.count("entropy($1$), prior q &") for each in floats]
    (wide,), (turned,) = tables.sheets, tables._turned
    assert [len(panel.figures) for panel in turned.panels] == [7] * 4
    for target, panel in enumerate(wide.panels):
        for line, setting in zip(panel.figures, turned.panels, strict=True):
            assert line == [each for method in setting.figures for each in method[2 * target : 2 * target + 2]]


def test_a_turned_table_fits_an_article(study, compiled):
    compiled(study.tables(errors=True).to_latex(), 11, "")


def test_a_heat_map_has_each_cell_in_its_place(study):
    where = {"prior": "q", "method": "bayes", "target": "acceleration"}
    ax = jp.plot_heat_map(study, "rmse", "scheme", where=where, ax=Figure().subplots())
    rows = study.summary.query("prior == 'q' and loss == 'SquaredError()' and target == 'acceleration'")
    assert np.array_equal(ax.images[0].get_array(), rows.pivot(index="acceleration", columns="scheme", values="rmse"))
    assert ax.get_title() == "acceleration, bayes, SquaredError()"
    with pytest.raises(jp.InputError, match="Choose a value of prior with where"):
        jp.plot_heat_map(study, "rmse", "scheme", "acceleration")


def test_progress_moves_with_each_cell_of_a_task(small, tmp_path, monkeypatch):
    steps = []
    monkeypatch.setattr(runner.Progress, "advance", lambda _, replicates: steps.append(replicates))
    assert jp.run_study(small(), tmp_path).manifest["layout"]["cells_per_chunk"] > 2
    assert steps == [600, 600]
