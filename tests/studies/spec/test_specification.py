import math
import re
import tomllib
from pathlib import Path

import numpy as np
import pytest

import jpalt as jp
from jpalt.studies.cells import cell_table
from jpalt.studies.sweep import Sweep

PAGES = [Path(__file__).parents[3] / "docs" / name for name in ("studies.md", "study-reference.md")]
DOCUMENTED = [
    text for page in PAGES for text in re.findall(r"```toml\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)
]


def cells_of(specification):
    grid = Sweep(specification).grid
    return cell_table(grid, range(grid.size)).to_pandas()


def rate(value):
    return {"params": {"rate": value, "acceleration": 2}}


def law(text="InversePower(2)", **plan):
    return {"model": {"lifetime": "Exponential", "law": text}, "params": {"rate": 1, "exponent": 2}, "plan": plan}


def scheme(**keys):
    return {"schemes": {"a": keys}}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"replicate": 5}, "replicate: Unknown key 'replicate'. Did you mean 'replicates'"),
        ({"replicates": 0}, "replicates: it is 0"),
        ({"replicates": "100"}, "replicates: it is '100'"),
        ({"replicates": 10**9}, "replicates: .* the most allowed is 10,000,000"),
        ({"format": 2}, "format: .* Upgrade"),
        ({"levels": 95}, "levels: .* write 0.95"),
        ({"condition": "both"}, "condition: .* 'both_phases'"),
        ({"targets": ["rat"]}, "targets: .* Did you mean 'rate'"),
        ({"targets": ["reliability(-1)"]}, "targets: time is -1"),
        ({"targets": ["hazard(1)", "hazard(1.0)"]}, "targets: two targets have one name"),
        ({"model": "GIED"}, "model: it is 'GIED', but it must be a table"),
        ({"model": {}}, "model.lifetime: this key is missing"),
        ({"model": {"lifetime": "Weibul"}}, "model.lifetime: .* Did you mean 'Weibull'"),
        ({"model": {"lifetime": "Exponential", "effect": "hazzard"}}, "model.effect: .* Did you mean 'hazard'"),
        ({"params": {"rate": 1}}, "params.acceleration: this key is missing"),
        ({"params": {"rate": 1, "aceleration": 2}}, "params.aceleration: .* Did you mean 'acceleration'"),
        (rate([1, -2]), "params.rate: rate is -2"),
        (rate([]), "params.rate: the list is empty"),
        (rate([1, 1.0]), "params.rate: 1.0 is listed twice"),
        (rate([[1, 2]]), "params.rate: .* must be a number"),
        (rate(math.nan), "params.rate: it is nan"),
        (rate(True), "params.rate: it is True"),
        (rate("1.5"), "params.rate: it is '1.5'"),
        (rate("prior"), r"params.rate: .* \[priors\] gives none"),
        (rate("Reciprocal()"), "params.rate: No value can be drawn"),
        (rate("Uniform(-2, -1)"), "params.rate: .* no positive values"),
        (rate("__import__('os').getcwd()"), "params.rate: .* is not a prior"),
        (rate({"from": 1, "to": 2, "cont": 3}), "params.rate.cont: .* Did you mean 'count'"),
        (rate({"from": 1, "to": 2, "count": 10**12}), "params.rate.count: .* the most allowed"),
        (rate({"from": 0, "to": 2, "count": 3, "log": True}), "params.rate: .* positive ends"),
        ({"plan": {}}, "plan.change_time: this key is missing"),
        ({"plan": {"change_time": "optimum"}}, "plan.change_time: .* Did you mean 'optimal'"),
        ({"plan": {"change_time": -1}}, "plan.change_time: .* zero or more"),
        ({"plan": {"change_time": 1, "criterion": "A"}}, "plan.criterion: it applies only"),
        ({"plan": {"change_time": "optimal", "criterion": "E"}}, "plan.criterion: criterion must be"),
        ({"plan": {"change_time": "optimal", "planning": {"rate": 0}}}, "plan.planning: rate is 0"),
        ({"plan": {"change_time": 1, "known": "rate"}}, "plan.known: it applies only"),
        ({"plan": {"change_time": "optimal", "known": "rat"}}, "plan.known.rat: Unknown parameter 'rat'. Did you"),
        ({"plan": {"change_time": "optimal", "known": ["rate", "acceleration"]}}, "plan.known: Every parameter"),
        ({"plan": {"change_time": 1, "stress": "constant"}}, "plan.change_time: no test in this study"),
        ({"plan": {"change_time": 1, "time_limit": 2}} | scheme(units=5, time_limit=1), "plan.time_limit: every"),
        ({"schemes": {}}, "schemes: there is none"),
        ({"schemes": {"=1+1": {"units": 5}}}, "cannot be a name"),
        (scheme(removal=[1]), "schemes.a.removal: .* Did you mean 'removals'"),
        (scheme(removals=[1, -1]), r"schemes.a.removals: removals\[1\] is -1"),
        (scheme(removals="1, 0*99999999999"), "schemes.a.removals: .* not a pattern"),
        (scheme(removals=[4, 2], units=30), "schemes.a: units is 30, but .* add up to 8"),
        (scheme(units=5, failures=6), "schemes.a: failures is 6"),
        (scheme(units=10**12), "schemes.a: .* the most allowed"),
        (scheme(use={"units": 5}), "schemes.a.accelerated: this key is missing"),
        ({"sets": {"x": {"rat": 1}}}, "sets.x.rat: .* Did you mean 'rate'"),
        ({"sets": [{"rate": -1}]}, "sets.set 1.rate: rate is -1"),
        ({"sets": {"x": {"scheme": "b"}}}, "sets.x.scheme: Unknown scheme 'b'"),
        ({"fit": {"fixed": ["rate", "acceleration"]}}, "fit.fixed: every parameter is fixed"),
        ({"fit": {"lifetime": "Weibull", "fixed": "shape"}}, "fit.fixed: shape .* has no true value"),
        ({"fit": {"effect": "none"}}, "fit.effect: "),
        ({"priors": {"rate": "Gamma(1, 1)"}}, "priors: nothing uses them"),
        ({"priors": {"p": {"rate": "Gama(1, 1)"}}, "bayes": {}}, "priors.p.rate: .* Did you mean 'Gamma'"),
        ({"priors": {"rates": "Gamma(1, 1)"}, "bayes": {}}, "priors.rates: .* Did you mean 'rate'"),
        ({"bayes": {"losses": "Linex(0)"}}, "bayes.losses: .* other than zero"),
        ({"bayes": {"losses": []}}, "bayes: it asks for nothing"),
        ({"mle": {"intervals": "walt"}}, "mle.intervals: .* Did you mean 'wald'"),
        ({"prediction": {"ranks": 7, "sizes": "failures"}}, "prediction.ranks: rank 7 .* among 6 units"),
        ({"params": dict.fromkeys(("rate", "acceleration"), range(1, 2001))}, "4,000,000 cells"),
        ({"replicates": 10**7, "bootstrap": {"resamples": 10**6}}, "tasks of some seconds each"),
        ({"labels": {"rate": r"$\input{x}$"}}, "labels.rate: "),
        ({"mle": {"resamples": 100}}, 'mle.resamples: it applies only to the interval "calibrated"'),
        ({"mle": {"intervals": "calibrated", "resamples": 38}}, "mle.resamples: it is 38, .* 39 or more"),
        ({"spacings": {}} | scheme(units=9, times=[1, 2], inspected=True), "spacings: .* needs exact failure times"),
        ({"lifetimes": {"Mine": {"cdf": "1 - exp(-t"}}}, "lifetimes.Mine: "),
        ({"lifetimes": {"Mine": {"pdf": "exp(-t)"}}}, "lifetimes.Mine.pdf: Unknown key"),
        ({"lifetimes": {"Mine": {"survival": "exp(-a * t)"}}}, "lifetimes.Mine: nothing uses it"),
        (scheme(removals=[1, 1], min_failures=3), "schemes.a: min_failures is 3"),
        (scheme(units=9, times=[2, 1]), r"schemes.a: times\[1\] is 1"),
        (scheme(units=9, failures=3, removal_chance=20), "schemes.a: chance is 20"),
        ({"plan": {"change_time": 1, "min_time": [1, 3], "time_limit": [2, 4]}}, "schemes.a: min_time is 3"),
        ({"plan": {"change_time": 1, "levels": [2, 3]}}, "plan.levels: they need a law"),
        ({"plan": {"change_time": 1, "masking": 0.1}}, "plan.masking: only causes"),
        ({"model": {"lifetime": "Exponential", "shared": "rate"}}, "model.shared: only causes"),
        ({"causes": {"wear": {}}}, "model: .* two or more"),
        ({"fit": {"law": "LogLinear(1)"}}, "fit.law: "),
        (law("Arhenius(300)"), "model.law: .* Did you mean 'Arrhenius'"),
        (law("Arrhenius"), "model.law: .* needs its use level"),
        (law("Arrhenius(-5)"), "model.law: .* kelvin"),
        (law(), "plan.levels: this key is missing"),
        (law(levels=[2, 3, 4], change_time=1), "plan.change_times: the 3 levels 2, 3, 4 need a list of 2"),
        (law(levels=[2, 3], change_times=[[1], [1, 2]]), "plan.change_times: no test has 3 steps"),
        (law(levels=[2, 3, 4], change_times=[2, 1]), r"plan.change_times: changes\[1\] is 1"),
        (law(levels=[0, 3], change_time=1), "plan.levels: .* above 0"),
        (law(levels=[3]), "plan.levels: .* only the level 3"),
        (law(levels=[2, 3, 4]) | scheme(arms=[{"units": 4}] * 2), "schemes.a: it has 2 arms, but the test has 3"),
        (law() | scheme(arms=[{"units": 4, "levels": 3}, {"units": 4}]), "schemes.a.arms: only some"),
    ],
)
def test_a_mistake_names_its_key_before_any_work(small, tmp_path, changes, message):
    with pytest.raises(jp.InputError, match=message):
        jp.run_study(small(**changes), tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("content", [b"replicates = = 1", b"\xff\xfe\x00", b"a = " + b"[" * 5000, None])
def test_an_unreadable_file_is_no_traceback(jpalt_command, tmp_path, content):
    if content:
        (tmp_path / "spec.toml").write_bytes(content)
    outcome = jpalt_command("study", tmp_path / "spec.toml", "--out", tmp_path / "out")
    assert outcome.code == 2
    assert "spec.toml" in outcome.err


def test_the_documented_specifications_have_the_cells_that_they_should():
    assert [Sweep(tomllib.loads(text)).grid.size for text in DOCUMENTED] == [4, 3, 3, 2, 8, 12]


@pytest.mark.parametrize("place", range(len(DOCUMENTED)))
def test_the_stored_form_is_the_same_specification(place):
    given = tomllib.loads(DOCUMENTED[place])
    plan = {} if "law" in given["model"] else {"change_time": [1, math.inf], "time_limit": [4, math.inf]}
    first = Sweep(given | {"plan": given.get("plan", {}) | plan})
    assert Sweep(first.stored).stored == first.stored


def test_the_hash_follows_meaning_and_not_spelling(small):
    respelled = small(params={"acceleration": np.array([2.0, 3.0]), "rate": [1]}, title="T", levels=0.95, mle={})
    respelled |= {"model": {"lifetime": jp.Exponential}, "schemes": {"a": jp.Scheme([2, 0, 1, 0, 0, 2])}}
    assert Sweep(respelled).hash == Sweep(small()).hash
    two = {"a": {"units": 4}, "b": {"units": 5}}
    others = [small(), small(seed=4), small(levels=0.9), small(schemes=two), small(schemes=dict(reversed(two.items())))]
    assert len({Sweep(each).hash for each in others}) == len(others)


def test_ranges_give_the_numbers_that_one_would_type(small):
    assert cells_of(small(**rate({"from": 0.5, "to": 2.5, "count": 21}))).rate.tolist() == [
        n / 10 for n in range(5, 26)
    ]
    assert cells_of(small(**rate({"from": 0.1, "to": 10, "count": 3, "log": True}))).rate.tolist() == [0.1, 1, 10]


def test_scheme_shorthands(small):
    schemes = {
        "type1": {"units": 3, "time_limit": 2},
        "type2": {"units": 5, "failures": 2},
        "runs": {"removals": "3, 0*2", "units": 6, "group_size": 2},
        "arms": {"use": {"units": 2}, "accelerated": {"removals": [1]}},
    }
    grid = Sweep(small(schemes=schemes, **rate(1))).grid
    assert [grid[index].schemes for index in range(grid.size)] == [
        (jp.Scheme.type1(3, 2),),
        (jp.Scheme([0, 3]),),
        (jp.Scheme([3, 0, 0], 2),),
        (jp.Scheme([0, 0]), jp.Scheme([1])),
    ]


def test_an_axis_that_does_not_apply_repeats_no_cell(small):
    cells = cells_of(
        small(
            model={"lifetime": ["Exponential", "Weibull"]},
            params={"rate": 1, "shape": [1, 2, 3], "scale": 1, "acceleration": 2},
            plan={"stress": ["step", "constant"], "change_time": [1, 2]},
        )
    )
    assert cells.groupby(["lifetime", "stress"]).size().tolist() == [1, 2, 3, 6]
    assert not cells.drop(columns="cell").duplicated().any()
    assert cells.units.tolist() == [22 if stress == "constant" else 11 for stress in cells.stress]


def test_sets_go_together_and_cross_with_the_rest(small):
    sets = {"x": {"rate": 1, "change_time": 0.5, "fixed": ["rate"]}, "y": {"rate": 4, "acceleration": 9}}
    cells = cells_of(small(sets=sets, params={"acceleration": [2, 3]})).fillna("")
    assert cells[["set", "rate", "acceleration", "change_time", "fixed"]].values.tolist() == [
        ["x", 1, 2, 0.5, "rate"],
        ["x", 1, 3, 0.5, "rate"],
        ["y", 4, 9, 0.3, ""],
    ]


def test_a_plan_may_know_other_parameters_than_the_fit(small):
    """With the rate known, only failures under stress tell anything."""
    complete, optimal = scheme(units=20) | rate(1), {"change_time": "optimal"}
    assert cells_of(small(plan=optimal | {"known": "rate"}, **complete)).change_time[0] == 0
    fixed = complete | {"fit": {"fixed": ["rate"]}}
    assert cells_of(small(plan=optimal, **fixed)).change_time[0] == 0
    assert cells_of(small(plan=optimal | {"known": []}, **fixed)).change_time[0] == pytest.approx(math.log(2), rel=1e-4)


def test_optimal_change_times_match_the_closed_form(small):
    """Under D, half of a complete exponential sample should fail before the change."""
    plan, complete = {"change_time": ["optimal", 5]}, scheme(units=20)
    cells = cells_of(small(plan=plan, **complete, **rate([0.5, 2, "Uniform(2, 6)"])))
    best = cells[cells.criterion == "D"]
    assert best.change_time.tolist() == pytest.approx(math.log(2) / np.array([0.5, 2, 4]), rel=1e-4)
    assert set(best.plan_status) == {"optimal"}
    assert set(cells.drop(best.index).change_time) == {5}
    planned = cells_of(small(plan=plan | {"planning": {"rate": 8}}, **complete, **rate(1)))
    assert planned.change_time[0] == pytest.approx(math.log(2) / 8, rel=1e-4)


def test_stream_names_are_those_of_release_0_2_0(small):
    schemes = {"a": {"removals": [2, 1], "time_limit": 3}, "b": {"use": {"units": 2}, "accelerated": {"units": 3}}}
    plan = {"change_time": [0.3, "optimal"], "group_size": 2}
    sweep = Sweep(small(schemes=schemes, plan=plan, **rate("Gamma(2, 1)"), targets=jp.Reliability(1, 0.5), bayes={}))
    assert (sweep.hash[:16], [sweep.grid[index].stream(3)[1] for index in range(3)]) == (
        "e19ac58901c87897",
        [449528750, 2257623933, 2030100886],
    )


def test_laws_levels_and_change_times_are_axes(small):
    given = law(levels=[[2, 3], [2, 3, 4]], change_times=[[1], [1, 2], [1, 3]], stress=["step", "constant"])
    given["model"]["law"], given["params"]["slope"] = ["InversePower(2)", jp.LogLinear(2)], 0.5
    cells = cells_of(small(**given)).fillna(0)
    assert cells.law.tolist() == ["InversePower(2)"] * 5 + ["LogLinear(2)"] * 5
    assert cells[["stress_levels", "change_time", "change_time_1", "change_time_2", "units"]][:5].values.tolist() == [
        ["2, 3", 1, 0, 0, 11],
        ["2, 3, 4", 0, 1, 2, 11],
        ["2, 3, 4", 0, 1, 3, 11],
        ["2, 3", 0, 0, 0, 22],
        ["2, 3, 4", 0, 0, 0, 33],
    ]
    sweep = Sweep(small(**given))
    assert len({sweep.grid[index].stream(0) for index in range(10)}) == 10
    assert Sweep(sweep.stored).hash == sweep.hash


def test_every_kind_of_scheme_and_arm(small):
    given = [
        jp.Scheme([1, 1, 1], min_failures=2, time_limit=3, removals_until=1),
        jp.Scheme.binomial(9, 4, 0.2, removals_until=2),
        jp.Scheme.timed(9, [1, 2], shares=[0.25, 1], inspected=True),
    ]
    arms = [{"units": 3, "levels": [2, 3], "change_times": [5]}, {"removals": "1*2", "levels": 4}]
    schemes = {str(place): each for place, each in enumerate(given)} | {"arms": {"arms": arms}}
    sweep = Sweep(small(**law(levels=[2, 3], change_time=1, removals_until=[5, 6]), schemes=schemes))
    for grid in (sweep.grid, Sweep(sweep.stored).grid):
        assert [grid[index].schemes[0] for index in range(3)] == given
        assert grid.size == 5
        assert grid[4].plan(()) == jp.Plan.of(
            (jp.Scheme([0] * 3, removals_until=6), jp.Stress([2, 3], [5])),
            (jp.Scheme([1, 1], removals_until=6), jp.Stress(4)),
        )
