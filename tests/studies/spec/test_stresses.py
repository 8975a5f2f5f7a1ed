"""Several stresses, categories, terms, ramps and parameters that vary: a specification means what Python does."""

import tomllib

import numpy as np
import pytest

import jpalt as jp
from jpalt.studies.cells import cell_table
from jpalt.studies.sweep import Sweep

NAMED = """
replicates = 300
targets = ["V.exponent", "B10(stress={T: 55C})"]
model = { lifetime = "Exponential", law = { V = "InversePower(5)", maker = "FreeFactors([A, B])", T = "Eyring(40C)" } }
params = { rate = 1, T.activation_energy = 0.1, V.exponent = 1.5, maker.acceleration_1 = 1.3 }
schemes = { a = { units = 8 } }
mle = { intervals = "wald" }
[plan]
stress = ["constant", "step"]
change_times = [0.1, 0.2, 0.3]
levels = [
    { T = "70C", V = 6, maker = "A" }, { T = "70C", V = 9, maker = "A" },
    { T = "100C", V = 6, maker = "A" }, { V = 6, T = "70C", maker = "B" },
]
"""
POWER = {"replicates": 5, "model": {"lifetime": "Exponential", "law": "InversePower(2)"}}
POWER |= {"params": {"rate": 1, "exponent": 2}, "schemes": {"a": {"units": 8}}}


def cell_of(specification, index=0):
    sweep = Sweep(specification)
    assert Sweep(sweep.stored).hash == sweep.hash
    assert Sweep(sweep.stored).grid[index].stream(0) == sweep.grid[index].stream(0)
    cell = sweep.grid[index]
    return cell.block, cell.plan(cell.loading.changes)


def test_named_stresses_and_categories(tmp_path):
    block, plan = cell_of(tomllib.loads(NAMED), 1)
    laws = {"V": jp.InversePower(5), "maker": jp.FreeFactors(["A", "B"]), "T": jp.Eyring(313.15)}
    assert block.model == jp.Model(jp.Exponential, law=laws)
    assert block.targets[1] == jp.Quantile(0.1, stress={"T": "55C"})
    assert plan.arms[0].stress["V"] == jp.Stress([6, 9, 6, 6], [0.1, 0.2, 0.3])
    study = jp.run_study(tomllib.loads(NAMED.replace('["constant", "step"]\nchange_times', '"constant"\n#')), tmp_path)
    # Four arms settle four parameters exactly, so the exponent comes from the first two alone.
    totals = study.samples(0).time.reshape(300, 4, 8).sum(-1)
    exponent, life = study.summary.itertuples()
    assert exponent.mean == pytest.approx(np.mean(np.log(totals[:, 0] / totals[:, 1]) / np.log(9 / 6)), rel=1e-6)
    factor = 328.15 / 313.15 * np.exp(0.1 / 8.617333262e-5 * (1 / 313.15 - 1 / 328.15))
    assert life.truth == pytest.approx(-np.log(0.9) / factor)
    assert (exponent.no_failure_before, exponent.no_failure_after) == (0, 0)
    assert "T = 343.15, V = 6, maker = A; T" in study.tables(where={"target": "B10(stress={T: 55C})"}).to_markdown()


def test_a_name_changes_no_optimal_change_time():
    named = {
        "model": {"lifetime": "Exponential", "law": {"V": "InversePower(2)"}},
        "params": {"rate": 1, "V.exponent": 2},
    }
    named["plan"] = {"levels": [{"V": 3}, {"V": 5}], "change_time": "optimal"}
    # Both steps then expect half of the failures.
    time = cell_table(Sweep(POWER | named).grid, range(1))["change_time"][0].as_py()
    assert time == pytest.approx(np.log(2) / 1.5**2, rel=1e-4)


def test_ramps(tmp_path):
    """With x = r t and the use level 2, the age is r^2 t^3 / 12."""
    ramps = POWER | {"replicates": 500, "plan": {"stress": "ramp", "rates": [1, 10]}, "mle": {"intervals": []}}
    study = jp.run_study(ramps, tmp_path, keep_replicates=True)
    ages = np.repeat([1, 100], 8) * study.samples(0).time ** 3 / 12
    assert ages.mean() == pytest.approx(1, abs=4 / np.sqrt(ages.size))
    assert study.cells.stress_levels.tolist() == ["1 t, 10 t"] and set(study.replicates(0).failed_after) == {8}


