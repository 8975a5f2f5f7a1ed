"""The flags for several stresses, categories, terms, ramps and parameters that vary. Nothing is fitted here."""

from __future__ import annotations

import shlex
from typing import TYPE_CHECKING

import pytest
import typer
from typer.testing import CliRunner

import jpalt as jp
from jpalt.cli import options
from jpalt.cli.plan_options import PlanOptions
from jpalt.cli.reading import Source, reads_data
from jpalt.cli.targets import targets_from

if TYPE_CHECKING:
    from jpalt.model.data import Data

app = typer.Typer(rich_markup_mode=None)
seen = {}
FILE = "hours,status,Oven (C),Volts,maker\n900,S,60,6,A\n700,F,60,9,B\n300,F,90,6,B\n120,F,90,9,A\n800,F,90,6,A\n"
SEVERAL = "--law Oven=arrhenius --law Volts=inverse-power --law maker=free --use Oven=40,Volts=5 --use maker=b"
LAWS = {"Oven": jp.Arrhenius("40C"), "Volts": jp.InversePower(5), "maker": jp.FreeFactors(["B", "A"])}


@app.command()
@reads_data
def look(data: Data, source: Source, model_options: options.ModelOptions, target: options.Targets = None) -> None:
    model = model_options.model(data)
    seen.update(data=data, model=model, targets=targets_from(target, model, source), source=source)


def run(flags, text=FILE):
    CliRunner().invoke(app, ["-", *shlex.split(flags)], input=text, catch_exceptions=False)
    return seen


def test_each_stress_has_its_law_its_use_level_and_its_unit():
    found = run(f"{SEVERAL} --target 'B10(Oven=55C, maker=A)' --target 'reliability(9, stress={{Volts: 7}})'")
    assert found["model"] == jp.Model(jp.Weibull, law=LAWS)
    levels = found["data"].stress.level_at(1.0)
    assert levels["Oven"].tolist() == [333.15, 333.15, 363.15, 363.15, 363.15]
    assert levels["maker"].tolist() == list("ABBAA")
    expected = [jp.Quantile(0.1, stress={"Oven": 328.15, "maker": "A"}), jp.Reliability(9, stress={"Volts": 7})]
    assert [each.stress for each in found["targets"]] == [each.stress for each in expected]
    assert found["source"].stress_unit == {"Oven": "C"}


def test_causes_may_depend_on_each_other():
    model = run("--cause mode --copula Gumbel", "time,mode\n1,a\n2,b\n3,a\n")["model"]
    assert (model.copula, model.parameters[-1]) == ("gumbel", "dependence")
    with pytest.raises(jp.InputError, match="--copula needs two or more causes"):
        run("--copula gumbel", "time\n1\n2\n")


def test_a_formula_has_bounds():
    cdf = "share * (1 - exp(-rate * t - c * t^2))"
    lifetime = run(f"--cdf '{cdf}' --bounds share=0:1 --nonnegative c", "time\n1\n2\n")["model"].lifetime
    assert lifetime == jp.Lifetime.from_formula("Formula", cdf=cdf, bounds={"share": (0, 1)}, nonnegative=["c"])
    with pytest.raises(jp.InputError, match="must be NAME=LOW:HIGH"):
        run(f"--cdf '{cdf}' --bounds share=1", "time\n1\n2\n")


def test_terms_name_the_stresses_as_use_does():
    flags = "--term heat=-1/T --term both=log(V)/T --use T=104F --use V=5 --stress T=Oven --stress V=4 --ignore maker"
    assert run(flags)["model"].law == jp.Law.from_terms({"T": 313.15, "V": 5}, heat="-1/T", both="log(V)/T")
    flags = "--term a=log(x) --term b=log(x)^2 --use 5 --stress Volts --ignore Oven --ignore maker"
    assert run(flags)["model"].law == jp.Law.from_terms(5, a="log(x)", b="log(x)^2")


@pytest.mark.parametrize(
    ("flag", "laws"),
    [("shape", LAWS), ("shape=Volts", {"Volts": LAWS["Volts"]}), ("shape=Oven:eyring", {"Oven": jp.Eyring("40C")})],
)
def test_a_parameter_varies_by_the_same_law_or_another(flag, laws):
    assert run(f"{SEVERAL} --varying {flag}")["model"] == jp.Model(jp.Weibull, law=LAWS, varying={"shape": laws})


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (SEVERAL.replace("maker=b", "maker=C"), "none of the categories: 'A', 'B'"),
        (SEVERAL.replace("--use maker=b", ""), "--use maker=LEVEL. The categories are 'A', 'B'"),
        (SEVERAL + " --use 40", "does not say which stress"),
        (SEVERAL + " --use Owen=40", "Did you mean 'Oven'"),
        (SEVERAL + " --law RH=log-linear", "No one column is called 'RH'"),
        (SEVERAL + " --law eyring", "names no stress"),
        (SEVERAL + " --term a=Volts", "does not go with --law"),
        (SEVERAL + " --varying shap", "Did you mean 'shape'"),
        (SEVERAL + " --varying shape=Volts:arrhenius", "needs the levels in kelvin"),
        (SEVERAL + " --target B10(Oven=55)", "Write 55C or 55K"),
        (SEVERAL + " --target B10(Volt=5)", "Did you mean 'Volts'"),
        ("--law Oven=arrhenius --use 40", "=arrhenius. --law Volts=inverse-power"),
    ],
)
def test_flags_that_do_not_fit_together_are_refused(flags, message):
    with pytest.raises(jp.InputError, match=message):
        run(flags)


@pytest.mark.parametrize(
    ("plan", "arms"),
    [
        (
            {"law": ["T=arrhenius", "kind=free"], "use": ["T=40C,kind=old"], "levels": ["T=80C", "kind=old,new"]},
            [{"T": "80C", "kind": "old"}, {"T": "80C", "kind": "new"}],
        ),
        (
            {"law": ["T=eyring,V=log-linear"], "use": ["T=40C,V=1"], "levels": ["T=60C,80C,V=3"], "change_time": ["5"]},
            [{"T": jp.Stress(["60C", "80C"], [5]), "V": 3}],
        ),
        ({"law": ["inverse-power"], "use": ["5"], "ramp": ["2,20"]}, [jp.Stress.ramp(2), jp.Stress.ramp(20)]),
        (
            {"law": ["T=arrhenius,V=inverse-power"], "use": ["T=104F,V=1"], "ramp": ["T=9"]}
            | {"ramp_start": ["T=122F"], "levels": ["V=2,3"]},
            [{"T": jp.Stress.ramp(5, "50C"), "V": volts} for volts in (2, 3)],
        ),
    ],
)
def test_a_planned_test_comes_back_from_its_own_columns(plan, arms):
    from jpalt.cli.simulate import _columns

    flags = PlanOptions(**plan)
    expected = jp.Plan.of(*((jp.Scheme.complete(3), arm) for arm in arms))
    assert flags.stresses() == [arm.stress for arm in expected.arms]

    data = expected.observe(*([1.5, 4.25, 7 + arm] for arm in range(len(arms))))
    columns = _columns(data, None, [name for name in flags.law_names if flags.takes_kelvin(name)])
    text = "\n".join(",".join(map(str, row)) for row in (columns, *zip(*columns.values(), strict=True)))
    found = run(" ".join(f"--{name} {value}" for name in ("law", "use") for value in plan[name]), text)
    assert found["data"].stress == data.stress
    assert found["model"] == flags.planned(stressed=True)
