"""Outliers, sizes, and the ways to write a target or a temperature."""

import warnings

import numpy as np
import pytest

import jpalt as jp
from jpalt.studies.cells import cell_table
from jpalt.studies.sweep import Sweep

PLAIN = {"replicates": 40, "model": {"lifetime": "Exponential", "effect": "none"}, "params": {"rate": 2}}
OVEN = {"replicates": 5, "params": {"rate": 1, "activation_energy": 0.1}, "schemes": {"a": {"units": 6}}}


def test_outliers_move_the_samples_and_not_the_truth(tmp_path):
    clean = PLAIN | {"replicates": 2000, "schemes": {"a": {"units": 8}}, "targets": "mttf", "mle": {"intervals": []}}
    before = jp.run_study(clean, tmp_path).summary
    outliers = {"contamination": {"share": [0, 0.25], "params": {"rate": 0.2}}}
    study = jp.run_study(clean | outliers, tmp_path, extend=True)
    without, within = study.summary.itertuples()
    assert (without.contamination, without.mean, within.truth) == (0, before["mean"][0], pytest.approx(0.5))
    assert abs(within.bias - 0.25 * (5 - 0.5)) < 4 * within.bias_mcse


def test_schemes_in_n_and_m(tmp_path):
    schemes = {"first": {"removals": "n-m, 0*(m-1)"}, "last": {"units": "n", "failures": "m"}, "all": {"units": 8}}
    study = jp.run_study(PLAIN | {"plan": {"sizes": [[12, 4], [20, 8]]}, "schemes": schemes}, tmp_path)
    assert study.cells[["scheme", "units", "failures"]].to_numpy().tolist() == [
        ["all", 8, 8],
        *([name, *size] for size in ([12, 4], [20, 8]) for name in ("first", "last")),
    ]
    assert study.samples(3).censored[0].tolist() == [12, *[0] * 7]
    assert r"| 20 | 8 | first | (n-m, 0\*(m-1)) |" in study.tables().to_markdown()


def test_a_target_by_formula_or_by_another_name(small, tmp_path):
    labels = {"B10": "Tenth", "mean_life": "Mean", "median": "Half"}
    study = jp.run_study(small(targets=["B10", "mttf", "rate * acceleration", "median"], labels=labels), tmp_path)
    assert all(f"**{label} (true" in str(study.tables()) for label in labels.values())
    assert "**Life (true" in str(study.tables(where={"target": "mttf"}, labels={"mttf": "Life"}))
    assert study.to_markdown(where={"target": "B10"}) == study.to_markdown(where={"target": "quantile(0.1)"})
    values = study.replay(1, 3).values
    assert values["rate * acceleration:truth"] == 3
    assert values["rate * acceleration:mle"] == pytest.approx(np.prod(list(study.replay(1, 3).fit.params.values())))


def test_a_formula_applies_to_the_models_that_have_its_parameters(small):
    changes = {"model": {"lifetime": ["Exponential", "Weibull"]}, "fit": {"lifetime": ["Exponential", "Weibull"]}}
    changes |= {"params": {"rate": 1, "shape": 2, "scale": 1, "acceleration": 2}}
    blocks = Sweep(small(**changes, targets=["1 / acceleration", "scale / acceleration"])).grid.blocks
    truths = [[block.has_truth(target) for target in block.targets] for block in blocks]
    assert truths == [[True], [True, False], [True], [True, True]]


def test_a_family_on_the_unit_interval_is_accepted(small):
    model = {"lifetime": "Kumaraswamy", "effect": ["time", "hazard"]}
    plan = {"change_time": 0.4, "stress": ["step", "constant"]}
    assert Sweep(small(model=model, params={"shape": 1.5, "power": 2, "acceleration": 2}, plan=plan)).grid.size == 4


def test_temperatures_may_have_a_unit_and_celsius_is_warned_of_once(tmp_path):
    def oven(use, levels, **keys):
        model = {"lifetime": "Exponential", "law": f"Arrhenius({use})", **keys}
        return OVEN | {"model": model, "plan": {"stress": "constant", "levels": levels}}

    written = Sweep(oven("40C", ["85C", "125C"]))
    assert written.hash == Sweep(oven(313.15, [358.15, 398.15])).hash
    assert cell_table(written.grid, range(1))["stress_levels"].to_pylist() == ["358.15, 398.15"]
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        jp.run_study(oven(100, [105, 125]), tmp_path)
        study = jp.run_study(oven(100, [105, 125], cryogenic=True), tmp_path)
    assert len(seen) == 1 and "cryogenic = true" in str(seen[0].message)
    assert study.summary.warnings.isna().all()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"contamination": {"share": 0.1}}, "contamination.params: give the values"),
        ({"contamination": {"share": 1, "params": {"rate": 1}}}, "contamination.share: .* between 0 and 1"),
        ({"contamination": {"share": 0.1, "params": {"rte": 1}}}, "contamination.params.rte: .* 'rate'"),
        ({"contamination": {"share": 0.1, "params": {"rate": 0}}}, "contamination.params: rate is 0"),
        ({"plan": {"sizes": [20, 10]}}, "plan.sizes: no scheme is written in n and m"),
        ({"schemes": {"a": {"removals": "n-m, 0*(m-1)"}}}, "plan.sizes: this key is missing"),
        ({"schemes": {"a": {"removals": "(2, 0)*(m/2)"}}, "plan": {"sizes": [30, 10]}}, "schemes.a.removals: For n"),
        ({"plan": {"sizes": [[10, 20]]}}, "plan.sizes: it is 20"),
        ({"targets": "rate / scale"}, "targets: Unknown parameter 'scale'"),
        ({"targets": "-log(rate)"}, "targets: .* cannot be a name"),
        ({"divergence": {}}, "divergence.beta: this key is missing"),
        ({"least_squares": {"intervals": "wald"}}, "least_squares.intervals: Unknown interval"),
    ],
)
def test_a_mistake_names_its_key(changes, message):
    with pytest.raises(jp.InputError, match=message):
        Sweep(PLAIN | {"schemes": {"a": {"units": 8}}} | changes)