@pytest.mark.parametrize(
    ("written", "history"),
    [
        (3, jp.Stress(3)),
        ({"rate": 2, "start": 1}, jp.Stress.ramp(2, start=1)),
        ({"times": [0, 1], "levels": [2, 5]}, jp.Stress.linear([0, 1], [2, 5])),
        ({"levels": [2, 5], "change_times": 1}, jp.Stress([2, 5], [1])),
    ],
)
def test_an_arm_may_state_any_history(written, history):
    for given in (written, history):
        arms = [{"units": 4, "stress": given}, {"units": 4, "stress": 9}]
        assert cell_of(POWER | {"schemes": {"a": {"arms": arms}}})[1].arms[0].stress == history
        named = [{"units": 4, "stress": {"V": arm["stress"]}} for arm in arms]
        changes = {"model": {"lifetime": "Exponential", "law": {"V": jp.InversePower(2)}}}
        changes |= {"params": {"rate": 1, "V": {"exponent": 2}}, "schemes": {"a": {"arms": named}}}
        assert cell_of(POWER | changes)[1].arms[0].stress["V"] == history


def test_terms_and_a_shape_that_varies():
    law = {"use": 2, "terms": {"linear": "log(x)", "square": "log(x) ^ 2"}}
    changes = {"model": {"lifetime": "Weibull", "law": law, "varying": {"shape": "InversePower(2)"}}}
    changes |= {"params": {"shape": 1, "scale": 1, "linear": 1, "square": 0, "shape.exponent": 0.3}}
    changes |= {"fit": {"varying": [{"shape": jp.InversePower(2)}, "none"]}}
    specification = POWER | changes | {"plan": {"stress": "constant", "levels": [3, 4, 5]}}
    (right, _), (wrong, _) = cell_of(specification), cell_of(specification, 1)
    terms = jp.Law.from_terms(2, **law["terms"])
    assert right.fitted == wrong.model == jp.Model(jp.Weibull, law=terms, varying={"shape": jp.InversePower(2)})
    assert wrong.fitted == jp.Model(jp.Weibull, law=terms)
    assert all(block.has_truth(target) for block in (right, wrong) for target in block.targets)
    cells = cell_table(Sweep(specification).grid, range(2))
    assert cells["fit_varying"].to_pylist() == ["shape by InversePower(2)", "none"]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (', maker = "B" }', " }", "plan.levels: every level must name the same stresses"),
        ('maker = "B"', 'maker = "C"', "plan.levels: .*'C'.* has no factor"),
        (', T = "Eyring(40C)"', "", r"params.T.activation_energy: Unknown parameter"),
        ("{T: 55C}", "{RH: 0.5}", "targets: .* no law for the stress 'RH'"),
        ('["constant", "step"]', '"ramp"', 'plan.stress: "ramp" needs a law of one stress'),
        ('"InversePower(5)"', "\"__import__('os')\"", "model.law: Unknown law"),
        ("[plan]", "[plan]\nrates = 1", "plan.rates: it applies only"),
    ],
)
def test_a_mistake_names_its_key(old, new, message):
    with pytest.raises(jp.InputError, match=message):
        Sweep(tomllib.loads(NAMED.replace(old, new)))


def test_a_list_of_removal_chances_is_an_axis(small):
    own = small(schemes={"a": {"units": 9, "failures": 4, "removal_chance": [0.1, 0.5]}, "b": {"units": 5}})
    by_plan = small(schemes={"a": {"units": 9, "failures": 4}, "b": {"units": 5}})
    by_plan["plan"]["removal_chance"] = [0.1, 0.5]
    grid = Sweep(own).grid
    assert Sweep(by_plan).hash == Sweep(own).hash
    assert cell_table(grid, range(0, 6, 2))["removal_chance"].to_pylist() == [0.1, 0.5, None]
    assert cell_of(own, 2)[1].arms[0].scheme == jp.Scheme.binomial(9, 4, 0.5)
